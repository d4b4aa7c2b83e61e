"""Finds how the columns of a text file are separated, and which row is its header."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from imprel.compiler.data import headers
from imprel.compiler.data.cells import Row, is_comment, is_number
from imprel.compiler.data.headers import Layout
from imprel.compiler.data.observations import DataError
from imprel.compiler.data.splitting import SPACES, WHOLE_LINE, WIDE_SPACES, Splitter, lines_of
from imprel.compiler.data.tables import Grid, Options
from imprel.dsl.files import NotTextError, decode_text

_SEPARATORS = ("\t", ";", "|", ",", SPACES, WIDE_SPACES)
_SEP_LINE = re.compile(r'(?i)"?sep=([^\w\n"])"?[;,\t ]*(?=\n)')
_FULL_WIDTH = re.compile("[０-９．＋－]")
# Each separator is tried on only this many cells, so that a large file is parsed once.
_SAMPLE_CELLS = 200_000
_ENCODING = 'if it is in neither Unicode nor Windows-1252, give its code page: `encoding="cp1251"`'


class _Trial(NamedTuple):
    splitter: Splitter
    sample: list[Row]


def text_grid(content: bytes, options: Options) -> Grid:
    if options.sheet is not None:
        raise DataError("`sheet=` is for workbooks, and this is a text file")
    try:
        text = decode_text(content, options.encoding)
    except NotTextError as error:
        fix = 'save it as CSV or xlsx; UTF-16 with no byte-order mark takes `encoding="utf-16-le"`'
        raise DataError(f"the file {error}", None if options.encoding else fix) from None
    if not text.isascii():
        text = _FULL_WIDTH.sub(lambda wide: chr(ord(wide[0]) - 0xFEE0), text)
    declared = _SEP_LINE.match(text)
    given = options.separator or (declared[1] if declared else None)
    separators: Sequence[str] = _SEPARATORS if given is None else (given,)
    if options.decimal == ",":
        separators = sorted(separators, key=",".__eq__)
    skip = max(options.skip, bool(declared))
    trials = {each: _trial(Splitter(text, each, skip)) for each in (WHOLE_LINE, *separators)}
    if not trials[WHOLE_LINE].sample:
        raise DataError("the file is empty: it has no header and no numbers")
    arrange = _by_names if options.names else _by_position
    (splitter, sample), layout = arrange(trials, given, options)
    title = list(islice(lines_of(text), max(layout.above, skip)))
    separator = SPACES if splitter.is_spaced else splitter.separator
    doubts = () if given or options.decimal else _on_commas(trials, separator, layout)
    return Grid(splitter.rows(layout.width), sample, layout, title, separator, warnings=doubts)


def _on_commas(trials: Mapping[str, _Trial], separator: str, layout: Layout) -> list[str]:
    """`81,33` may be one number or two, alone or below the header `load, kN`."""
    lines = {number: str(cells[0]) for number, cells in trials[WHOLE_LINE].sample}
    below = [line for number, line in lines.items() if number > layout.above]
    has_commas = any(is_number(each, ",") and not is_number(each, ".") for each in below)
    if separator == WHOLE_LINE and not layout.names and has_commas:
        return [
            'its commas are read as decimal marks; confirm that with `decimal=","`, '
            'or if they part two columns give `separator=","` and `column=`'
        ]
    is_first = separator == "," and list(layout.places) == [0]
    if is_first and ", " in lines.get(layout.above, "") and all(is_number(x, ",") for x in below):
        return [
            'its commas are read as parting two columns; confirm that with `separator=","`, '
            "or if they are decimal marks give the whole header as `column=`"
        ]
    return []


def _trial(splitter: Splitter) -> _Trial:
    """Splits the first rows. A wrong separator may not get far."""

    def rows() -> Iterator[Row]:
        room = _SAMPLE_CELLS
        try:
            for row in splitter.rows():
                yield row
                if (room := room - 1 - len(row[1])) < 0:
                    return
        except DataError:
            if splitter.separator == WHOLE_LINE:
                raise

    sample = headers.sample_of(rows())
    is_rough = splitter.is_spaced and not splitter.widths
    if is_rough and (widths := frozenset(len(cells) for _, cells in _numeric(sample, 0))):
        return _trial(replace(splitter, widths=widths))
    return _Trial(splitter, sample)


def _numeric(sample: Sequence[Row], above: int) -> list[Row]:
    """Gives the rows that look like data."""
    rows = [x for x in sample if x[0] > above and not is_comment(x[1])]
    return [x for x in rows if any(map(is_number, x[1]))]


def _aligned(trial: _Trial, header: int) -> _Trial | None:
    """Makes the cells of a table with spaces fall under their names, or finds that they do not."""
    width = len(dict(trial.sample).get(header, ()))
    rows, filled = _numeric(trial.sample, header), {number for number, _ in trial.sample}
    if not (trial.splitter.is_spaced and rows):
        return trial
    # Another table, or a note, may stand below a blank line.
    end = next(number for number in range(rows[0][0], max(filled) + 2) if number not in filled)
    rows = [row for row in rows if row[0] < end]
    widths = [len(cells) for number, cells in trial.sample if header < number < end]
    if set(widths) != {width or widths[-1]}:
        fixed = trial.splitter.with_fixed_widths(header, rows)
        if fixed.starts:
            return _trial(fixed)
    # Spaces also part the words of a name or a title, which the rows below do not line up with.
    return trial if not header or 2 * sum(len(x) == width for _, x in rows) >= len(rows) else None


def _by_names(
    trials: Mapping[str, _Trial], given: str | None, options: Options
) -> tuple[_Trial, Layout]:
    names, found = options.names, []
    for trial in [trials[given]] if given else trials.values():
        layout = headers.layout_by_names(trial.sample, names)
        aligned = layout and _aligned(trial, layout.above)
        if aligned and (layout := headers.layout_by_names(aligned.sample, names)):
            first = dict(aligned.sample).get(int(min(layout.first_number, 2**62)), ())
            if aligned.splitter.is_spaced and len(first) != layout.width:
                layout = replace(layout, first_number=math.inf)
            found.append((aligned, layout))
    if not found:
        likely = trials[given or _likely_separator(trials, None)]
        error = headers.no_such_column(names, likely.sample, *(x.sample for x in trials.values()))
        is_ascii = likely.splitter.text.isascii() or "".join(names).isascii()
        raise error if is_ascii or options.encoding else DataError(error.message, _ENCODING)
    # No number may be left above the header. Of equals, the first is the likelier separator.
    trial, layout = min(found, key=lambda pair: (pair[1].first_number, -pair[1].above))
    headers.check_unique(layout, names)
    return trial, layout


def _by_position(
    trials: Mapping[str, _Trial], given: str | None, options: Options
) -> tuple[_Trial, Layout]:
    likely = given or _likely_separator(trials, options.position)
    choices = [trials[likely], *([trials[WIDE_SPACES]] if likely == SPACES and not given else [])]
    aligned = (
        _aligned(each, headers.header_of(each.sample, options.missing)[0][0]) for each in choices
    )
    trial = next((x for x in aligned if x and _numeric(x.sample, 0)), choices[0])
    return trial, headers.layout_by_position(trial.sample, options.position, options.missing)


def _likely_separator(trials: Mapping[str, _Trial], position: int | None) -> str:
    """Goes by the rows that hold numbers, since a title may have any punctuation."""

    def splits(separator: str) -> int:
        rows = (cells for _, cells in trials[separator].sample if len(cells) > 1)
        return sum(any(map(is_number, cells)) for cells in rows)

    lines = [str(cells[0]) for _, cells in trials[WHOLE_LINE].sample]
    whole = [is_number(line) and " " not in line for line in lines]
    counts = {each: splits(each) for each in trials if each != WHOLE_LINE}
    most = max(counts.values())
    if any(whole) and 2 * sum(whole) >= most:
        # `1,5` is two cells below a header of two, or where the second is asked for.
        first = whole.index(True)
        two_names = first > 0 and "," in lines[first - 1] and "," in lines[first]
        if not (counts.get(",") and two_names) and position in (None, 1):
            return WHOLE_LINE
    return next((each for each, count in counts.items() if 2 * count > most), WHOLE_LINE)
