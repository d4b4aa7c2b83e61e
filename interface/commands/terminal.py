"""Results on standard output; warnings and progress on standard error."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import typer

from imprel.backends.core.settings import Progress
from imprel.dsl.printable import printable
from imprel.output.document import Document

# A run that is over sooner would only make the bar flicker.
_QUIET_SECONDS = 1.0


def show(document: Document) -> None:
    from rich.console import Console

    document.print(Console(), Console(stderr=True))


def say(text: str, err: bool = False) -> None:
    """Prints lines that may quote a model or a file, with their control characters as text."""
    typer.echo(printable(text, keep="\n"), err=err)


def present(
    subjects: Sequence[object],
    plot: Path | None = None,
    *,
    json: bool = False,
    csv: bool = False,
    markdown: bool = False,
) -> None:
    """Print answers, then draw them. Their warnings are shown whatever the format."""
    from imprel import presenter

    document = presenter.describe(subjects)
    if json or csv or markdown:
        encode = presenter.to_json if json else presenter.to_csv
        print((document.markdown() if markdown else encode(subjects)).rstrip("\n"), flush=True)
        document = document.warnings
    show(document)
    if plot:
        presenter.plot(subjects, plot)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[Progress], None] | None]:
    """A bar that appears only in a terminal, and only once a run has taken a while."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.fields[calls]:,} calls"),
        progress.TimeElapsedColumn(),
        progress.TextColumn("Ctrl-C gives the estimate so far"),
        console=Console(stderr=True),
        transient=True,
    )
    task = bar.add_task(label, total=None, calls=0)
    appears = time.monotonic() + _QUIET_SECONDS

    def update(state: Progress) -> None:
        if time.monotonic() >= appears:
            bar.start()
            total = None if state.done is None else 1.0
            bar.update(task, total=total, completed=state.done, calls=state.calls)

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()
