"""Solves an inequality for one of its parts, by undoing the operations above that part."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from imprel.backends.engines.certified.formulas.algebra import Algebra
from imprel.backends.engines.certified.formulas.terms import Kind, Term
from imprel.backends.engines.certified.marginals.curves import Quantiles
from imprel.compiler.expressions.operations import Op


class UnsolvableError(Exception):
    """The part occurs twice, or under an operation that has no inverse."""


@dataclass(frozen=True)
class Region:
    """Where x <= `below` or -x <= `above`, or where `both` hold. At most one is None."""

    below: Term | None = None
    above: Term | None = None
    both: bool = False
    # Which side of x it is depends on other variables, so only its probability is known.
    either_side: bool = False

    @property
    def sides(self) -> list[Term]:
        return [each for each in (self.below, self.above) if each]


class Solver:
    """For a continuous target, so that it matters nowhere whether it may equal its bound."""

    def __init__(self, algebra: Algebra, target: Term) -> None:
        """All uses of the target's axes must lie within it."""
        self._algebra = algebra
        self._target = target

    def failure(self, margin: Term) -> Region:
        return self._solve(margin, 1, self._algebra.zero, strict=False)

    def _holds(self, term: Term) -> bool:
        return not self._target.axes.isdisjoint(term.axes)

    def _solve(self, term: Term, sign: int, bound: Term, strict: bool) -> Region:
        """Where `sign * term` is at most the bound, or strictly below it."""
        algebra = self._algebra
        if term is self._target:
            return Region(bound) if sign > 0 else Region(above=bound)
        if term.kind is Kind.RANK:
            needed = term.data if sign > 0 else len(term.arguments) + 1 - term.data
            return self._at_least(needed, [(x, sign) for x in term.arguments], bound, strict)
        if term.kind is Kind.IF and not self._holds(term.arguments[0]):
            branches = [self._of_any(each, sign, bound, strict) for each in term.arguments[1:]]
            return self._chosen(term.arguments[0], *branches)
        inner = [at for at, each in enumerate(term.arguments) if self._holds(each)]
        if len(inner) != 1:
            raise UnsolvableError
        x = term.arguments[inner[0]]
        match term.kind:
            case Kind.SUM:
                weight = term.weights[inner[0]]
                rest = [(y, -sign * w / abs(weight)) for y, w in term.pairs if y is not x]
                rest += [(bound, 1 / abs(weight))]
                rest += [(algebra.number(term.constant, term.slack), -sign / abs(weight))]
                return self._solve(x, sign if weight > 0 else -sign, algebra.sum(rest), strict)
            case Kind.PRODUCT if len(term.arguments) == 1:
                return self._of_power(x, term.weights[0], sign, bound, strict)
            case Kind.PRODUCT:
                return self._of_product(term, x, sign, bound, strict)
            case Kind.STRICT if bound is algebra.zero:
                return self._solve(x, sign, bound, strict=sign > 0)
            case Kind.FUNCTION:
                return self._of_function(term, sign, bound, strict)
            case Kind.CURVE if isinstance(term.data, Quantiles) and term.data.way:
                scores = term.data.inverse(strict == (sign > 0))
                score = algebra.curve(scores, algebra.scaled(bound, sign))
                return self._solve(x, sign, algebra.scaled(score, sign), strict)
        raise UnsolvableError

    def _of_any(self, term: Term, sign: int, bound: Term, strict: bool) -> Region | Term:
        """A term without the target holds everywhere or nowhere: its bound is infinite."""
        if self._holds(term):
            return self._solve(term, sign, bound, strict)
        algebra = self._algebra
        margin = algebra.sum([(term, sign), (bound, -1)])
        nowhere = algebra.scaled(algebra.infinity, -1)
        return algebra.choice(
            algebra.strict(margin) if strict else margin, algebra.infinity, nowhere
        )

    def _at_least(
        self, needed: int, parts: Sequence[tuple[Term, int]], bound: Term, strict: bool
    ) -> Region:
        found = [self._of_any(term, sign, bound, strict) for term, sign in parts]
        fixed = [each for each in found if isinstance(each, Term)]
        regions = [each for each in found if isinstance(each, Region)]
        both = needed == len(parts)
        below = [each.below for each in regions if each.below]
        above = [each.above for each in regions if each.above]
        either_side = any(each.either_side for each in regions)
        nested = any(len(each.sides) == 2 and each.both != both for each in regions)
        if below and above and (nested or 1 < needed < len(parts)):
            if len(regions) > 1 or 1 < needed < len(parts):
                raise UnsolvableError
            # Fixed parts only switch the one region on or off, so they apply to both its sides.
            rank = 1 if both else len(parts)
            first, second = (self._algebra.rank(rank, [x, *fixed]) for x in below + above)
            return Region(first, second, regions[0].both)
        if either_side and len(regions) > 1:
            raise UnsolvableError

        def combined(bounds: list[Term]) -> Term | None:
            if not bounds:
                return None
            bounds = bounds + fixed
            return self._algebra.rank(1 if both else len(bounds) + 1 - needed, bounds)

        return Region(combined(below), combined(above), both, either_side)

    def _chosen(self, margin: Term, first: Region | Term, second: Region | Term) -> Region:
        model = first if isinstance(first, Region) else second
        assert isinstance(model, Region)

        def like_model(found: Region | Term) -> Region:
            if isinstance(found, Region):
                return found
            return Region(model.below and found, model.above and found, model.both)

        a, b = like_model(first), like_model(second)
        choice = self._algebra.choice
        if len(a.sides) == len(b.sides) == 2 and a.both == b.both:
            below, above = (choice(margin, *pair) for pair in zip(a.sides, b.sides, strict=True))
            return Region(below, above, a.both)
        if len(a.sides) == 2 or len(b.sides) == 2:
            raise UnsolvableError
        bound = choice(margin, a.sides[0], b.sides[0])
        either_side = a.either_side or b.either_side or bool(a.below) != bool(b.below)
        return Region(a.below and bound, a.above and bound, either_side=either_side)

    def _of_product(self, term: Term, x: Term, sign: int, bound: Term, strict: bool) -> Region:
        algebra = self._algebra
        own = algebra.product([pair for pair in term.pairs if pair[0] is x])
        rest = algebra.product([pair for pair in term.pairs if pair[0] is not x])
        quotient = algebra.product([(bound, 1), (algebra.function(Op.ABS, rest), -1)])

        def of_sign(way: int) -> Region:
            return self._solve(own, sign * way, quotient, strict)

        if rest.low > 0 or rest.high < 0:
            return of_sign(rest.sign)
        found = of_sign(rest.sign) if rest.sign else self._chosen(rest, of_sign(-1), of_sign(1))
        if bound.low > 0 or bound.high < 0:
            # Where the rest is zero the quotient is infinite, and has the right sign.
            return found
        at_zero = self._of_any(algebra.zero, sign, bound, strict)
        return self._chosen(algebra.function(Op.ABS, rest), at_zero, found)

    def _of_power(self, x: Term, power: Fraction, sign: int, bound: Term, strict: bool) -> Region:
        algebra = self._algebra
        if power < 0:
            divisor = algebra.product([(x, -power)])
            if not divisor.sign:
                raise UnsolvableError
            # With s its sign: no size of the divisor takes the quotient across zero.
            way = sign * divisor.sign
            size = algebra.greatest([algebra.scaled(bound, way), algebra.zero])
            limit = algebra.scaled(algebra.product([(size, -1)]), -way)
            return self._solve(divisor, -sign, limit, strict)
        root = self._signed_root(bound, 1 / power)
        if power % 2 == 1 or x.low >= 0:
            return self._solve(x, sign, root, strict)
        return self._of_size(x, sign, root, strict)

    def _signed_root(self, bound: Term, power: Fraction) -> Term:
        algebra = self._algebra
        if bound.sign:
            size = algebra.product([(algebra.scaled(bound, bound.sign), power)])
            return algebra.scaled(size, bound.sign)
        sizes = (algebra.greatest([algebra.scaled(bound, way), algebra.zero]) for way in (1, -1))
        return algebra.minus(*(algebra.product([(each, power)]) for each in sizes))

    def _of_size(self, x: Term, sign: int, bound: Term, strict: bool) -> Region:
        if x.sign:
            return self._solve(x, sign * x.sign, bound, strict)
        return self._at_least(2 if sign > 0 else 1, [(x, 1), (x, -1)], bound, strict)

    def _of_function(self, term: Term, sign: int, bound: Term, strict: bool) -> Region:
        algebra, x = self._algebra, term.arguments[0]
        if term.data is Op.ABS:
            return self._of_size(x, sign, bound, strict)
        if term.data not in (Op.EXP, Op.LOG):
            raise UnsolvableError
        inverse = Op.LOG if term.data is Op.EXP else Op.EXP
        limit = algebra.function(inverse, algebra.scaled(bound, sign))
        return self._solve(x, sign, algebra.scaled(limit, sign), strict)
