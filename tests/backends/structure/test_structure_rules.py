"""Each rule that reads the structure of a formula, on random formulas, against plain NumPy."""

import itertools
import random
import re

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from random_models import POINTS, cases

import imprel
from benchmarks.differential.formulas import random_formula
from benchmarks.differential.reference import is_well_formed
from imprel.backends.core.boxes import GUIDE, End
from imprel.backends.core.budget import Budget
from imprel.backends.core.problem import Side
from imprel.backends.reductions.merging import Merging
from imprel.backends.structure.classifier import Classifier
from imprel.backends.structure.margins import event_of
from imprel.backends.structure.parts import Structure
from imprel.backends.structure.symmetry import shape_of
from imprel.backends.structure.systems import Logic
from imprel.backends.structure.undefined import is_exact, undefined_system
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.expressions.operations import Op

pytestmark = pytest.mark.usefixtures("without_referee")
often = settings(max_examples=200)
sides = st.sampled_from(Side)


def failing(case, logic, system):
    """Where enough of its modes fail, and where any of them is undefined."""
    (own,) = case.computed(logic.builder.nodes, [system.node])
    if not system.parts:
        return own <= 0, np.isnan(own)
    fails, undefined = np.array([failing(case, logic, x) for x in system.parts]).transpose(1, 0, 2)
    fails, undefined = fails.sum(axis=0), undefined.any(axis=0) | np.isnan(own)
    judged = case.is_steady() & ~np.isnan(case.written()) & ~undefined
    assert ((fails >= system.needed) == (own <= 0))[judged].all()
    assert system.choice is None or (fails <= 1)[judged].all()
    return fails >= system.needed, undefined


@settings(max_examples=500)
@given(cases())
def test_the_modes_fail_where_the_formula_does_and_are_defined_where_it_is(case):
    logic, written = Logic(case.problem), case.written()
    fails, undefined = failing(case, logic, logic.system(case.problem.quantity.node))
    judged = case.is_steady() & ~np.isnan(written)
    assert not undefined[judged].any()
    assert (fails == (written <= 0))[judged].all()


@often
@given(cases(), st.booleans())
def test_the_event_of_a_condition_holds_where_it_has_that_truth(case, truth):
    logic, nodes = Logic(case.problem), case.problem.model.graph.nodes
    reached = case.problem.model.graph.reachable([case.problem.quantity.node])
    for node in (nodes[each].arguments[0] for each in reached if nodes[each].op is Op.IF):
        (written,) = case.computed(nodes, [node])
        (margin,) = case.computed(logic.builder.nodes, [logic.condition(node, truth).node])
        judged = ~np.isnan(written) & case.is_steady()
        assert not np.isnan(margin[judged]).any()
        assert ((margin <= 0) == (written == truth))[judged].all()


@often
@given(cases())
def test_the_event_of_being_undefined_holds_wherever_the_formula_is(case):
    logic, root = Logic(case.problem), case.problem.quantity.node
    system, steady = undefined_system(logic, root), case.is_steady()
    written = np.isnan(case.written())
    if system is None:
        assert not written[steady].any()
        return
    # A margin that is undefined itself counts as failed.
    found = ~(case.computed(logic.builder.nodes, [system.node])[0] > 0)
    assert found[written & steady].all()
    assert not is_exact(logic, root, system) or (found == written)[steady].all()


@often
@given(cases())
def test_a_proved_sign_holds_at_every_point(case):
    logic, graph = Logic(case.problem), case.problem.model.graph
    nodes = graph.reachable([case.problem.quantity.node])
    for node, values in zip(nodes, case.computed(graph.nodes, nodes), strict=True):
        with np.errstate(invalid="ignore"):
            assert not (logic.signs.sign(node) * values < 0).any()


def on_a_grid(case, side, steps=9):
    """The boxes of which some point of a grid fails, or all do; and those that are all steady."""
    wide = case.draft.wide
    grids = [np.linspace(*case.cuts[name], steps) for name in wide]
    points = [case.points | dict(zip(wide, x, strict=True)) for x in itertools.product(*grids)]
    values = np.array([np.broadcast_to(case.written(each), POINTS) for each in points])
    usable = np.all([case.is_steady(x) for x in points], axis=0) & ~np.isnan(values).any(axis=0)
    return (values <= 0).any(axis=0) if side is Side.UPPER else (values <= 0).all(axis=0), usable


def assert_is_outer(case, side, fails, sure=None):
    """A grid shows too little of a box, so with wide inputs it refutes a claim one way only."""
    sure = fails if sure is None else sure
    found, usable = on_a_grid(case, side, 5)
    if side is Side.UPPER or not case.draft.wide:
        assert fails[found & usable].all()
    if side is Side.LOWER or not case.draft.wide:
        assert not sure[~found & usable].any()


