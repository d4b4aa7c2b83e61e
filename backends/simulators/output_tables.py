"""A cell, a column or the extreme of one, from the tables in a program's output."""

import math
from collections import deque
from collections.abc import Iterator

from imprel.backends.simulators.failures import RunFailure
from imprel.backends.simulators.output_headings import names_in
from imprel.backends.simulators.output_layout import Table, only_table, tables_below
from imprel.backends.simulators.output_lines import cells_of
from imprel.compiler.data import numerals
from imprel.compiler.externs import Reading


def read_table_value(lines: Iterator[str], reading: Reading) -> float:
    if reading.kind == "cell":
        table, row = _row(_tables(lines, reading), reading)
        return _cell(row, _column(table, reading.column))
    values = read_column(lines, reading)
    sizes = map(abs, values) if reading.kind == "max_abs" else values
    return min(sizes) if reading.kind == "min" else max(sizes)


def _tables(lines: Iterator[str], reading: Reading) -> Iterator[Table]:
    """Long tables are printed page by page, so every table under the mark counts."""
    mark = reading.text or (reading.column if isinstance(reading.column, str) else None)
    return tables_below(mark, lines, not reading.text) if mark else only_table(lines)


def read_column(lines: Iterator[str], reading: Reading) -> Iterator[float]:
    for table in _tables(lines, reading):
        if table.fault:
            raise RunFailure(table.fault)
        place = _column(table, reading.column)
        for row in table.rows():
            if not math.isfinite(value := _cell(row, place)):
                raise RunFailure(f"the program gave {row[place]!r} in the row {row[0]!r}")
            yield value
        if table.fault:
            raise RunFailure(table.fault)


def _column(table: Table, column: int | str | None) -> int:
    width = len(cells_of(table.first))
    if isinstance(column, int):
        if column > width:
            raise RunFailure(
                f"the table has no column {column}, as in {table.first.strip()[:80]!r}"
            )
        return column - 1
    for names in (names_in(each, table.first) for each in reversed(table.headings)):
        if names.count(str(column)) == 1 and len(names) == width:
            return names.index(str(column))
    raise RunFailure(
        f"no line above the table heads its {width} columns with one {column!r} among them; "
        "give the column's position"
    )


def _row(tables: Iterator[Table], reading: Reading) -> tuple[Table, list[str]]:
    """The row at a position of the last table, or with a key in the last table that has it."""
    position, key = reading.row, reading.key
    found: list[tuple[Table, list[str]]] = []
    count, fault = 0, None
    for table in tables:
        count += 1
        if position is None:
            rows = [row for row in table.rows() if _is_key(row[0], key)]
        elif position > 0:
            rows = [row for at, row in enumerate(table.rows(), 1) if at == position]
        else:
            last = deque(table.rows(), maxlen=-position)
            rows = [last[0]] if len(last) == -position else []
        if rows or position:
            found, fault = [(table, row) for row in rows], None
        # A later table that is spoilt may have lost the very row.
        fault = fault or table.fault
    if fault:
        raise RunFailure(fault)
    if position and position > 0 and count > 1:
        raise RunFailure(
            f"{count} tables could have row {position}; give `key=`, or more of the heading in "
            "`below=`"
        )
    if len(found) == 1:
        return found[0]
    if position:
        raise RunFailure(f"the table has no row {position}")
    shown = repr(key) if isinstance(key, str) else f"{key:.15g}"
    if found:
        raise RunFailure(f"{len(found)} rows of the table start with {shown}")
    raise RunFailure(f"no row of the table starts with {shown}")


def _is_key(cell: str, key: object) -> bool:
    if isinstance(key, str):
        return cell == key
    return numerals.is_number(cell) and numerals.whole(cell, "") == key


def _cell(row: list[str], column: int) -> float:
    return numerals.whole(row[column], f"in column {column + 1} of the row {row[0]!r}")
