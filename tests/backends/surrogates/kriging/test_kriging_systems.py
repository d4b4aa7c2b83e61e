"""Systems that one opaque response hides, with modes on different scales, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats

import imprel
from imprel.backends.core.boxes import End
from imprel.backends.surrogates.kriging.piecewise import PiecewiseProcess
from support import assert_agrees, phi


def solve(text):
    return imprel.parse(text).solve("kriging", seed=1, black_box=True)


@pytest.mark.parametrize("ratio", [1e3, 1e12])
def test_a_steep_mode_behind_a_gentle_one(ratio):
    result = solve(f"x, y ~ normal(0, 1)\nlimit g = series(3.9 + x, {ratio}*(3.2 - y))")
    assert result.converged
    assert_agrees(result.upper, 1 - phi(3.9) * phi(3.2))


@pytest.mark.slow
def test_five_modes_on_four_scales():
    result = solve(
        "x[1..5] ~ normal(0, 1)\nlimit g = series(4 - x[1], 20*(3.6 - x[2]), 300*(3.8 + x[3]), "
        "4.2 - x[4], 7*(3.7 + x[5]))"
    )
    assert result.converged
    assert_agrees(result.upper, 1 - np.prod([phi(each) for each in (4, 3.6, 3.8, 4.2, 3.7)]))


def test_a_hidden_mode_that_curves_away_from_the_corners():
    result = solve(
        "x, y, z ~ normal(0, 1)\nlimit g = series(3.4 - x + 0.2*y^2 + 0.2*z^2, 0.01*(3.6 + z))"
    )

    def curved(z, y):
        return stats.norm.pdf(y) * stats.norm.pdf(z) * phi(-3.4 - 0.2 * (y * y + z * z))

    truth = phi(-3.6) + integrate.dblquad(curved, -6, 6, -3.6, 6, epsrel=1e-4)[0]
    assert_agrees(result.upper, truth)


def test_the_evidence_for_pieces_does_not_depend_on_their_units():
    runs = 2 * np.random.default_rng(1).normal(size=(2, 30))
    steep = runs[1] > 2

    def evidence(ratio):
        values = np.where(steep, ratio * (2 - runs[1]), 10 + runs[0])
        pieces = PiecewiseProcess(runs, values, End.LEAST, steep.astype(np.intp), 40)
        return pieces.log_posterior + steep.sum() * np.log(ratio)

    assert evidence(1e4) == pytest.approx(evidence(1e10), abs=0.5)
