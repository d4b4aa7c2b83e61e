"""Reads the sheets of an xlsx workbook with calamine, and picks the one that is meant."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import takewhile
from typing import Any

from python_calamine import (
    CalamineError,
    CalamineWorkbook,
    CellError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from imprel.compiler.data import headers
from imprel.compiler.data.cells import Cell, Percentage, Row, Unusable
from imprel.compiler.data.observations import DataError, quoted
from imprel.compiler.data.tables import Grid, Options
from imprel.compiler.data.workbook_marks import Mark, marks_of
from imprel.dsl.limits import MAX_WORKBOOK_BYTES

_DAMAGE = (
    *(CalamineError, zipfile.BadZipFile, zlib.error, SyntaxError, OSError, EOFError),
    *(LookupError, ValueError, OverflowError, RuntimeError),
)
_NO_VALUE = Unusable(
    "a formula whose value was never saved; open the workbook in a spreadsheet and save it again"
)


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except _DAMAGE as error:
        message = f"the file is damaged, or is not an xlsx workbook: {quoted(error)}"
        raise DataError(message, "save it again as xlsx or CSV") from None


class _Sheet:
    def __init__(self, book: CalamineWorkbook, zipped: zipfile.ZipFile, at: int, skip: int) -> None:
        self._book, self._zipped, self._skip = book, zipped, skip
        self.position, self.title = at + 1, book.sheets_metadata[at].name
        self.is_hidden = book.sheets_metadata[at].visible != SheetVisibleEnum.Visible

    @cached_property
    def _content(self) -> tuple[dict[int, dict[int, Mark]], Any]:
        marks = marks_of(self._zipped, self.title)
        return marks, self._book.get_sheet_by_name(self.title, load_merged_cells=False)

    def rows(self, skip: int) -> Iterator[Row]:
        with _reporting_damage():
            marks, sheet = self._content
            # Calamine gives the empty rows above the cells, but not the empty columns beside them.
            margin: list[Cell] = [""] * (sheet.start or (0, 0))[1]
            found = iter(sheet.iter_rows(preserve_errors=True) if sheet.start else ())
            for number in range(1, max((sheet.end or (0, 0))[0] + 1, *marks, 0) + 1):
                cells = margin + [x if type(x) is float else _cell(x) for x in next(found, ())]
                for at, mark in marks.get(number, {}).items():
                    cells += [""] * (at + 1 - len(cells))
                    if mark is Mark.NOT_COMPUTED:
                        cells[at] = _NO_VALUE
                    elif isinstance(cells[at], float):
                        cells[at] = Percentage(cells[at])
                while cells and cells[-1] == "":
                    cells.pop()
                if number > skip:
                    yield number, cells

    @cached_property
    def sample(self) -> list[Row]:
        return headers.sample_of(self.rows(self._skip))


def _cell(value: object) -> Cell:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, CellError):
        return value.value
    if isinstance(value, bool):
        return Unusable(f"the truth value {str(value).upper()}, which is not a number")
    if isinstance(value, int):
        return float(value)
    return Unusable(f"the date or time {value}, which is not a number")


def workbook_grid(content: bytes, options: Options) -> Grid:
    for name in ("separator", "encoding"):
        if getattr(options, name):
            raise DataError(f"`{name}=` is for text files, and this is a workbook")
    with _reporting_damage():
        zipped = zipfile.ZipFile(io.BytesIO(content))
        if sum(each.file_size for each in zipped.infolist()) > MAX_WORKBOOK_BYTES:
            message = (
                f"the workbook is too large: it unpacks to more than {MAX_WORKBOOK_BYTES:,} bytes"
            )
            raise DataError(message, "save the one sheet as CSV")
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    kinds = enumerate(each.typ for each in book.sheets_metadata)
    cells = (at for at, kind in kinds if kind == SheetTypeEnum.WorkSheet)
    sheet = _chosen([_Sheet(book, zipped, at, options.skip) for at in cells], options)
    if not options.names:
        layout = headers.layout_by_position(sheet.sample, options.position, options.missing)
    elif found := headers.layout_by_names(sheet.sample, options.names):
        headers.check_unique(layout := found, options.names)
    else:
        raise headers.no_such_column(options.names, sheet.sample)
    warnings = []
    if isinstance(options.sheet, int) and sheet.position != options.sheet:
        warnings.append(f"hidden sheets and charts do not count towards `sheet={options.sheet}`")
    above = takewhile(lambda row: row[0] <= max(layout.above, options.skip), sheet.rows(0))
    title = [" ".join(map(headers.as_name, cells)) for _, cells in above]
    return Grid(sheet.rows(options.skip), sheet.sample, layout, title, "", sheet.title, warnings)


def _chosen(sheets: list[_Sheet], options: Options) -> _Sheet:
    """A hidden sheet is read only if it is named."""
    wanted = options.sheet
    shown = [each for each in sheets if not each.is_hidden]
    titles = headers.quoted_names([each.title for each in shown])
    if isinstance(wanted, str):
        shown = [each for each in sheets if headers.folded(each.title) == headers.folded(wanted)]
    if wanted is not None:
        if not (found := shown if isinstance(wanted, str) else shown[wanted - 1 :]):
            raise DataError(f"there is no sheet {quoted(wanted)} (it has {titles})")
        return found[0]
    if not (filled := [each for each in shown if each.sample]):
        hidden = [each.title for each in sheets if each.is_hidden]
        fix = f'to read a hidden sheet, name it: `sheet="{hidden[0]}"`' if hidden else None
        raise DataError("the workbook is empty", fix)
    if options.names:
        filled = [x for x in filled if headers.layout_by_names(x.sample, options.names)] or filled
    if len(filled) > 1:
        fix = f'pick one, as in `sheet="{filled[0].title}"`'
        raise DataError(f"it has the sheets {titles}", fix)
    return filled[0]
