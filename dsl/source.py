"""A model's text, stretches of it, and faults found in them."""

import bisect
import re
from functools import cached_property
from typing import NamedTuple

from imprel.dsl.diagnostics import Diagnostic, Place
from imprel.dsl.suggestions import shortened

# A file that passed twice through a Windows conversion has two carriage returns.
_LINE_END = re.compile("\r{0,2}\n|[\r\x85\u2028\u2029]")
_STRING_OR_COMMENT = re.compile(r"""(".*?"|'.*?')|#.*""")


def with_plain_line_ends(text: str) -> str:
    return _LINE_END.sub("\n", text)


class Source:
    def __init__(self, text: str, file: str) -> None:
        self.text = with_plain_line_ends(text.removeprefix("\ufeff"))
        self.file = file
        # A loop asks for the same stretch many times, and it may be long.
        self._tidied: dict[tuple[int, int], str] = {}

    @cached_property
    def _line_starts(self) -> list[int]:
        return [0, *(found.end() for found in re.finditer("\n", self.text))]

    def line_of(self, offset: int) -> int:
        return bisect.bisect_right(self._line_starts, offset)

    def tidied(self, start: int, end: int) -> str:
        if (start, end) not in self._tidied:
            text = " ".join(_STRING_OR_COMMENT.sub(r"\1", self.text[start:end]).split())
            self._tidied[start, end] = re.sub(r",? \)", ")", text.replace("( ", "("))
        return self._tidied[start, end]

    def place(self, start: int, end: int) -> Place:
        line = self.line_of(start)
        first = self._line_starts[line - 1]
        last = self._line_starts[line] - 1 if line < len(self._line_starts) else len(self.text)
        length = min(end, last) - start
        return Place(self.file, line, start - first + 1, length, self.text[first:last])


class Span(NamedTuple):
    source: Source
    start: int
    end: int

    def to(self, last: "Span") -> "Span":
        return Span(self.source, self.start, last.end)

    @property
    def line(self) -> int:
        return self.source.line_of(self.start)

    @property
    def place(self) -> Place:
        return self.source.place(self.start, self.end)

    @property
    def text(self) -> str:
        """What was written, on one line and without comments."""
        return self.source.tidied(self.start, self.end)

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

    @property
    def diagnostic(self) -> Diagnostic:
        return Diagnostic(self.span.place, self.message, self.fix)
