"""A problem in which interval predictors stand in for what is expensive to run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from imprel.backends.core.boxes import Accuracy, Boxes, End, Extremes, ValueSource
from imprel.backends.core.problem import Instance, Problem
from imprel.backends.ranges.formula import FormulaRange
from imprel.backends.surrogates.ipm.formula import write_out
from imprel.backends.surrogates.ipm.program import Predictor
from imprel.compiler.arrays import Floats, Intervals
from imprel.compiler.expressions.enclosure import interval, point
from imprel.compiler.expressions.graph import GraphBuilder, NodeId, between
from imprel.compiler.expressions.operations import Op

# A tenth of the default precision, so that enclosure adds little to the predictor's own width.
_LOOSEST = 1e-3
# Stands in for an infinite end, so that a box has a middle.
_LARGEST = 1e150
_ROUGH = (Op.MIN, Op.MAX, Op.RANK, Op.ABS, Op.SIGN, Op.IF, Op.LESS, Op.LESS_EQUAL)
# Each has variables of its own, and with many more the guarantee of 1,000 runs says little.
_MOST_MODES = 24


@dataclass(frozen=True)
class Response:
    """What one predictor models: an outermost call of a black box, or a mode of a formula."""

    problem: Problem
    # Where its inputs are among those of the whole quantity.
    positions: list[int]
    # If one call of a formula gives it together with other modes: the inputs of that formula.
    shared_inputs: int = 0

    @property
    def directions(self) -> Sequence[int | None]:
        """A black box's declared directions. A formula is treated as a black box with none."""
        if self.problem.externs:
            return self.problem.range.directions
        return [None] * len(self.positions)

    def sides(self, boxes: Boxes) -> Intervals:
        """The ends of the boxes, with a row for each of its inputs."""
        low, high = np.empty((2, len(self.positions), boxes.count))
        for row, position in enumerate(self.positions):
            low[row], high[row] = boxes.sides[position]
        return low, high

    def middles(self, boxes: Boxes) -> Floats:
        """A point for each box, which stands for it in a predictor of whole boxes."""
        low, high = (np.clip(end, -_LARGEST, _LARGEST) for end in self.sides(boxes))
        return (low + high) / 2


_Pairs: TypeAlias = Sequence[tuple[Response, Predictor]]


def responses_of(problem: Problem) -> list[Response]:
    graph, root = problem.model.graph, problem.quantity.node
    calls = [node for node in graph.reachable([root]) if graph.nodes[node].op is Op.EXTERN]
    read = {each for n in between(graph.nodes, calls, [root]) for each in graph.nodes[n].arguments}
    outermost = [each for each in calls if each in read]
    modes = [] if calls else _modes(problem)
    responses = []
    for node in outermost or modes or [root]:
        own = problem.about(node)
        positions = [problem.inputs.index(each) for each in own.inputs]
        responses.append(Response(own, positions, len(problem.inputs) * (len(modes) > 1)))
    return responses


def _modes(problem: Problem) -> list[NodeId]:
    """The largest smooth parts of a formula. The kinks and jumps between them stay exact."""
    nodes, rough, varying = problem.model.graph.nodes, set[NodeId](), set(problem.inputs)
    for node in problem.model.graph.reachable([problem.quantity.node]):
        if not varying.isdisjoint(nodes[node].arguments):
            varying.add(node)
            if nodes[node].op in _ROUGH or not rough.isdisjoint(nodes[node].arguments):
                rough.add(node)
    parts = {each for node in rough for each in nodes[node].arguments}
    modes = sorted(parts & varying - rough - set(problem.inputs))
    return modes if len(modes) <= _MOST_MODES else []


