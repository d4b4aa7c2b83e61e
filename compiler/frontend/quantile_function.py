"""`quantile(law_or_variable, p)`: a characteristic value."""

import math

import numpy as np
from scipy import special

from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.terms import Term
from imprel.compiler.frontend.arguments import named_arguments
from imprel.compiler.frontend.characteristic_values import level_of
from imprel.compiler.frontend.conditional import as_formula
from imprel.compiler.frontend.evaluator import Evaluator
from imprel.compiler.frontend.law_reader import LawReader, VariableUnit
from imprel.compiler.frontend.laws import LAWS
from imprel.compiler.frontend.lowering import Lowering
from imprel.compiler.frontend.units import PLAIN, Unit
from imprel.compiler.frontend.values import Scalar, Value
from imprel.compiler.laws import Form, Law
from imprel.compiler.laws.numerics import LARGEST
from imprel.compiler.laws.own_quantile import OwnQuantile
from imprel.compiler.model import Characteristic
from imprel.dsl import syntax
from imprel.dsl.source import Fault

# A staircase is read this far below the score, so that a step which is exactly there is reached.
_BELOW_A_STEP = 1e-9


def quantile(evaluator: Evaluator, call: syntax.Call) -> Value:
    workspace = evaluator.workspace
    given = named_arguments(call, [Form(("law", "at"))], ["law", "at"])
    level = level_of(evaluator, evaluator.scalar(given["at"]))
    law, unit, is_variable = _law_of(evaluator, given["law"])
    if law is None or any(map(workspace.is_random, law.nodes)):
        message = f"`{given['law'].span.quote}` is not a law or a variable with a law of its own"
        raise Fault(given["law"].span, message, "`imprel cdf` gives the quantiles of a formula")
    envelope = law.bind_pbox(workspace.range_of)
    score = float(special.ndtri(level)) - (_BELOW_A_STEP if envelope.is_staircase else 0.0)
    low, high = (float(end[0]) for end in envelope.cut(np.array([score])))
    if max(-low, high) >= LARGEST or math.isnan(low + high):
        raise Fault(call.span, "nothing bounds this quantile", "give the law a `support=`")
    if is_variable and law.precise and low < high and not evaluator.scope.dormant:
        lowering = Lowering(workspace, evaluator.scope.label, unit.label, call)
        found = Scalar(_at_own_parameters(lowering, law, score).node, call.span, unit)
    else:
        found = evaluator.parameter((low, high), unit, call.span)
    owners = (each.name for each in workspace.variables if each.law is law)
    if (name := next(owners, None)) and unit.zero is None and not evaluator.scope.dormant:
        workspace.characteristics.append(Characteristic(name, level, found.node))
    return found


def _at_own_parameters(lowering: Lowering, law: Law, score: float) -> Term:
    """A formula of the parameters where the law has one, since that can stand wherever they can."""
    try:
        return as_formula(lowering, law, lowering.number(score))
    except Fault:
        return lowering.helper("quantile", OwnQuantile(law, score), lowering.unit)


def _law_of(evaluator: Evaluator, written: syntax.Expression) -> tuple[Law | None, Unit, bool]:
    """The law, its unit, and whether it is that of a variable."""
    measure, workspace = VariableUnit(), evaluator.workspace
    reader = LawReader(
        LAWS, evaluator, evaluator.scope.label, measure, path=("quantile",)
    ).enveloping_quietly()
    if reader.is_law(written):
        law = reader.as_pbox(written)
        return law, measure.settled() or PLAIN, False
    value = evaluator.scalar(written)
    op, _, index = evaluator.graph.nodes[value.node]
    if derived := workspace.derived.get(value.node):
        return derived.law, value.unit, True
    return (workspace.variables[int(index)].law if op is Op.VARIABLE else None), value.unit, True
