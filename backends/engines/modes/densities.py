"""Densities on standard normal space that compose as the parts of a system do."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from imprel.backends.numerics.mixture import Mixture
from imprel.backends.structure.paving import Paving
from imprel.compiler.arrays import Floats, Indices


class Density(Protocol):
    def draw(self, count: int, generator: np.random.Generator) -> Floats: ...

    def ratio(self, points: Floats) -> Floats:
        """Its value at each column over that of the standard normal."""


@dataclass(frozen=True)
class Gaussians:
    mixture: Mixture

    def draw(self, count: int, generator: np.random.Generator) -> Floats:
        normals = generator.standard_normal((self.mixture.dimension, count))
        return self.mixture.draw(generator.random(count), normals)

    def ratio(self, points: Floats) -> Floats:
        return 1 / np.maximum(self.mixture.weights(points), 1e-300)


@dataclass(frozen=True)
class KeptCells:
    """The standard normal, cut to the cells of a paving."""

    paving: Paving

    def draw(self, count: int, generator: np.random.Generator) -> Floats:
        masses = np.cumsum(self.paving.cells.mass)
        chosen = np.searchsorted(masses, generator.random(count) * masses[-1])
        return self.paving.draw(chosen, generator.random((len(self.paving.axes), count)))

    def ratio(self, points: Floats) -> Floats:
        return self.paving.holds(points) / self.paving.cells.mass.sum()


@dataclass(frozen=True)
class OnAxes:
    """A density on some of the axes. With none, all are standard normal."""

    density: Density | None
    rows: Sequence[int] = ()

    def place(self, points: Floats, columns: Indices, generator: np.random.Generator) -> None:
        if self.density and len(columns) and len(self.rows):
            points[np.ix_(np.array(self.rows), columns)] = self.density.draw(
                len(columns), generator
            )

    def ratio(self, points: Floats) -> Floats:
        if self.density and len(self.rows):
            return self.density.ratio(points[list(self.rows)])
        return np.ones(points.shape[1])


@dataclass(frozen=True)
class AnyOf:
    """A mixture."""

    dimension: int
    parts: Sequence[OnAxes]
    shares: Floats

    @classmethod
    def weighing(cls, dimension: int, parts: Sequence[OnAxes], weights: Floats) -> "AnyOf":
        """Rough weights can be far too small, so the light parts get more than their due."""
        weights = np.maximum(weights, 1e-300) / max(float(weights.max()), 1e-300)
        shares = weights / weights.sum() + 0.2 * np.sqrt(weights) / np.sqrt(weights).sum()
        shares += 0.02 / len(parts)
        return cls(dimension, parts, shares / shares.sum())

    def draw(self, count: int, generator: np.random.Generator) -> Floats:
        points = generator.standard_normal((self.dimension, count))
        edges = np.cumsum(generator.multinomial(count, self.shares))[:-1]
        groups = np.split(generator.permutation(count), edges)
        for part, columns in zip(self.parts, groups, strict=True):
            part.place(points, columns, generator)
        return points

    def ratio(self, points: Floats) -> Floats:
        pairs = zip(self.shares, self.parts, strict=True)
        return sum((share * part.ratio(points) for share, part in pairs), np.zeros(points.shape[1]))


@dataclass(frozen=True)
class EachOf:
    """Independent parts, each drawn from its own density with some chance."""

    dimension: int
    parts: Sequence[OnAxes]
    chances: Floats

    def draw(self, count: int, generator: np.random.Generator) -> Floats:
        points = generator.standard_normal((self.dimension, count))
        for part, chance in zip(self.parts, self.chances, strict=True):
            part.place(points, np.flatnonzero(generator.random(count) < chance), generator)
        return points

    def ratio(self, points: Floats) -> Floats:
        ratio = np.ones(points.shape[1])
        for part, chance in zip(self.parts, self.chances, strict=True):
            factor = 1 - chance + chance * part.ratio(points)
            ratio *= np.minimum(factor, 1e300 / np.maximum(ratio, 1))
        return ratio
