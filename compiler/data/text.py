"""Tables in text files: which encoding and separator they have, and their rows."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from imprel.compiler.data import tables
from imprel.compiler.data.cells import Cell, Row, is_number
from imprel.compiler.data.columns import take_column
from imprel.compiler.data.observations import DataError, Observations
from imprel.compiler.data.tables import Layout, Options
from imprel.dsl.files import NotTextError, decode_text
from imprel.dsl.limits import MAX_DATA_LINE
from imprel.dsl.suggestions import counted

# Separators that are not one character: none at all, any run of spaces, and a run of two or more.
_WHOLE_LINE, _SPACES, _WIDE_SPACES = "", " ", "  "
_SEPARATORS = ("\t", ";", "|", ",", _SPACES, _WIDE_SPACES)
_FIELDS = {
    _WHOLE_LINE: re.compile(".+"),
    _SPACES: re.compile('"[^"]*"(?![^ \t])|[^ \t]+'),
    _WIDE_SPACES: re.compile("[^ \t]+(?: [^ \t]+)*"),
}
_SEP_LINE = re.compile(r'(?i)"?sep=([^\w\n"])"?[;,\t ]*(?=\n)')
_PADDING = " \t\xa0\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"
_FULL_WIDTH = {ord(plain) + 0xFEE0: plain for plain in "0123456789.+-"}
_CODE_PAGES = (
    *(f"cp{number}" for number in (*range(1252, 1259), 1250, 1251, 874, 932, 936, 949, 950)),
    *("cp850", "cp437", "cp866", "mac_roman"),
)
# Each separator and code page is tried on only this much, so that a large file is parsed once.
_SAMPLE_CHARACTERS = 200_000


def text_of(content: bytes, column: str | int | None) -> tuple[str, str | None, int]:
    """The text, any separator that a first line such as `sep=;` gives, and the lines to skip."""
    try:
        text = decode_text(content, _code_page(content, column))
    except NotTextError as error:
        raise DataError(f"the file {error}", "save it as CSV or xlsx") from None
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    declared = _SEP_LINE.match(text)
    return (text, declared[1], 1) if declared else (text, None, 0)


def read_text(content: bytes, origin: str, options: Options) -> Observations:
    text, declared, heading = text_of(content, options.column)
    given, skip = options.separator or declared, max(options.skip, heading)
    separators: tuple[str, ...] = _SEPARATORS if given is None else (given,)
    if given is None and options.decimal == ",":
        separators = (*(each for each in _SEPARATORS if each != ","), ",")
    samples = {each: _sample(text, each, skip) for each in (_WHOLE_LINE, *separators)}
    separator, layout = _arrangement(samples, given, options)
    rows = delimited_rows(text, separator, skip)
    body = [cells for number, cells in samples[separator] if number > layout.above]
    commas = any(_has_decimal_comma(cell) for cells in body for cell in cells)
    misalignment = _misalignment(separator, layout)
    found = take_column(rows, layout, origin, options, commas or separator == ";", misalignment)
    if given or options.decimal:
        return found
    if commas and separator == _WHOLE_LINE and not layout.names:
        doubt = 'its commas are read as decimal marks; confirm that with `decimal=","`, '
        doubt += 'or if they part two columns give `separator=","` and `column=`'
    elif separator == "," and _may_be_one_column(samples[_WHOLE_LINE], layout):
        doubt = 'its commas are read as parting two columns; confirm that with `separator=","`, '
        doubt += "or if they are decimal marks give the whole header as `column=`"
    else:
        return found
    return replace(found, warnings=(*found.warnings, doubt))


def _may_be_one_column(lines: Sequence[Row], layout: Layout) -> bool:
    """Whether the commas may be decimal marks, as in `81,33` below the header `load, kN`."""
    header = str(dict(lines).get(layout.above, [""])[0])
    below = (cells[0] for number, cells in lines if number > layout.above)
    return layout.index == 0 and ", " in header and all(is_number(each, ",") for each in below)


def _code_page(content: bytes, column: str | int | None) -> str:
    """Code pages agree on numbers, so the one that matters is that which spells the name."""
    if isinstance(column, str) and not column.isascii():
        head, name = content[:_SAMPLE_CHARACTERS], tables.folded(column)
        for page in _CODE_PAGES:
            if name in tables.folded(head.decode(page, errors="replace")):
                return page
    return _CODE_PAGES[0]


def _has_decimal_comma(cell: Cell) -> bool:
    return is_number(cell, ",") and not is_number(cell, ".")


def _lines(text: str) -> Iterator[str]:
    """Each line with its newline. Unlike `splitlines`, it does not copy the whole text."""
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        if end - start > MAX_DATA_LINE:
            row = text.count("\n", 0, start) + 1
            raise DataError(f"row {row} has more than {MAX_DATA_LINE:,} characters")
        yield text[start:end]
        start = end


def delimited_rows(text: str, separator: str, skip: int) -> Iterator[Row]:
    lines = itertools.islice(_lines(text), skip, None)
    if separator not in _FIELDS:
        return _delimited(lines, separator, skip)
    fields = _FIELDS[separator].findall
    return (
        (number, [_unquoted(cell) for cell in fields(line.rstrip("\n"))])
        for number, line in enumerate(lines, skip + 1)
    )


def _unquoted(cell: str) -> str:
    cell = cell.strip(_PADDING)
    return cell[1:-1].strip(_PADDING) if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _delimited(lines: Iterable[str], separator: str, skip: int) -> Iterator[Row]:
    # The csv module reads `"12"3` as 123. Quoted again, it stays the text that it is.
    mark = re.escape(separator)
    broken = re.compile(rf'(^|{mark})( *)"([-+\d.,eE ]+)"( *[-+.\deE][^"{mark}\n]*)(?={mark}|$)')
    lines = (broken.sub(r'\1\2"""\3""\4"', line) if '"' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = skip + 1
    try:
        for cells in reader:
            yield number, [cell.strip(_PADDING) for cell in cells]
            number = skip + reader.line_num + 1
    except csv.Error:
        raise _open_quote(number) from None


