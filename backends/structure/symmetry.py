"""Tells when two events are the same but for the names of their variables and parameters."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from hashlib import sha256

from imprel.backends.core.estimate import Estimate, WorstCase
from imprel.backends.core.problem import Problem
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.laws.base import form_of


@dataclass(frozen=True)
class Shape:
    """Events with equal keys match variable for variable and parameter for parameter."""

    key: bytes
    variables: tuple[int, ...]
    # Those that an instance fixes.
    parameters: tuple[int, ...]


def shape_of(problem: Problem, named: Collection[int] = ()) -> Shape:
    """The `named` variables match only themselves, as do those in a copula."""
    model, nodes = problem.model, problem.model.graph.nodes
    numbers: dict[NodeId, int] = {}
    terms: list[Hashable] = []
    variables, parameters = [], []
    waiting = [problem.quantity.node]
    while waiting:
        op, arguments, value = nodes[node := waiting.pop()]
        if node in numbers:
            continue
        index = int(value) if op in (Op.VARIABLE, Op.PARAMETER) else 0
        if op is Op.VARIABLE:
            arguments = model.variables[index].law.nodes
        if missing := [each for each in arguments if each not in numbers]:
            waiting += [node, *reversed(missing)]
            continue
        own: Hashable = value
        if op is Op.VARIABLE:
            law = model.variables[index].law
            free = index not in named and (index in problem.axes or not law.random)
            own = form_of(law), None if free else index
            variables.append(index)
        elif op is Op.PARAMETER:
            parameter = model.parameters[index]
            own = parameter.low, parameter.high, index in problem.searched
            parameters += [index] * (index in problem.searched)
        numbers[node] = len(terms)
        terms.append((op.value, own, *(numbers[each] for each in arguments)))
    others = sorted(set(problem.searched) - set(parameters))
    coupled = [each.variables for each in problem.dependences]
    # A digest, since keys are compared far more often than they are made.
    key = sha256(repr((terms, others, coupled, model.observed)).encode()).digest()
    return Shape(key, tuple(variables), (*parameters, *others))


def worst_cases_of(
    estimates: Sequence[Estimate], groups: Sequence[Sequence[Shape]]
) -> dict[int, WorstCase]:
    """Each estimate is of the first of some twins, and the others have the same worst cases."""
    return {
        own: estimate.worst_cases[index]
        for estimate, group in zip(estimates, groups, strict=True)
        for twin in group
        for index, own in zip(group[0].variables, twin.variables, strict=True)
        if index in estimate.worst_cases
    }
