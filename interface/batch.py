"""Answers several requests in turn, as one run."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import TypeAlias

from imprel.backends.request import Request
from imprel.backends.settings import Progress
from imprel.results import Result

# Given a label, a context in which progress can be reported, if anyone is watching.
Watcher: TypeAlias = Callable[[str], AbstractContextManager[Callable[[Progress], None] | None]]


def unwatched(label: str) -> AbstractContextManager[None]:
    return nullcontext()


def answer(request: Request, watcher: Watcher = unwatched) -> Result:
    with watcher(request.problem.quantity.name) as progress:
        request = request.reporting_to(progress)
        found = request.solve() if request.question == "solve" else request.mean()
    return Result.of(found, request.problem.model)


def answer_all(requests: Sequence[Request], watcher: Watcher = unwatched) -> list[Result]:
    """All take the first one's seed, so that it repeats the run. Ctrl-C skips the rest."""
    seed = requests[0].settings.seed
    results: list[Result] = []
    for request in requests:
        result = answer(replace(request, settings=replace(request.settings, seed=seed)), watcher)
        skipped = len(requests) - len(results) - 1
        if result.details.get("interrupted") and skipped:
            warning = f"interrupted with {skipped} more still to solve"
            return [*results, replace(result, warnings=(*result.warnings, warning))]
        results.append(result)
    return results
