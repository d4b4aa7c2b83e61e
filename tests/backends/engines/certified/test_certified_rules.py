"""Each rule of the algebra of terms by itself, on random formulas, against plain NumPy."""

import contextlib
import itertools

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from random_models import POINTS, cases

from imprel.backends.core.budget import Budget
from imprel.backends.engines.certified.cells.integrand import Integrand
from imprel.backends.engines.certified.cells.pivots import conditional_on_cells
from imprel.backends.engines.certified.effort import Effort
from imprel.backends.engines.certified.formulas import events
from imprel.backends.engines.certified.formulas.aggregation import aggregated
from imprel.backends.engines.certified.formulas.algebra import Algebra
from imprel.backends.engines.certified.formulas.box_ends import BoxEnds
from imprel.backends.engines.certified.formulas.inputs import Setting, has_atoms, input_terms
from imprel.backends.engines.certified.formulas.normals import rotated
from imprel.backends.engines.certified.formulas.slopes import Expansion
from imprel.backends.engines.certified.formulas.solving import Solver, UnsolvableError
from imprel.backends.engines.certified.formulas.terms import by_index, enclose, walk
from imprel.backends.engines.certified.formulas.translation import Translation
from imprel.backends.engines.certified.marginals.arithmetic import Arithmetic
from imprel.backends.structure.systems import Logic
from imprel.backends.structure.undefined import has_doubtful_power

pytestmark = pytest.mark.usefixtures("without_referee")
often = settings(max_examples=120)
precise = cases(sets=(0,))
RADIUS = 6.5


class Terms:
    """A case's formula as a term, and the scores of its points by their axes."""

    def __init__(self, case, rewriting=False):
        problem = case.problem
        assume(not has_doubtful_power(Logic(problem), problem.quantity.node))
        self.algebra = Algebra(Arithmetic(RADIUS, 512, Effort(Budget())), has_atoms(problem))
        inputs = input_terms(self.algebra, problem, Setting(problem.model, {}))
        translation = Translation(self.algebra, problem.model.graph.nodes, inputs)
        translation = translation.rewriting() if rewriting else translation
        self.root = translation.margin(problem.quantity.node)
        rows = case.by_node(dict(zip(case.draft.laws, case.scores, strict=True)))
        self.scores = {}
        for node, term in inputs.items():
            ends = (term.data.low, term.data.high) if term.inputs else (term,)
            self.scores |= {axis: rows[node] for each in ends for axis in each.axes}

    def at(self, term, scores=None):
        given = {axis: (x, x) for axis, x in (scores or self.scores).items()}
        return self.over(term, given)

    def over(self, term, cells):
        found = enclose(walk([term]), cells, self.algebra.exact).get(term) or term.range
        return np.broadcast_arrays(*found, next(iter(cells.values()), [np.zeros(POINTS)])[0])[:2]


@pytest.fixture(autouse=True)
def quietly():
    with np.errstate(all="ignore"):
        yield


def judged(case, points=None):
    return case.is_steady(points) & ~np.isnan(case.written(points))


def assert_has_the_sign(case, ends):
    fails, usable = case.written() <= 0, judged(case) & (np.abs(case.written()) > 1e-6)
    assert not (np.where(fails, ends[0] > 0, ends[1] <= 0) & usable).any()


@often
@given(precise, st.booleans())
def test_a_term_holds_the_value_of_its_formula(case, rewriting):
    terms, values = Terms(case, rewriting), case.written()
    (low, high), slack = terms.at(terms.root), 1e-6 * (1 + np.abs(values))
    assert ((low - slack <= values) & (values <= high + slack))[judged(case)].all()
    assert ((terms.root.low - slack <= values) & (values <= terms.root.high + slack))[
        judged(case)
    ].all()


