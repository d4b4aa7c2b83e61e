"""A family given by characteristic values: one quantile and a spread, or two quantiles.

The arguments are `quantile` and `at`, and for a second `quantile2` and `at2`. They may be arrays.
Where no member fits, the result has NaN or a scale that is not positive.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from imprel.compiler.arrays import Floats
from imprel.compiler.laws import incomplete, standards
from imprel.compiler.laws.distributions import (
    Beta,
    LocationScale,
    LogUniform,
    PreciseDistribution,
    Triangular,
    Uniform,
)
from imprel.compiler.laws.numerics import Numbers, tails
from imprel.compiler.laws.parameterisations import (
    GUMBEL_SD,
    Arguments,
    log_sd_of,
    power_for,
    sd_of,
)

# A root is looked for on a grid of this many points, and then narrowed to rounding.
_GRID, _NARROWINGS = 48, 60


def _scores(arguments: Arguments) -> list[Floats]:
    return [np.asarray(special.ndtri(arguments[x])) for x in ("at", "at2") if x in arguments]


def _only_root(residual: Callable[[Numbers], Numbers], low: float, high: float) -> Numbers:
    """NaN if there is none, or more than one: a law is never picked from two that fit."""
    shape = np.shape(residual(np.asarray(low)))
    grid = np.linspace(low, high, _GRID)
    values = np.broadcast_to(residual(grid.reshape(-1, *[1] * len(shape))), (_GRID, *shape))
    crossing = (values[:-1] <= 0) & (values[1:] > 0) | (values[:-1] > 0) & (values[1:] <= 0)
    at = crossing.argmax(axis=0)
    left, right = grid[at], grid[at + 1]
    here, there = (np.take_along_axis(values, (at + x)[None], axis=0)[0] for x in (0, 1))
    for _ in range(_NARROWINGS):
        # Regula falsi, with the Illinois rule against an end that never moves.
        trial = right - there * (right - left) / (there - here)
        trial = np.where(np.isfinite(trial), trial, left / 2 + right / 2)
        found = residual(trial)
        across = (found > 0) != (there > 0)
        left, here = np.where(across, right, left), np.where(across, there, here / 2)
        moved, right, there = np.abs(trial - right), trial, found
        if not (moved > 1e-14).any():
            break
    return np.where(crossing.sum(axis=0) == 1, right, np.nan)


def _placed(
    arguments: Arguments, standard: Callable[[Floats], Floats], mean: Numbers, sd: Numbers
) -> tuple[Numbers, Numbers]:
    """The location and scale of a family whose shape is known."""
    value, (first, *second) = arguments["quantile"], map(standard, _scores(arguments))
    if second:
        scale = (arguments["quantile2"] - value) / (second[0] - first)
    elif "scale" in arguments:
        scale = arguments["scale"]
    elif "cov" in arguments:
        cov = arguments["cov"]
        scale = cov * np.abs(value) / (sd + np.sign(value) * cov * (first - mean))
    elif arguments.keys() & {"sd", "var"}:
        scale = sd_of(arguments) / sd
    else:
        loc = arguments.get("loc", 0.0)
        return loc, (value - loc) / first
    return value - scale * first, scale


def _fixed_shape(
    standard: standards.Standard, mean: Numbers, sd: Numbers, arguments: Arguments
) -> PreciseDistribution:
    return LocationScale(standard, *_placed(arguments, standard.quantile, mean, sd))


def _uniform(arguments: Arguments) -> PreciseDistribution:
    lower, width = _placed(arguments, lambda scores: tails(scores)[0], 0.5, 12**-0.5)
    return Uniform(lower, lower + width)


def _student_t(arguments: Arguments) -> PreciseDistribution:
    df = arguments["df"]
    return _fixed_shape(standards.StudentT(df), 0.0, np.sqrt(df / (df - 2)), arguments)


def _gev(arguments: Arguments) -> PreciseDistribution:
    shape = arguments["shape"]
    # Nearer to zero the moments cancel, and are those of a Gumbel to as many digits.
    gumbel = np.abs(shape) < 1e-5
    first, second = (special.gamma(np.where(shape < 0.5, 1 - x * shape, np.nan)) for x in (1, 2))
    mean = np.where(gumbel, np.euler_gamma, (first - 1) / shape)
    sd = np.where(gumbel, GUMBEL_SD, np.sqrt(second - first**2) / np.abs(shape))
    return _fixed_shape(standards.GeneralisedExtreme(shape), mean, sd, arguments)


def _gpd(arguments: Arguments) -> PreciseDistribution:
    shape = arguments["shape"]
    mean = 1 / (1 - shape)
    return _fixed_shape(
        standards.GeneralisedPareto(shape), mean, mean / np.sqrt(1 - 2 * shape), arguments
    )


@dataclass(frozen=True)
class _Positive:
    """A family of a scale and a shape. Its members are told apart by a width, which is positive."""

    # The member of scale 1, and its mean and cov.
    member: Callable[[Numbers], PreciseDistribution]
    moments: Callable[[Numbers], tuple[Numbers, Numbers]]
    scaled: Callable[[Numbers, Numbers, Numbers], PreciseDistribution]
    # The greatest width that is looked at.
    widest: float
    # The width at a cov, if that has a formula.
    of_cov: Callable[[Numbers], Numbers] | None = None
    # Whether the logarithm of each quantile is in proportion to the width.
    log_linear: bool = True

    def build(self, arguments: Arguments) -> PreciseDistribution:
        loc, scores = arguments.get("loc", 0.0), _scores(arguments)
        excess = np.where(arguments["quantile"] > loc, arguments["quantile"] - loc, np.nan)
        width = self._width(arguments, loc, excess, scores)
        return self.scaled(width, loc, excess / self._at(width, scores[0]))

    def _at(self, width: Numbers, scores: Floats) -> Floats:
        known = ~np.isnan(width)
        width, scores = np.broadcast_arrays(np.where(known, width, 1.0), scores)
        return np.where(known, self.member(width).quantile(scores), np.nan)

    def _width(
        self, arguments: Arguments, loc: Numbers, excess: Numbers, scores: list[Floats]
    ) -> Numbers:
        def ratio(width: Numbers) -> Numbers:
            return np.log(self._at(width, scores[1]) / self._at(width, scores[0]))

        def by_spread(log_width: Numbers) -> Numbers:
            mean, cov = self.moments(width := np.exp(log_width))
            above = mean * excess / self._at(width, scores[0])
            return np.log(cov * above / sd_of({**arguments, "mean": loc + above}))

        if "log_sd" in arguments:
            return arguments["log_sd"]
        if "shape" in arguments:
            return arguments["shape"] ** (-1 if self.log_linear else -0.5)
        if "cov" in arguments and "loc" not in arguments and self.of_cov:
            return self.of_cov(arguments["cov"])
        reach = math.log(1e-7), math.log(self.widest)
        if len(scores) == 1:
            return np.exp(_only_root(by_spread, *reach))
        wanted = np.log((arguments["quantile2"] - loc) / excess)
        if self.log_linear:
            return wanted / ratio(1.0)
        return np.exp(_only_root(lambda x: ratio(np.exp(x)) - wanted, *reach))


def _of_standard(
    standard: Callable[[Numbers], standards.Standard],
    moments: Callable[[Numbers], tuple[Numbers, Numbers]],
    widest: float,
    of_cov: Callable[[Numbers], Numbers],
    log_linear: bool = True,
) -> _Positive:
    def scaled(width: Numbers, loc: Numbers, scale: Numbers) -> PreciseDistribution:
        return LocationScale(standard(width), loc, scale)

    return _Positive(
        partial(scaled, loc=0.0, scale=1.0), moments, scaled, widest, of_cov, log_linear
    )


def _power_moments(sign: int, width: Numbers) -> tuple[Numbers, Numbers]:
    first, second = (special.gammaln(1 + each * sign * width) for each in (1, 2))
    # A narrow one's variance is lost to rounding, and is a Gumbel's to first order.
    log_ratio = np.where(width < 1e-4, (GUMBEL_SD * width) ** 2, second - 2 * first)
    return np.exp(first), np.sqrt(np.expm1(log_ratio))


def _power(sign: int, widest: float) -> _Positive:
    return _of_standard(
        lambda width: standards.PowerOfExponential(1 / width, sign),
        partial(_power_moments, sign),
        widest,
        lambda cov: sign * power_for(log_sd_of(cov), sign),
    )


def _loguniform_moments(width: Numbers) -> tuple[Numbers, Numbers]:
    squared = np.where(width < 1e-3, width**2 / 12, width / 2 / np.tanh(width / 2) - 1)
    return special.exprel(width), np.sqrt(squared)


def _loguniform(width: Numbers, _loc: Numbers = 0.0, scale: Numbers = 1.0) -> PreciseDistribution:
    return LogUniform(scale, scale * np.exp(width))


def _beta(arguments: Arguments) -> PreciseDistribution:
    """For each `b` one `a` gives the first quantile, so only `b` is looked for."""
    lower, upper = arguments.get("lower", 0.0), arguments.get("upper", 1.0)

    def share(value: Numbers) -> Numbers:
        return np.where(
            (lower < value) & (value < upper), (value - lower) / (upper - lower), np.nan
        )

    def shapes(log_b: Numbers) -> tuple[Numbers, Numbers]:
        b = np.exp(log_b)
        return incomplete.beta_shape(arguments["at"], b, share(arguments["quantile"])), b

    def residual(log_b: Numbers) -> Numbers:
        a, b = shapes(log_b)
        if "at2" in arguments:
            return special.betainc(a, b, share(arguments["quantile2"])) - arguments["at2"]
        mean, sd = lower + (upper - lower) * a / (a + b), np.sqrt(a * b / (a + b + 1)) / (a + b)
        return np.log((upper - lower) * sd / sd_of({**arguments, "mean": mean}))

    # With a spread, `b` below 1 gives a second member, which piles up at the upper end.
    least = 0.02 if "at2" in arguments else 1.0
    return Beta(lower, upper, *shapes(_only_root(residual, math.log(least), math.log(1e8))))


def _triangular(arguments: Arguments) -> PreciseDistribution:
    """What is looked for is the mode's share of the way from the lower end to the upper."""

    def placed(share: Numbers) -> tuple[Numbers, Numbers]:
        sd = np.sqrt((1 - share + share**2) / 18)
        return _placed(arguments, Triangular(0.0, 1.0, share).quantile, (1 + share) / 3, sd)

    def residual(share: Numbers) -> Numbers:
        lower, width = placed(share)
        return share - (arguments["mode"] - lower) / width

    lower, width = placed(_only_root(residual, 0.0, 1.0))
    return Triangular(lower, lower + width, arguments["mode"])


