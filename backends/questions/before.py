"""The same question without the observations, to show beside its answer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import RunError
from imprel.backends.core.estimate import Job
from imprel.backends.core.findings import (
    BandFindings,
    BoundFindings,
    Findings,
    bounds_of,
    reconciled,
)
from imprel.backends.core.problem import Problem
from imprel.backends.core.result import Figures
from imprel.dsl.suggestions import counted

# The answer is only for comparison, so it is rough, and takes little of a black box's budget.
_PRECISION, _SHARE = 0.03, 0.1


@dataclass(frozen=True)
class _Before(Figures):
    # Of a probability or a mean: `lower` and `upper`, each a value and its interval. Of a
    # distribution: `quantiles`, in rows of a probability and its two bounds. And `converged`.
    before: Mapping[str, bool | Sequence[object]]


def with_prior(
    found: Findings, observed: int, find: Callable[[Problem, Job], Findings], job: Job
) -> Findings:
    """`observed` counts the observations that have no bearing on it too."""
    problem, settings = found.problem, job.settings
    given = f"Given {counted(observed, 'observation')}"
    if idle := observed - len(problem.model.observations):
        given += f", of which {idle} {'has' if idle == 1 else 'have'} no bearing on it"
    given += "; the parameters are not updated." if problem.searched else "."
    found = replace(found, method=[given, *found.method])
    stage = job.stage("before", 1.0 if problem.affords_checks else _SHARE).for_a_search()
    if settings.target and not settings.samples and not found.guaranteed:
        stage = stage.to_precision(max(settings.target, _PRECISION))
    try:
        prior = find(problem.prior, stage) if problem.model.observations else found
    except (OutOfBudgetError, RunError):
        return found
    before: dict[str, bool | Sequence[object]]
    if isinstance(prior, BandFindings):
        rows = [[x.probability, x.lower.value, x.upper.value] for x in prior.quantiles]
        before = {"quantiles": rows, "converged": not prior.shortfalls}
    else:
        assert isinstance(prior, BoundFindings)
        estimates = (prior := reconciled(prior)).estimates.values()
        if any(each.shortfall and not each.is_informed for each in estimates):
            return found
        lower, upper = ([each.value, *each.ci] for each in bounds_of(prior))
        converged = not any(each.shortfall for each in estimates)
        before = {"lower": lower, "upper": upper, "converged": converged}
    return replace(found, figures=(*found.figures, _Before(before)))
