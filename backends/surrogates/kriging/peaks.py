"""Sharp peaks along inputs that are only known to lie in a range, such as a resonance.

A bound takes the worst value of such an input, so a peak counts in full, however narrow it is. A
process that has seen only its flanks rounds it off, and is sure of that. Only runs on the top
show its height.
"""

from collections.abc import Sequence

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.surrogates.kriging.extremes import least_points
from imprel.backends.surrogates.kriging.model_selection import Process
from imprel.compiler.arrays import Floats

# A range must span this many correlation lengths to hold a peak that the runs have not outlined.
_LEAST_LENGTHS = 2.0
# In correlation lengths: peaks this close are one, and a run this close to a place stands on it.
_SAME_PEAK, _AT_THE_PLACE = 1.0, 0.1
# Runs this far to each side of a top show a slope that a run on it alone would not.
_BESIDE = 0.2
# A fit ripples beside a peak, by less than this share of its range.
_LEAST_PROMINENCE = 0.03
# Each takes a few runs to climb, and a wavy response has many.
_MOST_PEAKS = 3


def unclimbed_peaks(
    surface: Process, ends: Sequence[End], medians: Floats, tried: Floats
) -> Floats:
    """Places on and beside the chief peaks, within the ranges of `medians`, that were not `tried`.

    A run that crashed was tried, though the surface does not hold it.
    """
    return np.hstack([_towards(surface, end, medians, tried) for end in ends])


def _towards(surface: Process, end: End, medians: Floats, tried: Floats) -> Floats:
    runs, lengths = surface.points, surface.lengths
    least, most = medians.min(axis=1, keepdims=True), medians.max(axis=1, keepdims=True)
    if not (sharp := (most - least > _LEAST_LENGTHS * lengths)[:, 0]).any():
        return runs[:, :0]

    def moved(points: Floats, by: Floats | float) -> Floats:
        return np.where(sharp[:, None], np.clip(points + by * lengths, least, most), points)

    def squared_gaps(first: Floats, second: Floats) -> Floats:
        return squared_distances((first / lengths)[sharp], (second / lengths)[sharp])

    low, high = moved(runs, -1.0), moved(runs, 1.0)
    along = {int(row): float(lengths[row, 0]) for row in np.flatnonzero(sharp)}
    tops = least_points(lambda x: end * surface.mean(x), low, high, along, sweeps=2)
    depths, before, after = (end * surface.mean(x) for x in (tops, moved(tops, -1), moved(tops, 1)))
    left = np.minimum(before, after) - depths > _LEAST_PROMINENCE * np.ptp(surface.mean(runs))
    left &= ((low < tops) & (tops < high)).any(axis=0)
    steps = _BESIDE * np.eye(len(runs))[:, sharp]
    steps, places = np.hstack([0 * lengths, steps, -steps]), runs[:, :0]
    for _ in range(_MOST_PEAKS):
        if left.any():
            top = tops[:, [np.where(left, depths, np.inf).argmin()]]
            left &= squared_gaps(top, tops)[0] > _SAME_PEAK**2
            places = np.hstack([places, moved(top, steps)])
    return places[:, squared_gaps(tried, places).min(axis=0) > _AT_THE_PLACE**2]
