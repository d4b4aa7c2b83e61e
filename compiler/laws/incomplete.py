"""The gamma and beta distributions at any depth in their tails.

SciPy's functions serve in the body. In the tails they underflow or lose digits, so continued
fractions give the logarithm of the probability and Newton's method inverts it. The variables are
the gamma's logarithm and the beta's logit: they cannot underflow, and their densities are
log-concave, so Newton's method converges from the far side without overshooting.

No inverse of SciPy's is trusted: each value is put back into the forward function, and solved for
if it misses. `betaincinv` is far off where a shape is exactly 1000.
"""

import math

import numpy as np
from scipy import special

from imprel.compiler.arrays import Floats
from imprel.compiler.laws.numerics import (
    LOG_HALF,
    LOG_ROOT_TWO_PI,
    LOG_UNDERFLOW,
    Numbers,
    log_complement,
    softplus,
    solve_rising,
)
from imprel.compiler.laws.tabulated import tabulated, using_tables

# SciPy's inverses are used within this many standard scores.
_BODY = 4.0
# Beyond the body, this many terms of each continued fraction reach rounding error.
_DEPTH = 40
# An inverse is kept if the forward function gives its probability back to within this share.
# That for a shape comes from a coarser search.
_ROUND_TRIP, _SHAPE_TRIP = 1e-10, 1e-6


def _flat(*arrays: Numbers) -> tuple[tuple[int, ...], list[Floats]]:
    spread = np.broadcast_arrays(*arrays)
    return spread[0].shape, [np.asarray(array, dtype=float).ravel() for array in spread]


def _checked(inverse: np.ufunc, forward: np.ufunc, tails: Numbers, *shapes: Numbers) -> Floats:
    """The values that have these tails, or NaN where the forward function says otherwise."""
    values = inverse(*shapes, tails)
    return np.where(np.abs(forward(*shapes, values) - tails) <= _ROUND_TRIP * tails, values, np.nan)


def gamma_log_density(logs: Numbers, shape: Numbers) -> Floats:
    """The log density of a gamma variable's logarithm."""
    # Measured from the mode, so that a large shape cancels nothing.
    log_shape = np.log(shape)
    offset = logs - log_shape
    stirling = 0.5 * log_shape - LOG_ROOT_TWO_PI - (1 - 1 / (30 * shape * shape)) / (12 * shape)
    peak = np.where(shape > 300, stirling, shape * (log_shape - 1) - special.gammaln(shape))
    return peak + shape * (offset - np.expm1(offset))


def _gamma_log_below(logs: Floats, shape: Floats) -> Floats:
    values = np.exp(logs)
    result = np.log(special.gammainc(shape, values))
    far = (values < shape - _BODY * np.sqrt(shape)) | (values < 1e-8 * shape)
    if far.any():
        x, a = values[far], shape[far]
        fraction = a - x + _DEPTH
        for term in range(_DEPTH, 0, -1):
            fraction = a - x + (term - 1) + term * x / fraction
        result[far] = gamma_log_density(logs[far], a) - np.log(fraction)
    return result


def _gamma_log_above(logs: Floats, shape: Floats) -> Floats:
    values = np.exp(np.minimum(logs, -LOG_UNDERFLOW))
    result = np.log(special.gammaincc(shape, values))
    far = values > shape + _BODY * (np.sqrt(shape) + 1)
    if far.any():
        x, a = values[far], shape[far]
        fraction = x - a + 2 * _DEPTH + 1
        for term in range(_DEPTH, 0, -1):
            fraction = x - a + (2 * term - 1) + term * (a - term) / fraction
        result[far] = gamma_log_density(np.log(x), a) - np.log(fraction)
    tiny = logs < LOG_UNDERFLOW
    if tiny.any():
        result[tiny] = log_complement(_gamma_log_below(logs[tiny], shape[tiny]))
    return result


def gamma_score(logs: Numbers, shape: Numbers) -> Floats:
    """The normal score of a gamma variable with this logarithm."""
    size, (logs, shape) = _flat(logs, shape)
    below = _gamma_log_below(logs, shape)
    scores = special.ndtri_exp(below)
    upper = below > LOG_HALF
    scores[upper] = -special.ndtri_exp(_gamma_log_above(logs[upper], shape[upper]))
    return scores.reshape(size)


@tabulated
def gamma_log_quantile(scores: Numbers, shape: Numbers) -> Floats:
    size, (scores, shape) = _flat(scores, shape)
    small = special.ndtr(-np.abs(scores))
    logs = np.full(scores.shape, -np.inf)
    for side, inverse, forward in (
        (scores <= 0, special.gammaincinv, special.gammainc),
        (scores > 0, special.gammainccinv, special.gammaincc),
    ):
        body = side & (np.abs(scores) <= _BODY)
        logs[body] = np.log(_checked(inverse, forward, small[body], shape[body]))
    rest = ~(logs > LOG_UNDERFLOW)
    for side, sign in ((rest & (scores <= 0), 1), (rest & (scores > 0), -1)):
        if side.any():
            logs[side] = _solve_gamma(special.log_ndtr(sign * scores[side]), shape[side], sign)
    return logs.reshape(size)


