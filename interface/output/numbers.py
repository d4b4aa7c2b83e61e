"""How numbers are written: one way for each table, with the digits that their errors support."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from imprel.backends.core.result import Bound

# Outside these, a plain number has more zeros than can be counted at a glance.
_LEAST_PLAIN, _MOST_PLAIN = 1e-3, 1e6
# For a number without an error, and the most for any.
_EXACT_DIGITS, _MOST_DIGITS = 7, 12


def number(value: float, digits: int = 4) -> str:
    """One that stands by itself, or that has no error."""
    if math.isinf(value):
        return "inf" if value > 0 else "-inf"
    if value and (abs(value) < _LEAST_PLAIN or abs(value) >= max(10.0**digits, _MOST_PLAIN)):
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        return f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent)}"
    return f"{value:.0f}" if abs(value) >= 10.0**digits else f"{value + 0.0:.{digits}g}"


def last_place(error: float) -> int:
    """The power of ten of the last digit worth showing. The error is then 2.5 to 25 of those."""
    return math.floor(math.log10(error) - math.log10(2.5))


def _digits(value: float, bound: Bound) -> int:
    reach = bound.ci[1] / 2 - bound.ci[0] / 2
    if not (value and 0 < reach < math.inf):
        return 2 if reach else _EXACT_DIGITS
    return min(max(math.floor(math.log10(abs(value))) - last_place(reach) + 1, 2), _MOST_DIGITS)


@dataclass(frozen=True)
class Notation:
    """For the bounds of one table. If any of them needs an exponent, all have one."""

    scientific: bool
    # Approximations have no interval to take their digits from.
    digits: int | None = None

    @classmethod
    def of(cls, bounds: Iterable[Bound]) -> "Notation":
        every = (abs(x) for each in bounds for x in (each.value, *each.ci))
        return cls(any(0 < x < _LEAST_PLAIN or _MOST_PLAIN <= x < math.inf for x in every))

    def value(self, bound: Bound) -> str:
        return self._written(bound.value, bound, ROUND_HALF_EVEN)

    def ends(self, bound: Bound) -> tuple[str, str]:
        """Rounded outward, so that what holds for the interval holds for its print."""
        low, high = bound.ci
        return self._written(low, bound, ROUND_FLOOR), self._written(high, bound, ROUND_CEILING)

    def outer(self, bound: Bound) -> str:
        """Rounded outward too, and to few digits, since it is seldom sharp."""
        rounding = ROUND_CEILING if bound.outer > bound.value else ROUND_FLOOR
        rough = Bound(bound.value, (min(bound.outer, bound.value), max(bound.outer, bound.value)))
        return self._written(bound.outer, rough, rounding)

    def _written(self, value: float, bound: Bound, rounding: str) -> str:
        if value in (0, 1) or math.isinf(value):
            return number(value)
        digits = self.digits or _digits(value, bound)
        # Only what is 1 may be written as 1.
        if 0.9 < value < 1 and rounding == ROUND_HALF_EVEN:
            digits = max(digits, min(-math.floor(math.log10(1 - value)), _MOST_DIGITS))
        rounded = Context(digits, rounding).plus(Decimal(repr(float(value))))
        if bound.ci[0] == bound.ci[1] or Decimal(repr(float(value))) in (1, -1):
            rounded = rounded.normalize()
        else:
            rounded = rounded.quantize(Decimal(1).scaleb(rounded.adjusted() - digits + 1))
        return f"{rounded:e}".replace("e+", "e") if self.scientific else f"{rounded:f}"
