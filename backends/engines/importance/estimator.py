"""Adaptive importance sampling on quasi-random points, along lines where that is proved safe."""

import math
from dataclasses import replace

import numpy as np

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.certificate import nothing_failed
from imprel.backends.core.estimate import NOTHING, Estimate, Job, no_estimate
from imprel.backends.core.event import Event
from imprel.backends.core.problem import Instance, Side
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.counting import monte_carlo
from imprel.backends.engines.importance import design_points
from imprel.backends.engines.importance.census import Census
from imprel.backends.engines.importance.proposal import (
    Proposal,
    Survey,
    adapt,
    explore,
    first_proposal,
    ruled_out,
    sample_size,
)
from imprel.backends.engines.importance.tally import REPLICATES, Tally, WeightTrouble
from imprel.backends.numerics.points import ShiftedSobol
from imprel.compiler.arrays import Floats
from imprel.dsl.suggestions import counted

# Plain samples when no design point is found: a fraction of a second for a formula.
_UNFOUND_SAMPLES = 1_000_000
# Each refit doubles the sample that the proposal is fitted to.
_MOST_REFITS = 3
# The share of the probability that the proposal may leave uncovered: a fifth of the usual error.
_MOST_UNSEEN = 0.002
# A weight this many times the heaviest sample's is not of its kind.
_OUTWEIGHS = 2
# A proposal that needs more is a poor one, and the time is better left to subset simulation.
_DEFAULT_MOST_SAMPLES = 2**22
# The calls that a first proposal takes at full effort.
_SETUP_CALLS = 40_000


