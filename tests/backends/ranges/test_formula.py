"""The least and greatest value of a formula over a box."""

import itertools
import math

import numpy as np
import pytest
from formulas import boxes, formulas, points_in
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import imprel
from imprel.backends.core.boxes import SIGN, Accuracy, Boxes, End
from imprel.backends.core.problem import Problem
from imprel.backends.ranges.formula import FormulaRange, formula_range
from imprel.compiler.expressions.enclosure import Program, interval
from imprel.compiler.expressions.graph import GraphBuilder
from support import assert_agrees, phi

TIGHT = Accuracy(1e-7, 1e-9)


def range_of(formula, **sides):
    lines = [f"{name} ~ interval({low}, {high})" for name, (low, high) in sides.items()]
    model = imprel.parse("\n".join([*lines, f"limit g = {formula}"]))._ir
    instance = Problem(model, model.limits[0].quantity, formula_range, bisections=20_000).at()
    return [instance.extremes(np.zeros((0, 1)), end, TIGHT) for end in End]


@pytest.mark.parametrize(
    ("formula", "sides", "least", "greatest"),
    [
        ("x*(1 - x)", {"x": (0, 1)}, 0, 0.25),
        ("x - x", {"x": (-5, 5)}, 0, 0),
        ("7 - x^2 + y", {"x": (-1, 2), "y": (0, 1)}, 3, 8),
        ("x^3 - 3*x", {"x": (-1.5, 1.5)}, -2, 2),
        ("sin(x) + cos(x)", {"x": (0, 7)}, -math.sqrt(2), math.sqrt(2)),
        ("x / (1 + x^2)", {"x": (-50, 30)}, -0.5, 0.5),
        ("x/1e9 - exp(-((x - 0.37) / 1e-6)^2)", {"x": (0, 1)}, -1, 1e-9),
        ("min(x, 1 - x) + abs(x - 0.5)", {"x": (0, 2)}, 0.5, 0.5),
        ("if(x < 0.5, x, x - 3)", {"x": (0, 1)}, -2.5, 0.5),
        ("if(x > 0, x - 3, 0)", {"x": (-1, 1)}, -3, 0),
        ("if(x < 0, x + 3, 0)", {"x": (-1, 1)}, 0, 3),
        ("x - 3*sign(x)", {"x": (-1, 1)}, -3, 3),
        ("if(x > 0.3 and x < 0.3000001, -1, 1)", {"x": (0, 1)}, -1, 1),
        ("if(x > 0, sqrt(x), -x)", {"x": (-1, 4)}, 0, 2),
        ("if(x > y, sqrt(x - y), 0)", {"x": (0, 4), "y": (0, 4)}, 0, 2),
        ("if(abs(x) < 1, sqrt(1 - x^2), 0)", {"x": (-2, 2)}, 0, 1),
        ("if(x > 0 and log(x) < 0, 2, 1)", {"x": (-1, 2)}, 1, 2),
        ("abs(sign(x) - 0.5)", {"x": (-1, 1)}, 0.5, 1.5),
        ("x*y - x - y", {"x": (0, 3), "y": (0, 3)}, -3, 3),
        ("atan2(y, x)", {"x": (-2, -1), "y": (-1, 1)}, -math.pi, math.pi),
        ("at_least(2, x, 1 - x, 0.2)", {"x": (0, 1)}, 0.2, 0.5),
    ],
)
def test_known_ranges(formula, sides, least, greatest):
    for found, truth in zip(range_of(formula, **sides), (least, greatest), strict=True):
        assert found.attained[0] == pytest.approx(truth, rel=1e-6, abs=2e-9)
        if "min(" not in formula:
            assert found.enclosing[0] == pytest.approx(truth, rel=1e-6, abs=2e-9)


