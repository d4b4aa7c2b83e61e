"""Standard errors and 95% intervals, for every estimator."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.laws.incomplete import beta_quantile, student_quantile

TAIL = 0.025
NORMAL_95 = float(special.ndtri(1 - TAIL))


def binomial_interval(hits: float, trials: float) -> Ends:
    """The Clopper-Pearson interval. An effective sample size need not be whole."""
    low = beta_quantile(TAIL, hits, trials - hits + 1) if hits > 0 else 0.0
    high = beta_quantile(TAIL, hits + 1, trials - hits, upper=True) if hits < trials else 1.0
    return low, high


def student_95(freedom: float) -> float:
    return student_quantile(TAIL, freedom)


def factor_interval(value: float, log_width: float, ceiling: float = 1.0) -> Ends:
    """An interval for a probability whose logarithm is about normal."""
    factor = math.exp(min(log_width, 700))
    return value / factor, min(value * factor, ceiling)


def effective_count(weights: Floats) -> float:
    """How many equal weights these are worth (Kish)."""
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))


# The means of replicates are skewed, and Student's factor alone then covers too seldom.
_FOR_SKEWNESS = 1.1


@dataclass(frozen=True)
class ReplicateMean:
    value: float
    standard_error: float
    # The half-width of its 95% interval.
    margin: float


def replicate_mean(means: Floats, grain: float = 0.0, freedom: float = math.inf) -> ReplicateMean:
    """`grain` is the most that one sample moves the mean, and a floor under the error.

    Replicates can agree by chance, but hardly to better than that. `freedom` lowers the degrees of
    freedom, for when a few samples carry most of the weight.
    """
    count, scale = len(means), float(np.abs(means).max())
    error = grain
    if scale and count > 1:
        # Squares of probabilities can underflow.
        error = max(scale * float(np.std(means / scale, ddof=1)) / math.sqrt(count), grain)
    factor = _FOR_SKEWNESS * student_95(max(min(count - 1, freedom), 1))
    return ReplicateMean(float(means.mean()), error, factor * error)
