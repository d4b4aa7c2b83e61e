"""The commands about a black box's runs: `try`, and `journal` with its own commands."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from imprel.backends.core.errors import UsageError
from imprel.commands import flags
from imprel.commands.failures import FAILED_RUN
from imprel.commands.flags import RunOptions
from imprel.commands.terminal import say, show

JournalFile = Annotated[Path, Argument(metavar="JOURNAL", help="The journal.", show_default=False)]
FunctionName = Annotated[str | None, Option(metavar="NAME", help="Only this black box.")]


def try_(
    file: flags.ModelFile,
    trust: flags.Trust = False,
    limit: flags.LimitName = None,
    overrides: flags.Overrides = None,
    keep: flags.Keep = None,
    keep_in: flags.KeepIn = None,
) -> None:
    """Run each black box once at the central values, and show what went in and came out."""
    from imprel.backends.core.problem import Problem, externs_of
    from imprel.backends.ranges.black_box import any_range
    from imprel.backends.simulators.options import check_runnable, read_keeping
    from imprel.backends.simulators.runner import Runner
    from imprel.backends.simulators.trial import Trials
    from imprel.output.runs import of_trials

    recipe = RunOptions(overrides=overrides, trust=trust).load(file)
    model, values = recipe.ir, {}
    limits = list(map(recipe.limit, recipe.limit_names(limit) if model.limits else ()))
    if not (quantities := [each for each in limits or model.quantities if externs_of(model, each)]):
        raise UsageError(f"there is nothing to try: {file} calls no black box")
    trials = Trials(read_keeping(keep, keep_in, model))
    for quantity in quantities:
        check_runnable(externs_of(model, quantity), model)
        problem = Problem(model, quantity, partial(any_range, Runner()))
        values[quantity.name, quantity.unit] = trials.value_of(problem)
    say(of_trials(trials.made.values(), values if limits else {}))
    raise Exit(FAILED_RUN if any(each.failure for each in trials.made.values()) else 0)


def list_(journal: JournalFile, function: FunctionName = None) -> None:
    """Show each black box, the number of its runs, and those that failed."""
    from imprel.backends.simulators import upkeep
    from imprel.output.document import Document
    from imprel.output.runs import of_journal

    with upkeep.open_existing(journal) as opened:
        functions = upkeep.named(opened.functions(), function, str(journal))
        show(Document(of_journal([(each, opened.runs(each)) for each in functions], opened.seed)))


def export(
    journal: JournalFile,
    file: Annotated[
        Path | None, Argument(metavar="[CSV]", help="[default: standard output]")
    ] = None,
    function: FunctionName = None,
) -> None:
    """Write a black box's runs as CSV, which `table(...)` and `journal import` can read."""
    from imprel.backends.simulators import upkeep
    from imprel.output.runs import as_csv, write_csv

    with upkeep.open_existing(journal) as opened:
        chosen = upkeep.only(opened.functions(), function, str(journal))
        runs = opened.runs(chosen)
    if file is None:
        print(as_csv(chosen, runs), end="")
    else:
        write_csv(file, chosen, runs, journal)


def import_(
    journal: JournalFile,
    source: Annotated[Path, Argument(metavar="FILE", help="A CSV of runs, or another journal.")],
    model: Annotated[
        Path | None, Option(metavar="FILE", help="The model, if the journal lacks the black box.")
    ] = None,
    function: FunctionName = None,
    decimal: Annotated[str | None, Option(metavar="MARK", help="The decimal mark.")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The table's code page.")] = None,
    trust: flags.TrustToRead = False,
) -> None:
    """Add runs that were made elsewhere. It adds all of them, or none."""
    from imprel.backends.simulators import upkeep
    from imprel.backends.simulators.archive import read_table
    from imprel.backends.simulators.journal import Journal, check_file, is_journal
    from imprel.compiler.externs import Elsewhere

    if decimal not in (None, ".", ","):
        raise UsageError('`--decimal` is "." or ","')
    if source.is_file() and is_journal(source):
        with upkeep.open_existing(source) as other:
            functions = upkeep.named(other.functions(), function, str(source))
            found = [(each, other.runs(each)) for each in functions]
    else:
        if model is not None:
            chosen = upkeep.only_in_model(RunOptions(trust=trust).load(model).ir, function)
        elif check_file(journal):
            with upkeep.open_existing(journal) as opened:
                chosen = upkeep.only(opened.functions(), function, str(journal))
        else:
            raise UsageError(f"there is no journal {journal}; to start one, give `--model`")
        runs, layout = read_table(Elsewhere(source, decimal, encoding), chosen)
        found = [(chosen, runs)]
        if layout.pending:
            say(f"warning: rows with no result are left out: {len(layout.pending):,}", err=True)
    with closing(Journal(journal)) as opened, opened.together():
        added = [upkeep.add(opened, each, runs, str(source)) for each, runs in found]
    for (each, runs), count in zip(found, added, strict=True):
        say(f"`{each.name}`: {count:,} added, {len(runs.inputs) - count:,} known already.")


def retry(
    journal: JournalFile,
    model: Annotated[
        Path | None, Option(metavar="FILE", help="Run them now, as this model says.")
    ] = None,
    function: FunctionName = None,
    trust: flags.Trust = False,
    workers: flags.Workers = None,
    keep: flags.Keep = None,
    keep_in: flags.KeepIn = None,
) -> None:
    """Forget the failed runs, so that the next solve makes them again, or make them now."""
    from imprel.backends.core.settings import WORKERS
    from imprel.backends.simulators import upkeep
    from imprel.backends.simulators.options import check_runnable, read_keeping

    with upkeep.open_existing(journal, to_write=True) as opened:
        names = [each.name for each in upkeep.named(opened.functions(), function, str(journal))]
        if model is None:
            if any(each is not None for each in (workers, keep, keep_in)):
                raise UsageError("nothing is run without `--model`, so these flags do not apply")
            for name in names:
                say(f"`{name}`: {opened.drop_failures(name):,} failed runs will be made again.")
            return
        compiled = RunOptions(trust=trust).load(model).ir
        if not (externs := [each for each in compiled.externs if each.name in names]):
            raise UsageError(f"{journal} holds no black box of {model}")
        check_runnable(externs, compiled)
        width = None if workers is None else WORKERS.read(workers)
        keeping, still = read_keeping(keep, keep_in, compiled), 0
        for extern in externs:
            made = upkeep.rerun_failures(opened, extern, width, keeping)
            failed = [each for runs in made for each in runs.failed.tolist()]
            say(f"`{extern.name}`: {len(failed):,} made again, {sum(failed):,} failed again.")
            still += sum(failed)
    raise Exit(FAILED_RUN if still else 0)


JOURNAL_COMMANDS: dict[str, Callable[..., None]] = {
    "list": list_,
    "export": export,
    "import": import_,
    "retry": retry,
}
