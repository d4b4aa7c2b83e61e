"""Weighted samples of the other variables, for an engine that chooses the law of a few.

One sample serves every choice, so that the engine can compare them.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from imprel.backends.core.event import Event
from imprel.backends.core.problem import Problem
from imprel.backends.engines.failure_density import failure_density
from imprel.backends.numerics.mixture import Component, Mixture
from imprel.backends.numerics.points import ShiftedSobol, to_normal
from imprel.compiler.arrays import Floats

# Each is a subset simulation, and thins the share of the sample that the others get.
_MOST_REGIONS = 12


@dataclass(frozen=True)
class Sample:
    """Points of standard normal space, one replicate after another. The weights sum to about 1."""

    normals: Floats
    weights: Floats


class Others:
    """Standard normal at first, and an importance sampler once it has been aimed."""

    def __init__(self, problem: Problem, chosen: Collection[int]) -> None:
        """`chosen` are the variables that it leaves out, together with any copula of theirs."""
        self._dimension = problem.dimension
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
        rows = event.instance.problem.rows
        found = failure_density(event, [rows.get(label) for label in self._labels], generator)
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
            self._fitted = self._mixture.refit(sample.normals[self.rows], weights)

    def draw(self, count: int, replicates: int, generator: np.random.Generator) -> Sample:
        if not self.rows:
            return Sample(np.zeros((self._dimension, 1)), np.ones(1))
        sequence = ShiftedSobol(len(self.rows) + 1, replicates, generator)
        uniforms = sequence.next(max(count // replicates, 1))
        normals = np.zeros((self._dimension, count := uniforms.shape[1]))
        if not self.is_shifted:
            normals[self.rows] = to_normal(uniforms[:-1])
            return Sample(normals, np.full(count, 1 / count))
        mixture = self._mixture.guarded()
        normals[self.rows] = points = mixture.draw(uniforms[0], to_normal(uniforms[1:]))
        return Sample(normals, mixture.weights(points) / count)

    @property
    def _mixture(self) -> Mixture:
        """Later regions get more weight, since they were found for better choices."""
        plain = Mixture([Component(np.zeros(len(self.rows)))], [1])
        shares = np.arange(1.0, len(self._regions) + 1)
        regions = zip(self._regions, 0.75 * shares / shares.sum(), strict=True)
        aimed = Mixture.blend((plain, 0.25), *regions)
        return Mixture.blend((self._fitted, 0.8), (aimed, 0.2)) if self._fitted else aimed
