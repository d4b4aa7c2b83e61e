"""Decides the ties that carry probability as exact decimal arithmetic would, for every question."""

import math
from dataclasses import dataclass, replace

from imprel.backends.core.settings import Question
from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.atoms import Atoms
from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.structure import ranges_of
from imprel.compiler.expressions.ties import MARGIN, Ties
from imprel.compiler.model import ModelIR, Quantity

_INPUTS = (Op.VARIABLE, Op.PARAMETER, Op.EXTERN)


@dataclass(frozen=True)
class Restored:
    """A model and a quantity whose ties hold in floating point. Without any, they are unchanged."""

    model: ModelIR
    quantity: Quantity
    _atoms: Atoms
    _written: NodeId

    @classmethod
    def of(cls, model: ModelIR, quantity: Quantity, question: Question) -> "Restored":
        nodes, ranges = model.graph.nodes, model.argument_ranges({})
        roots = [quantity.node, *model.observed]
        inputs = [node for node in model.graph.reachable(roots) if nodes[node].op in _INPUTS]
        given = {
            node: model.variables[int(nodes[node].value)].law.atoms(ranges)
            if nodes[node].op is Op.VARIABLE
            else ranges(node)
            for node in inputs
            if nodes[node].op is not Op.EXTERN
        }
        atoms = Atoms(nodes, roots, given)
        if not atoms.blurred:
            return cls(model, quantity, atoms, quantity.node)
        builder, supports = GraphBuilder(model.graph), [_support(model, each) for each in inputs]
        ties = Ties(builder, atoms, ranges_of(nodes, roots, inputs, supports))
        root = ties.restored(quantity.node, against_zero=question != "mean")

        def restored(node: NodeId | None) -> NodeId | None:
            return node if node is None else ties.restored(node, against_zero=False)

        observations = tuple(
            replace(x, condition=restored(x.condition), log_likelihood=restored(x.log_likelihood))
            for x in model.observations
        )
        model = replace(model, graph=builder.finish(), observations=observations)
        return cls(model, replace(quantity, node=root), atoms, quantity.node)

    def threshold(self, value: float) -> float:
        """What the computed quantity is at most, just where the exact one is at most this value."""
        is_blurred = self._atoms.is_blurred_at(self._written, value)
        return value + 10 * MARGIN * abs(value) if is_blurred else value


def _support(model: ModelIR, node: NodeId) -> Ends:
    (op, _, index), ranges = model.graph.nodes[node], model.argument_ranges({})
    if op is Op.VARIABLE:
        return model.variables[int(index)].law.bind(ranges).support()
    return ranges(node) if op is Op.PARAMETER else (-math.inf, math.inf)
