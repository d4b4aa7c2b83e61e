"""Finds the parts of a formula that can be written with fewer occurrences of their operands.

Where each occurs once, interval arithmetic is exact and the formula can be solved for it. Anything
but plain arithmetic is an operand, and is never cancelled, so the domain stays as it was written.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import reduce

from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.forms import (
    Form,
    Product,
    Sum,
    flattened,
    fold,
    occurrences,
    operands,
    substituted,
)
from imprel.compiler.expressions.graph import GraphBuilder, Node, NodeId, between, connected
from imprel.compiler.expressions.operations import TERM_SIGNS, Op

_INPUTS = (Op.VARIABLE, Op.PARAMETER)
# Of one part: its operations, counted as often as they are used, and its distinct operands.
_MOST_OPERATIONS, _MOST_OPERANDS = 400, 40
_MOST_POWER = 8
# So many parts of one formula are handed to sympy.
_MOST_PARTS = 400
# A form whose terms are this much larger than the written ones would lose digits as they cancel.
_MOST_GROWTH = 1e5


class Rewriter:
    def __init__(self, nodes: Sequence[Node], ranges: Callable[[NodeId], Ends]) -> None:
        """Each node is known to lie within its range."""
        self._nodes, self._ranges = nodes, ranges
        self._parts = 0

    def form(self, node: NodeId) -> Form | None:
        """A better form of this node, in terms of nodes below it, if there is one."""
        op, arguments, _ = self._nodes[node]
        if op in TERM_SIGNS:
            return self._of_sum(node)
        if op is Op.DIVIDE and (found := self._of_quotient(arguments)) is not None:
            return found
        return self._of_terms([(node, Fraction(1))]) if self._is_arithmetic(node) else None

    def _of_sum(self, node: NodeId) -> Form | None:
        """Terms that have nothing in common are rewritten apart, so a sum may be of any length."""
        weights = Counter({node: 1})
        for each in reversed(self._within([node], lambda x: self._nodes[x].op in TERM_SIGNS)):
            (op, arguments, _), weight = self._nodes[each], weights.pop(each)
            for argument, sign in zip(arguments, TERM_SIGNS[op], strict=True):
                weights[argument] += sign * weight
        terms = [(each, Fraction(weight)) for each, weight in sorted(weights.items())]
        groups = connected(terms, lambda term: self._reached(term[0]))
        forms = [self._of_terms(each) if each[1:] else None for each in groups]
        if all(each is None for each in forms):
            return None
        pairs = zip(forms, groups, strict=True)
        return Sum(tuple((Sum(tuple(x)) if f is None else f, Fraction(1)) for f, x in pairs))

    def _of_terms(self, terms: Sequence[tuple[NodeId, Fraction]]) -> Form | None:
        if not (block := self._block([each for each, _ in terms])):
            return None
        from imprel.compiler.expressions.factoring import factored

        written = Sum(tuple((block.forms[each], weight) for each, weight in terms))
        return self._if_better(block, written, factored(written, len(block.operands)))

    def _of_quotient(self, arguments: Sequence[NodeId]) -> Form | None:
        top, bottom = map(self._reached, arguments)
        if top.isdisjoint(bottom) or not (block := self._block(arguments)):
            return None
        from imprel.compiler.expressions.factoring import divided

        above, below = (block.forms[each] for each in arguments)
        signed = tuple(a > 0 or b < 0 for a, b in (self._ranges(x) for x, _ in block.operands))
        written = Product(((above, 1), (below, -1)))
        return self._if_better(block, written, divided(above, below, signed))

    def _if_better(self, block: "_Block", written: Form, found: Form) -> Form | None:
        lost = (block.operands[at] for at in {*operands(written)} - {*operands(found)})
        if occurrences(found) >= occurrences(written):
            return None
        if any(power < 0 or self._nodes[node].op not in _INPUTS for node, power in lost):
            return None
        written, found = (
            substituted(x, lambda at: Product((block.operands[at],))) for x in (written, found)
        )
        return None if self._size(found) > _MOST_GROWTH * self._size(written) else found

    def _size(self, form: Form) -> float:
        """That of its terms, if none of them cancelled. NaN or infinite if it has no limit."""

        def total(terms: Sequence[tuple[float, Fraction]], constant: Fraction) -> float:
            return sum((size * abs(weight) for size, weight in terms), float(abs(constant)))

        def product(factors: Sequence[tuple[float, int]]) -> float:
            return math.prod(size**power for size, power in factors)

        try:
            return fold(form, lambda node: max(map(abs, self._ranges(node))), total, product)
        except (OverflowError, ZeroDivisionError):
            return math.inf

    def _is_arithmetic(self, node: NodeId) -> bool:
        op, arguments, value = self._nodes[node]
        if op is Op.POWER:
            op, _, value = self._nodes[arguments[1]]
            return op is Op.CONSTANT and value % 1 == 0 and 0 < value <= _MOST_POWER
        if op is Op.CONSTANT:
            return math.isfinite(value)
        return op in TERM_SIGNS or op in (Op.MULTIPLY, Op.DIVIDE)

    def _expands(self, node: NodeId) -> Sequence[NodeId]:
        """The arguments in which it is a polynomial. A divisor is an operand as a whole."""
        op, arguments, _ = self._nodes[node]
        return arguments[:1] if op in (Op.DIVIDE, Op.POWER) else arguments

    def _within(
        self, roots: Sequence[NodeId], test: Callable[[NodeId], bool], most: float = math.inf
    ) -> list[NodeId]:
        seen: set[NodeId] = set()
        waiting = list(roots)
        while waiting and len(seen) <= most:
            if (node := waiting.pop()) not in seen and test(node):
                seen.add(node)
                waiting += self._expands(node)
        return sorted(seen)

    def _reached(self, root: NodeId) -> set[NodeId]:
        """The nodes of its arithmetic and their arguments, other than numbers."""
        inner = self._within([root], self._is_arithmetic, _MOST_OPERATIONS)
        found = {root, *(each for node in inner for each in self._nodes[node].arguments)}
        return {each for each in found if self._nodes[each].op is not Op.CONSTANT}

    def _block(self, roots: Sequence[NodeId]) -> "_Block | None":
        """None unless something is repeated in it, and it is small."""
        nodes, inner = self._nodes, self._within(roots, self._is_arithmetic, _MOST_OPERATIONS)
        if len(inner) > _MOST_OPERATIONS or self._parts >= _MOST_PARTS:
            return None
        uses = Counter([*roots, *(each for node in inner for each in nodes[node].arguments)])
        repeated = {x for x, count in uses.items() if count > 1 and nodes[x].op is not Op.CONSTANT}
        # What holds nothing repeated stays whole, as one operand.
        opened: set[NodeId] = set()
        for node in inner:
            if any(each in repeated or each in opened for each in nodes[node].arguments):
                opened.add(node)
        if not repeated:
            return None
        block = _Block(nodes)
        for node in sorted(opened):
            block.open(node)
        for node in roots:
            block.of(node)
        small = sum(block.sizes.get(each, 1) for each in roots) <= _MOST_OPERATIONS
        self._parts += 1
        return block if small and len(block.operands) <= _MOST_OPERANDS else None


class _Block:
    """Nodes as polynomials. Each generator is a node to the power 1 or -1."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self._nodes = nodes
        self.operands: list[tuple[NodeId, int]] = []
        self.forms: dict[NodeId, Form] = {}
        self.sizes: dict[NodeId, int] = {}

    def of(self, node: NodeId) -> Form:
        if node not in self.forms:
            self.forms[node] = self._operand(node, 1)
        return self.forms[node]

    def open(self, node: NodeId) -> None:
        op, arguments, _ = self._nodes[node]
        self.sizes[node] = 1 + sum(self.sizes.get(each, 1) for each in arguments)
        if op in TERM_SIGNS:
            signs = map(Fraction, TERM_SIGNS[op])
            self.forms[node] = Sum(tuple(zip(map(self.of, arguments), signs, strict=True)))
        elif op is Op.POWER:
            power = int(self._nodes[arguments[1]].value)
            self.forms[node] = Product(((self.of(arguments[0]), power),))
        else:
            other = self._operand(arguments[1], -1) if op is Op.DIVIDE else self.of(arguments[1])
            self.forms[node] = Product(((self.of(arguments[0]), 1), (other, 1)))

    def _operand(self, node: NodeId, power: int) -> Form:
        op, _, value = self._nodes[node]
        if op is Op.CONSTANT and math.isfinite(value) and (value or power > 0):
            return Sum((), Fraction(value) ** power)
        if (node, power) not in self.operands:
            self.operands.append((node, power))
        return self.operands.index((node, power))