def _open_quote(number: int) -> DataError:
    message = f"row {number} opens a quotation mark that takes in the rows after it"
    return DataError(message, "close it, or remove it")


def _sample(text: str, separator: str, skip: int) -> list[Row]:
    """The first rows that are not blank. A wrong separator may not get far."""
    rows = delimited_rows(text, separator, skip)
    sample: list[Row] = []
    room = _SAMPLE_CHARACTERS
    try:
        for row in rows:
            room -= 1 + len(row[1])
            sample += [] if tables.is_blank(row[1]) else [row]
            if len(sample) == tables.SAMPLE_ROWS or room < 0:
                break
    except DataError:
        if separator == _WHOLE_LINE:
            raise
    return _without_hash(sample) if separator in (_SPACES, _WIDE_SPACES) else sample


def _without_hash(sample: list[Row]) -> list[Row]:
    """NumPy and gnuplot put `#` before a header, where it names no column."""
    width = len(sample[-1][1]) if sample else 0
    return [
        (number, cells[1:] if cells[0] == "#" and len(cells) == width + 1 else cells)
        for number, cells in sample
    ]


def _arrangement(
    samples: dict[str, list[Row]], given: str | None, options: Options
) -> tuple[str, Layout]:
    if not samples[_WHOLE_LINE]:
        raise DataError("the file is empty")
    column, likely = options.column, given or _likely_separator(samples, options.column)
    if not isinstance(column, str):
        return likely, tables.layout_by_position(samples[likely], column, options.missing)
    found = [
        (separator, layout)
        for separator in ([given] if given else samples)
        if (layout := _named(samples[separator], separator, column))
    ]
    if not found:
        raise tables.no_such_column(column, tables.names_in(samples[likely]))
    # No number may be left above the header. Of equals, the first is the likelier separator.
    separator, layout = min(found, key=lambda pair: (pair[1].first_number, -pair[1].above))
    tables.check_unique(layout, column)
    return separator, layout


