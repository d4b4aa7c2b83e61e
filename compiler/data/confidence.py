"""Confidence intervals and bands that have exact formulas. `risk` is 1 minus the confidence."""

import math
from functools import lru_cache

from imprel.compiler.arrays import Ends
from imprel.compiler.data.observations import Observations
from imprel.compiler.laws.incomplete import gamma_quantile, student_quantile


def critical_t(freedom: int, risk: float) -> float:
    return student_quantile(risk / 2, freedom)


def mean_interval(data: Observations, risk: float) -> Ends:
    """Student's interval."""
    reach = data.sd / math.sqrt(len(data)) * critical_t(len(data) - 1, risk)
    return data.mean - reach, data.mean + reach


def sd_interval(data: Observations, risk: float) -> Ends:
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
