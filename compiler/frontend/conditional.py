"""Laws that become formulas: those of earlier variables, and those whose parts stay apart.

The value is the law's quantile at a score of its own, so a set among the arguments moves it.
"""

import math
from functools import reduce

from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.terms import Term
from imprel.compiler.frontend.conditional_families import standardised, value_of
from imprel.compiler.frontend.existence import checked
from imprel.compiler.frontend.lowering import Lowering
from imprel.compiler.frontend.unimodal import by_khintchine
from imprel.compiler.laws import FamilyLaw, IntervalLaw, Law
from imprel.compiler.laws.counts import CountLaw
from imprel.compiler.laws.extremes import ExtremeLaw
from imprel.compiler.laws.families import FAMILIES
from imprel.compiler.laws.mixtures import MixtureLaw
from imprel.compiler.laws.pboxes import ChebyshevLaw, FreePBox
from imprel.compiler.laws.random_sets import EvidenceLaw, FuzzyLaw
from imprel.compiler.laws.subdivided import undivided
from imprel.compiler.laws.truncated import Truncated
from imprel.compiler.laws.unimodal import UnimodalLaw


def is_wider_as_a_pbox(law: Law) -> bool:
    """Whether one random set would allow distributions that the law does not."""
    law = undivided(law)
    return isinstance(law, UnimodalLaw) or (isinstance(law, MixtureLaw) and not law.precise)


def as_formula(lowering: Lowering, law: Law, score: Term | None = None) -> Term:
    """At this standard normal score, or else with draws of its own."""
    whole, law, argument = law, undivided(law), lowering.argument
    fixed = lowering.is_fixed(*law.nodes)
    if isinstance(law, IntervalLaw) and law.precise:
        return argument(law.lower)
    if fixed and score is None and not is_wider_as_a_pbox(law):
        return lowering.helper("part", law if law.relaxes else whole, lowering.unit)
    match law:
        case FamilyLaw():
            shifted = _by_one_quantile(lowering, law) if score is None else None
            return shifted or value_of(standardised(lowering, law), lowering, score)
        case CountLaw():
            return _count(lowering, law, score or lowering.score())
        case FreePBox(members=(only,)):
            return as_formula(lowering, only, score)
        case FreePBox(members=members):
            score = score or lowering.score()
            values = [as_formula(lowering, each, score) for each in members]
            low, high = (reduce(lambda a, b: a.apply(op, b), values) for op in (Op.MIN, Op.MAX))
            return lowering.anywhere(low, high)
        case ExtremeLaw(law=inner, draws=draws, sign=sign):
            name = "score of the largest" if sign > 0 else "score of the least"
            one = (score or lowering.score()).special(name, _above_zero(lowering, argument(draws)))
            return as_formula(lowering, inner, one)
        case Truncated():
            return _truncated(lowering, law, score or lowering.score())
        case IntervalLaw(lower=lower, upper=upper):
            low = argument(lower)
            return lowering.anywhere(low, lowering.in_order(low, argument(upper), "its width"))
        case MixtureLaw(parts=parts, weights=weights) if score is None:
            values = [as_formula(lowering, each) for each in parts]
            return _chosen(lowering, values, list(map(argument, weights)))
        case EvidenceLaw(elements=elements, masses=masses) if score is None:
            _check_masses(lowering, law)
            values = [as_formula(lowering, IntervalLaw(*each)) for each in elements]
            return _chosen(lowering, values, list(map(lowering.number, masses)))
        case FuzzyLaw() if score is None:
            return _fuzzy(lowering, law)
        case ChebyshevLaw(mean=mean, sd=sd) if score is None:
            unit = ChebyshevLaw(lowering.number(0).node, lowering.number(1).node)
            spread = lowering.positive(argument(sd), "`sd`")
            return lowering.helper("score", unit) * spread + argument(mean)
        case UnimodalLaw() if fixed and score is None:
            return by_khintchine(lowering, law)
    raise lowering.refusal(law, "with variables among the arguments")


