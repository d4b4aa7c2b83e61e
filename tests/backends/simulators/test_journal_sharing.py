"""One journal and several users of it: other processes, other processors, other backends."""

import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import imprel
from imprel.backends.simulators.stored import RunFinder
from support import assert_matches_case, example, run

HERE = Path(__file__).parent
MC = {"backend": "mc", "samples": 20}
TEXT = "extern f(a)\nx ~ normal(0, 1)\nlimit g = f(x)\n"


def execute(path, statement, *values):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement, values).fetchall()


# It says when it has claimed the name, and makes its first run when it is told to.
RACER = f"""
import sys, imprel

def f(a, value=float(sys.argv[2]), waited=[]):
    if not waited:
        print("ready", flush=True)
        waited.append(input())
    return value

try:
    model = imprel.parse({TEXT!r}, functions={{"f": f}})
    print(model.solve("mc", samples=20, seed=1, journal=sys.argv[1]).upper.value)
except imprel.UsageError as error:
    print(error)
"""


def test_two_functions_that_start_one_journal_do_not_mix(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    racers = {}
    # In turn: a claim that came between the other's claim and its first read would end it early.
    for value in (1.0, -1.0):
        command = [sys.executable, "-c", RACER, tmp_path / "j", str(value)]
        racers[value] = subprocess.Popen(command, **pipes)
        assert racers[value].stdout.readline() == "ready\n"
    said = {value: each.communicate("\n")[0] for value, each in racers.items()}
    (winner,) = (value for value, text in said.items() if "different `f`" not in text)
    assert float(said[winner]) == (winner < 0)
    assert execute(tmp_path / "j", "SELECT value, count(*) FROM runs GROUP BY 1") == [(winner, 20)]


def test_a_default_that_running_changes_does_not_hide_another(tmp_path):
    def said(value):
        command = [sys.executable, "-c", RACER, tmp_path / "j", value]
        return subprocess.run(command, input="\n", capture_output=True, text=True).stdout

    assert said("1.0") == "ready\n0.0\n"
    assert "different `f`" in said("-1.0")


def test_a_second_user_of_the_file_costs_no_run(tmp_path):
    """Closing the file drops the locks, and then another process removes the log as it leaves."""
    path, made = tmp_path / "j", []
    visit = "import sqlite3, sys; d = sqlite3.connect(sys.argv[1])\n"
    visit += "print(*d.execute('SELECT count(*) FROM runs').fetchone()); d.close()"

    def count():
        return int(subprocess.check_output([sys.executable, "-S", "-c", visit, path]))

    def f(a):
        if len(made) == 5:
            other = imprel.parse(TEXT.replace("f(", "h("), functions={"h": abs})
            other.solve(journal=path, seed=1, **MC)
        if len(made) in (6, 19):
            seen.append(count())
        made.append(a)
        return a

    seen = []
    imprel.parse(TEXT, functions={"f": f}).solve(journal=path, seed=1, **MC)
    assert [*seen, count()] == [26, 39, 40]


def test_inputs_that_differ_in_their_last_digits_are_recalled(tmp_path):
    folder = shutil.copytree(HERE / "journal_1", tmp_path / "copy")
    path = folder / "runs.sqlite"
    for (inputs,) in execute(path, "SELECT inputs FROM runs"):
        moved = json.dumps([each * (1 + 3e-15) for each in json.loads(inputs)])
        execute(path, "UPDATE runs SET inputs = ? WHERE inputs = ?", moved, inputs)
    runs = imprel.load(folder / "model.rel", trust=True).solve(journal=path, **MC).details["runs"]
    assert (runs["new"], runs["reused"]) == (0, 3)


@given(st.integers(0, 2**32), st.sampled_from([1e-200, 1.0, 1e9]), st.sampled_from([0, 1e9]))
def test_rounding_is_matched_and_nothing_more(seed, scale, offset):
    random = np.random.default_rng(seed)
    rows = scale * (offset + np.column_stack([random.normal(size=50), random.integers(2, size=50)]))
    finder = RunFinder(rows)
    assert (finder.find(np.nextafter(rows, -np.inf)) == np.arange(50)).all()
    assert (finder.find(rows + np.array([scale * 1e-5, 0])) == -1).all()


@pytest.mark.parametrize("first", [{"backend": "mc", "samples": 6}, {"backend": "kriging"}])
@pytest.mark.slow
def test_kriging_trains_on_every_run(tmp_path, first):
    def solve(**options):
        return example("toy_free").solve(black_box=True, journal=tmp_path / "j", **options)

    solve(seed=1, **first)
    ((before,),) = execute(tmp_path / "j", "SELECT count(*) FROM runs")
    result = solve(backend="kriging", seed=2)
    assert result.details["runs"]["reused"] == before
    assert len(result.details["design"]["values"]) == result.calls
    assert result.converged
    assert_matches_case(result, "toy_free")
    again = solve(backend="kriging")
    assert again.converged and again.details["runs"]["new"] == 0
    assert_matches_case(again, "toy_free")


def test_format_1_takes_several_outputs_and_keeps_its_runs(tmp_path):
    folder = shutil.copytree(HERE / "journal_1", tmp_path / "copy")
    path = folder / "runs.sqlite"
    before = execute(path, "SELECT * FROM runs")
    imprel.load(HERE / "journal_2" / "model.rel", trust=True).solve(journal=path, **MC)
    assert execute(path, "PRAGMA user_version") == [(2,)]
    assert [row[:5] for row in execute(path, "SELECT * FROM runs WHERE function = 'f'")] == before
    runs = imprel.load(folder / "model.rel", trust=True).solve(journal=path, **MC).details["runs"]
    assert (runs["new"], runs["reused"]) == (0, 3)


def test_format_2_is_read(tmp_path):
    folder = shutil.copytree(HERE / "journal_2", tmp_path / "copy")
    result = imprel.load(folder / "model.rel", trust=True).solve(
        journal=folder / "runs.sqlite", **MC
    )
    runs = result.details["runs"]
    assert (result.seed, runs["new"], runs["reused"], runs["failed"]) == (7, 0, 3, 1)
    assert run("journal", "export", folder / "runs.sqlite").stdout.count("3.0,6.0,failed,") == 1


@pytest.fixture
def flaky(tmp_path):
    """A journal with failed runs, whose cause is then gone."""
    (tmp_path / "s.py").write_text(
        "import os\ndef f(a):\n"
        f"    if a > 0.5 and os.path.exists({str(tmp_path / 'down')!r}):\n"
        "        raise type('=licence', (Exception,), {})\n    return a"
    )
    (tmp_path / "m.rel").write_text(TEXT.replace("(a)", '(a) = python("s.py:f")'))
    (tmp_path / "down").touch()
    failed = solve_in(tmp_path)["failed"]
    (tmp_path / "down").unlink()
    assert failed
    return failed


def solve_in(folder, journal="j"):
    model = imprel.load(folder / "m.rel", trust=True)
    return model.solve(journal=folder / journal, seed=1, **MC).details["runs"]


def test_list_export_import_and_retry(tmp_path, flaky):
    journal, table = tmp_path / "j", tmp_path / "runs.csv"
    listed = run("journal", "list", journal).stdout
    assert listed.count("=licence") == flaky
    assert ["f", "a", "f", "20", str(flaky)] in [line.split()[:5] for line in listed.splitlines()]
    run("journal", "export", journal, table)
    assert table.read_text().count(",failed,'=licence,") == flaky

    assert "--model" in run("journal", "import", tmp_path / "k", table).stderr
    done = run("journal", "import", tmp_path / "k", table, "--model", tmp_path / "m.rel")
    assert "20 added, 0 known" in done.stdout
    assert "0 added, 20 known" in run("journal", "import", tmp_path / "k", journal).stdout
    copied = solve_in(tmp_path, "k")
    assert (copied["new"], copied["failed"]) == (0, flaky)

    assert run("journal", "retry", journal, "--model", tmp_path / "m.rel").exit_code == 2
    done = run("journal", "retry", journal, "--model", tmp_path / "m.rel", "--trust")
    assert f"{flaky} made again, 0 failed" in done.stdout
    assert solve_in(tmp_path) == {"new": 0, "reused": 20, "failed": 0, "failures": []}
    shutil.copy(tmp_path / "k", tmp_path / "l")
    assert f"{flaky} added" in run("journal", "import", tmp_path / "l", journal).stdout
    run("journal", "retry", tmp_path / "k")
    assert solve_in(tmp_path, "k")["new"] == flaky


def test_an_import_that_contradicts_the_journal_adds_nothing(tmp_path):
    path = shutil.copy(HERE / "journal_2" / "runs.sqlite", tmp_path / "j")
    (tmp_path / "more.csv").write_text("F,tip,stress\n7,14,70\n1,2.5,10\n")
    done = run("journal", "import", path, tmp_path / "more.csv")
    assert (done.exit_code, "F = 1, where another run has 2, 10" in done.stderr) == (2, True)
    assert execute(path, "SELECT count(*) FROM runs") == [(3,)]
    assert "no journal" in run("journal", "list", tmp_path / "none").stderr
    assert not (tmp_path / "none").exists()
