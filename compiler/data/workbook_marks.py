"""Finds the cells of a sheet whose value alone would mislead, since calamine gives only values.

A formula that was never computed comes as a blank or as 0, and 12% comes as 0.12.
"""

import posixpath
import re
from enum import Enum, auto
from functools import lru_cache
from xml.etree import ElementTree
from zipfile import ZipFile

from imprel.compiler.data.observations import DataError
from imprel.dsl.limits import MAX_WORKBOOK_CELLS, MAX_WORKBOOK_PART

_BUILT_IN_PERCENTAGES = ("9", "10", "67", "68")
# In a number format, a quoted or escaped `%` is only a label.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')


class Mark(Enum):
    NOT_COMPUTED = auto()
    PERCENTAGE = auto()


def marks_of(zipped: ZipFile, title: str) -> dict[int, dict[int, Mark]]:
    """Gives them by the row, from 1, and the column, from 0."""
    names = {name.lower().replace("\\", "/"): name for name in zipped.namelist()}

    def tree(part: str) -> ElementTree.Element:
        if zipped.getinfo(names[part]).file_size > MAX_WORKBOOK_PART:
            raise _too_large(f"a part has more than {MAX_WORKBOOK_PART:,} bytes")
        return ElementTree.fromstring(zipped.read(names[part]))

    book, links = tree("xl/workbook.xml"), tree("xl/_rels/workbook.xml.rels")
    tabs = {x.get("name"): x.attrib for x in book.iterfind(".//{*}sheet")}
    link = {key.rpartition("}")[2]: value for key, value in tabs[title].items()}["id"]
    target = {each.get("Id"): each.attrib for each in links}[link]["Target"]
    percentages = _percentage_styles(tree("xl/styles.xml")) if "xl/styles.xml" in names else set()
    # Programs that write formulas without computing them store 0, and set this flag.
    is_stale = any(x.get("fullCalcOnLoad") in ("1", "true") for x in book.iterfind("{*}calcPr"))
    marks: dict[int, dict[int, Mark]] = {}
    number, width = 0, 0
    with zipped.open(names[posixpath.normpath(posixpath.join("/xl", target))[1:].lower()]) as sheet:
        for _, row in ElementTree.iterparse(sheet):
            if not row.tag.endswith("row"):
                continue
            number, at = int(row.get("r", number + 1)), -1
            for cell in row:
                at = _column(place.rstrip("0123456789")) if (place := cell.get("r")) else at + 1
                if not len(cell):
                    continue
                if number * (width := max(width, at + 1)) > MAX_WORKBOOK_CELLS:
                    raise _too_large(f"a sheet spans more than {MAX_WORKBOOK_CELLS:,} cells")
                if cell[0].tag.endswith("f"):
                    value = cell.findtext("{*}v")
                    is_zero = not value or (cell.get("t", "n") == "n" and not float(value))
                    if is_zero if is_stale else not value and cell.get("t") != "str":
                        marks.setdefault(number, {})[at] = Mark.NOT_COMPUTED
                        continue
                if cell.get("s", "0") in percentages:
                    marks.setdefault(number, {})[at] = Mark.PERCENTAGE
            row.clear()
    return marks


def _percentage_styles(styles: ElementTree.Element) -> set[str]:
    codes = dict.fromkeys(_BUILT_IN_PERCENTAGES, "%")
    for each in styles.iterfind("{*}numFmts/*"):
        codes[each.attrib["numFmtId"]] = _LITERAL.sub("", each.get("formatCode", ""))
    formats = (each.get("numFmtId", "0") for each in styles.iterfind("{*}cellXfs/*"))
    return {str(at) for at, each in enumerate(formats) if "%" in codes.get(each, "")}


@lru_cache(maxsize=1024)
def _column(letters: str) -> int:
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _too_large(reason: str) -> DataError:
    return DataError(f"the workbook is too large: {reason}", "save the one sheet as CSV")
