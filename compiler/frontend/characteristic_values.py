"""Lists of quantiles and of their probabilities, as laws are given by them."""

from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.frontend.arguments import named_arguments
from imprel.compiler.frontend.evaluator import Evaluator
from imprel.compiler.frontend.law_reader import LawReader
from imprel.compiler.frontend.values import Data, Scalar
from imprel.compiler.laws import Form, unit_power
from imprel.compiler.laws.families import FAMILIES
from imprel.compiler.model import Characteristic
from imprel.dsl import syntax
from imprel.dsl.source import Fault
from imprel.dsl.suggestions import counted, listing

_SECOND = ("quantile2", "at2")


def listed(evaluator: Evaluator, expression: syntax.Expression) -> list[Scalar]:
    """A number, a list of them, or data."""
    value = evaluator.evaluate(expression)
    if not isinstance(value, Data):
        return list(evaluator.numbers_in(value))
    value.observations.require_exact(value.span)
    evaluator.workspace.spend(len(value.observations), expression.span)
    nodes = map(evaluator.graph.constant, value.observations.values.tolist())
    return [Scalar(node, value.span, value.unit) for node in nodes]


def level_of(evaluator: Evaluator, value: Scalar) -> float:
    role = "the probability of a quantile"
    level = evaluator.constant(evaluator.plain(value, role, "leave the unit out"), role)
    if not 0 < level < 1:
        fix = f"write `{level / 100:g}` or `{level:g} %`" if 1 < level < 100 else None
        raise Fault(value.span, f"{role} is above 0 and below 1, but this is {level:g}", fix)
    return level


def levels_of(evaluator: Evaluator, expression: syntax.Expression, count: int) -> list[float]:
    if isinstance(expression, syntax.Interval):
        raise Fault(
            expression.span, "square brackets make an interval", "a list goes in round ones"
        )
    levels = [level_of(evaluator, each) for each in listed(evaluator, expression)]
    if len(levels) != count or not count:
        message = (
            f"there is one probability for each of {counted(count, 'quantile')}, not {len(levels)}"
        )
        raise Fault(expression.span, message)
    return levels


def by_quantiles(reader: LawReader, call: syntax.Call) -> dict[str, NodeId]:
    """The arguments of a family that is given by one quantile or by two."""
    family, evaluator = call.function.name, reader.evaluator
    forms = FAMILIES[family].quantile_forms
    written = [
        Form(tuple(x for x in each.required if x not in _SECOND), each.optional) for each in forms
    ]
    given = named_arguments(call, list(dict.fromkeys(written)))
    values = listed(evaluator.within(label=f"{reader.name}.quantile"), given.pop("quantile"))
    at = given.pop("at")
    if len(values) > 2:
        fix = "for every distribution that has them, write `quantiles((12, 20, 35), at=(...))`"
        raise Fault(values[0].span, "a family takes one quantile or two", fix)
    levels = levels_of(evaluator, at, len(values))
    if len(set(levels)) < len(levels):
        raise Fault(at.span, "the two quantiles are at the same probability")
    nodes = {}
    for suffix, (level, value) in zip(
        ("", "2"), sorted(zip(levels, values, strict=True)), strict=False
    ):
        nodes[f"quantile{suffix}"] = reader.measured(value, "quantile")
        nodes[f"at{suffix}"] = evaluator.graph.constant(level)
        # Inside `max_of` or a mixture, it is a quantile of something else.
        own = (
            reader.is_whole
            and value.unit.zero is None
            and not evaluator.workspace.is_random(value.node)
        )
        if own and not (reader.trailing and reader.trailing.zero is not None):
            found = Characteristic(reader.name, level, nodes[f"quantile{suffix}"])
            evaluator.workspace.characteristics.append(found)
    nodes |= {name: reader.argument(each, name, unit_power(name)) for name, each in given.items()}
    if not any(form.accepts(nodes) for form in forms):
        spreads = [
            each.required[-1] for each in forms if len(each.required) == len(forms[0].required)
        ]
        fix = f"give one quantile with {listing(spreads)}, or two with no spread"
        problem = (
            "needs a spread beside one quantile"
            if len(values) == 1
            else "is fixed by two quantiles"
        )
        raise Fault(call.span, f"`{family}` {problem}", fix)
    return nodes
