"""Runs made elsewhere: reading the table, and the rounds of `solve --request`."""

import csv
import json
import math

import numpy as np
import pytest

import imprel
from imprel.compiler.data.observations import DataError
from imprel.compiler.data.runs import read_runs
from imprel.compiler.externs import Elsewhere
from support import EXPECTED, assert_agrees, phi, run

TOY = """extern f(a, b) = table("runs.csv")
x1, x2 ~ pbox(normal(mean=[1.5, 2.5], sd=1))
limit g = f(x1, x2)
"""


def folder_with(tmp_path, table, model=TOY):
    (tmp_path / "runs.csv").write_bytes(table if isinstance(table, bytes) else table.encode())
    (tmp_path / "m.rel").write_text(model)
    return tmp_path / "m.rel"


def campaign(path, solver, digits=3):
    """The results of every round, as a user would get them."""
    asked, results = path.with_name("next.csv"), []
    while len(results) <= 8:
        done = run("solve", path, "--request", asked, "--json")
        results.append(json.loads(done.stdout)["results"])
        if done.exit_code != 6:
            assert done.exit_code == 0
            return results
        with asked.open() as wanted, path.with_name("runs.csv").open("a") as table:
            for row in list(csv.reader(wanted))[1:]:
                point = [float(f"{float(each):.{digits}g}") for each in row if each]
                print(*point, *np.atleast_1d(solver(*point)), sep=",", file=table)
    raise AssertionError("more than 8 rounds")


@pytest.mark.parametrize("own", ["", "2,2,6\n30,1,31\n2,2,6\n"])
@pytest.mark.slow
def test_toy_free_through_a_table(tmp_path, own):
    *early, (last,) = campaign(folder_with(tmp_path, "a,b,f\n" + own), lambda a, b: a + b**2)
    assert last["converged"]
    assert last["calls"] <= 60
    for side in ("lower", "upper"):
        truth = EXPECTED["toy_free"][side]
        assert last[side]["value"] == pytest.approx(truth, rel=0.08)
        for (each,) in early:
            assert not each["converged"]
            assert each[side]["ci"][0] <= truth <= each[side]["ci"][1]


@pytest.mark.slow
def test_points_of_a_test_that_drift_do_not_keep_asking_for_rounds(tmp_path):
    model = """extern f(r, P, t, k1, k2, m) = table("runs.csv")
r ~ pbox(normal(mean=[0.49, 0.51], sd=0.05))
F ~ pbox(normal(mean=[-0.2, 0.2], sd=0.5))
t ~ pbox(normal(mean=[0.95, 1.05], sd=0.2))
k1 ~ normal(mean=1, sd=0.1)
k2 ~ normal(mean=0.1, sd=0.01)
m ~ normal(mean=1, sd=0.05)
limit g = f(r, F, t, k1, k2, m)
"""

    def oscillator(r, force, t, k1, k2, m):
        return 3 * r - abs(2 * force / (k1 + k2) * math.sin(math.sqrt((k1 + k2) / m) * t / 2))

    path = folder_with(tmp_path, "r,P,t,k1,k2,m,f\n", model)
    (last,) = campaign(path, oscillator, digits=4)[-1]
    assert last["converged"]
    for side in ("lower", "upper"):
        assert last[side]["value"] == pytest.approx(EXPECTED["oscillator_free"][side], rel=0.1)


def test_two_outputs_two_limits_and_a_strength_outside_the_call(tmp_path):
    model = """extern f(P: N) -> (tip: mm, stress: MPa) = table("runs.csv")
F ~ normal(10, 1) kN
R ~ normal(150, 10) MPa
tip, stress = f(F)
limit sag = 26 mm - tip
limit strength = R - stress"""
    path = folder_with(tmp_path, "P (N),tip [mm],stress\n", model)
    sag, strength = campaign(path, lambda force: (force / 500, force / 100), digits=4)[-1]
    assert sag["upper"]["value"] == pytest.approx(phi(-3), rel=0.1)
    assert strength["upper"]["value"] == pytest.approx(phi(-50 / 200**0.5), rel=0.1)


def test_without_a_request_it_says_how_good_the_answer_is(tmp_path):
    points = np.random.default_rng(1).normal(2, 0.5, (12, 2)).tolist()
    rows = "".join(f"{a},{b},{a + b**2}\n" for a, b in points)
    result = imprel.load(folder_with(tmp_path, f"a,b,f\n{rows}0,0,\n")).solve()
    assert (result.converged, result.calls, result.upper.ci[1]) == (False, 12, 1)
    for phrase in ("needs more runs", "no result yet are left out of the table of `f` (14)"):
        assert any(phrase in each for each in result.warnings)
    assert not result.verdict(max_pf=0.5)


def test_repeats_that_differ_show_noise(tmp_path):
    random, model = (
        np.random.default_rng(1),
        TOY.replace("pbox(normal(mean=[1.5, 2.5], sd=1))", "normal(0, 1)"),
    )
    points = [(a, b) for a in range(-4, 5, 2) for b in range(-4, 5, 2)] + [
        (2, 2),
        (0, 2),
        (2, 0),
    ] * 2
    rows = "".join(f"{a},{b},{3 - a - b + random.normal(0, 0.1)}\n" for a, b in points)
    result = imprel.load(folder_with(tmp_path, "a,b,f\n" + rows, model)).solve()
    assert any("noisy" in each for each in result.warnings)
    assert_agrees(result.upper, phi(-3 / 2**0.5), widest=math.inf)


