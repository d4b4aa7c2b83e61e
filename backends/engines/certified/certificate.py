"""The enclosures of both bounds of one problem, narrowed in turn."""

from collections.abc import Callable, Iterable
from functools import cached_property

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Shortfall
from imprel.backends.core.estimate import IMPOSSIBLE, NEGLIGIBLE_LOWER
from imprel.backends.core.problem import Problem, Side
from imprel.backends.engines.base.branching import Extreme
from imprel.backends.engines.base.enclosure import Enclosure
from imprel.backends.engines.certified.enclosures.base import Halt
from imprel.backends.engines.certified.enclosures.domain import WithUndefined
from imprel.backends.engines.certified.enclosures.formulation import Tables
from imprel.backends.engines.certified.enclosures.integral import Integral
from imprel.backends.engines.certified.planning import plan
from imprel.backends.structure.likelihood import Likelihood
from imprel.compiler.arrays import Ends

# As a share of the bound.
DEFAULT_WIDTH = 0.05
# A row of the history is kept each time that the calls have grown by this factor.
_NOTED = 1.25
# Cells of so many scores, made anew for each box of parameters, take seconds to show anything.
_SLOW_DIMENSION = 2


class Certificate:
    def __init__(self, problem: Problem, tables: Tables) -> None:
        self.problem, self.tables = problem, tables
        self.enclosures: dict[Side, Enclosure] = {}
        self.work = dict.fromkeys(Side, 0.0)
        # For each side, rows of the calls so far and the ends.
        self.history: dict[Side, list[tuple[int, float, float]]] = {side: [] for side in Side}
        # What ended the last call of `narrow`, if the budget did.
        self.stop: OutOfBudgetError | None = None

    def ends(self, side: Side) -> Ends:
        """The lower bound is never above the upper, so each enclosure also limits the other."""
        (least, below), (above, most) = (
            (found.low, found.high) if (found := self.enclosures.get(each)) else (0.0, 1.0)
            for each in Side
        )
        return (least, min(below, most)) if side is Side.LOWER else (max(least, above), most)

    def is_within(self, side: Side, width: float) -> bool:
        low, high = self.ends(side)
        return high - low <= width * low or high < IMPOSSIBLE

    @property
    def has_negligible_lower(self) -> bool:
        return self.ends(Side.LOWER)[1] < NEGLIGIBLE_LOWER * self.ends(Side.UPPER)[0]

    @property
    def is_slow(self) -> bool:
        """Whether the steps so far show that a short try would be wasted."""
        every = (each for found in self.enclosures.values() for each in found.walk())
        inner = (x for each in every if isinstance(each, Extreme) for x in each.walk())
        return any(isinstance(x, Integral) and x.dimension >= _SLOW_DIMENSION for x in inner)

    def obstacle(self, side: Side) -> Shortfall | None:
        halt = self.enclosures[side].halt if side in self.enclosures else None
        return halt or (self.stop.cause if self.stop else None)

    @property
    def undefined(self) -> Ends:
        """The probability that the formula may be undefined."""
        every = (each for found in self.enclosures.values() for each in found.walk())
        parts = (each.undefined for each in every if isinstance(each, WithUndefined))
        return max(((each.low, each.high) for each in parts), default=(0.0, 0.0))

    def narrow(self, is_done: Callable[[Side], bool], sides: Iterable[Side] = Side) -> None:
        """Until each bound is done or has come to a halt, or the budget ends."""
        self.stop, sides, effort = None, list(sides)[::-1], self.tables.effort
        try:
            while open_ := [x for x in sides if not (is_done(x) or self._enclosure(x).halt)]:
                side, before = min(open_, key=self.work.__getitem__), effort.work
                effort.spend(1)
                self._enclosure(side).step()
                self.work[side] += effort.work - before
                self._note()
        except OutOfBudgetError as error:
            self.stop = error
        if self.problem.model.observations and self.ends(Side.UPPER) == (1.0, 0.0):
            raise Likelihood(self.problem).not_found()

    def _note(self) -> None:
        """The last row is always the newest. Earlier ones are kept as the calls grow by a share."""
        calls = max(self.tables.effort.calls, 1)
        for side, rows in self.history.items():
            if len(rows) > 1 and rows[-1][0] < _NOTED * rows[-2][0]:
                rows.pop()
            rows.append((calls, *self.ends(side)))

    def _enclosure(self, side: Side) -> Enclosure:
        if side not in self.enclosures:
            try:
                found = plan(self.problem, side, self.tables)
            except RecursionError:
                found = _Unknown(side)
            shared = self._is_precise and not any(
                isinstance(x, WithUndefined) for x in found.walk()
            )
            self.enclosures |= dict.fromkeys(Side if shared else [side], found)
        return self.enclosures[side]

    @cached_property
    def _is_precise(self) -> bool:
        return not (self.problem.sets or self.problem.searched)


class _Unknown(Enclosure):
    method = "nothing"

    def __init__(self, side: Side) -> None:
        super().__init__(side)
        self.halt = Halt.TOO_LARGE

    def _step(self) -> None:
        """It is at a halt from the start."""
