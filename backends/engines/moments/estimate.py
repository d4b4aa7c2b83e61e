"""One bound: the search's distributions, estimated afresh, with every error in its interval.

All is in terms of the gain, so a greater value always means a wider bound.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Reason, Stop
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.problem import Instance
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.base.engine import Engine
from imprel.backends.engines.moments.curve import GainCurve
from imprel.backends.engines.moments.fragility import FailureGoal, Goal
from imprel.backends.engines.moments.moments import Atoms
from imprel.backends.engines.moments.program import Extremal
from imprel.backends.engines.moments.sampler import FragilitySampler
from imprel.backends.engines.moments.search import Candidate, DistributionSearch
from imprel.compiler.expressions.graph import GraphBuilder
from imprel.compiler.laws.random_sets import EvidenceLaw
from imprel.compiler.model import ModelIR

METHOD = "linear programs"
# A gap between probabilities that is no more than rounding.
ROUNDING = 1e-15


class _ProgramShortfall(Reason):
    STOPPED = "its search stopped early: {}"
    GAP = "the gap between primal and dual stayed at {:.2g}, so the dual is given"
    FEW_SAMPLES = "the fragility had too few samples to pick the worst distribution closely"
    DISAGREES = "a fresh estimate disagrees with the sample that the programs used"
    ALL_ALIKE = "every sample was the same, but rarer outcomes may not be"


@dataclass(frozen=True)
class ProgramBound:
    search: DistributionSearch
    estimate: Estimate
    primal: float = -math.inf
    dual: float = math.inf
    # Each variable's last program and its curve. Empty if the search was cut short.
    responses: Mapping[int, tuple[Extremal, GainCurve]] = field(default_factory=dict)

    @property
    def nodes(self) -> int:
        return sum(len(curve.points) for _, curve in self.responses.values())


def find_bound(goal: Goal, instance: Instance, job: Job, plain: Engine | None) -> ProgramBound:
    """`plain` makes the fresh estimate. An outer bound needs none, as only its far end matters."""
    searching = job.stage("search", 0.8 if plain and goal.axes else 1.0)
    sampler = FragilitySampler(goal, searching)
    search = DistributionSearch(goal, instance, sampler, searching, outer=plain is None)
    least, most = goal.limits
    try:
        sampler.aim_at_regions(instance, searching.budget)
        search.run()
    except OutOfBudgetError:
        return ProgramBound(
            search, Estimate(most, goal.limits, 0.0, METHOD, searching.budget.cause)
        )
    found, seen = search.best, search.average
    assert found is not None
    assert seen is not None
    primal = seen.value if search.is_joint and math.isfinite(found.gain) else found.gain
    if math.isinf(primal):
        ci = goal.limits if seen.doubt.undefined else (primal, primal)
        estimate = Estimate(primal, ci, 0.0, METHOD, doubt=seen.doubt)
        return ProgramBound(search, estimate, primal, primal, found.responses if primal > 0 else {})

    ci = (primal - seen.margin - seen.doubt.undecided, primal + seen.margin)
    estimate = Estimate(primal, ci, seen.error, METHOD, doubt=seen.doubt)
    if plain and goal.axes:
        try:
            estimate = _afresh(plain, search, found, estimate, seen.size, job.stage("estimate"))
        except OutOfBudgetError:
            estimate = replace(estimate, shortfall=job.budget.cause)
    # One variable's dual says nothing of several, which get an outer bound instead.
    (response, _), *_ = found.responses.values()
    gap = 0.0 if search.is_joint else max(response.dual - response.primal, 0.0)
    size = max(seen.size, goal.scale, *(each.size for each, _ in found.responses.values()))
    value, low, high = estimate.value, estimate.ci[0], estimate.ci[1] + gap
    if search.is_joint:
        skipped = goal.negligible * math.prod(len(each.points) for each in found.choice.values())
        low, high = low - skipped, high + skipped
    shortfall, rounding = estimate.shortfall, ROUNDING if isinstance(goal, FailureGoal) else 0.0
    # The primal is the better estimate once the gap is small. Until then only the dual is safe.
    if gap > 3 * (job.settings.target or DEFAULT_PRECISION) * size + rounding:
        value, shortfall = value + gap, _ProgramShortfall.GAP.given(gap)
    elif estimate.doubt.undecided > 1e-3 * size:
        shortfall = Stop.BISECTIONS
    if search.stop:
        high, shortfall = most, _ProgramShortfall.STOPPED.given(search.stop)
    value, low, high = (min(max(each, least), most) for each in (value, low, high))
    estimate = replace(estimate, value=value, ci=(low, high), shortfall=shortfall)
    return ProgramBound(search, estimate, primal, primal + gap, found.responses)


def _afresh(
    plain: Engine,
    search: DistributionSearch,
    found: Candidate,
    first: Estimate,
    gain_size: float,
    job: Job,
) -> Estimate:
    """The programs exploit their sample's noise, so the `first` estimate errs outward.

    A fresh estimate for the same distributions errs inward, and the interval spans both.
    """
    goal, instance, target = search.goal, search.instance, job.settings.target
    failure, model = isinstance(goal, FailureGoal), instance.problem.model
    for position, atoms in found.choice.items():
        model = with_atoms(model, instance.problem.variables[position], atoms)
    # Fixed atoms are cheap beside a curve, so they are estimated more closely than was asked.
    precision = target and max(target / 6, min(target, DEFAULT_PRECISION) / 2)
    closer = replace(job, settings=replace(job.settings, precision=precision))
    fresh = goal.asked_of(plain, instance.problem.in_model(model).fixing(instance.fixed), closer)
    if not fresh.is_informed and fresh.shortfall:
        raise OutOfBudgetError
    fresh, error = goal.in_gain(fresh), fresh.standard_error
    size = max(abs(fresh.value), 0.0 if failure else gain_size / 10, goal.scale)
    allowed = 5 * math.hypot(error, first.standard_error) + (target or DEFAULT_PRECISION) * size
    is_sharp = fresh.ci[1] - fresh.ci[0] <= 4 * (target or 0.0) * size
    shortfall = None if is_sharp else fresh.shortfall
    if target and first.standard_error > 3 * target * max(size, ROUNDING**2):
        shortfall = _ProgramShortfall.FEW_SAMPLES
    if abs(fresh.value - first.value) > allowed and max(size, abs(first.value)) > ROUNDING**2:
        shortfall = _ProgramShortfall.DISAGREES
    doubt = first.doubt if first.doubt.undefined and not fresh.doubt.undefined else fresh.doubt
    low, high = fresh.ci[0] - fresh.doubt.undecided, max(fresh.ci[1], first.ci[1])
    # A surrogate has no limit to tell, and the fresh estimate has looked into its tails.
    is_alike = first.standard_error <= ROUNDING * gain_size and goal.problem.affords_checks
    if is_alike and not (failure or goal.regions):
        # The rule of three: the programs never saw outcomes that may have this probability.
        reach = 3 / search.samples * (goal.sign * goal.problem.furthest(goal.end) - first.value)
        high = max(high, first.value + reach)
        if reach > (target or DEFAULT_PRECISION) * size:
            shortfall = _ProgramShortfall.ALL_ALIKE
    return Estimate(fresh.value, (low, high), error, METHOD, shortfall, doubt)


def with_atoms(model: ModelIR, variable: int, atoms: Atoms) -> ModelIR:
    """The model with a discrete distribution for one variable."""
    builder, variables = GraphBuilder(model.graph), list(model.variables)
    nodes = map(builder.constant, atoms.points.tolist())
    law = EvidenceLaw(tuple((node, node) for node in nodes), tuple(atoms.masses.tolist()))
    variables[variable] = replace(variables[variable], law=law)
    return replace(model, graph=builder.finish(), variables=tuple(variables))
