"""`imprel solve`, `imprel mean` and `imprel cdf`."""

from collections.abc import Sequence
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
    pairs,
    with_run_options,
)
from imprel.commands.terminal import progress_bar, show, show_data
from imprel.document import Document

if TYPE_CHECKING:
    from imprel.results import Result

SweepText = Annotated[
    str | None,
    Option("--sweep", metavar="NAME=START:STOP:STEP", help="Repeat for each value of a constant."),
]
QuantityName = Annotated[str, Argument(metavar="NAME", help="Any named quantity of the model.")]


@with_run_options
def solve(
    run: RunOptions,
    file: ModelFile,
    backend: BackendName = None,
    limit: LimitName = None,
    sweep: SweepText = None,
    as_json: AsJson = False,
) -> None:
    """Print the lower and upper probability of failure."""
    _show_bounds(_bounds("solve", file, limit, backend, sweep, run), as_json)


@with_run_options
def mean(
    run: RunOptions,
    file: ModelFile,
    name: QuantityName,
    backend: BackendName = None,
    sweep: SweepText = None,
    as_json: AsJson = False,
) -> None:
    """Print bounds on the expectation of a quantity."""
    _show_bounds(_bounds("mean", file, name, backend, sweep, run), as_json)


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
    question: Question,
    file: Path,
    name: str | None,
    backend: str | None,
    sweep: str | None,
    run: RunOptions,
) -> list["Result"]:
    from imprel.batch import answer_all
    from imprel.sweep import read_sweep, sweep_requests

    model = run.load(file)
    names = model.limits if name is None and model.limits else [name]
    asked = [(question, each, backend, run.keywords()) for each in names]
    if sweep is None:
        requests = [model._request(*each) for each in asked]
    else:
        constant, values = read_sweep(sweep)
        if constant in pairs("--set", run.overrides):
            raise UsageError(f"`{constant}` is given by both --set and --sweep")
        requests = [r for each in asked for r in sweep_requests(model, constant, values, *each)]
    return answer_all(requests, progress_bar)


def _show_bounds(results: Sequence["Result"], as_json: bool) -> None:
    from imprel import display, storage

    if as_json:
        show_data(storage.to_json(results), results)
    elif "sweep" in results[0].details:
        show(display.of_sweep(results))
    else:
        show(Document([block for result in results for block in display.of_bounds(result).blocks]))
