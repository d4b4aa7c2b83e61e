"""A quantity as its own formula around the surrogates of its calls, so that its logic is exact.

Points are columns of the problem's inputs. A value that is undefined counts so as to widen a bound.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from imprel.backends.core.boxes import End
from imprel.backends.core.problem import Problem
from imprel.backends.ranges.circuit import Circuit, ExternCall
from imprel.backends.surrogates.kriging.coordinates import USUAL_SCORE, ends_within
from imprel.backends.surrogates.kriging.emulator import Emulator
from imprel.backends.surrogates.kriging.extremes import least_points, random_points
from imprel.compiler.arrays import Flags, Floats, Intervals
from imprel.compiler.expressions.enclosure import Program, point

Emulators: TypeAlias = Mapping[str, Emulator]

# Stands for a value that is undefined or infinite. Its square is finite.
VAST = 1e100
# The points at which an input must move the surrogate one way, for it to count as monotone.
_TRIALS = 192
# Each costs a prediction for every box, as much as the search itself.
_RANDOM_POINTS = 4


class Composition:
    """It follows the emulators as they learn, but for `directions` and `lengths`."""

    def __init__(self, problem: Problem, circuit: Circuit, emulators: Emulators) -> None:
        self.problem, self.circuit, self.emulators = problem, circuit, emulators
        self._formula = Program(circuit.graph.nodes, circuit.slots, [circuit.root])
        self._directions: dict[int, int] = {}
        self._lengths: dict[int, float] = {}

    def slots(
        self, points: Floats, outputs: Callable[[ExternCall, Floats], Mapping[int, Floats]]
    ) -> list[Floats]:
        """The inputs and then each call's value, given what finds the outputs at some arguments."""
        values, made = list(points), dict[int, Mapping[int, Floats]]()
        for slot, call in self.circuit.calls.items():
            if call.first == slot:
                made[slot] = outputs(call, call.rows(values, points.shape[1]).T)
            values.append(made[call.first][call.output])
        return values

    def estimates(self, call: ExternCall, arguments: Floats, shift: int = 0) -> dict[int, Floats]:
        found = self.emulators[call.extern.name].predict(arguments, shift, band=False)
        return {column: rows[0] for column, rows in found.items()}

    def value(self, slots: Sequence[Floats]) -> Floats:
        """NaN where it is undefined."""
        return self._formula.evaluate(slots)[0] + np.zeros(len(slots[0]))

    def mean(self, points: Floats, end: End = End.LEAST) -> Floats:
        """Times `end`, so that either extreme is a minimum."""
        return _finite(end * self.value(self.slots(points, self.estimates)))

    def bands(self, points: Floats, shift: int = 0) -> tuple[list[Floats], list[Intervals], Flags]:
        """Each slot's estimate and its band, and where an edge is in doubt.

        A call inherits the doubt in its arguments.
        """
        values, count = list(points), points.shape[1]
        sides, made = list(map(point, values)), dict[int, Mapping[int, Floats]]()
        near_an_edge = np.zeros(count, dtype=bool)
        for slot, call in self.circuit.calls.items():
            emulator = self.emulators[call.extern.name]
            if call.first == slot:
                made[slot] = emulator.predict(rows := call.rows(values, count).T, shift, band=True)
                for edge in () if shift else emulator.edges:
                    near_an_edge |= np.abs(edge.scores(_finite(rows[emulator.varying]))) < 1
            low, mean, high = made[call.first][call.output]
            for inner in call.reads.intersection(self.circuit.calls):
                ends = ([*values[:inner], end, *values[inner + 1 :]] for end in sides[inner])
                moved = (self.estimates(call, call.rows(each, count).T, shift) for each in ends)
                moves = np.array([0 * mean, *(each[call.output] - mean for each in moved)])
                low, high = low + moves.min(axis=0), high + moves.max(axis=0)
            values.append(mean)
            sides.append((low, high))
        return values, sides, near_an_edge

    def band(self, points: Floats, end: End) -> Floats:
        """Three rows, times `end`: the most that it may be, its estimate, and the least."""

        def rows(values: list[Floats], sides: list[Intervals]) -> Floats:
            mean, (low, high) = end * self.value(values), self._formula.enclose(sides)[0][::end]
            most = np.where(np.isnan(mean), mean, np.fmax(end * high, mean))
            return _finite(np.array([most, mean, np.minimum(end * low, mean)]))

        values, sides, near_an_edge = self.bands(points)
        found = rows(values, sides)
        for shift in (-1, 1) if near_an_edge.any() else ():
            most, _, least = rows(*self.bands(points[:, near_an_edge], shift)[:2])
            found[0, near_an_edge] = np.maximum(found[0, near_an_edge], most)
            found[2, near_an_edge] = np.minimum(found[2, near_an_edge], least)
        return found

    def place(self, low: Floats, high: Floats, end: End, sweeps: int = 1) -> Floats:
        """The point of each box at which the estimate is most extreme."""
        wide = np.flatnonzero((low < high).any(axis=1)).tolist()
        if not wide:
            return low
        self._survey([row for row in wide if row not in self._lengths])
        low, high = _pinned(low, high, self._directions, end)
        lengths = {row: self._lengths[row] for row in wide if not self._directions[row]}
        return least_points(lambda points: self.mean(points, end), low, high, lengths, sweeps)

    def extremes(
        self, low: Floats, high: Floats, end: End, generator: Generator | None = None
    ) -> tuple[Floats, Floats]:
        """The band of each box's extreme, and a point. A generator also seeks where doubt is."""
        points = self.place(low, high, end, 2 if generator else 1)
        found = self.band(points, end)
        low, high = _pinned(low, high, self.circuit.effects, end)
        for _ in range(_RANDOM_POINTS if generator and (low < high).any() else 0):
            assert generator
            kept = generator.random(low.shape) < generator.random(low.shape[1]) - 0.3
            trial = np.where(kept, points, random_points(low, high, generator))
            band = self.band(trial, end)
            points = np.where((band[2] < found[2]) & (found[1] > 0), trial, points)
            found = np.minimum(found, band)
        return found, points

    def forget(self) -> None:
        """After a new fit."""
        self._lengths.clear()

    def length(self, row: int) -> float:
        """About how far an input can move before the surrogate's slope along it changes."""
        self._survey([] if row in self._lengths else [row])
        return self._lengths[row]

    @cached_property
    def _trials(self) -> tuple[Floats, Floats]:
        """Points from the middle of the inputs to their far tails, and a small step in each."""
        generator, found = np.random.default_rng(0), []
        for score in (1.0, USUAL_SCORE, 5.0):
            low, high = ends_within(self.problem, score).T[:, :, None]
            found.append(low + (high - low) * generator.random((len(low), _TRIALS // 3)))
        return np.hstack(found), np.ptp(ends_within(self.problem, 1.0), axis=1) / _TRIALS

    def _survey(self, rows: Sequence[int]) -> None:
        if not rows:
            return
        points, steps = self._trials
        before = self.slots(points, self.estimates)
        for row in rows:
            moved = points + steps[row] * (np.arange(len(points)) == row)[:, None]
            after = self.slots(moved, self.estimates)
            change = _finite(self.value(after)) - _finite(self.value(before))
            signs = set(np.sign(change[np.abs(change) > 1e-6 * np.median(np.abs(change))]).tolist())
            # The formula around the calls has no length to tell, so its whole range is one.
            rate, has_edges = 1 / _TRIALS, False
            for call in self.circuit.calls.values():
                if row in call.effects:
                    emulator = self.emulators[call.extern.name]
                    ends = (
                        call.rows(each, _TRIALS).T[emulator.varying] for each in (before, after)
                    )
                    rate = max(rate, _lengths_between(emulator, call.output, *map(_finite, ends)))
                    has_edges |= bool(emulator.edges)
            seen = int(signs.pop()) if len(signs) == 1 and not has_edges else 0
            self._directions[row] = self.circuit.effects.get(row) or seen
            self._lengths[row] = float(steps[row] / rate) or 1.0


def _lengths_between(emulator: Emulator, column: int, first: Floats, second: Floats) -> float:
    found = 0.0
    for fit in (side.fit for side in emulator.response_of(column).sides if side.fit):
        scale = fit.scaling.coordinates.scale
        moves = np.linalg.norm((scale(second) - scale(first)) / fit.process.lengths, axis=0)
        found = max(found, float(np.median(moves)))
    return found


def _finite(values: Floats) -> Floats:
    return np.where(np.isnan(values), -VAST, np.clip(values, -VAST, VAST))


def _pinned(low: Floats, high: Floats, directions: Mapping[int, int | None], end: End) -> Intervals:
    """The boxes, with each input that has a direction at the side where `end` is."""
    ways = end * np.array([directions.get(row) or 0 for row in range(len(low))])[:, None]
    return np.where(ways < 0, high, low), np.where(ways > 0, low, high)
