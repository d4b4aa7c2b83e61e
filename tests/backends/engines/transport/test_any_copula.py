"""Bounds over every copula, against closed forms, assignment, and each named copula."""

import itertools

import numpy as np
import pytest
from dependent_models import AB, MODELS, normal
from frontend_support import faults
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import imprel
from imprel.backends.core.problem import Side
from imprel.backends.structure.parts import frechet
from support import run

SUM = AB + "\ncopula unknown() on a, b\ny = a + b\nlimit g = 6 - y"


def assert_holds(bound, truth, tolerance=1e-9):
    assert bound.ci[0] <= truth * (1 + tolerance) + 1e-15 and truth * (1 - tolerance) <= bound.ci[1]


@pytest.mark.parametrize("name", MODELS)
def test_the_interval_holds_the_sharp_bound(name):
    text, truth = MODELS[name]
    result = imprel.parse(text).solve(seed=1, precision=0.2 if name == "model errors" else 0.02)
    assert (result.backend, result.converged, result.relaxed) == ("transport", True, False)
    for bound, value in zip((result.lower, result.upper), truth(), strict=True):
        # Assignment has 600 points a side, or more.
        assert_holds(bound, value, 4e-3)


COPULAS = [
    *("gaussian(corr=-0.9)", "gaussian(corr=0.7)", "student_t(corr=0.2, df=2)", "comonotone()"),
    *("clayton(theta=3)", "frank(theta=-6)", "gumbel(theta=2)"),
]
MARGINS = [
    "7 - a - b",
    "4 + a - b",
    "9 - a*b - a",
    "3 - abs(a - b) + c",
    "series(4 - a, a + b + c)",
]


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.sampled_from(COPULAS), st.sampled_from(MARGINS), st.floats(0, 1))
@pytest.mark.slow
def test_every_named_copula_is_within_the_bounds(copula, margin, width):
    def solved(copula, **options):
        laws = f"a ~ pbox(normal([1, {1 + width}], 1))\nb ~ gumbel_max(loc=1, scale=0.7)"
        text = f"{laws}\nc ~ normal(1, 0.5)\ncopula {copula} on a, b\nlimit g = {margin}"
        return imprel.parse(text).solve(seed=1, **options)

    named = solved(copula, precision=0.05)
    positive = "-" not in copula and "student" not in copula
    for kind in ["unknown()", "positive()"][: 1 + positive]:
        every = solved(kind, precision=0.3)
        assert every.lower.ci[0] <= named.lower.ci[1] and named.upper.ci[0] <= every.upper.ci[1]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.floats(0, 1), min_size=2, max_size=5), st.integers(1, 5))
def test_the_bounds_on_k_of_n_are_those_of_a_linear_program(chances, needed):
    needed = min(needed, len(chances))
    outcomes = np.array(list(itertools.product((0, 1), repeat=len(chances)))).T
    rows, fails = np.vstack([outcomes, np.ones(outcomes.shape[1])]), outcomes.sum(axis=0) >= needed
    for side, sign in ((Side.LOWER, 1), (Side.UPPER, -1)):
        best = sign * optimize.linprog(sign * fails, A_eq=rows, b_eq=[*chances, 1]).fun
        assert frechet(np.array(chances), needed, side) == pytest.approx(best, abs=1e-6)


def test_other_variables_do_not_steer_the_copula():
    """With a copula for each value of the sign, both tails would be paired at their worst."""
    text = "a, b ~ bernoulli(p=0.5)\ns ~ bernoulli(p=0.5)\ncopula unknown() on a, b\n"
    result = imprel.parse(text + "limit g = (2*s - 1)*(abs(a - b) - 0.5)").solve(seed=1)
    assert (result.lower.value, result.upper.value) == pytest.approx((0.5, 0.5), rel=0.02)


def test_sides_that_do_not_meet_are_said_and_the_verdict_is_safe():
    laws = "x[1..9] ~ lognormal(median=1, log_sd=0.1)\ncopula unknown() on x\n"
    result = imprel.parse(laws + "limit g = 20 - prod(x)").solve(seed=1, precision=0.03)
    low, high = result.upper.ci
    assert low <= 0.0012 < high == result.upper.value and not result.converged
    assert "none can pass" in "".join(result.warnings)
    assert not result.verdict(max_pf=0.9 * high)


