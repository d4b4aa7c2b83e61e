"""The least value of a fitted surface in each of many boxes."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.random import Generator

from imprel.compiler.arrays import Floats
from imprel.compiler.box_search import BoxSearch

# Each divides a scan's step by three.
_ZOOMS = 3
# Over this many lengths, a scan has too few points on a peak to fit it with a parabola.
_SHARP = 4


def least_points(
    function: Callable[[Floats], Floats],
    low: Floats,
    high: Floats,
    lengths: Mapping[int, float],
    sweeps: int,
) -> Floats:
    """It scans the sides that have a length: one may span minima that steps would miss."""
    if not lengths:
        return low
    search = BoxSearch(lambda _, trials: function(trials), low / 2 + high / 2)
    boxes = np.arange(low.shape[1])
    for _ in range(sweeps if len(lengths) > 1 else 1):
        for axis, length in lengths.items():
            first, last = low[axis], high[axis]
            spanned = float(np.median(last - first)) / length
            count = int(np.clip(16 * spanned, 3, 32))
            grid, here = np.linspace(first, last, count), search.points[axis].copy()
            step, search.values[:] = (last - first) / (count - 1), np.inf
            values = search.try_along(boxes, axis, grid)
            middle = np.clip(values.argmin(axis=0), 1, count - 2)
            before, at, after = (values[middle + each, boxes] for each in (-1, 0, 1))
            bend = 2 * np.maximum(before - 2 * at + after, np.abs(before - after) / 2 + 1e-300)
            vertex = grid[middle, boxes] + (before - after) / bend * step
            inside = np.flatnonzero((first < vertex) & (vertex < last))
            search.try_along(inside, axis, np.array([vertex, here])[:, inside])
            # An extreme at a kink or a sharp peak is no parabola's vertex.
            zooms = _ZOOMS * (sweeps > 1)
            inside = boxes if spanned > _SHARP else inside
            for zoom in range(1, 1 + zooms if inside.size else 0):
                steps = np.array([[-2.0], [-1.0], [1.0], [2.0]]) * step / 3**zoom
                trials = np.clip(search.points[axis] + steps, first, last)
                search.try_along(inside, axis, trials[:, inside])
    return search.points


def random_points(low: Floats, high: Floats, generator: Generator) -> Floats:
    """A point of each box. Half of its coordinates are at an end, where extremes tend to be."""
    shares = np.clip(2 * generator.random(low.shape) - 0.5, 0, 1)
    return np.clip(low + shares * (high - low), low, high)
