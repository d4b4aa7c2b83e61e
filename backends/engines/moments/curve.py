"""The gain against one moment variable: its value at nodes, and a ceiling between them."""

from functools import cached_property

import numpy as np

from imprel.backends.engines.moments.fragility import Fragility
from imprel.backends.engines.moments.moments import PreciseMoments
from imprel.compiler.arrays import Ends, Floats, Indices

# Enough eightfold splits to reach the spacing of floats.
_MOST_SPLITS = 24
# A cell is steep if it holds this share of the gain's range. So many fourfold splits place an atom
# to a hundredth of the first grid's step.
_STEEP, _STEEP_SPLITS = 0.25, 3


class GainCurve:
    def __init__(self, gain: Fragility, support: Ends, points: Floats, most: int) -> None:
        self.gain = gain
        self.support = support
        self.most = most
        self.points = points
        self.values = gain.at(points)
        # One for each pair of neighbouring nodes. NaN until it is asked for.
        self._ceilings = np.full(len(points) - 1, np.nan)

    @property
    def room(self) -> int:
        return max(self.most - len(self.points), 0)

    @property
    def ceilings(self) -> Floats:
        at_ends = np.maximum(self.values[:-1], self.values[1:])
        if self.gain.monotone:
            return at_ends
        fresh = np.flatnonzero(np.isnan(self._ceilings))
        if len(fresh):
            self._ceilings[fresh] = self.gain.over(self.points[fresh], self.points[fresh + 1])
        if self.gain.is_of_floats:
            inner = np.nextafter(self.points[:-1], np.inf) < self.points[1:]
            return np.maximum(np.where(inner, self._ceilings, -np.inf), at_ends)
        return np.maximum(self._ceilings, at_ends)

    @cached_property
    def beyond(self) -> Floats:
        """Ceilings from the first node and the last to the ends of the support."""
        lows = np.array([self.support[0], self.points[-1]])
        return self.gain.over(lows, np.array([self.points[0], self.support[1]]))

    def add(self, points: Floats) -> bool:
        """Add nodes, and say whether any was new."""
        fresh = np.setdiff1d(points, self.points)
        if not len(fresh):
            return False
        order = np.argsort(np.concatenate([self.points, fresh]))
        values = np.concatenate([self.values, self.gain.at(fresh)])[order]
        kept = (order[:-1] < len(self.points)) & (order[1:] < len(self.points))
        ceilings = np.full(len(kept), np.nan)
        ceilings[kept] = self._ceilings[order[:-1][kept]]
        self.points = np.concatenate([self.points, fresh])[order]
        self.values, self._ceilings = values, ceilings
        return True

    def inside(self, moments: PreciseMoments, cells: Indices, pieces: int) -> Floats:
        """Points that split each cell: evenly, or geometrically if it is long and far out."""
        low, high = self.points[cells, None], self.points[cells + 1, None]
        shares = np.arange(1, pieces) / pieces
        first, last = (np.arcsinh(moments.standardise(each)) for each in (low, high))
        by_ratio = moments.mean + moments.scale * np.sinh(first + shares * (last - first))
        points = np.where(last - first > 0.5, by_ratio, low + shares * (high - low))
        return np.clip(points, low, high).ravel()

    def locate_jumps(self, moments: PreciseMoments) -> None:
        """Find where a gain that is constant in pieces jumps, to the last digit."""
        before = self.points
        for _ in range(_MOST_SPLITS):
            cells = np.flatnonzero(self.ceilings > np.minimum(self.values[:-1], self.values[1:]))
            distances = np.abs(moments.standardise(self.points[cells]))
            nearest = cells[np.argsort(distances)][: self.room // 32]
            if not self.add(self.inside(moments, nearest, 8)):
                break
        self._drop_flat_nodes(before)

    def resolve_steep(self, moments: PreciseMoments) -> None:
        """Add nodes where a probability rises sharply, since the best atom lies just past that."""
        for _ in range(_STEEP_SPLITS):
            rises = np.abs(np.diff(self.values))
            cells = np.flatnonzero(rises > _STEEP * np.ptp(self.values))
            if not self.add(self.inside(moments, cells[: self.room // 8], 4)):
                break

    def _drop_flat_nodes(self, wanted: Floats) -> None:
        """Drop new nodes where the gain is flat. They only make the programs ill-conditioned."""
        values, ceilings = self.values, self.ceilings
        level = (values[:-1] == ceilings) & (values[1:] == ceilings)
        kept = np.isin(self.points, wanted) | ~np.r_[False, level[:-1] & level[1:], False]
        self.points, self.values = self.points[kept], values[kept]
        self._ceilings = ceilings[kept[:-1]]
