"""Rewrites a limit state as a system of failure modes.

Where the formula is monotone in `min(a, b)`, it fails if it does with `a` in that place or with
`b`. The same goes for `max`, `abs` and `at_least`, and an `if` fails in one branch or in the other.
Each mode is a formula of its own, so its units and its scale have no bearing on the others.
"""

import heapq
import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

from imprel.backends.core.problem import Problem
from imprel.backends.structure.signs import Signs
from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op

_RANKS = frozenset({Op.MIN, Op.MAX, Op.RANK, Op.ABS})
# Choices that stand side by side multiply, as in a sum of `abs`. Past these sizes a formula stays
# one mode: the same event, but slower to sample.
_MOST_COMBINATIONS = 64
_MOST_MODES = 4096
_DEEPEST = 40


@dataclass(frozen=True, eq=False)
class System:
    """An event: `node` is at most zero just where at least `needed` of the parts fail."""

    node: NodeId
    parts: tuple["System", ...] = ()
    needed: int = 1
    # The condition of an `if`, whose branches are the parts. No two of them fail together.
    choice: NodeId | None = None

    @property
    def is_series(self) -> bool:
        return bool(self.parts) and self.needed == 1

    @property
    def is_parallel(self) -> bool:
        return self.needed == len(self.parts) > 1

    def walk(self) -> Iterator["System"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    @property
    def leaves(self) -> list[NodeId]:
        return list(dict.fromkeys(each.node for each in self.walk() if not each.parts))


class Logic:
    """The systems of one problem, on a graph that grows as they are needed."""

    def __init__(self, problem: Problem) -> None:
        self.builder = GraphBuilder(problem.model.graph)
        self.signs = Signs(problem, self.builder)
        self._nodes = self.builder.nodes
        self._with_choices: list[bool] = []
        self._modes = 0
        self._sets = problem.sets
        # Nodes that may be undefined, and all that need them.
        self.risky: set[NodeId] = set()

    def system(self, root: NodeId, room: float = _MOST_COMBINATIONS, depth: int = 0) -> System:
        self._modes += 1
        if depth > _DEEPEST or self._modes > _MOST_MODES or not self.has_choices(root):
            return System(root)
        path, ways = self._paths(root)
        while True:
            choices = self._outermost(root, ways)
            branches = {node: self._branches(node) for node in choices}
            if not choices or (len(choices) > 1 and math.prod(map(len, branches.values())) > room):
                return System(root)
            node, (op, arguments, _) = choices[0], self._nodes[choices[0]]
            replaced = arguments[0] if op is Op.IF else node
            copies = [self._with(path, replaced, each) for each in branches[node]]
            if op is Op.IF or all(self._moves_alike(node, each) for each in copies):
                break
            ways[node] = 0
        room /= len(copies) if len(choices) > 1 else 1
        parts = [self.system(each[root], room, depth + 1) for each in copies]
        if op is Op.IF and (worse := self._worse_branch(replaced, path, ways)) is not None:
            # What fails in the milder branch fails in both, so the condition is needed only once,
            # and a wide input in it ties nothing together.
            harsh, mild = parts if worse else parts[::-1]
            both = self.combine([self.condition(replaced, worse, depth + 1), harsh], 2)
            return self.combine([both, mild], 1, root)
        if op is Op.IF:
            parts = [
                self.combine([self.condition(replaced, truth, depth + 1), part], 2)
                for truth, part in zip((True, False), parts, strict=True)
            ]
            return self.combine(parts, 1, root, replaced)
        rank = (
            self._nodes[arguments[0]].value if op is Op.RANK else 1 if op is Op.MIN else len(parts)
        )
        return self.combine(parts, int(rank if ways[node] > 0 else len(parts) + 1 - rank), root)

    def condition(self, node: NodeId, truth: bool, depth: int = 0) -> System:
        """The event that a condition has this truth."""
        builder, (op, arguments, _) = self.builder, self._nodes[node]
        if op is Op.NOT and depth <= _DEEPEST:
            return self.condition(arguments[0], not truth, depth + 1)
        if op in (Op.AND, Op.OR) and depth <= _DEEPEST:
            parts = [self.condition(each, truth, depth + 1) for each in self._operands(node)]
            return self.combine(parts, len(parts) if (op is Op.AND) == truth else 1)
        if op in (Op.LESS, Op.LESS_EQUAL):
            gap = builder.apply(Op.SUBTRACT, *arguments[:: 1 if truth else -1])
            return self.system(self.strictly(gap) if (op is Op.LESS) == truth else gap, depth=depth)
        outcomes = (builder.constant(each) for each in ((-1, 1) if truth else (1, -1)))
        return System(builder.apply(Op.IF, node, *outcomes))

    def strictly(self, node: NodeId) -> NodeId:
        """A node that is at most zero where this one is below zero."""
        return self.builder.apply(Op.ADD, node, self.builder.constant(math.ulp(0.0)))

    def combine(
        self,
        parts: Sequence[System],
        needed: int,
        node: NodeId | None = None,
        choice: NodeId | None = None,
    ) -> System:
        """The event that so many of the parts fail. `node` is its formula, if it has one yet."""
        values = [self.builder.value_of(each.node) for each in parts]
        needed -= sum(value is not None and value <= 0 for value in values)
        parts = [p for p, v in zip(parts, values, strict=True) if v is None or math.isnan(v)]
        if not 0 < needed <= len(parts):
            return System(self.builder.constant(1 if needed > 0 else -1))
        if len(parts) == 1:
            return parts[0]
        if node is None:
            nodes = [each.node for each in parts]
            if 1 < needed < len(parts):
                node = self.builder.apply(Op.RANK, self.builder.constant(needed), *nodes)
            else:
                node = reduce(partial(self.builder.apply, Op.MIN if needed == 1 else Op.MAX), nodes)
        if choice is not None or 1 < needed < len(parts):
            return System(node, tuple(parts), needed, choice)
        flat: dict[NodeId, System] = {}
        for part in parts:
            alike = part.is_series and part.choice is None if needed == 1 else part.is_parallel
            flat |= {each.node: each for each in (part.parts if alike else [part])}
        if len(flat) == 1:
            return parts[0]
        return System(node, tuple(flat.values()), 1 if needed == 1 else len(flat))

    def has_choices(self, root: NodeId) -> bool:
        """One in a black box's arguments stays whole, or the box would be run on both branches."""
        known = self._with_choices
        for op, arguments, _ in self._nodes[len(known) : root + 1]:
            below = op is not Op.EXTERN and any(known[each] for each in arguments)
            known.append(op in _RANKS or op is Op.IF or below)
        return known[root]

    def _paths(self, root: NodeId) -> tuple[list[NodeId], dict[NodeId, int]]:
        """The nodes from the choices up to the root, and the direction of the root in each."""
        ways, waiting, path = {root: 1}, [-root], []
        while waiting:
            node = -heapq.heappop(waiting)
            path.append(node)
            op, arguments, _ = self._nodes[node]
            for position, argument in enumerate(arguments):
                if self._with_choices[argument]:
                    way = ways[node] and ways[node] * self.signs.effect(op, arguments, position)
                    if argument not in ways:
                        heapq.heappush(waiting, -argument)
                    ways[argument] = way if ways.get(argument, way) == way else 0
        return path[::-1], ways

    def _outermost(self, root: NodeId, ways: dict[NodeId, int]) -> list[NodeId]:
        """The choices that can be taken apart, and that no other such choice stands above."""
        found, seen, waiting = [], set(), [root]
        while waiting:
            node = waiting.pop()
            if node in seen or node not in ways:
                continue
            seen.add(node)
            op, arguments, _ = self._nodes[node]
            # A branch that may be undefined needs its condition to stay beside it.
            if (op in _RANKS and ways[node]) or (op is Op.IF and node not in self.risky):
                found.append(node)
            else:
                waiting += arguments
        return sorted(found, reverse=True)

    def _branches(self, node: NodeId) -> list[NodeId]:
        op, arguments, _ = self._nodes[node]
        if op is Op.IF:
            return [self.builder.constant(1), self.builder.constant(0)]
        if op is Op.ABS:
            return [arguments[0], self.builder.apply(Op.NEGATE, arguments[0])]
        return list(arguments[1:]) if op is Op.RANK else self._operands(node)

    def _operands(self, root: NodeId) -> list[NodeId]:
        """Of a chain of one operation, as in `min(min(a, b), c)`."""
        found, seen, waiting = [], set(), [root]
        while waiting:
            node = waiting.pop()
            if node not in seen:
                seen.add(node)
                if self._nodes[node].op is self._nodes[root].op:
                    waiting += reversed(self._nodes[node].arguments)
                else:
                    found.append(node)
        return found

    def _with(self, path: Sequence[NodeId], old: NodeId, new: NodeId) -> dict[NodeId, NodeId]:
        """The copy of each node of the path that changes if one node is replaced by another."""
        copies = {old: new}
        for node in path[bisect_right(path, old) :]:
            own = self._nodes[node]
            if any(each in copies for each in own.arguments):
                copies[node] = self.builder.rebuilt(own, (copies.get(n, n) for n in own.arguments))
                if node in self.risky:
                    self.risky.add(copies[node])
        return copies

    def _worse_branch(
        self, condition: NodeId, path: Sequence[NodeId], ways: Mapping[NodeId, int]
    ) -> bool | None:
        """The truth of a condition on wide inputs that never raises the root, if there is one."""
        if self._sets.isdisjoint(self.builder.reachable([condition])):
            return None
        found = set()
        for node in path:
            op, arguments, _ = self._nodes[node]
            if op is Op.IF and arguments[0] == condition:
                found.add(ways[node] * self._order(*arguments[1:]))
            elif condition in arguments:
                return None
        return found == {-1} if found in ({1}, {-1}) else None

    def _order(self, first: NodeId, second: NodeId) -> int:
        """The sign of their difference, also where one is the other with a term or a factor."""
        builder, sign = self.builder, self.signs.sign
        for way, whole, part in ((1, first, second), (-1, second, first)):
            op, arguments, _ = self._nodes[whole]
            if op in (Op.ADD, Op.MULTIPLY) and part in arguments:
                other = arguments[arguments[0] == part]
                if op is Op.ADD:
                    return way * sign(other)
                return (
                    way * sign(part) * sign(builder.apply(Op.SUBTRACT, other, builder.constant(1)))
                )
            if op is Op.SUBTRACT and part == arguments[0]:
                return -way * sign(arguments[1])
        return sign(builder.apply(Op.SUBTRACT, first, second))

    def _moves_alike(self, choice: NodeId, copies: Mapping[NodeId, NodeId]) -> bool:
        """A branch also takes values that the choice never does, as below zero in `1 / abs(x)`."""
        for node in copies.keys() - {choice}:
            op, arguments, _ = self._nodes[node]
            new = [copies.get(each, each) for each in arguments]
            for at in (at for at, each in enumerate(arguments) if each in copies):
                if self.signs.effect(op, new, at) != self.signs.effect(op, arguments, at):
                    return False
        return True
