"""Finds the header of a table, below any title, and the place of one column in it."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from imprel.compiler.data.cells import Cell, Row, Unusable, is_datum
from imprel.compiler.data.observations import DataError, UnitLine, quoted
from imprel.dsl.suggestions import abridged, did_you_mean

# The header is looked for in this many rows, far more than a title takes.
SAMPLE_ROWS = 500
# A message lists this many column names, to stay readable.
_MOST_NAMES = 12
_SKIP = "if it is a heading, pass over it with `skip={}`"
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")
# A first value that is missing or mistyped, and so is no name.
_MISSING = re.compile(r"(?i)n/?a|nan|null|none|[-+]?inf|#[\w/]+[!?]|#n/a|[<>~]?[-+.,]?\d\S*")
# As in the row under the header of a USGS RDB file: a width, and text, a number or a date.
_FORMAT = re.compile(r"(?i)\d+[sdn]")


@dataclass(frozen=True)
class Options:
    """The arguments of `read`, after the file."""

    column: str | int | None = None
    sheet: str | int | None = None
    separator: str | None = None
    decimal: str | None = None
    skip: int = 0
    missing: tuple[float | str, ...] = ()


@dataclass(frozen=True)
class Layout:
    # The last row that is not data, or 0.
    above: int
    names: Sequence[str]
    index: int
    width: int
    # The first row with a number in the column.
    first_number: float = math.inf
    warnings: tuple[str, ...] = ()
    unit: UnitLine | None = None


def folded(name: Cell) -> str:
    """A name without its letter case and stray spaces."""
    text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", _as_name(name)))
    return " ".join(text.casefold().split())


def _as_name(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def is_blank(cells: Sequence[Cell]) -> bool:
    return cells.count("") == len(cells)


def is_format_row(cells: Sequence[Cell]) -> bool:
    return len(cells) > 1 and all(isinstance(x, str) and _FORMAT.fullmatch(x) for x in cells)


def layout_by_name(sample: Sequence[Row], name: str) -> Layout | None:
    """The last row that holds the name before any number stands below it: a title may, too."""
    wanted, found = folded(name), None
    for number, cells in sample:
        if found and found.index < len(cells) and is_datum(cells[found.index]):
            return Layout(found.above, found.names, found.index, found.width, number)
        if matches := [at for at, cell in enumerate(cells) if folded(cell) == wanted]:
            exact = [at for at in matches if cells[at] == name.strip()]
            found = Layout(number, list(map(_as_name, cells)), (exact or matches)[0], len(cells))
    return found


def check_unique(layout: Layout, name: str) -> None:
    exact = [at for at, each in enumerate(layout.names, 1) if each == name.strip()]
    places = exact or [
        at for at, each in enumerate(layout.names, 1) if folded(each) == folded(name)
    ]
    if len(places) > 1:
        message = f"columns {places[0]} and {places[1]} are both called {quoted(name)}"
        raise DataError(message, f"pick one by its position, as in `column={places[0]}`")


def _numeric(cells: Sequence[Cell], missing: Sequence[float | str]) -> tuple[int, ...]:
    return tuple(at for at, cell in enumerate(cells) if is_datum(cell, missing))


def _heading(
    sample: Sequence[Row], missing: Sequence[float | str] = ()
) -> tuple[int, tuple[int, ...]]:
    """How many rows of the sample are above the data, and which columns usually hold numbers."""
    patterns = [_numeric(cells, missing) for _, cells in sample]
    counts = Counter(filter(None, reversed(patterns)))
    if not counts:
        return min(len(sample), 1), ()
    usual = counts.most_common(1)[0][0]
    before = range(patterns.index(usual))
    headings = [at + 1 for at in before if not patterns[at] and not is_blank(sample[at][1])]
    return max(headings, default=0), usual


def names_in(sample: Sequence[Row]) -> list[str]:
    count = _names_at(sample, _heading(sample)[0])
    return [_as_name(cell) for cell in sample[count - 1][1] if cell != ""] if count else []


def _names_at(sample: Sequence[Row], count: int) -> int:
    """Of `count` rows of heading, the last has the names, unless it has formats or units."""
    if count < 2:
        return count
    (_, first), (_, second) = sample[count - 2 : count]
    commented = all(str(each[0]).startswith("#") for each in (first, second))
    return count - (len(first) == len(second) > 1 and (commented or is_format_row(second)))


def no_such_column(name: str, names: Sequence[str]) -> DataError:
    if not names:
        fix = "it has no header, so give a position such as `column=2`, or leave `column=` out"
        return DataError(f"there is no column {quoted(name)}", fix)
    longer = [each for each in names if folded(each).startswith(f"{folded(name)} ")]
    hint = f"did you mean {quoted(longer[0])}?" if longer else did_you_mean(name, names)
    return DataError(f"there is no column {quoted(name)} (it has {quoted_names(names)})", hint)


def quoted_names(names: Sequence[str]) -> str:
    return abridged([quoted(name) for name in names], _MOST_NAMES)


def layout_by_position(
    sample: Sequence[Row], position: int | None, missing: Sequence[float | str]
) -> Layout:
    """Without a position, the table must have only one column."""
    count, usual = _heading(sample, missing)
    count = _names_at(sample, count)
    above, header = sample[count - 1] if count else (0, ())
    body = [row for row in sample[count:] if _numeric(row[1], missing)]
    if not body:
        raise DataError("there are no numbers in it")
    filled = {at for _, cells in body for at, cell in enumerate(cells) if cell != ""}
    named = {at for at, cell in enumerate(header) if cell != ""}
    if position is None and len(filled | named) > 1:
        names = names_in(sample)
        example = f'"{names[-1]}"' if names else 2
        columns = f"the columns {quoted_names(names)}" if names else f"{len(filled)} columns"
        raise DataError(f"it has {columns}", f"pick one, as in `column={example}`")
    index = min(filled) if position is None else position - 1
    if index > max(filled | named):
        raise DataError(f"there is no column {position}: the last is {max(filled | named) + 1}")
    first, cells = body[0]
    if any(cells[at] != "" and not is_datum(cells[at], missing) for at in usual if at < len(cells)):
        message = f"row {first} mixes text with numbers, so it may be a heading or data"
        raise DataError(message, _SKIP.format(first))
    _check_heading(sample[:count], index)
    width = next((len(cells) for _, cells in body if _numeric(cells, missing) == usual), len(cells))
    names = list(map(_as_name, header))
    doubts = [
        f"row {above} is taken as a heading, though {quoted(name)} has a number in it"
        for name in names[index : index + 1]
        if re.search(r"\b\d", name)
    ]
    # Of two rows of names alike, the lower may be of units.
    stacked = count > 1 and len(sample[count - 2][1]) == len(header) > max(index, 1)
    unit = UnitLine(names[index], above) if stacked and names[index] else None
    return Layout(above, names, index, max(width, len(header)), warnings=tuple(doubts), unit=unit)


def _check_heading(heading: Sequence[Row], index: int) -> None:
    """A first value that is mistyped or missing must not pass for a header."""
    texts = [(number, cells[index]) for number, cells in heading if index < len(cells)]
    number, cell = texts[-1] if texts else (0, "")
    if isinstance(cell, Unusable):
        raise DataError(f"row {number} has {cell}", _SKIP.format(number))
    if _MISSING.fullmatch(_as_name(cell)):
        fix = f"correct it; {_SKIP.format(number)}"
        raise DataError(f"row {number} has {quoted(cell)}, which is not a number", fix)