@often
@given(precise)
def test_a_simplified_or_gathered_event_has_the_sign_of_its_formula(case):
    terms = Terms(case)
    event = events.simplified(terms.algebra, terms.root)
    assert_has_the_sign(case, terms.at(event))
    assert_has_the_sign(case, terms.at(events.with_private_parts_gathered(terms.algebra, event)))
    low, high = terms.at(terms.algebra.opposite(event))
    assert_has_the_sign(case, (np.where(high <= 0, 1, 0), np.where(low > 0, 0, 1)))


@settings(max_examples=200)
@given(precise)
def test_an_event_that_is_solved_for_a_score_holds_in_that_region(case):
    terms = Terms(case)
    for axis in by_index(terms.root.axes):
        with contextlib.suppress(UnsolvableError):
            region = Solver(terms.algebra, axis).failure(terms.root)
            bounds = [(way, x) for way, x in ((1, region.below), (-1, region.above)) if x]
            gaps = np.array([way * terms.scores[axis] - terms.at(x)[::-1] for way, x in bounds])
            if not region.either_side:
                assert_has_the_sign(case, gaps.max(axis=0) if region.both else gaps.min(axis=0))


@often
@given(cases(sets=(1, 1, 2)), st.sampled_from([1, -1]), st.sampled_from([1, 8]))
def test_the_ends_of_a_box_hold_its_points_and_those_from_inside_are_attained(case, way, pieces):
    terms, wide = Terms(case), case.draft.wide
    assume(wide)
    outer, inner = (
        way * np.array(terms.at(BoxEnds(terms.algebra, pieces, side).of(terms.root, way)))
        for side in (True, False)
    )
    grids = [np.linspace(*case.cuts[name], 7) for name in wide]
    points = [case.points | dict(zip(wide, x, strict=True)) for x in itertools.product(*grids)]
    usable = np.all([judged(case, each) for each in points], axis=0)
    furthest = np.max([way * case.written(each) for each in points], axis=0)
    slack = 1e-6 * (1 + np.abs(furthest))
    assert (furthest <= outer.max(axis=0) + slack)[usable].all()
    assert (inner.min(axis=0) <= outer.max(axis=0) + slack)[usable].all()


def cells_around(terms):
    reach = np.random.default_rng(3).random((2, POINTS)) * np.tile([1, 0.1, 0.001], POINTS // 3)
    return {axis: (x - reach[0], x + reach[1]) for axis, x in terms.scores.items()}


@often
@given(precise)
def test_enclosures_and_slopes_over_a_cell_hold_its_points(case):
    terms, values = Terms(case), case.written()
    assume(terms.root.axes)
    cells = cells_around(terms)
    expansion = Expansion(walk([terms.root]), cells, terms.algebra.exact)
    low, high = expansion.at({x: (a, a) for x, (a, _) in cells.items()})[terms.root]
    for axis, slopes in expansion.slopes[terms.root].items():
        distance = terms.scores[axis] - cells[axis][0]
        low, high = low + slopes[0] * distance, high + slopes[1] * distance
    slack = 1e-6 * (1 + np.abs(values))
    for least, most in ((low, high), expansion.values[terms.root], terms.over(terms.root, cells)):
        assert not ((values < least - slack) | (values > most + slack))[judged(case)].any()


def probability(terms, event, count=8192):
    """The least and the most that it can be, from random scores."""
    integrand = Integrand(terms.algebra, event)
    scores = np.random.default_rng(4).standard_normal((len(integrand.axes), count))
    return integrand.over(scores, scores, smooth=False)[:2].mean(axis=1)


@settings(max_examples=60)
@given(precise)
def test_merging_rotating_and_integrating_scores_keep_the_probability(case):
    terms = Terms(case)
    algebra, event = terms.algebra, events.simplified(terms.algebra, terms.root)
    least, most = probability(terms, event)
    merged = aggregated(algebra, event)
    # Five standard errors of the difference of two such samples.
    error = 5 * np.sqrt(2 * max(most * (1 - least), 1e-3) / 8192)
    for each in (merged, rotated(algebra, merged), conditional_on_cells(algebra, merged)):
        low, high = probability(terms, each)
        assert low <= most + error
        assert high >= least - error
