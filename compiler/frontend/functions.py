"""The built-in functions, and the size of a model's own."""

from collections.abc import Callable
from fractions import Fraction
from functools import partial, reduce

from imprel.compiler.arrays import Ends
from imprel.compiler.data.observations import DataError, Observations
from imprel.compiler.expressions.operations import Op
from imprel.compiler.frontend import units
from imprel.compiler.frontend.arguments import named_arguments, unnamed_arguments
from imprel.compiler.frontend.data import as_data, confidence_of
from imprel.compiler.frontend.defined import defined
from imprel.compiler.frontend.evaluator import BuiltIn, Evaluator
from imprel.compiler.frontend.interpolation import interp
from imprel.compiler.frontend.quantile_function import quantile
from imprel.compiler.frontend.temperatures import refuse_temperature
from imprel.compiler.frontend.values import (
    Condition,
    Data,
    Function,
    OwnFunction,
    Scalar,
    Value,
    as_condition,
    as_scalar,
)
from imprel.compiler.frontend.workspace import Workspace
from imprel.compiler.laws import Form
from imprel.compiler.laws.confidence import mean_interval, sd_interval
from imprel.dsl import syntax
from imprel.dsl.limits import MAX_EXPANSION
from imprel.dsl.source import Fault, blamed_on


def _of_plain_number(op: Op, evaluator: Evaluator, call: syntax.Call) -> Value:
    (argument,) = unnamed_arguments(call, [1])
    value = evaluator.plain(evaluator.scalar(argument), f"the argument of `{op.value}`")
    unit = units.RADIAN if op in (Op.ASIN, Op.ACOS, Op.ATAN) else value.unit
    return Scalar(evaluator.apply(op, call.span, value.node), call.span, unit)


def _of_any_unit(op: Op, power: Fraction, evaluator: Evaluator, call: syntax.Call) -> Value:
    (argument,) = unnamed_arguments(call, [1])
    value = evaluator.scalar(argument)
    refuse_temperature(value, f"the argument of `{op.value}`")
    unit = units.power_of(value.unit, power)
    return Scalar(evaluator.apply(op, call.span, value.node), call.span, unit)


def _atan2(evaluator: Evaluator, call: syntax.Call) -> Value:
    sides = [evaluator.scalar(each) for each in unnamed_arguments(call, [2])]
    y, x = evaluator.in_one_unit(_from_zero(sides, call), "take `atan2` of")
    return Scalar(evaluator.apply(Op.ATAN2, call.span, y.node, x.node), call.span, units.RADIAN)


def _if(evaluator: Evaluator, call: syntax.Call) -> Value:
    test, *written = unnamed_arguments(call, [3])
    condition = evaluator.condition(test).node
    truth = evaluator.graph.value_of(condition)
    branches = [
        _untaken(evaluator, branch) if truth == skipped else evaluator.evaluate(branch)
        for skipped, branch in zip((0, 1), written, strict=True)
    ]
    if isinstance(branches[0], Condition):
        nodes = [as_condition(branch).node for branch in branches]
        return Condition(evaluator.apply(Op.IF, call.span, condition, *nodes), call.span)
    first, second = evaluator.in_one_unit(list(map(as_scalar, branches)), "choose between")
    node = evaluator.apply(Op.IF, call.span, condition, first.node, second.node)
    return Scalar(node, call.span, first.unit)


def _untaken(evaluator: Evaluator, branch: syntax.Expression) -> Value:
    """A stand-in with the branch's type and unit, for its value may be undefined."""
    value = evaluator.within(dormant=True).evaluate(branch)
    if isinstance(value, Scalar) and not evaluator.fits_any_unit(value):
        return value._replace(node=evaluator.graph.constant(1))
    return value


def _terms(evaluator: Evaluator, call: syntax.Call, skip: int = 0) -> list[Scalar]:
    """The arguments, with lists and comprehensions spread out."""
    values = [evaluator.evaluate(argument) for argument in unnamed_arguments(call)[skip:]]
    return _from_zero([term for value in values for term in evaluator.numbers_in(value)], call)


def _from_zero(terms: list[Scalar], call: syntax.Call) -> list[Scalar]:
    for term in terms:
        refuse_temperature(term, f"an argument of `{call.function.name}`")
    return terms


def _some(evaluator: Evaluator, call: syntax.Call, parts: list[Scalar]) -> list[Scalar]:
    if parts:
        return parts
    if evaluator.scope.dormant:
        return [Scalar(evaluator.graph.constant(0), call.span)]
    raise Fault(call.span, f"`{call.function.name}` has nothing to choose from here")


def _folded(op: Op, evaluator: Evaluator, call: syntax.Call, terms: list[Scalar]) -> Scalar:
    node = evaluator.fold(op, [term.node for term in terms], call.span)
    return Scalar(node, call.span, terms[0].unit)


def _sum(evaluator: Evaluator, call: syntax.Call) -> Value:
    terms = _terms(evaluator, call) or [Scalar(evaluator.graph.constant(0), call.span)]
    return _folded(Op.ADD, evaluator, call, evaluator.in_one_unit(terms, "add"))


def _prod(evaluator: Evaluator, call: syntax.Call) -> Value:
    one = Scalar(evaluator.graph.constant(1), call.span)
    return reduce(evaluator.multiply, _terms(evaluator, call), one)


def _extreme(op: Op, evaluator: Evaluator, call: syntax.Call) -> Value:
    values = [evaluator.evaluate(argument) for argument in unnamed_arguments(call)]
    values = [_end_of(op, evaluator, each) if isinstance(each, Data) else each for each in values]
    parts = _some(evaluator, call, [term for each in values for term in evaluator.numbers_in(each)])
    return _folded(op, evaluator, call, evaluator.in_one_unit(parts, "compare"))


