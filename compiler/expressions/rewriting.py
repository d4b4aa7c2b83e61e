"""Finds the parts of a formula that can be written with fewer occurrences of their operands.

Where each occurs once, interval arithmetic is exact and the formula can be solved for it. Anything
but plain arithmetic is an operand, and is never cancelled, so the domain stays as it was written.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import partial, reduce

import sympy

from imprel.compiler.arrays import Ends
from imprel.compiler.expressions import factoring
from imprel.compiler.expressions.factoring import Form, Operand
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
        return self._of_terms([(node, 1)]) if self._is_arithmetic(node) else None

    def _of_sum(self, node: NodeId) -> Form | None:
        """Terms that have nothing in common are rewritten apart, so a sum may be of any length."""
        weights = Counter({node: 1})
        for each in reversed(self._within([node], lambda x: self._nodes[x].op in TERM_SIGNS)):
            (op, arguments, _), weight = self._nodes[each], weights.pop(each)
            for argument, sign in zip(arguments, TERM_SIGNS[op], strict=True):
                weights[argument] += sign * weight
        groups = connected(sorted(weights.items()), lambda term: self._reached(term[0]))
        forms = [self._of_terms(each) if each[1:] else None for each in groups]
        kept = [term for x, group in zip(forms, groups, strict=True) if x is None for term in group]
        if len(kept) == len(weights) or self._loses([(x, 1) for x, weight in kept if not weight]):
            return None
        written = (weight * factoring.symbol_of((each, 1)) for each, weight in kept)
        return sympy.Add(*written, *(each for each in forms if each is not None))

    def _of_terms(self, terms: Sequence[tuple[NodeId, int]]) -> Form | None:
        if not (block := self._block([each for each, _ in terms])):
            return None
        pairs = list(zip(block.polynomials, block.sizes, terms, strict=True))
        found = factoring.factored(sum(weight * each for each, _, (_, weight) in pairs))
        return self._if_better(block, found, sum(abs(weight) * x for _, x, (_, weight) in pairs))

    def _of_quotient(self, arguments: Sequence[NodeId]) -> Form | None:
        top, bottom = map(self._reached, arguments)
        if top.isdisjoint(bottom) or not (block := self._block(arguments)):
            return None
        if not all(block.polynomials):
            return None
        signed = [a > 0 or b < 0 for a, b in (self._ranges(x) for x, _ in block.operands)]
        above, below = block.polynomials
        size = _product(list(zip(block.sizes, (1, -1), strict=True)))
        return self._if_better(block, factoring.divided(above, below, signed), size)

    def _if_better(self, block: "_Block", found: Form, size: float) -> Form | None:
        """`size` is that of the written terms."""
        lost = set(block.operands).difference(map(factoring.operand_of, found.free_symbols))
        if factoring.occurrences(found) >= block.occurrences or self._loses(lost):
            return None
        return (
            None
            if factoring.fold(found, self._size, _total, _product) > _MOST_GROWTH * size
            else found
        )

    def _loses(self, operands: Iterable[Operand]) -> bool:
        """Whether a form without these could have a value where the formula has none."""
        return any(power < 0 or self._nodes[node].op not in _INPUTS for node, power in operands)

    def _size(self, node: NodeId) -> float:
        return max(map(abs, self._ranges(node)))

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
        self._parts += 1
        try:
            return _Block(nodes, roots, sorted(opened), self._size)
        except factoring.TooLargeError:
            return None


class _Block:
    """Some nodes as polynomials, with what their written form is like."""

    def __init__(
        self,
        nodes: Sequence[Node],
        roots: Sequence[NodeId],
        opened: Sequence[NodeId],
        size_of: Callable[[NodeId], float],
    ) -> None:
        self.operands: list[Operand] = []
        # For each operand and opened node: the operands in it, and its size if none cancelled.
        written: dict[Operand, tuple[int, float]] = {}

        def of(node: NodeId, power: int = 1) -> tuple[int, float]:
            if (node, power) not in written:
                op, _, value = nodes[node]
                is_number = op is Op.CONSTANT and math.isfinite(value) and (value or power > 0)
                self.operands += [] if is_number else [(node, power)]
                written[node, power] = int(not is_number), _product([(size_of(node), power)])
            return written[node, power]

        for node in opened:
            op, arguments, _ = nodes[node]
            if op is Op.POWER:
                count, size = of(arguments[0])
                written[node, 1] = count, _product([(size, int(nodes[arguments[1]].value))])
                continue
            counts, sizes = zip(*map(of, arguments, (1, -1 if op is Op.DIVIDE else 1)), strict=True)
            written[node, 1] = sum(counts), (sum if op in TERM_SIGNS else math.prod)(sizes)
        counts, self.sizes = zip(*map(of, roots), strict=True)
        self.occurrences = sum(counts)
        if self.occurrences > _MOST_OPERATIONS or not 0 < len(self.operands) <= _MOST_OPERANDS:
            raise factoring.TooLargeError
        self.polynomials = factoring.expanded(nodes, roots, opened, self.operands)


def _total(terms: Sequence[tuple[float, Fraction]], constant: Fraction) -> float:
    """The size of a sum, if none of its terms cancelled."""
    return sum(size * _number(abs(weight)) for size, weight in terms) + _number(abs(constant))


def _number(value: Fraction) -> float:
    return float(value) if abs(value) < 1e308 else math.nan


def _product(factors: Sequence[tuple[float, int]]) -> float:
    try:
        return math.prod(size**power for size, power in factors)
    except (OverflowError, ZeroDivisionError):
        return math.inf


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
        needed.update(
            arguments if form is None else (factoring.operand_of(x)[0] for x in form.free_symbols)
        )
        in_sums.update(arguments if op in TERM_SIGNS else ())
    new: dict[NodeId, NodeId] = {}
    for node in sorted(needed) if forms else ():
        arguments = nodes[node].arguments
        if node in forms:
            new[node] = _built(builder, forms[node], new)
        elif not new.keys().isdisjoint(arguments):
            new[node] = builder.rebuilt(nodes[node], (new.get(each, each) for each in arguments))
    return new.get(root, root), {node: new[node] for node in sorted(forms)}


def _built(builder: GraphBuilder, form: Form, new: Mapping[NodeId, NodeId]) -> NodeId:
    def times(nodes: Iterable[NodeId]) -> NodeId:
        return reduce(partial(builder.apply, Op.MULTIPLY), nodes, builder.constant(1))

    def total(terms: Sequence[tuple[NodeId, Fraction]], constant: Fraction) -> NodeId:
        found = builder.constant(0)
        for node, weight in sorted([*terms, (times([]), constant)], key=lambda term: term[1] < 0):
            size = times([builder.constant(_number(abs(weight))), node])
            found = builder.apply(Op.SUBTRACT if weight < 0 else Op.ADD, found, size)
        return found

    def product(factors: Sequence[tuple[NodeId, int]]) -> NodeId:
        powers = [(builder.apply(Op.POWER, x, builder.constant(abs(n))), n) for x, n in factors]
        above, below = (times(x for x, n in powers if n * way > 0) for way in (1, -1))
        return builder.apply(Op.DIVIDE, above, below)

    return factoring.fold(form, lambda node: new.get(node, node), total, product)
