"""`defined` of a black box: a run that diverged has no value, and one cut short is unknown."""

import math
import os
import subprocess
import time

import numpy as np
import pytest

import imprel
from imprel.backends.core.budget import Budget
from imprel.backends.core.settings import Settings
from imprel.backends.simulators.runner import Runner
from imprel.backends.simulators.simulator import Simulator
from support import assert_agrees, phi, run

GUARDED = "\nx ~ {}\nu = f(x)\nlimit g = if(defined(u), 9 - u, -1)"
PLAIN = GUARDED.format("normal(0, 1)")
MC = {"backend": "mc", "samples": 40, "seed": 1}


def raising(x):
    if np.any(x > 2):
        raise RuntimeError("no convergence")
    return x


def giving_nan(x):
    return np.where(x > 2, np.nan, x)


def bounds(result):
    return result.lower.value, result.upper.value


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    ("backend", "law", "provider", "function"),
    [
        ("mc", "pbox(normal([0, 0.5], 1))", "(x increasing) = python(vectorised=true)", giving_nan),
        ("importance", "normal([0, 0.5], 1)", "(x) = python(vectorised=true)", giving_nan),
        ("subset", "normal([0, 0.5], 1)", "(x) = python(vectorised=true)", giving_nan),
    ],
)
def test_the_bounds_are_those_of_diverging(backend, law, provider, function, seed):
    model = imprel.parse(f"extern f{provider}{GUARDED.format(law)}", functions={"f": function})
    result = model.solve(backend, seed=seed, precision=0.15)
    assert_agrees(result.lower, phi(-2))
    assert_agrees(result.upper, phi(-1.5))
    assert result.converged
    assert "gap_from_failures" not in result.details
    assert not [each for each in result.warnings if "undefined" in each]


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("provider", ["", " = python(vectorised=true)"])
def test_an_exception_fails_only_the_points_that_raise_it(provider, seed):
    options = {"backend": "mc", "samples": 2000, "seed": seed}
    result = imprel.parse(f"extern f(x){provider}{PLAIN}", functions={"f": raising}).solve(
        **options
    )
    formula = imprel.parse("x ~ normal(0, 1)\nlimit g = 2 - x").solve(**options)
    assert bounds(result) == bounds(formula)
    assert_agrees(result.upper, phi(-2), widest=0.4)


@pytest.mark.parametrize("seed", [1, 2])
def test_an_unguarded_output_and_an_undefined_argument(seed):
    text = """extern f(x) -> (a: 1, v[1..2]: 1)
    x ~ normal(0, 1)
    a, v = f(sqrt(x + 1.5))
    limit whole = if(defined(v), 1, -1)
    limit first = if(defined(v[1]), 1, -1)
    limit unguarded = if(defined(v[1]), 9 - a, -1)"""

    def partly(root):
        return (None, [0, np.nan]) if root**2 > 2.5 else (0, [0, 0])

    model = imprel.parse(text, functions={"f": partly})
    below, both = phi(-1.5), phi(-1.5) + phi(-1)
    for limit, truths in (
        ("whole", [both] * 2),
        ("first", [below] * 2),
        ("unguarded", [below, both]),
    ):
        result = model.solve("mc", limit=limit, samples=3000, seed=seed)
        assert_agrees(result.lower, truths[0])
        assert_agrees(result.upper, truths[1])


@pytest.mark.parametrize("seed", [1, 2])
def test_it_can_be_observed_and_averaged(seed):
    head = "extern f(x) = python(vectorised=true)\nx ~ normal(0, 1)\nu = f(x)\n"
    text = head + "observe defined(u) and u > 0\nlimit g = 1 - x"
    result = imprel.parse(text, functions={"f": giving_nan}).solve("importance", seed=seed)
    for bound in (result.lower, result.upper):
        assert_agrees(bound, (phi(2) - phi(1)) / (phi(2) - 0.5))
    model = imprel.parse(head + "y = if(defined(u), u, 20)", functions={"f": giving_nan})
    mean = model.mean("y", "mc", samples=20_000, seed=seed)
    for bound in (mean.lower, mean.upper):
        assert_agrees(bound, 20 * phi(-2) - math.exp(-2) / math.sqrt(2 * math.pi))


def moody(x):
    if x > 1:
        raise RuntimeError("no convergence")
    if x < -1.3:
        os._exit(3)
    return x


def test_a_lost_run_stays_unknown_also_in_a_journal_and_its_export(tmp_path):
    def solved(journal):
        model = imprel.parse(f"extern f(x){PLAIN}", functions={"f": moody})
        return model.solve(**MC | {"samples": 20}, workers=2, journal=journal)

    def counted(limit):
        return imprel.parse(f"x ~ normal(0, 1)\nlimit g = {limit}").solve(**MC | {"samples": 20})

    first, again = solved(tmp_path / "a"), solved(tmp_path / "a")
    expected = counted("1 - x").upper.value, counted("min(1 - x, x + 1.3)").upper.value
    assert 0 < expected[0] < expected[1]
    assert bounds(first) == bounds(again) == expected
    assert again.details["runs"]["new"] == 0
    assert first.warnings == again.warnings
    assert [each for each in first.warnings if "leaves `defined` unknown" in each]
    assert run("journal", "export", tmp_path / "a", tmp_path / "runs.csv").exit_code == 0
    table = imprel.parse(f'extern f(x) = table("{tmp_path}/runs.csv"){PLAIN}', trust=True)
    inputs, values = known_runs(table._ir.externs[0])
    statuses = np.where(inputs[:, 0] < -1.3, np.nan, inputs[:, 0] <= 1)
    np.testing.assert_array_equal(values[:, 1], statuses)


