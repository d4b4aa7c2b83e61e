"""The operations that formulas are made of, and their values at points.

NaN means undefined. It spreads to every result that needs the undefined value.
Truth values are 0 and 1.
"""

import enum
from collections.abc import Callable

import numpy as np
from scipy import special

from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.special import at_points as special_at_points


class Op(enum.Enum):
    """What a node of the graph does."""

    # An enum hashes its name in Python, which every node and every step of a program would pay for.
    __hash__ = object.__hash__

    CONSTANT = "constant"
    VARIABLE = "variable"
    PARAMETER = "parameter"
    # A call of a black box, which only a backend can evaluate.
    EXTERN = "extern"
    ADD = "+"
    SUBTRACT = "-"
    MULTIPLY = "*"
    DIVIDE = "/"
    POWER = "^"
    NEGATE = "negate"
    SQRT = "sqrt"
    EXP = "exp"
    LOG = "log"
    LOG10 = "log10"
    SIN = "sin"
    COS = "cos"
    TAN = "tan"
    ASIN = "asin"
    ACOS = "acos"
    ATAN = "atan"
    ATAN2 = "atan2"
    SINH = "sinh"
    COSH = "cosh"
    TANH = "tanh"
    ABS = "abs"
    SIGN = "sign"
    MIN = "min"
    MAX = "max"
    HYPOT = "hypot"
    ERF = "erf"
    PHI = "Phi"
    LESS = "<"
    LESS_EQUAL = "<="
    AND = "and"
    OR = "or"
    NOT = "not"
    IF = "if"
    # The k-th smallest of its arguments after the first, which is the constant k.
    RANK = "rank"
    # A function of `special.py`, which the constant that is its first argument names.
    SPECIAL = "special"
    # In derivatives only: the slope of a unit step, and a product in which zero beats NaN.
    IMPULSE = "impulse"
    CHAIN = "chain"


# Of the operations that make a sum, the sign of each argument.
TERM_SIGNS = {Op.ADD: (1, 1), Op.SUBTRACT: (1, -1), Op.NEGATE: (-1,)}
COMPARISONS = (Op.LESS, Op.LESS_EQUAL)
# The value is one of these arguments.
CHOICES = dict.fromkeys((Op.MIN, Op.MAX), slice(None)) | dict.fromkeys(
    (Op.IF, Op.RANK), slice(1, None)
)
# The value is zero only where one of these arguments is.
FACTORS = {Op.MULTIPLY: slice(None)} | dict.fromkeys(
    (Op.DIVIDE, Op.POWER, Op.NEGATE, Op.ABS, Op.SINH, Op.TANH, Op.ATAN, Op.ERF), slice(1)
)


def undefined_where(condition: object, values: Floats) -> Floats:
    return np.where(condition, np.nan, values) if np.count_nonzero(condition) else values  # type: ignore[call-overload]


def _divide(numerator: Floats, denominator: Floats) -> Floats:
    return undefined_where(denominator == 0, numerator / denominator)


def _power(base: Floats, exponent: Floats) -> Floats:
    if np.ndim(exponent) == 0 and exponent > 0:
        return base * base if exponent == 2 else np.power(base, exponent)
    # IEEE says NaN^0 = 1^NaN = 1, which would hide an undefined value.
    undefined = ((base == 0) & (exponent < 0)) | np.isnan(base) | np.isnan(exponent)
    return undefined_where(undefined, np.power(base, exponent))


def _compare(holds: Callable[[Floats, Floats], object]) -> Callable[[Floats, Floats], Floats]:
    def compare(left: Floats, right: Floats) -> Floats:
        truth = np.asarray(holds(left, right), dtype=float)
        return undefined_where(np.isnan(left) | np.isnan(right), truth)

    return compare


def _if(condition: Floats, chosen: Floats, otherwise: Floats) -> Floats:
    return undefined_where(np.isnan(condition), np.where(condition == 1, chosen, otherwise))


def _hypot(x: Floats, y: Floats) -> Floats:
    # NumPy's own guards against overflow at five times the cost, so it is kept for where that is.
    length = np.sqrt(x * x + y * y)
    if length.size and length.min() > 1e-140 and length.max() < 1e140:
        return length
    return undefined_where(np.isnan(x) | np.isnan(y), np.hypot(x, y))


def _rank(rank: Floats, *parts: Floats) -> Floats:
    ordered = np.sort(np.broadcast_arrays(*parts), axis=0)
    return undefined_where(np.isnan(ordered[-1]), ordered[int(rank) - 1])


AT_POINTS: dict[Op, Callable[..., Floats]] = {
    Op.ADD: np.add,
    Op.SUBTRACT: np.subtract,
    Op.MULTIPLY: np.multiply,
    Op.DIVIDE: _divide,
    Op.POWER: _power,
    Op.NEGATE: np.negative,
    Op.SQRT: np.sqrt,
    Op.EXP: np.exp,
    Op.LOG: lambda x: undefined_where(x == 0, np.log(x)),
    Op.LOG10: lambda x: undefined_where(x == 0, np.log10(x)),
    Op.SIN: np.sin,
    Op.COS: np.cos,
    Op.TAN: np.tan,
    Op.ASIN: np.arcsin,
    Op.ACOS: np.arccos,
    Op.ATAN: np.arctan,
    # Adding zero turns -0.0 into 0.0, so that the sign of a zero never picks the branch.
    Op.ATAN2: lambda y, x: np.arctan2(y + 0.0, x + 0.0),
    Op.SINH: np.sinh,
    Op.COSH: np.cosh,
    Op.TANH: np.tanh,
    Op.ABS: np.abs,
    Op.SIGN: np.sign,
    Op.MIN: np.minimum,
    Op.MAX: np.maximum,
    Op.HYPOT: _hypot,
    Op.ERF: special.erf,
    Op.PHI: special.ndtr,
    Op.LESS: _compare(np.less),
    Op.LESS_EQUAL: _compare(np.less_equal),
    # One side can settle `and` and `or`, so `x > 0 and log(x) < 1` is defined everywhere.
    Op.AND: lambda a, b: np.where((a == 0) | (b == 0), 0.0, np.minimum(a, b)),
    Op.OR: lambda a, b: np.where((a == 1) | (b == 1), 1.0, np.maximum(a, b)),
    Op.NOT: lambda a: 1.0 - a,
    Op.IF: _if,
    Op.RANK: _rank,
    Op.SPECIAL: special_at_points,
    Op.IMPULSE: lambda x: 0.0 * np.sign(x),
    Op.CHAIN: lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
}
