"""The `observe` statement: a condition that is known to hold, or readings with their error law."""

from functools import reduce

import numpy as np

from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.terms import Term
from imprel.compiler.frontend.evaluator import Evaluator
from imprel.compiler.frontend.law_reader import LawReader, VariableUnit
from imprel.compiler.frontend.laws import LAWS
from imprel.compiler.frontend.log_densities import density_of, family_of
from imprel.compiler.frontend.lowering import Lowering
from imprel.compiler.frontend.units import UnitRangeError
from imprel.compiler.frontend.values import Condition, Data, Scalar
from imprel.compiler.laws import FamilyLaw, Law
from imprel.compiler.laws.densities import Density, log, total
from imprel.compiler.laws.subdivided import undivided
from imprel.compiler.model import Observation
from imprel.dsl import syntax
from imprel.dsl.source import Fault, blamed_on

# About the terms in the density of one reading.
_TERMS_OF_A_READING = 20


def compile_observation(evaluator: Evaluator, statement: syntax.Observe) -> None:
    workspace = evaluator.workspace
    evaluator = evaluator.within(label=f"observation{len(workspace.observations) + 1}")
    if statement.law:
        found = _of_readings(evaluator, statement, statement.law)
    elif isinstance(value := evaluator.evaluate(statement.subject), Condition):
        found = _observation(statement, value.node)
    else:
        fix = "write `observe R > 85`, or with an error law `observe 4.1 ~ normal(mean=d, sd=0.3)`"
        raise Fault(value.span, f"`{value.span.quote}` is not a condition", fix)
    condition = found.condition
    is_formula = condition is not None and not workspace.call_in(condition)
    if is_formula and condition is not None and workspace.range_of(condition) == (0, 0):
        raise Fault(statement.span, "this observation is impossible in the model", found.remedy)
    if not any(map(workspace.is_random, found.nodes)):
        message = "this observation mentions no variable, and parameters are not updated"
        fix = "to learn about a number, give it a law with `~`; to limit it, narrow its interval"
        raise Fault(statement.span, message, fix)
    workspace.observations.append(found)


def _observation(
    statement: syntax.Observe,
    condition: NodeId | None,
    log_likelihood: NodeId | None = None,
    misfit: NodeId | None = None,
    readings: int = 0,
) -> Observation:
    span = statement.span
    return Observation(span.text, span.place, condition, log_likelihood, misfit, readings)


def _of_readings(
    evaluator: Evaluator, statement: syntax.Observe, written: syntax.Expression
) -> Observation:
    workspace, label = evaluator.workspace, evaluator.scope.label
    reader = LawReader(LAWS, evaluator, label, VariableUnit())
    with blamed_on(written.span, UnitRangeError):
        law = reader.law(written)
    call = syntax.bare(written)
    assert isinstance(call, syntax.Call)
    lowering, value = Lowering(workspace, label, "", call), evaluator.evaluate(statement.subject)
    if isinstance(value, Data):
        count = len(value.observations)
        densities = _of_data(reader, lowering, law, value)
    else:
        readings = [_reading(reader, lowering, each) for each in evaluator.numbers_in(value)]
        workspace.spend(_TERMS_OF_A_READING * len(readings), statement.span)
        count, densities = len(readings), [(1, density_of(lowering, law, x)) for x in readings]
    reader.measure.settled()
    zero = lowering.number(0)
    logs = [x * copies for copies, each in densities for x in each.logs]
    varying = [each for each in logs if workspace.is_random(each.node)]
    inside = {x for _, each in densities for x in each.inside if not (x.value or 0) > 0}
    tests = [zero.apply(Op.LESS, each) for each in sorted(inside, key=lambda x: x.node)]
    squares = [each.score**2 * copies for copies, each in densities if each.score]
    return _observation(
        statement,
        reduce(lambda a, b: a.apply(Op.AND, b), tests).node if tests else None,
        total(varying).node if varying else None,
        total([zero, *squares]).node,
        count,
    )


def _reading(reader: LawReader, lowering: Lowering, value: Scalar) -> Term:
    if lowering.workspace.is_random(value.node):
        fix = f"put what was read first: `observe 4.1 ~ normal(mean={value.span.quote}, sd=0.3)`"
        raise Fault(value.span, f"`{value.span.quote}` is random, and a reading is a number", fix)
    return lowering.term(reader.measured(value, "reading"))


def _of_data(
    reader: LawReader, lowering: Lowering, law: Law, data: Data
) -> list[tuple[int, Density]]:
    """Each density with its number of copies."""
    graph, found = reader.evaluator.graph, data.observations
    every = np.concatenate([found.values, found.above, found.below])
    ends = [float(every.min()), float(every.max())]
    nodes = (reader.measured(Scalar(graph.constant(x), data.span, data.unit), "data") for x in ends)
    converted = [graph.value_of(each) or 0.0 for each in nodes]

    def in_unit(values: Floats) -> Floats:
        return values if converted == ends else np.asarray(np.interp(values, ends, converted))

    def distinct(values: Floats) -> list[tuple[int, Term]]:
        numbers, copies = np.unique(in_unit(values), return_counts=True)
        lowering.workspace.spend(_TERMS_OF_A_READING * len(numbers), data.span)
        return list(zip(copies.tolist(), map(lowering.number, numbers.tolist()), strict=True))

    densities = _in_sum(lowering, law, in_unit(found.values)) or [
        (copies, density_of(lowering, law, each)) for copies, each in distinct(found.values)
    ]
    for sign, limits in ((-1, found.above), (1, found.below)):
        for copies, limit in distinct(limits):
            score = family_of(lowering, law).score_of(limit) * sign
            chance = log(score.apply(Op.PHI))
            densities.append((copies, Density([chance], (), score.apply(Op.MIN, 0))))
    return densities


def _in_sum(lowering: Lowering, law: Law, values: Floats) -> list[tuple[int, Density]] | None:
    """Normal readings, or lognormal ones, tell only their mean and their sum of squares."""
    inner = undivided(law)
    family = inner.family if isinstance(inner, FamilyLaw) else None
    if not (family == "normal" or (family == "lognormal" and values.min() > 0)):
        return None
    member, zero = family_of(lowering, law), lowering.number(0)
    centre, sd = zero.of(member.loc), zero.of(member.scale)
    if family == "lognormal":
        values, centre, sd = np.log(values), log(sd), zero.of(member.arguments["log_sd"])
    off = ((centre - float(values.mean())) / sd) ** 2
    scatter = float(values.var()) / sd**2
    # It is greatest at the readings' own sd, which interval arithmetic would not show.
    most = -0.5 - log(zero.of(float(values.std())))
    logs = [off / -2, (scatter / -2 - log(sd)).apply(Op.MIN, most)]
    return [(len(values), Density(logs, (), (off + scatter).apply(Op.SQRT)))]
