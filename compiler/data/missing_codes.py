"""Finds numbers that stand for a missing value, such as -999, before they are read as data."""

import re
from collections.abc import Iterable

import numpy as np

from imprel.compiler.arrays import Floats, Indices
from imprel.compiler.data import numerals
from imprel.compiler.data.observations import DataError, quoted

# What loggers and agencies write for a value that they lack: nines, and the ends of binary types.
_CODE = re.compile(
    r"-?9{2,}(\.9+|\.25|8|90+)?|-9(\.9+)?|9\.9{2,}|-?9\.9{2,}e\+\d+|-?(8{3,}|7{4,}|[67]9{3,})"
    r"|-?(3276[78]|214748364[78])|65535|4294967295|-?1e\+2\d|-?[\d.]+e\+([3-9]\d|\d{3})"
)
_DECLARATION = re.compile(
    r"(?i)missing|void|no[ _-]?data|null|fill[ _]?value|\bnan\b|invalid|dummy|fehlwert|sentinel"
)
# Only these words declare a small number. Beside `void` or `invalid`, it is a label or a count.
_PLAIN_DECLARATION = re.compile(r"(?i)(?<!of )(missing|no[ _-]?data|fill[ _]?value|fehlwert)")
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?(?!\w)")
# Among fewer other values than this, any one of them may stand apart.
_ENOUGH_OTHERS = 2
# A code is plain if it lies this many times further from the other values than they are spread.
_PLAIN = 5


def check_codes(values: Floats, rows: Indices, remarks: Iterable[str]) -> list[str]:
    """Raises where a value is plainly a code, and warns where it may be one.

    `remarks` are the lines around the table, in which the file may declare its code.
    """

    def found(code: float) -> str:
        where = rows[values == code]
        more = f" and {len(where) - 1:,} more" if len(where) > 1 else ""
        return f"{_spelled(code)} (row {where[0]}{more})"

    distinct = np.unique(values)
    ends = {float(distinct[0]), float(distinct[-1])}
    for line in filter(_DECLARATION.search, remarks):
        numbers = [numerals.finite_value(x.replace(",", ".")) for x in _NUMBER.findall(line)]
        # The line may also hold the number of a column, or a count.
        last = {x for x in numbers[-1:] if not 0 <= x < 99 or _PLAIN_DECLARATION.search(line)}
        stated = {*filter(_is_code, numbers), *(last & ends)}
        if codes := sorted(stated.intersection(distinct[np.isin(distinct, numbers)].tolist())):
            raise _refusal(f"{found(codes[0])} is a missing value, by {quoted(line)}", codes)
    codes = sorted(filter(_is_code, {*distinct[:3].tolist(), *distinct[-3:].tolist()}))
    # Codes that lie among the other values are data, and so are part of their spread.
    others = values[~np.isin(values, codes)]
    if len(others) < _ENOUGH_OTHERS:
        return []
    low, high = float(others.min()), float(others.max())
    gaps = {code: max(low - code, code - high) for code in codes}
    # A negative code is far from values that cannot be negative, however widely they spread.
    far = [x for x in codes if gaps[x] > high - low or x < 0 <= low]
    size = max(_PLAIN * (high - low), abs(low), abs(high))
    if plain := [x for x in far if gaps[x] > size or (x <= -99 and low >= 0)]:
        message = f"{found(plain[0])} is far from the other values, like a code for a missing one"
        raise _refusal(message, plain)
    return [
        f"{found(code)} stands far from the other values and is read as data; "
        f"if it marks a missing value, give `missing={_spelled(code)}`"
        for code in far
    ]


def _spelled(code: float) -> str:
    """Gives every digit, so that the number matches the cell when it is copied into the model."""
    return repr(code).removesuffix(".0")


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(_spelled(value)))


def _refusal(message: str, codes: list[float]) -> DataError:
    listed = ", ".join(map(_spelled, codes))
    given = listed if len(codes) == 1 else f"({listed})"
    return DataError(message, f"give `missing={given}`, or if it is a real value `missing=()`")
