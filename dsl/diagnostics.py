"""Messages about a place in a model, and the one exception that carries them."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Place:
    """A stretch of one line. Lines and columns count from 1."""

    file: str
    line: int
    column: int
    length: int
    excerpt: str


@dataclass(frozen=True)
class Diagnostic:
    place: Place
    message: str
    fix: str | None = None

    def __str__(self) -> str:
        place = self.place
        lines = [
            f"{place.file}:{place.line}:{place.column}: {self.message}",
            f"    {place.excerpt}",
            "    " + " " * (place.column - 1) + "^" * max(place.length, 1),
        ]
        return "\n".join([*lines, f"    {self.fix}"] if self.fix else lines)


class ModelError(ValueError):
    """A model is wrong. `diagnostics` lists every fault found."""

    def __init__(self, diagnostics: Iterable[Diagnostic]) -> None:
        self.diagnostics = tuple(diagnostics)
        super().__init__(self.diagnostics)

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.diagnostics))
