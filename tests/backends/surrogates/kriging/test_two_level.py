import math

import pytest

import imprel
from benchmarks import hard
from imprel.backends.core.errors import RunError, UsageError
from support import example, phi


def solve(text, **options):
    return imprel.parse(text).solve("kriging", seed=1, scheme="two_level", **options)


@pytest.mark.parametrize("name", ["toy_free_two_level", "toy_parametric_two_level"])
@pytest.mark.slow
def test_the_papers_toy_function(name):
    case = hard.CASES[name]
    result = hard.ask(case, 1)
    assert not list(hard.faults(case, result))
    assert all(x.ci[0] <= truth <= x.ci[1] for _, x, truth in hard.bounds(case, result))
    assert result.details["design"]["initial"] == 12
    assert any("neither looks for other failure regions" in each for each in result.warnings)


def test_a_parameter_of_the_formula():
    result = solve("c = [0, 2]\nx ~ normal(0, 1)\nlimit g = 1.5 + (c - 0.8)^2/2 - x")
    # Its own stopping rule allows 5%.
    assert result.upper.value == pytest.approx(phi(-1.5), rel=0.05)
    assert result.lower.value == pytest.approx(phi(-2.22), rel=0.05)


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