def _named(sample: Sequence[Row], separator: str, name: str) -> Layout | None:
    commented = [(number, [_uncommented(cells[0]), *cells[1:]]) for number, cells in sample]
    layout = tables.layout_by_name(sample, name) or tables.layout_by_name(commented, name)
    if layout and separator in (_SPACES, _WIDE_SPACES):
        # Spaces also part the words of a name or a title, which the rows below do not line up with.
        body = (cells for number, cells in sample if number > layout.above)
        below = [
            len(cells) for cells in body if is_number(cells[0]) or any(map(is_number, cells[1:2]))
        ]
        shifted = dict(sample).get(int(min(layout.first_number, sample[-1][0])), ())
        if 2 * below.count(layout.width) < len(below):
            return None
        if len(shifted) != layout.width:
            return replace(layout, first_number=float("inf"))
    return layout


def _uncommented(cell: Cell) -> Cell:
    return cell.removeprefix("#").strip() if isinstance(cell, str) else cell


def _likely_separator(samples: dict[str, list[Row]], column: str | int | None) -> str:
    """By the rows that hold numbers, since a title may have any punctuation."""

    def splits(separator: str) -> int:
        rows = (cells for _, cells in samples[separator] if len(cells) > 1)
        return sum(any(map(is_number, cells)) for cells in rows)

    lines = [str(cells[0]) for _, cells in samples[_WHOLE_LINE]]
    whole = [is_number(line) and " " not in line for line in lines]
    counts = {each: splits(each) for each in samples if each != _WHOLE_LINE}
    most = max(counts.values())
    if any(whole) and 2 * sum(whole) >= most:
        # `1,5` is two cells below a header of two, or where the second is asked for.
        first = whole.index(True)
        two_names = first > 0 and "," in lines[first - 1] and "," in lines[first]
        if not (counts.get(",") and (two_names or (isinstance(column, int) and column > 1))):
            return _WHOLE_LINE
    return next((each for each, count in counts.items() if 2 * count > most), _WHOLE_LINE)


def _misalignment(separator: str, layout: Layout) -> Callable[[Row], DataError | None]:
    """Tells whether the cells of a row may have slipped into other columns."""
    width, spaced = layout.width, separator in (_SPACES, _WIDE_SPACES)
    named = max((at for at, name in enumerate(layout.names, 1) if name), default=width)
    is_last, is_quoted = separator == "," and layout.index + 1 == named, separator not in _FIELDS

    def fault(row: Row) -> DataError | None:
        number, cells = row
        if (spaced and len(cells) != width) or (len(cells) > width and any(cells[width:])):
            return _misaligned(row, separator, width)
        if is_last and named < len(cells) and str(cells[named]).isdigit():
            return _misaligned(row, separator, named)
        return (
            _open_quote(number) if is_quoted and _swallows_rows(cells, separator, width) else None
        )

    return fault


def _swallows_rows(cells: Sequence[Cell], separator: str, width: int) -> bool:
    """Whether a quoted cell runs on over a line that looks like a row."""
    text = "".join(cells)  # type: ignore[arg-type]
    if "\n" not in text:
        return False
    later = (line.split(separator) for line in text.split("\n")[1:])
    return any(len(each) >= width - 1 and any(map(is_number, each)) for each in later)


def _misaligned(row: Row, separator: str, width: int) -> DataError:
    number, cells = row
    fix = "put quotation marks around a cell that holds the separator"
    if separator == ",":
        fix = "a comma in a number splits it in two: quote such cells, or separate with `;`"
    elif separator in _FIELDS:
        fix = "with spaces between columns, every row needs every cell; or save it as CSV"
    cells_found = counted(len(cells), "cell")
    return DataError(f"row {number} has {cells_found}, but the table has {width} columns", fix)
