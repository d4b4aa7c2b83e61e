"""`imprel explain` and `imprel design`."""

from typing import Annotated

from typer import Exit, Option

from imprel.commands import flags
from imprel.commands.flags import RunOptions, with_run_options
from imprel.commands.terminal import present, progress_bar


@with_run_options
def explain(
    run: RunOptions,
    file: flags.ModelFile,
    backend: flags.BackendName = None,
    limit: flags.LimitName = None,
    as_json: flags.AsJson = False,
    plot: flags.PlotFile = None,
) -> None:
    """Solve, and say why it fails: design points, alphas and partial factors."""
    from imprel.studies.batch import answer_all

    recipe, options = run.load(file, plot), run.keywords()
    requests = [recipe.request("solve", x, backend, options) for x in recipe.limit_names(limit)]
    present(answer_all([each.explaining() for each in requests], progress_bar), plot, json=as_json)


@with_run_options
def design(
    run: RunOptions,
    file: flags.ModelFile,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUES",
            help="A constant's range `[20, 50] mm`, or sizes `(20, 25) mm`. Repeatable.",
        ),
    ] = None,
    minimise: Annotated[
        str | None, Option(metavar="NAME", help="The quantity to make least.")
    ] = None,
    maximise: Annotated[
        str | None, Option(metavar="NAME", help="The quantity to make greatest.")
    ] = None,
    max_pf: flags.MaxPf = None,
    min_beta: flags.MinBeta = None,
    backend: flags.BackendName = None,
    limit: flags.LimitName = None,
    as_json: flags.AsJson = False,
    plot: flags.PlotFile = None,
) -> None:
    """Find the cheapest constants for which every upper bound meets a requirement."""
    from imprel.answers.verdict import read_requirement
    from imprel.commands.requirements import exit_code
    from imprel.studies import design as study
    from imprel.studies.design_space import read_choices

    choices = read_choices(flags.pairs("--vary", vary))
    required = read_requirement(max_pf, min_beta)
    recipe = run.load(file, plot)
    brief = study.brief_of(
        choices, minimise, maximise, required, recipe.limit_names(limit), backend
    )
    found = study.design(recipe, brief, run.keywords(), progress_bar)
    present([found], plot, json=as_json)
    raise Exit(exit_code(found.results))
