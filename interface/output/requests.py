"""The file that asks for the next runs of a black box that is run elsewhere."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from imprel.answers.results import Result
from imprel.answers.shown import FilePath
from imprel.backends.core.errors import UsageError
from imprel.backends.simulators.archive import read_table
from imprel.backends.simulators.journal import Function
from imprel.compiler.data.files import file_content
from imprel.compiler.data.runs import RunTable
from imprel.compiler.externs import Elsewhere, Extern
from imprel.compiler.model import ModelIR
from imprel.dsl.files import decode_text
from imprel.dsl.suggestions import counted
from imprel.output import files
from imprel.output.storage import csv_text
from imprel.output.tables import Holder, check_table

# A number as a request spells it, such as `2.0` and not `2` or `2.50`, or as a spreadsheet has
# shortened it to more digits than anyone types.
_AS_WRITTEN = re.compile(r"-?\d+[.,](0|\d*[1-9])|.*e[-+]\d{2,}|.*[1-9]([.,]?\d){7}.*")


@dataclass(frozen=True)
class RequestFile:
    path: Path
    extern: Extern
    table: Elsewhere

    def checked_text(self, rows: Iterable[Sequence[float]] = ()) -> tuple[str, RunTable]:
        """Gives the request for these rows. It raises if that cannot replace the file."""
        runs, layout = read_table(self.table, Function.of(self.extern, {}))
        count, blanks = len(self.extern.arguments), [""] * len(self.extern.outputs)
        lines: list[Sequence[object]] = [[name for name, _ in self.extern.columns]]
        lines += [[*row, *blanks] for row in rows]
        text = csv_text(lines, layout.separator, layout.decimal)

        def not_ours(cells: list[str]) -> list[str]:
            asked = all(map(_AS_WRITTEN.fullmatch, cells[:count]))
            return [] if asked and not any(cells[count:]) else cells

        held = decode_text(file_content(self.table.path), self.table.encoding).splitlines()
        holder = Holder(self.table.path.name, runs, held, layout.separator)
        check_table(self.path, text, holder, not_ours)
        return text, layout

    def write(self, results: Sequence[Result]) -> str | None:
        """Writes what the results ask for, if anything, and says what to do with it."""
        asked = (row for each in results for row in each._typed.request.get(self.extern.name, ()))
        if not (rows := list(dict.fromkeys(map(tuple, asked)))):
            return None
        text, layout = self.checked_text(rows)
        files.write(self.path, text.encode())
        order = "" if layout.in_order else ", whose columns are in another order"
        return (
            f"{self.path} asks for {counted(len(rows), 'run')} of `{self.extern.name}`. "
            f"Append them with their results to {self.table.path.name}{order}, "
            "and give this command again."
        )


def request_files(
    given: FilePath | None, model: ModelIR, others: Sequence[FilePath | None]
) -> list[RequestFile]:
    """One for each table. With several, each has its function's name before the suffix."""
    if given is None:
        return []
    tables = [(x, x.provider) for x in model.externs if isinstance(x.provider, Elsewhere)]
    if not tables:
        raise UsageError("`request` does not apply: the model has no black box with a `table`")
    path, found = files.destination(given, files.TABLES, others), []
    for extern, table in tables:
        own = path if len(tables) == 1 else path.with_suffix(f".{extern.name}{path.suffix}")
        found.append(RequestFile(files.destination(own, files.TABLES, others), extern, table))
        found[-1].checked_text()
    return found
