"""The law constructors of the language, such as `normal`, `pbox` and `evidence`."""

import math
from collections.abc import Mapping
from fractions import Fraction

from imprel.compiler.data.fitting import Fit, fit
from imprel.compiler.data.observations import DataError
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.frontend import units
from imprel.compiler.frontend.arguments import named_arguments, unnamed_arguments
from imprel.compiler.frontend.characteristic_values import by_quantiles
from imprel.compiler.frontend.compound_laws import COMPOUND_LAWS
from imprel.compiler.frontend.data import as_data, as_life_data, confidence_of
from imprel.compiler.frontend.evaluator import Evaluator
from imprel.compiler.frontend.law_reader import Constructor, LawReader
from imprel.compiler.frontend.moment_corners import check_moments
from imprel.compiler.frontend.spellings import law_hint
from imprel.compiler.frontend.values import Data, Scalar
from imprel.compiler.laws import (
    FAMILIES,
    FamilyLaw,
    Form,
    Law,
    MomentsLaw,
    unit_power,
)
from imprel.compiler.laws.confidence import kolmogorov_distance
from imprel.compiler.laws.family import SPREADS
from imprel.compiler.laws.pboxes import ChebyshevLaw, FreePBox, KolmogorovLaw
from imprel.compiler.laws.random_sets import EvidenceLaw, FuzzyLaw, IntervalLaw
from imprel.compiler.laws.subdivided import undivided
from imprel.compiler.laws.truncated import Truncated
from imprel.compiler.laws.unimodal import UnimodalLaw
from imprel.compiler.model import Fitted
from imprel.dsl import syntax
from imprel.dsl.hints import decimal_comma_fix
from imprel.dsl.source import Fault, blamed_on
from imprel.dsl.suggestions import listing

_MOMENT_FORMS = [
    Form((), ("mean", spread, "skewness", "kurtosis", "support", "mode")) for spread in SPREADS
]


def _family(reader: LawReader, call: syntax.Call) -> Law:
    family = FAMILIES[call.function.name]
    if any(each.name.name in ("quantile", "at") for each in call.keywords):
        return FamilyLaw(family.name, tuple(by_quantiles(reader, call).items()))
    given = named_arguments(call, family.forms, family.positional)
    nodes = {name: reader.argument(each, name, unit_power(name)) for name, each in given.items()}
    _check_cov_again(reader, nodes, given)
    # `log_mean` and a beta's default upper end of 1 are in the unit written after the law.
    if "log_mean" in nodes or (family.on_unit_interval and "upper" not in nodes):
        evaluator, span = reader.evaluator, call.function.span
        one = reader.measured(Scalar(evaluator.graph.constant(1), span), "upper")
        if "log_mean" in nodes:
            shift = evaluator.apply(Op.LOG, span, one)
            nodes["log_mean"] = evaluator.apply(Op.ADD, span, nodes["log_mean"], shift)
        elif evaluator.graph.value_of(one) != 1:
            nodes["upper"] = one
    return FamilyLaw(family.name, tuple(nodes.items()))


def _check_cov_again(
    reader: LawReader, nodes: Mapping[str, NodeId], given: Mapping[str, syntax.Expression]
) -> None:
    """The mean may have come after it, and made this a law of temperatures."""
    if "cov" in nodes:
        reader.measured(Scalar(nodes["cov"], given["cov"].span), "cov", 0)


def _pbox(reader: LawReader, call: syntax.Call) -> Law:
    return FreePBox(tuple([reader.enveloping().as_pbox(each) for each in unnamed_arguments(call)]))


def _chebyshev(reader: LawReader, call: syntax.Call) -> Law:
    given = named_arguments(call, [Form(("mean", "sd"))])
    nodes = {name: reader.enveloping().argument(each, name) for name, each in given.items()}
    return ChebyshevLaw(nodes["mean"], nodes["sd"])


