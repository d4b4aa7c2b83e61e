"""The enclosure of each kind of law, far in its tails, against mpmath and dense grids."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from scipy import optimize, special, stats

import imprel

# The law, its CDF, and a value in each tail.
PRECISE = {
    "normal(1, 2)": (lambda x: mp.ncdf(x, 1, 2), -50, 60),
    "lognormal(median=2, log_sd=0.3)": (lambda x: mp.ncdf(mp.log(x / 2) / 0.3), 0.01, 300),
    "gumbel_max(loc=1, scale=2)": (lambda x: mp.exp(-mp.exp((1 - x) / 2)), -8, 200),
    "gumbel_min(loc=1, scale=2)": (lambda x: 1 - mp.exp(-mp.exp((x - 1) / 2)), -200, 10),
    "logistic(loc=0, scale=1)": (lambda x: 1 / (1 + mp.exp(-x)), -100, 100),
    "weibull(shape=0.5, scale=3)": (lambda x: 1 - mp.exp(-mp.sqrt(x / 3)), 1e-40, 1e4),
    "frechet(shape=3, scale=1)": (lambda x: mp.exp(-(x**-3)), 0.25, 1e10),
    "gamma(shape=2.5, scale=1)": (lambda x: mp.gammainc(2.5, 0, x, regularized=True), 1e-9, 90),
    "exponential(rate=2)": (lambda x: 1 - mp.exp(-2 * x), 1e-30, 40),
    "rayleigh(scale=1)": (lambda x: 1 - mp.exp(-x * x / 2), 1e-12, 12),
    "uniform(0, 4)": (lambda x: x / 4, 1e-9, 3.999),
    "beta(a=2, b=7)": (lambda x: mp.betainc(2, 7, 0, x, regularized=True), 1e-12, 0.999),
    "triangular(lower=0, mode=1, upper=2)": (
        lambda x: x * x / 2 if x < 1 else 1 - (2 - x) ** 2 / 2,
        1e-6,
        1.999,
    ),
    "student_t(df=1, loc=0, scale=1)": (lambda x: mp.atan(x) / mp.pi + 0.5, -1e15, 1e15),
    "gev(shape=0.25, loc=0, scale=1)": (lambda x: mp.exp(-((1 + x / 4) ** -4)), -2.5, 1e6),
    "truncate(normal(0, 1), lower=8, upper=20)": (
        lambda x: (mp.ncdf(x) - mp.ncdf(8)) / (mp.ncdf(20) - mp.ncdf(8)),
        8.001,
        14,
    ),
}


@pytest.mark.parametrize("law", PRECISE)
def test_both_tails_of_a_law_are_enclosed_to_four_digits(law):
    cdf, low, high = PRECISE[law]
    with mp.workdps(300):
        truths = {f"x - ({low})": cdf(mp.mpf(low)), f"{high} - x": 1 - cdf(mp.mpf(high))}
    for formula, truth in truths.items():
        result = imprel.parse(f"x ~ {law}\nlimit g = {formula}").solve(
            "certified", precision=1e-3 if "trunc" in law else 1e-4
        )
        assert result.converged
        assert result.upper.ci[0] <= truth <= result.upper.ci[1]


def weibull(mean, sd, sign=1):
    def excess(shape):
        return special.gamma(1 + 2 * sign / shape) / special.gamma(1 + sign / shape) ** 2 - 1

    shape = optimize.brentq(lambda each: excess(each) - (sd / mean) ** 2, 2.01, 200)
    family = stats.weibull_min if sign > 0 else stats.invweibull
    return family(shape, scale=mean / special.gamma(1 + sign / shape))


def beta(mean, sd):
    total = mean * (20 - mean) / sd**2 - 1
    return stats.beta(total * mean / 20, total * (1 - mean / 20), scale=20)


# Other backends search for these envelopes. The first two arguments span MEANS and SDS.
SEARCHED = {
    "weibull({})": weibull,
    "frechet({})": lambda mean, sd: weibull(mean, sd, -1),
    "gamma({})": lambda mean, sd: stats.gamma((mean / sd) ** 2, scale=sd**2 / mean),
    "beta({}, upper=20)": beta,
    "truncate(normal({}), lower=5, upper=18)": lambda mean, sd: stats.truncnorm(
        (5 - mean) / sd, (18 - mean) / sd, mean, sd
    ),
}
MEANS, SDS = (9, 10), (1.5, 2.5)


@pytest.mark.parametrize("form", ["pbox({})", "{}"], ids=["free", "parametric"])
@pytest.mark.parametrize("law", SEARCHED)
@pytest.mark.slow
def test_an_envelope_that_is_searched_elsewhere_is_proved(law, form):
    text = form.format(law.format(f"mean={list(MEANS)}, sd={list(SDS)}"))
    grid = itertools.product(np.linspace(*MEANS, 2), np.linspace(*SDS, 21))
    chances = np.array([SEARCHED[law](*each).sf([9.4, 15]) for each in grid])
    for threshold, own in zip([9.4, 15], chances.T, strict=True):
        model = imprel.parse(f"x ~ {text}\nlimit g = {threshold} - x")
        # A beta's corners are a loose bound, so it takes long to narrow.
        result = model.solve("certified", max_calls=2500 if "beta" in law else None)
        assert result.converged or "beta" in law
        for bound, truth in ((result.lower, own.min()), (result.upper, own.max())):
            # The grid is within 1e-4 of an extreme between its points.
            assert bound.ci[0] <= truth * (1 + 1e-4)
            assert truth * (1 - 1e-4) <= bound.ci[1]


@pytest.mark.parametrize(
    ("law", "mean", "pole"),
    [("truncate(poisson(mean=2), upper=100)", 2, 0), ("poisson(mean=1000)", 1000, 1000)],
)
def test_a_pole_has_probability_in_a_count_that_lists_no_steps(law, mean, pole):
    text = f"n ~ {law}\nx ~ normal(0, 1)\nlimit g = min(1 / (n - {pole})^2 + 1, 4 - x)"
    result = imprel.parse(text).solve("certified")
    exact = 1 - (1 - stats.poisson.pmf(pole, mean)) * special.ndtr(4)
    assert result.upper.ci[0] <= exact <= result.upper.ci[1] < 1.1 * exact


def test_a_count_in_a_divisor_that_also_multiplies_the_quotient():
    text = "w ~ normal(2, 0.2)\nn ~ poisson(mean=2)\nlimit g = (w - 3/n)*n + 1.3"
    result = imprel.parse(text).solve("certified")
    counts = np.arange(1, 40)
    failed = stats.poisson.pmf(counts, 2) @ stats.norm.cdf(1.7 / counts, 2, 0.2)
    for bound, exact in ((result.lower, failed), (result.upper, failed + stats.poisson.pmf(0, 2))):
        assert bound.ci[0] <= exact <= bound.ci[1] < 1.1 * exact
