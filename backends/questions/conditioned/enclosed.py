"""Guaranteed bounds given observations, from enclosures of both parts of the ratio."""

import heapq
import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from imprel.backends.core import caveats
from imprel.backends.core.errors import Reason, Shortfall, Unquantified
from imprel.backends.core.estimate import IMPOSSIBLE, NOTHING, Estimate, Job
from imprel.backends.core.findings import NEGLIGIBLE_LOWER, BoundFindings
from imprel.backends.core.problem import ParameterValues, Problem, Side
from imprel.backends.engines.certified.bounds import GUARANTEE, size_of
from imprel.backends.engines.certified.certificate import DEFAULT_WIDTH, Certificate
from imprel.backends.engines.certified.effort import SECOND, Effort
from imprel.backends.engines.certified.enclosures.formulation import Tables
from imprel.backends.questions.conditioned import plausibility
from imprel.backends.questions.conditioned.search import cube_of
from imprel.backends.structure.likelihood import Likelihood
from imprel.compiler.arrays import Ends

Cell = Mapping[int, Ends]

# For the check of a sampled part. A peak that was missed shows within this, or not for far longer.
_CHECK = 0.15 * SECOND
# Three operations round in a ratio.
_OUTWARD = 1e-15
_LOOSEST = 0.5
# Beside less weight than this, a part that is too small to enclose may still be much of the ratio.
_FAINT = IMPOSSIBLE / NOTHING


class _Ratio(Reason):
    HALTED = "the enclosures of its two parts could be narrowed no further"
    FAINT = "for some of the allowed distributions, the readings are too improbable to enclose"
    MISSED = Unquantified("sampling missed part of the posterior, as an enclosure shows")


def _over(problem: Problem, cell: Cell) -> Problem:
    return problem.in_model(problem.model.narrowed(cell))


def checked(
    event: Problem, values: ParameterValues, side: Side, found: Estimate, job: Job
) -> Estimate:
    """A sampled part, unless it is far below what an enclosure of its event proves."""
    fixed = _over(event, {at: (value, value) for at, value in values.items()})
    certificate = Certificate(fixed, Tables(Effort(job.budget.share(0.3), _CHECK)))
    certificate.narrow(lambda _: certificate.ends(side)[1] < 1.3 * found.value, [side])
    low, high = certificate.ends(side)
    if 2 * found.ci[1] - found.value >= low:
        return found
    return replace(found, value=low, ci=(low, high), shortfall=_Ratio.MISSED)


