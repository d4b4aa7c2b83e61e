"""Where the operations of a formula may have no value."""

import math
from collections.abc import Iterator
from functools import cached_property

from imprel.backends.core.problem import Problem
from imprel.backends.structure.signs import Signs
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.expressions.graph import GraphBuilder, NodeId, between
from imprel.compiler.expressions.operations import CHOICES, FACTORS, Op

# These can hold a value fixed while their arguments move. What a black box does is not known.
_PIECEWISE = frozenset({*CHOICES, Op.ABS, Op.SIGN, Op.SPECIAL, Op.EXTERN})


def strictly(builder: GraphBuilder, node: NodeId) -> NodeId:
    """A node that is at most zero where this one is below zero."""
    return builder.apply(Op.ADD, node, builder.constant(math.ulp(0.0)))


class Domain:
    """For one problem, on a graph that may still grow.

    A pole counts only if it can be hit with positive probability, or within a box.
    """

    def __init__(self, problem: Problem, builder: GraphBuilder, signs: Signs) -> None:
        self._problem, self._builder, self._signs = problem, builder, signs
        self._nodes = builder.nodes
        self._outside: dict[NodeId, list[NodeId]] = {}
        self._risky: dict[NodeId, bool] = {}
        self._vanishing: dict[NodeId, bool] = {}

    def outside(self, node: NodeId) -> list[NodeId]:
        """Nodes, one of which is at most zero wherever this operation itself has no value."""
        if node not in self._outside:
            self._outside[node] = list(self._margins(node))
        return self._outside[node]

    def is_risky(self, root: NodeId) -> bool:
        """Whether this node, or one that it needs, may be undefined."""
        for node in [] if root in self._risky else between(self._nodes, self._risky, [root]):
            below = any(self._risky[each] for each in self._nodes[node].arguments)
            self._risky[node] = bool(self.outside(node)) or below
        return self._risky[root]

    def _margins(self, node: NodeId) -> Iterator[NodeId]:
        builder, signs = self._builder, self._signs
        op, arguments, value = self._nodes[node]
        if math.isnan(value):
            yield builder.constant(-1)
        if op is Op.EXTERN:
            # Only a black box that the model expects to diverge counts as one that may.
            extern, output = self._problem.model.extern_outputs[int(value)]
            if extern.has_statuses and not extern.is_status(output):
                yield builder.call(int(value) + len(extern.outputs), *arguments)
        exponent = builder.value_of(arguments[1]) if op is Op.POWER else 1.0
        rooted = op in (Op.SQRT, Op.LOG, Op.LOG10) or exponent is None or exponent % 1 != 0
        if rooted and not signs.holds(arguments[0], lambda low, _: low >= 0):
            yield strictly(builder, arguments[0])
        is_arc = op in (Op.ASIN, Op.ACOS)
        if is_arc and not signs.holds(arguments[0], lambda a, b: -1 <= a <= b <= 1):
            size = builder.apply(Op.ABS, arguments[0])
            yield strictly(builder, builder.apply(Op.SUBTRACT, builder.constant(1), size))
        has_pole = op in (Op.DIVIDE, Op.LOG, Op.LOG10) or exponent is None or exponent < 0
        if has_pole and self._may_vanish(pole := arguments[op is Op.DIVIDE]):
            yield builder.apply(Op.ABS, pole)

    def _may_vanish(self, root: NodeId) -> bool:
        """Whether zero may be more than a value that it passes through, with no probability."""
        known, waiting = self._vanishing, [root]
        while waiting:
            op, arguments, _ = self._nodes[node := waiting.pop()]
            # It is zero only where one of these is.
            parts = arguments[(FACTORS | CHOICES).get(op, slice(0))]
            if missing := [each for each in parts if each not in known]:
                waiting += [node, *missing]
            elif node not in known:
                may = any(known[each] for each in parts) if parts else self._may_stay_at_zero(node)
                known[node] = may and not self._signs.holds(node, lambda a, b: a > 0 or b < 0)
        return known[root]

    def _may_stay_at_zero(self, root: NodeId) -> bool:
        needed = self._builder.reachable([root])
        variables = {node for node in needed if self._nodes[node].op is Op.VARIABLE}
        if not variables or not variables <= self._continuous:
            return True
        if any(self._nodes[node].op in _PIECEWISE or node in self._problem.sets for node in needed):
            return True
        # A smooth function that is zero with some probability is zero all over, as `x - x` is.
        inputs = [node for node in needed if node in self._points]
        values = Program(self._nodes, inputs, [root]).evaluate([self._points[x] for x in inputs])
        return not values[0].all()

    @cached_property
    def _continuous(self) -> set[NodeId]:
        """The variables that have a joint density."""
        problem = self._problem
        singular = (x for x in problem.dependences if x.copula.inputs < len(x.variables))
        tied = {index for each in singular for index in each.variables[1:]}
        pairs = zip(problem.inputs, problem.variables, strict=False)
        laws = problem.model.variables
        return {node for node, at in pairs if laws[at].law.has_density and at not in tied}

    @cached_property
    def _points(self) -> dict[NodeId, Floats]:
        return dict(zip(self._problem.inputs, self._problem.referee.points(), strict=True))
