"""Subset simulation, checked against an estimate that goes by the failure modes.

Levels follow the slope of the limit state, which can lead away from where it mostly fails.
"""

from collections.abc import Callable
from dataclasses import replace

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Reason
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.event import Event
from imprel.backends.core.problem import Instance, Side
from imprel.backends.engines.importance.census import plain_check
from imprel.backends.engines.importance.design_points import rough_probability
from imprel.backends.engines.subset import estimator as subset
from imprel.backends.structure.ceilings import nothing_failed
from imprel.backends.structure.margins import event_of
from imprel.backends.structure.parts import Structure

# A run to a precision may use all that it is given, so the rest is kept for the check.
_SHARE_OF_LEVELS = 0.85
# The first level alone sees every region that is as likely as this.
_COMMON = 0.01
# Up to this many, one wide sample can tell whether a check is needed.
_FEW_DIMENSIONS = 10
# Importance sampling needs about this many to find a proposal for one mode and use it.
_LEAST_CALLS = 30_000


class _Missed(Reason):
    REGION = (
        "another method finds {:.2g}, so the levels missed a region of failure; "
        "use `auto` or `importance`"
    )


def estimate(
    by_modes: Callable[[Instance, Side, Job], Estimate], instance: Instance, side: Side, job: Job
) -> Estimate:
    checked = instance.problem.affords_checks
    budget = job.budget.share(_SHARE_OF_LEVELS if checked and job.settings.target else 1.0)
    part = Structure.of(instance.problem, side).event
    event = event_of(part, instance, budget)
    found = subset.estimate(event, job) if event.dimension else by_modes(instance, side, job)
    if checked and found.value <= _COMMON and not found.impossible and found.is_informed:
        # A run of fixed size is meant to be cheap, so a simple one is checked only on suspicion.
        simple = not part.system.parts and event.dimension <= _FEW_DIMENSIONS
        check = job.stage("cross-check")
        if job.settings.target or not simple or _is_suspect(found, event, check):
            check.budget.allowed = max(budget.calls / 2, _LEAST_CALLS * len(part.leaves))
            found = _checked(found, by_modes(instance, side, check.to_precision(0.02)))
        if job.settings.target and not found.shortfall:
            plain = plain_check(part, event_of(part, instance, job.budget), job)
            found = _checked(found, plain.estimate) if plain else found
    return found if found.value or found.impossible else nothing_failed(instance, side, found)


def _is_suspect(found: Estimate, event: Event, job: Job) -> bool:
    try:
        return rough_probability(event, 512, found.ci[1], job.stream.generator()) >= 2 * found.ci[1]
    except OutOfBudgetError:
        return False


def _checked(found: Estimate, other: Estimate) -> Estimate:
    """Intervals that do not meet are joined. A gap beyond chance is a missed region."""
    if not other.is_informed or other.ci[0] <= found.ci[1]:
        return found
    ceiling, found = found.ci[1], replace(found, ci=(found.ci[0], other.ci[1]))
    if other.value - 2 * (other.value - other.ci[0]) <= 2 * ceiling - found.value:
        return found
    return replace(found, shortfall=_Missed.REGION.given(other.value))
