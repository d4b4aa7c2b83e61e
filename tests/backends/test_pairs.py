"""Every question on every pair of moments, unknown copulas and observations.

The references are linear programs on grids and assignments of quantiles, written apart.
"""

import numpy as np
import pytest
from scipy import optimize, stats

import imprel
from imprel.backends.registry import BACKENDS, find_backend
from support import assert_agrees

normal = stats.norm
PRECISION = 0.02


def over_laws(points, mean, sd, weights, values):
    """The least and greatest of E[weights*values]/E[weights], by Charnes and Cooper's change."""
    standard = (points - mean) / sd
    rows = np.array([standard, standard**2 - 1, weights])
    return [
        sign * optimize.linprog(sign * weights * values, A_eq=rows, b_eq=[0, 0, 1]).fun
        for sign in (1, -1)
    ]


def over_copulas(weights, values):
    """The same for tables of equally likely quantiles, by Dinkelbach's steps on assignments."""
    found = []
    for maximise in (False, True):
        ratio = np.average(values, weights=weights)
        for _ in range(6):
            taken = optimize.linear_sum_assignment(weights * (values - ratio), maximise)
            ratio = np.average(values[taken], weights=weights[taken])
        found.append(ratio)
    return found


def assert_sharp(bounds, truths, slack, widest=0.3):
    """`slack` is the reference's own error, as a share of the larger bound."""
    scale = max(map(abs, truths))
    for bound, truth in zip(bounds, truths, strict=True):
        reach = (bound.ci[1] - bound.ci[0]) / 2 + slack * scale
        assert bound.ci[0] - reach <= truth <= bound.ci[1] + reach, (bound, truth)
        assert bound.ci[1] - bound.ci[0] <= widest * scale, bound


def solved(text, seed):
    result = imprel.parse(text).solve(seed=seed, precision=PRECISION)
    assert result.converged and not result.relaxed, result.warnings
    return result.lower, result.upper


def averaged(text, name, seed):
    result = imprel.parse(text).mean(name, seed=seed, precision=PRECISION)
    assert result.converged and not result.relaxed, result.warnings
    return result.lower, result.upper


R = np.linspace(40, 160, 2401)
STRENGTH = "R ~ moments(mean=100, sd=10, support=[40, 160])\nS ~ normal(70, 8)\n"
ON_THE_STRENGTH = {
    "a proof load": ("observe R >= 85", 1.0 * (R >= 85)),
    "a rough reading": ("observe 95 ~ normal(R, 25)", normal.pdf(95, R, 25)),
    "a load survived": ("P ~ normal(80, 5)\nobserve R > P", normal.cdf(R, 80, 5)),
}


@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ON_THE_STRENGTH)
def test_an_observed_moments_variable(name, seed):
    lines, likelihood = ON_THE_STRENGTH[name]
    text = f"{STRENGTH}{lines}\nlimit g = R - S"
    assert_sharp(solved(text, seed), over_laws(R, 100, 10, likelihood, normal.sf(R, 70, 8)), 1e-3)
    assert_sharp(averaged(text, "R", seed), over_laws(R, 100, 10, likelihood, R), 1e-3)


def test_moments_beside_a_reading():
    text = f"{STRENGTH}observe 60 ~ normal(S, 6)\nlimit g = R - S"
    posterior, ones = normal(63.6, 4.8), np.ones(len(R))
    assert_sharp(solved(text, 1), over_laws(R, 100, 10, ones, posterior.sf(R)), 1e-3)
    assert_sharp(averaged(text, "g", 1), [100 - 63.6] * 2, 1e-9)
    (point, *_) = imprel.parse(text).explain(seed=1, precision=0.05).upper.design_points
    assert point.values["R"] == pytest.approx(point.values["S"], rel=1e-3)


def test_a_proof_load_that_some_distributions_cannot_pass():
    """Those that only just can count in full, with all of what passes at the proof load."""
    result = imprel.parse(f"{STRENGTH}observe R >= 105\nlimit g = R - S - 25").solve(seed=1)
    truth = normal.sf(80, 70, 8)
    assert result.upper.ci[0] <= truth * 1.02 and truth <= result.upper.ci[1] * 1.02
    assert result.upper.value >= 0.97 * truth


@pytest.mark.slow
def test_the_distribution_of_an_observed_moments_variable():
    model, passed = imprel.parse(f"{STRENGTH}observe R >= 85"), 1.0 * (R >= 85)
    band = model.cdf("R", "lp", at=[110], quantiles=[0.9], seed=1, precision=PRECISION)
    assert band.converged and not band.relaxed

    def beyond(value):
        return over_laws(R, 100, 10, passed, 1.0 * (value < R))

    (level,), (quantile,) = band.levels, band.quantiles
    assert_sharp([level.exceedance_lower, level.exceedance_upper], beyond(110), 5e-3)
    ends = [
        optimize.brentq(lambda x, at=at: beyond(x)[at] - 0.1, 86, 159, xtol=0.05) for at in (0, 1)
    ]
    assert_sharp([quantile.lower, quantile.upper], ends, 1e-3, widest=0.05)


