"""Writes the formula in which the ties that rounding breaks hold again.

Each term of a sum that may have such a tie is moved by a tiny share of its own size. That is far
more than rounding, in any order of operations, and it leaves the structure of the formula alone.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial, reduce

from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.atoms import Atoms
from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import CHOICES, COMPARISONS, FACTORS, TERM_SIGNS, Op

# Several hundred units in the last place.
MARGIN = 1e-13
# These are zero where their arguments are, as a product is.
_PASS_ZERO = FACTORS | dict.fromkeys((Op.SQRT, Op.ASIN, Op.HYPOT), slice(None))


class Ties:
    def __init__(
        self, builder: GraphBuilder, atoms: Atoms, ranges: Callable[[NodeId], Ends]
    ) -> None:
        self._builder, self._ranges = builder, ranges
        self._blurred, self._exact = atoms.blurred, atoms.exact
        self._zero = builder.constant(0)
        # For each node: its value; that with blurred zeros made zero; and that with them made zero
        # or less, which is all that a limit state needs.
        self._plain, self._zeroed, self._lowered = (dict[NodeId, NodeId]() for _ in range(3))

    def restored(self, root: NodeId, against_zero: bool) -> NodeId:
        """With `against_zero`, it also tells whether the exact root is at or below zero."""
        for node in self._builder.reachable([root]):
            if node not in self._plain:
                self._restore(node)
        return (self._lowered if against_zero else self._plain)[root]

    def _restore(self, node: NodeId) -> None:
        builder, (op, arguments, _) = self._builder, self._builder.nodes[node]
        with_zero = op in COMPARISONS and self._zero in arguments
        decided = slice(None) if with_zero else _decided_by_zero(builder, node)
        plain = zeroed = lowered = self._rebuilt(node, self._zeroed, decided)
        if op in CHOICES:
            zeroed = self._rebuilt(node, self._zeroed, CHOICES[op])
            lowered = self._rebuilt(node, self._lowered, CHOICES[op])
        elif op in _PASS_ZERO:
            zeroed = lowered = self._rebuilt(node, self._zeroed, _PASS_ZERO[op])
            parts = builder.linear_parts(node)
            if parts and parts[0][0] in self._blurred and builder.linear_parts(parts[0][0]):
                lowered = self._moved([(node, 1.0)], up=False)
        elif op in COMPARISONS:
            if node in self._blurred and not with_zero:
                gap = self._moved(zip(arguments, (1.0, -1.0), strict=True), up=op is Op.LESS)
                plain = zeroed = lowered = builder.apply(op, gap, self._zero)
        elif node in self._blurred:
            lowered, raised = (self._beside(node, plain, up) for up in (False, True))
            zeroed = builder.apply(Op.MAX, lowered, builder.apply(Op.MIN, raised, self._zero))
        self._plain[node], self._zeroed[node], self._lowered[node] = plain, zeroed, lowered

    def _rebuilt(self, node: NodeId, special: Mapping[NodeId, NodeId], chosen: slice) -> NodeId:
        """On the plain arguments, but for the chosen ones."""
        op, arguments, _ = own = self._builder.nodes[node]
        parts = [self._plain[each] for each in arguments]
        parts[chosen] = [special[each] for each in arguments[chosen]]
        if op is Op.DIVIDE:
            # A tie in a divisor is a pole, whatever is wanted of the quotient.
            parts[1] = self._zeroed[arguments[1]]
        return node if tuple(parts) == arguments else self._builder.rebuilt(own, parts)

    def _beside(self, node: NodeId, plain: NodeId, up: bool) -> NodeId:
        if self._builder.nodes[node].op in TERM_SIGNS:
            return self._moved([(node, 1.0)], up)
        # A logarithm or a wave is a plain number of order one.
        margin = self._builder.constant(10 * MARGIN)
        return self._builder.apply(Op.ADD if up else Op.SUBTRACT, plain, margin)

    def _moved(self, factors: Iterable[tuple[NodeId, float]], up: bool) -> NodeId:
        """The sum of these multiples, with each of its terms moved by the margin."""
        builder, terms = self._builder, []
        for node, factor in builder.terms(factors, self._exact).items():
            low, high = self._ranges(node)
            ways = [1] if low >= 0 else [-1] if high <= 0 else [1, -1]
            steps = (abs(factor) * way * (MARGIN if up else -MARGIN) for way in ways)
            times = partial(builder.apply, Op.MULTIPLY, self._zeroed[node])
            moved = (times(builder.constant(factor + step)) for step in steps)
            terms.append(reduce(partial(builder.apply, Op.MAX if up else Op.MIN), moved))
        return reduce(partial(builder.apply, Op.ADD), terms)


def _decided_by_zero(builder: GraphBuilder, node: NodeId) -> slice:
    """The arguments at whose zeros an operation jumps, or its domain ends."""
    op, arguments, _ = builder.nodes[node]
    if op is Op.POWER:
        exponent = builder.value_of(arguments[1])
        return slice(1 if exponent is None or exponent < 0 or exponent % 1 else 0)
    return slice(None if op in (Op.SIGN, Op.SQRT, Op.LOG, Op.LOG10, Op.ATAN2) else 0)
