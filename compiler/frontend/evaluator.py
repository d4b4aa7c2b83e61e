"""Expressions to nodes of the graph."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.operations import Op
from imprel.compiler.externs import Extern, Group
from imprel.compiler.frontend import names
from imprel.compiler.frontend.arguments import named_arguments, unnamed_arguments
from imprel.compiler.frontend.arithmetic import Arithmetic
from imprel.compiler.frontend.temperatures import refuse_temperature
from imprel.compiler.frontend.units import Unit, UnitRangeError
from imprel.compiler.frontend.values import (
    Condition,
    ExternFunction,
    Function,
    OwnFunction,
    Scalar,
    Scope,
    Value,
    Vector,
    as_condition,
    as_scalar,
)
from imprel.compiler.frontend.workspace import TooLarge, Workspace
from imprel.compiler.laws import Form
from imprel.dsl import syntax
from imprel.dsl.hints import decimal_comma_fix
from imprel.dsl.limits import MAX_DEPTH, MAX_RANGE
from imprel.dsl.source import Fault, Span
from imprel.dsl.suggestions import counted

BuiltIn: TypeAlias = Callable[["Evaluator", syntax.Call], Value]

# So many arguments in the node of a call cost about as much as one term of a formula.
_ARGUMENTS_A_TERM = 8


class Evaluator(Arithmetic):
    """Evaluates the expressions of one scope."""

    def __init__(self, workspace: Workspace, scope: Scope, built_in: Mapping[str, BuiltIn]) -> None:
        super().__init__(workspace, scope)
        self.built_in = built_in
        self._depth = 0

    def within(self, **changes: Any) -> "Evaluator":
        """An evaluator whose scope differs in these fields."""
        inner = Evaluator(self.workspace, self.scope._replace(**changes), self.built_in)
        inner._depth = self._depth
        return inner

    def evaluate(self, expression: syntax.Expression) -> Value:
        self.workspace.spend(1, expression.span)
        if self._depth >= MAX_DEPTH:
            message = f"operations and calls are nested more than {MAX_DEPTH:,} deep"
            raise Fault(expression.span, message, "give the inner parts names of their own")
        self._depth += 1
        try:
            return _RULES.get(type(expression), _misplaced)(self, expression)
        except UnitRangeError as error:
            raise Fault(expression.span, str(error)) from None
        finally:
            self._depth -= 1

    def scalar(self, expression: syntax.Expression) -> Scalar:
        return as_scalar(self.evaluate(expression))

    def condition(self, expression: syntax.Expression) -> Condition:
        return as_condition(self.evaluate(expression))

    def unit(self, text: syntax.UnitText) -> Unit:
        return names.resolve_unit(self.workspace, text, self.scope.local)

    def constant(self, value: Scalar, role: str) -> float:
        number = self.graph.value_of(value.node)
        if number is None:
            kind = "variable" if self.workspace.is_random(value.node) else "parameter"
            kind = "black box" if self.workspace.call_in(value.node) else kind
            message = f"{role} must be a constant, but `{value.span.quote}` depends on a {kind}"
            raise Fault(value.span, message)
        return number

    def plain_constant(self, expression: syntax.Expression, role: str) -> float:
        return self.constant(self.plain(self.scalar(expression), role, "leave the unit out"), role)

    def integer(self, expression: syntax.Expression, role: str) -> int:
        number = self.constant(self.plain(self.scalar(expression), role), role)
        if number.is_integer():
            return int(number)
        if self.scope.dormant:
            return 1
        raise Fault(expression.span, f"{role} must be a whole number, not {number!r}")

    def steps(self, steps: syntax.IndexRange) -> range:
        first, last = (self.integer(end, "the end of a range") for end in (steps.first, steps.last))
        if last - first >= MAX_RANGE:
            raise Fault(steps.span, f"a range has at most {MAX_RANGE:,} values")
        # A computed range may come out empty, as in `1..i-1`; a written one is a mistake.
        if last < first and type(steps.first) is type(steps.last) is syntax.Number:
            raise Fault(steps.span, "this range runs backwards", f"write `{last}..{first}`")
        # Each step copies the local names.
        self.workspace.spend(max(last - first, 0) * (1 + len(self.scope.local) // 16), steps.span)
        return range(first, last + 1)

    def ends(self, interval: syntax.Interval) -> tuple[Scalar, Scalar]:
        """The two ends in one unit, without making a parameter of them."""
        if len(interval.ends) != 2:
            message = f"an interval has two ends, but this has {len(interval.ends)}"
            fix = decimal_comma_fix(interval.span) or "a list goes in round brackets: `(1, 2, 3)`"
            raise Fault(interval.span, message, fix)
        written = [self.scalar(end) for end in interval.ends]
        low, high = self.in_one_unit(written, "make an interval of")
        for end, other in (written, written[::-1]):
            if other.unit.powers and not other.unit.dimension:
                self.warn_if_bare(end, other.unit)
        return low, high

    def parameter(self, ends: Ends, unit: Unit, span: Span) -> Scalar:
        """A new parameter with this range, or a constant if the range is a point."""
        if ends[0] == ends[1] or self.scope.dormant:
            return Scalar(self.graph.constant(ends[0]), span, unit)
        return Scalar(self.workspace.add_parameter(ends, unit, self.scope), span, unit)

    def written_ends(self, expression: syntax.Expression) -> tuple[Scalar, Scalar] | None:
        """The ends, if the expression is an interval with any brackets and units around it."""
        match expression:
            case syntax.Group(inner=inner):
                return self.written_ends(inner)
            case syntax.Interval():
                return self.ends(expression)
            case syntax.WithUnit(value=value, unit=text) if ends := self.written_ends(value):
                unit = self.unit(text)
                return self.attach(ends[0], unit), self.attach(ends[1], unit)
        return None

    def numbers_in(self, value: Value) -> Iterator[Scalar]:
        """The value, or the elements of a list."""
        if isinstance(value, Vector):
            self.workspace.spend(len(value.items), value.span)
            for item in value.items:
                yield as_scalar(item)._replace(span=value.span)
        else:
            yield as_scalar(value)


def _number(evaluator: Evaluator, number: syntax.Number) -> Value:
    return Scalar(evaluator.graph.constant(number.value), number.span)


def _name(evaluator: Evaluator, name: syntax.Name) -> Value:
    workspace, scope, word = evaluator.workspace, evaluator.scope, name.name
    meaning: Value | Function
    if word in scope.local:
        meaning = scope.local[word]
    elif symbol := names.visible(workspace, scope, word):
        meaning = names.look_up(workspace, symbol)
    elif word in names.CONSTANTS:
        return Scalar(evaluator.graph.constant(names.CONSTANTS[word]), name.span)
    else:
        raise names.unknown_name(workspace, name, scope.local)
    if isinstance(meaning, Function):
        raise Fault(name.span, f"`{word}` is a function", f"call it: `{word}(...)`")
    return meaning._replace(span=name.span)


def _group(evaluator: Evaluator, group: syntax.Group) -> Value:
    return evaluator.evaluate(group.inner)._replace(span=group.span)


def _list(evaluator: Evaluator, items: syntax.List) -> Value:
    if not items.items:
        raise Fault(items.span, "these brackets are empty")
    return Vector(tuple([evaluator.evaluate(item) for item in items.items]), items.span)


def _comprehension(evaluator: Evaluator, comprehension: syntax.Comprehension) -> Value:
    bindings = [evaluator.scope.local]
    for loop in comprehension.loops:
        counter, constant = loop.counter, evaluator.graph.constant
        # All the ranges come first, so that too many terms are refused before any is made.
        ranges = [evaluator.within(local=local).steps(loop.range) for local in bindings]
        evaluator.workspace.foresee(sum(map(len, ranges)), comprehension.span)
        bindings = [
            {**local, counter.name: Scalar(constant(step), counter.span)}
            for local, steps in zip(bindings, ranges, strict=True)
            for step in steps
        ]
    items = [evaluator.within(local=local).evaluate(comprehension.body) for local in bindings]
    return Vector(tuple(items), comprehension.span)


def _indexed(evaluator: Evaluator, indexed: syntax.Indexed) -> Value:
    value = evaluator.evaluate(indexed.base)
    for index in indexed.indices:
        if not isinstance(value, Vector):
            name = indexed.base.name
            if index is not indexed.indices[0]:
                raise Fault(index.span, f"too many indices for `{name}`")
            fix = f"to multiply by an interval, write `{name}*[...]`"
            raise Fault(indexed.span, f"`{name}` is not a list, so it has no elements", fix)
        if isinstance(index, syntax.IndexRange):
            if index is not indexed.indices[-1]:
                raise Fault(index.span, "only the last index can be a range")
            items = [_element(evaluator, value, at, index.span) for at in evaluator.steps(index)]
            value = Vector(tuple(items), indexed.span)
        else:
            value = _element(evaluator, value, evaluator.integer(index, "an index"), index.span)
    return value._replace(span=indexed.span)


def _element(evaluator: Evaluator, vector: Vector, index: int, span: Span) -> Value:
    if 1 <= index <= len(vector.items):
        return vector.items[index - 1]
    if evaluator.scope.dormant and vector.items:
        return vector.items[0]
    raise Fault(span, f"there is no element {index:g}: indices run from 1 to {len(vector.items)}")


def _interval(evaluator: Evaluator, interval: syntax.Interval) -> Value:
    span, ends = interval.span, evaluator.ends(interval)
    low, high = (evaluator.constant(end, "the end of an interval") for end in ends)
    if low != high and not evaluator.scope.dormant:
        if low > high:
            swapped = ", ".join(end.span.quote for end in reversed(interval.ends))
            fix = decimal_comma_fix(span) or f"write `[{swapped}]`"
            raise Fault(span, "the ends of this interval are reversed", fix)
        if math.isinf(high - low):
            raise Fault(span, "the ends of this interval must be finite")
    return evaluator.parameter((low, high), ends[0].unit, span)


def _with_unit(evaluator: Evaluator, expression: syntax.WithUnit) -> Value:
    unit = evaluator.unit(expression.unit)

    def attached(value: Value, depth: int) -> Value:
        evaluator.workspace.spend(1, expression.span)
        if isinstance(value, Vector) and depth < 2:
            return Vector(tuple(attached(item, depth + 1) for item in value.items), value.span)
        return evaluator.attach(as_scalar(value), unit)

    return attached(evaluator.evaluate(expression.value), 0)._replace(span=expression.span)


def _unary(evaluator: Evaluator, unary: syntax.Unary) -> Value:
    span = unary.span
    if unary.operator == "not":
        return Condition(
            evaluator.apply(Op.NOT, span, evaluator.condition(unary.operand).node), span
        )
    value = evaluator.scalar(unary.operand)
    if unary.operator == "-" and not isinstance(unary.operand, syntax.WithUnit):
        # In `-5 degC` the sign is the number's own.
        refuse_temperature(value, "negated")
    node = value.node if unary.operator == "+" else evaluator.apply(Op.NEGATE, span, value.node)
    return Scalar(node, span, value.unit)


def _chain(evaluator: Evaluator, chain: syntax.Chain) -> Value:
    operator, span = chain.operators[0], chain.span
    if operator in ("and", "or"):
        return _logic(evaluator, chain, Op(operator))
    values = [evaluator.scalar(operand) for operand in chain.operands]
    if operator in ("^", "*", "/"):
        _check_reach_of_units(evaluator, chain, values)
    if operator == "^":
        return evaluator.power(values[0], values[1], span)
    if operator in ("*", "/"):
        total = values[0]
        for operator, value in zip(chain.operators, values[1:], strict=True):
            total = evaluator.multiply(total, value, Op(operator))
        return total
    if operator in ("+", "-"):
        return evaluator.add(values, chain.operators, span)
    evaluator.warn_if_absolute(values)
    nodes = [value.node for value in evaluator.in_one_unit(values, "compare")]
    op = Op.LESS_EQUAL if "=" in operator else Op.LESS
    return Condition(evaluator.apply(op, span, *(nodes[::-1] if ">" in operator else nodes)), span)


def _check_reach_of_units(evaluator: Evaluator, chain: syntax.Chain, values: list[Scalar]) -> None:
    """A unit belongs to the number just before it, which `10^3 kN` and `1/2 deg` hide."""
    for at, operator in enumerate(chain.operators, 1):
        left, right, unit = chain.operands[at - 1], chain.operands[at], values[at].unit
        right = right.operand if isinstance(right, syntax.Unary) else right
        if operator == "*" or not isinstance(right, syntax.WithUnit):
            continue
        fraction = isinstance(left, syntax.Number) and not unit.dimension
        if operator == "^" or fraction:
            whole = f"({left.span.to(right.value.span).quote}) {right.unit.span.quote}"
            message = f"this unit belongs to `{right.value.span.quote}` alone"
            fix = f"write `{whole}` to give it to the whole"
            if operator == "^":
                raise Fault(right.unit.span, f"{message}, which is an exponent", fix)
            evaluator.workspace.warn(right.unit.span, message, fix)


def _logic(evaluator: Evaluator, chain: syntax.Chain, op: Op) -> Value:
    node = evaluator.condition(chain.operands[0]).node
    for operand in chain.operands[1:]:
        if evaluator.graph.value_of(node) == (op is Op.OR):
            # Short-circuit, so that `i > 1 and x[i-1] > 0` is valid for every i.
            evaluator.within(dormant=True).condition(operand)
        else:
            node = evaluator.apply(op, chain.span, node, evaluator.condition(operand).node)
    return Condition(node, chain.span)


def _call(evaluator: Evaluator, call: syntax.Call) -> Value:
    workspace, word = evaluator.workspace, call.function.name
    symbol = names.visible(workspace, evaluator.scope, word)
    meaning = names.look_up(workspace, symbol) if symbol else None
    if isinstance(meaning, Function):
        workspace.foresee(meaning.size, call.span)
        if isinstance(meaning, OwnFunction):
            return _call_own(meaning.definition, evaluator, call)._replace(span=call.span)
        return _call_extern(meaning, evaluator, call)
    if word not in evaluator.built_in:
        raise names.unknown_function(workspace, call.function, evaluator.built_in)
    return evaluator.built_in[word](evaluator, call)._replace(span=call.span)


def _call_own(definition: syntax.FunctionDefinition, caller: Evaluator, call: syntax.Call) -> Value:
    """Writes the body out for these arguments."""
    names = tuple(argument.name for argument in definition.arguments)
    if call.keywords:
        given = named_arguments(call, [Form(names)], names)
    else:
        given = dict(zip(names, unnamed_arguments(call, [len(names)]), strict=True))
    local = {name: caller.evaluate(argument) for name, argument in given.items()}
    try:
        return caller.within(local=local, horizon=definition.span.start).evaluate(definition.body)
    except TooLarge as fault:
        raise TooLarge(call.span, fault.message, fault.fix) from None
    except Fault as fault:
        # Name only the outermost call: the caret already points into the innermost.
        if caller.scope.horizon == float("inf"):
            fault.message += f" (in the call of `{call.function.name}` on line {call.span.line})"
        raise


def _call_extern(function: ExternFunction, caller: Evaluator, call: syntax.Call) -> Value:
    extern = function.extern
    given = zip(extern.argument_groups, function.units, _given(extern, caller, call), strict=True)
    nodes = [
        caller.as_argument(number, unit, group.name, extern.name).node
        for group, unit, value in given
        for number in _numbers_for(group, value, caller, extern.name)
    ]
    # Each output's node holds all the arguments.
    caller.workspace.spend(len(nodes) * len(extern.outputs) // _ARGUMENTS_A_TERM, call.span)
    outputs: list[Value] = []
    for group, unit in zip(extern.output_groups, function.results, strict=True):
        made = [caller.graph.call(function.position + at, *nodes) for at in group.places]
        for node in made:
            caller.workspace.calls.setdefault(node, call.span)
        numbers = tuple(Scalar(node, call.span, unit) for node in made)
        outputs.append(Vector(numbers, call.span) if group.is_vector else numbers[0])
    return outputs[0] if len(outputs) == 1 else Vector(tuple(outputs), call.span)


def _given(extern: Extern, caller: Evaluator, call: syntax.Call) -> list[Value]:
    """A value for each declared argument. If none is a vector, a list may stand for several."""
    names = tuple(each.name for each in extern.argument_groups)
    if call.keywords:
        given = named_arguments(call, [Form(names)], names)
        return [caller.evaluate(given[name]) for name in names]
    values = [caller.evaluate(each) for each in call.positional]
    has_vectors = any(each.is_vector for each in extern.argument_groups)
    if not has_vectors:
        values = [number for each in values for number in caller.numbers_in(each)]
    if len(values) != len(names):
        message = f"`{extern.name}` takes {counted(len(names), 'argument')}, not {len(values)}"
        fix = "a vector is one argument: give its name, or a list in round brackets"
        raise Fault(call.span, message, fix if has_vectors else None)
    return values


def _numbers_for(group: Group, value: Value, caller: Evaluator, function: str) -> list[Scalar]:
    if not group.is_vector:
        return [as_scalar(value)]
    numbers = list(caller.numbers_in(value))
    if len(numbers) != len(group.places):
        found = f"has {len(numbers)}" if isinstance(value, Vector) else "is one number"
        wanted = f"`{group.name}` of `{function}` has {counted(len(group.places), 'element')}"
        raise Fault(value.span, f"the argument {wanted}, but `{value.span.quote}` {found}")
    return numbers


def _misplaced(_evaluator: Evaluator, expression: syntax.Expression) -> Value:
    if isinstance(expression, syntax.Weighted):
        fix = "an argument is named with `=`; `:` is for the masses in `evidence(...)`"
        raise Fault(expression.span, "`:` cannot be used here", fix)
    raise Fault(expression.span, "text cannot be used as a number")


_RULES: dict[type[syntax.Expression], Callable[[Evaluator, Any], Value]] = {
    syntax.Number: _number,
    syntax.Name: _name,
    syntax.Group: _group,
    syntax.List: _list,
    syntax.Comprehension: _comprehension,
    syntax.Indexed: _indexed,
    syntax.Interval: _interval,
    syntax.WithUnit: _with_unit,
    syntax.Unary: _unary,
    syntax.Chain: _chain,
    syntax.Call: _call,
}
