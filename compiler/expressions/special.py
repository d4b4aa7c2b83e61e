"""Functions that are monotone in each argument, such as a quantile with a shape that varies.

A node names one by its place in `laws.specials.SPECIALS`, the constant that is its first argument.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from importlib import import_module

import numpy as np

from imprel.compiler.arrays import Floats, Intervals


@dataclass(frozen=True)
class Special:
    name: str
    # It is given only numbers. Whoever builds a node keeps them within its domain, or makes NaN.
    function: Callable[..., Floats]
    # For each argument: 1 if it never falls, -1 if it never rises, 0 if the others decide which.
    ways: tuple[int, ...]
    # Its values are whole numbers.
    counts: bool = False


@cache
def specials() -> Sequence[Special]:
    """Imported late, because the laws that define them are built on this package."""
    found: Sequence[Special] = import_module("imprel.compiler.laws.specials").SPECIALS
    return found


@cache
def code_of(name: str) -> int:
    return [each.name for each in specials()].index(name)


def _named(code: Floats) -> Special:
    """The constant may come repeated, or widened by rounding."""
    return specials()[round(float(np.max(code)))]


def at_points(code: Floats, *arguments: Floats) -> Floats:
    columns = np.broadcast_arrays(*arguments)
    defined = ~reduce(np.logical_or, map(np.isnan, columns))
    values = np.full(defined.shape, np.nan)
    values[defined] = _named(code).function(*(each[defined] for each in columns))
    return values


def over_boxes(code: Intervals, *arguments: Intervals) -> Intervals:
    """The extremes are at corners."""
    ways = _named(code[0]).ways

    def end(side: int, pick: np.ufunc) -> Floats:
        choices = (
            [ends[side if way > 0 else 1 - side]] if way or ends[0] is ends[1] else ends
            for ends, way in zip(arguments, ways, strict=True)
        )
        return reduce(pick, (at_points(code[0], *each) for each in itertools.product(*choices)))

    return end(0, np.minimum), end(1, np.maximum)
