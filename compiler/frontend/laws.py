"""What follows `~`, to a law whose arguments are all in the variable's unit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TypeAlias

from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.frontend import units
from imprel.compiler.frontend.arguments import named_arguments, unnamed_arguments
from imprel.compiler.frontend.checks import check_fixed, check_possible
from imprel.compiler.frontend.data_laws import read_fit, read_ks
from imprel.compiler.frontend.evaluator import Evaluator
from imprel.compiler.frontend.moments import read_moments
from imprel.compiler.frontend.names import WHICH_GUMBEL
from imprel.compiler.frontend.values import Scalar
from imprel.compiler.laws import (
    FAMILIES,
    ChebyshevLaw,
    EvidenceLaw,
    FamilyLaw,
    Form,
    FreeBox,
    FuzzyLaw,
    IntervalLaw,
    Law,
    Truncated,
    unit_power,
)
from imprel.compiler.laws.covered import Covered, uncovered
from imprel.dsl import syntax
from imprel.dsl.limits import MAX_LAW_DEPTH
from imprel.dsl.slips import decimal_comma_fix
from imprel.dsl.source import Fault
from imprel.dsl.suggestions import did_you_mean, listing

_OTHER_SPELLINGS = {
    "gumbel": WHICH_GUMBEL,
    **dict.fromkeys(("gaussian", "gauss", "N"), "did you mean `normal`?"),
    **dict.fromkeys(("t", "student"), "did you mean `student_t`?"),
}


@dataclass
class Measure:
    """The unit of one variable, which the first argument that has a say settles."""

    unit: units.Unit | None = None
    # That argument, to show beside one that disagrees.
    witness: Scalar | None = None


@dataclass(frozen=True)
class LawReader:
    evaluator: Evaluator
    # The variable's name.
    name: str
    measure: Measure
    # The unit after the nearest enclosing law, which bare numbers are in.
    trailing: units.Unit | None = None
    depth: int = 0

    def law(self, expression: syntax.Expression) -> Law:
        self.evaluator.workspace.spend(1, expression.span)
        match expression:
            case syntax.Group(inner=inner):
                return self.law(inner)
            case syntax.WithUnit(value=value, unit=text):
                unit = self.evaluator.unit(text)
                self._settle(Scalar(self.evaluator.graph.constant(1), text.span, unit), 1)
                return replace(self, trailing=unit).law(value)
            case syntax.Call(function=function):
                if function.name not in LAWS:
                    raise _unknown_law(function)
                if self.depth == MAX_LAW_DEPTH:
                    raise Fault(function.span, f"laws are nested more than {MAX_LAW_DEPTH} deep")
                law = LAWS[function.name](replace(self, depth=self.depth + 1), expression)
                return self._checked(law, expression)
        raise self._not_a_law(expression)

    def _checked(self, law: Law, call: syntax.Call) -> Law:
        workspace = self.evaluator.workspace
        if call.span in workspace.possible:
            return law
        if law not in workspace.covered:
            if not (pieces := check_possible(self.evaluator, law, call)):
                workspace.possible.add(call.span)
                return law
            workspace.covered[law] = Covered(law, tuple(pieces))
        return workspace.covered[law]

    def enveloping(self) -> "LawReader":
        return replace(self, evaluator=self.evaluator.within(enveloped=True))

    def argument(self, expression: syntax.Expression, name: str, power: int = 1) -> NodeId:
        """An argument that is in this power of the variable's unit."""
        value = self.evaluator.within(label=f"{self.name}.{name}").scalar(expression)
        return self.measured(value, name, power)

    def measured(self, value: Scalar, name: str, power: int = 1) -> NodeId:
        evaluator = self.evaluator
        check_fixed(evaluator, value)
        if evaluator.scope.enveloped:
            self._warn_of_shared_parameters(value)
        if power == 0:
            return evaluator.plain(value, f"`{name}`", "leave the unit out").node
        if self.trailing:
            value = evaluator.attach(value, units.power_of(self.trailing, Fraction(power)))
        return self._settle(value, power)

    def _settle(self, value: Scalar, power: int) -> NodeId:
        evaluator, measure = self.evaluator, self.measure
        if evaluator.fits_any_unit(value):
            return value.node
        if measure.unit is None or measure.witness is None:
            own = value._replace(unit=units.power_of(value.unit, Fraction(1, power)))
            measure.unit, measure.witness = evaluator.shown(own), value
        wanted = units.power_of(measure.unit, Fraction(power))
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


