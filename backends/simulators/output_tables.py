"""A cell, or the extreme of a column, from the tables in a program's output."""

import math
import re
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

from imprel.backends.simulators.failures import RunFailure
from imprel.backends.simulators.output_lines import cells_of, ends_of
from imprel.compiler.data import numerals
from imprel.compiler.externs import Reading

# Blank lines and rules do not end a table.
_FILLER = re.compile(r"[-=_+|#:\s]*")


@dataclass
class _Table:
    # The lines of text above it, from the one that marks it on.
    headings: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    # Its first row, as written.
    first: str = ""


def read_table_value(text: str, reading: Reading) -> float:
    """Long tables are printed page by page, so every table under the mark counts."""
    mark = reading.text or (reading.column if isinstance(reading.column, str) else None)
    if not (tables := list(_tables(text, mark))):
        raise RunFailure("the output has no table" + (f" below {mark!r}" if mark else ""))
    if not mark and len(tables) > 1:
        raise RunFailure(f"the output has {len(tables)} tables; say which with `below=`")
    if reading.kind == "cell":
        table, row = _row(tables, reading)
        return _cell(row, _column(table, reading.column))
    values = []
    for table in tables:
        column = _column(table, reading.column)
        values += [_cell(row, column) for row in table.rows]
    if any(map(math.isnan, values)):
        return math.nan
    sizes = map(abs, values) if reading.kind == "max_abs" else values
    return min(sizes) if reading.kind == "min" else max(sizes)


def _tables(text: str, mark: str | None) -> Iterator[_Table]:
    lines = text.split("\n")
    if mark is None:
        yield from _tables_in(["", *lines])
        return
    ends = list(accumulate(len(line) + 1 for line in lines))
    starts = sorted({bisect_left(ends, end + 1) for end in ends_of(mark, text)})
    if not starts:
        raise RunFailure(f"the output does not hold {mark!r}")
    for start, end in pairwise([*starts, len(lines)]):
        if table := next(_tables_in(lines[start:end]), None):
            yield table


def _tables_in(lines: list[str]) -> Iterator[_Table]:
    """The first line is a heading, whatever it holds."""
    table = _Table([lines[0]])
    for line in lines[1:]:
        if _FILLER.fullmatch(line) or (table.rows and line in table.headings[-1:]):
            continue
        cells = cells_of(line)
        if _is_row(cells, table):
            table.rows.append(cells)
            table.first = table.first or line
        elif _is_title(table):
            table = _Table([*table.headings, table.first, line])
        elif table.rows:
            yield table
            table = _Table([line])
        else:
            table.headings.append(line)
    if table.rows:
        yield table


def _is_row(cells: list[str], table: _Table) -> bool:
    """It starts with a number, or else is a label and then numbers alone."""
    if cells and numerals.is_numeric(cells[0]):
        return True
    if table.rows:
        # A row with a word in place of a number must fail the run, not end the table unseen.
        labelled = not numerals.is_numeric(table.rows[0][0])
        return (
            len(cells) == len(table.rows[0]) and labelled and any(map(numerals.is_numeric, cells))
        )
    return len(cells) > 1 and all(map(numerals.is_numeric, cells[1:]))


def _is_title(table: _Table) -> bool:
    """As in `Step 2` or `Time 1.0`, alone above a heading."""
    return [len(each) for each in table.rows] == [2] and not numerals.is_numeric(table.rows[0][0])


def _column(table: _Table, column: int | str | None) -> int:
    width = len(table.rows[0])
    for row in table.rows:
        if len(row) != width:
            shown = " ".join(row)[:80]
            raise RunFailure(f"the table has {width} columns, but not in the row {shown!r}")
    if isinstance(column, int):
        if column > width:
            raise RunFailure(
                f"the table has no column {column}, as in {table.first[:80].strip()!r}"
            )
        return column - 1
    for line in reversed(table.headings):
        names = cells_of(line.strip().lstrip("#"), like=table.first)
        if names.count(str(column)) == 1 and len(names) == width:
            return names.index(str(column))
    raise RunFailure(
        f"no line above the table heads its {width} columns with one {column!r} among them; "
        "give the column's position"
    )


def _row(tables: list[_Table], reading: Reading) -> tuple[_Table, list[str]]:
    if (position := reading.row) is not None:
        last = tables[-1]
        if position > 0 and len(tables) > 1:
            raise RunFailure(
                f"{len(tables)} tables could have row {position}; give `key=`, or more of the "
                "heading in `below=`"
            )
        if abs(position) > len(last.rows):
            raise RunFailure(f"the table has {len(last.rows)} rows, so there is no row {position}")
        return last, last.rows[position - (position > 0)]
    key = reading.key
    shown = repr(key) if isinstance(key, str) else f"{key:.15g}"
    for table in reversed(tables):
        rows = [row for row in table.rows if _is_key(row[0], key)]
        if len(rows) > 1:
            raise RunFailure(f"{len(rows)} rows of the table start with {shown}")
        if rows:
            return table, rows[0]
    raise RunFailure(f"no row of the table starts with {shown}")


def _is_key(cell: str, key: float | str | None) -> bool:
    if isinstance(key, str):
        return cell == key
    return numerals.is_number(cell) and numerals.whole(cell, "") == key


def _cell(row: list[str], column: int) -> float:
    return numerals.whole(row[column], f"in column {column + 1} of the row {row[0]!r}")
