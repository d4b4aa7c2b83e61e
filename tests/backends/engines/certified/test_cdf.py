"""Guaranteed bounds on a distribution."""

import math

import pytest
from scipy import stats

import imprel
from support import phi


def assert_encloses(bound, truth, widest=math.inf):
    assert bound.ci[0] <= truth <= bound.ci[1], (bound, truth)
    assert bound.ci[1] - bound.ci[0] <= widest, bound


@pytest.mark.parametrize("form", ["pbox({})", "{}"], ids=["free", "parametric"])
def test_the_whole_band(form):
    text = f"x ~ {form.format('normal(mean=[0, 1], sd=3)')}\ny ~ normal(0, 4)\nq = x + y"
    band = imprel.parse(text).cdf("q", "certified")
    assert band.converged
    assert band.details["guaranteed"]
    assert len(band.levels) >= 5
    for row in band.levels:
        assert_encloses(row.cdf_lower, phi((row.value - 1) / 5))
        assert_encloses(row.cdf_upper, phi(row.value / 5))
        assert_encloses(row.exceedance_upper, phi((1 - row.value) / 5))
    for row in band.quantiles:
        for bound, mean in ((row.lower, 0), (row.upper, 1)):
            assert_encloses(bound, stats.norm.ppf(row.probability, mean, 5), 0.3)


def test_far_tails():
    model = imprel.parse("x[1..3] ~ exponential(rate=1)\nq = sum(x)")
    band = model.cdf("q", "certified", at=40, quantiles=[1e-9, 1 - 1e-9])
    assert band.converged
    truth = stats.gamma.sf(40, 3)
    assert_encloses(band.levels[0].exceedance_upper, truth, 0.05 * truth)
    for row in band.quantiles:
        truth = stats.gamma.ppf(row.probability, 3)
        assert_encloses(row.upper, truth, 0.05 * truth)


def test_an_atom_counts_in_the_cdf_and_not_in_the_exceedance():
    model = imprel.parse("n ~ evidence([1, 1]: 0.3, [2, 2]: 0.7)\nq = 2*n")
    band = model.cdf("q", "certified", at=2, quantiles=0.5)
    assert_encloses(band.levels[0].cdf_lower, 0.3, 1e-5)
    assert_encloses(band.levels[0].exceedance_upper, 0.7, 1e-5)
    assert_encloses(band.quantiles[0].upper, 4, 0.01)


@pytest.mark.parametrize("max_calls", [1, 3000])
def test_a_band_cut_short_still_holds(max_calls):
    model = imprel.parse("x[1..4] ~ exponential(rate=1)\nq = sum(x)")
    band = model.cdf("q", "certified", at=9, quantiles=0.99, max_calls=max_calls)
    assert not band.converged
    assert_encloses(band.levels[0].cdf_upper, stats.gamma.cdf(9, 4))
    assert_encloses(band.quantiles[0].lower, stats.gamma.ppf(0.99, 4))
