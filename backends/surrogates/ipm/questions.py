"""Answers each question on the fitted predictors, then widens the answer by their guarantee."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from imprel.backends.core.boxes import GUIDE, SIGN, End
from imprel.backends.core.budget import DEFAULT_SECONDS, Budget
from imprel.backends.core.errors import Reason, Shortfall
from imprel.backends.core.estimate import NEGLIGIBLE_LOWER, Estimate, Job
from imprel.backends.core.findings import BandFindings, BoundFindings
from imprel.backends.core.grid import BODY, Grid
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.result import Bound, Level, Quantile, probability_bound
from imprel.backends.core.settings import DEFAULT_PRECISION, Settings
from imprel.backends.core.streams import Stream
from imprel.backends.engines.base.engine import Engine
from imprel.backends.surrogates.ipm.plan import make_plan
from imprel.backends.surrogates.ipm.reliability import on_violation, with_reliability
from imprel.backends.surrogates.ipm.training import TrainedModel, train
from imprel.compiler.arrays import Ends

# A sample of the surrogate is too small to place a quantile nearer to 0 or 1 than this.
_DEEPEST = 1e-4
# A bound that the width of the predictor may move by more than this share has not converged.
_MOST_WIDTH = 0.1
_ALLOWANCE = "Each interval allows for the predictor's width, and for {:.2g} outside it."

# Answers a question on the predictors, as it would on any formula.
Solver: TypeAlias = Callable[..., Any]


class _BatchShortfall(Reason):
    RUNS = "there are fewer runs than were asked for, because of `max_calls`"
    GUARANTEE = "the guarantee leaves {:.2g} outside the predictor, too much to tell its size"
    WIDTH = "the predictor is too wide to tell its size"


def _train(problem: Problem, whole: Job) -> tuple[TrainedModel, Job]:
    """The trained predictors, and a job for the work on them, which makes no runs."""
    settings, budget = whole.settings, whole.budget
    trained = train(make_plan(problem, settings, budget), settings, budget)
    deadline = budget.deadline
    if settings.max_seconds is None:
        deadline = replace(deadline, at=time.time() + DEFAULT_SECONDS)
    own = Settings(settings.seed, settings.precision or DEFAULT_PRECISION)
    return trained, Job(own, Budget(deadline=deadline), whole.stream.branch("surrogate"))


def _values(trained: TrainedModel, bound: Estimate) -> list[float]:
    """The searched parameters' values that attain a bound."""
    return list((bound.attained_at or {}).values()) if trained.surrogate.searched else []


def _attaining(trained: TrainedModel, answer: BoundFindings) -> TrainedModel:
    """Carry the guarantee also to the parameter values that attain the bounds."""
    plan = trained.plan
    attained = (plan.problem.at(_values(trained, each)) for each in answer.estimates.values())
    return replace(
        trained, worst_cases=[*trained.worst_cases, *map(plan.proposal.worst_case, attained)]
    )


def _judged(trained: TrainedModel, estimate: Estimate, size: float, allowance: float) -> Estimate:
    """Converged only if its interval is within `size`. `allowance` is the guarantee's part."""
    shortfall: Shortfall | None = estimate.shortfall
    if trained.plan.cut_short:
        shortfall = _BatchShortfall.RUNS
    elif not estimate.ci[1] - estimate.ci[0] <= size:
        miss = _BatchShortfall.GUARANTEE.given(trained.violation_at_bounds)
        shortfall = shortfall or (miss if allowance > size / 4 else _BatchShortfall.WIDTH)
    return replace(estimate, shortfall=shortfall)


def _on_whole_stream(job: Job, share: float = 1.0) -> Job:
    return Job(job.settings, job.budget.share(share), Stream(job.settings.seed))


