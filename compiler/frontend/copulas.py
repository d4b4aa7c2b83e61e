"""The `copula` statement."""

from collections.abc import Hashable

import numpy as np

from imprel.compiler.box_search import some_corners
from imprel.compiler.copulas import COPULA_FORMS, Copula, make_copula
from imprel.compiler.copulas.elliptical import Elliptical
from imprel.compiler.copulas.nataf import Nataf
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.frontend.arguments import named_arguments
from imprel.compiler.frontend.evaluator import Evaluator
from imprel.compiler.frontend.existence import check_fixed, check_possible
from imprel.compiler.frontend.values import OwnFunction, Value, Vector, as_scalar
from imprel.compiler.frontend.workspace import Workspace
from imprel.compiler.laws import FAMILIES, FamilyLaw, ImpossibleError, Law, RandomSet
from imprel.compiler.laws.base import form_of
from imprel.compiler.laws.families import distribution
from imprel.compiler.laws.subdivided import undivided
from imprel.compiler.model import Dependence, Derived, argument_ranges
from imprel.dsl import syntax
from imprel.dsl.limits import MAX_COPULA_SIZE
from imprel.dsl.source import Fault, blamed_on
from imprel.dsl.suggestions import listing, slip_of

_OTHER_SPELLINGS = {"normal": "gaussian", "t": "student_t", "student": "student_t"}
_MATRIX_ARGUMENTS = ("corr", "kendall", "spearman", "pearson")
# A matrix by formula is checked at this many values of its parameters, beside their corners.
_TRIALS, _MOST_CORNERS = 24, 16


def compile_copula(evaluator: Evaluator, statement: syntax.CopulaStatement) -> None:
    call, family = statement.copula, statement.copula.function.name
    if family not in COPULA_FORMS:
        fix = slip_of(family, COPULA_FORMS) or f"use {listing(COPULA_FORMS)}"
        if family in _OTHER_SPELLINGS:
            fix = f"did you mean `{_OTHER_SPELLINGS[family]}`?"
        raise Fault(call.function.span, f"there is no copula `{family}`", fix)
    members = _members(evaluator, statement)
    arguments = {
        name: _argument(evaluator.within(label=f"{family}.{name}"), name, each, len(members))
        for name, each in named_arguments(call, COPULA_FORMS[family]).items()
    }
    with blamed_on(call.span, ImpossibleError):
        copula = make_copula(family, len(members), arguments)
    if "pearson" in arguments:
        copula = _nataf(evaluator.workspace, copula, members, call)
    if any(_formula_in(evaluator, each.value) for each in call.keywords):
        _check_across(evaluator.workspace, copula, call)
    else:
        check_possible(evaluator.workspace, copula, call)
    evaluator.workspace.joined |= dict.fromkeys(members, statement.span.line)
    evaluator.workspace.dependences.append(Dependence(copula, members, call.span.text))


def _nataf(
    workspace: Workspace, copula: Copula, members: tuple[int, ...], call: syntax.Call
) -> Copula:
    assert isinstance(copula, Elliptical)
    marginals: list[RandomSet | Law] = []
    shapes: dict[Hashable, RandomSet] = {}
    for variable in (workspace.variables[index] for index in members):
        law = undivided(variable.law)
        if variable.helper or not (law.precise and law.random):
            name = variable.name.partition(".")[0]
            message = (
                f"`{name}` has no one distribution, so no one copula gives it a Pearson correlation"
            )
            fix = "give the correlation of the ranks, as `spearman=`, or of the scores, as `corr=`"
            raise Fault(call.span, message, fix)
        if isinstance(law, FamilyLaw) and FAMILIES[law.family].fixed_shape:
            # A location and a scale change no correlation.
            shape = distribution(law.family, {"mean": 0.0, "sd": 1.0})
            marginals.append(shapes.setdefault(law.family, shape))
        elif workspace.leaves_in(*law.nodes):
            marginals.append(law)
        else:
            key = form_of(law), law.nodes
            marginals.append(
                shapes.get(key) or shapes.setdefault(key, law.bind(workspace.range_of))
            )
    names = tuple(workspace.variables[index].name for index in members)
    return Nataf(copula.size, copula.measure, copula.strength, None, tuple(marginals), names)


def _formula_in(evaluator: Evaluator, expression: syntax.Expression) -> bool:
    symbol = isinstance(expression, syntax.Name) and evaluator.workspace.symbols.get(
        expression.name
    )
    return bool(symbol and isinstance(symbol.meaning, OwnFunction))


def _by_formula(evaluator: Evaluator, name: syntax.Name, size: int) -> Vector:
    """The function at each row and column, counted from 1."""
    workspace, span = evaluator.workspace, name.span
    workspace.foresee(size * size, span)

    def entry(row: int, column: int) -> Value:
        before = len(workspace.parameters)
        places = (syntax.Number(span, float(each)) for each in (row, column))
        value = evaluator.evaluate(syntax.Call(span, name, tuple(places), ()))
        if len(workspace.parameters) > before:
            message = f"an interval inside `{name.name}` would be a new parameter for each entry"
            raise Fault(
                span, message, "give it a name before the function, as in `length = [5, 10]`"
            )
        return value

    steps = range(1, size + 1)
    return Vector(tuple(Vector(tuple(entry(i, j) for j in steps), span) for i in steps), span)


