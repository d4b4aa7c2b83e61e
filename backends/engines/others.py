"""Weighted samples of the other variables, for an engine that chooses the law of a few.

One sample serves every choice, so that the engine can compare them.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from imprel.backends.core.estimate import Job
from imprel.backends.core.event import Event
from imprel.backends.core.problem import Problem
from imprel.backends.engines.importance.census import plain_check
from imprel.backends.engines.importance.proposal import Proposal
from imprel.backends.engines.importance.regions import density_on
from imprel.backends.numerics.mixture import Component, Mixture
from imprel.backends.structure.parts import Part
from imprel.compiler.arrays import Floats

# Each is a subset simulation, and thins the share of the sample that the others get.
_MOST_REGIONS = 12
# Of the plain samples that check an answer, the share for each. There are mostly a few.
_SHARE_OF_CHECKS = 0.2


@dataclass(frozen=True)
class Sample:
    """Points of standard normal space, one replicate after another. The weights sum to about 1."""

    normals: Floats
    weights: Floats


class Others:
    """Standard normal at first, and an importance sampler once it has been aimed."""

    def __init__(self, problem: Problem, chosen: Collection[int], job: Job) -> None:
        """`chosen` are the variables that it leaves out, together with any copula of theirs."""
        self._dimension, self._job = problem.dimension, job
        self._labels = [
            label
            for label in problem.rows
            if set(chosen).isdisjoint(label[0] if isinstance(label, tuple) else [label])
        ]
        self.rows = [problem.rows[label] for label in self._labels]
        self._regions: list[Mixture] = []
        self._fitted: Mixture | None = None

    @property
    def is_shifted(self) -> bool:
        return bool(self._regions or self._fitted)

    def aim(self, event: Event, generator: np.random.Generator) -> bool:
        """Adds components where an event of some of the same variables happens, if it finds any."""
        if not (self.rows and event.dimension) or len(self._regions) >= _MOST_REGIONS:
            return False
        problem, job = event.instance.problem, self._job.stage(f"aim {len(self._regions)}")
        part = Part.of(problem, event.side)
        check = plain_check(part, event, job, _SHARE_OF_CHECKS)
        axes = [problem.rows.get(label) for label in self._labels]
        found = density_on(event, axes, generator, check)
        self._regions += [found] if found else []
        return found is not None

    def widen(self) -> None:
        """Adds a component for the tails in every direction."""
        if count := len(self.rows):
            self._regions.append(
                Mixture([Component(np.zeros(count), math.sqrt(1 + 6 / count))], [1])
            )

    def refit(self, sample: Sample, sizes: Floats) -> None:
        """To the points of a sample, in proportion to what each adds to the bound."""
        if self.rows and (weights := sample.weights * sizes).any():
            self._fitted = self._proposal.refitted(sample.normals[self.rows], weights).density

    def draw(self, count: int, replicates: int, generator: np.random.Generator) -> Sample:
        if not self.rows:
            return Sample(np.zeros((self._dimension, 1)), np.ones(1))
        points, weights = self._proposal.sample(count, replicates, generator)
        normals = np.zeros((self._dimension, len(weights)))
        normals[self.rows] = points
        return Sample(normals, weights)

    @property
    def _proposal(self) -> Proposal[Mixture]:
        """Later regions get more weight, since they were found for better choices."""
        plain = Proposal.plain(len(self.rows))
        if not self.is_shifted:
            return plain
        shares = np.arange(1.0, len(self._regions) + 1)
        regions = zip(self._regions, 0.75 * shares / shares.sum(), strict=True)
        aimed = Mixture.blend((plain.density, 0.25), *regions)
        return Proposal.of(self._fitted.including(aimed, 0.2) if self._fitted else aimed)