class _Sampler:
    def __init__(self, event: Event, job: Job, found: Survey, size: int) -> None:
        self._event = event
        self._job = job
        self._survey = found
        self._size = size
        self._generator = job.stream.branch("proposal").generator()
        runs = (found, *found.hidden)
        # Known failures, what each stands for and would weigh, and which would hardly be drawn.
        self._failures = np.hstack([run.failures for run in runs])
        counts = [run.failures.shape[1] for run in runs]
        self._masses = np.repeat([run.probability for run in runs] / np.maximum(counts, 1), counts)
        self._unseen = np.zeros(len(self._masses), dtype=bool)
        self._ratios = np.zeros(len(self._masses))
        self._heaviest: Floats | None = None
        self.estimate: Estimate | None = None

    def run(self) -> None:
        """Leave the best estimate so far in `estimate`, also when the budget ends the run."""
        self._proposal = first_proposal(self._event, self._survey, self._size, self._generator)
        for refit in range(_MOST_REFITS + 1):
            size = self._size * 2**refit
            self._proposal = adapt(self._event, self._proposal, size, self._generator)
            if self._sample(may_refit=refit < _MOST_REFITS):
                return
            starts = self._failures[:, self._unseen][:, :64]
            nearest = (
                design_points.nearest_failures(self._event, starts, self._generator)
                if starts.size
                else starts
            )
            means = self._proposal.space.project(design_points.distinct(nearest))
            if self._heaviest is not None:
                means = np.hstack([means, self._heaviest])
            if means.size:
                self._proposal = self._proposal.including(means)

    def _sample(self, may_refit: bool) -> bool:
        """Sample until done. False means that the proposal is missing something."""
        proposal, settings = self._proposal, self._job.settings
        sequence = ShiftedSobol(proposal.mixture.dimension + 1, REPLICATES, self._generator)
        most = settings.samples or (math.inf if settings.has_budget else _DEFAULT_MOST_SAMPLES)
        self._ratios = self._survey_weights(proposal)
        tally = Tally()
        first = 8 * self._size if proposal.space.direction is None else 4 * self._size
        if settings.target and settings.target > 2 * DEFAULT_PRECISION:
            first //= 4
        while True:
            wanted = min(max(tally.count, first), most - tally.count)
            self._draw(sequence, tally, max(int(wanted) // REPLICATES, 1))
            # Samples this heavy would be drawn too seldom to be counted on.
            self._unseen = self._ratios > tally.value * tally.count / 20
            self.estimate = self._summarise(tally)
            lopsided = tally.is_lopsided
            self._heaviest = tally.heaviest_point if lopsided else None
            if may_refit and (lopsided or self._missing > _MOST_UNSEEN * tally.value):
                self._remember_heaviest(tally)
                return False
            if not proposal.mixture.dimension:
                return True
            if self.estimate.meets(settings.target) and not lopsided:
                return True
            hopeless = tally.count >= 64 * first and self._samples_needed(tally) > 4 * most
            if hopeless or tally.count + REPLICATES > most:
                break
        self.estimate = replace(self.estimate, shortfall=tally.shortfall(settings))
        return True

    def _remember_heaviest(self, tally: Tally) -> None:
        """It may be all that is known of a region, which the next samples can well miss."""
        if self._heaviest is not None:
            space = self._proposal.space
            point = space.embed(self._heaviest, space.distance)
            self._failures = np.hstack([self._failures, point])
            self._masses = np.append(self._masses, tally.scale * tally.heaviest / tally.count)
            self._unseen = np.append(self._unseen, False)

    @property
    def _missing(self) -> float:
        return float(self._masses[self._unseen].sum())

    def _samples_needed(self, tally: Tally) -> float:
        assert self.estimate is not None
        target = self._job.settings.target
        return tally.count * (self.estimate.relative_error / target) ** 2 if target else 0.0

    def _survey_weights(self, proposal: Proposal) -> Floats:
        """What subset simulation's failures would weigh if this proposal drew them."""
        points = proposal.space.project(self._failures)
        if not points.shape[1]:
            return np.zeros(0)
        return proposal.guarded.weights(points) * proposal.space.chances(self._event, points)[0]

    def _draw(self, sequence: ShiftedSobol, tally: Tally, each: int) -> None:
        step = self._event.instance.chunk // REPLICATES
        for start in range(0, each, step):
            points, weights = self._proposal.draw(sequence.next(min(step, each - start)))
            try:
                chances, judged = self._proposal.space.chances(self._event, points)
            except OutOfBudgetError:
                if tally.count:
                    self.estimate = self._summarise(tally)
                raise
            tally.add(points, weights * chances, self._event.doubt(judged, weights))

    def _summarise(self, tally: Tally) -> Estimate:
        space = self._proposal.space
        on_lines = space.direction is not None
        method = f"importance sampling, {tally.count:,} {'lines' if on_lines else 'samples'}"
        method += f" around {counted(self._survey.centres.shape[1], 'design point')}"
        found = tally.estimate(method, self._event.witness, on_lines, space.relative_tolerance)
        doubt = math.hypot(self._missing, self._undrawn_error(tally))
        ci = (found.ci[0], min(found.ci[1] + 3 * doubt, 1.0))
        return replace(found, ci=ci, standard_error=math.hypot(found.standard_error, doubt))

    def _undrawn_error(self, tally: Tally) -> float:
        """That due to the survey's failures which outweigh every sample, and so show in none."""
        undrawn = (self._ratios > _OUTWEIGHS * tally.scale * tally.heaviest) & ~self._unseen
        # Taken apart, since their products can underflow.
        roots = np.sqrt(self._masses[undrawn]) * np.sqrt(self._ratios[undrawn] / tally.count)
        return math.hypot(*roots)


def estimate(event: Event, job: Job, alone: bool = True, census: Census | None = None) -> Estimate:
    """If the event is not `alone`, but one mode of several, a survey that finds nothing will do."""
    instance, side = event.instance, event.side
    size = sample_size(event, min(job.budget.room / instance.calls_per_box / (2 * _SETUP_CALLS), 1))
    try:
        generator = job.stream.branch("survey").generator()
        if not census and (proof := ruled_out(event, size, generator)):
            return proof
        found = explore(event, size, generator, census)
    except OutOfBudgetError:
        return no_estimate(side, job.budget.cause)
    if not found.centres.size:
        if alone or found.unseen > NOTHING:
            return _unfound(instance, side, job)
        return Estimate(0.0, (0.0, found.unseen), found.unseen, "subset simulation")
    if found.probability > 0.9:
        # No proposal beats the standard normal here, and counting has an exact interval.
        return monte_carlo.estimate(instance, [side], job)[side]
    sampler = _Sampler(event, job, found, size)
    try:
        sampler.run()
    except OutOfBudgetError as error:
        return replace(sampler.estimate or no_estimate(side, error.cause), shortfall=error.cause)
    assert sampler.estimate is not None
    return sampler.estimate


def _unfound(instance: Instance, side: Side, job: Job) -> Estimate:
    """A survey that finds nothing proves nothing, so counting gives the interval."""
    settings = replace(job.settings, samples=_UNFOUND_SAMPLES, precision=None)
    plain = monte_carlo.estimate(instance, [side], replace(job, settings=settings))[side]
    if plain.value:
        return replace(plain, shortfall=WeightTrouble.ONLY_BY_COUNTING)
    return nothing_failed(instance, side, replace(plain, shortfall=WeightTrouble.NO_FAILURE))