def rewritten(
    builder: GraphBuilder, root: NodeId, ranges: Callable[[NodeId], Ends]
) -> tuple[NodeId, dict[NodeId, NodeId]]:
    """The new root, and the new node of each part that changed. Coefficients are now rounded."""
    nodes, rewriter = builder.nodes, Rewriter(builder.nodes, ranges)
    forms: dict[NodeId, Form] = {}
    needed, in_sums = {root}, set[NodeId]()
    for node in reversed(between(nodes, (), [root])):
        op, arguments, _ = nodes[node]
        if node not in needed:
            continue
        # A sum is tried as a whole, and not again for each of its terms.
        form = None if op in TERM_SIGNS and node in in_sums else rewriter.form(node)
        if form is not None:
            forms[node] = form
        needed.update(arguments if form is None else operands(form))
        in_sums.update(arguments if op in TERM_SIGNS else ())
    new: dict[NodeId, NodeId] = {}
    for node in sorted(needed) if forms else ():
        arguments = nodes[node].arguments
        if node in forms:
            new[node] = _built(builder, flattened(forms[node]), lambda each: new.get(each, each))
        elif not new.keys().isdisjoint(arguments):
            new[node] = builder.rebuilt(nodes[node], (new.get(each, each) for each in arguments))
    return new.get(root, root), {node: new[node] for node in sorted(forms)}


def _built(builder: GraphBuilder, form: Form, operand: Callable[[NodeId], NodeId]) -> NodeId:
    def times(nodes: Sequence[NodeId]) -> NodeId:
        return reduce(lambda a, b: builder.apply(Op.MULTIPLY, a, b), nodes, builder.constant(1))

    def number(value: Fraction) -> NodeId:
        return builder.constant(float(value) if abs(value) < 1e308 else math.nan)

    def total(terms: Sequence[tuple[NodeId, Fraction]], constant: Fraction) -> NodeId:
        terms = sorted([*terms, *[(times([]), constant)] * bool(constant)], key=lambda x: x[1] < 0)
        found = builder.constant(0)
        for at, (node, weight) in enumerate(terms):
            size = times([number(abs(weight)), node])
            if weight < 0 and not at:
                found = builder.apply(Op.NEGATE, size)
            else:
                found = builder.apply(Op.SUBTRACT if weight < 0 else Op.ADD, found, size)
        return found

    def product(factors: Sequence[tuple[NodeId, int]]) -> NodeId:
        above, below = (
            times(
                [
                    builder.apply(Op.POWER, x, builder.constant(abs(n)))
                    for x, n in factors
                    if n * way > 0
                ]
            )
            for way in (1, -1)
        )
        return builder.apply(Op.DIVIDE, above, below)

    return fold(form, operand, total, product)
