"""The constants that a design may vary: each over a range, or among stock sizes."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass

from imprel.backends.core.errors import UsageError

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_WRITTEN = re.compile(
    rf"([\[(]?)\s*({_NUMBER}(?:\s*,\s*{_NUMBER})*)\s*,?\s*([\])]?)\s*([^\d\s,.\])].*)?"
)
_BRACKETS = ("[]", "()", "")
# A design is tried, and printed, with this many digits.
_DIGITS = 6


@dataclass(frozen=True)
class Choice:
    name: str
    # The ends of its range, or its sizes.
    values: tuple[float, ...]
    is_range: bool
    # Empty for the constant's own.
    unit: str

    def at(self, share: float) -> float:
        low, high = self.values
        digits = _DIGITS + max(round(math.log10(max(-low, high) / (high - low))), 0)
        return min(max(float(f"{low + share * (high - low):.{digits}g}"), low), high)

    @property
    def interval(self) -> str:
        """Its range, as the model language writes a parameter."""
        return f"[{self.values[0]!r}, {self.values[-1]!r}] {self.unit}"

    def share(self, value: float) -> float:
        return (value - self.values[0]) / (self.values[1] - self.values[0])

    def text(self, value: float) -> str:
        return f"({value!r}) {self.unit}" if self.unit else repr(value)


def read_choices(vary: object) -> list[Choice]:
    if not isinstance(vary, Mapping) or not vary:
        raise UsageError(
            'name a constant to vary, as in "d=[20, 50] mm" or vary={"d": "[20, 50] mm"}'
        )
    return [_choice(name, given) for name, given in vary.items()]


def _choice(name: str, given: object) -> Choice:
    usage = UsageError(
        f"`{name}` must vary over a range such as `[20, 50] mm`, or among sizes such as "
        f"`(20, 25, 32) mm`; not {given!r}"
    )
    if isinstance(given, str):
        if not (found := _WRITTEN.fullmatch(given.strip())) or found[1] + found[3] not in _BRACKETS:
            raise usage
        values, is_range, unit = (
            list(map(float, found[2].split(","))),
            found[1] == "[",
            found[4] or "",
        )
    elif isinstance(given, Iterable):
        items = list(given)
        if not all(isinstance(each, numbers.Real) for each in items):
            raise usage
        values, unit = list(map(float, items)), ""
        is_range = len(values) == 2 and not isinstance(given, Set)
    else:
        raise usage
    if not (values and all(map(math.isfinite, values))):
        raise usage
    if is_range and not (len(values) == 2 and 0 < values[1] - values[0] < math.inf):
        raise usage
    return Choice(name, tuple(sorted(set(values))), is_range, unit)
