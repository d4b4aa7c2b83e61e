"""A rewritten formula has fewer occurrences, the same values and the same domain."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import imprel
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.expressions.graph import GraphBuilder
from imprel.compiler.expressions.rewriting import rewritten
from imprel.compiler.expressions.structure import path_counts, ranges_of
from support import assert_agrees, phi, run

INPUTS = "x, y, z ~ uniform(1, 2)\nlimit g = "


def both_forms(formula):
    """The graph, its inputs, and the roots as written and as rewritten."""
    problem = imprel.parse(INPUTS + formula)._recipe.request("solve", None, "mc", {}).problem
    graph, root = problem.model.graph, problem.quantity.node
    builder = GraphBuilder(graph)
    ranges = ranges_of(graph.nodes, [root], problem.inputs, problem.supports)
    return builder.nodes, problem.inputs, root, rewritten(builder, root, ranges)[0]


@pytest.mark.parametrize(
    "formula",
    [
        "x*y + x*z",
        "x*(1 - x)",
        "x^2 - 4*x + y",
        "x*y + x + y + 1",
        "x^2 + 2*x*y + y^2 - z",
        "x/(x + 3)",
        "x*y/(x + y)",
        "sin(x)*y + 2*sin(x)*z",
        "exp(x*y - x*z)",
        "3 - 0.4*x*y*z - 0.6*z*y*x",
    ],
)
def test_each_variable_comes_to_occur_once(formula):
    nodes, inputs, root, new = both_forms(formula)
    before, after = (path_counts(nodes, [each]) for each in (root, new))
    assert max(before[each] for each in inputs) > 1
    assert max(after[each] for each in inputs) == 1


formulas = st.recursive(
    st.sampled_from(["x", "y", "z", "x", "2", "0.3", "sqrt(x - 1.5)", "log(y - 1.2)"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(["({} + {})", "({} - {})", "{}*{}", "({})^2*{}", "{}/(x + 1) + {}"]),
        inner,
        inner,
    ),
    max_leaves=9,
)


@settings(max_examples=150)
@given(formulas)
def test_the_values_and_the_domain_stay_as_written(formula):
    nodes, inputs, *roots = both_forms(f"x + {formula}")
    points = list(np.random.default_rng(0).uniform(1, 2, (len(inputs), 40)))
    with np.errstate(all="ignore"):
        written, new = Program(nodes, inputs, roots).evaluate(points)
    np.testing.assert_allclose(new + 0 * points[0], written + 0 * points[0], rtol=1e-9, atol=1e-9)


def test_a_formula_that_would_expand_without_end_is_left_alone():
    _, _, root, new = both_forms("((((x + y + z)^8 + x)^8 + y)^8 + z)^8")
    assert new == root


def test_a_sampler_gains_from_the_rewritten_form():
    text = "c ~ interval(0, 1)\nx ~ normal(0, 1)\nlimit g = 2 - x - 4*c*(1 - c)"
    result = imprel.parse(text).solve("qmc", seed=1, bisections=1)
    assert not result.warnings
    assert_agrees(result.upper, phi(-1), widest=0.03)


def test_check_shows_the_rewritten_form(tmp_path):
    (tmp_path / "m.rel").write_text(INPUTS + "9 - (x*y + x*z)")
    shown = run("check", tmp_path / "m.rel").output
    assert "x*y + x*z" in shown
    assert "x*(y + z)" in shown
