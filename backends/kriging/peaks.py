"""Sharp peaks along inputs that are only known to lie in a range, such as a resonance.

A bound takes the worst value of such an input, so a peak counts in full, however narrow it is. A
process that has seen only its flanks rounds it off, and is sure of that. Only a run on the top
shows its height.
"""

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.kriging.extremes import Surface, SurfaceSearch
from imprel.backends.numerics.geometry import squared_distances
from imprel.compiler.arrays import Floats

# A range must span this many correlation lengths to hold a peak that the runs have not outlined.
_LEAST_LENGTHS = 2.0
# In correlation lengths: peaks this close are one, and a run this close to one is on its top.
_SAME_PEAK, _ON_TOP = 1.0, 0.05
# Each takes a few runs to climb, and a wavy response has many.
_MOST_PEAKS = 3


def unclimbed_peaks(surface: Surface, end: End, medians: Floats) -> Floats:
    """The tops of the chief peaks that lack a run, within the ranges that `medians` span."""
    runs, lengths = surface.points, surface.lengths
    least, most = medians.min(axis=1, keepdims=True), medians.max(axis=1, keepdims=True)
    if not (sharp := (most - least > _LEAST_LENGTHS * lengths)[:, 0]).any():
        return runs[:, :0]
    low, high = runs.copy(), runs.copy()
    low[sharp], high[sharp] = (np.clip(runs + x * lengths, least, most)[sharp] for x in (-1, 1))
    tops = SurfaceSearch(surface, end, low, high).place(sweeps=2)
    tops = tops[:, ((low < tops) & (tops < high)).any(axis=0)]
    tops = tops[:, np.argsort(end * surface.mean(tops), kind="stable")]
    places, chief = (tops / lengths)[sharp], list[int]()
    apart = np.ones(tops.shape[1], dtype=bool)
    while apart.any() and len(chief) < _MOST_PEAKS:
        chief.append(int(apart.argmax()))
        apart &= squared_distances(places[:, chief[-1:]], places)[0] > _SAME_PEAK**2
    gaps = squared_distances((runs / lengths)[sharp], places[:, chief]).min(axis=0)
    return tops[:, chief][:, gaps > _ON_TOP**2]
