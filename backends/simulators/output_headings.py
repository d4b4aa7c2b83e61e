"""Judges the text above a table's rows: is it that table's own, or did an empty one come first?"""

import re
from collections.abc import Sequence

from imprel.backends.simulators.output_lines import FILLER, cells_of, separator_of

# What a title may have, and a column's heading has not: spaced letters, or a measured value.
_TITLE = re.compile(r"\b\w \w \w {2,}\w \w\b|\s\d*\.\d+[eE][-+]")
_PROSE = re.compile(r"(?i)\w (at|of|for|on|per|not|found|are|were) \w|^\W*no [a-z]{4}")
# What qualifies the title above it: settings such as `LOAD STEP= 1`, or words on units and axes.
_REMARK = re.compile(
    r"(?i)(\s*(load |sub ?)?(step|case|time|increment|mode|units?)\s*[=:]\s*\S+)+\s*$"
    r"|\s*(the following|(all )?(values|results|units) (are )?in)\b"
)
_UNIT = re.compile(r"\(.*?\)|\[.*?\]")
# The name of a first column. It starts the headings of a table, and is never their second line.
_KEY = re.compile(r"(?i)(node|elem|element|joint|member|grid|index)s?\W*")
_COLUMN_GAP = re.compile(r"(?<=\S)(?:\s{2,}|\t)(?=\S)")


def names_in(heading: str, row: str) -> list[str]:
    return cells_of(heading.strip().lstrip("#"), like=row)


def intruder(headings: Sequence[str], row: str, is_column: bool) -> str | None:
    """Gives the first text between the marked line and this row that may be another table's.

    Remarks may come first. Then the headings stand together, and may end in a line of one word.
    """
    mark, *lines = headings
    width = len(cells_of(row))

    def heads_columns(line: str) -> bool:
        names = names_in(line, row)
        parted = len(names) > 1 if separator_of(row) else _COLUMN_GAP.search(line)
        is_as_wide = width in (len(names), len(names_in(_UNIT.sub("", line), row)))
        # Names of several words make more words than there are columns.
        is_as_wide = is_as_wide or (len(names) > width > 2 and bool(_KEY.fullmatch(names[0])))
        return bool(parted or (is_as_wide and not _PROSE.search(line))) and not _TITLE.search(line)

    in_columns = len(_COLUMN_GAP.findall(mark)) > 1 and not re.search(r"\b\d", mark)
    above = [mark] if is_column or (in_columns and heads_columns(mark)) else []
    is_closed = False
    for line in lines:
        if FILLER.fullmatch(line):
            # A rule under fewer names than there are columns only groups them.
            is_whole = bool(above) and len(names_in(above[-1], row)) >= width
            is_closed = is_closed or is_whole or bool(above and not line.strip())
            continue
        is_remark = _REMARK.match(line) and line.split()[0] != mark.split()[0]
        is_units = FILLER.fullmatch(_UNIT.sub("", line)) or names_in(line, row)[:1] == ["-"]
        if is_units or (is_remark and not above):
            continue
        ends_a_name = above and len(line.split()) == 1 and _indent(line) > _indent(above[-1])
        if is_closed or not (ends_a_name or heads_columns(line)):
            return line
        keys = ("".join(names_in(each, row)[:1]) for each in (*above[:1], line))
        if above and all(map(_KEY.fullmatch, keys)):
            return line
        above.append(line)
    return None


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())
