"""The mean and the distribution on a surrogate, against closed forms."""

import math

import pytest
from scipy import stats

import imprel
from support import phi

LOSS = "x, z ~ normal(0, 1)\ny = 100*max(x + z/2 - 3.5, 0)"
SPREAD = math.sqrt(1.25)


def assert_close(bound, truth, widest):
    """Within one and a half times its own interval, which is three standard errors."""
    reach = max(bound.ci[1] - bound.value, bound.value - bound.ci[0])
    assert abs(bound.value - truth) <= 1.5 * reach <= 1.5 * widest


def exponential(function=math.exp, **options):
    text = "x ~ pbox(normal(mean=[0, 0.2], sd=0.5))\nextern f(a)\ny = f(x)"
    return imprel.parse(text, functions={"f": function}, **options)


def test_the_mean_of_a_black_box_in_few_runs():
    result = exponential().mean("y", "kriging", seed=1)
    assert_close(result.lower, math.exp(0.125), 0.02)
    assert_close(result.upper, math.exp(0.325), 0.02)
    assert (result.backend, result.converged, result.proved) == ("kriging", True, False)
    assert result.calls < 60


def test_far_quantiles_and_a_rare_value():
    band = exponential().cdf("y", "kriging", quantiles=[0.5, 1 - 1e-7], at=[10.0], seed=1)
    for row in band.quantiles:
        least = math.exp(0.5 * stats.norm.ppf(row.probability))
        assert_close(row.lower, least, 0.03 * least)
        assert_close(row.upper, least * math.exp(0.2), 0.03 * least)
    (level,) = band.levels
    for bound, shift in ((level.exceedance_lower, 0), (level.exceedance_upper, 0.2)):
        truth = phi((shift - math.log(10)) / 0.5)
        assert_close(bound, truth, 0.15 * truth)
    assert band.converged


def test_a_mean_that_is_least_inside_a_parameters_range():
    model = imprel.parse("m = [-1, 2]\nx ~ normal(m, 1)\ny = x^2")
    result = model.mean("y", "kriging", seed=1)
    assert_close(result.lower, 1, 0.02)
    assert_close(result.upper, 5, 0.1)
    assert result.lower.attained_at["m"] == pytest.approx(0, abs=0.1)


@pytest.mark.slow
def test_a_loss_that_is_nearly_always_zero():
    model, score = imprel.parse(LOSS), 3.5 / SPREAD
    mean = model.mean("y", "kriging", seed=1)
    truth = 100 * SPREAD * (stats.norm.pdf(score) - score * phi(-score))
    assert_close(mean.upper, truth, 0.1 * truth)
    (row,) = model.cdf("y", "kriging", quantiles=[0.9999], seed=1).quantiles
    assert_close(row.upper, 100 * (SPREAD * stats.norm.ppf(0.9999) - 3.5), 3)


@pytest.mark.parametrize("max_calls", [2, 7, 9])
@pytest.mark.slow
def test_a_small_budget_gives_a_wide_interval(max_calls):
    model = exponential(lambda a: math.exp(a) + math.sin(3 * a))
    result = model.mean("y", seed=1, max_calls=max_calls)
    assert (result.calls, result.converged) == (max_calls, False)
    assert result.upper.ci[1] - result.upper.ci[0] > 1
    assert not model.cdf("y", seed=1, max_calls=max_calls).converged


@pytest.mark.slow
def test_crashes_leave_a_mean_unbounded():
    result = exponential(lambda a: math.sqrt(a + 1)).mean("y", "kriging", seed=1)
    assert (result.lower.value, result.upper.value) == (-math.inf, math.inf)
