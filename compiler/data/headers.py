"""Finds the header of a table, below any title, and the places of the wanted columns in it."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

from imprel.compiler.data.cells import (
    Cell,
    Row,
    Unusable,
    cell_at,
    is_blank,
    is_comment,
    is_datum,
    is_figure,
    is_number,
    is_outcome,
    is_remark,
    is_rule,
    is_text,
)
from imprel.compiler.data.numerals import YEAR
from imprel.compiler.data.observations import DataError, quoted
from imprel.dsl.suggestions import abridged, did_you_mean

# The header is looked for in this many rows, far more than a title takes.
SAMPLE_ROWS = 500
# A message lists this many column names, to stay readable.
_MOST_NAMES = 12
# Above a lone column, a line of more words than this is a title and not the column's name.
_WORDS_IN_A_NAME = 3
_SKIP = "if it is a heading, pass over it with `skip={}`"
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")
# A name, and what follows it in brackets.
BRACKETED = re.compile(
    r"([^(\[{]+?(?:\[\d+\])?) ?(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\]]*)\]|\{([^}]*)\})"
)


@dataclass(frozen=True)
class Layout:
    # The row of the header, or 0.
    above: int
    names: Sequence[str]
    # The position of each wanted column, from 0.
    places: Sequence[int]
    width: int
    # The first row with a number in a wanted column.
    first_number: float = math.inf
    warnings: tuple[str, ...] = ()


def sample_of(rows: Iterable[Row]) -> list[Row]:
    return list(islice((x for x in rows if not (is_blank(x[1]) or is_rule(x[1]))), SAMPLE_ROWS))


def folded(name: Cell) -> str:
    """Gives a name without its letter case and stray spaces."""
    text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", as_name(name)))
    return " ".join(text.casefold().split())


def as_name(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def places_of(name: str, cells: Sequence[Cell], loosely: bool = True) -> list[int]:
    """Gives the columns that match best. Loosely, `F` also matches `F (kN)`, `#F` and `%F`."""
    spellings = [list(map(as_name, cells))]
    if loosely and cells:
        bare = [spellings[0][0].lstrip("#% "), *spellings[0][1:]]
        spellings += [bare, [x[1] if (x := BRACKETED.fullmatch(each)) else "" for each in bare]]
    for spell in (str.strip, folded):
        wanted = spell(name)
        for names in spellings:
            if places := [at for at, each in enumerate(names) if each and spell(each) == wanted]:
                return places
    return []


def has_names(cells: Sequence[Cell], names: Sequence[str], loosely: bool = True) -> bool:
    found = [tuple(places_of(name, cells, loosely)) for name in names]
    return all(found) and len(set(found)) == len(found)


def named_layout(header: Row, names: Sequence[str], first_number: float = math.inf) -> Layout:
    number, cells = header
    places = [places_of(name, cells)[0] for name in names]
    return Layout(number, list(map(as_name, cells)), places, len(cells), first_number)


def layout_by_names(sample: Sequence[Row], names: Sequence[str]) -> Layout | None:
    """Takes the last row that holds the names before a number stands below them: a title may."""
    for loosely in (False, True):
        found = None
        for number, cells in sample:
            if found and any(is_datum(cell_at(cells, at)) for at in found.places):
                return named_layout((found.above, found.names), names, number)
            if has_names(cells, names, loosely):
                found = named_layout((number, cells), names)
        if found:
            return found
    return None


def check_unique(layout: Layout, names: Sequence[str]) -> None:
    for name in names:
        if len(places := places_of(name, layout.names)) > 1:
            message = f"columns {places[0] + 1} and {places[1] + 1} are both called {quoted(name)}"
            fix = f"pick one by its position, as in `column={places[0] + 1}`"
            raise DataError(message, fix if len(names) == 1 else None)


def no_such_column(
    wanted: Sequence[str], sample: Sequence[Row], *others: Sequence[Row]
) -> DataError:
    """The other samples are of the same rows, split in other ways."""
    rows = (cells for each in (sample, *others) for _, cells in each if len(wanted) > 1)
    best = max(rows, key=lambda cells: sum(bool(places_of(x, cells)) for x in wanted), default=())
    if not any(places_of(name, best) for name in wanted):
        best = header_of(sample, ())[0][1]
    names = [as_name(cell) for cell in best if cell != ""]
    name = next((each for each in wanted if not places_of(each, best)), wanted[-1])
    if places_of(name, best):
        message = f"the rows below {quoted(name)} do not have one cell for each name in its header"
        return DataError(message, "name every column, also one of row labels, or save it as CSV")
    hint: str | None
    if len(wanted) > 1:
        hint = did_you_mean(name, set(names) - set(wanted)) or f"it needs {quoted_names(wanted)}"
    elif names:
        longer = [each for each in names if folded(each).startswith(f"{folded(name)} ")]
        hint = f"did you mean {quoted(longer[0])}?" if longer else did_you_mean(name, names)
        if not hint and len(sample) == SAMPLE_ROWS:
            hint = f"a header below the first {SAMPLE_ROWS} rows needs `skip=`"
    else:
        hint = "it has no header, so give a position such as `column=2`, or leave `column=` out"
    has = f" (it has {quoted_names(names)})" if names else ""
    return DataError(f"there is no column {quoted(name)}{has}", hint)


def quoted_names(names: Sequence[str]) -> str:
    return abridged([quoted(name) for name in names], _MOST_NAMES)


def numeric_places(cells: Sequence[Cell], missing: Sequence[float | str]) -> tuple[int, ...]:
    return tuple(at for at, cell in enumerate(cells) if is_datum(cell, missing))


def header_of(sample: Sequence[Row], missing: Sequence[float | str]) -> tuple[Row, tuple[int, ...]]:
    """Gives the row of names, and the columns that usually hold numbers."""
    patterns = [
        () if is_comment(x) and x[0] == "#" else numeric_places(x, missing) for _, x in sample
    ]
    rows = [x for x, row in zip(patterns, sample, strict=True) if x and not is_remark(row[1])]
    counts = Counter(reversed(rows) if rows else filter(None, patterns))
    if not counts:
        return sample[0] if sample else (0, ()), ()
    usual = counts.most_common(1)[0][0]
    start = patterns.index(usual)
    # Rows of data with gaps may come first. A comment among them is no header.
    width = len(sample[start][1])
    early = (at for at, (_, x) in enumerate(sample[:start]) if len(x) == width and is_figure(x[0]))
    start = next((at for at in early if len(patterns[at]) > 1), start)
    texts = [at for at in range(start) if not patterns[at]]
    if not texts:
        return (0, ()), usual
    header = lower = sample[texts[-1]]
    # The last row of text may be of units or formats, or be a value that is no number.
    for at in reversed(range(texts[-1])):
        number, cells = sample[at]
        if patterns[at] or (number + 1, len(cells)) != (lower[0], len(lower[1])):
            break
        is_alike = is_comment(cells) == is_comment(header[1])
        if is_alike and _may_name(cells, lower[1], sample[start][1]):
            header = sample[at]
        lower = sample[at]
    return header, usual


def _may_name(cells: Sequence[Cell], below: Sequence[Cell], data: Sequence[Cell]) -> bool:
    """Tells a row of names from a title. A column of labels may have no name."""
    names, columns = [str(x) for x in cells if x != ""], len(data) - data.count("")
    if columns > 1:
        # A title over a group of columns leaves the later ones blank.
        is_group = any(x == "" and y != "" for x, y in zip(cells[1:], below[1:], strict=True))
        return len(names) >= max(columns - 1, 2) and not is_group
    name, *unit = re.split(r"[(\[]", names[0])
    # `Test report` is a title above `Load`, but `Fatigue life` is a name above `DNF` or `broke`.
    is_above_name = not unit and "".join(map(str, below))[:2].istitle()
    is_short = len(re.findall(r"\w+", name)) <= (1 if is_above_name else _WORDS_IN_A_NAME)
    return is_short and not is_comment(cells) and not re.search(r"\b\d|:", name)


def layout_by_position(
    sample: Sequence[Row], position: int | None, missing: Sequence[float | str]
) -> Layout:
    """Without a position, the table must have only one column."""
    (above, header), usual = header_of(sample, missing)
    body = [x for x in sample if x[0] > above and not is_comment(x[1])] or sample
    body = [x for x in body if x[0] > above and numeric_places(x[1], missing)]
    if not body:
        raise DataError("there are no numbers in it")
    names = list(map(as_name, header))
    filled = {at for _, cells in body for at, cell in enumerate(cells) if cell != ""}
    used = filled | {at for at, name in enumerate(names) if name}
    if position is None and len(used) > 1:
        shown = list(filter(None, names))
        example = f'"{name}"' if (name := cell_at(names, usual[-1])) else usual[-1] + 1
        columns = f"the columns {quoted_names(shown)}" if shown else f"{len(filled)} columns"
        raise DataError(f"it has {columns}", f"pick one, as in `column={example}`")
    index = min(filled) if position is None else position - 1
    if index > max(used):
        raise DataError(f"there is no column {position}: the last is {max(used) + 1}")
    first, cells = body[0]
    # With no header to set it off, a title must not be taken for a row of dates and numbers.
    dated = [at for at, x in enumerate(body[len(body) // 2][1]) if is_figure(x) and not header]
    for at, cell in enumerate(cells):
        is_odd = at in usual or (at in dated and not is_figure(cell))
        if is_odd and cell != "" and not is_datum(cell, missing):
            message = f"row {first} mixes {quoted(cell)} with numbers, so it may be a heading"
            raise DataError(message, f"if it is data, correct it; {_SKIP.format(first)}")
    years = [bool(YEAR.fullmatch(as_name(cell_at(x, index)))) for _, x in body]
    if not header and is_text(cells[0]) and years[0] and years[1:] and not any(years[1:]):
        message = f"row {first} has {quoted(as_name(cells[index]))}, which may be a year"
        raise DataError(message, f"if it is data, give the table a header; {_SKIP.format(first)}")
    _check_title([x for x in sample if x[0] < above], above, index, len(body))
    doubts = _doubts(cell_at(header, index), above)
    width = next((len(x) for _, x in body if numeric_places(x, missing) == usual), len(cells))
    return Layout(above, names, [index], max(width, len(header)), warnings=doubts)


def _check_title(title: Sequence[Row], above: int, index: int, length: int) -> None:
    """An earlier table must not pass for a title: one with a header, mostly numbers or as long."""
    rows = [x for x in title if is_number(cell_at(x[1], index)) and not is_comment(x[1])]
    dense = [x for _, x in rows if 2 * sum(map(is_number, x)) > len(x) - x.count("")]
    top = dict(title).get(rows[0][0] - 1, ()) if len(rows) > 1 else ()
    # `Value` heads a list of settings.
    is_headed = index and is_text(name := cell_at(top, index)) and folded(name) != "value"
    if len(dense) > 1 or len(rows) >= length or (is_headed and all(map(is_text, top))):
        message = f"there are numbers from row {rows[0][0]}, and then a table from row {above}"
        raise DataError(message, f"name the column, or give `skip={above - 1}` for the lower table")


def _doubts(name: Cell, row: int) -> tuple[str, ...]:
    """A first value that is mistyped, or is no number, must not pass for a header."""
    if isinstance(name, Unusable):
        raise DataError(f"row {row} has {name}", _SKIP.format(row))
    if is_outcome(name) or folded(name) == "none" or (is_figure(name) and " " not in str(name)):
        fix = f"correct it; {_SKIP.format(row)}"
        raise DataError(f"row {row} has {quoted(name)}, which is not a number", fix)
    if re.match(r"[^(\[]*\b\d", as_name(name)):
        return (f"row {row} is taken as a heading, though {quoted(name)} has a number in it",)
    return ()
