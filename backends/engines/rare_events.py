"""Estimates an event that is too rare to be counted, by the method that suits its structure."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Stop
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.problem import Instance
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.importance import estimator as importance
from imprel.backends.engines.importance.census import affordable_samples, take_census
from imprel.backends.engines.modes.conditional import estimate_given_shared
from imprel.backends.engines.modes.integration import integral_of, integrate
from imprel.backends.engines.modes.series import estimate_by_modes
from imprel.backends.structure.integrals import conditional_integral
from imprel.backends.structure.margins import event_of
from imprel.backends.structure.parts import Part

# How often a census hits a region whose share of the probability equals the precision.
_HITS = 2
# More modes than this may each be too rare for a census, and matter together.
_FEW_MODES = 4


def rare_event(part: Part, instance: Instance, job: Job, alone: bool) -> Estimate:
    """By cells, given shared variables, by modes or around design points: the first that works."""

    def around_design_points(job: Job) -> Estimate:
        return importance.estimate(event_of(part, instance, job.budget), job, alone)

    attempts: list[Callable[[Job], Estimate | None]] = [around_design_points]
    if part.modes:
        attempts.insert(0, partial(estimate_by_modes, part, instance))
    if len(part.leaves) <= _FEW_MODES:
        attempts.insert(0, partial(_after_census, part, instance))
    if conditional := conditional_integral(part):
        # Modes that are plain limit states in series are sampled as well, and sooner, one by one.
        attempts.insert(
            -1 if part.is_plain_series and not conditional.factors else 0,
            partial(estimate_given_shared, conditional, instance),
        )
    if integral := integral_of(part):
        attempts.insert(0, partial(integrate, integral, instance))
    best = None
    for attempt in attempts:
        share = 1.0 if attempt is around_design_points else 0.8
        if (found := attempt(replace(job, budget=job.budget.share(share)))) is None:
            continue
        best = better(best, found) if best else found
        if not best.shortfall or job.budget.interrupted or (found.shortfall is Stop.SAMPLES):
            break
    assert best
    return best


def _after_census(part: Part, instance: Instance, job: Job) -> Estimate | None:
    """Around design points, if plain samples can show every region that matters."""
    event = event_of(part, instance, job.budget)
    wanted = _HITS / min(job.settings.target or DEFAULT_PRECISION, DEFAULT_PRECISION)
    generator = job.stream.branch("census").generator()
    try:
        census = take_census(event, wanted, affordable_samples(part, event), generator)
    except OutOfBudgetError:
        return None
    if census is None:
        return None
    return replace(importance.estimate(event, job, census=census), by_census=True)


def better(first: Estimate, second: Estimate) -> Estimate:
    """Either may have missed a region and come out low, but neither comes out high by design."""
    if not (first.is_informed and second.is_informed):
        return first if first.is_informed else second
    if first.ci[0] > second.ci[1] or (first.value and not second.value):
        return first
    if second.ci[0] > first.ci[1]:
        return second
    if not (first.value or second.value):
        return min(first, second, key=lambda each: each.ci[1])
    return first if first.relative_error < second.relative_error and second.shortfall else second
