"""An SQLite file that holds each true run from the moment that it finishes.

Only SQLite may open the file: closing any other handle on it drops all the process's locks.
"""

import json
import math
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from imprel.backends.core.errors import RunError, UsageError
from imprel.backends.simulators import migration
from imprel.backends.simulators.digests import Identity
from imprel.backends.simulators.identity import differences
from imprel.backends.simulators.stored import Runs
from imprel.compiler.externs import Extern

# How long to wait for another process's lock: far longer than any one write takes.
_WAIT_SECONDS = 60
# What SQLite says when it would have to write, and may not.
_CANNOT_WRITE = (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN)


class _UnwritableError(RunError):
    """The journal, or its folder, cannot be written."""


class Function(NamedTuple):
    """A black box as a journal knows it. Arguments and outputs are names with their units."""

    name: str
    arguments: Sequence[tuple[str, str]]
    outputs: Sequence[tuple[str, str]]
    identity: Identity

    @classmethod
    def of(cls, extern: Extern, identity: Identity) -> "Function":
        count = len(extern.arguments)
        return cls(extern.name, extern.columns[:count], extern.columns[count:], identity)


def is_journal(path: Path) -> bool:
    """Whether it has a journal's mark. An immutable connection locks nothing and writes nothing."""
    # With its slashes escaped, the server of a UNC path is not taken for the address's host.
    address = f"file:{quote(bytes(path.absolute()), safe='')}?immutable=1"
    try:
        with closing(sqlite3.connect(address, uri=True)) as database:
            (mark,) = database.execute("PRAGMA application_id").fetchone()
            return bool(mark == migration.APPLICATION_ID)
    except sqlite3.Error as error:
        # One that is being written can look damaged, which a connection with locks will settle.
        return error.sqlite_errorcode == sqlite3.SQLITE_CORRUPT


def check_file(path: Path) -> bool:
    """Whether a journal is there already. Any other file is refused."""
    if not os.path.exists(path):
        if not os.path.isdir(path.absolute().parent):
            raise UsageError(f"there is no folder {path.parent} for the journal")
        return False
    if not os.path.isfile(path):
        raise UsageError(f"the journal {path} must be a file")
    if not os.access(path, os.R_OK):
        raise UsageError(f"the journal {path} cannot be read: permission denied")
    if (filled := os.path.getsize(path) > 0) and not is_journal(path):
        raise UsageError(f"{path} is not a journal, and was left as it is; name another file")
    return filled


def last_seed(path: Path) -> int | None:
    """The seed of the latest work on a journal. Only the same seed asks for the same points."""
    if not check_file(path):
        return None
    with closing(Journal(path)) as journal:
        return journal.seed


@contextmanager
def for_reading(path: Path) -> Iterator["Journal"]:
    """Opening may have to migrate or recover a journal, so a read-only one is read from a copy."""
    with ExitStack() as stack:
        try:
            journal = Journal(path)
        except _UnwritableError:
            journal = Journal(_copy(path, Path(stack.enter_context(tempfile.TemporaryDirectory()))))
        yield stack.enter_context(closing(journal))


def _copy(path: Path, folder: Path) -> Path:
    try:
        before = path.stat().st_mtime_ns
        for suffix in ("", "-wal", "-journal"):
            with suppress(FileNotFoundError):
                shutil.copyfile(f"{path.resolve()}{suffix}", folder / f"{path.name}{suffix}")
        if path.stat().st_mtime_ns != before:
            raise RunError(f"the journal {path} was written while it was being read; try again")
    except OSError as error:
        raise RunError(f"the journal {path} cannot be read: {error}") from None
    return folder / path.name


