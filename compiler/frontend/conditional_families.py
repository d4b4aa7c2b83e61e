"""A family whose arguments are variables, as a location plus a scale times a standard member."""

import math

from imprel.compiler.expressions.terms import Term
from imprel.compiler.frontend.lowering import Lowering
from imprel.compiler.laws import FAMILIES, FamilyLaw
from imprel.compiler.laws.family import Standardised
from imprel.dsl.source import Fault


def standardised(lowering: Lowering, law: FamilyLaw) -> Standardised:
    family = FAMILIES[law.family]
    given = {name: lowering.argument(node) for name, node in law.arguments}
    for name, term in given.items():
        if math.isinf(term.value or 0):
            raise Fault(lowering.call.span, f"`{name}` must be finite")
        if name in family.positive_arguments:
            given[name] = lowering.positive(term, f"`{name}`")
    if "quantile" in given:
        raise Fault(
            lowering.call.span,
            "a family that is given by quantiles cannot have variables in its arguments here",
            "give it by its mean and spread",
        )
    return family.standardised(given, lowering.positive)


def value_of(member: Standardised, lowering: Lowering, score: Term | None) -> Term:
    """With no score given it draws its own. A standard member that is fixed is that draw."""
    terms = [lowering.number(0).of(each) for each in member.arguments.values()]
    if score is None and lowering.is_fixed(*(each.node for each in terms)):
        standard = lowering.draw("score", member.family.name, **member.arguments)
    else:
        standard = member.family.quantile_term(score or lowering.score(), member.arguments)
    return standard * member.scale + member.loc
