"""The `extern` statement, which declares a black box and says what runs it."""

import math
from collections.abc import Collection
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import TypeAlias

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

# By the name of each argument.
_Directions: TypeAlias = dict[str, int | None]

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
    distinct_names(syntax.name_of(each.target) for each in statement.arguments)
    units = tuple(_unit(evaluator, each.unit) for each in statement.arguments)
    arguments, shared = [], {}
    for written, unit in zip(statement.arguments, units, strict=True):
        for label, vector in _declared(evaluator, written.target):
            arguments.append(Argument(label, unit.label, vector))
            shared[label] = _DIRECTIONS[written.direction]
    results = tuple(_unit(evaluator, each.unit) for each in statement.outputs) or (PLAIN,)
    outputs = _outputs(evaluator, statement, results, shared)
    extern = Extern(name.name, tuple(arguments), outputs, Supplied())
    if statement.provider:
        extern = _provided(evaluator, extern, statement.provider)
    position = sum(2 * len(each.outputs) for each in workspace.externs)
    workspace.externs.append(extern)
    workspace.define(name, ExternFunction(extern, position, units, results))


def _declared(
    evaluator: Evaluator, target: syntax.Name | syntax.Indexed
) -> list[tuple[str, str | None]]:
    """The name of each number in `q` or `x[1..n]`, and that of the vector which holds it."""
    if isinstance(target, syntax.Name):
        return [(target.name, None)]
    name, (index, *others) = target.base.name, target.indices
    steps = evaluator.steps(index) if isinstance(index, syntax.IndexRange) and not others else None
    if not steps or steps.start != 1:
        message = "a vector of a black box has one index, which runs from 1 to its length"
        raise Fault(target.span, message, f"write `{name}[1..n]`")
    return [(f"{name}[{step}]", name) for step in steps]


def _outputs(
    evaluator: Evaluator,
    statement: syntax.ExternDefinition,
    units: tuple[Unit, ...],
    shared: _Directions,
) -> tuple[Output, ...]:
    function = statement.name.name
    if not statement.outputs:
        return (Output(function, "", tuple(shared.values())),)
    taken = {syntax.name_of(each.target).name for each in statement.arguments} | set(shared)
    outputs: list[Output] = []
    for at, (written, unit) in enumerate(zip(statement.outputs, units, strict=True), 1):
        numbers: list[tuple[str, str | None]]
        if written.target:
            numbers = _declared(evaluator, written.target)
            names = [syntax.name_of(written.target).name, *(label for label, _ in numbers)]
        else:
            numbers = [(function if len(units) == 1 else f"{function}[{at}]", None)]
            names = [numbers[0][0]] if len(units) > 1 else []
        if repeated := [each for each in names if each in taken]:
            span = (written.target or written).span
            raise Fault(span, f"`{function}` already has a `{repeated[0]}`")
        taken.update(names)
        directions = _directions(evaluator, written, shared)
        outputs += [Output(label, unit.label, directions, vector) for label, vector in numbers]
    return tuple(outputs)


def _directions(
    evaluator: Evaluator, output: syntax.ExternOutput, shared: _Directions
) -> tuple[int | None, ...]:
    """A word after an argument holds for every output, and an output may add its own."""
    directions = dict(shared)
    for monotone in output.monotone:
        way = _DIRECTIONS[monotone.direction]
        for argument in monotone.arguments:
            for word in _meant(evaluator, argument, shared):
                if directions[word] not in (None, way):
                    fix = (
                        "a word after an argument holds for every output; give each output its own"
                    )
                    message = f"this output is declared both increasing and decreasing in `{word}`"
                    raise Fault(argument.span, message, fix if shared[word] else None)
                directions[word] = way
    return tuple(directions.values())


def _meant(
    evaluator: Evaluator, reference: syntax.Name | syntax.Indexed, known: Collection[str]
) -> list[str]:
    """The arguments that `q`, a whole vector `x`, `x[2]` or `x[2..5]` stands for."""
    name = syntax.name_of(reference).name
    if isinstance(reference, syntax.Name):
        words = [each for each in known if each.partition("[")[0] == name] or [name]
    else:
        index, *others = reference.indices
        if others:
            raise Fault(others[0].span, f"too many indices for `{name}`")
        if isinstance(index, syntax.IndexRange):
            words = [f"{name}[{step}]" for step in evaluator.steps(index)]
        else:
            words = [f"{name}[{evaluator.integer(index, 'an index')}]"]
    if unknown := [each for each in words if each not in known]:
        fix = did_you_mean(name, {each.partition("[")[0] for each in known} - {name})
        raise Fault(reference.span, f"the black box has no argument `{unknown[0]}`", fix)
    return words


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
