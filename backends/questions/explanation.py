"""Why it fails: the design points of each bound, at the parameter values that reach it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from imprel.backends.core.budget import Budget, Deadline, OutOfBudgetError
from imprel.backends.core.errors import NothingFits
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.core.result import Figures
from imprel.backends.engines.form.description import plane_through
from imprel.backends.engines.form.engine import (
    LAPLACE,
    Approximation,
    ReliabilityMethod,
    weighed_event,
)
from imprel.backends.reductions.observations import Observing
from imprel.backends.simulators.runner import Runner
from imprel.backends.structure.likelihood import has_readings

_SECONDS = 30.0
# FORM describes a bound badly if it is off by more than this factor.
_FAR = 1.5
# Each curvature takes as many calls as the square of this.
_MOST_CURVED = 60


@dataclass(frozen=True)
class _Plane(Figures):
    # `variables`, the design `point` and the `ends` of each axis in scores, and rows of `margins`.
    plane: Mapping[str, object]


def why_not(problem: Problem) -> str | None:
    if problem.unknown:
        return "a design point needs one copula; the picture of `solve` shows the worst one"
    return None


def _instance(problem: Problem, estimate: Estimate) -> Instance:
    named, parameters = estimate.attained_at or {}, problem.model.parameters
    own = (parameters[index] for index in problem.searched)
    return problem.at([named.get(each.name, each.low / 2 + each.high / 2) for each in own])


def explained(found: BoundFindings, runner: Runner, job: Job) -> BoundFindings:
    """It makes no run of a black box, and its calls of a formula are not counted."""
    problem, estimates = found.problem, dict(found.estimates)
    method, warnings, figures = list(found.method), list(found.warnings), found.figures
    if problem.externs:
        # Imported late, since it loads scikit-learn.
        from imprel.backends.surrogates.kriging.stand_in import on_its_runs

        if not (stand_in := on_its_runs(problem, runner, job.stream.generator())):
            return replace(found, warnings=[*warnings, "there are too few runs for a design point"])
        problem = stand_in
        method.append("The design points are those of a surrogate of the runs that were made.")
    if problem.relaxed and not found.problem.relax:
        method.append("The design points are those of the p-box of each `moments` variable.")
    if has_readings(problem):
        method.append(LAPLACE)
    deadline = replace(Deadline.after(_SECONDS), interrupt=job.budget.deadline.interrupt)
    job = replace(job, budget=Budget(deadline=deadline))
    for side in (Side.UPPER, Side.LOWER):
        instance, curved = _instance(problem, estimates[side]), problem.dimension <= _MOST_CURVED
        try:
            own, first = _approximated(instance, side, job, curved)
            estimates[side] = replace(estimates[side], design_points=own.listed())
        except (OutOfBudgetError, NothingFits):
            warnings.append(
                f"the search for the design points of the {side.value} bound was cut short"
            )
            continue
        warnings += _on_fit(side, own, first, estimates[side])
        if (
            side is Side.UPPER
            and own.leading
            and (plane := plane_through(own.points[own.leading[0]], own.instance))
        ):
            figures = (*figures, _Plane(plane))
    return replace(found, estimates=estimates, method=method, warnings=warnings, figures=figures)


def _approximated(
    instance: Instance, side: Side, job: Job, curved: bool
) -> tuple[Approximation, float]:
    """With the probability that FORM gives."""
    if not instance.problem.model.observations:
        found = Approximation.of(instance, side, job, second_order=curved, runs_are_free=True)
        return found, min(float(found.first.sum()), 1.0)
    event, _ = weighed_event(instance, True, side, job)
    first = (
        Observing(ReliabilityMethod(second_order=False))
        .probability(instance, [side], job)[side]
        .value
    )
    return Approximation.of(event, side, job, second_order=curved), first


def _on_fit(side: Side, found: Approximation, first: float, estimate: Estimate) -> list[str]:
    low, high = estimate.ci
    if not found.points:
        return [f"no design point was found for the {side.value} bound"] * bool(estimate.value)
    reasons = [str(found.doubt)] if found.doubt else []
    if not low / _FAR <= first <= high * _FAR:
        reasons.append(f"FORM gives {first:.3g}, where the bound is {estimate.value:.3g}")
    lead = f"the design points describe the {side.value} bound badly: "
    return [lead + "; ".join(reasons)] * bool(reasons)