def test_independent_parts_are_not_bisected_together():
    names = [f"x{index}" for index in range(25)]
    formula = " + ".join(f"{name}*(1 - {name})*(2 - {name})" for name in names)
    found = range_of(formula, **dict.fromkeys(names, (0, 2)))
    peak = 25 * 2 / math.sqrt(27)
    assert [each.enclosing[0] for each in found] == pytest.approx([-peak, peak], rel=1e-6)


@pytest.mark.parametrize(
    "formula", ["sqrt(x)", "1 / x^2", "log(x + 1)", "1 / (x - 0.3)^2", "x / x"]
)
def test_an_undefined_point_is_found(formula):
    least, greatest = range_of(formula, x=(-1, 2))
    assert (least.attained[0], greatest.attained[0]) == (-math.inf, math.inf)
    assert least.undefined[0]


def assert_enclosed(formula, box, points):
    builder, inputs, root = formula
    finder = FormulaRange(builder.finish(), root, inputs, box, bisections=60)
    values = np.ravel(Program(builder.nodes, inputs, [root]).evaluate(list(points))[0])
    one = Boxes([interval(*each) for each in box], 1)
    for end in End:
        signed = np.where(np.isnan(values), -np.inf, end * values).min()
        slack = 1e-8 * (1 + abs(signed)) if np.isfinite(signed) else 0
        for accuracy in (SIGN, Accuracy(1e-3, 1e-9)):
            found = finder.extremes(one, end, accuracy)
            assert end * found.enclosing[0] <= signed + slack
            assert end * found.enclosing[0] <= end * found.attained[0]


@settings(max_examples=250)
@given(formulas(), boxes())
def test_no_point_lies_beyond_the_extremes(formula, box):
    assert_enclosed(formula, box, points_in(box))


JAGGED = [
    *("x", "y - x", "abs(x - y)", "min(y - x, y)", "3*sign(x)"),
    *("if(x > 0, x - 3, 0)", "if(x < 0, x + 3, y)", "if(x >= y, 1, x)"),
]


@pytest.mark.parametrize("far", [2.5, 1e20, math.inf])
@pytest.mark.parametrize("joined", ["{} + {}", "{} - ({})", "min({}, {})", "max({}, {})"])
def test_every_pair_of_kinks_and_jumps_is_enclosed(joined, far):
    near = [(-1.5, 2.5), (-0.7, 1.3)]
    for pair in itertools.combinations(JAGGED, 2):
        model = imprel.parse(f"x, y ~ normal(0, 1)\nlimit g = {joined.format(*pair)}")._ir
        inputs, root = [each.node for each in model.quantities[:2]], model.limits[0].quantity.node
        formula = GraphBuilder(model.graph), inputs, root
        assert_enclosed(formula, [(-1.5, far), near[1]], points_in(near))


def test_the_worst_point_may_lie_just_past_a_jump_at_zero():
    text = "x ~ interval(-1, 1)\nr ~ normal(2, 0.3)\nlimit g = r + if(x > 0, x - 3, 0)"
    assert_agrees(imprel.parse(text).solve(seed=1).upper, phi(1 / 0.3))


@pytest.mark.parametrize("far", [1e20, math.inf])
@pytest.mark.parametrize(
    ("formula", "end", "truth"),
    [
        ("abs(x - y) + 0.3*x", End.LEAST, 0.3),
        ("abs(x - y) - x", End.LEAST, -7),
        ("min(y - x, y) + x", End.GREATEST, 7),
        ("x - (x - y)", End.GREATEST, 7),
        ("min(x, y - x)", End.GREATEST, 3.5),
    ],
)
@pytest.mark.parametrize("bisections", [1, 4, 1000])
def test_a_vast_side_does_not_round_the_other_inputs_away(formula, end, truth, far, bisections):
    model = imprel.parse(f"x, y ~ normal(0, 1)\nlimit g = {formula}")._ir
    problem, box = Problem(model, model.limits[0].quantity, formula_range), [(0, far), (1, 7)]
    finder = FormulaRange(model.graph, problem.quantity.node, problem.inputs, box, bisections)
    for accuracy in (SIGN, Accuracy(1e-3)):
        found = finder.extremes(Boxes([interval(*each) for each in box], 1), end, accuracy)
        assert end * found.enclosing[0] <= end * truth + 1e-12 <= end * found.attained[0] + 2e-12


