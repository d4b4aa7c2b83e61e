"""Weighted boxes of a posterior, far into the tails of one quantity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from imprel.backends.core.boxes import GUIDE, Accuracy, End
from imprel.backends.core.budget import Budget
from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import ParameterValues
from imprel.backends.core.streams import Stream
from imprel.backends.engines.posterior.clusters import guarded
from imprel.backends.engines.posterior.exploration import Region
from imprel.backends.engines.posterior.integral import REPLICATES
from imprel.backends.engines.posterior.proposals import draw
from imprel.backends.numerics.mixture import Mixture
from imprel.backends.questions.conditioned import plausibility
from imprel.backends.questions.conditioned.probability import Ratios
from imprel.backends.questions.values import unbounded
from imprel.backends.structure.likelihood import Batch, Space
from imprel.compiler.arrays import Flags, Floats, Indices
from imprel.compiler.expressions.graph import NodeId

# Each rung starts where all but this share of the last one's particles end.
_STEP, _MOST_RUNGS = 0.002, 10
# In the log likelihood, and as a share of the quantity's spread.
_TOLERANCE = 2e-3
# A box this much lighter than the heaviest is dropped. That is far below any rung.
_WEIGHTLESS = -200.0


@dataclass(frozen=True)
class Rung:
    """The outcomes beyond a level of the quantity."""

    margin: NodeId
    level: float
    # Their share of the greatest likelihood's mean, roughly.
    mass: float


@dataclass(frozen=True)
class Sample:
    """The boxes that have some likelihood, of `drawn`."""

    batch: Batch
    drawn: int
    replicates: Indices
    # The weight of each, by its greatest likelihood. They sum to 1.
    weights: Floats
    # The logarithms of its greatest and of its least likelihood.
    most: Floats
    least: Floats
    # A number for each box, evenly spread over (0, 1).
    uniforms: Floats
    undefined: Flags
    accuracy: Accuracy

    def by_replicate(self, values: Floats) -> Floats:
        """An estimate of the weighted mean from each."""
        sums = np.bincount(self.replicates, self.weights * values, REPLICATES)
        return REPLICATES * sums.astype(float)


class Posterior:
    def __init__(self, ratios: Ratios) -> None:
        self.ratios, self.likelihood = ratios, ratios.likelihood
        self.method = ratios.method
        self.problem = ratios.likelihood.problem
        self._always = self.likelihood.constant(-1)

    def space(self, values: ParameterValues, job: Job) -> Space:
        return self.ratios.proposals.space(values, job.budget)

    def body(self, space: Space, *, thorough: bool) -> Region:
        return self.ratios.proposals.region(space, self._always, End.GREATEST, thorough=thorough)

    def values(self, space: Space, points: Floats, end: End) -> Floats:
        return unbounded(
            space.batch(points).extremes(self.problem.quantity.node, end, GUIDE).attained
        )

    def centre_and_spread(self, space: Space) -> tuple[float, float]:
        points = self.body(space, thorough=False).points
        if not self.method.adaptive:
            points = np.random.default_rng(0).standard_normal((space.dimension, 64))
        seen = np.concatenate([self.values(space, points, end) for end in End])
        seen = seen[np.isfinite(seen)]
        if not len(seen):
            return 0.0, 0.0
        first, middle, third = np.quantile(seen, [0.16, 0.5, 0.84]).tolist()
        return middle, (third - first) / 2 or float(np.abs(seen - middle).mean())

    def ladder(self, space: Space, outward: int, deepest: float) -> list[Rung]:
        """Ever rarer events, up to the first that is rarer than `deepest` or cannot be found."""
        rungs: list[Rung] = []
        body = region = self.body(space, thorough=True)
        usable = self.method.adaptive and self.problem.affords_checks and body.mixture
        while usable and len(rungs) < _MOST_RUNGS and not (rungs and rungs[-1].mass < deepest):
            seen = np.sort(outward * self.values(space, region.points, End(-outward)))
            level = outward * float(seen[int((1 - _STEP) * len(seen))])
            if not math.isfinite(level):
                break
            beyond = self.likelihood.at_most(math.nextafter(level, -math.inf))
            margin = self.likelihood.above(level) if outward > 0 else beyond
            region = self.ratios.proposals.region(space, margin, End.GREATEST, thorough=True)
            if region.mixture is None:
                break
            rungs.append(Rung(margin, level, math.exp(min(region.log_mass - body.log_mass, 0))))
        return rungs

    def sample(
        self, space: Space, rungs: Sequence[Rung], size: int, stream: Stream, budget: Budget
    ) -> Sample | None:
        """None if no box has any likelihood."""
        proposals, likelihood = self.ratios.proposals, self.likelihood
        if (body := self.body(space, thorough=False).mixture) is None:
            return None
        regions = (proposals.region(space, x.margin, End.GREATEST, thorough=False) for x in rungs)
        tails = [each.mixture for each in regions if each.mixture]
        mixture = guarded(body) if self.method.adaptive else body
        mixture = Mixture.blend((mixture, 1), *((guarded(x), 1 / len(tails)) for x in tails))
        each = 2 ** int(math.log2(max(min(size, budget.room / space.cost) / REPLICATES, 1)))
        uniforms = self.method.points(space.dimension + 2, REPLICATES, stream.generator()).next(
            each
        )
        normals, logs = draw(mixture, uniforms)
        batch = space.batch(normals)
        most = batch.logs(likelihood.possible, End.GREATEST, _TOLERANCE)
        logs = logs + most.enclosing
        if logs.max() == -np.inf:
            return None
        kept = np.flatnonzero(logs > logs.max() + _WEIGHTLESS)
        batch, weights = batch.take(kept), np.exp(logs[kept] - logs.max())
        least = most.enclosing[kept]
        if space.is_wide or most.undefined.any():
            least = batch.logs(likelihood.possible, End.LEAST, _TOLERANCE).enclosing
        spread = self.centre_and_spread(space)[1] if space.is_wide else 0.0
        return Sample(
            batch,
            REPLICATES * each,
            kept // each,
            weights / weights.sum(),
            most.enclosing[kept],
            np.minimum(least, most.enclosing[kept]),
            uniforms[-1, kept],
            most.undefined[kept],
            Accuracy(1e-9, _TOLERANCE * spread),
        )

    def required(self, sample: Sample | None) -> Sample:
        if sample is None:
            raise plausibility.not_found(self.problem)
        return sample
