"""Laws given directly as sets: intervals, fuzzy numbers and bodies of evidence."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special

from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.laws.base import ArgumentRanges, ImpossibleError, Law, Order, RandomSet
from imprel.compiler.laws.checks import require_finite, require_order, show
from imprel.compiler.laws.numerics import between, tails

# The rounding that a sum of masses or weights may have.
SUM_TOLERANCE = 1e-9


def _check_rising(ranges: ArgumentRanges, named: Sequence[tuple[str, NodeId]]) -> None:
    for name, node in named:
        require_finite(name, ranges(node), None)
    for (low_name, low), (high_name, high) in itertools.pairwise(named):
        if low != high:
            require_order((low_name, ranges(low)), (high_name, ranges(high)), None, strict=False)


class _SetLaw(Law):
    """Sets of zero width are points, and a law made only of points is precise."""

    _imprecise_kind: ClassVar[str]

    @property
    def kind(self) -> str:
        return "precise" if self.precise else self._imprecise_kind

    @property
    def precise(self) -> bool:
        return all(each.low == each.high for each in self.orders)


@dataclass(frozen=True)
class IntervalLaw(_SetLaw):
    lower: NodeId
    upper: NodeId

    _imprecise_kind = "interval"
    random = False

    @property
    def nodes(self) -> tuple[NodeId, ...]:
        return self.lower, self.upper

    @property
    def orders(self) -> tuple[Order, ...]:
        return (Order(self.lower, self.upper),)

    def check(self, ranges: ArgumentRanges) -> None:
        _check_rising(ranges, [("the low end", self.lower), ("the high end", self.upper)])

    def bind(self, ranges: ArgumentRanges) -> RandomSet:
        return FixedCut(ranges(self.lower)[0], ranges(self.upper)[1])

    def shifts(self, ranges: ArgumentRanges) -> tuple[int | None, ...]:
        return 1, 1


@dataclass(frozen=True)
class FixedCut(RandomSet):
    """The same interval at every score."""

    low: float
    high: float
    # False if its ends come from a numerical search.
    from_formulas: bool = True

    is_staircase = True

    @property
    def proved(self) -> bool:
        return self.from_formulas

    def cut(self, scores: Floats) -> Intervals:
        low = np.full(scores.shape, self.low, dtype=float)
        return low, low if self.low == self.high else np.full(scores.shape, self.high, dtype=float)

    def scores_of(self, values: Floats, end: int) -> Floats:
        return np.where(values < (self.low, self.high)[end], -np.inf, np.inf)

    def support(self) -> Ends:
        return self.low, self.high


@dataclass(frozen=True)
class FuzzyLaw(_SetLaw):
    """A triangle or trapezium of possibility. The cut is its alpha-cut at alpha = Phi(score)."""

    corners: tuple[NodeId, ...]

    _imprecise_kind = "possibility"
    ordered = False

    @property
    def nodes(self) -> tuple[NodeId, ...]:
        return self.corners

    @property
    def orders(self) -> tuple[Order, ...]:
        return tuple(Order(*pair) for pair in itertools.pairwise(self.corners))

    def check(self, ranges: ArgumentRanges) -> None:
        if len(self.corners) not in (3, 4):
            raise ImpossibleError(
                f"a fuzzy number has 3 or 4 corners, not {len(self.corners)}",
                fix="write fuzzy(a, b, c) for a triangle or fuzzy(a, b, c, d) for a trapezium",
            )
        _check_rising(ranges, [(f"corner {i}", node) for i, node in enumerate(self.corners, 1)])

    def bind(self, ranges: ArgumentRanges) -> RandomSet:
        return self._sides(ranges, nested=True)

    def bind_pbox(self, ranges: ArgumentRanges) -> RandomSet:
        return self._sides(ranges, nested=False)

    def shifts(self, ranges: ArgumentRanges) -> tuple[int | None, ...]:
        return (1,) * len(self.corners)

    def _sides(self, ranges: ArgumentRanges, *, nested: bool) -> RandomSet:
        ends = [ranges(node) for node in self.corners]
        # Ranges can overlap, but no corner is ever beyond the outer two.
        low, high = ends[0][0], ends[-1][1]
        if low == high:
            return FixedCut(low, high)
        return _Trapezium((low, max(low, ends[1][0])), (min(ends[-2][1], high), high), nested)


@dataclass(frozen=True)
class _Trapezium(RandomSet):
    left: Ends
    right: Ends
    # The high end falls as the score rises; otherwise it rises, as in a p-box.
    nested: bool

    def cut(self, scores: Floats) -> Intervals:
        below, above = tails(scores)
        shares = (above, below) if self.nested else (below, above)
        return between(*self.left, below, above), between(*self.right, *shares)

    def support(self) -> Ends:
        return self.left[0], self.right[1]


@dataclass(frozen=True)
class EvidenceLaw(_SetLaw):
    """Focal elements with masses. Scores map to elements sorted by low end, then by high end."""

    elements: tuple[tuple[NodeId, NodeId], ...]
    masses: tuple[float, ...]

    _imprecise_kind = "Dempster-Shafer"
    ordered = False

    @property
    def nodes(self) -> tuple[NodeId, ...]:
        return tuple(node for element in self.elements for node in element)

    @property
    def orders(self) -> tuple[Order, ...]:
        return tuple(Order(*element) for element in self.elements)

    def check(self, ranges: ArgumentRanges) -> None:
        for number, ((low, high), mass) in enumerate(
            zip(self.elements, self.masses, strict=True), 1
        ):
            name = f"focal element {number}"
            _check_rising(ranges, [(f"the low end of {name}", low), ("its high end", high)])
            if not 0 <= mass < math.inf:
                raise ImpossibleError(
                    f"the mass of {name} must be between 0 and 1, but it is {show(mass)}"
                )
        total = sum(self.masses)
        if abs(total - 1) > SUM_TOLERANCE:
            raise ImpossibleError(
                f"the masses must sum to 1, but they sum to {show(total)}",
                fix="write fractions exactly, as in 1/3, and give any mass that is left over "
                "to an element that spans all the others",
            )

    def bind(self, ranges: ArgumentRanges) -> RandomSet:
        lows, highs, masses = [], [], []
        for group in self._groups(ranges):
            lows.append(min(ranges(self.elements[index][0])[0] for index in group))
            highs.append(max(ranges(self.elements[index][1])[1] for index in group))
            masses.append(sum(self.masses[index] for index in group))
        return Steps(_staircase(lows, masses), _staircase(highs, masses))

    def bind_pbox(self, ranges: ArgumentRanges) -> RandomSet:
        def side(end: int) -> tuple[Floats, Floats]:
            values = (ranges(element[end])[end] for element in self.elements)
            pairs = sorted(pair for pair in zip(values, self.masses, strict=True) if pair[1] > 0)
            return _staircase([value for value, _ in pairs], [mass for _, mass in pairs])

        return Steps(side(0), side(1))

    def shifts(self, ranges: ArgumentRanges) -> tuple[int | None, ...]:
        settled = {group[0] for group in self._groups(ranges) if len(group) == 1}
        return tuple(1 if index // 2 in settled else None for index in range(len(self.nodes)))

    def _groups(self, ranges: ArgumentRanges) -> list[list[int]]:
        """The elements in order. Those whose order can change within the ranges share a group."""
        keys = {
            index: (ranges(low), ranges(high))
            for index, (low, high) in enumerate(self.elements)
            if self.masses[index] > 0
        }
        groups: list[list[int]] = []
        latest = (-math.inf, -math.inf)
        for index in sorted(keys, key=lambda index: (keys[index][0][0], keys[index][1][0])):
            low, high = keys[index]
            if (low[0], high[0]) >= latest:
                groups.append([])
            groups[-1].append(index)
            latest = max(latest, (low[1], high[1]))
        return groups


def _staircase(values: Sequence[float], masses: Sequence[float]) -> tuple[Floats, Floats]:
    """A step function of the score: where it jumps, and its values."""
    return staircase_steps(masses), np.array(values, dtype=float)


def staircase_steps(masses: Sequence[float]) -> Floats:
    """The scores that part these masses, one after another."""
    shares = np.array(masses) / sum(masses)
    below, above = np.cumsum(shares)[:-1], np.cumsum(shares[::-1])[-2::-1]
    steps = np.copysign(special.ndtri(np.minimum(below, above)), below - above)
    # A mass too small to move the score keeps a step, so that no cut is lost from sight.
    for at in range(1, len(steps)):
        steps[at] = max(steps[at], np.nextafter(steps[at - 1], np.inf))
    return steps


@dataclass(frozen=True, eq=False)
class Steps(RandomSet):
    """For each end, the scores at which it jumps, and its values."""

    low: tuple[Floats, Floats]
    high: tuple[Floats, Floats]

    is_staircase = True

    @cached_property
    def _points_only(self) -> bool:
        return all(map(np.array_equal, self.low, self.high))

    def cut(self, scores: Floats) -> Intervals:
        low = self.low[1][np.searchsorted(self.low[0], scores)]
        if self._points_only:
            return low, low
        return low, self.high[1][np.searchsorted(self.high[0], scores)]

    def scores_of(self, values: Floats, end: int) -> Floats:
        steps, levels = (self.low, self.high)[end]
        return np.concatenate([[-np.inf], steps, [np.inf]])[
            np.searchsorted(levels, values, "right")
        ]

    def support(self) -> Ends:
        return float(self.low[1].min()), float(self.high[1].max())

    def steps(self) -> Floats:
        return np.union1d(self.low[0], self.high[0])
