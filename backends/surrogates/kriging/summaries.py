"""Replaces a long output by the few numbers that the formula makes of it, such as its peak.

One process for such a number is far more accurate than those of the principal components.
"""

from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.problem import Problem
from imprel.backends.simulators.runner import Runner
from imprel.backends.surrogates.kriging.emulator import MOST_APART
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.expressions.graph import Graph, Node, NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.structure import JUMPING
from imprel.compiler.externs import Extern, Output

_ARITHMETIC = (Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.DIVIDE, Op.NEGATE)


@dataclass(frozen=True)
class _Summary:
    extern: Extern
    # From these of its outputs to the numbers that stand for them.
    columns: list[int]
    program: Program

    def of(self, outputs: Floats) -> Floats:
        return np.column_stack(self.program.evaluate(list(outputs[:, self.columns].T)))


class Summarised:
    """A problem with such numbers as the outputs of its black boxes, and their runs."""

    def __init__(self, problem: Problem, runner: Runner) -> None:
        self.problem, self._runner = problem, runner
        self._summaries: dict[str, _Summary] = {}
        for extern in problem.externs:
            self._summarise(extern)

    @property
    def calls(self) -> int:
        return self._runner.calls

    def values(self, extern: Extern, rows: Floats) -> Floats:
        """As `Runner.values`."""
        if summary := self._summaries.get(extern.name):
            return summary.of(self._runner.values(summary.extern, rows))
        return self._runner.values(extern, rows)

    def known_runs(self, extern: Extern) -> tuple[Floats, Floats]:
        """As `Runner.known_runs`."""
        summary = self._summaries.get(extern.name)
        inputs, outputs = self._runner.known_runs(summary.extern if summary else extern)
        return inputs, summary.of(outputs) if summary else outputs

    def _summarise(self, extern: Extern) -> None:
        model = self.problem.model
        nodes, owners = list(model.graph.nodes), model.extern_outputs
        roots = [self.problem.quantity.node, *model.observed]
        used = model.graph.reachable(roots)
        own = [
            x for x in used if nodes[x].op is Op.EXTERN and owners[int(nodes[x].value)][0] == extern
        ]
        calls = {nodes[each].arguments for each in own}
        if len(own) <= MOST_APART or len(calls) > 1 or extern.has_statuses:
            return
        if len(tops := _tops(nodes, used, own, roots)) > MOST_APART:
            return
        columns = [owners[int(nodes[each].value)][1] for each in own]
        self._summaries[extern.name] = _Summary(
            extern, columns, Program(model.graph.nodes, own, tops)
        )
        (arguments,), undirected = calls, (None,) * len(extern.arguments)
        for at, top in enumerate(tops, len(owners)):
            nodes[top] = Node(Op.EXTERN, arguments, at)
        short = replace(extern, outputs=(Output(extern.name, "", undirected),) * len(tops))
        model = replace(model, graph=Graph(tuple(nodes)), externs=(*model.externs, short))
        self.problem = self.problem.in_model(model)


def _tops(
    nodes: list[Node], used: list[NodeId], outputs: list[NodeId], roots: list[NodeId]
) -> list[NodeId]:
    """The largest formulas of these outputs alone, less any constants that are applied last."""
    inside = set(outputs)
    for node in used:
        op, arguments, _ = nodes[node]
        varying = [each for each in arguments if nodes[each].op is not Op.CONSTANT]
        if varying and op not in (*JUMPING, Op.EXTERN) and inside.issuperset(varying):
            inside.add(node)
    needed = {*roots, *(x for node in used if node not in inside for x in nodes[node].arguments)}
    found = set()
    for node in needed & inside:
        while nodes[node].op in _ARITHMETIC and len(inside & {*nodes[node].arguments}) == 1:
            (node,) = inside & {*nodes[node].arguments}
        found.add(node)
    return sorted(found)
