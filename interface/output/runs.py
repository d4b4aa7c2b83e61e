"""The runs of black boxes, for people and for spreadsheets: journals and trials."""

import math
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from imprel.backends.simulators.journal import Function
from imprel.backends.simulators.output_lines import LINES_AT_EACH_END, omission
from imprel.backends.simulators.stored import Runs
from imprel.backends.simulators.trial import Trial
from imprel.compiler import templates
from imprel.compiler.data.runs import ERROR_COLUMN, FAILED, SECONDS_COLUMN
from imprel.dsl.printable import printable
from imprel.dsl.suggestions import abridged
from imprel.output import files
from imprel.output.display import with_unit
from imprel.output.document import Block, Notes, Table
from imprel.output.numbers import number
from imprel.output.storage import csv_text
from imprel.output.tables import Holder, check_table

_MOST_FAILURES_SHOWN = 20
_MOST_COLUMNS_SHOWN = 12


def as_csv(function: Function, runs: Runs) -> str:
    header = [name for name, _ in (*function.arguments, *function.outputs)]
    lists = runs.inputs.tolist(), runs.values.tolist(), runs.errors, runs.seconds
    rows = (
        [*inputs, *(FAILED if math.isnan(each) else each for each in values), error, seconds]
        for inputs, values, error, seconds in zip(*lists, strict=True)
    )
    return csv_text([[*header, ERROR_COLUMN, SECONDS_COLUMN], *rows])


def write_csv(given: Path, function: Function, runs: Runs, journal: Path) -> None:
    path, text = files.destination(given, files.TABLES, [journal]), as_csv(function, runs)
    count, width = len(function.arguments), len(function.arguments) + len(function.outputs)

    def not_ours(cells: list[str]) -> list[str]:
        """Only an export times its runs. One that failed may since have been made again."""
        if len(cells) != width + 2 or not cells[-1]:
            return cells
        return [] if FAILED in cells[count:width] else cells[:width]

    check_table(path, text, Holder(journal.name, runs), not_ours)
    files.write(path, text.encode())


def of_journal(contents: Sequence[tuple[Function, Runs]], seed: int | None) -> list[Block]:
    def listed(columns: Iterable[tuple[str, str]]) -> str:
        return abridged([with_unit(*each) for each in columns], _MOST_COLUMNS_SHOWN)

    rows, failures = [], []
    for function, runs in contents:
        counts = f"{len(runs.inputs):,}", f"{runs.failed.sum():,}", number(sum(runs.seconds), 3)
        rows.append([function.name, listed(function.arguments), listed(function.outputs), *counts])
        failed = runs.take(runs.failed)
        failures += [
            f"`{function.name}` failed at "
            f"{abridged(_each(function.arguments, inputs), _MOST_COLUMNS_SHOWN)}: {error}"
            for inputs, error in zip(failed.inputs.tolist(), failed.errors, strict=True)
        ]
    notes = failures[:_MOST_FAILURES_SHOWN]
    if more := len(failures) - len(notes):
        notes.append(f"{more:,} more failed; `imprel journal export` has them all.")
    notes += ["It holds no black box yet."] * (not rows) + [f"Seed {seed}."] * (seed is not None)
    header = ["black box", "arguments", "outputs", "runs", "failed", "seconds"]
    return [Table(header, rows), Notes(notes)]


def _values(columns: Iterable[tuple[str, str]], values: Iterable[float], digits: int = 6) -> str:
    return ", ".join(_each(columns, values, digits))


def _each(
    columns: Iterable[tuple[str, str]], values: Iterable[float], digits: int = 6
) -> list[str]:
    pairs = zip(columns, values, strict=True)
    return [f"{name} = {value:.{digits}g} {unit}".rstrip() for (name, unit), value in pairs]


def of_trials(trials: Iterable[Trial], limits: Mapping[tuple[str, str], float]) -> str:
    lines = [line for trial in trials for line in _trial(trial)]
    lines += [
        f"Limit state: {_values([x], [value])}"
        for x, value in limits.items()
        if not math.isnan(value)
    ]
    return "\n".join(printable(line, keep="\t") for line in lines)


def _trial(trial: Trial) -> Iterator[str]:
    extern, transcript = trial.extern, trial.transcript
    count = len(extern.arguments)
    yield f"Run of {extern.name} at {_values(extern.columns[:count], trial.arguments)}"
    if transcript:
        sources = getattr(extern.provider, "templates", {})
        for name, content in transcript.inputs.items():
            yield from _section(f"{name}, as filled in", list(_filled(content, sources[name])))
        if transcript.words:
            yield from ("", "Command:", f"    {shlex.join(transcript.words)}")
        yield from _section("Standard output", transcript.printed)
        yield from _section("Standard error", transcript.errors)
        for name, lines in transcript.outputs.items():
            yield from _section(f"{name}, as written", lines)
        yield ""
        if transcript.folder:
            yield f"Its files are in {transcript.folder}"
    if trial.failure:
        yield f"FAILED: {trial.failure}"
    else:
        yield f"Read: {_values(extern.columns[count:], trial.values, 15)}"


def _section(title: str, lines: Sequence[str]) -> list[str]:
    return ["", f"{title}:", *(f"    {line}" for line in lines)] if any(lines) else []


def _filled(content: bytes, template: bytes) -> Iterator[str]:
    """The lines at each end of a filled template, and all those that were filled in."""
    lines, before = (templates.decode(each)[0].splitlines() for each in (content, template))
    hidden = 0
    for at, (line, source) in enumerate(zip(lines, before, strict=False)):
        if min(at, len(lines) - 1 - at) >= LINES_AT_EACH_END and line == source:
            hidden += 1
            continue
        if hidden:
            yield omission(hidden)
        hidden = 0
        yield line
