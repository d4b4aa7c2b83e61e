"""Messages about a place in a model, and the one exception that carries them."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from imprel.dsl.printable import printable

# A longer line is cut to this many characters around the caret, to fit a wide terminal.
_EXCERPT_LENGTH = 120
_BEFORE_CARET = 50


@dataclass(frozen=True)
class Place:
    """A stretch of one line. Lines and columns count from 1; line 0 is the file as a whole."""

    file: str
    line: int = 0
    column: int = 0
    length: int = 0
    excerpt: str = ""


@dataclass(frozen=True)
class Diagnostic:
    place: Place
    message: str
    fix: str | None = None

    def __str__(self) -> str:
        place = self.place
        if place.line:
            heading = f"{place.file}:{place.line}:{place.column}: {self.message}"
            details = _underlined(place)
        else:
            heading, details = f"{place.file}: {self.message}", []
        if self.fix:
            details.append(self.fix)
        return "\n    ".join(map(printable, [heading, *details]))


class ModelError(ValueError):
    """A model is wrong. `diagnostics` lists every fault found."""

    def __init__(self, diagnostics: Iterable[Diagnostic]) -> None:
        self.diagnostics = tuple(diagnostics)
        super().__init__(self.diagnostics)

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.diagnostics))


def _underlined(place: Place) -> list[str]:
    """The excerpt, and a line of carets that stands under the place in a terminal."""
    line, start = place.excerpt.rstrip(), max(place.column - 1, 0)
    first = max(start - _BEFORE_CARET, 0) if len(line) > _EXCERPT_LENGTH else 0
    last = first + _EXCERPT_LENGTH
    end = min(start + place.length, last)
    before = printable(("..." if first else "") + line[first:start].ljust(start - first)).lstrip()
    marked = printable(line[start:end])
    after = printable(line[end:last]) + ("..." if last < len(line) else "")
    carets = " " * _width(before) + "^" * max(_width(marked), 1)
    return [(before + marked + after).rstrip(), carets]


def _width(text: str) -> int:
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)
