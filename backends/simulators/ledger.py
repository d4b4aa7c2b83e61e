"""The runs of one black box during one solve: taken from the cache or journal, or else made."""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from itertools import compress, islice
from typing import NamedTuple

import numpy as np

from imprel.backends.core.budget import Deadline, OutOfBudgetError
from imprel.backends.core.errors import RunError
from imprel.backends.core.settings import Settings
from imprel.backends.simulators.archive import Archive
from imprel.backends.simulators.digests import Identity
from imprel.backends.simulators.dispatch import Dispatcher
from imprel.backends.simulators.failures import Cause, Failure, with_statuses
from imprel.backends.simulators.formats import FormatCheck
from imprel.backends.simulators.identity import differences, identify, lasting
from imprel.backends.simulators.journal import Journal
from imprel.backends.simulators.simulator import Simulator
from imprel.backends.simulators.stored import Runs
from imprel.compiler.arrays import Flags, Floats, Indices
from imprel.compiler.externs import Elsewhere, Extern, Formula
from imprel.dsl.suggestions import abridged

# Runs cached in memory get 64 MB. Each costs its numbers, a dict slot and two Python objects.
_MEMORY_BYTES = 2**26
_BYTES_PER_ENTRY = 130
# If this many runs fail before one succeeds, the black box is broken, and going on wastes runs.
_FIRST_RUNS = 16
# These keep the result's JSON and its warnings to a readable size.
_MOST_FAILURES_KEPT = 1000
_MOST_INPUTS_SHOWN = 12


class FailedRun(NamedTuple):
    inputs: tuple[float, ...]
    failure: Failure


@dataclass
class RunCache:
    """Cached runs: the bytes of their outputs, by the bytes of their inputs."""

    identity: Identity
    values: dict[bytes, bytes] = field(default_factory=dict)
    errors: dict[bytes, Failure] = field(default_factory=dict)
    # The quantities for which they were made.
    askers: frozenset[str] = frozenset()
    # What a run takes, if that was measured.
    seconds: float | None = None


@dataclass
class _Batch:
    rows: Floats
    values: Floats
    done: Flags
    errors: dict[int, Failure]


