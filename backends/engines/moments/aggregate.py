"""Replaces moment variables that act only through one sum or product by a single variable.

Independence fixes the mean and the variance of the aggregate. Not every distribution with those
can arise, so the problem in one variable is a relaxation.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import sympy

from imprel.backends.core.problem import Problem
from imprel.backends.engines.moments.fragility import moment_laws
from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.enclosure import Program, as_ends, interval
from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.symbolic import FORMS, to_node
from imprel.compiler.laws import MomentsLaw
from imprel.compiler.laws.moment_sets import Moments
from imprel.compiler.model import Parameter

# A coefficient for each product of distinct moment variables.
_Polynomial: TypeAlias = Mapping[frozenset[NodeId], float]
_LINEAR = (Op.ADD, Op.SUBTRACT, Op.NEGATE, Op.MULTIPLY)
# Of the operations that hold a moment variable. Expanding more could take exponential time.
_MOST_OPERATIONS = 200


class _TangledError(Exception):
    """The moment variables act through more than one polynomial."""


def aggregated(problem: Problem) -> Problem | None:
    """The relaxation in one moment variable, if there is one."""
    model, laws = problem.model, moment_laws(problem)
    ranges = model.argument_ranges({})
    stated = {problem.inputs[at]: law.moments(ranges) for at, law in laws.items()}
    rewriter = _Rewriter(problem, set(stated))
    try:
        root = rewriter.rewrite(problem.quantity.node)
    except _TangledError:
        return None
    if not rewriter.aggregate or any(each.order < 1 for each in stated.values()):
        return None
    if not rewriter.is_upheld(root):
        return None
    builder, parameters, arguments = rewriter.builder, list(model.parameters), []
    for name, ends in _moments_of(rewriter.aggregate, stated).items():
        parameters.append(Parameter(name, *ends, "", enveloped=True))
        arguments.append((name, builder.parameter(len(parameters) - 1)))
    first = model.variables[problem.variables[min(laws)]]
    variables = (*model.variables, replace(first, law=MomentsLaw(tuple(arguments))))
    model = replace(
        model, graph=builder.finish(), parameters=tuple(parameters), variables=variables
    )
    return problem.in_model(model).about(root).variant(relax=True)


class _Rewriter:
    """sympy sees each node that holds no moment variable as one symbol."""

    def __init__(self, problem: Problem, variables: set[NodeId]) -> None:
        self.builder = GraphBuilder(problem.model.graph)
        self.aggregate: _Polynomial = {}
        self._problem, self._variables = problem, sorted(variables)
        self._new = self.builder.variable(len(problem.model.variables))
        self._nodes: dict[Any, NodeId] = {}
        # The nodes that are polynomials in the moment variables, and the new nodes of the others.
        self._open = {each: self._symbol(each) for each in self._variables}
        self._copies: dict[NodeId, NodeId] = {}

    def rewrite(self, root: NodeId) -> NodeId:
        for node in self.builder.reachable([root]):
            op, arguments, _ = old = self.builder.nodes[node]
            holding = [each in self._open for each in arguments]
            if any(holding) and (op in _LINEAR or (op is Op.DIVIDE and not holding[1])):
                self._open[node] = FORMS[op](*map(self._expression, arguments))
            elif arguments:
                self._copies[node] = self.builder.rebuilt(old, map(self._closed, arguments))
            if len(self._open) > _MOST_OPERATIONS:
                raise _TangledError
        return self._closed(root)

    def is_upheld(self, root: NodeId) -> bool:
        """Whether the new root is the written one, once the polynomial is put back in."""
        problem, builder = self._problem, GraphBuilder(self.builder.finish())
        copies = {node: node for node in problem.inputs}
        copies[self._new] = _written_out(builder, self.aggregate, copies)
        builder.copy(builder.nodes, builder.reachable([root]), copies)
        forms = problem.quantity.node, copies[root]
        return problem.referee.upholds_rewriting(builder.nodes, problem.inputs, *forms)

    def _symbol(self, node: NodeId) -> Any:
        self._nodes[symbol := sympy.Symbol(f"n{node}")] = node
        return symbol

    def _expression(self, node: NodeId) -> Any:
        if node in self._open:
            return self._open[node]
        value = self.builder.value_of(node := self._copies.get(node, node))
        return sympy.Rational(value) if value and math.isfinite(value) else self._symbol(node)

    def _closed(self, node: NodeId) -> NodeId:
        """As a factor times the new variable, which stands for the polynomial, plus a rest."""
        if node not in self._open:
            return self._copies.get(node, node)
        terms = sympy.Poly(self._open[node], *(self._open[x] for x in self._variables)).as_dict()
        rest = terms.pop((0,) * len(self._variables), sympy.S.Zero)
        if not terms or max(map(max, terms)) > 1:
            raise _TangledError
        named = {frozenset(itertools.compress(self._variables, x)): a for x, a in terms.items()}
        factor = named[min(named, key=sorted)]
        shares = {key: sympy.cancel(each / factor) for key, each in named.items()}
        if not all(each.is_number for each in shares.values()):
            raise _TangledError
        self.aggregate = self.aggregate or {key: float(each) for key, each in shares.items()}
        if shares.keys() != self.aggregate.keys() or not all(
            math.isclose(shares[key], each, rel_tol=1e-14) for key, each in self.aggregate.items()
        ):
            raise _TangledError
        return to_node(self.builder, factor * self._symbol(self._new) + rest, self._nodes)


def _moments_of(polynomial: _Polynomial, stated: Mapping[NodeId, Moments]) -> dict[str, Ends]:
    """The arguments of the aggregate's law.

    The mean is linear in each variable's mean. The variance is convex in each mean and rises with
    each spread, so all extremes but its least are at corners.
    """
    corners = np.array(list(itertools.product(*(each.means for each in stated.values()))))
    means = dict(zip(stated, corners.T, strict=True))
    totals = sum(value * math.prod(means[n] for n in key) for key, value in polynomial.items())
    low, high = _support(polynomial, stated)
    found = {"mean": (float(np.min(totals)), float(np.max(totals)))}
    found |= {"lower": (low, low), "upper": (high, high)}
    if any(math.isinf(each.spreads[1]) for each in stated.values()):
        return found
    variances = []
    for end in (0, 1):
        own = {n: each.sd(means[n], np.array(each.spreads[end])) ** 2 for n, each in stated.items()}
        variance = np.zeros(len(corners))
        for (one, a), (other, b) in itertools.product(polynomial.items(), repeat=2):
            # E[x^2] - E[x]^2 of the shared factors, built up so that nothing cancels.
            excess, square = np.zeros(len(corners)), np.ones(len(corners))
            for n in one & other:
                excess = excess * (means[n] ** 2 + own[n]) + square * own[n]
                square = square * means[n] ** 2
            variance += a * b * excess * math.prod(means[n] for n in one ^ other)
        variances.append(variance)
    linear = all(len(key) == 1 for key in polynomial)
    steady = all(m.means[0] == m.means[1] or (linear and not m.relative) for m in stated.values())
    found["var"] = least, most = float(variances[0].min()) * steady, float(variances[1].max())
    if linear and 0 < least == most:
        found |= _shape_of_sum(polynomial, stated, most)
    return found


def _shape_of_sum(
    polynomial: _Polynomial, stated: Mapping[NodeId, Moments], variance: float
) -> dict[str, Ends]:
    """Cumulants add up. A skewness or a kurtosis that is not stated for all is left out."""
    skewness, excess = np.zeros((2, 2))
    for (node,), value in polynomial.items():
        own = stated[node]
        share = value * float(own.sd(np.array(own.means[0]), np.array(own.spreads[0])))
        share /= math.sqrt(variance)
        if share:
            skewness += np.sort(share**3 * np.array(own.skewnesses))
            excess += share**4 * (np.maximum(own.kurtosis, 1) - 3)
    found = {"skewness": skewness, "kurtosis": excess + 3}
    return {name: (low, high) for name, (low, high) in found.items() if math.isfinite(high - low)}


def _written_out(
    builder: GraphBuilder, polynomial: _Polynomial, inputs: Mapping[NodeId, NodeId]
) -> NodeId:
    total = builder.constant(0)
    for key, value in polynomial.items():
        term = builder.constant(value)
        for node in key:
            term = builder.apply(Op.MULTIPLY, term, inputs[node])
        total = builder.apply(Op.ADD, total, term)
    return total


def _support(polynomial: _Polynomial, stated: Mapping[NodeId, Moments]) -> Ends:
    builder = GraphBuilder()
    inputs = {node: builder.variable(node) for node in stated}
    total = _written_out(builder, polynomial, inputs)
    program = Program(builder.nodes, list(inputs.values()), [total])
    return as_ends(program.enclose([interval(*each.support) for each in stated.values()])[0])
