"""Random formulas of three inputs, and boxes for them."""

import itertools

import numpy as np
from hypothesis import strategies as st

from imprel.compiler.expressions.graph import GraphBuilder
from imprel.compiler.expressions.operations import Op

_UNARY = [
    "negate",
    "sqrt",
    "exp",
    "log",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "abs",
    "sign",
    "erf",
    "Phi",
]
_BINARY = ["+", "+", "-", "-", "*", "*", "/", "^", "min", "max", "hypot", "atan2"]
_NUMBERS = st.sampled_from([-2, -1, -0.5, 0, 0.3, 0.5, 1, 2, 3])


@st.composite
def formulas(draw):
    builder = GraphBuilder()
    inputs = [builder.variable(index) for index in range(3)]
    known = list(inputs)

    def operand():
        if draw(st.integers(0, 4)) == 4:
            return builder.constant(draw(_NUMBERS))
        return draw(st.sampled_from(known[::-1]))

    def condition():
        test = builder.apply(draw(st.sampled_from([Op.LESS, Op.LESS_EQUAL])), operand(), operand())
        op = draw(st.sampled_from([None, None, None, Op.NOT, Op.AND, Op.OR]))
        if op is None:
            return test
        return builder.apply(op, test) if op is Op.NOT else builder.apply(op, test, condition())

    for _ in range(draw(st.integers(1, 7))):
        kind = draw(st.sampled_from(["binary"] * 4 + ["unary"] * 3 + ["if", "rank"]))
        if kind == "unary":
            node = builder.apply(Op(draw(st.sampled_from(_UNARY))), known[-1])
        elif kind == "binary":
            pair = draw(st.permutations([known[-1], operand()]))
            node = builder.apply(Op(draw(st.sampled_from(_BINARY))), *pair)
        elif kind == "if":
            node = builder.apply(Op.IF, condition(), known[-1], operand())
        else:
            node = builder.apply(Op.RANK, builder.constant(2), known[-1], operand(), operand())
        known.append(node)
    return builder, inputs, known[-1]


def boxes():
    start = st.integers(-40, 40).map(lambda tenths: tenths / 10) | st.sampled_from([-1, -0.5, 0])
    width = st.sampled_from([0, 0.01, 0.5, 1, 2.5, 7])
    side = st.tuples(start, width).map(lambda pair: (pair[0], pair[0] + pair[1]))
    return st.lists(side, min_size=3, max_size=3)


def points_in(box):
    """Its corners, the points where a coordinate is at or beside zero, and random ones."""
    low, high = np.array(box).T
    near_zero = np.clip([[-1e-9], [0], [1e-9]], low, high)
    special = itertools.product(*zip(low, high, *near_zero, strict=True))
    random = np.random.default_rng(0).uniform(low, high, (200, len(box)))
    return np.vstack([list(special), random]).T
