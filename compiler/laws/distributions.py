"""Precise distributions, as maps to and from standard normal scores."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.laws.base import RandomSet
from imprel.compiler.laws.numerics import (
    FARTHEST_SCORE,
    LARGEST,
    SMALLEST,
    Numbers,
)
from imprel.compiler.laws.standards import Normal, Standard


class PreciseDistribution(RandomSet):
    """One continuous distribution, or many at once if its parameters are arrays."""

    @abstractmethod
    def ends(self) -> tuple[Numbers, Numbers]:
        """The closed range of its values."""

    @abstractmethod
    def _quantile(self, scores: Floats) -> Floats: ...

    @abstractmethod
    def _score(self, values: Floats) -> Floats: ...

    @abstractmethod
    def _log_density(self, values: Floats) -> Floats: ...

    def quantile(self, scores: Floats) -> Floats:
        """The value at each standard normal score."""
        with np.errstate(all="ignore"):
            return keep_within(self._quantile(clip_scores(scores)), *self.ends())

    def score(self, values: Floats) -> Floats:
        """The standard normal score of each value: infinite at and beyond the ends."""
        low, high = self.ends()
        with np.errstate(all="ignore"):
            inner = self._score(np.clip(values, low, high))
        return np.where(values <= low, -np.inf, np.where(values >= high, np.inf, inner))

    def log_density(self, values: Floats) -> Floats:
        """Minus infinity at and beyond the ends."""
        low, high = self.ends()
        with np.errstate(all="ignore"):
            inner = self._log_density(np.clip(values, low, high))
        return np.where((values <= low) | (values >= high), -np.inf, inner)

    def cut(self, scores: Floats) -> Intervals:
        values = self.quantile(scores)
        return values, values

    def scores_of(self, values: Floats, end: int) -> Floats:
        return self.score(values)

    def support(self) -> Ends:
        low, high = self.ends()
        return float(low) or SMALLEST, float(high) or -SMALLEST


def clip_scores(scores: Floats) -> Floats:
    return np.clip(scores, -FARTHEST_SCORE, FARTHEST_SCORE)


def keep_within(values: Floats, low: Numbers, high: Numbers) -> Floats:
    """Undo any rounding past the ends, underflow to an end at zero, and overflow."""
    low = np.maximum(low + SMALLEST * (low == 0), -LARGEST)
    high = np.minimum(high - SMALLEST * (high == 0), LARGEST)
    return np.clip(values, low, high)


@dataclass(frozen=True)
class LocationScale(PreciseDistribution):
    standard: Standard
    loc: Numbers
    scale: Numbers

    def ends(self) -> tuple[Numbers, Numbers]:
        low, high = self.standard.ends()
        return self.loc + self.scale * low, self.loc + self.scale * high

    def quantile(self, scores: Floats) -> Floats:
        if isinstance(self.standard, Normal):
            with np.errstate(over="ignore"):
                return self._quantile(scores)
        return super().quantile(scores)

    def log_density(self, values: Floats) -> Floats:
        if isinstance(self.standard, Normal):
            with np.errstate(over="ignore"):
                scores = (values - self.loc) / self.scale
                return self.standard.log_density(scores) - np.log(self.scale)
        return super().log_density(values)

    def _quantile(self, scores: Floats) -> Floats:
        return self.loc + self.scale * self.standard.quantile(scores)

    def _score(self, values: Floats) -> Floats:
        return self.standard.score(self._standardise(values))

    def _log_density(self, values: Floats) -> Floats:
        return self.standard.log_density(self._standardise(values)) - np.log(self.scale)

    def _standardise(self, values: Floats) -> Floats:
        return keep_within((values - self.loc) / self.scale, *self.standard.ends())


@dataclass(frozen=True)
class Bounded(PreciseDistribution):
    """Values are measured from the nearer end, so that an end at zero keeps its digits."""

    lower: Numbers
    upper: Numbers

    def ends(self) -> tuple[Numbers, Numbers]:
        return self.lower, self.upper

    def _log_shares(self, values: Floats) -> tuple[Floats, Floats]:
        log_width = np.log(self.upper - self.lower)
        return np.log(values - self.lower) - log_width, np.log(self.upper - values) - log_width
