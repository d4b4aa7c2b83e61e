import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import imprel
from imprel.backends.core.streams import Stream
from imprel.backends.surrogates.ipm.basis import Basis
from imprel.backends.surrogates.ipm.formula import write_out
from imprel.backends.surrogates.ipm.guarantee import (
    Guarantee,
    a_priori,
    by_compression,
    points_needed,
    wait_and_judge,
)
from imprel.backends.surrogates.ipm.options import BasisKind
from imprel.backends.surrogates.ipm.program import Cost, Predictor, TrainingSet, fit
from imprel.backends.surrogates.ipm.proposal import TrainingDensity
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.expressions.graph import GraphBuilder
from support import phi


@pytest.mark.parametrize(("points", "variables", "discarded"), [(1000, 8, 0), (200, 6, 5)])
def test_the_a_priori_bound_solves_equation_11(points, variables, discarded):
    e, order = a_priori(points, variables, 1e-3, discarded), variables + discarded
    tail = sum(math.comb(points, i) * e**i * (1 - e) ** (points - i) for i in range(order))
    assert math.comb(order - 1, discarded) * tail == pytest.approx(1e-3, rel=1e-9)


def test_the_papers_figures():
    # The beam's basis there has four terms, and so eight variables.
    assert round(1 - a_priori(1000, 8, 1e-3), 2) == 0.98
    assert points_needed(8, 1e-3, 2e-3) == pytest.approx(19619, abs=1)
    assert round(1 - a_priori(1000, 56, 1e-3), 2) == 0.92
    assert round(1 - wait_and_judge(1000, 33, 1e-3), 2) == 0.94
    assert round(1 - wait_and_judge(1000, 90, 1e-3), 2) == 0.87


@pytest.mark.parametrize(("points", "support"), [(10, 0), (10, 9), (300, 12)])
def test_wait_and_judge_solves_equations_20_and_21(points, support):
    t = 1 - wait_and_judge(points, support, 1e-3)
    series = sum(math.comb(m, support) * t ** (m - support) for m in range(support, points + 1))
    last = math.comb(points, support) * t ** (points - support)
    assert 1e-3 / (points + 1) * series == pytest.approx(last, rel=1e-8)
    root = (1e-3 / (points * math.comb(points, support))) ** (1 / (points - support))
    assert by_compression(points, support, 1e-3) == pytest.approx(1 - root)


@given(st.integers(1, 9), st.integers(1, 2000), st.integers(1, 12))
def test_the_bounds_are_stable_at_any_size(digits, support, nines):
    points, risk = support + 10**digits, 10.0**-nines
    for bound in (a_priori, wait_and_judge, by_compression):
        violation = bound(points, support, risk)
        assert support / (points + 1) < violation <= 1
        assert bound(2 * points, support, risk) < violation


def test_every_choice_that_the_data_make_is_paid_for():
    plain = Guarantee(500, 12, 8)
    for change in ({"choices": 3}, {"unknown": 4}, {"convex": False}, {"discarded": 2}):
        assert Guarantee(500, 12, 8, **change).violation(1e-3) > plain.violation(1e-3)


def noisy_problem(seed, degree, count=60, kind=BasisKind.POLYNOMIAL):
    generator = np.random.default_rng(seed)
    reference, inputs = generator.normal(5, 2, (2, 500)), generator.normal(5, 2, (2, count))
    values = 1e6 + np.sin(inputs[0]) * inputs[1] + generator.normal(size=count)
    basis, ones = Basis.over(reference, degree, kind), np.ones(500)
    return basis, TrainingSet(inputs, values, values), Cost.of_ends(basis(reference), ones, ones)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(0, 3), st.sampled_from(BasisKind))
