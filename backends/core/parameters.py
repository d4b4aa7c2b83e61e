"""Which searched parameters are proved to be worst at an end, and which are left to a search."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.problem import Problem
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.referee import DIRECTION, Referee
from imprel.compiler.laws.base import Law
from imprel.compiler.model import Parameter

# Where the cuts of a law are compared, and by what share the least accurate of them may be off.
_SCORES, _CUT_ERROR = np.linspace(-4, 4, 17), 1e-6
_VAST = 1e300


@dataclass(frozen=True)
class ParameterSpace:
    """The searched parameters of a problem. Those without a direction span a unit cube."""

    parameters: Sequence[Parameter]
    # +1 if raising the parameter never lowers the quantity, at any point of standard normal space.
    directions: Sequence[int | None]

    @classmethod
    def of(cls, problem: Problem) -> "ParameterSpace":
        effects: dict[int, set[int | None]] = {index: set() for index in problem.searched}
        for index, effect in _effects(problem) if effects else ():
            if index in effects:
                effects[index].add(effect)
        return cls(
            [problem.model.parameters[index] for index in problem.searched],
            [each.pop() if len(each) == 1 else None for each in effects.values()],
        )

    @property
    def free(self) -> list[Parameter]:
        pairs = zip(self.parameters, self.directions, strict=True)
        return [parameter for parameter, direction in pairs if direction is None]

    def values(self, point: Sequence[float], end: End) -> tuple[float, ...]:
        """All values, for a point of the cube. The pinned ones push towards `end`."""
        coordinates = iter(point)
        shares = [
            next(coordinates) if way is None else float(way != end) for way in self.directions
        ]
        return tuple(
            min(max((1 - share) * each.low + share * each.high, each.low), each.high)
            for share, each in zip(shares, self.parameters, strict=True)
        )

    def describe(self) -> list[str]:
        """What the choice of parameter values rests on, as sentences."""
        return on_parameters(self.parameters, self.free)


def on_parameters(parameters: Sequence[Parameter], searched: Sequence[Parameter]) -> list[str]:
    free = [each.name for each in searched]
    pinned = [each.name for each in parameters if each.name not in free]
    sentences = []
    if pinned:
        sentences.append(f"Set by proved monotonicity or a proved range: {name_some(pinned)}.")
    if free:
        sentences.append(f"Found by a search: {name_some(free)}.")
    return sentences


def describe_search(problem: Problem, searched: Collection[int]) -> list[str]:
    parameters = problem.model.parameters
    own = [parameters[index] for index in problem.searched]
    return on_parameters(own, [parameters[index] for index in sorted(searched)])


def name_some(names: Sequence[str], most: int = 6) -> str:
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[: most - 1])} and {len(names) - most + 1} more"


def _effects(problem: Problem) -> Iterator[tuple[int, int | None]]:
    """The direction of each route from a parameter to the quantity."""
    if problem.model.observations:
        # A parameter that moves the likelihood can move the posterior either way.
        parts = (problem.about(node, keep_copulas=True) for node in problem.model.observed)
        yield from ((index, None) for part in parts for index in part.searched)
        problem = problem.about(problem.quantity.node, keep_copulas=True)
    of_inputs = problem.range.directions
    yield from ((index, None) for index in problem.copula_parameters)
    yield from zip(problem.formula_parameters, of_inputs[len(problem.variables) :], strict=True)
    for variable, outer in zip(problem.variables, of_inputs, strict=False):
        if variable in problem.searched_variables:
            for index, inner in _shifts(problem, problem.model.variables[variable].law).items():
                yield index, outer * inner if outer and inner else None


def _shifts(problem: Problem, law: Law) -> dict[int, int | None]:
    """For each parameter of a law, the way in which it moves both ends of every cut."""
    found: dict[int, int | None] = {}
    for node, shift in zip(law.nodes, law.shifts(problem.model.argument_ranges({})), strict=True):
        for index, inner in argument_directions(problem, node):
            way = shift * inner if shift and inner else None
            found[index] = way if found.get(index, way) == way else None
    claimed = {index: way for index, way in found.items() if way and index in problem.searched}
    if claimed and not problem.referee.records(DIRECTION, _cuts_rise(problem, law, claimed)):
        return dict.fromkeys(found)
    return found


def _cuts_rise(problem: Problem, law: Law, ways: Mapping[int, int]) -> bool:
    """Whether no cut falls as the parameters go, one by one, the way that should raise it."""
    model = problem.model
    ends = {index: model.parameters[index].ends() for index in model.parameters_in(law.nodes)}
    values = {index: own[ways.get(index, 1) < 0] for index, own in ends.items()}
    cuts = [law.bind(model.argument_ranges(values)).cut(_SCORES)]
    for index, way in ways.items():
        values[index] = ends[index][way > 0]
        cuts.append(law.bind(model.argument_ranges(values)).cut(_SCORES))
    rows = np.clip([np.concatenate(each) for each in cuts], -_VAST, _VAST)
    size = np.abs(rows[:-1]) + np.abs(np.median(rows))
    return not (rows[:-1] - rows[1:] > _CUT_ERROR * size).any()


def argument_directions(problem: Problem, root: NodeId) -> list[tuple[int, int | None]]:
    """The way in which each parameter moves an argument of a law."""
    graph = problem.model.graph
    leaves = [node for node in graph.reachable([root]) if graph.nodes[node].op is Op.PARAMETER]
    indices = [int(graph.nodes[leaf].value) for leaf in leaves]
    if leaves in ([], [root]):
        return [(index, 1) for index in indices]
    ends = [problem.model.parameter_ends(index, {}) for index in indices]
    referee = Referee([], problem.refuted).widened(ends)
    return list(zip(indices, referee.directions(graph, root, leaves, ends), strict=True))
