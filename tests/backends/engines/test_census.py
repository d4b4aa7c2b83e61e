"""Failure that is common enough to be found by plain samples, and searched by reweighting."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import imprel
from imprel.backends.engines.importance import census, estimator, regions
from imprel.backends.engines.importance.proposal import Proposal
from imprel.backends.engines.landscapes import choice
from support import assert_agrees, phi

NOISE = "z[1..4] ~ normal(0, 1)\ns = sum(z)/2\n"
# A disc of failure with a smooth, steep rim. No slope and no discontinuity leads to it.
ISLAND = "limit g = {index} - s - 12*exp(-(((x - 1)^2 + y^2)/{radius}^2)^4)"


@pytest.fixture
def reweighted(monkeypatch):
    """For each search, whether it was by reweighting."""
    taken, real = [], choice.reweighted

    def recorded(*arguments):
        taken.append((found := real(*arguments)) is not None)
        return found

    monkeypatch.setattr(choice, "reweighted", recorded)
    return taken


def solved(text, seed=1):
    result = imprel.parse(NOISE + text).solve("importance", seed=seed)
    assert result.converged, result.warnings
    return result


def with_island(index, radius, mean=0.0):
    """The density is as good as constant over so small a disc."""
    squares = (np.arange(3000) + 0.5) / 1000
    extra = special.ndtr(12 * np.exp(-(squares**4)) - index) - phi(-index)
    area = math.pi * radius**2 * extra.sum() / 1000
    return phi(-index) + area * stats.norm.pdf(1 - mean) * stats.norm.pdf(0)


@pytest.mark.parametrize("seed", range(6))
def test_an_island_that_the_census_hits_and_the_first_samples_may_not(seed):
    result = solved("x, y ~ normal(0, 1)\n" + ISLAND.format(index=2.4, radius=0.03), seed)
    assert_agrees(result.upper, with_island(2.4, 0.03), 1e-3, widest=0.04)


@pytest.mark.parametrize("seed", range(6))
def test_an_island_that_one_sample_hit_is_not_forgotten(monkeypatch, seed):
    monkeypatch.setattr(census, "affordable_samples", lambda *_: 0)
    monkeypatch.setattr(estimator, "plain_check", lambda *_: None)
    monkeypatch.setattr(regions, "guides", lambda *_: [])
    real, luck = Proposal.terms, [np.array([[0.0], [0], [0], [0], [1], [0]])]

    def terms(proposal, failures, points):
        """The first sample that counts has one point on the island."""
        if luck and points.shape[1] >= 4096:
            points[:, :1] = failures.space.project(luck.pop())
        return real(proposal, failures, points)

    monkeypatch.setattr(Proposal, "terms", terms)
    text = NOISE + "x, y ~ normal(0, 1)\n" + ISLAND.format(index=3, radius=0.02)
    result = imprel.parse(text).solve("importance", seed=seed, max_calls=300_000)
    # The planted hit raises the estimate, so only the upper end is a fair 95% limit.
    assert with_island(3, 0.02) < result.upper.ci[1]
    assert_agrees(result.upper, with_island(3, 0.02))


@pytest.mark.parametrize("seed", range(2))
def test_the_search_follows_an_island_where_nothing_else_moves(reweighted, seed):
    laws = "x ~ normal(mean=[-0.4, 0.4], sd=1)\ny ~ normal(0, 1)\n"
    result = solved(laws + ISLAND.format(index=2.7, radius=0.028), seed)
    assert reweighted == [True, True]
    assert_agrees(result.lower, with_island(2.7, 0.028, -0.4), 1e-3, widest=0.06)
    assert_agrees(result.upper, with_island(2.7, 0.028, 0.4), 1e-3, widest=0.06)


@pytest.mark.parametrize("seed", range(4))
def test_the_search_sees_an_island_that_is_too_small_for_its_gaussians(reweighted, seed):
    laws = "x ~ normal(mean=[-0.3, 0.3], sd=1)\ny ~ normal(0, 1)\n"
    model = imprel.parse(NOISE + laws + ISLAND.format(index=3, radius=0.018))
    result = model.solve("mc", seed=seed, samples=1000)
    assert reweighted == [True, True]
    assert (result.lower.attained_at, result.upper.attained_at) == (
        {"x.mean": -0.3},
        {"x.mean": 0.3},
    )


@settings(max_examples=4)
@given(st.floats(-0.2, 0.2), st.floats(0.05, 0.3), st.floats(1.01, 1.1), st.floats(0.5, 2))
def test_both_extremes_of_a_two_sided_limit(middle, half, most_sd, weight):
    low, high, limit = middle - half, middle + half, 2.8 * math.hypot(1, weight)
    result = solved(
        f"x ~ normal(mean=[{low:.9f}, {high:.9f}], sd=[1, {most_sd}])\n"
        f"limit g = {limit}^2 - (s + {weight}*x)^2"
    )
    mean, sd = weight * np.linspace(low, high, 201), np.hypot(1, [[weight], [weight * most_sd]])
    chances = special.ndtr((mean - limit) / sd) + special.ndtr((-mean - limit) / sd)
    assert_agrees(result.lower, chances.min(), widest=0.05)
    assert_agrees(result.upper, chances.max(), widest=0.05)


def test_a_stray_sample_of_a_slight_mode_does_not_lead_the_search(reweighted):
    model = imprel.parse("""
        z[1..5] ~ normal(0, 1)
        x ~ normal(mean=[-0.472, 0.246], sd=1)
        p[1..2], q[1..2] ~ normal(0, 1)
        a = 2.34 - 0.6*x - 0.8*sum(z)/sqrt(5)
        b = 1e4*(3.828 + 0.8*x - 0.6*sum(p)/sqrt(2))
        limit g = series(a, b, 3.356 - 0.28*x - 0.96*sum(q)/sqrt(2))
    """)
    # With this seed, one sample of the second mode has a sixth of the weight unless it is pooled.
    assert model.solve("mc", seed=5073, samples=1000).lower.attained_at == {"x.mean": -0.472}
    assert reweighted == [True, True]


def test_a_narrow_peak_in_an_argument_is_found(reweighted):
    # The second use keeps the parameter from being merged with its formula.
    result = solved("""
        a = [0, 1]
        x ~ normal(mean=0.4*exp(-((a - 0.34)/0.008)^2), sd=1)
        y ~ normal(mean=0.05*a, sd=1)
        limit g = 4.8^2 - (s + x + y)^2
    """)
    assert reweighted == [True, True]
    shift = 0.4 + 0.05 * 0.34
    truth = phi((shift - 4.8) / math.sqrt(3)) + phi((-shift - 4.8) / math.sqrt(3))
    assert_agrees(result.upper, truth, widest=0.05)


def test_the_shape_of_a_law_with_an_infinite_density_is_reweighted(reweighted):
    result = solved("x ~ beta(a=[2, 2.3], b=0.5)\nlimit g = 3.4^2 - (s + x)^2")
    assert reweighted == [True, True]
    for bound, a in ((result.lower, 2), (result.upper, 2.3)):
        truth = stats.beta(a, 0.5).expect(lambda x: phi(x - 3.4) + phi(-x - 3.4))
        assert_agrees(bound, truth, widest=0.05)
        assert bound.attained_at == {"x.a": a}


def test_a_skewed_law_is_reweighted_beside_a_free_pbox(reweighted):
    # The last factor hides from the proofs that the limit state is monotone in the load.
    result = solved("""
        load ~ gumbel_max(mean=[10, 10.4], sd=[2, 2.15])
        r ~ pbox(normal(mean=[18, 18.5], sd=1))
        limit g = r - s - load*(sin(load)^2 + cos(load)^2)
    """)
    assert reweighted == [True, True]
    scores, weights = np.polynomial.hermite_e.hermegauss(60)

    def chance(mean, sd, strength):
        scale = sd * math.sqrt(6) / math.pi
        load = stats.gumbel_r(mean - np.euler_gamma * scale, scale)
        return weights @ load.sf(strength + math.sqrt(2) * scores) / weights.sum()

    chances = list(itertools.starmap(chance, [(10, 2, 18.5), (10.4, 2.15, 18)]))
    assert_agrees(result.lower, chances[0], widest=0.05)
    assert_agrees(result.upper, chances[1], widest=0.05)


@pytest.mark.parametrize(
    ("text", "index"),
    [
        ("a = [-0.2, 0.3]\nx ~ normal(0, 1)\nlimit g = 16 - (s + x + a)^2", 4 - 0.3),
        ("x ~ normal(mean=[-3, 2], sd=1)\nlimit g = 36 - (s + x)^2", 6 - 3),
        ("x ~ normal(mean=[-0.2, 0.3], sd=1)\nlimit g = 64 - (s + x)^2", 8 - 0.3),
    ],
    ids=["in the formula", "moved far", "too rare"],
)
def test_other_searches_are_not_reweighted(reweighted, text, index):
    result = solved(text)
    assert reweighted == [False, False]
    at = abs(*result.upper.attained_at.values())
    truth = phi(-index / math.sqrt(2)) + phi(-(index + 2 * at) / math.sqrt(2))
    assert_agrees(result.upper, truth, widest=0.05)


def test_a_law_whose_ends_move_is_not_reweighted(reweighted):
    solved("x ~ uniform(lower=-1, upper=[1, 1.01])\nlimit g = 9 - (s + x)^2")
    assert reweighted == [False, False]