class Journal:
    def __init__(self, path: Path) -> None:
        self.path = path
        # For each function: the last row that was read, and the state of the file at the time.
        self._read: dict[str, tuple[int, int]] = {}
        # SQLite would leave read-only files beside it, which block it even once it is writable.
        if check_file(path) and not os.access(path, os.W_OK):
            raise _UnwritableError(f"the journal {path} is read-only; work on a copy of it")
        with self._reporting():
            self._database = sqlite3.connect(
                path.absolute(), timeout=_WAIT_SECONDS, isolation_level=None
            )
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        with self._reporting():
            if (version := migration.version_of(self._database)) > migration.VERSION:
                raise UsageError(
                    f"the journal {self.path} has format {version}, but this imprel reads formats "
                    f"up to {migration.VERSION}"
                )
            try:
                # Earlier releases kept a write-ahead log, which is unsafe on a network disk.
                self._pragma("journal_mode = DELETE")
            except sqlite3.OperationalError as error:
                # The log stays while another process has it open, and goes at a later opening.
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    raise
            if not migration.is_migrated(self._database):
                with self._transaction() as database:
                    migration.migrate(database)

    def close(self) -> None:
        self._database.close()

    @property
    def seed(self) -> int | None:
        return None if (seed := self.setting("seed")) is None else int(seed)

    def setting(self, name: str) -> str | None:
        with self._reporting():
            found = self._database.execute("SELECT value FROM settings WHERE name = ?", [name])
            return next((str(value) for (value,) in found), None)

    def keep(self, name: str, value: str) -> None:
        with self._transaction() as database:
            database.execute("REPLACE INTO settings VALUES (?, ?)", [name, value])

    def functions(self) -> list[Function]:
        def columns(text: str) -> list[tuple[str, str]]:
            return [(str(each["name"]), str(each["unit"])) for each in json.loads(text)]

        with self._reporting():
            rows = self._database.execute("SELECT * FROM functions ORDER BY name").fetchall()
            return [
                Function(
                    name,
                    columns(arguments),
                    columns(outputs) if outputs else [(name, unit)],
                    dict(json.loads(identity)),
                )
                for name, arguments, unit, identity, outputs in rows
            ]

    def admit(self, function: Function, keep_failures: bool = False) -> bool:
        """Claims the name, or refuses. Returns whether any run under it has a value.

        A function whose runs have all failed is probably being debugged, so it may change. Those
        runs are then dropped, unless failures are to be kept and the function is still the same.
        """
        name = function.name
        with self._transaction() as database:
            query = "SELECT 1 FROM runs WHERE function = ? AND value IS NOT NULL LIMIT 1"
            if database.execute(query, [name]).fetchone():
                self._check_claim(function)
                return True
            held = database.execute("SELECT 1 FROM functions WHERE name = ?", [name]).fetchone()
            if keep_failures and held and not differences(self._identity(name), function.identity):
                return False
            database.execute("DELETE FROM runs WHERE function = ?", [name])
            arguments, outputs = (
                json.dumps([{"name": label, "unit": unit} for label, unit in columns])
                for columns in (function.arguments, function.outputs)
            )
            row = [name, arguments, function.outputs[0][1], json.dumps(function.identity), outputs]
            database.execute("REPLACE INTO functions VALUES (?, ?, ?, ?, ?)", row)
            return False

    def _check_claim(self, function: Function) -> None:
        """At each read and write: until a run has a value, another process may take the name."""
        if changed := differences(self._identity(function.name), function.identity):
            raise UsageError(
                f"the journal {self.path} holds runs of a different `{function.name}` (what "
                f"differs: {', '.join(changed[:5])}); it was left as it is, so name another file"
            )

    def forget(self, function: Function, parts: Iterable[str]) -> None:
        """Takes parts out of a function's identity, if the name is still its own."""
        with self._transaction() as database:
            identity = self._identity(function.name)
            if not differences(identity, function.identity):
                kept = {part: identity[part] for part in sorted(set(identity) - set(parts))}
                query = "UPDATE functions SET identity = ? WHERE name = ?"
                database.execute(query, [json.dumps(kept), function.name])

    def unread(self, function: Function) -> Runs | None:
        """All its runs at first, and later those stored since, if another process has written."""
        last, state = self._read.get(function.name, (0, None))
        with self._transaction("DEFERRED"):
            if (now := self._pragma("data_version")) == state:
                return None
            self._check_claim(function)
            found, last = self._runs(function, last)
        self._read[function.name] = last, now
        return found

    def runs(self, function: Function) -> Runs:
        with self._reporting():
            return self._runs(function, 0)[0]

    def _runs(self, function: Function, after: int) -> tuple[Runs, int]:
        query = "SELECT rowid, * FROM runs WHERE rowid > ? AND +function = ? ORDER BY rowid"
        rows = self._database.execute(query, [after, function.name]).fetchall()
        several = len(function.outputs) > 1
        inputs = json.loads(f"[{','.join(row[2] for row in rows)}]")
        values = [json.loads(row[6]) if several else row[3] for row in rows]
        found = Runs(
            np.array(inputs, dtype=float).reshape(len(rows), len(function.arguments)),
            np.array(values, dtype=float).reshape(len(rows), len(function.outputs)),
            [str(row[4] or "") for row in rows],
            [float(row[5]) for row in rows],
        )
        # `value` alone says whether a run failed, so that plain SQL can mark one.
        marked = np.array([row[3] is None for row in rows], dtype=bool) & ~found.failed
        found.values[marked] = np.nan
        return found, rows[-1][0] if rows else after

    def store(self, function: Function, runs: Runs) -> None:
        def record(row: list[float], values: list[float], error: str, seconds: float) -> list[Any]:
            value = None if any(map(math.isnan, values)) else values[0]
            note = error if value is None or error.endswith(migration.NOTES) else None
            return [function.name, _list(row), value, note, seconds, _list(values)]

        lists = runs.inputs.tolist(), runs.values.tolist(), runs.errors, runs.seconds
        with self._transaction() as database:
            self._check_claim(function)
            database.executemany("REPLACE INTO runs VALUES (?, ?, ?, ?, ?, ?)", map(record, *lists))

    @contextmanager
    def together(self) -> Iterator[None]:
        """All that is done within takes effect, or none of it."""
        with self._transaction():
            yield

    def drop_failures(self, name: str) -> int:
        with self._transaction() as database:
            query = "DELETE FROM runs WHERE function = ? AND value IS NULL"
            return database.execute(query, [name]).rowcount

    def _identity(self, name: str) -> Identity:
        query = "SELECT identity FROM functions WHERE name = ?"
        # A missing row reads as broken JSON, which is reported like any other damage.
        (text,) = self._database.execute(query, [name]).fetchone() or ["{"]
        return dict(json.loads(text))

    def _pragma(self, text: str) -> Any:
        return (self._database.execute(f"PRAGMA {text}").fetchall() or [[None]])[0][0]

    @contextmanager
    def _transaction(self, kind: str = "IMMEDIATE") -> Iterator[sqlite3.Connection]:
        if self._database.in_transaction:
            yield self._database
            return
        with self._reporting(), self._database as database:
            database.execute(f"BEGIN {kind}")
            yield database

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except UsageError:
            raise
        except (sqlite3.Error, ValueError, TypeError, LookupError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            kind = _UnwritableError if code in _CANNOT_WRITE else RunError
            raise kind(f"the journal {self.path} cannot be used: {error}") from error


def _list(numbers: Sequence[float]) -> str:
    """As JSON. Python writes each float with the fewest digits that give it back exactly."""
    return f"[{', '.join(map(repr, numbers))}]".replace("nan", "null").replace("inf", "1e999")
