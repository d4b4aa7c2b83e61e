"""Journals that earlier releases wrote, opened where they are and on a read-only disk."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

import imprel
from imprel.backends.simulators.journal import is_journal
from support import can_mount, run, with_a_disk

HERE = Path(__file__).parent
PROGRAMS = HERE / "journal_of_programs"
SAMPLES = sorted(HERE.glob("journal_*/*.sqlite"))
RUNS = "SELECT function, inputs, value, seconds FROM runs"


def execute(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()


def solve(journal, limit):
    model = imprel.load(PROGRAMS / "model.rel", trust=True)
    return model.solve("mc", limit=limit, samples=20, seed=7, journal=journal)


def is_told(result):
    return any("may have misread" in each for each in result.warnings)


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_opening_migrates_and_keeps_every_run(tmp_path, sample):
    path = shutil.copy(sample, tmp_path / "j")
    before = execute(path, RUNS)
    assert execute(path, "PRAGMA journal_mode") == [("wal",)]
    assert "Seed 7" in run("journal", "list", path).stdout
    assert execute(path, RUNS) == before
    assert execute(path, "PRAGMA user_version") == [(2,)]
    assert execute(path, "PRAGMA journal_mode") == [("delete",)]
    assert list(tmp_path.iterdir()) == [path]


def test_a_new_journal_is_in_format_2_and_is_trusted(tmp_path):
    solve(tmp_path / "j", "by_label")
    assert execute(tmp_path / "j", "PRAGMA user_version") == [(2,)]
    assert execute(tmp_path / "j", "PRAGMA journal_mode") == [("delete",)]
    assert solve(tmp_path / "j", "by_label").details["runs"]["new"] == 0


@pytest.mark.parametrize(
    ("sample", "limit", "remade"),
    [
        ("first", "by_label", 2),
        ("first", "by_width", 1),
        ("first", "by_spelling", 1),
        ("second", "by_label", 0),
        ("second", "by_width", 0),
        ("second", "by_spelling", 1),
    ],
)
def test_runs_that_may_have_been_misread_are_made_again_once(tmp_path, sample, limit, remade):
    path = shutil.copy(PROGRAMS / f"{sample}.sqlite", tmp_path / "j")
    fresh = solve(None, limit)
    for new in (remade, 0):
        result = solve(path, limit)
        assert (result.lower, result.upper) == (fresh.lower, fresh.upper)
        assert (result.details["runs"]["new"], is_told(result)) == (new, new > 0)


def test_the_doubt_survives_an_upgrade_by_the_second_release(tmp_path):
    path = shutil.copy(PROGRAMS / "first.sqlite", tmp_path / "j")
    for table in ("functions", "runs"):
        execute(path, f"ALTER TABLE {table} ADD COLUMN outputs TEXT")
    execute(path, "PRAGMA user_version = 2")
    assert solve(path, "by_label").details["runs"]["new"] == 2


def test_the_doubt_travels_with_a_run(tmp_path):
    path, table = shutil.copy(PROGRAMS / "first.sqlite", tmp_path / "j"), tmp_path / "runs.csv"
    run("journal", "export", path, table, "--function", "label")
    assert "2.0,0.5," in table.read_text()
    from_table = [table, "--function", "label", "--model", PROGRAMS / "model.rel"]
    for name, source in (("k", [path]), ("l", from_table)):
        assert run("journal", "import", tmp_path / name, *source).exit_code == 0
        assert solve(tmp_path / name, "by_label").details["runs"]["new"] == 2


def after_a_crash(path):
    """Leaves one more run in the write-ahead log alone."""
    script = "import os, sqlite3, sys; d = sqlite3.connect(sys.argv[1], isolation_level=None)\n"
    script += "d.execute(\"INSERT INTO runs VALUES ('f', '[16.0]', 2.0, NULL, 1)\"); os._exit(0)"
    subprocess.run([sys.executable, "-S", "-c", script, path], check=True)
    assert Path(f"{path}-wal").stat().st_size


def test_the_log_of_a_crash_is_taken_in(tmp_path):
    after_a_crash(path := shutil.copy(HERE / "journal_1" / "runs.sqlite", tmp_path / "j"))
    assert "16.0,2.0," in run("journal", "export", path).stdout


def test_a_journal_opens_while_an_earlier_release_has_it_open(tmp_path):
    path = shutil.copy(HERE / "journal_1" / "runs.sqlite", tmp_path / "j")
    with closing(sqlite3.connect(path)) as other:
        other.execute("SELECT * FROM runs").fetchall()
        assert "9.0,1.5," in run("journal", "export", path).stdout


@pytest.mark.skipif(not can_mount(), reason="it needs the right to mount a disk")
@pytest.mark.parametrize("state", ["as written", "crashed", "migrated"])
def test_a_journal_is_read_on_a_read_only_disk(tmp_path, state):
    path = shutil.copy(HERE / "journal_1" / "runs.sqlite", tmp_path / "j")
    if state == "crashed":
        after_a_crash(path)
    elif state == "migrated":
        run("journal", "list", path)
    before = path.read_bytes()
    mount = f"mount --bind {tmp_path} {tmp_path}; mount -o remount,bind,ro {tmp_path}"
    done = with_a_disk(tmp_path, mount, "journal", "list", path)
    assert f"f a (kN) f (mm) {3 + (state == 'crashed')} 1" in " ".join(done.stdout.split()), done
    assert path.read_bytes() == before


def test_a_read_only_file_is_read_and_nothing_is_left_beside_it(tmp_path, monkeypatch):
    path = shutil.copy(HERE / "journal_1" / "runs.sqlite", tmp_path / "j")
    before, access = path.read_bytes(), os.access
    # Permissions do not bind root.
    monkeypatch.setattr(os, "access", lambda *asked: asked != (path, os.W_OK) and access(*asked))
    assert "9.0,1.5," in run("journal", "export", path).stdout
    assert "read-only" in run("journal", "retry", path).stderr
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


def test_a_path_is_never_taken_for_an_address(tmp_path, monkeypatch):
    """On Windows, `//server/share` gives an address with a host, which SQLite refuses."""
    path = shutil.copy(SAMPLES[0], tmp_path / "a b?#%41é")
    assert is_journal(Path(f"/{path}"))
    monkeypatch.setattr(Path, "as_uri", lambda self: f"file://server{self}")
    assert is_journal(path)
