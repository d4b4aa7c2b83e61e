"""Evaluation of a part of the graph, at points and over boxes alike."""

from collections.abc import Callable, Sequence

import numpy as np

from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.expressions.graph import Node, NodeId, between
from imprel.compiler.expressions.intervals import OVER_BOXES
from imprel.compiler.expressions.operations import AT_POINTS, Op

_ARITHMETIC = frozenset({Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.DIVIDE, Op.POWER, Op.SQRT, Op.HYPOT})
# At least two units in the last place: one for the operation, and one for this widening.
_ROUNDING = 2.0**-51


def point(values: Floats | float) -> Intervals:
    array = values if isinstance(values, np.ndarray) else np.float64(values)
    return array, array  # type: ignore[return-value]


def interval(low: float, high: float) -> Intervals:
    return point(low) if low == high else (point(low)[0], point(high)[0])


class Program:
    """Computes some nodes from others. What depends on points alone is computed as points."""

    def __init__(
        self, nodes: Sequence[Node], inputs: Sequence[NodeId], outputs: Sequence[NodeId]
    ) -> None:
        self._inputs = tuple(inputs)
        self._outputs = tuple(outputs)
        needed = between(nodes, inputs, outputs)
        self._constants = {
            node: point(nodes[node].value)[0] for node in needed if nodes[node].op is Op.CONSTANT
        }
        # Dropping each value after its last use keeps the working set in the cache.
        wanted_later = set(outputs)
        self._steps: list[tuple[NodeId, Op, tuple[NodeId, ...], tuple[NodeId, ...]]] = []
        for node in reversed(needed):
            op, arguments, _ = nodes[node]
            if op is not Op.CONSTANT:
                self._steps.append((node, op, arguments, tuple(set(arguments) - wanted_later)))
                wanted_later.update(arguments)
        self._steps.reverse()

    def __len__(self) -> int:
        return len(self._steps)

    def enclose(self, sides: Sequence[Intervals], outward: bool = False) -> list[Intervals]:
        """For each output, an interval that holds all its values over each box.

        With `outward`, it also holds the digits that arithmetic on large numbers rounds away.
        """
        if not outward and all(low is high for low, high in sides):
            return [(each, each) for each in self._at_points([low for low, _ in sides])]
        values = {node: (value, value) for node, value in self._constants.items()}
        values.update(zip(self._inputs, sides, strict=True))
        with np.errstate(all="ignore"):
            for node, op, arguments, finished in self._steps:
                operands = [values[argument] for argument in arguments]
                for low, high in operands:
                    if low is not high:
                        values[node] = OVER_BOXES[op](*operands)
                        break
                else:
                    result = AT_POINTS[op](*[operand[0] for operand in operands])
                    values[node] = (result, result)
                if outward and op in _ARITHMETIC:
                    values[node] = _rounded_outward(values[node])
                for argument in finished:
                    del values[argument]
        return [values[output] for output in self._outputs]

    def evaluate(self, coordinates: Sequence[Floats]) -> list[Floats]:
        return self._at_points([point(values)[0] for values in coordinates])

    def _at_points(self, coordinates: Sequence[Floats]) -> list[Floats]:
        values = self._constants | dict(zip(self._inputs, coordinates, strict=True))
        with np.errstate(all="ignore"):
            for node, op, arguments, finished in self._steps:
                values[node] = AT_POINTS[op](*map(values.__getitem__, arguments))
                for argument in finished:
                    del values[argument]
        return [values[output] for output in self._outputs]


def _rounded_outward(ends: Intervals) -> Intervals:
    low, high = ends
    return low * (1 - np.copysign(_ROUNDING, low)), high * (1 + np.copysign(_ROUNDING, high))


def as_ends(enclosure: Intervals) -> Ends:
    """One interval as two floats, both NaN if it may be undefined."""
    low, high = float(enclosure[0]), float(enclosure[1])
    return (np.nan, np.nan) if np.isnan(low) or np.isnan(high) else (low, high)


def constant_range(
    nodes: Sequence[Node], node: NodeId, parameter_ends: Callable[[int], Ends]
) -> Ends:
    """An enclosure of a node that mentions parameters but no variable."""
    op, _, value = nodes[node]
    if op is Op.CONSTANT:
        return value, value
    if op is Op.PARAMETER:
        return parameter_ends(int(value))
    leaves = [each for each in between(nodes, (), [node]) if nodes[each].op is Op.PARAMETER]
    sides = [interval(*parameter_ends(int(nodes[leaf].value))) for leaf in leaves]
    return as_ends(Program(nodes, leaves, [node]).enclose(sides)[0])
