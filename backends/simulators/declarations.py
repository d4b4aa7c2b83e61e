"""Looks among the runs made for two that contradict a declared direction."""

from collections.abc import Mapping
from itertools import islice

import numpy as np

from imprel.backends.simulators.ledger import as_rows
from imprel.compiler.externs import Extern, Group
from imprel.dsl.suggestions import abridged

# All pairs would take quadratic time, so each run meets only its sorted neighbours, and a
# subsample of 300 (90,000 pairs) is compared in full.
_MOST_RUNS = 100_000
_COMPARED_IN_FULL = 300
_NEIGHBOURS = 4
_MOST_MOVES_SHOWN = 12
# Output printed to six or seven digits can step the wrong way by this share of the values.
_NOISE = 1e-6


def contradiction(
    extern: Extern, output: Group, runs: Mapping[bytes, bytes]
) -> tuple[str, str] | None:
    """An element of an output, and in words two runs that order it otherwise than declared."""
    ways = np.array([each or 0 for each in extern.directions(output.places.start)])
    if not ways.any() or len(runs) < 2:
        return None
    rows = as_rows(b"".join(islice(runs, _MOST_RUNS)), len(ways))
    values = as_rows(b"".join(islice(runs.values(), _MOST_RUNS)), len(extern.outputs))
    values = np.where(np.isfinite(values), values, np.nan)[:, output.places]
    kept = ~np.isnan(values).all(axis=1)
    rows, values = rows[kept], values[kept]
    if len(values) < 2:
        return None
    sizes = (np.abs(each[~np.isnan(each)]) for each in values.T)
    noise = _NOISE * np.array([np.median(each) if each.size else 0.0 for each in sizes])
    rising, free = (rows * ways)[:, ways != 0], rows[:, ways == 0]
    # Runs can be compared only if the undeclared arguments agree, and sorting puts those together.
    order = np.lexsort([*rising.T, *free.T])
    pairs = [(order[:-gap], order[gap:]) for gap in range(1, _NEIGHBOURS + 1)]
    some = np.linspace(0, len(rows) - 1, min(len(rows), _COMPARED_IN_FULL)).astype(int)
    pairs.append((np.repeat(some, len(some)), np.tile(some, len(some))))
    for low, high in pairs:
        wrong = (values[low] - values[high] > noise).any(axis=1)
        low, high = low[wrong], high[wrong]
        wrong = (free[low] == free[high]).all(axis=1) & (rising[low] <= rising[high]).all(axis=1)
        low, high = low[wrong], high[wrong]
        if len(low):
            # The pair that differs in fewest arguments best shows which one is at fault.
            best = int((rows[low] != rows[high]).sum(axis=1).argmin())
            moves = [
                f"{each.name} from {first:.6g} to {second:.6g}"
                for each, first, second in zip(
                    extern.arguments, rows[low[best]], rows[high[best]], strict=True
                )
                if first != second
            ]
            element = int((values[low[best]] - values[high[best]] > noise).argmax())
            before, after = values[[low[best], high[best]], element]
            name = extern.outputs[output.places[element]].name
            moved = abridged(moves, _MOST_MOVES_SHOWN)
            return name, f"moving {moved} lowers it from {before:.6g} to {after:.6g}"
    return None
