"""One bound: the search's distributions, estimated afresh, with every error in its interval.

All is in terms of the gain, so a greater value always means a wider bound.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Reason, Shortfall, Stop
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.parameters import ParameterSpace
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines import choice
from imprel.backends.engines.moments.curve import GainCurve
from imprel.backends.engines.moments.fragility import (
    FailureGoal,
    Goal,
    combinations,
    count_combinations,
    holding,
    in_whole,
    total_doubt,
)
from imprel.backends.engines.moments.program import Extremal
from imprel.backends.engines.moments.sampler import average_gain
from imprel.backends.engines.moments.search import Candidate, DistributionSearch

METHOD = "linear programs"
# Each is a reliability analysis of its own. More combinations of atoms share one sample.
_MOST_SEPARATE_ESTIMATES = 16
# Above this, plain counting is quickest, and sees every failure mode that matters.
_COMMON = 0.01
# Enough for the largest sample, 2**20 points, at that many combinations.
_MOST_FRESH_CALLS = 2**24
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


def find_bound(goal: Goal, space: ParameterSpace, job: Job, outer: bool = False) -> ProgramBound:
    """For an `outer` bound only the far end matters, which needs no fresh estimate."""
    afresh = bool(goal.axes) and not outer
    searching = job.stage("search", 0.8 if afresh else 1.0)
    search = DistributionSearch(goal, space, searching, outer)
    least, most = goal.limits
    try:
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
    if afresh:
        try:
            estimate = _afresh(search, found, estimate, seen.size, job.stage("estimate"))
        except OutOfBudgetError:
            estimate = replace(estimate, shortfall=job.budget.cause)
    # One variable's dual says nothing of several, which get an outer bound instead.
    (response, _), *_ = found.responses.values()
    gap = 0.0 if search.is_joint else max(response.dual - response.primal, 0.0)
    size = max(seen.size, *(each.size for each, _ in found.responses.values()))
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
    search: DistributionSearch, found: Candidate, first: Estimate, gain_size: float, job: Job
) -> Estimate:
    """The programs exploit their sample's noise, so the `first` estimate errs outward.

    A fresh estimate for the same distributions errs inward, and the interval spans both.
    """
    failure, target = isinstance(search.goal, FailureGoal), job.settings.target
    count = count_combinations(search.goal, found.choice) if failure else math.inf
    # Fixed atoms are cheap beside a curve, so they are estimated more closely than was asked.
    closer = replace(job, settings=replace(job.settings, precision=target and target / 3))
    common = abs(first.value) > _COMMON and not search.sampler.is_shifted
    if count <= _MOST_SEPARATE_ESTIMATES and not common:
        fresh = _atom_by_atom(search, found, closer)
    else:
        fresh = _on_one_sample(search, found, closer)
        if fresh.shortfall and count <= _MOST_SEPARATE_ESTIMATES * (1 if fresh.value else 4):
            fresh = _atom_by_atom(search, found, closer)
    error, size = fresh.standard_error, max(abs(fresh.value), 0.0 if failure else gain_size / 10)
    allowed = 5 * math.hypot(error, first.standard_error) + (target or DEFAULT_PRECISION) * size
    # If nothing was seen to vary, a small standard error is no evidence of accuracy.
    constant = not fresh.value or error <= ROUNDING * gain_size
    shortfall = fresh.shortfall if error > (target or 0.0) * size or constant else None
    if target and first.standard_error > 3 * target * max(size, ROUNDING**2):
        shortfall = _ProgramShortfall.FEW_SAMPLES
    if abs(fresh.value - first.value) > allowed and max(size, abs(first.value)) > ROUNDING**2:
        shortfall = _ProgramShortfall.DISAGREES
    doubt = first.doubt if first.doubt.undefined and not fresh.doubt.undefined else fresh.doubt
    ci = (fresh.ci[0] - fresh.doubt.undecided, max(fresh.ci[1], first.ci[1]))
    return replace(fresh, ci=ci, doubt=doubt, shortfall=shortfall)


def _atom_by_atom(search: DistributionSearch, found: Candidate, job: Job) -> Estimate:
    goal, instance = search.goal, search.instance(found.point)
    assert search.average is not None
    shares = [part / (search.average.size or 1.0) for part in search.average.parts]
    taken = sorted(
        zip(combinations(goal, found.choice), shares, strict=True), key=lambda pair: -pair[0][1]
    )
    total, skipped, parts = 0.0, 0.0, []
    for index, ((values, mass), share) in enumerate(taken):
        if mass < 1e-6 * total:
            skipped += mass
            continue
        stage = job.stage(str(index), 1 / (len(taken) - index))
        if search.is_joint and (target := job.settings.target) and not job.settings.samples:
            # The errors add in squares, so a small part needs less care.
            stage = stage.to_precision(target / math.sqrt(max(share, 1 / _MOST_SEPARATE_ESTIMATES)))
        held = holding(instance, values)
        estimate = choice.estimate_side(held, goal.side, stage)
        doubt = in_whole(estimate.doubt, held.problem, goal.problem, values)
        if estimate.ci == (0.0, 1.0) and estimate.shortfall:
            raise OutOfBudgetError
        total += mass * estimate.value
        parts.append((mass, replace(estimate, doubt=doubt)))
    error = math.hypot(*(mass * min(each.standard_error, each.ci[1]) for mass, each in parts))
    below = math.hypot(*(mass * (each.value - each.ci[0]) for mass, each in parts))
    above = math.hypot(*(mass * (each.ci[1] - each.value) for mass, each in parts))
    low, high = sorted(
        goal.sign * end for end in (max(total - below, 0.0), total + above + skipped)
    )
    shortfall = next((each.shortfall for _, each in parts if each.shortfall), None)
    doubt = total_doubt([(mass, each.doubt) for mass, each in parts])
    return Estimate(goal.sign * total, (low, high), error, METHOD, shortfall, doubt)


def _on_one_sample(search: DistributionSearch, found: Candidate, job: Job) -> Estimate:
    goal, settings = search.goal, job.settings
    copies = count_combinations(goal, found.choice)
    instance, size = search.instance(found.point), search.samples
    most = settings.samples or min(_MOST_FRESH_CALLS / copies, 2**20)
    most = min(most, job.budget.room / 2 / copies)
    while True:
        seen = average_gain(goal, instance, found.choice, search.sampler.draw(size), job.budget)
        met = seen.error <= (settings.target or math.inf) * max(abs(seen.value), seen.size / 10)
        if met or 2 * size > most:
            break
        size *= 2
    shortfall: Shortfall | None = None if met or not settings.target else Stop.SAMPLES
    value, ci = seen.value, (seen.value - seen.margin, seen.value + seen.margin)
    if seen.error <= ROUNDING * seen.size:
        # The rule of three: outcomes that were never drawn may have a probability of 3 / size.
        least, greatest = goal.limits
        if not isinstance(goal, FailureGoal):
            least, greatest = sorted(goal.sign * goal.problem.furthest(end) for end in End)
        ci = (value + 3 / size * (least - value), value + 3 / size * (greatest - value))
        shortfall = _ProgramShortfall.ALL_ALIKE
    return Estimate(value, ci, seen.error, METHOD, shortfall, seen.doubt)