def test_a_fit_holds_its_points_and_matches_the_primal_program(seed, degree, kind):
    basis, seen, cost = noisy_problem(seed, degree, kind=kind)
    cost = cost.with_lasso(basis, len(seen.low))
    predictor = fit(basis, seen, cost).predictor
    low, high = predictor(seen.inputs)
    assert (low <= seen.low).all() and (seen.high <= high).all()
    terms, values = basis(seen.inputs).T, seen.low - 1e6
    # The centres are split into their positive and negative parts.
    primal = optimize.linprog(
        np.concatenate([cost.sizes + cost.centres, cost.sizes - cost.centres, cost.radii]),
        np.block([[-terms, terms, -abs(terms)], [terms, -terms, -abs(terms)]]),
        np.append(-values, values),
    )
    loss = cost.radii @ predictor.radii + cost.sizes @ abs(predictor.centres)
    assert loss == pytest.approx(primal.fun, rel=1e-4)


@pytest.mark.parametrize("count", [30, 1000])
def test_the_charge_on_curved_terms_leaves_an_exact_fit_exact(count):
    basis, seen, cost = noisy_problem(4, 3, count)
    x, y = seen.inputs
    values = x**3 - 4 * x * y + y
    exact = TrainingSet(seen.inputs, values, values)
    low, high = fit(basis, exact, cost.with_lasso(basis, count)).predictor(np.array([[7.0], [2.0]]))
    assert [*low, *high] == pytest.approx([289, 289], rel=1e-6)


def test_the_support_points_are_those_whose_removal_changes_the_fit():
    basis, seen, cost = noisy_problem(1, 1, count=25)
    whole = fit(basis, seen, cost)

    def changes(kept):
        other = fit(basis, seen.take(kept), cost).predictor
        return not np.allclose(other(seen.inputs), whole.predictor(seen.inputs), rtol=0, atol=1e-5)

    assert [changes(np.arange(25) != at) for at in range(25)] == whole.active.tolist()
    assert not changes(whole.active)


@pytest.mark.parametrize("kind", BasisKind)
def test_a_predictor_written_out_gives_the_same_values(kind):
    basis, seen, _ = noisy_problem(2, 3, kind=kind)
    predictor = Predictor(basis, *np.random.default_rng(3).random((2, len(basis))))
    builder = GraphBuilder()
    slots = [builder.variable(at) for at in range(3)]
    root = write_out(builder, predictor, slots[:2], slots[2])
    program = Program(builder.finish().nodes, slots, [root])
    ends = [program.evaluate([*seen.inputs, np.float64(place)])[0] for place in (-1, 1)]
    assert np.allclose(ends, predictor(seen.inputs))


def proposal_of(text):
    problem = imprel.parse(text)._recipe.request("solve", None, "ipm", {}).problem
    return problem, TrainingDensity(problem, set(range(len(problem.inputs))), Stream(1))


def test_a_chance_carries_over_by_the_worst_set():
    """For the highest mean, the worst set is the right tail."""
    problem, proposal = proposal_of("x ~ normal(mean=[0, 2], sd=1)\nlimit g = 3 - x")
    threshold = np.quantile(proposal.draw(400_000, "test").sides[0][0], 0.95)
    worst = phi(2 - threshold)
    error = math.sqrt(worst * (1 - worst) / 4096)
    assert proposal.worst_case(problem.at([2.0]), 0.05) == pytest.approx(worst, abs=4 * error)
    assert worst > 0.1


def test_nothing_carries_over_to_a_copula_that_was_never_drawn_from():
    problem, proposal = proposal_of(
        "x, y ~ normal(0, 1)\ncopula gaussian(corr=[0, 0.5]) on x, y\nlimit g = 3 - x - y"
    )
    assert proposal.worst_case(problem.at([0.5]), 0.04) == pytest.approx(0.1)
    assert proposal.worst_case(problem.at([0.123]), 0.04) == 1


def test_training_points_are_independent_and_follow_the_model():
    draws = proposal_of("x ~ normal(0, 1)\nlimit g = x")[1].draw(40_000, "test").sides[0][0]
    counts = (special.ndtr(draws) < 0.3).reshape(-1, 100).sum(axis=1)
    # A stratified sample would have too little variance.
    assert counts.mean() == pytest.approx(30, abs=4 * math.sqrt(21 / 400))
    assert counts.var() == pytest.approx(21, rel=4 * math.sqrt(2 / 400))