A = normal.ppf((np.arange(500) + 0.5) / 500)[:, None]
B = A.T
LOADS = "a, b ~ normal(0, 1)\ncopula unknown() on a, b\nc ~ normal(2.5, 0.7)\n"
ON_THE_LOADS = {
    "one of them": ("observe a < 1", (A < 1) + 0.0 * B),
    "their difference": ("observe a - b < 1.5", 1.0 * (A - B < 1.5)),
    "a reading of their sum": ("observe 1 ~ normal(a + b, 3)", normal.pdf(1, A + B, 3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_THE_LOADS)
def test_an_unknown_copula_of_observed_variables(name):
    lines, likelihood = ON_THE_LOADS[name]
    text = f"{LOADS}{lines}\ny = max(a, b) + 3\nlimit g = c - a - b"
    # A limit on calls takes the clock's place, so that a busy machine gives the same answer.
    model, options = imprel.parse(text), {"seed": 1, "precision": PRECISION, "max_calls": 10**10}
    chance, mean = model.solve(**options), model.mean("y", **options)
    truths = over_copulas(likelihood, normal.cdf(A + B, 2.5, 0.7))
    assert_sharp([chance.lower, chance.upper], truths, 0.01)
    assert_sharp([mean.lower, mean.upper], over_copulas(likelihood, np.maximum(A, B) + 3), 3e-3)
    # A reading of both leaves the lower bound, a thousandth of the upper, open by about half.
    assert mean.converged and (chance.converged or "reading" in name)
    assert not (chance.relaxed or mean.relaxed)


@pytest.mark.parametrize("seed", [1, 2])
def test_an_unknown_copula_beside_a_reading(seed):
    text = f"{LOADS}observe 3.5 ~ normal(c, 0.7)\nlimit g = c - a - b"
    chances = normal.cdf(A + B, 3, 0.7 / 2**0.5)
    assert_sharp(solved(text, seed), over_copulas(np.ones(chances.shape), chances), 0.01)


@pytest.mark.slow
def test_a_distribution_over_every_copula_given_an_observation():
    text = "a, b ~ uniform(0, 1)\ncopula unknown() on a, b\nobserve a < 0.8\ny = a + b"
    band = imprel.parse(text).cdf("y", at=[1.5], quantiles=[0.75], seed=1, precision=PRECISION)
    assert band.converged
    # Of the 0.8 that is left, a from 0.5 can meet the greatest b, and a up to 0.6 the least.
    assert_sharp([band.levels[0].exceedance_upper], [0.3 / 0.8], 1e-9)
    assert_sharp([band.quantiles[0].lower, band.quantiles[0].upper], [0.6, 1.6], 1e-9)


UNIFORMS = "a, b ~ uniform(0, 1)\ncopula unknown() on a, b\nx ~ moments(mean=0, sd=0.2)\n"


def test_moments_and_an_unknown_copula_in_separate_parts():
    lower, upper = solved(UNIFORMS + "limit g = parallel(1.8 - a - b, 0.6 - x)", 1)
    assert_sharp([lower, upper], [0, 0.2 * 0.1], 1e-9)
    assert max(upper.attained_at["x"]["atoms"]) == pytest.approx(0.6)
    means = averaged(UNIFORMS + "y = a*b + max(x, 0)", "y", 1)
    assert_sharp(means, [1 / 6, 1 / 3 + 0.1], 1e-4)


def test_a_moments_variable_in_an_unknown_copula_is_relaxed():
    text = "a ~ uniform(0, 1)\nx ~ moments(mean=0, sd=0.2)\ncopula unknown() on a, x\n"
    result = imprel.parse(text + "limit g = 1.5 - a - x").solve(seed=1, precision=0.05)
    assert result.relaxed and "what is known of x" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_moments_and_an_unknown_copula_in_one_part(seed):
    """No two-point law does better under its own worst copula, and the p-box is far wider."""
    result = imprel.parse(UNIFORMS + "limit g = 2.1 - a - b - x").solve(seed=seed)
    levels = (np.arange(300) + 0.5) / 300
    total = levels[:, None] + levels

    def worst(high):
        mass = 0.04 / (0.04 + high**2)
        chances = mass * (total + high >= 2.1) + (1 - mass) * (total - 0.04 / high >= 2.1)
        return chances[optimize.linear_sum_assignment(chances, True)].mean()

    best = max(map(worst, np.linspace(0.11, 1.2, 40)))
    assert result.converged and not (result.relaxed or result.proved)
    assert result.upper.value == pytest.approx(best, rel=0.05)
    assert result.upper.ci[1] >= best


READ = (
    "x ~ normal([0, 0.5], 1)\ny ~ normal(0, 0.5)\nobserve 1 ~ normal(x, 1)\nlimit g = 2.5 - x - y"
)
POSTERIORS = [normal(2.5 - mean, 0.75**0.5) for mean in (0.5, 0.75)]


def answerable():
    for name in set(BACKENDS) - {"lp", "transport", "kriging", "ipm"}:
        yield from ((name, question) for question in find_backend(name).methods)


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "question"), sorted(answerable()))
def test_every_question_of_every_backend_given_a_reading(backend, question):
    model, options = imprel.parse(READ), {"seed": 1, "precision": 0.05}
    if backend == "certified":
        model, options = imprel.parse(READ.replace("[0, 0.5]", "0.5")), {"precision": 0.1}
    laws = POSTERIORS[1:] * 2 if backend == "certified" else POSTERIORS
    if question == "solve":
        result, truths = model.solve(backend, **options), [x.cdf(0) for x in laws]
    elif question == "mean":
        result, truths = model.mean("g", backend, **options), [x.mean() for x in laws[::-1]]
    else:
        band = model.cdf("g", backend, quantiles=[0.1], at=[1], **options)
        result, truths = band.quantiles[0], [x.ppf(0.1) for x in laws[::-1]]
    for bound, truth in zip((result.lower, result.upper), truths, strict=True):
        if find_backend(backend).approximate:
            assert bound.value == pytest.approx(truth, rel=1e-3)
        else:
            assert_agrees(bound, truth, widest=0.4)
