"""A family whose arguments are variables, as a location plus a scale times a standard member."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from imprel.compiler.expressions.operations import Op
from imprel.compiler.frontend.lowering import Lowering
from imprel.compiler.frontend.terms import Term
from imprel.compiler.laws import FAMILIES, FamilyLaw
from imprel.compiler.laws.family_rules import positive_arguments
from imprel.dsl.source import Fault


@dataclass(frozen=True)
class Standardised:
    family: str
    loc: Term | float
    scale: Term | float
    # Of the standard member, in the order of one of the family's forms.
    arguments: Mapping[str, Term | float]

    def value(self, lowering: Lowering, score: Term | None) -> Term:
        """With no score given it draws its own. A standard member that is fixed is that draw."""
        terms = [lowering.number(0).of(each) for each in self.arguments.values()]
        if score is None and lowering.is_fixed(*(each.node for each in terms)):
            standard = lowering.draw("score", self.family, **self.arguments)
        elif self.family == "normal":
            standard = score or lowering.score()
        elif self.family == "lognormal":
            standard = ((score or lowering.score()) * self.arguments["log_sd"]).apply(Op.EXP)
        else:
            standard = (score or lowering.score()).special(self._named("quantile"), *terms)
        return standard * self.scale + self.loc

    def score_of(self, value: Term) -> Term:
        standard = (value - self.loc) / self.scale
        if self.family == "normal":
            return standard
        return standard.special(self._named("score"), *self.arguments.values())

    def _named(self, function: str) -> str:
        return f"{self.family} {function}; {', '.join(self.arguments)}"


def standardised(lowering: Lowering, law: FamilyLaw) -> Standardised:
    family, positive = law.family, lowering.positive
    given = {name: lowering.argument(node) for name, node in law.arguments}
    for name, term in given.items():
        if math.isinf(term.value or 0):
            raise Fault(lowering.call.span, f"`{name}` must be finite")
        if name in positive_arguments(family):
            given[name] = positive(term, f"`{name}`")
    loc = given.get("loc", 0.0)
    if "quantile" in given:
        raise Fault(
            lowering.call.span,
            "a family that is given by quantiles cannot have variables in its arguments here",
            "give it by its mean and spread",
        )
    if family in ("uniform", "triangular", "beta", "loguniform") and (
        family == "beta" or "lower" in given
    ):
        return _bounded(lowering, family, given)
    if "rate" in given or list(given) == ["mean"]:
        mean = 1 / given["rate"] if "rate" in given else positive(given["mean"], "`mean`")
        return Standardised(family, 0.0, mean, {"mean": 1.0})
    if family == "lognormal":
        return _lognormal(lowering, given)
    if "scale" in given:
        form = next(each for each in FAMILIES[family].forms if each.accepts(given))
        standard = {
            name: {"loc": 0.0, "scale": 1.0}.get(name, given.get(name, 0.0))
            for name in form.required
        }
        return Standardised(family, loc, given["scale"], standard)
    if FAMILIES[family].fixed_shape:
        return Standardised(family, given["mean"], _sd(given), {"mean": 0.0, "sd": 1.0})
    excess = positive(given["mean"] - loc, "`mean` less `loc`" if "loc" in given else "`mean`")
    cov = given["cov"] if "cov" in given and "loc" not in given else _sd(given) / excess
    if family == "gamma":
        return Standardised(family, loc, excess * cov**2, {"shape": 1 / cov**2, "scale": 1.0})
    width = cov.special(f"{family} width")
    power = width if family == "weibull" else width * -1
    mean = (power + 2).special("gamma function") / (power + 1)
    return Standardised(family, loc, excess / mean, {"shape": 1 / width, "scale": 1.0})


def _sd(given: Mapping[str, Term]) -> Term:
    if "cov" in given:
        return given["cov"] * given["mean"].apply(Op.ABS)
    return given["sd"] if "sd" in given else given["var"].apply(Op.SQRT)


def _lognormal(lowering: Lowering, given: Mapping[str, Term]) -> Standardised:
    if "mean" in given:
        mean = lowering.positive(given["mean"], "`mean`")
        squared = (given["cov"] if "cov" in given else _sd(given) / mean) ** 2 + 1
        median, log_sd = mean / squared.apply(Op.SQRT), squared.apply(Op.LOG).apply(Op.SQRT)
    else:
        median = given["median"] if "median" in given else given["log_mean"].apply(Op.EXP)
        log_sd = given["log_sd"]
    return Standardised("lognormal", 0.0, median, {"median": 1.0, "log_sd": log_sd})


def _bounded(lowering: Lowering, family: str, given: Mapping[str, Term]) -> Standardised:
    positive = lowering.positive
    lower, upper = given.get("lower", lowering.number(0)), given.get("upper", lowering.number(1))
    width = positive(upper - lower, "`upper` less `lower`")
    if family == "loguniform":
        ratio = width / positive(lower, "`lower`") + 1
        return Standardised(family, 0.0, lower, {"lower": 1.0, "upper": ratio})
    if family == "uniform":
        return Standardised(family, lower, width, {"lower": 0.0, "upper": 1.0})
    if family == "triangular":
        below = (
            positive(given["mode"] - lower, "`mode` less `lower`")
            if given["mode"] != lower
            else lower.of(0)
        )
        above = (
            positive(upper - given["mode"], "`upper` less `mode`")
            if given["mode"] != upper
            else lower.of(0)
        )
        share = below / (below + above)
        return Standardised(family, lower, width, {"lower": 0.0, "mode": share, "upper": 1.0})
    if "a" in given:
        return Standardised(family, lower, width, {"a": given["a"], "b": given["b"]})
    below = positive(given["mean"] - lower, "`mean` less `lower`")
    above = positive(upper - given["mean"], "`upper` less `mean`")
    total = positive(below * above / _sd(given) ** 2 - 1, "the room for the spread") / width
    return Standardised(family, lower, width, {"a": total * below, "b": total * above})
