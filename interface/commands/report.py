"""`imprel report`."""

import shlex
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from imprel.backends.core.errors import RunError, UsageError
from imprel.commands import flags
from imprel.commands.flags import RunOptions, with_run_options
from imprel.commands.terminal import present, progress_bar, say, show
from imprel.output import files
from imprel.output.document import Document, Warnings

# The fields of RunOptions whose flags have other names.
_FLAGS = {"overrides": "set", "own": "option"}
# The precision of a distribution that is only drawn.
_FOR_A_PICTURE = 0.02


@with_run_options
def report(
    run: RunOptions,
    file: flags.ModelFile,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="The page to write, as .html.")
    ],
    backend: flags.BackendName = None,
    limit: flags.LimitName = None,
    max_pf: flags.MaxPf = None,
    min_beta: flags.MinBeta = None,
    compare: Annotated[bool, Option("--compare", help="Also compare the backends.")] = False,
    sensitivity: Annotated[bool, Option("--sensitivity", help="Also rank the inputs.")] = False,
) -> None:
    """Solve, and write one self-contained page for a design review."""
    from imprel.answers.results import Distribution
    from imprel.answers.studies import Comparison, Sensitivity
    from imprel.answers.verdict import optional_requirement
    from imprel.backends.core.grid import Grid
    from imprel.backends.questions.explanation import why_not
    from imprel.commands.requirements import exit_code
    from imprel.studies.batch import answer_all, answer_cdf, require_budget
    from imprel.studies.comparison import prepare
    from imprel.studies.sensitivity import analyse

    required = optional_requirement(max_pf, min_beta)
    recipe, options = run.load(file), run.keywords()
    names = recipe.limit_names(limit)
    requests = [recipe.request("solve", name, backend, options) for name in names]
    files.destination(output, files.PAGES, [run.journal])
    requests = [each if why_not(each.problem) else each.explaining() for each in requests]
    seed = requests[0].settings.seed
    wanted: list[tuple[str, str, Callable[[], Comparison | Sensitivity]]] = []
    for plan in (prepare(recipe, None, name, 1, options) for name in names if compare):
        wanted.append((plan.limit, "comparison", partial(plan.run, seed, progress_bar)))
    for request in requests if sensitivity else ():
        require_budget(request, "a sensitivity analysis")
        name, seeded = request.problem.quantity.name, options | {"seed": seed}
        rank = partial(analyse, recipe, backend, name, seeded, progress_bar)
        wanted.append((name, "ranking", rank))

    results = answer_all(requests, progress_bar, required)
    present(results)
    runs, studies, omissions = list(results), [], []
    for name, noun, study in wanted:
        try:
            if any(each._typed.interrupted for each in runs):
                raise RunError("the run was interrupted")
            studies.append(study())
        except (RunError, UsageError) as error:
            # It costs only its own section of the page.
            omissions.append(f"{name}: no {noun}, since {error}")
            show(Document([Warnings(omissions[-1:])]))
        else:
            runs += studies[-1]._runs
            present(studies[-1:])

    bands: list[Distribution] = []
    formulas = [each.problem.quantity.name for each in requests if not each.problem.externs]
    for name in formulas if recipe.ir.observations else ():
        try:
            if any(each._typed.interrupted for each in (*runs, *bands)):
                raise RunError("the run was interrupted")
            rough = {"seed": seed, "precision": _FOR_A_PICTURE, "relax": options.get("relax")}
            bands.append(
                answer_cdf(recipe.request("cdf", name, "auto", rough), Grid(), progress_bar)
            )
        except (RunError, UsageError) as error:
            omissions.append(f"{name}: no picture of its distribution, since {error}")

    from imprel.report.page import Review, render  # loads matplotlib and Jinja2

    own: dict[str, object] = {"output": output, "backend": backend, "limit": limit}
    own |= {"max_pf": max_pf, "min_beta": min_beta}
    own |= {"compare": compare or None, "sensitivity": sensitivity or None}
    review = Review(recipe, results, _command(file, own, run, seed), studies, omissions, bands)
    files.write(output, render(review).encode())
    say(f"Wrote {output}.", err=True)
    raise Exit(exit_code(results))


def _command(file: Path, own: Mapping[str, object], run: RunOptions, seed: int) -> str:
    """The command as it was given, with the seed filled in if one was drawn."""
    if "seed" not in flags.pairs("--option", run.own):
        run = replace(run, seed=str(seed))
    shared = {each.name: getattr(run, each.name) for each in fields(run)}
    words = ["imprel", "report", f"./{file}" if str(file).startswith("-") else str(file)]
    for name, value in {**own, **shared, "trust": run.trust or None}.items():
        flag = _FLAGS.get(name, name).replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif value is not None:
            for each in value if isinstance(value, list) else [value]:
                words += [f"--{flag}", str(each)]
    return shlex.join(words)
