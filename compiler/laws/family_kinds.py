"""The kinds that most families are of, with all that follows from being of one."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from imprel.compiler.arrays import Floats, Intervals
from imprel.compiler.expressions.enclosure import point
from imprel.compiler.expressions.terms import Term
from imprel.compiler.laws import rounding
from imprel.compiler.laws.base import Form
from imprel.compiler.laws.by_quantiles import only_root, placed, scores_at
from imprel.compiler.laws.confidence import Sample
from imprel.compiler.laws.distributions import LocationScale, PreciseDistribution
from imprel.compiler.laws.family import (
    ZERO,
    Arguments,
    Box,
    Boxes,
    Family,
    Guard,
    Guess,
    Standardised,
    by_moments,
    sd_of,
    sd_range,
    sd_term,
)
from imprel.compiler.laws.numerics import Numbers
from imprel.compiler.laws.standards import Standard

GUMBEL_SD = math.pi / math.sqrt(6)


class Placed(Family):
    """A location plus a scale times a standard member, whose shape is an argument or is fixed."""

    own_spreads: tuple[str, ...] = ("scale",)

    @abstractmethod
    def standard(self, arguments: Arguments) -> Standard: ...

    @abstractmethod
    def standard_moments(self, arguments: Arguments) -> tuple[Numbers, Numbers]:
        """The mean and the sd of the standard member."""

    def build(self, arguments: Arguments) -> PreciseDistribution:
        return LocationScale(
            self.standard(arguments), arguments.get("loc", 0.0), arguments["scale"]
        )

    def by_quantiles(self, arguments: Arguments) -> PreciseDistribution:
        standard, moments = self.standard(arguments), self.standard_moments(arguments)
        return LocationScale(standard, *placed(arguments, standard.quantile, *moments))

    def standardised(self, given: Mapping[str, Term], positive: Guard) -> Standardised:
        return with_scale(self, given)

    def first_guess(self, data: Sample, room: float, loc: float) -> Guess | None:
        return self._around_the_median(data, room, data.sd / GUMBEL_SD)

    def _around_the_median(self, data: Sample, room: float, scale: float, **shape: float) -> Guess:
        start = {**shape, "loc": float(np.median(data.values)), "scale": scale}
        return Guess(start, {"loc": 2 * room * scale, "shape": 0.5})

    def _by_quartiles(self, data: Sample, room: float, **shape: float) -> Guess:
        """A heavy tail can make the sd far larger than the scale."""
        first, third = np.quantile(data.ordered, [0.25, 0.75]).tolist()
        scale = (third - first) / 1.5 if third > first else data.sd / GUMBEL_SD
        return self._around_the_median(data, room, scale, **shape)

    def slides_or_scales(self, box: Box) -> bool:
        return not box.keys() & {"quantile2", "cov"}

    def is_monotone_by_quantiles(self, box: Box, wide: set[str]) -> bool:
        """Each quantile is linear in the given ones and in an sd, and a ratio of lines in cov."""
        return not wide & {"loc", *self.quantiles_need}


def with_scale(family: Family, given: Mapping[str, Term]) -> Standardised:
    """From a form that has a `scale`."""
    form = next(each for each in family.forms if each.accepts(given))
    standard = {x: {"loc": 0.0, "scale": 1.0}.get(x, given.get(x, 0.0)) for x in form.required}
    return Standardised(family, given.get("loc", 0.0), given["scale"], standard)


class FixedShape(Placed):
    """Its members differ only in location and scale."""

    forms = (*by_moments(), Form(("loc", "scale")))
    fixed_shape = True
    # The standard member, and its mean and sd.
    shape: Standard
    moments: tuple[float, float]

    def standard(self, arguments: Arguments) -> Standard:
        return self.shape

    def standard_moments(self, arguments: Arguments) -> tuple[Numbers, Numbers]:
        return self.moments

    def build(self, arguments: Arguments) -> PreciseDistribution:
        if "scale" in arguments:
            return super().build(arguments)
        mean, sd = self.moments
        if len(arguments) == 1:
            return LocationScale(self.shape, 0.0, arguments["mean"] / mean)
        scale = sd_of(arguments) / sd
        return LocationScale(self.shape, arguments["mean"] - mean * scale, scale)

    def standardised(self, given: Mapping[str, Term], positive: Guard) -> Standardised:
        if "scale" in given:
            return with_scale(self, given)
        if len(given) == 1:
            return Standardised(self, 0.0, positive(given["mean"], "`mean`"), {"mean": 1.0})
        return Standardised(self, given["mean"], sd_term(given), {"mean": 0.0, "sd": 1.0})

    def placing(self, loc: Term, scale: Term, given: Mapping[str, Term]) -> tuple[Term, Term]:
        start, size = self._loc_and_scale(self.build({x: a.value or 0.0 for x, a in given.items()}))
        return loc + scale * float(start), scale * float(size)

    def _loc_and_scale(self, member: PreciseDistribution) -> tuple[Numbers, Numbers]:
        assert isinstance(member, LocationScale)
        return member.loc, member.scale

    def likelihood_ratio_shifts(self, box: Box) -> dict[str, int]:
        if len(box) == 1:
            return {"mean": 1, "scale": 1, "rate": -1}
        return {} if "cov" in box else {"mean": 1, "loc": 1, "lower": 1, "upper": 1}

    def quantile_shifts(self, box: Box) -> dict[str, int]:
        found = super().quantile_shifts(box)
        if "cov" in box and "mean" in box:
            # The mean is then a scale, which moves one way a variable that keeps its sign.
            low, high = self.build({"mean": box["mean"][0], "cov": box["cov"][1]}).ends()
            if low >= 0 or high <= 0:
                found["mean"] = 1
        return found


class Scaled(Family):
    """Once they start at `loc`, its members differ by a factor and by a positive width."""

    positive = monotone = True
    ways: Mapping[str, int] = MappingProxyType({**Family.ways, "scale": 1})
    # The greatest width that is looked at.
    widest: float
    # Whether the logarithm of each quantile is in proportion to the width.
    is_log_linear = True

    @abstractmethod
    def of_width(self, width: Numbers, loc: Numbers, scale: Numbers) -> PreciseDistribution: ...

    @abstractmethod
    def moments_at(self, width: Numbers) -> tuple[Numbers, Numbers]:
        """The mean and the cov of the member of scale 1."""

    def stated_width(self, arguments: Arguments) -> Numbers | None:
        """If the arguments give it by a formula."""
        return None

    def by_quantiles(self, arguments: Arguments) -> PreciseDistribution:
        loc, scores = arguments.get("loc", 0.0), scores_at(arguments)
        excess = np.where(arguments["quantile"] > loc, arguments["quantile"] - loc, np.nan)
        if (width := self.stated_width(arguments)) is None:
            width = self._width(arguments, loc, excess, scores)
        return self.of_width(width, loc, excess / self._at(width, scores[0]))

    def _at(self, width: Numbers, scores: Floats) -> Floats:
        known = ~np.isnan(width)
        width, scores = np.broadcast_arrays(np.where(known, width, 1.0), scores)
        return np.where(known, self.of_width(width, 0.0, 1.0).quantile(scores), np.nan)

    def _width(
        self, arguments: Arguments, loc: Numbers, excess: Numbers, scores: list[Floats]
    ) -> Numbers:
        def ratio(width: Numbers) -> Numbers:
            return np.log(self._at(width, scores[1]) / self._at(width, scores[0]))

        def by_spread(log_width: Numbers) -> Numbers:
            mean, cov = self.moments_at(width := np.exp(log_width))
            above = mean * excess / self._at(width, scores[0])
            return np.log(cov * above / sd_of({**arguments, "mean": loc + above}))

        reach = math.log(1e-7), math.log(self.widest)
        if len(scores) == 1:
            return np.exp(only_root(by_spread, *reach))
        wanted = np.log((arguments["quantile2"] - loc) / excess)
        if self.is_log_linear:
            return wanted / ratio(1.0)
        return np.exp(only_root(lambda x: ratio(np.exp(x)) - wanted, *reach))

    def likelihood_ratio_shifts(self, box: Box) -> dict[str, int]:
        """These are scales, and the logarithm of the variable has a log-concave density."""
        found = {"scale": 1, "median": 1, "log_mean": 1}
        if "cov" in box and box.get("loc", ZERO) == ZERO:
            found["mean"] = 1
        return found

    def slides_or_scales(self, box: Box) -> bool:
        return not box.keys() & {"quantile2", "sd", "var"} and not {"cov", "loc"} <= box.keys()

    def is_monotone_by_quantiles(self, box: Box, wide: set[str]) -> bool:
        """The logarithm of a quantile may be linear in theirs. Ratios of quantiles are ordered."""
        if "loc" in wide:
            return False
        return self.is_log_linear if "quantile2" in box else self.slides_or_scales(box)


class ShapeAndScale(Scaled):
    """One that has a `shape`, a `scale` and a `loc`."""

    forms = (*by_moments("loc"), Form(("shape", "scale"), ("loc",)))
    quantiles_allow, own_spreads = ("loc",), ("shape",)
    # Whether its density is log-concave from a `shape` of 1 on.
    is_log_concave = True

    @abstractmethod
    def shape_and_scale(self, cov: Term) -> tuple[Term, Term]:
        """Of the member of mean 1 that has this cov."""

    def standardised(self, given: Mapping[str, Term], positive: Guard) -> Standardised:
        if "scale" in given:
            return with_scale(self, given)
        loc = given.get("loc", 0.0)
        excess = positive(given["mean"] - loc, "`mean` less `loc`" if "loc" in given else "`mean`")
        cov = given["cov"] if "cov" in given and "loc" not in given else sd_term(given) / excess
        shape, scale = self.shape_and_scale(cov)
        return Standardised(self, loc, excess * scale, {"shape": shape, "scale": 1.0})

    def likelihood_ratio_shifts(self, box: Box) -> dict[str, int]:
        found = super().likelihood_ratio_shifts(box)
        if self.is_log_concave and "shape" in box and box["shape"][0] >= 1:
            found["loc"] = 1
        return found


def above_location(boxes: Boxes) -> tuple[Intervals, Intervals, Intervals]:
    """The location, and the mean and the cov of what lies above it."""
    loc = boxes.get("loc", point(0.0))
    excess = rounding.subtract(boxes["mean"], loc)
    relative = "cov" in boxes and not np.any(loc)
    return loc, excess, boxes["cov"] if relative else rounding.divide(sd_range(boxes), excess)
