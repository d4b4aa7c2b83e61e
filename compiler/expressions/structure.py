"""What the shape of a formula proves: monotonicity, exact enclosures and independent parts."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from functools import cache

import numpy as np

from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.derivatives import gradient
from imprel.compiler.expressions.enclosure import Program, as_ends, interval
from imprel.compiler.expressions.graph import Graph, GraphBuilder, Node, NodeId, between
from imprel.compiler.expressions.operations import Op

JUMPING = frozenset({Op.SIGN, Op.LESS, Op.LESS_EQUAL, Op.ATAN2, Op.SPECIAL})
_PARTIAL = frozenset({Op.DIVIDE, Op.POWER, Op.SQRT, Op.LOG, Op.LOG10, Op.TAN, Op.ASIN, Op.ACOS})
_CHOOSING = frozenset({Op.IF, Op.AND, Op.OR})


def directions(
    graph: Graph, root: NodeId, inputs: Sequence[NodeId], ranges: Sequence[Ends]
) -> list[int | None]:
    """For each input, +1 if the root never falls as it rises, -1 if it never rises, else None.

    That holds all through the ranges, and the input has no say in whether the root is defined.
    """
    builder = GraphBuilder(graph)
    slopes = gradient(builder, root, inputs)
    nodes = builder.nodes
    risky = [node for node in between(nodes, inputs, [root]) if _can_be_undefined(nodes, node)]
    watched = sorted({*risky, *(each for node in risky for each in nodes[node].arguments)})
    enclosures = Program(nodes, inputs, slopes + watched).enclose([interval(*r) for r in ranges])
    ends = dict(zip(slopes + watched, map(as_ends, enclosures), strict=True))

    deciding: list[NodeId] = []
    for node in risky:
        op, arguments, _ = nodes[node]
        if op in _CHOOSING and any(np.isnan(ends[each][0]) for each in arguments):
            deciding.extend(arguments[:1] if op is Op.IF else arguments)
        elif op in _PARTIAL and np.isnan(ends[node][0]):
            deciding.extend(arguments[1:] if op is Op.DIVIDE else arguments)
    barred = set(builder.reachable(deciding))
    ways = (direction_of(ends[slope]) for slope in slopes)
    return [None if each in barred else way for each, way in zip(inputs, ways, strict=True)]


def direction_of(slope: Ends) -> int | None:
    return 1 if slope[0] >= 0 else -1 if slope[1] <= 0 else None


def _can_be_undefined(nodes: Sequence[Node], node: NodeId) -> bool:
    op, arguments, _ = nodes[node]
    if op is Op.POWER:
        exponent = nodes[arguments[1]]
        return not (exponent.op is Op.CONSTANT and exponent.value >= 0 and exponent.value % 1 == 0)
    return op in _PARTIAL or op in _CHOOSING


def _users(
    nodes: Sequence[Node], root: NodeId, wide: Collection[NodeId]
) -> dict[NodeId, list[NodeId]]:
    """For each node that depends on a wide input, in order: the nodes that use it, once a use."""
    users: dict[NodeId, list[NodeId]] = {each: [] for each in sorted(wide)}
    for node in between(nodes, wide, [root]):
        for argument in nodes[node].arguments:
            if argument in users:
                users[argument].append(node)
                users.setdefault(node, [])
    return users


def path_counts(nodes: Sequence[Node], roots: Sequence[NodeId]) -> Counter[NodeId]:
    """For each node under the roots, 1 if just one path leads to it, and otherwise more."""
    paths = Counter(roots)
    for node in reversed(between(nodes, (), roots)):
        for argument in nodes[node].arguments:
            paths[argument] += min(paths[node], 2)
    return paths


def enclosure_is_exact(nodes: Sequence[Node], root: NodeId, wide: Collection[NodeId]) -> bool:
    """Whether each wide input is used once and continuously, so that enclosure equals range."""
    return all(
        len(users) <= 1 and nodes[node].op not in JUMPING
        for node, users in _users(nodes, root, wide).items()
    )


def independent_parts(
    nodes: Sequence[Node], root: NodeId, wide: Collection[NodeId]
) -> list[NodeId]:
    """Continuous parts below the root that repeat wide inputs and share none with the rest.

    Their ranges can be found one by one, where bisecting them together takes exponential time.
    """
    users = _users(nodes, root, wide)
    # The first node that every path from a node to the root goes through.
    meeting: dict[NodeId, NodeId] = {}
    for node in sorted(users, reverse=True):
        if users[node]:
            frontier = set(users[node])
            while len(frontier) > 1:
                lowest = min(frontier)
                frontier.remove(lowest)
                frontier.add(meeting[lowest])
            meeting[node] = frontier.pop()

    reach: dict[NodeId, NodeId] = {}
    repeating: set[NodeId] = set()
    jumping: set[NodeId] = set()
    parts = []
    for node in sorted(users):
        below = [each for each in nodes[node].arguments if each in users and node not in wide]
        reach[node] = max((max(meeting[each], reach[each]) for each in below), default=node)
        if nodes[node].op in JUMPING or not jumping.isdisjoint(below):
            jumping.add(node)
        if any(each in repeating or len(users[each]) > 1 for each in below):
            if reach[node] > node:
                repeating.add(node)
            elif node != root and node not in jumping:
                parts.append(node)
    covered = set(between(nodes, wide, [each for part in parts for each in nodes[part].arguments]))
    return [part for part in parts if part not in covered]


def ranges_of(
    nodes: Sequence[Node], roots: Sequence[NodeId], inputs: Sequence[NodeId], ranges: Sequence[Ends]
) -> Callable[[NodeId], Ends]:
    """Of the nodes under the roots. They are found when the first is asked for."""
    needed = [*inputs, *between(nodes, inputs, roots)]

    @cache
    def enclosures() -> dict[NodeId, Ends]:
        found = Program(nodes, inputs, needed).enclose([interval(*each) for each in ranges])
        return dict(zip(needed, map(as_ends, found), strict=True))

    return lambda node: enclosures()[node]
