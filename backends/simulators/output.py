"""Reads numbers from what a program wrote, and refuses whatever could be read in two ways."""

import re

from imprel.backends.simulators.failures import RunFailure
from imprel.backends.simulators.output_lines import cells_of, ends_of
from imprel.backends.simulators.output_tables import read_table_value
from imprel.compiler.data import numerals
from imprel.compiler.externs import Reading
from imprel.dsl.files import NotTextError, decode_text

_COLOURS = re.compile(r"\x1b\[[0-9;]*m")


def read_value(content: bytes, reading: Reading, place: int = 0, count: int = 1) -> float:
    """Without a reading of its own, an output has its place among `count` on the last line."""
    try:
        text = _COLOURS.sub("", decode_text(content)).replace("−", "-")
    except NotTextError as error:
        raise RunFailure(f"the output {error}") from None
    if not text.strip():
        raise RunFailure("the output is empty")
    try:
        return _value_in(text, reading, place, count)
    except numerals.NumeralError as error:
        raise RunFailure(str(error)) from None


def _value_in(text: str, reading: Reading, place: int, count: int) -> float:
    if reading.kind == "last line":
        return _on_last_line(text, place, count)
    if reading.kind == "after":
        return _after(text, reading.text or "")
    if reading.kind == "match":
        return _matched(text, reading.text or "")
    return read_table_value(text, reading)


def _on_last_line(text: str, place: int, count: int) -> float:
    line = text.strip().rpartition("\n")[2].strip()
    if count == 1:
        return numerals.whole(line, "alone on the output's last line")
    if len(cells := cells_of(line)) != count:
        raise RunFailure(f"the output's last line does not hold {count} numbers: {line[:80]!r}")
    return numerals.whole(cells[place], f"in place {place + 1} of the output's last line")


def _after(text: str, label: str) -> float:
    if not (ends := ends_of(label, text)):
        raise RunFailure(f"the output does not hold {label!r}")
    rest = text[ends[-1] :].partition("\n")[0].strip().lstrip("=:").strip()
    return numerals.leading(rest, f"after {label!r}")


def _matched(text: str, pattern: str) -> float:
    found = [each for each in re.finditer(pattern, text, re.MULTILINE) if each[1] is not None]
    if not found:
        raise RunFailure(f"nothing in the output matches {pattern!r}")
    last = found[-1]
    start, number = last.start(1) + len(last[1]) - len(last[1].lstrip()), last[1].strip()
    # `([\d.]+)` would silently drop a sign or an exponent.
    if numerals.is_inside(text, start) or numerals.is_inside(text, start + len(number)):
        line = text[text.rfind("\n", 0, start) + 1 :].partition("\n")[0].strip()
        raise RunFailure(f"{pattern!r} takes only the part {number!r} of a number in {line[:80]!r}")
    return numerals.whole(number, f"in the group of {pattern!r}")
