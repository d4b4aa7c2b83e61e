"""Enclosures hold every point's value, and derivatives and rewrites agree with the formula."""

import math

import numpy as np
import pytest
from formulas import boxes, formulas, points_in
from hypothesis import given, settings

from imprel.compiler.expressions.derivatives import gradient
from imprel.compiler.expressions.enclosure import Program, as_ends, interval
from imprel.compiler.expressions.graph import GraphBuilder
from imprel.compiler.expressions.guards import guard_branches
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.structure import directions, enclosure_is_exact

INF = math.inf


def enclose(op, *ends):
    builder = GraphBuilder()
    inputs = [builder.variable(index) for index in range(len(ends))]
    root = builder.apply(op, *inputs)
    program = Program(builder.nodes, inputs, [root])
    return as_ends(program.enclose([interval(*each) for each in ends])[0])


def values(builder, inputs, root, points):
    found = Program(builder.nodes, inputs, [root]).evaluate(list(points))[0]
    return np.broadcast_to(found, points.shape[1:])


@pytest.mark.parametrize(
    ("op", "arguments", "expected"),
    [
        (Op.SIN, [(1, 2)], (math.sin(1), 1)),
        (Op.SIN, [(4, 5)], (-1, math.sin(4))),
        (Op.SIN, [(-INF, 0)], (-1, 1)),
        (Op.COS, [(-1, 0.5)], (math.cos(1), 1)),
        (Op.COS, [(3, 7)], (-1, 1)),
        (Op.TAN, [(2, 4)], (math.tan(2), math.tan(4))),
        (Op.POWER, [(-2, 1), (2, 2)], (0, 4)),
        (Op.POWER, [(-2, 1), (3, 3)], (-8, 1)),
        (Op.POWER, [(-2, -1), (-2, -2)], (0.25, 1)),
        (Op.POWER, [(0.5, 2), (-1, 2)], (0.25, 4)),
        (Op.MULTIPLY, [(0, 1), (2, INF)], (0, INF)),
        (Op.DIVIDE, [(1, INF), (2, INF)], (0, INF)),
        (Op.ABS, [(-3, 2)], (0, 3)),
        (Op.COSH, [(-1, 2)], (1, math.cosh(2))),
        (Op.HYPOT, [(-3, 3), (4, 4)], (4, 5)),
        (Op.ATAN2, [(-1, 1), (-2, -1)], (-math.pi, math.pi)),
        (Op.ATAN2, [(0, 1), (-1, 1)], (0, math.pi)),
    ],
)
def test_known_ranges(op, arguments, expected):
    assert enclose(op, *arguments) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("op", "arguments"),
    [
        (Op.DIVIDE, [(1, 2), (-1, 1)]),
        (Op.DIVIDE, [(1, 2), (0, 1)]),
        (Op.POWER, [(-1, 1), (-2, -2)]),
        (Op.POWER, [(-1, 1), (0.5, 0.5)]),
        (Op.POWER, [(-2, -1), (1, 2)]),
        (Op.SQRT, [(-1, 1)]),
        (Op.LOG, [(0, 1)]),
        (Op.TAN, [(1, 2)]),
        (Op.ACOS, [(0, 2)]),
    ],
)
def test_a_box_with_an_undefined_point_is_flagged(op, arguments):
    assert math.isnan(enclose(op, *arguments)[0])


@settings(max_examples=600)
@given(formulas(), boxes())
def test_every_point_lies_in_the_enclosure(formula, box):
    builder, inputs, root = formula
    program = Program(builder.nodes, inputs, [root])
    low, high = as_ends(program.enclose([interval(*each) for each in box])[0])
    found = values(builder, inputs, root, points_in(box))
    if not math.isnan(low) and not np.isinf([low, high]).any():
        slack = 1e-9 * max(abs(low), abs(high), 1e-6)
        assert ((found >= low - slack) & (found <= high + slack)).all()


@settings(max_examples=300)
@given(formulas(), boxes())
def test_guarding_branches_changes_no_value(formula, box):
    builder, inputs, root = formula
    guarded, points = guard_branches(builder, root), points_in(box)
    np.testing.assert_array_equal(
        values(builder, inputs, guarded, points), values(builder, inputs, root, points)
    )


@settings(max_examples=400)
@given(formulas(), boxes())
def test_a_proved_direction_holds_along_every_line(formula, box):
    builder, inputs, root = formula
    for axis, direction in enumerate(directions(builder.finish(), root, inputs, box)):
        if direction:
            first = points_in(box)
            second = first.copy()
            second[axis] = first[axis] + np.linspace(0, 1, first.shape[1]) * (
                box[axis][1] - first[axis]
            )
            second[axis] = np.minimum(second[axis], box[axis][1])
            before, after = (values(builder, inputs, root, each) for each in (first, second))
            usable = np.isfinite(before) & np.isfinite(after)
            before, after = before[usable], after[usable]
            assert (direction * (after - before) >= -1e-9 * (1 + np.abs(before))).all()


SMOOTH = [
    "sqrt",
    "exp",
    "log",
    "log10",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "erf",
    "Phi",
    "negate",
    "abs",
]


@pytest.mark.parametrize("name", [*SMOOTH, "+", "-", "*", "/", "^", "atan2", "hypot", "min", "max"])
def test_derivatives_match_differences(name):
    builder = GraphBuilder()
    inputs = [builder.variable(index) for index in range(1 if name in SMOOTH else 2)]
    root = builder.apply(Op(name), *inputs)
    at = np.array([[0.3, 0.8], [0.7, 0.4]])[: len(inputs)]
    for axis, slope in enumerate(gradient(builder, root, inputs)):
        step = 1e-6 * np.eye(len(inputs))[:, [axis]]
        rise = values(builder, inputs, root, at + step) - values(builder, inputs, root, at - step)
        assert values(builder, inputs, slope, at) == pytest.approx(rise / 2e-6, rel=1e-7)


def test_a_pole_proves_no_direction():
    builder = GraphBuilder()
    x = builder.variable(0)
    root = builder.apply(Op.DIVIDE, builder.constant(1), x)
    assert directions(builder.finish(), root, [x], [(-1, 1)]) == [None]
    assert directions(builder.finish(), root, [x], [(1, 2)]) == [-1]


def test_only_single_use_makes_an_enclosure_exact():
    builder = GraphBuilder()
    x, y = builder.variable(0), builder.variable(1)
    root = builder.apply(Op.MULTIPLY, builder.apply(Op.ADD, x, y), builder.apply(Op.SIN, x))
    assert enclosure_is_exact(builder.nodes, root, {y})
    assert not enclosure_is_exact(builder.nodes, root, {x})


def test_a_rebuilt_call_keeps_its_output():
    builder = GraphBuilder()
    call, two = builder.call(3, builder.variable(0)), builder.constant(2)
    assert builder.rebuilt(builder.nodes[call], [two]) == builder.call(3, two)
    with pytest.raises(ValueError, match="needs its output"):
        builder.apply(Op.EXTERN, two)
