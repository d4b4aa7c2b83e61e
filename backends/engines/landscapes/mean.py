"""A mean over the parameters, on one sample of its body and its tails."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.errors import NothingFits
from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import ParameterValues
from imprel.backends.engines.base.landscape import Cube, Landscape
from imprel.backends.engines.base.outcomes import Outcomes, Rung
from imprel.backends.engines.outcomes.prior import Prior
from imprel.backends.engines.outcomes.sums import Sums
from imprel.backends.engines.outcomes.tails import Tails
from imprel.backends.numerics.mixture import Mixture
from imprel.backends.numerics.points import ShiftedSobol
from imprel.backends.structure.peaks import may_have_peaks
from imprel.compiler.arrays import Floats

# For a tail of an envelope that is enclosed on slices: enough for a few rungs of a few modes.
_CALLS_ON_SLICES = 200_000


class SampledMean(Landscape):
    is_quick = True

    def __init__(self, outcomes: Outcomes, end: End, job: Job) -> None:
        self._outcomes, self._problem, self._end, self._job = outcomes, outcomes.problem, end, job
        self._generator = job.stream.generator()
        self._size = int(np.clip(job.budget.room / outcomes.calls_per_box / 2000, 16, 2048))
        self._tails = Tails(self._problem)
        self._surveyed: set[tuple[float, ...]] = set()

    def hints(self, cube: Cube) -> list[ParameterValues]:
        """It gives none, but surveys the envelope's tails, which hold those at any values."""
        prior = self._problem.about(self._problem.quantity.node, keep_copulas=True)
        if prior.dimension and prior.affords_checks:
            envelope = prior.variant(relax=True).fixing(cube.values(cube.centre))
            # Searching or bisecting every box would cost far more than a hint is worth.
            if envelope.problem.searched_envelopes:
                return []
            if not (is_direct := prior.range.is_direct(envelope.wide)):
                # Slices give a noisy guide, which is worth having only if a peak may hide a loss.
                if not may_have_peaks(prior.fixing(cube.values(cube.centre)), cube.free):
                    return []
                envelope = envelope.problem.variant(bisections=0).at(envelope.values)
            outcomes = Prior(envelope.problem, self._outcomes.points, self._job.stream)
            for outward in (1, -1):
                job = self._job.stage(f"envelope {outward}", 0.2)
                if not is_direct:
                    job.budget.allowed = min(job.budget.allowed, _CALLS_ON_SLICES)
                self._tails.survey(outcomes, envelope, End(-outward), outward, job)
        return []

    def fit(self, values: ParameterValues) -> None:
        """What is common in the envelope can be rare at each value, as an island that moves is."""
        problem = self._problem
        instance = problem.fixing(values)
        cheap = problem.dimension and self._job.affords_tails(problem)
        if cheap and len(self._surveyed) < 2 and instance.values not in self._surveyed:
            self._surveyed.add(instance.values)
            for outward in (1, -1):
                job = self._job.stage(f"tail {outward} {len(self._surveyed)}", 0.3)
                with suppress(NothingFits):
                    self._tails.survey(self._outcomes, instance, self._end, outward, job)

    visit = fit

    def rare_outcomes(self, values: ParameterValues) -> Sequence[Rung]:
        # A search whose sample saw only zeros there has fitted nothing to the place.
        self.fit(values)
        return self._tails.rungs

    def without_rare_outcomes(self) -> Callable[[ParameterValues], float]:
        return self._on_sample(1, Tails(self._problem))

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        self.noise = self._outcomes.noise / math.sqrt(multiple)
        return self._on_sample(multiple, self._tails)

    def _on_sample(self, multiple: int, tails: Tails) -> Callable[[ParameterValues], float]:
        outcomes, budget, problem = self._outcomes, self._job.budget, self._problem
        count = min(self._size * multiple**2, 2**16) if problem.dimension else 1
        uniforms = ShiftedSobol(outcomes.uniforms, 1, self._generator).next(count)
        seed = int(self._generator.integers(2**63))

        @lru_cache(maxsize=1)
        def sample(body: Mixture | None) -> tuple[Floats, Floats]:
            return tails.sample(body, uniforms, 1, np.random.default_rng(seed))

        def mean(values: ParameterValues) -> float:
            instance, sums = problem.fixing(values), Sums(1)
            try:
                normals, weights = sample(outcomes.body(instance, budget, thorough=False))
            except NothingFits:
                return math.nan
            sums.add(outcomes.weighed(instance, normals, weights, self._end, budget))
            return outcomes.furthest(self._end) if sums.is_unbounded else sums.mean

        return mean
