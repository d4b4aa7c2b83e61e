"""Discrete distributions that lie below a true one, and pairs of them that enclose it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from imprel.backends.structure.cells import mass
from imprel.compiler.arrays import Floats, Intervals

# A score whose tail is below the least float. It stands for infinity.
NEVER = 40.0
# The relative error of a computed probability. The worst is that of a cell 1e-6 wide.
MASS_MARGIN = 1e-8


@dataclass(frozen=True, eq=False)
class Staircase:
    """A quantile function that is nowhere above the true one."""

    values: Floats
    # The standard normal scores at which it steps from each value to the next.
    edges: Floats

    @classmethod
    def of(cls, values: Floats, masses: Floats, errors: Floats | None = None) -> "Staircase":
        """From values in any order, and their masses, which may be off by these errors."""
        order = np.argsort(values, kind="stable")
        values, most = values[order], masses[order]
        least = most
        if errors is not None:
            least, most = np.maximum(most - errors[order], 0), most + errors[order]
        below = np.cumsum(most)[:-1] * (1 + MASS_MARGIN)
        above = np.cumsum(least[::-1])[-2::-1] * (1 - MASS_MARGIN)
        return cls.of_tails(values, below, above)

    @classmethod
    def of_tails(cls, values: Floats, below: Floats, above: Floats) -> "Staircase":
        """From the most probability that is at or below each value, and the least above it."""
        scores = special.ndtri(np.minimum(below, above)) * np.where(below < above, 1, -1)
        return cls.stepping(values, np.maximum.accumulate(np.clip(scores, -NEVER, NEVER)))

    @classmethod
    def stepping(cls, values: Floats, edges: Floats) -> "Staircase":
        """Without the steps that have no height or no width."""
        padded = np.concatenate([[-NEVER], edges, [NEVER]])
        wide = padded[1:] > padded[:-1]
        values, ends = values[wide], padded[1:][wide]
        last = np.append(values[1:] != values[:-1], True)
        return cls(values[last], ends[last][:-1])

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def _padded(self) -> Floats:
        return np.concatenate([[-NEVER], self.edges, [NEVER]])

    @cached_property
    def masses(self) -> Floats:
        return mass(self._padded[:-1], self._padded[1:])

    def at(self, scores: Floats) -> Floats:
        return self.values[np.searchsorted(self.edges, scores, "right")]

    def score(self, values: Floats, strict: bool = False) -> Floats:
        """That of the most probability that can be at or below each value, or strictly below."""
        return self._padded[np.searchsorted(self.values, values, "left" if strict else "right")]

    def clamped(self, radius: float) -> "Staircase":
        """Of the quantity whose score is held within this radius."""
        first, last = np.searchsorted(self.edges, [-radius, radius], "right")
        return Staircase(self.values[first : last + 1], self.edges[first:last])

    def thinned(self, step: float) -> "Staircase":
        """With at most one edge in each such step of the score."""
        kept = np.flatnonzero(np.diff(np.floor(self.edges / step), append=np.inf))
        return Staircase(self.values[np.append(0, kept + 1)], self.edges[kept])


def highest(staircases: list[Staircase]) -> Staircase:
    """The best that several bounds on one distribution give together."""
    if len(staircases) == 1:
        return staircases[0]
    values = np.unique(np.concatenate([each.values for each in staircases]))
    return Staircase.stepping(values, np.min([each.score(values[:-1]) for each in staircases], 0))


@dataclass(frozen=True, eq=False)
class Marginal:
    """One distribution, between two staircases."""

    lower: Staircase
    # Below the negative of the quantity, so that each operation is written for one side only.
    mirrored: Staircase
    # How often a score was clamped on the way here. Each time changed an outcome only so rarely.
    clamps: int = 0

    @classmethod
    def of_cells(cls, values: Intervals, masses: Floats) -> "Marginal":
        return cls(Staircase.of(values[0], masses), Staircase.of(-values[1], masses))

    @cached_property
    def edges(self) -> Floats:
        return np.union1d(self.lower.edges, -self.mirrored.edges)

    def quantiles(self, low: Floats, high: Floats) -> Intervals:
        return self.lower.at(low), -self.mirrored.at(-high)

    def scores(self, low: Floats, high: Floats, strict: bool) -> Intervals:
        """Of the probability at or below these values, or strictly below them."""
        return -self.mirrored.score(-low, not strict), self.lower.score(high, strict)

    def cells(self) -> tuple[Intervals, Floats]:
        """Intervals that hold the quantity, and their masses."""
        edges = np.concatenate([[-NEVER], self.edges, [NEVER]])
        return self.quantiles(edges[:-1], edges[1:]), mass(edges[:-1], edges[1:])
