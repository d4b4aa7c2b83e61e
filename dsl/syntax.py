"""The syntax tree. Chains such as `a + b - c` are flat, however long they are."""

from dataclasses import dataclass
from fractions import Fraction
from typing import dataclass_transform

from imprel.dsl.source import Span


@dataclass_transform(frozen_default=True)
class _Record:
    """Makes each subclass a frozen dataclass."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True)(cls)


class Syntax(_Record):
    span: Span


class Expression(Syntax):
    pass


class Number(Expression):
    value: float


class String(Expression):
    value: str


class Name(Expression):
    name: str


class IndexRange(Expression):
    """`first..last`, in an index or after `for i in`."""

    first: Expression
    last: Expression


class Indexed(Expression):
    """`x[i]`; `x[i][j]` and `x[i, j]` are the same."""

    base: Name
    indices: tuple[Expression, ...]


class Interval(Expression):
    """Square brackets. The compiler explains any number of ends but two."""

    ends: tuple[Expression, ...]


class List(Expression):
    items: tuple[Expression, ...]


class Group(Expression):
    """One expression in round brackets."""

    inner: Expression


class Loop(Syntax):
    counter: Name
    range: IndexRange


class Comprehension(Expression):
    body: Expression
    loops: tuple[Loop, ...]


class Weighted(Expression):
    """`element: mass`, as an argument."""

    element: Expression
    mass: Expression


class Keyword(Syntax):
    name: Name
    value: Expression


class Call(Expression):
    function: Name
    positional: tuple[Expression, ...]
    keywords: tuple[Keyword, ...]


class UnitFactor(Syntax):
    name: str
    power: Fraction


class UnitText(Syntax):
    factors: tuple[UnitFactor, ...]
    braced: bool


class WithUnit(Expression):
    value: Expression
    unit: UnitText


class Unary(Expression):
    operator: str
    operand: Expression


class Chain(Expression):
    """Operands with an operator between each two, all of the same precedence."""

    operands: tuple[Expression, ...]
    operators: tuple[str, ...]


class Statement(Syntax):
    @property
    def defines(self) -> tuple[Name, ...]:
        return ()


class NamedStatement(Statement):
    name: Name

    @property
    def defines(self) -> tuple[Name, ...]:
        return (self.name,)


class Definition(NamedStatement):
    value: Expression


class Unpacking(Statement):
    """As in `tip, stress = beam(F)`."""

    names: tuple[Name, ...]
    value: Expression

    @property
    def defines(self) -> tuple[Name, ...]:
        return self.names


class LimitDefinition(NamedStatement):
    value: Expression


class DataDefinition(NamedStatement):
    # Without a value, as in `data wind kN`, it declares data that Python supplies.
    value: Expression | None
    unit: UnitText | None = None


class FunctionDefinition(NamedStatement):
    arguments: tuple[Name, ...]
    body: Expression


class ExternArgument(Syntax):
    # A vector is written as in `x[1..n]`.
    target: Name | Indexed
    unit: UnitText | None
    # "increasing" or "decreasing".
    direction: str | None


class Monotone(Syntax):
    """As in `increasing(F, L)`, after one output of a black box."""

    direction: str
    arguments: tuple[Name | Indexed, ...]


class ExternOutput(Syntax):
    target: Name | Indexed | None
    unit: UnitText | None
    monotone: tuple[Monotone, ...]


class ExternDefinition(NamedStatement):
    arguments: tuple[ExternArgument, ...]
    # Empty if there is no `->`.
    outputs: tuple[ExternOutput, ...]
    provider: Call | None


class VariableDefinition(Statement):
    targets: tuple[Name | Indexed, ...]
    law: Expression

    @property
    def defines(self) -> tuple[Name, ...]:
        return tuple(map(name_of, self.targets))


class CopulaStatement(Statement):
    copula: Call
    members: tuple[Name | Indexed, ...]


class Observe(Statement):
    # A condition, or what was read.
    subject: Expression
    law: Expression | None


class Solve(Statement):
    backend: Call


class Unreadable(Statement):
    """A statement with a syntax error, and the names that it seems to define."""

    names: tuple[Name, ...]

    @property
    def defines(self) -> tuple[Name, ...]:
        return self.names


def children(node: Syntax) -> list[Syntax]:
    """The nodes directly inside a node, field by field."""
    fields = (field if type(field) is tuple else (field,) for field in vars(node).values())
    return [part for field in fields for part in field if isinstance(part, Syntax)]


def name_of(reference: Name | Indexed) -> Name:
    return reference.base if isinstance(reference, Indexed) else reference


def bare(expression: Expression) -> Expression:
    """Without the brackets and units around it."""
    while isinstance(expression, Group | WithUnit):
        expression = expression.inner if isinstance(expression, Group) else expression.value
    return expression
