"""Random formulas, each as a model writes it and as NumPy computes it.

Every operator of the language can stand in every position. NaN means undefined, as the manual says.
"""

import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from scipy import special

Array = np.ndarray


def _unless(undefined: Array, values: Array) -> Array:
    return np.where(undefined, np.nan, values)


def _power(base: Array, exponent: Array) -> Array:
    return _unless(np.isnan(base + exponent) | ((base == 0) & (exponent < 0)), base**exponent)


def _below(a: Array, b: Array) -> Array:
    return _unless(np.isnan(a) | np.isnan(b), 1.0 * (a < b))


def _if(truth: Array, chosen: Array, otherwise: Array) -> Array:
    return _unless(np.isnan(truth), np.where(truth == 1, chosen, otherwise))


def _both(a: Array, b: Array) -> Array:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _second(*parts: Array) -> Array:
    a, b, c = parts
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))


@dataclass(frozen=True)
class Operator:
    template: str
    compute: Callable[..., Array]
    # How often it is drawn, beside the others.
    weight: float = 1.0
    # What is zero where the operator has a pole, or a value that it takes nowhere near.
    pole: Callable[..., Array] | None = None
    # What is zero where it changes from one branch to another.
    edges: Callable[..., tuple[Array, ...]] | None = None

    @property
    def arity(self) -> int:
        return self.template.count("{}")


OPERATORS = (
    Operator("({} + {})", np.add, 6),
    Operator("({} - {})", np.subtract, 7),
    Operator("({}*{})", np.multiply, 7),
    Operator("({}/({}))", lambda a, b: _unless(b == 0, a / b), 7, lambda _, b: b),
    Operator("(-{})", np.negative),
    Operator("({}^2)", np.square, 2),
    Operator("({}^3)", lambda x: x * x * x),
    Operator("({}^(-1))", lambda x: _unless(x == 0, 1 / x), 1, lambda x: x),
    Operator("({}^(-2))", lambda x: _unless(x == 0, 1 / x**2), 1, lambda x: x),
    Operator("({}^1.5)", lambda x: x**1.5, 0.5),
    Operator("({}^(-0.5))", lambda x: _unless(x == 0, x**-0.5), 0.5, lambda x: x),
    Operator("({}^{})", _power, 0.7, lambda base, _: base),
    Operator("sqrt({})", np.sqrt, 2),
    Operator("exp({})", np.exp, 1.5),
    Operator("log({})", lambda x: _unless(x == 0, np.log(x)), 1.5, lambda x: x),
    Operator("log10({})", lambda x: _unless(x == 0, np.log10(x)), 0.3, lambda x: x),
    Operator("sin({})", np.sin, 0.7),
    Operator("cos({})", np.cos, 0.7),
    Operator("tan({})", np.tan, 0.3, np.cos),
    Operator("(asin({}/4)/(1 rad))", lambda x: np.arcsin(x / 4), 0.3),
    Operator("(acos({}/4)/(1 rad))", lambda x: np.arccos(x / 4), 0.3),
    Operator("(atan({})/(1 rad))", np.arctan, 0.5),
    Operator("(atan2({}, {})/(1 rad))", lambda y, x: np.arctan2(y + 0.0, x + 0.0), 0.5, np.hypot),
    Operator("sinh({})", np.sinh, 0.3),
    Operator("cosh({})", np.cosh, 0.4),
    Operator("tanh({})", np.tanh, 0.4),
    Operator("erf({})", special.erf, 0.3),
    Operator("Phi({})", special.ndtr, 0.4),
    Operator("sign({})", np.sign, 0.7, lambda x: x),
    Operator("hypot({}, {})", lambda a, b: np.sqrt(a * a + b * b), 1),
    Operator("abs({})", np.abs, 6),
    Operator("min({}, {})", np.minimum, 4),
    Operator("max({}, {})", np.maximum, 4),
    Operator("series({}, {}, {})", lambda *parts: reduce(np.minimum, parts), 0.5),
    Operator("parallel({}, {}, {})", lambda *parts: reduce(np.maximum, parts), 0.5),
    Operator("at_least(2, {}, {}, {})", _second, 1),
    Operator(
        "if({} < {}, {}, {})",
        lambda a, b, *rest: _if(_below(a, b), *rest),
        1.5,
        edges=lambda a, b, *_: (a - b,),
    ),
    Operator(
        "if({} >= 1, {}, {})",
        lambda a, *rest: _if(1 - _below(a, 1), *rest),
        1,
        edges=lambda a, *_: (a - 1,),
    ),
    Operator(
        "if({} > 0 and {} <= 2, {}, {})",
        lambda a, b, *rest: _if(_both(_below(0, a), 1 - _below(2, b)), *rest),
        0.4,
        edges=lambda a, b, *_: (a, b - 2),
    ),
    Operator(
        "if({} < 0.5 or not {} > 0, {}, {})",
        lambda a, b, *rest: _if(1 - _both(1 - _below(a, 0.5), _below(0, b)), *rest),
        0.4,
        edges=lambda a, b, *_: (a - 0.5, b),
    ),
)
# Floats hold these exactly, so NumPy decides their ties as decimal arithmetic does.
CONSTANTS = (-3.0, -1.0, -0.5, 0.0, 0.25, 0.5, 1.0, 1.0, 2.0, 3.0, 10.0)


@dataclass(frozen=True)
class Formula:
    """An operator with its arguments, or else the name of an input or a number."""

    head: Operator | str | float
    arguments: tuple["Formula", ...] = ()

    def __str__(self) -> str:
        if isinstance(self.head, Operator):
            return self.head.template.format(*self.arguments)
        return self.head if isinstance(self.head, str) else f"({self.head:g})"

    @property
    def names(self) -> set[str]:
        own = {self.head} if isinstance(self.head, str) else set()
        return own.union(*(each.names for each in self.arguments))

    def values(self, inputs: Mapping[str, Array], hazards: "Hazards | None" = None) -> Array:
        if not isinstance(self.head, Operator):
            return inputs[self.head] if isinstance(self.head, str) else np.float64(self.head)
        operands = [each.values(inputs, hazards) for each in self.arguments]
        with np.errstate(all="ignore"):
            if hazards and self.head.pole:
                hazards.poles.append(self.head.pole(*operands))
            if hazards and self.head.edges:
                hazards.edges.extend(self.head.edges(*operands))
            return self.head.compute(*operands)


@dataclass(frozen=True)
class Hazards:
    """The quantities of a formula at whose zeros something may hide between a grid's points."""

    poles: list[Array] = field(default_factory=list)
    edges: list[Array] = field(default_factory=list)


def random_formula(pick: random.Random, names: Sequence[str], operations: int) -> Formula:
    """Each operator takes the formula so far, and inputs, numbers or earlier parts beside it."""
    inputs = [Formula(name) for name in names]
    parts = [pick.choice(inputs)]

    def operand() -> Formula:
        if (share := pick.random()) < 0.25:
            return Formula(pick.choice(CONSTANTS))
        if share < 0.4:
            return random_formula(pick, names, 1)
        return pick.choice(parts if share < 0.5 else inputs)

    for operator in pick.choices(OPERATORS, [x.weight for x in OPERATORS], k=operations):
        arguments = [parts[-1], *(operand() for _ in range(operator.arity - 1))]
        pick.shuffle(arguments)
        parts.append(Formula(operator, tuple(arguments)))
    return parts[-1]
