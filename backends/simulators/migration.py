"""Brings a journal to the present format, and marks the runs that may have been misread.

The mark is a note in a run's `error`, so it stays with the run when that is exported or imported.
"""

import json
import math
import sqlite3

import numpy as np

from imprel.backends.simulators.stored import Runs
from imprel.compiler import templates
from imprel.compiler.arrays import Flags
from imprel.compiler.externs import Command, Extern

VERSION = 2
APPLICATION_ID = int.from_bytes(b"IMPJ")
# The statements that lead to each format from the one before it.
_STEPS = (
    (
        f"PRAGMA application_id = {APPLICATION_ID}",
        "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
        "CREATE TABLE functions (name TEXT PRIMARY KEY, "
        "arguments TEXT NOT NULL, unit TEXT NOT NULL, identity TEXT NOT NULL)",
        "CREATE TABLE runs ("
        "function TEXT NOT NULL, inputs TEXT NOT NULL, value REAL, error TEXT, "
        "seconds REAL NOT NULL, PRIMARY KEY (function, inputs))",
    ),
    ("ALTER TABLE functions ADD COLUMN outputs TEXT", "ALTER TABLE runs ADD COLUMN outputs TEXT"),
)
_FIRST_RELEASE = "[from the first release of imprel]"
_SUSPECT = "[an earlier release may have misread it]"
NOTES = (_FIRST_RELEASE, _SUSPECT)


def is_migrated(database: sqlite3.Connection) -> bool:
    query = "SELECT 1 FROM settings WHERE name = 'marked'"
    return version_of(database) == VERSION and bool(database.execute(query).fetchall())


def version_of(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def migrate(database: sqlite3.Connection) -> None:
    """The caller holds a transaction. An empty database becomes a journal."""
    # Another process may have been quicker.
    if is_migrated(database):
        return
    for step in _STEPS[version_of(database) :]:
        for statement in step:
            database.execute(statement)
    database.execute(f"PRAGMA user_version = {VERSION}")
    _mark(database)
    database.execute("INSERT INTO settings VALUES ('marked', '1')")


def _mark(database: sqlite3.Connection) -> None:
    # Two releases wrote format 1. Only the first broke this statement into lines.
    (schema,) = database.execute("SELECT sql FROM sqlite_master WHERE name = 'runs'").fetchone()
    query = (
        "SELECT runs.rowid, value, runs.outputs, error FROM runs JOIN functions ON function = name "
        """WHERE identity LIKE '%"kind": "Command"%'"""
    )
    for row, value, outputs, error in database.execute(query).fetchall():
        # Both read `-1.#IND00` and `1.#INF` as a one, and took an infinity for a result.
        odd = {1, -1, math.inf, -math.inf} & {value, *json.loads(outputs or "[]")}
        if odd or "\n" in schema:
            noted = f"{error or ''} {_SUSPECT if odd else _FIRST_RELEASE}".lstrip()
            database.execute("UPDATE runs SET error = ? WHERE rowid = ?", [noted, row])


def may_be_misread(extern: Extern, runs: Runs) -> Flags:
    """Which of a journal's runs must be made again.

    The first release could find an `after` text inside a number, and it wrote each plain place with
    all its digits, of which a solver may have read only some.
    """
    if not isinstance(command := extern.provider, Command):
        return np.zeros(len(runs.errors), dtype=bool)
    labels = [(each.text or "").strip() for each in command.readings if each.kind == "after"]
    by_label = any(each[0].isdigit() or each[-1].isdigit() for each in labels)
    plain = {place.content for place in command.places if place.format is None}
    written = [at for at, each in enumerate(extern.arguments) if each.name in plain]

    def is_doubtful(inputs: list[float], note: str) -> bool:
        if note.endswith(_FIRST_RELEASE):
            return by_label or any(len(repr(each)) > templates.WIDEST for each in inputs)
        return note.endswith(_SUSPECT)

    return np.array(list(map(is_doubtful, runs.inputs[:, written].tolist(), runs.errors)), bool)
