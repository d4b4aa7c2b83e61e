"""One run of each call at the central values, with all that went in and came out."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.budget import Deadline
from imprel.backends.core.errors import RunError, UsageError
from imprel.backends.core.problem import Problem
from imprel.backends.core.settings import Keeping
from imprel.backends.ranges.circuit import Circuit
from imprel.backends.simulators.command import Transcript, run_command
from imprel.backends.simulators.dispatch import Dispatcher
from imprel.backends.simulators.failures import Failure, RunFailure, with_statuses
from imprel.backends.simulators.simulator import Simulator
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.externs import Command, Elsewhere, Extern

# A law may give the largest float for an infinite end.
_INFINITE = 1e150


@dataclass(frozen=True)
class Trial:
    extern: Extern
    arguments: tuple[float, ...]
    values: Sequence[float]
    failure: str | None = None
    # Of a program.
    transcript: Transcript | None = None
    is_made: bool = True

    @property
    def row(self) -> Floats:
        """Its outputs and any statuses, as a table of one run."""
        is_unknown = not self.is_made or Failure(self.failure or "").is_unknown
        return with_statuses(self.extern, np.array([self.values]), np.array([is_unknown]))


class Trials:
    """Tries quantities one after another. A call that several of them share is run once."""

    def __init__(self, keeping: Keeping | None) -> None:
        self._keeping = keeping
        self.made: dict[tuple[str, tuple[float, ...]], Trial] = {}

    def value_of(self, problem: Problem) -> float:
        circuit = Circuit(problem)
        slots = _central_values(problem)
        for call in circuit.calls.values():
            key = call.extern.name, tuple(call.rows(slots, 1)[0].tolist())
            if key not in self.made:
                self.made[key] = self._run(call.extern, key[1])
            slots.append(self.made[key].row[:, call.output])
        formula = Program(circuit.graph.nodes, circuit.slots, [circuit.root])
        return float(np.ravel(formula.evaluate(slots)[0])[0])

    def _run(self, extern: Extern, row: tuple[float, ...]) -> Trial:
        unmade = Trial(extern, row, [np.nan] * len(extern.outputs))
        if isinstance(extern.provider, Elsewhere):
            raise UsageError(f"`{extern.name}` is run elsewhere; `solve --request` says where")
        if not np.isfinite(row).all():
            return replace(
                unmade, failure="an argument has no value, so no run was made", is_made=False
            )
        if isinstance(extern.provider, Command):
            unmade = replace(unmade, transcript=(transcript := Transcript()))
            try:
                values = run_command(extern, extern.provider, row, self._keeping, transcript)
            except RunFailure:
                return replace(unmade, failure=transcript.failure)
            except RunError:
                return replace(unmade, failure=transcript.failure, is_made=False)
            return replace(unmade, values=values)
        with closing(Dispatcher(Simulator.of(extern), None, None)) as dispatcher:
            (outcome,) = dispatcher.run(np.array([row]), Deadline())
        values = list(map(float, outcome.values[0]))
        failure = outcome.failure.message if np.isnan(values).any() else None
        return replace(unmade, values=values, failure=failure)


def _central_values(problem: Problem) -> list[Floats]:
    """Each parameter at the middle of its range, and each variable at the middle of its medians."""
    parameters = (problem.model.parameters[index] for index in problem.searched)
    instance = problem.at([(each.low + each.high) / 2 for each in parameters])
    centres = []
    for side in instance.boxes(np.zeros((problem.dimension, 1))).sides:
        ends = [float(np.ravel(end)[0]) for end in side]
        finite = [each for each in ends if abs(each) < _INFINITE]
        centres.append(np.array([np.mean(finite) if finite else 0.0]))
    return centres
