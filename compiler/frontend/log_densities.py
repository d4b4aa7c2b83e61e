"""The log density of a reading, as a formula of the variables in its error law."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

from imprel.compiler.expressions.operations import Op
from imprel.compiler.frontend.conditional_families import Standardised, standardised
from imprel.compiler.frontend.lowering import Lowering
from imprel.compiler.frontend.terms import Term
from imprel.compiler.laws import FAMILIES, FamilyLaw, Law
from imprel.compiler.laws.counts import CountLaw
from imprel.compiler.laws.distributions import LocationScale, Uniform
from imprel.compiler.laws.families import distribution
from imprel.compiler.laws.mixtures import MixtureLaw
from imprel.compiler.laws.numerics import LOG_ROOT_TWO_PI
from imprel.compiler.laws.subdivided import undivided
from imprel.compiler.laws.truncated import Truncated
from imprel.dsl.source import Fault

# Keeps a logarithm defined where a reading is impossible. A condition rules those outcomes out.
_TINY = 1e-300
# Stirling's series is good to 1e-10 from this far on.
_SHIFT = 8


@dataclass(frozen=True)
class Density:
    # They add up to the logarithm. Those that mention no variable cancel from every posterior.
    logs: Sequence[Term]
    # Each is positive where the reading is possible.
    inside: Sequence[Term] = ()
    # About how many standard deviations the reading is from the middle of its law.
    score: Term | None = None


def log(term: Term) -> Term:
    return term.apply(Op.MAX, _TINY).apply(Op.LOG)


def total(terms: Iterable[Term]) -> Term:
    """In pairs, so that a long sum is not a deep one."""
    left = list(terms)
    while len(left) > 1:
        left = [reduce(Term.__add__, left[at : at + 2]) for at in range(0, len(left), 2)]
    return left[0]


def _exp(term: Term) -> Term:
    return term.apply(Op.MIN, 600).apply(Op.EXP)


def _log_gamma(term: Term) -> Term:
    if term.value is not None:
        return term.of(math.lgamma(term.value) if 0 < term.value < 1e300 else math.inf)
    x = term + _SHIFT
    series = (x - 0.5) * log(x) - x + LOG_ROOT_TWO_PI + 1 / (x * 12) - 1 / (x**3 * 360)
    return series + 1 / (x**5 * 1260) - total(log(term + step) for step in range(_SHIFT))


def _gumbel(y: Term) -> Density:
    return Density([y * -1 - _exp(y * -1)])


def _power(y: Term, shape: Term, sign: int) -> Density:
    return Density([log(shape), (shape * sign - 1) * log(y) - _exp(shape * sign * log(y))], [y])


def _student_t(y: Term, df: Term) -> Density:
    constant = _log_gamma(df / 2 + 0.5) - _log_gamma(df / 2) - log(df * math.pi) / 2
    return Density([constant, (df / -2 - 0.5) * (y**2 / df + 1).apply(Op.LOG)])


def _extreme(y: Term, shape: Term, largest: bool) -> Density:
    """A generalised extreme value, or a generalised Pareto."""
    base = shape * y + 1
    near_zero = shape.apply(Op.ABS).apply(Op.LESS, 1e-7)
    reduced = near_zero.apply(Op.IF, y, log(base) / shape)
    logs = [(shape + 1) * reduced * -1]
    return (
        Density([*logs, _exp(reduced * -1) * -1], [base]) if largest else Density(logs, [base, y])
    )


def _beta(y: Term, a: Term, b: Term) -> Density:
    constant = _log_gamma(a + b) - _log_gamma(a) - _log_gamma(b)
    return Density([constant, (a - 1) * log(y) + (b - 1) * log(1 - y)], [y, 1 - y])


def _triangular(y: Term, mode: Term) -> Density:
    rising, falling = log(y * 2) - log(mode), log(2 - y * 2) - log(1 - mode)
    return Density([rising.apply(Op.MIN, falling)], [y, 1 - y])


# Of the standard member of each family, from its value and its other arguments.
_STANDARD: Mapping[str, Callable[[Term, Mapping[str, Term]], Density]] = {
    "normal": lambda y, _: Density([y**2 / -2, y.of(-LOG_ROOT_TWO_PI)]),
    "gumbel_max": lambda y, _: _gumbel(y),
    "gumbel_min": lambda y, _: _gumbel(y * -1),
    "logistic": lambda y, _: Density([log((y / 2).clipped(-600, 600).apply(Op.COSH) * 2) * -2]),
    "exponential": lambda y, _: Density([y * -1], [y + _TINY]),
    "rayleigh": lambda y, _: _power(y, y.of(2), 1),
    "weibull": lambda y, given: _power(y, given["shape"], 1),
    "frechet": lambda y, given: _power(y, given["shape"], -1),
    "gamma": lambda y, given: Density(
        [(given["shape"] - 1) * log(y) - y, _log_gamma(given["shape"]) * -1], [y]
    ),
    "uniform": lambda y, _: Density([y.of(0)], [y + _TINY, 1 - y + _TINY]),
    "loguniform": lambda y, given: Density(
        [log(y) * -1, log(log(given["upper"])) * -1], [y - 1, given["upper"] - y]
    ),
    "beta": lambda y, given: _beta(y, given["a"], given["b"]),
    "triangular": lambda y, given: _triangular(y, given["mode"]),
    "student_t": lambda y, given: _student_t(y, given["df"]),
    "gev": lambda y, given: _extreme(y, given["shape"], largest=True),
    "gpd": lambda y, given: _extreme(y, given["shape"], largest=False),
}


def _of_family(member: Standardised, reading: Term) -> Density:
    loc, scale = reading.of(member.loc), reading.of(member.scale)
    given = {name: reading.of(each) for name, each in member.arguments.items()}
    if member.family == "lognormal":
        score = (log(reading) - log(scale)) / given["log_sd"]
        rest = [-LOG_ROOT_TWO_PI - log(reading), log(given["log_sd"]) * -1]
        return Density([score**2 / -2, *rest], [reading], score)
    if FAMILIES[member.family].fixed_shape:
        own = distribution(member.family, {name: x.value or 0.0 for name, x in given.items()})
        assert isinstance(own, LocationScale | Uniform)
        start, size = (
            (own.lower, own.upper - own.lower) if isinstance(own, Uniform) else (own.loc, own.scale)
        )
        loc, scale = loc + scale * float(start), scale * float(size)
    found = _STANDARD[member.family]((reading - loc) / scale, given)
    return Density([*found.logs, log(scale) * -1], found.inside, member.score_of(reading))


def _of_count(lowering: Lowering, law: CountLaw, count: Term) -> Density:
    if count.value is None or count.value < 0 or count.value % 1:
        raise Fault(lowering.call.span, "a reading of a count is a whole number, and not negative")
    given = list(map(lowering.argument, law.arguments))

    def outcomes(number: Term, chance: Term) -> Density:
        none = number.value == 0
        return Density([_log_gamma(number + 1) * -1, *[number * log(chance)] * (not none)])

    if law.family == "poisson":
        mean = lowering.positive(given[0], "`mean`")
        score = ((count + 0.375).apply(Op.SQRT) - (mean + 0.375).apply(Op.SQRT)) * 2
        return Density([*outcomes(count, mean).logs, mean * -1], [mean] * bool(count.value), score)
    trials, chance = given[0], lowering.positive(given[1], "`p`")
    rest, others = lowering.positive(1 - chance, "1 less `p`"), trials - count
    logs = [_log_gamma(trials + 1), *outcomes(count, chance).logs, *outcomes(others, rest).logs]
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
    found, inside, scores = _of_family(member, reading), [], []
    for limit, sign in zip(lowering.kept_range(law), (1, -1), strict=True):
        if limit is None:
            scores.append(reading.of(-sign * math.inf))
        else:
            scores.append(member.score_of(limit))
            inside.append((reading - limit) * sign + _TINY)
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
    return _of_family(family_of(lowering, inner), reading)
