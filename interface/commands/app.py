"""The list of commands."""

from typing import Annotated

import typer

from imprel.commands.check import check
from imprel.commands.failures import reporting_failures
from imprel.commands.questions import cdf, mean, solve
from imprel.commands.report import report
from imprel.commands.studies import backends, compare, sensitivity

app = typer.Typer(
    help="Lower and upper probabilities of failure when distributions are only partly known.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (solve, check, compare, mean, cdf, sensitivity, report, backends):
    app.command()(reporting_failures(command))


def _print_version(asked: bool) -> None:
    if asked:
        import imprel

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
