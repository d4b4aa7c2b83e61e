"""Quantiles from tables, against SciPy and mpmath."""

import mpmath as mp
import numpy as np
import pytest
from law_builders import bound, family
from scipy import special, stats

from imprel.compiler.laws.tabulated import tabulated, using_tables

# The edges of cells, where the polynomials are exact, and scores between them.
SCORES = np.append(np.arange(-48, 49) / 8, np.random.default_rng(0).uniform(-6, 6, 300))


def quantiles(law, scores):
    with using_tables():
        return bound(law).cut(np.array(scores, dtype=float))[0]


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        (family("gamma", shape=0.3, scale=2), stats.gamma(0.3, 0, 2)),
        (family("gamma", shape=400, scale=2, loc=1), stats.gamma(400, 1, 2)),
        (family("beta", a=0.6, b=30), stats.beta(0.6, 30)),
        (family("beta", a=4, b=2, lower=1, upper=4), stats.beta(4, 2, 1, 3)),
        (family("student_t", df=3, loc=0, scale=2), stats.t(3, 0, 2)),
    ],
)
def test_tabulated_quantiles_match_scipy(law, peer):
    tails = special.ndtr(-np.abs(SCORES))
    truth = np.where(SCORES > 0, peer.isf(tails), peer.ppf(tails))
    # The table's own tolerance. A median of zero has no relative error.
    # SciPy 1.15 gives 1e-16 for a median of zero.
    kept = np.abs(truth) > np.where(SCORES == 0, 1e-15, 0)
    assert quantiles(law, SCORES[kept]) == pytest.approx(truth[kept], rel=1e-9, abs=0)


@pytest.mark.parametrize("score", [-30.03, -12.7, 9.01, 30.03, 63.9, 70.0])
def test_far_quantiles_of_a_gamma_have_their_tail_probability(score):
    (value,) = quantiles(family("gamma", shape=2.5, scale=1), [score])

    def tail(x):
        return mp.gammainc(2.5, *((x, mp.inf) if score > 0 else (0, x)), regularized=True)

    least, most = sorted(tail(value * (1 + each)) for each in (-1e-9, 1e-9))
    assert least < mp.ncdf(-abs(score)) < most


def test_a_table_is_used_only_on_request_and_filled_once_for_each_shape():
    calls = []

    @tabulated
    def curve(scores, shape):
        calls.append(shape)
        return np.sinh(scores / shape)

    with using_tables():
        for shape in (2, 3):
            curve(SCORES, shape)
        calls.clear()
        for shape in (2, 3):
            assert curve(SCORES, shape) == pytest.approx(np.sinh(SCORES / shape), abs=1e-9)
        assert not calls
    assert np.array_equal(curve(SCORES, 2), np.sinh(SCORES / 2))


def test_what_no_polynomial_fits_is_left_to_the_function():
    def kinked(scores):
        return np.abs(scores - 0.03)

    scores = np.array([0.01, 0.03, 0.1, 1.3, -100, 100, np.inf, -np.inf, np.nan])
    with using_tables():
        found = tabulated(kinked)(scores)
    assert found == pytest.approx(kinked(scores), rel=1e-9, nan_ok=True)