def _check_across(workspace: Workspace, copula: Copula, call: syntax.Call) -> None:
    """The entries move together, and a matrix that is nearly singular defeats a proof by ranges."""
    indices = [
        int(workspace.graph.nodes[each].value) for each in workspace.leaves_in(*copula.nodes)
    ]
    ends = [workspace.parameters[index].ends() for index in indices]
    shares = np.random.default_rng(0).random((_TRIALS * bool(ends), len(ends)))
    inside = [
        [low + x * (high - low) for x, (low, high) in zip(row, ends, strict=True)] for row in shares
    ]
    for values in [*some_corners(ends, _MOST_CORNERS), *inside]:
        fixed = dict(zip(indices, values, strict=True))
        where = "".join(f"at {workspace.parameters[at].name} = {x:g}, " for at, x in fixed.items())
        with blamed_on(call.span, ImpossibleError, where):
            copula.check(argument_ranges(workspace.graph.nodes, workspace.parameters, fixed))


def _members(evaluator: Evaluator, statement: syntax.CopulaStatement) -> tuple[int, ...]:
    workspace = evaluator.workspace
    members: dict[int, None] = {}
    for written in statement.members:
        for value in evaluator.numbers_in(evaluator.evaluate(written)):
            op, _, position = evaluator.graph.nodes[value.node]
            if derived := workspace.derived.get(value.node):
                op, position = Op.VARIABLE, _score_of(workspace, derived, written)
            if op is not Op.VARIABLE:
                fix = "a copula joins variables, which are defined with `~`"
                raise Fault(written.span, f"`{written.span.quote}` is not a variable", fix)
            index, variable = int(position), workspace.variables[int(position)]
            if index in members:
                raise Fault(written.span, f"`{variable.name}` is listed twice")
            if index in workspace.joined:
                message = f"`{variable.name}` is already in the copula on line "
                fix = "a variable is in one copula at most: join them all in one"
                raise Fault(written.span, f"{message}{workspace.joined[index]}", fix)
            if not variable.law.random:
                message = f"the copula has no effect on `{variable.name}`, which is an interval"
                workspace.warn(written.span, message, "an interval already allows any dependence")
            members[index] = None
    if not 2 <= len(members) <= MAX_COPULA_SIZE:
        message = f"a copula joins from 2 to {MAX_COPULA_SIZE:,} variables, not {len(members):,}"
        raise Fault(statement.members[0].span.to(statement.members[-1].span), message)
    return tuple(members)


def _score_of(workspace: Workspace, derived: Derived, written: syntax.Expression) -> int:
    """A copula joins the score that a conditional law draws, given its arguments."""
    drawn = [index for index in derived.helpers if workspace.variables[index].law.random]
    if len(drawn) != 1 or not workspace.variables[drawn[0]].name.endswith(".score"):
        message = f"`{derived.name}` has no one score for a copula to join"
        raise Fault(written.span, message, "join the variables that it is made of")
    return drawn[0]


def _argument(
    evaluator: Evaluator, name: str, expression: syntax.Expression, size: int
) -> NodeId | tuple[tuple[NodeId, ...], ...]:
    def entry(value: Value) -> NodeId:
        number = evaluator.plain(as_scalar(value), f"`{name}`", "leave the unit out")
        check_fixed(evaluator.workspace, number)
        return number.node

    if isinstance(expression, syntax.Interval) and any(
        isinstance(end, syntax.Interval | syntax.List) for end in expression.ends
    ):
        fix = "a matrix goes in round brackets: `((1, 0.5), (0.5, 1))`"
        raise Fault(expression.span, "square brackets make an interval", fix)
    written = _written_rows(expression)
    if (
        isinstance(expression, syntax.Name)
        and name in _MATRIX_ARGUMENTS
        and _formula_in(evaluator, expression)
    ):
        value: Value = _by_formula(evaluator, expression, size)
    else:
        value = (
            _matrix(evaluator, written, expression) if written else evaluator.evaluate(expression)
        )
    if not isinstance(value, Vector) or name not in _MATRIX_ARGUMENTS:
        return entry(value)
    rows = [row.items for row in value.items if isinstance(row, Vector)]
    if len(value.items) != size or [len(row) for row in rows] != [size] * size:
        message = f"`{name}` must be one number, or a matrix of {size} rows of {size}"
        raise Fault(expression.span, message, "write a matrix as in `((1, 0.5), (0.5, 1))`")
    evaluator.workspace.spend(size * size, expression.span)
    return _mirrored(evaluator, [[entry(item) for item in row] for row in rows])


def _written_rows(expression: syntax.Expression) -> list[tuple[syntax.Expression, ...]] | None:
    """The entries, if the expression is a square matrix written in place."""
    items = expression.items if isinstance(expression, syntax.List) else ()
    rows = [row.items for row in items if isinstance(row, syntax.List)]
    return rows if [len(row) for row in rows] == [len(items)] * len(items) else None


def _matrix(
    evaluator: Evaluator, written: list[tuple[syntax.Expression, ...]], whole: syntax.Expression
) -> Vector:
    """An entry that repeats the one across the diagonal is not read again: it is the same value."""
    rows: list[Vector] = []
    for row, entries in enumerate(written):
        values = [
            rows[column].items[row]
            if column < row and entry.span.text == written[column][row].span.text
            else evaluator.evaluate(entry)
            for column, entry in enumerate(entries)
        ]
        rows.append(Vector(tuple(values), whole.span))
    return Vector(tuple(rows), whole.span)


def _mirrored(evaluator: Evaluator, matrix: list[list[NodeId]]) -> tuple[tuple[NodeId, ...], ...]:
    """Equal intervals across the diagonal are one parameter, also in a matrix with a name."""
    workspace = evaluator.workspace
    for row in range(len(matrix)):
        for column in range(row):
            below, above = matrix[row][column], matrix[column][row]
            first, second = workspace.parameter_at(above), workspace.parameter_at(below)
            if not (first and second) or second.name in workspace.symbols:
                continue
            if first.ends() == second.ends():
                matrix[row][column] = above
    return tuple(map(tuple, matrix))
