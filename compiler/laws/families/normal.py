"""The normal family, and the lognormal."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.terms import Term
from imprel.compiler.laws.base import Form, RandomSet
from imprel.compiler.laws.confidence import Sample, mean_interval, sd_interval
from imprel.compiler.laws.densities import Density, log
from imprel.compiler.laws.distributions import LocationScale, PreciseDistribution
from imprel.compiler.laws.envelopes import LognormalEnvelope
from imprel.compiler.laws.family import (
    Arguments,
    Box,
    Boxes,
    ExactFit,
    Guard,
    Guess,
    Standardised,
    by_moments,
    log_sd_of,
    sd_of,
    sd_term,
    widened,
)
from imprel.compiler.laws.family_kinds import FixedShape, Scaled, above_location
from imprel.compiler.laws.numerics import LOG_ROOT_TWO_PI, Numbers
from imprel.compiler.laws.standards import Normal, PositiveStandard


@dataclass(frozen=True)
class Lognormal(PositiveStandard):
    log_sd: Numbers

    def quantile(self, scores: Floats) -> Floats:
        return np.exp(self.log_sd * scores)

    def score(self, values: Floats) -> Floats:
        return np.log(values) / self.log_sd

    def log_density(self, values: Floats) -> Floats:
        return Normal().log_density(self.score(values)) - np.log(values) - np.log(self.log_sd)


class NormalFamily(FixedShape):
    name, synonyms = "normal", ("gaussian", "gauss", "n", "norm")
    forms, positional, own_spreads = by_moments(), ("mean", "sd"), ()
    shape, moments = Normal(), (0.0, 1.0)

    def standard_density(self, value: Term, given: Mapping[str, Term]) -> Density:
        return Density([value**2 / -2, value.of(-LOG_ROOT_TWO_PI)])

    def quantile_term(self, score: Term, given: Mapping[str, Term | float]) -> Term:
        return score

    def score_term(self, value: Term, given: Mapping[str, Term | float]) -> Term:
        return value

    def exact_fit(self, data: Sample) -> ExactFit:
        best = {"mean": data.mean, "sd": data.sd * math.sqrt(1 - 1 / len(data))}
        return best, lambda risk: {"mean": mean_interval(data, risk), "sd": sd_interval(data, risk)}

    def first_guess(self, data: Sample, room: float, loc: float) -> Guess:
        return Guess({"mean": data.mean, "sd": data.sd}, {"mean": 4 * data.sd})


class LognormalFamily(Scaled):
    name, synonyms = "lognormal", ("lognorm", "lnorm", "lnormal", "logn", "galton")
    forms = (*by_moments(), Form(("log_mean", "log_sd")), Form(("median", "log_sd")))
    own_spreads, widest = ("log_sd",), 6.0
    ways = MappingProxyType({"median": 1, "log_mean": 1})

    def build(self, arguments: Arguments) -> PreciseDistribution:
        if "mean" in arguments:
            log_sd = log_sd_of(sd_of(arguments) / arguments["mean"])
            return self.of_width(log_sd, 0.0, arguments["mean"] * np.exp(-0.5 * log_sd * log_sd))
        median = arguments["median"] if "median" in arguments else np.exp(arguments["log_mean"])
        return self.of_width(arguments["log_sd"], 0.0, median)

    def of_width(self, width: Numbers, loc: Numbers, scale: Numbers) -> PreciseDistribution:
        return LocationScale(Lognormal(width), loc, scale)

    def moments_at(self, width: Numbers) -> tuple[Numbers, Numbers]:
        return np.exp(width**2 / 2), np.sqrt(np.expm1(width**2))

    def stated_width(self, arguments: Arguments) -> Numbers | None:
        return log_sd_of(arguments["cov"]) if "cov" in arguments else arguments.get("log_sd")

    def envelope(self, box: Box) -> RandomSet | None:
        if "mean" not in box:
            return None
        spread = box.get("cov") or box.get("sd") or (box["var"][0] ** 0.5, box["var"][1] ** 0.5)
        return LognormalEnvelope(box["mean"], spread, relative="cov" in box)

    def natural(self, boxes: Boxes) -> Boxes:
        _, mean, cov = above_location(boxes)
        log_sd = widened((log_sd_of(cov[0]), log_sd_of(cov[1])))
        low, high = (mean[end] * np.exp(-0.5 * log_sd[1 - end] ** 2) for end in (0, 1))
        return {"median": widened((low, high)), "log_sd": log_sd}

    def standardised(self, given: Mapping[str, Term], positive: Guard) -> Standardised:
        if "mean" in given:
            mean = positive(given["mean"], "`mean`")
            squared = (given["cov"] if "cov" in given else sd_term(given) / mean) ** 2 + 1
            median, log_sd = mean / squared.apply(Op.SQRT), squared.apply(Op.LOG).apply(Op.SQRT)
        else:
            median = given["median"] if "median" in given else given["log_mean"].apply(Op.EXP)
            log_sd = given["log_sd"]
        return Standardised(self, 0.0, median, {"median": 1.0, "log_sd": log_sd})

    def standard_density(self, value: Term, given: Mapping[str, Term]) -> Density:
        return self.density(Standardised(self, 0.0, 1.0, given), value)

    def density(self, member: Standardised, value: Term) -> Density:
        """With the scale kept out of the logarithm of the value, so that it occurs only once."""
        log_sd = value.of(member.arguments["log_sd"])
        score = (log(value) - log(value.of(member.scale))) / log_sd
        return Density(
            [score**2 / -2, -LOG_ROOT_TWO_PI - log(value), log(log_sd) * -1], [value], score
        )

    def quantile_term(self, score: Term, given: Mapping[str, Term | float]) -> Term:
        return (score * given["log_sd"]).apply(Op.EXP)

    def exact_fit(self, data: Sample) -> ExactFit:
        best, of_logs = NormalFamily().exact_fit(Sample(np.log(data.values)))

        def intervals(risk: float) -> dict[str, Ends]:
            found = of_logs(risk)
            low, high = (math.exp(min(end, 709)) for end in found["mean"])
            return {"median": (low, high), "log_sd": found["sd"]}

        return {"median": math.exp(best["mean"]), "log_sd": best["sd"]}, intervals

    def first_guess(self, data: Sample, room: float, loc: float) -> Guess:
        logs = np.log(data.values)
        start = {"median": math.exp(logs.mean()), "log_sd": float(logs.std())}
        return Guess(start, log_steps={"median": min(4 * start["log_sd"], 10)})


RECORDS = (
    NormalFamily(),
    LognormalFamily(),
)
