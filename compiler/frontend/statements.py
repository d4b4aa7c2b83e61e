"""What each kind of statement adds to the model."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from imprel.compiler.frontend import names
from imprel.compiler.frontend.arguments import distinct_names
from imprel.compiler.frontend.conditional import as_formula, is_wider_as_a_pbox
from imprel.compiler.frontend.copulas import compile_copula
from imprel.compiler.frontend.data import compile_data
from imprel.compiler.frontend.evaluator import Evaluator
from imprel.compiler.frontend.externs import compile_extern
from imprel.compiler.frontend.functions import own_function
from imprel.compiler.frontend.law_reader import LawReader, VariableUnit
from imprel.compiler.frontend.laws import LAWS
from imprel.compiler.frontend.lowering import Lowering
from imprel.compiler.frontend.observations import compile_observation
from imprel.compiler.frontend.overrides import overridden
from imprel.compiler.frontend.units import PLAIN, UnitRangeError
from imprel.compiler.frontend.values import (
    AlreadyReported,
    Condition,
    Scalar,
    Value,
    Vector,
    as_scalar,
)
from imprel.compiler.laws.subdivided import undivided
from imprel.compiler.model import Derived, OptionValue, SolveOption, SolveStatement
from imprel.dsl import syntax
from imprel.dsl.limits import MAX_ERRORS
from imprel.dsl.source import Fault, blamed_on
from imprel.dsl.suggestions import counted

_TRUTHS = {"true": True, "false": False}


def _check_names(
    evaluator: Evaluator, expression: syntax.Expression, local: tuple[str, ...] = ()
) -> None:
    """Reports all the unknown names at once; evaluation would stop at the first."""
    workspace = evaluator.workspace
    unknown = names.unknown_names(workspace, expression, local, evaluator.built_in)
    if faults := list(itertools.islice(unknown, MAX_ERRORS)):
        first_of_each = {fault.message: fault for fault in reversed(faults)}
        workspace.errors += first_of_each.values()
        raise AlreadyReported


def _elements(evaluator: Evaluator, name: str, value: Value) -> Iterator[tuple[str, Scalar]]:
    """Each number or condition in a value, with its name: `c`, `c[2]` or `c[2][1]`."""
    waiting = [(name, value)]
    while waiting:
        label, item = waiting.pop()
        if not isinstance(item, Vector):
            yield (
                label,
                Scalar(item.node, item.span) if isinstance(item, Condition) else as_scalar(item),
            )
        elif label.count("[") == 2:
            raise Fault(value.span, "lists go two deep at most, as the rows of a matrix do")
        else:
            evaluator.workspace.spend(len(item.items), value.span)
            waiting += [(f"{label}[{at}]", each) for at, each in enumerate(item.items, 1)][::-1]


def _publish(evaluator: Evaluator, name: syntax.Name, value: Value) -> None:
    workspace = evaluator.workspace
    for label, number in _elements(evaluator, name.name, value):
        workspace.relabel(number.node, name=label, unit=number.unit)
        workspace.named[label] = number
    workspace.define(name, value)


def _definition(evaluator: Evaluator, statement: syntax.Definition) -> None:
    name = statement.name
    evaluator = evaluator.within(label=name.name)
    _check_names(evaluator, statement.value)
    if text := evaluator.workspace.overrides.get(name.name):
        _publish(evaluator, name, overridden(evaluator, statement, text))
    else:
        _publish(evaluator, name, evaluator.evaluate(statement.value))


def _unpacking(evaluator: Evaluator, statement: syntax.Unpacking) -> None:
    targets = statement.names
    _check_names(evaluator, statement.value)
    value = evaluator.within(label=targets[0].name).evaluate(statement.value)
    items = value.items if isinstance(value, Vector) else (value,)
    if len(items) != len(targets):
        message = f"there are {len(targets)} names, but this gives {counted(len(items), 'value')}"
        fix = "a list goes in round brackets, and variables take `~`" if len(items) == 1 else None
        raise Fault(value.span, message, fix)
    for name, item in zip(targets, items, strict=True):
        _publish(evaluator, name, item)


def _limit(evaluator: Evaluator, statement: syntax.LimitDefinition) -> None:
    workspace, name = evaluator.workspace, statement.name
    _check_names(evaluator, statement.value)
    value = evaluator.within(label=name.name).evaluate(statement.value)
    if isinstance(value, Condition):
        fix = "write a margin that is zero or less at failure, such as `resistance - load`"
        raise Fault(value.span, "a limit state is a number, not a condition", fix)
    if (margin := as_scalar(value)).unit.zero is not None:
        example = f"35 {margin.unit.label} - T"
        fix = f"subtract it from the temperature at which it fails, as in `{example}`"
        raise Fault(value.span, "a limit state is a margin, and this is a temperature", fix)
    workspace.named[name.name] = margin
    workspace.define(name, value)
    workspace.limits.append(name.name)


def _function(evaluator: Evaluator, statement: syntax.FunctionDefinition) -> None:
    _check_names(evaluator, statement.body, distinct_names(statement.arguments))
    evaluator.workspace.define(statement.name, own_function(evaluator.workspace, statement))


def _variables(evaluator: Evaluator, statement: syntax.VariableDefinition) -> None:
    workspace, text = evaluator.workspace, statement.law.span.text
    for name, target in zip(statement.defines, statement.targets, strict=True):
        labels = _labels(evaluator, target)
        workspace.foresee_variables(len(labels), target.span)
        # The law is read anew for each, so that each gets parameters of its own.
        before = workspace.spent
        first = _variable(evaluator, labels[0], statement.law, text)
        workspace.foresee((workspace.spent - before) * (len(labels) - 1), target.span)
        others = [_variable(evaluator, label, statement.law, text) for label in labels[1:]]
        vector = isinstance(target, syntax.Indexed)
        _publish(evaluator, name, Vector((first, *others), target.span) if vector else first)


def _labels(evaluator: Evaluator, target: syntax.Name | syntax.Indexed) -> list[str]:
    if isinstance(target, syntax.Name):
        return [target.name]
    name, (index, *others) = target.base.name, target.indices
    steps = evaluator.steps(index) if isinstance(index, syntax.IndexRange) and not others else None
    if not steps or steps.start != 1:
        fix = f"write `{name}[1..n]`; variables with different laws need different names"
        raise Fault(target.span, "a vector is defined whole, with one index that runs from 1", fix)
    return [f"{name}[{step}]" for step in steps]


def _variable(evaluator: Evaluator, name: str, written: syntax.Expression, text: str) -> Scalar:
    workspace, measure = evaluator.workspace, VariableUnit()
    reader = LawReader(LAWS, evaluator.within(label=name), name, measure)
    with blamed_on(written.span, UnitRangeError):
        law = reader.law(written)
    unit, leaves = measure.settled() or PLAIN, workspace.leaves_in(*law.nodes)
    given = [each for each in leaves if workspace.is_random(each)]
    if not given and (name.partition("[")[0] in workspace.coupled or not is_wider_as_a_pbox(law)):
        reader.warn_if_widened(law, written.span)
        # Backends need a `moments` law unwrapped, and it binds over any ranges without subdivision.
        law = undivided(law) if law.relaxes else law
        return Scalar(
            workspace.add_variable(name, law, unit.label, text, written.span), written.span, unit
        )
    call = syntax.bare(written)
    assert isinstance(call, syntax.Call)
    lowering = Lowering(workspace, name, unit.label, call)
    node = as_formula(lowering, law).node
    # A helper of an earlier variable stands for that variable.
    owners = (workspace.variables[int(workspace.graph.nodes[each].value)].name for each in given)
    names = tuple(dict.fromkeys(each.partition(".")[0] for each in owners))
    derived = Derived(
        name, node, unit.label, text, tuple(lowering.helpers), names, None if given else law
    )
    # In `z ~ discrete(x: 1)`, `z` is only another name for `x`, which stays what it was.
    if node not in given:
        workspace.derived.setdefault(node, derived)
    return Scalar(node, written.span, unit)


def _observe(evaluator: Evaluator, statement: syntax.Observe) -> None:
    _check_names(evaluator, statement.subject)
    compile_observation(evaluator, statement)


def _solve(evaluator: Evaluator, statement: syntax.Solve) -> None:
    workspace, call = evaluator.workspace, statement.backend
    if workspace.solve:
        message = f"there is already a `solve` on line {workspace.solve.place.line}"
        raise Fault(statement.span, message)
    if call.positional:
        raise Fault(call.positional[0].span, "an option needs a name", "write it as in `seed=1`")
    options = tuple(
        SolveOption(each.name.name, _option(evaluator, each.value), each.span.place)
        for each in call.keywords
    )
    workspace.solve = SolveStatement(call.function.name, options, call.function.span.place)


def _option(evaluator: Evaluator, expression: syntax.Expression) -> OptionValue:
    match expression:
        case syntax.String(value=text):
            return text
        case syntax.Number(span=span) if span.text.isdecimal():
            # A seed may have more digits than a float keeps.
            return int(span.text.lstrip("0") or 0)
        case syntax.Name(name=word) if not _names_a_constant(evaluator, word):
            return _TRUTHS.get(word.lower(), word)
    number = evaluator.plain_constant(expression, "an option")
    return int(number) if number.is_integer() else number


def _names_a_constant(evaluator: Evaluator, word: str) -> bool:
    workspace = evaluator.workspace
    if word not in workspace.named or word in workspace.limits:
        return word in names.CONSTANTS
    return evaluator.graph.value_of(workspace.named[word].node) is not None


STATEMENTS: Mapping[type[syntax.Statement], Callable[[Evaluator, Any], None]] = {
    syntax.Definition: _definition,
    syntax.Unpacking: _unpacking,
    syntax.LimitDefinition: _limit,
    syntax.FunctionDefinition: _function,
    syntax.VariableDefinition: _variables,
    syntax.CopulaStatement: compile_copula,
    syntax.Observe: _observe,
    syntax.Solve: _solve,
    syntax.DataDefinition: compile_data,
    syntax.ExternDefinition: compile_extern,
}
