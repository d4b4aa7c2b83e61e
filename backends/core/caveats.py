"""The sentences in which a result says what it rests on and what to beware of."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from imprel.backends.core.estimate import Doubt, Estimate
from imprel.backends.core.parameters import name_some
from imprel.backends.core.problem import Problem, Side
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.expressions.graph import NodeId, between
from imprel.compiler.expressions.operations import Op
from imprel.dsl.suggestions import abridged

_MOST_INPUTS_SHOWN = 6


def describe_undefined(problem: Problem, witness: Sequence[float]) -> str:
    """As in "`sqrt(-0.3)` in `g`, at x = -0.3"."""
    labelled = zip(problem.input_labels, witness, strict=True)
    point = [f"{name} = {value:.4g} {unit}".rstrip() for (name, unit), value in labelled]
    if problem.externs:
        shown = abridged(point, _MOST_INPUTS_SHOWN)
        return f"the case {shown}" if shown else "every case"
    graph, node = problem.model.graph, problem.quantity.node
    roots = [node, *problem.model.observed]
    needed = between(graph.nodes, problem.inputs, roots) + problem.inputs
    program = Program(graph.nodes, problem.inputs, needed)
    values = dict(zip(needed, program.evaluate([np.array(each) for each in witness]), strict=True))
    names = {each.node: each.name for each in reversed(problem.model.quantities)}
    owners = {node: x.text for x in problem.model.observations for node in x.nodes}
    node = next((each for each in roots if np.isnan(values[each])), node)
    owner = owners.get(node, problem.quantity.name)
    while (source := _undefined_argument(problem, node, values)) is not None:
        node = source
        owner = names.get(node, owner)

    op, arguments, _ = graph.nodes[node]
    operands = [f"{float(values[argument]):.4g}" for argument in arguments]
    operation = (
        f"{op.value}({', '.join(operands)})"
        if op.value.isalnum()
        else f" {op.value} ".join(f"({each})" if each[0] == "-" else each for each in operands)
    )
    involved = set(graph.reachable([node]))
    inputs = [each for leaf, each in zip(problem.inputs, point, strict=True) if leaf in involved]
    at = f", at {', '.join(inputs[:_MOST_INPUTS_SHOWN])}" if inputs else ""
    return f"`{operation}` in `{owner}`{at}"


def _undefined_argument(
    problem: Problem, node: NodeId, values: dict[NodeId, np.ndarray]
) -> NodeId | None:
    op, arguments, _ = problem.model.graph.nodes[node]
    if op is Op.IF and not np.isnan(values[arguments[0]]):
        arguments = (arguments[1] if values[arguments[0]] else arguments[2],)
    return next((argument for argument in arguments if np.isnan(values[argument])), None)


COUNTED_BOTH_WAYS = "such outcomes count as safe in the lower bound and as failed in the upper"


def on_range(problem: Problem, spared: Collection[str] = ()) -> list[str]:
    """The envelopes of the `spared` variables were not used."""
    sentences = []
    if not problem.range.proved:
        sentences.append("The range over each box comes from a search, which can miss an extreme.")
    return sentences + on_envelopes([x for x in problem.searched_envelopes if x not in spared])


def on_envelopes(names: Sequence[str]) -> list[str]:
    return [f"The envelope of {name_some(names)} comes from a numerical search."] if names else []


def on_methods(estimates: Mapping[Side, Estimate]) -> list[str]:
    return [f"{side.value.title()} bound: {estimates[side].method}." for side in Side]


def on_no_failure(side: Side, estimate: Estimate) -> list[str]:
    seen = f"no failure was seen for the {side.value} bound"
    if estimate.doubt.undecided:
        return []
    if estimate.impossible:
        return [f"{seen}: no box can fail {'in whole' if side is Side.LOWER else 'at all'}"]
    told = estimate.sampled and estimate.is_informed and estimate.ci[1] > 0
    return [f"{seen}; it may be as large as {min(estimate.ci[1], 1):.2g}"] * told


def on_negligible(lower: Estimate) -> str:
    return (
        f"the lower bound is known only to lie between {max(lower.ci[0], 0):.2g} and "
        f"{lower.ci[1]:.2g}, which is negligible beside the upper; {lower.shortfall}"
    )


def on_relaxation(names: Sequence[str]) -> list[str]:
    if not names:
        return []
    return [
        f"relaxed: what is known of {name_some(names)} is replaced by an envelope, so the bounds "
        "are wider than the model's own"
    ]


def on_refuted(problem: Problem) -> list[str]:
    return [
        f"{claim} disagreed with the formula as written, so the answer was found without it; "
        "this is a fault in imprel, so please report the model"
        for claim in sorted(problem.refuted)
    ]


def on_undefined(problem: Problem, doubt: Doubt, consequence: str) -> list[str]:
    if not doubt.undefined or doubt.witness is None:
        return []
    return [
        f"{subject_of_undefined(problem)} is undefined with probability about "
        f"{doubt.undefined:.2g}, as in {describe_undefined(problem, doubt.witness)}; {consequence}"
    ]


def subject_of_undefined(problem: Problem) -> str:
    name = f"`{problem.quantity.name}`"
    return f"{name} or an observation" if problem.model.observations else name
