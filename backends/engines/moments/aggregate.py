"""Replaces moment variables that act only through one sum or product by a single variable.

Independence fixes the mean and the variance of the aggregate. Not every distribution with those
can arise, so the problem in one variable is a relaxation.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from imprel.backends.core.problem import Problem
from imprel.backends.engines.moments.fragility import moment_laws
from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.enclosure import Program, as_ends, interval
from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.laws import MomentsLaw
from imprel.compiler.laws.moment_sets import Moments
from imprel.compiler.model import Parameter

# A coefficient for each product of distinct moment variables.
_Polynomial: TypeAlias = Mapping[frozenset[NodeId], float]
_ONE: frozenset[NodeId] = frozenset()


@dataclass(frozen=True)
class _Form:
    """`factor * polynomial + rest`, where no moment variable is left in the two nodes."""

    polynomial: _Polynomial
    factor: NodeId
    rest: NodeId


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
    def __init__(self, problem: Problem, variables: set[NodeId]) -> None:
        self.builder = GraphBuilder(problem.model.graph)
        self.aggregate: _Polynomial = {}
        self._problem, self._variables = problem, variables
        self._new = self.builder.variable(len(problem.model.variables))
        self._zero, self._one = self.builder.constant(0), self.builder.constant(1)

    def rewrite(self, root: NodeId) -> NodeId:
        forms: dict[NodeId, _Form] = {}
        for node in self.builder.reachable([root]):
            op, arguments, _ = old = self.builder.nodes[node]
            if node in self._variables:
                forms[node] = _Form({frozenset([node]): 1.0}, self._one, self._zero)
            elif not arguments:
                forms[node] = _Form({}, self._one, node)
            else:
                operands = [forms[each] for each in arguments]
                forms[node] = self._carried(op, *operands) or _Form(
                    {}, self._one, self.builder.rebuilt(old, map(self._closed, operands))
                )
        return self._closed(forms[root])

    def is_upheld(self, root: NodeId) -> bool:
        """Whether the new root is the written one, once the polynomial is put back in."""
        problem, builder = self._problem, GraphBuilder(self.builder.finish())
        copies = {node: node for node in problem.inputs}
        copies[self._new] = _written_out(builder, self.aggregate, copies)
        builder.copy(builder.nodes, builder.reachable([root]), copies)
        forms = problem.quantity.node, copies[root]
        return problem.referee.upholds_rewriting(builder.nodes, problem.inputs, *forms)

    def _carried(self, op: Op, first: _Form, *others: _Form) -> _Form | None:
        """The result as a form, if the operation lets the polynomial grow or pass through."""
        apply = self.builder.apply
        if op is Op.NEGATE:
            return _Form(_scaled(first.polynomial, -1), first.factor, apply(op, first.rest))
        if op not in (Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.DIVIDE):
            return None
        (second,) = others
        if not (first.polynomial or second.polynomial):
            return None
        if op in (Op.ADD, Op.SUBTRACT):
            factors = {each.factor for each in (first, second) if each.polynomial}
            total = _sum(first.polynomial, _scaled(second.polynomial, 1 if op is Op.ADD else -1))
            rest = apply(op, first.rest, second.rest)
            return _Form(total, factors.pop(), rest) if len(factors) == 1 else None
        if op is Op.MULTIPLY and not first.polynomial:
            first, second = second, first
        if second.polynomial:
            return self._product(first, second) if op is Op.MULTIPLY else None
        rest = first.rest if first.rest == self._zero else apply(op, first.rest, second.rest)
        value = self.builder.value_of(second.rest)
        if value and math.isfinite(value):
            scale = value if op is Op.MULTIPLY else 1 / value
            return _Form(_scaled(first.polynomial, scale), first.factor, rest)
        return _Form(first.polynomial, apply(op, first.factor, second.rest), rest)

    def _product(self, first: _Form, second: _Form) -> _Form | None:
        whole = []
        for each in (first, second):
            constant = self.builder.value_of(each.rest)
            if constant is None or (constant and each.factor != self._one):
                return None
            whole.append(_sum(each.polynomial, {_ONE: constant}))
        pairs = list(itertools.product(*(each.items() for each in whole)))
        if any(one & other for (one, _), (other, _) in pairs):
            return None
        product = {one | other: a * b for (one, a), (other, b) in pairs}
        factor = self.builder.apply(Op.MULTIPLY, first.factor, second.factor)
        return _Form(product, factor, self._zero)

    def _closed(self, form: _Form) -> NodeId:
        """The form as a node, in which the new variable stands for the polynomial."""
        builder, terms = self.builder, {k: v for k, v in form.polynomial.items() if k}
        if not form.polynomial:
            return form.rest
        self.aggregate = self.aggregate or terms
        if not terms or terms.keys() != self.aggregate.keys():
            raise _TangledError
        ratios = [terms[key] / self.aggregate[key] for key in terms]
        if not np.allclose(ratios, ratios[0], rtol=1e-14, atol=0):
            raise _TangledError
        node = builder.apply(Op.MULTIPLY, builder.constant(ratios[0]), self._new)
        node = builder.apply(Op.ADD, node, builder.constant(form.polynomial.get(_ONE, 0.0)))
        return builder.apply(Op.ADD, builder.apply(Op.MULTIPLY, form.factor, node), form.rest)


def _scaled(polynomial: _Polynomial, scale: float) -> _Polynomial:
    return {key: scale * value for key, value in polynomial.items()}


def _sum(first: _Polynomial, second: _Polynomial) -> _Polynomial:
    return {k: v for k in (*first, *second) if (v := first.get(k, 0.0) + second.get(k, 0.0))}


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
