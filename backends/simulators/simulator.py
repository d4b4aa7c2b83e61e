"""Calls a black box, in the main process or in a worker."""

import math
import sys
import time
import types
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from imprel.backends.core.budget import Deadline, OutOfBudgetError
from imprel.backends.core.errors import RunError
from imprel.backends.core.settings import Keeping
from imprel.backends.simulators.command import run_command
from imprel.backends.simulators.failures import NOT_A_NUMBER, Failure, RunFailure, describe_error
from imprel.backends.simulators.returned import as_outputs
from imprel.backends.simulators.stored import Runs
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.externs import Command, Extern, Formula, PythonFile, Supplied


class Outcome(NamedTuple):
    """Runs that finished together: the rows of a batch from `start` on."""

    start: int
    # A row of outputs for each.
    values: Sequence[Sequence[float]] | Floats
    # The reason for any value that is NaN.
    failure: Failure = NOT_A_NUMBER
    seconds: float = 0.0

    @classmethod
    def lost(
        cls, extern: Extern, start: int, count: int, failure: Failure, seconds: float = 0.0
    ) -> "Outcome":
        return cls(start, [[math.nan] * len(extern.outputs)] * count, failure, seconds)

    def as_runs(self, inputs: Floats) -> Runs:
        """`inputs` are its own rows, which share the time equally."""
        count = len(inputs)
        notes = [self.failure.message] * count, [self.seconds / count] * count
        return Runs(inputs, np.array(self.values, dtype=float), *notes)


@dataclass(frozen=True)
class Simulator:
    extern: Extern
    keeping: Keeping | None = None
    # A Python file as it was when the work began, so that all runs are of one function.
    source: bytes = b""

    @classmethod
    def of(cls, extern: Extern, keeping: Keeping | None = None) -> "Simulator":
        if not isinstance(extern.provider, PythonFile):
            return cls(extern, keeping)
        try:
            return cls(extern, keeping, extern.provider.path.read_bytes())
        except OSError as error:
            raise RunError(f"{extern.provider.path} cannot be read: {error.strerror}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulator, (self.extern, self.keeping, self.source)

    @cached_property
    def function(self) -> Callable[..., Any]:
        extern = self.extern
        match extern.provider:
            case Supplied(function=function) if function is not None:
                return function
            case PythonFile(path=path, function=name):
                return _from_file(path, self.source, name)
            case Formula(graph=graph, root=root, inputs=inputs):
                program = Program(graph.nodes, inputs, [root])
                return lambda *columns: program.evaluate(columns)[0]
            case Command() as command:
                return lambda *row: run_command(extern, command, row, self.keeping)
        raise RunError(f"no function was supplied for `{extern.name}`")

    def run(self, rows: Floats, start: int = 0) -> Iterator[Outcome]:
        """Each run as it finishes, or all at once if the function is vectorised."""
        function, extern = self.function, self.extern
        if extern.vectorised:
            yield from self._together(rows, start)
            return
        takes_arrays = bool(extern.vectors) and not isinstance(extern.provider, Command)
        calls = (_regrouped(extern, row) for row in rows) if takes_arrays else rows.tolist()
        for index, arguments in enumerate(calls, start):
            yield self._call(function, arguments, index, 1)

    def _together(self, rows: Floats, start: int) -> Iterator[Outcome]:
        """Where the model asks which points diverge, a call that fails is halved to find them."""
        outcome = self._call(self.function, _regrouped(self.extern, rows), start, len(rows))
        if self.extern.has_statuses and len(rows) > 1 and outcome.failure != NOT_A_NUMBER:
            half = len(rows) // 2
            yield from self._together(rows[:half], start)
            yield from self._together(rows[half:], start + half)
        else:
            yield outcome

    def run_until(self, rows: Floats, deadline: Deadline) -> Iterator[Outcome]:
        for outcome in self.run(rows):
            yield outcome
            if deadline.passed and outcome.start + len(outcome.values) < len(rows):
                raise OutOfBudgetError

    def _call(
        self, function: Callable[..., Any], arguments: list[Any], start: int, count: int
    ) -> Outcome:
        began = time.perf_counter()
        try:
            returned = function(*arguments)
        except RunError:
            raise
        except (Exception, SystemExit) as error:
            failure = Failure.from_error(error, count)
            return Outcome.lost(self.extern, start, count, failure, time.perf_counter() - began)
        seconds = time.perf_counter() - began
        if count == 1 == len(self.extern.outputs) and isinstance(returned, float):
            return Outcome(start, [[returned]], NOT_A_NUMBER, seconds)
        if isinstance(self.extern.provider, Command):
            return Outcome(start, [returned], NOT_A_NUMBER, seconds)
        try:
            return Outcome(start, as_outputs(self.extern, returned, count), NOT_A_NUMBER, seconds)
        except RunFailure as error:
            return Outcome.lost(
                self.extern, start, count, Failure.from_error(error, count), seconds
            )


def _regrouped(extern: Extern, rows: Floats) -> list[Any]:
    """The declared arguments of one run, or of a row for each. The function may write to them."""
    arguments: list[Any] = []
    for group in extern.argument_groups:
        start, stop = group.places.start, group.places.stop
        part = rows[..., start:stop] if group.is_vector else rows[..., start]
        arguments.append(part.copy() if part.ndim else float(part))
    return arguments


def _from_file(path: Path, source: bytes, name: str) -> Callable[..., Any]:
    function = getattr(_module(path, source), name, None)
    if not callable(function):
        raise RunError(f"{path} defines no function `{name}`")
    return function


@lru_cache(maxsize=16)
def _module(path: Path, source: bytes) -> types.ModuleType:
    module = types.ModuleType(f"_imprel_extern_{sha256(bytes(path) + source).hexdigest()[:16]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    try:
        exec(compile(source, path, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        raise RunError(f"{path} cannot be imported: {describe_error(error)}") from error
    return module
