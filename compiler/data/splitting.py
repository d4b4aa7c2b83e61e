"""Splits lines of text into cells: at a separator, or at the spaces between columns."""

import csv
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from imprel.compiler.data.cells import Row, is_number, is_rule
from imprel.compiler.data.observations import DataError
from imprel.dsl.limits import MAX_DATA_LINE

# Separators that are not one character: none at all, any run of spaces, and a run of two or more.
WHOLE_LINE, SPACES, WIDE_SPACES = "", " ", "  "
_FIELDS = {
    WHOLE_LINE: re.compile(".+"),
    SPACES: re.compile('"[^"]*"(?![^ \t])|[^ \t]+'),
    WIDE_SPACES: re.compile("[^ \t]+(?: [^ \t]+)*"),
}
_PADDING = " \t\f\xa0\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"
# NumPy and gnuplot put `#` before a header, and Dakota `%`, where it names no column.
_MARKER = re.compile(r"^(\s*)[#%](?= )")


def lines_of(text: str) -> Iterator[str]:
    """Unlike `splitlines`, it does not copy the whole text at once."""
    start, count = 0, 0
    while start < len(text):
        end = text.find("\n", start + 2**16) + 1 or len(text)
        lines = text[start:end].removesuffix("\n").split("\n")
        if len(longest := max(lines, key=len)) > MAX_DATA_LINE:
            row = count + lines.index(longest) + 1
            raise DataError(f"row {row} has more than {MAX_DATA_LINE:,} characters")
        yield from lines
        start, count = end, count + len(lines)


@dataclass(frozen=True)
class Splitter:
    text: str
    separator: str
    skip: int
    # The numbers of cells that rows of data have, by which a marker is told from a name.
    widths: frozenset[int] = frozenset()
    # Where each column starts and ends, if the columns have fixed widths.
    starts: Sequence[int] = ()
    ends: Sequence[int] = ()

    @property
    def is_spaced(self) -> bool:
        return self.separator in (SPACES, WIDE_SPACES)

    def rows(self, width: int | None = None) -> Iterator[Row]:
        """With the table's width, it refuses a quoted cell that takes in other rows."""
        lines = islice(lines_of(self.text), self.skip, None)
        if self.separator not in _FIELDS:
            return self._delimited(lines, width)
        return enumerate(map(self._cells, lines), self.skip + 1)

    def _delimited(self, lines: Iterable[str], width: int | None) -> Iterator[Row]:
        # The csv module reads `"12"3` as 123. Quoted again, it stays the text that it is.
        mark = re.escape(self.separator)
        broken = re.compile(rf'(^|{mark})( *)"([-+\d.,eE ]+)"( *[-+.\deE][^"{mark}]*)(?={mark}|$)')
        if '"' in self.text:
            lines = ((broken.sub(r'\1\2"""\3""\4"', x) if '"' in x else x) + "\n" for x in lines)
        is_padded = any(each in self.text for each in _PADDING if each != self.separator)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        number = self.skip + 1
        try:
            for cells in reader:
                last = self.skip + reader.line_num
                if last > number and width and self._swallows_rows(cells, width):
                    raise csv.Error
                yield number, [cell.strip(_PADDING) for cell in cells] if is_padded else cells
                number = last + 1
        except csv.Error:
            message = f"row {number} opens a quotation mark that takes in the rows after it"
            raise DataError(message, "close it, or remove it") from None

    def _swallows_rows(self, cells: Sequence[str], width: int) -> bool:
        later = (line.split(self.separator) for line in "".join(cells).split("\n")[1:])
        return any(len(each) >= width - 1 and any(map(is_number, each)) for each in later)

    def _cells(self, line: str) -> list[str]:
        if ("#" in line or "%" in line) and self.is_spaced:
            line = self._unmarked(line)
        if self.separator == SPACES and line.isascii() and not (self.starts or '"' in line):
            return line.split()
        cells = self._placed(line) if self.starts else _FIELDS[self.separator].findall(line)
        cells = [cell.strip(_PADDING) for cell in cells]
        return list(map(_unquoted, cells)) if '"' in line else cells

    def _unmarked(self, line: str) -> str:
        """Moves a marker onto the first name, so that the names stand over their columns."""
        rest = _MARKER.sub(r"\1 ", line)
        before, after = (len(_FIELDS[self.separator].findall(each)) for each in (line, rest))
        if before in self.widths or (self.widths and after not in self.widths):
            return line
        return re.sub(r" (?=\S)", "#", rest, count=1) if rest != line else line

    def _placed(self, line: str) -> list[str]:
        """Puts each word in the one column that it touches. Otherwise it only splits the line."""
        words = list(_FIELDS[self.separator].finditer(line))
        cells: list[list[str]] = [[] for _ in self.starts]
        for word in words:
            at = bisect_right(self.ends, word.start())
            if at + 1 != bisect_left(self.starts, word.end()) or line.lstrip()[0] == "#":
                return [each[0] for each in words]
            cells[at].append(word[0])
        # Two numbers under one name show a row that was typed without regard to the columns.
        if any(len(each) > 1 and all(map(is_number, each)) for each in cells):
            return [each[0] for each in words]
        return [" ".join(each) for each in cells]

    def with_fixed_widths(self, header: int, rows: Sequence[Row]) -> "Splitter":
        """Finds the columns from the spaces that run down the header and these rows, if any do."""
        numbers = {header, *(number for number, _ in rows)}
        found = islice(enumerate(lines_of(self.text), 1), max(numbers))
        fields, lines = (
            _FIELDS[self.separator],
            {n: x for n, x in found if n in numbers or n == header + 1},
        )
        # A rule under the header marks the columns best, unless it is unbroken.
        rule = lines.get(header + 1, "").split()
        if header + 1 not in numbers and not (len(rule) > 1 and is_rule(rule)):
            lines.pop(header + 1, None)
        if header:
            lines[header] = self._unmarked(lines[header])
        if any("\t" in x for x in lines.values()) or not any("  " in x for x in lines.values()):
            return self
        starts, ends = list[int](), list[int]()
        for start, end in sorted(
            x.span() for line in lines.values() for x in fields.finditer(line)
        ):
            if ends and start <= ends[-1]:
                ends[-1] = max(end, ends[-1])
            else:
                starts.append(start)
                ends.append(end)
        fixed = replace(self, starts=starts, ends=ends)
        # Each column must have one name above it, or without a header one cell in some row.
        tops = [fields.findall(lines[header])] if header else [cells for _, cells in rows]
        if max(map(len, tops)) != len(starts) or (header and "" in fixed._placed(lines[header])):
            return self
        # A word with nothing under it, one space from another, is part of a longer name.
        placed = [fixed._placed(lines[number]) for number, _ in rows]
        is_empty = [not any(column) for column in zip(*placed, strict=False)]
        tight = (at for at in range(len(is_empty) - 1) if starts[at + 1] == ends[at] + 1)
        return self if any(is_empty[at] or is_empty[at + 1] for at in tight) else fixed


def _unquoted(cell: str) -> str:
    return cell[1:-1].strip(_PADDING) if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell
