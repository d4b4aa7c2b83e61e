"""Counts, mixtures, extremes and characteristic values, against SciPy and mpmath."""

import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from frontend_support import faults
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import imprel
from imprel.compiler.frontend import compile_model
from imprel.compiler.model import argument_ranges

LEVELS = np.array([1e-15, 1.3e-12, 1.7e-8, 1.1e-4, 0.0213, 0.31])


def bound(law):
    model = compile_model(f"x ~ {law}")
    ranges = argument_ranges(model.graph.nodes, model.parameters, {})
    return pickle.loads(pickle.dumps(model.variables[0].law.bind(ranges)))


def at(law, levels, side=0, end=0):
    """The quantiles with these probabilities below them (side 0) or above them (side 1)."""
    return bound(law).cut(special.ndtri(np.asarray(levels)) * (1 - 2 * side))[end]


def pareto_above(shape, x):
    return (1 + shape * x) ** (-1 / mp.mpf(shape)) if shape else mp.exp(-x)


def gumbel(x):
    return mp.exp(-mp.exp(-x))


CDFS = {
    "gpd(shape=0.4, loc=0, scale=2)": lambda x: 1 - pareto_above(0.4, x / 2),
    "gpd(shape=0, loc=0, scale=2)": lambda x: 1 - pareto_above(0, x / 2),
    "gpd(shape=1e-9, loc=0, scale=1)": lambda x: 1 - pareto_above(mp.mpf(1e-9), x),
    "gpd(shape=-0.2, loc=0, scale=1)": lambda x: 1 - pareto_above(-0.2, x),
    "max_of(normal(0, 1), n=50)": lambda x: mp.ncdf(x) ** 50,
    "max_of(normal(0, 1), n=1e18)": lambda x: mp.ncdf(x) ** 1e18,
    "max_of(gumbel_max(loc=0, scale=1), n=0.25)": lambda x: gumbel(x) ** 0.25,
    "min_of(lognormal(median=1, log_sd=1), n=3.5e6)": lambda x: 1 - mp.ncdf(-mp.log(x)) ** 3.5e6,
    "min_of(max_of(normal(0, 1), n=4), n=9)": lambda x: 1 - (1 - mp.ncdf(x) ** 4) ** 9,
    "mixture(normal(0, 1): 0.999, normal(9, 4): 0.001)": lambda x: (
        mp.ncdf(x) + (mp.ncdf((x - 9) / 4) - mp.ncdf(x)) / 1000
    ),
    "mixture(normal(0, 1): 1 - 1e-13, gumbel_max(loc=30, scale=1): 1e-13)": lambda x: (
        mp.ncdf(x) + (gumbel(x - 30) - mp.ncdf(x)) / 10**13
    ),
    "truncate(mixture(normal(0, 1): 0.5, normal(3, 1): 0.5), lower=0)": lambda x: (
        (mp.ncdf(x) + mp.ncdf(x - 3) - 0.5 - mp.ncdf(-3)) / (1.5 - mp.ncdf(-3))
    ),
}


@pytest.mark.parametrize("law", CDFS)
def test_both_tails_match_mpmath(law):
    with mp.workdps(60):
        for side in (0, 1):
            tails = [abs(side - CDFS[law](mp.mpf(x))) for x in at(law, LEVELS, side)]
            # Beside a truncation, the value keeps only the digits of a score near zero.
            kept = slice(2 * ("truncate" in law and not side), None)
            assert np.array(tails, float)[kept] == pytest.approx(LEVELS[kept], rel=1e-7, abs=0)


