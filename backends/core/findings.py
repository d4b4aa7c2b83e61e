"""What a method found, and the one place where that becomes a result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from imprel.backends.core import caveats
from imprel.backends.core.errors import Reason, Shortfall, Unquantified
from imprel.backends.core.estimate import NEGLIGIBLE_LOWER, Doubt, Estimate
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.result import (
    Band,
    Bound,
    Bounds,
    Details,
    Figures,
    Level,
    Quantile,
    StandardError,
    in_order,
    probability_bound,
    value_bound,
)

# Exact methods agree to this share, whatever their solvers' tolerances.
_ROUNDING = 1e-6


class _Contradiction(Reason):
    CROSSED = Unquantified(
        "its estimate is far below that of the lower bound, so one of the two is wrong"
    )


@dataclass(frozen=True, kw_only=True)
class Findings:
    # The problem that was solved, which may be a relaxation of the one that was posed.
    problem: Problem
    method: Sequence[str] = ()
    warnings: Sequence[str] = ()
    figures: tuple[Figures, ...] = ()
    # False if an extreme rests on a search or a surrogate. `method` then says which.
    proved: bool = True
    # It rests only on a search whose outer bounds hold, and so is proved where those meet it.
    is_branched: bool = False
    # The intervals must hold the bounds: they are enclosures, and not confidence intervals.
    guaranteed: bool = False
    # The backend that answered, if the one that was asked handed the question on.
    backend: str | None = None
    # Sentences on what was relaxed, and on which ranges come from a search. None means those of
    # the problem; a method that does not use its envelopes or its range gives its own.
    relaxation: Sequence[str] | None = None
    searched: Sequence[str] | None = None


@dataclass(frozen=True, kw_only=True)
class BoundFindings(Findings):
    estimates: Mapping[Side, Estimate]
    question: Literal["failure", "mean"] = "failure"


@dataclass(frozen=True, kw_only=True)
class BandFindings(Findings):
    levels: Sequence[Level]
    quantiles: Sequence[Quantile]
    doubt: Doubt = field(default_factory=Doubt)
    # What fell short, as in "the sampling did not finish", and why.
    shortfalls: Sequence[tuple[str, Shortfall]] = ()


def conclude(found: Findings, backend: str, seed: int, calls: int) -> Bounds | Band:
    problem = found.problem
    if isinstance(found, BoundFindings):
        found = reconciled(found)
    relaxation = found.relaxation
    if relaxation is None:
        relaxation = caveats.on_relaxation(problem.relaxed_names)
    found = replace(found, warnings=[*found.warnings, *caveats.on_refuted(problem)])
    searched = caveats.on_range(problem) if found.searched is None else found.searched
    common: dict[str, Any] = {"backend": found.backend or backend, "seed": seed, "calls": calls}
    unquantified = is_unquantified(found)
    common["relaxed"] = bool(relaxation)
    is_closed = found.is_branched and not any(each._is_open for each in _every_bound(found))
    common["proved"] = (found.proved or is_closed) and not searched and not unquantified
    details = Details(
        method=(*found.method, *searched),
        figures=found.figures,
        units=problem.units_of_unknowns,
        unquantified=unquantified,
        guaranteed=found.guaranteed and not unquantified,
        confirmed=common["proved"] and not found.proved,
        undefined=undefined_in(found),
    )
    if isinstance(found, BandFindings):
        warnings = caveats.on_undefined(problem, found.doubt, "such outcomes may have any value")
        warnings += [f"{what}: {why}" for what, why in found.shortfalls]
        return Band(
            quantity=problem.quantity.name,
            unit=problem.quantity.unit,
            levels=tuple(map(_level_in_order, found.levels)),
            quantiles=tuple(
                Quantile(each.probability, *in_order(each.lower, each.upper))
                for each in found.quantiles
            ),
            converged=not found.shortfalls,
            warnings=tuple(dict.fromkeys([*relaxation, *warnings, *found.warnings])),
            details=details,
            **common,
        )
    assert isinstance(found, BoundFindings)
    lower, upper = bounds_of(found)
    return Bounds(
        limit=problem.quantity.name,
        question=found.question,
        unit=problem.quantity.unit if found.question == "mean" else "",
        lower=lower,
        upper=upper,
        converged=not any(each.shortfall for each in found.estimates.values()),
        warnings=(*relaxation, *_on_bounds(found), *found.warnings),
        details=_with_sides(details, found),
        **common,
    )


def _every_bound(found: Findings) -> list[Bound]:
    if isinstance(found, BoundFindings):
        return list(bounds_of(found))
    assert isinstance(found, BandFindings)
    pairs = [(each.lower, each.upper) for each in found.quantiles]
    pairs += [(each.cdf_lower, each.cdf_upper) for each in found.levels]
    return [bound for each in pairs for bound in in_order(*each)]


def undefined_in(found: Findings) -> float:
    if isinstance(found, BandFindings):
        return float(found.doubt.undefined)
    assert isinstance(found, BoundFindings)
    return float(max(each.doubt.undefined for each in found.estimates.values()))


def bounds_of(found: BoundFindings) -> tuple[Bound, Bound]:
    build = probability_bound if found.question == "failure" else value_bound
    estimates = [found.estimates[side] for side in Side]
    bounds = in_order(
        *(
            replace(build(float(x.value) + 0.0, x.ci, x.attained_at), outer=x.outer)
            for x in estimates
        )
    )
    lower, upper = (
        replace(b, design_points=x.design_points) for b, x in zip(bounds, estimates, strict=True)
    )
    return lower, upper


def reconciled(found: BoundFindings) -> BoundFindings:
    """The two bounds on a probability, each read in the light of the other."""
    if found.question != "failure":
        return found
    lower, upper = (found.estimates[side] for side in Side)
    if _contradict(lower, upper):
        upper = replace(upper, shortfall=_Contradiction.CROSSED)
    if lower.shortfall and lower.shortfall.unquantified:
        # Whatever it missed, it cannot exceed the upper bound.
        lower = replace(lower, ci=(lower.ci[0], max(lower.ci[1], upper.ci[1])))
        found = replace(found, proved=False, is_branched=False)
    elif lower.shortfall and upper.is_informed and lower.ci[1] < NEGLIGIBLE_LOWER * upper.value:
        found = replace(found, warnings=[*found.warnings, caveats.on_negligible(lower)])
        lower = replace(lower, shortfall=None)
    return replace(found, estimates={Side.LOWER: lower, Side.UPPER: upper})


def _contradict(lower: Estimate, upper: Estimate) -> bool:
    """Whether they cross by twice what their intervals allow, which chance all but never does."""
    reach = max(lower.value - lower.ci[0], 0) + max(upper.ci[1] - upper.value, 0)
    return lower.value - upper.value > 2 * reach + _ROUNDING * lower.value


def is_unquantified(found: Findings) -> bool:
    """Whether the outer ends of the intervals leave something out."""
    if isinstance(found, BandFindings):
        return any(why.unquantified for _, why in found.shortfalls)
    assert isinstance(found, BoundFindings)
    sides = [Side.UPPER] if found.question == "failure" else list(Side)
    return any(why.unquantified for side in sides if (why := found.estimates[side].shortfall))


def _level_in_order(level: Level) -> Level:
    return Level(
        level.value,
        *in_order(level.cdf_lower, level.cdf_upper),
        *in_order(level.exceedance_lower, level.exceedance_upper),
    )


def _on_bounds(found: BoundFindings) -> list[str]:
    doubt = max((each.doubt for each in found.estimates.values()), key=lambda each: each.undefined)
    failure = found.question == "failure"
    consequence = caveats.COUNTED_BOTH_WAYS if failure else "so its mean is unknown"
    warnings = caveats.on_undefined(found.problem, doubt, consequence)
    for side in Side:
        estimate = found.estimates[side]
        if estimate.shortfall:
            warnings.append(f"the {side.value} bound did not converge: {estimate.shortfall}")
        if failure and not estimate.value:
            warnings += caveats.on_no_failure(side, estimate)
    return warnings


def _with_sides(details: Details, found: BoundFindings) -> Details:
    estimates = [found.estimates[side] for side in Side]
    lower, upper = (
        (StandardError(each.standard_error if each.is_informed else None), *each.figures)
        for each in estimates
    )
    quantity, units = found.problem.quantity, dict(details.units)
    if any(each.design_points for each in estimates):
        units |= {each.name: each.unit for each in found.problem.model.derived if each.unit}
    if quantity.unit and any(each.in_own_unit for each in (*lower, *upper, *found.figures)):
        units[quantity.name] = quantity.unit
    return replace(details, lower=lower, upper=upper, units=units)
