"""Calls a black box and checks what it returns, in the main process or in a worker."""

import math
import sys
import time
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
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
from imprel.backends.simulators.failures import NOT_A_NUMBER, Failure, describe_error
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
        function = self.function
        if self.extern.vectorised:
            yield self._call(function, list(rows.T.copy()), start, len(rows))
        else:
            for index, row in enumerate(rows.tolist(), start):
                yield self._call(function, row, index, 1)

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
            together = f" (in one call of {count:,} points)" if count > 1 else ""
            failure = Failure.from_error(error, together)
            return Outcome.lost(self.extern, start, count, failure, time.perf_counter() - began)
        seconds = time.perf_counter() - began
        if count == 1 == len(self.extern.outputs) and isinstance(returned, float):
            return Outcome(start, [[returned]], NOT_A_NUMBER, seconds)
        return self._checked(returned, start, count)._replace(seconds=seconds)

    def _checked(self, returned: Any, start: int, count: int) -> Outcome:
        extern, columns = self.extern, []
        for part in self._parts(returned):
            values = np.asanyarray(part) if _is_array_like(part) else np.array(None)
            if values.dtype.kind == "c":
                values = np.where(values.imag == 0, values.real, np.nan)
            # A truth value is refused, since `True` for "fails" would count as safe.
            if values.dtype.kind not in "fiu":
                shown = " ".join(repr(part).split())[:80]
                failure = Failure(f"returned {shown}, which is not a number")
                return Outcome.lost(extern, start, count, failure)
            if values.size != count:
                raise RunError(
                    f"`{extern.name}` must return one number for each point, but gave "
                    f"{values.size:,} for {count:,}; several outputs are declared as in "
                    "`-> (mm, MPa)`"
                )
            columns.append(np.ma.filled(values.astype(float), np.nan).ravel())
        return Outcome(start, np.column_stack(columns))

    def _parts(self, returned: Any) -> Sequence[Any]:
        """What the function gave for each output."""
        name, names = self.extern.name, [each.name for each in self.extern.outputs]
        if isinstance(returned, Mapping) and all(each in returned for each in names):
            return [returned[each] for each in names]
        gave_up = returned is None or (isinstance(returned, float) and math.isnan(returned))
        if len(names) == 1 or gave_up:
            return [returned] * len(names)
        # An array of points by outputs could be square, and be read the wrong way round.
        is_row = isinstance(returned, np.ndarray) and returned.ndim == 1
        if (isinstance(returned, tuple | list) or is_row) and len(returned) == len(names):
            return list(returned)
        shown = " ".join(repr(returned).split())[:80]
        each = "arrays" if self.extern.vectorised else "numbers"
        raise RunError(f"`{name}` must return a tuple of {len(names)} {each}, but gave {shown}")


def _is_array_like(value: Any) -> bool:
    # NumPy would drop the unit of a pint quantity, whatever it is.
    if hasattr(value, "units") and hasattr(value, "magnitude"):
        return False
    try:
        np.shape(value)
    except (ValueError, TypeError):
        return False
    return True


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
