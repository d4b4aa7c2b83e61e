"""Tells each branch of an `if` what its condition guarantees.

Over a box that straddles 0, `if(x > 0, sqrt(x), 0)` looks undefined however small the box is. With
`max(x, 0)` for `x` in the first branch it takes the same values, and its enclosure is defined.
The first side of `and` or `or` guards the second in the same way.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import COMPARISONS, Op

# Nested conditions copy their branches again and again; past this growth they are left as written.
_MOST_GROWTH = 8
# The arguments that are evaluated only if the first has this truth.
GUARDED = {Op.IF: ((1, True), (2, False)), Op.AND: ((1, True),), Op.OR: ((1, False),)}
# These have a value only on one side of some value of their first argument.
_ONE_SIDED = frozenset({Op.SQRT, Op.LOG, Op.LOG10, Op.ASIN, Op.ACOS, Op.POWER})


class _Ordering(NamedTuple):
    comparison: NodeId
    truth: bool
    # A condition under which it need not hold, as `b` in `x > 0 or b`.
    unless: NodeId | None = None


def guard_branches(builder: GraphBuilder, root: NodeId) -> NodeId:
    """A node with the same value as the root at every point."""
    original = builder.reachable([root])
    if not any(builder.nodes[node].op in GUARDED for node in original):
        return root
    work_left = _MOST_GROWTH * len(original) + 1000
    rewritten: dict[NodeId, NodeId] = {}
    # The nodes that need an operation whose domain has an edge.
    edged: set[NodeId] = set()
    for node in original:
        op, arguments, _ = builder.nodes[node]
        parts = [rewritten[argument] for argument in arguments]
        if _has_an_edge(builder, node) or not edged.isdisjoint(arguments):
            edged.add(node)
        is_worth_it = op is Op.IF or (op in GUARDED and arguments[1] in edged)
        for position, truth in GUARDED[op] if is_worth_it and work_left > 0 else ():
            branch = builder.reachable([parts[position]])
            work_left -= len(branch)
            known = _orderings(builder, arguments[0], truth, rewritten)
            parts[position] = _assume(builder, branch, known)
        rewritten[node] = builder.rebuilt(builder.nodes[node], parts) if parts else node
    return rewritten[root]


def _has_an_edge(builder: GraphBuilder, node: NodeId) -> bool:
    op, arguments, _ = builder.nodes[node]
    exponent = builder.value_of(arguments[1]) if op is Op.POWER else None
    return op in _ONE_SIDED and (exponent is None or exponent % 1 != 0)


def _assume(builder: GraphBuilder, branch: list[NodeId], known: Iterable[_Ordering]) -> NodeId:
    clamps: dict[NodeId, list[tuple[Op, float]]] = {}
    # For the base of a power: floors, each with the condition under which it may be below that.
    floors: dict[NodeId, list[tuple[float, NodeId]]] = {}
    for comparison, truth, unless in known:
        for node, op, end in _ends(builder, comparison, truth):
            if unless is None:
                clamps.setdefault(node, []).append((op, end))
            elif op is Op.MAX:
                spared = builder.apply(Op.AND, builder.apply(Op.NOT, comparison), unless)
                floors.setdefault(node, []).append((end, spared))
    copies: dict[NodeId, NodeId] = {}
    for node in branch:
        op, arguments, _ = builder.nodes[node]
        parts = [copies[each] for each in arguments]
        # An exponent that varies may be whole, and only then may its base be negative.
        if op is Op.POWER and builder.value_of(arguments[1]) is None:
            for end, spared in floors.get(arguments[0], ()):
                raised = builder.apply(Op.MAX, parts[0], builder.constant(end))
                parts[0] = builder.apply(Op.IF, spared, parts[0], raised)
        copy = builder.rebuilt(builder.nodes[node], parts) if parts else node
        for clamp, end in clamps.get(node, ()):
            copy = builder.apply(clamp, copy, builder.constant(end))
        copies[node] = copy
    return copies[branch[-1]]


def _orderings(
    builder: GraphBuilder, condition: NodeId, truth: bool, rewritten: Mapping[NodeId, NodeId]
) -> Iterator[_Ordering]:
    """Each that follows from the written condition having this truth, in the rewritten nodes."""
    waiting = [(condition, truth)]
    seen = set()
    while waiting:
        node, holds = claim = waiting.pop()
        if claim in seen:
            continue
        seen.add(claim)
        op, arguments, _ = builder.nodes[node]
        if op is Op.NOT:
            waiting.append((arguments[0], not holds))
        elif op is (Op.AND if holds else Op.OR):
            waiting.extend((argument, holds) for argument in arguments)
        elif op is Op.OR:
            yield _Ordering(rewritten[arguments[0]], True, rewritten[arguments[1]])
        else:
            yield _Ordering(rewritten[node], holds)


def _ends(
    builder: GraphBuilder, comparison: NodeId, truth: bool
) -> Iterator[tuple[NodeId, Op, float]]:
    """The clamps that change nothing where it has this truth. Other conditions give none."""
    op, arguments, _ = builder.nodes[comparison]
    if op in COMPARISONS:
        for node, clamp, end in _clamps(builder, *(arguments if truth else arguments[::-1])):
            inward = math.inf if clamp is Op.MAX else -math.inf
            yield node, clamp, math.nextafter(end, inward) if (op is Op.LESS) == truth else end


def _clamps(
    builder: GraphBuilder, smaller: NodeId, larger: NodeId
) -> Iterator[tuple[NodeId, Op, float]]:
    floor, ceiling = builder.value_of(smaller), builder.value_of(larger)
    if floor is not None:
        yield larger, Op.MAX, floor
    elif ceiling is not None:
        yield smaller, Op.MIN, ceiling
        if builder.nodes[smaller].op is Op.ABS:
            inner = builder.nodes[smaller].arguments[0]
            yield inner, Op.MIN, ceiling
            yield inner, Op.MAX, -ceiling
    else:
        yield builder.apply(Op.SUBTRACT, larger, smaller), Op.MAX, 0.0
        yield builder.apply(Op.SUBTRACT, smaller, larger), Op.MIN, 0.0
