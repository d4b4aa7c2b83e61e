"""The cells of a table, and the numbers that they spell with either decimal mark."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from imprel.compiler.arrays import Floats
from imprel.compiler.data.numerals import GROUPING, MINUS_SIGNS, finite_value, is_finite
from imprel.compiler.data.observations import LARGEST_OBSERVATION, DataError, quoted
from imprel.dsl.suggestions import shortened


class Unusable(str):
    """What a cell of a workbook holds instead of a number, as in "the date 2020-01-31"."""


# Text without spaces at its ends, or a number from a workbook.
Cell: TypeAlias = str | float
# The number of a row as an editor or a spreadsheet shows it, and its cells.
Row: TypeAlias = tuple[int, Sequence[Cell]]

_MISSING = re.compile(r"(?i)#?n/a|n\.?a\.?|<na>|[-+]?nan|null")
CENSORED = re.compile(
    rf"([<>]=?|[≤≥])\s*([-+{MINUS_SIGNS}.,]?\d[-+{MINUS_SIGNS}{GROUPING}\d.,eE]*)"
)


def is_number(cell: Cell, marks: str = ".,") -> bool:
    return not isinstance(cell, str) or any(is_finite(cell, mark) for mark in marks)


def is_text(cell: Cell) -> bool:
    return cell != "" and not is_number(cell)


def is_missing(cell: Cell, declared: Sequence[float | str]) -> bool:
    return isinstance(cell, str) and (cell in declared or bool(_MISSING.fullmatch(cell)))


def is_datum(cell: Cell, missing: Sequence[float | str] = ()) -> bool:
    """Whether it is a number, a limit on one, or a mark that one is missing."""
    return is_number(cell) or is_missing(cell, missing) or bool(CENSORED.fullmatch(str(cell)))


def to_numbers(
    cells: Sequence[Cell], rows: Sequence[int], decimal: str | None, commas_likely: bool
) -> Floats:
    """`commas_likely` says that the rest of the file looks as if it had decimal commas."""
    mark = _decimal_mark(cells, rows, decimal, commas_likely)
    spelled = (finite_value(cell, mark) if isinstance(cell, str) else cell for cell in cells)
    values = np.fromiter(spelled, float, len(cells))
    if (large := ~(np.abs(values) <= LARGEST_OBSERVATION)).any():
        at = int(large.argmax())
        raise DataError(f"row {rows[at]} has {quoted(cells[at])}, which is too large")
    return values


def _decimal_mark(
    cells: Sequence[Cell], rows: Sequence[int], decimal: str | None, commas_likely: bool
) -> str:
    """The one mark with which every cell is a number."""
    misfits = {mark: _first_misfit(cells, mark) for mark in decimal or ".,"}
    fitting = [mark for mark, at in misfits.items() if at == len(cells)]
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        _refuse_if_ambiguous(cells, rows, commas_likely)
        return "."
    first, last = min(misfits.values()), max(misfits.values())
    cell, place = cells[last], f"row {rows[last]} has"
    if isinstance(cell, Unusable):
        raise DataError(f"{place} {cell}")
    if not is_number(cell):
        fix = (
            f"correct it; a value known only to exceed 500 is written `>500`; if nothing is known "
            f'of it, give `missing="{shortened(str(cell))}"`'
        )
        raise DataError(f"{place} {quoted(cell)}, which is not a number", fix)
    if decimal:
        raise DataError(f'{place} {quoted(cell)}, which is not a number with `decimal="{decimal}"`')
    message = f"{place} {quoted(cell)} but row {rows[first]} has {quoted(cells[first])}"
    raise DataError(message, "use one decimal mark in the whole column")


def _first_misfit(cells: Sequence[Cell], mark: str) -> int:
    misfits = (
        at for at, cell in enumerate(cells) if isinstance(cell, str) and not is_finite(cell, mark)
    )
    return next(misfits, len(cells))


def _refuse_if_ambiguous(cells: Sequence[Cell], rows: Sequence[int], commas_likely: bool) -> None:
    """For a column in which every mark could be a decimal mark or could group thousands."""
    texts = ((at, cell) for at, cell in enumerate(cells) if isinstance(cell, str))
    marked = [(at, cell) for at, cell in texts if "," in cell or "." in cell]
    if not marked:
        return
    commas = [pair for pair in marked if "," in pair[1]]
    # Among whole hundreds, `1.234` is more likely a thousand and more than a little over one.
    hundreds = any(len(str(cell)) == 3 and str(cell).isdigit() for cell in cells)
    if commas or commas_likely or (hundreds and all(len(cell) <= 6 for _, cell in marked)):
        at, cell = (commas or marked)[0]
        as_decimal, as_whole = cell.replace(",", "."), re.sub("[.,]", "", cell)
        message = f"row {rows[at]} has `{cell}`, which is ambiguous: {as_decimal} or {as_whole}"
        raise DataError(message, 'give the decimal mark, as `decimal=","` or `decimal="."`')