def _end_of(op: Op, evaluator: Evaluator, data: Data) -> Scalar:
    data.observations.require_exact(data.span)
    end = data.observations.ordered[0 if op is Op.MIN else -1]
    return Scalar(evaluator.graph.constant(end), data.span, data.unit)


def _hypot(evaluator: Evaluator, call: syntax.Call) -> Value:
    sides = evaluator.in_one_unit(
        _some(evaluator, call, _terms(evaluator, call)), "take `hypot` of"
    )
    length = _folded(Op.HYPOT, evaluator, call, sides)
    if len(sides) > 1:
        return length
    return length._replace(node=evaluator.apply(Op.ABS, call.span, length.node))


def _system_parts(evaluator: Evaluator, call: syntax.Call, skip: int = 0) -> list[Scalar]:
    """Only the sign of each part matters, so their dimensions may differ."""
    parts = _some(evaluator, call, _terms(evaluator, call, skip))
    if len({(part.unit.dimension, part.unit.rotations) for part in parts}) == 1:
        return evaluator.in_one_unit(parts, "compare")
    return [part._replace(unit=units.MIXED) for part in parts]


def _system(op: Op, evaluator: Evaluator, call: syntax.Call) -> Value:
    return _folded(op, evaluator, call, _system_parts(evaluator, call))


def _at_least(evaluator: Evaluator, call: syntax.Call) -> Value:
    first, *others = unnamed_arguments(call)
    if not others:
        raise Fault(call.span, "`at_least` takes a count and then the parts")
    count = evaluator.integer(first, "the count in `at_least`")
    parts = _system_parts(evaluator, call, skip=1)
    if not 1 <= count <= len(parts):
        if not evaluator.scope.dormant:
            message = f"the count must be from 1 to {len(parts)}, the number of parts"
            raise Fault(first.span, message)
        count = 1
    nodes = [evaluator.graph.constant(count), *(part.node for part in parts)]
    return Scalar(evaluator.apply(Op.RANK, call.span, *nodes), call.span, parts[0].unit)


def _misplaced_read(_evaluator: Evaluator, call: syntax.Call) -> Value:
    fix = f"write `data name = {call.span.quote}`, with any unit after it, and use the name here"
    raise Fault(call.span, "`read` stands alone in a `data` statement", fix)


def _statistic(name: str, evaluator: Evaluator, call: syntax.Call) -> Value:
    (argument,) = unnamed_arguments(call, [1])
    data = as_data(evaluator, evaluator.evaluate(argument))
    with blamed_on(call.span, DataError):
        value = getattr(data.observations, name)
    unit = units.difference(data.unit) if name == "sd" else data.unit
    return Scalar(evaluator.graph.constant(value), call.span, unit)


def _confidence_interval(
    find: Callable[[Observations, float], Ends], evaluator: Evaluator, call: syntax.Call
) -> Value:
    given = named_arguments(call, [Form(("data",), ("confidence",))], ["data"])
    data = as_data(evaluator, evaluator.evaluate(given["data"]))
    with blamed_on(call.span, DataError):
        ends = find(data.observations, 1 - confidence_of(evaluator, given.get("confidence")))
    unit = units.difference(data.unit) if find is sd_interval else data.unit
    return evaluator.parameter(ends, unit, call.span)


_OF_PLAIN_NUMBERS = (
    *(Op.EXP, Op.LOG, Op.LOG10, Op.SIN, Op.COS, Op.TAN, Op.ASIN, Op.ACOS, Op.ATAN),
    *(Op.SINH, Op.COSH, Op.TANH, Op.ERF, Op.PHI),
)

BUILT_IN: dict[str, BuiltIn] = {
    **{op.value: partial(_of_plain_number, op) for op in _OF_PLAIN_NUMBERS},
    "sqrt": partial(_of_any_unit, Op.SQRT, Fraction(1, 2)),
    "abs": partial(_of_any_unit, Op.ABS, Fraction(1)),
    "sign": partial(_of_any_unit, Op.SIGN, Fraction(0)),
    "atan2": _atan2,
    "if": _if,
    "defined": defined,
    "sum": _sum,
    "prod": _prod,
    "min": partial(_extreme, Op.MIN),
    "max": partial(_extreme, Op.MAX),
    "hypot": _hypot,
    "series": partial(_system, Op.MIN),
    "parallel": partial(_system, Op.MAX),
    "at_least": _at_least,
    "interp": interp,
    "quantile": quantile,
    "read": _misplaced_read,
    "mean": partial(_statistic, "mean"),
    "sd": partial(_statistic, "sd"),
    "mean_ci": partial(_confidence_interval, mean_interval),
    "sd_ci": partial(_confidence_interval, sd_interval),
}


def own_function(workspace: Workspace, definition: syntax.FunctionDefinition) -> OwnFunction:
    size, waiting = 1, list[syntax.Syntax]([definition.body])
    while waiting:
        node = waiting.pop()
        symbol = workspace.symbols.get(node.function.name) if type(node) is syntax.Call else None
        if symbol and isinstance(symbol.meaning, Function):
            size += symbol.meaning.size
        size += isinstance(node, syntax.Number | syntax.Chain | syntax.Call)
        # A range may be empty, so the body of a loop is not sure to be written out.
        if not isinstance(node, syntax.Comprehension):
            waiting += syntax.children(node)
    return OwnFunction(definition, min(size, MAX_EXPANSION + 1))
