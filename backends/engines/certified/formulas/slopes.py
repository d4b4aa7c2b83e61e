"""Enclosures of derivatives, for the mean value theorem and for proofs of monotonicity.

A curve is taken as a polyline plus an error that has only bounds. So over a cell a term equals its
value at the centre, with those errors, plus its slopes times the distances from the centre.
"""

from collections.abc import Mapping, Sequence
from functools import cache, reduce

import numpy as np

from imprel.backends.engines.certified.formulas.terms import Kind, Term, enclose_term
from imprel.compiler.arrays import Flags, Intervals
from imprel.compiler.expressions.enclosure import Program, interval, point
from imprel.compiler.expressions.graph import GraphBuilder
from imprel.compiler.expressions.operations import Op
from imprel.compiler.laws import rounding

# By each of the given terms that it depends on.
Slopes = dict[Term, Intervals]

_ONE, _ZERO = point(1.0), point(0.0)


class Expansion:
    """Of terms in order, over ranges of the `given` ones."""

    def __init__(self, order: Sequence[Term], given: Mapping[Term, Intervals], exact: bool) -> None:
        self._order = [each for each in order if each.arguments]
        self._exact = exact
        self.values = dict(given)
        self.slopes: dict[Term, Slopes] = {each: {each: _ONE} for each in given}
        # For each curve: where its polyline is of use, and the error or else the whole range.
        self._errors: dict[Term, tuple[Flags, Intervals]] = {}
        for term in self._order:
            operands = [self.values.get(each) or each.range for each in term.arguments]
            inner = [self.slopes.get(each, {}) for each in term.arguments]
            if term.kind is Kind.CURVE:
                self.values[term], slope = self._curve(term, operands[0])
                self.slopes[term] = _times(slope, inner[0])
            else:
                self.values[term] = enclose_term(term, operands, exact)
                self.slopes[term] = _slopes(term, operands, self.values[term], inner)

    def at(self, centres: Mapping[Term, Intervals]) -> dict[Term, Intervals]:
        values = dict(centres)
        for term in self._order:
            operands = [values.get(each) or each.range for each in term.arguments]
            if term.kind is not Kind.CURVE:
                values[term] = enclose_term(term, operands, self._exact)
                continue
            smooth, error = self._errors[term]
            values[term] = error
            if smooth.any():
                low, high = rounding.add(term.data.polyline.at(*operands[0]), error)
                values[term] = np.where(smooth, low, error[0]), np.where(smooth, high, error[1])
        return values

    def _curve(self, term: Term, x: Intervals) -> tuple[Intervals, Intervals]:
        whole = term.data.enclose(*x)
        height = whole[1] - whole[0]
        # Where all of the range counts as error any slope will do. This one guides the cuts.
        rough = np.zeros_like(height), np.where(height > 0, np.fmax(height / (x[1] - x[0]), 0), 0)
        self._errors[term] = np.zeros((), dtype=bool), whole
        if (polyline := term.data.polyline) is None:
            return whole, rough
        slope, error = polyline.over(*x)
        smooth = error[1] - error[0] < height / 2
        self._errors[term] = smooth, rounding.either(smooth, error, whole)
        value = rounding.add(polyline.at(*x), error)
        return rounding.either(smooth, value, whole), rounding.either(smooth, slope, rough)


def _slopes(
    term: Term, operands: Sequence[Intervals], value: Intervals, inner: Sequence[Slopes]
) -> Slopes:
    if not any(inner):
        return {}
    match term.kind:
        case Kind.SUM:
            return reduce(_plus, map(_times, term.coefficients, inner))
        case Kind.PRODUCT:
            return _of_product(term, operands, inner)
        case Kind.RANK:
            active = [(x[0] <= value[1]) & (x[1] >= value[0]) for x in operands]
            return _hull(active, inner)
        case Kind.IF:
            low, high = operands[0]
            found = _hull([low <= 0, high > 0], inner[1:])
            jumps = (low <= 0) & (high > 0)
            any_slope = interval(-np.inf, np.inf)
            return found | {
                x: rounding.either(jumps, any_slope, found.get(x, _ZERO)) for x in inner[0]
            }
        case Kind.STRICT:
            return inner[0]
    return _times(value if term.data is Op.EXP else _derivative(term.data, operands[0]), inner[0])


def _of_product(term: Term, operands: Sequence[Intervals], inner: Sequence[Slopes]) -> Slopes:
    product: Intervals = _ONE
    slopes: Slopes = {}
    for x, power, coefficient, own in zip(
        operands, term.weights, term.coefficients, inner, strict=True
    ):
        factor, outer = rounding.power(x, power), _ONE
        if own and power != 1:
            outer = rounding.multiply(coefficient, rounding.power(x, power - 1))
            if power < 0:
                outer = rounding.either((x[0] < 0) & (x[1] >= 0), interval(-np.inf, np.inf), outer)
        slopes = _plus(_times(factor, slopes), _times(_multiply(product, outer), own))
        product = _multiply(product, factor)
    return slopes


def _derivative(op: Op, x: Intervals) -> Intervals:
    if op is Op.ABS:
        return np.where(x[0] >= 0, 1.0, -1.0), np.where((x[1] > 0) | (x[0] >= 0), 1.0, -1.0)
    if op is Op.LOG:
        return rounding.divide(_ONE, x)
    low, high = rounding.outward(_rule(op).enclose([x], outward=True)[0], 1e-9)
    # A rule such as 1 - tanh^2 cancels.
    return np.fmax(low - 1e-14, -np.inf), np.fmin(high + 1e-14, np.inf)


@cache
def _rule(op: Op) -> Program:
    from imprel.compiler.expressions.symbolic import smooth_partial

    builder = GraphBuilder()
    x = builder.variable(0)
    slope = smooth_partial(builder, op, [x], 0)
    return Program(builder.nodes, [x], [slope])


def _multiply(a: Intervals, b: Intervals) -> Intervals:
    return b if a is _ONE else a if b is _ONE else rounding.multiply(a, b)


def _times(factor: Intervals, slopes: Slopes) -> Slopes:
    return {each: _multiply(factor, slope) for each, slope in slopes.items()}


def _plus(first: Slopes, second: Slopes) -> Slopes:
    return first | {
        x: rounding.add(first[x], own) if x in first else own for x, own in second.items()
    }


def _hull(active: Sequence[Flags], slopes: Sequence[Slopes]) -> Slopes:
    found = {}
    for given in dict.fromkeys(each for own in slopes for each in own):
        ends = [own.get(given, _ZERO) for own in slopes]
        pairs = list(zip(active, ends, strict=True))
        found[given] = (
            reduce(np.minimum, (np.where(flags, low, np.inf) for flags, (low, _) in pairs)),
            reduce(np.maximum, (np.where(flags, high, -np.inf) for flags, (_, high) in pairs)),
        )
    return found
