"""Collects, factors and divides polynomials with sympy, so that each generator occurs seldom.

Only sympy's polynomials over the rationals are used. They are exact, and know no function that
could be cancelled. Every input is bounded, since factoring can take exponential time.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any, TypeAlias, TypeVar

from sympy import QQ, Add, Mul, Pow, Symbol, signsimp
from sympy.polys.rings import ring

from imprel.compiler.expressions.graph import Node, NodeId
from imprel.compiler.expressions.operations import TERM_SIGNS, Op

Polynomial: TypeAlias = Any
# A sympy expression of sums, products and whole powers, in which each symbol is an operand.
Form: TypeAlias = Any
# A node to the power 1 or -1. The two are different symbols, so that sympy never cancels a pole.
Operand: TypeAlias = tuple[NodeId, int]
Value = TypeVar("Value")

_MOST_TERMS, _MOST_DEGREE = 120, 40
# sympy factors a polynomial within these in a few milliseconds.
_FACTORED_GENERATORS, _FACTORED_DEGREE, _FACTORED_TERMS = 4, 6, 30
# It seeks a prime above the coefficients, which takes seconds once they have hundreds of digits.
_FACTORED_BITS = 256
# So many polynomials are tried for one formula. Any further one is left expanded.
_MOST_TRIES = 200
_MOST_PIVOTS = 3


class TooLargeError(Exception):
    """The expansion has too many terms, or too high a degree."""


def symbol_of(operand: Operand) -> Form:
    return Symbol("{} {}".format(*operand))


def operand_of(symbol: Form) -> Operand:
    node, power = map(int, symbol.name.split())
    return node, power


@lru_cache(maxsize=4096)
def occurrences(form: Form) -> int:
    return 1 if form.is_Symbol else sum(map(occurrences, form.args))


def fold(
    form: Form,
    operand: Callable[[NodeId], Value],
    total: Callable[[Sequence[tuple[Value, Fraction]], Fraction], Value],
    product: Callable[[Sequence[tuple[Value, int]]], Value],
) -> Value:
    """Its value in another algebra, which gets every coefficient exactly."""

    def of(form: Form) -> Value:
        return fold(form, operand, total, product)

    def factor(form: Form) -> tuple[Value, int]:
        base, exponent = form.as_base_exp() if form.is_Pow else (form, 1)
        # 1/(1/x) is not x where that is zero.
        if base.is_Symbol and exponent > 0:
            node, power = operand_of(base)
            return operand(node), power * int(exponent)
        return of(base), int(exponent)

    terms = [each.as_coeff_Mul() for each in Add.make_args(form)]
    if len(terms) == 1 and terms[0][0] == 1 and not form.is_Rational:
        return product(list(map(factor, Mul.make_args(form))))
    constant = sum((_exact(weight) for weight, rest in terms if rest == 1), Fraction(0))
    return total([(of(rest), _exact(weight)) for weight, rest in terms if rest != 1], constant)


def expanded(
    nodes: Sequence[Node],
    roots: Sequence[NodeId],
    opened: Sequence[NodeId],
    operands: Sequence[Operand],
) -> list[Polynomial]:
    """The roots as polynomials in the operands, by the arithmetic of the `opened` nodes."""
    polynomials, *generators = ring(list(map(symbol_of, operands)), QQ)
    known = dict(zip(operands, generators, strict=True))

    def of(node: NodeId, power: int = 1) -> Polynomial:
        if (node, power) in known:
            return known[node, power]
        return polynomials(QQ(*nodes[node].value.as_integer_ratio()) ** power)

    for node in opened:
        op, (first, *others), _ = nodes[node]
        if op in TERM_SIGNS:
            found = sum(
                of(x) * sign for x, sign in zip((first, *others), TERM_SIGNS[op], strict=True)
            )
        elif op is Op.POWER:
            found = polynomials.one
            for _ in range(int(nodes[others[0]].value)):
                found = _bounded(found * of(first))
        else:
            found = of(first) * of(others[0], -1 if op is Op.DIVIDE else 1)
        known[node, 1] = _bounded(found)
    return list(map(of, roots))


@lru_cache(maxsize=1024)
def factored(polynomial: Polynomial) -> Form:
    return signsimp(_Search().best(polynomial))


def divided(above: Polynomial, below: Polynomial, signed: Sequence[bool]) -> Form:
    """Their quotient. The `signed` generators are never zero, so they may be divided by."""
    search, (whole, rest) = _Search(), divmod(above, below)
    found = [Add(search.best(whole), _over(search.best(rest), search.best(below)), evaluate=False)]
    # x*y / (x + y) is 1 / (1/y + 1/x).
    common = tuple(
        min(a, b) * x for a, b, x in zip(_lowest(above), below.degrees(), signed, strict=True)
    )
    if any(common):
        left, right = (x.ring({_minus(p, common): c for p, c in x.terms()}) for x in (above, below))
        found.append(_over(search.best(left), right.as_expr()))
    return min(found, key=occurrences)


def _over(top: Form, bottom: Form) -> Form:
    """A quotient from which nothing is cancelled, so that it keeps its poles."""
    return Mul(top, Pow(bottom, -1, evaluate=False), evaluate=False)


def _bounded(polynomial: Polynomial) -> Polynomial:
    if len(polynomial) > _MOST_TERMS or _degree(polynomial) > _MOST_DEGREE:
        raise TooLargeError
    return polynomial


def _degree(polynomial: Polynomial) -> int:
    return max(map(sum, polynomial.itermonoms()), default=0)


class _Search:
    def __init__(self) -> None:
        self._known: dict[Polynomial, Form] = {}

    def best(self, polynomial: Polynomial) -> Form:
        if polynomial not in self._known:
            self._known[polynomial] = found = polynomial.as_expr()
            least = sum(each > 0 for each in polynomial.degrees())
            if len(self._known) <= _MOST_TRIES and len(polynomial) <= _MOST_TERMS:
                candidates = self._candidates(polynomial)
                while occurrences(found) > least and (other := next(candidates, None)) is not None:
                    found = min(found, other, key=occurrences)
            self._known[polynomial] = found
        return self._known[polynomial]

    def _candidates(self, polynomial: Polynomial) -> Iterator[Form]:
        if any(common := _lowest(polynomial)):
            rest = polynomial.ring({_minus(x, common): c for x, c in polynomial.terms()})
            yield polynomial.ring({common: QQ.one}).as_expr() * self.best(rest)
        uses = Counter(at for x in polynomial.itermonoms() for at, power in enumerate(x) if power)
        for at, count in uses.most_common(_MOST_PIVOTS):
            if count > 1:
                yield from self._collected(polynomial, polynomial.ring.gens[at])
        small = len(uses) <= _FACTORED_GENERATORS and len(polynomial) <= _FACTORED_TERMS
        bits = int(polynomial.clear_denoms()[1].max_norm()).bit_length()
        if small and _degree(polynomial) <= _FACTORED_DEGREE and bits <= _FACTORED_BITS:
            coefficient, factors = polynomial.factor_list()
            if len(factors) > 1 or factors[0][1] > 1:
                yield QQ.to_sympy(coefficient) * Mul(*(self.best(x) ** n for x, n in factors))

    def _collected(self, polynomial: Polynomial, x: Polynomial) -> Iterator[Form]:
        """As a (x + shift)^n and a rest, which completes a square, or as x times a factor."""
        degree, lead = polynomial.degree(x), polynomial.coeff_wrt(x, polynomial.degree(x))
        shift = divmod(polynomial.coeff_wrt(x, degree - 1), lead * degree)[0]
        if shift and len(shift) ** degree <= _MOST_TERMS:
            power = self.best(lead) * self.best(x + shift) ** degree
            yield power + self.best(polynomial - lead * (x + shift) ** degree)
        factor, rest = divmod(polynomial, x)
        yield self.best(x) * self.best(factor) + self.best(rest)


def _lowest(polynomial: Polynomial) -> tuple[int, ...]:
    """The powers that every term has."""
    return tuple(map(min, zip(*polynomial.itermonoms(), strict=True)))


def _minus(powers: Sequence[int], common: Sequence[int]) -> tuple[int, ...]:
    return tuple(a - b for a, b in zip(powers, common, strict=True))


def _exact(number: Any) -> Fraction:
    return Fraction(int(number.numerator), int(number.denominator))
