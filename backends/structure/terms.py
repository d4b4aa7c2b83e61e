"""A formula as a sum of terms."""

from collections.abc import Callable, Hashable, Iterable
from functools import partial, reduce

from imprel.backends.core.problem import Problem
from imprel.compiler.expressions.graph import GraphBuilder, connected
from imprel.compiler.expressions.operations import Op


def terms_of(problem: Problem) -> list[Problem]:
    """Quantities that add up to the problem's own."""
    builder, root = GraphBuilder(problem.model.graph), problem.quantity.node
    nodes = [
        builder.apply(Op.MULTIPLY, builder.constant(factor), node)
        for node, factor in reversed(builder.terms([(root, 1.0)]).items())
        if factor
    ]
    total = reduce(partial(builder.apply, Op.ADD), nodes, builder.constant(0))
    if (
        problem.externs
        or not nodes
        or not problem.referee.upholds_rewriting(builder.nodes, problem.inputs, root, total)
    ):
        return [problem]
    graph = builder.finish()
    return [problem.about(node, graph) for node in nodes]


def grouped(terms: list[Problem], links: Callable[[Problem], Iterable[Hashable]]) -> list[Problem]:
    """With the terms that have a link in common added up."""
    builder = GraphBuilder(terms[0].model.graph)
    add = partial(builder.apply, Op.ADD)
    sums = [reduce(add, (x.quantity.node for x in group)) for group in connected(terms, links)]
    graph = builder.finish()
    return [terms[0].about(node, graph) for node in sums]
