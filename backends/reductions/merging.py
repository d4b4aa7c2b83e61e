"""Replaces a formula of parameters alone by one parameter that spans its range.

The range finder knows its extremes, however many peaks it has, and the limit state is often
monotone in it. That leaves fewer parameters to search, or none.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.boxes import Accuracy, Boxes, End
from imprel.backends.core.problem import Problem
from imprel.compiler.arrays import Floats, Indices
from imprel.compiler.box_search import BatchObjective, BoxSearch
from imprel.compiler.expressions.enclosure import Program, interval
from imprel.compiler.expressions.graph import Graph, Node, NodeId, between
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.structure import JUMPING
from imprel.compiler.model import Parameter

# How near to the proved extremes the points that are found must come, as a share of the range.
_TOLERANCE = 1e-6
# Trial points over the whole box and along each axis, and the rounds of ever finer grids.
_STARTS, _GRID, _ZOOMS = 1024, 257, 4


@dataclass(frozen=True)
class _Merged:
    indices: Sequence[int]
    program: Program
    # The parameter values at which the formula is least and greatest.
    least: Floats
    greatest: Floats

    def value(self, point: Floats) -> float:
        return float(self.program.evaluate(list(point))[0])

    def point_with(self, value: float) -> Floats:
        """The formula is continuous, so it takes every value between its extremes."""
        low, high = self.least, self.greatest
        for _ in range(60 if self.value(low) < value < self.value(high) else 0):
            middle = (low + high) / 2
            low, high = (middle, high) if self.value(middle) < value else (low, middle)
        return low if value <= self.value(low) else high


@dataclass(frozen=True)
class Merging:
    problem: Problem
    # By the index of the parameter that stands for it.
    merged: Mapping[int, _Merged]

    @classmethod
    def of(cls, problem: Problem, free: Collection[int]) -> "Merging":
        """Merges each largest such formula that has a `free` parameter and is its only use."""
        model = problem.model
        nodes, parameters, merged = list(model.graph.nodes), list(model.parameters), {}
        for node in _candidates(problem, free) if problem.affords_checks else ():
            if found := _extremes(problem.about(node)):
                nodes[node] = Node(Op.PARAMETER, (), len(parameters))
                merged[len(parameters)] = found
                name = model.parameters[found.indices[0]].name
                low, high = found.value(found.least), found.value(found.greatest)
                parameters.append(Parameter(name, low, high, ""))
        if not merged:
            return cls(problem, {})
        model = replace(model, graph=Graph(tuple(nodes)), parameters=tuple(parameters))
        return cls(problem.in_model(model), merged)

    def originals(self, index: int) -> Sequence[int]:
        return self.merged[index].indices if index in self.merged else [index]

    def merge(self, values: Mapping[int, float]) -> dict[int, float]:
        points = {at: np.array([values[i] for i in x.indices]) for at, x in self.merged.items()}
        return {**values, **{at: self.merged[at].value(each) for at, each in points.items()}}

    def restore(self, values: Mapping[int, float]) -> dict[int, float]:
        restored = dict(values)
        for index, each in self.merged.items():
            point = each.point_with(restored.pop(index))
            restored |= zip(each.indices, point.tolist(), strict=True)
        return restored


def _candidates(problem: Problem, free: Collection[int]) -> Iterator[NodeId]:
    model, nodes = problem.model, problem.model.graph.nodes
    roots = [problem.quantity.node, *model.observed]
    roots += [node for index in problem.variables for node in model.variables[index].law.nodes]
    roots += [node for each in problem.dependences for node in each.copula.nodes]
    below: dict[NodeId, set[int]] = {}
    for node in model.graph.reachable(roots):
        op, arguments, value = nodes[node]
        if op is Op.PARAMETER and int(value) in problem.searched:
            below[node] = {int(value)}
        elif op not in (*JUMPING, Op.PARAMETER, Op.VARIABLE) and set(arguments) <= below.keys():
            below[node] = set().union(*(below[each] for each in arguments))
    left = set(free)
    for node in sorted(below, reverse=True):
        if nodes[node].arguments and below[node] & left:
            rest = (nodes[each] for each in between(nodes, [node], roots))
            if not any(op is Op.PARAMETER and value in below[node] for op, _, value in rest):
                left -= below[node]
                yield node


def _extremes(formula: Problem) -> _Merged | None:
    """None if it may be undefined, or if no point is found that reaches a proved extreme."""
    program = Program(formula.model.graph.nodes, formula.inputs, [formula.quantity.node])
    low, high = np.array(formula.supports).T[:, :, None]
    box = Boxes([interval(*ends) for ends in formula.supports], 1)
    accuracy = Accuracy(_TOLERANCE / 10, 1e-300)
    least, greatest = (float(formula.enclosure(box, end, accuracy)[0]) for end in End)
    if not math.isfinite(greatest - least):
        return None
    points = []
    for end, extreme in zip(End, (least, greatest), strict=True):

        def signed(_: Indices, shares: Floats, end: End = end) -> Floats:
            return end * program.evaluate(list(low + shares * (high - low)))[0]

        search = _least_in_cube(signed, len(low))
        slack = _TOLERANCE * max(greatest - least, abs(extreme))
        if not search.values[0] <= end * extreme + slack:
            return None
        points.append(np.clip(low + search.points * (high - low), low, high)[:, 0])
    return _Merged(formula.formula_parameters, program, *points)


def _least_in_cube(objective: BatchObjective, dimension: int) -> BoxSearch:
    search, only = BoxSearch(objective, np.full((dimension, 1), 0.5)), np.zeros(1, dtype=np.intp)
    search.try_points(only, np.random.default_rng(0).random((dimension, _STARTS, 1)))
    for zoom in (0, *range(_ZOOMS)):
        for axis in range(dimension):
            steps = np.linspace(-1, 1, 2 * _GRID - 1)[:, None] / (_GRID / 4) ** zoom
            search.try_along(only, axis, np.clip(search.points[axis] + steps, 0, 1))
    return search
