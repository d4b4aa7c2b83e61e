"""Puts each question to the core, on the predictors, and widens the answer by their guarantee."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

from imprel.backends.core.budget import DEFAULT_SECONDS, Budget
from imprel.backends.core.errors import Reason
from imprel.backends.core.estimate import NEGLIGIBLE_LOWER, Estimate, Job
from imprel.backends.core.findings import BandFindings, BoundFindings
from imprel.backends.core.grid import BODY, Grid
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.result import Bound, Level, Quantile, probability_bound
from imprel.backends.core.settings import DEFAULT_PRECISION, Question, Settings
from imprel.backends.structure.likelihood import Likelihood
from imprel.backends.surrogates.ipm.design import is_random_set
from imprel.backends.surrogates.ipm.formula import substituted
from imprel.backends.surrogates.ipm.options import Approach
from imprel.backends.surrogates.ipm.reliability import Found, with_reliability
from imprel.backends.surrogates.ipm.training import TrainedModel, train

# A sample of the surrogate is too small to place a quantile nearer to 0 or 1 than this.
_DEEPEST = 1e-4
# A bound that the width of the predictor may move by more than this share has not converged.
_MOST_WIDTH = 0.1

# It answers a question about a formula, given the problem, a job, and for `cdf` a grid.
Core: TypeAlias = Callable[..., Any]


class _BatchShortfall(Reason):
    RUNS = "there are fewer runs than were asked for, because of `max_calls`"
    GUARANTEE = "the guarantee leaves {:.2g} outside the predictor, too much to tell its size"
    WIDTH = "the predictor is too wide to tell its size"


class _TrainedProblem(Problem):
    """It keeps its predictors, so that the answer before the observations takes no more runs."""

    def __init__(self, of: Problem, trained: TrainedModel) -> None:
        super().__init__(of.model, of.quantity, of._find_range, of.relax, of.bisections)
        self.trained, self.refuted = trained, of.refuted

    @property
    def prior(self) -> Problem:
        before = replace(self.trained, surrogate=self.trained.surrogate.prior, evidence=1.0)
        return _TrainedProblem(super().prior, before)


class _Inquiry:
    """It trains the predictors, and then asks the core about them, which makes no runs."""

    def __init__(self, core: Core, problem: Problem, whole: Job) -> None:
        settings, deadline = whole.settings, whole.budget.deadline
        if isinstance(problem, _TrainedProblem):
            self.trained = problem.trained
        else:
            self.trained = train(problem, settings, whole.budget)
        if settings.max_seconds is None:
            deadline = replace(deadline, at=time.time() + DEFAULT_SECONDS)
        own = Settings(settings.seed, settings.precision or DEFAULT_PRECISION)
        self._core, self._job = core, replace(whole, settings=own, budget=Budget(deadline=deadline))
        if (surrogate := self.trained.surrogate).model.observations:
            self.trained = replace(self.trained, evidence=self._evidence(Likelihood(surrogate)))

    def _evidence(self, likelihood: Likelihood) -> float:
        """It is the least mean of the likelihood, over the most that any response could give."""
        design = self.trained.plan.design
        peak = Likelihood(substituted(design.seen, design.responses)).peak
        if not math.isfinite(likelihood.peak):
            return 0.0
        least = self.bound(likelihood.event(likelihood.always), Side.LOWER).ci[0]
        return min(least * math.exp(min(likelihood.peak - peak, 700)), 1.0)

    def ask(self, question: Question, *grid: Grid) -> Any:
        job = replace(self._job, budget=self._job.budget.share(0.8), sides=tuple(Side))
        # The predictor must meet a requirement with room to spare for the points outside it.
        room = (job.requirement or 0.0) - self.trained.violation_at_bounds
        job = replace(job, requirement=room if room > 0 else None)
        found = self._core(question, self.trained.surrogate, job, *grid)
        if isinstance(found, BoundFindings):
            truth, values = self.trained.plan.design.problem, self.trained.values
            attained = [truth.fixing(values(each)) for each in found.estimates.values()]
            self.trained = replace(self.trained, extreme=[*self.trained.extreme, *attained])
        return found

    def bound(self, problem: Problem, side: Side) -> Estimate:
        """It asks for one bound on a probability, which the answer needs but does not show."""
        job = replace(self._job.stage("auxiliary", 0.5).for_a_search(), sides=(side,))
        return self._core("solve", problem, job).estimates[side]

    def judged(self, estimate: Estimate, size: float, allowance: float) -> Estimate:
        """It converges only if its interval is within `size`. `allowance` is the guarantee's."""
        shortfall = _BatchShortfall.RUNS if self.trained.plan.cut_short else estimate.shortfall
        if not estimate.ci[1] - estimate.ci[0] <= size:
            miss = _BatchShortfall.GUARANTEE.given(self.trained.violation_at_bounds)
            shortfall = shortfall or (miss if allowance > size / 4 else _BatchShortfall.WIDTH)
        doubt = estimate.doubt.in_whole(self.trained.surrogate, self.trained.plan.design.problem)
        # That the predictor cannot fail does not prove that the model cannot.
        return replace(estimate, shortfall=shortfall, doubt=doubt, impossible=False)

    def told(self, found: Found, rarest: float, name: str = "", allowance: str = "") -> Found:
        truth = _TrainedProblem(self.trained.plan.design.problem, self.trained)
        found = replace(found, problem=truth)
        return with_reliability(found, self.trained, rarest, name, allowance)


