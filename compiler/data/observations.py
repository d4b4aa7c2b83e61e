"""A column of observations, and the checks on one that comes from Python."""

import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from imprel.compiler.arrays import Floats, Indices
from imprel.compiler.laws.confidence import Sample
from imprel.dsl.limits import MAX_DATA_ROWS
from imprel.dsl.source import Fault, Span
from imprel.dsl.suggestions import abridged, shortened

# Enough rows to find the cause, in a warning of one line.
_MOST_PLACES = 5
# Squares and sums of numbers up to this size do not overflow.
LARGEST_OBSERVATION = 1e150


class DataError(ValueError):
    """Observations cannot be read, or cannot give what is asked of them."""

    def __init__(self, message: str, fix: str | None = None) -> None:
        super().__init__(f"{message}; {fix}" if fix else message)
        self.message = message
        self.fix = fix


class Heading(NamedTuple):
    """A column's name, or what stands under it. Either may give the column's unit."""

    text: str
    row: int
    is_name: bool = False
    # Nothing else in its row shows that it is not a row of data.
    may_be_datum: bool = False


@dataclass(frozen=True, eq=False)
class Observations(Sample):
    """Its `values` are finite, and there is at least one."""

    # Where they came from, as in "wind.csv, column W".
    origin: str
    # What was skipped or assumed in reading them.
    warnings: tuple[str, ...] = ()
    # Censored observations: the limits that some are known to be above, and others below.
    above: Floats = field(default_factory=lambda: np.zeros(0))
    below: Floats = field(default_factory=lambda: np.zeros(0))
    # The places in the column, from 0, at which a value was missing.
    gaps: tuple[int, ...] = ()
    # For censored data, in the order of the rows: 1 for `above`, -1 for `below`, 0 for `values`.
    sides: Indices | None = None
    headings: tuple[Heading, ...] = ()
    # Whether a workbook shows some of them as percentages.
    has_percentages: bool = False
    # Slow results, such as fits, kept for when the model is compiled again.
    derived: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.values) + self.censored

    @property
    def censored(self) -> int:
        return len(self.above) + len(self.below)

    def require_exact(self, span: Span) -> None:
        if self.censored:
            message = (
                f"{self.censored:,} of the {len(self):,} values of `{span.quote}` are only limits, "
                "as `>500` is, and this cannot use them"
            )
            raise Fault(
                span, message, "`fit` can; dropping them, or their signs, would bias the result"
            )

    def over(self, threshold: float) -> "Observations":
        """Those that exceed it."""
        if (self.above < threshold).any() or (self.below > threshold).any():
            raise DataError("a censored value may lie on either side of the threshold")
        return Observations(self.values[self.values > threshold], self.origin, above=self.above)

    @cached_property
    def sd(self) -> float:
        if len(self.values) < 2:
            raise DataError("a spread needs at least 2 observations, but there is only 1")
        return super().sd


def quoted(text: object) -> str:
    return f"`{shortened(' '.join(str(text).split()))}`"


def not_a_number(text: str, row: int) -> DataError:
    fix = (
        "correct it; a value known only to exceed 500 is written `>500`, and one below 0.1 `<0.1`; "
        f'if nothing is known of it, give `missing="{shortened(text)}"`'
    )
    return DataError(f"row {row} has {quoted(text)}, which is not a number", fix)


def on_skipped(noun: str, place: str, positions: Sequence[int]) -> list[str]:
    """A warning such as "2 empty cells were skipped (rows 4, 9)", if any were."""
    if not positions:
        return []
    if len(positions) == 1:
        return [f"1 {noun} was skipped ({place} {positions[0]})"]
    shown = abridged([str(each) for each in positions[: _MOST_PLACES + 1]], _MOST_PLACES)
    return [f"{len(positions):,} {noun}s were skipped ({place}s {shown})"]


def from_python(given: object) -> Observations:
    """A copy of a list, an array or a pandas column. None, NaN and masked values are missing."""
    if isinstance(given, str | bytes | Mapping | Set) or not isinstance(given, Iterable):
        raise DataError(f"it must be a list, an array or a column, not {type(given).__name__}")
    if any(hasattr(each, "units") for each in (type(given), getattr(given, "dtype", None))) or (
        isinstance(given, np.ndarray) and hasattr(given, "unit")
    ):
        fix = "pass plain numbers, and declare their unit in the model, as in `data wind kN`"
        raise DataError("it carries a unit of its own", fix)
    values = _floats(given)
    if (large := np.abs(values) > LARGEST_OBSERVATION).any():
        raise DataError(f"the value at position {large.argmax()} is infinite or too large")
    missing = np.isnan(values)
    if missing.all():
        raise DataError("it has no numbers")
    gaps = tuple(np.flatnonzero(missing).tolist())
    warnings = tuple(on_skipped("missing value", "position", gaps))
    return Observations(values[~missing], "Python", warnings, gaps=gaps)


def _floats(given: Iterable[object]) -> Floats:
    items: Any = given
    if hasattr(given, "__array__"):
        items = np.asanyarray(given)
        if items.ndim == 0 or items.size != len(items):
            raise DataError(f"it must be one column, but its shape is {items.shape}")
        if items.dtype.kind in "mM":
            raise DataError("it holds dates or times, not numbers")
        items = np.ma.asarray(items).ravel()
        if items.dtype.kind in "fiu" and len(items) <= MAX_DATA_ROWS:
            return np.array(items.astype(float).filled(np.nan))
    return np.fromiter((_float(item, at) for at, item in enumerate(items)), float)


def _float(item: object, position: int) -> float:
    if position >= MAX_DATA_ROWS:
        raise DataError(f"it has more than {MAX_DATA_ROWS:,} values")
    if item is None or item is np.ma.masked or type(item).__name__ == "NAType":
        return math.nan
    if isinstance(item, bool | np.timedelta64) or not isinstance(item, numbers.Real | Decimal):
        kind = type(item).__name__
        raise DataError(
            f"the value at position {position} is {quoted(item)} ({kind}), not a number"
        )
    try:
        return float(item)
    except (OverflowError, ValueError):
        return math.inf
