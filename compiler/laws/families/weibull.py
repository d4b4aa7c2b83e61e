"""Powers of an exponential variable: the exponential, Rayleigh, Weibull and Frechet families."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.expressions.enclosure import point
from imprel.compiler.expressions.special import Special
from imprel.compiler.expressions.terms import Term
from imprel.compiler.laws import rounding
from imprel.compiler.laws.base import Form
from imprel.compiler.laws.confidence import Sample, variance_factors
from imprel.compiler.laws.densities import TINY, Density, exp, log
from imprel.compiler.laws.distributions import LocationScale, PreciseDistribution
from imprel.compiler.laws.family import (
    Arguments,
    Boxes,
    ExactFit,
    Guard,
    Guess,
    Standardised,
    by_moments,
    log_sd_of,
    sd_of,
    widened,
)
from imprel.compiler.laws.family_kinds import GUMBEL_SD, FixedShape, ShapeAndScale, above_location
from imprel.compiler.laws.numerics import Numbers
from imprel.compiler.laws.standards import Gumbel, PositiveStandard

# The series of log E[X^2]/E[X]^2 in p, over p^2, where X is an exponential to the power p.
_SERIES = [float(special.zeta(n)) * (-1) ** n * (2**n - 2) / n for n in range(11, 1, -1)]
# The gamma function is least at 1 plus this, and is not below the second number.
_GAMMA_TURN, _LEAST_GAMMA = 0.4616321449683623, 0.8856031944


@dataclass(frozen=True)
class PowerOfExponential(PositiveStandard):
    """An exponential variable to the power 1/shape (Weibull, sign 1) or -1/shape (Frechet, -1)."""

    shape: Numbers
    sign: int

    def quantile(self, scores: Floats) -> Floats:
        return np.exp(Gumbel(self.sign).quantile(scores) / self.shape)

    def score(self, values: Floats) -> Floats:
        return Gumbel(self.sign).score(self.shape * np.log(values))

    def log_density(self, values: Floats) -> Floats:
        logs = np.log(values)
        return Gumbel(self.sign).log_density(self.shape * logs) + np.log(self.shape) - logs


def _power_for(log_sd: Numbers, sign: int) -> Numbers:
    """The power of an exponential variable that has the cov of a lognormal with this log_sd."""
    if np.ndim(log_sd) == 0:
        return (_small_power if log_sd < 0.02 else _large_power)(log_sd, sign)
    powers = _large_power(np.maximum(log_sd, 0.02), sign)
    small = log_sd < 0.02
    if small.any():
        powers[small] = _small_power(log_sd[small], sign)
    return powers


def _small_power(log_sd: Numbers, sign: int) -> Numbers:
    power = sign * log_sd / GUMBEL_SD
    for _ in range(8):
        series = 0.0
        for coefficient in _SERIES:
            series = series * power + coefficient
        power = sign * log_sd / series**0.5
    return power


def _large_power(log_sd: Numbers, sign: int) -> Numbers:
    # Newton's method in 2p for a Weibull, and in -log(1 + 2p) for a Frechet, whose variance is
    # infinite at p = -1/2. The start joins the asymptotes for small and large spreads.
    target = log_sd * log_sd
    if sign > 0:
        unknown = 2 * log_sd / GUMBEL_SD + target * (0.85 + 0.59 * log_sd / (3 + log_sd))
    else:
        unknown = (4 * target / GUMBEL_SD**2 + target * target) ** 0.5
    for _ in range(4):
        doubled = 1 + unknown if sign > 0 else np.exp(-unknown)
        single = 0.5 + 0.5 * doubled
        value = special.gammaln(doubled) - 2 * special.gammaln(single)
        slope = (special.psi(doubled) - special.psi(single)) * (1 if sign > 0 else -doubled)
        unknown = unknown - (value - target) / slope
    return 0.5 * (unknown if sign > 0 else np.expm1(-unknown))


def _density(value: Term, shape: Term, sign: int) -> Density:
    logs = [log(shape), (shape * sign - 1) * log(value) - exp(shape * sign * log(value))]
    return Density(logs, [value])


class PowerFamily(ShapeAndScale):
    """Its width is one over its shape."""

    def __init__(self, name: str, synonyms: tuple[str, ...], sign: int, widest: float) -> None:
        self.name, self.synonyms, self._sign, self.widest = name, synonyms, sign, widest
        self.is_log_concave = sign > 0
        self.specials = (
            Special(
                f"{name} width",
                lambda cov: np.asarray(self._of_cov(np.clip(cov, 1e-12, 1e4))),
                (1,),
            ),
        )

    def _of_cov(self, cov: Numbers) -> Numbers:
        return self._sign * _power_for(log_sd_of(cov), self._sign)

    def build(self, arguments: Arguments) -> PreciseDistribution:
        loc = arguments.get("loc", 0.0)
        if "shape" in arguments:
            standard = PowerOfExponential(arguments["shape"], self._sign)
            return LocationScale(standard, loc, arguments["scale"])
        excess = arguments["mean"] - loc
        width = self._of_cov(sd_of(arguments) / excess)
        return self.of_width(width, loc, excess / special.gamma(1 + self._sign * width))

    def of_width(self, width: Numbers, loc: Numbers, scale: Numbers) -> PreciseDistribution:
        return LocationScale(PowerOfExponential(1 / width, self._sign), loc, scale)

    def moments_at(self, width: Numbers) -> tuple[Numbers, Numbers]:
        first, second = (special.gammaln(1 + each * self._sign * width) for each in (1, 2))
        # A narrow one's variance is lost to rounding, and is a Gumbel's to first order.
        log_ratio = np.where(width < 1e-4, (GUMBEL_SD * width) ** 2, second - 2 * first)
        return np.exp(first), np.sqrt(np.expm1(log_ratio))

    def stated_width(self, arguments: Arguments) -> Numbers | None:
        if "cov" in arguments and "loc" not in arguments:
            return self._of_cov(arguments["cov"])
        return 1 / arguments["shape"] if "shape" in arguments else None

    def natural(self, boxes: Boxes) -> Boxes:
        (loc, excess, cov), sign = above_location(boxes), self._sign
        widths = widened(widened((self._of_cov(cov[0]), self._of_cov(cov[1]))))
        ends = [special.gamma(1 + sign * each) for each in widths]
        turns = (sign * widths[0] < _GAMMA_TURN) & (sign * widths[1] > _GAMMA_TURN)
        means = widened((np.where(turns, _LEAST_GAMMA, np.minimum(*ends)), np.maximum(*ends)))
        shape = rounding.divide(point(1.0), widths)
        return {"shape": shape, "scale": rounding.divide(excess, means), "loc": loc}

    def shape_and_scale(self, cov: Term) -> tuple[Term, Term]:
        width = cov.special(f"{self.name} width")
        power = width * self._sign
        return 1 / width, (power + 1) / (power + 2).special("gamma function")

    def standard_density(self, value: Term, given: Mapping[str, Term]) -> Density:
        return _density(value, given["shape"], self._sign)

    def first_guess(self, data: Sample, room: float, loc: float) -> Guess:
        logs = np.log(data.values)
        spread = float(logs.std()) / GUMBEL_SD
        scale = math.exp(min(logs.mean() + np.euler_gamma * spread * self._sign, 709))
        return Guess(
            {"shape": 1 / spread, "scale": scale}, log_steps={"scale": min(spread * room, 10)}
        )


class _OneScale(FixedShape):
    """A Weibull of a known shape."""

    own_spreads = ()
    positive = has_one_scale = True
    # The argument that is fitted, and the power of the variable that is exponential.
    fitted: str
    power: int

    def exact_fit(self, data: Sample) -> ExactFit:
        """That power is a chi-square with 2 degrees of freedom."""
        power = self.power
        best = float(np.mean(data.values**power) / power) ** (1 / power)

        def intervals(risk: float) -> dict[str, Ends]:
            low, high = (best * x ** (1 / power) for x in variance_factors(2 * len(data), risk))
            return {self.fitted: (low, high)}

        return {self.fitted: best}, intervals

    def first_guess(self, data: Sample, room: float, loc: float) -> Guess:
        return Guess({self.fitted: data.mean}, log_steps={self.fitted: 1.0})


class ExponentialFamily(_OneScale):
    name, synonyms, fitted, power = "exponential", ("exp", "expon"), "mean", 1
    forms = (Form(("rate",)), Form(("mean",)), *by_moments())
    shape, moments = PowerOfExponential(1.0, 1), (1.0, 1.0)
    takes_zero = True

    def build(self, arguments: Arguments) -> PreciseDistribution:
        return super().build({"scale": 1 / arguments["rate"]} if "rate" in arguments else arguments)

    def standardised(self, given: Mapping[str, Term], positive: Guard) -> Standardised:
        if "rate" in given:
            return Standardised(self, 0.0, 1 / given["rate"], {"mean": 1.0})
        return super().standardised(given, positive)

    def standard_density(self, value: Term, given: Mapping[str, Term]) -> Density:
        return Density([value * -1], [value + TINY])


class RayleighFamily(_OneScale):
    name, fitted, power = "rayleigh", "scale", 2
    forms = (Form(("scale",)), Form(("mean",)), *by_moments())
    shape = PowerOfExponential(2.0, 1)
    moments = math.sqrt(math.pi / 4), math.sqrt(1 - math.pi / 4)

    def build(self, arguments: Arguments) -> PreciseDistribution:
        if "scale" in arguments:
            # The scale of that Weibull is larger by root 2.
            arguments = {"scale": math.sqrt(2) * arguments["scale"]}
        return super().build(arguments)

    def standard_density(self, value: Term, given: Mapping[str, Term]) -> Density:
        return _density(value, value.of(2), 1)


RECORDS = (
    PowerFamily("weibull", ("weibull_min", "weibull2", "weibull3", "wbl"), 1, 10.0),
    PowerFamily("frechet", ("fréchet", "invweibull", "inverse_weibull"), -1, 0.4999),
    ExponentialFamily(),
    RayleighFamily(),
)
