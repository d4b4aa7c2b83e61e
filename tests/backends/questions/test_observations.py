"""Every question given observations, against conjugate forms and sums over grids."""

import numpy as np
import observed_models as reference
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from observed_models import MODELS, SCORES, SET, X, normal, updated

import imprel
from support import assert_agrees, example, phi, run

READ = X + "observe 1 ~ normal(x, 0.5)\n"
POSTERIOR = updated(0, 1, 1, 0.5)


def assert_solves(name, backend, widest=0.1, **options):
    text, truth = MODELS[name]
    result = imprel.parse(text).solve(backend, seed=1, **options)
    assert result.converged
    for bound, value in zip((result.lower, result.upper), truth(), strict=True):
        # The sums over grids have steps of 5e-4 in the score.
        assert_agrees(bound, value, 2e-3, widest)
    return result


@pytest.mark.parametrize("name", MODELS)
def test_the_default(name):
    warnings = assert_solves(name, "auto", precision=0.02).warnings
    assert len(warnings) == (name == "improbable condition")


@pytest.mark.parametrize("backend", ["mc", "qmc", "importance", "subset"])
@pytest.mark.parametrize("name", ["both kinds", "tolerance", "either side"])
def test_each_sampler(name, backend):
    assert_solves(name, backend, widest=0.3, precision=0.05)


@pytest.mark.parametrize("name", ["truncated", "slight peak fails", "tolerance", "one parameter"])
def test_certified_encloses_the_ratio(name):
    text, truth = MODELS[name]
    result = imprel.parse(text).solve(
        "certified", precision=0.3 if name == "one parameter" else 0.05
    )
    assert result.details["guaranteed"] and result.converged
    for bound, value in zip((result.lower, result.upper), truth(), strict=True):
        assert bound.ci[0] <= value <= bound.ci[1]


@pytest.mark.parametrize("limit", ["limit g = 40 - x", "t ~ interval(0, 1)\nlimit g = 40 - x - t"])
def test_certified_keeps_values_at_which_the_readings_are_only_improbable(limit):
    # At a mean of 100 the posterior lies around 50, and fails all but surely.
    text = "x ~ normal(mean=[0, 100], sd=1)\nobserve 0 ~ normal(x, 1)\n"
    result = imprel.parse(text + limit).solve("certified")
    assert result.upper.ci[1] == 1
    assert not result.converged


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("x ~ normal(2, 1)\nobserve x < 3\nlimit g = sqrt(x) - 0.7", 1),
        ("x ~ normal([2, 2.5], 1)\nobserve sqrt(x) < 2\nlimit g = x - 1", 1),
        ("x ~ uniform(0, 4)\nobserve x < 3\nlimit g = sqrt(x) - 0.7", 0),
    ],
)
def test_certified_warns_of_undefined_outcomes(text, count):
    result = imprel.parse(text).solve("certified", precision=0.3)
    assert ["may be undefined" in each for each in result.warnings] == [True] * count


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(-3, 3), st.floats(-6, 1), st.floats(1, 6))
def test_any_conjugate_normal(reading, log_error, index):
    error = float(np.exp(log_error))
    level = float(updated(0, 1, reading, error).isf(normal.sf(index)))
    text = f"{X}observe {reading!r} ~ normal(x, {error!r})\nlimit g = {level!r} - x"
    assert_agrees(imprel.parse(text).solve("importance", seed=1).upper, normal.sf(index), 1e-9)


def test_counting_does_not_converge_on_evidence_that_it_cannot_see():
    text = "x, y ~ normal(0, 1)\nobserve 3 ~ normal(x, 0.01)\nobserve 3 ~ normal(y, 0.01)\n"
    assert (
        not imprel.parse(text + "limit g = 6.03 - x - y")
        .solve("mc", seed=1, samples=9999)
        .converged
    )


