"""Pairs times with flags of failure and with counts, as fleet records give them."""

import numpy as np

from imprel.compiler.arrays import Floats, Indices
from imprel.compiler.data.observations import DataError, Observations
from imprel.dsl.limits import MAX_DATA_ROWS


def life_data(
    times: Observations, failed: Observations | None, counts: Observations | None
) -> Observations:
    """A flag of 0 censors its time from above, and a count stands for so many like rows."""
    values, sides = _in_order(times)
    if failed is not None:
        flags = _paired(times, failed, "failed")
        if len(wrong := flags[(flags != 0) & (flags != 1)]):
            fix = "write 1 for a failure, and 0 for a unit that was still working"
            raise DataError(f"`failed` holds {wrong[0]:g}, which is neither 0 nor 1", fix)
        if (clashes := np.where(flags == 1, sides > 0, sides < 0)).any():
            at = int(clashes.argmax())
            written = f"{'>' if sides[at] > 0 else '<'}{values[at]:g}"
            raise DataError(f"`failed` is {flags[at]:g} where the time is `{written}`")
        sides = np.where(flags == 0, 1, sides)
    if counts is not None:
        repeats = _paired(times, counts, "counts")
        if len(wrong := repeats[(repeats < 0) | (repeats % 1 != 0)]):
            raise DataError(f"`counts` holds {wrong[0]:g}, which is not a count")
        if repeats.sum() > MAX_DATA_ROWS:
            raise DataError(f"`counts` adds up to more than {MAX_DATA_ROWS:,}")
        rows = np.repeat(np.arange(len(values)), repeats.astype(int))
        values, sides = values[rows], sides[rows]
    if not (sides == 0).any():
        raise DataError("no time of failure is known, so no distribution can be fitted")
    above, below = values[sides > 0], values[sides < 0]
    return Observations(values[sides == 0], times.origin, above=above, below=below, sides=sides)


def _in_order(data: Observations) -> tuple[Floats, Indices]:
    """Gives every value or limit in the order of its rows, and the side on which it is censored."""
    sides = np.zeros(len(data), dtype=int) if data.sides is None else data.sides
    values = np.empty(len(data))
    values[sides == 0], values[sides > 0], values[sides < 0] = data.values, data.above, data.below
    return values, sides


def _paired(times: Observations, other: Observations, name: str) -> Floats:
    """A row may be empty in every column. A gap in one alone would shift the rows after it."""
    if unpaired := set(times.gaps) ^ set(other.gaps):
        message = f"entry {min(unpaired) + 1} is missing from only one of the data and `{name}`"
        raise DataError(f"{message}, so their rows do not pair", "complete that row, or remove it")
    if len(other) != len(times):
        raise DataError(f"there are {len(times):,} observations, but `{name}` has {len(other):,}")
    return other.values
