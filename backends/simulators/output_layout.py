"""Finds the tables in a program's output, and tells their rows from the text around them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby

from imprel.backends.simulators.failures import RunFailure
from imprel.backends.simulators.output_headings import intruder
from imprel.backends.simulators.output_lines import FILLER, cells_of, ends_of
from imprel.compiler.data import numerals

_PAGE_HEADING = re.compile(r"(?i)\b(page|seite)\b[\s:.]*\d")
# A Fortran listing starts a line with 1 for a new page, or with 0 for a blank line before it.
_CARRIAGE_CONTROL = re.compile(r"0\s*$|1(\s|$)")
_SPACED_LABEL = re.compile(r"0\s{20,}[^\W\d][^.]*$")
_MESSAGE = re.compile(
    r"(?i)\b(warning|continued|cont'?d)\b|\b(error|note|info|message)\s*[:!\d]|\*\s*(error|info)"
)
# No more lines of text than this are looked at, above a table or between two rows.
_MOST_TEXT = 50


@dataclass
class Table:
    # The lines above it, from the one that marks it on, and its first row as written.
    headings: list[str]
    first: str
    # The rest of the output, which `rows` reads once.
    lines: Iterator[str]
    # Why its cells cannot be trusted. This is known once its rows have been read.
    fault: str | None = None

    def rows(self) -> Iterator[list[str]]:
        first = last = cells_of(self.first)
        repeated = {each.strip() for each in self.headings}
        # The lines since the last row, and those of them that are new text.
        gap, texts = list[str](), list[str]()
        yield first
        for line in self.lines:
            if _SPACED_LABEL.match(line) and not _fits(cells_of(line), first):
                line = line[1:]
            fits = _fits(cells := cells_of(line), first)
            if _is_filler(line) or line.strip() in repeated:
                gap.append(line)
            elif not fits and self._starts_page(line, cells):
                gap.append("")
            elif not _is_row(cells, first):
                gap.append(line)
                texts.append(line)
            elif texts:
                if fits and _resumes(cells[0], first[0], last[0], gap, texts):
                    self.fault = f"the table is interrupted by {texts[0].strip()[:80]!r}"
                self.lines = chain([line], self.lines)
                break
            elif fits:
                gap.clear()
                yield (last := cells)
            else:
                shown = " ".join(cells)[:80]
                self.fault = self.fault or (
                    f"the table has {len(first)} columns, as in {self.first.strip()[:80]!r}, but "
                    f"not in the row {shown!r}"
                )
            if texts and len(gap) > _MOST_TEXT:
                break

    def _starts_page(self, line: str, cells: list[str]) -> bool:
        """Tells the heading of a page, which may start with a number, from a spoilt row."""
        is_control = self.first[0].isspace() and _CARRIAGE_CONTROL.match(line)
        is_dated = line.startswith("\f") and numerals.is_numeric(cells[0])
        is_worded = not cells[1:] or not all(map(numerals.is_numeric, cells[1:]))
        return bool(is_control or is_dated) and is_worded


def only_table(lines: Iterator[str]) -> Iterator[Table]:
    """The table of an output that must have just one. The caller reads its rows."""
    if not (table := _first_table([], lines)):
        raise RunFailure("the output has no table")
    yield table
    if _first_table([], table.lines):
        raise RunFailure("the output has several tables; say which with `below=`")


def tables_below(mark: str, lines: Iterator[str], is_column: bool) -> Iterator[Table]:
    """The first table below each line that holds the mark. The caller reads each one's rows."""
    word, count = mark.split()[0], 0

    def section_of(line: str) -> int:
        nonlocal count
        count += word in line and bool(ends_of(mark, line))
        return count

    # A line with no rows below it merely mentions the mark, unless one so worded has had rows.
    worded: set[str] = set()
    empty = None
    for section in (group for number, group in groupby(lines, section_of) if number):
        line = next(section)
        wording = " ".join(re.sub(r"[-+.\d]+", " ", line).split())
        fault = f"there is no table below {line.strip()[:80]!r}"
        if not (table := _first_table([line], section)):
            empty = fault if wording in worded or not worded else empty
            continue
        if text := intruder(table.headings, table.first, is_column):
            table.fault = (
                f"{fault}, as {text.strip()[:80]!r} comes before any row; let `below=` name the "
                "title just above the table's headings"
            )
        worded.add(wording)
        empty = None
        yield table
    if empty or not count:
        raise RunFailure(empty or f"the output does not hold {mark!r}")


def _first_table(headings: list[str], lines: Iterator[str]) -> Table | None:
    # A line such as `Step 2` is a title or the first row, as the line after it will show.
    undecided = None
    for line in lines:
        if _is_filler(line) or _SPACED_LABEL.match(line):
            if FILLER.fullmatch(line) and not FILLER.fullmatch(headings[-1] if headings else ""):
                headings.append(line)
            continue
        cells = cells_of(line)
        numbered = bool(cells) and numerals.is_numeric(cells[0])
        is_row = numbered or (len(cells) > 1 and all(map(numerals.is_numeric, cells[1:])))
        if undecided and is_row and not (numbered and len(cells) != 2):
            doubt = f"{undecided.strip()!r} may be a title or a row" if numbered else None
            return Table(headings, undecided, chain([line], lines), doubt)
        if is_row and (numbered or len(cells) > 2):
            return Table(headings, line, lines)
        undecided = line if is_row else None
        if not is_row and len(headings) < _MOST_TEXT:
            headings.append(line)
    return Table(headings, undecided, lines) if undecided else None


def _is_filler(line: str) -> bool:
    return bool(FILLER.fullmatch(line) or _PAGE_HEADING.search(line))


def _is_row(cells: list[str], first: list[str]) -> bool:
    """A row with a word in place of a number must fail the run, not end the table unseen."""
    if cells and numerals.is_numeric(cells[0]):
        return True
    labelled = not numerals.is_numeric(first[0])
    return labelled and len(cells) == len(first) and any(map(numerals.is_numeric, cells))


def _fits(cells: list[str], first: list[str]) -> bool:
    """Tells whether a line is as wide as the first row, with numbers in most of the same places."""
    if len(cells) != len(first):
        return False
    if all(map(numerals.is_number, cells)):
        return True
    pairs = zip(cells[1:], first[1:], strict=True)
    places = [(cell, above) for cell, above in pairs if numerals.is_number(above)]
    # Beside words, a year under a measured value shows a date.
    kept = [
        numerals.is_number(x) and not (numerals.YEAR.fullmatch(x) and "." in y) for x, y in places
    ]
    return all(numerals.is_number(x) for x, _ in places) or 2 * sum(kept) >= len(kept)


def _resumes(key: str, first: str, last: str, gap: Sequence[str], texts: Sequence[str]) -> bool:
    """Tells whether the row with this key carries on a table that the texts in the gap broke into.

    Among named rows, the text may be a row with a long name.
    """
    if not (numerals.is_finite(key, ".") and numerals.is_finite(last, ".")):
        is_row = any(map(numerals.is_number, cells_of(texts[0])[-1:]))
        return key != first and is_row and gap[-1] == texts[0]
    step = numerals.finite_value(key) - numerals.finite_value(last)
    blocks = sum(is_text for is_text, _ in groupby(gap, texts.__contains__))
    if step <= 0 or blocks > 1:
        return False
    if len(gap) == 1 or _MESSAGE.search(texts[0]):
        return True
    # Another table has new headings under its title, or only a blank line.
    after = gap[gap.index(texts[-1]) + 1 :]
    return step == 1 and (not all(map(FILLER.fullmatch, after)) or gap[-1:] == texts)
