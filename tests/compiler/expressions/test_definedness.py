"""The condition that a formula has a value, against the formula's own values."""

import math

import numpy as np
import pytest
from formulas import boxes, formulas, points_in
from frontend_support import faults, result
from hypothesis import given, settings

from imprel.compiler.expressions.definedness import Definedness
from imprel.compiler.expressions.enclosure import Program, interval
from imprel.compiler.expressions.graph import GraphBuilder, between
from imprel.compiler.expressions.guards import guard_branches
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.structure import ranges_of
from imprel.compiler.frontend import compile_model


def condition_of(formula, box):
    builder, inputs, root = formula
    ranges = ranges_of(builder.nodes, [root], inputs, box)
    return Definedness(builder, ranges, None, lambda _: False).of(root)


def at_points(builder, inputs, roots, points):
    found = Program(builder.nodes, inputs, roots).evaluate(points)
    return np.array([np.broadcast_to(each, points.shape[1]) for each in found])


@settings(max_examples=500)
@given(formulas(), boxes())
def test_it_holds_just_where_the_formula_has_a_value(formula, box):
    (builder, inputs, root), points = formula, points_in(box)
    condition = condition_of(formula, box)
    truths, values = at_points(builder, inputs, [condition, root], points)
    assert np.isnan(values[truths == 0]).all()
    # Overflow also gives NaN, as in `inf - inf`, where the exact formula has a value.
    parts = at_points(builder, inputs, between(builder.nodes, inputs, [root]) or [root], points)
    steady = ~(np.abs(parts) > 1e12).any(axis=0)
    np.testing.assert_array_equal(truths[steady], ~np.isnan(values[steady]))


@settings(max_examples=300)
@given(formulas(), boxes())
def test_a_guarded_formula_keeps_its_values_and_lies_within_its_enclosure(formula, box):
    (builder, inputs, root), points = formula, points_in(box)
    written = builder.apply(Op.IF, condition_of(formula, box), root, builder.constant(-7))
    guarded = guard_branches(builder, written)
    values, same = at_points(builder, inputs, [written, guarded], points)
    # The last digit of `hypot` depends on the other points of its batch.
    np.testing.assert_allclose(values, same, rtol=1e-9, atol=1e-12)
    sides = [interval(*each) for each in box]
    low, high = Program(builder.nodes, inputs, [guarded]).enclose(sides)[0]
    values = values[np.isfinite(values)]
    slack = 1e-9 * (1 + np.abs(values))
    assert not ((values < low - slack) | (values > high + slack)).any()


@pytest.mark.parametrize(
    ("formula", "box", "expected"),
    [
        ("log(sqrt(x) - 1)", (2, 3), (1, 1)),
        ("log(sqrt(x) - 1)", (-3, -2), (0, 0)),
        ("log(sqrt(x) - 1)", (-3, 0.9), (0, 0)),
        ("log(sqrt(x) - 1)", (-3, 3), (0, 1)),
        ("sqrt(x)^2", (-1, 1), (0, 1)),
        ("x/x", (-1, 1), (0, 1)),
        ("asin(x)", (1.5, 2), (0, 0)),
        ("sqrt(x^n - 1)", (-1, 2), (0, 1)),
        ("sqrt(x^(-n) - 1)", (-1, 2), (0, 1)),
    ],
)
def test_over_a_box_it_is_true_or_false_or_either(formula, box, expected):
    model = compile_model(f"x, n ~ pbox(normal([0, 1], 1))\ny = defined({formula})")
    builder = GraphBuilder(model.graph)
    root, inputs = guard_branches(builder, model.quantities[-1].node), map(builder.variable, (0, 1))
    sides = [interval(*box), interval(1.5, 1.5)]
    assert Program(builder.nodes, list(inputs), [root]).enclose(sides)[0] == expected


@pytest.mark.parametrize(
    ("formula", "x", "expected"),
    [
        ("x/x", 0, 0),
        ("0*log(x)", -1, 0),
        ("(-2)^x", 3, 1),
        ("(-2)^x", -1001, 1),
        ("(-2)^x", 2.5, 0),
        ("0^x", 0, 1),
        ("0^x", -1, 0),
        ("if(x > 0, log(x), 1)", -1, 1),
        ("x > 0 and log(x) < 1", -1, 1),
        ("x < 0 and log(x) < 1", -1, 0),
        ("(x, sqrt(x))", -1, 0),
        ("sqrt(x) for i in 1..2", 1, 1),
        ("sqrt(x * 1 m^2) + 3 mm", -1, 0),
        ("sqrt(-1)", 1, 0),
        ("x/0", 1, 0),
    ],
)
def test_at_a_point(formula, x, expected):
    assert (
        result(f"x ~ pbox(normal([0, 1], 1))\ny = if(defined({formula}), 1, 0)", x=x)[0] == expected
    )


@pytest.mark.parametrize(
    ("law", "exponent", "may_be_whole"),
    [
        ("normal([2, 3], 1)", "4/n", False),
        ("normal(2, 1)", "n/n", True),
        ("normal(2, 1)", "max(n, 2)", True),
        ("pbox(normal([2, 3], 1))", "n", True),
        ("poisson(mean=2)", "n", True),
        ("mixture(normal(2, 1): 0.5, discrete(2: 1): 0.5)", "n", True),
    ],
)
def test_an_exponent_counts_as_whole_only_if_that_has_a_probability(law, exponent, may_be_whole):
    text = f"n ~ {law}\ny = if(defined((-2)^({exponent})), 1, 0)"
    assert result(text, n=2)[0] == may_be_whole


def test_a_constant_may_be_tested_through_a_function():
    text = "fn root(c) = sqrt(c)\ny = sum(if(defined(root(i)), root(i), 10) for i in -1..2)"
    assert result(text)[0] == pytest.approx(11 + math.sqrt(2))


def test_the_word_is_not_reserved():
    assert result("defined = 3\ny = if(defined(sqrt(-defined)), 1, defined)")[0] == 3
    assert result("fn defined(a) = 2*a\ny = defined(4)")[0] == 8


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y = defined()", "takes 1 argument"),
        ("y = defined(1, 2)", "takes 1 argument"),
        ("y = defined(z)", "`z`"),
        ("y = 1 + defined(2)", "is a condition"),
        ("y = defined(1 m + 1 s)", "a time"),
        ("data d = (1, 2, 3)\ny = defined(d)", "is data"),
    ],
)
def test_a_mistake_is_named(text, message):
    (fault,) = faults(text)
    assert message in fault.message
