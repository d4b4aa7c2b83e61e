"""The one importance sampler: replicates of quasi-random points, and a watch on their weights."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Stop
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.importance.proposal import Adaptive, Integrand, Proposal
from imprel.backends.engines.importance.tally import REPLICATES, Tally, WeightTrouble
from imprel.backends.numerics.points import RandomPoints, ShiftedSobol
from imprel.compiler.arrays import Floats

# A weight this many times the heaviest sample's is not of its kind.
_OUTWEIGHS = 2
# A proposal that needs more is a poor one.
_DEFAULT_MOST_SAMPLES = 2**22


@dataclass(frozen=True)
class Known:
    """Points at which the integrand is known to lie, and the part of its mean that each holds."""

    points: Floats
    masses: Floats


def sampled(
    integrand: Integrand,
    proposal: Proposal[Adaptive],
    size: int,
    job: Job,
    known: Known | None = None,
    points: type[RandomPoints] = ShiftedSobol,
) -> Estimate:
    """`size` is that of the proposal's fit. With no sample it raises OutOfBudgetError."""
    settings, tally = job.settings, Tally()
    sequence = points(proposal.dimension + 1, REPLICATES, job.stream.branch("samples").generator())
    most = settings.samples or (math.inf if settings.has_budget else _DEFAULT_MOST_SAMPLES)
    first = (4 if integrand.on_lines else 8) * size
    if settings.target and settings.target > 2 * DEFAULT_PRECISION:
        first //= 4
    # What each known point would weigh if this proposal drew it.
    masses, weights = np.zeros((2, 0))
    if known and known.masses.size:
        masses, weights = known.masses, proposal.terms(integrand, known.points)[0]
    while True:
        try:
            for each in _batches(min(max(tally.count, first), most - tally.count), integrand, job):
                drawn = proposal.place(sequence.next(each))
                tally.add(proposal.terms(integrand, drawn))
        except OutOfBudgetError as error:
            if not tally.count:
                raise
            found = _doubted(tally.estimate(integrand, proposal.dimension), tally, masses, weights)
            return replace(found, shortfall=error.cause)
        found = _doubted(tally.estimate(integrand, proposal.dimension), tally, masses, weights)
        if not proposal.dimension or (found.meets(settings.target) and not tally.is_lopsided):
            return found
        needed = tally.count * (found.relative_error / (settings.target or math.inf)) ** 2
        if (tally.count >= 64 * first and needed > 4 * most) or tally.count + REPLICATES > most:
            last = Stop.SAMPLES if settings.samples else WeightTrouble.TOO_SLOW
            return replace(found, shortfall=tally.shortfall(last if settings.target else None))


def _batches(count: float, integrand: Integrand, job: Job) -> Iterator[int]:
    """The points of each replicate to draw at once, which shrink as the budget ends."""
    left = max(int(count) // REPLICATES, 1)
    while left > 0:
        room = min(integrand.instance.chunk, job.budget.room / integrand.calls_per_point)
        yield (each := min(max(int(room) // REPLICATES, 1), left))
        left -= each


def _doubted(found: Estimate, tally: Tally, masses: Floats, weights: Floats) -> Estimate:
    """Known points that outweigh every sample show in none, and so add to the error."""
    unseen = tally.is_too_heavy(weights)
    undrawn = (weights > _OUTWEIGHS * tally.scale * tally.heaviest) & ~unseen
    # Taken apart, since their products can underflow.
    errors = np.sqrt(masses[undrawn]) * np.sqrt(weights[undrawn] / tally.count)
    if not (doubt := math.hypot(masses[unseen].sum(), *errors)):
        return found
    ci = found.ci[0], min(found.ci[1] + 3 * doubt, 1.0)
    return replace(found, ci=ci, standard_error=math.hypot(found.standard_error, doubt))