def test_a_box_gets_the_same_answer_in_any_batch():
    model = imprel.parse("x ~ pbox(normal(mean=[-1, 1], sd=1))\nlimit g = x*sin(5*x) + 1")._ir
    instance = Problem(model, model.limits[0].quantity, formula_range, bisections=12).at()
    normals = np.random.default_rng(1).standard_normal((1, 40))
    together = instance.extremes(normals, End.LEAST, SIGN).margin
    alone = [instance.extremes(normals[:, [at]], End.LEAST, SIGN).margin[0] for at in range(40)]
    assert together == pytest.approx(alone, rel=1e-12)


def test_infinity_may_be_a_constant_or_the_end_of_a_box():
    capped = imprel.parse("x ~ normal(0, 1)\nlimit g = 3 - min(x, inf)").solve(seed=1)
    assert_agrees(capped.upper, phi(-3))
    text = "v ~ ks(seen, confidence=0.95)\nz ~ normal(0, 1)\nlimit g = 1e4 - max(z, 0)*v"
    result = imprel.parse(text, data={"seen": range(1, 31)}).solve("mc", seed=1, samples=50_000)
    assert_agrees(result.upper, stats.kstwo.ppf(0.95, 30) / 2)
    assert "undefined" not in " ".join(result.warnings)


def test_undecided_boxes_widen_the_bounds_and_are_reported():
    model = imprel.parse(
        "x ~ interval(0, 1)\nr ~ normal(mean=0.4, sd=0.1)\nlimit g = r - x*(1 - x)*cos(x - 0.5)"
    )
    truth = phi(-1.5)
    coarse = model.solve("mc", seed=1, samples=20_000, bisections=1)
    assert coarse.upper.value > 2 * truth
    assert coarse.upper.ci[0] < 1.1 * truth
    assert not coarse.converged
    assert "undecided" in " ".join(coarse.warnings)
    fine = model.solve("mc", seed=1, samples=20_000)
    assert fine.converged
    assert_agrees(fine.upper, truth)


@given(
    ends=st.lists(st.floats(-3, 3), min_size=4, max_size=4),
    shares=st.tuples(st.floats(0, 1), st.floats(0, 1)),
    formula=st.sampled_from(
        [
            "a*a - a + x/sqrt((1 - b^2)^2 + (0.1*b)^2)",
            "sin(a*b + x)*cos(a*b) + a",
            "if(a > x, a - b, b*x) - abs(b - x)*b",
        ]
    ),
)
@settings(max_examples=60, deadline=None, derandomize=True)
def test_an_enclosure_on_slices_holds_every_point(ends, shares, formula):
    text = f"x ~ normal(0, 1)\na, b ~ interval(-3, 3)\nlimit g = {formula}"
    problem = imprel.parse(text)._recipe.request("solve", None, "mc", {}).problem
    x, sides = np.linspace(-2, 2, 5), [np.sort(ends[:2]), np.sort(ends[2:])]
    inside = [
        np.full(5, np.clip(a + at * (b - a), a, b))
        for (a, b), at in zip(sides, shares, strict=True)
    ]
    points = Boxes([(each, each) for each in (x, *inside)], 5)
    boxes = Boxes([(x, x), *((np.full(5, a), np.full(5, b)) for a, b in sides)], 5)
    for end in End:
        value = problem.range.extremes(points, end, SIGN).attained
        outer = problem.variant(bisections=0).range.extremes(boxes, end, SIGN).enclosing
        assert (end * outer <= end * value + 1e-9).all()