def solve(
    solver: Solver, make: Callable[[], Engine], problem: Problem, whole: Job
) -> BoundFindings:
    trained, job = _train(problem, whole)
    found: BoundFindings = solver(trained.surrogate, _on_whole_stream(job, 0.8))
    trained = _attaining(trained, found)
    miss, shifts, estimates = trained.violation_at_bounds, _shifts_for_unknowns(trained), {}
    for side, own in found.estimates.items():
        inner = _from_inside(make(), trained, found, side, job)
        low, high = (own.ci[0], inner[1]) if side is Side.LOWER else (inner[0], own.ci[1])
        value = min(max(own.value + side.end * shifts[side], 0.0), 1.0)
        # That the predictor cannot fail does not prove that the model cannot.
        own = replace(own, value=value, ci=(low - miss, high + miss), impossible=False)
        estimates[side] = replace(own, ci=(max(own.ci[0], 0.0), min(own.ci[1], 1.0)))
    lower, upper = (estimates[side].value for side in Side)
    estimates = {
        side: _judged(trained, each, min(upper, 0.5), miss) for side, each in estimates.items()
    }
    for side, each in estimates.items():
        if not each.shortfall and _is_moved_by_width(make(), trained, found, side, job):
            estimates[side] = replace(each, shortfall=_BatchShortfall.WIDTH)
    name, least = ("lower", lower) if 0 < lower < miss <= upper else ("upper", upper)
    warnings = on_violation(trained, f"the {name} bound itself", least)
    answer = replace(found, estimates=estimates)
    return with_reliability(answer, trained, whole.budget, [_ALLOWANCE.format(miss)], warnings)


def _from_inside(
    engine: Engine, trained: TrainedModel, found: BoundFindings, side: Side, job: Job
) -> Ends:
    """The inner limit of a bound: the predictor's other end, at the same parameter values."""
    own, other = found.estimates[side], found.estimates[side.opposite]
    if own.attained_at == other.attained_at:
        return other.ci
    instance = trained.surrogate.at(_values(trained, own))
    return engine.probability(instance, [side.opposite], job.stage(side.value, 0.5))[
        side.opposite
    ].ci


def _is_moved_by_width(
    engine: Engine, trained: TrainedModel, found: BoundFindings, side: Side, job: Job
) -> bool:
    """The middle of the predictor gives a bound that is about halfway to its other end's."""
    surrogate, own = trained.surrogate, found.estimates[side]
    if surrogate.sets and not surrogate.of_points:
        # A predictor of whole boxes holds their width too, and cannot tell it from its own.
        return False
    instance = surrogate.centred().at(_values(trained, own))
    middle = engine.probability(instance, [side], job.stage(f"middle {side.value}", 0.5))[
        side
    ].value
    negligible = NEGLIGIBLE_LOWER * found.estimates[Side.UPPER].value
    return 2 * abs(own.value - middle) > max(_MOST_WIDTH * own.value, negligible)


def _shifts_for_unknowns(trained: TrainedModel) -> dict[Side, float]:
    """How far unknown outcomes, which the predictors know nothing of, can move each bound."""
    boxes, shifts = trained.unknown, dict.fromkeys(Side, 0.0)
    inner = {at for each in trained.plan.responses for at in each.positions}
    # If a parameter acts outside the predictors, any unknown outcome may be misclassified.
    settled = not any(
        at not in inner and index in trained.surrogate.searched_variables
        for at, index in enumerate(trained.surrogate.variables)
    ) and inner.issuperset(range(len(trained.surrogate.variables), len(boxes.sides)))
    for side in Side if boxes.count else ():
        fails = trained.surrogate.range.extremes(boxes, side.end, SIGN).margin <= 0
        wrong = np.count_nonzero(fails == (side is Side.LOWER)) if settled else boxes.count
        shifts[side] = trained.at_bounds(wrong / trained.guarantee.points)
    return shifts


