"""Estimates an event that is too rare to be counted, by the method that suits its structure."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from imprel.backends.core.errors import Stop
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.problem import Instance
from imprel.backends.engines.importance import estimator
from imprel.backends.engines.importance.cells import integral_of, integrate
from imprel.backends.engines.importance.conditional import estimate_given_shared
from imprel.backends.structure.integrals import conditional_integral
from imprel.backends.structure.parts import Part


def rare_event(part: Part, instance: Instance, job: Job, alone: bool) -> Estimate:
    """By cells, given shared variables, or by sampling the whole: the first that succeeds."""
    routes: list[Callable[[Job], Estimate]] = [
        lambda job: estimator.estimate(part, instance, job, alone)
    ]
    if conditional := conditional_integral(part):
        # Modes that are plain limit states in series are sampled as well, and sooner, one by one.
        place = 1 if part.is_plain_series and not conditional.factors else 0
        routes.insert(place, partial(estimate_given_shared, conditional, instance))
    if integral := integral_of(part):
        routes.insert(0, partial(integrate, integral, instance))
    best = None
    for route in routes:
        found = route(replace(job, budget=job.budget.share(1.0 if route is routes[-1] else 0.8)))
        best = _better(best, found) if best else found
        if not best.shortfall or job.budget.interrupted or (found.shortfall is Stop.SAMPLES):
            break
    assert best
    return best


def _better(first: Estimate, second: Estimate) -> Estimate:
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
