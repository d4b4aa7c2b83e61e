"""What the true runs show by themselves, where the directions of a black box are declared.

A safe run shows that every point which is better in all its arguments is safe too. Together they
form a staircase, and the probability outside it bounds that of failure, whatever a surrogate says.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from imprel.backends.core.problem import Problem
from imprel.backends.numerics.intervals import binomial_interval
from imprel.backends.ranges.circuit import Circuit
from imprel.backends.simulators.declarations import contradiction
from imprel.backends.simulators.runner import Runner
from imprel.compiler.arrays import Flags, Floats, Intervals
from imprel.compiler.expressions.enclosure import Program, point

# Plain samples: enough for this many at the probability in question, but about a second's worth.
_HITS, _LEAST_SAMPLES, _MOST_NUMBERS = 400, 2**16, 2**24
_CHUNK, _CANDIDATES, _MOST_COMPARED = 2**14, 512, 4096
# A step that covers less than this share of what is left will not get there within any budget.
_LEAST_GAIN = 2e-3


class Staircase:
    """Its samples are the worst corners of boxes, with the parameters relaxed."""

    def __init__(self, problem: Problem, runner: Runner, near: float, generator: Generator) -> None:
        """It is to be accurate `near` some probability. Use `applies` first."""
        self._problem, self._runner, self._generator = problem, runner, generator
        circuit = self._circuit = Circuit(problem)
        self._formula = Program(circuit.graph.nodes, circuit.slots, [circuit.root])
        # Times these, an input is the worse the greater it is.
        self._ways = -np.array(
            [circuit.effects[row] for row in range(circuit.input_count)], dtype=float
        )[:, None]
        wanted = np.clip(_HITS / max(near, 1e-12), _LEAST_SAMPLES, _MOST_NUMBERS / len(self._ways))
        instance, chunks = problem.variant(relax=True).anywhere, []
        for _ in range(int(wanted) // _CHUNK + 1):
            sides = instance.boxes(generator.standard_normal((instance.dimension, _CHUNK))).sides
            worst = [
                side[way > 0] + np.zeros(_CHUNK)
                for side, way in zip(sides, self._ways[:, 0].tolist(), strict=True)
            ]
            chunks.append(np.array(worst))
        self._open, self._samples = np.hstack(chunks), len(chunks) * _CHUNK
        self._close()

    @staticmethod
    def applies(problem: Problem, runner: Runner) -> bool:
        for each in runner.ledgers.values():
            groups = each.extern.output_groups
            if any(contradiction(each.extern, x, each.known.values) for x in groups):
                return False
        if problem.model.observations or problem.unknown or problem.copula_parameters:
            return False
        circuit = Circuit(problem)
        is_nested = any(
            max(x.reads, default=0) >= circuit.input_count for x in circuit.calls.values()
        )
        directed = (circuit.effects.get(row) for row in range(circuit.input_count))
        return bool(problem.dimension) and not is_nested and all(directed)

    @property
    def outer(self) -> float:
        """The end of the interval on the probability that no run shows to be safe."""
        return binomial_interval(self._open.shape[1], self._samples)[1]

    def _close(self) -> None:
        """The latest runs first, since a few of them mostly settle nearly all."""
        for latest in (4, 32, 4096):
            starts = range(0, self._open.shape[1], step := max(2**21 // latest, 1))
            safe = [self._is_safe(self._open[:, at : at + step], latest) for at in starts]
            self._open = self._open[:, ~np.concatenate(safe)] if safe else self._open

    def _is_safe(self, points: Floats, latest: int) -> Flags:
        sides: list[Intervals] = list(map(point, points))
        for call in self._circuit.calls.values():
            inputs, outputs = (x[-latest:] for x in self._runner.ledgers[call.extern.name].asked)
            values = outputs[:, [call.output]]
            rows = call.rows(
                [*points, *points[:1].repeat(call.slot - len(points), 0)], points.shape[1]
            )
            above = ~np.isnan(values) & np.isfinite(rows).all(axis=1)
            below = above.copy()
            ways = call.extern.directions(call.output)
            for run, own, way in zip(inputs.T[:, :, None], rows.T, ways, strict=True):
                above &= way * run >= way * own if way else run == own
                below &= way * run <= way * own if way else run == own
            low = np.where(below, values, -np.inf).max(axis=0, initial=-np.inf)
            sides.append((low, np.where(above, values, np.inf).min(axis=0, initial=np.inf)))
        return np.asarray(self._formula.enclose(sides)[0][0] + np.zeros(points.shape[1]) > 0)

    def extend(
        self, requirement: float, least: Callable[[Floats], Floats], run: Callable[[Floats], object]
    ) -> None:
        """Until it meets a requirement. Runs go where a guess at the `least` margin is safe."""
        while self.outer > requirement and (step := self._next_step(least)) is not None:
            before = self._open.shape[1]
            run(step)
            self._close()
            if self._open.shape[1] == before:
                return

    def _next_step(self, least: Callable[[Floats], Floats]) -> Floats | None:
        """Open points are pushed towards failure, and the one that then covers most is taken."""
        generator, ways = self._generator, self._ways
        some = self._open[:, generator.permutation(self._open.shape[1])[:_MOST_COMPARED]]
        if not (starts := some[:, least(some) > 0][:, :_CANDIDATES]).size:
            return None
        lowest, highest = np.array(self._problem.supports, dtype=float).T[:, :, None]
        spreads = np.ptp(np.quantile(some, [0.02, 0.98], axis=1), axis=0)[:, None]
        pushes = ways * spreads * generator.random(starts.shape) ** 3
        low, high = np.zeros(starts.shape[1]), np.full(starts.shape[1], 4.0)
        for _ in range(12):
            middle = (low + high) / 2
            is_safe = least(np.clip(starts + middle * pushes, lowest, highest)) > 0
            low, high = np.where(is_safe, middle, low), np.where(is_safe, high, middle)
        steps = np.clip(starts + low * pushes, lowest, highest)
        covered = np.ones((steps.shape[1], some.shape[1]), dtype=bool)
        for step, own in zip(ways * steps, ways * some, strict=True):
            covered &= step[:, None] >= own
        gains = covered.mean(axis=1)
        return steps[:, [gains.argmax()]] if gains.max() >= _LEAST_GAIN else None