def solve(core: Core, problem: Problem, whole: Job) -> BoundFindings:
    inquiry = _Inquiry(core, problem, whole)
    found: BoundFindings = inquiry.ask("solve")
    trained, design, estimates = inquiry.trained, inquiry.trained.plan.design, {}
    miss, shifts = trained.violation_at_bounds, _shifts_for_unknowns(trained)
    lower, upper = (min(max(found.estimates[x].value + x.end * shifts[x], 0.0), 1.0) for x in Side)
    # A predictor of whole boxes holds their width too, and cannot tell it from its own.
    holds_boxes = design.approach is not Approach.REWEIGHT and design.problem.sets
    for side, value in zip(Side, (lower, upper), strict=True):
        own = found.estimates[side]
        # The inner limit of a bound is the band's other end, at the same parameter values.
        inner = found.estimates[side.opposite]
        if trained.values(own) != trained.values(inner) and miss < 1:
            inner = inquiry.bound(trained.pinned(own), side.opposite)
        low, high = (own.ci[0], inner.ci[1]) if side is Side.LOWER else (inner.ci[0], own.ci[1])
        ci = max(low - miss, 0.0), min(high + miss, 1.0)
        outer = min(max(own.outer + side.end * miss, 0.0), 1.0)
        widened = replace(own, value=value, ci=ci, outer=outer)
        estimates[side] = inquiry.judged(widened, min(upper, 0.5), miss)
        if not (estimates[side].shortfall or holds_boxes):
            moved = abs(own.value - inquiry.bound(trained.pinned(own, centred=True), side).value)
            if 2 * moved > max(_MOST_WIDTH * own.value, NEGLIGIBLE_LOWER * upper):
                estimates[side] = replace(estimates[side], shortfall=_BatchShortfall.WIDTH)
    name, least = ("lower", lower) if 0 < lower < miss <= upper else ("upper", upper)
    return inquiry.told(replace(found, estimates=estimates), least, f"the {name} bound itself")


def _shifts_for_unknowns(trained: TrainedModel) -> dict[Side, float]:
    """It tells how far failed runs, which the predictors know nothing of, can move each bound."""
    wrong = [trained.unknown.count] * 2
    if trained.unknown.count and is_random_set(trained.plan.design.problem):
        least, greatest = trained.extremes(trained.unknown)
        wrong = [int((greatest <= 0).sum()), int((least > 0).sum())]
    shifts = (trained.at_bounds(each / trained.guarantee.points) for each in wrong)
    return dict(zip(Side, shifts, strict=True))


