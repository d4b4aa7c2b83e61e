import math

import numpy as np
import pytest

import imprel
from imprel.backends.core.errors import RunError, UsageError
from imprel.backends.surrogates.two_level.ego import BAND_PER_IMPROVEMENT
from imprel.backends.surrogates.two_level.ordinary import OrdinaryKriging
from support import EXPECTED, example, phi

# The runs in tables 1, 2, 4 and 5 of the paper.
PAPER = {
    "toy_free": 15,
    "toy_parametric": 16,
    "oscillator_free": 132,
    "oscillator_parametric": 197,
    "truss_free": 118,
    "truss_parametric": 142,
}


def solve(text, seed=1, **options):
    return imprel.parse(text).solve("kriging", seed=seed, scheme="two_level", **options)


def assert_holds(result, lower, upper):
    """Its band is 5% wide, and the fewest failures here, 80, have a 95% interval of 45% more."""
    assert result.converged, result.warnings
    for bound, truth in ((result.lower, lower), (result.upper, upper)):
        assert bound.ci[0] <= truth <= bound.ci[1]
        assert bound.ci[1] - bound.ci[0] < 0.7 * truth


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seed"), [*((name, 4) for name in PAPER), ("toy_free", 5), ("toy_parametric", 5)]
)
def test_the_papers_cases(name, seed):
    result = example(name).solve("kriging", scheme="two_level", black_box=True, seed=seed)
    assert_holds(result, EXPECTED[name]["lower"], EXPECTED[name]["upper"])
    assert result.calls == len(result.details["design"]["values"]) < 1.5 * PAPER[name]
    assert result.details["design"]["initial"] == 12


@pytest.mark.parametrize("seed", [1, 2])
def test_a_parameter_of_the_formula(seed):
    result = solve("c = [0, 2]\nx ~ normal(0, 1)\nlimit g = 1.5 + (c - 0.8)^2/2 - x", seed)
    assert_holds(result, phi(-2.22), phi(-1.5))
    assert any("does not test its surrogate" in each for each in result.warnings)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_free_pbox_beside_an_interval(seed):
    text = "x ~ pbox(normal([0, 0.3], 1))\ne ~ interval(0, 0.2)\nlimit g = 1.5 - x - e"
    assert_holds(solve(text, seed), phi(-1.5), phi(-1))


@pytest.mark.parametrize("seed", [1, 2])
def test_a_second_failure_region_is_not_overlooked(seed):
    result = solve("x, y ~ normal(0, 1)\nlimit g = min(2 - x, 8*(2.2 + y))", seed, max_calls=40)
    assert result.upper.ci[0] <= 1 - phi(2) * phi(2.2) <= result.upper.ci[1]


@pytest.mark.parametrize("unit", ["1e-200", "1e200"])
def test_the_size_of_the_limit_state_does_not_matter(unit):
    assert_holds(solve(f"x ~ normal(0, 1)\nlimit g = {unit}*(2 - x)"), phi(-2), phi(-2))


def test_the_kriging_model_is_that_of_equations_14_and_15():
    generator, kriging = np.random.default_rng(1), OrdinaryKriging()
    points, fresh = generator.normal(size=(2, 15)), generator.normal(size=(2, 50))
    values = 1e3 + np.sin(2 * points[0]) + np.cos(3 * points[1])
    kriging.fit(points, values)
    process = kriging._fitted.kernel_.k2
    inverse, cross = np.linalg.inv(process.k2(points.T)), process.k2(points.T, fresh.T)
    trend = (inverse @ values).sum() / inverse.sum()
    shares = 1 - (cross * (inverse @ cross)).sum(axis=0)
    shares += ((inverse @ cross).sum(axis=0) - 1) ** 2 / inverse.sum()
    mean, deviation = kriging.predict(fresh)
    # The trend's prior variance is 100 and not infinite, which is a change of under 1%.
    assert mean == pytest.approx(trend + (values - trend) @ inverse @ cross, abs=0.01)
    variance = process.k1.constant_value * values.var()
    assert deviation == pytest.approx(np.sqrt(variance * shares), rel=0.01)


def test_the_expected_improvement_limits_the_band():
    def improvement(z):
        return z * phi(z) + math.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    most = max((z + 2) / improvement(z) for z in np.linspace(-2, 5, 701))
    assert most <= BAND_PER_IMPROVEMENT < 1.01 * most


def test_a_journal_replays_the_study(tmp_path):
    text, journal = "x ~ normal([0, 1], 1)\nlimit g = 2.5 - x", tmp_path / "runs.sqlite"
    first, again = (solve(text, black_box=True, journal=journal) for _ in range(2))
    assert_holds(first, phi(-2.5), phi(-1.5))
    assert (again.lower, again.upper, again.details["runs"]["new"]) == (first.lower, first.upper, 0)


def test_an_event_too_rare_for_its_population_is_owned_up_to():
    result = solve("x ~ normal(0, 1)\nlimit g = 5.5 - x")
    assert not result.converged
    assert result.upper.ci[0] <= phi(-5.5) <= result.upper.ci[1]


def test_a_budget_that_ends_leaves_the_bounds_open():
    result = example("oscillator_free").solve("kriging", scheme="two_level", max_calls=13, seed=1)
    assert (result.calls, result.converged, result.upper.ci) == (13, False, (0, 1))


@pytest.mark.parametrize(
    ("text", "options", "reason"),
    [
        ("x ~ normal([0, 1], 1)\ne ~ interval(0, 1)\nlimit g = 3 - x - e", {}, "has both"),
        ("e ~ interval(0, 1)\nlimit g = 3 - e", {}, "needs a random input"),
        ("x ~ normal(0, 1)\nlimit g = 3 - x", {"batch": 4}, "one run at a time"),
        ("x[1..41] ~ normal(0, 1)\nlimit g = sum(x[i] for i in 1..41)", {}, "at most 40 inputs"),
    ],
)
def test_refusals(text, options, reason):
    with pytest.raises(UsageError, match=reason):
        solve(text, **options)


def test_a_crash_is_not_ignored():
    text = "x ~ normal(0, 1)\nextern f(a)\nlimit g = f(x)"
    model = imprel.parse(text, functions={"f": lambda a: 3 - a if a < 1 else math.nan})
    with pytest.raises(RunError, match="no finite value"):
        model.solve("kriging", scheme="two_level", seed=1)


def test_a_time_limit_ends_it():
    result = example("truss_free").solve("kriging", scheme="two_level", max_seconds=0.5, seed=1)
    assert (result.converged, result.lower.ci) == (False, (0, 1))
    assert any("the time ran out" in each for each in result.warnings)