def mean(solver: Solver, problem: Problem, whole: Job) -> BoundFindings:
    trained, job = _train(problem, whole)
    found: BoundFindings = solver(trained.surrogate, _on_whole_stream(job))
    trained = _attaining(trained, found)
    least, greatest = (
        trained.surrogate.range.extremes(trained.plan.reference, end, GUIDE).enclosing
        for end in End
    )
    span = float(greatest.max()) - float(least.min())
    miss = trained.violation_at_bounds
    margin = miss * span if miss < 1 and math.isfinite(span) else math.inf
    ci = (found.estimates[Side.LOWER].ci[0] - margin, found.estimates[Side.UPPER].ci[1] + margin)
    lower, upper = (found.estimates[side].value for side in Side)
    # Both bounds have one interval, so the distance between them is no doubt.
    allowed = min(upper - lower + max(abs(lower), abs(upper), span / 4) / 2, 1e300)
    estimates = {
        side: replace(each, value=side.end * math.inf, ci=(-math.inf, math.inf))
        if trained.unknown.count
        else _judged(trained, replace(each, ci=ci), allowed, margin)
        for side, each in found.estimates.items()
    }
    assumption = (
        "The guarantee does not say how far outside a point can fall. The intervals take it to be "
        f"no further than the span of the predicted values, {span:.3g} {problem.quantity.unit}"
    ).rstrip()
    answer = replace(found, estimates=estimates)
    warnings = on_violation(trained, "", 1.0)
    return with_reliability(answer, trained, whole.budget, [f"{assumption}."], warnings)


def cdf(solver: Solver, problem: Problem, whole: Job, grid: Grid) -> BandFindings:
    trained, job = _train(problem, whole)
    miss = trained.violation_at_bounds
    shift = trained.at_bounds(trained.unknown.count / trained.guarantee.points)
    asked = sorted(grid.probabilities or BODY)
    nearby = {each + sign * step for each in asked for step in (miss, shift) for sign in (-1, 1)}
    needed = {*asked, *(each for each in nearby if _DEEPEST < each < 1 - _DEEPEST)}
    grid_needed = replace(grid, probabilities=tuple(sorted(needed)))
    found: BandFindings = solver(trained.surrogate, _on_whole_stream(job), grid_needed)
    fewer = [("not converged", _BatchShortfall.RUNS)] * trained.plan.cut_short
    table = {each.probability: each for each in found.quantiles}
    answer = replace(
        found,
        levels=tuple(_level(each, miss, shift) for each in found.levels),
        quantiles=tuple(_quantile(table, each, miss, shift) for each in asked),
        shortfalls=[*found.shortfalls, *fewer],
    )
    rarest = min((min(each, 1 - each) for each in grid.probabilities), default=1.0)
    for level in answer.levels if grid.values else ():
        rarest = min(rarest, level.cdf_upper.value, level.exceedance_upper.value)
    warnings = on_violation(trained, "the smallest probability asked for", rarest)
    if miss > min(rarest, 0.5) / 2:
        cause = "the bounds did not converge", _BatchShortfall.GUARANTEE.given(miss)
        answer = replace(answer, shortfalls=[*answer.shortfalls, cause])
    return with_reliability(answer, trained, whole.budget, [_ALLOWANCE.format(miss)], warnings)


def _level(level: Level, miss: float, shift: float) -> Level:
    def widened(lower: Bound, upper: Bound) -> tuple[Bound, Bound]:
        ci = (lower.ci[0] - miss, upper.ci[1] + miss)
        return (
            probability_bound(lower.value - shift, ci, lower.attained_at),
            probability_bound(upper.value + shift, ci, upper.attained_at),
        )

    return Level(
        level.value,
        *widened(level.cdf_lower, level.cdf_upper),
        *widened(level.exceedance_lower, level.exceedance_upper),
    )


def _quantile(
    table: Mapping[float, Quantile], probability: float, miss: float, shift: float
) -> Quantile:
    """If a probability d may be misplaced, quantile p lies between quantiles p - d and p + d."""

    def moved(sign: int, step: float, read: Callable[[Quantile], float]) -> float:
        row = table.get(probability + sign * step)
        return read(row) if row else sign * math.inf

    low, high = (
        moved(-1, shift, lambda row: row.lower.value),
        moved(1, shift, lambda row: row.upper.value),
    )
    ci = (
        min(moved(-1, miss, lambda row: row.lower.ci[0]), low),
        max(moved(1, miss, lambda row: row.upper.ci[1]), high),
    )
    own = table[probability]
    return Quantile(
        probability, replace(own.lower, value=low, ci=ci), replace(own.upper, value=high, ci=ci)
    )
