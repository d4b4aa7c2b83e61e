"""The parts of a model that get a predictor each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from imprel.backends.core.boxes import Boxes
from imprel.backends.core.problem import Problem
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.graph import NodeId, between
from imprel.compiler.expressions.operations import Op

_ROUGH = (Op.MIN, Op.MAX, Op.RANK, Op.ABS, Op.SIGN, Op.IF, Op.LESS, Op.LESS_EQUAL)
# Each has variables of its own, and with many more the guarantee of 1,000 runs says little.
_MOST_MODES = 24


@dataclass(frozen=True)
class Response:
    """One predictor models an outermost call of a black box, or a mode of a formula."""

    problem: Problem
    # Where its inputs are among those of the whole problem.
    positions: list[int]
    # If one call of a formula gives it together with other modes: the inputs of that formula.
    shared_inputs: int = 0

    @classmethod
    def of(cls, problem: Problem, node: NodeId, shared_inputs: int = 0) -> "Response":
        own = problem.about(node)
        return cls(own, [problem.inputs.index(each) for each in own.inputs], shared_inputs)

    def sides(self, boxes: Boxes) -> Floats:
        """It returns the low and the high ends of the boxes, with a row for each of its inputs."""
        ends = np.empty((2, len(self.positions), boxes.count))
        for row, position in enumerate(self.positions):
            ends[0, row], ends[1, row] = boxes.sides[position]
        return ends


def responses_of(problem: Problem, split: bool = True) -> list[Response]:
    """With `split`, a formula is taken apart at its kinks. Its observations are left exact."""
    graph, root = problem.model.graph, problem.quantity.node
    roots = [root, *problem.model.observed]
    calls = [node for node in graph.reachable(roots) if graph.nodes[node].op is Op.EXTERN]
    if calls:
        read = read_outside(problem, calls)
        return [Response.of(problem, each) for each in calls if each in read]
    modes = (split and _modes(problem)) or [root]
    return [Response.of(problem, each, len(problem.inputs) * (len(modes) > 1)) for each in modes]


def read_outside(problem: Problem, inner: Sequence[NodeId]) -> set[NodeId]:
    """It gives the nodes that the formula around the inner ones reads."""
    nodes, roots = problem.model.graph.nodes, [problem.quantity.node, *problem.model.observed]
    return {each for n in between(nodes, inner, roots) for each in nodes[n].arguments} | {*roots}


def _modes(problem: Problem) -> list[NodeId]:
    """It finds the largest smooth parts of a formula. The kinks between them stay exact."""
    nodes, rough, varying = problem.model.graph.nodes, set[NodeId](), set(problem.inputs)
    for node in problem.model.graph.reachable([problem.quantity.node]):
        if not varying.isdisjoint(nodes[node].arguments):
            varying.add(node)
            if nodes[node].op in _ROUGH or not rough.isdisjoint(nodes[node].arguments):
                rough.add(node)
    parts = {each for node in rough for each in nodes[node].arguments}
    modes = sorted(parts & varying - rough - set(problem.inputs))
    return modes if len(modes) <= _MOST_MODES else []
