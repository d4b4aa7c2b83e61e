"""The outcomes of a problem that has no observations."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from imprel.backends.core.boxes import GUIDE, Accuracy, End, Extremes
from imprel.backends.core.budget import Budget, OutOfBudgetError
from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import Instance, Problem
from imprel.backends.core.query import passing, side_of
from imprel.backends.core.streams import Stream
from imprel.backends.engines.base.outcomes import (
    INFINITE,
    WEIGHTLESS,
    Beyond,
    Drawn,
    Outcomes,
    Weighed,
    unbounded,
)
from imprel.backends.engines.importance.covers import Covers
from imprel.backends.engines.outcomes.empirical_cdf import EmpiricalCdf, Tail
from imprel.backends.numerics.points import RandomPoints, ShiftedSobol, to_normal
from imprel.compiler.arrays import Floats

# As a share of the spread of the values: a hundredth of the usual sampling error.
_TOLERANCE = 1e-4
# A mean looks beyond several heights, which share the plain samples of one answer.
_CHECKS_OF_A_HEIGHT = 0.05


class Prior(Outcomes):
    noise = 0.0

    def __init__(self, problem: Problem, points: type[RandomPoints], stream: Stream) -> None:
        super().__init__(problem, points)
        centre = problem.in_the_middle
        self.uniforms, self.calls_per_box = problem.dimension, centre.calls_per_box
        self.accuracy, self._covers = GUIDE, Covers()
        self._normals: dict[int, Floats] = {}
        if problem.affords_checks and not problem.range.is_direct(centre.wide):
            normals = stream.branch("scale").generator().standard_normal((problem.dimension, 32))
            seen = np.concatenate([centre.extremes(normals, end, GUIDE).attained for end in End])
            seen = seen[np.abs(seen) < INFINITE]
            spread = float(np.subtract(*np.quantile(seen, [0.75, 0.25]))) if len(seen) else 0.0
            self.accuracy = Accuracy(1e-9 if spread else _TOLERANCE**2, _TOLERANCE * spread)

    def at(self, instance: Instance, normals: Floats, end: End, budget: Budget) -> Extremes:
        found = instance.charged(normals, end, self.accuracy, budget)
        self.witness = self.witness or found.witness
        return Extremes(unbounded(found.attained), unbounded(found.enclosing), found.undefined)

    def body(self, instance: Instance, budget: Budget, *, thorough: bool) -> None:
        return None

    def typical(self, instance: Instance, count: int, job: Job) -> Floats:
        return job.stream.generator().standard_normal((instance.dimension, count))

    def weighed(
        self, instance: Instance, normals: Floats, weights: Floats, end: End, budget: Budget
    ) -> Weighed:
        count, places = len(weights), np.flatnonzero(weights > WEIGHTLESS)
        if len(places) < count:
            normals, weights = normals[:, places], weights[places]
        return Weighed(count, places, weights, self.at(instance, normals, end, budget))

    def beyond(self, instance: Instance, outward: int, height: float, end: End, job: Job) -> Beyond:
        event = passing(instance.problem, outward, height).at(instance.values)
        job = replace(job, checks=_CHECKS_OF_A_HEIGHT * job.checks)
        cover, density = self._covers.of_event(event, side_of(end, outward), instance, job)
        return Beyond(density, cover.probability, cover.left_out)

    def quantiles(
        self, instance: Instance, end: End, probabilities: Floats, count: int, job: Job
    ) -> Floats:
        if count not in self._normals:
            sequence = ShiftedSobol(instance.dimension, 1, job.stream.generator())
            self._normals[count] = to_normal(sequence.next(count))
        found = self.at(instance, self._normals[count], end, job.budget)
        return np.sort(found.enclosing)[(probabilities * count).astype(int)]

    def cdf(self, instance: Instance, end: End, count: int, job: Job) -> Drawn:
        sequence = self.points(instance.dimension, 1, job.stream.generator())
        size, parts = int(min(count, job.budget.room / self.calls_per_box)), list[Extremes]()
        with suppress(OutOfBudgetError):
            for start in range(0, size, instance.chunk):
                normals = to_normal(sequence.next(min(instance.chunk, size - start)))
                parts.append(self.at(instance, normals, end, job.budget))
        if not parts:
            raise self.nothing_sampled(job.budget.cause)
        seen = np.concatenate([each.enclosing for each in parts])
        undefined = sum(0 if x.undefined is None else int(x.undefined.sum()) for x in parts)
        curve = EmpiricalCdf(Tail.of_sample(seen), Tail.of_sample(-seen))
        stop = None if len(seen) == count else job.budget.cause
        return Drawn(curve, len(seen), undefined / len(seen), stop)


def centre_and_spread(problem: Problem, budget: Budget) -> tuple[float, float]:
    """Roughly, from a few boxes of the prior. They depend on no seed, as an enclosure must not."""
    prior = problem.prior
    instance = prior.in_the_middle
    normals = np.random.default_rng(0).standard_normal((prior.dimension, 256))
    if prior.affords_checks:
        found = [instance.extremes(normals, end, GUIDE) for end in End]
    else:
        found = [instance.charged(normals, end, GUIDE, budget) for end in End]
    seen = np.hstack([each.attained for each in found])
    seen = seen[np.abs(seen) < INFINITE]
    first, centre, third = np.quantile(seen, [0.16, 0.5, 0.84]).tolist() if len(seen) else (0, 0, 0)
    return centre, (third - first) / 2 or abs(centre) or 1.0
