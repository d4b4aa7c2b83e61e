"""The one importance sampler: replicates of quasi-random points, and a watch on their weights."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.importance.proposal import Adaptive, Integrand, Proposal, adapt
from imprel.backends.engines.importance.tally import REPLICATES, Tally
from imprel.backends.numerics.points import RandomPoints, ShiftedSobol
from imprel.compiler.arrays import Floats, Indices

# Each refit doubles the sample that the proposal is fitted to.
MOST_REFITS = 3
# The share of the probability that the proposal may leave uncovered: a fifth of the usual error.
_MOST_UNSEEN = 0.002
# A weight this many times the heaviest sample's is not of its kind.
_OUTWEIGHS = 2
# A proposal that needs more is a poor one.
_DEFAULT_MOST_SAMPLES = 2**22
# Fewer weights than this look uneven under any proposal.
_LEAST_TO_JUDGE = 1024


@dataclass(frozen=True)
class Known:
    """Points at which the integrand is known to lie, apart from any sample of the proposal."""

    points: Floats
    # The part of the mean that each stands for.
    masses: Floats
    # Where to put components for those that the proposal would hardly draw.
    centres_of: Callable[[Indices], Floats]


class ImportanceSampler:
    def __init__(
        self,
        integrand: Integrand,
        job: Job,
        size: int,
        known: Sequence[Known] = (),
        points: type[RandomPoints] = ShiftedSobol,
    ) -> None:
        """`size` is that of the sample to which a proposal is fitted."""
        self._integrand, self._job, self._size = integrand, job, size
        self._known, self._points = list(known), points
        self._generator = job.stream.branch("samples").generator()
        self._found: Estimate | None = None

    def estimate(self, proposal: Proposal[Adaptive], refits: int = MOST_REFITS) -> Estimate:
        """It raises OutOfBudgetError only if it has no sample."""
        try:
            for refit in range(1, refits + 1):
                if (means := self._sample(proposal, may_refit=True)) is None:
                    break
                starts = [proposal.including(means) if means.size else proposal]
                size = self._size * 2**refit
                proposal = adapt(self._integrand, starts, size, self._generator).proposal
            else:
                self._sample(proposal, may_refit=False)
        except OutOfBudgetError as error:
            if self._found is None:
                raise
            return replace(self._found, shortfall=error.cause)
        assert self._found
        return self._found

    def _sample(self, proposal: Proposal[Adaptive], may_refit: bool) -> Floats | None:
        """Samples until it is done, or else returns the places that the proposal lacks."""
        integrand, settings, tally = self._integrand, self._job.settings, Tally()
        sequence = self._points(proposal.dimension + 1, REPLICATES, self._generator)
        most = settings.samples or (math.inf if settings.has_budget else _DEFAULT_MOST_SAMPLES)
        first = (4 if integrand.on_lines else 8) * self._size
        if settings.target and settings.target > 2 * DEFAULT_PRECISION:
            first //= 4
        # What each known point would weigh if this proposal drew it.
        weights = [proposal.terms(integrand, each.points)[0] for each in self._known]
        while True:
            wanted = min(max(tally.count, first), most - tally.count)
            try:
                self._draw(proposal, sequence, tally, max(int(wanted) // REPLICATES, 1))
            finally:
                missing = self._summarise(tally, weights) if tally.count else 0.0
            assert self._found
            is_poor = tally.is_lopsided or missing > _MOST_UNSEEN * tally.value
            if may_refit and is_poor and tally.count >= _LEAST_TO_JUDGE:
                return self._lacking(tally, weights)
            if not proposal.dimension or (
                self._found.meets(settings.target) and not tally.is_lopsided
            ):
                return None
            needed = tally.count * (self._found.relative_error / (settings.target or math.inf)) ** 2
            if (tally.count >= 64 * first and needed > 4 * most) or tally.count + REPLICATES > most:
                self._found = replace(self._found, shortfall=tally.shortfall(settings))
                return None

    def _draw(
        self, proposal: Proposal[Adaptive], sequence: RandomPoints, tally: Tally, each: int
    ) -> None:
        """So many more points of each replicate."""
        integrand = self._integrand
        while each > 0:
            room = min(integrand.instance.chunk, self._job.budget.room / integrand.calls_per_point)
            points = proposal.place(
                sequence.next(step := min(max(int(room) // REPLICATES, 1), each))
            )
            tally.add(points, proposal.terms(integrand, points))
            each -= step

    def _summarise(self, tally: Tally, weights: Sequence[Floats]) -> float:
        """Returns the mass of the known points that are too heavy to be drawn often enough."""
        masses = np.concatenate([np.zeros(0), *(each.masses for each in self._known)])
        own = np.concatenate([np.zeros(0), *weights])
        unseen = tally.is_too_heavy(own)
        missing = float(masses[unseen].sum())
        # Those that outweigh every sample show in none, and add to the error.
        undrawn = (own > _OUTWEIGHS * tally.scale * tally.heaviest) & ~unseen
        doubt = math.hypot(missing, *np.sqrt(masses[undrawn]) * np.sqrt(own[undrawn] / tally.count))
        found = tally.estimate(self._integrand)
        ci = found.ci[0], min(found.ci[1] + 3 * doubt, self._integrand.ceiling)
        self._found = replace(found, ci=ci, standard_error=math.hypot(found.standard_error, doubt))
        return missing

    def _lacking(self, tally: Tally, weights: Sequence[Floats]) -> Floats:
        unseen = (np.flatnonzero(tally.is_too_heavy(each))[:64] for each in weights)
        found = [x.centres_of(at) for x, at in zip(self._known, unseen, strict=True) if at.size]
        if (point := tally.stray) is not None:
            # It may be all that is known of a region, which the next samples can well miss.
            mass = np.array([tally.scale * tally.heaviest / tally.count])
            self._known.append(Known(point, mass, lambda _: point))
            found.append(point)
        return np.hstack(found) if found else np.zeros((0, 0))
