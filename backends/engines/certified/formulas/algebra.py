"""Makes terms, and simplifies each as far as the ranges of its arguments allow.

Every score is taken to lie within a radius. What the tails beyond may change is in `left_out`.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from fractions import Fraction

import numpy as np
from scipy import special

from imprel.backends.engines.certified.formulas.terms import (
    Kind,
    Term,
    WideInput,
    by_index,
    enclose_term,
    walk,
)
from imprel.backends.engines.certified.marginals.arithmetic import Arithmetic
from imprel.backends.engines.certified.marginals.curves import Curve, Quantiles
from imprel.compiler.expressions.operations import Op
from imprel.compiler.laws.numerics import LARGEST

Number = Fraction | int | float

# Past this many terms one evaluation takes seconds.
_MOST_TERMS = 40_000
# A coefficient is raised exactly up to this power.
_MOST_EXACT_POWER = 16


class TooLargeError(Exception):
    """The formula has grown past what can be evaluated."""


class Algebra:
    def __init__(self, arithmetic: Arithmetic, exact: bool) -> None:
        """If `exact`, some input has atoms, so a tie can carry probability."""
        self.arithmetic = arithmetic
        self.exact = exact
        self.clamps = 0
        # Also of a curve that was folded into a number, whose slack is then that of its table.
        self.has_tables = False
        self._known: dict[Hashable, Term] = {}
        self._count = 0
        self.infinity = self._add(Term(Kind.INFINITY, low=LARGEST))
        self.zero, self.one = self.number(0), self.number(1)

    @property
    def left_out(self) -> float:
        return 2.000001 * self.clamps * float(special.ndtr(-self.arithmetic.radius))

    def axis(self, clamps: int = 0) -> Term:
        """A new one, for a quantity that has had so many clamps already."""
        radius = self.arithmetic.radius
        self.clamps += 1 + clamps
        term = self._add(Term(Kind.AXIS, low=-radius, high=radius))
        term.axes = frozenset({term})
        return term

    def between(self, low: Term, high: Term, loose: bool = False) -> Term:
        if low is high:
            return low
        data = WideInput(low, high, loose)
        term = self._add(Term(Kind.INPUT, data=data, low=low.low, high=high.high))
        term.inputs = frozenset({term})
        return term

    def number(self, value: Number, slack: float = 0.0) -> Term:
        if isinstance(value, float) and math.isinf(value):
            return self.scaled(self.infinity, 1 if value > 0 else -1)
        return self.sum((), value, slack)

    def sum(
        self, pairs: Iterable[tuple[Term, Number]], constant: Number = 0, slack: float = 0.0
    ) -> Term:
        weights: dict[Term, Fraction] = defaultdict(Fraction)
        total = Fraction(constant)
        for term, given in pairs:
            weight = Fraction(given)
            if term.kind is not Kind.SUM:
                weights[term] += weight
                continue
            total += weight * term.constant
            slack += float(abs(weight)) * term.slack * (1 + 1e-12) if term.slack else 0.0
            for each, own in term.pairs:
                weights[each] += weight * own
        terms = by_index(each for each, weight in weights.items() if weight)
        if len(terms) == 1 and weights[terms[0]] == 1 and not (total or slack):
            return terms[0]
        ordered = tuple(weights[each] for each in terms)
        return self._made(Term(Kind.SUM, tuple(terms), ordered, constant=total, slack=slack))

    def scaled(self, term: Term, factor: Number) -> Term:
        return term if factor == 1 else self.sum([(term, factor)])

    def minus(self, first: Term, second: Term) -> Term:
        return self.sum([(first, 1), (second, -1)])

    def times(self, *factors: Term) -> Term:
        return self.product([(each, 1) for each in factors])

    def product(self, pairs: Iterable[tuple[Term, Number]]) -> Term:
        powers: dict[Term, Fraction] = defaultdict(Fraction)
        coefficient, exponents = Fraction(1), []
        waiting = [(term, Fraction(power)) for term, power in pairs]
        while waiting:
            term, power = waiting.pop()
            whole = power.denominator == 1
            if not whole and term.low < 0:
                term = self.greatest([term, self.zero])
            factor, rest = self._coefficient(term)
            if factor != 1 and whole and abs(power) <= _MOST_EXACT_POWER and (factor or power > 0):
                coefficient *= factor ** int(power)
                waiting.append((rest, power))
            elif factor != 1 and factor > 0 and rest is not self.one:
                waiting += [(self.number(factor), power), (rest, power)]
            elif term.kind is Kind.PRODUCT and (whole or all(x.low >= 0 for x in term.arguments)):
                waiting += [(each, power * own) for each, own in term.pairs]
            elif term.kind is Kind.FUNCTION and term.data is Op.EXP:
                exponents.append((term.arguments[0], power))
            elif term is not self.one:
                powers[term] += power
        if exponents:
            powers[self.function(Op.EXP, self.sum(exponents))] += 1
        terms = by_index(each for each, power in powers.items() if power and each is not self.one)
        return self.scaled(self._of_powers(terms, powers), coefficient)

    def function(self, op: Op, x: Term) -> Term:
        """Where `x` may leave the domain it is held at its end, so that every term has a value."""
        if op is Op.ABS:
            return self._size(x)
        if op is Op.EXP and x is self.zero:
            return self.one
        if op is Op.LOG:
            return self._logarithm(x)
        if op in (Op.ASIN, Op.ACOS):
            x = self.clamped(x, self.number(-1), self.one)
        return self._made(Term(Kind.FUNCTION, (x,), data=op))

    def curve(self, curve: Curve, x: Term) -> Term:
        self.has_tables = True
        if isinstance(curve, Quantiles) and x.kind is not Kind.AXIS:
            self.clamps += 1
        return self._made(Term(Kind.CURVE, (x,), data=curve))

    def least(self, terms: Sequence[Term]) -> Term:
        return self.rank(1, terms)

    def greatest(self, terms: Sequence[Term]) -> Term:
        return self.rank(len(terms), terms)

    def clamped(self, x: Term, low: Term, high: Term) -> Term:
        return self.least([self.greatest([x, low]), high])

    def rank(self, rank: int, terms: Sequence[Term]) -> Term:
        if rank in (1, len(terms)):
            terms = self._contenders(terms, least=rank == 1)
            rank = 1 if rank == 1 else len(terms)
        if len(terms) == 1:
            return terms[0]
        return self._made(Term(Kind.RANK, tuple(by_index(terms)), data=rank))

    def choice(self, margin: Term, chosen: Term, otherwise: Term) -> Term:
        if margin.high <= 0 or chosen is otherwise:
            return chosen
        if margin.low > 0:
            return otherwise
        return self._made(Term(Kind.IF, (margin, chosen, otherwise)))

    def strict(self, x: Term) -> Term:
        """A term that is at most zero where this one is below zero."""
        return x if x.high < 0 or x.low > 0 else self.sealed(x)

    def sealed(self, x: Term) -> Term:
        """The same term in a wrapper that no sum or product looks into. A zero turns positive."""
        return self._made(Term(Kind.STRICT, (x,)))

    def opposite(self, margin: Term) -> Term:
        """A term that is at most zero where this one is not."""
        if margin.kind is Kind.STRICT:
            return self.scaled(margin.arguments[0], -1)
        if margin.kind is Kind.RANK:
            parts = [self.opposite(each) for each in margin.arguments]
            return self.rank(len(parts) + 1 - margin.data, parts)
        return self.strict(self.scaled(margin, -1))

    def rebuilt(self, term: Term, arguments: Sequence[Term]) -> Term:
        """The same operation on other arguments."""
        match term.kind:
            case Kind.SUM:
                return self.sum(
                    zip(arguments, term.weights, strict=True), term.constant, term.slack
                )
            case Kind.PRODUCT:
                return self.product(zip(arguments, term.weights, strict=True))
            case Kind.RANK:
                return self.rank(term.data, arguments)
            case Kind.IF:
                return self.choice(*arguments)
            case Kind.STRICT:
                return self.strict(*arguments)
            case Kind.FUNCTION:
                return self.function(term.data, *arguments)
        return self.curve(term.data, *arguments)

    def replaced(self, root: Term, changes: Mapping[Term, Term]) -> Term:
        new = dict(changes)
        for term in walk([root], lambda each: each not in changes):
            if any(each in new for each in term.arguments):
                new[term] = self.rebuilt(term, [new.get(each, each) for each in term.arguments])
        return new.get(root, root)

    def _coefficient(self, term: Term) -> tuple[Fraction, Term]:
        if term.kind is Kind.SUM and not term.slack:
            if not term.arguments:
                return term.constant, self.one
            if len(term.arguments) == 1 and not term.constant:
                return term.weights[0], term.arguments[0]
        return Fraction(1), term

    def _of_powers(self, terms: Sequence[Term], powers: Mapping[Term, Fraction]) -> Term:
        if not terms or (len(terms) == 1 and powers[terms[0]] == 1):
            return terms[0] if terms else self.one
        weights = tuple(powers[each] for each in terms)
        whole = Term(Kind.PRODUCT, tuple(terms), weights)
        varying = [each for each in terms if not each.is_constant]
        if len(varying) == 1 and powers[linear := varying[0]] == 1 and _is_normal(linear):
            # A rounded factor goes into the coefficients, to keep the sum linear in its scores.
            factor = self._of_powers([each for each in terms if each is not linear], powers)
            if factor.is_number:
                slack = factor.slack * max(-linear.low, linear.high) * (1 + 1e-12)
                return self.sum([(linear, factor.constant)], slack=slack)
        return self._made(whole)

    def _size(self, x: Term) -> Term:
        """That of a product is a product of sizes, each of which has a sign."""
        factor, rest = self._coefficient(x)
        if x.sign:
            return self.scaled(x, x.sign)
        if rest is not x:
            return self.scaled(self._size(rest), abs(factor))
        if x.kind is Kind.PRODUCT:
            return self.product([(self._size(each), power) for each, power in x.pairs])
        return self._made(Term(Kind.FUNCTION, (x,), data=Op.ABS))

    def _logarithm(self, x: Term) -> Term:
        """That of a product is a sum, which can be convolved, or is normal."""
        factor, rest = self._coefficient(x)
        if x is self.one:
            return self.zero
        if x.kind is Kind.FUNCTION and x.data is Op.EXP:
            return x.arguments[0]
        if factor > 0 and factor != 1 and rest is not self.one:
            return self.sum([(self._logarithm(each), 1) for each in (self.number(factor), rest)])
        if x.kind is Kind.PRODUCT and all(each.low > 0 for each in x.arguments):
            return self.sum([(self._logarithm(each), power) for each, power in x.pairs])
        return self._made(Term(Kind.FUNCTION, (self.greatest([x, self.zero]),), data=Op.LOG))

    def _contenders(self, terms: Sequence[Term], least: bool) -> list[Term]:
        flat: dict[Term, None] = {}
        for term in terms:
            alike = term.kind is Kind.RANK and term.data == (1 if least else len(term.arguments))
            flat |= dict.fromkeys(term.arguments if alike else [term])
        best = min(flat, key=lambda each: each.high if least else -each.low)
        return [x for x in flat if x is best or (x.low < best.high if least else x.high > best.low)]

    def _made(self, term: Term) -> Term:
        fractions = tuple(each.as_integer_ratio() for each in (*term.weights, term.constant))
        key = term.kind, term.arguments, fractions, term.data, term.slack
        if key in self._known:
            return self._known[key]
        self.arithmetic.effort.spend(2 + len(term.arguments))
        term.axes = frozenset().union(*(each.axes for each in term.arguments))
        term.inputs = frozenset().union(*(each.inputs for each in term.arguments))
        with np.errstate(all="ignore"):
            if isinstance(term.data, Quantiles) and term.arguments[0].kind is Kind.AXIS:
                ends = term.data.whole
            else:
                ends = enclose_term(term, [each.range for each in term.arguments], self.exact)
        term.low, term.high = float(ends[0]), float(ends[1])
        if term.is_constant and term.arguments and math.isfinite(term.high - term.low):
            # Halving may round, so the slack is the whole width.
            term = self.number(term.low + (term.high - term.low) / 2, term.high - term.low)
        else:
            self._add(term)
        self._known[key] = term
        return term

    def _add(self, term: Term) -> Term:
        self._count += 1
        if self._count > _MOST_TERMS:
            raise TooLargeError
        term.index = self._count
        return term


def _is_normal(term: Term) -> bool:
    return all(x.kind is Kind.AXIS for x in (term.arguments if term.kind is Kind.SUM else [term]))