def test_means():
    result = imprel.parse(READ.replace("(0, 1)", "([-1, 2], 1)") + "y = exp(x)").mean("y", seed=1)
    for bound, mean in ((result.lower, -1), (result.upper, 2)):
        assert_agrees(bound, np.exp(updated(mean, 1, 1, 0.5).mean() + 0.1), widest=0.03)
    result = imprel.parse(SET + "observe 1 ~ normal(x, 0.5)").mean("x", seed=1)
    truths = reference.generalised_mean(SCORES - 0.15, SCORES + 0.15, normal(1, 0.5).pdf)
    for bound, truth in zip((result.lower, result.upper), truths, strict=True):
        assert_agrees(bound, truth, 1e-4, widest=0.03)


def test_a_mean_finds_a_rare_loss():
    result = imprel.parse(READ + "y = 1 + 0.01*x + if(x < -1.9, 1e9, 0)").mean("y", seed=1)
    assert result.converged
    assert_agrees(result.upper, 1.008 + 1e9 * POSTERIOR.cdf(-1.9), widest=0.05)


def test_a_mean_that_does_not_exist_is_not_converged():
    text = READ + "t ~ student_t(df=0.9, loc=0, scale=1)\ny = x + abs(t)"
    assert not imprel.parse(text).mean("y", seed=1, samples=2**14).converged


def test_quantiles_and_values_far_into_the_tails():
    wanted = [1e-8, 0.2, 0.5, 1 - 1e-6]
    band = imprel.parse(READ).cdf("x", quantiles=wanted, at=[3.5], seed=1)
    assert band.converged
    for each in band.quantiles:
        assert_agrees(each.upper, POSTERIOR.ppf(each.probability), widest=0.05)
    assert_agrees(band.levels[0].exceedance_upper, POSTERIOR.sf(3.5), widest=0.05)


def test_the_band_of_a_set_is_generalised_bayes_at_every_value():
    band = imprel.parse(SET + "observe 1 ~ normal(x, 0.5)").cdf("x", seed=1)
    assert band.converged
    for level in (each for each in band.levels if -0.3 < each.value < 2):
        truths = reference.generalised(
            SCORES - 0.15, SCORES + 0.15, 1, normal(1, 0.5).pdf, level.value
        )
        assert_agrees(level.exceedance_lower, truths[0], 2e-3)
        assert_agrees(level.exceedance_upper, truths[1], 2e-3)


def test_the_band_over_a_parameter():
    band = imprel.parse(READ.replace("(0, 1)", "(0, [0.5, 2])")).cdf("x", seed=1)
    for each in band.quantiles[1::4]:
        ends = reference.extremes(
            lambda s, p=each.probability: updated(0, s, 1, 0.5).ppf(p), 0.5, 2
        )
        assert (each.lower.value, each.upper.value) == pytest.approx(ends, abs=0.02)


def test_a_black_box_in_an_observation():
    text = "extern f(a)\n" + X + "observe 2 ~ normal(f(x), 1)\nlimit g = 2 - x"
    model = imprel.parse(text, functions={"f": lambda a: 2 * a})
    for budget in (None, 100):
        result = model.solve(seed=1, max_calls=budget, precision=0.03)
        assert result.converged
        assert_agrees(result.upper, POSTERIOR.sf(2))


@pytest.mark.parametrize(
    "statements",
    [
        "observe h(if(x > 1, 2, 0)) > 101\nlimit g = 2 - f(x)",
        "observe h(if(x > 1, x, 0)) > 101\nlimit g = 102 - h(if(x > 1, x, 0))",
        "observe h(1) * max(x, 0.5) > 101\nlimit g = 2 - f(x) * min(abs(x), 1)",
    ],
)
def test_a_choice_inside_or_beside_a_black_box(statements):
    def h(a):
        assert a == 0 or a >= 1
        return a + 100

    text = "extern f(a)\nextern h(a)\n" + X + statements
    model = imprel.parse(text, functions={"f": lambda a: a, "h": h})
    result = model.solve(seed=1, max_calls=50_000, precision=0.1)
    assert result.converged
    assert not result.warnings
    assert_agrees(result.upper, phi(-2) / phi(-1))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x ~ uniform(0, 1)\nobserve x > 2", "2:1: this observation is impossible"),
        (X + "observe x > 2\nobserve x < 1", "3:1: `observe x < 1` is impossible given"),
        ("x ~ uniform(0, 1)\nobserve 5 ~ uniform(x, x + 1)", "2:1: .* impossible"),
        (X + "observe 900 ~ normal(x, 0.1)", "no outcome was found that fits `observe 900"),
    ],
)
def test_an_impossible_observation_is_named(text, words):
    with pytest.raises((imprel.ModelError, imprel.RunError), match=words):
        imprel.parse(text + "\nlimit g = 0.5 - x").solve(seed=1)


