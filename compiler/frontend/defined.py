"""`defined(u)`, the condition that a formula or the output of a black box has a value."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.definedness import Definedness
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.expressions.operations import TERM_SIGNS, Op
from imprel.compiler.frontend.arguments import unnamed_arguments
from imprel.compiler.frontend.evaluator import Evaluator
from imprel.compiler.frontend.values import Condition, Value, Vector, as_scalar
from imprel.compiler.frontend.workspace import Workspace
from imprel.dsl import syntax

_RATIONAL = frozenset({Op.CONSTANT, *TERM_SIGNS, Op.MULTIPLY, Op.DIVIDE})


def defined(evaluator: Evaluator, call: syntax.Call) -> Value:
    """Of a list, it holds where every element has a value."""
    (argument,) = unnamed_arguments(call, [1])
    workspace = evaluator.workspace
    roots = list(_nodes_in(evaluator.within(tested=True).evaluate(argument)))
    needed = workspace.graph.reachable(roots)
    workspace.spend(len(needed), call.span)
    # Nothing is known of the range of a black box, nor of what is made from one.
    called: set[NodeId] = set()
    for node in needed:
        if node in workspace.calls or not called.isdisjoint(workspace.graph.nodes[node].arguments):
            called.add(node)

    def ranges(node: NodeId) -> Ends:
        return (-math.inf, math.inf) if node in called else workspace.range_of(node)

    facts = ranges, partial(_gave_a_value, workspace), partial(_has_no_atoms, workspace)
    return Condition(Definedness(workspace.graph, *facts).of(*roots), call.span)


def _nodes_in(value: Value) -> Iterator[NodeId]:
    if isinstance(value, Vector):
        for item in value.items:
            yield from _nodes_in(item)
    else:
        yield value.node if isinstance(value, Condition) else as_scalar(value).node


def _has_no_atoms(workspace: Workspace, node: NodeId) -> bool:
    """True of a ratio of polynomials in one variable that has a density, unless it is constant."""
    graph = workspace.graph
    others = [each for each in graph.reachable([node]) if graph.nodes[each].op not in _RATIONAL]
    if len(others) != 1 or graph.nodes[others[0]].op is not Op.VARIABLE:
        return False
    law = workspace.variables[int(graph.nodes[others[0]].value)].law
    if not (law.precise and law.has_density):
        return False
    points = workspace.values_across(others[0], np.linspace(0.1, 0.9, 5))
    (values,) = Program(graph.nodes, others, [node]).evaluate([points])
    # One that is constant, as `x/x` is, still varies by rounding.
    return bool(np.isfinite(values).all() and np.ptp(values) > 1e-6 * max(np.abs(values).max(), 1))


def _gave_a_value(workspace: Workspace, output: NodeId) -> NodeId:
    """The condition that the status of this output is positive."""
    graph, (_, arguments, index), start = workspace.graph, workspace.graph.nodes[output], 0
    for place, extern in enumerate(workspace.externs):
        count = len(extern.outputs)
        if start <= index < start + count:
            if not extern.has_statuses:
                workspace.externs[place] = replace(extern, has_statuses=True)
            status = graph.call(int(index) + count, *arguments)
            workspace.calls.setdefault(status, workspace.calls[output])
            return graph.apply(Op.LESS, graph.constant(0), status)
        start += 2 * count
    # It is a status itself, which a run always has, though that may not be known.
    return graph.constant(1)
