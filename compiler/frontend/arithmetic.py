"""Operations on numbers with units."""

import math
import re
from collections.abc import Sequence
from decimal import Context, Decimal
from fractions import Fraction

from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.frontend import temperatures, units
from imprel.compiler.frontend.units import PLAIN, RATIO, Unit
from imprel.compiler.frontend.values import Scalar, Scope
from imprel.compiler.frontend.workspace import Workspace
from imprel.dsl.source import Fault, Span

_LITERAL = re.compile(r"(?![eE])[-+0-9.eE\[\], ]*")
_SYMBOLS = (Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.DIVIDE, Op.POWER)
_DECIMALS = Context(prec=50)
_IN_DECIMALS = {
    Op.ADD: _DECIMALS.add,
    Op.SUBTRACT: _DECIMALS.subtract,
    Op.MULTIPLY: _DECIMALS.multiply,
    Op.DIVIDE: _DECIMALS.divide,
}
# A float that needs more digits than this, as a third does, is no decimal that someone wrote.
_WRITTEN_DIGITS = 14


class Arithmetic:
    """Checks dimensions, and converts a value only where an operation needs it."""

    def __init__(self, workspace: Workspace, scope: Scope) -> None:
        self.workspace = workspace
        self.graph = workspace.graph
        self.scope = scope

    def apply(self, op: Op, span: Span, *arguments: NodeId) -> NodeId:
        """Adds a node, unless it is a constant that is undefined or has overflowed."""
        node = self.graph.apply(op, *arguments)
        if op in _IN_DECIMALS and self.graph.value_of(node) is not None:
            node = self._in_decimals(op, node, arguments)
        if self.scope.dormant or self.scope.tested:
            return node
        if op is Op.DIVIDE and self.graph.value_of(arguments[1]) == 0:
            raise Fault(span, f"`{span.quote}` divides by zero")
        value = self.graph.value_of(node)
        if value is None or math.isfinite(value):
            return node
        operands = [each for each in map(self.graph.value_of, arguments) if each is not None]
        if math.isnan(value):
            shown = _shown(op, operands)
            fix = None if shown == span.quote else f"it comes to {shown}"
            raise Fault(span, f"`{span.quote}` is undefined", fix)
        if all(map(math.isfinite, operands)):
            raise Fault(span, f"`{span.quote}` is too large", "the largest number is about 1.8e308")
        return node

    def _in_decimals(self, op: Op, folded: NodeId, arguments: Sequence[NodeId]) -> NodeId:
        """Numbers as people write them combine as on paper, so that `1.1 - 1` is the number 0.1."""
        values = [self.graph.nodes[each].value for each in (folded, *arguments)]
        if not all(map(math.isfinite, values)):
            return folded
        left, right = (Decimal(repr(each)) for each in values[1:])
        if max(len(each.as_tuple().digits) for each in (left, right)) > _WRITTEN_DIGITS:
            return folded
        return self.graph.constant(float(_IN_DECIMALS[op](left, right)))

    def fits_any_unit(self, value: Scalar) -> bool:
        return value.unit is PLAIN and self.graph.value_of(value.node) in (0, math.inf, -math.inf)

    def convert(self, value: Scalar, unit: Unit) -> Scalar:
        """The value in another unit of its dimension."""
        if value.unit is unit:
            return value
        bare_zero = value.unit is PLAIN and self.graph.value_of(value.node) == 0
        if unit.zero is not None and (value.unit.is_change or bare_zero):
            raise temperatures.not_a_temperature(value, unit)
        if value.unit.zero is not None and unit.is_change:
            raise temperatures.not_a_change(value)
        if self.fits_any_unit(value):
            return Scalar(value.node, value.span, unit)
        try:
            self._check_rotation(units.product(value.unit, unit, -1), value.span, converting=True)
            scale = self.graph.constant(units.factor(value.unit, unit))
        except units.UnitRangeError as error:
            raise Fault(value.span, str(error)) from None
        node = self.apply(Op.MULTIPLY, value.span, value.node, scale)
        shift = self.graph.constant(units.offset(value.unit, unit))
        return Scalar(self.apply(Op.ADD, value.span, node, shift), value.span, unit)

    def plain(self, value: Scalar, role: str, fix: str | None = None) -> Scalar:
        """The value as a pure number, with angles in radians and `%` as hundredths."""
        if not value.unit.powers:
            return value
        if value.unit.zero is not None:
            text, label = value.span.quote, value.unit.label
            degrees = f"({text} - 0 {label})/(1 {units.difference(value.unit).label})"
            message = f"{role} must be a plain number, but `{text}` is a temperature"
            raise Fault(value.span, message, f"write `{degrees}`, or `({text}) K/(1 K)` in kelvins")
        if value.unit.dimension:
            message = f"{role} must be a plain number, but {self.describe(value)}"
            fix = fix or f"divide it by `(1 {{{self.shown(value).label}}})`"
            raise Fault(value.span, message, fix)
        return self.convert(value, RATIO)

    def shown(self, value: Scalar) -> Unit:
        """The unit in which the user would expect to see the value."""
        partner = self.workspace.partner_units.get((value.node, value.unit.label))
        written = self.workspace.written_units
        if value.unit.label in written or not value.unit.powers or value.unit.zero is not None:
            return value.unit
        return partner or units.presentable(value.unit, written.values())

    def describe(self, value: Scalar) -> str:
        return f"`{value.span.quote}` is {self.shown(value).description}"

    def in_one_unit(self, values: Sequence[Scalar], action: str) -> list[Scalar]:
        """The values in the unit of one of them, for an action such as "add"."""
        fixed = [value for value in values if not self.fits_any_unit(value)] or [values[0]]
        for value in fixed:
            if value.unit.dimension != fixed[0].unit.dimension:
                raise self.mismatch(f"cannot {action} these", fixed[0], value)
        unit = min((value.unit for value in fixed), key=self._preference)
        for value in fixed:
            if value.unit is not unit and unit.label in self.workspace.written_units:
                self.workspace.partner_units.setdefault((value.node, value.unit.label), unit)
            if unit.is_angle:
                self.warn_if_bare(value, unit)
        return [self.convert(value, unit) for value in values]

    def add(self, values: Sequence[Scalar], operators: Sequence[str], span: Span) -> Scalar:
        """With "+" or "-" between each two."""
        alike = self.in_one_unit([_as_change(each) for each in values], "add or subtract")
        unit = alike[0].unit
        if any(each.unit.zero is not None for each in values):
            signs = [1, *(1 if each == "+" else -1 for each in operators)]
            scale, unit = temperatures.unit_of_sum(values, signs, span)
            degree = units.difference(scale)
            alike = [
                self.convert(x, degree if x.unit.zero is None and x.unit is not PLAIN else scale)
                for x in values
            ]
        elif list(operators) == ["-"]:
            self.warn_if_absolute(values)
        node = alike[0].node
        for operator, value in zip(operators, alike[1:], strict=True):
            node = self.apply(Op(operator), span, node, value.node)
        return Scalar(node, span, unit)

    def warn_if_absolute(self, pair: Sequence[Scalar]) -> None:
        """For a margin between a temperature in kelvins and what was declared a change."""
        for kelvins, other in (pair, pair[::-1]):
            large = (self.graph.value_of(kelvins.node) or 0) >= temperatures.LOOKS_ABSOLUTE
            if kelvins.unit.label == "K" and large and other.unit.is_change:
                message = (
                    f"`{kelvins.span.quote}` looks like a temperature, but `{other.span.quote}` "
                    "is a change of temperature, counted from zero and not from 273.15 K"
                )
                self.workspace.warn(
                    other.span, message, "if it is a temperature, declare it in `degC` or `degF`"
                )

    def _preference(self, unit: Unit) -> int:
        if unit.zero is not None:
            return -1
        written = unit.label in self.workspace.written_units
        if written and (unit.dimension or unit.is_angle):
            return 0
        if not unit.powers:
            return 1 if unit is RATIO else 2
        return 3 if written else 3 + len(unit.powers)

    def mismatch(self, problem: str, first: Scalar, second: Scalar) -> Fault:
        message = f"{problem}: {self.describe(first)}, but {self.describe(second)}"
        for bare, other in ((second, first), (first, second)):
            if bare.unit is PLAIN and other.unit is not units.MIXED:
                example = bare.span.quote if is_literal(bare) else "1"
                fix = (
                    f"give the plain number a unit, as in `{example} {{{self.shown(other).label}}}`"
                )
                return Fault(bare.span, message, self._unit_for_data(bare, other) or fix)
        ratio = units.Unit((*first.unit.powers, *((n, -p) for n, p in second.unit.powers)))
        by_weight = ratio.dimension in ("m/s^2", "s^2/m")
        hint = "`kg`, `t` and `lb` are masses; their weights are `kgf`, `tf` and `lbf`"
        return Fault(second.span, message, hint if by_weight else None)

    def _unit_for_data(self, bare: Scalar, other: Scalar) -> str | None:
        words, label = re.findall(r"\w+", bare.span.text), self.shown(other).label
        for data in self.workspace.data:
            if data.name in words and not data.unit:
                declared = f"`data {data.name} {{{label}}}`"
                return (
                    f"give the data a unit: after its `read(...)`, or if from Python by {declared}"
                )
        return None

    def warn_if_bare(self, value: Scalar, unit: Unit) -> None:
        """For a number written with no unit beside one in `deg` or `%`."""
        if value.unit is not PLAIN or self.fits_any_unit(value):
            return
        # A computed value, such as `pi/2`, is more likely in radians, up to a full turn.
        if not (is_literal(value) or abs(self.graph.value_of(value.node) or 0) > math.tau):
            return
        scale, text = units.factor(PLAIN, unit), value.span.quote
        if scale != 1:
            message = f"`{text}` has no unit, so each 1 of it counts as {scale:.4g} {unit.label}"
            self.workspace.warn(
                value.span, message, f"write `{text} {unit.label}` if you mean that"
            )

    def attach(self, value: Scalar, unit: Unit) -> Scalar:
        """A value with a unit written after it: a bare number is in that unit, others convert."""
        if value.unit is PLAIN or (not value.unit.powers and unit.dimension):
            self.workspace.relabel(value.node, unit=unit)
            return Scalar(value.node, value.span, unit)
        if value.unit.dimension != unit.dimension:
            message = f"{self.describe(value)}, so it cannot be {unit.description}"
            raise Fault(value.span, message)
        return self.convert(value, unit)

    def as_argument(self, value: Scalar, unit: Unit, name: str, function: str) -> Scalar:
        """The value in the unit that a black box declares for this argument."""
        role = f"the argument `{name}` of `{function}`"
        if not unit.powers:
            fix = f"declare the unit that it takes, as in `{name}: {{{self.shown(value).label}}}`"
            return self.plain(value, role, fix)
        if value.unit.dimension != unit.dimension and not self.fits_any_unit(value):
            raise Fault(value.span, f"{role} is {unit.description}, but {self.describe(value)}")
        if not unit.dimension:
            self.warn_if_bare(value, unit)
        return self.convert(value, unit)

    def multiply(self, left: Scalar, right: Scalar, op: Op = Op.MULTIPLY) -> Scalar:
        span = left.span.to(right.span)
        for each in (left, right):
            temperatures.refuse_temperature(each, "multiplied or divided")
        unit = units.product(left.unit, right.unit, -1 if op is Op.DIVIDE else 1)
        self._check_rotation(unit, span, converting=False)
        return Scalar(self.apply(op, span, left.node, right.node), span, unit)

    def power(self, base: Scalar, exponent: Scalar, span: Span) -> Scalar:
        temperatures.refuse_temperature(base, "raised to a power")
        exponent = self.plain(exponent, "an exponent")
        value = self.graph.value_of(exponent.node)
        fraction = _as_fraction(value) if base.unit.powers and value is not None else None
        if fraction is None or (fraction != 2 and not base.unit.dimension):
            base = self.plain(base, "the base of a power that is not a fixed fraction")
            unit = base.unit
        else:
            unit = units.power_of(base.unit, fraction)
        return Scalar(self.apply(Op.POWER, span, base.node, exponent.node), span, unit)

    def fold(self, op: Op, nodes: Sequence[NodeId], span: Span) -> NodeId:
        """A binary operation over many nodes, as a balanced tree."""
        while len(nodes) > 1:
            pairs = zip(nodes[::2], nodes[1::2], strict=False)
            odd_one = nodes[-1:] if len(nodes) % 2 else []
            nodes = [*(self.apply(op, span, *pair) for pair in pairs), *odd_one]
        return nodes[0]

    def _check_rotation(self, unit: Unit, span: Span, *, converting: bool) -> None:
        """A revolution is 2*pi radians but one cycle, and no factor is right for both."""
        if "turn" not in unit.rotations:
            return
        if "cycle" in unit.rotations:
            message = f"`{span.quote}` mixes revolutions (2*pi radians each) with cycles or Hz"
            raise Fault(span, message, "to count revolutions, divide by `(1 rev)` first")
        if converting and "angle" not in unit.rotations:
            message = f"each revolution in `{span.quote}` counts as 2*pi, its angle in radians"
            self.workspace.warn(span, message, "to count revolutions instead, divide by `(1 rev)`")


def _as_change(value: Scalar) -> Scalar:
    return value if value.unit.zero is None else value._replace(unit=units.difference(value.unit))


def is_literal(value: Scalar) -> bool:
    """Whether the value was written here as a number, or as an interval of numbers."""
    return bool(_LITERAL.fullmatch(value.span.text))


def _as_fraction(value: float) -> Fraction | None:
    if not math.isfinite(value):
        return None
    fraction = Fraction(value).limit_denominator(100_000)
    return fraction if math.isclose(fraction, value, rel_tol=1e-14) else None


def _shown(op: Op, operands: Sequence[float]) -> str:
    if op in _SYMBOLS:
        return f" {op.value} ".join(f"({each:g})" if each < 0 else f"{each:g}" for each in operands)
    return f"{op.value}({', '.join(f'{each:g}' for each in operands)})"
