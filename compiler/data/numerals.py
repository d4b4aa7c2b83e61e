"""Reads numbers as people and programs write them, in data files and in the output of solvers."""

import math
import re
from collections.abc import Iterable, Iterator

MINUS_SIGNS = "\u2010\u2011\u2012\u2013\u2212"
# Besides the other decimal mark, these may part groups of thousands.
GROUPING = " \xa0\u2009\u202f'\u2019"
# In a title or a page heading, this is a date and no value.
YEAR = re.compile(r"(19|20)\d\d")
_SIGN = f"[-+{MINUS_SIGNS}]"
_OTHER_MARK = {".": ",", ",": "."}


class NumeralError(ValueError):
    """The text is not one number."""


def _finite(mark: str, whole_part: str = "[0-9]+") -> str:
    """Fortran writes `1.5D+03`, and drops the letter from an exponent of three digits."""
    digits = rf"{whole_part}(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    without_letter = rf"[0-9]*[{mark}][0-9]+[-+][0-9]{{3}}(?![0-9.])"
    return rf"{_SIGN}?(?:{without_letter}|(?:{digits})(?:[eEdD]{_SIGN}?[0-9]+)?)"


def _grouped(mark: str) -> str:
    parting = f"[{_OTHER_MARK[mark]}{GROUPING}]"
    return rf"(?:[0-9]+|[1-9][0-9]{{0,2}}({parting})[0-9]{{3}}(?:\1[0-9]{{3}})*)"


# Older Windows programs write `1.#INF00` and `-1.#IND00`, and round these to `1.#J` or `1.$`.
# Fortran fills a field with stars where the number does not fit.
_NOT_FINITE = re.compile(
    rf"(?i:(?P<sign>{_SIGN})?(?:(?P<infinite>inf(?:inity)?|∞|1[.,]#inf0*)|\*{{3,}}"
    r"|[qs]?nan[qs]?(?:\(\w*\))?|1[.,](?:#[a-z0-9]*|\$))(?:e[-+][0-9]+)?(?!\w))"
)
_PRINTED = re.compile(_finite("."))
_ANY = re.compile(f"{_NOT_FINITE.pattern}|{_PRINTED.pattern}")
_IN_CELL = {mark: re.compile(_finite(mark, _grouped(mark))) for mark in _OTHER_MARK}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}dD{MINUS_SIGNS}", ".ee" + "-" * len(MINUS_SIGNS), other + GROUPING)
    for mark, other in _OTHER_MARK.items()
}
_LOST_LETTER = re.compile(r"[-+](?<=[0-9].)")
# A decimal comma, groups of thousands, a date, a fraction or a broken exponent.
_RUNS_ON = re.compile(
    r"[,.'’_:/+-][0-9]|\s[0-9]{3}(?![0-9])|\s*[×x*]\s*10"
    r"|[eEdDqQ][+-]?(?![A-Za-z])|\s[eEdD][+-][0-9]"
)
# What stands where a number should: one with a decimal comma, or one that runs into stars.
_SPOILT = re.compile(r"[+-]?[0-9.,]*[0-9][0-9.,]*(?:[eEdD][+-]?[0-9]+)?|[^A-Za-z]*\*{3,}\S*")


def is_finite(text: str, mark: str) -> bool:
    """Tells whether a cell spells a number with this decimal mark. It may group its thousands."""
    return bool(_IN_CELL[mark].fullmatch(text))


def finite_value(text: str, mark: str = ".") -> float:
    """Gives the value of a text for which `is_finite` holds."""
    return next(finite_values([text], mark))


def finite_values(texts: Iterable[str], mark: str) -> Iterator[float]:
    """Does the same for a whole column, several times faster than cell by cell."""
    plain = _LOST_LETTER.sub(r"e\g<0>", "\n".join(texts).translate(_TO_PYTHON[mark]))
    return map(float, plain.split())


def leading(text: str, where: str) -> float:
    """Reads the number that a program's text starts with, which may be an infinity or NaN."""
    if text.lstrip("+-").startswith("***"):
        raise NumeralError(f"there is no number {where}, as it overflowed its field: {text[:80]!r}")
    if word := _NOT_FINITE.match(text):
        size = math.inf if word["infinite"] else math.nan
        return size if word["sign"] in (None, "+") else -size
    if not (number := _PRINTED.match(text)):
        raise NumeralError(f"there is no number {where}: {text[:80]!r}")
    if _RUNS_ON.match(text, number.end()):
        raise NumeralError(f"{text[:80]!r} is not one number with a decimal point")
    return finite_value(number[0])


def whole(text: str, where: str) -> float:
    """Reads a program's text that is one number and nothing else."""
    if not is_number(text):
        raise NumeralError(f"there is no number {where}: {text[:80]!r}")
    return leading(text, where)


def is_number(text: str) -> bool:
    """Tells whether the text is a number as programs print one, finite or not."""
    return bool(_ANY.fullmatch(text))


def is_numeric(text: str) -> bool:
    """Tells whether the text is a number, or was meant to be one."""
    return is_number(text) or bool(_SPOILT.fullmatch(text))


def is_inside(text: str, position: int) -> bool:
    """Tells whether a cut here would split a number."""
    start, end = text.rfind("\n", 0, position) + 1, text.find("\n", position)
    for number in _ANY.finditer(text, start, len(text) if end < 0 else end):
        if number.end() > position:
            # The full stop of a sentence is no part of the number before it.
            return number.start() < position and text[position : number.end()] != "."
    return False
