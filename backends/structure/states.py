"""The discrete states of a problem that are too rare for a sample to hold."""

import heapq
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.problem import Instance
from imprel.backends.structure.cells import EDGE, Axis, mass
from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.graph import GraphBuilder, between
from imprel.compiler.laws.random_sets import IntervalLaw

# A variable with more values than this is a count, along which a sampler can move.
_MOST_VALUES = 8
# A sample of a thousand holds any state that is likelier than this.
_RARE = 0.02


@dataclass(frozen=True)
class State:
    """One value or focal element of each of some variables, by their indices."""

    values: Mapping[int, Ends]
    # The cell of scores that gives each value.
    cells: Mapping[int, Ends]
    mass: float


class States:
    """The combinations of those variables that have few values, of which one is rare."""

    def __init__(self, instance: Instance, among: Collection[int]) -> None:
        problem = instance.problem
        self._each: list[list[State]] = []
        for index, law in zip(problem.variables, instance.laws, strict=True):
            own = problem.model.variables[index].law
            if index in among and index in problem.axes and not own.has_density:
                states = _states_of(index, Axis(law))
                if states and states[-1].mass < _RARE:
                    self._each.append(states)
        self.count = math.prod(map(len, self._each))

    def __iter__(self) -> Iterator[tuple[State, float]]:
        """The likeliest first, each with a bound on the mass of it and of all that follow."""
        waiting = [(0.0, (0,) * len(self._each), 0)]
        while waiting:
            left = sum(self._mass_from(picks, first) for _, picks, first in waiting)
            _, picks, first = heapq.heappop(waiting)
            yield self._state(picks), left
            for at in range(first, len(picks)):
                if picks[at] + 1 < len(self._each[at]):
                    later = (*picks[:at], picks[at] + 1, *picks[at + 1 :])
                    heapq.heappush(waiting, (-self._state(later).mass, later, at))

    def _mass_from(self, picks: tuple[int, ...], first: int) -> float:
        """Of one combination, and of all with later values from its `first` variable on."""
        fixed = math.prod(self._each[at][picks[at]].mass for at in range(first))
        return fixed * (sum(x.mass for x in self._each[first][picks[first] :]) if picks else 1.0)

    def _state(self, picks: tuple[int, ...]) -> State:
        taken = [states[at] for states, at in zip(self._each, picks, strict=True)]
        return State(
            {index: value for each in taken for index, value in each.values.items()},
            {index: cell for each in taken for index, cell in each.cells.items()},
            math.prod(each.mass for each in taken),
        )


def _states_of(index: int, axis: Axis) -> list[State]:
    """The likeliest first. None at all unless the variable has few values."""
    if not axis.elements or axis.elements > _MOST_VALUES:
        return []
    edges = np.concatenate([[-EDGE], axis.steps, [EDGE]])
    low, high = edges[:-1], edges[1:]
    values = zip(*(each.tolist() for each in axis.law.cut(high)), strict=True)
    rows = zip(values, low, high, mass(low, high).tolist(), strict=True)
    states = [State({index: value}, {index: (a, b)}, own) for value, a, b, own in rows if own > 0]
    return sorted(states, key=lambda each: -each.mass)


def holding(instance: Instance, values: Mapping[int, Ends]) -> Instance:
    """The instance with a constant or an interval in place of each of some variables."""
    problem, graph = instance.problem, instance.problem.model.graph
    builder, variables = GraphBuilder(graph), list(problem.model.variables)
    copies = {node: node for node in problem.inputs}
    for index, node in zip(problem.variables, problem.inputs, strict=False):
        if index in values:
            low, high = map(builder.constant, values[index])
            variables[index] = replace(variables[index], law=IntervalLaw(low, high))
            copies[node] = low if low == high else node
    builder.copy(graph.nodes, between(graph.nodes, problem.inputs, [problem.quantity.node]), copies)
    model = replace(problem.model, graph=builder.finish(), variables=tuple(variables))
    quantity = replace(problem.quantity, node=copies[problem.quantity.node])
    return problem.in_model(model, quantity, keep_copulas=True).fixing(instance.fixed)
