"""Observations, `moments` and unknown copulas, which the core answers on a predictor."""

import math

import pytest
from scipy import stats

import imprel
from support import phi

SEEDS = (1, 2)
BOXES = "extern f(x)\nextern add(x, y)\n"
# The core's standard error on the predictor. The predictors here are exact.
PRECISION = 0.02


def model(text):
    functions = {"f": lambda x: 2 * x, "add": lambda x, y: x + y}
    return imprel.parse(BOXES + text, functions=functions)


def solve(text, seed, **options):
    return model(text).solve("ipm", seed=seed, precision=PRECISION, **options)


def assert_bounds(result, lower, upper):
    for bound, truth in ((result.lower, lower), (result.upper, upper)):
        assert bound.value == pytest.approx(truth, abs=4 * PRECISION * abs(upper))
        assert bound.ci[0] <= truth <= bound.ci[1]


def misses(result):
    stated = result.details["reliability"]
    return 1 - stated["level"], 1 - stated["at_bounds"]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("reading", ["1 ~ normal(x, 1)", "2 ~ normal(f(x), 2)"])
def test_a_reading_costs_reliability_by_its_evidence(reading, seed):
    result = solve(f"x ~ normal(0, 1)\nobserve {reading}\nlimit g = 2 - f(x)", seed)
    truth = stats.norm.sf(1, 0.5, 0.5**0.5)
    assert_bounds(result, truth, truth)
    before, after = misses(result)
    evidence = math.exp(-1 / 4) / math.sqrt(2)
    assert before / after == pytest.approx(evidence, rel=4 * PRECISION)
    assert result.upper.ci[1] >= result.upper.value + after
    assert result.converged


def test_the_answer_before_the_observations_takes_no_more_runs():
    result = solve("x ~ normal(0, 1)\nobserve f(x) > 0\nlimit g = 1 - x", 1, samples=300)
    assert_bounds(result, 2 * phi(-1), 2 * phi(-1))
    assert result.details["before"]["upper"][0] == pytest.approx(phi(-1), rel=4 * PRECISION)
    assert result.calls == 300


@pytest.mark.parametrize("seed", SEEDS)
def test_a_mean_and_a_quantile_given_a_reading(seed):
    read = model("x ~ normal([0, 1], 1)\nobserve 1 ~ normal(x, 1)\nu = f(x)")
    options = {"seed": seed, "precision": PRECISION}
    assert_bounds(read.mean("u", "ipm", **options), 1, 2)
    assert_bounds(read.cdf("u", "ipm", quantiles=0.5, **options).quantiles[0], 1, 2)


def test_a_sharp_reading_leaves_no_guarantee():
    result = solve("x ~ normal(0, 1)\nobserve 1 ~ normal(f(x), 0.01)\nlimit g = 0.5 - x", 1)
    assert (result.upper.ci, result.converged) == ((0, 1), False)
    assert any("fit the observations may all be outside" in each for each in result.warnings)


LOAD = "w ~ moments(mean=0, sd=1, support=[-5, 5])\nx ~ uniform(0.99, 1.01)\n"


@pytest.mark.parametrize("seed", SEEDS)
def test_moments_beside_the_black_box_are_sharp_and_keep_the_guarantee(seed):
    text = LOAD + "limit g = f(x)/2 - abs(w)/2"
    # Chebyshev's bound at two deviations. The p-box has Cantelli's on each side, which is 0.4.
    result = solve(text, seed)
    assert_bounds(result, 0, 0.25)
    assert not result.relaxed
    assert misses(result)[1] == pytest.approx(misses(result)[0])


@pytest.mark.parametrize("seed", SEEDS)
def test_moments_inside_the_black_box_have_a_guarantee_only_if_relaxed(seed):
    text = LOAD + "limit g = 2*x - abs(f(w))/2"
    sharp, relaxed = solve(text, seed), solve(text, seed, relax=True)
    assert_bounds(sharp, 0, 0.25)
    assert (sharp.upper.ci, sharp.converged, sharp.relaxed) == ((0, 1), False, False)
    assert any("the worst case of w" in each for each in sharp.warnings)
    assert_bounds(relaxed, 0, 0.4)
    assert relaxed.relaxed and relaxed.upper.ci[1] < 0.5


PAIR = "x, y ~ uniform(0, 1)\ncopula unknown() on x, y\n"


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("total", "times"), [("f(x)/2 + y", 1), ("f(x)/2 + f(y)/2", 2), ("add(x, y)", math.inf)]
)
def test_an_unknown_copula_costs_what_it_can_hide(total, times, seed):
    result = solve(f"{PAIR}limit g = 1.6 - ({total})", seed)
    # Makarov's bounds.
    assert_bounds(result, 0, 0.4)
    before, after = misses(result)
    assert after == pytest.approx(min(times * before, 1))


def test_a_mean_over_every_copula():
    result = model(PAIR + "u = f(x)*y").mean("u", "ipm", seed=1, precision=PRECISION)
    assert_bounds(result, 1 / 3, 2 / 3)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("approach", ["independent", "focal"])
def test_a_box_that_the_formula_reads_too_is_modelled_whole(approach, seed):
    result = solve("x ~ pbox(normal([0, 0.5], 1))\nlimit g = 3 - f(x) - x", seed, approach=approach)
    assert_bounds(result, phi(-1), phi(-0.5))


@pytest.mark.parametrize(
    ("text", "options", "reason"),
    [
        ("x ~ normal(0, 1)\nobserve 1 ~ normal(x, abs(f(x)))", {}, "a bound on the likelihood"),
        ("x ~ normal([0, 1], 1)\nobserve x > 0", {"approach": "focal"}, "predicts whole boxes"),
    ],
)
def test_what_has_no_guarantee_is_refused_before_any_run(text, options, reason):
    never = imprel.parse(f"extern f(x)\n{text}\nlimit g = f(x)", functions={"f": pytest.fail})
    with pytest.raises(imprel.UsageError, match=reason):
        never.solve("ipm", **options)
