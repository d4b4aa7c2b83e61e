"""One black box's runs outside this process: those in a journal, or in its table."""

from collections.abc import Collection

import numpy as np

from imprel.backends.core.errors import UsageError
from imprel.backends.simulators.digests import Identity
from imprel.backends.simulators.journal import Function, Journal
from imprel.backends.simulators.migration import may_be_misread
from imprel.backends.simulators.stored import RunFinder, Runs
from imprel.compiler.arrays import Floats, Indices
from imprel.compiler.data.observations import DataError
from imprel.compiler.data.runs import RunTable, read_runs
from imprel.compiler.externs import Elsewhere, Extern


def read_table(table: Elsewhere, function: Function) -> tuple[Runs, RunTable]:
    try:
        found = read_runs(table, [*function.arguments, *function.outputs], len(function.arguments))
    except DataError as error:
        raise UsageError(f"{table.path}: {error}") from None
    reasons = zip(found.errors, found.rows, strict=True)
    errors = [each or f"row {row} of {table.path.name} has no value" for each, row in reasons]
    return Runs(found.inputs, found.values, errors, [0.0] * len(errors)), found


class Archive:
    def __init__(self, extern: Extern, identity: Identity, journal: Journal | None) -> None:
        self._extern, self._function = extern, Function.of(extern, identity)
        # How many of the journal's runs were set aside, since they may have been misread.
        self.doubted = 0
        empty = (np.zeros((0, len(each))) for each in (extern.arguments, extern.outputs))
        self.runs = Runs(next(empty), next(empty), [], [])
        self.table: RunTable | None = None
        if isinstance(extern.provider, Elsewhere):
            # The table is the record of its runs, and its owner may correct it.
            journal, (self.runs, self.table) = None, read_table(extern.provider, self._function)
        self.journal = journal
        self.had_values = journal is not None and journal.admit(self._function, extern.has_statuses)
        self._used = np.zeros(len(self.runs.inputs), dtype=bool)
        self._finder = RunFinder(self.runs.inputs)

    def _refresh(self) -> None:
        more = self.journal.unread(self._function) if self.journal else None
        if more and len(more.inputs):
            doubtful = may_be_misread(self._extern, more)
            self.doubted += int(doubtful.sum())
            more = more.take(~doubtful)
            self.runs = self.runs.joined(more)
            self._used = np.append(self._used, np.zeros(len(more.inputs), dtype=bool))
            self._finder = RunFinder(self.runs.inputs)

    def find(self, rows: Floats) -> tuple[Indices, Runs]:
        """Which of the rows have been run, and those runs."""
        self._refresh()
        found = self._finder.find(rows)
        places = np.flatnonzero(found >= 0)
        self._used[found[places]] = True
        return places, self.runs.take(found[places])

    def unused(self) -> Runs:
        """The runs that no row has matched."""
        self._refresh()
        return self.runs.take(~self._used)

    def store(self, runs: Runs) -> None:
        if self.journal and len(runs.inputs):
            self.journal.store(self._function, runs)

    def forget(self, parts: Collection[str]) -> None:
        if self.journal and parts:
            self.journal.forget(self._function, parts)
