"""Arithmetic on probabilities too near 0 or 1 to be held as they are.

These functions let overflow and underflow take their course: callers turn NumPy's warnings off.
"""

import math
import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from imprel.compiler.arrays import Floats

# A float, or an array of them that broadcasts against the scores.
Numbers: TypeAlias = Any

SMALLEST = math.ulp(0.0)
LARGEST = sys.float_info.max
LOG_HALF = math.log(0.5)
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Scores are held within this, where the tail's probability is exp(-5e9).
FARTHEST_SCORE = 1e5
# The tail beyond the first score is about the least normal float. Beyond the second it underflows.
LAST_SCORE, UNDERFLOW_SCORE = 37.0, 38.0
# The exponential of anything below this is near underflow.
LOG_UNDERFLOW = -700.0


def tails(scores: Floats) -> tuple[Floats, Floats]:
    """The probabilities below and above each score, each to full relative accuracy."""
    small = special.ndtr(-np.abs(scores))
    large = 1 - small
    negative = scores < 0
    return np.where(negative, small, large), np.where(negative, large, small)


def score_of_log_tails(below: Numbers, above: Numbers) -> Floats:
    return np.copysign(_score_of_log(np.minimum(below, above)), below - above)


def _score_of_log(logs: Numbers) -> Floats:
    """Far out `ndtri_exp` is off by 1e-12, which a range out there magnifies; Newton mends it."""
    scores = special.ndtri_exp(logs)
    far = (scores < -40) & (scores > -10 * FARTHEST_SCORE)
    if not np.any(far):
        return scores
    return np.where(far, scores + (special.log_ndtr(scores) - logs) / scores, scores)


def log_hazard(scores: Floats) -> Floats:
    """log(-log(1 - Phi(score))): the logarithm of a standard exponential's quantile."""
    logs = np.log(-special.log_ndtr(-scores))
    far = scores < -30
    return np.where(far, special.log_ndtr(scores), logs) if far.any() else logs


def score_of_log_hazard(logs: Floats) -> Floats:
    return np.where(logs < -40, _score_of_log(logs), -_score_of_log(-np.exp(logs)))


def log_complement(logs: Numbers) -> Floats:
    """log(1 - exp(logs))."""
    return np.where(logs > LOG_HALF, np.log(-np.expm1(logs)), np.log1p(-np.exp(logs)))


def log_expm1(values: Numbers) -> Floats:
    return values + np.log(-np.expm1(-values))


def softplus(values: Numbers) -> Floats:
    """log(1 + exp(values))."""
    return np.maximum(values, 0) + np.log1p(np.exp(-np.abs(values)))


def between(lower: Numbers, upper: Numbers, below: Floats, above: Floats) -> Floats:
    """The point with these shares of a range below and above it, measured from the nearer end."""
    width = upper - lower
    return np.where(below < above, lower + width * below, upper - width * above)


def solve_rising(
    residual: Callable[[Floats], tuple[Floats, Floats]],
    start: Floats,
    low: Numbers,
    high: Numbers,
    floor: float = 0.0,
) -> Floats:
    """The roots of rising functions, by Newton's method kept inside a bracket.

    `residual` gives values and slopes. A root is final once its step is negligible beside its size
    plus `floor`, so it does not depend on the others in the array.
    """
    point = start
    moving = np.ones(start.shape, dtype=bool)
    for _ in range(200):
        value, slope = residual(point)
        low = np.where(value < 0, point, low)
        high = np.where(value > 0, point, high)
        step = value / slope
        proposal = point - step
        tolerance = 1e-11 * (np.abs(point) + floor)
        settled = np.abs(step) <= tolerance
        inside = settled | ((proposal > low) & (proposal < high))
        point = np.where(moving, np.where(inside, proposal, 0.5 * (low + high)), point)
        moving &= ~settled & (high - low > 1e-4 * tolerance)
        if not moving.any():
            break
    return point


def halfway(low: Floats, high: Floats) -> Floats:
    """With as many floats on either side, so that 64 halvings find any one of them."""

    def flipped(bits: Any) -> Any:
        return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

    first, last = (flipped(np.array(each + 0.0).view(np.int64)) for each in (low, high))
    return np.asarray(flipped((first >> 1) + (last >> 1) + (first & last & 1)).view(np.float64))
