"""The gamma family."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.enclosure import point
from imprel.compiler.expressions.terms import Term
from imprel.compiler.laws import incomplete, rounding
from imprel.compiler.laws.confidence import Sample
from imprel.compiler.laws.densities import Density, log, log_gamma
from imprel.compiler.laws.distributions import LocationScale, PreciseDistribution
from imprel.compiler.laws.family import Arguments, Box, Boxes, Guess, sd_of, widened
from imprel.compiler.laws.family_kinds import ShapeAndScale, above_location
from imprel.compiler.laws.numerics import Numbers
from imprel.compiler.laws.standards import PositiveStandard


@dataclass(frozen=True)
class Gamma(PositiveStandard):
    shape: Numbers

    def quantile(self, scores: Floats) -> Floats:
        return np.exp(incomplete.gamma_log_quantile(scores, self.shape))

    def score(self, values: Floats) -> Floats:
        return incomplete.gamma_score(np.log(values), self.shape)

    def log_density(self, values: Floats) -> Floats:
        logs = np.log(values)
        return incomplete.gamma_log_density(logs, self.shape) - logs


class GammaFamily(ShapeAndScale):
    """Its width is its cov."""

    name, widest, is_log_linear = "gamma", 8.0, False
    ways = MappingProxyType({"loc": 1, "scale": 1, "shape": 1})

    def build(self, arguments: Arguments) -> PreciseDistribution:
        loc = arguments.get("loc", 0.0)
        if "shape" in arguments:
            return LocationScale(Gamma(arguments["shape"]), loc, arguments["scale"])
        sd = sd_of(arguments)
        ratio = (arguments["mean"] - loc) / sd
        return LocationScale(Gamma(ratio * ratio), loc, sd / ratio)

    def of_width(self, width: Numbers, loc: Numbers, scale: Numbers) -> PreciseDistribution:
        return LocationScale(Gamma(width**-2.0), loc, scale)

    def moments_at(self, width: Numbers) -> tuple[Numbers, Numbers]:
        return width**-2.0, width

    def stated_width(self, arguments: Arguments) -> Numbers | None:
        if "cov" in arguments and "loc" not in arguments:
            return arguments["cov"]
        return arguments["shape"] ** -0.5 if "shape" in arguments else None

    def likelihood_ratio_shifts(self, box: Box) -> dict[str, int]:
        return {**super().likelihood_ratio_shifts(box), "shape": 1}

    def hull(self, boxes: Boxes, outward: int) -> list[PreciseDistribution]:
        """By shape and median, since shape and scale move against each other and would lose much.

        Any quantile over the median is monotone in the shape, and so is the median over the mean.
        """
        if "mean" not in boxes:
            return super().hull(boxes, outward)
        (loc, excess, cov), end = above_location(boxes), int(outward > 0)
        shapes = rounding.divide(point(1.0), rounding.multiply(cov, cov))
        medians = [self.build({"shape": x, "scale": 1.0}).quantile(np.zeros(())) for x in shapes]
        median = widened(point(excess[end] * medians[end] / shapes[end]))[end]
        return [
            self.build({"shape": shape, "scale": median / own, "loc": loc[end]})
            for shape, own in zip(shapes, medians, strict=True)
        ]

    def shape_and_scale(self, cov: Term) -> tuple[Term, Term]:
        return 1 / cov**2, cov**2

    def standard_density(self, value: Term, given: Mapping[str, Term]) -> Density:
        shape = given["shape"]
        return Density([(shape - 1) * log(value) - value, log_gamma(shape) * -1], [value])

    def first_guess(self, data: Sample, room: float, loc: float) -> Guess:
        """The estimates of mean and cov are nearly independent, so their box is tight."""
        cov = data.sd / data.mean
        return Guess({"mean": data.mean, "cov": cov}, log_steps={"mean": min(room * cov, 1)})


RECORDS = (GammaFamily(),)