class OuterFormula:
    """The formula around the responses, which costs no runs."""

    def __init__(
        self, problem: Problem, responses: Sequence[Response], predictors: Sequence[Predictor] = ()
    ) -> None:
        """With `predictors`, a response's value is its place in their interval, from -1 to 1."""
        nodes, root = problem.model.graph.nodes, problem.quantity.node
        sources = [*problem.inputs, *(each.problem.quantity.node for each in responses)]
        builder = GraphBuilder()
        slots = [builder.variable(slot) for slot in range(len(sources))]
        copies: dict[NodeId, NodeId] = dict(zip(sources, slots, strict=True))
        for at, predictor in enumerate(predictors):
            inputs = [slots[position] for position in responses[at].positions]
            slot = len(problem.inputs) + at
            copies[sources[slot]] = write_out(builder, predictor, inputs, slots[slot])
        builder.copy(nodes, between(nodes, sources, [root]), copies)
        reach = 1.0 if predictors else math.inf
        supports = [*problem.supports, *[(-reach, reach)] * len(responses)]
        referee = problem.referee.widened(supports[len(problem.inputs) :])
        self._range = FormulaRange(
            builder.finish(), copies[root], slots, supports, problem.bisections, referee
        )

    def extremes(
        self, boxes: Boxes, values: Sequence[Intervals], end: End, accuracy: Accuracy
    ) -> Extremes:
        """Over the boxes, with each response anywhere in its interval."""
        accuracy = replace(accuracy, relative=min(accuracy.relative, _LOOSEST))
        found = self._range.extremes(Boxes([*boxes.sides, *values], boxes.count), end, accuracy)
        return replace(found, witness=found.witness and found.witness[: len(boxes.sides)])


class _PredictedRange:
    proved = False
    source = ValueSource.PREDICTOR

    def __init__(self, truth: Problem, pairs: _Pairs, of_points: bool) -> None:
        responses, predictors = zip(*pairs, strict=True)
        self._pairs = pairs
        self._outer = OuterFormula(truth, responses)
        self._written = OuterFormula(truth, responses, predictors) if of_points else None
        self.directions = truth.range.directions if truth.externs else [None] * len(truth.inputs)

    def calls_per_box(self, wide: Sequence[bool]) -> int:
        return 1

    def is_direct(self, wide: Sequence[bool]) -> bool:
        return False

    def extremes(self, boxes: Boxes, end: End, accuracy: Accuracy) -> Extremes:
        if self._written:
            boxes = self._pinned(boxes, end)
            sides = (boxes.sides[at] for response, _ in self._pairs for at in response.positions)
            if any(low is not high for low, high in sides):
                places = [interval(-1.0, 1.0)] * len(self._pairs)
                return self._written.extremes(boxes, places, end, accuracy)
        values = [predictor(response.middles(boxes)) for response, predictor in self._pairs]
        return self._outer.extremes(boxes, values, end, accuracy)

    def _pinned(self, boxes: Boxes, end: End) -> Boxes:
        pairs = zip(boxes.sides, self.directions, strict=True)
        return Boxes([point(side[way != end]) if way else side for side, way in pairs], boxes.count)


class _PredictedInstance(Instance):
    @cached_property
    def wide(self) -> list[bool]:
        """The prediction counts as a wide side, so that each bound gets its own estimate."""
        return [*super().wide, True]


class PredictedProblem(Problem):
    """Any estimator can solve it without making a run."""

    def __init__(self, truth: Problem, pairs: _Pairs, of_points: bool) -> None:
        """A predictor gives the response at a point, or else over the box that has that middle."""
        range_ = _PredictedRange(truth, pairs, of_points)
        options = truth.relax, truth.bisections, None, truth.refuted
        super().__init__(truth.model, truth.quantity, lambda _: range_, *options)
        self.truth = truth
        self.pairs = pairs
        self.of_points = of_points
        # Samplers take small steps for a black box that is called point by point.
        self.externs = [replace(each, vectorised=True) for each in self.externs]

    def centred(self) -> Problem:
        """With each predictor narrowed to its middle."""
        pairs = [(response, replace(each, radii=0 * each.radii)) for response, each in self.pairs]
        return PredictedProblem(self.truth, pairs, self.of_points)

    def variant(self, *, relax: bool | None = None, bisections: int | None = None) -> Problem:
        return self.truth.variant(relax=relax, bisections=bisections)

    def at(self, values: Sequence[float] = ()) -> Instance:
        plain = super().at(values)
        return _PredictedInstance(self, plain.values, plain.laws, plain.couplings, plain.constants)

    def shifted(self, sign: int, offset: float) -> Problem:
        return PredictedProblem(self.truth.shifted(sign, offset), self.pairs, self.of_points)