def known_runs(extern):
    runner = Runner()
    with runner.working([extern], Settings(seed=0), Budget()):
        return runner.known_runs(extern)


def test_a_table_says_which_runs_were_cut_short(tmp_path):
    words = ["5", "failed", "diverged", "NaN", "timeout", "Timed out", "killed", "lost", "crashed"]
    rows = (f"{at},{word}" for at, word in enumerate(words))
    (tmp_path / "runs.csv").write_text("\n".join(["x,f", *rows]))
    (tmp_path / "m.rel").write_text(f'extern f(x) = table("runs.csv"){PLAIN}')
    _, values = known_runs(imprel.load(tmp_path / "m.rel")._ir.externs[0])
    np.testing.assert_array_equal(values[:, 1], [1, 0, 0, 0, *[np.nan] * 5])


def test_every_run_may_diverge_and_is_then_recalled(tmp_path):
    def model():
        text = "extern f(x)" + GUARDED.format("normal(20, 1)")
        return imprel.parse(text, functions={"f": raising})

    result = (first := model()).solve(**MC, journal=tmp_path / "runs")
    assert bounds(result) == (1, 1)
    assert [each for each in result.warnings if "no run gave a value" in each]
    for again in (first.solve(**MC), model().solve(**MC, journal=tmp_path / "runs")):
        assert (bounds(again), again.details["runs"]["new"]) == ((1, 1), 0)


def test_runs_that_failed_together_are_made_again_one_by_one(tmp_path):
    head = "extern f(x) = python(vectorised=true)"
    options = {"backend": "mc", "samples": 400, "seed": 1, "journal": tmp_path / "runs"}
    unguarded = f"{head}\nx ~ normal(0, 1)\nlimit g = 9 - f(x)"
    imprel.parse(unguarded.replace("(0, 1)", "(-9, 1)"), functions={"f": raising}).solve(**options)
    assert bounds(imprel.parse(unguarded, functions={"f": raising}).solve(**options)) == (0, 1)
    result = imprel.parse(head + PLAIN, functions={"f": raising}).solve(**options)
    assert 0 < result.lower.value == result.upper.value < 0.1


def failing_with(error):
    def function(_):
        raise error

    return function


@pytest.mark.parametrize(
    ("function", "is_unknown"),
    [
        (lambda x: None, False),
        (lambda x: math.nan, False),
        (lambda x: (-1) ** 0.5, False),
        (failing_with(SystemExit(1)), False),
        (failing_with(np.linalg.LinAlgError("Singular matrix")), False),
        (failing_with(subprocess.CalledProcessError(1, "solver")), False),
        (failing_with(subprocess.CalledProcessError(-9, "solver")), True),
        (failing_with(subprocess.CalledProcessError(137, "solver")), True),
        (failing_with(subprocess.TimeoutExpired("solver", 1)), True),
        (lambda x: np.zeros(2**58), True),
        (lambda x: "1.5", True),
        (lambda x: True, True),
    ],
)
def test_how_a_function_ends(function, is_unknown):
    (extern,) = imprel.parse("extern f(x)", functions={"f": function})._ir.externs
    (outcome,) = Simulator(extern).run(np.ones((1, 1)))
    assert np.isnan(outcome.values).all()
    assert outcome.failure.is_unknown == is_unknown


def test_a_function_that_times_out_is_unknown():
    text = f"extern f(x) = python(timeout=0.2 s){PLAIN}"
    model = imprel.parse(text, functions={"f": lambda x: time.sleep(30)})
    assert bounds(model.solve("mc", samples=1, seed=1)) == (0, 1)


@pytest.mark.skipif(os.name == "nt", reason="it needs a shell")
@pytest.mark.parametrize(
    ("script", "options", "limit"),
    [
        ("echo 4", "", "g = 5"),
        ("exit 1", "", "g = -1"),
        ("exit 201", "", "g = -1"),
        ("true", "", "g = -1"),
        ("echo NaN", "", "g = -1"),
        ("echo no convergence", "", "g = -1"),
        ("echo 4", ', output="results"', "g = -1"),
        ("echo 4", ', after="tip"', "g = -1"),
        ("sleep 30", ", timeout=0.2", None),
        ("kill -9 $$", "", None),
        ("exit 137", "", None),
        ("no_such_solver", "", None),
        ("echo 4 {{x + 1e9:5.1f}}", "", None),
        ("echo 4 {{log(x - 1)}}", "", None),
        ("echo 4,5", "", None),
        ("echo tip 4,5", ', after="tip"', None),
        ("echo 4e5", ', read=match("^(4)")', None),
        ("echo 1 4; echo 1 5", ", read=cell(column=2, key=1)", None),
        ("echo 1 4", ", read=cell(column=3, key=1)", None),
        ("echo a b; echo 1 4", ', read=cell(column="c", key=1, below="a")', None),
        ("echo u; echo 1 4; echo u; echo 1 5", ', read=cell(column=2, row=1, below="u")', None),
    ],
)
def test_how_a_program_ends(tmp_path, script, options, limit):
    """The limit state has a value, unless the run's outcome is unknown."""
    command = f'command(("sh", "-c", "{script}", "{{{{x}}}}"){options})'
    (tmp_path / "m.rel").write_text(f"extern f(x) = {command}{PLAIN}")
    printed = run("try", tmp_path / "m.rel", "--trust").stdout
    assert "Run of f" in printed
    assert (printed.partition("Limit state: ")[2].strip() or None) == limit
