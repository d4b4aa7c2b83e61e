import json
import math
import signal
import zlib

import numpy as np
import pytest
from scipy import stats

import imprel
from imprel.backends.core.errors import UsageError
from imprel.backends.surrogates.kriging import study
from support import assert_agrees, assert_matches_case, example, phi

BLACK_BOX = "x, y ~ normal(0, 1)\nextern f(a, b)\nlimit g = f(x, y)"


def solve(text, function=None, **options):
    model = imprel.parse(text, functions={"f": function} if function else {})
    return model.solve("kriging", seed=1, **options)


def holds(bound, truth):
    return bound.ci[0] <= truth <= bound.ci[1]


def curved(a, b):
    return 3 - a - math.sin(b)


@pytest.mark.parametrize(
    ("name", "most_calls"),
    [
        ("toy_free", 15),
        ("toy_parametric", 16),
        ("oscillator_parametric", 197),
        ("truss_free", 118),
        ("portal_free", 100),
        ("edge_repeated", 30),
        ("edge_far_tail", 30),
    ],
)
@pytest.mark.slow
def test_reference_cases(name, most_calls):
    result = example(name).solve("kriging", seed=1, black_box=True)
    assert_matches_case(result, name, widest=0.15)
    assert result.calls <= most_calls
    assert result.converged
    assert not result.proved


def test_finds_a_steep_second_failure_mode_along_a_diagonal():
    result = solve(
        "x[1..5] ~ normal(0, 1)\n"
        "limit g = series(3.5 - x[1], 3*(3.3 + (x[2] + x[3] + x[4] - x[5])/2))"
    )
    assert_agrees(result.upper, 1 - phi(3.5) * phi(3.3))
    assert result.lower == result.upper


def test_finds_an_interior_parameter_value():
    result = solve("c = [0, 3]\nx ~ normal(0, 1)\nlimit g = 3 + (c - 1.1)^2/2 - x")
    assert_agrees(result.upper, phi(-3))
    assert_agrees(result.lower, phi(-3 - 1.9**2 / 2))
    assert result.upper.attained_at["c"] == pytest.approx(1.1, abs=0.05)


def test_copulas_and_badly_scaled_inputs():
    result = solve(
        "a ~ normal(mean=1e9, sd=1e-2)\nb ~ normal(mean=0, sd=1e-12)\n"
        "copula gaussian(corr=0.5) on a, b\nlimit g = 1e-150*(9 - 100*(a - 1e9) - 1e12*b)"
    )
    assert_agrees(result.upper, phi(-9 / math.sqrt(3)))


def test_crashes_inside_the_failure_region_lower_the_lower_bound():
    result = solve(
        "x ~ normal(0, 1)\nextern f(a)\nlimit g = f(x)", lambda a: 3 - a if a < 3.3 else math.nan
    )
    assert_agrees(result.lower, phi(-3) - phi(-3.3))
    assert_agrees(result.upper, phi(-3))
    assert any("region without a value" in each for each in result.warnings)
    assert None in json.loads(json.dumps(result.details["design"], allow_nan=False))["values"]


def test_erratic_crashes_are_not_taken_for_a_region():
    result = solve(
        BLACK_BOX,
        lambda a, b: math.nan if zlib.crc32(np.array([a, b]).tobytes()) % 4 == 0 else 3 - a,
    )
    assert holds(result.upper, 0.25 + 0.75 * phi(-3))
    assert holds(result.lower, 0.75 * phi(-3))
    assert not result.converged


@pytest.mark.parametrize(
    ("limit", "bounds"),
    [("3 - a - b", (0, 0)), ("(a - 0.3)^2 + (b - 1.6)^2/9 - 0.2", (0, 1)), ("-1 - a*b", (1, 1))],
)
def test_nothing_random(limit, bounds):
    result = solve(f"a ~ interval(0, 1)\nb = [0, 1]\nlimit g = {limit}")
    assert (result.lower.value, result.upper.value) == bounds
    assert result.converged


def test_a_constant_response_is_not_taken_for_certainty():
    result = solve(BLACK_BOX, lambda a, b: 2.0)
    assert result.upper.value == 0
    assert result.upper.ci[1] > 0.01
    assert not result.converged


@pytest.mark.parametrize("max_calls", [1, 3, 5, 9])
def test_a_small_budget_is_kept_and_owned_up_to(max_calls):
    result = solve("x, y ~ normal(0, 1)\nlimit g = 20 - exp(x + y)", max_calls=max_calls)
    assert result.calls == max_calls
    assert not result.converged
    assert any("max_calls" in each for each in result.warnings)
    assert holds(result.upper, phi(-math.log(20) / math.sqrt(2)))


def test_the_default_cap_says_how_to_go_on(monkeypatch):
    monkeypatch.setattr(study, "default_calls", lambda inputs: 4)
    result = solve(BLACK_BOX, curved)
    assert result.calls == 4
    assert "the default of 4 calls ran out (raise `max_calls`)" in result.warnings[0]


def test_ctrl_c_still_gives_a_result():
    runs = []

    def interrupted(a, b):
        runs.append(a)
        if len(runs) == 8:
            signal.raise_signal(signal.SIGINT)
        return 3 - a

    result = solve(BLACK_BOX, interrupted)
    assert result.details["interrupted"]
    assert not result.converged
    assert result.upper.value == pytest.approx(phi(-3), rel=0.1)


def test_a_resumed_study_learns_from_its_journal(tmp_path):
    runs = []

    def counted(a, b):
        runs.append((a, b))
        return curved(a, b)

    unbroken = solve(BLACK_BOX, counted, batch=2)
    runs.clear()
    journal = tmp_path / "runs.db"
    solve(BLACK_BOX, counted, batch=2, journal=journal, max_calls=9)
    resumed = solve(BLACK_BOX, counted, batch=2, journal=journal)
    assert len(set(runs)) == len(runs) == resumed.calls <= 1.25 * unbroken.calls
    assert resumed.converged
    assert_agrees(resumed.upper, stats.norm.expect(lambda b: phi(math.sin(b) - 3)))

    design = unbroken.details["design"]
    assert design["inputs"] == ["x", "y"]
    assert design["initial"] == 6
    assert design["values"] == [curved(*point) for point in np.transpose(design["points"])]
    history = unbroken.details["upper"]["history"]
    assert history[-1] == [unbroken.calls, unbroken.upper.value, *unbroken.upper.ci]
    assert [row[0] for row in history] == sorted({row[0] for row in history})


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("x[1..201] ~ normal(0, 1)\nlimit g = 50 - sum(x)", "201 inputs"),
        ("x ~ moments(mean=1)\nlimit g = 20 - x", "x can reach infinity"),
    ],
)
def test_refusals_give_a_reason(text, reason):
    with pytest.raises(UsageError, match=reason):
        solve(text)
