"""Picks the landscape that suits the structure of an event."""

from imprel.backends.core.estimate import Job
from imprel.backends.engines.base.landscape import Cube, Landscape
from imprel.backends.engines.importance.cells import integral_of
from imprel.backends.engines.landscapes.integrated import GivenShared, Paved
from imprel.backends.engines.landscapes.reweighted import reweighted
from imprel.backends.engines.landscapes.sampled import Sampled
from imprel.backends.structure.integrals import conditional_integral
from imprel.backends.structure.parts import Part, Split


def landscape_for(part: Part, cube: Cube, job: Job) -> Landscape | Split:
    integral = integral_of(part)
    conditional = conditional_integral(part)
    plain = part.is_plain_series
    if conditional and (not plain or conditional.factors or (integral and integral.is_conditional)):
        return GivenShared(conditional, job)
    if integral and _is_worth_paving(part, integral.continuous):
        return Paved(integral, job)
    if found := reweighted(part, cube, job):
        return found
    narrow = [each for each in part.modes if _is_narrow(each)]
    if not (narrow and part.system.is_series) or part.fails_between_modes or part.whole:
        return Sampled(part, cube, job)
    # Broad modes would hide these from a sampler. They overlap little, so their chances add.
    broad = [each for each in part.modes if each not in narrow]
    parts = [part.part(each.system) for each in narrow] + ([part.joined(broad, 1)] if broad else [])
    return Split(parts, 1)


def _is_worth_paving(part: Part, continuous: int) -> bool:
    """Sampling is far quicker, and enough for one mode that has no island to hide."""
    if continuous <= (2 if part.system.parts else 1):
        return True
    return continuous <= 3 and not any(part.trends.values())


def _is_narrow(mode: Part) -> bool:
    trends = mode.trends.values()
    return not any(trends) or (bool(mode.system.parts) and not all(trends))
