"""Picks the landscape that suits the structure of an event."""

from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import Side
from imprel.backends.engines.base.landscape import Cube, Landscape
from imprel.backends.engines.importance.cells import integral_of
from imprel.backends.engines.landscapes.integrated import GivenShared, Paved
from imprel.backends.engines.landscapes.reweighted import reweighted
from imprel.backends.engines.landscapes.sampled import Sampled
from imprel.backends.structure.integrals import conditional_integral
from imprel.backends.structure.margins import event_of
from imprel.backends.structure.parts import Part, Split

# An upper bound is no less than this, if so many trials at one place show that.
_COMMON, _PILOT = 0.01, 2048
# A search over more parameters than this tries too many points to pave each.
_MOST_IF_PAVED = 6


def landscape_for(part: Part, cube: Cube, job: Job) -> Landscape | Split:
    integral = integral_of(part)
    conditional = conditional_integral(part)
    plain = part.is_plain_series
    if conditional and (not plain or conditional.factors or (integral and integral.is_conditional)):
        return GivenShared(conditional, job)
    if integral and _is_worth_paving(part, integral.continuous, cube, job):
        return Paved(integral, job)
    if found := reweighted(part, cube, job):
        return found
    narrow = [each for each in part.modes if _is_narrow(each)]
    if not (narrow and part.system.is_series) or part.fails_between_modes or part.whole:
        return Sampled(part, cube, job)
    # Broad modes would hide these from a sampler, so they are estimated apart and added.
    broad = [each for each in part.modes if each not in narrow]
    parts = [part.joined(broad, 1)] if broad else []
    for at, mode in enumerate(narrow):
        # Modes of the same variables may all but coincide, as the branches of `max(0, x)` do.
        counted = [each for each in (*broad, *narrow[:at]) if each.random <= mode.random]
        parts.append(part.part(mode.without(counted)))
    return Split(parts, 1)


def _is_worth_paving(part: Part, continuous: int, cube: Cube, job: Job) -> bool:
    """Sampling is far quicker, and enough where no island can hide or failure is common."""
    if continuous <= 1:
        return True
    if continuous > 3 or len(cube.within(part.problem).free) > _MOST_IF_PAVED:
        return False
    if any(part.trends.values()) and not (continuous == 2 and part.system.parts):
        return False
    if part.side is Side.LOWER:
        return True
    event = event_of(part, part.problem.fixing(cube.values(cube.centre)), job.budget)
    normals = job.stream.branch("pilot").generator().standard_normal((event.dimension, _PILOT))
    return bool(event.fails(normals).mean() < _COMMON)


def _is_narrow(mode: Part) -> bool:
    trends = mode.trends.values()
    return not any(trends) or (bool(mode.system.parts) and not all(trends))
