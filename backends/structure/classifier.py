"""Decides by interval arithmetic whether an event holds all over a cell, or nowhere in it."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from imprel.backends.core.boxes import SIGN, Boxes, End, Range
from imprel.backends.core.problem import Instance
from imprel.backends.ranges.formula import FormulaRange
from imprel.backends.structure.cells import EDGE
from imprel.backends.structure.parts import Part
from imprel.backends.structure.sides import Scores, SideRange, Sides
from imprel.backends.structure.systems import System
from imprel.compiler.arrays import Flags, Floats, Intervals
from imprel.compiler.expressions.enclosure import Program

# Where along its side a wide input without a direction is tried, to show that a box can fail, or
# that it need not. No such point is needed for a right answer, only for a quick one.
_POSITIONS = (0.0, 0.25, 0.5, 0.75, 1.0)
# The pieces into which a cell's wide inputs are cut, where they are repeated. Cells are many.
_BISECTIONS = 16
_ROUNDING = 1e-9


class Classifier:
    def __init__(self, part: Part, instance: Instance) -> None:
        problem, self._ways = part.problem, part.ways
        self._end = part.side.end
        self._instance = instance.restricted(problem)
        self._system, self._leaves, self._program = part.system, part.leaves, part.program
        if part.whole:
            self._system = System(problem.quantity.node)
            self._leaves = self._system.leaves
            self._program = Program(problem.model.graph.nodes, problem.inputs, self._leaves)
        self._part = part
        self._inputs = Sides(self._instance)
        self.axes = self._inputs.axes

    def __call__(self, scores: Scores, count: int) -> tuple[Flags, Flags]:
        """Whether the event is sure, and whether it is possible, in each cell."""
        ends = self._inputs.over(self._coupled(scores))
        sure, possible = self._truth(self._sides(ends), count)
        pairs = zip(ends, self._ways, strict=True)
        if all(way or bottoms is tops for (bottoms, tops), way in pairs):
            return sure, possible
        inside = [self._truth(self._sides(ends, each), count) for each in _POSITIONS]
        if self._end is End.LEAST:
            sure = np.logical_or.reduce([each for each, _ in inside]) & possible
        else:
            possible = np.logical_and.reduce([each for _, each in inside]) | sure
        open_ = np.flatnonzero(possible & ~sure)
        if not open_.size or self._rough is None:
            return sure, possible
        boxes = Boxes(self._sides(ends), count).take(open_)
        fails = self._rough.extremes(boxes, self._end, SIGN).enclosing <= 0
        sure, possible = sure.copy(), possible.copy()
        (possible if self._end is End.LEAST else sure)[open_] = fails
        return sure, possible

    @cached_property
    def _rough(self) -> Range | None:
        """For a wide input that is repeated, which interval arithmetic alone takes too widely."""
        problem = self._part.problem
        own, wide = problem.range, [each in problem.sets for each in problem.inputs]
        if own.is_exact_as_written(wide) if isinstance(own, FormulaRange) else own.is_direct(wide):
            return None
        return problem.variant(bisections=_BISECTIONS).range

    def gains(self, scores: Scores, variables: Sequence[int], count: int) -> Floats:
        """A row for each variable: the share of the open modes' widths that is due to it."""
        rounds = len(variables) + 1
        tiled = {
            index: (np.tile(a, rounds), np.tile(b, rounds)) for index, (a, b) in scores.items()
        }
        for row, index in enumerate(variables):
            own = slice(row * count, (row + 1) * count)
            tiled[index][0][own] = tiled[index][1][own] = np.add(*scores[index]) / 2
        gains = np.zeros((len(variables), count))
        for leaf in self._program.enclose(self._sides(self._inputs.over(self._coupled(tiled)))):
            low, high = (
                np.broadcast_to(end, rounds * count).reshape(rounds, count) for end in leaf
            )
            with np.errstate(all="ignore"):
                widths = np.where(np.isnan(high - low), np.inf, high - low)
                shares = np.nan_to_num(1 - widths[:-1] / widths[-1], neginf=0.0)
            gains += np.maximum(shares, 0) * ~((low[-1] > 0) | (high[-1] <= 0))
        return gains

    def _coupled(self, scores: Scores) -> Scores:
        """With the scores of each copula's variables, from a cell of its inputs.

        A copula's map is monotone in each input while the others stay, so the corners span it.
        """
        problem, found = self._part.problem, dict(scores)
        labels = iter(self._part.axes[len(problem.axes) :])
        for dependence, coupling in zip(problem.dependences, self._instance.couplings, strict=True):
            cell = [scores[each] for each in itertools.islice(labels, dependence.copula.inputs)]
            corners = np.array([coupling(np.array(each)) for each in itertools.product(*cell)])
            # A cell's edge is exact, and the map of it is rounded.
            low = np.nan_to_num(corners.min(axis=0) - _ROUNDING, nan=-EDGE).clip(-EDGE, EDGE)
            high = np.nan_to_num(corners.max(axis=0) + _ROUNDING, nan=EDGE).clip(-EDGE, EDGE)
            found |= zip(dependence.variables, zip(low, high, strict=True), strict=True)
        return found

    def _sides(self, ends: Sequence[SideRange], position: float | None = None) -> list[Intervals]:
        """Where each input can be: at its worst end, at a position along its side, or anywhere."""
        pairs = zip(ends, self._ways, strict=True)
        return [each.at(float(way != self._end) if way else position) for each, way in pairs]

    def _truth(self, sides: Sequence[Intervals], count: int) -> tuple[Flags, Flags]:
        enclosures = dict(zip(self._leaves, self._program.enclose(sides), strict=True))

        def truth(system: System) -> tuple[Flags, Flags]:
            if not system.parts:
                low, high = enclosures[system.node]
                # A comparison with NaN is false, so a cell that may be undefined stays open.
                return (high <= 0) & (low <= 0), ~((low > 0) & (high > 0))
            sure, possible = zip(*map(truth, system.parts), strict=True)
            none = np.zeros((), dtype=np.intp)
            return sum(sure, none) >= system.needed, sum(possible, none) >= system.needed

        sure, possible = truth(self._system)
        return np.broadcast_to(sure, count), np.broadcast_to(possible, count)
