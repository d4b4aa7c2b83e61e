"""What an expression stands for while a model is compiled."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

from imprel.compiler.data.observations import Observations
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.externs import Extern
from imprel.compiler.frontend.units import PLAIN, Unit
from imprel.dsl import syntax
from imprel.dsl.hints import decimal_comma_fix
from imprel.dsl.source import Fault, Span


class Scalar(NamedTuple):
    """A number in `unit`, and the place where it was last written."""

    node: NodeId
    span: Span
    unit: Unit = PLAIN


class Condition(NamedTuple):
    node: NodeId
    span: Span


class Vector(NamedTuple):
    items: "tuple[Value, ...]"
    span: Span


class Data(NamedTuple):
    observations: Observations
    span: Span
    unit: Unit = PLAIN


Value: TypeAlias = Scalar | Condition | Vector | Data


class OwnFunction(NamedTuple):
    """Defined with `fn`."""

    definition: syntax.FunctionDefinition
    # The fewest terms that one call writes out.
    size: int


class ExternFunction(NamedTuple):
    """Declared with `extern`."""

    extern: Extern
    # Where its first output is among those of all the model's black boxes.
    position: int
    # Of each argument and each output as it was declared.
    units: tuple[Unit, ...]
    results: tuple[Unit, ...]
    size: int = 1


Function: TypeAlias = OwnFunction | ExternFunction


@dataclass(frozen=True)
class Symbol:
    name: syntax.Name
    # None if its definition is wrong.
    meaning: Value | Function | None


class Scope(NamedTuple):
    """Where an expression stands."""

    # A function's arguments, and the counters of loops.
    local: Mapping[str, Value] = MappingProxyType({})
    # Only names defined before this offset are seen. A function's body sees none after it.
    horizon: float = float("inf")
    # What to call the parameter that an interval makes.
    label: str = ""
    # Inside `pbox(...)` or the like.
    enveloped: bool = False
    # The value is not used, as in a branch that is never taken: only names and units are checked.
    dormant: bool = False
    # Inside `defined(...)`, where a constant with no value is no mistake.
    tested: bool = False


class AlreadyReported(Exception):
    """A statement needs a definition that is wrong."""


def as_scalar(value: Value) -> Scalar:
    if isinstance(value, Scalar):
        return value
    text = value.span.quote
    if isinstance(value, Condition):
        fix = f"write `if({text}, 1, 0)` to count it as 1 or 0"
        raise Fault(value.span, f"`{text}` is a condition, but a number is needed here", fix)
    if isinstance(value, Data):
        fix = f"use a statistic such as `mean({text})`, or a variable such as `x ~ ks({text})`"
        raise Fault(value.span, f"`{text}` is data, but one number is needed here", fix)
    fix = decimal_comma_fix(value.span) or "pick one element, as in `x[1]`, or use `sum(x)`"
    raise Fault(value.span, f"`{text}` is a list, but one number is needed here", fix)


def as_condition(value: Value) -> Condition:
    if isinstance(value, Condition):
        return value
    fix = "compare two values with `<`, `<=`, `>` or `>=`"
    raise Fault(value.span, f"`{value.span.quote}` is not a condition", fix)
