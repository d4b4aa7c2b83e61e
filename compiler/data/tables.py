"""The rows of one table, without the headings, notes and other tables that stand around them.

Data, tables of runs and the runs that a journal imports are all read through `Table`.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from imprel.compiler.data import headers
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
from imprel.compiler.data.headers import Layout, folded, numeric_places
from imprel.compiler.data.observations import DataError, Heading, quoted
from imprel.compiler.data.splitting import SPACES
from imprel.dsl.limits import MAX_DATA_ROWS
from imprel.dsl.suggestions import counted

_SUMMARY = re.compile(
    r"(?i)(grand |sub)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|итого|合計|合计|mean"
    r"|average|avg|mittelwert|moyenne|median|std?\.? ?dev|std|standard deviation|minimum|maximum"
    r"|(?P<name>min|max|sd|st|count))[.: ]*"
)
# Under a name: the type of a column in an AGS file, or what a Campbell logger did to its samples.
_FORMAT = re.compile(
    r"\d(DP|SF|SCI)|Avg|Smp|Min|Max|Tot|Std|WVc|(?i:float|double|real|int(eger)?)\d*"
)
# In a USGS RDB file, a whole row of these gives each width, and text, a number or a date.
_WIDTH = re.compile(r"(?i)\d+[sdn]")
# A unit that starts as a number does.
_SCALED_UNIT = re.compile(r"1/|10[\^³⁶⁻]\S* ?[^\W\d]")
_DIGITS = re.compile(r"\d+")
_SUMMARY_TITLE = re.compile(r"(?i)(summary|statistics|statistik)\b")


@dataclass(frozen=True)
class Options:
    """The arguments of `read`, after the file. A table of runs has a name for each column."""

    column: str | int | tuple[str, ...] | None = None
    sheet: str | int | None = None
    separator: str | None = None
    decimal: str | None = None
    skip: int = 0
    missing: tuple[float | str, ...] = ()
    encoding: str | None = None
    # `missing=()` says that no number is a code.
    has_no_codes: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        if isinstance(self.column, str):
            return (self.column,)
        return self.column if isinstance(self.column, tuple) else ()

    @property
    def position(self) -> int | None:
        return self.column if isinstance(self.column, int) else None


@dataclass(frozen=True)
class Grid:
    """The cells of a text or a sheet, and the header that was found among the first of them."""

    rows: Iterable[Row]
    sample: Sequence[Row]
    layout: Layout
    # The lines above the header, also those that `skip=` passes over.
    title: Sequence[str]
    # Empty for a lone column, and for a workbook.
    separator: str = ""
    sheet: str | None = None
    warnings: Sequence[str] = ()


class Table:
    """Iterating gives the rows of data, once. The other attributes are complete only after it."""

    def __init__(self, grid: Grid, options: Options) -> None:
        self.grid = grid
        # That of the row last given, since a repeated header may have another order.
        self.layout = grid.layout
        # For each wanted column, its name and whatever stands under that.
        self.headings: list[list[Heading]] = [[] for _ in grid.layout.places]
        self.notes: list[Row] = []
        self.warnings = [*grid.layout.warnings, *grid.warnings]
        # The last row above the data.
        self.top = grid.layout.above
        self._missing = options.missing
        self._is_by_position = not options.names
        own = [cell_at(grid.layout.names, at) for at in grid.layout.places]
        self._names = options.names or [str(each) for each in own if each]
        self._first: Sequence[Cell] = ()
        body = [cells for number, cells in grid.sample if number > grid.layout.above]
        self.commas_likely = grid.separator == ";" or any(
            is_number(cell, ",") and not is_number(cell, ".") for cells in body for cell in cells
        )
        # Where all rows start with `#`, as in `#1` and `#2`, it marks labels and not comments.
        marked = [is_comment(x) for x in body if is_number(self._own(x))]
        self._has_comments = 0 in grid.layout.places or not (marked and all(marked))
        self._head(grid.layout)

    def __iter__(self) -> Iterator[Row]:
        held: list[Row] = []
        last: deque[Row] = deque(maxlen=10)
        # `key` is a column in which a digit shows at a glance that the row is one of data.
        after_blank, is_apart, key, width = False, False, 0, -1
        for row in self.grid.rows:
            number, cells = row
            if number > MAX_DATA_ROWS:
                raise DataError(f"it has more than {MAX_DATA_ROWS:,} rows")
            if len(cells) == width and not (held or after_blank):
                cell = cells[key]
                is_plain = not isinstance(cell, str) or cell[:1].isdigit()
                if is_plain and not (key and str(cells[0])[:1] == "#"):
                    last.append(row)
                    yield row
                    continue
            if number <= self.grid.layout.above or is_blank(cells):
                after_blank = True
                continue
            is_apart, after_blank = after_blank or (is_apart and bool(held)), False
            if self._is_aside(row, held, is_apart) if self._first else self._is_heading(cells):
                held.append(row)
                continue
            is_table = len(last) > 1 or (last and self.layout.names)
            if is_table and is_apart and self._starts_another(held, cells):
                held.clear()
                break
            if is_apart and last and not any(self._is_header(x) for _, x in held):
                self._check_goes_on(list(last), row)
            for each in (*self._released(held, cells), row):
                self._check_cells(each)
                last.append(each)
                yield each
            held.clear()
            key = 0 if is_figure(self._first[0]) else self.layout.places[0]
            width = self.layout.width if self.layout.names[-1:] != [""] else -1
        if self._first:
            self.notes += [row for row in held if not is_rule(row[1])]
        else:
            self._read_headings(held, ())
        self._check_summaries(last)

    def _own(self, cells: Sequence[Cell]) -> Cell:
        return cell_at(cells, self.layout.places[0])

    def _is_comment(self, cells: Sequence[Cell]) -> bool:
        return is_comment(cells) and (self._has_comments or not any(map(is_number, cells)))

    def _is_header(self, cells: Sequence[Cell]) -> bool:
        if not (self._names and any(map(is_text, cells))):
            return False
        if any(map(is_number, cells)):
            return list(map(headers.as_name, cells)) == list(self.grid.layout.names)
        return headers.has_names(cells, self._names)

    def _head(self, layout: Layout) -> None:
        self.layout = layout
        for found, at in zip(self.headings, layout.places, strict=True):
            if name := cell_at(layout.names, at):
                found.append(Heading(str(name), layout.above, is_name=True))

    def _is_heading(self, cells: Sequence[Cell]) -> bool:
        """Tells whether a row between the header and the data may be of units or formats."""
        if is_rule(cells) or self._is_comment(cells) or _is_widths(cells):
            return True
        if not self.layout.names or any(is_datum(x, self._missing) for x in cells):
            return False
        own = str(self._own(cells))
        if not own:
            return not any(is_figure(x) and not _FORMAT.fullmatch(str(x)) for x in cells)
        is_known = _FORMAT.fullmatch(own) or _SCALED_UNIT.match(own)
        is_mistyped = is_figure(self._own(cells)) and not is_known
        return not (is_mistyped or is_outcome(own) or self._is_misaligned(cells))

    def _read_headings(self, rows: Sequence[Row], data: Sequence[Cell]) -> None:
        """Keeps what stands under the wanted names. `data` is the first row below it."""
        for number, cells in rows:
            self.top = number
            if self._is_comment(cells) and any(
                map(is_number, " ".join(map(str, cells))[1:].split())
            ):
                self.notes.append((number, cells))
                continue
            if is_rule(cells) or _is_widths(cells) or self._is_misaligned(cells):
                continue
            # A word where the data have a number or a date shows that this is no row of data.
            words = {
                str(cell)
                for cell, datum in zip(cells, data, strict=False)
                if cell != "" and is_figure(datum) and not (is_figure(cell) or is_outcome(cell))
            }
            # Labels such as `S1` and `S2`, or `North` and `South`, show the contrary.
            labels = {
                _DIGITS.sub("0", str(x)) for x in data if is_text(x) and _DIGITS.search(str(x))
            }
            pairs = zip(map(str, cells), map(str, data), strict=False)
            is_named = any(x.istitle() and y.istitle() and y.isalpha() for x, y in pairs)
            if is_named or any(_DIGITS.sub("0", str(cell)) in labels for cell in cells):
                words = set()
            for found, at in zip(self.headings, self.layout.places, strict=True):
                text = str(cell_at(cells, at)).lstrip("# ")
                if text and not _FORMAT.fullmatch(text):
                    is_sure = bool(words - {text}) or is_comment(cells) or text[0] in "(["
                    found.append(Heading(text, number, may_be_datum=not is_sure))

    def _is_aside(self, row: Row, held: Sequence[Row], is_apart: bool) -> bool:
        """Tells whether a row may be a note or a heading. The rows after it decide which."""
        cells, own, first = row[1], self._own(row[1]), self._first
        filled = [each for each in cells if each != ""]
        if self._is_comment(cells) or is_rule(cells) or _is_widths(cells):
            return True
        if is_datum(filled[0], self._missing) or is_outcome(own):
            return self._is_header(cells)
        if isinstance(filled[0], Unusable) or isinstance(own, Unusable):
            return False
        if is_figure(filled[0]) and len(str(filled[0]).split()) <= 2:
            return False
        numbers = sum(map(is_number, cells))
        if any(len(x) == len(cells) and self._is_header(x) for _, x in held[-5:]):
            return not numbers
        if not numbers and self._is_header(cells):
            return True
        # A separator in a sentence may put a year in our column.
        left = slice(self.layout.places[0])
        is_wordy = _words(cells[left]) > _words(first[left]) + 1
        if is_apart and (is_wordy or (is_remark(cells) and not is_remark(first))):
            return True
        if self._is_misaligned(cells):
            # A row of data that has lost a cell is an error, not a note.
            return not numbers or is_number(first[0]) or 2 * numbers < sum(map(is_number, first))
        if is_datum(own, self._missing):
            is_sentence = len(str(cells[0]).split()) > 2
            is_note = is_apart or bool(held) or is_sentence
            return is_number(first[0]) and is_text(cells[0]) and is_note and numbers < 2
        if is_apart or held:
            return True
        words = _words(cells)
        if len(filled) == 1 and self.layout.width > 1:
            return own == "" or words > 1
        is_like_data = is_text(first[0]) and len(cells) == len(first) > 1
        return words > 2 and not numbers and (self.grid.separator == SPACES or not is_like_data)

    def _starts_another(self, held: Sequence[Row], data: Sequence[Cell]) -> bool:
        """Tells whether the rows that were held head a table of other columns."""
        if any(self._is_header(cells) for _, cells in held):
            return False
        usual = numeric_places(self._first, self._missing)
        is_alike = len(data) == len(self._first) and numeric_places(data, self._missing) == usual

        def heads_it(cells: Sequence[Cell]) -> bool:
            names = [each for each in cells if each != ""]
            if _SUMMARY_TITLE.match(str(cells[0])):
                return True
            if is_comment(cells) or is_rule(cells) or len(cells) != len(data) or len(names) < 2:
                return False
            if any(is_datum(each) or is_outcome(each) for each in names):
                return False
            # Above rows of the same form, it could be a row with a word in it, or a subheading.
            least = 3 if self.grid.separator == SPACES else 2
            is_shared = folded(names[0]) in map(folded, self.layout.names)
            has_unit = any(map(headers.BRACKETED.fullmatch, map(str, names[1:])))
            is_sure = is_shared or has_unit or sum(cells[at] != "" for at in usual) >= least
            return is_sure or not is_alike

        if not (number := next((number for number, cells in held if heads_it(cells)), 0)):
            return False
        if self._is_by_position and not self.layout.names:
            message = f"there are numbers with no header, and then a table from row {number}"
            raise DataError(message, f"name the column, or give `skip={number - 1}` for that table")
        self.warnings.append(f"another table starts at row {number}, and is not read")
        return True

    def _check_goes_on(self, last: Sequence[Row], row: Row) -> None:
        """Below a blank row, settings or a table with no header must not pass for data."""
        number, cells = row
        is_block = last[-1][0] == last[-2][0] + 1 if len(last) > 1 else not self.layout.names
        if not is_block or len(self._names) > 1 or not is_number(self._own(cells)):
            return
        is_narrower = all(is_number(cell_at(x, len(cells))) for _, x in last)
        kinds = {_is_word(x[0]) for _, x in last}
        if is_narrower or (self.layout.places[0] and kinds == {not _is_word(cells[0])}):
            message = f"row {number} follows a blank row, and is unlike the rows above it"
            fix = "remove the blank row if they are one table, or else the rows that are not data"
            raise DataError(message, fix)

    def _released(self, held: Sequence[Row], data: Sequence[Cell]) -> list[Row]:
        """Notes stand under a table. So what data follow is a heading, a comment or itself data."""
        if not self._first:
            self._read_headings(held, data)
            self._first = data
            return []
        repeats = [at for at, (_, cells) in enumerate(held) if self._is_header(cells)]
        if repeats:
            self._repeat_header(held[: repeats[0]], held[repeats[-1]])
            under = [row for row in held[repeats[-1] + 1 :] if self._is_heading(row[1])]
            top, self._first = self.top, data
            self._read_headings(under, data)
            self.top, self.notes = top, [*self.notes, held[repeats[-1]]]
            return [row for row in held[repeats[-1] + 1 :] if row not in under]
        for number, cells in held:
            if is_rule(cells) and cells[0] not in self._missing:
                message = f"row {number} is a line of dashes, so the numbers under it may be totals"
                raise DataError(message, "remove them if they are, or else the line")
        self.notes += [row for row in held if self._is_comment(row[1])]
        return [row for row in held if not self._is_comment(row[1])]

    def _repeat_header(self, title: Sequence[Row], header: Row) -> None:
        """Files that were joined repeat their header. One name alone may head other data."""
        layout = headers.named_layout(header, self._names)
        is_titled = any(not (is_comment(cells) or is_rule(cells)) for _, cells in title)
        is_same = list(map(folded, layout.names)) == list(map(folded, self.layout.names))
        if len(self._names) == 1 and (is_titled or not is_same):
            message = f"row {header[0]} heads a second table that also has {quoted(self._names[0])}"
            raise DataError(message, "give each a file of its own, or join them under one header")
        if is_same:
            layout = replace(self.layout, above=header[0])
        else:
            headers.check_unique(layout, self._names)
        self._head(layout)

    def _is_misaligned(self, cells: Sequence[Cell]) -> bool:
        """Tells whether the cells of a row may have slipped into other columns."""
        layout, separator = self.layout, self.grid.separator
        if separator == SPACES:
            # A run that is not yet made ends early.
            is_pending = len(self._names) > 1 and len(cells) <= max(layout.places)
            return len(cells) != layout.width and not (is_pending and all(map(is_number, cells)))
        # A decimal comma pushes digits under the separator that ends the header.
        after = max(layout.places) + 1
        is_last = separator == "," and layout.names and not any(layout.names[after:])
        if is_last and str(cell_at(cells, after)).isdigit():
            return True
        return bool(separator) and any(cells[layout.width :])

    def _check_cells(self, row: Row) -> None:
        number, cells = row
        if not self._is_misaligned(cells):
            return
        fix = {
            ",": "a comma in a number splits it in two: quote such cells, or separate with `;`",
            SPACES: "line the cells up under their names, or save it as CSV",
        }.get(self.grid.separator, "put quotation marks around a cell that holds the separator")
        width = sum(map(bool, self.layout.names)) if len(cells) == self.layout.width else 0
        has = f"row {number} has {counted(len(cells), 'cell')}"
        raise DataError(f"{has}, but the table has {width or self.layout.width} columns", fix)

    def _check_summaries(self, last: Iterable[Row]) -> None:
        """A total or a mean at the foot of a column is not an observation."""
        for number, cells in last:
            labels = (_SUMMARY.fullmatch(str(x)) for x in cells[: max(self.layout.places)])
            at, label = next(((at, x) for at, x in enumerate(labels) if x), (0, None))
            if not (label and any(is_number(cell_at(cells, x)) for x in self.layout.places)):
                continue
            message = f"row {number} is labelled {quoted(label[0])}, like a summary of the others"
            # Among other labels, `Max` may be a name.
            if not label["name"] or is_figure(cell_at(self._first, at)):
                raise DataError(message, "remove the row if it is one, or else change its label")
            self.warnings.append(f"{message}, but is read as an observation")


def _words(cells: Sequence[Cell]) -> int:
    return sum(len(str(each).split()) for each in cells if not (is_figure(each) or is_datum(each)))


def _is_word(label: Cell) -> bool:
    """Tells a label such as `Humidity` from one such as `B`, `S12` or a date."""
    return len(str(label)) > 2 and not _DIGITS.search(headers.BRACKETED.sub(r"\1", str(label)))


def _is_widths(cells: Sequence[Cell]) -> bool:
    return len(cells) > 1 and all(_WIDTH.fullmatch(str(each)) for each in cells)
