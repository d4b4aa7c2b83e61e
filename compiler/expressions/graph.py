"""Formulas as one flat graph in which equal subexpressions are one node.

A node's arguments come before it, so nothing here recurses, however deep the formula.
The graph keeps what was written: `x/x` and `0*log(x)` stay undefined where they are undefined.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from imprel.compiler.expressions.operations import AT_POINTS, TERM_SIGNS, Op

NodeId: TypeAlias = int
Item = TypeVar("Item")


class Node(NamedTuple):
    op: Op
    arguments: tuple[NodeId, ...] = ()
    # A constant's value, or the index of a variable, parameter or black box's output.
    value: float = 0.0


@dataclass(frozen=True)
class Graph:
    nodes: tuple[Node, ...]

    def reachable(self, roots: Iterable[NodeId]) -> list[NodeId]:
        """The nodes that the roots need, themselves included, in an order fit for evaluation."""
        return between(self.nodes, (), roots)

    def leaves(self, roots: Iterable[NodeId], op: Op) -> list[int]:
        """The indices of the variables, or of the parameters, that the roots mention."""
        nodes = (self.nodes[node] for node in self.reachable(roots))
        return sorted(int(node.value) for node in nodes if node.op is op)


class GraphBuilder:
    """Grows a graph. Constants are folded; an undefined one folds to NaN."""

    def __init__(self, start: Graph | None = None) -> None:
        self.nodes: list[Node] = list(start.nodes) if start else []
        self._known = {node: index for index, node in enumerate(self.nodes)}

    def constant(self, value: float) -> NodeId:
        return self._add(Node(Op.CONSTANT, (), float(value) + 0.0))

    def variable(self, index: int) -> NodeId:
        return self._add(Node(Op.VARIABLE, (), index))

    def parameter(self, index: int) -> NodeId:
        return self._add(Node(Op.PARAMETER, (), index))

    def call(self, output: int, *arguments: NodeId) -> NodeId:
        return self._add(Node(Op.EXTERN, arguments, output))

    def value_of(self, node: NodeId) -> float | None:
        """The node's value if it is a constant."""
        found = self.nodes[node]
        return found.value if found.op is Op.CONSTANT else None

    def linear_parts(self, node: NodeId) -> list[tuple[NodeId, float]]:
        """The arguments of a sum or a constant multiple, each with its factor. Else none."""
        op, arguments, _ = self.nodes[node]
        values = list(map(self.value_of, arguments))
        if op in TERM_SIGNS:
            return list(zip(arguments, TERM_SIGNS[op], strict=True))
        if op in (Op.MULTIPLY, Op.DIVIDE) and values[1]:
            return [(arguments[0], values[1] if op is Op.MULTIPLY else 1 / values[1])]
        return [(arguments[1], values[0])] if op is Op.MULTIPLY and values[0] else []

    def terms(
        self, multiples: Iterable[tuple[NodeId, float]], whole: Container[NodeId] = ()
    ) -> dict[NodeId, float]:
        """The terms of a sum of multiples, with their factors. Only `whole` ones may be linear."""
        found: dict[NodeId, float] = defaultdict(float)
        for node, factor in multiples:
            found[node] += factor
        for node in reversed(self.reachable(found)):
            if node in found and node not in whole and (parts := self.linear_parts(node)):
                factor = found.pop(node)
                for argument, own in parts:
                    found[argument] += factor * own
        return dict(sorted(found.items()))

    def apply(self, op: Op, *arguments: NodeId) -> NodeId:
        if op is Op.EXTERN:
            raise ValueError("a call needs its output: use `call` or `rebuilt`")
        values = [self.value_of(argument) for argument in arguments]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.constant(float(AT_POINTS[op](*map(np.float64, values))))
        if op in (Op.MULTIPLY, Op.CHAIN) and 1.0 in values:
            return arguments[1 - values.index(1.0)]
        if op is Op.ADD and 0.0 in values:
            return arguments[1 - values.index(0.0)]
        if op in (Op.DIVIDE, Op.POWER) and values[1] == 1.0:
            return arguments[0]
        if op is Op.IF and values[0] in (0.0, 1.0):
            return arguments[1] if values[0] else arguments[2]
        if op is Op.MULTIPLY and arguments[0] == arguments[1]:
            # As a square, its enclosure cannot go negative.
            return self.apply(Op.POWER, arguments[0], self.constant(2))
        return self._add(Node(op, arguments))

    def rebuilt(self, node: Node, arguments: Iterable[NodeId]) -> NodeId:
        """The same operation, or the same output of a black box, on other arguments."""
        if node.op is Op.EXTERN:
            return self.call(int(node.value), *arguments)
        return self.apply(node.op, *arguments)

    def reachable(self, roots: Iterable[NodeId]) -> list[NodeId]:
        return between(self.nodes, (), roots)

    def copy(
        self, nodes: Sequence[Node], needed: Iterable[NodeId], copies: dict[NodeId, NodeId]
    ) -> None:
        """Add another graph's nodes, and note each in `copies`. Those already there are kept."""
        for node in needed:
            op, arguments, value = nodes[node]
            if op is Op.CONSTANT:
                copies[node] = self.constant(value)
            elif node not in copies:
                copies[node] = self.rebuilt(nodes[node], (copies[each] for each in arguments))

    def finish(self) -> Graph:
        return Graph(tuple(self.nodes))

    def _add(self, node: Node) -> NodeId:
        index = self._known.setdefault(node, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
        return index


def between(
    nodes: Sequence[Node], inputs: Iterable[NodeId], outputs: Iterable[NodeId]
) -> list[NodeId]:
    """The nodes that lead from the inputs to the outputs, less the inputs, in order."""
    seen = set(inputs)
    needed = []
    waiting = list(outputs)
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            needed.append(node)
            waiting.extend(nodes[node].arguments)
    return sorted(needed)


def connected(
    items: Sequence[Item], links: Callable[[Item], Iterable[Hashable]]
) -> list[list[Item]]:
    """The items in groups, so that no two groups have a link in common."""
    leaders = list(range(len(items)))

    def leader(at: int) -> int:
        while leaders[at] != at:
            leaders[at] = at = leaders[leaders[at]]
        return at

    first: dict[Hashable, int] = {}
    for at, item in enumerate(items):
        for link in links(item):
            leaders[leader(at)] = leader(first.setdefault(link, at))
    groups: dict[int, list[Item]] = {}
    for at, item in enumerate(items):
        groups.setdefault(leader(at), []).append(item)
    return list(groups.values())
