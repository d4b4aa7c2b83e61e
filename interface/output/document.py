"""Headings, tables and paragraphs of plain text, ready for any medium."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from imprel.dsl.printable import printable

if TYPE_CHECKING:
    from rich.console import Console, RenderableType

# Off a terminal, notes wrap at a width that reads well in a log.
_WIDTH = 100
# A table keeps each row on one line for the programs that read it.
_TABLE_WIDTH = 200


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Notes:
    lines: Sequence[str]


@dataclass(frozen=True)
class Warnings:
    lines: Sequence[str]


Block: TypeAlias = Heading | Table | Notes | Warnings


@dataclass(frozen=True)
class Document:
    blocks: Sequence[Block]

    @property
    def warnings(self) -> "Document":
        return Document([block for block in self.blocks if isinstance(block, Warnings)])

    def markdown(self) -> str:
        return "\n\n".join(filter(None, map(_as_markdown, self.blocks))) + "\n"

    def text(self) -> str:
        return "\n\n".join(filter(None, map(_as_text, self.blocks)))

    def print(self, out: "Console", errors: "Console") -> None:
        """Warnings go to their own stream."""
        shown = [each for each in self.blocks if not isinstance(each, Warnings)]
        if out.is_terminal:
            for block in filter(_as_text, shown):
                out.print(_renderable(block))
                out.print()
        elif shown:
            out.file.write(Document(shown).text() + "\n")
        out.file.flush()
        for each in self.blocks:
            if isinstance(each, Warnings) and each.lines:
                errors.print(_renderable(each), soft_wrap=True)


def _as_text(block: Block) -> str:
    from rich.console import Console

    file = io.StringIO()
    width = _TABLE_WIDTH if isinstance(block, Table) else _WIDTH
    Console(file=file, width=width, color_system=None, force_jupyter=False).print(
        _renderable(block)
    )
    return "\n".join(line.rstrip() for line in file.getvalue().splitlines())


def _as_markdown(block: Block) -> str:
    match block:
        case Heading(text):
            return f"### {_escaped(text)}"
        case Notes(lines):
            return "\n".join(f"- {_escaped(line)}" for line in lines)
        case Warnings(lines):
            return "\n".join(f"- Warning: {_escaped(line)}" for line in lines)
    rows = [map(_escaped, row) for row in (block.header, ["---"] * len(block.header), *block.rows)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _escaped(text: str) -> str:
    """Text that Markdown shows as it is, on one line."""
    return re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", printable(" ".join(text.split())))


def _renderable(block: Block) -> "RenderableType":
    """Everything is wrapped in Text, so that `M[red]` is never read as markup."""
    from rich import table
    from rich.text import Text

    match block:
        case Heading(text):
            return Text(printable(text), style="bold")
        case Notes(lines):
            return Text("\n".join(map(printable, lines)))
        case Warnings(lines):
            return Text("\n".join(f"warning: {printable(line)}" for line in lines), style="yellow")
    columns = (table.Column(Text(printable(each)), overflow="fold") for each in block.header)
    grid = table.Table(*columns, box=None, pad_edge=False, padding=(0, 1))
    for row in block.rows:
        grid.add_row(*(Text(printable(each)) for each in row))
    return grid
