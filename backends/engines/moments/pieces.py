"""Takes a problem apart into pieces whose distributions can be chosen independently.

A system's probability rises with that of each part, and so does the mean of a sum with that of
each term. Where the parts share nothing, each takes its own extreme and they combine exactly.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

from imprel.backends.core.parameters import ParameterSpace
from imprel.backends.core.problem import Problem
from imprel.backends.engines.moments.fragility import FailureGoal, Goal, moment_laws
from imprel.backends.structure.parts import Part, Split, Structure
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.graph import GraphBuilder, NodeId, connected
from imprel.compiler.expressions.operations import Op


@dataclass(frozen=True)
class Piece:
    problem: Problem
    parts: Sequence["Piece"] = ()
    # How the parts' probabilities combine. Without it, their means add up.
    system: Split | None = None
    # The probability of the far tails in which the parts may differ from the formula.
    left_out: float = 0.0

    def combine(self, values: Floats) -> Floats:
        """From a row for each part."""
        return self.system.combine(values) if self.system else values.sum(axis=0)

    @property
    def most_tangled(self) -> int:
        """The most moment variables that have to be chosen together."""
        if not self.parts:
            return len(moment_laws(self.problem))
        return max(each.most_tangled for each in self.parts)


def take_apart(goal: Goal) -> Piece:
    problem = goal.problem
    if len(goal.laws) < 2:
        return Piece(problem)
    if not isinstance(goal, FailureGoal):
        return _by_terms(problem)
    structure = Structure.of(problem, goal.side)
    found = _by_system(structure.root) if structure.undefined is None else Piece(problem)
    if not found.parts:
        return Piece(problem)
    return Piece(problem, found.parts, found.system, structure.left_out)


def _by_system(part: Part) -> Piece:
    split = part.split() if moment_laws(part.problem) else None
    if split is None or split.exclusive:
        return Piece(part.problem)
    tying = _tying([each.problem for each in split.parts])
    split = part.regrouped(split, lambda each: tying.intersection(each.problem.searched))
    if split is None:
        return Piece(part.problem)
    return Piece(part.problem, [_by_system(each) for each in split.parts], split)


def _tying(problems: Sequence[Problem]) -> set[int]:
    """The shared parameters, less those that are worst at the same end wherever they occur."""
    ways: dict[int, list[int | None]] = {}
    for problem in problems:
        for index, way in zip(problem.searched, ParameterSpace.of(problem).directions, strict=True):
            ways.setdefault(index, []).append(way)
    return {at for at, each in ways.items() if len(each) > 1 and set(each) not in ({1}, {-1})}


def _by_terms(problem: Problem) -> Piece:
    """A precise variable may be shared, since means add up whatever their dependence."""
    builder = GraphBuilder(problem.model.graph)
    nodes = _terms(builder, problem.quantity.node)
    graph = builder.finish()
    terms = [problem.about(node, graph) for node in nodes]
    tying = _tying(terms)

    def links(term: Problem) -> list[object]:
        chosen = term.sets | {term.inputs[at] for at in moment_laws(term)}
        return [*chosen, *(("parameter", each) for each in tying.intersection(term.searched))]

    groups = connected(terms, links)
    plain = [term for group in groups if not any(map(moment_laws, group)) for term in group]
    groups = [group for group in groups if any(map(moment_laws, group))]
    if len(groups) < 2:
        return Piece(problem)
    groups[0] += plain
    add = partial(builder.apply, Op.ADD)
    sums = [reduce(add, (term.quantity.node for term in group)) for group in groups]
    graph = builder.finish()
    return Piece(problem, [Piece(problem.about(node, graph)) for node in sums])


def _terms(builder: GraphBuilder, root: NodeId) -> list[NodeId]:
    """Nodes that add up to the root."""
    weights: dict[NodeId, float] = defaultdict(float, {root: 1.0})
    for node in reversed(builder.reachable([root])):
        if node in weights and (shares := builder.linear_parts(node)):
            weight = weights.pop(node)
            for argument, share in shares:
                weights[argument] += weight * share
    return [builder.apply(Op.MULTIPLY, builder.constant(w), node) for node, w in weights.items()]
