"""A model's text, stretches of it, and faults found in them."""

import bisect
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

from imprel.dsl.diagnostics import Place
from imprel.dsl.suggestions import shortened

# A file that passed twice through a Windows conversion has two carriage returns.
_LINE_END = re.compile("\r(?:\r?\n)?|\x85|\u2028|\u2029")
_STRING_OR_COMMENT = re.compile(r"""(".*?"|'.*?')|#.*""")


def with_plain_line_ends(text: str) -> str:
    return _LINE_END.sub("\n", text)


class Source:
    def __init__(self, text: str, file: str) -> None:
        self.text = with_plain_line_ends(text.removeprefix("\ufeff"))
        self.file = file
        # A loop asks for the same stretch many times, and it may be long.
        self.tidied: dict[tuple[int, int], str] = {}

    @cached_property
    def line_starts(self) -> list[int]:
        return [0, *(found.end() for found in re.finditer("\n", self.text))]


class Span(NamedTuple):
    source: Source
    start: int
    end: int

    def to(self, last: "Span") -> "Span":
        return Span(self.source, self.start, last.end)

    @property
    def line(self) -> int:
        return bisect.bisect_right(self.source.line_starts, self.start)

    @property
    def place(self) -> Place:
        (source, start, end), line = self, self.line
        first = source.line_starts[line - 1]
        last = source.line_starts[line] - 1 if line < len(source.line_starts) else len(source.text)
        length = min(end, last) - start
        return Place(source.file, line, start - first + 1, length, source.text[first:last])

    @property
    def text(self) -> str:
        """What was written, on one line and without comments."""
        source, start, end = self
        if (start, end) not in source.tidied:
            text = " ".join(_STRING_OR_COMMENT.sub(r"\1", source.text[start:end]).split())
            source.tidied[start, end] = re.sub(r",? \)", ")", text.replace("( ", "("))
        return source.tidied[start, end]

    @property
    def quote(self) -> str:
        return shortened(self.text)


class Fault(Exception):
    """One error. It ends the work on its statement, and the next statement is still read."""

    def __init__(self, span: Span, message: str, fix: str | None = None) -> None:
        super().__init__(message)
        self.span = span
        self.message = message
        self.fix = fix


@contextmanager
def blamed_on(span: Span, kind: type[ValueError], subject: str = "") -> Iterator[None]:
    """Makes an error of this kind, which knows no place in the model, a fault at the span."""
    try:
        yield
    except kind as error:
        message = getattr(error, "message", error)
        raise Fault(span, f"{subject}{message}", getattr(error, "fix", None)) from None
