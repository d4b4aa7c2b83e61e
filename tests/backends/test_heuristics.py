"""Each heuristic stays for a model that comes out wrong, or not at all, without it.

These are the models that no other test or benchmark holds. Most have six or more variables, so
that cells cannot answer in the heuristic's place. A limit on calls stands for "too slowly".
"""

import math

import numpy as np
import pytest
from hard_models import HARD
from scipy import integrate, special, stats

import imprel
from support import assert_agrees, phi

NOISE = "z[1..6] ~ normal(0, 1)\ns = sum(z)/sqrt(6)\n"
SCORES, WEIGHTS = np.polynomial.hermite_e.hermegauss(200)
WEIGHTS /= WEIGHTS.sum()


def at_least(needed, count, scores):
    """Of like parts, given a row of scores for each of `SCORES` of what they share."""
    return stats.binom.sf(needed - 1, count, special.ndtr(scores)) @ WEIGHTS


def both_above(first, second, rho):
    def given(score):
        return stats.norm.pdf(score) * phi((rho * score - second) / math.sqrt(1 - rho**2))

    return integrate.quad(given, first, first + 10, epsabs=0)[0]


def near_resonance():
    """Given `s`, it fails in a band of frequencies, across which their density is constant."""

    def given(s):
        return stats.norm.pdf(s) * math.sqrt((1e-4 / (7 - s)) ** 2 - 1e-12)

    return 37 * stats.norm.pdf(37, 30, 5) * integrate.quad(given, -8, 6.5, epsabs=0)[0]


def near_a_shared_resonance():
    """In the logarithm of the detuning, across which the frequency's density is constant."""
    detunings = np.geomspace(1e-14, 1e-5, 20_001)
    chances = stats.binom.sf(2, 8, special.ndtr(1e-7 / np.hypot(detunings, 1e-9) - 5))
    return 37 * stats.norm.pdf(37, 30, 5) * integrate.trapezoid(chances, detunings)


def broad_and_narrow():
    means = np.linspace(0, 6, 601)
    x = means[:, None] + SCORES
    broad = special.ndtr((0.02 * x * (6 - x) - 4.5) / math.hypot(1, 0.1)) @ WEIGHTS
    chances = broad + stats.ncx2.cdf(1e-4, 2, (means - 1) ** 2 + 0.25)
    return chances.min(), chances.max()


def over_a_shared_parameter():
    m, load = np.linspace(-1, 2, 601)[:, None], 0.1 * SCORES
    chances = at_least(4, 30, (load + np.sin(2 * m) * (1 + 0.1 * m * load) - 8) / 2)
    return chances.min(), chances.max()


def far_from_the_prior():
    x = (-6 + 0.05 * math.sqrt(1 + 0.05**2) * SCORES) / (1 + 0.05**2)
    return stats.ncx2.cdf(1 - (x + 6) ** 2, 2, 18) @ WEIGHTS