def test_a_loguniform_matches_scipy_to_the_spacing_of_floats():
    peer, law = stats.loguniform(1e-3, 50), "loguniform(lower=1e-3, upper=50)"
    assert at(law, LEVELS) == pytest.approx(peer.ppf(LEVELS), rel=1e-13, abs=0)
    assert at(law, LEVELS, 1) == pytest.approx(peer.isf(LEVELS), rel=1e-13, abs=0)


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        ("poisson(mean=2.5)", stats.poisson(2.5)),
        ("poisson(mean=1e-7)", stats.poisson(1e-7)),
        ("poisson(mean=900)", stats.poisson(900)),
        ("poisson(mean=4e7)", stats.poisson(4e7)),
        ("binomial(n=60, p=0.5)", stats.binom(60, 0.5)),
        ("binomial(n=1e6, p=3e-6)", stats.binom(10**6, 3e-6)),
        ("binomial(n=40, p=0.999)", stats.binom(40, 0.999)),
        ("bernoulli(p=1e-13)", stats.bernoulli(1e-13)),
    ],
)
def test_a_count_is_the_least_whose_tail_reaches_the_level(law, peer):
    low, high = at(law, LEVELS), at(law, LEVELS, 1)
    assert ((peer.cdf(low - 1) < LEVELS) & (peer.cdf(low) >= LEVELS)).all()
    if peer.mean() < 1e7:
        assert ((peer.sf(high) <= LEVELS) & (peer.sf(high - 1) > LEVELS)).all()
    else:
        # There SciPy's upper tail has too few digits to tell neighbours apart.
        skew = (special.ndtri(LEVELS) ** 2 - 1) / 6
        assert high == pytest.approx(4e7 - special.ndtri(LEVELS) * 4e7**0.5 + skew, abs=0.51)


def test_a_discrete_law_keeps_a_tiny_mass_at_either_end():
    law = "discrete(2.5: 1 - 3e-15, 9: 2e-15, -4: 1e-15)"
    assert at(law, [0.9e-15, 1.1e-15]).tolist() == [-4, 2.5]
    assert at(law, [1.9e-15, 2.1e-15], 1).tolist() == [9, 2.5]


def test_the_largest_of_pulses_has_an_atom_and_a_tail():
    law = "max_of(mixture(0: 0.999, normal(50, 1): 0.001), n=50)"
    assert at(law, [1e-15, 0.999**50 - 1e-9]).tolist() == [0, 0]
    levels = LEVELS[:5]
    one = -np.expm1(np.log1p(-levels) / 50) / 0.001
    assert at(law, levels, 1) == pytest.approx(stats.norm.isf(one, 50), rel=1e-9)


def test_a_pbox_of_a_mixture_takes_the_worst_weights_and_parts():
    law = "pbox(mixture(normal(0, 1): [0.9, 0.99], normal([4, 5], 1): [0.01, 0.1]))"
    for end, (weight, mean) in enumerate([(0.01, 4), (0.1, 5)]):
        values = at(law, LEVELS, 1, end)
        tails = (1 - weight) * stats.norm.sf(values) + weight * stats.norm.sf(values, mean)
        assert tails == pytest.approx(LEVELS, rel=1e-8, abs=0)


@pytest.mark.parametrize(("part", "draws"), [("{}", 1), ("max_of({}, n=3)", 3)])
def test_a_mixture_keeps_every_step_of_a_ks_band(part, draws):
    part = part.format("ks(d, confidence=0.95, support=[0, 2000])")
    text = f"data d\nx ~ pbox(mixture({part}: 0.5, -1: 0.5))"
    levels = np.linspace(0.6, 0.9, 317)
    ranks = np.ceil(1000 * (levels ** (1 / draws) + stats.kstwo.isf(0.05, 1000)))
    model = imprel.parse(text, data={"d": range(1, 1001)})._ir
    ranges = argument_ranges(model.graph.nodes, model.parameters, {})
    high = model.variables[0].law.bind(ranges).cut(special.ndtri((1 + levels) / 2))[1]
    assert high.tolist() == np.where(ranks > 1000, 2000, ranks).tolist()


def test_an_experts_quantiles_bound_each_stretch():
    law = "quantiles((12, [18, 22], 35), at=(0.05, 0.5, 0.95), support=[0, 60])"
    levels = [1e-15, 0.06, 0.51, 0.96, 1 - 1e-15]
    assert at(law, levels).tolist() == [0, 12, 18, 35, 35]
    assert at(law, levels, end=1).tolist() == [12, 22, 35, 60, 60]


