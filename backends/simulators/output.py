"""Reads numbers from what a program wrote, and refuses whatever could be read in two ways."""

import math
import re
from collections.abc import Callable, Iterator
from typing import IO

from imprel.backends.simulators.failures import RunFailure
from imprel.backends.simulators.output_lines import blocks_of, cells_of, ends_of, lines_of
from imprel.backends.simulators.output_tables import read_table_value
from imprel.compiler.data import numerals
from imprel.compiler.externs import Reading


def read_value(file: IO[bytes], reading: Reading, place: int = 0, count: int = 1) -> float:
    """Without a reading of its own, an output has its place among `count` on the last line."""
    if all(map(str.isspace, blocks_of(file))):
        raise RunFailure("the output is empty")
    try:
        if reading.kind == "last line":
            value = _on_last_line(blocks_of(file), place, count)
        elif reading.kind == "after":
            value = _after(blocks_of(file), reading.text or "")
        elif reading.kind == "match":
            value = _matched(blocks_of(file), reading.text or "")
        else:
            value = read_table_value(lines_of(file), reading)
    except numerals.NumeralError as error:
        raise RunFailure(str(error)) from None
    # An infinity is how a solver diverges, and its sign says nothing of safety.
    if not math.isfinite(value):
        raise RunFailure(f"the program gave {'NaN' if math.isnan(value) else 'an infinity'}")
    return value


def _last_line(blocks: Iterator[str], word: str, is_wanted: Callable[[str], object]) -> str:
    """Gives the last wanted line, or else nothing. Only those that hold the word are tried."""
    found = ""
    for block in blocks:
        if word in block:
            lines = reversed(block.split("\n"))
            found = next((each for each in lines if word in each and is_wanted(each)), found)
    return found


def _on_last_line(blocks: Iterator[str], place: int, count: int) -> float:
    line = _last_line(blocks, "", str.strip).strip()
    if count == 1:
        return numerals.whole(line, "alone on the output's last line")
    if len(cells := cells_of(line)) != count:
        raise RunFailure(f"the output's last line does not hold {count} numbers: {line[:80]!r}")
    return numerals.whole(cells[place], f"in place {place + 1} of the output's last line")


def _after(blocks: Iterator[str], label: str) -> float:
    if not (line := _last_line(blocks, label.split()[0], lambda each: ends_of(label, each))):
        raise RunFailure(f"the output does not hold {label!r}")
    rest = line[ends_of(label, line)[-1] :].strip().lstrip("=:").strip()
    return numerals.leading(rest, f"after {label!r}")


def _matched(blocks: Iterator[str], pattern: str) -> float:
    # A pattern may span any number of lines. Unlike `join`, this holds the text only once.
    text, last = "", None
    for block in blocks:
        text += block
    for each in re.finditer(pattern, text, re.MULTILINE):
        last = last if each[1] is None else each
    if last is None:
        raise RunFailure(f"nothing in the output matches {pattern!r}")
    start, number = last.start(1) + len(last[1]) - len(last[1].lstrip()), last[1].strip()
    # `([\d.]+)` would silently drop a sign or an exponent.
    if numerals.is_inside(text, start) or numerals.is_inside(text, start + len(number)):
        line = text[text.rfind("\n", 0, start) + 1 :].partition("\n")[0].strip()
        raise RunFailure(f"{pattern!r} takes only the part {number!r} of a number in {line[:80]!r}")
    return numerals.whole(number, f"in the group of {pattern!r}")