def _truncate(reader: LawReader, call: syntax.Call) -> Law:
    forms = [Form(("law", "lower"), ("upper",)), Form(("law", "upper"))]
    given = named_arguments(call, forms, ["law"])
    law = undivided(reader.law(given.pop("law")))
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
        masses.append(evaluator.plain_constant(item.mass, "a mass"))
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


def _moments(reader: LawReader, call: syntax.Call) -> Law:
    given = named_arguments(call, _MOMENT_FORMS)
    if not given:
        fix = "write `moments(mean=10, sd=2, support=[0, inf])`, or some of these"
        raise Fault(call.span, "`moments` needs at least one argument", fix)
    nodes: dict[str, NodeId] = {}
    for name, expression in given.items():
        if name == "support":
            nodes["lower"], nodes["upper"] = reader.support(expression)
        else:
            # Intervals written here are enveloped, but a named parameter is meant to stay shared.
            evaluator = reader.evaluator.within(enveloped=True, label=f"{reader.name}.{name}")
            nodes[name] = reader.measured(evaluator.scalar(expression), name, unit_power(name))
    _check_cov_again(reader, nodes, given)
    mode = nodes.pop("mode", None)
    law = MomentsLaw(tuple(nodes.items()))
    workspace = reader.evaluator.workspace
    known = call.span in workspace.possible or law in workspace.subdivided
    if not (known or any(map(workspace.is_random, law.nodes))):
        check_moments(workspace, law, call)
    return law if mode is None else UnimodalLaw(law, mode)


def _ks(reader: LawReader, call: syntax.Call) -> Law:
    given = named_arguments(call, [Form(("data",), ("confidence", "support"))], ["data"])
    evaluator = reader.evaluator
    data = as_data(evaluator, evaluator.evaluate(given["data"]))
    risk, count = 1 - confidence_of(evaluator, given.get("confidence")), len(data.observations)
    distance = kolmogorov_distance(count, risk)
    _on_the_scale_of(reader, data)
    one = reader.measured(Scalar(evaluator.graph.constant(1), data.span, data.unit), "scale")
    if data.unit.powers:
        reader.keep_zero_of(data.unit, data.span)
    factor = evaluator.constant(Scalar(one, data.span), "data")
    lower, upper = reader.support(given.get("support"))
    sides = (("below", lower), ("above", upper))
    if free := [word for word, end in sides if math.isinf(evaluator.graph.value_of(end) or 0)]:
        evaluator.workspace.warn(call.span, *_on_unbounded(free, distance))
    return KolmogorovLaw(data.observations.ordered, factor, distance, lower, upper)


def _on_the_scale_of(reader: LawReader, data: Data) -> None:
    """A law of data is converted by a factor alone, which cannot change the zero of a scale."""
    unit = reader.measure.unit
    if data.unit.zero is not None or (data.unit.powers and unit and unit.zero is not None):
        reader.settle_on(data.unit, data.span)


def _on_unbounded(sides: list[str], distance: float) -> tuple[str, str]:
    message = (
        f"this `ks` band is unbounded {' and '.join(sides)}: a probability of {distance:.3g} may "
        f"lie any distance {' the data, and as much '.join(sides)} the data. If that alone "
        f"causes failure, the upper bound is at least {distance:.3g} however strong the design; "
        "bounds on the mean and on far quantiles are infinite. `support=[a, b]` bounds it"
    )
    return message, "give the least and greatest values that are physically possible"


