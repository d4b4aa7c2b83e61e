"""The cells of a table, and the numbers that they spell with either decimal mark."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from imprel.compiler.arrays import Floats
from imprel.compiler.data import numerals
from imprel.compiler.data.numerals import GROUPING, MINUS_SIGNS
from imprel.compiler.data.observations import LARGEST_OBSERVATION, DataError, not_a_number, quoted


class Unusable(str):
    """What a cell of a workbook holds instead of a number, as in "the date 2020-01-31"."""


class Percentage(float):
    """A number that a workbook shows as a percentage: 0.12 for 12%."""


# Text without spaces at its ends, or a number from a workbook.
Cell: TypeAlias = str | float
# The number of a row as an editor or a spreadsheet shows it, and its cells.
Row: TypeAlias = tuple[int, Sequence[Cell]]

_SIGNS = f"-+{MINUS_SIGNS}"
_MISSING = re.compile(r"(?i)#?n/a|n\.?a\.?|<na>|[-+]?nan(\(\w*\))?|null")
CENSORED = re.compile(rf"([<>]=?|[≤≥])\s*([{_SIGNS}.,]?\d[{_SIGNS}{GROUPING}\d.,eEdD]*)")
SHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")
# What laboratories and programs write where they have no number. None is a name or a unit.
_OUTCOME = re.compile(
    r"(?i:n\.?d\.?|b[dq]l|<? ?lo[dq]|(not|non)[- ]?detect(ed)?|run[- ]?out|censored|suspended"
    r"|survived|(un)?broken|fail(ed)?|crash(ed)?|error|missing|trace|[-+]?inf(inity)?|\*{3,})(?<!Nd)"
)
_RULE = re.compile(r"[-=_+|:─═┼ ]*")
_FIGURE = re.compile(rf"[<>~]?[{_SIGNS}.,]?\d")


def is_number(cell: Cell, marks: str = ".,") -> bool:
    return not isinstance(cell, str) or any(numerals.is_finite(cell, mark) for mark in marks)


def is_text(cell: Cell) -> bool:
    return cell != "" and not is_number(cell)


def is_missing(cell: Cell, declared: Sequence[float | str]) -> bool:
    return isinstance(cell, str) and (cell in declared or bool(_MISSING.fullmatch(cell)))


def is_datum(cell: Cell, missing: Sequence[float | str] = ()) -> bool:
    """Tells whether it is a number, a limit on one, or a mark that one is missing."""
    return is_number(cell) or is_missing(cell, missing) or bool(CENSORED.fullmatch(str(cell)))


def is_figure(cell: Cell) -> bool:
    """Tells whether it starts as a number does, as a date and a mistyped number also do."""
    return not isinstance(cell, str) or isinstance(cell, Unusable) or bool(_FIGURE.match(cell))


def is_outcome(cell: Cell) -> bool:
    """Tells whether it stands in place of a number, as `ND`, `runout` and `#DIV/0!` do."""
    return bool(_OUTCOME.fullmatch(str(cell)) or SHEET_ERROR.fullmatch(str(cell)))


def is_blank(cells: Sequence[Cell]) -> bool:
    return cells.count("") == len(cells)


def is_comment(cells: Sequence[Cell]) -> bool:
    return str(cells[0]).startswith("#") and not SHEET_ERROR.match(str(cells[0]))


def is_remark(cells: Sequence[Cell]) -> bool:
    """Tells whether the row starts as `Source:` does."""
    return not is_figure(cells[0]) and ": " in f"{cells[0]} "


def is_rule(cells: Sequence[Cell]) -> bool:
    """Tells whether the row is a drawn line. A shorter dash may mark a missing value."""
    return all(_RULE.fullmatch(str(x)) for x in cells) and any(len(str(x)) > 2 for x in cells)


def cell_at(cells: Sequence[Cell], place: int) -> Cell:
    return cells[place] if place < len(cells) else ""


def to_numbers(
    cells: Sequence[Cell], rows: Sequence[int], decimal: str | None, commas_likely: bool
) -> Floats:
    """`commas_likely` says that the rest of the file looks as if it had decimal commas."""
    mark = _decimal_mark(cells, rows, decimal, commas_likely)
    spelled = numerals.finite_values((x for x in cells if isinstance(x, str)), mark)
    values = np.fromiter((next(spelled) if isinstance(x, str) else x for x in cells), float)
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
        raise not_a_number(str(cell), rows[last])
    if decimal:
        raise DataError(f'{place} {quoted(cell)}, which is not a number with `decimal="{decimal}"`')
    message = f"{place} {quoted(cell)} but row {rows[first]} has {quoted(cells[first])}"
    raise DataError(message, "use one decimal mark in the whole column")


def _first_misfit(cells: Sequence[Cell], mark: str) -> int:
    fits = numerals.is_finite
    misfits = (at for at, x in enumerate(cells) if isinstance(x, str) and not fits(x, mark))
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
