"""Inverse special functions give back their probabilities, also where SciPy's own are wrong."""

import mpmath
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special

from imprel.backends.numerics.intervals import binomial_interval
from imprel.compiler.laws import incomplete

shapes = st.sampled_from([0.3, 0.5, 1, 2, 30, 999, 1000, 1001, 9090, 34234])
tails = st.sampled_from([1e-9, 1e-4, 0.025, 0.3])


@given(tails, shapes, shapes)
@example(0.3, 1000, 9090)
def test_a_beta_quantile_has_its_probability(tail, a, b):
    value = incomplete.beta_quantile(tail, a, b)
    assert special.betainc(a, b, value) == pytest.approx(tail, rel=1e-8)
    with np.errstate(all="ignore"):
        logit = incomplete.beta_logit_quantile(-special.ndtri(np.array([tail])), b, a)
    assert special.expit(-logit[0]) == pytest.approx(value, rel=1e-8)


def test_the_interval_of_a_count_has_the_binomial_tails():
    hits, trials = 999, 35233
    low, high = map(mpmath.mpf, binomial_interval(hits, trials))

    def at_most(count, p):
        terms = (
            mpmath.binomial(trials, k) * p**k * (1 - p) ** (trials - k) for k in range(count + 1)
        )
        return float(mpmath.fsum(terms))

    assert 1 - at_most(hits - 1, low) == pytest.approx(0.025, rel=1e-7)
    assert at_most(hits, high) == pytest.approx(0.025, rel=1e-7)


@pytest.mark.parametrize(
    ("inverse", "quantile", "truth"),
    [
        ("betaincinv", lambda: incomplete.beta_quantile(0.25, 2, 1), 0.5),
        ("betainccinv", lambda: incomplete.beta_quantile(0.25, 1, 2, upper=True), 0.5),
        ("gammaincinv", lambda: incomplete.gamma_quantile(0.25, 1), -np.log(0.75)),
        ("gammainccinv", lambda: incomplete.gamma_quantile(0.25, 1, upper=True), np.log(4)),
        ("stdtrit", lambda: incomplete.student_quantile(0.25, 1), 1),
    ],
)
def test_a_wrong_inverse_is_not_believed(inverse, quantile, truth, monkeypatch):
    right = getattr(special, inverse)
    monkeypatch.setattr(special, inverse, lambda *arguments: 0.999 * right(*arguments))
    assert quantile() == pytest.approx(truth, rel=1e-9)