def _fit(reader: LawReader, call: syntax.Call) -> Law:
    form = Form(("family", "data"), ("confidence", "threshold", "failed", "counts"))
    given = named_arguments(call, [form], ["family", "data"])
    evaluator, family = reader.evaluator, _family_named(given["family"])
    data = as_data(evaluator, evaluator.evaluate(given["data"]), censored=True)
    data = as_life_data(evaluator, data, given.get("failed"), given.get("counts"), call.span)
    level = confidence_of(evaluator, given["confidence"]) if "confidence" in given else None
    threshold = _threshold(evaluator, family, given.get("threshold"), data, call)
    fits, key = data.observations.derived, (family, level, threshold)
    if key not in fits:
        with blamed_on(call.span, DataError):
            fits[key] = fit(family, data.observations, level, threshold)
    found: Fit = fits[key]
    _on_the_scale_of(reader, data)
    report = Fitted(data.span.quote, data.unit.label, found, level)
    evaluator.workspace.fits.setdefault((call.span.start, call.span.end), report)
    _warn_of_fit(evaluator, found, data, call)
    nodes = {}
    # A beta's upper end carries the unit of the data.
    upper = {"upper": (1.0, 1.0)} if FAMILIES[family].on_unit_interval else {}
    for name, ends in {**found.box, **upper}.items():
        power = unit_power(name)
        unit = units.power_of(data.unit, Fraction(power)) if power else units.PLAIN
        value = evaluator.within(label=f"{reader.name}.{name}").parameter(ends, unit, data.span)
        nodes[name] = reader.measured(value, name, power)
    return FamilyLaw(family, tuple(nodes.items()))


def _threshold(
    evaluator: Evaluator,
    family: str,
    written: syntax.Expression | None,
    data: Data,
    call: syntax.Call,
) -> float | None:
    if written is None and FAMILIES[family].over_threshold:
        fix = "write `threshold=`; the values above it are fitted"
        raise Fault(call.span, f"a {family} is fitted over a threshold", fix)
    if written is None:
        return None
    if not FAMILIES[family].over_threshold:
        raise Fault(written.span, "only a gpd is fitted over a threshold")
    value = evaluator.scalar(written)
    if value.unit.powers and not data.unit.powers:
        raise evaluator.mismatch("cannot compare these", value, Scalar(value.node, data.span))
    threshold = evaluator.constant(evaluator.attach(value, data.unit), "a threshold")
    count, total = len(data.observations.over(threshold)), len(data.observations)
    if 0 < count < total:
        message = (
            f"this is the law of a value that exceeds the threshold, as {count:,} of the {total:,} "
            "observations do, and not of any one observation"
        )
        fix = "for the largest in a period, write `max_of(fit(...), n=)` with the exceedances in it"
        evaluator.workspace.warn(written.span, message, fix)
    return threshold


def _family_named(written: syntax.Expression) -> str:
    word = written.value if isinstance(written, syntax.String) else written.span.text
    if word in FAMILIES:
        return word
    fix = law_hint(word, FAMILIES) if word.isidentifier() else None
    message = f"`fit` takes the name of a family first, and `{written.span.quote}` is not one"
    raise Fault(written.span, message, fix or f"use {listing(FAMILIES)}")


def _warn_of_fit(evaluator: Evaluator, found: Fit, data: Data, call: syntax.Call) -> None:
    goodness, warn = found.goodness, evaluator.workspace.warn
    if goodness and goodness.poor:
        message = (
            f"{found.family} is a poor fit to `{data.span.quote}` (Anderson-Darling statistic "
            f"{goodness.anderson:.3g}, p-value {goodness.chance}), "
            "and the bounds assume that it is right"
        )
        warn(call.span, message, "try another family, the `pbox` of several, or `ks`")
    if "lower" in found.box and found.box["lower"][0] == found.box["lower"][1]:
        message = f"a fitted {found.family} rules out values much beyond those that were observed"
        warn(call.function.span, message, "a probability of failure may then wrongly come out as 0")


LAWS: Mapping[str, Constructor] = {
    **dict.fromkeys(FAMILIES, _family),
    **COMPOUND_LAWS,
    "pbox": _pbox,
    "interval": _interval,
    "fuzzy": _fuzzy,
    "evidence": _evidence,
    "chebyshev": _chebyshev,
    "truncate": _truncate,
    "moments": _moments,
    "ks": _ks,
    "fit": _fit,
}