def scores_by_index(case):
    names = [each.name for each in case.problem.model.variables]
    return {names.index(name): row for name, row in zip(case.draft.laws, case.scores, strict=True)}


def fails_at_scores(case, part):
    """By the margin that samplers follow."""
    normals = np.array([scores_by_index(case)[index] for index in part.problem.axes])
    event = event_of(part, case.problem.at(), Budget())
    return event.margin(normals.reshape(-1, POINTS)) <= 0


@settings(max_examples=80)
@given(cases(), sides)
def test_the_scaled_margin_has_the_sign_of_the_event(case, side):
    assert_is_outer(case, side, fails_at_scores(case, Structure.of(case.problem, side).root))


@settings(max_examples=80)
@given(cases(), sides)
def test_parts_that_are_split_share_no_variable_and_combine_to_the_event(case, side):
    if split := Structure.of(case.problem, side).root.split():
        counts = np.sum([fails_at_scores(case, each) for each in split.parts], axis=0)
        assert_is_outer(case, side, counts >= split.needed)
        used = [index for each in split.parts for index in each.random]
        assert split.exclusive or len(used) == len(set(used))


@settings(max_examples=120)
@given(cases(), sides)
def test_what_is_proved_of_a_cell_holds_at_its_points(case, side):
    part = Structure.of(case.problem, side).root
    reach = np.random.default_rng(3).random((2, POINTS)) * np.tile([1, 0.1, 0.001], POINTS // 3)
    cells = {at: (x - reach[0], x + reach[1]) for at, x in scores_by_index(case).items()}
    sure, possible = Classifier(part, case.problem.at())(cells, POINTS)
    assert_is_outer(case, side, possible, sure)


@settings(max_examples=100)
@given(st.integers(0, 2**32))
def test_events_of_one_shape_have_the_same_values_variable_for_variable(seed):
    pick, laws = random.Random(seed), ["normal(0, 1)", "uniform(-1, 2)"]
    first = random_formula(pick, "ab", 3)
    assume(is_well_formed(first) and first.names)
    # The second is the first in other names, and perhaps with one law or one operator changed.
    second = re.sub(r"\b[ab]\b", lambda name: name[0].upper(), str(first))
    second = second.replace(*pick.choice([("", ""), ("", ""), (" + ", " - "), ("min", "max")]), 1)
    own = dict(zip("abAB", [*laws, *pick.choice([laws, laws, laws[::-1]])], strict=True))
    text = "".join(f"{name} ~ {law}\n" for name, law in own.items())
    recipe = imprel.parse(f"{text}limit g = {first}\nlimit h = {second}")._recipe
    problems = [recipe.request("solve", name, "mc", {}).problem for name in "gh"]
    shapes = list(map(shape_of, problems))
    if shapes[0].key == shapes[1].key:
        scores = np.random.default_rng(0).standard_normal((2, POINTS))
        found = []
        for problem, shape in zip(problems, shapes, strict=True):
            sides = problem.at().sides(dict(zip(shape.variables, scores, strict=False)))
            program = Program(problem.model.graph.nodes, problem.inputs, [problem.quantity.node])
            found.append(program.enclose(sides)[0][0])
        np.testing.assert_array_equal(*found)


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.floats(0, 1))
def test_a_merged_parameter_spans_its_formula_and_each_value_of_it_is_attained(seed, share):
    formula = random_formula(random.Random(seed), "ab", 3)
    assume(is_well_formed(formula) and formula.names)
    text = f"a = [-1, 2]\nb = [0.5, 3]\nx ~ normal(0, 1)\nlimit g = {formula} - x"
    problem = imprel.parse(text)._recipe.request("solve", None, "mc", {}).problem
    reduction = Merging.of(problem, problem.searched)
    assume(len(reduction.problem.searched) == len(reduction.merged) == 1)
    (index,) = reduction.merged
    merged = reduction.problem.model.parameters[index]

    def written(a, b):
        return formula.values({"a": a, "b": b})

    def reduced(value):
        return (
            reduction.problem.at([value]).extremes(np.zeros((1, 1)), End.LEAST, GUIDE).attained[0]
        )

    value = merged.low + share * (merged.high - merged.low)
    restored = {0: 0.0, 1: 1.0} | reduction.restore({index: value})
    attained = written(*np.array([restored[0], restored[1]]))
    assert attained == pytest.approx(reduced(value), rel=1e-6, abs=1e-6, nan_ok=True)
    grid = np.meshgrid(np.linspace(-1, 2, 31), np.linspace(0.5, 3, 31))
    rows = [grid[at].ravel() for at in problem.formula_parameters]
    (values,) = reduction.merged[index].program.evaluate(rows)
    slack = 1e-5 * max(merged.high - merged.low, abs(merged.high), abs(merged.low))
    assert merged.low - slack <= values.min() <= values.max() <= merged.high + slack
