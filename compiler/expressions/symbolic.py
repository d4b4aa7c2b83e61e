"""The smooth operations as sympy expressions, and sympy's results as nodes again.

sympy sees one operation at a time. Given a whole formula it would cancel `x/x`, hiding an
undefined value, and its rewriting could widen an enclosure.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import sympy

from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op

# sympy calls these by the names that models do.
_NAMESAKES = (
    *(Op.EXP, Op.LOG, Op.ERF, Op.SINH, Op.COSH, Op.TANH),
    *(Op.SIN, Op.COS, Op.TAN, Op.ASIN, Op.ACOS, Op.ATAN, Op.ATAN2),
)
_FUNCTIONS = {op: getattr(sympy, op.value) for op in _NAMESAKES}
_OPERATIONS = {function: op for op, function in _FUNCTIONS.items()}
FORMS: dict[Op, Callable[..., Any]] = {
    **_FUNCTIONS,
    Op.ADD: lambda a, b: a + b,
    Op.SUBTRACT: lambda a, b: a - b,
    Op.MULTIPLY: lambda a, b: a * b,
    Op.DIVIDE: lambda a, b: a / b,
    Op.POWER: lambda a, b: a**b,
    Op.NEGATE: lambda a: -a,
    Op.SQRT: sympy.sqrt,
    Op.LOG10: lambda a: sympy.log(a) / sympy.log(10),
    Op.HYPOT: lambda a, b: sympy.sqrt(a**2 + b**2),
    Op.PHI: lambda a: (1 + sympy.erf(a / sympy.sqrt(2))) / 2,
}
_SYMBOLS = sympy.symbols("a b")
# Small, yet its powers between -1 and 0 do not overflow.
_NEAR_ZERO = 1e-300


def smooth_partial(
    builder: GraphBuilder, op: Op, arguments: Sequence[NodeId], position: int
) -> NodeId:
    """The derivative of a smooth operation with respect to one of its arguments."""
    nodes = dict(zip(_SYMBOLS, arguments, strict=False))
    return to_node(builder, _rule(op, len(arguments), position), nodes)


@cache
def _rule(op: Op, count: int, position: int) -> Any:
    # powsimp turns b*a^b/a into b*a^(b - 1), which is defined at a = 0.
    derivative = sympy.diff(FORMS[op](*_SYMBOLS[:count]), _SYMBOLS[position])
    return sympy.powsimp(derivative) if op is Op.POWER else derivative


def to_node(builder: GraphBuilder, expression: Any, nodes: dict[Any, NodeId]) -> NodeId:
    if expression.is_Symbol:
        return nodes[expression]
    if expression.is_number:
        return builder.constant(float(expression))
    parts = [to_node(builder, part, nodes) for part in expression.args]
    if expression.is_Pow:
        return _power(builder, *parts)
    if expression.is_Add or expression.is_Mul:
        op = Op.ADD if expression.is_Add else Op.MULTIPLY
        return reduce(lambda left, right: builder.apply(op, left, right), parts)
    return builder.apply(_OPERATIONS[expression.func], *parts)


def _power(builder: GraphBuilder, base: NodeId, exponent: NodeId) -> NodeId:
    value = builder.value_of(exponent)
    if value is not None and -1 < value < 0:
        # A root is defined at zero, where its slope is infinite: keep the slope's sign there.
        base = builder.apply(Op.MAX, base, builder.constant(_NEAR_ZERO))
    if value is not None and value < 0:
        positive = builder.apply(Op.POWER, base, builder.constant(-value))
        return builder.apply(Op.DIVIDE, builder.constant(1), positive)
    if value == 0.5:
        return builder.apply(Op.SQRT, base)
    return builder.apply(Op.POWER, base, exponent)