class _Bound:
    """Branch and bound. Any cell bounds the extreme from outside, and any point from inside."""

    def __init__(self, likelihood: Likelihood, side: Side, effort: Effort, width: float) -> None:
        self._likelihood = likelihood
        self._margins = likelihood.at_most(0), likelihood.above(0)
        self._events = [likelihood.event(each) for each in self._margins]
        self._side, self._effort, self._width = side, effort, width
        self._cube = cube = cube_of(likelihood, side.end)
        whole = {at: each.ends() for at, each in cube.free.items()}
        whole |= {at: (value, value) for at, value in cube.held.items()}
        self._numbers = itertools.count()
        # Cells by how far out they may reach, each with the width that its parts were enclosed to.
        self._open: list[tuple[float, int, Cell, float]] = [
            (-side.end * float(side is Side.UPPER), 0, whole, 2 * _LOOSEST)
        ]
        self._inner, self.values = float(side is Side.LOWER), cube.values(cube.centre)
        self._tried: dict[tuple[float, ...], float] = {}
        self.shortfall: Shortfall | None = None
        self.work = 0.0
        # The greatest probability of having no value, before the observations, at any one point.
        self.undefined: Ends = (0.0, 0.0)

    @property
    def ends(self) -> Ends:
        outer = abs(self._open[0][0]) if self._open else self._inner
        return min(outer, self._inner), max(outer, self._inner)

    @property
    def is_done(self) -> bool:
        low, high = self.ends
        return high - low <= self._width * low or high < IMPOSSIBLE

    def _enclose(self, cell: Cell, width: float) -> Ends | None:
        """None if no outcome fits the observations."""
        parts = []
        for event, side in zip(self._events, (self._side, self._side.opposite), strict=True):
            found = Certificate(_over(event, cell), Tables(self._effort))
            found.narrow(partial(found.is_within, width=width), [side])
            if obstacle := None if found.is_within(side, width) else found.obstacle(side):
                self.shortfall = obstacle
            parts.append(found.ends(side))
            if all(low == high for low, high in cell.values()):
                self.undefined = max(self.undefined, found.undefined)
        (least, most), (fewest, greatest) = parts
        # The part that is taken at its greatest, and the one that it is weighed against.
        (_, widening), against = parts[:: -1 if self._side is Side.LOWER else 1]
        if widening < IMPOSSIBLE and against[0] < _FAINT and self._only_underflows(cell):
            if against[1] < _FAINT:
                if not (self._cube.free or self._events[0].sets):
                    raise plausibility.not_found(self._likelihood.problem)
                self.shortfall = _Ratio.FAINT
            return 0.0, 1.0
        if max(most, greatest) < IMPOSSIBLE and not self._events[0].sets:
            return None
        if widening < IMPOSSIBLE:
            return (float(self._side is Side.LOWER),) * 2
        low = least / (least + greatest) * (1 - _OUTWARD) if least else 0.0
        return low, min(most / (most + fewest) * (1 + _OUTWARD), 1.0) if most else 0.0

    def _only_underflows(self, cell: Cell) -> bool:
        """Whether the widening part's event can happen, and only the readings make it vanish."""
        likelihood = self._likelihood
        if likelihood.log is None:
            return False
        margin = likelihood.both(self._margins[self._side is Side.LOWER], likelihood.possible)
        found = Certificate(_over(likelihood.part(margin), cell), Tables(self._effort))
        found.narrow(partial(found.is_within, width=_LOOSEST), [Side.UPPER])
        return found.ends(Side.UPPER)[1] >= IMPOSSIBLE

    def step(self) -> None:
        side, before = self._side, self._effort.work
        reach, _, cell, width = self._open[0]
        outer, finest = int(side is Side.UPPER), self._width / 3
        width = min(width / 2, _LOOSEST)
        width = max(width, finest) if self._cube.free else min(width, finest)
        pieces = []
        for piece in self._halves(cell):
            if ends := self._enclose(piece, width):
                own = max(-side.end * ends[outer], reach)
                pieces.append((own, next(self._numbers) + 1, piece, width))
                if not self._cube.free:
                    self._inner = ends[1 - outer]
        heapq.heappop(self._open)
        for each in pieces:
            heapq.heappush(self._open, each)
        if self._cube.free and pieces and not self.shortfall:
            self._try(min(pieces)[2], max(width / 2, finest))
        self.work += self._effort.work - before + 1

    def _halves(self, cell: Cell) -> list[Cell]:
        if not (free := self._cube.free):
            return [cell]
        at = max(free, key=lambda x: (cell[x][1] - cell[x][0]) / (free[x].high - free[x].low))
        low, high = cell[at]
        if not low < (middle := low / 2 + high / 2) < high:
            self.shortfall = _Ratio.HALTED
        return [{**cell, at: (low, middle)}, {**cell, at: (middle, high)}]

    def _try(self, cell: Cell, width: float) -> None:
        """At the end of a range if the cell touches it, since most extremes are there."""
        values = {}
        for at, (low, high) in cell.items():
            ends = self._cube.free[at].ends() if at in self._cube.free else ()
            touching = [each for each in (low, high) if each in ends]
            values[at] = touching[0] if len(touching) == 1 else low / 2 + high / 2
        if self._tried.get(key := tuple(values.values()), math.inf) <= width:
            return
        self._tried[key] = width
        if found := self._enclose({at: (x, x) for at, x in values.items()}, width):
            inner = found[self._side is Side.LOWER]
            if self._side.end * (inner - self._inner) > 0:
                self._inner, self.values = inner, values


def find_bounds(problem: Problem, job: Job) -> BoundFindings:
    likelihood, width = Likelihood(problem), job.settings.precision or DEFAULT_WIDTH
    plausibility.require_possible(likelihood)
    effort = Effort(job.budget)
    upper = _Bound(likelihood, Side.UPPER, effort, width)
    bounds = {Side.LOWER: _Bound(likelihood, Side.LOWER, effort, width), Side.UPPER: upper}

    def is_open(side: Side) -> bool:
        bound = bounds[side]
        slight = side is Side.LOWER and bound.ends[1] < NEGLIGIBLE_LOWER * upper.ends[0]
        given_up = slight and bound.work > max(upper.work, SECOND)
        return not (bound.is_done or bound.shortfall or given_up)

    while open_ := list(filter(is_open, Side)):
        bounds[min(open_, key=lambda side: bounds[side].work)].step()
    if upper.ends[1] < bounds[Side.LOWER].ends[0]:
        raise plausibility.not_found(problem)
    estimates = {}
    for side, bound in bounds.items():
        low, high = bound.ends
        estimates[side] = Estimate(
            value=0.0 if high < IMPOSSIBLE else low / 2 + high / 2,
            ci=(low, high),
            standard_error=0.0,
            method="a ratio of the enclosures of its two parts",
            shortfall=None if bound.is_done else bound.shortfall or _Ratio.HALTED,
            impossible=high < IMPOSSIBLE,
            sampled=False,
            attained_at=problem.named(bound.values),
        )
    warnings = plausibility.on_exclusion(likelihood)
    if (undefined := max(each.undefined for each in bounds.values()))[0] > 0:
        warnings.append(
            f"`{problem.quantity.name}` or an observation may be undefined, with probability "
            f"{size_of(undefined)} before the observations; such outcomes count in whichever way "
            "widens the bounds"
        )
    return BoundFindings(
        problem=problem,
        estimates=estimates,
        method=[*caveats.on_methods(estimates), GUARANTEE],
        warnings=warnings,
        guaranteed=True,
        searched=(),
    )
