"""The search over parameters, and bounds on means and distributions."""

import math

import numpy as np
import pytest
from scipy import stats

import imprel
from support import EXPECTED, assert_agrees, assert_matches_case, example, phi

pytestmark = pytest.mark.usefixtures("without_enclosures")


def test_monotone_parameters_are_pinned_and_the_result_is_proved():
    model = imprel.parse(
        "r ~ normal(mean=[9, 10] kN, sd=1 kN)\ns ~ normal(mean=[3, 4] kN, sd=1 kN)\n"
        "limit g = r - s - [0, 500] N"
    )
    result = model.solve(seed=1)
    assert result.proved
    assert result.upper.attained_at == {"r.mean": 9, "s.mean": 4, "g.1": 500}
    assert result.lower.attained_at == {"r.mean": 10, "s.mean": 3, "g.1": 0}
    assert result.details["units"]["g.1"] == "N"
    assert_agrees(result.upper, phi(-4.5 / math.sqrt(2)))


def test_an_interior_extreme_is_found():
    result = example("edge_parameter").solve(seed=1)
    assert abs(result.lower.attained_at["c"]) < 0.06
    assert abs(result.upper.attained_at["c"]) == 1


def test_a_search_blurred_by_a_very_thin_failure_set_keeps_true_intervals():
    result = imprel.parse("x ~ normal(mean=0, sd=[1, 12])\nlimit g = abs(x - 5) - 0.01").solve(
        seed=1
    )
    assert_agrees(result.lower, phi(-4.99) - phi(-5.01))
    assert_agrees(result.upper, phi(-4.99 / 5) - phi(-5.01 / 5))
    assert result.converged == (not result.warnings)


def test_a_search_that_finds_no_failure_claims_none_only_with_a_proof():
    text = "x ~ uniform(mean=[0, 100], sd=1e-7)\nlimit g = if(abs(x - {}) < 1e-6, -1, 1)"
    hidden = imprel.parse(text.format(31.41592)).solve(seed=1)
    assert hidden.upper.value == 1
    absent = imprel.parse(text.format(200)).solve(seed=1)
    assert absent.converged
    assert absent.upper.ci[1] < 1e-290


def test_a_search_that_missed_a_thin_region_says_so():
    text = "x ~ normal(0, 1)\ny ~ normal([-3, 3], 1)\nlimit g = if(abs(y - 1) < 1e-6, -1, 6 - x)"
    result = imprel.parse(text).solve(seed=1)
    for bound, distance in ((result.lower, 4), (result.upper, 0)):
        assert bound.ci[0] <= phi(-6) + 2e-6 * stats.norm.pdf(distance) <= bound.ci[1]


def test_a_curved_thin_region_is_inside_the_interval():
    text = "x, y, w ~ normal(0, 1)\nlimit g = if(abs(hypot(x, y) - 2) < 1e-5, -1, 6 - w)"
    upper = imprel.parse(text).solve(seed=1, max_calls=2e6).upper
    assert upper.ci[0] <= 4e-5 * math.exp(-2) <= upper.ci[1]


def test_a_failure_that_no_slope_leads_to_is_found_or_not_ruled_out():
    model = imprel.parse("x, y ~ normal(0, 1)\nlimit g = if(abs(y - 1) < 1e-9, -1, exp(x))")
    truth = 2e-9 * stats.norm.pdf(1)
    assert_agrees(model.solve(seed=1).upper, truth, widest=0.01)
    levels = model.solve("subset", seed=1, samples=2000)
    assert levels.upper.ci[0] <= truth <= levels.upper.ci[1]


@pytest.mark.parametrize("name", ["parabola", "toy", "oscillator", "truss"])
def test_relaxing_gives_the_free_answer(name):
    result = example(f"{name}_parametric").solve(seed=1, relax=True)
    assert (result.relaxed, result.proved, result.upper.attained_at) == (True, True, None)
    assert "relaxed" in result.warnings[0]
    assert_matches_case(result, f"{name}_free")


def test_relaxing_a_parameter_makes_it_an_interval():
    assert_matches_case(example("edge_parameter").solve(seed=1, relax=True), "edge_interval")


@pytest.mark.parametrize("backend", ["auto", "mc", "qmc"])
@pytest.mark.parametrize(
    ("text", "lower", "upper"),
    [
        ("x ~ pbox(normal(mean=[1, 2], sd=1))\nq = 3*x", 3, 6),
        ("x ~ normal(mean=[-1, 2], sd=[1, 2])\nq = x^2", 1, 8),
        ("x ~ fuzzy(0, 1, 4)\nq = x", 0.5, 2.5),
        ("x ~ interval(0, 1)\ny ~ exponential(mean=2)\nq = y*x*(1 - x) + y", 2, 2.5),
        ("x ~ lognormal(mean=[2, 3] mm, cov=0.5)\nq = x", 2, 3),
        ("c = [0, 3]\nq = (c - 1)^2 + 1", 1, 5),
    ],
)
def test_means(backend, text, lower, upper):
    result = imprel.parse(text).mean("q", backend, seed=1)
    assert result.converged
    assert result.lower.beta is None
    assert_agrees(result.lower, lower, 1e-4, widest=0.05)
    assert_agrees(result.upper, upper, 1e-4, widest=0.05)


