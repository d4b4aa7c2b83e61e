"""No output replaces an input of the model, or numbers that exist nowhere else."""

import csv
import os
import shutil

import pytest

import imprel
from support import ROOT, run

MODEL = """extern f(a, b) = table("runs.csv")
data wind = read("wind.csv")
x1, x2 ~ normal(2, 1)
limit g = f(x1, x2)
"""
JOURNALS = ROOT / "tests" / "backends" / "simulators"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.rel").write_text(MODEL)
    (tmp_path / "runs.csv").write_text("a,b,f\n1,2,5\n3,3,12\n")
    (tmp_path / "wind.csv").write_text("W\n81\n122\n")
    shutil.copy(JOURNALS / "journal_1" / "runs.sqlite", tmp_path / "j")
    return tmp_path


def assert_kept(path, cause, *words):
    before = path.read_bytes()
    done = run(*words, path)
    assert (done.exit_code, cause in " ".join(done.stderr.split())) == (2, True), done.stderr
    assert path.read_bytes() == before


def requested(folder):
    assert run("solve", "m.rel", "--request", "next.csv").exit_code == 6
    return list(csv.reader((folder / "next.csv").read_text().splitlines()))


def text_of(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    "typed",
    [
        [["5.1"]],
        [["5"], ["12"]],
        [["77"], ["diverged"]],
        [["diverged"]],
        [["failed"]],
        [["about 5"]],
        [["", "rig 2, 21 degrees"]],
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_results_typed_into_a_request_are_kept(folder, typed, encoding):
    rows = requested(folder)
    for row, cells in zip(rows[1:], typed, strict=False):
        row[2:] = cells
    (folder / "next.csv").write_text(text_of(rows), encoding)
    assert_kept(folder / "next.csv", "runs.csv lacks, as on line 2", "solve", "m.rel", "--request")
    with pytest.raises(imprel.UsageError, match="lacks"):
        imprel.load("m.rel").solve(request="next.csv")


@pytest.mark.parametrize("copied", ["whole", "rounded", "not at all"])
def test_a_request_is_replaced_once_it_holds_nothing_new(folder, copied):
    header, *rows = requested(folder)
    rows = [[float(a), float(b), float(a) + float(b) ** 2] for a, b, _ in rows[:4]]
    rounded = [[f"{each:.3g}" for each in row] for row in rows]
    rows[3][2], rounded[3][2] = "diverged" if copied == "rounded" else "failed", "failed"
    if copied != "not at all":
        (folder / "next.csv").write_text(text_of([header, *rows]))
    with (folder / "runs.csv").open("a") as table:
        table.write(text_of([header, *rows] if copied == "whole" else rounded))
    before = (folder / "next.csv").read_text()
    assert text_of(requested(folder)) != before


@pytest.mark.parametrize(
    "content", ["a,b,f\n1.5,2,\n", "load\n81.3\n", "a;b;f\n1;2;7\n", "a,b,f\n1,2,5\n# 4 to go\n"]
)
def test_a_table_of_someone_elses_is_kept(folder, content):
    (folder / "other.csv").write_text(content)
    assert_kept(folder / "other.csv", "lacks", "solve", "m.rel", "--request")
    assert_kept(folder / "other.csv", "lacks", "journal", "export", "j")


def test_a_data_file_is_kept_under_any_name(folder):
    os.link(folder / "wind.csv", folder / "hard.csv")
    for name in ("soft.csv", "soft.png", "soft.html"):
        (folder / name).symlink_to("wind.csv")
    for name in ("wind.csv", "runs.csv", "hard.csv", "soft.csv"):
        assert_kept(folder / name, "an input", "solve", "m.rel", "--request")
    assert_kept(folder / "soft.png", "an input", "check", "m.rel", "--plot")
    assert_kept(folder / "soft.html", "an input", "report", "m.rel", "--output")


@pytest.mark.parametrize("name", ["shape.svg", "scan.png", "parts/slab.pdf"])
def test_the_files_of_a_program_are_kept_by_commands_and_by_python(folder, name):
    (folder / "parts").mkdir()
    for each in ("shape.svg", "scan.png", "parts/slab.pdf"):
        (folder / each).write_text("{{a}}")
    provider = 'command(("cat", "scan.png", "in"), template="shape.svg", input="in", files="parts")'
    (folder / "p.rel").write_text(f"extern f(a) = {provider}\nx ~ normal(0, 1)\nlimit g = f(x)")
    assert_kept(folder / name, "an input", "solve", "p.rel", "--trust", "--plot")
    model = imprel.load("p.rel", functions={"f": abs})
    for subject in (model, model.solve("mc", samples=4, seed=1)):
        with pytest.raises(imprel.UsageError, match="an input"):
            subject.plot(name)


def test_a_journal_is_kept_whatever_its_name(folder):
    shutil.copy(folder / "j", folder / "old.csv")
    assert_kept(folder / "old.csv", "it is a journal", "journal", "export", "j")


def test_an_export_replaces_an_earlier_one_but_no_added_run(folder):
    table = folder / "exported.csv"
    run("journal", "export", "j", table)
    run("journal", "retry", "j")
    assert run("journal", "export", "j", table).exit_code == 0
    assert "failed" not in table.read_text()
    table.write_text(table.read_text() + "16,2\n")
    assert_kept(table, "j lacks, as on line 4", "journal", "export", "j")
    assert "1 added" in run("journal", "import", "j", table).stdout
    assert run("journal", "export", "j", table).exit_code == 0
    assert "16.0,2.0," in table.read_text()
