"""Tables of runs: a column for each argument and each output of a black box, found by name."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from imprel.compiler.arrays import Floats
from imprel.compiler.data import numerals
from imprel.compiler.data.cells import Row, cell_at, is_blank, is_missing, is_number, to_numbers
from imprel.compiler.data.files import file_content, open_table
from imprel.compiler.data.headers import BRACKETED, places_of
from imprel.compiler.data.missing_codes import check_codes
from imprel.compiler.data.observations import DataError, Heading, quoted
from imprel.compiler.data.tables import Options
from imprel.compiler.externs import Elsewhere

# Names, each with its unit.
Columns: TypeAlias = Sequence[tuple[str, str]]

FAILED = "failed"
# The columns that an exported journal adds. No argument can be called so.
ERROR_COLUMN, SECONDS_COLUMN = "run error", "run seconds"
_NO_VALUE = re.compile(r"(?i)fail(ed)?|diverged|error|#[\w/]+[!?]")
# These results say that a run was cut short, so that it might have had a value.
_CUT_SHORT = re.compile(r"(?i)crash(ed)?|killed|lost|timed?[ -]?out|unknown")
UNKNOWN = "its outcome is unknown"


@dataclass(frozen=True)
class RunTable:
    # A row for each run. An output of a run that failed is NaN.
    inputs: Floats
    values: Floats
    # The number of each run's row in the file, and what its column of errors says.
    rows: Sequence[int]
    errors: Sequence[str]
    # The rows that have no result yet.
    pending: Sequence[int]
    # How to write rows that can be pasted below these.
    separator: str
    decimal: str
    # Whether the columns of the arguments and outputs come first, in the order declared.
    in_order: bool


def read_runs(table: Elsewhere, columns: Columns, count: int) -> RunTable:
    """The first `count` columns are the arguments."""
    names = [name for name, _ in columns]
    if len(set(names)) < len(names):
        raise DataError("an argument has the name of the function, so two columns would share it")
    if not os.path.exists(table.path):
        fix = f"make it; its first line names the columns: `{','.join(names)}`"
        raise DataError("there is no such file", fix)
    options = Options(tuple(names), decimal=table.decimal, encoding=table.encoding)
    opened = open_table(file_content(table.path), options)
    if opened.grid.sheet is not None:
        raise DataError("a table of runs is a text file, and this is a workbook", "save it as CSV")
    done, pending, errors, layout, error_places = list[Row](), [], [], None, list[int]()
    for number, cells in opened:
        # A request that was appended whole brings its header, and perhaps another order.
        if opened.layout is not layout:
            layout, error_places = opened.layout, places_of(ERROR_COLUMN, opened.layout.names)
        wanted = [cell_at(cells, at) for at in layout.places]
        if not is_blank(wanted[count:]):
            done.append((number, wanted))
            error = "".join(str(cell_at(cells, at)) for at in error_places)
            word = next(filter(_CUT_SHORT.fullmatch, map(str, wanted[count:])), None)
            errors.append(f"{UNKNOWN}: {error or word}" if word else error)
        elif any(map(is_number, wanted)):
            pending.append(number)
    for column, headings in zip(columns, opened.headings, strict=True):
        for heading in headings:
            _check_unit(heading, *column)
    numbers, decimal = _numbers(done, names, count, table.decimal, opened.commas_likely)
    # An exported journal holds what a function really gave.
    for results in () if error_places else numbers[:, count:].T:
        _check_results(results, [number for number, _ in done])
    return RunTable(
        numbers[:, :count] + 0.0,
        numbers[:, count:],
        [number for number, _ in done],
        errors,
        pending,
        opened.grid.separator,
        decimal,
        list(opened.layout.places) == list(range(len(names))),
    )


def _check_unit(heading: Heading, name: str, unit: str) -> None:
    stated = heading.text
    if heading.is_name:
        found = BRACKETED.fullmatch(stated)
        if not found or places_of(name, [stated.lstrip("#% ")], loosely=False):
            return
        stated = found[found.lastindex or 2]
    if stated.strip(" -") != unit and stated.strip("()[] -") != unit:
        declared = f"is declared in {unit}" if unit else "is declared as a plain number"
        message = f"row {heading.row} heads a column with {quoted(heading.text)}"
        raise DataError(
            f"{message}, but `{name}` {declared}", "nothing is converted: make the two agree"
        )


def _check_results(results: Floats, rows: Sequence[int]) -> None:
    """A script may write a code such as -999 where its run failed."""
    if (known := ~np.isnan(results)).any():
        try:
            check_codes(results[known], np.array(rows)[known], ())
        except DataError as error:
            fix = f"write `{FAILED}` there, or if it is a real result change its last digit"
            raise DataError(error.message, fix) from None


def _is_failure(cell: str) -> bool:
    """An infinity is how a solver diverges, and its sign says nothing of safety."""
    is_said = bool(_NO_VALUE.fullmatch(cell) or _CUT_SHORT.fullmatch(cell))
    return is_said or numerals.is_number(cell) or is_missing(cell, ())


def _numbers(
    rows: Sequence[Row],
    names: Sequence[str],
    arguments: int,
    decimal: str | None,
    commas_likely: bool,
) -> tuple[Floats, str]:
    """Gives a row of numbers for each run, and the one decimal mark of them all."""
    numbers = np.full((len(rows), len(names)), np.nan)
    cells, places, lines = [], [], []
    for at, (number, row) in enumerate(rows):
        for column, (name, cell) in enumerate(zip(names, map(str, row), strict=True)):
            is_result = column >= arguments
            if is_number(cell):
                cells.append(cell)
                places.append(at * len(names) + column)
                lines.append(number)
            elif not (is_result and _is_failure(cell)):
                what = f"{quoted(cell)}, which is not a number," if cell else "nothing"
                fix = f"write `{FAILED}` where a run gave no value" if is_result else None
                raise DataError(f"row {number} has {what} for {quoted(name)}", fix)
    numbers.flat[places] = to_numbers(cells, lines, decimal, commas_likely)
    commas, points = (any(mark in cell for cell in cells) for mark in ",.")
    return numbers, decimal or ("," if commas and not points else ".")
