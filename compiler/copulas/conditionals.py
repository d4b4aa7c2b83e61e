"""Archimedean copulas by the conditional (Rosenblatt) construction.

Each variable is the quantile, at its own input, of its law given the earlier ones. With generator
psi, and t the sum of its inverse over the first k variables, the next one adds the s for which
psi^(k)(t + s) / psi^(k)(t) is its input's probability. Probabilities near 1 are held as their
complements or logarithms, so both tails keep their digits. Callers turn NumPy's warnings off.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from imprel.compiler.arrays import Floats
from imprel.compiler.laws.numerics import (
    SMALLEST,
    Numbers,
    log_expm1,
    softplus,
    solve_rising,
    tails,
)


def _score_of_depth(depth: Floats) -> Floats:
    """The score whose probability is exp(-depth)."""
    return special.ndtri_exp(-np.maximum(depth, SMALLEST))


def clayton(theta: float, normals: Floats) -> Floats:
    depths = -special.log_ndtr(normals)
    scores = normals.copy()
    # The log of 1 + t.
    total = theta * depths[0]
    for k in range(1, len(normals)):
        step = theta * depths[k] / max(1 + k * theta, 1e-200)
        if theta > 0:
            logs = softplus(total + log_expm1(step))
        else:
            change = np.exp(total) * np.expm1(step)
            rest = np.logaddexp(np.log(-np.expm1(total)), total + step)
            logs = np.where(change > -0.5, np.log1p(change), np.maximum(rest, math.log(SMALLEST)))
        scores[k] = _score_of_depth(logs / theta)
        total = total + step
    return scores


class _Mixture:
    """-log of the sum of w_i exp(-i x) over i from 0, for weights that differ by draw."""

    def __init__(self, log_coefficients: Floats, log_base: Floats) -> None:
        powers = np.arange(len(log_coefficients))[:, None]
        logs = log_coefficients[:, None] + powers * log_base
        self.weights = np.exp(logs - logs.max(axis=0))
        self.weights /= self.weights.sum(axis=0)
        # The weight beyond each power, which gives 1 minus the sum without cancellation.
        self.beyond = np.cumsum(self.weights[:0:-1], axis=0)[::-1]
        self.first_slope = self.beyond.sum(axis=0)

    def at(self, x: Floats) -> tuple[Floats, Floats]:
        """The value and its slope."""
        ratio = np.exp(-x)
        total, slope, lost = self.weights[-1].copy(), np.zeros(x.shape), np.zeros(x.shape)
        for weight, beyond in zip(self.weights[-2::-1], self.beyond[::-1], strict=True):
            for running, term in ((slope, total), (total, weight), (lost, beyond)):
                running *= ratio
                running += term
        value = np.where(total < 0.5, -np.log(total), -np.log1p(lost * np.expm1(-x)))
        return value, ratio * slope / total


def _solve(mixture: _Mixture, linear: float, growing: Numbers, depth: Floats) -> Floats:
    """The x at which mixture(x) + linear x + growing (exp(x) - 1) equals the depth."""

    def residual(x: Floats) -> tuple[Floats, Floats]:
        value, slope = mixture.at(x)
        value, slope = value + linear * x - depth, slope + linear
        if growing is None:
            return value, slope
        grown = growing * np.expm1(x)
        return value + grown, slope + growing + grown

    high, first_slope = depth / linear, mixture.first_slope + linear
    if growing is not None:
        high, first_slope = np.minimum(high, np.log1p(depth / growing)), first_slope + growing
    return solve_rising(residual, np.minimum(depth / first_slope, high), 0.0, high * (1 + 1e-9))


def gumbel(theta: float, normals: Floats) -> Floats:
    # With x = t^(1/theta), the k-th derivative is exp(-x) t^-k times a polynomial in x.
    depths = -special.log_ndtr(normals)
    scores = normals.copy()
    log_total = np.log(depths[0])
    for k, coefficients in enumerate(_gumbel_coefficients(theta, len(normals)), 1):
        mixture = _Mixture(coefficients, -log_total)
        step = _solve(mixture, k * (theta - 1), np.exp(log_total), depths[k])
        scores[k] = _score_of_depth(np.exp(log_total + log_expm1(theta * step) / theta))
        log_total = log_total + step
    return scores


@lru_cache(maxsize=16)
def _gumbel_coefficients(theta: float, size: int) -> list[Floats]:
    """For each k below the size, the logs of the coefficients of x^k, x^(k-1), ... x."""
    rows = [np.zeros(1)]
    for k in range(1, size - 1):
        kept = rows[-1] + np.log(k * (theta - 1) + np.arange(k))
        rows.append(np.logaddexp(np.append(rows[-1], -np.inf), np.append(-np.inf, kept)))
    return rows


def frank(theta: float, normals: Floats) -> Floats:
    # The k-th derivative is a polynomial of degree k in the odds w/(1 - w), where w is
    # (1 - exp(-theta)) exp(-t). Each variable shrinks the odds by a ratio.
    if theta < 0:
        # In two dimensions, negating theta mirrors one variable.
        mirror = np.array([[1.0], [-1.0]])
        return mirror * frank(-theta, mirror * normals)
    if len(normals) <= 4 and theta <= 100:
        return _frank_in_closed_form(theta, normals)
    scores = normals.copy()
    log_odds = log_expm1(np.maximum(theta * special.ndtr(normals[0]), SMALLEST))
    for k, coefficients in enumerate(_frank_coefficients(len(normals)), 1):
        step = -special.log_ndtr(normals[k])
        if k > 1:
            step = _solve(_Mixture(coefficients, log_odds), 1.0, None, step)
        # The inverse generator of this variable is -log(share).
        log_rest = np.log(-np.expm1(-step)) - softplus(log_odds - step)
        share = np.exp(softplus(-log_odds) - softplus(step - log_odds))
        scores[k] = _frank_score(theta, share, softplus(log_expm1(theta) + log_rest) / theta)
        log_odds = log_odds - step
    return scores


@lru_cache(maxsize=16)
def _frank_coefficients(size: int) -> list[Floats]:
    """For each k below the size, the logs of the coefficients of odds, odds^2, ... odds^k."""
    rows = [np.zeros(1)]
    for k in range(1, size - 1):
        derived = rows[-1] + np.log(np.arange(1, k + 1))
        rows.append(np.logaddexp(np.append(derived, -np.inf), np.append(-np.inf, derived)))
    return rows


def _frank_score(theta: float, share: Floats, above: Floats) -> Floats:
    scaled = share * math.expm1(-theta)
    below = np.where(scaled > -0.5, np.log1p(scaled) / -theta, 1 - above)
    smaller = np.maximum(np.minimum(below, above), SMALLEST)
    return np.copysign(special.ndtri(smaller), below - above)


def _frank_in_closed_form(theta: float, normals: Floats) -> Floats:
    scores = normals.copy()
    odds = np.expm1(theta * special.ndtr(normals[0]))
    for k in range(1, len(normals)):
        ratio, rest = _shrink_odds(k, odds, *tails(normals[k]))
        shrunk = odds * ratio
        divisor = 1 + shrunk
        above = np.log1p(math.expm1(theta) * rest / divisor) / theta
        scores[k] = _frank_score(theta, (ratio + shrunk) / divisor, above)
        odds = shrunk
    return scores


def _shrink_odds(k: int, odds: Floats, below: Floats, above: Floats) -> tuple[Floats, Floats]:
    """The ratio, and 1 minus it, for the polynomials r, r(1 + r) and r(1 + r)(1 + 2r)."""
    if k == 1:
        return below, above
    if k == 2:
        factor = 1 + odds
        ratio = below * factor / (0.5 + np.sqrt(0.25 + below * odds * factor))
        return ratio, above * factor / (factor + odds * ratio)
    factor = (1 + odds) * (1 + 2 * odds)
    # The root 1 + 2r solves root^3 - root = target. This start is within 6 % of it.
    target = 4 * below * odds * factor
    root = np.cbrt(1 + target)
    for _ in range(4):
        square = root * root
        root = (2 * square * root + target) / (3 * square - 1)
    ratio = 2 * below * factor / (root * (root + 1))
    shrunk = odds * ratio
    return ratio, above * factor / (factor + shrunk * (3 + 2 * (odds + shrunk)))