@pytest.mark.parametrize(
    "table",
    [
        "a,b,f\n1.5,2,3\n4,5,failed\n",
        "note;F;B;A\r\nfirst;3;2;1,5\r\n\r\n;#N/A;5;4\r\n",
        "sep=|\n# from the rig\na|b|f\n15D-1|2|3\n4|5|NaN\n6|7\n",
        "Rig 2, runs of f\n\na,b,f\n1.5,2,3\nb,a,f\n5,4,error",
        "%eval_id interface   a   b   f\n1 NO_ID 1.5 2 3\n2 NO_ID 4 5 -1.#IND00\n",
        "a    b    f\n---  ---  ---\n1.5  2    3\n6    7\n4    5    *****\n",
        "a,b,f\n-,-,-\n1.5,2,3\n#9,9,9\n4,5,diverged\n\nMade on rig 2, in May",
        "a\tb\tf\n1.5\t2\t3\n4\t5\tfailed".encode("utf-16"),
    ],
)
def test_a_table_is_read(tmp_path, table):
    path = folder_with(tmp_path, table).with_name("runs.csv")
    found = read_runs(Elsewhere(path), [("a", ""), ("b", ""), ("f", "")], 2)
    np.testing.assert_array_equal(
        np.hstack([found.inputs, found.values]), [[1.5, 2, 3], [4, 5, np.nan]]
    )


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("", "no header"),
        ("a,b,g\n", "no column `f`"),
        ("a,b,f,f\n", "both called `f`"),
        ("a (mm),b,f\n", "declared as a plain number"),
        ("a,b,f\n1,5,2,3\n", "row 2 has 4 cells"),
        ("a,b,f\n1,,3\n", "row 2 has nothing for `b`"),
        ("a,b,f\n1,2,>3\n", "row 2 has `>3`"),
        ("a,b,f\nmm,-,-\n1,2,3\n", "row 2 heads a column with `mm`"),
        ("run,a,b,f\n1,1,2,3\nMean,1,2,3\n", "row 3 is labelled `Mean`"),
        ("a;b;f\n1;2;1,500\n", "ambiguous"),
    ],
)
def test_a_wrong_table_is_explained(tmp_path, table, cause):
    with pytest.raises(imprel.ModelError, match=cause):
        imprel.load(folder_with(tmp_path, table))


def test_a_table_in_another_code_page(tmp_path):
    model = 'extern f(сила) = table("runs.csv"{})'
    path = folder_with(tmp_path, "сила,f\n1,2\n".encode("cp1251"))
    path.write_text(model.format(""), encoding="utf-8")
    assert "`encoding=" in run("check", path).stderr
    path.write_text(model.format(', encoding="cp1251"'), encoding="utf-8")
    assert run("check", path).exit_code == 0


def test_a_name_too_long_for_a_file_is_explained(tmp_path):
    with pytest.raises(imprel.ModelError, match="no such file"):
        imprel.load(folder_with(tmp_path, "", TOY.replace("runs", "a" * 300)))


def test_a_request_overwrites_no_input_and_no_result(tmp_path):
    path, asked = folder_with(tmp_path, "a;b;f\n1,25;2;5,25\n"), tmp_path / "next.csv"
    assert "input of this run" in run("solve", path, "--request", tmp_path / "runs.csv").stderr
    assert run("solve", path, "--request", asked).exit_code == 6
    first = asked.read_text()
    assert first.startswith("a;b;f\n")
    assert "." not in first
    assert run("solve", path, "--request", asked).exit_code == 6
    assert asked.read_text() == first
    asked.write_text(filled := first.replace(";\n", ";77\n", 1))
    assert "holds results" in run("solve", path, "--request", asked).stderr
    assert asked.read_text() == filled


def test_what_cannot_use_a_table_refuses(tmp_path):
    model = imprel.load(folder_with(tmp_path, "a,b,f\n"))
    for ask in (lambda: model.solve("mc"), lambda: model.solve("ipm"), lambda: model.mean("g")):
        with pytest.raises(imprel.UsageError, match="kriging"):
            ask()


def results_in(folder, *results):
    rows = "".join(f"{at},{each}\n" for at, each in enumerate(results))
    (folder / "runs.csv").write_text(f"a,f\n{rows}")
    return read_runs(Elsewhere(folder / "runs.csv"), [("a", ""), ("f", "")], 1).values.ravel()


@pytest.mark.parametrize("word", ["-Infinity", "inf", "1.#INF"])
def test_an_infinity_in_a_table_is_a_failed_run(tmp_path, word):
    assert np.isnan(results_in(tmp_path, 5, word, 7)).tolist() == [False, True, False]


def test_a_code_for_a_failed_run_is_not_read_as_a_result(tmp_path):
    with pytest.raises(DataError, match=r"-999 \(row 3\).*write `failed`"):
        results_in(tmp_path, 5, -999, 7, 6)