def test_a_mean_that_cancels_to_zero_converges():
    result = imprel.parse("x ~ normal(0, 1)").mean("x", "mc", seed=1)
    assert result.converged
    assert abs(result.upper.value) < 4e-3


def test_a_mean_that_may_be_undefined_is_unbounded():
    result = example("edge_undefined").mean("g", seed=1)
    assert (result.lower.value, result.upper.value) == (-math.inf, math.inf)
    assert "undefined" in result.warnings[0]


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("x ~ normal(0, 1)\nq = if(x > 6, 1e12, 0)", 1e12 * phi(-6)),
        ("x, y ~ normal(0, 1)\nq = 100 + x - if(y > 5, 1e9, 0)", 100 - 1e9 * phi(-5)),
        ("x ~ normal(0, 1)\ne ~ evidence([0, 1]: 0.9999999, [1e8, 2e8]: 1e-7)\nq = e + x", 21),
    ],
)
def test_a_mean_counts_losses_too_rare_for_plain_samples(text, truth):
    result = imprel.parse(text).mean("q", seed=1)
    assert result.converged
    assert_agrees(result.upper, truth, widest=0.03)


def test_a_mean_that_does_not_exist_is_not_called_converged():
    result = imprel.parse("x ~ student_t(df=1, loc=0, scale=1)\nq = abs(x)").mean("q", seed=1)
    assert not result.converged
    assert result.upper.ci[1] == math.inf


@pytest.mark.parametrize(
    "text", ["e ~ evidence([0, 1]: 0.3, [1, 2]: 0.5, [2, 3]: 0.2)", "e ~ fuzzy(0, 1, 3)"]
)
def test_a_lower_bound_of_zero_is_proved_for_nested_and_focal_sets(text):
    result = imprel.parse(f"{text}\nlimit g = 2.5 - e").solve(seed=1)
    assert result.converged
    assert result.lower.ci[1] < 1e-290


def test_one_box_whose_law_has_a_parameter_is_not_relaxed():
    result = imprel.parse("c = [0, 1]\nz ~ interval(c, c + 1)\nlimit g = z - c - 1.5").solve()
    assert (result.lower.value, result.upper.value, result.relaxed) == (1, 1, False)


@pytest.mark.parametrize("backend", ["auto", "mc", "qmc", "subset"])
def test_the_band_of_a_free_box(backend):
    band = imprel.parse("x ~ pbox(normal(mean=[0, 1], sd=1)) kN").cdf("x", backend, seed=1)
    assert (band.unit, band.converged, band.proved) == ("kN", True, True)
    for row in band.quantiles:
        score = stats.norm.ppf(row.probability)
        assert row.lower.ci[0] - 0.05 < score < row.lower.ci[1] + 0.05
        assert row.upper.value - row.lower.value == pytest.approx(1, rel=1e-9)
    rows = [row for row in band.levels if -2 <= row.value <= 3]
    assert len(rows) >= 8
    for row in rows:
        assert_agrees(row.cdf_upper, phi(row.value))
        assert_agrees(row.cdf_lower, phi(row.value - 1))
        assert_agrees(row.exceedance_upper, phi(1 - row.value))
        assert_agrees(row.exceedance_lower, phi(-row.value))


def test_a_parametric_band_takes_each_level_at_its_own_extreme():
    band = imprel.parse("x ~ normal(mean=0, sd=[1, 2])").cdf("x", seed=1, quantiles=[0.05, 0.95])
    low, high = band.quantiles
    score = stats.norm.ppf(0.95)
    assert_agrees(low.lower, -2 * score)
    assert_agrees(high.lower, score)
    assert (low.lower.attained_at, high.lower.attained_at) == ({"x.sd": 2}, {"x.sd": 1})


def test_far_values_and_quantiles():
    model = imprel.parse("x ~ pbox(normal(mean=[0, 1], sd=1))")
    band = model.cdf("x", seed=1, at=[-6, 7], quantiles=1e-8)
    assert_agrees(band.levels[0].cdf_upper, phi(-6), widest=0.03)
    assert_agrees(band.levels[1].exceedance_lower, phi(-7), widest=0.03)
    assert_agrees(band.levels[1].exceedance_upper, phi(-6), widest=0.03)
    assert_agrees(band.quantiles[0].lower, stats.norm.ppf(1e-8), widest=0.01)
    short = model.cdf("x", "mc", seed=1, quantiles=1e-8)
    assert not short.converged
    assert short.quantiles[0].lower.ci[0] == -np.inf


def test_an_atom_counts_as_at_most_and_not_as_exceeded():
    model = imprel.parse("x ~ normal(0, 1)\nq = min(x, 1)")
    (level,) = model.cdf("q", seed=1, at=1).levels
    assert (level.cdf_lower.value, level.exceedance_upper.value) == (1, 0)


def test_the_cdf_of_a_limit_state_at_zero_is_its_probability_of_failure():
    (level,) = example("beam").cdf("g", seed=1, at=0, quantiles=0.5).levels
    assert_agrees(level.cdf_lower, EXPECTED["beam"]["lower"], 0.002)
    assert_agrees(level.cdf_upper, EXPECTED["beam"]["upper"], 0.002)
