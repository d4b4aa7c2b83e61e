"""Writes the condition that a formula has a value, as comparisons of its own parts.

`defined(sqrt(x)/y)` becomes `0 <= x and 0 < abs(y)`. That is a condition like any other, so every
method can enclose it, split on it or differentiate it, and no rewriting of the formula changes it.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from math import ceil, isnan, pi

from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op

# At a whole number n, the computed sin(pi*n) is below this share of n.
_WHOLE = 1e-15


class Definedness:
    def __init__(
        self,
        builder: GraphBuilder,
        ranges: Callable[[NodeId], Ends],
        gave_a_value: Callable[[NodeId], NodeId],
        has_no_atoms: Callable[[NodeId], bool],
    ) -> None:
        """A test that the `ranges` settle is left out. `gave_a_value` is that of a black box.

        A node that `has_no_atoms` takes no single value with any probability, so is never whole.
        """
        self._has_no_atoms = has_no_atoms
        self._builder, self._ranges, self._gave_a_value = builder, ranges, gave_a_value
        self._false, self._true = builder.constant(0), builder.constant(1)
        self._known: dict[NodeId, NodeId] = {}

    def of(self, *roots: NodeId) -> NodeId:
        """The condition that all the roots have values."""
        for node in self._builder.reachable(roots):
            if node not in self._known:
                self._known[node] = self._of_node(node)
        # Parts that share an operand share its tests, which are wanted once, the innermost first.
        tests: dict[NodeId, None] = {}
        seen, waiting = set(), [self._known[each] for each in reversed(roots)]
        while waiting:
            if (node := waiting.pop()) not in seen:
                seen.add(node)
                op, arguments, _ = self._builder.nodes[node]
                if op is Op.AND:
                    waiting += reversed(arguments)
                else:
                    tests[node] = None
        return self._all(*tests)

    def _of_node(self, node: NodeId) -> NodeId:
        builder, (op, arguments, value) = self._builder, self._builder.nodes[node]
        below = [self._known[each] for each in arguments]
        if op is Op.CONSTANT:
            return self._false if isnan(value) else self._true
        if op is Op.IF:
            alike = below[1] == below[2]
            taken = below[1] if alike else builder.apply(Op.IF, arguments[0], *below[1:])
            return self._all(below[0], taken)
        if op in (Op.AND, Op.OR) and set(below) != {self._true}:
            # One side can settle it, whatever the other is.
            settling = [x if op is Op.OR else builder.apply(Op.NOT, x) for x in arguments]
            alone = (self._all(*pair) for pair in zip(below, settling, strict=True))
            return self._any(self._all(*below), *alone)
        return self._all(*below, *self._own_tests(node))

    def _own_tests(self, node: NodeId) -> Iterator[NodeId]:
        """These all hold just where the operation has a value, given that its arguments have."""
        builder, (op, arguments, _) = self._builder, self._builder.nodes[node]
        match op:
            case Op.EXTERN:
                yield self._gave_a_value(node)
            case Op.DIVIDE:
                yield self._not_zero(arguments[1])
            case Op.SQRT:
                yield self._not_negative(arguments[0])
            case Op.LOG | Op.LOG10:
                yield self._positive(arguments[0])
            case Op.ASIN | Op.ACOS:
                low, high = self._ranges(arguments[0])
                if not -1 <= low <= high <= 1:
                    yield builder.apply(
                        Op.LESS_EQUAL, builder.apply(Op.ABS, *arguments), self._true
                    )
            case Op.POWER:
                yield from self._of_power(*arguments)

    def _of_power(self, base: NodeId, exponent: NodeId) -> Iterator[NodeId]:
        """A negative base needs a whole exponent, and a base of zero one that is not negative."""
        whole = self._whole(exponent)
        if whole == self._false and self._ranges(exponent)[1] < 0:
            yield self._positive(base)
        elif whole == self._true:
            yield self._any(self._not_zero(base), self._not_negative(exponent))
        else:
            # Each starts with a floor for the base, which `guards.py` hands to the branches.
            negative = self._builder.apply(Op.LESS, base, self._false)
            spared = self._any(self._not_negative(exponent), self._all(whole, negative))
            yield self._any(self._not_negative(base), whole)
            yield self._any(self._positive(base), spared)

    def _whole(self, node: NodeId) -> NodeId:
        builder, (low, high) = self._builder, self._ranges(node)
        if low == high:
            return self._true if low % 1 == 0 else self._false
        if (high - low < 1 and ceil(low) > high) or self._has_no_atoms(node):
            return self._false
        sine = builder.apply(Op.SIN, builder.apply(Op.MULTIPLY, builder.constant(pi), node))
        rounding = builder.apply(Op.MULTIPLY, builder.constant(_WHOLE), builder.apply(Op.ABS, node))
        return builder.apply(Op.LESS_EQUAL, builder.apply(Op.ABS, sine), rounding)

    def _positive(self, node: NodeId) -> NodeId:
        is_sure = self._ranges(node)[0] > 0
        return self._true if is_sure else self._builder.apply(Op.LESS, self._false, node)

    def _not_negative(self, node: NodeId) -> NodeId:
        is_sure = self._ranges(node)[0] >= 0
        return self._true if is_sure else self._builder.apply(Op.LESS_EQUAL, self._false, node)

    def _not_zero(self, node: NodeId) -> NodeId:
        low, high = self._ranges(node)
        if low >= 0:
            return self._positive(node)
        size = self._builder.apply(Op.ABS, node)
        return self._true if high < 0 else self._builder.apply(Op.LESS, self._false, size)

    def _all(self, *conditions: NodeId) -> NodeId:
        return self._joined(Op.AND, conditions, self._true, self._false)

    def _any(self, *conditions: NodeId) -> NodeId:
        return self._joined(Op.OR, conditions, self._false, self._true)

    def _joined(
        self, op: Op, conditions: tuple[NodeId, ...], idle: NodeId, settling: NodeId
    ) -> NodeId:
        kept = [each for each in dict.fromkeys(conditions) if each != idle]
        if settling in kept:
            return settling
        return reduce(lambda a, b: self._builder.apply(op, a, b), kept) if kept else idle
