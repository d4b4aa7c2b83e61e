"""Runs requests, and turns what the backends return into answers."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields, replace
from typing import Any, TypeAlias

from imprel.answers.details import Remarks, write_details
from imprel.answers.results import Distribution, Result
from imprel.backends.core.errors import UsageError
from imprel.backends.core.grid import Grid
from imprel.backends.core.result import Run
from imprel.backends.core.settings import Progress
from imprel.backends.request import Request
from imprel.output.display import model_warnings

# Given a label, a context in which progress can be reported, if anyone is watching.
Watcher: TypeAlias = Callable[[str], AbstractContextManager[Callable[[Progress], None] | None]]


def unwatched(label: str) -> AbstractContextManager[None]:
    return nullcontext()


def require_budget(request: Request, study: str) -> None:
    """A study solves many times over, so it never spends a black box's runs unasked."""
    if request.problem.externs and not request.settings.has_ceiling:
        raise UsageError(
            f"{study} solves a black box several times; give `max_calls` or `max_seconds`, "
            "which then holds for each time"
        )


def answer(request: Request, watcher: Watcher = unwatched, max_pf: float | None = None) -> Result:
    with watcher(f"{request.problem.quantity.name}, {request.backend.name}") as progress:
        found = request.reporting_to(progress).bounds(max_pf)
    result = Result(**_public_fields(found, request))
    if max_pf is None:
        return result
    return result._remarked(Remarks(verdict=result.verdict(max_pf=max_pf)))


def answer_cdf(request: Request, grid: Grid, watcher: Watcher = unwatched) -> Distribution:
    with watcher(request.problem.quantity.name) as progress:
        return Distribution(**_public_fields(request.reporting_to(progress).band(grid), request))


def answer_all(
    requests: Sequence[Request], watcher: Watcher = unwatched, max_pf: float | None = None
) -> list[Result]:
    """All use the seed of the first, so that one seed repeats them all. Ctrl-C skips the rest."""
    seed = requests[0].settings.seed
    results: list[Result] = []
    for request in requests:
        result = answer(request.seeded(seed), watcher, max_pf)
        skipped = len(requests) - len(results) - 1
        if result._typed.interrupted and skipped:
            warning = f"interrupted with {skipped} more still to solve"
            result = replace(result, warnings=(*result.warnings, warning))
            return [*results, result._remarked(Remarks(skipped=skipped))]
        results.append(result)
    return results


def _public_fields(found: Run, request: Request) -> dict[str, Any]:
    # The compiler's warnings bear on every answer, so each repeats them.
    warnings = (*model_warnings(request.problem.model), *found.warnings)
    values = {each.name: getattr(found, each.name) for each in fields(found)}
    return values | {"warnings": warnings, "details": write_details(found.details)}
