"""Interval arithmetic that rounds outward, so that each result holds the exact one.

No end is NaN, no low end is +inf and no high end is -inf. Callers turn NumPy's warnings off.
With `exact`, a result that needed no rounding is not widened, which keeps a tie a tie.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from imprel.compiler.arrays import Flags, Floats, Intervals
from imprel.compiler.expressions.enclosure import interval, point
from imprel.compiler.expressions.intervals import OVER_BOXES
from imprel.compiler.expressions.operations import Op
from imprel.compiler.laws.numerics import LARGEST

# One unit in the last place for the operation, and one for the widening itself.
_ARITHMETIC = 2.0**-51
# NumPy's functions are good to 4 units, and SciPy's normal CDF to 1,000 at its furthest.
FUNCTION_MARGIN = 1e-12
_UNDERFLOW = 1e-300
_VALUES = {
    **dict.fromkeys((Op.SIN, Op.COS, Op.TANH, Op.ERF), (-1.0, 1.0)),
    **dict.fromkeys((Op.EXP, Op.ACOS), (0.0, math.inf)),
    Op.COSH: (1.0, math.inf),
    Op.PHI: (0.0, 1.0),
}


def around(number: Fraction) -> Intervals:
    if abs(number) > LARGEST:
        return interval(LARGEST, math.inf) if number > 0 else interval(-math.inf, -LARGEST)
    nearest = float(number)
    if nearest.as_integer_ratio() == number.as_integer_ratio():
        return point(nearest)
    return interval(math.nextafter(nearest, -math.inf), math.nextafter(nearest, math.inf))


def outward(x: Intervals, share: float = _ARITHMETIC) -> Intervals:
    low, high = x
    return (
        np.minimum(low * (1 - np.copysign(share, low)), LARGEST),
        np.maximum(high * (1 + np.copysign(share, high)), -LARGEST),
    )


def negate(x: Intervals) -> Intervals:
    return -x[1], -x[0]


def sum_down(x: Floats, y: Floats) -> Floats:
    """The greatest float that is not above x + y, by Knuth's error-free sum."""
    total = x + y
    part = total - x
    error = (x - (total - part)) + (y - part)
    return np.where(error < 0, np.nextafter(total, -np.inf), np.minimum(total, LARGEST))


def add(a: Intervals, b: Intervals, exact: bool = False) -> Intervals:
    if exact:
        return sum_down(a[0], b[0]), -sum_down(-a[1], -b[1])
    return outward((a[0] + b[0], a[1] + b[1]))


def subtract(a: Intervals, b: Intervals) -> Intervals:
    return add(a, negate(b))


def multiply(a: Intervals, b: Intervals, exact: bool = False) -> Intervals:
    found, widened = _computed(OVER_BOXES[Op.MULTIPLY], _ARITHMETIC, a, b)
    return either(_is_short(a) & _is_short(b), found, widened) if exact else widened


def divide(a: Intervals, b: Intervals, exact: bool = False) -> Intervals:
    """Division by an interval that only touches zero is unbounded on one side only."""
    low, high = b[0] + 0.0, b[1] + 0.0
    least = np.where((high < 0) | (low >= 0), 1 / high, -np.inf)
    most = np.where((low > 0) | ((high <= 0) & (low < 0)), 1 / low, np.inf)
    widened = multiply(a, outward((least, most), 4 * _ARITHMETIC))
    if not exact:
        return widened
    quotient = point(a[0] / low)
    whole = _is_short(b) & _is_short(quotient) & (quotient[0] * low == a[0]) & (a[0] == a[1])
    return either(whole, quotient, widened)


def power(base: Intervals, exponent: Fraction, exact: bool = False) -> Intervals:
    """A fractional power takes no base below zero."""
    if exponent < 0:
        return divide(point(1.0), power(base, -exponent, exact), exact)
    if exponent in (0, 1):
        return base if exponent else point(1.0)
    if exponent.denominator > 1:
        base = np.maximum(base[0], 0.0), np.maximum(base[1], 0.0)
    margin = _ARITHMETIC if exponent == 2 else FUNCTION_MARGIN
    found, (low, high) = _computed(OVER_BOXES[Op.POWER], margin, base, point(float(exponent)))
    widened = low if exponent % 2 == 1 else np.maximum(low, 0.0), high
    if not exact:
        return widened
    if exponent == Fraction(1, 2):
        root = point(np.sqrt(base[0]))
        whole = _is_short(root) & (root[0] * root[0] == base[0]) & (base[0] == base[1])
        return either(whole, root, widened)
    if exponent.denominator > 1:
        return widened
    small = (base[0] % 1 == 0) & (np.abs(found[0]) < 2.0**40) & (base[0] == base[1])
    widened = either(small, point(np.round(found[0])), widened)
    return either(_is_short(base), found, widened) if exponent == 2 else widened


def function(op: Op, x: Intervals) -> Intervals:
    """Of one argument. Where that strays from the domain, the nearest end of it stands in."""
    if op is Op.ABS:
        return OVER_BOXES[op](x)
    if op is Op.LOG:
        low, high = np.log(np.maximum(x[0], 0.0)), np.log(np.maximum(x[1], 0.0))
        return outward((low, high), FUNCTION_MARGIN)
    if op in (Op.ASIN, Op.ACOS):
        x = np.clip(x[0], -1, 1), np.clip(x[1], -1, 1)
    low, high = _computed(OVER_BOXES[op], FUNCTION_MARGIN, x)[1]
    if op in (Op.SIN, Op.COS):
        # So far out, rounding can hide a crest.
        far = np.maximum(-x[0], x[1]) > 1e8
        low, high = np.where(far, -1.0, low), np.where(far, 1.0, high)
    if op is Op.ERF:
        # SciPy raises no flag when it underflows.
        low, high = low - _UNDERFLOW * (low != 0), high + _UNDERFLOW * (high != 0)
    least, most = _VALUES.get(op, (-math.inf, math.inf))
    return np.fmax(low, least), np.fmin(high + _UNDERFLOW * (op is Op.PHI), most)


def _computed(
    compute: Callable[..., Intervals], share: float, *arguments: Intervals
) -> tuple[Intervals, Intervals]:
    """As computed, and widened."""
    try:
        with np.errstate(under="raise"):
            found = compute(*arguments)
    except FloatingPointError:
        found = compute(*arguments)
        low, high = outward(found, share)
        positive = all(np.min(each[0]) >= 0 for each in arguments) and np.min(low) >= 0
        return found, (
            np.where(np.abs(low) < _UNDERFLOW, 0.0 if positive else -_UNDERFLOW, low),
            np.where(np.abs(high) < _UNDERFLOW, _UNDERFLOW, high),
        )
    return found, outward(found, share)


def _is_short(x: Intervals) -> Flags:
    """A point with so few digits that a product of two is exact."""
    return (x[0] == x[1]) & (np.asarray(x[0]).astype(np.float32) == x[0]) & np.isfinite(x[0])


def either(condition: Flags, chosen: Intervals, otherwise: Intervals) -> Intervals:
    return (
        np.where(condition, chosen[0], otherwise[0]),
        np.where(condition, chosen[1], otherwise[1]),
    )
