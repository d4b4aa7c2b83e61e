"""The list of commands."""

from typing import Annotated

import typer

import imprel
from imprel.commands.design import design, explain
from imprel.commands.failures import reporting_failures
from imprel.commands.questions import cdf, check, mean, solve
from imprel.commands.report import report
from imprel.commands.runs import JOURNAL_COMMANDS, try_
from imprel.commands.studies import backends, compare, sensitivity

app = typer.Typer(
    help="Lower and upper probabilities of failure when distributions are only partly known.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
# In the order of the help.
for command in (solve, check, compare, mean, cdf, explain, design, sensitivity, report, backends):
    app.command()(reporting_failures(command))
app.command("try")(reporting_failures(try_))
_journal = typer.Typer(
    help="List, export, import or retry the runs in a journal.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
for name, command in JOURNAL_COMMANDS.items():
    _journal.command(name)(reporting_failures(command))
app.add_typer(_journal, name="journal")


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"imprel {imprel.__version__}")
        raise typer.Exit


@app.callback()
def _top_level(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass
