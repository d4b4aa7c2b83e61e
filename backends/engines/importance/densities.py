"""Densities on standard normal space that compose as the parts of a system do."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from imprel.backends.numerics.intervals import effective_count
from imprel.backends.structure.paving import Paving
from imprel.compiler.arrays import Floats, Indices

# The share of plain samples, which bounds every weight and can stumble on what no part covers.
_DEFENSIVE = 0.03


class Density(Protocol):
    def draw(self, choices: Floats, normals: Floats) -> Floats:
        """Makes each point from one uniform number and a column of standard normal ones."""

    def weights(self, points: Floats) -> Floats:
        """The standard normal density over its own, which is infinite where it draws nothing."""


def ratios(density: Density, points: Floats) -> Floats:
    """Its value at each column over that of the standard normal."""
    return 1 / np.maximum(density.weights(points), 1e-300)


def drawn(density: Density, dimension: int, count: int, generator: np.random.Generator) -> Floats:
    return density.draw(generator.random(count), generator.standard_normal((dimension, count)))


def _picked(shares: Floats, choices: Floats) -> tuple[Indices, Floats]:
    """Which share each uniform number falls in, and where in it, which is uniform again."""
    edges = np.cumsum(shares)
    marks = choices * edges[-1]
    chosen = np.minimum(np.searchsorted(edges, marks), len(edges) - 1)
    return chosen, np.clip(1 - (edges[chosen] - marks) / shares[chosen], 0, 1)


@dataclass(frozen=True)
class KeptCells:
    """The standard normal, cut to the cells of a paving."""

    paving: Paving

    def draw(self, choices: Floats, normals: Floats) -> Floats:
        return self.paving.draw(_picked(self.paving.cells.mass, choices)[0], special.ndtr(normals))

    def weights(self, points: Floats) -> Floats:
        return np.where(self.paving.holds(points), self.paving.cells.mass.sum(), np.inf)


class Composite(ABC):
    """A density that moves some of the axes, and leaves the others standard normal."""

    @abstractmethod
    def move(self, points: Floats, columns: Indices, choices: Floats) -> None:
        """Turns these columns of standard normal numbers into its own points."""

    @abstractmethod
    def weights(self, points: Floats) -> Floats: ...

    def draw(self, choices: Floats, normals: Floats) -> Floats:
        points = normals.copy()
        self.move(points, np.arange(len(choices)), choices)
        return points


@dataclass(frozen=True)
class OnAxes(Composite):
    """A density on these rows. With none, it is the standard normal."""

    density: Density | None = None
    rows: Sequence[int] = ()

    def move(self, points: Floats, columns: Indices, choices: Floats) -> None:
        if self.density and len(columns) and len(self.rows):
            own = np.ix_(np.array(self.rows), columns)
            points[own] = self.density.draw(choices, points[own])

    def weights(self, points: Floats) -> Floats:
        if self.density and len(self.rows):
            return self.density.weights(points[list(self.rows)])
        return np.ones(points.shape[1])


@dataclass(frozen=True)
class AnyOf(Composite):
    """A mixture."""

    parts: Sequence[Composite]
    shares: Floats
    # The shares before any refit.
    first: Floats | None = None

    @classmethod
    def weighing(cls, parts: Sequence[Composite], weights: Floats) -> "AnyOf":
        """Rough weights can be far too small, so the light parts get more than their due."""
        weights = np.maximum(weights, 1e-300) / max(float(weights.max()), 1e-300)
        shares = weights / weights.sum() + 0.2 * np.sqrt(weights) / np.sqrt(weights).sum()
        shares += 0.02 / len(parts)
        return cls(parts, shares / shares.sum())

    def move(self, points: Floats, columns: Indices, choices: Floats) -> None:
        chosen, within = _picked(self.shares, choices)
        for at, part in enumerate(self.parts):
            part.move(points, columns[chosen == at], within[chosen == at])

    def weights(self, points: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return np.reciprocal(self._terms(points).sum(axis=0))

    def _terms(self, points: Floats) -> Floats:
        return self.shares[:, None] * np.array([ratios(each, points) for each in self.parts])

    def guarded(self) -> "AnyOf":
        return AnyOf([*self.parts, OnAxes()], np.append((1 - _DEFENSIVE) * self.shares, _DEFENSIVE))

    def refit(self, points: Floats, weights: Floats) -> "AnyOf":
        """One step of expectation-maximisation. Each part keeps half of its first share."""
        if effective_count(weights) < 4 * len(self.parts):
            return self
        terms, first = self._terms(points), self.shares if self.first is None else self.first
        shares = first + (terms / np.maximum(terms.sum(axis=0), 1e-300)) @ weights / weights.sum()
        return AnyOf(self.parts, shares / shares.sum(), first)


@dataclass(frozen=True)
class EachOf(Composite):
    """Independent parts, each drawn from its own density with some chance."""

    parts: Sequence[Composite]
    chances: Floats

    def move(self, points: Floats, columns: Indices, choices: Floats) -> None:
        # One number has too few digits to choose for many parts, so a few of them seed more.
        generator = np.random.default_rng((choices[:4] * 2**53).astype(np.uint64))
        for part, chance in zip(self.parts, self.chances, strict=True):
            own = columns[generator.random(len(columns)) < chance]
            part.move(points, own, generator.random(len(own)))

    def weights(self, points: Floats) -> Floats:
        total = np.ones(points.shape[1])
        for part, chance in zip(self.parts, self.chances, strict=True):
            factor = 1 - chance + chance * ratios(part, points)
            total *= np.minimum(factor, 1e300 / np.maximum(total, 1))
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / total