def test_two_copulas_in_one_part_are_a_relaxation():
    text = "a, b, c, d ~ normal(0, 1)\ncopula unknown() on a, b\ncopula unknown() on c, d\n"
    assert imprel.parse(text + "limit g = 9 - a - b - c - d").solve(seed=1).relaxed


def test_means():
    model = imprel.parse(
        "a, b ~ lognormal(median=1, log_sd=0.5)\ncopula unknown() on a, b\ny = a*b\nz = a + 2*b"
    )
    product, total = model.mean("y", seed=1), model.mean("z", seed=1)
    assert product.converged
    assert_holds(product.lower, 1)
    assert_holds(product.upper, np.exp(0.5))
    assert total.upper.value == pytest.approx(3 * np.exp(0.125), rel=0.01)


def test_a_distribution():
    band = imprel.parse(SUM).cdf("y", quantiles=[0.9], at=[9], seed=1, precision=0.02)
    assert band.converged
    assert_holds(band.levels[0].exceedance_upper, 2 * normal.sf(4.5))
    ((quantile,), ends) = band.quantiles, 2 * normal.ppf([0.45, 0.95])
    for bound, end in zip((quantile.lower, quantile.upper), ends, strict=True):
        assert bound.ci[0] <= end <= bound.ci[1] < bound.ci[0] + 1


def test_sensitivity_ranks_the_dependence():
    study = imprel.parse(SUM.replace("(0, 1)", "([0, 0.05], 1)")).sensitivity(seed=1)
    assert (study.effects[0].name, study.effects[0].kind) == (
        "the dependence of a, b",
        "dependence",
    )
    assert study.effects[0].result.upper.value == pytest.approx(normal.sf(5.9 / 2**0.5), rel=0.04)


def test_the_report_draws_the_worst_copula(tmp_path):
    (tmp_path / "m.rel").write_text(SUM)
    assert run("report", tmp_path / "m.rel", "-o", tmp_path / "m.html").exit_code == 0
    assert "The worst copula of a and b" in (tmp_path / "m.html").read_text(encoding="utf-8")
    result = imprel.parse(SUM).solve()
    cells = np.array(result.details["upper"]["copula"]["cells"])
    assert cells[:, 4].sum() == pytest.approx(result.upper.ci[1], rel=0.01)


@pytest.mark.parametrize("backend", ["mc", "qmc", "subset", "importance", "certified"])
def test_no_other_backend_takes_it_for_independence(backend):
    with pytest.raises(imprel.UsageError, match=r"try `auto`, .*`transport`"):
        imprel.parse(SUM).solve(backend)


def test_what_is_refused():
    assert "two variables" in faults("x[1..3] ~ normal(0, 1)\ncopula positive() on x")[0].message


def test_a_sample_size_does_not_keep_a_black_box_from_its_surrogate():
    result = imprel.parse(SUM).solve(black_box=True, samples=100, max_calls=60, seed=1)
    assert result.upper.value == pytest.approx(
        imprel.parse(SUM).solve(seed=1).upper.value, rel=0.05
    )


@pytest.mark.parametrize("margin", ["2 - sum(x)", "0.2 - 0.1*sum(x)"])
def test_a_sum_that_ties_at_zero_fails(margin):
    """Their mean is 1.5, so two of the three are 1 with a chance of at least a quarter."""
    text = f"x[1..3] ~ bernoulli(p=0.5)\ncopula unknown() on x\nlimit g = {margin}"
    result = imprel.parse(text).solve(seed=1)
    assert result.converged
    assert_holds(result.lower, 0.25)


def test_a_sum_whose_terms_cancel():
    text = "a, b, c ~ uniform(0, 1)\ncopula unknown() on a, b, c\n"
    assert imprel.parse(text + "limit g = 1 + (a + b + c) - a - b - c").solve().upper.value == 0


@pytest.mark.parametrize("kind", ["unknown", "positive"])
def test_a_settled_mode_leaves_one_variable_of_the_copula(kind):
    text = f"a, b ~ normal(0, 1)\ncopula {kind}() on a, b\nlimit g = min(3 - a, max(b, 1))"
    result = imprel.parse(text).solve(seed=1)
    assert (result.lower.value, result.upper.value) == pytest.approx((normal.sf(3),) * 2, rel=0.01)