def _unknown_law(name: syntax.Name) -> Fault:
    fix = _OTHER_SPELLINGS.get(name.name) or did_you_mean(name.name, LAWS)
    return Fault(name.span, f"there is no law `{name.name}`", fix or f"use {listing(LAWS)}")


def _family(reader: LawReader, call: syntax.Call) -> Law:
    family = FAMILIES[call.function.name]
    given = named_arguments(call, family.forms, family.positional)
    nodes = {name: reader.argument(each, name, unit_power(name)) for name, each in given.items()}
    # These describe the variable in the unit written after this very law, or in none.
    if "log_mean" in nodes or (family.name == "beta" and "upper" not in nodes):
        evaluator, span = reader.evaluator, call.function.span
        one = reader.measured(Scalar(evaluator.graph.constant(1), span), "upper")
        if "log_mean" in nodes:
            shift = evaluator.apply(Op.LOG, span, one)
            nodes["log_mean"] = evaluator.apply(Op.ADD, span, nodes["log_mean"], shift)
        elif evaluator.graph.value_of(one) != 1:
            nodes["upper"] = one
    return FamilyLaw(family.name, tuple(nodes.items()))


def _pbox(reader: LawReader, call: syntax.Call) -> Law:
    return FreeBox(tuple([reader.enveloping().law(each) for each in unnamed_arguments(call)]))


def _chebyshev(reader: LawReader, call: syntax.Call) -> Law:
    given = named_arguments(call, [Form(("mean", "sd"))])
    nodes = {name: reader.enveloping().argument(each, name) for name, each in given.items()}
    return ChebyshevLaw(nodes["mean"], nodes["sd"])


def _truncate(reader: LawReader, call: syntax.Call) -> Law:
    forms = [Form(("law", "lower"), ("upper",)), Form(("law", "upper"))]
    given = named_arguments(call, forms, ["law"])
    law = uncovered(reader.law(given.pop("law")))
    ends = {name: reader.argument(each, name) for name, each in given.items()}
    return Truncated(law, ends.get("lower"), ends.get("upper"))


def _interval(reader: LawReader, call: syntax.Call) -> Law:
    if len(call.positional) == 1 and call.positional[0].span.text.startswith("["):
        raise Fault(call.span, "`interval` takes its two ends", "write `interval(a, b)`")
    lower, upper = unnamed_arguments(call, [2])
    return IntervalLaw(reader.argument(lower, "lower"), reader.argument(upper, "upper"))


def _fuzzy(reader: LawReader, call: syntax.Call) -> Law:
    corners = zip(unnamed_arguments(call, [3, 4]), "abcd", strict=False)
    return FuzzyLaw(tuple(reader.argument(corner, name) for corner, name in corners))


def _evidence(reader: LawReader, call: syntax.Call) -> Law:
    evaluator, elements, masses = reader.evaluator, [], []
    for item in unnamed_arguments(call):
        if not isinstance(item, syntax.Weighted):
            fix = decimal_comma_fix(call.span) or "write each as in `[1, 2]: 0.3`"
            raise Fault(item.span, "this focal element has no mass", fix)
        low, high = (reader.measured(end, "element") for end in _ends_of(evaluator, item.element))
        elements.append((low, high))
        mass = evaluator.plain(evaluator.scalar(item.mass), "a mass", "leave the unit out")
        masses.append(evaluator.constant(mass, "a mass"))
    return EvidenceLaw(tuple(elements), tuple(masses))


def _ends_of(evaluator: Evaluator, expression: syntax.Expression) -> tuple[Scalar, Scalar]:
    """An interval that stands for a set of values and not for a parameter; or a single point."""
    if ends := evaluator.written_ends(expression):
        return ends
    point = evaluator.scalar(expression)
    if evaluator.graph.value_of(point.node) is None:
        message = f"`{point.span.quote}` is read as one fixed point, not as a range of values"
        evaluator.workspace.warn(point.span, message, "write a range by its ends, as in `[1, 2]`")
    return point, point


Constructor: TypeAlias = Callable[[LawReader, syntax.Call], Law]

LAWS: Mapping[str, Constructor] = {
    **dict.fromkeys(FAMILIES, _family),
    "pbox": _pbox,
    "interval": _interval,
    "fuzzy": _fuzzy,
    "evidence": _evidence,
    "chebyshev": _chebyshev,
    "truncate": _truncate,
    "moments": read_moments,
    "ks": read_ks,
    "fit": read_fit,
}
