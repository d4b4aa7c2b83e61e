"""Reads what follows `~`, and puts each argument of the law in the variable's unit."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import TypeAlias

from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.frontend import temperatures, units
from imprel.compiler.frontend.evaluator import Evaluator
from imprel.compiler.frontend.existence import check_defined, checked
from imprel.compiler.frontend.spellings import unknown_law
from imprel.compiler.frontend.values import Function, Scalar
from imprel.compiler.laws import FAMILIES, FamilyLaw, Law
from imprel.compiler.laws.subdivided import undivided
from imprel.compiler.laws.unimodal import UnimodalLaw
from imprel.dsl import syntax
from imprel.dsl.limits import MAX_LAW_DEPTH
from imprel.dsl.source import Fault, Span

Constructor: TypeAlias = Callable[["LawReader", syntax.Call], Law]

# These measure a spread, so that in a law of temperatures they are changes.
_SPREADS = ("sd", "var", "scale", "rate")


@dataclass
class VariableUnit:
    """The unit of one variable, set by the first argument that has a unit."""

    unit: units.Unit | None = None
    # That argument, to show beside one that disagrees.
    witness: Scalar | None = None
    # Whether the zero of the scale is settled, as it is by any argument but a spread.
    located: bool = False
    # An argument that is a zero without a unit, which no temperature may be.
    bare_zero: Scalar | None = None
    # For each argument so far: whether it is a spread, and its own unit.
    written: list[tuple[bool, units.Unit]] = field(default_factory=list)

    def settled(self) -> units.Unit | None:
        if self.unit and self.unit.zero is not None and self.bare_zero:
            raise temperatures.not_a_temperature(self.bare_zero, self.unit)
        return self.unit


@dataclass(frozen=True)
class LawReader:
    constructors: Mapping[str, Constructor]
    evaluator: Evaluator
    # The variable's name.
    name: str
    measure: VariableUnit
    # The unit after the nearest enclosing law, which bare numbers are in.
    trailing: units.Unit | None = None
    # Whether a named parameter is meant to stay shared, although intervals are enveloped.
    quiet: bool = False
    # The constructors that it is inside of, its own last.
    path: tuple[str, ...] = ()

    @property
    def is_whole(self) -> bool:
        """Whether the law that is being read is the variable's own, or one of its p-box."""
        return set(self.path[:-1]) <= {"pbox"}

    def law(self, expression: syntax.Expression) -> Law:
        self.evaluator.workspace.spend(1, expression.span)
        match expression:
            case syntax.Group(inner=inner):
                return self.law(inner)
            case syntax.WithUnit(value=value, unit=text):
                unit = self.evaluator.unit(text)
                self.settle_on(unit, text.span)
                return replace(self, trailing=unit).law(value)
            case syntax.Call(function=function):
                if function.name not in self.constructors:
                    raise unknown_law(function, self.constructors)
                if len(self.path) == MAX_LAW_DEPTH:
                    raise Fault(function.span, f"laws are nested more than {MAX_LAW_DEPTH} deep")
                inner_reader = replace(self, path=(*self.path, function.name))
                before = len(self.measure.written)
                law = self.constructors[function.name](inner_reader, expression)
                if _counts_from_zero(law) and (own := self.measure.written[before:]):
                    self.keep_zero_of(min(own, key=lambda each: each[0])[1], expression.span)
                return self._checked(law, expression)
        raise self._not_a_law(expression)

    def _checked(self, law: Law, call: syntax.Call) -> Law:
        workspace = self.evaluator.workspace
        if call.span in workspace.possible or any(map(workspace.is_random, law.nodes)):
            return law
        found = checked(workspace, law, call)
        # The same words inside a function or a loop may have other values next time.
        if found is law and not self.evaluator.scope.local:
            workspace.possible.add(call.span)
        return found

    def is_law(self, expression: syntax.Expression) -> bool:
        expression = syntax.bare(expression)
        if not isinstance(expression, syntax.Call):
            return False
        word, evaluator = expression.function.name, self.evaluator
        symbol = evaluator.workspace.symbols.get(word)
        if symbol and isinstance(symbol.meaning, Function):
            return False
        return word in self.constructors or word not in evaluator.built_in

    def as_pbox(self, expression: syntax.Expression) -> Law:
        """A law of which only the bounds on the CDF are used."""
        law = self.law(expression)
        self.warn_if_widened(law, expression.span)
        return law

    def warn_if_widened(self, law: Law, span: Span) -> None:
        if isinstance(undivided(law), UnimodalLaw):
            message = "here the bounds use that there is one mode, but not where it is"
            self.evaluator.workspace.warn(span, f"{message}, so they may be wider than need be")

    def settle_on(self, unit: units.Unit, span: Span) -> None:
        """For the unit after a law, or that of the data which it rests on."""
        if self.measure.located:
            self._require_scale(unit, span)
        self._settle(Scalar(self.evaluator.graph.constant(1), span, unit), 1, spread=False)

    def keep_zero_of(self, unit: units.Unit, span: Span) -> None:
        """For a law that a factor can convert, but that a shift of its zero would change."""
        if not unit.is_change:
            self._require_scale(unit, span)
            self.measure.located = True

    def _require_scale(self, unit: units.Unit, span: Span) -> None:
        before = self.measure.unit
        if before and unit.zero != before.zero:
            fix = "write all of them on one scale"
            raise Fault(span, f"one law cannot be in both {before.label} and {unit.label}", fix)

    def require_plain(self, call: syntax.Call) -> None:
        """A count has no unit."""
        if self.trailing:
            fix = f"count first, and then multiply: `n * 1 {{{self.trailing.label}}}`"
            raise Fault(call.span, "a count has no unit", fix)
        self._settle(Scalar(self.evaluator.graph.constant(1), call.function.span), 1, spread=False)

    def support(self, expression: syntax.Expression | None) -> tuple[NodeId, NodeId]:
        """An interval that stands for a set of values. By default it has no ends."""
        if expression is None:
            return self.evaluator.graph.constant(-math.inf), self.evaluator.graph.constant(math.inf)
        evaluator = self.evaluator.within(enveloped=True, label=f"{self.name}.support")
        if not (ends := evaluator.written_ends(expression)):
            fix = "write it by its ends, as in `support=[0, inf]`"
            raise Fault(expression.span, "the support must be an interval", fix)
        return self.measured(ends[0], "support"), self.measured(ends[1], "support")

    def enveloping_quietly(self) -> "LawReader":
        return replace(self.enveloping(), quiet=True)

    def enveloping(self) -> "LawReader":
        return replace(self, evaluator=self.evaluator.within(enveloped=True))

    def argument(self, expression: syntax.Expression, name: str, power: int = 1) -> NodeId:
        """An argument that is in this power of the variable's unit."""
        value = self.evaluator.within(label=f"{self.name}.{name}").scalar(expression)
        return self.measured(value, name, power)

    def measured(self, value: Scalar, name: str, power: int = 1) -> NodeId:
        evaluator = self.evaluator
        check_defined(evaluator.workspace, value)
        if evaluator.scope.enveloped and not self.quiet:
            self._warn_of_shared_parameters(value)
        if power == 0:
            unit = self.measure.unit
            if name == "cov" and unit and unit.zero is not None:
                message = f"a cov means nothing in {unit.label}, whose zero is arbitrary"
                raise Fault(value.span, message, "give `sd=`")
            return evaluator.plain(value, f"`{name}`", "leave the unit out").node
        spread, trailing = name in _SPREADS, self.trailing
        if spread:
            value = value._replace(unit=units.difference(value.unit))
            trailing = trailing and units.difference(trailing)
        if trailing:
            value = evaluator.attach(value, units.power_of(trailing, Fraction(power)))
        return self._settle(value, power, spread)

    def _settle(self, value: Scalar, power: int, spread: bool) -> NodeId:
        evaluator, measure = self.evaluator, self.measure
        if evaluator.fits_any_unit(value):
            if not spread and evaluator.graph.value_of(value.node) == 0:
                measure.bare_zero = value
            return value.node
        if measure.unit is None or measure.witness is None:
            own = value._replace(unit=units.power_of(value.unit, Fraction(1, power)))
            measure.unit, measure.witness = evaluator.shown(own), value
        elif value.unit.zero is not None and not measure.located:
            # The spread came first, and gave the size of a degree.
            measure.unit = units.with_degrees_of(measure.unit)
        measure.located |= not spread
        measure.written.append((spread, value.unit))
        own_unit = units.difference(measure.unit) if spread else measure.unit
        wanted = units.power_of(own_unit, Fraction(power))
        if value.unit.dimension != wanted.dimension:
            fault = evaluator.mismatch("these do not fit one variable", measure.witness, value)
            if power != 1 or measure.witness.unit.dimension != measure.unit.dimension:
                fault.fix = f"`{value.span.quote}` should be {wanted.description}"
            elif {value.span.quote, measure.witness.span.quote} & {"lognormal", "beta"}:
                fault.fix = "`log_mean`, and a beta's default ends, need a unit after their law"
            elif value.unit.label == "%":
                fault.fix = "a spread relative to the mean is written `cov=`"
            raise fault
        for bare, other in ((value, wanted), (measure.witness, value.unit)):
            if other.powers and not other.dimension:
                evaluator.warn_if_bare(bare, other)
        return evaluator.convert(value, wanted).node

    def _warn_of_shared_parameters(self, value: Scalar) -> None:
        workspace = self.evaluator.workspace
        for index in workspace.leaves(value.node, Op.PARAMETER, value.span):
            if not (parameter := workspace.parameters[index]).enveloped:
                message = (
                    f"`{parameter.name}` stays one fixed number, shared by all that mention it, "
                    "so the envelope is not taken over its range"
                )
                interval = f"[{parameter.low:g}, {parameter.high:g}]"
                fix = f"to take the envelope, write its interval `{interval}` in its place"
                workspace.warn(value.span, message, fix)

    def _not_a_law(self, expression: syntax.Expression) -> Fault:
        fix = "a law looks like `normal(mean=10, sd=2)`; formulas are defined with `=`"
        if isinstance(expression, syntax.Interval):
            ends = expression.span.quote[1:-1]
            fix = (
                f"write `{self.name} ~ interval({ends})` for a value that may differ between "
                f"outcomes, or `{self.name} = [{ends}]` for one fixed number"
            )
        return Fault(expression.span, f"`{expression.span.quote}` is not a law", fix)


def _counts_from_zero(law: Law) -> bool:
    """Whether the same arguments on another scale of temperature would give another law."""
    if not isinstance(law, FamilyLaw):
        return False
    family, names = FAMILIES[law.family], dict(law.arguments).keys()
    shifted = (
        "loc" in names
        or (family.on_unit_interval and "lower" in names)
        or (family.fixed_shape and names & {"sd", "var", "quantile2"})
    )
    return "cov" in names or ((family.positive or family.over_threshold) and not shifted)
