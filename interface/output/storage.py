"""Results as JSON and CSV. docs/formats.md describes both."""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

from imprel.answers.results import Distribution, Solved
from imprel.answers.studies import Comparison, Design, Sensitivity, Sweep
from imprel.backends.core.result import Bound
from imprel.dsl.printable import printable

FORMAT = 1
_FIRST_KEYS = ("question", "limit", "quantity", "unit", "backend", "seed", "calls", "seconds")
_CI_COLUMNS = ("lower_ci_low", "lower_ci_high", "upper_ci_low", "upper_ci_high")
_BOUND_COLUMNS = ("lower", "upper", *_CI_COLUMNS)
_RUN_COLUMNS = ("seed", "calls", "seconds", "relaxed", "proved", "converged")
_SD_COLUMNS = ("lower_observed_sd", "lower_reported_sd", "upper_observed_sd", "upper_reported_sd")


def to_json(answers: Sequence[object]) -> str:
    """Every result goes in `results`, and what a study found goes in a list beside that."""
    document: dict[str, Any] = {"format": FORMAT, "results": []}
    for each in answers:
        match each:
            case Sweep():
                document["results"] += each.results
            case Comparison():
                document["results"] += each.results
                keys = ("limit", "skipped", "failed", "disagreements")
                document.setdefault("comparisons", []).append({k: getattr(each, k) for k in keys})
            case Sensitivity(baseline, effects, warnings):
                document["results"].append(baseline)
                ranking = {"limit": baseline.limit, "effects": effects, "warnings": warnings}
                document.setdefault("sensitivities", []).append(ranking)
            case Design():
                document["design"] = _record(each)
                document["results"] += document["design"].pop("results")
            case _:
                document["results"].append(each)
    return json.dumps(_plain(document), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    """Strict JSON has no infinity, so an unbounded end is null."""
    if is_dataclass(value):
        return _plain(_record(value))
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _record(value: Any) -> dict[str, Any]:
    record = {each.name: getattr(value, each.name) for each in fields(value)}
    if isinstance(value, Distribution):
        record["question"] = "cdf"
    if isinstance(value, Bound):
        if not value.design_points:
            del record["design_points"]
        numbers = (value.value, *value.ci)
        if any(map(math.isinf, numbers)):
            record["infinite"] = [int(math.copysign(math.isinf(each), each)) for each in numbers]
    first = (*_FIRST_KEYS, "lower", "upper") if isinstance(value, Solved) else ()
    return {key: record[key] for key in first if key in record} | record


def to_csv(answers: Sequence[Any]) -> str:
    """Of distributions, or of comparisons."""
    if isinstance(answers[0], Distribution):
        header = ["quantity", "unit", "kind", "at", *_BOUND_COLUMNS]
        rows = [row for each in answers for row in _distribution_rows(each)]
    else:
        header = ["limit", "backend", *_BOUND_COLUMNS, *_RUN_COLUMNS, *_SD_COLUMNS, "note"]
        rows = [row for each in answers for row in _comparison_rows(each)]
    return csv_text([header, *rows])


def csv_text(rows: Iterable[Iterable[object]], separator: str = ",", decimal: str = ".") -> str:
    def cell(value: object) -> object:
        if isinstance(value, float):
            return repr(float(value)).replace(".", decimal)
        value = printable(value) if isinstance(value, str) else value
        # A spreadsheet would run text that starts like a formula.
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    writer.writerows(map(cell, each) for each in rows)
    return text.getvalue()


def _distribution_rows(band: Distribution) -> Iterator[list[object]]:
    def row(kind: str, at: float, lower: Bound, upper: Bound) -> list[object]:
        return [band.quantity, band.unit, kind, at, *_bound_cells(lower, upper)]

    for level in band.levels:
        yield row("cdf", level.value, level.cdf_lower, level.cdf_upper)
    for level in band.levels:
        yield row("exceedance", level.value, level.exceedance_lower, level.exceedance_upper)
    for each in band.quantiles:
        yield row("quantile", each.probability, each.lower, each.upper)


def _comparison_rows(comparison: Comparison) -> Iterator[list[object]]:
    for each in comparison:
        run = [getattr(each, name) for name in _RUN_COLUMNS]
        sds = repeats.sds if (repeats := each._typed.repeats) else [""] * len(_SD_COLUMNS)
        own = [found for found in comparison.disagreements if each.backend in found.backends]
        note = "; ".join([*own, *each.warnings])
        yield [each.limit, each.backend, *_bound_cells(each.lower, each.upper), *run, *sds, note]
    blanks = [""] * len(_BOUND_COLUMNS + _RUN_COLUMNS + _SD_COLUMNS)
    for word, reasons in (("skipped", comparison.skipped), ("failed", comparison.failed)):
        for name, why in reasons.items():
            yield [comparison.limit, name, *blanks, f"{word}: {why}"]


def _bound_cells(lower: Bound, upper: Bound) -> list[float]:
    return [lower.value, upper.value, *lower.ci, *upper.ci]
