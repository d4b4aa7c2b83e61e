"""Reads numbers from what a program wrote, and refuses whatever could be read in two ways."""

import math
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from typing import IO

from imprel.backends.simulators.failures import RunFailure
from imprel.backends.simulators.output_lines import blocks_of, cells_of, ends_of, lines_of
from imprel.backends.simulators.output_tables import read_column, read_table_value
from imprel.compiler.data import numerals
from imprel.compiler.externs import Reading


def read_value(file: IO[bytes], reading: Reading, place: int = 0, count: int = 1) -> float:
    """Without a reading of its own, an output has its place among `count` on the last line."""
    with _reading(file):
        if reading.kind == "last line":
            (value,) = _on_last_line(blocks_of(file), [place], count)
        elif reading.kind == "after":
            label = reading.text or ""
            value = numerals.leading(_after(blocks_of(file), label), f"after {label!r}")
        elif reading.kind == "match":
            value = _matched(deque(_matches(blocks_of(file), reading.text or ""), maxlen=1)[0])
        else:
            value = read_table_value(lines_of(file), reading)
    return _finite(value)


def read_vector(file: IO[bytes], reading: Reading, places: range, count: int) -> list[float]:
    """Its elements have these places among `count` outputs. Just so many must be found."""
    text = reading.text or ""
    with _reading(file):
        if reading.kind == "last line":
            values = _on_last_line(blocks_of(file), places, count)
        elif reading.kind == "after":
            cells = cells_of(_after(blocks_of(file), text))
            values = [numerals.whole(each, f"after {text!r}") for each in cells]
        elif reading.kind == "match":
            values = list(map(_matched, _matches(blocks_of(file), text)))
        elif isinstance(reading.key, tuple):
            values = [
                read_table_value(lines_of(file), replace(reading, key=x)) for x in reading.key
            ]
        else:
            values = list(read_column(lines_of(file), reading))
    values = list(map(_finite, values))
    if len(values) != len(places):
        many = "many" if len(values) > len(places) else "few"
        raise RunFailure(f"the output holds too {many} numbers: {len(values)} for {len(places)}")
    return values


@contextmanager
def _reading(file: IO[bytes]) -> Iterator[None]:
    if all(map(str.isspace, blocks_of(file))):
        raise RunFailure("the output is empty")
    try:
        yield
    except numerals.NumeralError as error:
        raise RunFailure(str(error)) from None


def _finite(value: float) -> float:
    """An infinity is how a solver diverges, and its sign says nothing of safety."""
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


def _on_last_line(blocks: Iterator[str], places: Iterable[int], count: int) -> list[float]:
    line = _last_line(blocks, "", str.strip).strip()
    if count == 1:
        return [numerals.whole(line, "alone on the output's last line")]
    if len(cells := cells_of(line)) != count:
        raise RunFailure(f"the output's last line does not hold {count} numbers: {line[:80]!r}")
    return [
        numerals.whole(cells[at], f"in place {at + 1} of the output's last line") for at in places
    ]


def _after(blocks: Iterator[str], label: str) -> str:
    """The rest of the last line that holds the label."""
    if not (line := _last_line(blocks, label.split()[0], lambda each: ends_of(label, each))):
        raise RunFailure(f"the output does not hold {label!r}")
    return line[ends_of(label, line)[-1] :].strip().lstrip("=:").strip()


def _matches(blocks: Iterator[str], pattern: str) -> Iterator[re.Match[str]]:
    # A pattern may span any number of lines. Unlike `join`, this holds the text only once.
    text = ""
    for block in blocks:
        text += block
    found = (each for each in re.finditer(pattern, text, re.MULTILINE) if each[1] is not None)
    if (first := next(found, None)) is None:
        raise RunFailure(f"nothing in the output matches {pattern!r}")
    return chain([first], found)


def _matched(found: re.Match[str]) -> float:
    text, pattern = found.string, found.re.pattern
    start, number = found.start(1) + len(found[1]) - len(found[1].lstrip()), found[1].strip()
    # `([\d.]+)` would silently drop a sign or an exponent.
    if numerals.is_inside(text, start) or numerals.is_inside(text, start + len(number)):
        line = text[text.rfind("\n", 0, start) + 1 :].partition("\n")[0].strip()
        raise RunFailure(f"{pattern!r} takes only the part {number!r} of a number in {line[:80]!r}")
    return numerals.whole(number, f"in the group of {pattern!r}")
