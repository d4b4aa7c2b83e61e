"""Finds the dips of several functions on a unit cube, however narrow, from their enclosures.

A piece whose enclosure reaches far below the value at its middle may hide a dip, and is cut.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from imprel.compiler.arrays import Flags, Floats, Indices

# For boxes in columns, and the function that each is of: a value that it does not go below there.
# Where the two corners are one array, that is its value.
Floor: TypeAlias = Callable[[Indices, Floats, Floats], Floats]

# The pieces of the first cut and of each later one, and the cuts along one axis.
_FIRST_WAYS, _WAYS, _DEPTH = 16, 4, 9
# Along a line, a piece is flat if it varies by less than this share of the function's range.
_FLAT = 0.04
# The least value in several dimensions is wanted to within this share of that range.
_CLOSE = 1e-3
# The rounds in which the bottom of a dip is placed, each eight times as closely.
_ZOOMS = 2


def dips_along(floor: Floor, count: int, beam: int, most: int) -> list[Floats]:
    """For each of `count` functions of one argument, its deepest local minima, in order."""
    owner = np.arange(count)
    ends = np.repeat([[0.0, 1.0]], count, axis=1)
    seen = [(np.tile(owner, 2), ends[0], floor(np.tile(owner, 2), ends, ends))]
    low, high, tolerance = np.zeros((1, count)), np.ones((1, count)), np.zeros(count)
    for depth in range(_DEPTH):
        owner, low, high = _cut(owner, low, high, 0, _WAYS if depth else _FIRST_WAYS)
        middle = (low + high) / 2
        values = floor(owner, middle, middle)
        seen.append((owner, middle[0], values))
        tolerance = np.maximum(tolerance, _FLAT * _depths(seen, count))
        hidden = values - floor(owner, low, high)
        kept = _leading(owner, hidden, beam) & (hidden > tolerance[owner])
        if not kept.any():
            break
        owner, low, high = owner[kept], low[:, kept], high[:, kept]
    owners, places, values = (np.concatenate(each) for each in zip(*seen, strict=True))
    brackets = [_brackets(places[owners == at], values[owners == at], most) for at in range(count)]
    owner = np.repeat(np.arange(count), [each.shape[1] for each in brackets])
    places, values = _zoomed(floor, owner, np.hstack(brackets))
    order = np.argsort(values, kind="stable")
    return [places[order[owner[order] == at]] for at in range(count)]


def least_points(floor: Floor, dimension: int, count: int, beam: int) -> Floats:
    """A column for each function. Only the most promising boxes are cut, so it proves nothing."""
    owner, low, high = np.arange(count), np.zeros((dimension, count)), np.ones((dimension, count))
    best, least, seen = (low + high) / 2, np.full(count, np.inf), []
    for depth in range(_DEPTH * dimension):
        owner, low, high = _cut(owner, low, high, depth % dimension, _WAYS)
        # Many extremes lie on a face of the cube, which no middle would reach.
        trial = np.where(low == 0, low, np.where(high == 1, high, (low + high) / 2))
        values = floor(owner, trial, trial)
        gains = _leading(owner, -values, 1) & (values < least[owner])
        best[:, owner[gains]], least[owner[gains]] = trial[:, gains], values[gains]
        seen += [(owner, trial[0], values)] * (depth < dimension)
        promise = least[owner] - floor(owner, low, high)
        kept = _leading(owner, promise, beam) & (promise > _CLOSE * _depths(seen, count)[owner])
        if not kept.any():
            break
        owner, low, high = owner[kept], low[:, kept], high[:, kept]
    return best


def _cut(
    owner: Indices, low: Floats, high: Floats, axis: int, ways: int
) -> tuple[Indices, Floats, Floats]:
    low, high, piece = np.tile(low, ways), np.tile(high, ways), np.repeat(range(ways), len(owner))
    width = (high[axis] - low[axis]) / ways
    low[axis] += piece * width
    high[axis] = low[axis] + width
    return np.tile(owner, ways), low, high


def _leading(owner: Indices, merits: Floats, most: int) -> Flags:
    """Which are among the best so many of their owner's."""
    order = np.lexsort([-merits, owner])
    ranks = np.empty(len(owner), dtype=np.intp)
    ranks[order] = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
    return ranks < most


def _depths(seen: list[tuple[Indices, Floats, Floats]], count: int) -> Floats:
    """How far the values of each function lie below their median, in the first even spread."""
    owners, _, values = (np.concatenate(each) for each in zip(*seen[:2], strict=True))
    rows = (np.sort(values[owners == at]) for at in range(count))
    return np.array([row[len(row) // 2] - row[0] for row in rows])


def _brackets(places: Floats, values: Floats, most: int) -> Floats:
    """A column for each dip: the place before its bottom, that itself, and the place after."""
    order = np.argsort(places)
    places, values = places[order], values[order]
    # A level stretch counts once, by its middle.
    starts = np.flatnonzero(np.diff(values, prepend=np.inf))
    middles = (places[starts] + places[np.append(starts[1:], len(places)) - 1]) / 2
    levels = np.pad(values[starts], 1, constant_values=np.inf)
    bottoms = np.flatnonzero((levels[1:-1] < levels[:-2]) & (levels[1:-1] < levels[2:]))
    bottoms = bottoms[np.argsort(levels[1:-1][bottoms], kind="stable")[:most]]
    return np.pad(middles, 1, mode="edge")[bottoms + np.arange(3)[:, None]]


def _zoomed(floor: Floor, owner: Indices, brackets: Floats) -> tuple[Floats, Floats]:
    columns, shares = np.arange(len(owner)), np.linspace(0, 1, 9)[1:, None]
    for _ in range(_ZOOMS):
        before, bottom, after = brackets
        # The bottom comes first, so that it wins a tie.
        grid = np.vstack([bottom, *(bottom + shares * (end - bottom) for end in (before, after))])
        points = grid.reshape(1, -1)
        values = floor(np.tile(owner, len(grid)), points, points).reshape(grid.shape)
        best, step = values.argmin(axis=0), np.maximum(after - bottom, bottom - before) / 8
        brackets = np.clip(grid[best, columns] + np.array([[-1], [0], [1]]) * step, 0, 1)
    return brackets[1], values[best, columns]
