"""The `extern` statement, which declares a black box and says what runs it."""

import math
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from imprel.compiler.data.observations import DataError
from imprel.compiler.data.runs import read_runs
from imprel.compiler.externs import Argument, Elsewhere, Extern, Output, PythonFile, Supplied
from imprel.compiler.frontend.arguments import distinct_names, named_arguments
from imprel.compiler.frontend.confinement import check_may_read
from imprel.compiler.frontend.evaluator import Evaluator
from imprel.compiler.frontend.programs import COMMAND, compile_command
from imprel.compiler.frontend.texts import as_text, as_texts, existing
from imprel.compiler.frontend.units import PLAIN, Unit, unit_from
from imprel.compiler.frontend.values import ExternFunction
from imprel.compiler.laws import Form
from imprel.dsl import syntax
from imprel.dsl.source import Fault, blamed_on
from imprel.dsl.suggestions import did_you_mean

_DIRECTIONS = {"increasing": 1, "decreasing": -1, None: None}
# Each kind of provider: its arguments, and the one that needs no name.
_PROVIDERS = {
    "python": (Form((), ("function", "vectorised", "timeout", "files")), "function"),
    "command": (COMMAND, "arguments"),
    "table": (Form(("file",), ("decimal", "encoding")), "file"),
}


def compile_extern(evaluator: Evaluator, statement: syntax.ExternDefinition) -> None:
    workspace, name = evaluator.workspace, statement.name
    if not statement.arguments:
        raise Fault(name.span, "a black box needs at least one argument")
    distinct_names(each.name for each in statement.arguments)
    units = {each.name.name: _unit(evaluator, each.unit) for each in statement.arguments}
    arguments = tuple(Argument(word, unit.label) for word, unit in units.items())
    results = tuple(_unit(evaluator, each.unit) for each in statement.outputs) or (PLAIN,)
    extern = Extern(name.name, arguments, _outputs(statement, results), Supplied())
    if statement.provider:
        extern = _provided(evaluator, extern, statement.provider)
    position = sum(len(each.outputs) for each in workspace.externs)
    workspace.externs.append(extern)
    workspace.define(name, ExternFunction(position, units, results))


def _outputs(statement: syntax.ExternDefinition, units: tuple[Unit, ...]) -> tuple[Output, ...]:
    function = statement.name.name
    shared = {each.name.name: _DIRECTIONS[each.direction] for each in statement.arguments}
    if not statement.outputs:
        return (Output(function, "", tuple(shared.values())),)
    outputs: list[Output] = []
    for at, (written, unit) in enumerate(zip(statement.outputs, units, strict=True), 1):
        name = function if len(units) == 1 else f"{function}[{at}]"
        if written.name:
            name = written.name.name
            if name in shared or name in (each.name for each in outputs):
                raise Fault(written.name.span, f"`{function}` already has a `{name}`")
        outputs.append(Output(name, unit.label, _directions(written, shared)))
    return tuple(outputs)


def _directions(
    output: syntax.ExternOutput, shared: dict[str, int | None]
) -> tuple[int | None, ...]:
    """A word after an argument holds for every output, and an output may add its own."""
    directions = dict(shared)
    for monotone in output.monotone:
        for argument in monotone.arguments:
            word, way = argument.name, _DIRECTIONS[monotone.direction]
            if word not in directions:
                message = f"the black box has no argument `{word}`"
                raise Fault(argument.span, message, did_you_mean(word, directions))
            if directions[word] not in (None, way):
                fix = "a word after an argument holds for every output; give each output its own"
                message = f"this output is declared both increasing and decreasing in `{word}`"
                raise Fault(argument.span, message, fix if shared[word] else None)
            directions[word] = way
    return tuple(directions.values())


def _unit(evaluator: Evaluator, text: syntax.UnitText | None) -> Unit:
    # Only a unit can stand here, so `m` is metres even if the model defines an `m`.
    return evaluator.unit(syntax.UnitText(text.span, text.factors, True)) if text else PLAIN


def _provided(evaluator: Evaluator, extern: Extern, call: syntax.Call) -> Extern:
    word = call.function.name
    if word not in _PROVIDERS:
        fix = did_you_mean(word, _PROVIDERS) or "a formula is defined with `fn`"
        message = "a black box is `python(...)`, `command(...)` or `table(...)`"
        raise Fault(call.function.span, message, fix)
    form, first = _PROVIDERS[word]
    if word == "command" and len(call.positional) > 1:
        fix = 'put them in a list: `command(("solver", "input.dat"))`'
        raise Fault(call.positional[1].span, "the program and its arguments go together", fix)
    given = named_arguments(call, [form], [first])
    if "timeout" in given:
        extern = replace(extern, timeout=_seconds(evaluator, given["timeout"]))
    folder = evaluator.workspace.folder or Path.cwd()
    if word == "python":
        return _python(extern, given, folder)
    if word == "table":
        file = as_text(given["file"])
        check_may_read(evaluator.workspace, folder / file.value, file.span)
        return replace(extern, provider=_table(extern, given, folder))
    return replace(extern, provider=compile_command(evaluator, extern, given, folder, call.span))


def _python(extern: Extern, given: dict[str, syntax.Expression], folder: Path) -> Extern:
    if flag := given.get("vectorised"):
        if flag.span.text.lower() not in ("true", "false"):
            raise Fault(flag.span, "`vectorised` is `true` or `false`")
        extern = replace(extern, vectorised=flag.span.text.lower() == "true")
    if "function" not in given:
        if "files" in given:
            raise Fault(given["files"].span, "`files` goes with a function that a file defines")
        return extern
    place = as_text(given["function"])
    file, _, function = place.value.rpartition(":")
    if not (file and function.isidentifier()):
        fix = 'write `python("solver.py:deflection")`'
        raise Fault(place.span, "this must name a file and a function in it", fix)
    files = tuple(existing(folder, each.value, each.span) for each in as_texts(given.get("files")))
    return replace(extern, provider=PythonFile(existing(folder, file, place.span), function, files))


def _table(extern: Extern, given: dict[str, syntax.Expression], folder: Path) -> Elsewhere:
    file, decimal = as_text(given["file"]), None
    if "decimal" in given and (decimal := as_text(given["decimal"]).value) not in (".", ","):
        raise Fault(given["decimal"].span, '`decimal` is "." or ","')
    encoding = as_text(given["encoding"]).value if "encoding" in given else None
    table = Elsewhere(folder / file.value, decimal, encoding)
    # Each solve reads it afresh. This reading is for the errors, which get a place in the model.
    with blamed_on(file.span, DataError, f"`{file.value}`: "):
        read_runs(table, extern.columns, len(extern.arguments))
    return table


def _seconds(evaluator: Evaluator, expression: syntax.Expression) -> float:
    value = evaluator.attach(evaluator.scalar(expression), unit_from([("s", Fraction(1))]))
    seconds = evaluator.constant(value, "a timeout")
    if not 0 < seconds < math.inf:
        raise Fault(expression.span, "a timeout must be above zero, and finite")
    return seconds