_BUILDERS: Mapping[str, Callable[[Arguments], PreciseDistribution]] = {
    "normal": partial(_fixed_shape, standards.Normal(), 0.0, 1.0),
    "gumbel_max": partial(_fixed_shape, standards.Gumbel(-1), np.euler_gamma, GUMBEL_SD),
    "gumbel_min": partial(_fixed_shape, standards.Gumbel(1), -np.euler_gamma, GUMBEL_SD),
    "logistic": partial(_fixed_shape, standards.Logistic(), 0.0, math.pi / math.sqrt(3)),
    "exponential": partial(_fixed_shape, standards.PowerOfExponential(1.0, 1), 1.0, 1.0),
    "rayleigh": partial(
        _fixed_shape,
        standards.PowerOfExponential(2.0, 1),
        math.sqrt(math.pi / 4),
        math.sqrt(1 - math.pi / 4),
    ),
    "uniform": _uniform,
    "student_t": _student_t,
    "gev": _gev,
    "gpd": _gpd,
    "lognormal": _of_standard(
        standards.Lognormal,
        lambda width: (np.exp(width**2 / 2), np.sqrt(np.expm1(width**2))),
        6.0,
        log_sd_of,
    ).build,
    "weibull": _power(1, 10.0).build,
    "frechet": _power(-1, 0.4999).build,
    "gamma": _of_standard(
        lambda width: standards.Gamma(width**-2.0),
        lambda width: (width**-2.0, width),
        8.0,
        lambda cov: cov,
        log_linear=False,
    ).build,
    "loguniform": _Positive(_loguniform, _loguniform_moments, _loguniform, 200.0).build,
    "beta": _beta,
    "triangular": _triangular,
}


def by_quantiles(family: str, arguments: Arguments) -> PreciseDistribution:
    with np.errstate(all="ignore"):
        return _BUILDERS[family](
            {name: np.asarray(x, dtype=float)[()] for name, x in arguments.items()}
        )
