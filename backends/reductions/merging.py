"""Replaces a formula of parameters alone by one parameter that spans its range.

The range finder knows its extremes, however many peaks it has, and the limit state is often
monotone in it. That leaves fewer parameters to search, or none.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from imprel.backends.core.boxes import Accuracy, Boxes, End
from imprel.backends.core.budget import Budget
from imprel.backends.core.problem import Problem
from imprel.backends.engines.base.landscape import Cube
from imprel.backends.structure.peaks import MOST_TOGETHER, Peaks
from imprel.backends.structure.symmetry import shape_of
from imprel.compiler.arrays import Floats, Indices
from imprel.compiler.box_search import BatchObjective, BoxSearch
from imprel.compiler.expressions.enclosure import Program, interval
from imprel.compiler.expressions.graph import Graph, Node, NodeId, between
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.structure import JUMPING
from imprel.compiler.model import Parameter

# How near to the proved extremes the points that are found must come, as a share of the range.
_TOLERANCE = 1e-6
# The trial points along each axis, and the rounds of ever finer grids.
_GRID, _ZOOMS = 257, 5


@dataclass(frozen=True)
class _Merged:
    indices: Sequence[int]
    program: Program
    # The parameter values at which the formula is least and greatest.
    least: Floats
    greatest: Floats
    may_jump: bool

    def value(self, point: Floats) -> float:
        return float(self.program.evaluate(list(point))[0])

    def point_with(self, value: float) -> Floats:
        """A formula that cannot jump takes every value between its extremes."""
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
        """Merges the largest such formulas that have a `free` parameter and are its only use.

        Those of a few parameters go first. They may jump, if only their extremes then matter.
        """
        if not problem.affords_checks:
            return cls(problem, {})
        found = cls(problem, {})._further(free, MOST_TOGETHER, ())
        jumping = {at for at, each in found.merged.items() if each.may_jump}
        if jumping and not jumping.isdisjoint(found._free):
            found = cls(problem, {})._further(free, MOST_TOGETHER, JUMPING)
        return found._further(found._free if found.merged else free, math.inf, JUMPING)

    @property
    def _free(self) -> Collection[int]:
        return Cube.of(self.problem, End.LEAST).free.keys()

    def _further(self, free: Collection[int], most: float, barred: Collection[Op]) -> "Merging":
        problem, model = self.problem, self.problem.model
        nodes, parameters, merged = list(model.graph.nodes), list(model.parameters), {}
        for node, count in _candidates(problem, free, most, barred):
            # With no more than a few, the first pass has tried it.
            is_new = most < math.inf or count > MOST_TOGETHER or self.merged
            if is_new and (found := _merged(problem.about(node))):
                nodes[node] = Node(Op.PARAMETER, (), len(parameters))
                merged[len(parameters)] = found
                name = model.parameters[found.indices[0]].name
                low, high = found.value(found.least), found.value(found.greatest)
                parameters.append(Parameter(name, low, high, ""))
        if not merged:
            return self
        model = replace(model, graph=Graph(tuple(nodes)), parameters=tuple(parameters))
        return Merging(problem.in_model(model), {**self.merged, **merged})

    def originals(self, index: int) -> Sequence[int]:
        if index not in self.merged:
            return [index]
        return [at for each in self.merged[index].indices for at in self.originals(each)]

    def merge(self, values: Mapping[int, float]) -> dict[int, float]:
        merged = dict(values)
        for index, each in self.merged.items():
            merged[index] = each.value(np.array([merged[at] for at in each.indices]))
        return merged

    def restore(self, values: Mapping[int, float]) -> dict[int, float]:
        restored = dict(values)
        for index, each in reversed(list(self.merged.items())):
            point = each.point_with(restored.pop(index))
            restored |= zip(each.indices, point.tolist(), strict=True)
        return restored


def _candidates(
    problem: Problem, free: Collection[int], most: float, barred: Collection[Op]
) -> Iterator[tuple[NodeId, int]]:
    """Each with the number of its parameters."""
    model, nodes = problem.model, problem.model.graph.nodes
    roots = [problem.quantity.node, *model.observed]
    roots += [node for index in problem.variables for node in model.variables[index].law.nodes]
    roots += [node for each in problem.dependences for node in each.copula.nodes]
    below: dict[NodeId, set[int]] = {}
    for node in model.graph.reachable(roots):
        op, arguments, value = nodes[node]
        if op is Op.PARAMETER and int(value) in problem.searched:
            below[node] = {int(value)}
        elif op not in (*barred, Op.PARAMETER, Op.VARIABLE) and set(arguments) <= below.keys():
            below[node] = set().union(*(below[each] for each in arguments))
    left = set(free)
    for node in sorted(below, reverse=True):
        if nodes[node].arguments and below[node] & left and len(below[node]) <= most:
            rest = (nodes[each] for each in between(nodes, [node], roots))
            if not any(op is Op.PARAMETER and value in below[node] for op, _, value in rest):
                left -= below[node]
                yield node, len(below[node])


@dataclass(frozen=True)
class _Formula:
    """Formulas of parameters that are written alike are equal, so that each is solved once."""

    problem: Problem = field(compare=False)
    shape: bytes
    order: tuple[int, ...]


def _merged(formula: Problem) -> _Merged | None:
    graph, root, shape = formula.model.graph, formula.quantity.node, shape_of(formula)
    order = tuple(map(shape.parameters.index, formula.formula_parameters))
    if not (points := _extremes(_Formula(formula, shape.key, order))):
        return None
    may_jump = any(graph.nodes[node].op in JUMPING for node in graph.reachable([root]))
    program = Program(graph.nodes, formula.inputs, [root])
    return _Merged(formula.formula_parameters, program, points[0], points[1], may_jump)


@lru_cache(maxsize=64)
def _extremes(written: _Formula) -> list[Floats]:
    """Where it is least and greatest. Nowhere if it may be undefined, or if they are not found."""
    formula = written.problem
    graph, root = formula.model.graph, formula.quantity.node
    program = Program(graph.nodes, formula.inputs, [root])
    low, high = np.array(formula.supports).T[:, :, None]
    box = Boxes([interval(*ends) for ends in formula.supports], 1)
    accuracy = Accuracy(_TOLERANCE / 10, 1e-300)
    least, greatest = (float(formula.enclosure(box, end, accuracy)[0]) for end in End)
    if not math.isfinite(greatest - least):
        return []
    points, instance = [], formula.in_the_middle
    ranges = dict(zip(formula.formula_parameters, formula.supports, strict=True))
    for end, extreme in zip(End, (least, greatest), strict=True):

        def signed(_: Indices, shares: Floats, end: End = end) -> Floats:
            return end * program.evaluate(list(low + shares * (high - low)))[0]

        peaks = Peaks(instance, graph, root, end, np.zeros((0, 1)), ranges, {}, Budget())
        (start,) = peaks.deepest({})
        search = _least_in_cube(signed, np.array([[start[index]] for index in ranges]))
        slack = _TOLERANCE * max(greatest - least, abs(extreme))
        if not search.values[0] <= end * extreme + slack:
            return []
        points.append(np.clip(low + search.points * (high - low), low, high)[:, 0])
    return points


def _least_in_cube(objective: BatchObjective, start: Floats) -> BoxSearch:
    search, only = BoxSearch(objective, start), np.zeros(1, dtype=np.intp)
    search.try_points(only, start[:, :, None].copy())
    for zoom in range(_ZOOMS):
        for axis in range(len(start)):
            steps = np.linspace(-1, 1, 2 * _GRID - 1)[:, None] / (_GRID / 4) ** zoom
            search.try_along(only, axis, np.clip(search.points[axis] + steps, 0, 1))
    return search
