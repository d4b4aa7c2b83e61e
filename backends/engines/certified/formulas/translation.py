"""From the model's graph to terms."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction

from imprel.backends.engines.certified.formulas.algebra import Algebra
from imprel.backends.engines.certified.formulas.terms import Term
from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.graph import Node, NodeId
from imprel.compiler.expressions.operations import TERM_SIGNS, Op

_POWERS = {Op.MULTIPLY: (1, 1), Op.DIVIDE: (1, -1)}
_CONDITIONS = frozenset({Op.LESS, Op.LESS_EQUAL, Op.AND, Op.OR, Op.NOT})
_HALF = Fraction(1, 2)


class Translation:
    def __init__(
        self,
        algebra: Algebra,
        nodes: Sequence[Node],
        inputs: Mapping[NodeId, Term],
        rewritten: Callable[[NodeId], Term | None] = lambda _: None,
    ) -> None:
        self._rewritten = rewritten
        self._algebra = algebra
        self._nodes = nodes
        self._inputs = inputs
        self._known = dict(inputs)

    def margin(self, node: NodeId) -> Term:
        """Of an event. Adding the least float is how a system says "strictly below zero"."""
        op, arguments, _ = self._nodes[node]
        if op is Op.ADD and self._nodes[arguments[1]] == Node(Op.CONSTANT, (), math.ulp(0.0)):
            return self._algebra.strict(self.margin(arguments[0]))
        return self._extreme(node, self.margin) if op in (Op.MIN, Op.MAX) else self.term(node)

    def term(self, node: NodeId) -> Term:
        if node not in self._known:
            self._known[node] = self._translate(node)
        return self._known[node]

    def rewriting(self) -> "Translation":
        """Of the same inputs, with each part in its best form."""
        # Imported late, since they load sympy.
        from imprel.compiler.expressions.factoring import fold
        from imprel.compiler.expressions.rewriting import Rewriter

        algebra = self._algebra

        def ranges(node: NodeId) -> Ends:
            return self.term(node).low, self.term(node).high

        rewriter = Rewriter(self._nodes, ranges)

        def rewritten(node: NodeId) -> Term | None:
            form = rewriter.form(node)
            return None if form is None else fold(form, other.term, algebra.sum, algebra.product)

        other = Translation(algebra, self._nodes, self._inputs, rewritten)
        return other

    def _translate(self, node: NodeId) -> Term:
        algebra, (op, arguments, value) = self._algebra, self._nodes[node]
        if op is Op.CONSTANT:
            return algebra.number(value)
        if better := self._rewritten(node):
            return better
        if op in TERM_SIGNS:
            return algebra.sum(
                [(self.term(x), w) for x, w in self._chain(node, TERM_SIGNS).items()]
            )
        if op in _POWERS:
            pairs = self._chain(node, _POWERS).items()
            return algebra.product([(self.term(x), power) for x, power in pairs])
        if op in (Op.MIN, Op.MAX):
            return self._extreme(node, self.term)
        if op is Op.HYPOT:
            sides = self._chain(node, {op: (1, 1)}).items()
            squares = [(algebra.product([(self.term(x), 2)]), count) for x, count in sides]
            return algebra.product([(algebra.sum(squares), _HALF)])
        if op in _CONDITIONS:
            return algebra.choice(self._condition(node), algebra.one, algebra.zero)
        if op is Op.IF:
            return algebra.choice(self._condition(arguments[0]), *map(self.term, arguments[1:]))
        return self._function(op, [self.term(each) for each in arguments])

    def _function(self, op: Op, terms: Sequence[Term]) -> Term:
        algebra, x = self._algebra, terms[0]
        match op:
            case Op.RANK:
                return algebra.rank(int(x.constant), terms[1:])
            case Op.POWER if terms[1].is_number and not terms[1].slack:
                return algebra.product([(x, terms[1].constant)])
            case Op.POWER:
                logarithm = algebra.function(Op.LOG, x)
                return algebra.function(Op.EXP, algebra.times(terms[1], logarithm))
            case Op.SQRT:
                return algebra.product([(x, _HALF)])
            case Op.LOG10:
                return self._ratio(*(algebra.function(Op.LOG, y) for y in (x, algebra.number(10))))
            case Op.TAN:
                return self._ratio(algebra.function(Op.SIN, x), algebra.function(Op.COS, x))
            case Op.SIGN:
                rest = algebra.choice(x, algebra.zero, algebra.one)
                return algebra.choice(algebra.strict(x), algebra.number(-1), rest)
            case Op.ATAN2:
                return self._angle(*terms)
        return algebra.function(op, x)

    def _ratio(self, top: Term, bottom: Term) -> Term:
        return self._algebra.product([(top, 1), (bottom, -1)])

    def _angle(self, y: Term, x: Term) -> Term:
        algebra = self._algebra
        if x.low > 0:
            return algebra.function(Op.ATAN, self._ratio(y, x))
        quarter = algebra.function(Op.ASIN, algebra.one)
        from_vertical = algebra.function(Op.ATAN, self._ratio(x, algebra.function(Op.ABS, y)))
        size = algebra.minus(quarter, from_vertical)
        at_origin = algebra.greatest([y, algebra.scaled(x, -1)])
        above = algebra.choice(at_origin, algebra.zero, size)
        return algebra.choice(algebra.strict(y), algebra.scaled(size, -1), above)

    def _condition(self, node: NodeId) -> Term:
        """A term that is at most zero where the condition holds."""
        algebra, (op, arguments, _) = self._algebra, self._nodes[node]
        if op in (Op.LESS, Op.LESS_EQUAL):
            gap = algebra.minus(*map(self.term, arguments))
            return algebra.strict(gap) if op is Op.LESS else gap
        if op is Op.NOT:
            return algebra.opposite(self._condition(arguments[0]))
        if op in (Op.AND, Op.OR):
            return self._extreme(node, self._condition)
        return algebra.sum([(self.term(node), -1)], _HALF)

    def _extreme(self, node: NodeId, translate: Callable[[NodeId], Term]) -> Term:
        """Of a chain of `min` or `or`, the least operand; of `max` or `and`, the greatest."""
        op = self._nodes[node].op
        parts = [translate(each) for each in self._chain(node, {op: (1, 1)})]
        return self._algebra.rank(1 if op in (Op.MIN, Op.OR) else len(parts), parts)

    def _chain(self, root: NodeId, weights: Mapping[Op, Sequence[int]]) -> dict[NodeId, int]:
        """The operands of a chain of these operations, each with its total weight."""
        totals: dict[NodeId, int] = defaultdict(int, {root: 1})
        waiting = [-root]
        while waiting:
            op, arguments, _ = self._nodes[node := -heapq.heappop(waiting)]
            if op in weights:
                total = totals.pop(node)
                for argument, weight in zip(arguments, weights[op], strict=True):
                    if argument not in totals:
                        heapq.heappush(waiting, -argument)
                    totals[argument] += total * weight
        return dict(sorted(totals.items()))
