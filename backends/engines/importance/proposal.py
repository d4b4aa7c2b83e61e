"""The one adaptive proposal: a density that is refitted to its own weighted samples.

It serves any integrand that is never negative: the indicator of failure, or a likelihood.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from imprel.backends.core.problem import Instance
from imprel.backends.engines.importance.densities import AnyOf
from imprel.backends.numerics.intervals import effective_count
from imprel.backends.numerics.mixture import Mixture
from imprel.backends.numerics.points import ShiftedSobol, to_normal
from imprel.compiler.arrays import Floats

Adaptive = TypeVar("Adaptive", Mixture, AnyOf)

# Most fits stop improving within three.
_MOST_ADAPTATIONS = 8
# The effective share of the samples beyond which a further fit gains little.
GOOD_EFFICIENCY = 0.25


class Integrand(ABC):
    """A function on standard normal space whose mean is wanted."""

    # The most that it can be, and the share by which each of its values may be off.
    ceiling, bias = 1.0, 0.0
    # Whether each point stands for a line.
    on_lines = False

    def __init__(self, instance: Instance, calls_per_point: int) -> None:
        self.instance, self.calls_per_point = instance, calls_per_point

    @abstractmethod
    def at(self, points: Floats) -> Floats:
        """Three rows: its values, how much of them is undefined, and how much is undecided."""

    @property
    @abstractmethod
    def witness(self) -> tuple[float, ...] | None:
        """As that of a `Doubt`."""


@dataclass(frozen=True)
class Proposal(Generic[Adaptive]):
    density: Adaptive
    dimension: int
    # Whether components are added that bound the weights.
    defensive: bool = True

    @staticmethod
    def of(mixture: Mixture) -> "Proposal[Mixture]":
        return Proposal(mixture, mixture.dimension)

    @staticmethod
    def plain(dimension: int) -> "Proposal[Mixture]":
        """The standard normal itself."""
        return Proposal(Mixture.at(np.zeros((dimension, 1)), np.ones(1)), dimension, False)

    @cached_property
    def guarded(self) -> Adaptive:
        return self.density.guarded() if self.defensive else self.density

    def place(self, uniforms: Floats) -> Floats:
        """The first row of the uniforms picks the component."""
        return self.guarded.draw(uniforms[0], to_normal(uniforms[1 : self.dimension + 1]))

    def sample(
        self, count: int, replicates: int, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Evenly spread points, one replicate after another, and weights that add up to about 1."""
        sequence = ShiftedSobol(self.dimension + 1, replicates, generator)
        # The first coordinate is the most even, and the standard normal has no component to pick.
        uniforms = sequence.next(max(count // replicates, 1))
        points = self.place(uniforms if self.defensive else np.roll(uniforms, 1, axis=0))
        return points, self.guarded.weights(points) / points.shape[1]

    def terms(self, integrand: Integrand, points: Floats) -> Floats:
        """The integrand's rows at its own points, times their weights."""
        rows = integrand.at(points)
        if (needed := np.flatnonzero(rows.any(axis=0))).size:
            rows[:, needed] *= self.guarded.weights(points.take(needed, axis=1))
        return rows

    def refitted(self, points: Floats, terms: Floats) -> "Proposal[Adaptive]":
        """The terms are clipped, so that one lucky sample cannot drag a component away."""
        if not (terms.any() and self.dimension):
            return self
        ceiling = np.sort(terms)[-max(math.isqrt(np.count_nonzero(terms)) // 4, 1)]
        clipped = np.minimum(terms, max(ceiling, terms.max() / 30))
        return replace(self, density=self.density.refit(points, clipped))


@dataclass(frozen=True)
class Adapted(Generic[Adaptive]):
    proposal: Proposal[Adaptive]
    # What its last trial showed: the effective share of the samples, and the integrand's mean.
    efficiency: float
    mean: float


def adapt(
    integrand: Integrand,
    starts: Sequence[Proposal[Adaptive]],
    size: int,
    generator: np.random.Generator,
    enough: float = np.inf,
) -> Adapted[Adaptive]:
    """Refits the best of the starts until it stops improving, or is efficient `enough` as it is."""
    best = 0.0
    for round_ in range(_MOST_ADAPTATIONS):
        uniforms, trials = generator.random((starts[0].dimension + 1, size)), []
        for proposal in starts:
            terms = proposal.terms(integrand, points := proposal.place(uniforms))[0]
            efficiency = effective_count(terms) / size if terms.any() else 0.0
            trials.append((efficiency, proposal, points, terms))
        efficiency, proposal, points, terms = max(trials, key=lambda trial: trial[0])
        if not 0 < efficiency < enough:
            break
        starts = [proposal := proposal.refitted(points, terms)]
        if efficiency > GOOD_EFFICIENCY or (round_ >= 2 and 0.02 < efficiency < 1.2 * best):
            break
        best = max(best, efficiency)
    return Adapted(proposal, efficiency, float(terms.mean()))