def test_values_of_a_parameter_that_are_ruled_out():
    text = "x ~ uniform(0, [1, 4])\nobserve x > 2\nlimit g = x - 3"
    result = imprel.parse(text).solve(seed=1)
    assert "impossible at x.upper = 1" in result.warnings[0]
    assert (result.lower.value, result.upper.value) == pytest.approx((0.5, 1), rel=0.02)


def test_a_condition_that_only_some_distributions_allow():
    result = imprel.parse("x ~ interval(0, 3)\nobserve x > 2\nlimit g = x - 1").solve(seed=1)
    assert (result.lower.value, result.upper.value) == (0, 0)
    assert "some of the allowed distributions" in "".join(result.warnings)


@pytest.mark.parametrize("fact", ["x > 5", "7 ~ normal(x, 0.5)", "(0, 1, 2, 3) ~ normal(x, 0.1)"])
def test_a_surprise_gets_a_warning(fact):
    result = imprel.parse(f"{X}observe {fact}\nlimit g = 6 - x").solve(seed=1, precision=0.1)
    assert "very surprising" in "".join(result.warnings)


def test_an_undefined_likelihood_widens_the_bounds():
    text = "x ~ normal(2, 1)\nobserve 1 ~ normal(sqrt(x), 0.3)\nlimit g = x - 0.01"
    result = imprel.parse(text).solve(seed=1)
    assert result.lower.value < 1e-4 < normal.cdf(-2) < result.upper.value
    assert "sqrt(" in "".join(result.warnings)


def test_studies_and_verdicts_are_given_the_observations():
    text = "c = 2\nx ~ normal([0, 1], 1)\nobserve 1 ~ normal(x, 0.5)\nlimit g = c - x"
    model = imprel.parse(text)
    (effect,) = model.sensitivity(seed=1)
    assert_agrees(effect.result.upper, updated(0.5, 1, 1, 0.5).sf(2))
    assert_agrees(model.sweep("c", [3], seed=1)[0].lower, POSTERIOR.sf(3))
    assert model.solve(seed=1, max_pf=0.02).verdict(max_pf=0.02)


def test_the_bounds_before_are_shown(tmp_path):
    result = imprel.parse(READ + "limit g = 2 - x").solve(seed=1)
    assert result.details["before"]["upper"][0] == pytest.approx(normal.sf(2), rel=0.03)
    assert "before the observations" in str(result)
    (tmp_path / "m.rel").write_text(READ + "limit g = 2 - x")
    assert "observe 1 ~ normal(x, 0.5)" in run("check", tmp_path / "m.rel").output
    assert run("report", tmp_path / "m.rel", "-o", tmp_path / "m.html", "--seed", 1).exit_code == 0
    assert "Before and after" in (tmp_path / "m.html").read_text(encoding="utf-8")


def test_the_bridge_agrees_with_weighted_samples():
    random, count = np.random.default_rng(1), 400_000
    scores = random.normal(size=(3, count))
    rate, dead, log_sd = (
        0.03 * np.exp(0.6 * scores[0]),
        1500 + 120 * scores[1],
        np.log(1.0144) ** 0.5,
    )
    built, scale = 5200 * np.exp(log_sd * scores[2] - log_sd**2 / 2), 170 * 6**0.5 / np.pi
    weights = normal.pdf(1.05, 50 * rate, 0.2) * (built * (1 - 2 * rate) > dead + 2900)
    reduced = (built * (1 - 2.8 * rate) - dead - 1400) / scale + np.euler_gamma
    truth = np.average(-np.expm1(-20 * np.exp(-np.maximum(reduced, -9))), weights=weights)
    # The reference has a standard error of 1%.
    assert_agrees(example("bridge").solve(seed=1, precision=0.02).upper, truth, 0.03, widest=0.1)
