"""Tables of runs: a column for each argument and each output of a black box, found by name."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import TypeAlias

import numpy as np

from imprel.compiler.arrays import Floats
from imprel.compiler.data.cells import Cell, Row, is_number, to_numbers
from imprel.compiler.data.files import file_content, is_workbook
from imprel.compiler.data.observations import DataError, quoted
from imprel.compiler.data.tables import SAMPLE_ROWS, folded, is_blank, quoted_names
from imprel.compiler.data.text import delimited_rows, text_of
from imprel.compiler.externs import Elsewhere
from imprel.dsl.limits import MAX_DATA_ROWS
from imprel.dsl.suggestions import counted, did_you_mean

# Names, each with its unit.
Columns: TypeAlias = Sequence[tuple[str, str]]

FAILED = "failed"
# The columns that an exported journal adds. No argument can be called so.
ERROR_COLUMN, SECONDS_COLUMN = "run error", "run seconds"
_SEPARATORS = (",", ";", "\t", "|")
_NO_VALUE = re.compile(r"(?i)fail(ed)?|crash(ed)?|error|[-+]?nan|n/?a|#n/a|#[\w/]+[!?]")
_INFINITE = re.compile(r"(?i)[-+]?inf(inity)?")
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d+$)")
_WITH_UNIT = re.compile(r"(.+?) ?(?:\((.*)\)|\[(.*)\]|\{(.*)\})")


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
    separator, rows = _split(table, names)
    header = rows[0]
    places, body = _places(header, columns), []
    for number, cells in rows[1:]:
        # A request that was appended whole brings its header, and perhaps another order.
        if _is_header(cells, names[:count]):
            header, places = (number, cells), _places((number, cells), columns)
            continue
        _check_width((number, cells), len(header[1]), separator)
        found = [cells[at] if at is not None and at < len(cells) else "" for at in places]
        body.append((number, found))
    pending = [number for number, cells in body if is_blank(cells[count:-1])]
    done = [(number, cells) for number, cells in body if not is_blank(cells[count:-1])]
    numbers, decimal = _numbers(done, names, count, table.decimal, separator)
    return RunTable(
        numbers[:, :count] + 0.0,
        numbers[:, count:],
        [number for number, _ in done],
        [str(cells[-1]) for _, cells in done],
        pending,
        separator,
        decimal,
        places[:-1] == list(range(len(names))),
    )


def _split(table: Elsewhere, names: Sequence[str]) -> tuple[str, list[Row]]:
    """The separator that makes a header of most of these names, and the rows from there on."""
    example = f"its first line names the columns: `{','.join(names)}`"
    if not os.path.exists(table.path):
        raise DataError("there is no such file", f"make it; {example}")
    content = file_content(table.path)
    if is_workbook(content):
        raise DataError("a table of runs is a text file, and this is a workbook", "save it as CSV")
    text, given, skip = text_of(content, " ".join(each for each in names if not each.isascii()))

    def first(separator: str) -> Row | None:
        """The row with most of the names. A title may stand above it, but no run."""
        rows = filter(_has_content, delimited_rows(text, separator, skip))
        above = takewhile(lambda row: sum(map(is_number, row[1])) < 2, islice(rows, SAMPLE_ROWS))
        return max(above, key=lambda row: named(row[1]), default=None)

    def named(cells: Sequence[Cell]) -> int:
        return sum(bool(_matches(cells, name)) for name in names)

    def fit(separator: str) -> tuple[int, int]:
        cells = (first(separator) or (0, ()))[1]
        return named(cells), len(cells)

    separator = given or max(_SEPARATORS, key=fit)
    if not (header := first(separator)):
        raise DataError("the file has no header", example)
    rows = list(filter(_has_content, delimited_rows(text, separator, header[0] - 1)))
    if len(rows) > MAX_DATA_ROWS:
        raise DataError(f"it has more than {MAX_DATA_ROWS:,} rows")
    return separator, rows


def _has_content(row: Row) -> bool:
    first = str(next(iter(row[1]), ""))
    return not (is_blank(row[1]) or (first.startswith("#") and not _NO_VALUE.fullmatch(first)))


def _matches(cells: Sequence[Cell], name: str) -> list[tuple[int, str | None]]:
    """The columns of this name, each with the unit in its heading. Exact spellings come first."""
    plain = [(at, str(cell), None) for at, cell in enumerate(cells)]
    split = ((at, _WITH_UNIT.fullmatch(str(cell))) for at, cell in enumerate(cells))
    both = [*plain, *((at, each[1], each[each.lastindex or 2]) for at, each in split if each)]
    exact = [(at, unit) for at, word, unit in both if word == name]
    return exact or [(at, unit) for at, word, unit in both if folded(word) == folded(name)]


def _is_header(cells: Sequence[Cell], arguments: Sequence[str]) -> bool:
    return not any(map(is_number, cells)) and all(_matches(cells, name) for name in arguments)


def _places(header: Row, columns: Columns) -> list[int | None]:
    """The column of each argument and output, and last that of the errors, if there is one."""
    (number, cells), places = header, list[int | None]()
    written = [str(cell) for cell in cells if cell != ""]
    for name, unit in columns:
        found = [each for each in _matches(cells, name) if each[0] not in places]
        if not found:
            needed = f"it needs {quoted_names([each for each, _ in columns])}"
            message = f"row {number} has no column {quoted(name)} (it has {quoted_names(written)})"
            raise DataError(message, did_you_mean(name, written) or needed)
        if len(found) > 1:
            both = f"columns {found[0][0] + 1} and {found[1][0] + 1}"
            raise DataError(f"{both} are both called {quoted(name)}")
        at, stated = found[0]
        if stated is not None and stated.strip().strip("-") != unit:
            declared = f"is declared in {unit}" if unit else "is declared as a plain number"
            message = f"column {at + 1} is headed {quoted(cells[at])}, but `{name}` {declared}"
            raise DataError(message, "nothing is converted: make the two agree")
        places.append(at)
    return [*places, next((at for at, _ in _matches(cells, ERROR_COLUMN)), None)]


def _check_width(row: Row, width: int, separator: str) -> None:
    number, cells = row
    if any(cells[width:]):
        fix = "a comma in a number splits it in two" if separator == "," else None
        message = f"row {number} has {counted(len(cells), 'cell')}, but its header has {width}"
        raise DataError(message, fix)
    if any("\n" in str(cell) and separator in str(cell).partition("\n")[2] for cell in cells):
        raise DataError(f"row {number} opens a quotation mark that takes in the rows after it")


def _numbers(
    rows: Sequence[Row], names: Sequence[str], arguments: int, decimal: str | None, separator: str
) -> tuple[Floats, str]:
    """A row of numbers for each run, and the one decimal mark of them all."""
    numbers = np.full((len(rows), len(names)), np.nan)
    cells, places, lines = [], [], []
    for at, (number, row) in enumerate(rows):
        for column, (name, written) in enumerate(zip(names, row, strict=False)):
            cell, result = _FORTRAN.sub("e", str(written)), column >= arguments
            if is_number(cell):
                cells.append(cell)
                places.append(at * len(names) + column)
                lines.append(number)
            elif result and _INFINITE.fullmatch(cell):
                numbers[at, column] = float(cell)
            elif not (result and _NO_VALUE.fullmatch(cell)):
                what = f"{quoted(cell)}, which is not a number," if cell else "nothing"
                fix = f"write `{FAILED}` where a run gave no value" if result else None
                raise DataError(f"row {number} has {what} for {quoted(name)}", fix)
    commas = any("," in cell for cell in cells)
    numbers.flat[places] = to_numbers(cells, lines, decimal, separator == ";")
    points = any("." in cell for cell in cells)
    return numbers, decimal or ("," if commas and not points else ".")
