"""A quantity taken apart into its calls of black boxes and the formulas between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from imprel.backends.core.problem import Problem
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.externs import Argument, Extern, Formula, Output
from imprel.compiler.model import ModelIR, Quantity

# For each slot that bears on a value: +1 if the value never falls as it rises, -1, or None.
Effects: TypeAlias = dict[int, int | None]


@dataclass(frozen=True)
class ExternCall:
    """One output of one call, or the status of one."""

    extern: Extern
    output: int
    slot: int
    # The first slot of the same call, whose run gives this output too.
    first: int
    # Computes its arguments from the slots before its own.
    arguments: Program
    # The slots that its arguments mention, and the effect on it of every slot beneath it.
    reads: frozenset[int]
    effects: Effects

    def rows(self, slots: Sequence[Floats], count: int) -> Floats:
        """A row of arguments for each of `count` points, given at least the slots before it."""
        rows = np.empty((count, len(self.extern.arguments)))
        for column, argument in enumerate(self.arguments.evaluate(slots[: self.slot])):
            rows[:, column] = argument
        return rows


class Circuit:
    """Its slots are the quantity's inputs, then its calls, each after those that it needs.

    In `graph` every slot is a variable, so what lies between the calls is plain formula.
    """

    def __init__(self, problem: Problem) -> None:
        model, root, inputs = problem.model, problem.quantity.node, problem.inputs
        nodes, needed = model.graph.nodes, model.graph.reachable([root])
        sites = [node for node in needed if nodes[node].op is Op.EXTERN]
        builder = GraphBuilder()
        copies = {node: builder.variable(slot) for slot, node in enumerate([*inputs, *sites])}
        self.slots = list(copies.values())
        builder.copy(nodes, needed, copies)
        self.graph = builder.finish()
        self.root = copies[root]
        self.input_count = len(inputs)
        self.supports = [*problem.supports, *[(-math.inf, math.inf)] * len(sites)]
        self.referee = problem.referee.widened(self.supports[len(inputs) :])
        self.calls: dict[int, ExternCall] = {}
        # The outputs of one call share their arguments, and there may be hundreds of each.
        self._direct: dict[NodeId, Effects] = {}
        firsts: dict[tuple[str, tuple[NodeId, ...]], int] = {}
        for slot, site in enumerate(sites, len(inputs)):
            extern, output = model.extern_outputs[int(nodes[site].value)]
            roots = [copies[each] for each in nodes[site].arguments]
            self.calls[slot] = ExternCall(
                extern,
                output,
                slot,
                firsts.setdefault((extern.name, nodes[site].arguments), slot),
                Program(self.graph.nodes, self.slots[:slot], roots),
                frozenset(self.graph.leaves(roots, Op.VARIABLE)),
                self._effects(roots, extern.directions(output)),
            )
        self.reads = frozenset(self.graph.leaves([self.root], Op.VARIABLE))
        self.effects = self._effects([self.root], [1])

    def is_sealed(self, slot: int, inputs: set[int]) -> bool:
        """Whether these inputs bear on the quantity through this call alone, and it directly."""
        beneath = self.calls[slot].effects
        moving = inputs | {
            each for each, call in self.calls.items() if not inputs.isdisjoint(call.effects)
        }
        return self.reads & moving == {slot} and moving - {slot} <= set(beneath)

    def _effects(self, roots: Sequence[NodeId], outer: Sequence[int | None]) -> Effects:
        """The chain rule on signs: a slot has a direction if all its routes agree."""
        found: Effects = {}
        for root, way in zip(roots, outer, strict=True):
            if root not in self._direct:
                self._direct[root] = self._direct_effects(root)
            for slot, direct in self._direct[root].items():
                through = self.calls[slot].effects if slot in self.calls else {}
                for source, inner in {slot: 1, **through}.items():
                    effect = way * direct * inner if way and direct and inner else None
                    found[source] = effect if found.get(source, effect) == effect else None
        return found

    def _direct_effects(self, root: NodeId) -> Effects:
        slots = self.graph.leaves([root], Op.VARIABLE)
        leaves = [self.slots[slot] for slot in slots]
        if leaves in ([], [root]):
            return dict.fromkeys(slots, 1)
        ranges = [self.supports[slot] for slot in slots]
        ways = self.referee.of_inputs(slots).directions(self.graph, root, leaves, ranges)
        return dict(zip(slots, ways, strict=True))


def as_black_box(model: ModelIR, quantity: Quantity) -> tuple[ModelIR, Quantity]:
    """The model with a quantity's formula hidden behind one call of all its inputs."""
    graph = model.graph
    inputs, arguments = [], []
    for node in graph.reachable([quantity.node]):
        op, _, index = graph.nodes[node]
        if op in (Op.VARIABLE, Op.PARAMETER):
            owner = (model.variables if op is Op.VARIABLE else model.parameters)[int(index)]
            inputs.append(node)
            arguments.append(Argument(owner.name, owner.unit))
    formula = Formula(graph, quantity.node, tuple(inputs))
    output = Output(quantity.name, quantity.unit, (None,) * len(arguments))
    extern = Extern(quantity.name, tuple(arguments), (output,), formula, vectorised=True)
    builder = GraphBuilder(graph)
    node = builder.call(len(model.extern_outputs), *inputs)
    hidden = replace(model, graph=builder.finish(), externs=(*model.externs, extern))
    return hidden, replace(quantity, node=node)
