"""Reads saved results back."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias, get_args, get_type_hints

from imprel.answers.details import Record, from_plain
from imprel.answers.results import Distribution, Result
from imprel.answers.shown import FilePath
from imprel.answers.studies import (
    Comparison,
    Design,
    Disagreement,
    Effect,
    Proposal,
    Sensitivity,
    Sweep,
    by_limit,
)
from imprel.backends.core.errors import UsageError
from imprel.backends.core.result import Bound, DesignPoint, Level, Quantile
from imprel.output.storage import FORMAT

Saved: TypeAlias = Result | Distribution | Sweep | Comparison | Sensitivity | Design

_TYPES = {"backend": str, "seed": int, "calls": int, "seconds": float, "unit": str, "details": dict}
_TYPES |= {"relaxed": bool, "proved": bool, "converged": bool, "warnings": list}


def load_results(path: FilePath) -> list[Saved]:
    """What `--json` or `to_json()` wrote: one item for each limit state or quantity."""
    try:
        # Given bytes, json tells UTF-8 from the UTF-16 that PowerShell redirects into.
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not JSON: {error}") from None
    version = document.get("format") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise UsageError(f"{path} holds no imprel results: it has no format number")
    if version > FORMAT:
        raise UsageError(f"{path} is in format {version}, which needs a newer imprel")
    try:
        return _items(document)
    except KeyError as error:
        raise UsageError(f"{path} is damaged: the key {error} is missing") from None
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise UsageError(f"{path} is damaged: {error}") from None


def _items(document: Mapping[str, Any]) -> list[Saved]:
    if all(record["question"] == "cdf" for record in document["results"]) and document["results"]:
        return [_distribution(record) for record in document["results"]]
    results = [_result(record) for record in document["results"]]

    def of(limit: str) -> tuple[Result, ...]:
        return tuple(each for each in results if each.limit == limit)

    if design := document.get("design"):
        optimistic = design["optimistic"] and from_plain(Proposal, design["optimistic"])
        curve = tuple(map(tuple, design["curve"]))
        return [
            from_plain(Design, design, results=tuple(results), optimistic=optimistic, curve=curve)
        ]
    if "comparisons" in document:
        return [_comparison(each, of(each["limit"])) for each in document["comparisons"]]
    if "sensitivities" in document:
        return [
            Sensitivity(
                of(each["limit"])[0], tuple(map(_effect, each["effects"])), tuple(each["warnings"])
            )
            for each in document["sensitivities"]
        ]
    return list(by_limit(results))


def _comparison(record: Mapping[str, Any], results: tuple[Result, ...]) -> Comparison:
    """The file has only the sentence of a disagreement, with its backends in backticks."""
    found = (Disagreement.between(re.findall("`(.*?)`", x), x) for x in record["disagreements"])
    return from_plain(Comparison, record, results=results, disagreements=tuple(found))


def _solved(kind: type[Record], record: Mapping[str, Any], **converted: Any) -> Record:
    for key, wanted in _TYPES.items():
        _checked(record[key], wanted, key)
    return _with_bounds(kind, record, record, warnings=tuple(record["warnings"]), **converted)


def _with_bounds(
    kind: type[Record], record: Mapping[str, Any], run: Mapping[str, Any], **converted: Any
) -> Record:
    is_probability = kind is Level or run["question"] == "failure"
    limits = (0.0, 1.0) if is_probability else (-math.inf, math.inf)
    keys = (key for key, of in get_type_hints(kind).items() if of is Bound)
    bounds = {key: _bound(record[key], key.endswith("upper"), limits, run) for key in keys}
    return from_plain(kind, record, **bounds, **converted)


def _checked(value: Any, kind: type, key: str) -> Any:
    if type(value) is not kind and (kind, type(value)) != (float, int):
        raise ValueError(f"`{key}` cannot be {value!r}")
    return value


def _bound(
    record: Mapping[str, Any], is_upper: bool, limits: tuple[float, float], run: Mapping[str, Any]
) -> Bound:
    numbers = zip((record["value"], *record["ci"]), record.get("infinite", (0, 0, 0)), strict=True)
    value, low, high = (
        sign * math.inf if sign else _checked(each, float, "value") for each, sign in numbers
    )
    points = tuple(from_plain(DesignPoint, each) for each in record.get("design_points", ()))
    # A result that was stored without an outer bound has one only if it rests on no search.
    outer = record.get("outer", (low, high)[is_upper] if run["proved"] else None)
    outer = limits[is_upper] if outer is None else _checked(outer, float, "outer")
    return Bound(value, (low, high), record["beta"], record["attained_at"], points, outer)


def _result(record: Mapping[str, Any]) -> Result:
    if record["question"] not in get_args(get_type_hints(Result)["question"]):
        raise ValueError(f"`question` cannot be {record['question']!r}")
    return _solved(Result, record)


def _distribution(record: Mapping[str, Any]) -> Distribution:
    levels = tuple(_with_bounds(Level, each, record) for each in record["levels"])
    quantiles = tuple(_with_bounds(Quantile, each, record) for each in record["quantiles"])
    return _solved(Distribution, record, levels=levels, quantiles=quantiles)


def _effect(record: Mapping[str, Any]) -> Effect:
    low, high = record["ci"]
    return from_plain(Effect, record, ci=(low, high), result=_result(record["result"]))
