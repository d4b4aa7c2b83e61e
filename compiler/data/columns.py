"""Takes one column of a table as observations: its values, its gaps and its censored cells."""

from array import array
from itertools import chain, pairwise

import numpy as np

from imprel.compiler.data.cells import CENSORED, Cell, Percentage, cell_at, is_missing, to_numbers
from imprel.compiler.data.files import open_table
from imprel.compiler.data.headers import as_name
from imprel.compiler.data.missing_codes import check_codes
from imprel.compiler.data.observations import DataError, Observations, on_skipped, quoted
from imprel.compiler.data.tables import Options


def read_column(content: bytes, origin: str, options: Options) -> Observations:
    table, missing = open_table(content, options), options.missing
    index = table.layout.places[0]
    cells: list[Cell] = []
    filled, empty, absent = array("l"), array("l"), list[int]()
    signs: dict[int, int] = {}
    for number, found in table:
        cell = found[index] if index < len(found) else ""
        if isinstance(cell, str) and (missing or not cell[:1].isdigit()):
            if not cell or is_missing(cell, missing):
                (absent if cell else empty).append(number)
                continue
            if limit := CENSORED.fullmatch(cell):
                signs[len(cells)], cell = 1 if limit[1][0] in ">≥" else -1, limit[2]
        cells.append(cell)
        filled.append(number)
    name = str(cell_at(table.layout.names, index))
    name = name.lstrip("# ") or name
    values = to_numbers(cells, filled, options.decimal, table.commas_likely)
    numbers, sides = np.array(filled), np.zeros(len(values), dtype=int)
    sides[list(signs)] = list(signs.values())
    coded = np.isin(values, [each for each in missing if not isinstance(each, str)]) & (sides == 0)
    if not (exact := ~coded & (sides == 0)).any():
        raise DataError(f"column {quoted(name) if name else index + 1} has no numbers")
    notes = sorted(number for number, _ in table.notes)
    if table.layout.width == 1:
        # In a table of one column, an empty cell is a blank row.
        taken = sorted([*filled, *absent, *notes]) if absent or notes else filled
        top = table.top or taken[0]
        pairs = pairwise(chain([top], (x for x in taken if top < x <= filled[-1])))
        empty = array("l", (gap for upper, lower in pairs for gap in range(upper + 1, lower)))
    absent = sorted([*absent, *numbers[coded].tolist()])
    remarks = [*table.grid.title, *(" ".join(map(as_name, row)) for _, row in table.notes)]
    warnings = [
        *table.warnings,
        *on_skipped("empty cell", "row", empty),
        *on_skipped("missing value", "row", absent),
        *on_skipped("note", "row", notes),
        *([] if options.has_no_codes else check_codes(values[exact], numbers[exact], remarks)),
    ]
    has_percentages = table.grid.sheet is not None and any(type(x) is Percentage for x in cells)
    if has_percentages:
        warnings.append("cells shown as percentages are read as fractions (12% is 0.12)")
    skipped = np.array(sorted([*empty, *absent]), dtype=int)
    gaps = np.searchsorted(numbers[~coded], skipped) + np.arange(len(skipped))
    sheet = f", sheet {table.grid.sheet}" if table.grid.sheet else ""
    return Observations(
        values[exact],
        f"{origin}{sheet}, column {name or index + 1}",
        tuple(warnings),
        values[sides > 0],
        values[sides < 0],
        tuple(gaps.tolist()),
        sides[~coded] if signs else None,
        tuple(table.headings[0]),
        has_percentages,
    )
