"""Text with places for a black box's arguments: `{{load}}`, `{{load:10.3f}}`, `{{2*load}}`.

The place of a whole vector is filled with its elements, parted by spaces.
"""

import math
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

from bs4.dammit import EncodingDetector

from imprel.dsl.suggestions import did_you_mean

_PLACE = re.compile(r"\{\{(?!\{)\s*([^{}:\s][^{}:\n]*?)\s*(?::([^{}\n]*?))?\s*\}\}")
_ONE_WORD = re.compile(r"[^\W\d]\S*")
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
# CalculiX and Abaqus read this many characters of a number, and silently drop the rest.
WIDEST = 20
_FORMAT = re.compile(r"[<>]?[+ ]?0?(?P<width>\d{1,3})?(\.\d{1,2})?[eEfgG]")

# The names of the elements of each vector.
Vectors: TypeAlias = Mapping[str, Sequence[str]]
_NONE: Vectors = MappingProxyType({})


class TemplateError(ValueError):
    """A place is wrong, or a value does not fit it."""


class Place(NamedTuple):
    # The name of an argument, or a formula.
    content: str
    format: str | None
    # The place as it is written, with its line.
    where: str


def decode(content: bytes) -> tuple[str, str]:
    """The text, and an encoding that gives back the very same bytes."""
    encoding = EncodingDetector.strip_byte_order_mark(content)[1] or "utf-8"
    try:
        return content.decode(encoding), encoding
    except UnicodeDecodeError:
        return content.decode("latin-1"), "latin-1"


def places_in(text: str, numbers: Collection[str], vectors: Vectors = _NONE) -> Iterator[Place]:
    """`numbers` are the names of all the arguments. A whole vector is a place for each element."""
    arguments = dict.fromkeys(each.partition("[")[0] for each in numbers)
    if "{\0{" in text:
        raise TemplateError("this is UTF-16 with no byte-order mark; save it with one, or as UTF-8")
    for place in _PLACE.finditer(text):
        content = _content(place)
        if content in arguments or _is_formula(content, arguments):
            if place[2] is not None and not _FORMAT.fullmatch(place[2]):
                raise TemplateError(f"{_where(place)} needs a format such as `10.3f` or `.6e`")
            for each in vectors.get(content, [content]):
                yield Place(each, place[2], _where(place))
        elif _ONE_WORD.fullmatch(content):
            hint = did_you_mean(content, arguments) or f"the arguments are {', '.join(arguments)}"
            raise TemplateError(f"{_where(place)} is not an argument; {hint}")


def _is_formula(content: str, arguments: Collection[str]) -> bool:
    """Double braces also hold a solver's own lists and JSON, which are left as they are."""
    depth = 0
    for character in content:
        depth += (character in "([") - (character in ")]")
        if character in "\"'" or (character == "," and not depth):
            return False
    return any(name in arguments for name in _NAME.findall(content))


def fill(text: str, values: Mapping[str, float], vectors: Vectors = _NONE) -> str:
    """`values` has an entry for each name and formula that `places_in` found."""

    def filled(place: re.Match[str]) -> str:
        content = _content(place)
        if content not in values and content not in vectors:
            return place[0]
        return " ".join(_written(values[each], place) for each in vectors.get(content, [content]))

    return _PLACE.sub(filled, text)


def fill_word(word: str, values: Mapping[str, float], vectors: Vectors) -> list[str]:
    """A program's argument that is a whole vector and no more becomes one for each element."""
    filled, place = fill(word, values, vectors), _PLACE.fullmatch(word)
    return filled.split() if place and _content(place) in vectors else [filled]


def _written(value: float, place: re.Match[str]) -> str:
    if not math.isfinite(value):
        raise TemplateError(f"{_where(place)} is undefined or infinite")
    if place[2] is None:
        return _plain(value)
    number, form = format(value, place[2]), _FORMAT.fullmatch(place[2])
    # A field that is too wide would shift the columns after it.
    if form and form["width"] and len(number) > int(form["width"]):
        raise TemplateError(f"{number} is too wide for {_where(place)}")
    return number


def _plain(value: float) -> str:
    """With all its digits, or as many as fit, which is at least 13."""
    shorter = (f"{value:.{decimals}e}" for decimals in (14, 13, 12))
    return next(each for each in chain([repr(value)], shorter) if len(each) <= WIDEST)


def _content(place: re.Match[str]) -> str:
    return unicodedata.normalize("NFC", place[1])


def _where(place: re.Match[str]) -> str:
    text = place.string
    line = max(text.count(end, 0, place.start()) for end in "\r\n") + 1
    return f"`{place[0]}`" + (f" on line {line}" if "\n" in text.strip() or line > 1 else "")
