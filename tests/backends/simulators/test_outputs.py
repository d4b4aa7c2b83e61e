"""Several outputs from one run, and what failed runs do to the headline and the verdict."""

import math

import numpy as np
import pytest

import imprel
from support import assert_agrees, phi

MC = {"backend": "mc", "samples": 200, "seed": 1}
BEAM = """
extern beam(F: kN, t) -> (
    tip: mm increasing(F) decreasing(t), spare: MPa decreasing(F) increasing(t))
F ~ pbox(normal([9, 10], 1)) kN
t ~ interval(1, 1.1)
tip, spare = beam(F, t)
limit g = series(22 mm - tip, spare)
"""
FORMULAS = "tip = 2 {mm/kN} * F / t\nspare = 115 MPa * t - 10 {MPa/kN} * F\n"


def beam(force, thickness):
    return 2 * force / thickness, 115 * thickness - 10 * force


@pytest.mark.parametrize(
    ("provider", "shape"),
    [
        ("", tuple),
        ("", np.array),
        ("", lambda pair: {"spare": pair[1], "tip": pair[0]}),
        (" = python(vectorised=true)", tuple),
    ],
)
def test_each_output_has_its_own_directions_and_they_share_a_run(provider, shape):
    made = []

    def counted(force, thickness):
        made.extend(np.atleast_1d(force))
        return shape(beam(force, thickness))

    text = BEAM.replace("increasing(t))", "increasing(t))" + provider)
    result = imprel.parse(text, functions={"beam": counted}).solve(**MC)
    lines = BEAM.splitlines()
    formula = imprel.parse("\n".join([*lines[3:5], FORMULAS, lines[6]])).solve(**MC)
    assert (result.lower, result.upper) == (formula.lower, formula.upper)
    assert result.proved
    assert len(made) == result.calls <= 2 * 200


def test_a_wrong_direction_of_one_output_is_named():
    text = BEAM.replace("decreasing(F) increasing(t))", "increasing(F, t))")
    result = imprel.parse(text, functions={"beam": beam}).solve(**MC)
    assert [each for each in result.warnings if "contradict" in each and "`spare`" in each]
    assert not result.proved


@pytest.mark.slow
def test_kriging_keeps_the_logic_of_a_system():
    """The two modes lie on opposite sides, and one is 1e6 times the size of the other."""
    text = (
        "extern f(a, b) -> (1, 1)\nx, y ~ normal(0, 1)\nu, v = f(x, y)\nlimit g = series(3 - u, v)"
    )
    functions = {"f": lambda a, b: (a, 1e6 * math.expm1((a + 3.2) / 3) * (2 + math.sin(b)))}
    result = imprel.parse(text, functions=functions).solve(seed=1)
    assert result.converged
    assert_agrees(result.upper, phi(-3) + phi(-3.2))


@pytest.mark.parametrize("returned", [(1.0, 2.0, 3.0), 1.0, np.ones((2, 2))])
def test_the_wrong_number_of_outputs_is_an_error(returned):
    with pytest.raises(imprel.RunError, match="tuple of 2"):
        imprel.parse(BEAM, functions={"beam": lambda *_: returned}).solve(**MC)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("tip, spare =", "tip, spare, more =", "3 names, but this gives 2 values"),
        ("tip, spare =", "tip, spare[1] =", "defined whole"),
        ("increasing(F)", "increasing(G)", "no argument `G`"),
        ("F: kN,", "F: kN increasing,", "both increasing and decreasing in `F`"),
        ("spare: MPa", "tip: MPa", "already has a `tip`"),
        ("22 mm - tip", "22 mm - beam(F, t)", "list"),
    ],
)
def test_wrong_outputs_are_explained(old, new, cause):
    with pytest.raises(imprel.ModelError, match=cause):
        imprel.parse(BEAM.replace(old, new))


def failing_beyond(edge, law="uniform(0, 1)"):
    text = f"extern f(a increasing)\nx ~ {law}\nlimit g = f(x)"
    return imprel.parse(text, functions={"f": lambda a: a if abs(a) < edge else math.nan})


def test_failed_runs_that_make_the_gap_are_the_headline():
    result = failing_beyond(0.2).solve(max_pf=0.3, **MC)
    failed = result.details["runs"]["failed"]
    assert f"FAILED RUNS make 100% of the gap between the bounds ({failed} of 200" in str(result)
    assert "Converged" not in str(result)
    assert not result.converged
    verdict = result.verdict(max_pf=0.3)
    assert verdict.outcome == "needs_samples"
    assert "runs failed" in verdict.reason
    assert "knowledge" not in verdict.reason
    assert "FAILED RUNS" in str(failing_beyond(0.2).cdf("g", at=0.1, **MC))


def test_a_few_failed_runs_leave_the_gap_to_knowledge():
    result = failing_beyond(2.5, "pbox(normal([-1, 1], 1))").solve(**MC)
    assert result.details["runs"]["failed"]
    assert "Converged" in str(result)
    assert result.verdict(max_pf=0.5).outcome == "needs_knowledge"
