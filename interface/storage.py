"""Results as JSON and CSV."""

import csv
import io
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

from imprel.backends.result import Band, Bound, Run

FORMAT = 1
_FIRST_KEYS = (
    "question",
    "limit",
    "quantity",
    "unit",
    "backend",
    "seed",
    "calls",
    "seconds",
    "lower",
    "upper",
)


def to_json(results: Iterable[Run]) -> str:
    document = {"format": FORMAT, "results": [_record(result) for result in results]}
    return json.dumps(document, indent=2, allow_nan=False)


def _record(result: Run) -> dict[str, Any]:
    record = plain(result) | ({"question": "cdf"} if isinstance(result, Band) else {})
    return {key: record[key] for key in _FIRST_KEYS if key in record} | record


def plain(value: Any) -> Any:
    """Strict JSON has no infinity, so an unbounded end is null."""
    if is_dataclass(value):
        return {each.name: plain(getattr(value, each.name)) for each in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_cell(each) for each in row] for row in rows)
    return text.getvalue()


def _cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def band_to_csv(band: Band) -> str:
    def row(kind: str, at: float, lower: Bound, upper: Bound) -> list[object]:
        return [band.quantity, band.unit, kind, at, lower.value, upper.value, *lower.ci, *upper.ci]

    header = ["quantity", "unit", "kind", "at", "lower", "upper"]
    header += ["lower_ci_low", "lower_ci_high", "upper_ci_low", "upper_ci_high"]
    levels = band.levels
    return to_csv(
        [
            header,
            *(row("cdf", each.value, each.cdf_lower, each.cdf_upper) for each in levels),
            *(
                row("exceedance", each.value, each.exceedance_lower, each.exceedance_upper)
                for each in levels
            ),
            *(row("quantile", each.probability, each.lower, each.upper) for each in band.quantiles),
        ]
    )
