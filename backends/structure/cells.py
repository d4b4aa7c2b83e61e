"""Cells of standard normal scores: their probability, and the values of a law on them."""

import math
from functools import cached_property

import numpy as np
from scipy import special

from imprel.compiler.arrays import Flags, Floats, Indices, Intervals
from imprel.compiler.laws.base import RandomSet

# Scores end here, since the probability beyond is about the least that a float can hold.
EDGE = 37.5
BEYOND_THE_EDGE = 1e-300
# Cells are cut evenly within this many standard deviations, and by ratio further out.
_BODY = 3.0
_IN_THE_BODY = np.array([-1.0, 1.0])
# In a narrower cell the density is as good as constant, and a difference of tails loses digits.
_NARROW = 1e-6


def mass(low: Floats, high: Floats) -> Floats:
    near, far = np.where(low > 0, -low, high), np.where(low > 0, -high, low)
    by_density = (high - low) * np.exp(-((low + high) ** 2) / 8) / math.sqrt(2 * math.pi)
    return np.where(high - low < _NARROW, by_density, special.ndtr(near) - special.ndtr(far))


def place_within(low: Floats, high: Floats, uniforms: Floats) -> Floats:
    """Standard normal scores, given that they lie in these cells."""
    sign = np.where(low > 0, -1.0, 1.0)
    first, last = special.ndtr(sign * low), special.ndtr(sign * high)
    scores = sign * special.ndtri(first + uniforms * (last - first))
    scores = np.where(high - low < _NARROW, low + uniforms * (high - low), scores)
    return np.clip(scores, np.nextafter(low, high), high)


def breadth(low: Floats, high: Floats) -> Floats:
    """The width on the scale on which cells are cut evenly."""
    return (high - low) / np.hypot(_BODY, np.clip(0, low, high) / 2 + (low + high) / 4)


class Ruler:
    """Where the cells along one score can be cut. A cell holds its high end and not its low end."""

    def __init__(self, steps: Floats | None) -> None:
        """If `steps` are given, what depends on the score changes there and nowhere else."""
        self.steps, self._has_steps = np.zeros(0) if steps is None else steps, steps is not None

    @property
    def is_finite(self) -> bool:
        return self._has_steps

    def can_cut(self, low: Floats, high: Floats) -> Flags:
        if self.is_finite:
            start, stop = self._steps_within(low, high)
            return stop > start
        return high - low > np.maximum(1e-15 * np.abs(low), 1e-25)

    def edges(self, low: Floats, high: Floats, ways: int) -> Floats:
        """A row for each inner edge of the cells that replace these. Jumps are cut at first."""
        shares = np.arange(1, ways)[:, None] / ways
        first, last = np.arcsinh(low / _BODY), np.arcsinh(high / _BODY)
        by_ratio = _BODY * np.sinh(first + shares * (last - first))
        edges = np.where(high - low > 1, by_ratio, low + shares * (high - low))
        if not self.steps.size:
            return edges
        start, stop = self._steps_within(low, high)
        chosen = np.minimum(start + (shares * (stop - start)).astype(int), len(self.steps) - 1)
        return np.where(stop > start, self.steps[chosen], edges)

    def _steps_within(self, low: Floats, high: Floats) -> tuple[Indices, Indices]:
        return np.searchsorted(self.steps, low, "right"), np.searchsorted(self.steps, high, "left")


class Axis(Ruler):
    """One variable's law along its score."""

    def __init__(self, law: RandomSet, ordered: bool = False) -> None:
        """If it is known to be `ordered`, a cell's first and last cuts show all that it holds."""
        self.law, self._ordered = law, ordered
        steps = law.steps()
        self.steps = steps[np.abs(steps) < EDGE]

    @property
    def is_finite(self) -> bool:
        return bool(self.elements)

    @cached_property
    def elements(self) -> int | None:
        """How many cuts it has, if they are finitely many."""
        # The far tails are slow to cut, and most laws differ already in their body.
        if not self.law.proved or (not self.steps.size and self._moves_in_the_body):
            return None
        edges = np.concatenate([[-EDGE], self.steps, [EDGE]])
        starts, ends = self.law.cut(np.nextafter(edges[:-1], np.inf)), self.law.cut(edges[1:])
        return len(edges) - 1 if np.array_equal(starts, ends) else None

    @property
    def _moves_in_the_body(self) -> bool:
        return any(first != last for first, last in self.law.cut(_IN_THE_BODY))

    def ends(self, low: Floats, high: Floats) -> tuple[Intervals, Intervals]:
        """The ranges of the low and the high end of the cut: one object if the law is precise."""
        if low is high:
            bottom, top = self.law.cut(low)
            return ((bottom, bottom),) * 2 if bottom is top else ((bottom, bottom), (top, top))
        first = self.law.cut(np.nextafter(low, high) if self.steps.size else low)
        last = self.law.cut(high)
        bottoms = self._range(0, first[0], last[0], low, high)
        if first[0] is first[1]:
            return bottoms, bottoms
        return bottoms, self._range(1, first[1], last[1], low, high)

    @cached_property
    def _beside_steps(self) -> Intervals:
        """The cut on either side of each jump, in order, and one more for `reduceat` to end on."""
        beside = np.column_stack([self.steps, np.nextafter(self.steps, np.inf)]).ravel()
        return self.law.cut(np.append(beside, EDGE))

    def _range(self, end: int, first: Floats, last: Floats, low: Floats, high: Floats) -> Intervals:
        least, most = np.minimum(first, last), np.maximum(first, last)
        if self._ordered or not self.steps.size:
            return least, most
        start, stop = self._steps_within(low, high)
        if (across := np.flatnonzero(stop > start)).size:
            spans = 2 * np.column_stack([start[across], stop[across]]).ravel()
            for bound, pick in ((least, np.minimum), (most, np.maximum)):
                inside = pick.reduceat(self._beside_steps[end], spans)[::2]
                bound[across] = pick(bound[across], inside)
        return least, most
