"""Confidence intervals and bands that have exact formulas. `risk` is 1 minus the confidence."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.laws.incomplete import gamma_quantile, student_quantile


@dataclass(frozen=True, eq=False)
class Sample:
    """Values that are all exact."""

    values: Floats

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def ordered(self) -> Floats:
        return np.sort(self.values)

    @cached_property
    def mean(self) -> float:
        # Measured from one of them, so that equal values have exactly their own mean.
        return float(self.values[0] + (self.values - self.values[0]).mean())

    @cached_property
    def sd(self) -> float:
        return float((self.values - self.values[0]).std(ddof=1))


def critical_t(freedom: int, risk: float) -> float:
    return student_quantile(risk / 2, freedom)


def mean_interval(data: Sample, risk: float) -> Ends:
    """Student's interval."""
    reach = data.sd / math.sqrt(len(data)) * critical_t(len(data) - 1, risk)
    return data.mean - reach, data.mean + reach


def sd_interval(data: Sample, risk: float) -> Ends:
    """The chi-square interval, which holds for a normal population."""
    low, high = variance_factors(len(data) - 1, risk) if data.sd else (0.0, 0.0)
    return data.sd * math.sqrt(low), data.sd * math.sqrt(high)


def variance_factors(freedom: int, risk: float) -> Ends:
    """The interval of a scale, over an estimate that is a chi-square divided by its freedom."""
    half = freedom / 2
    points = gamma_quantile(risk / 2, half, upper=True), gamma_quantile(risk / 2, half)
    return half / points[0], half / points[1]


@lru_cache(maxsize=256)
def kolmogorov_distance(count: int, risk: float) -> float:
    """The two-sided critical value of the Kolmogorov-Smirnov statistic."""
    from scipy import stats

    return float(stats.kstwo.isf(risk, count))
