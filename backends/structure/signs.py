"""The signs of the nodes of a formula, and the way in which each node moves the whole."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy import special

from imprel.backends.core.problem import Problem
from imprel.backends.structure.cells import Axis
from imprel.compiler.arrays import Ends, Intervals
from imprel.compiler.expressions.enclosure import Program, as_ends, interval
from imprel.compiler.expressions.graph import GraphBuilder, NodeId, between
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.structure import directions
from imprel.compiler.laws.base import distinct_laws

# In standard deviations. A sign that holds only this far out leaves what lies beyond in doubt,
# so a load with a cov of 10% counts as positive, at a cost of 1e-17.
_RADII = (math.inf, 12.0, 8.5)
_ANYWHERE = (-math.inf, math.inf)


class Signs:
    """For a problem at any values of its parameters, on a graph that may still grow."""

    def __init__(self, problem: Problem, builder: GraphBuilder) -> None:
        self._problem = problem
        self._builder, self._nodes = builder, builder.nodes
        self._known: dict[float, dict[NodeId, Intervals]] = {}
        self._radius = math.inf

    @property
    def left_out(self) -> float:
        """The probability that some answer given so far does not hold."""
        return 2 * len(self._problem.variables) * float(special.ndtr(-self._radius))

    def holds(self, node: NodeId, test: Callable[[float, float], bool]) -> bool:
        """Whether a test on the least and the greatest value of a node can be proved."""
        for radius in _RADII:
            if test(*as_ends(self._enclosure(node, radius))):
                self._radius = min(self._radius, radius)
                return True
        return False

    def sign(self, *nodes: NodeId) -> int:
        """+1 if none of them is ever negative, -1 if none is ever positive, else 0."""
        if all(self.holds(node, lambda low, _: low >= 0) for node in nodes):
            return 1
        return -1 if all(self.holds(node, lambda _, high: high <= 0) for node in nodes) else 0

    def effect(self, op: Op, versions: Sequence[Sequence[NodeId]], position: int) -> int:
        """+1 if the result never falls as one argument rises, -1 if it never rises, else 0.

        That holds all the way from any version of the arguments to any other, so never across a
        pole: `1/x` falls on either side of zero, and yet rises from one side to the other.
        """
        arguments = list(zip(*versions, strict=True))
        # These constants say which function it is.
        values = (self._builder.value_of(x[0]) if len(set(x)) == 1 else None for x in arguments)
        constants = tuple(x if op in (Op.RANK, Op.SPECIAL, Op.POWER) else None for x in values)
        if way := _directions(op, constants, (_ANYWHERE,) * len(arguments))[position]:
            return way
        for radius in _RADII:
            ranges = tuple(self._hull(each, radius) for each in arguments)
            if way := _directions(op, constants, ranges)[position]:
                self._radius = min(self._radius, radius)
                return way
        return 0

    def _hull(self, nodes: Sequence[NodeId], radius: float) -> Ends:
        ends = np.array([as_ends(self._enclosure(each, radius)) for each in set(nodes)])
        return _ANYWHERE if np.isnan(ends).any() else (float(ends.min()), float(ends.max()))

    def _enclosure(self, root: NodeId, radius: float) -> Intervals:
        if radius not in self._known:
            self._known[radius] = dict(
                zip(self._problem.inputs, sides_within(self._problem, radius), strict=True)
            )
        known = self._known[radius]
        if root not in known:
            # A black box may give any value.
            calls = (
                n for n in between(self._nodes, known, [root]) if self._nodes[n].op is Op.EXTERN
            )
            known |= dict.fromkeys(calls, interval(-math.inf, math.inf))
            needed = between(self._nodes, known, [root])
            given = {each for n in needed for each in self._nodes[n].arguments if each in known}
            inputs = sorted(given)
            found = Program(self._nodes, inputs, needed).enclose([known[n] for n in inputs])
            known.update(zip(needed, found, strict=True))
        return known[root]


@lru_cache(maxsize=4096)
def _directions(op: Op, constants: tuple[float | None, ...], ranges: tuple[Ends, ...]) -> list[int]:
    """Those of one operation in each argument, by the same proof as that of a whole formula."""
    # A condition is taken apart as an event of its own.
    if op in (Op.LESS, Op.LESS_EQUAL, Op.AND, Op.OR, Op.NOT):
        return [0] * len(ranges)
    builder = GraphBuilder()
    inputs = [builder.variable(at) for at in range(len(ranges))]
    own = (x if c is None else builder.constant(c) for x, c in zip(inputs, constants, strict=True))
    root, ranges = builder.apply(op, *own), ((0.0, 1.0), *ranges[1:]) if op is Op.IF else ranges
    ways = [way or 0 for way in directions(builder.finish(), root, inputs, ranges)]
    return [0, *ways[1:]] if op is Op.IF else ways


def sides_within(problem: Problem, radius: float) -> list[Intervals]:
    """Where each input can be while no score is further from zero than this."""
    sides = [interval(*ends) for ends in problem.supports]
    if radius == math.inf:
        return sides
    # An envelope that needs a search is slow to cut, so its support has to do.
    proved = (law for law in distinct_laws(problem.envelopes) if law.proved)
    ends = {id(law): Axis(law).ends(np.array([-radius]), np.array([radius])) for law in proved}
    for position, law in enumerate(problem.envelopes):
        if id(law) in ends:
            bottoms, tops = ends[id(law)]
            sides[position] = interval(float(bottoms[0][0]), float(tops[1][0]))
    return sides
