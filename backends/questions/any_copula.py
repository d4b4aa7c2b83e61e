"""A probability of failure, or a mean, over every copula."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from imprel.backends.core import caveats
from imprel.backends.core.boxes import GUIDE, End
from imprel.backends.core.errors import Reason
from imprel.backends.core.estimate import NOTHING, Estimate, Job
from imprel.backends.core.findings import NEGLIGIBLE_LOWER, BandFindings, BoundFindings
from imprel.backends.core.grid import DEAR_PROBABILITIES, DEAR_ROWS
from imprel.backends.core.parameters import describe_search, name_some
from imprel.backends.core.problem import Instance, ParameterValues, Problem, Side
from imprel.backends.core.query import Query, Solver, beyond
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.landscapes.extremes import Cube, Exact, Landscape, Optimum, extreme
from imprel.backends.engines.transport.bracket import Bracket
from imprel.backends.engines.transport.events import Bounding, is_positive, members_of
from imprel.backends.engines.transport.refinement import MOST_VARIABLES, Transport
from imprel.backends.engines.transport.terms import terms_of
from imprel.backends.engines.transport.trials import independent
from imprel.backends.numerics.points import ShiftedSobol
from imprel.backends.questions.mean import mean_by_sampling
from imprel.backends.questions.probability import findings_at
from imprel.backends.questions.values import Values

# Two sides meet if they are this many times the precision apart: about a 95% interval's width.
_WIDTH = 5
# For a search over parameters: the widths that find a peak, and that place it.
_ROUGH, _FINE = 0.25, 0.05
MEANING = "Each interval runs from a value that some copula attains to one that none can pass."


class Gap(Reason):
    OPEN = (
        "a copula attains {:.4g} and none can pass {:.4g}, and the two could be brought no closer"
    )


def width_of(job: Job) -> float:
    return _WIDTH * (job.settings.precision or DEFAULT_PRECISION)


class _Bracketed(Landscape):
    """Scanned on rough brackets. Their middles move in steps, so it is settled on fine ones."""

    scan_density, noise = 2, 0.002

    def __init__(self, value: Callable[[ParameterValues, float], float], width: float) -> None:
        self._rough, self._fine = (
            Exact(lambda values, own=each: value(values, own), self.scan_density)  # type: ignore[misc]
            for each in (max(width, _ROUGH), min(width, _FINE))
        )

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        return (self._fine if multiple > 1 else self._rough).objective(multiple)


def _optimum(
    problem: Problem,
    end: End,
    value: Callable[[Instance, Job, float], float],
    loss: Callable[[float], float],
    job: Job,
) -> Optimum:
    if not (cube := Cube.of(problem, end)).free:
        return Optimum(cube.held)

    def at(values: ParameterValues, width: float) -> float:
        found = value(problem.fixing(values), job, width)
        job.budget.require(0)
        return found

    return extreme(_Bracketed(at, width_of(job)), cube, loss, job)


def _estimate(found: Bracket, value: float, met: bool) -> Estimate:
    gap = Gap.OPEN.given(found.attained, found.safe)
    return Estimate(
        value,
        found.ends,
        found.standard_error,
        found.method,
        None if met else found.shortfall or gap,
        found.doubt,
        sampled=bool(found.standard_error),
        figures=found.figures,
    )


def on_merging(problem: Problem) -> str:
    names = [problem.model.variables[index].name for index in members_of(problem)]
    return (
        f"relaxed: the unknown copulas of {name_some(names)} are taken as one, which may also tie "
        "their groups together, so the bounds are wider than the model's own"
    )


def one_bound(
    problem: Problem, side: Side, floor: float, job: Job
) -> tuple[Estimate, Optimum, bool]:
    """With the parameters at which it is reached, and whether copulas were merged."""
    best = _optimum(
        problem,
        side.end,
        lambda instance, job, width: Bounding(instance, side, width, floor).whole(job).value,
        lambda value: -side.end * math.log(max(value, floor)),
        job.stage("search", 0.6),
    )
    bounding = Bounding(problem.fixing(best.values), side, width := width_of(job), floor)
    found = bounding.whole(job)
    value = found.value if found.ends[1] > NOTHING or found.is_within(width, 0) else found.ends[0]
    return _estimate(found, value, found.is_within(width)), best, bounding.merged


def solve(problem: Problem, job: Job) -> BoundFindings:
    upper = one_bound(problem, Side.UPPER, 1e-30, job.stage("upper", 0.5))
    floor = max(NEGLIGIBLE_LOWER * upper[0].ci[0] / 10, NOTHING)
    lower = one_bound(problem, Side.LOWER, floor, job.stage("lower"))
    sides = {Side.LOWER: lower, Side.UPPER: upper}
    found = findings_at(problem, {x: sides[x][0] for x in Side}, {x: sides[x][1] for x in Side})
    relaxation = caveats.on_relaxation(problem) + [on_merging(problem)] * (lower[2] or upper[2])
    return replace(found, method=[*found.method, MEANING], relaxation=relaxation)


class WorstCopulas(Solver):
    """Each query of a distribution is a problem of its own, with its own worst copula."""

    probabilities, rows = DEAR_PROBABILITIES, DEAR_ROWS

    def __init__(self, problem: Problem, job: Job) -> None:
        super().__init__(problem)
        self.resolution, self._merged = 4 * width_of(job), False

    def bounds(self, query: Query, job: Job) -> Mapping[Side, Estimate]:
        event = beyond(self.problem, query.value, query.outward)
        floor = query.floor if query.against is None else 0.8 * query.against
        if query.width:
            job = job.to_precision(max(query.width, width_of(job)) / _WIDTH)
        return {
            side: self._bound(event, side, floor, job.stage(side.value, 1 / -left))
            for left, side in enumerate(query.sides, -len(query.sides))
        }

    def _bound(self, event: Problem, side: Side, floor: float, job: Job) -> Estimate:
        found, best, merged = one_bound(event, side, floor, job)
        self.searched |= best.searched
        self._merged |= merged
        factor, (low, high) = 1 + 2 * min(best.slack, 1e300), found.ci
        return replace(
            found,
            ci=(low, high * factor) if side is Side.UPPER else (low / factor, high),
            shortfall=best.shortfall or found.shortfall,
            attained_at=event.named(best.values),
        )

    def described(self, found: BandFindings) -> BandFindings:
        problem = self.problem
        method = ["Each value has its own worst copula.", MEANING]
        merging = [on_merging(problem)] if self._merged else []
        return replace(
            found,
            method=[*method, *describe_search(problem, self.searched)],
            relaxation=[*caveats.on_relaxation(problem), *merging],
        )


def _is_additive(problem: Problem) -> bool:
    """Whether no term has two of the joined variables, nor shares a set that has no direction."""
    terms = terms_of(problem)
    ways = dict(zip(problem.inputs, problem.range.directions, strict=True))
    loose = [node for each in terms for node in each.sets if not ways[node]]
    return not any(each.unknown for each in terms) and len(set(loose)) == len(loose)


def refuse_mean(problem: Problem) -> str | None:
    if (count := len(members_of(problem))) > MOST_VARIABLES and not _is_additive(problem):
        return (
            f"its mean depends on the copula of {count} variables, and the most is {MOST_VARIABLES}"
        )
    return None


def _relative(end: End, scale: float, value: float) -> float:
    return end * math.asinh(value / scale)


def _middle(bracket: Callable[..., Bracket], instance: Instance, job: Job, width: float) -> float:
    return sum(bracket(instance, job, width).ends) / 2


def mean(problem: Problem, job: Job) -> BoundFindings:
    if _is_additive(problem):
        found = mean_by_sampling(ShiftedSobol, independent(problem), job)
        return replace(
            found, method=["The mean of a sum is the same for every copula.", *found.method]
        )
    values, members = Values(problem, job.stream), members_of(problem)
    normals = job.stream.generator().standard_normal((problem.dimension, 64))
    sizes = np.abs(values.centre.charged(normals, End.LEAST, GUIDE, job.budget).attained)
    # A mean that cancels to zero has no relative error, so the values' size stands in.
    scale = float(np.median(sizes[np.isfinite(sizes)])) if np.isfinite(sizes).any() else 0.0
    scale, accuracy = scale or 1.0, replace(GUIDE, relative=1e-6, absolute=1e-4 * scale)
    estimates, searched, width = {}, frozenset[int](), width_of(job)
    for side, end, share in ((Side.LOWER, End.LEAST, 0.5), (Side.UPPER, End.GREATEST, 1.0)):

        def bracket(instance: Instance, job: Job, width: float, side: Side = side) -> Bracket:
            method = Transport(
                instance, members, side, job, positive=is_positive(problem), accuracy=accuracy
            )
            return method.bracket(width, scale)

        own = job.stage(side.value, share)
        loss, middle = partial(_relative, end, scale), partial(_middle, bracket)
        best = _optimum(problem, end, middle, loss, own.stage("search", 0.6))
        result = bracket(problem.fixing(best.values), own, width)
        low, high = result.ends
        met = high - low <= width * max(abs(result.attained), scale) < math.inf
        estimate = _estimate(result, low / 2 + high / 2 if high - low < scale else result.safe, met)
        slack = best.slack * max(scale, abs(result.attained)) if best.slack else 0.0
        estimates[side] = replace(
            estimate,
            ci=(low - slack * (side is Side.LOWER), high + slack * (side is Side.UPPER))
            if slack < math.inf
            else (-slack, slack),
            shortfall=best.shortfall or estimate.shortfall,
            attained_at=problem.named(best.values),
        )
        searched |= best.searched
    return BoundFindings(
        problem=problem,
        question="mean",
        estimates=estimates,
        method=[*caveats.on_methods(estimates), *describe_search(problem, searched), MEANING],
        proved=not searched,
        relaxation=caveats.on_relaxation(problem)
        + [on_merging(problem)] * (len(problem.unknown) > 1),
    )
