"""Rewrites a limit state as a system of failure modes.

Where the formula is monotone in `min(a, b)`, it fails if it does with `a` in that place or with
`b`. The same goes for `max`, `abs` and `at_least`, and an `if` fails in one branch or in the other.
Each mode is a formula of its own, so its units and its scale have no bearing on the others.
"""

import heapq
import math
from bisect import bisect_right
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

from imprel.backends.core.problem import Problem
from imprel.backends.structure.domain import Domain, strictly
from imprel.backends.structure.signs import Signs
from imprel.compiler.arrays import Flags, Intervals
from imprel.compiler.expressions.graph import GraphBuilder, NodeId, between
from imprel.compiler.expressions.guards import GUARDED, guard_branches
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.referee import SPLIT, Contradiction, is_defined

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
        self.domain = Domain(problem, self.builder, self.signs)
        self._problem = problem
        self._nodes = self.builder.nodes
        self._with_choices: list[bool] = []
        self._with_variables: list[bool] = []
        self._modes = 0

    def system(self, root: NodeId) -> System:
        """The event that a node is at most zero, in as many modes as it can be split into."""
        return self._upheld(self._split(self.guarded(root)), root)

    def condition(self, node: NodeId, truth: bool) -> System:
        """The event that a condition has this truth."""
        return self._upheld(
            self._condition(self.guarded(node), truth), self._margin_of(node, truth)
        )

    def guarded(self, root: NodeId) -> NodeId:
        """The same values, with each branch kept in its domain if its condition shows that it is.

        Such a branch can stand as a mode of its own, and is no cause for doubt. A black box must
        get its arguments as they were written.
        """
        ops = {self._nodes[node].op for node in self.builder.reachable([root])}
        if Op.EXTERN in ops or ops.isdisjoint(GUARDED) or not self.domain.is_risky(root):
            return root
        new = guard_branches(self.builder, root)
        before, after = (
            sum(bool(self.domain.outside(node)) for node in self.builder.reachable([each]))
            for each in (root, new)
        )
        return new if after < before else root

    def _upheld(self, system: System, written: NodeId) -> System:
        """The system, unless a point shows that it is not the written event."""
        if system.node == written and not system.parts:
            return system
        systems = list(system.walk())
        roots = list(dict.fromkeys([written, *(each.node for each in systems)]))

        def differ(found: Sequence[Intervals]) -> Flags:
            return _disagreements(systems, written, dict(zip(roots, found, strict=True)))

        return system if self.upholds(SPLIT, roots, differ) else System(written)

    def upholds(self, claim: str, roots: Sequence[NodeId], contradiction: Contradiction) -> bool:
        """Asks the referee. Black boxes, and inputs that a likelihood adds, may have any value."""
        inputs = self._problem.inputs
        needed = between(self._nodes, inputs, roots)
        others = [node for node in needed if self._nodes[node].op in (Op.EXTERN, Op.VARIABLE)]
        referee = self._problem.referee.widened([(-math.inf, math.inf)] * len(others))
        return referee.upholds(claim, self._nodes, [*inputs, *others], roots, contradiction)

    def _split(self, root: NodeId, room: float = _MOST_COMBINATIONS, depth: int = 0) -> System:
        self._modes += 1
        if depth > _DEEPEST or self._modes > _MOST_MODES or not self.has_choices(root):
            return System(root)
        path, ways = self._paths(root)
        kept_whole: set[NodeId] = set()
        while True:
            choices = self._outermost(root, ways, kept_whole)
            branches = {node: self._branches(node) for node in choices}
            if not choices or (len(choices) > 1 and math.prod(map(len, branches.values())) > room):
                return System(root)
            node, (op, arguments, _) = choices[0], self._nodes[choices[0]]
            replaced = arguments[0] if op is Op.IF else node
            copies = [self._with(path, replaced, each) for each in branches[node]]
            monotone = op is Op.IF or self._moves_alike(node, copies)
            if monotone and all(self._keeps_domain(replaced, each) for each in copies):
                break
            kept_whole.add(node)
        room /= len(copies) if len(choices) > 1 else 1
        parts = [self._split(each[root], room, depth + 1) for each in copies]
        worse = self._worse_branch(replaced, path, ways) if op is Op.IF else None
        if worse is not None and self._moves_alike(replaced, copies):
            # What fails in the milder branch fails in both, so the condition is needed only once,
            # and a wide input in it ties nothing together.
            harsh, mild = parts if worse else parts[::-1]
            both = self.combine([self._condition(replaced, worse, depth + 1), harsh], 2)
            return self.combine([both, mild], 1, root)
        if op is Op.IF:
            parts = [
                self.combine([self._condition(replaced, truth, depth + 1), part], 2)
                for truth, part in zip((True, False), parts, strict=True)
            ]
            return self.combine(parts, 1, root, replaced)
        rank = (
            self._nodes[arguments[0]].value if op is Op.RANK else 1 if op is Op.MIN else len(parts)
        )
        return self.combine(parts, int(rank if ways[node] > 0 else len(parts) + 1 - rank), root)

    def _condition(self, node: NodeId, truth: bool, depth: int = 0) -> System:
        builder, (op, arguments, _) = self.builder, self._nodes[node]
        if op is Op.NOT and depth <= _DEEPEST:
            return self._condition(arguments[0], not truth, depth + 1)
        # One side of `and` or `or` can step round the other where that is undefined.
        if op in (Op.AND, Op.OR) and depth <= _DEEPEST and not self.domain.is_risky(node):
            parts = [self._condition(each, truth, depth + 1) for each in self._operands(node)]
            return self.combine(parts, len(parts) if (op is Op.AND) == truth else 1)
        if op in (Op.LESS, Op.LESS_EQUAL):
            gap = builder.apply(Op.SUBTRACT, *arguments[:: 1 if truth else -1])
            margin = strictly(builder, gap) if (op is Op.LESS) == truth else gap
            return self._split(margin, depth=depth)
        return System(self._margin_of(node, truth))

    def _margin_of(self, condition: NodeId, truth: bool) -> NodeId:
        outcomes = (self.builder.constant(each) for each in ((-1, 1) if truth else (1, -1)))
        return self.builder.apply(Op.IF, condition, *outcomes)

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
        """A choice that parameters alone decide is the same for all outcomes, and makes no modes.

        One in a black box's arguments stays whole, or the box would be run on both branches.
        """
        known, varying = self._with_choices, self._with_variables
        for op, arguments, _ in self._nodes[len(known) : root + 1]:
            varying.append(op in (Op.VARIABLE, Op.EXTERN) or any(varying[x] for x in arguments))
            below = op is not Op.EXTERN and any(known[each] for each in arguments)
            is_choice = varying[arguments[0]] if op is Op.IF else op in _RANKS and varying[-1]
            known.append(is_choice or below)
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
                    way = ways[node] and ways[node] * self.signs.effect(op, [arguments], position)
                    if argument not in ways:
                        heapq.heappush(waiting, -argument)
                    ways[argument] = way if ways.get(argument, way) == way else 0
        return path[::-1], ways

    def _outermost(
        self, root: NodeId, ways: Mapping[NodeId, int], kept_whole: Collection[NodeId]
    ) -> list[NodeId]:
        """The choices that can be taken apart, and that no other such choice stands above."""
        found, seen, waiting = [], set(), [root]
        while waiting:
            node = waiting.pop()
            if node in seen or node not in ways:
                continue
            seen.add(node)
            op, arguments, _ = self._nodes[node]
            if node not in kept_whole and ((op in _RANKS and ways[node]) or op is Op.IF):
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
        return copies

    def _worse_branch(
        self, condition: NodeId, path: Sequence[NodeId], ways: Mapping[NodeId, int]
    ) -> bool | None:
        """The truth of a condition on wide inputs that never raises the root, if there is one."""
        if self._problem.sets.isdisjoint(self.builder.reachable([condition])):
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

    def _moves_alike(self, choice: NodeId, copies: Sequence[Mapping[NodeId, NodeId]]) -> bool:
        """Whether the root keeps its direction in a choice all the way to each of its branches.

        A branch also takes values that the choice never does, as below zero in `1 / abs(x)`.
        """
        for node in copies[0].keys() - {choice}:
            op, arguments, _ = self._nodes[node]
            versions = [arguments, *([own.get(x, x) for x in arguments] for own in copies)]
            for at in (at for at, each in enumerate(arguments) if each in copies[0]):
                if self.signs.effect(op, versions, at) != self.signs.effect(op, [arguments], at):
                    return False
        return True

    def _keeps_domain(self, replaced: NodeId, copies: Mapping[NodeId, NodeId]) -> bool:
        """Whether a mode has a value wherever the formula has, also where another is chosen."""
        domain = self.domain
        for node in copies.keys() - {replaced}:
            op, arguments, _ = self._nodes[node]
            # A branch that may be undefined needs its condition to stay beside it.
            decides = op in (Op.AND, Op.OR) or (op is Op.IF and arguments[0] in copies)
            if decides and domain.is_risky(node):
                return False
            # A negative base has some powers and not others.
            if op is Op.POWER and arguments[1] in copies and domain.outside(node):
                return False
            if not set(domain.outside(copies[node])) <= set(domain.outside(node)):
                return False
        return True


def _disagreements(
    systems: Sequence[System], written: NodeId, margins: Mapping[NodeId, Intervals]
) -> Flags:
    """The points at which the first system is not the written event, or one is not its parts."""
    fails = {node: high <= 0 for node, (_, high) in margins.items()}
    holds = {node: low > 0 for node, (low, _) in margins.items()}
    whole = systems[0].node
    found = (fails[written] & holds[whole]) | (holds[written] & fails[whole])
    for system in systems:
        found |= ~is_defined(margins[system.node])
        if system.parts:
            surely, safely = (sum(x[each.node] for each in system.parts) for x in (fails, holds))
            found |= holds[system.node] & (surely >= system.needed)
            found |= fails[system.node] & (len(system.parts) - safely < system.needed)
            found |= (system.choice is not None) & (surely > 1)
    return found & is_defined(margins[written])
