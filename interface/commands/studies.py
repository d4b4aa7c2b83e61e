"""`imprel compare`, `imprel sensitivity` and `imprel backends`."""

from typing import Annotated

from typer import Argument, Option

from imprel.backends.core.errors import RunError
from imprel.commands import flags
from imprel.commands.flags import RunOptions, with_run_options
from imprel.commands.terminal import present, progress_bar, show


@with_run_options
def compare(
    run: RunOptions,
    file: flags.ModelFile,
    backends: Annotated[
        list[str] | None,
        Option("--backend", "-b", metavar="A,B", help="Only these. Repeatable. [default: all]"),
    ] = None,
    limit: flags.LimitName = None,
    repeat: Annotated[str, Option(metavar="N", help="Runs of each, to show the scatter.")] = "1",
    as_json: flags.AsJson = False,
    as_csv: flags.AsCsv = False,
    as_markdown: Annotated[bool, Option("--markdown", help="Print Markdown.")] = False,
    plot: flags.PlotFile = None,
) -> None:
    """Solve with every backend that can take the model, and flag contradictions."""
    from imprel.studies.comparison import prepare

    flags.at_most_one(json=as_json, csv=as_csv, markdown=as_markdown)
    recipe = run.load(file, plot)
    names = [name.strip() for each in backends for name in each.split(",")] if backends else None
    plans = [
        prepare(recipe, names, each, repeat, run.keywords()) for each in recipe.limit_names(limit)
    ]
    seeds = [request.settings.seed for plan in plans for request in plan.requests]
    comparisons = [plan.run(seeds[0] if seeds else 0, progress_bar) for plan in plans]
    answered = any(comparisons)
    present(comparisons, plot if answered else None, json=as_json, csv=as_csv, markdown=as_markdown)
    if not answered:
        raise RunError("no backend gave a result")


@with_run_options
def sensitivity(
    run: RunOptions,
    file: flags.ModelFile,
    backend: flags.BackendName = None,
    limit: flags.LimitName = None,
    as_json: flags.AsJson = False,
    plot: flags.PlotFile = None,
) -> None:
    """Rank the imprecise inputs by how much knowing each would narrow the bounds."""
    from imprel.studies.sensitivity import analyse

    recipe, options = run.load(file, plot), run.keywords()
    studies = []
    for name in recipe.limit_names(limit):
        studies.append(analyse(recipe, backend, name, options, progress_bar))
        options["seed"] = studies[0].baseline.seed
    present(studies, plot, json=as_json)


def backends(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="Only this one.")] = None,
) -> None:
    """List the backends, what each takes, and its options."""
    from imprel.output.catalogue import describe_backends

    show(describe_backends(name))
