"""Finds the tables in a program's output, and tells their rows from the text around them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, filterfalse, groupby

from imprel.backends.simulators.failures import RunFailure
from imprel.backends.simulators.output_lines import cells_of, ends_of, separator_of
from imprel.compiler.data import numerals

# Blank lines and rules do not end a table.
_FILLER = re.compile(r"[-=_+|#:\s]*")
_PAGE_HEADING = re.compile(r"\bpage\b[\s:.]*\d+(?:\s*(?:of|/)\s*\d+)?\W*$", re.IGNORECASE)
# A Fortran listing starts a line with 1 for a new page, or with 0 for a blank line before it.
_CARRIAGE_CONTROL = re.compile(r"[01]\s*")
_SPACED_LABEL = re.compile(r"0\s{20,}[^\W\d][^.]*$")
# What a title may have, and a column's heading has not: spaced letters, or a measured value.
_TITLE = re.compile(r"\b\w \w \w {2,}\w \w\b|\s\d*\.\d+[eE][-+]")
_COLUMN_GAP = re.compile(r"(?<=\S)(?:\s{2,}|\t)(?=\S)")
_UNIT = re.compile(r"\(.*?\)|\[.*?\]")
_MOST_HEADINGS = 50


@dataclass
class Table:
    # The lines above it, from the one that marks it on, and its first row as written.
    headings: list[str]
    first: str
    # The rest of the output, which `rows` reads once.
    lines: Iterator[str]
    # Why its cells cannot be trusted. This is known once its rows have been read.
    fault: str | None = None

    def names_in(self, heading: str) -> list[str]:
        return cells_of(heading.strip().lstrip("#"), like=self.first)

    def rows(self) -> Iterator[list[str]]:
        first = last = cells_of(self.first)
        repeated = {each.strip() for each in self.headings}
        text = None
        yield first
        for line in self.lines:
            if self.first[0].isspace() and _CARRIAGE_CONTROL.fullmatch(line):
                continue
            if _SPACED_LABEL.match(line) and not _fits(cells_of(line), first):
                line = line[1:]
            if _is_filler(line) or line.strip() in repeated:
                if text:
                    break
            elif not _is_row(cells := cells_of(line), first):
                if text and len(cells) == len(first):
                    # A title and a heading have begun another table.
                    break
                text = text or line
            elif text:
                if _fits(cells, first) and _resumes(cells[0], first[0], last[0], text):
                    self.fault = f"the table is interrupted by {text.strip()[:80]!r}"
                self.lines = chain([line], self.lines)
                break
            elif _fits(cells, first):
                yield (last := cells)
            else:
                shown = " ".join(cells)[:80]
                self.fault = self.fault or (
                    f"the table has {len(first)} columns, as in {self.first.strip()[:80]!r}, but "
                    f"not in the row {shown!r}"
                )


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
        if text := _intruder(table, is_column):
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
            if not line.strip() and any(headings[-1:]):
                headings.append("")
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
        if not is_row and len(headings) < _MOST_HEADINGS:
            headings.append(line)
    return Table(headings, undecided, lines) if undecided else None


def _intruder(table: Table, is_column: bool) -> str | None:
    """Gives the first text between the mark and the rows that does not head their columns.

    Headings stand together, with no blank line among them, and may end in a line of one word.
    """
    mark, *lines = table.headings
    width = len(cells_of(table.first))

    def heads_columns(line: str) -> bool:
        names = table.names_in(line)
        parted = len(names) > 1 if separator_of(table.first) else _COLUMN_GAP.search(line)
        counts = len(names), len(table.names_in(_UNIT.sub("", line))) or width
        return bool(parted or width in counts) and not _TITLE.search(line)

    in_columns = len(_COLUMN_GAP.findall(mark)) > 1 and not re.search(r"\b\d", mark)
    if is_column or (in_columns and heads_columns(mark)):
        lines.insert(0, mark)
    paragraphs = [list(group) for is_text, group in groupby(lines, bool) if is_text]
    if len(paragraphs) != 1:
        return paragraphs[1][0] if paragraphs else None
    *above, last = paragraphs[0]
    continues = above and len(last.split()) == 1 and _indent(last) > _indent(above[-1])
    doubtful = (each for each in (above if continues else paragraphs[0]) if each is not mark)
    return next(filterfalse(heads_columns, doubtful), None)


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _is_filler(line: str) -> bool:
    return bool(_FILLER.fullmatch(line) or ("age" in line.lower() and _PAGE_HEADING.search(line)))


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
    kept = [numerals.is_number(cell) for cell, above in pairs if numerals.is_number(above)]
    return 2 * sum(kept) >= len(kept)


def _resumes(key: str, first: str, last: str, text: str) -> bool:
    """Tells whether the row with this key carries on a table that the text broke into.

    A new table starts its numbering again. Among named rows, the text may be one with a long name.
    """
    if numerals.is_finite(key, ".") and numerals.is_finite(last, "."):
        return numerals.finite_value(key) > numerals.finite_value(last)
    return key != first and any(map(numerals.is_number, cells_of(text)[-1:]))
