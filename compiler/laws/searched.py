"""Envelopes whose extremes have no closed form, and are searched for.

The best arguments are found at knots in the score, by climbing from each peak of a grid. Between
knots they are interpolated, and the quantile is computed exactly there. It is stationary in the
arguments at an extreme, so its error is of second order. The knots depend on the law alone, which
keeps the cut a pure function of the score.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.box_search import BoxSearch, unit_grid
from imprel.compiler.laws.base import RandomSet
from imprel.compiler.laws.distributions import PreciseDistribution
from imprel.compiler.laws.family import Arguments, Box, corners
from imprel.compiler.laws.numerics import Numbers

# From, to, and the first number of knots. Each is tabulated on first use: few models leave +-8.
_STRETCHES = ((-40.0, -8.0, 33), (-8.0, 8.0, 65), (8.0, 40.0, 33))
# The relative error allowed in an interpolated quantile: far below any sampling error.
_TOLERANCE = 1e-9
# The error at a smooth extreme is about the square of this, and so within the tolerance.
_LEAST_STEP = 1e-6
# These end the halving where the best arguments jump, since no cell there would ever pass.
_HALVINGS = 13
_MOST_KNOTS = 4000
# Grid points along each argument, by the number of arguments: at most 625 quantiles a score.
_GRID = {1: 17, 2: 9, 3: 5, 4: 5}
# With two arguments, each of the four corners can be a peak.
_MOST_PEAKS = 4

# Knots, and the best arguments at each as shares of their ranges.
_Table: TypeAlias = tuple[Floats, Floats]


class Extreme:
    """The greatest (sign 1) or least (sign -1) quantile over a box of arguments."""

    def __init__(
        self, build: Callable[[Arguments], PreciseDistribution], box: Box, sign: int
    ) -> None:
        self.build = build
        self.box = box
        self.sign = sign
        self.free = [name for name, (low, high) in box.items() if low < high]
        # Threads that race to fill an entry compute the same table.
        self._tables: dict[int, _Table] = {}

    def at(self, scores: Floats) -> Floats:
        flat = scores.ravel()
        with np.errstate(all="ignore"):
            heights = np.empty(flat.shape)
            for index, (start, stop, _) in enumerate(_STRETCHES):
                inside = (flat >= start) & (flat < stop)
                if inside.any():
                    heights[inside] = self._look_up(*self._table(index), flat[inside])
            beyond = np.flatnonzero(~((flat >= _STRETCHES[0][0]) & (flat < _STRETCHES[-1][1])))
            for start in range(0, len(beyond), 256):
                batch = beyond[start : start + 256]
                heights[batch] = self._search(flat[batch])[1]
        return (self.sign * heights).reshape(scores.shape)

    def end(self) -> float:
        # Each end of the support is monotone in each argument.
        supports = [self.build(corner).support() for corner in corners(self.box)]
        return max(s[1] for s in supports) if self.sign > 0 else min(s[0] for s in supports)

    def _height(self, scores: Floats, places: Floats) -> Floats:
        """What is maximised. The last axis of `places` runs over the free arguments."""
        arguments: dict[str, Numbers] = {name: ends[0] for name, ends in self.box.items()}
        for axis, name in enumerate(self.free):
            (low, high), share = self.box[name], places[..., axis]
            inner = low * (high / low) ** share if low > 0 else low + (high - low) * share
            arguments[name] = np.where(share < 1, inner, high)
        return self.sign * self.build(arguments).quantile(scores)

    def _look_up(self, knots: Floats, places: Floats, scores: Floats) -> Floats:
        cell = np.searchsorted(knots, scores, side="right") - 1
        left, right = places[cell], places[cell + 1]
        share = (scores - knots[cell]) / (knots[cell + 1] - knots[cell])
        heights = self._height(scores, left + (right - left) * share[:, None])
        # Where the best arguments jump, those on one side or the other win.
        moves = (left != right).any(axis=1)
        if moves.any():
            sides = self._height(scores[moves], np.stack([left[moves], right[moves]]))
            heights[moves] = np.maximum(heights[moves], sides.max(axis=0))
        return heights

    def _table(self, index: int) -> _Table:
        if index not in self._tables:
            self._tables[index] = self._tabulate(np.linspace(*_STRETCHES[index]))
        return self._tables[index]

    def _tabulate(self, knots: Floats) -> _Table:
        """Halve each cell until interpolation is as good as a search at its middle."""
        places, heights = self._search(knots)
        cells = np.arange(len(knots) - 1)
        parent_passed = np.zeros(len(cells), dtype=bool)
        for _ in range(_HALVINGS):
            middles = (knots[cells] + knots[cells + 1]) / 2
            best, found = self._search(middles)
            guessed = self._guess(middles, places[cells], places[cells + 1])
            slope = np.abs(heights[cells + 1] - heights[cells]) / (knots[cells + 1] - knots[cells])
            size = np.abs(found)
            poor = found - guessed > _TOLERANCE * (np.minimum(size, 10 * slope) + 1e-3 * size)
            # One middle can pass by chance, so a cell whose best arguments vary must pass twice.
            moves = np.abs(places[cells + 1] - places[cells]).max(axis=1) > 1e-4
            split = poor | (moves & ~parent_passed)
            parent_passed = np.repeat(~poor[split], 2)
            knots = np.insert(knots, cells + 1, middles)
            places = np.insert(places, cells + 1, best, axis=0)
            heights = np.insert(heights, cells + 1, found)
            left_halves = (cells + np.arange(len(cells)))[split]
            cells = np.sort(np.concatenate([left_halves, left_halves + 1]))
            if not len(cells) or len(knots) > _MOST_KNOTS:
                break
        return knots, places

    def _guess(self, middles: Floats, left: Floats, right: Floats) -> Floats:
        """The interpolated height at each middle, to compare with a search there."""
        heights = self._height(middles, np.stack([(left + right) / 2, left, right]))
        # A long move can be right at its middle by symmetry alone, so its ends must be good too.
        return np.where(np.abs(right - left).max(axis=1) > 0.03, heights.min(axis=0), heights[0])

    def _search(self, scores: Floats) -> tuple[Floats, Floats]:
        """The best place and its height, at each score."""
        size = len(self.free)
        count = _GRID[size]
        grid = unit_grid(size, count).T
        heights = self._height(scores[:, None], grid[None])
        peaks = _peaks(heights.reshape(-1, *[count] * size)).reshape(heights.shape)
        starts = np.argsort(-peaks, axis=1, kind="stable")[:, :_MOST_PEAKS]
        places, heights = grid[starts], np.take_along_axis(peaks, starts, axis=1)
        real = heights > -np.inf
        own = scores[np.nonzero(real)[0]]
        search = BoxSearch(lambda at, trials: -self._height(own[at], trials.T), places[real].T)
        search.values = -heights[real]
        # A journal finds runs by their inputs, so another search here would make it miss them.
        search.compass_search(0.5 / (count - 1), _LEAST_STEP)
        places[real], heights[real] = search.points.T, -search.values
        best = np.arange(len(scores)), heights.argmax(axis=1)
        return places[best], heights[best]


def _peaks(heights: Floats) -> Floats:
    """The heights, or minus infinity where a neighbour is higher. The first axis is the score."""
    peaks = heights.copy()
    for axis in range(1, heights.ndim):
        line, marks = np.moveaxis(heights, axis, 0), np.moveaxis(peaks, axis, 0)
        marks[1:][line[1:] <= line[:-1]] = -np.inf
        marks[:-1][line[:-1] < line[1:]] = -np.inf
    return peaks


@dataclass(frozen=True)
class SearchedEnvelope(RandomSet):
    low: Extreme
    high: Extreme
    family: str
    # If the family is truncated: the range that is kept, for the low and for the high end.
    kept: tuple[Ends, Ends] | None = None

    proved = False

    def cut(self, scores: Floats) -> Intervals:
        return self.low.at(scores), self.high.at(scores)

    def support(self) -> Ends:
        return self.low.end(), self.high.end()
