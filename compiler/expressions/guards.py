"""Tells each branch of an `if` what its condition guarantees.

Over a box that straddles 0, `if(x > 0, sqrt(x), 0)` looks undefined however small the box is. With
`max(x, 0)` for `x` in the first branch it takes the same values, and its enclosure is defined.
"""

import math
from collections.abc import Iterator

from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op

# Nested conditions copy their branches again and again; past this growth they are left as written.
_MOST_GROWTH = 8


def guard_branches(builder: GraphBuilder, root: NodeId) -> NodeId:
    """A node with the same value as the root at every point."""
    original = builder.reachable([root])
    if not any(builder.nodes[node].op is Op.IF for node in original):
        return root
    work_left = _MOST_GROWTH * len(original) + 1000
    rewritten: dict[NodeId, NodeId] = {}
    for node in original:
        op, arguments, _ = builder.nodes[node]
        parts = [rewritten[argument] for argument in arguments]
        if op is Op.IF and work_left > 0:
            for position, truth in ((1, True), (2, False)):
                branch = builder.reachable([parts[position]])
                work_left -= len(branch)
                parts[position] = _assume(builder, branch, parts[0], truth)
        rewritten[node] = builder.rebuilt(builder.nodes[node], parts) if parts else node
    return rewritten[root]


def _assume(builder: GraphBuilder, branch: list[NodeId], condition: NodeId, truth: bool) -> NodeId:
    clamps: dict[NodeId, list[tuple[Op, float]]] = {}
    for smaller, larger, strict in _orderings(builder, condition, truth):
        for node, op, end in _clamps(builder, smaller, larger):
            inward = math.inf if op is Op.MAX else -math.inf
            clamps.setdefault(node, []).append((op, math.nextafter(end, inward) if strict else end))
    copies: dict[NodeId, NodeId] = {}
    for node in branch:
        parts = [copies[each] for each in builder.nodes[node].arguments]
        copy = builder.rebuilt(builder.nodes[node], parts) if parts else node
        for clamp, end in clamps.get(node, ()):
            copy = builder.apply(clamp, copy, builder.constant(end))
        copies[node] = copy
    return copies[branch[-1]]


def _orderings(
    builder: GraphBuilder, condition: NodeId, truth: bool
) -> Iterator[tuple[NodeId, NodeId, bool]]:
    """Each (smaller, larger, strictly) that follows from the condition having this truth."""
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
        elif op in (Op.LESS, Op.LESS_EQUAL):
            smaller, larger = arguments if holds else arguments[::-1]
            yield smaller, larger, (op is Op.LESS) == holds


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
