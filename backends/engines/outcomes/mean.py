"""A mean from weighted samples of its body and of its tails."""

import math

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import Budget, OutOfBudgetError
from imprel.backends.core.errors import Reason, Shortfall, Stop, gravest
from imprel.backends.core.estimate import Doubt, Estimate, Job
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.base.engine import Query
from imprel.backends.engines.base.outcomes import Outcomes
from imprel.backends.engines.importance.tally import FEW_EFFECTIVE, WeightTrouble
from imprel.backends.engines.outcomes.sums import Sums
from imprel.backends.engines.outcomes.tails import Tails
from imprel.backends.numerics.mixture import Mixture

# Few enough that each keeps the evenness of its Sobol' points, and enough to show their scatter.
_REPLICATES = 16
# Fewer could meet the precision by chance, before any tail is seen.
_FIRST_SAMPLES = 16_384
# A few seconds of a formula; and as many boxes as can be kept, where the likelihood varies in them.
_DEFAULT_MOST_SAMPLES, _MOST_KEPT = 2**23, 2**20


class _Tail(Reason):
    UNBOUNDED = "outcomes too rare to be sampled may move it without limit"
    HEAVY = "outcomes too rare to be sampled may move it by {:.2g}"


def sampled_mean(outcomes: Outcomes, query: Query, job: Job) -> Estimate:
    instance, end, problem = query.instance, query.end, outcomes.problem
    tails = Tails(problem)
    try:
        body = outcomes.body(instance, job.budget, thorough=True)
    except OutOfBudgetError as error:
        raise outcomes.nothing_sampled(error.cause) from None
    if instance.dimension and job.affords_tails(problem):
        for outward, share in ((1, 0.3), (-1, 0.4)):
            tails.survey(outcomes, instance, end, outward, job.stage(f"tail {outward}", share))
    sums, shortfall = _sample(outcomes, query, body, tails, job)
    method = f"the mean over {sums.count:,} {outcomes.name}"
    if tails.rungs:
        method += ", half of them importance samples of its tails"
    doubt = Doubt(sums.undefined, 0.0, outcomes.witness)
    if sums.is_unbounded or not sums.weight:
        far, near = outcomes.furthest(end), outcomes.furthest(End(-end))
        shortfall = None if sums.weight else WeightTrouble.UNEVEN
        if sums.infinities == {end * math.inf}:
            # They show nothing of how far the mean can go the other way.
            shortfall = _Tail.UNBOUNDED
        return Estimate(far, (min(far, near), max(far, near)), math.inf, method, shortfall, doubt)
    found = sums.estimate
    if sums.gap > max(found.margin, 1e-3 * sums.size) and not sums.has_varying:
        shortfall = Stop.BISECTIONS
    ends = found.value - end * found.margin, found.value + end * (found.margin + sums.gap)
    below, above = tails.beyond[-1], tails.beyond[1]
    if instance.dimension and not job.affords_tails(problem) and sums.is_constant:
        # A black box's runs are too dear to search its tails, and these showed nothing of them.
        below = above = math.inf
    allowed = 2 * (job.settings.target or DEFAULT_PRECISION) * _scale(sums, query)
    if (tail := max(below, above)) > allowed:
        shortfall = tails.stop or (_Tail.UNBOUNDED if math.isinf(tail) else _Tail.HEAVY.given(tail))
    few = WeightTrouble.UNEVEN if _is_lopsided(sums) else None
    shortfall = gravest(shortfall, few, outcomes.shortfall(instance, job.budget))
    ci = min(ends) - below, max(ends) + above
    return Estimate(found.value, ci, found.standard_error, method, shortfall, doubt)


def _scale(sums: Sums, query: Query) -> float:
    """A mean that cancels to zero has no relative error, so the values' size stands in."""
    return max(abs(sums.mean), 0.1 * sums.size, query.scale)


def _is_lopsided(sums: Sums) -> bool:
    return sums.effective < min(FEW_EFFECTIVE, sums.count / 4)


def _meets(sums: Sums, query: Query, target: float | None) -> bool:
    if target is None or _is_lopsided(sums):
        return False
    return sums.estimate.standard_error <= target * _scale(sums, query)


def _sample(
    outcomes: Outcomes, query: Query, body: Mixture | None, tails: Tails, job: Job
) -> tuple[Sums, Shortfall | None]:
    instance, settings, budget = query.instance, job.settings, job.budget
    if not instance.dimension:
        sums = Sums(1)
        sums.add(outcomes.weighed(instance, np.zeros((0, 1)), np.ones(1), query.end, budget))
        return sums, None
    sums, generator = Sums(_REPLICATES), job.stream.branch("mean").generator()
    sequence = outcomes.points(outcomes.uniforms, _REPLICATES, generator)
    most = settings.samples or (math.inf if settings.has_budget else _DEFAULT_MOST_SAMPLES)
    checkpoint, halves = _FIRST_SAMPLES, 2 if tails.rungs else 1
    while not sums.is_unbounded:
        left = min(checkpoint, most + halves * _REPLICATES - 1) - sums.count
        each = int(min(instance.chunk, left, budget.room / outcomes.calls_per_box))
        try:
            if (each := each // (halves * _REPLICATES)) < 1:
                raise OutOfBudgetError(budget.cause)
            normals, weights = tails.sample(body, sequence.next(each), _REPLICATES, generator)
            # The tails may have taken all the time, and one batch of a formula takes next to none.
            is_owed = not sums.count and instance.problem.affords_samples
            own = Budget(parent=budget) if is_owed else budget
            sums.add(outcomes.weighed(instance, normals, weights, query.end, own))
            most = min(most, _MOST_KEPT) if sums.has_varying else most
            is_due = sums.count >= min(checkpoint, most) and not sums.is_unbounded
            if is_due and _meets(sums, query, settings.target):
                break
        except OutOfBudgetError as error:
            if not sums.count:
                raise outcomes.nothing_sampled(error.cause) from None
            return sums, error.cause
        if sums.count >= most:
            return sums, Stop.SAMPLES if settings.target else None
        if sums.count >= checkpoint:
            checkpoint *= 2
    return sums, None