PARTS = "a[1..{0}], b[1..{0}], c[1..{0}], d[1..{0}] ~ normal(0, 1)\n"
ELEMENTS = ", ".join(f"[0, {at / 10}]: 0.1" for at in range(9))
# The model, its bounds or its one probability, and any options.
SAMPLED = {
    "a survey is led to each switching surface": (
        NOISE + "w ~ normal(30, 5)\nlimit g = 7 - s - 1e-4/sqrt((1 - (w/37)^2)^2 + 1e-12)",
        near_resonance(),
    ),
    "and to each light focal element": (
        NOISE + f"e ~ evidence({ELEMENTS}, [0, 30]: 0.0001, [0, 1]: 0.0999)\nlimit g = 7 - s - e",
        (phi(-7), 1e-4 + 0.1 * sum(phi(at / 10 - 7) for at in (*range(9), 10))),
    ),
    "rare focal elements are enumerated": (
        NOISE + "e ~ evidence([0, 1]: 0.5, [0, 30]: 1e-8, [0, 2]: 0.49999999)\nlimit g = 8 - s - e",
        (phi(-8), 1e-8 + 0.5 * (phi(-7) + phi(-6))),
    ),
    "a box may fail between its modes": (
        "x[1..4], y[1..4] ~ normal(0, 1)\nc ~ interval(-3, 3)\n"
        "limit g = series(3.5 - sum(x)/2 - c, 3.5 - sum(y)/2 + c)",
        (phi(-7 / math.sqrt(2)), 1 - phi(0.5) ** 2),
        {"max_calls": 1_000_000},
    ),
    "no one line serves many heavy tails": (
        "x[1..30] ~ student_t(df=1, loc=0, scale=1)\nlimit g = 1e6 - sum(x)",
        stats.cauchy.sf(1e6 / 30),
        {"max_calls": 600_000},
    ),
    "negligible parts are skipped": (
        PARTS.format(40) + "limit g = series(6 + 2*i - a[i] - b[i] - c[i] - d[i] for i in 1..40)",
        sum(phi(-3 - at) for at in range(1, 41)),
        {"max_calls": 1_200_000},
    ),
    "parts are sampled given a shared load": (
        PARTS.format(20) + "L ~ normal(0, 0.3)\n"
        "limit g = at_least(8, 6 - a[i] - b[i] - c[i] - d[i] - L for i in 1..20)",
        at_least(8, 20, (0.3 * SCORES - 6) / 2),
    ),
    "or given the common factor of a copula": (
        "x[1..30] ~ normal(0, 1)\ncopula gaussian(corr=0.05) on x\n"
        "limit g = at_least(4, 3.5 - x[i] for i in 1..30)",
        at_least(4, 30, (math.sqrt(0.05) * SCORES - 3.5) / math.sqrt(0.95)),
    ),
    "a shared variable is paved": (
        "w ~ normal(30, 5)\nr[1..8] ~ normal(10, 1)\n"
        "limit g = at_least(3, r[i] - 5 - 1e-7/sqrt((1 - (w/37)^2)^2 + 1e-18) for i in 1..8)",
        near_a_shared_resonance(),
    ),
    "particles go from the posterior into failure": (
        "z[1..10], x ~ normal(0, 1)\nobserve -6 ~ normal(x, 0.05)\nobserve 2 ~ normal(z[1], 0.05)\n"
        "limit g = (3 - x - sum(z)/10)*((x + 6)^2 + (z[2] - 3)^2 + (z[3] - 3)^2 - 1)",
        far_from_the_prior(),
    ),
    "and jump between the peaks of a posterior": (
        "x, y[1..4] ~ normal(0, 1)\nobserve 4 ~ normal(x^2, 0.002)\nlimit g = 9 - sum(y) - 0.2*x",
        (phi(-4.3) + phi(-4.7)) / 2,
    ),
}
SEARCHED = {
    "an island is paved at every value": (
        "x, y ~ normal(mean=[0, 4], sd=1)\nlimit g = (x - 3)^2 + (y - 1)^2 - 1e-6",
        (stats.ncx2.cdf(1e-6, 2, 18), stats.chi2.cdf(1e-6, 2)),
    ),
    "a narrow mode is taken apart from a broad one": (
        NOISE + "x ~ normal(mean=[0, 6], sd=1)\ny ~ normal(0, 1)\n"
        "limit g = series(4.5 - s - 0.02*x*(6 - x) - 0.1*y, (x - 1)^2 + (y - 0.5)^2 - 1e-4)",
        broad_and_narrow(),
    ),
    "parts are compared at fixed values of a shared load": (
        PARTS.format(30) + "m = [-1, 2]\nL ~ normal(0, 0.1)\nload = L + sin(2*m)*(1 + 0.1*m*L)\n"
        "limit g = at_least(4, 8 - a[i] - b[i] - c[i] - d[i] - load for i in 1..30)",
        over_a_shared_parameter(),
    ),
    "like parameters move as one": (
        "x[1..20] ~ normal(mean=[-0.5, 0.7], sd=0.8)\nlimit g = 8 - hypot(x)",
        (stats.chi2.sf(100, 20), stats.ncx2.sf(100, 20, 20 * (0.7 / 0.8) ** 2)),
    ),
    "and do not chase the noise": (
        "x[1..40] ~ normal(mean=[-0.5, 0.7], sd=0.8)\nlimit g = 9 - hypot(x)",
        (stats.chi2.sf(126.5625, 40), stats.ncx2.sf(126.5625, 40, 40 * (0.7 / 0.8) ** 2)),
    ),
    "branching finds a needle in a parameter": (
        HARD["needle_in_a_parameter"][0],
        HARD["needle_in_a_parameter"][1:],
    ),
}
ENCLOSED = {
    "a far tail is enclosed without the split": (
        "a ~ normal(1, 0.1)\nx, y ~ normal(0, 1)\nlimit g = 16 - a*max(x, y)",
        2 * special.ndtr(-16 / np.maximum(1 + 0.1 * SCORES, 1e-9)) @ WEIGHTS,
    ),
    "modes that overlap are enclosed in pairs": (
        "x[1..8] ~ normal(0, 1)\nlimit g = series(9 - x[i] - x[i+1] - x[i+2] for i in 1..6)",
        6 * phi(-(27**0.5)) - 5 * both_above(27**0.5, 27**0.5, 2 / 3),
    ),
    "sums of normals are rotated": (
        "x[1..8] ~ normal(0, 1)\nlimit g = parallel(9 - sum(x), 40 - sum(i*x[i] for i in 1..8))",
        both_above(9 / 8**0.5, 40 / 204**0.5, 36 / (8 * 204) ** 0.5),
    ),
    "a table is finer at a narrow peak": (
        "x[1..4] ~ normal(0, 1)\nlimit g = 3000 - sum(1/sqrt((x[i] - 1)^2 + 1e-8) for i in 1..4)",
        8 * stats.norm.pdf(1) * math.sqrt(3000**-2 - 1e-8),
    ),
}


def assert_solves(backend, text, truths, options, tolerance):
    result = imprel.parse(text).solve(backend, **options)
    assert result.converged, result.warnings
    for bound, truth in zip((result.lower, result.upper), np.broadcast_to(truths, 2), strict=True):
        assert_agrees(bound, truth, tolerance, widest=0.08)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("name", SAMPLED)
def test_sampling(name, seed):
    text, truths, options = (*SAMPLED[name], {})[:3]
    assert_solves("importance", text, truths, {"seed": seed, **options}, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("name", SEARCHED)
def test_searching(name, seed):
    assert_solves("importance", *SEARCHED[name], {"seed": seed, "max_seconds": 600}, 1e-3)


@pytest.mark.parametrize("name", ENCLOSED)
def test_enclosing(name):
    """The references of overlaps and of peaks leave out terms of half a per cent at most."""
    assert_solves("certified", *ENCLOSED[name], {"max_calls": 300_000}, 5e-3)


@pytest.mark.slow
def test_each_parameter_is_tried_across_its_range():
    """Each term is least at 1 or at the high end, and a descent can stop at the low end."""
    terms = "sum((-1)^i*(x[i]^3 - 3*x[i]) for i in 1..6)"
    text = "x[1..6] ~ normal(mean=[-1.5, 2.4], sd=0.1)\ny ~ normal(0, 1)\n"
    text += f"limit g = 5 - y - {terms}/10"
    result = imprel.parse(text).solve("importance", seed=1, black_box=True)
    assert list(result.lower.attained_at.values()) == pytest.approx([2.4, 1] * 3, abs=0.1)
