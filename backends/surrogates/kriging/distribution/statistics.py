"""What can be asked of a distribution. Each rises with the values, so a band carries over to it."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from imprel.compiler.arrays import Floats

# No relative precision can be met at zero, so a probability under this passes.
_NEGLIGIBLE = 1e-13
# A probability's band may be five times as wide as a value's: the ratio of the default precisions.
_OF_A_PROBABILITY = 5


@dataclass(frozen=True)
class Mean:
    def of(self, values: Floats, weights: Floats) -> float:
        return float(weights @ values / weights.sum())

    def scale(self, values: Floats, weights: Floats) -> float:
        """A mean that cancels has no relative error, and an offset must not hide the spread."""
        mean = self.of(values, weights)
        size = max(abs(mean), 0.1 * self.of(np.abs(values), weights))
        return min(size, 10 * self.of(np.abs(values - mean), weights) or size)


@dataclass(frozen=True)
class QuantileAt:
    probability: float

    def of(self, values: Floats, weights: Floats) -> float:
        """Counted from the nearer end, where the weights are small and many."""
        sign = 1 if self.probability <= 0.5 else -1
        order = np.argsort(sign * values)
        below = np.cumsum(weights[order]) / weights.sum()
        at = int(np.searchsorted(below, min(self.probability, 1 - self.probability)))
        return float(values[order[min(at, len(order) - 1)]])

    def scale(self, values: Floats, weights: Floats) -> float:
        low, middle, high = (QuantileAt(each).of(values, weights) for each in (0.1, 0.5, 0.9))
        return max(abs(self.of(values, weights) - middle), high - low) or abs(middle)


@dataclass(frozen=True)
class Beyond:
    """The chance of exceeding a value or, with `outward` -1, minus that of being at most it."""

    value: float
    outward: int

    def of(self, values: Floats, weights: Floats) -> float:
        beyond = values > self.value if self.outward > 0 else values <= self.value
        return self.outward * float(weights @ beyond / weights.sum())

    def scale(self, values: Floats, weights: Floats) -> float:
        return _OF_A_PROBABILITY * max(abs(self.of(values, weights)), _NEGLIGIBLE)


Statistic: TypeAlias = Mean | QuantileAt | Beyond
