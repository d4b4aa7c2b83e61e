"""A predictor written out as a formula, so that its range over a box can be enclosed."""

from collections.abc import Sequence
from functools import reduce

from imprel.backends.surrogates.ipm.basis import Basis
from imprel.backends.surrogates.ipm.program import Predictor
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op


def write_out(
    builder: GraphBuilder, predictor: Predictor, inputs: Sequence[NodeId], place: NodeId
) -> NodeId:
    """The predicted value, from the low end of its interval at `place` -1 to the high end at 1."""
    terms = _terms(builder, predictor.basis, inputs)

    def combined(weights: Floats, nodes: Sequence[NodeId]) -> NodeId:
        pairs = zip(weights / predictor.basis.sizes[:, 0], nodes, strict=True)
        parts = [builder.apply(Op.MULTIPLY, builder.constant(w), node) for w, node in pairs if w]
        return _total(builder, parts)

    middle = combined(predictor.centres, terms)
    radius = combined(predictor.radii, [builder.apply(Op.ABS, each) for each in terms])
    return builder.apply(Op.ADD, middle, builder.apply(Op.MULTIPLY, place, radius))


def _total(builder: GraphBuilder, parts: Sequence[NodeId]) -> NodeId:
    return reduce(lambda a, b: builder.apply(Op.ADD, a, b), parts, builder.constant(0))


def _terms(builder: GraphBuilder, basis: Basis, inputs: Sequence[NodeId]) -> list[NodeId]:
    def less(node: NodeId, value: float) -> NodeId:
        return builder.apply(Op.SUBTRACT, node, builder.constant(value))

    def over(node: NodeId, value: float) -> NodeId:
        return builder.apply(Op.MULTIPLY, node, builder.constant(1 / value))

    scales = zip(basis.rows, basis.middle[:, 0], basis.spread[:, 0], strict=True)
    scores = [over(less(inputs[row], middle), spread) for row, middle, spread in scales]
    terms = [builder.constant(1)]
    for earlier, axis in basis.products:
        terms.append(builder.apply(Op.MULTIPLY, terms[earlier], scores[axis]))
    for centre in basis.centres:
        squares = [builder.apply(Op.MULTIPLY, gap, gap) for gap in map(less, scores, centre)]
        terms.append(builder.apply(Op.EXP, over(_total(builder, squares), -2 * basis.reach**2)))
    return terms