def _by_one_quantile(lowering: Lowering, law: FamilyLaw) -> Term | None:
    """If its one quantile is all that varies, and shifts or scales the whole law."""
    given = dict(law.arguments)
    others = [node for name, node in given.items() if name != "quantile"]
    if "quantile" not in given or "quantile2" in given or not lowering.is_fixed(*others):
        return None
    slides = bool(FAMILIES[law.family].quantile_shifts(dict.fromkeys(given, (1.0, 1.0))))
    scales = not given.keys() & {"sd", "var", "scale", "loc", "lower", "upper", "mode"}
    if FAMILIES[law.family].on_unit_interval or (not scales and (not slides or "loc" in given)):
        return None
    value = lowering.argument(given["quantile"])
    fixed = {name: lowering.term(node) for name, node in given.items()}
    fixed["quantile"] = lowering.number(float(scales))
    standard = lowering.draw("score", law.family, **fixed)
    return standard * lowering.positive(value, "`quantile`") if scales else standard + value


def _above_zero(lowering: Lowering, draws: Term) -> Term:
    """There is no largest of no draws."""
    if lowering.workspace.range_of(draws.node)[0] > 0:
        return draws
    return lowering.positive(draws, "`n`").apply(Op.LOG).apply(Op.EXP)


def _count(lowering: Lowering, law: CountLaw, score: Term) -> Term:
    given = list(map(lowering.argument, law.arguments))
    if law.family == "poisson":
        return score.special("poisson quantile", lowering.positive(given[0], "`mean`"))
    trials, chance = lowering.positive(given[0], "`n`"), lowering.positive(given[1], "`p`")
    if not lowering.workspace.range_of(given[1].node)[1] <= 1:
        chance = chance + lowering.positive(1 - given[1], "1 less `p`") * 0
    if trials.value == 1:
        return (score * -1).apply(Op.PHI).apply(Op.LESS, chance).apply(Op.IF, 1, 0)
    return score.special("binomial quantile", trials, chance)


def _truncated(lowering: Lowering, law: Truncated, score: Term) -> Term:
    """Inside `pbox`, each member is truncated. A truncated p-box is wider, and is not built."""
    inner = undivided(law.law)
    if not isinstance(inner, FamilyLaw):
        raise lowering.refusal(inner, "inside `truncate`, with variables among the arguments")
    member = standardised(lowering, inner)
    lower, upper = lowering.kept_range(law)
    if lower and upper:
        upper = lowering.in_order(lower, upper, "`upper` less `lower`")
    first = member.score_of(lower) if lower else -math.inf
    last = member.score_of(upper) if upper else math.inf
    value = value_of(member, lowering, score.special("truncated score", first, last))
    value = value.apply(Op.MAX, lower) if lower else value
    return value.apply(Op.MIN, upper) if upper else value


def _chosen(lowering: Lowering, values: list[Term], weights: list[Term]) -> Term:
    """The lightest come first, where the sums of the weights keep all their digits."""
    pairs = sorted(zip(weights, values, strict=True), key=lambda x: _most(lowering, x[0]))
    choice = lowering.draw("choice", "uniform", lower=0, upper=1)
    total, tests = lowering.number(0), []
    for weight, _ in pairs[:-1]:
        total += weight if lowering.is_fixed(weight.node) else lowering.positive(weight, "a weight")
        tests.append(choice.apply(Op.LESS, total))
    last, found = pairs[-1]
    varies = tests and not lowering.is_fixed(last.node)
    if varies and (guard := lowering.positive(last, "a weight")) != last:
        tests[0] = choice.apply(Op.LESS, pairs[0][0] + guard * 0)
    for test, (_, value) in reversed(list(zip(tests, pairs, strict=False))):
        found = test.apply(Op.IF, value, found)
    return found


def _most(lowering: Lowering, weight: Term) -> float:
    most = lowering.workspace.range_of(weight.node)[1]
    return 1.0 if math.isnan(most) else most


def _check_masses(lowering: Lowering, law: EvidenceLaw) -> None:
    zero = lowering.number(0).node
    checked(
        lowering.workspace,
        EvidenceLaw(((zero, zero),) * len(law.masses), law.masses),
        lowering.call,
    )


def _fuzzy(lowering: Lowering, law: FuzzyLaw) -> Term:
    corners = [lowering.argument(law.corners[0])]
    for node in law.corners[1:]:
        corners.append(
            lowering.in_order(corners[-1], lowering.argument(node), "the gap between corners")
        )
    level = lowering.draw("score", "uniform", lower=0, upper=1)
    low = corners[0] * (1 - level) + corners[1] * level
    return lowering.anywhere(low, corners[-1] * (1 - level) + corners[-2] * level)
