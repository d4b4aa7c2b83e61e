"""The constructors of counts, mixtures, extremes, and of an expert's quantiles."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.expressions.terms import Term
from imprel.compiler.frontend.arguments import named_arguments, unnamed_arguments
from imprel.compiler.frontend.characteristic_values import levels_of, listed
from imprel.compiler.frontend.evaluator import Evaluator
from imprel.compiler.frontend.existence import check_possible
from imprel.compiler.frontend.law_reader import Constructor, LawReader
from imprel.compiler.frontend.values import Scalar
from imprel.compiler.laws import Form, ImpossibleError, Law
from imprel.compiler.laws.counts import COUNT_FORMS, CountLaw
from imprel.compiler.laws.extremes import ExtremeLaw
from imprel.compiler.laws.mixtures import MixtureLaw, constant_part, on_sum
from imprel.compiler.laws.pboxes import QuantilesLaw
from imprel.compiler.laws.random_sets import SUM_TOLERANCE
from imprel.dsl import syntax
from imprel.dsl.hints import decimal_comma_fix
from imprel.dsl.source import Fault, blamed_on

# Weights that are formulas must sum to 1 at this many points, spread over all that they mention.
_TRIALS = 64


def _count(reader: LawReader, call: syntax.Call) -> Law:
    family = call.function.name
    given = named_arguments(call, [COUNT_FORMS[family]])
    reader.require_plain(call)
    nodes = [reader.argument(given[name], name, 0) for name in COUNT_FORMS[family].required]
    one = [reader.evaluator.graph.constant(1)] if family == "bernoulli" else []
    law = CountLaw(family, (*one, *nodes))
    if any(map(reader.evaluator.workspace.is_random, nodes)):
        fixed = CountLaw(family, _without_variables(reader, law.nodes))
        check_possible(reader.evaluator.workspace, fixed, call)
    return law


def _without_variables(reader: LawReader, nodes: Sequence[NodeId]) -> tuple[NodeId, ...]:
    """A law of variables is not checked whole. With 1 in their place, its other arguments are."""
    workspace = reader.evaluator.workspace
    return tuple(workspace.graph.constant(1) if workspace.is_random(x) else x for x in nodes)


def _extreme(sign: int, reader: LawReader, call: syntax.Call) -> Law:
    given = named_arguments(call, [Form(("law", "n"))], ["law"])
    return ExtremeLaw(reader.as_pbox(given["law"]), reader.argument(given["n"], "n", 0), sign)


def _mixture(reader: LawReader, call: syntax.Call) -> Law:
    parts, weights = [], []
    for item in unnamed_arguments(call):
        if not isinstance(item, syntax.Weighted):
            fix = decimal_comma_fix(call.span) or "write each as in `2.5: 0.8`"
            raise Fault(item.span, "this has no weight", fix)
        if not reader.is_law(item.element):
            parts.append(constant_part(reader.argument(item.element, "value")))
        elif call.function.name == "mixture":
            parts.append(reader.law(item.element))
        else:
            raise Fault(item.element.span, "`discrete` takes values", "laws go in a `mixture`")
        weights.append(reader.argument(item.mass, "weight", 0))
    with blamed_on(call.span, ImpossibleError):
        law = MixtureLaw(tuple(parts), _summing_to_one(reader.evaluator, weights))
    if any(map(reader.evaluator.workspace.is_random, law.nodes)):
        fixed = MixtureLaw((), _without_variables(reader, law.weights))
        check_possible(reader.evaluator.workspace, fixed, call)
    return law


def _summing_to_one(evaluator: Evaluator, weights: list[NodeId]) -> tuple[NodeId, ...]:
    workspace, graph = evaluator.workspace, evaluator.graph
    if call := next(filter(None, map(workspace.call_in, weights)), None):
        raise Fault(call, "weights from a black box cannot be shown to sum to 1")
    leaves = workspace.leaves_in(*weights)
    shares = np.random.default_rng(0).random((len(leaves), _TRIALS))
    trials = [workspace.values_across(leaf, row) for leaf, row in zip(leaves, shares, strict=True)]
    totals = np.ravel(sum(Program(graph.nodes, leaves, weights).evaluate(trials)))
    if not (np.abs(totals - 1) > SUM_TOLERANCE).any():
        return tuple(weights)
    ranges = list(map(workspace.range_of, weights))
    own = [workspace.leaves_in(node) for node in weights]
    apart = sum(map(len, own)) == len(leaves) and all(map(workspace.is_fresh, leaves))
    least, most = (sum(each[side] for each in ranges) for side in (0, 1))
    if not (leaves and apart and least <= 1 + SUM_TOLERANCE and most >= 1 - SUM_TOLERANCE):
        nearest = (
            least if least > 1 else most if most < 1 else totals[np.nanargmax(np.abs(totals - 1))]
        )
        raise on_sum(float(nearest))
    if min(low for low, _ in ranges) < 0:
        raise ImpossibleError("a weight cannot be negative")
    return _within_the_simplex([Term(graph, each) for each in weights], ranges)


def _within_the_simplex(weights: list[Term], ranges: Sequence[Ends]) -> tuple[NodeId, ...]:
    """Intervals stand for all their values that sum to 1. Each keeps to what the rest leave."""
    order = sorted(
        range(len(weights)), key=lambda at: (ranges[at][0] < ranges[at][1], ranges[at][1])
    )
    left, found = weights[0].of(1), {}
    for place, at in enumerate(order[:-1]):
        least, most = (sum(ranges[x][side] for x in order[place + 1 :]) for side in (0, 1))
        if ranges[at][0] == ranges[at][1]:
            found[at] = weights[at]
        else:
            # A tiny weight must not take on the rounding of 1 less the others.
            margin = 4 * np.finfo(float).eps
            found[at] = weights[at].clipped(left - (most + margin), left - (least - margin))
            found[at] = found[at].clipped(*ranges[at])
        left -= found[at]
    found[order[-1]] = left.clipped(*ranges[order[-1]])
    return tuple(found[at].node for at in range(len(weights)))


def _quantiles(reader: LawReader, call: syntax.Call) -> Law:
    given = named_arguments(call, [Form(("values", "at"), ("support",))], ["values"])
    reader = reader.enveloping_quietly()
    evaluator = reader.evaluator.within(label=f"{reader.name}.quantile")
    values = listed(evaluator, given["values"])
    levels = levels_of(evaluator, given["at"], len(values))
    pairs = sorted(zip(levels, (_ends(reader, each) for each in values), strict=True))
    if any(a[0] == b[0] for a, b in itertools.pairwise(pairs)):
        raise Fault(given["at"].span, "two quantiles are at the same probability")
    lower, upper = reader.support(given.get("support"))
    masses = {"below": (lower, min(levels)), "above": (upper, 1 - max(levels))}
    for side, (end, mass) in masses.items():
        if math.isinf(evaluator.graph.value_of(end) or 0):
            message = (
                f"these quantiles leave a probability of {mass:.3g} that may lie any distance "
                f"{side} them, so a bound may be that large however strong the design"
            )
            span = call.span if side == "below" else call.function.span
            evaluator.workspace.warn(
                span, message, "give what is possible, as in `support=[0, 60]`"
            )
    return QuantilesLaw(tuple(x for _, x in pairs), tuple(x for x, _ in pairs), lower, upper)


def _ends(reader: LawReader, value: Scalar) -> tuple[NodeId, NodeId]:
    """Intervals that are written here may overlap, so each stands as its two ends."""
    node, workspace = reader.measured(value, "quantile"), reader.evaluator.workspace
    leaves = [workspace.parameter_at(each) for each in workspace.leaves_in(node)]
    if leaves and all(each and each.enveloped for each in leaves):
        low, high = map(workspace.graph.constant, workspace.range_of(node))
        return low, high
    return node, node


COMPOUND_LAWS: Mapping[str, Constructor] = {
    **dict.fromkeys(COUNT_FORMS, _count),
    **dict.fromkeys(("discrete", "mixture"), _mixture),
    "max_of": partial(_extreme, 1),
    "min_of": partial(_extreme, -1),
    "quantiles": _quantiles,
}
