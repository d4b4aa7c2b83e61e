"""A resonance along a parameter, whose peak is known in closed form."""

import math

import numpy as np
import pytest

import imprel
from imprel.backends.core.boxes import End
from imprel.backends.surrogates.kriging.gaussian_process import GaussianProcess
from imprel.backends.surrogates.kriging.peaks import unclimbed_peaks
from support import assert_agrees, phi

INPUTS = "r = [0.3, 3]\nF ~ lognormal(median=10, log_sd=0.2)\n"


def response(damping):
    return f"F/sqrt((1 - r^2)^2 + (2*{damping}*r)^2)"


def peak(damping):
    return 1 / (2 * damping * math.sqrt(1 - damping**2))


def chance_above(capacity, damping):
    return phi(-math.log(capacity / peak(damping) / 10) / 0.2)


@pytest.mark.slow
def test_a_probability():
    model = imprel.parse(f"{INPUTS}limit g = 480 - {response(0.02)}")
    result = model.solve("kriging", seed=1, black_box=True)
    assert result.converged
    assert_agrees(result.upper, chance_above(480, 0.02))


@pytest.mark.slow
def test_a_mean():
    model = imprel.parse(f"{INPUTS}y = {response(0.03)}")
    result = model.mean("y", "kriging", seed=1, black_box=True)
    assert result.converged
    assert_agrees(result.upper, 10 * math.exp(0.02) * peak(0.03))


@pytest.mark.slow
def test_a_call_whose_flanks_lie_behind_another_mode():
    model = imprel.parse(
        INPUTS + "x ~ normal(0, 1)\nextern a(r, F)\nextern b(x)\n"
        "limit g = series(320 - a(r, F), 3.6 - b(x))",
        functions={"a": lambda r, F: F / math.hypot(1 - r * r, 0.06 * r), "b": lambda x: x},
    )
    assert_agrees(
        model.solve("kriging", seed=1).upper, 1 - (1 - chance_above(320, 0.03)) * phi(3.6)
    )


def test_a_peak_is_climbed_until_a_run_is_on_its_top():
    def height(points):
        return 1 / (1 + ((points[0] - 0.7) / 0.15) ** 2)

    runs, ends = np.linspace(-3, 3, 16)[None], np.array([[-3.0, 3.0]])
    assert height(runs).max() < 0.7
    for _ in range(10):
        process = GaussianProcess(runs, height(runs), steps=40)
        if not (tops := unclimbed_peaks(process, [End.GREATEST], ends, runs)).size:
            break
        runs = np.hstack([runs, tops])
    assert not tops.size
    assert height(runs).max() > 0.98


def test_a_place_at_which_a_run_crashed_is_not_tried_again():
    runs, ends = np.linspace(-3, 3, 13)[None], np.array([[-3.0, 3.0]])
    process = GaussianProcess(runs, 1 / (1 + (3 * runs[0] - 2) ** 2), steps=40)
    places = unclimbed_peaks(process, [End.GREATEST], ends, runs)
    assert places.size
    assert not unclimbed_peaks(process, [End.GREATEST], ends, np.hstack([runs, places])).size
