"""`imprel solve`, `imprel mean` and `imprel cdf`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from imprel.backends.errors import UsageError
from imprel.backends.settings import Question
from imprel.commands.options import (
    AsJson,
    BackendName,
    LimitName,
    ModelFile,
    RunOptions,
    with_run_options,
)
from imprel.commands.terminal import progress_bar, show, show_data
from imprel.document import Document, Warnings

if TYPE_CHECKING:
    from imprel.results import Result

QuantityName = Annotated[str, Argument(metavar="NAME", help="Any named quantity of the model.")]


@with_run_options
def solve(
    run: RunOptions,
    file: ModelFile,
    backend: BackendName = None,
    limit: LimitName = None,
    as_json: AsJson = False,
) -> None:
    """Print the lower and upper probability of failure."""
    _show_bounds(_bounds("solve", file, limit, backend, run), as_json)


@with_run_options
def mean(
    run: RunOptions,
    file: ModelFile,
    name: QuantityName,
    backend: BackendName = None,
    as_json: AsJson = False,
) -> None:
    """Print bounds on the expectation of a quantity."""
    _show_bounds(_bounds("mean", file, name, backend, run), as_json)


@with_run_options
def cdf(
    run: RunOptions,
    file: ModelFile,
    name: QuantityName,
    backend: BackendName = None,
    at: Annotated[
        list[str] | None, Option(metavar="X", help="A value, in the quantity's unit. Repeatable.")
    ] = None,
    quantile: Annotated[
        list[str] | None, Option(metavar="P", help="A probability, such as 0.95. Repeatable.")
    ] = None,
    as_json: AsJson = False,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
) -> None:
    """Print bounds on the CDF, exceedance curve and quantiles of a quantity."""
    from imprel import display
    from imprel.model import read_grid
    from imprel.results import Distribution

    if as_json and as_csv:
        raise UsageError("give --json or --csv, not both")
    model = run.load(file)
    grid = read_grid(at or (), quantile or ())
    with progress_bar(name) as progress:
        request = model._request("cdf", name, backend, run.keywords())
        result = Distribution.of(request.reporting_to(progress).cdf(grid), model._ir)
    if as_json or as_csv:
        show_data(result.to_json() if as_json else result.to_csv(), [result])
    else:
        show(display.of_band(result))


def _bounds(
    question: Question, file: Path, name: str | None, backend: str | None, run: RunOptions
) -> list["Result"]:
    from imprel.results import Result

    model = run.load(file)
    names = model.limits if name is None and model.limits else [name]
    # Every request is checked before the first one runs.
    requests = [model._request(question, each, backend, run.keywords()) for each in names]
    seed = requests[0].settings.seed
    results = []
    for request in requests:
        request = replace(request, settings=replace(request.settings, seed=seed))
        with progress_bar(request.problem.quantity.name) as progress:
            request = request.reporting_to(progress)
            results.append(
                Result.of(request.solve() if question == "solve" else request.mean(), model._ir)
            )
        if results[-1].details.get("interrupted") and (skipped := requests[len(results) :]):
            left = ", ".join(each.problem.quantity.name for each in skipped)
            show(Document([Warnings([f"interrupted before solving {left}"])]))
            break
    return results


def _show_bounds(results: Sequence["Result"], as_json: bool) -> None:
    from imprel import display, storage

    if as_json:
        show_data(storage.to_json(results), results)
    else:
        show(Document([block for result in results for block in display.of_bounds(result).blocks]))