BY_MOMENTS = [
    *("normal", "lognormal", "gumbel_max", "gumbel_min", "logistic", "weibull", "frechet"),
    *("gamma", "exponential", "rayleigh", "uniform"),
]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from(BY_MOMENTS),
    st.floats(0.03, 0.3),
    st.sampled_from([0.001, 0.05, 0.5, 0.7]),
    st.sampled_from(["cov", "sd", "second"]),
)
def test_characteristic_values_give_back_the_law_that_they_came_from(family, cov, level, other):
    law = f"{family}(mean=20, cov={cov})"
    first, second = at(law, [level, 0.98]).tolist()
    arguments = {
        "cov": f"quantile={first!r}, at={level}, cov={cov}",
        "sd": f"quantile={first!r}, at={level}, sd={20 * cov}",
        "second": f"quantile=({first!r}, {second!r}), at=({level}, 0.98)",
    }
    for side in (0, 1):
        found = at(f"{family}({arguments[other]})", LEVELS, side)
        assert found == pytest.approx(at(law, LEVELS, side), rel=1e-6)


@pytest.mark.parametrize(
    ("family", "rest", "peer"),
    [
        ("lognormal", "", stats.lognorm(0.3, scale=7)),
        ("weibull", ", loc=2", stats.weibull_min(1.7, 2, 3)),
        ("gamma", "", stats.gamma(0.6, 0, 3)),
        ("gev", ", shape=0.2", stats.genextreme(-0.2, 5, 2)),
        ("gpd", ", shape=0.2", stats.genpareto(0.2, 5, 2)),
        ("student_t", ", df=4", stats.t(4, 5, 2)),
        ("beta", "", stats.beta(2, 7)),
        ("loguniform", "", stats.loguniform(2, 70)),
        ("triangular", ", mode=2", stats.triang(0.25, 1, 4)),
    ],
)
def test_two_quantiles_give_scipys_member(family, rest, peer):
    first, second = peer.ppf([0.1, 0.9]).tolist()
    law = f"{family}(quantile=({first!r}, {second!r}), at=(0.1, 0.9){rest})"
    assert at(law, LEVELS) == pytest.approx(peer.ppf(LEVELS), rel=1e-6)
    assert at(law, LEVELS[2:], 1) == pytest.approx(peer.isf(LEVELS[2:]), rel=1e-6)


def test_the_envelope_over_a_characteristic_value_and_a_cov():
    law = "pbox(lognormal(quantile=[350, 360], at=0.05, cov=[0.05, 0.1]))"
    scores = special.ndtri(LEVELS) - special.ndtri(0.05)
    members = [
        value * np.exp(math.sqrt(math.log1p(cov**2)) * scores)
        for value in (350, 360)
        for cov in (0.05, 0.1)
    ]
    assert at(law, LEVELS) == pytest.approx(np.min(members, axis=0), rel=1e-8)
    assert at(law, LEVELS, end=1) == pytest.approx(np.max(members, axis=0), rel=1e-8)


@pytest.mark.parametrize(
    ("law", "words"),
    [
        ("bernoulli(p=5)", "from 0 to 1"),
        ("binomial(n=2.5, p=0.5)", "whole"),
        ("poisson(mean=-1)", "from 0 to"),
        ("poisson(mean=2) kN", "no unit"),
        ("discrete(1: 0.2, 2: 0.7)", "sum to 1"),
        ("discrete(1: -0.5, 2: 1.5)", "weight"),
        ("discrete(normal(0, 1): 1)", "takes values"),
        ("mixture(normal(0, 1), 2: 1)", "no weight"),
        ("mixture(1 kN: 0.5, 2 m: 0.5)", "do not fit"),
        ("max_of(normal(0, 1), n=0)", "positive"),
        ("loguniform(lower=0, upper=1)", "positive"),
        ("lognormal(quantile=355, at=5, cov=0.07)", "below 1"),
        ("lognormal(quantile=355, at=0.05)", "spread"),
        ("normal(quantile=(2, 1), at=(0.1, 0.9))", "quantile"),
        ("quantiles((3, 2), at=(0.1, 0.9), support=[0, 9])", "quantile"),
        ("quantiles((1, 2), at=(0.1, 0.5, 0.9))", "one probability for each"),
        ("moments(mean=0, sd=1, mode=2)", "unimodal"),
    ],
)
def test_an_impossible_law_is_refused(law, words):
    (fault,) = faults(f"x ~ {law}")
    assert words in fault.message
