"""The commands that ask one thing of a model: `solve`, `check`, `mean` and `cdf`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from imprel.backends.core.errors import UsageError
from imprel.backends.core.settings import Question
from imprel.commands import flags
from imprel.commands.flags import RunOptions, with_run_options
from imprel.commands.terminal import present, progress_bar, say

SweepText = Annotated[
    str | None,
    Option("--sweep", metavar="NAME=START:STOP:STEP", help="Repeat for each value of a constant."),
]
QuantityName = Annotated[str, Argument(metavar="NAME", help="Any named quantity of the model.")]


@with_run_options
def solve(
    run: RunOptions,
    file: flags.ModelFile,
    backend: flags.BackendName = None,
    limit: flags.LimitName = None,
    sweep: SweepText = None,
    max_pf: flags.MaxPf = None,
    min_beta: flags.MinBeta = None,
    as_json: flags.AsJson = False,
    plot: flags.PlotFile = None,
    request: Annotated[
        Path | None,
        Option(metavar="FILE", help="If a table needs more runs, write them here and exit with 6."),
    ] = None,
) -> None:
    """Print the lower and upper probability of failure."""
    _bounds("solve", run, file, limit, backend, sweep, as_json, plot, max_pf, min_beta, request)


def check(
    file: flags.ModelFile,
    trust: flags.TrustToRead = False,
    overrides: flags.Overrides = None,
    plot: flags.PlotFile = None,
) -> None:
    """Compile a model and print what was understood."""
    present([RunOptions(overrides=overrides, trust=trust).load(file, plot).ir], plot)


@with_run_options
def mean(
    run: RunOptions,
    file: flags.ModelFile,
    name: QuantityName,
    backend: flags.BackendName = None,
    sweep: SweepText = None,
    as_json: flags.AsJson = False,
    plot: flags.PlotFile = None,
) -> None:
    """Print bounds on the expectation of a quantity."""
    _bounds("mean", run, file, name, backend, sweep, as_json, plot)


@with_run_options
def cdf(
    run: RunOptions,
    file: flags.ModelFile,
    name: QuantityName,
    backend: flags.BackendName = None,
    at: Annotated[
        list[str] | None, Option(metavar="X", help="A value, in the quantity's unit. Repeatable.")
    ] = None,
    quantile: Annotated[
        list[str] | None, Option(metavar="P", help="A probability, such as 0.95. Repeatable.")
    ] = None,
    as_json: flags.AsJson = False,
    as_csv: flags.AsCsv = False,
    plot: flags.PlotFile = None,
) -> None:
    """Print bounds on the CDF, exceedance curve and quantiles of a quantity."""
    from imprel.recipe import read_grid
    from imprel.studies.batch import answer_cdf

    flags.at_most_one(json=as_json, csv=as_csv)
    request = run.load(file, plot).request("cdf", name, backend, run.keywords())
    distribution = answer_cdf(request, read_grid(at or (), quantile or ()), progress_bar)
    present([distribution], plot, json=as_json, csv=as_csv)


def _bounds(
    question: Question,
    run: RunOptions,
    file: Path,
    name: str | None,
    backend: str | None,
    sweep_text: str | None,
    as_json: bool,
    plot: Path | None,
    max_pf: str | None = None,
    min_beta: str | None = None,
    request: Path | None = None,
) -> None:
    """All that a command does for a question whose answer is a lower and an upper bound."""
    from imprel.answers.studies import by_limit
    from imprel.answers.verdict import optional_requirement
    from imprel.commands.requirements import RUNS_REQUESTED, exit_code
    from imprel.output.requests import request_files
    from imprel.studies.batch import answer_all
    from imprel.studies.sweep import read_sweep, sweep

    required, recipe = optional_requirement(max_pf, min_beta), run.load(file, plot)
    names, options = recipe.limit_names(name), run.keywords()
    to_write = request_files(request, recipe.ir, [run.journal, plot])
    if sweep_text is None:
        requests = [recipe.request(question, each, backend, options) for each in names]
        results = answer_all(requests, progress_bar, required)
    else:
        constant, values = read_sweep(sweep_text)
        if constant in recipe.overrides:
            raise UsageError(f"`{constant}` is given by both --set and --sweep")
        results = sweep(
            recipe, constant, values, question, names, backend, options, progress_bar, required
        )
    asked = [note for each in to_write if (note := each.write(results))]
    present(by_limit(results), plot, json=as_json)
    for note in asked:
        say(note, err=True)
    raise Exit(RUNS_REQUESTED if asked else exit_code(results))
