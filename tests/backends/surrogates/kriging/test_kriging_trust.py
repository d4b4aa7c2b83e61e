"""Responses on which a surrogate is apt to be sure and wrong, against closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import imprel
from benchmarks import hard
from imprel.backends.surrogates.kriging.regression import is_polynomial
from support import assert_agrees, phi

NORMALS = "x, y ~ normal(0, 1)\n"


def solve(text, seed=1, **options):
    return imprel.parse(text).solve("kriging", seed=seed, black_box=True, **options)


def assert_holds(bound, truth):
    assert bound.ci[0] <= truth <= bound.ci[1]


@pytest.mark.parametrize("name", ["kriging_two_units", "kriging_res_param", "damped_oscillator"])
@pytest.mark.slow
def test_mixed_scales_and_resonances(name):
    assert not list(hard.faults(hard.CASES[name], hard.ask(hard.CASES[name], 1)))


def test_a_ridge_that_only_a_test_run_meets():
    def under(x):
        return stats.norm.pdf(x) * phi(2 * math.exp(-(((x - 1) / 0.15) ** 2)) - 3.7)

    result = solve(NORMALS + "limit g = 3.7 - y - 2*exp(-((x - 1)/0.15)^2)", max_calls=90)
    assert_holds(result.upper, integrate.quad(under, -9, 9, points=[1])[0])


def test_a_jump_leaves_an_unconverged_interval_wide():
    result = solve(NORMALS + "limit g = 4 - y - if(x > 1.5, 2, 0)", max_calls=50)
    assert_holds(result.upper, phi(1.5) * phi(-4) + phi(-1.5) * phi(-2))
    assert not result.converged
    assert result.upper.ci[1] > 10 * result.upper.ci[0]
    assert "has not passed a test" in str(result)


def test_an_exact_surrogate_that_is_stopped_before_its_test_is_not_trusted():
    whole = solve(NORMALS + "limit g = 3 - x")
    short = solve(NORMALS + "limit g = 3 - x", max_calls=whole.calls - 1)
    assert whole.converged
    assert "It passed a test" in str(whole)
    assert short.upper.value == pytest.approx(phi(-3), rel=0.02)
    assert not short.converged
    assert short.upper.ci[1] > 4 * phi(-3)


def test_a_parallel_system_that_no_plane_describes():
    result = solve(
        "R[1..4] ~ normal(115, 10)\nd ~ normal(0.020, 0.002)\n"
        "limit g = series(parallel(R[i] - 100 for i in 1..4), 0.0285 - d)",
        max_calls=60,
    )
    assert_holds(result.upper, phi(-1.5) ** 4 + phi(-4.25))


def test_each_call_of_a_formula_is_learnt_by_itself():
    model = imprel.parse(
        NORMALS + "extern f(a)\nextern h(a)\nlimit g = series(3.2 - f(x), 1e-6*(20 - h(y)))",
        functions={"f": lambda a: a, "h": math.exp},
    )
    result = model.solve("kriging", seed=1)
    assert_agrees(result.upper, 1 - phi(3.2) * phi(math.log(20)))
    assert result.converged
    assert "each of f, h" in " ".join(result.details["method"])


@pytest.mark.slow
def test_forty_inputs():
    result = solve("x[1..40] ~ normal(0, 1)\nlimit g = 0.2*sum(x[i]^2 for i in 2..40) - x[1] - 1.5")
    truth = integrate.quad(lambda s: stats.chi2.pdf(s, 39) * phi(1.5 - 0.2 * s), 0, 150)[0]
    assert_agrees(result.upper, truth)
    assert result.converged
    assert result.calls < 250


def test_only_a_polynomial_counts_as_exact():
    points = np.random.default_rng(1).normal(size=(2, 12))
    values = 3 - points[0] * points[1]
    assert is_polynomial(points, values)
    assert not is_polynomial(points, values + 1e-6 * np.sin(5 * points[0]))
    assert not is_polynomial(points[:, :7], values[:7])


def test_a_cone_whose_tip_a_smooth_fit_rounds_off():
    result = solve(NORMALS + "limit g = hypot(x + 2.38, y + 3.75) - 0.0146")
    truth = stats.ncx2.cdf(0.0146**2, 2, 2.38**2 + 3.75**2)
    assert_holds(result.upper, truth)
    assert not result.converged or result.upper.value == pytest.approx(truth, rel=0.25)


@pytest.mark.slow
def test_the_worst_point_of_a_box_is_at_a_kink():
    result = solve(
        NORMALS + "c ~ interval(-0.5, 0.5)\nlimit g = parallel(2.5 - x - c, 2.3 - y + c)"
    )

    def given(x):
        return stats.norm.pdf(x) * phi(-2.3 - max(2.5 - x, -0.5))

    assert_agrees(result.upper, integrate.quad(given, 2, 12, points=[3])[0])


def test_an_island_that_hides_behind_another_mode_leaves_the_result_unconverged():
    island = stats.ncx2.cdf(0.1**2, 2, 2**2 + 2**2)
    result = solve(
        NORMALS + "z ~ normal(0, 1)\nlimit g = min(4 - z, 1e4*(hypot(x - 2, y - 2) - 0.1))"
    )
    assert not result.converged
    assert_holds(result.upper, island + phi(-4))


def test_a_mode_too_far_out_to_matter_is_no_obstacle():
    result = solve(NORMALS + "limit g = min(3 - x, 100*(7 - y))")
    assert result.converged
    assert_holds(result.upper, phi(-3))
    assert result.calls == len(result.details["design"]["values"]) + 1


def test_an_input_that_shows_no_effect_is_named_beside_a_second_black_box():
    model = imprel.parse(
        NORMALS + "extern f(a, b)\nextern h(a)\nlimit g = min(f(x, y), 20 - h(x))",
        functions={"f": lambda a, b: 4 - a, "h": lambda a: a},
    )
    result = model.solve("kriging", seed=1)
    assert not result.converged
    assert "no run showed any effect of y" in " ".join(result.warnings)