def mean(core: Core, problem: Problem, whole: Job) -> BoundFindings:
    inquiry = _Inquiry(core, problem, whole)
    found: BoundFindings = inquiry.ask("mean")
    trained, (lower, upper) = inquiry.trained, (found.estimates[side] for side in Side)
    least, greatest = trained.extremes(trained.plan.reference)
    span, miss = float(greatest.max()) - float(least.min()), trained.violation_at_bounds
    # Given observations, an outcome outside the predictor can gain weight as well as move.
    margin = miss * span * (2 if problem.model.observations else 1)
    margin = margin if miss < 1 and math.isfinite(span) else math.inf
    ci = lower.ci[0] - margin, upper.ci[1] + margin
    # Both bounds have one interval, so the distance between them is no doubt.
    size = upper.value - lower.value + max(abs(lower.value), abs(upper.value), span / 4) / 2
    estimates = {}
    for side, each in found.estimates.items():
        each = replace(each, ci=ci, outer=each.outer + side.end * margin)
        if trained.unknown.count:
            each = replace(each, value=side.end * math.inf, ci=(-math.inf, math.inf))
        estimates[side] = inquiry.judged(each, min(size, 1e300), margin)
    assumption = (
        "The guarantee does not say how far outside a point can fall. The intervals take it to be "
        f"no further than the span of the predicted values, {span:.3g} {problem.quantity.unit}"
    )
    return inquiry.told(replace(found, estimates=estimates), 1.0, "", f"{assumption.rstrip()}.")


def cdf(core: Core, problem: Problem, whole: Job, grid: Grid) -> BandFindings:
    inquiry = _Inquiry(core, problem, whole)
    trained, asked = inquiry.trained, sorted(grid.probabilities or BODY)
    miss = trained.violation_at_bounds
    shift = trained.at_bounds(trained.unknown.count / trained.guarantee.points)
    nearby = {each + sign * step for each in asked for step in (miss, shift) for sign in (-1, 1)}
    needed = {*asked, *(each for each in nearby if _DEEPEST < each < 1 - _DEEPEST)}
    found: BandFindings = inquiry.ask("cdf", replace(grid, probabilities=tuple(sorted(needed))))
    table = {each.probability: each for each in found.quantiles}
    levels = [_level(each, miss, shift) for each in found.levels]
    rarest = min((min(each, 1 - each) for each in grid.probabilities), default=1.0)
    for level in levels if grid.values else ():
        rarest = min(rarest, level.cdf_upper.value, level.exceedance_upper.value)
    shortfalls = list(found.shortfalls)
    if trained.plan.cut_short or miss > min(rarest, 0.5) / 2:
        gap = _BatchShortfall.GUARANTEE.given(miss)
        cause = _BatchShortfall.RUNS if trained.plan.cut_short else gap
        shortfalls.append(("the bounds did not converge", cause))
    quantiles = [_quantile(table, each, miss, shift) for each in asked]
    doubt = found.doubt.in_whole(trained.surrogate, trained.plan.design.problem)
    found = replace(found, levels=levels, quantiles=quantiles, shortfalls=shortfalls, doubt=doubt)
    return inquiry.told(found, rarest, "the smallest probability asked for")


def _level(level: Level, miss: float, shift: float) -> Level:
    def widened(lower: Bound, upper: Bound) -> list[Bound]:
        ci = lower.ci[0] - miss, upper.ci[1] + miss
        pairs = (lower, -shift), (upper, shift)
        return [probability_bound(each.value + by, ci, each.attained_at) for each, by in pairs]

    below = widened(level.cdf_lower, level.cdf_upper)
    return Level(level.value, *below, *widened(level.exceedance_lower, level.exceedance_upper))


def _quantile(table: Mapping[float, Quantile], at: float, miss: float, shift: float) -> Quantile:
    """If a probability d may be misplaced, quantile p lies between quantiles p - d and p + d."""
    beyond = Quantile(at, *(Bound(end, (end, end)) for end in (-math.inf, math.inf)))
    low, high = table.get(at - shift, beyond).lower.value, table.get(at + shift, beyond).upper.value
    least, most = table.get(at - miss, beyond).lower.ci[0], table.get(at + miss, beyond).upper.ci[1]
    ci, own = (min(least, low), max(most, high)), table[at]
    lower = Bound(low, ci, attained_at=own.lower.attained_at)
    return Quantile(at, lower, Bound(high, ci, attained_at=own.upper.attained_at))
