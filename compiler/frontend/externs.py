"""The `extern` statement, and calls of the black box that it declares."""

from functools import partial

from imprel.compiler.externs import Argument, Extern, Supplied
from imprel.compiler.frontend.arguments import named_arguments
from imprel.compiler.frontend.evaluator import Evaluator
from imprel.compiler.frontend.providers import provided
from imprel.compiler.frontend.units import PLAIN, Unit
from imprel.compiler.frontend.values import Function, Scalar, Value
from imprel.compiler.laws import Form
from imprel.dsl import syntax
from imprel.dsl.source import Fault
from imprel.dsl.suggestions import counted

_DIRECTIONS = {"increasing": 1, "decreasing": -1, None: None}


def compile_extern(evaluator: Evaluator, statement: syntax.ExternDefinition) -> None:
    workspace, name = evaluator.workspace, statement.name
    if not statement.arguments:
        raise Fault(name.span, "a black box needs at least one argument")
    units: dict[str, Unit] = {}
    for argument in statement.arguments:
        if argument.name.name in units:
            message = f"there are two arguments called `{argument.name.name}`"
            raise Fault(argument.name.span, message)
        units[argument.name.name] = _unit(evaluator, argument.unit)
    arguments = tuple(
        Argument(each.name.name, units[each.name.name].label, _DIRECTIONS[each.direction])
        for each in statement.arguments
    )
    result = _unit(evaluator, statement.unit)
    extern = Extern(name.name, arguments, result.label, Supplied())
    if statement.provider:
        extern = provided(evaluator, extern, statement.provider)
    workspace.externs.append(extern)
    workspace.define(name, Function(partial(_call, len(workspace.externs) - 1, units, result)))


def _unit(evaluator: Evaluator, text: syntax.UnitText | None) -> Unit:
    # Only a unit can stand here, so `m` is no slip for a mass `m`.
    return evaluator.unit(syntax.UnitText(text.span, text.factors, True)) if text else PLAIN


def _call(
    index: int, units: dict[str, Unit], result: Unit, caller: Evaluator, call: syntax.Call
) -> Value:
    names = tuple(units)
    if call.keywords:
        given = named_arguments(call, [Form(names)], names)
        values = [caller.scalar(given[name]) for name in names]
    else:
        lists = [caller.evaluate(each) for each in call.positional]
        values = [number for each in lists for number in caller.numbers_in(each)]
    if len(values) != len(names):
        wanted = counted(len(names), "argument")
        raise Fault(call.span, f"`{call.function.name}` takes {wanted}, not {len(values)}")
    pairs = zip(names, values, strict=True)
    nodes = [_converted(caller, call, name, value, units[name]).node for name, value in pairs]
    node = caller.graph.call(index, *nodes)
    caller.workspace.calls.setdefault(node, call.span)
    return Scalar(node, call.span, result)


def _converted(
    caller: Evaluator, call: syntax.Call, name: str, value: Scalar, unit: Unit
) -> Scalar:
    role = f"the argument `{name}` of `{call.function.name}`"
    if not unit.powers:
        fix = f"declare the unit that it takes, as in `{name}: {{{caller.shown(value).label}}}`"
        return caller.plain(value, role, fix)
    if value.unit.dimension != unit.dimension and not caller.fits_any_unit(value):
        raise Fault(value.span, f"{role} is {unit.description}, but {caller.describe(value)}")
    if not unit.dimension:
        caller.warn_if_bare(value, unit)
    return caller.convert(value, unit)
