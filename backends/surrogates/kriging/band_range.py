"""The range of a quantity whose black boxes are replaced by surrogates, for the core's use."""

from collections.abc import Sequence

import numpy as np

from imprel.backends.core.boxes import Accuracy, Boxes, End, Extremes, Range, ValueSource
from imprel.backends.core.problem import Problem
from imprel.backends.ranges.circuit import Circuit
from imprel.backends.ranges.formula import FormulaRange, formula_range
from imprel.backends.surrogates.kriging.composition import VAST, Composition, Emulators
from imprel.backends.surrogates.kriging.placement import stacked
from imprel.compiler.expressions.enclosure import point


def on_surrogates(problem: Problem, emulators: Emulators, outward: int) -> Problem:
    """At their estimates (0), or where their bands widen a bound (1) or narrow it (-1)."""

    def find_range(own: Problem) -> Range:
        return BandRange(own, emulators, outward) if own.externs else formula_range(own)

    return problem.in_model(problem.model, find_range=find_range)


class BandRange:
    proved = False
    source = ValueSource.SURROGATE

    def __init__(self, problem: Problem, emulators: Emulators, outward: int) -> None:
        circuit = Circuit(problem)
        self._surface, self._outward = Composition(problem, circuit, emulators), outward
        self.directions = [circuit.effects.get(slot) for slot in range(circuit.input_count)]
        # Inputs that reach no call need no search, since the formula's own range takes them.
        called = {slot for call in circuit.calls.values() for slot in call.effects}
        self._outside = [x for x, way in enumerate(self.directions) if not (way or x in called)]
        self._formula = FormulaRange(
            circuit.graph,
            circuit.root,
            circuit.slots,
            circuit.supports,
            problem.bisections,
            circuit.referee,
        )

    def calls_per_box(self, wide: Sequence[bool]) -> int:
        return 1

    def is_direct(self, wide: Sequence[bool]) -> bool:
        return all(way or not is_wide for way, is_wide in zip(self.directions, wide, strict=True))

    def extremes(self, boxes: Boxes, end: End, accuracy: Accuracy) -> Extremes:
        if not boxes.count:
            return Extremes(np.zeros(0), np.zeros(0))
        surface = self._surface
        points = surface.place(*stacked(boxes.sides, boxes.count), end, sweeps=2)
        if self._outward:
            mean, found = surface.band(points, end)[[1, 1 + self._outward]]
        else:
            mean = found = surface.mean(points, end)
        if wide := [row for row in self._outside if boxes.sides[row][0] is not boxes.sides[row][1]]:
            slots = enumerate(surface.slots(points, surface.estimates))
            sides = [boxes.sides[row] if row in wide else point(each) for row, each in slots]
            exact = end * self._formula.extremes(Boxes(sides, boxes.count), end, accuracy).margin
            found = np.where(np.abs(mean) < VAST, found + np.minimum(exact - mean, 0), found)
        undefined = found <= -VAST
        values = end * np.where(np.abs(found) < VAST, found, np.copysign(np.inf, found))
        witness = tuple(points[:, undefined.argmax()].tolist()) if undefined.any() else None
        return Extremes(values, values, undefined if witness else None, witness, boxes.count)
