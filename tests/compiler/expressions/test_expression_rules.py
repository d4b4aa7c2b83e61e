"""Each transformation of the graph by itself, on random formulas, against plain NumPy."""

from fractions import Fraction
from math import prod

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_models import POINTS, cases
from sympy import QQ, ring

from imprel.compiler.expressions.derivatives import gradient
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.expressions.factoring import divided, factored, fold, symbol_of
from imprel.compiler.expressions.graph import GraphBuilder
from imprel.compiler.expressions.guards import guard_branches
from imprel.compiler.expressions.rewriting import rewritten
from imprel.compiler.expressions.structure import directions, independent_parts, ranges_of

pytestmark = pytest.mark.usefixtures("without_referee")
often = settings(max_examples=150)


def assert_is_written(case, builder, root):
    steady, (found,) = case.is_steady(), case.computed(builder.nodes, [root])
    np.testing.assert_allclose(found[steady], case.written()[steady], rtol=1e-6, atol=1e-9)


def parts_of(case):
    problem = case.problem
    return GraphBuilder(problem.model.graph), problem.quantity.node, problem.inputs


def boxes_around(case):
    """Boxes that have the case's points at one corner, and others at the opposite one."""
    step = np.repeat([1, 0.1, 0.001], POINTS // 3)
    others = {name: x + step * (x[::-1] - x) for name, x in case.points.items()}
    sides = {
        x: (np.minimum(a, others[x]), np.maximum(a, others[x])) for x, a in case.points.items()
    }
    return others, sides


@often
@given(cases())
def test_the_graph_has_the_values_and_the_domain_of_the_text(case):
    builder, root, _ = parts_of(case)
    assert_is_written(case, builder, root)


@often
@given(cases())
def test_guarded_branches_keep_the_values_and_the_domain(case):
    builder, root, _ = parts_of(case)
    assert_is_written(case, builder, guard_branches(builder, root))


@often
@given(cases())
def test_a_rewriting_keeps_the_values_and_the_domain(case):
    builder, root, inputs = parts_of(case)
    ranges = ranges_of(builder.nodes, [root], inputs, case.problem.supports)
    assert_is_written(case, builder, rewritten(builder, root, ranges)[0])


@often
@given(cases(), st.booleans())
def test_an_enclosure_holds_every_point_or_says_that_one_may_be_undefined(case, outward):
    (builder, root, inputs), (_, sides) = parts_of(case), boxes_around(case)
    program = Program(builder.nodes, inputs, [root])
    low, high = program.enclose(list(case.by_node(sides).values()), outward)[0]
    for seed in range(6):
        points = case.within(sides, seed)
        values, judged = case.written(points), case.is_steady(points) & ~np.isnan(low + high)
        slack = 1e-9 * (1 + np.abs(np.where(judged, values, 0)))
        assert ((low - slack <= values) & (values <= high + slack))[judged].all()


@often
@given(cases())
def test_the_enclosures_of_the_slopes_hold_every_difference(case):
    (builder, root, inputs), (others, sides) = parts_of(case), boxes_around(case)
    roots = [root, *gradient(builder, root, inputs)]
    whole, *slopes = Program(builder.nodes, inputs, roots).enclose([*case.by_node(sides).values()])
    starts, stops = (np.array([*case.by_node(x).values()]) for x in (case.points, others))
    with np.errstate(all="ignore"):
        ends = np.array([np.broadcast_arrays(*each, starts[0])[:2] for each in slopes])
        moves = np.where((stops == starts)[:, None], 0, ends * (stops - starts)[:, None])
        least, most = np.min(moves, axis=1).sum(axis=0), np.max(moves, axis=1).sum(axis=0)
        before, after = case.written(), case.written(others)
        slack = 1e-7 * (1 + np.abs(before) + np.abs(after))
        missed = (after - before < least - slack) | (after - before > most + slack)
        judged = case.is_steady() & case.is_steady(others) & ~np.isnan(whole[0] + whole[1])
    assert not missed[judged].any()


@often
@given(cases())
def test_a_proved_direction_holds_and_has_no_say_in_the_domain(case):
    builder, root, inputs = parts_of(case)
    ways = directions(builder.finish(), root, inputs, case.problem.supports)
    for (name, _), way in zip(case.problem.input_labels, ways, strict=True):
        if way:
            row = case.points[name]
            moved = case.points | {name: row[::-1]}
            before, after = case.written(), case.written(moved)
            steady = case.is_steady() & case.is_steady(moved)
            assert (np.isnan(before) == np.isnan(after))[steady].all()
            with np.errstate(invalid="ignore"):
                rise = way * np.sign(row[::-1] - row) * (after - before)
            assert not (rise < -1e-9 * (1 + np.abs(before)))[steady].any()


@often
@given(cases(sets=(2,)))
def test_the_rest_of_a_formula_needs_no_wide_input_of_an_independent_part(case):
    builder, root, inputs = parts_of(case)
    parts = independent_parts(builder.nodes, root, inputs)
    for part in parts:
        own = set(builder.reachable([part])) & set(inputs)
        rest = [each for each in inputs if each not in own]
        # The program could not be run if it needed an input that it was not given.
        values = [*map(case.by_node().get, rest), *case.computed(builder.nodes, [part])]
        (found,) = Program(builder.nodes, [*rest, part], [root]).evaluate(values)
        np.testing.assert_array_equal(found, case.computed(builder.nodes, [root])[0])


RING, *GENERATORS = ring([symbol_of((node, 1)) for node in range(3)], QQ)
weights = st.sampled_from([-3, -1, 1, 2, QQ(1, 3)])
polynomials = st.recursive(
    st.sampled_from(GENERATORS),
    lambda inner: (
        st.builds(lambda a, b, weight: a + weight * b, inner, inner, weights)
        | st.builds(lambda a, weight: a + weight, inner, weights)
        | st.builds(lambda a, b: a * b, inner, inner)
    ),
    max_leaves=7,
).filter(bool)
rationals = st.lists(st.fractions(-3, 3, max_denominator=3), min_size=3, max_size=3)


def exactly(form, point):
    """None at a pole."""
    try:
        return fold(
            form,
            point.__getitem__,
            lambda terms, constant: sum((x * weight for x, weight in terms), constant),
            lambda factors: prod((x**power for x, power in factors), start=Fraction(1)),
        )
    except ZeroDivisionError:
        return None


def value_of(polynomial, point):
    return sum(
        Fraction(int(weight.numerator), int(weight.denominator)) * prod(map(pow, point, powers))
        for powers, weight in polynomial.terms()
    )


@often
@given(polynomials, rationals)
def test_factoring_keeps_the_value(polynomial, point):
    assert exactly(factored(polynomial), point) == value_of(polynomial, point)


@often
@given(polynomials, polynomials, rationals)
def test_division_keeps_the_value_and_the_poles(top, bottom, point):
    found, below = divided(top, bottom, [each != 0 for each in point]), value_of(bottom, point)
    assert exactly(found, point) == (value_of(top, point) / below if below else None)
