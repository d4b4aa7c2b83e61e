"""Small regions of failure that no slope leads to, beside a broad one that is far less likely."""

import math

import pytest
from scipy import integrate, stats

import imprel
from support import assert_agrees, phi

OTHERS = "z[1..5] ~ normal(0, 1)\ns = sum(z)/sqrt(5)\n"


def solved(text, seed, **options):
    result = imprel.parse(text).solve("importance", seed=seed, **options)
    assert result.converged, result.warnings
    return result.upper


@pytest.mark.parametrize("seed", [1, 2])
def test_a_region_where_two_narrow_conditions_meet(seed):
    """It is too rare for plain samples."""
    text = "x, y ~ normal(0, 1)\nlimit g = 7 - s - 9*exp(-((x - 3)/0.01)^2)*exp(-((y + 3)/0.01)^2)"
    # The square of the distance from its centre, in widths, has this density.
    density = math.pi * 1e-4 * stats.norm.pdf(3) ** 2
    truth = density * integrate.quad(lambda r: phi(9 * math.exp(-r) - 7), 0, 20)[0] + phi(-7)
    assert_agrees(solved(OTHERS + text, seed), truth, 2e-3, widest=0.05)


def logistic_window(name, centre):
    """It is smooth, and no argument of it passes through zero."""
    return f"1/(1 + exp(60*(cosh(20*({name} - {centre})) - 1.5)))"


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_region_that_only_plain_samples_show(seed):
    windows = f"({logistic_window('x', 2)})*({logistic_window('y', -2)})"
    text = f"x, y ~ normal(0, 1)\nlimit g = 6 - s - 12*{windows}"

    def window(offset):
        return 1 / (1 + math.exp(60 * (math.cosh(20 * offset) - 1.5)))

    def inside(dx, dy):
        chance = phi(12 * window(dx) * window(dy) - 6)
        return chance * math.exp(-((2 + dx) ** 2 + (2 + dy) ** 2) / 2) / (2 * math.pi)

    truth = integrate.dblquad(inside, -0.07, 0.07, -0.07, 0.07, epsrel=1e-4, epsabs=0)[0] + phi(-6)
    assert_agrees(solved(OTHERS + text, seed), truth, 1e-3, widest=0.05)


def gaussian_density(u, v, rho=0.6):
    return stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]]).pdf([u, v])


def clayton_density(u, v, theta=2.0):
    a, b = phi(u), phi(v)
    copula = (1 + theta) * (a * b) ** (-1 - theta) * (a**-theta + b**-theta - 1) ** (-2 - 1 / theta)
    return copula * stats.norm.pdf(u) * stats.norm.pdf(v)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    ("copula", "density"),
    [("gaussian(corr=0.6)", gaussian_density), ("clayton(theta=2)", clayton_density)],
)
def test_a_speck_under_a_copula(copula, density, seed):
    """No sample could hit it, and no surface shows it, so only cells can."""
    speck = "cosh(x - 2.5) + cosh(y - 1) - 2 - 1e-10"
    text = f"x, y ~ normal(0, 1)\ncopula {copula} on x, y\nlimit g = min({speck}, 9 - x)"
    assert_agrees(solved(text, seed), 2e-10 * math.pi * density(2.5, 1), 1e-4, widest=0.05)


@pytest.mark.parametrize("seed", [0, 2])
@pytest.mark.parametrize("parameter", ["0", "[-1e-3, 1e-3]"])
def test_a_region_that_only_samples_of_the_posterior_show(seed, parameter):
    """Before the reading, a tenth of all outcomes fail."""
    text = f"""
    a = {parameter}
    R ~ normal(3, 2)
    S, x, y, z ~ normal(0, 1)
    observe 8 ~ normal(mean=R, sd=0.5)
    island = exp(-((x + 0.3*z - 1.2)/0.004)^4 - ((y - 0.3*z*x + 0.7)/0.02)^4)
    limit g = R - S - 20*island + a^2
    """
    margin = stats.norm((3 / 4 + 8 * 4) / 4.25, math.sqrt(1 + 1 / 4.25))
    # The area of u^4 + v^4 < c, over the root of c.
    unit = 4 * math.gamma(1.25) ** 2 / math.gamma(1.5)
    area = 0.004 * 0.02 * unit * margin.expect(lambda m: math.log(20 / m) ** 0.5, lb=1e-9, ub=20)
    pdf = stats.norm.pdf
    density = stats.norm.expect(lambda z: pdf(x := 1.2 - 0.3 * z) * pdf(0.3 * z * x - 0.7))
    result = imprel.parse(text).solve(seed=seed, max_pf=1e-6)
    assert_agrees(result.upper, area * density, 1e-3)
    assert result.verdict(max_pf=1e-6).outcome == "not_met"