class Ledger:
    def __init__(
        self, extern: Extern, settings: Settings, journal: Journal | None, earlier: RunCache | None
    ) -> None:
        self.extern = extern
        self.new = self.reused = self.failed = 0
        self.failures: list[FailedRun] = []
        # How many of the failed runs the model takes for an answer, and the first of each kind.
        self.diverged = 0
        self.first_diverged: FailedRun | None = None
        self.first_unknown: FailedRun | None = None
        self._simulator = Simulator.of(extern, settings.keeping)
        self._dispatcher = Dispatcher(self._simulator, settings.workers, settings.executor)
        self._capacity = _MEMORY_BYTES // (_BYTES_PER_ENTRY + 8 * len(extern.columns))
        # Only the runs that this solve asked for, so that a rerun reports the same `calls`.
        self.known = RunCache(identify(self._simulator))
        stale = earlier is None or differences(earlier.identity, self.known.identity)
        self.earlier = None if stale or isinstance(extern.provider, Elsewhere) else earlier
        self.known.seconds = self.earlier.seconds if self.earlier else None
        self._formats = FormatCheck(extern)
        self.archive = Archive(extern, self.known.identity, journal)

    @property
    def calls(self) -> int:
        return self.new + self.reused

    def values(
        self,
        rows: Floats,
        room: float,
        deadline: Deadline,
        on_run: Callable[[], None],
    ) -> Floats:
        """The outputs at each row, or NaN, and any statuses. At most `room` rows may be new."""
        known, width = self.known.values, len(self.extern.outputs)
        remember = len(known) < self._capacity
        keys = as_bytes(rows) if remember else []
        fresh = {key: at for at, key in enumerate(keys) if key not in known}
        wanted = rows[list(fresh.values())] if remember else rows
        if len(wanted) > room:
            raise OutOfBudgetError
        self._formats.see(wanted)
        count = len(wanted)
        batch = _Batch(wanted, np.full((count, width), np.nan), np.zeros(count, dtype=bool), {})
        try:
            self._recall(batch)
            if not batch.done.all():
                self._make(batch, deadline, on_run)
        finally:
            self._note(batch, remember)
        if self.calls >= _FIRST_RUNS:
            self._check_alive()
        if not remember:
            return self._with_statuses(batch.values, batch.errors.__getitem__)
        values = as_rows(b"".join(map(known.__getitem__, keys)), width)
        return self._with_statuses(values, lambda at: self.known.errors[keys[at]])

    def _with_statuses(self, values: Floats, failure_at: Callable[[int], Failure]) -> Floats:
        unknown = np.zeros(len(values), dtype=bool)
        if self.extern.has_statuses:
            failed = np.flatnonzero(np.isnan(values).any(axis=1)).tolist()
            unknown[failed] = [failure_at(at).is_unknown for at in failed]
        return with_statuses(self.extern, values, unknown)

    def _note(self, batch: _Batch, remember: bool) -> None:
        def run(at: int) -> FailedRun:
            return FailedRun(tuple(batch.rows[at].tolist()), batch.errors[at])

        # In the order asked for, which does not depend on the workers.
        failed = sorted(batch.errors)
        self.failures += map(run, failed[: _MOST_FAILURES_KEPT - len(self.failures)])
        self.failed += len(failed)
        for at in failed:
            if self.extern.has_statuses and not batch.errors[at].is_unknown:
                self.diverged += 1
                self.first_diverged = self.first_diverged or run(at)
            else:
                self.first_unknown = self.first_unknown or run(at)
        if remember:
            keys = as_bytes(batch.rows)
            pairs = zip(keys, as_bytes(batch.values), strict=True)
            self.known.values.update(compress(pairs, batch.done.tolist()))
            self.known.errors.update((keys[at], error) for at, error in batch.errors.items())

    def _recall(self, batch: _Batch) -> None:
        places, stored = self.archive.find(batch.rows)
        batch.values[places], batch.done[places] = stored.values, True
        for at in np.flatnonzero(stored.failed).tolist():
            batch.errors[int(places[at])] = Failure.from_journal(stored.errors[at])
        if self.earlier:
            self._recall_earlier(self.earlier, batch)
        for at, failure in list(batch.errors.items()):
            if failure.is_outdated(self.extern):
                batch.done[at] = False
                del batch.errors[at]
        self.reused += int(batch.done.sum())

    def _recall_earlier(self, earlier: RunCache, batch: _Batch) -> None:
        keys, missing = as_bytes(batch.rows), np.flatnonzero(~batch.done).tolist()
        places = [at for at in missing if keys[at] in earlier.values]
        found = b"".join(earlier.values[keys[at]] for at in places)
        values = batch.values[places] = as_rows(found, len(self.extern.outputs))
        batch.done[places] = True
        errors = [earlier.errors.get(keys[at]) for at in places]
        batch.errors.update((at, each) for at, each in zip(places, errors, strict=True) if each)
        messages = [each.message if each else "" for each in errors]
        self.archive.store(Runs(batch.rows[places], values, messages, [0.0] * len(places)))

    def _make(self, batch: _Batch, deadline: Deadline, on_run: Callable[[], None]) -> None:
        places: Indices = np.flatnonzero(~batch.done)
        with closing(self._dispatcher.run(batch.rows[places], deadline)) as outcomes:
            for outcome in outcomes:
                start, found, failure, _ = outcome
                count = len(found)
                # Indexing by one number is far quicker, and most black boxes are scalar.
                at = places[start] if count == 1 else places[start : start + count]
                batch.values[at], batch.done[at] = found[0] if count == 1 else found, True
                if self.archive.journal:
                    self.archive.store(outcome.as_runs(np.atleast_2d(batch.rows[at])))
                self.new += count
                if count > 1 or any(map(math.isnan, found[0])):
                    failed = np.atleast_1d(at)[np.isnan(found).any(axis=1)].tolist()
                    batch.errors.update(dict.fromkeys(failed, failure))
                    all_failed = self.failed + len(batch.errors) == self.calls >= _FIRST_RUNS
                    if all_failed and self._can_be_broken:
                        break
                on_run()

    def adopt(self, from_memory: bool) -> tuple[Floats, Floats]:
        """The inputs and outputs of every run that is known, which all count as asked for."""
        known, width = self.known.values, len(self.extern.outputs)
        runs, is_table = self.archive.unused(), isinstance(self.extern.provider, Elsewhere)
        # A table may hold one point twice, and the two values then tell of its noise.
        fresh = np.array([key not in known for key in as_bytes(runs.inputs)], dtype=bool)
        failures = [Failure.from_journal(each) for each in runs.errors]
        fresh &= ~np.array([x.is_outdated(self.extern) for x in failures], dtype=bool)
        errors = dict(enumerate(compress(failures, fresh.tolist())))
        runs = runs.take(fresh)
        errors = {at: errors[at] for at in np.flatnonzero(runs.failed).tolist()}
        self._note(_Batch(runs.inputs, runs.values, np.ones(len(runs.inputs), bool), errors), True)
        self.reused += len(runs.inputs)
        if is_table:
            table = self.archive.runs
            return table.inputs, self._with_statuses(
                table.values, lambda at: Failure.from_journal(table.errors[at])
            )
        if from_memory and self.earlier:
            keys = [key for key in self.earlier.values if key not in known]
            rows = as_rows(b"".join(keys), len(self.extern.arguments))
            batch = _Batch(rows, np.empty((len(rows), width)), np.zeros(len(rows), bool), {})
            self._recall(batch)
            self._note(batch, True)
        return self.asked

    @property
    def asked(self) -> tuple[Floats, Floats]:
        """The inputs of the runs that this solve has asked for, their outputs and any statuses."""
        known, keys = self.known.values, list(self.known.values)
        inputs = as_rows(b"".join(known), len(self.extern.arguments))
        values = as_rows(b"".join(known.values()), len(self.extern.outputs))
        return inputs, self._with_statuses(values, lambda at: self.known.errors[keys[at]])

    @property
    def _can_be_broken(self) -> bool:
        """Failures show no broken setup in a formula, in code that has run, or where expected."""
        is_code = not isinstance(self.extern.provider, Formula | Elsewhere)
        return is_code and not (self.earlier or self.archive.had_values or self.extern.has_statuses)

    def check_finished(self) -> None:
        self._formats.finish()
        self._check_alive()

    def _check_alive(self) -> None:
        if not (self.failures and self.failed == self.calls and self._can_be_broken):
            return
        extern, first = self.extern, self.failures[0]
        runs = "the only run" if self.calls == 1 else f"all of the first {self.calls:,} runs"
        message = f"{runs} of `{extern.name}` failed, as {self.describe(first)}"
        if first.failure.cause is Cause.WRONG_TYPE and not extern.vectorised:
            vectors = " and one array for each vector" if extern.vectors else ""
            message += (
                f"; it is called with one number for each argument{vectors}, "
                "unless it is `vectorised`"
            )
        raise RunError(message)

    def describe(self, run: FailedRun) -> str:
        pairs = zip(self.extern.arguments, run.inputs, strict=True)
        shown = [f"{each.name} = {value:.6g} {each.unit}".rstrip() for each, value in pairs]
        return f"at {abridged(shown, _MOST_INPUTS_SHOWN)}: {run.failure.message}"

    def close(self, asker: str) -> RunCache | None:
        """Ends the workers. Returns what later work on the model may recall."""
        self._dispatcher.close()
        identity = lasting(self.known.identity, self._simulator)
        self.archive.forget(set(self.known.identity) - set(identity))
        if self.failed - self.diverged == self.calls:
            return self.earlier
        values = dict(islice(self.known.values.items(), self._capacity))
        errors, askers = dict(self.known.errors), frozenset([asker])
        if earlier := self.earlier:
            older = dict(islice(earlier.values.items(), self._capacity - len(values)))
            errors = {key: each for key, each in earlier.errors.items() if key in older} | errors
            values |= {key: each for key, each in older.items() if key not in values}
            identity = {part: each for part, each in identity.items() if part in earlier.identity}
            askers |= earlier.askers
        return RunCache(identity, values, errors, askers, self.known.seconds)


def as_bytes(rows: Floats) -> list[bytes]:
    if not rows.size:
        return [b""] * len(rows)
    return np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}").ravel().tolist()


def as_rows(content: bytes, width: int) -> Floats:
    return np.frombuffer(content).reshape(-1, max(width, 1)).copy()
