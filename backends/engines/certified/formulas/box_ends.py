"""The least and the greatest value over a box, as a formula in the ends of its sides.

That is exact where each wide input is used once and with no jump, or only in one direction.
Any other is tied: its side is cut into pieces, and the result comes from outside or from inside.
"""

import itertools
import math
from collections import Counter
from fractions import Fraction

import numpy as np

from imprel.backends.engines.certified.formulas.algebra import Algebra
from imprel.backends.engines.certified.formulas.slopes import Expansion
from imprel.backends.engines.certified.formulas.terms import Kind, Term, by_index, walk
from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.expressions.graph import connected
from imprel.compiler.expressions.operations import Op

# Pieces in which the direction is open are cut this many ways.
_WAYS = 4
# An isolated extreme takes few pieces however narrow they get, so those go this much further.
_FURTHER_ROUNDS = 3
_FAR = 1e12
# Each choice that is lifted out of a term doubles it. Under more, the inputs are cut into pieces.
_MOST_LIFTED = 4


class BoxEnds:
    def __init__(self, algebra: Algebra, pieces: int, outer: bool) -> None:
        self._algebra = algebra
        self._pieces = pieces
        self._outer = outer
        self._known: dict[tuple[Term, int], Term] = {}
        # The pieces in which a direction stayed open. With none, the result is exact.
        self.open_pieces = 0

    def of(self, term: Term, way: int, pieces: int | None = None) -> Term:
        """The greatest value if `way` is 1, and the least if it is -1."""
        if not term.inputs:
            return term
        if (term, way) not in self._known:
            self._known[term, way] = self._find(term, way, pieces or self._pieces)
        return self._known[term, way]

    def _find(self, term: Term, way: int, pieces: int) -> Term:
        algebra = self._algebra
        if term.kind is Kind.INPUT:
            return term.data.high if way > 0 else term.data.low
        uses = Counter(x for each in term.arguments for x in each.inputs if not x.data.loose)
        if 0 < len(jumps := _jumps_within(term, way)) <= _MOST_LIFTED:
            margin, *branches = jumps[-1].arguments
            lifted = (algebra.replaced(term, {jumps[-1]: each}) for each in branches)
            return self.of(algebra.choice(margin, *lifted), way, pieces)
        jumping = {x for each in jumps for x in each.arguments[0].inputs if not x.data.loose}
        shared = by_index({x for x, count in uses.items() if count > 1} | jumping)
        passes = term.kind is Kind.RANK and term.data == (len(term.arguments) if way > 0 else 1)
        if passes or not shared:
            return self._of_independent(term, way, pieces)
        if term.kind is Kind.SUM:
            groups = connected(term.pairs, lambda pair: pair[0].inputs.intersection(shared))
            if len(groups) > 1:
                parts = [(self.of(algebra.sum(each), way, pieces), 1) for each in groups]
                return algebra.sum(parts, term.constant, term.slack)
        directions = {
            x: self._directions(term, x, np.array([[x.low], [x.high]]))[0] for x in shared
        }
        if pinned := {x: self.of(x, way * int(own)) for x, own in directions.items() if own}:
            return self.of(algebra.replaced(term, pinned), way, pieces)
        own = int(pieces ** (1 / len(shared)) + 1e-9)
        values = self._candidates(term, shared[0], own)
        rest = max(pieces // own, 1)
        found = [self.of(algebra.replaced(term, {shared[0]: x}), way, rest) for x in values]
        return algebra.greatest(found) if way > 0 else algebra.least(found)

    def _of_independent(self, term: Term, way: int, pieces: int) -> Term:
        algebra = self._algebra

        def end(x: Term, sign: int = 1) -> Term:
            return self.of(x, way * sign, pieces)

        if term.kind is Kind.SUM:
            return algebra.rebuilt(term, [end(x, 1 if w > 0 else -1) for x, w in term.pairs])
        if term.kind is Kind.PRODUCT:
            return self._of_product(term, way, pieces)
        if term.kind is Kind.IF:
            margin, chosen, otherwise = term.arguments[0], *map(end, term.arguments[1:])
            either = algebra.rank(2 if way > 0 else 1, [chosen, otherwise])
            sure, possible = self.of(margin, 1, pieces), self.of(margin, -1, pieces)
            if sure is not possible:
                otherwise = algebra.choice(possible, either, otherwise)
            return algebra.choice(sure, chosen, otherwise)
        if term.kind is Kind.FUNCTION and term.data in (Op.SIN, Op.COS):
            return self._of_wave(term, way, pieces)
        if term.kind is Kind.FUNCTION and term.data in (Op.ABS, Op.COSH):
            return algebra.rebuilt(term, [self._of_size(term.arguments[0], way, pieces)])
        sign = -1 if term.data is Op.ACOS else 1
        return algebra.rebuilt(term, [end(x, sign) for x in term.arguments])

    def _of_size(self, x: Term, way: int, pieces: int) -> Term:
        algebra = self._algebra
        if x.sign:
            return algebra.scaled(self.of(x, way * x.sign, pieces), x.sign)
        ends = [self.of(x, way, pieces), algebra.scaled(self.of(x, -way, pieces), -1)]
        return algebra.greatest(ends + [algebra.zero] * (way < 0))

    def _of_product(self, term: Term, way: int, pieces: int) -> Term:
        algebra = self._algebra
        if len(term.arguments) == 1:
            return self._of_power(term.arguments[0], term.weights[0], way, pieces)
        factors = [algebra.product([pair]) for pair in term.pairs]
        if all(each.sign for each in factors):
            sign = math.prod(each.sign for each in factors)
            return algebra.times(*(self.of(x, way * sign * x.sign, pieces) for x in factors))
        first = min(factors, key=lambda each: (abs(each.sign), bool(each.inputs)))
        pair = first, algebra.times(*(each for each in factors if each is not first))
        ends = (
            {self.of(x, way * each, pieces): None for each in ([y.sign] if y.sign else [1, -1])}
            for x, y in (pair, pair[::-1])
        )
        corners = [algebra.times(*each) for each in itertools.product(*ends)]
        return algebra.greatest(corners) if way > 0 else algebra.least(corners)

    def _of_power(self, x: Term, power: Fraction, way: int, pieces: int) -> Term:
        algebra, own = self._algebra, way if power > 0 else -way
        if power % 2 != 1:
            return algebra.product([(self._of_size(x, own, pieces), power)])
        found = algebra.product([(self.of(x, own, pieces), power)])
        if power > 0 or x.low >= 0 or x.high < 0:
            return found
        low, high = self.of(x, -1, pieces), self.of(x, 1, pieces)
        pole = algebra.greatest([low, algebra.scaled(high, -1)])
        return algebra.choice(pole, algebra.scaled(algebra.infinity, way), found)

    def _of_wave(self, term: Term, way: int, pieces: int) -> Term:
        """The cosine of the distance from the side to the nearest crest, or trough."""
        algebra, half = self._algebra, Fraction(1, 2)
        low, high = (self.of(term.arguments[0], each, pieces) for each in (-1, 1))
        at_middle = algebra.rebuilt(term, [algebra.sum([(low, half), (high, half)])])
        from_middle = algebra.function(Op.ACOS, algebra.scaled(at_middle, way))
        distance = algebra.sum([(from_middle, 1), (high, -half), (low, half)])
        height = algebra.function(Op.COS, algebra.greatest([distance, algebra.zero]))
        return algebra.scaled(height, way)

    def _directions(self, term: Term, x: Term, pieces: Floats) -> Floats:
        """On each piece: +1 if the term never falls as `x` rises, -1 if it never rises, else 0."""
        order = walk([term], lambda each: x in each.inputs)
        self._algebra.arithmetic.effort.spend(4 * len(order), pieces.shape[1])
        with np.errstate(all="ignore"):
            slopes = Expansion(order, {x: (pieces[0], pieces[1])}, exact=False).slopes
        low, high = slopes[term][x]
        return np.where(low >= 0, 1.0, np.where(high <= 0, -1.0, 0.0)) + np.zeros(pieces.shape[1])

    def _candidates(self, term: Term, x: Term, most: int) -> list[Term]:
        """Points, and from outside also pieces, of the side, among which both extremes lie."""
        algebra, low, high = self._algebra, x.data.low, x.data.high
        if most < 2:
            self.open_pieces += 1
            return [
                algebra.between(low, high, loose=True) if self._outer else self._within(x, None)
            ]
        found = [low, high]
        for start, stop in self._turning(term, x, most):
            self.open_pieces += start < stop
            if self._outer and start < stop:
                found.append(algebra.between(self._within(x, start), self._within(x, stop), True))
            else:
                # Both ends, since the piece may hold a jump.
                found += [self._within(x, each) for each in np.clip([start, stop], -_FAR, _FAR)]
        return list(dict.fromkeys(found))

    def _within(self, x: Term, value: float | None) -> Term:
        number = self._algebra.number(_middle(x.low, x.high) if value is None else value)
        return self._algebra.clamped(number, x.data.low, x.data.high)

    def _turning(self, term: Term, x: Term, most: int) -> list[Ends]:
        """The pieces in which the term may turn. It is monotone from each to the next."""
        edges, directions = np.array([x.low, x.high]), np.zeros(1)
        for _ in range(int(math.log(most, _WAYS)) + _FURTHER_ROUNDS + 1):
            open_ = np.flatnonzero(directions == 0)
            inner = [_cuts(edges[at], edges[at + 1], min(_WAYS, most)) for at in open_]
            finer = np.union1d(edges, np.concatenate([[], *inner]))
            found = self._directions(term, x, np.array([finer[:-1], finer[1:]]))
            if np.count_nonzero(found == 0) > most or len(finer) == len(edges):
                break
            edges, directions = finer, found
        turns = edges[1:-1][directions[1:] * directions[:-1] < 0].tolist()
        pieces = zip(edges[:-1][directions == 0], edges[1:][directions == 0], strict=True)
        return [(float(a), float(b)) for a, b in pieces] + [(each, each) for each in turns]


def _jumps_within(term: Term, way: int) -> list[Term]:
    """The choices by which its argument may skip the point at which it is extreme."""
    x = term.arguments[0]
    if term.kind is Kind.FUNCTION:
        dips = term.data in (Op.ABS, Op.COSH) and way < 0 and not x.sign
        turns = dips or term.data in (Op.SIN, Op.COS)
    else:
        power = term.weights[0] if term.kind is Kind.PRODUCT and not term.arguments[1:] else 1
        turns = not x.sign and (power < 0 or (power % 2 != 1 and way < 0))
    below = walk([x] * turns, lambda each: each.inputs)
    return [each for each in below if each.kind is Kind.IF and each.arguments[0].inputs]


def _cuts(start: float, stop: float, ways: int) -> Floats:
    """Even, unless the piece spans many magnitudes."""
    first, last = np.clip([start, stop], -_FAR, _FAR)
    if math.isfinite(stop - start) and stop - start < 1e4 * (1 + max(first, -last, 0)):
        return np.linspace(first, last, ways + 1)[1:-1]
    cuts = np.sinh(np.linspace(math.asinh(first), math.asinh(last), ways + 1))[1:-1]
    return np.clip(cuts, start, stop)


def _middle(start: float, stop: float) -> float:
    return float(np.clip(_cuts(start, stop, 2)[0], start, stop))
