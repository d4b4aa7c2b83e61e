"""`result.details`, to and from typed records. No other file of the interface knows its keys.

The dict is what a result keeps, so that a loaded one holds even the keys of a later release.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any, NamedTuple, TypeAlias, TypeVar

from imprel.answers.verdict import Decision, Verdict
from imprel.backends.core.result import Details, Figures

Record = TypeVar("Record")
Rows: TypeAlias = Sequence[Sequence[float]]
SIDES = ("lower", "upper")


@dataclass(frozen=True)
class SweepPoint:
    name: str
    value: float
    unit: str


@dataclass(frozen=True)
class Scatter:
    """One bound over repeated runs: how much it varied, and how much its intervals said."""

    values: list[float]
    observed_sd: float
    reported_sd: float


@dataclass(frozen=True)
class Repeats:
    runs: int
    lower: Scatter
    upper: Scatter

    @property
    def sds(self) -> list[float]:
        return [sd for x in (self.lower, self.upper) for sd in (x.observed_sd, x.reported_sd)]


@dataclass(frozen=True)
class Remarks:
    """What a study or a command adds to the details of a result."""

    interrupted: bool = False
    # How many later results Ctrl-C left unsolved.
    skipped: int = 0
    sweep: SweepPoint | None = None
    verdict: Verdict | None = None
    repeats: Repeats | None = None

    def as_dict(self) -> dict[str, Any]:
        found = {key: value for key, value in asdict(self).items() if value}
        if self.verdict is not None:
            found["verdict"]["outcome"] = self.verdict.outcome.value
        return found


class Curve(NamedTuple):
    x: Sequence[float]
    y: Sequence[float]


@dataclass(frozen=True)
class KrigingDesign:
    inputs: Sequence[str]
    # A row for each input, and a column for each true run.
    points: Rows
    values: Sequence[float]
    # How many runs the first design had.
    initial: int


class PredictorConfidence(NamedTuple):
    """An interval predictor's confidence against its reliability, and the point that was used."""

    curve: Curve
    reliability: float
    confidence: float


@dataclass(frozen=True)
class Before:
    """The answer without the observations."""

    converged: bool
    # Each bound's value and the ends of its interval.
    lower: Sequence[float] = ()
    upper: Sequence[float] = ()
    # Of a distribution: rows of a probability and the bounds on its quantile.
    quantiles: Rows = ()


@dataclass(frozen=True)
class WorstPair:
    """The failures under the worst copula of two variables."""

    variables: Sequence[str]
    # Rows of the scores at both ends of each side of a cell, and its failing mass.
    cells: Rows


@dataclass(frozen=True)
class Plane:
    """The limit state along the scores of two variables, through a design point."""

    variables: Sequence[str]
    point: Sequence[float]
    ends: Rows
    # At most zero where it fails. The first variable runs along each row.
    margins: Rows


@dataclass(frozen=True, kw_only=True)
class TypedDetails(Remarks):
    unquantified: bool
    guaranteed: bool
    confirmed: bool
    # "accepted" if the user named a surrogate, and "picked" if `auto` did.
    surrogate: str | None
    # The probability of an outcome with no value.
    undefined: float
    # How many runs failed and, if it is large, their share of the gap between the bounds.
    failed_runs: int
    gap_from_failures: float
    # For each table of runs, the arguments of those that it should get next.
    request: Mapping[str, Rows]
    method: Sequence[str]
    units: Mapping[str, str]
    # For each side that has them: rows of samples, value and interval; of threshold and chance.
    history: Mapping[str, Rows]
    levels: Mapping[str, Rows]
    # By variable, and then by side.
    fragility: Mapping[str, Mapping[str, Curve]]
    design: KrigingDesign | None
    guarantee: PredictorConfidence | None
    before: Before | None
    plane: Plane | None
    # The values have no known error.
    approximate: bool
    copula: WorstPair | None


def write_details(details: Details) -> dict[str, Any]:
    def merged(records: Sequence[Figures]) -> dict[str, Any]:
        return {key: value for each in records for key, value in asdict(each).items()}

    optional: dict[str, Any] = {"lower": merged(details.lower), "upper": merged(details.upper)}
    optional |= {"units": dict(details.units), **Remarks(details.interrupted).as_dict()}
    optional |= {"unquantified": details.unquantified, "guaranteed": details.guaranteed}
    optional |= {"confirmed": details.confirmed, "undefined": details.undefined}
    present = {key: value for key, value in optional.items() if value}
    return {"method": list(details.method), **present, **merged(details.figures)}


def read_details(details: Mapping[str, Any]) -> TypedDetails:
    def by_side(key: str) -> dict[str, Rows]:
        return {side: rows for side in SIDES if (rows := details.get(side, {}).get(key))}

    fragility: dict[str, dict[str, Curve]] = {}
    for side in SIDES:
        for name, curve in details.get("fragility", {}).get(side, {}).items():
            fragility.setdefault(name, {})[side] = Curve(curve["x"], curve["y"])
    verdict = repeats = guarantee = before = None
    if found := details.get("verdict"):
        verdict = Verdict(Decision(found["outcome"]), found["max_pf"], found["reason"])
    if found := details.get("repeats"):
        repeats = Repeats(found["runs"], *(from_plain(Scatter, found[side]) for side in SIDES))
    if found := details.get("reliability_curve"):
        used, curve = details["reliability"], Curve(found["reliability"], found["confidence"])
        guarantee = PredictorConfidence(curve, used["level"], used["confidence"])
    if found := details.get("before"):
        before = from_plain(Before, {"lower": (), "upper": (), "quantiles": (), **found})
    pair = details.get("upper", {}).get("copula")
    return TypedDetails(
        interrupted=details.get("interrupted", False),
        unquantified=bool(details.get("unquantified")),
        guaranteed=details.get("guaranteed") is True,
        confirmed=details.get("confirmed") is True,
        surrogate=details.get("surrogate"),
        undefined=details.get("undefined", 0.0),
        failed_runs=details.get("runs", {}).get("failed", 0),
        gap_from_failures=details.get("gap_from_failures", 0.0),
        request=details.get("request", {}),
        skipped=details.get("skipped", 0),
        sweep=from_plain(SweepPoint, details["sweep"]) if "sweep" in details else None,
        verdict=verdict,
        repeats=repeats,
        method=details.get("method", ()),
        units=details.get("units", {}),
        history=by_side("history"),
        levels=by_side("levels"),
        fragility=fragility,
        design=from_plain(KrigingDesign, details["design"]) if "design" in details else None,
        guarantee=guarantee,
        before=before,
        plane=from_plain(Plane, details["plane"]) if "plane" in details else None,
        approximate=details.get("approximate") is True,
        copula=from_plain(WorstPair, pair) if pair else None,
    )


def from_plain(kind: type[Record], plain: Mapping[str, Any], **converted: Any) -> Record:
    """A dataclass from its stored form, less any keys that a later release added."""
    values = {**plain, **converted}
    return kind(**{each.name: values[each.name] for each in fields(kind)})  # type: ignore[arg-type]
