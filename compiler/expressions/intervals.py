"""Interval arithmetic on arrays: the range of each operation over boxes of its arguments.

NaN at either end means that the operation may be undefined somewhere in the box. An infinite end
means unbounded, so zero times it is zero. Ends are not rounded outward.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from imprel.compiler.arrays import Flags, Floats, Intervals
from imprel.compiler.expressions import special
from imprel.compiler.expressions.operations import AT_POINTS, Op, undefined_where


def may_be_undefined(x: Intervals) -> Flags:
    return np.isnan(x[0]) | np.isnan(x[1])


def _hull(*values: Floats) -> Intervals:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _undefined_where(condition: Flags, x: Intervals) -> Intervals:
    return undefined_where(condition, x[0]), undefined_where(condition, x[1])


def _rising(op: Op) -> Callable[..., Intervals]:
    """For an operation that never falls as any argument rises."""
    at_points = AT_POINTS[op]
    return lambda *x: (at_points(*(each[0] for each in x)), at_points(*(each[1] for each in x)))


def _falling(op: Op) -> Callable[[Intervals], Intervals]:
    at_points = AT_POINTS[op]
    return lambda x: (at_points(x[1]), at_points(x[0]))


def _corners(function: Callable[..., Floats], a: Intervals, b: Intervals) -> Intervals:
    a_ends, b_ends = (x[:1] if x[0] is x[1] else x for x in (a, b))
    return _hull(*(function(left, right) for left in a_ends for right in b_ends))


def _product(function: Callable[..., Floats], a: Intervals, b: Intervals) -> Intervals:
    if b[0] is b[1]:
        a, b = b, a
    if a[0].min() >= 0 and (a[0] is a[1] or b[0].min() >= 0):
        return function(a[0], b[0]), function(a[1], b[1])
    return _corners(function, a, b)


def _multiply(a: Intervals, b: Intervals) -> Intervals:
    try:
        with np.errstate(invalid="raise"):
            return _product(np.multiply, a, b)
    except FloatingPointError:
        product = _product(AT_POINTS[Op.CHAIN], a, b)
        return _undefined_where(may_be_undefined(a) | may_be_undefined(b), product)


def _divide(a: Intervals, b: Intervals) -> Intervals:
    if b[0].min() > 0 and b[0] is b[1]:
        return a[0] / b[0], a[1] / b[0]
    # fmin and fmax pass over inf/inf, whose limits the other corners cover.
    quotients = [top / bottom for top in a for bottom in b]
    pole = ~((b[0] > 0) | (b[1] < 0)) | may_be_undefined(a) | may_be_undefined(b)
    return _undefined_where(pole, (reduce(np.fmin, quotients), reduce(np.fmax, quotients)))


def _abs(x: Intervals) -> Intervals:
    mirrored = -x[0]
    return np.maximum(np.maximum(x[0], -x[1]), 0.0), np.maximum(mirrored, x[1])


def _power(base: Intervals, exponent: Intervals) -> Intervals:
    power = AT_POINTS[Op.POWER]
    if exponent[0] is exponent[1] and np.ndim(exponent[0]) == 0 and exponent[0] > 0:
        low, high = _abs(base) if exponent[0] % 2 == 0 else base
        if exponent[0] % 1:
            low = undefined_where(low < 0, low)  # IEEE gives (-inf)^0.5 a value
        return power(low, exponent[0]), power(high, exponent[0])
    nearest_zero = np.clip(0.0, base[0], base[1])
    result = _hull(*(power(each, end) for each in (*base, nearest_zero) for end in exponent))
    fractional = (exponent[0] != exponent[1]) | (exponent[0] % 1 != 0)
    return _undefined_where((base[0] < 0) & fractional, result)


def _passes(x: Intervals, phase: float, period: float) -> Flags:
    """Whether the interval holds phase + k * period for a whole number k."""
    return np.floor((x[1] - phase) / period) >= (x[0] - phase) / period


def _wave(function: np.ufunc, crest: float) -> Callable[[Intervals], Intervals]:
    def enclose(x: Intervals) -> Intervals:
        if x[0].min() > crest - np.pi and x[1].max() < crest:
            return function(x[0]), function(x[1])
        troughs, crests = (_passes(x, each, 2 * np.pi) for each in (crest + np.pi, crest))
        # A whole wave needs no ends, and those of a vast side are very slow to compute.
        whole = troughs & crests
        low, high = _hull(*(function(np.where(whole, 0.0, end)) for end in x))
        return np.where(troughs, -1.0, low), np.where(crests, 1.0, high)

    return enclose


def _tan(x: Intervals) -> Intervals:
    low, high = np.tan(x[0]), np.tan(x[1])
    pole = (_passes(x, np.pi / 2, np.pi) & (x[0] < x[1])) | (low > high)
    return _undefined_where(pole, (low, high))


def _atan2(y: Intervals, x: Intervals) -> Intervals:
    low, high = _corners(AT_POINTS[Op.ATAN2], y, x)
    crosses_cut = (x[0] < 0) & (y[0] < 0) & (y[1] >= 0) & ~np.isnan(low)
    return np.where(crosses_cut, -np.pi, low), np.where(crosses_cut, np.pi, high)


def _comparison(op: Op) -> Callable[[Intervals, Intervals], Intervals]:
    holds = AT_POINTS[op]
    return lambda a, b: (holds(a[1], b[0]), holds(a[0], b[1]))


def _logic(op: Op) -> Callable[[Intervals, Intervals], Intervals]:
    combine = _rising(op)
    # With one end unknown, the other end must not settle the outcome.
    return lambda a, b: combine(*(_undefined_where(may_be_undefined(x), x) for x in (a, b)))


def _if(condition: Intervals, chosen: Intervals, otherwise: Intervals) -> Intervals:
    always, never = condition[0] == 1, condition[1] == 0
    either = np.minimum(chosen[0], otherwise[0]), np.maximum(chosen[1], otherwise[1])
    low, high = (
        np.where(always, chosen[end], np.where(never, otherwise[end], either[end]))
        for end in (0, 1)
    )
    return _undefined_where(may_be_undefined(condition), (low, high))


def _impulse(x: Intervals) -> Intervals:
    high = np.where((x[0] <= 0) & (x[1] >= 0), np.inf, 0.0)
    return _undefined_where(may_be_undefined(x), (np.zeros_like(high), high))


def _chain(a: Intervals, b: Intervals) -> Intervals:
    low, high = _multiply(a, b)
    if np.isnan(low.min()) or np.isnan(high.min()):
        zero = ((a[0] == 0) & (a[1] == 0)) | ((b[0] == 0) & (b[1] == 0))
        return np.where(zero, 0.0, low), np.where(zero, 0.0, high)
    return low, high


_RISING = (
    *(Op.ADD, Op.SQRT, Op.EXP, Op.LOG, Op.LOG10, Op.ASIN, Op.ATAN, Op.SINH, Op.TANH),
    *(Op.SIGN, Op.MIN, Op.MAX, Op.ERF, Op.PHI, Op.RANK),
)

OVER_BOXES: dict[Op, Callable[..., Intervals]] = {
    **{op: _rising(op) for op in _RISING},
    **{op: _falling(op) for op in (Op.NEGATE, Op.ACOS, Op.NOT)},
    **{op: _comparison(op) for op in (Op.LESS, Op.LESS_EQUAL)},
    **{op: _logic(op) for op in (Op.AND, Op.OR)},
    Op.SUBTRACT: lambda a, b: (a[0] - b[1], a[1] - b[0]),
    Op.MULTIPLY: _multiply,
    Op.DIVIDE: _divide,
    Op.POWER: _power,
    Op.SIN: _wave(np.sin, np.pi / 2),
    Op.COS: _wave(np.cos, 0.0),
    Op.TAN: _tan,
    Op.ATAN2: _atan2,
    Op.COSH: lambda x: _rising(Op.COSH)(_abs(x)),
    Op.ABS: _abs,
    Op.HYPOT: lambda a, b: _rising(Op.HYPOT)(_abs(a), _abs(b)),
    Op.IF: _if,
    Op.SPECIAL: special.over_boxes,
    Op.IMPULSE: _impulse,
    Op.CHAIN: _chain,
}
