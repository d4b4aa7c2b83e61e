"""The log density of a reading, as a formula of the variables in its error law."""

import math
from dataclasses import replace
from functools import reduce

from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.terms import Term
from imprel.compiler.frontend.conditional_families import standardised
from imprel.compiler.frontend.lowering import Lowering
from imprel.compiler.laws import FamilyLaw, Law
from imprel.compiler.laws.counts import CountLaw
from imprel.compiler.laws.densities import TINY, Density, log, log_gamma, total
from imprel.compiler.laws.family import Standardised
from imprel.compiler.laws.mixtures import MixtureLaw
from imprel.compiler.laws.subdivided import undivided
from imprel.compiler.laws.truncated import Truncated
from imprel.dsl.source import Fault


def _of_count(lowering: Lowering, law: CountLaw, count: Term) -> Density:
    if count.value is None or count.value < 0 or count.value % 1:
        raise Fault(lowering.call.span, "a reading of a count is a whole number, and not negative")
    given = list(map(lowering.argument, law.arguments))

    def outcomes(number: Term, chance: Term) -> Density:
        none = number.value == 0
        return Density([log_gamma(number + 1) * -1, *[number * log(chance)] * (not none)])

    if law.family == "poisson":
        mean = lowering.positive(given[0], "`mean`")
        score = ((count + 0.375).apply(Op.SQRT) - (mean + 0.375).apply(Op.SQRT)) * 2
        return Density([*outcomes(count, mean).logs, mean * -1], [mean] * bool(count.value), score)
    trials, chance = given[0], lowering.positive(given[1], "`p`")
    rest, others = lowering.positive(1 - chance, "1 less `p`"), trials - count
    logs = [log_gamma(trials + 1), *outcomes(count, chance).logs, *outcomes(others, rest).logs]
    inside = [others + 0.5, *[chance] * bool(count.value), rest.apply(Op.MAX, 0.5 - others)]
    score = (count - trials * chance) / (trials * chance * rest + 0.25).apply(Op.SQRT)
    return Density(logs, inside, score)


def _of_mixture(lowering: Lowering, law: MixtureLaw, reading: Term) -> Density:
    logs, possible, scores = [], [], []
    for part, weight in zip(law.parts, law.weights, strict=True):
        found = density_of(lowering, part, reading)
        room = reduce(lambda a, b: a.apply(Op.MIN, b), found.inside or [reading.of(1)])
        own = total([*found.logs, log(lowering.argument(weight))])
        logs.append(reading.of(0).apply(Op.LESS, room).apply(Op.IF, own, -1e20))
        possible.append(room)
        scores += [found.score.apply(Op.ABS)] if found.score else []
    top = reduce(lambda a, b: a.apply(Op.MAX, b), logs)
    rest = total((each - top).apply(Op.MIN, 0).apply(Op.EXP) for each in logs)
    always = any((each.value or 0) > 0 for each in possible)
    inside = [] if always else [reduce(lambda a, b: a.apply(Op.MAX, b), possible)]
    nearest = reduce(lambda a, b: a.apply(Op.MIN, b), scores)
    return Density([top + log(rest.clipped(1, len(logs)))], inside, nearest)


def _of_truncated(lowering: Lowering, law: Truncated, reading: Term) -> Density:
    member = family_of(lowering, law.law)
    found, inside, scores = member.family.density(member, reading), [], []
    for limit, sign in zip(lowering.kept_range(law), (1, -1), strict=True):
        if limit is None:
            scores.append(reading.of(-sign * math.inf))
        else:
            scores.append(member.score_of(limit))
            inside.append((reading - limit) * sign + TINY)
    first, last = scores
    # From the nearer tail, where the probabilities keep their digits.
    from_above = (first * -1).apply(Op.PHI) - (last * -1).apply(Op.PHI)
    mass = first.apply(Op.LESS, 0).apply(
        Op.IF, last.apply(Op.PHI) - first.apply(Op.PHI), from_above
    )
    return replace(found, logs=[*found.logs, log(mass) * -1], inside=[*found.inside, *inside])


def family_of(lowering: Lowering, law: Law) -> Standardised:
    if not isinstance(inner := undivided(law), FamilyLaw):
        raise Fault(
            lowering.call.span,
            "this cannot be the law of a reading",
            "use a family such as `normal`, whose arguments may be intervals; or a count, "
            "a truncated family, or a mixture of those",
        )
    return standardised(lowering, inner)


def density_of(lowering: Lowering, law: Law, reading: Term) -> Density:
    match inner := undivided(law):
        case CountLaw():
            return _of_count(lowering, inner, reading)
        case MixtureLaw() if inner.has_density or not any(x.has_density for x in inner.parts):
            return _of_mixture(lowering, inner, reading)
        case Truncated():
            return _of_truncated(lowering, inner, reading)
    member = family_of(lowering, inner)
    return member.family.density(member, reading)
