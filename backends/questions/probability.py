"""The probability of failure: fix the parameters for each bound, then estimate it afresh."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from imprel.backends.core import caveats
from imprel.backends.core.boxes import SIGN
from imprel.backends.core.budget import Budget
from imprel.backends.core.errors import Stop, gravest
from imprel.backends.core.estimate import IMPOSSIBLE, NOTHING, Doubt, Estimate, Estimator, Job
from imprel.backends.core.event import Event
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.parameters import describe_search
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.engines.landscapes.extremes import Cube, Optimum, SearchTrouble
from imprel.backends.engines.landscapes.optimum import find_optimum
from imprel.backends.numerics.pattern_search import Objective, Point, minimise

# Undecided boxes below this share of a bound cannot matter, and get a warning only.
_NEGLIGIBLE = 1e-3
# The precision of a bound whose search did not settle: about the least that such a search is off.
_WHEN_UNSETTLED = 0.05
# The one point of a space with no dimensions.
_NOWHERE = np.zeros((0, 1))


def solve(estimator: Estimator, problem: Problem, job: Job) -> BoundFindings:
    if not problem.dimension:
        return _solve_one_box(problem, job.budget)
    optima = {
        side: find_optimum(problem, side, job.stage(f"search {side.value}", share))
        for side, share in ((Side.UPPER, 0.35), (Side.LOWER, 0.5))
    }
    instances = {side: problem.fixing(optima[side].values) for side in Side}
    if instances[Side.LOWER].values == instances[Side.UPPER].values:
        estimates = estimator(instances[Side.UPPER], list(Side), job)
    else:
        estimates = {}
        for side, share in ((Side.UPPER, 0.5), (Side.LOWER, 1.0)):
            stage = _as_precise_as_useful(job.stage(side.value, share), side, optima[side])
            estimates |= estimator(instances[side], [side], stage)
    optima = {side: optima[side].checked_against(estimates[side]) for side in Side}
    return findings_at(problem, estimates, optima)


def _as_precise_as_useful(job: Job, side: Side, optimum: Optimum) -> Job:
    """A lower bound whose search did not settle stays in doubt, however many samples it gets."""
    target = job.settings.target
    if side is Side.UPPER or not optimum.shortfall or not target or job.settings.samples:
        return job
    return job.to_precision(max(target, _WHEN_UNSETTLED))


def _solve_one_box(problem: Problem, budget: Budget) -> BoundFindings:
    """With nothing random there is one box, and a parameter of the formula is one more side."""
    whole = problem.variant(relax=True, bisections=100 * problem.bisections)
    estimates = {side: of_one_box(whole.at(), side, budget) for side in Side}
    optima = dict.fromkeys(Side, Optimum({}))
    # The envelope of a law may be wider than any one value of its parameters allows.
    if not problem.searched_variables or estimates[Side.LOWER].value == estimates[Side.UPPER].value:
        return findings_at(problem, estimates, optima)
    for side in Side:
        cube = Cube.of(problem, side.end)

        def margin(point: Point, side: Side = side, cube: Cube = cube) -> float:
            event = Event(problem.fixing(cube.values(point)), side, budget)
            return side.end * float(event.margin(_NOWHERE)[0])

        values = cube.values(minimise(Objective(margin), len(cube.free)) if cube.free else ())
        estimates[side] = of_one_box(problem.fixing(values), side, budget)
        # A point that fails, or a box that does not, proves its bound.
        shown = estimates[side].value == (side is Side.UPPER)
        optima[side] = Optimum(values, frozenset(() if shown else cube.free))
    return findings_at(problem, estimates, optima)


def of_one_box(instance: Instance, side: Side, budget: Budget) -> Estimate:
    found = instance.extremes(_NOWHERE, side.end, SIGN)
    budget.charge(found.calls)
    value = float(found.margin[0] <= 0)
    undefined, undecided = (
        float(each is not None and each[0]) for each in (found.undefined, found.undecided)
    )
    doubt = Doubt(undefined, undecided, found.witness)
    method = "the range of its one box, since nothing is random"
    return Estimate(value, (value, value), 0, method, None, doubt, impossible=not value)


def findings_at(
    problem: Problem, estimates: Mapping[Side, Estimate], optima: Mapping[Side, Optimum]
) -> BoundFindings:
    whole, warnings = {}, []
    for side in Side:
        estimate, optimum = estimates[side], optima[side]
        undecided = estimate.doubt.undecided
        widened = Stop.BISECTIONS if undecided > _NEGLIGIBLE * estimate.value else None
        unseen = (
            SearchTrouble.NO_FAILURE
            if optimum.unseen > (0.02 * estimate.value or NOTHING)
            else None
        )
        whole[side] = replace(
            estimate,
            ci=_widened(side, estimate, optimum, estimates[Side.UPPER].ci[1]),
            shortfall=gravest(optimum.shortfall, estimate.shortfall, unseen, widened),
            impossible=estimate.impossible
            and not optimum.shortfall
            and optimum.unseen < IMPOSSIBLE,
            by_census=estimate.by_census and (optimum.by_census or not optimum.searched),
            attained_at=problem.named(optimum.values) if optimum.values else None,
        )
        if undecided:
            warnings.append(
                f"the {side.value} bound is widened by about {undecided:.2g}, for boxes still "
                "undecided when the bisections ran out; raise the option `bisections`"
            )
    searched = optima[Side.LOWER].searched | optima[Side.UPPER].searched
    method = caveats.on_methods(whole)
    if optima[Side.UPPER].values:
        method += describe_search(problem, searched)
    return BoundFindings(
        problem=problem, estimates=whole, method=method, warnings=warnings, proved=not searched
    )


def _widened(
    side: Side, estimate: Estimate, optimum: Optimum, ceiling: float
) -> tuple[float, float]:
    """A search can only fall short of the extreme; an undecided box can only overshoot it."""
    (low, high), undecided, slack = estimate.ci, estimate.doubt.undecided, optimum.slack
    if side is Side.UPPER:
        low *= max(1 - undecided / estimate.value, 0) if estimate.value else 1
        return low, 1.0 if math.isinf(slack) else min(high * (1 + 2 * slack) + optimum.unseen, 1.0)
    if undecided:
        high = min(high * (1 + undecided / estimate.value), ceiling) if estimate.value else ceiling
    return low / (1 + 2 * slack), high
