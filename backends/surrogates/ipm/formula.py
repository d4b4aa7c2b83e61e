"""Puts formulas in the place of the responses, which gives a model that the core can solve."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

from imprel.backends.core.boxes import GUIDE, Boxes, End
from imprel.backends.core.problem import Problem
from imprel.backends.ranges.formula import formula_range
from imprel.backends.surrogates.ipm.program import Predictor
from imprel.backends.surrogates.ipm.responses import Response
from imprel.compiler.arrays import Floats, Intervals
from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.laws import IntervalLaw
from imprel.compiler.model import Variable


def substituted(
    problem: Problem, responses: Sequence[Response], predictors: Sequence[Predictor] = ()
) -> Problem:
    """It gives each response a new interval variable: its place in its predictor's band.

    With no predictors, that variable is the response itself, and can have any value.
    """
    model, builder = problem.model, GraphBuilder(problem.model.graph)
    reach, variables = 1.0 if predictors else math.inf, list(model.variables)
    law = IntervalLaw(builder.constant(-reach), builder.constant(reach))
    copies: dict[NodeId, NodeId] = {}
    for at, response in enumerate(responses):
        node = builder.variable(len(variables))
        variables.append(Variable(f"predictor.{at + 1}", law, "", "", helper=True))
        if predictors:
            node = write_out(builder, predictors[at], response.problem.inputs, node)
        copies[response.problem.quantity.node] = node
    for node in model.graph.reachable([problem.quantity.node, *model.observed]):
        own = model.graph.nodes[node]
        if node not in copies and not copies.keys().isdisjoint(own.arguments):
            copies[node] = builder.rebuilt(own, [copies.get(x, x) for x in own.arguments])
    observations = list(model.observations)
    for at, each in enumerate(observations if problem.externs else ()):
        nodes = each.condition, each.log_likelihood, each.misfit
        condition, log, misfit = (None if x is None else copies.get(x, x) for x in nodes)
        observations[at] = replace(each, condition=condition, log_likelihood=log, misfit=misfit)
    model = replace(model, graph=builder.finish(), variables=tuple(variables), externs=())
    quantity = replace(problem.quantity, node=copies.get(root := problem.quantity.node, root))
    return problem.in_model(
        replace(model, observations=tuple(observations)), quantity, formula_range
    )


def extremes(
    surrogate: Problem, truth: Problem, boxes: Boxes, added: Sequence[Intervals]
) -> tuple[Floats, Floats]:
    """It encloses a substituted quantity over the truth's boxes, and these added variables."""
    sides = dict(zip(truth.inputs, boxes.sides, strict=True))
    nodes, first = surrogate.model.graph.nodes, len(truth.model.variables)
    own = [sides.get(x) or added[int(nodes[x].value) - first] for x in surrogate.inputs]
    least, greatest = (surrogate.enclosure(Boxes(own, boxes.count), end, GUIDE) for end in End)
    return least, greatest


def write_out(
    builder: GraphBuilder, predictor: Predictor, inputs: Sequence[NodeId], place: NodeId
) -> NodeId:
    """It adds the predicted value, from the low end of the band at `place` -1 to the high at 1."""
    add, times = partial(builder.apply, Op.ADD), partial(builder.apply, Op.MULTIPLY)
    terms, number = predictor.basis.terms(builder, inputs), builder.constant

    def combined(weights: Floats, nodes: Sequence[NodeId]) -> NodeId:
        pairs = zip(weights / predictor.basis.sizes[:, 0], nodes, strict=True)
        return reduce(add, [times(number(w), node) for w, node in pairs if w], number(0))

    radius = combined(predictor.radii, [builder.apply(Op.ABS, each) for each in terms])
    return add(combined(predictor.centres, terms), times(place, radius))
