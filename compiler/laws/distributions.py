"""Precise distributions, as maps to and from standard normal scores."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.laws import incomplete
from imprel.compiler.laws.base import RandomSet
from imprel.compiler.laws.numerics import (
    FARTHEST_SCORE,
    LARGEST,
    SMALLEST,
    Numbers,
    between,
    score_of_log_tails,
    tails,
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
class _Bounded(PreciseDistribution):
    """Values are measured from the nearer end, so that an end at zero keeps its digits."""

    lower: Numbers
    upper: Numbers

    def ends(self) -> tuple[Numbers, Numbers]:
        return self.lower, self.upper

    def _log_shares(self, values: Floats) -> tuple[Floats, Floats]:
        log_width = np.log(self.upper - self.lower)
        return np.log(values - self.lower) - log_width, np.log(self.upper - values) - log_width


@dataclass(frozen=True)
class Uniform(_Bounded):
    def _quantile(self, scores: Floats) -> Floats:
        return between(self.lower, self.upper, *tails(scores))

    def _score(self, values: Floats) -> Floats:
        return score_of_log_tails(*self._log_shares(values))

    def _log_density(self, values: Floats) -> Floats:
        return np.zeros(np.shape(values)) - np.log(self.upper - self.lower)


@dataclass(frozen=True)
class LogUniform(_Bounded):
    @property
    def _width(self) -> Numbers:
        return _log_ratio(self.upper, self.lower)

    def _quantile(self, scores: Floats) -> Floats:
        below, above = tails(scores)
        from_lower = self.lower * np.exp(self._width * below)
        return np.where(below < above, from_lower, self.upper * np.exp(-self._width * above))

    def _score(self, values: Floats) -> Floats:
        shares = _log_ratio(values, self.lower), _log_ratio(self.upper, values)
        return score_of_log_tails(*(np.log(each / self._width) for each in shares))

    def _log_density(self, values: Floats) -> Floats:
        return -np.log(values) - np.log(self._width)


def _log_ratio(large: Numbers, small: Numbers) -> Floats:
    near = np.log1p((large - small) / small)
    return np.where(large < 2 * small, near, np.log(large) - np.log(small))


@dataclass(frozen=True)
class Beta(_Bounded):
    a: Numbers
    b: Numbers

    def _quantile(self, scores: Floats) -> Floats:
        logits = incomplete.beta_logit_quantile(scores, self.a, self.b)
        return between(self.lower, self.upper, special.expit(logits), special.expit(-logits))

    def _score(self, values: Floats) -> Floats:
        below, above = self._log_shares(values)
        return score_of_log_tails(
            incomplete.beta_log_below(below - above, self.a, self.b),
            incomplete.beta_log_below(above - below, self.b, self.a),
        )

    def _log_density(self, values: Floats) -> Floats:
        below, above = self._log_shares(values)
        constant = special.betaln(self.a, self.b) + np.log(self.upper - self.lower)
        return (self.a - 1) * below + (self.b - 1) * above - constant


@dataclass(frozen=True)
class Triangular(_Bounded):
    mode: Numbers

    def _sides(self) -> tuple[Numbers, Numbers]:
        width = self.upper - self.lower
        return (self.mode - self.lower) / width, (self.upper - self.mode) / width

    def _quantile(self, scores: Floats) -> Floats:
        left, right = self._sides()
        below, above = tails(scores)
        rising = (below * right < above * left) | (right == 0)
        from_lower, from_upper = np.sqrt(below * left), np.sqrt(above * right)
        # The other share is 1 minus the root, written so that nothing cancels.
        return between(
            self.lower,
            self.upper,
            np.where(rising, from_lower, (left + below * right) / (1 + from_upper)),
            np.where(rising, (right + above * left) / (1 + from_lower), from_upper),
        )

    def _score(self, values: Floats) -> Floats:
        left, right = self._sides()
        below, above = self._log_shares(values)
        past_mode = (values - self.mode) / (self.upper - self.lower)
        rising = values < self.mode
        return score_of_log_tails(
            np.where(
                rising,
                2 * below - np.log(left),
                np.log(left + past_mode * (1 + np.exp(above) / right)),
            ),
            np.where(
                rising,
                np.log(right - past_mode * (1 + np.exp(below) / left)),
                2 * above - np.log(right),
            ),
        )

    def _log_density(self, values: Floats) -> Floats:
        left, right = self._sides()
        below, above = self._log_shares(values)
        height = np.where(values < self.mode, below - np.log(left), above - np.log(right))
        return height + math.log(2) - np.log(self.upper - self.lower)
