"""The range of a quantity that calls black boxes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from imprel.backends.core.boxes import Accuracy, Boxes, End, Extremes, Range, ValueSource
from imprel.backends.core.problem import Problem
from imprel.backends.numerics.cube_search import most_points, search_cubes
from imprel.backends.ranges.circuit import Circuit
from imprel.backends.ranges.formula import FormulaRange, formula_range
from imprel.compiler.arrays import Floats, Indices, Intervals
from imprel.compiler.expressions.enclosure import point
from imprel.compiler.externs import Extern

# The most coordinates in one batch of a search.
_MOST_NUMBERS = 2**23


@dataclass(frozen=True)
class _RunPlan:
    """What is done with the wide inputs that reach a black box. The others cost no runs."""

    # The quantity is monotone in these, so they are set at an end.
    pinned: dict[int, int]
    # A call is monotone in these, so two runs give its range, whatever the formula does with it.
    spanned: dict[int, int]
    spanning_calls: frozenset[int]
    searched: list[int]
    runs_per_point: int


class Runs(Protocol):
    """What gives the values of black boxes, and counts the distinct runs."""

    @property
    def calls(self) -> int: ...

    def values(self, extern: Extern, rows: Floats) -> Floats:
        """A row of outputs, and of any statuses, for each row of arguments."""


def any_range(runner: Runs, problem: Problem) -> Range:
    if not problem.externs:
        return formula_range(problem)
    wide = [node in problem.sets for node in problem.inputs]
    return BlackBoxRange(Circuit(problem), runner, wide, problem.bisections)


class BlackBoxRange:
    source = ValueSource.RUNS

    def __init__(
        self, circuit: Circuit, runner: Runs, wide: Sequence[bool], bisections: int
    ) -> None:
        """`wide` tells which inputs are wider than a point in the problem's own boxes."""
        self.circuit = circuit
        self.runner = runner
        self._outer = FormulaRange(
            circuit.graph,
            circuit.root,
            circuit.slots,
            circuit.supports,
            bisections,
            circuit.referee,
        )
        self._plans: dict[tuple[bool, ...], _RunPlan] = {}
        self.directions = [circuit.effects.get(slot) for slot in range(circuit.input_count)]
        self.proved = not self._plan(wide).searched

    def calls_per_box(self, wide: Sequence[bool]) -> int:
        plan = self._plan(wide)
        return plan.runs_per_point * (most_points(len(plan.searched)) if plan.searched else 1)

    def is_direct(self, wide: Sequence[bool]) -> bool:
        plan = self._plan(wide)
        left = [each and slot not in plan.pinned for slot, each in enumerate(wide)]
        return not (plan.searched or plan.spanned) and self._outer.is_direct(left)

    def extremes(self, boxes: Boxes, end: End, accuracy: Accuracy) -> Extremes:
        plan = self._plan([low is not high for low, high in boxes.sides])
        sides = list(boxes.sides)
        for slot, direction in plan.pinned.items():
            sides[slot] = point(sides[slot][direction != end])
        boxes, before = Boxes(sides, boxes.count), self.runner.calls
        find = self._search if plan.searched or not boxes.count else self._at
        found = find(plan, boxes, end, accuracy)
        exact = np.array_equal(found.attained, found.enclosing)
        enclosing, calls = found.attained if exact else found.enclosing, self.runner.calls - before
        return Extremes(found.attained, enclosing, found.undefined, found.witness, calls)

    def _search(self, plan: _RunPlan, boxes: Boxes, end: End, accuracy: Accuracy) -> Extremes:
        """The furthest that the points tried go in each box."""
        attained, enclosing = np.full((2, boxes.count), np.inf)
        undefined = np.zeros(boxes.count, dtype=bool)
        witness: tuple[float, ...] | None = None

        def objective(start: int, cubes: Indices, shares: Floats) -> Floats:
            nonlocal witness
            chosen = start + cubes
            sides = list(boxes.take(chosen).sides)
            for slot, share in zip(plan.searched, shares, strict=True):
                low, high = sides[slot]
                with np.errstate(invalid="ignore"):
                    inside = np.clip(low + share * (high - low), low, high)
                sides[slot] = point(np.where(share == 0, low, np.where(share == 1, high, inside)))
            found = self._at(plan, Boxes(sides, len(cubes)), end, accuracy)
            np.minimum.at(attained, chosen, end * found.attained)
            np.minimum.at(enclosing, chosen, end * found.enclosing)
            if found.undefined is not None:
                undefined[chosen[found.undefined]] = True
                witness = witness or found.witness
            return end * found.margin

        enough = end.threshold if accuracy.sign_only else -np.inf
        tolerances = accuracy.relative, accuracy.absolute
        size = max(_MOST_NUMBERS // (32 * len(self.circuit.slots)), 1)
        for start in range(0, boxes.count, size):
            count = min(size, boxes.count - start)
            search_cubes(partial(objective, start), len(plan.searched), count, *tolerances, enough)
        where = undefined if undefined.any() else None
        return Extremes(end * attained, end * enclosing, where, witness)

    def _at(self, plan: _RunPlan, boxes: Boxes, end: End, accuracy: Accuracy) -> Extremes:
        """The extremes of boxes in which nothing is left to search."""
        first = self._run(plan, boxes, End.LEAST)
        second = self._run(plan, boxes, End.GREATEST, first) if plan.spanned else first
        sides: list[Intervals] = [*boxes.sides, *map(point, first[len(boxes.sides) :])]
        for slot in plan.spanned:
            sides[slot] = point(first[slot])
        for slot in plan.spanning_calls:
            sides[slot] = (
                np.minimum(first[slot], second[slot]),
                np.maximum(first[slot], second[slot]),
            )
        found = self._outer.extremes(Boxes(sides, boxes.count), end, accuracy)
        if found.undefined is None or not found.undefined.any():
            return Extremes(found.attained, found.enclosing)
        row = int(found.undefined.argmax())
        for values in (first, second):
            if any(np.isnan(values[slot][row]) for slot in self.circuit.calls):
                witness = tuple(float(each[row]) for each in values[: len(boxes.sides)])
                return Extremes(found.attained, found.enclosing, found.undefined, witness)
        witness = (found.witness or ())[: len(boxes.sides)]
        return Extremes(found.attained, found.enclosing, found.undefined, witness or None)

    def _run(
        self, plan: _RunPlan, boxes: Boxes, end: End, known: Sequence[Floats] = ()
    ) -> list[Floats]:
        """Every slot's values, with the spanned inputs where they take their calls to `end`."""
        values = [
            np.broadcast_to(side[plan.spanned.get(slot, end) != end], (boxes.count,))
            for slot, side in enumerate(boxes.sides)
        ]
        made: dict[int, Floats] = {}
        for slot, call in self.circuit.calls.items():
            if known and plan.spanned.keys().isdisjoint(call.effects):
                values.append(known[slot])
                continue
            if call.first not in made:
                made[call.first] = self.runner.values(call.extern, call.rows(values, boxes.count))
            values.append(made[call.first][:, call.output])
        return values

    def _plan(self, wide: Sequence[bool]) -> _RunPlan:
        key = tuple(wide)
        if key not in self._plans:
            self._plans[key] = _make_plan(self.circuit, wide)
        return self._plans[key]


def _make_plan(circuit: Circuit, wide: Sequence[bool]) -> _RunPlan:
    reaching = {slot for call in circuit.calls.values() for slot in call.reads}
    inner = {slot for slot, is_wide in enumerate(wide) if is_wide and slot in reaching}
    pinned = {slot: way for slot in inner if (way := circuit.effects.get(slot))}
    loose = inner - set(pinned)
    spanned: dict[int, int] = {}
    spanning = set()
    for slot, call in circuit.calls.items():
        own = {each: way for each in loose if (way := call.effects.get(each))}
        own = {each: way for each, way in own.items() if circuit.is_sealed(slot, {each})}
        if own:
            spanned |= own
            spanning.add(slot)
    runs = [call for slot, call in circuit.calls.items() if call.first == slot]
    twice = sum(not spanned.keys().isdisjoint(call.effects) for call in runs)
    searched = sorted(loose - set(spanned))
    return _RunPlan(pinned, spanned, frozenset(spanning), searched, len(runs) + twice)
