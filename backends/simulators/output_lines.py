"""Reads a program's output a piece at a time, and finds the labels and the cells of its lines."""

import io
import re
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import IO

from imprel.compiler.data.numerals import is_inside, is_number
from imprel.dsl.files import encoding_of

LINES_AT_EACH_END = 40
# A blank line, or a rule.
FILLER = re.compile(r"[-=_+|#:\s]*")
_BLOCK = 2**20
_PADDING = re.compile("\0\0+")
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
# Fixed-width fields leave no space before a minus sign.
_FUSED = re.compile(r"(?<=[0-9])(?=-[0-9]*\.[0-9])")


def blocks_of(file: IO[bytes]) -> Iterator[str]:
    """The text in pieces of whole lines, since a log can be larger than the memory."""
    file.seek(0)
    head = file.read(_BLOCK)
    # The start tells the encoding, and must not end within a character.
    while not head[-4:].isascii() and len(head) > _BLOCK // 2:
        head = head[:-4]
    file.seek(0)
    text = io.TextIOWrapper(file, encoding_of(head), "replace")
    try:
        while block := text.read(_BLOCK) + text.readline():
            yield _cleaned(block)
    finally:
        # The wrapper would close the file, which other outputs are still to be read from.
        if not file.closed:
            text.detach()


def _cleaned(text: str) -> str:
    """Fortran pads fields with NULs, and Ctrl-Z ends some files from Windows."""
    text = _PADDING.sub(" ", text).replace("\0", "").replace("\x1a", "").replace("\ufeff", "")
    return _COLOURS.sub("", text).replace("−", "-")


def lines_of(file: IO[bytes]) -> Iterator[str]:
    for block in blocks_of(file):
        yield from block.removesuffix("\n").split("\n")


def excerpt(file: IO[bytes]) -> list[str]:
    """The first and the last lines."""
    lines = lines_of(file)
    first = list(islice(lines, LINES_AT_EACH_END))
    last = deque(enumerate(lines), maxlen=LINES_AT_EACH_END)
    if last and last[0][0]:
        first.append(omission(last[0][0]))
    return [*first, *(line for _, line in last)]


def omission(count: int) -> str:
    return f"[{count:,} more; `--keep all` keeps the whole]"


def ends_of(label: str, text: str) -> list[int]:
    """Where each occurrence ends. `u` is not in `menu`, nor `u1` in `u12`, nor `2` in `2.98`."""
    words = r"[^\S\n]+".join(map(re.escape, label.split()))
    start = r"(?<!\w)" * label.strip()[0].isalnum()
    end = r"(?!\w)" * label.strip()[-1].isalnum()
    spans = (each.span(1) for each in re.finditer(f"{start}(?=({words}){end})", text))
    return [last for first, last in spans if not (is_inside(text, first) or is_inside(text, last))]


def separator_of(line: str) -> str | None:
    """None for spaces. Commas part cells only where spaces do not, as they do in `1,5 2,5`."""
    if mark := next((each for each in ";|" if each in line), None):
        return mark
    pieces = (each.split() for each in line.split(","))
    spaced = any(len(each) > 1 and any(map(is_number, each)) for each in pieces)
    return "," if "," in line and not spaced else None


def cells_of(line: str, like: str | None = None) -> list[str]:
    """The cells of a line, which are parted as those of the line `like` are, if one is given."""
    if (separator := separator_of(line if like is None else like)) is None:
        return _FUSED.sub(" ", line).split()
    cells = [each.strip().strip("\"'") for each in line.strip().strip("|").split(separator)]
    return cells[:-1] if not cells[-1] else cells
