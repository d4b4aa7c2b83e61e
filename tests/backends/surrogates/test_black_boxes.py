"""What `auto` does with a black box, and what its verdicts rest on."""

import math
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import imprel
from benchmarks import hard
from support import assert_agrees, phi

NORMALS = "a, b ~ normal(0, 1)\n"
TRUTH = phi(-5 / math.sqrt(2))
CASES = [name for name, case in hard.CASES.items() if case["group"] == "black_box"]


def total(arguments="a, b", function=lambda a, b: a + b, more=""):
    text = f"{NORMALS}extern f({arguments}){more}\nlimit g = 5 - f(a, b)"
    return imprel.parse(text, functions={"f": function})


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(CASES) - {"crack_runs_away", "rotor_costly"}))
def test_realistic_solvers(name):
    assert not list(hard.faults(hard.CASES[name], hard.ask(hard.CASES[name], 2)))


@pytest.mark.parametrize("seed", [1, 2])
def test_a_quick_black_box_shows_an_island_that_a_surrogate_would_miss(seed):
    def load(a, b):
        return a + b + 20 * (np.hypot(a - 1.5, b + 1.5) < 0.1)

    result = total(function=load, more=" = python(vectorised=true)").solve(seed=seed, max_pf=4e-4)
    assert_agrees(result.upper, TRUTH + stats.ncx2.cdf(0.1**2, 2, 4.5), widest=0.1)
    assert result.verdict(max_pf=4e-4).outcome == "not_met"


def test_a_resumed_study_keeps_the_choice_in_its_journal(tmp_path):
    def solver(a, b):
        time.sleep(float((tmp_path / "pause").read_text()))
        return a + b

    def solved(pause, **options):
        (tmp_path / "pause").write_text(pause)
        return total(function=solver).solve(seed=1, max_seconds=8, max_calls=40, **options)

    first, second = (solved(each, journal=tmp_path / "runs.db") for each in ("0.03", "0"))
    assert first.details["method"][0] == second.details["method"][0]
    assert "too few to sample" in first.details["method"][0]


@pytest.mark.parametrize("seed", [1, 2])
def test_a_surrogate_meets_a_requirement_only_if_it_is_named(seed):
    picked, named = (
        total().solve(x, seed=seed, max_calls=60, max_pf=0.01) for x in ("auto", "kriging")
    )
    for each in (picked, named):
        assert_agrees(each.upper, TRUTH, widest=0.1)
        assert each.upper.outer == 1
    assert picked.verdict(max_pf=0.01).outcome == "needs_samples"
    assert "name the backend `kriging`" in picked.verdict(max_pf=0.01).reason
    assert named.verdict(max_pf=0.01).outcome == "met"
    assert "rests on a surrogate" in named.verdict(max_pf=0.01).reason


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.floats(0.3, 3), st.floats(1.5, 3), st.integers(0, 99))
def test_the_staircase_holds_whatever_lies_between_the_runs(slope, corner, seed):
    """The step is monotone too, and a smooth surrogate may miss it."""

    def load(a, b):
        return a + slope * b + 20 * (min(a, b) > corner)

    model = total("a increasing, b increasing", load)
    result = model.solve(seed=seed, max_calls=60, max_pf=0.5)
    assert result.upper.outer >= max(phi(-5 / math.hypot(1, slope)), phi(-corner) ** 2)


def test_directions_that_the_runs_contradict_show_nothing():
    result = total("a increasing, b decreasing").solve(seed=1, max_calls=60, max_pf=0.3)
    assert result.upper.outer == 1
    assert not result.verdict(max_pf=0.3)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_surrogate_given_a_reading(seed):
    text = f"{NORMALS}extern f(a, b)\nobserve 1 ~ normal(f(a, 0), 1)\nlimit g = 4 - f(a, b)"
    model = imprel.parse(text, functions={"f": lambda a, b: a + b})
    result = model.solve("kriging", seed=seed)
    assert result.converged
    assert_agrees(result.upper, phi(-3.5 / math.sqrt(1.5)), widest=0.1)


def test_a_surrogate_under_any_copula():
    text = "a, b ~ uniform(0, 1)\ncopula unknown() on a, b\nextern f(a, b)\nlimit g = 1.8 - f(a, b)"
    result = imprel.parse(text, functions={"f": lambda a, b: a + b}).solve(seed=1, max_calls=80)
    assert_agrees(result.upper, 0.2, widest=0.1)


def test_a_long_output_that_meets_a_strength_at_each_element():
    text = f"{NORMALS}R ~ normal(6, 0.5)\nextern f(a, b) -> u[1..12]\nu = f(a, b)\n"
    model = imprel.parse(
        text + "limit g = series(R*(1 + (12 - i)/100) - u[i] for i in 1..12)",
        functions={"f": lambda a, b: (a + b) * np.linspace(0.5, 1, 12)},
    )
    result = model.solve("kriging", seed=1)
    assert result.converged
    assert_agrees(result.upper, phi(-6 / 1.5), widest=0.1)


def test_a_narrow_peak_in_the_formula_around_a_black_box():
    text = f"m = [0, 1]\n{NORMALS}extern f(a, b) = python(vectorised=true)\n"
    text += "limit g = 7 - f(a, b) - 0.1*m - 2*exp(-((m - 0.317)/0.002)^2)"
    result = imprel.parse(text, functions={"f": np.add}).solve(seed=1)
    assert_agrees(result.upper, phi((0.0317 - 5) / math.sqrt(2)), widest=0.1)


def test_runs_that_are_recalled_do_not_make_a_slow_solver_seem_quick():
    def solver(a, b):
        time.sleep(0.003)
        return a + b

    model = total(function=solver)
    reasons = {
        model.solve(seed=1, max_seconds=30, max_calls=24).details["method"][0] for _ in range(10)
    }
    assert len(reasons) == 1


@pytest.mark.parametrize("seed", [1, 2])
def test_an_island_too_rare_for_plain_samples_is_not_called_met(seed):
    def margin(x, y):
        return -1.0 if 4 < x < 4.3 and 3 < y < 3.3 else 7 + x

    text = "extern f(x, y)\nx, y ~ normal(0, 1)\nlimit g = f(x, y)"
    truth = (phi(-4) - phi(-4.3)) * (phi(-3) - phi(-3.3))
    model = imprel.parse(text, functions={"f": margin})
    result = model.solve(seed=seed, max_calls=300_000, max_pf=truth / 2)
    assert result.upper.outer >= truth
    assert not result.verdict(max_pf=truth / 2)
