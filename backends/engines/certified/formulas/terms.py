"""The terms of a formula, and their enclosures.

Unlike the model's graph, sums and products are flat and their coefficients are exact fractions, so
that terms can be regrouped without any rounding.
"""

import enum
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, reduce
from typing import Any

import numpy as np

from imprel.compiler.arrays import Intervals
from imprel.compiler.expressions.enclosure import interval, point
from imprel.compiler.expressions.intervals import OVER_BOXES
from imprel.compiler.expressions.operations import Op
from imprel.compiler.laws import rounding
from imprel.compiler.laws.numerics import SMALLEST


class Kind(enum.Enum):
    # A standard normal score, independent of all others.
    AXIS = enum.auto()
    # Any point of a box's side. Its `data` is a `WideInput`.
    INPUT = enum.auto()
    # A number above every float.
    INFINITY = enum.auto()
    # Its `weights` are the coefficients. With no arguments it is a number.
    SUM = enum.auto()
    # Its `weights` are the exponents.
    PRODUCT = enum.auto()
    # The k-th smallest of its arguments, where k is its `data`.
    RANK = enum.auto()
    # The second argument where the first is at most zero, and else the third.
    IF = enum.auto()
    # Its argument, but just above zero where that is zero.
    STRICT = enum.auto()
    # Its `data` is an `Op` of one argument.
    FUNCTION = enum.auto()
    # Its `data` is a `Curve`.
    CURVE = enum.auto()


@dataclass(eq=False, repr=False)
class Term:
    kind: Kind
    arguments: tuple["Term", ...] = ()
    weights: tuple[Fraction, ...] = ()
    data: Any = None
    # Of a sum: its constant, and how far rounding elsewhere may have moved that.
    constant: Fraction = Fraction(0)
    slack: float = 0.0
    # These are set when it is made. Arguments have a lower index.
    index: int = 0
    axes: frozenset["Term"] = frozenset()
    inputs: frozenset["Term"] = frozenset()
    # Wherever every score is within the radius.
    low: float = -math.inf
    high: float = math.inf

    @property
    def is_constant(self) -> bool:
        return not (self.axes or self.inputs)

    @property
    def is_number(self) -> bool:
        return self.kind is Kind.SUM and not self.arguments

    @property
    def sign(self) -> int:
        """+1 if it is never negative, -1 if it is never positive, and else 0."""
        return 1 if self.low >= 0 else -1 if self.high <= 0 else 0

    @cached_property
    def range(self) -> Intervals:
        return interval(self.low, self.high)

    @cached_property
    def coefficients(self) -> list[Intervals]:
        return [rounding.around(each) for each in self.weights]

    @property
    def pairs(self) -> list[tuple["Term", Fraction]]:
        return list(zip(self.arguments, self.weights, strict=True))


@dataclass(frozen=True, eq=False)
class WideInput:
    low: Term
    high: Term
    # Each use may take its own value. That gives an outer bound, which is all a relaxation needs.
    loose: bool = False


def by_index(terms: Iterable[Term]) -> list[Term]:
    return sorted(terms, key=lambda term: term.index)


def walk(roots: Iterable[Term], within: Callable[[Term], object] = lambda _: True) -> list[Term]:
    """The roots and all below them that pass the test, each after its arguments."""
    seen: set[Term] = set()
    waiting = list(roots)
    while waiting:
        if (term := waiting.pop()) not in seen and within(term):
            seen.add(term)
            waiting += term.arguments
    return by_index(seen)


def enclose(
    order: Sequence[Term], given: Mapping[Term, Intervals], exact: bool
) -> dict[Term, Intervals]:
    """Of the terms in order. Any other that they need may be anywhere in its range."""
    values = dict(given)
    for term in order:
        if term.arguments and term not in values:
            operands = [values.get(each) or each.range for each in term.arguments]
            values[term] = enclose_term(term, operands, exact)
    return values


def enclose_term(term: Term, operands: Sequence[Intervals], exact: bool) -> Intervals:
    match term.kind:
        case Kind.SUM:
            return _sum(term, operands, exact)
        case Kind.PRODUCT:
            return _product(term, operands, exact)
        case Kind.RANK if term.data in (1, len(operands)):
            return reduce(OVER_BOXES[Op.MIN if term.data == 1 else Op.MAX], operands)
        case Kind.RANK:
            return OVER_BOXES[Op.RANK](point(term.data), *operands)
        case Kind.IF:
            (low, high), chosen, otherwise = operands
            return OVER_BOXES[Op.IF]((1.0 * (high <= 0), 1.0 * (low <= 0)), chosen, otherwise)
        case Kind.STRICT:
            low, high = operands[0]
            return np.where(low == 0, SMALLEST, low), np.where(high == 0, SMALLEST, high)
        case Kind.FUNCTION:
            return rounding.function(term.data, operands[0])
    return term.data.enclose(*operands[0])


def _sum(term: Term, operands: Sequence[Intervals], exact: bool) -> Intervals:
    weights, coefficients, constant, divisor = term.weights, term.coefficients, term.constant, 1
    if exact:
        # Thirds are not floats, but their multiples may be.
        divisor = math.lcm(*(each.denominator for each in (*weights, constant)))
        divisor //= divisor & -divisor
        if 1 < divisor < 2**24:
            weights, constant = tuple(each * divisor for each in weights), constant * divisor
            coefficients = [rounding.around(each) for each in weights]
        else:
            divisor = 1
    parts = [rounding.around(constant)] if constant or not operands else []
    for weight, coefficient, x in zip(weights, coefficients, operands, strict=True):
        unit = x if weight == 1 else rounding.negate(x) if weight == -1 else None
        parts.append(unit or rounding.multiply(coefficient, x, exact))
    total = reduce(lambda a, b: rounding.add(a, b, exact), parts[::-1])
    if divisor > 1:
        total = rounding.divide(total, point(divisor), exact)
    return rounding.add(total, interval(-term.slack, term.slack)) if term.slack else total


def _product(term: Term, operands: Sequence[Intervals], exact: bool) -> Intervals:
    pairs = list(zip(operands, term.weights, strict=True))
    above = [rounding.power(x, power, exact) for x, power in pairs if power > 0] or [point(1.0)]
    found = reduce(lambda a, b: rounding.multiply(a, b, exact), above)
    # One divisor at a time: in their product, one that is zero would wipe out the others' signs.
    for (x, power), argument in zip(pairs, term.arguments, strict=True):
        if power < 0:
            # A divisor that is never positive reaches zero from below.
            is_mirrored = argument.sign < 0 and power % 2 == 1
            divisor = rounding.power(rounding.negate(x) if is_mirrored else x, -power, exact)
            found = rounding.divide(
                rounding.negate(found) if is_mirrored else found, divisor, exact
            )
    return found
