"""Temperatures in Celsius and Fahrenheit, whose zero is not nothing.

A value in such a unit is a temperature, and one in `delta_degC` is a change. One in `K` may be
either, and is computed with so that the number is right whichever it is.
"""

from collections.abc import Sequence

from imprel.compiler.frontend import units
from imprel.compiler.frontend.units import Unit
from imprel.compiler.frontend.values import Scalar
from imprel.dsl.source import Fault, Span

# No change of temperature in a structure is this many kelvins, and every climate is.
LOOKS_ABSOLUTE = 200


def refuse_temperature(value: Scalar, action: str) -> None:
    """For what only makes sense of a quantity whose zero is nothing."""
    if value.unit.zero is not None:
        text, label = value.span.quote, value.unit.label
        fix = (
            f"write `({text}) K` for the absolute temperature, or `({text} - 20 {label})` for its "
            "change from a reference; a change by itself is in "
            f"`{units.difference(value.unit).label}`"
        )
        raise Fault(value.span, f"`{text}` is a temperature, which cannot be {action}", fix)


def not_a_temperature(value: Scalar, unit: Unit) -> Fault:
    """For a change, or a bare zero, where a temperature in this unit belongs."""
    text = value.span.quote
    if not value.unit.powers:
        return Fault(
            value.span, "a temperature of zero needs its scale", f"write `{text} {unit.label}`"
        )
    fix = f"add it to the temperature that it is a change from, as in `20 {unit.label} + {text}`"
    return Fault(value.span, f"`{text}` is a change of temperature, not a temperature", fix)


def not_a_change(value: Scalar) -> Fault:
    text = value.span.quote
    fix = f"subtract the temperature that it changes from, as in `{text} - 20 {value.unit.label}`"
    return Fault(value.span, f"`{text}` is a temperature, not a change of temperature", fix)


def unit_of_sum(values: Sequence[Scalar], signs: Sequence[int], span: Span) -> tuple[Unit, Unit]:
    """The unit in which to add the temperatures, and that of the result."""
    pairs = list(zip(values, signs, strict=True))
    first = next(each.unit for each in values if each.unit.zero is not None)
    count = sum(sign for each, sign in pairs if each.unit.zero is not None)
    either = {
        sign
        for each, sign in pairs
        if each.unit.zero is None and each.unit.powers and not each.unit.is_change
    }
    if (count == 1 and -1 in either) or (count == -1 and 1 in either):
        return units.KELVIN, units.KELVIN
    if count == 1:
        return first, first
    if count == 0:
        in_kelvins = either and first.label in ("degC", "°C")
        return first, units.KELVIN if in_kelvins else units.difference(first)
    change = units.difference(first).label
    fix = f"a change of temperature is in `{change}`; for absolute ones, write `(T) K`"
    if count > 1:
        raise Fault(span, "two temperatures cannot be added", fix)
    raise Fault(span, "a temperature can only be subtracted from another temperature", fix)
