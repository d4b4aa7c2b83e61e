"""The ends of a law's cut, also where other backends find its envelope by a search.

What a search finds is reached by some member, so it bounds the envelope from inside. The bound
from outside comes from branch and bound over the arguments, at each of a grid of scores.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from imprel.backends.engines.certified.marginals.arithmetic import Arithmetic
from imprel.backends.engines.certified.marginals.curves import LawEnd
from imprel.backends.engines.certified.marginals.members import outer_quantiles
from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.expressions.enclosure import interval
from imprel.compiler.laws.base import Law, RandomSet
from imprel.compiler.laws.families import FAMILIES
from imprel.compiler.laws.random_sets import FixedCut
from imprel.compiler.laws.searched import SearchedEnvelope

# Each knot is a search of its own, so there are fewer of them than a table has bins.
_BINS_PER_KNOT, _MOST_KNOTS = 2, 2**14
_MOST_BOXES = 2**20
# In operations: a quantile may be an iteration, as that of a gamma is.
_QUANTILE = 60


def end_of(law: Law, bound: RandomSet, side: int, arithmetic: Arithmetic, loose: bool) -> LawEnd:
    """If it is `loose`, any outer bound will do, since the range of parameters is cut later."""
    if bound.proved:
        found = LawEnd(bound, side, arithmetic, law.ordered)
        found.has_atoms = not law.has_density
        return found
    if loose:
        return LawEnd(_replaced(bound, _Corners), side, arithmetic)
    outer = _replaced(bound, lambda each: arithmetic.once(each, lambda: _Proved(each, arithmetic)))
    return _Between(outer, bound, side, arithmetic)


def can_be_proved(law: RandomSet) -> bool:
    """An envelope that needs a search has an outer bound only where its family gives a hull."""
    if isinstance(law, FixedCut):
        return law.proved
    without_hull = []

    def noted(part: SearchedEnvelope) -> RandomSet:
        without_hull.append("quantile" in part.low.box or not FAMILIES[part.family].has_hull)
        return _Corners(part)

    _replaced(law, noted)
    return not any(without_hull)


def _replaced(law: RandomSet, prove: Callable[[SearchedEnvelope], RandomSet]) -> RandomSet:
    if isinstance(law, SearchedEnvelope):
        return prove(law)
    if law.proved:
        return law
    found = law.with_parts(lambda part: _replaced(part, prove))
    assert found.proved
    return found


class _Between(LawEnd):
    def __init__(
        self, outer: RandomSet, inner: RandomSet, side: int, arithmetic: Arithmetic
    ) -> None:
        super().__init__(outer, side, arithmetic)
        self._inner = LawEnd(inner, side, arithmetic)
        self.jumps = None

    def cut(self, low: Floats, high: Floats) -> Intervals:
        outer, inner = super().cut(low, high), self._inner.cut(low, high)
        return np.minimum(outer[0], inner[0]), np.maximum(outer[1], inner[1])


@dataclass(frozen=True)
class _Corners(RandomSet):
    """Over the whole box of arguments at once."""

    law: SearchedEnvelope

    def cut(self, scores: Floats) -> Intervals:
        return self.end(0, scores), self.end(1, scores)

    def end(self, side: int, scores: Floats, boxes: Floats | None = None) -> Floats:
        """`boxes` has the low and the high ends, a row for each argument, and a box a score."""
        law, box = self.law, (self.law.low, self.law.high)[side].box
        ranges = [interval(*x) for x in box.values()] if boxes is None else zip(*boxes, strict=True)
        arguments = dict(zip(box, ranges, strict=True))
        with np.errstate(all="ignore"):
            found = outer_quantiles(
                law.family, arguments, scores, side, law.kept and law.kept[side]
            )
        return np.where(np.isnan(found), self.support()[side], np.clip(found, *self.support()))

    def support(self) -> Ends:
        return self._support

    @cached_property
    def _support(self) -> Ends:
        return self.law.support()


class _Proved(RandomSet):
    """Each end is a staircase, whose steps are as close to the search as they are to each other."""

    def __init__(self, law: SearchedEnvelope, arithmetic: Arithmetic) -> None:
        self._corners, self._arithmetic = _Corners(law), arithmetic
        count = min(arithmetic.bins // _BINS_PER_KNOT, _MOST_KNOTS)
        # A little past the radius, since scores are widened by their error.
        self._knots = np.linspace(-1.001, 1.001, count) * arithmetic.radius
        self._ends = [self._end(side) for side in (0, 1)]

    def cut(self, scores: Floats) -> Intervals:
        low = self._ends[0][np.searchsorted(self._knots, scores, "right")]
        return low, self._ends[1][np.searchsorted(self._knots, scores)]

    def support(self) -> Ends:
        return self._corners.support()

    def _end(self, side: int) -> Floats:
        """At each knot, and past the last that a quantile on this side could rest on."""
        values = self._heights(side)
        if side:
            return np.maximum.accumulate(np.append(values, self.support()[1]))
        return -np.maximum.accumulate(np.append(values[::-1], -self.support()[0]))[::-1]

    def _heights(self, side: int) -> Floats:
        """The values times their outward direction."""
        extreme, knots = (self._corners.law.low, self._corners.law.high)[side], self._knots
        self._arithmetic.effort.spend(_QUANTILE, len(knots))
        inner = extreme.sign * extreme.at(knots)
        enough = inner + np.abs(np.gradient(inner)) + 1e-7 * np.abs(inner)
        whole = np.array(list(extreme.box.values())).T
        free = np.flatnonzero(whole[0] < whole[1])
        boxes, owners = np.repeat(whole[:, :, None], len(knots), axis=2), np.arange(len(knots))
        found = inner.copy()
        for turn in range(24 * len(free) + 1):
            self._arithmetic.effort.spend(_QUANTILE, len(owners))
            heights = extreme.sign * self._corners.end(side, knots[owners], boxes)
            open_ = heights > enough[owners]
            if turn == 24 * len(free) or np.count_nonzero(open_) > min(
                _MOST_BOXES, 256 * len(knots)
            ):
                open_[:] = False
            np.maximum.at(found, owners[~open_], heights[~open_])
            if not open_.any():
                break
            boxes, owners = (
                _halved(boxes[:, :, open_], free[turn % len(free)]),
                np.tile(owners[open_], 2),
            )
        return found


def _halved(boxes: Floats, row: int) -> Floats:
    first, second = boxes.copy(), boxes.copy()
    first[1, row] = second[0, row] = boxes[0, row] / 2 + boxes[1, row] / 2
    return np.concatenate([first, second], axis=2)
