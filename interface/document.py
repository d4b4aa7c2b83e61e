"""Headings, tables and paragraphs of plain text, ready for any medium."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from rich.console import Console, RenderableType

_WIDTH = 100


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

    def text(self) -> str:
        return "\n\n".join(filter(None, map(_as_text, self.blocks)))

    def print(self, out: "Console", errors: "Console") -> None:
        """Warnings go to their own stream."""
        shown = [each for each in self.blocks if not isinstance(each, Warnings)]
        if out.is_terminal:
            for block in shown:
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
    Console(file=file, width=_WIDTH, color_system=None, force_jupyter=False).print(
        _renderable(block)
    )
    return "\n".join(line.rstrip() for line in file.getvalue().splitlines())


def _renderable(block: Block) -> "RenderableType":
    """Everything is wrapped in Text, so that `M[red]` is never read as markup."""
    from rich import table
    from rich.text import Text

    match block:
        case Heading(text):
            return Text(text, style="bold")
        case Notes(lines):
            return Text("\n".join(lines))
        case Warnings(lines):
            return Text("\n".join(f"warning: {line}" for line in lines), style="yellow")
    columns = (table.Column(Text(each), overflow="fold") for each in block.header)
    grid = table.Table(*columns, box=None, pad_edge=False, padding=(0, 1))
    for row in block.rows:
        grid.add_row(*map(Text, row))
    return grid
