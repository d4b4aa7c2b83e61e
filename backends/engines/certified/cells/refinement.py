"""Cuts the cells that hold the most doubt, a batch at a time."""

import numpy as np

from imprel.backends.engines.certified.cells.integrand import Integrand
from imprel.backends.engines.certified.marginals.staircases import MASS_MARGIN
from imprel.backends.numerics.intervals import NORMAL_95
from imprel.backends.structure.cells import mass, place_within
from imprel.compiler.arrays import Ends, Flags, Floats, Indices

# A smaller batch takes no less time, and a larger one would overrun a deadline.
_LEAST_BATCH, _MOST_BATCH = 512, 2**16
# About 200 MB.
_MOST_NUMBERS = 2**24
# A batch takes the cells that hold this share of the doubt.
_SHARE = 0.7
# Cells whose centres show how much of the doubt no cut can remove.
_PROBES = 256


class Cells:
    """Their bounds are columns. Only those that hold some doubt are kept."""

    def __init__(self, integrand: Integrand) -> None:
        self._integrand = integrand
        self.dimension = dimension = len(integrand.axes)
        self._settled = 0.0
        self.made = 0
        radius = integrand.algebra.arithmetic.radius
        low, high = np.full((dimension, 1), -radius), np.full((dimension, 1), radius)
        ways = int(_LEAST_BATCH ** (1 / dimension) + 1e-9) if dimension else 1
        for axis in range(dimension * (ways > 1)):
            low, high = self._cut(low, high, np.full(low.shape[1], axis), ways)
        # Rows: the low ends, the high ends, the least probability, the doubt, the axis to cut.
        self._table = self._assessed(low, high)

    @property
    def ends(self) -> Ends:
        low = self._settled + float(self._table[-3].sum())
        margin = MASS_MARGIN * (2 + self.dimension)
        return low * (1 - margin), (low + float(self._table[-2].sum())) * (1 + margin)

    @property
    def is_full(self) -> bool:
        return self._table.size > _MOST_NUMBERS

    def blur(self) -> float:
        """About the share of the doubt that is due to the tables, and not to the cells' size."""
        doubt, axes = self._table[-2:]
        if not doubt.size or doubt[axes >= 0].sum() < 0.1 * doubt.sum():
            return 1.0
        chosen = self._by_doubt((np.arange(_PROBES) + 0.5) / _PROBES)
        low, high = self._bounds(chosen)
        # Off the middle, where a symmetric formula may have a tie that carries no probability.
        points = low + (high - low) * np.linspace(0.2, 0.8, _PROBES)
        least, most = self._integrand.over(points, points, smooth=False)[:2]
        shares = (most - least) * _masses(low, high) / doubt[chosen]
        return float(np.where(axes[chosen] < 0, 1, np.minimum(shares, 1)).mean())

    def refine(self) -> None:
        doubt = self._table[-2] * (self._table[-1] >= 0)
        order = np.argsort(-doubt, kind="stable")
        count = np.searchsorted(np.cumsum(doubt[order]), _SHARE * doubt.sum()) + 1
        count = min(max(count, _LEAST_BATCH // 8), _MOST_BATCH // 2, np.count_nonzero(doubt))
        chosen = order[:count]
        ways = int(np.clip(_LEAST_BATCH / count, 4, 64)) if self.dimension == 1 else 2
        ways = 4 if ways == 2 and count < _LEAST_BATCH // 2 else ways
        axes = self._table[-1, chosen].astype(np.intp)
        new = self._assessed(*self._cut(*self._bounds(chosen), axes, ways))
        self._table = np.hstack([np.delete(self._table, chosen, axis=1), new])

    def sampled(self, generator: np.random.Generator, count: int) -> Ends:
        """A 95% interval, from points of the cells that hold the doubt."""
        least, doubt = self._table[-3:-1]
        if not (doubt.size and self.dimension):
            return self.ends
        chosen = self._by_doubt(generator.random(count))
        low, high = self._bounds(chosen)
        points = place_within(low, high, generator.random(low.shape))
        chances = self._integrand.over(points, points, smooth=False)[:2]
        shares = (chances * _masses(low, high) - least[chosen]) / doubt[chosen]
        error = NORMAL_95 * shares.std(axis=1) / np.sqrt(count) + 3 / count
        first, last = np.clip(shares.mean(axis=1) + error * [-1, 1], 0, 1)
        start, stop = self.ends
        return start + first * (stop - start), start + last * (stop - start)

    def _by_doubt(self, shares: Floats) -> Indices:
        total = np.cumsum(self._table[-2])
        return np.minimum(np.searchsorted(total, shares * total[-1]), len(total) - 1)

    def _bounds(self, chosen: Indices) -> tuple[Floats, Floats]:
        return self._table[: self.dimension, chosen], self._table[self.dimension : -3, chosen]

    def _assessed(self, low: Floats, high: Floats) -> Floats:
        found = self._integrand.over(low, high, smooth=self.dimension > 1)
        least, most = found[:2] * _masses(low, high)
        self.made += low.shape[1]
        self._settled += float(least[least == most].sum())
        cuttable = self._can_cut(low, high)
        # The width decides where the slopes do not.
        blame = np.nan_to_num(found[2:] / (found[2:].sum(axis=0) + 1e-300)) + 1e-4 * (high - low)
        axes = np.vstack([np.zeros(len(least)), blame * cuttable]).argmax(axis=0) - 1
        return np.vstack([low, high, least, most - least, axes])[:, least < most]

    def _can_cut(self, low: Floats, high: Floats) -> Flags:
        found = high - low > np.maximum(4e-15 * np.abs(low), 1e-25)
        for row, jumps in enumerate(self._integrand.jumps):
            if jumps is not None:
                start = np.searchsorted(jumps, low[row], "right")
                found[row] = np.searchsorted(jumps, high[row]) > start
        return found

    def _cut(self, low: Floats, high: Floats, axes: Indices, ways: int) -> tuple[Floats, Floats]:
        columns = np.arange(len(axes))
        start, stop = low[axes, columns], high[axes, columns]
        edges = np.linspace(start, stop, ways + 1)
        for axis, jumps in enumerate(self._integrand.jumps):
            if jumps is not None and (own := axes == axis).any():
                edges[1:-1, own] = _at_jumps(jumps, start[own], stop[own], edges[1:-1, own])
        low, high, axes = np.tile(low, ways), np.tile(high, ways), np.tile(axes, ways)
        columns = np.arange(len(axes))
        low[axes, columns], high[axes, columns] = edges[:-1].ravel(), edges[1:].ravel()
        kept = (edges[1:] > edges[:-1]).ravel()
        return low[:, kept], high[:, kept]


def _masses(low: Floats, high: Floats) -> Floats:
    return mass(low, high).prod(axis=0)


def _at_jumps(jumps: Floats, start: Floats, stop: Floats, edges: Floats) -> Floats:
    """The edges, each moved to a jump inside its cell. A few jumps are shared out evenly."""
    first, last = np.searchsorted(jumps, start, "right"), np.searchsorted(jumps, stop) - 1
    shares = (np.arange(len(edges))[:, None] + 0.5) / len(edges)
    evenly = first + (shares * (last - first + 1)).astype(np.intp)
    places = np.where(last - first < 4 * len(edges), evenly, np.searchsorted(jumps, edges))
    moved = np.append(jumps, 0.0)[np.clip(places, first, np.maximum(last, first))]
    return np.where(last >= first, moved, stop)
