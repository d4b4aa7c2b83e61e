"""The distributions with one precise mean and sd, in standardised coordinates."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import Polynomial

from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.laws.moment_sets import ANY, EDGE, Moments, free_atoms, greatest_kurtosis

# The last node on an unbounded side, in scales from the mean. Its fourth power is still a float.
FARTHEST = 2.0**60
# Steps of a quarter where most of the mass must lie, then geometric ones out to the last node.
_HALF_GRID = np.concatenate(
    [np.arange(0, 2, 0.25), [2, 2.5, 3, 3.5, 4, 5, 6], 2.0 ** np.r_[3:9, 10, 12, 15, 20:61:10]]
)
# In scales near the mean, and as a ratio far from it.
_NUDGES = np.outer([-1, 1], [0.004, 0.015, 0.05, 0.12]).ravel()


@dataclass(frozen=True)
class Atoms:
    """A discrete distribution."""

    points: Floats
    masses: Floats


@dataclass(frozen=True)
class PreciseMoments:
    # What the model states, in which the mean and the spread may be intervals.
    stated: Moments
    mean: float
    # As in `Moments`: the sd, or the cov.
    spread: float
    # Overrides `scale` unless it is zero.
    unit: float = 0.0

    @classmethod
    def central(cls, moments: Moments) -> "PreciseMoments | None":
        """A mean and spread from the middle of those that are possible, if any are."""
        if not moments.order:
            finite = [end for end in moments.support if math.isfinite(end)]
            return cls(moments, sum(finite) / max(len(finite), 1), 0.0)
        means, spreads = moments.members(moments.means, moments.spreads, 16_384)
        middle = len(means) // 2
        return cls(moments, float(means[middle]), float(spreads[middle])) if len(means) else None

    @property
    def order(self) -> int:
        """The highest moment that binds. On the whole line, a tiny far mass meets any odd one."""
        order = self.stated.order
        return order - order % 2 if self.stated.support == ANY else order

    @property
    def has_intervals(self) -> bool:
        """Whether the model allows other means or spreads than these."""
        return any(
            low < high for low, high in (self.stated.means, self.stated.spreads)[: self.order]
        )

    @property
    def sd(self) -> float:
        return self.spread * abs(self.mean) if self.stated.relative else self.spread

    @cached_property
    def scale(self) -> float:
        nearest = min(abs(end - self.mean) for end in self.stated.support)
        return (
            self.unit or self.sd or (nearest if 0 < nearest < math.inf else abs(self.mean) or 1.0)
        )

    def centred(self) -> "PreciseMoments":
        """The same distributions, moved to a mean of zero."""
        low, high = (end - self.mean for end in self.stated.support)
        moved = replace(self.stated, relative=False, support=(low, high))
        return PreciseMoments(moved, 0.0, self.sd, self.scale)

    def standardise(self, points: Floats) -> Floats:
        return (points - self.mean) / self.scale

    @cached_property
    def ends(self) -> Floats:
        return self.standardise(np.array(self.stated.support))

    @property
    def limits(self) -> list[Ends]:
        """The range of the mean of each power of the standardised variable, from the zeroth."""
        shape = [self.stated.skewnesses, self.stated.kurtosis]
        return [(1.0, 1.0), (0.0, 0.0), (1.0, 1.0), *shape][: self.order + 1]

    @cached_property
    def growth(self) -> Polynomial:
        """At least 1 on the support, growing as fast as the moments allow, with a mean near 2."""
        if self.order % 2 == 0:
            return 1 + Polynomial.basis(self.order)
        end = float(self.ends[np.abs(self.ends).argmin()])
        inward = Polynomial([1, -1 / end])
        return 1 + (inward if self.order == 1 else (1 + inward) * Polynomial.basis(2))

    def expectation(self, polynomial: Polynomial, means: Floats, spreads: Floats) -> Floats:
        """The greatest mean of a polynomial in these coordinates, at each mean and spread."""
        shift, ratio = self.standardise(means), self.stated.sd(means, spreads) / self.scale
        total = np.zeros(np.shape(means))
        for power, (low, high) in enumerate(self.limits):
            term = polynomial.deriv(power)(shift) * ratio**power / math.factorial(power)
            total += np.maximum(term * low, term * high)
        return total

    def own_expectation(self, polynomial: Polynomial) -> float:
        return float(self.expectation(polynomial, np.array(self.mean), np.array(self.spread)))

    def place(self, standard: Floats) -> Floats:
        """Undo `standardise`, within the support. Points within rounding of an end go on it."""
        standard = standard[np.isfinite(standard)]
        points = np.clip(self.mean + self.scale * standard, *self.stated.support)
        for end, place in zip(self.stated.support, self.ends, strict=True):
            if math.isfinite(end):
                points[np.abs(standard - place) <= 100 * EDGE * abs(place)] = end
        return points

    def grid(self) -> Floats:
        """First nodes: dense in the middle, and ever further apart out to the ends."""
        ends = np.clip(self.ends, -FARTHEST, FARTHEST)
        even = np.linspace(ends[0], ends[1], 17) if ends[1] - ends[0] < 16 else ends
        finite = [end for end in self.stated.support if math.isfinite(end)]
        spread = self.place(np.concatenate([-_HALF_GRID, _HALF_GRID, even]))
        return np.unique(np.concatenate([spread, finite, self.anchors]))

    def around(self, points: Floats) -> Floats:
        """Half of the first nodes, and more that crowd towards these points."""
        grid = self.grid()
        close = np.sinh(np.arcsinh(self.standardise(points))[:, None] + _NUDGES).ravel()
        close = self.place(np.clip(close, -FARTHEST, FARTHEST))
        return np.unique(np.concatenate([grid[::2], grid[-1:], self.anchors, close]))

    @cached_property
    def anchors(self) -> Floats:
        """Nodes that make the program feasible: some distribution on them has these moments."""
        if self.order < 2 or not self.sd:
            return np.array([self.mean])
        raw = self._standard_moments()
        atoms = free_atoms(raw[:4], [])
        if self.order == 4:
            far = 4 * (abs(raw[3]) + np.sqrt(raw[4]))
            for end in (-far, far, *self.ends[np.isfinite(self.ends)]):
                atoms += [end, *free_atoms(raw, [end])]
        return self.place(np.array(atoms))

    def _standard_moments(self) -> list[Floats]:
        skewness = self.stated.roomiest_skewness(self.ends[0], self.ends[1])
        kurtosis = np.maximum(self.stated.kurtosis[0], 1 + skewness**2)
        return [np.array(1.0), np.array(0.0), np.array(1.0), skewness, kurtosis]

    @property
    def is_two_point(self) -> bool:
        """Whether the kurtosis is the least that the skewness allows, which leaves one shape."""
        first, last = self.stated.skewnesses
        return self.stated.kurtosis[1] <= (1 + max(first, -last, 0.0) ** 2) * (1 + 4 * EDGE)

    @cached_property
    def unique(self) -> Atoms | None:
        """The one distribution that there is, if the moments are on the edge of the possible."""
        if not self.order:
            return None
        if self.mean in self.stated.support or (self.order >= 2 and not self.sd):
            return Atoms(np.array([self.mean]), np.ones(1))
        if self.order < 2:
            return None
        (low, high), raw = self.ends, self._standard_moments()
        first, last = self.stated.skewness_limits(low, high)
        slack = 4 * EDGE * (1 + raw[3] ** 2)
        cornered = last <= low - 1 / low + slack or first >= high - 1 / high - slack
        flat = self.stated.kurtosis[1] <= 1 + max(float(first), -float(last), 0.0) ** 2 + slack
        if cornered or flat:
            standard = np.sort(free_atoms(raw[:4], []))
        elif self.stated.kurtosis[0] >= greatest_kurtosis(low, high, raw[3]) * (1 - EDGE):
            standard = np.array([low, *free_atoms(raw[:4], [low, high]), high])
        else:
            return None
        powers = np.vander(standard, increasing=True).T
        masses = np.linalg.solve(powers, raw[: len(standard)]).astype(float)
        return Atoms(self.place(standard)[masses > 0], masses[masses > 0])