def _solve_gamma(target: Floats, shape: Floats, sign: int) -> Floats:
    """Where the lower (sign 1) or upper (sign -1) tail has the log probability `target`."""
    log_tail = _gamma_log_below if sign > 0 else _gamma_log_above

    def residual(logs: Floats) -> tuple[Floats, Floats]:
        tail = log_tail(logs, shape)
        return sign * (tail - target), np.exp(gamma_log_density(logs, shape) - tail)

    # The bracket comes from the series' first term and from Bernstein's inequality.
    reach = np.sqrt(-2 * shape * target)
    below = target if sign > 0 else log_complement(target)
    low = (below + special.gammaln(shape + 1)) / shape
    high = np.log(shape + reach - target)
    if sign > 0:
        start = np.fmax(low, np.log(shape - reach))
    else:
        start = np.where(low < LOG_UNDERFLOW, low, high)
    return solve_rising(residual, start, low - 1, high + 1, floor=1e-2)


def beta_log_density(logits: Numbers, a: Numbers, b: Numbers) -> Floats:
    """The log density of a beta variable's logit."""
    return -a * softplus(-logits) - b * softplus(logits) - special.betaln(a, b)


def _beta_log_below(logits: Floats, a: Floats, b: Floats) -> Floats:
    nearer = special.expit(-np.abs(logits))
    left = logits <= 0
    result = np.empty(logits.shape)
    result[left] = np.log(special.betainc(a[left], b[left], nearer[left]))
    result[~left] = np.log(special.betaincc(b[~left], a[~left], nearer[~left]))
    top = logits > -LOG_UNDERFLOW
    if top.any():
        result[top] = log_complement(_beta_fraction(-logits[top], b[top], a[top]))
    far = ((result < -200) | (logits < LOG_UNDERFLOW)) & ~top
    if far.any():
        result[far] = _beta_fraction(logits[far], a[far], b[far])
    return result


def _beta_fraction(logits: Floats, a: Floats, b: Floats) -> Floats:
    x = special.expit(logits)
    fraction = np.ones(x.shape)
    for term in range(_DEPTH // 2, -1, -1):
        middle = a + 2 * term
        fraction = 1 - (a + term) * (a + b + term) * x / (middle * (middle + 1) * fraction)
        if term:
            fraction = 1 + term * (b - term) * x / ((middle - 1) * middle * fraction)
    return beta_log_density(logits, a, b) - np.log(a * fraction)


def beta_log_below(logits: Numbers, a: Numbers, b: Numbers) -> Floats:
    """The log probability that a beta variable's logit is below `logits`."""
    size, arrays = _flat(logits, a, b)
    return _beta_log_below(*arrays).reshape(size)


@tabulated
def beta_logit_quantile(scores: Numbers, a: Numbers, b: Numbers) -> Floats:
    # A mirrored beta is a beta, so only lower tails are needed.
    upper = scores > 0
    size, (scores, a, b) = _flat(-np.abs(scores), np.where(upper, b, a), np.where(upper, a, b))
    below = special.ndtr(scores)
    body = scores >= -_BODY
    logits = np.full(scores.shape, np.nan)
    logits[body] = special.logit(
        _checked(special.betaincinv, special.betainc, below[body], a[body], b[body])
    )
    # Near 1 the value has lost the digits of its logit.
    top = body & ~(logits <= 4)
    logits[top] = -special.logit(
        _checked(special.betainccinv, special.betaincc, below[top], b[top], a[top])
    )
    rest = ~(np.abs(logits) < -LOG_UNDERFLOW)
    if rest.any():
        logits[rest] = _solve_beta(special.log_ndtr(scores[rest]), a[rest], b[rest])
    logits = logits.reshape(size)
    return np.where(upper, -logits, logits)


def _solve_beta(target: Floats, a: Floats, b: Floats) -> Floats:
    def residual(logits: Floats) -> tuple[Floats, Floats]:
        tail = _beta_log_below(logits, a, b)
        return tail - target, np.exp(beta_log_density(logits, a, b) - tail)

    # The logit's density lies under both of its exponential asymptotes.
    log_beta = special.betaln(a, b)
    low = (target + np.log(a) + log_beta) / a
    high = -(log_complement(target) + np.log(b) + log_beta) / b
    return solve_rising(residual, low, low - 1, high + 1, floor=1e-2)


def gamma_quantile(tail: float, shape: float, upper: bool = False) -> float:
    """The value that has this probability below it, or above it if `upper`."""
    score = np.array([-special.ndtri(tail) if upper else special.ndtri(tail)])
    with np.errstate(all="ignore"), using_tables(False):
        return float(np.exp(gamma_log_quantile(score, shape))[0])


def beta_quantile(tail: float, a: float, b: float, upper: bool = False) -> float:
    """The value that has this probability below it, or above it if `upper`."""
    pair = (
        (special.betainccinv, special.betaincc) if upper else (special.betaincinv, special.betainc)
    )
    if not np.isnan(value := _checked(*pair, tail, a, b)):
        return float(value)
    score = np.array([-special.ndtri(tail) if upper else special.ndtri(tail)])
    with np.errstate(all="ignore"), using_tables(False):
        return float(special.expit(beta_logit_quantile(score, a, b))[0])


def student_quantile(tail: float, freedom: float) -> float:
    """The value of Student's t that has this probability above it, which is below one half."""
    if not np.isnan(value := _checked(special.stdtrit, special.stdtr, tail, freedom)):
        return -float(value)
    share = beta_quantile(2 * tail, freedom / 2, 0.5)
    return math.sqrt(freedom * (1 - share) / share)


def beta_shape(tail: Numbers, b: Numbers, value: Numbers) -> Floats:
    """The shape `a` with which this probability lies below the value, or else NaN."""
    a = special.btdtria(tail, b, value)
    return np.where(np.abs(special.betainc(a, b, value) - tail) <= _SHAPE_TRIP * tail, a, np.nan)
