"""The uniform family, and that whose logarithm is uniform."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.expressions.terms import Term
from imprel.compiler.laws.base import Form
from imprel.compiler.laws.by_quantiles import placed
from imprel.compiler.laws.confidence import Sample
from imprel.compiler.laws.densities import TINY, Density, log
from imprel.compiler.laws.distributions import Bounded, PreciseDistribution
from imprel.compiler.laws.family import (
    ENDS,
    Arguments,
    Box,
    ExactFit,
    Guard,
    Standardised,
    by_moments,
    sd_of,
)
from imprel.compiler.laws.family_kinds import FixedShape, Scaled
from imprel.compiler.laws.numerics import Numbers, between, score_of_log_tails, tails


@dataclass(frozen=True)
class Uniform(Bounded):
    def _quantile(self, scores: Floats) -> Floats:
        return between(self.lower, self.upper, *tails(scores))

    def _score(self, values: Floats) -> Floats:
        return score_of_log_tails(*self._log_shares(values))

    def _log_density(self, values: Floats) -> Floats:
        return np.zeros(np.shape(values)) - np.log(self.upper - self.lower)


@dataclass(frozen=True)
class LogUniform(Bounded):
    @property
    def _width(self) -> Numbers:
        return _log_ratio(self.upper, self.lower)

    def _quantile(self, scores: Floats) -> Floats:
        below, above = tails(scores)
        from_lower = self.lower * np.exp(self._width * below)
        return np.where(below < above, from_lower, self.upper * np.exp(-self._width * above))

    def _score(self, values: Floats) -> Floats:
        shares = _log_ratio(values, self.lower), _log_ratio(self.upper, values)
        return score_of_log_tails(*(np.log(each / self._width) for each in shares))

    def _log_density(self, values: Floats) -> Floats:
        return -np.log(values) - np.log(self._width)


def _log_ratio(large: Numbers, small: Numbers) -> Floats:
    near = np.log1p((large - small) / small)
    return np.where(large < 2 * small, near, np.log(large) - np.log(small))


def _width_of(given: Mapping[str, Term], positive: Guard) -> Term:
    return positive(given["upper"] - given["lower"], "`upper` less `lower`")


class UniformFamily(FixedShape):
    name, synonyms = "uniform", ("u", "unif", "rectangular")
    forms, positional, own_spreads = (Form(ENDS), *by_moments()), ENDS, ()

    def build(self, arguments: Arguments) -> PreciseDistribution:
        if "lower" in arguments:
            return Uniform(arguments["lower"], arguments["upper"])
        reach = math.sqrt(3) * sd_of(arguments)
        return Uniform(arguments["mean"] - reach, arguments["mean"] + reach)

    def by_quantiles(self, arguments: Arguments) -> PreciseDistribution:
        lower, width = placed(arguments, lambda scores: tails(scores)[0], 0.5, 12**-0.5)
        return Uniform(lower, lower + width)

    def standardised(self, given: Mapping[str, Term], positive: Guard) -> Standardised:
        if "lower" not in given:
            return super().standardised(given, positive)
        standard = {"lower": 0.0, "upper": 1.0}
        return Standardised(self, given["lower"], _width_of(given, positive), standard)

    def _loc_and_scale(self, member: PreciseDistribution) -> tuple[Numbers, Numbers]:
        lower, upper = member.ends()
        return lower, upper - lower

    def standard_density(self, value: Term, given: Mapping[str, Term]) -> Density:
        return Density([value.of(0)], [value + TINY, 1 - value + TINY])

    def exact_fit(self, data: Sample) -> ExactFit:
        low, high = float(data.ordered[0]), float(data.ordered[-1])

        def intervals(risk: float) -> dict[str, Ends]:
            # An end is more than c ranges beyond the data with probability (1 + c)^(1 - n).
            reach = (high - low) * math.expm1(-math.log(risk) / (len(data) - 1))
            return {"lower": (low - reach, low), "upper": (high, high + reach)}

        return {"lower": low, "upper": high}, intervals

    def first_guess(self, data: Sample, room: float, loc: float) -> None:
        return None


class LogUniformFamily(Scaled):
    name, synonyms = "loguniform", ("reciprocal",)
    forms, positional, widest = (Form(ENDS),), ENDS, 200.0

    def build(self, arguments: Arguments) -> PreciseDistribution:
        return LogUniform(arguments["lower"], arguments["upper"])

    def of_width(self, width: Numbers, loc: Numbers, scale: Numbers) -> PreciseDistribution:
        return LogUniform(scale, scale * np.exp(width))

    def moments_at(self, width: Numbers) -> tuple[Numbers, Numbers]:
        squared = np.where(width < 1e-3, width**2 / 12, width / 2 / np.tanh(width / 2) - 1)
        return special.exprel(width), np.sqrt(squared)

    @property
    def positive_arguments(self) -> frozenset[str]:
        return super().positive_arguments | {"lower"}

    def likelihood_ratio_shifts(self, box: Box) -> dict[str, int]:
        return {"lower": 1, "upper": 1}

    def standardised(self, given: Mapping[str, Term], positive: Guard) -> Standardised:
        ratio = _width_of(given, positive) / given["lower"] + 1
        return Standardised(self, 0.0, given["lower"], {"lower": 1.0, "upper": ratio})

    def standard_density(self, value: Term, given: Mapping[str, Term]) -> Density:
        upper = given["upper"]
        return Density([log(value) * -1, log(log(upper)) * -1], [value - 1, upper - value])

    def exact_fit(self, data: Sample) -> ExactFit:
        of_logs = UniformFamily().exact_fit(Sample(np.log(data.values)))[1]
        low, high = float(data.ordered[0]), float(data.ordered[-1])

        def intervals(risk: float) -> dict[str, Ends]:
            (least, _), (_, most) = of_logs(risk).values()
            lower, upper = math.exp(max(least, -700)), math.exp(min(most, 700))
            return {"lower": (lower, low), "upper": (high, upper)}

        return {"lower": low, "upper": high}, intervals


RECORDS = (
    UniformFamily(),
    LogUniformFamily(),
)
