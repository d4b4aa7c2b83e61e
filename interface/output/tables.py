"""Keeps a table from being written over numbers that imprel did not write and does not hold."""

import csv
import math
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from pathlib import Path

import numpy as np

from imprel.backends.core.errors import UsageError
from imprel.backends.simulators.stored import Runs
from imprel.compiler.arrays import Floats
from imprel.compiler.data import numerals
from imprel.compiler.data.files import file_content
from imprel.compiler.data.observations import DataError
from imprel.dsl.files import NotTextError, decode_text

# A digit in a name, as in `x1` or `f[2]`, is no number.
_HAS_NUMBER = re.compile(r"(?<![\w\[])\d")
# A number that was copied may have been rounded, but to no fewer digits than these.
_INPUT_DIGITS, _RESULT_DIGITS = 2, 3


@dataclass(frozen=True)
class Holder:
    """A table or a journal that holds runs, so that a copy of them can be written over."""

    name: str
    runs: Runs
    # Lines that it holds word for word.
    lines: Collection[str] = ()
    separator: str = ","

    def has(self, cells: list[str]) -> bool:
        """Tells whether these are the inputs of one of its runs, with any of that run's results."""
        held, count = self._numbers, self.runs.inputs.shape[1]
        if len(cells) < count or any(cells[held.shape[1] :]):
            return False
        rows = np.arange(len(held))
        for at, cell in enumerate(cells[: held.shape[1]]):
            if mark := next((each for each in ".," if self._is_number(cell, each)), None):
                gaps = np.abs(held[rows, at] - numerals.finite_value(cell, mark))
                rows = rows[gaps <= self._rounding[rows, at]]
            elif at < count or _HAS_NUMBER.search(cell):
                return False
            elif cell:
                # A word such as `diverged` stands for a run that failed.
                rows = rows[~np.isfinite(held[rows, at])]
        return bool(len(rows))

    def _is_number(self, cell: str, mark: str) -> bool:
        return mark != self.separator and numerals.is_finite(cell, mark)

    @cached_property
    def _numbers(self) -> Floats:
        return np.hstack([self.runs.inputs, self.runs.values])

    @cached_property
    def _rounding(self) -> Floats:
        """Half a unit in the last digit of each number, and what a spreadsheet may drop."""

        def of(value: float, least: int) -> float:
            if not (value and math.isfinite(value)):
                return 0.0
            written = Decimal(repr(float(value))).normalize()
            digits = max(len(written.as_tuple().digits), least)
            return 0.5 * 10.0 ** (written.adjusted() + 1 - digits) + 1e-8 * abs(value)

        half_unit = np.vectorize(of, otypes=[float])
        inputs, values = self.runs.inputs, self.runs.values
        return np.hstack([half_unit(inputs, _INPUT_DIGITS), half_unit(values, _RESULT_DIGITS)])


def check_table(
    path: Path, text: str, holder: Holder, not_ours: Callable[[list[str]], list[str]]
) -> None:
    """Raises if writing this text would lose a line with numbers.

    If the file has the text's header, `not_ours` takes from each row the cells that imprel wrote.
    """
    if not path.exists():
        return
    try:
        old = decode_text(file_content(path)).splitlines()
    except (DataError, NotTextError) as error:
        raise UsageError(f"cannot write {path}: what it holds cannot be checked: {error}") from None
    new = text.splitlines()
    kept = {*new, *holder.lines}
    for number, line in enumerate(old, 1):
        if line in kept or not _HAS_NUMBER.search(line):
            continue
        try:
            cells = [each.strip() for each in next(csv.reader([line], delimiter=holder.separator))]
        except csv.Error:
            cells = [line]
        cells = not_ours(cells) if old[0] == new[0] else cells
        if cells and not holder.has(cells):
            raise UsageError(
                f"cannot write {path}: it holds results or other numbers that {holder.name} lacks, "
                f"as on line {number}; add them there, or else remove the file or name another"
            )
