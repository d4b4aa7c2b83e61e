"""The beta family."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
from scipy import special

from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.enclosure import point
from imprel.compiler.expressions.terms import Term
from imprel.compiler.laws import incomplete, rounding
from imprel.compiler.laws.base import Form, ImpossibleError
from imprel.compiler.laws.by_quantiles import only_root
from imprel.compiler.laws.checks import describe, require_order, show
from imprel.compiler.laws.confidence import Sample
from imprel.compiler.laws.densities import Density, log, log_gamma
from imprel.compiler.laws.distributions import Bounded, PreciseDistribution
from imprel.compiler.laws.family import (
    ENDS,
    ONE,
    SPREADS,
    ZERO,
    Arguments,
    Box,
    Boxes,
    Family,
    Guard,
    Guess,
    Standardised,
    by_moments,
    corners,
    require_spread,
    sd_of,
    sd_range,
    sd_term,
)
from imprel.compiler.laws.numerics import Numbers, between, score_of_log_tails

# A beta's shapes stay above this, where a range of them reaches further than the law does.
_LEAST_SHAPE = 1e-300


@dataclass(frozen=True)
class Beta(Bounded):
    a: Numbers
    b: Numbers

    def _quantile(self, scores: Floats) -> Floats:
        logits = incomplete.beta_logit_quantile(scores, self.a, self.b)
        return between(self.lower, self.upper, special.expit(logits), special.expit(-logits))

    def _score(self, values: Floats) -> Floats:
        below, above = self._log_shares(values)
        return score_of_log_tails(
            incomplete.beta_log_below(below - above, self.a, self.b),
            incomplete.beta_log_below(above - below, self.b, self.a),
        )

    def _log_density(self, values: Floats) -> Floats:
        below, above = self._log_shares(values)
        constant = special.betaln(self.a, self.b) + np.log(self.upper - self.lower)
        return (self.a - 1) * below + (self.b - 1) * above - constant


class BetaFamily(Family):
    name, forms = "beta", (*by_moments(*ENDS), Form(("a", "b"), ENDS))
    quantiles_allow = ENDS
    positive = monotone = on_unit_interval = True
    ways = MappingProxyType({"lower": 1, "upper": 1, "a": 1, "b": -1})

    def build(self, arguments: Arguments) -> PreciseDistribution:
        lower, upper = arguments.get("lower", 0.0), arguments.get("upper", 1.0)
        if "a" in arguments:
            return Beta(lower, upper, arguments["a"], arguments["b"])
        sd = sd_of(arguments)
        below, above = arguments["mean"] - lower, upper - arguments["mean"]
        total = ((below / sd) * (above / sd) - 1) / (upper - lower)
        return Beta(lower, upper, total * below, total * above)

    def by_quantiles(self, arguments: Arguments) -> PreciseDistribution:
        """For each `b` one `a` gives the first quantile, so only `b` is looked for."""
        lower, upper = arguments.get("lower", 0.0), arguments.get("upper", 1.0)

        def share(value: Numbers) -> Numbers:
            inside = (lower < value) & (value < upper)
            return np.where(inside, (value - lower) / (upper - lower), np.nan)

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
        return Beta(lower, upper, *shapes(only_root(residual, math.log(least), math.log(1e8))))

    def check_form(self, box: Box) -> None:
        lower, upper = box.get("lower", ZERO), box.get("upper", ONE)
        at_fault = "upper" if "upper" in box else "lower"
        require_order(("lower", lower), ("upper", upper), at_fault, strict=True)
        if "mean" not in box:
            return
        if box["mean"][0] <= lower[1] or box["mean"][1] >= upper[0]:
            raise ImpossibleError(
                f"the mean of a beta must lie between its ends, but it {describe(box['mean'])} "
                f"where lower {describe(lower)} and upper {describe(upper)}",
                "mean",
                "give its range with lower= and upper=, which default to 0 and 1",
            )
        require_spread(box, "mean")
        # The room left for the variance is concave in each argument, so it is least at a corner.
        for corner in corners(box):
            low, high, mean = corner.get("lower", 0.0), corner.get("upper", 1.0), corner["mean"]
            if sd_of(corner) >= (limit := math.sqrt((mean - low) * (high - mean))):
                raise ImpossibleError(
                    f"a beta on [{show(low)}, {show(high)}] with mean {show(mean)} must have an "
                    f"sd below {show(limit)}, but here it is {show(sd_of(corner))}",
                    next(name for name in SPREADS if name in box),
                    "reduce the spread, or widen the range with lower= and upper=",
                )

    def likelihood_ratio_shifts(self, box: Box) -> dict[str, int]:
        return {"a": 1, "b": -1}

    def natural(self, boxes: Boxes) -> Boxes:
        lower, upper = boxes.get("lower", point(0.0)), boxes.get("upper", point(1.0))
        mean, sd = boxes["mean"], sd_range(boxes)
        below, above = rounding.subtract(mean, lower), rounding.subtract(upper, mean)
        room = rounding.divide(rounding.multiply(below, above), rounding.multiply(sd, sd))
        total = rounding.divide(
            rounding.subtract(room, point(1.0)), rounding.subtract(upper, lower)
        )
        a, b = (np.maximum(rounding.multiply(total, each), _LEAST_SHAPE) for each in (below, above))
        return {"a": (a[0], a[1]), "b": (b[0], b[1]), "lower": lower, "upper": upper}

    def standardised(self, given: Mapping[str, Term], positive: Guard) -> Standardised:
        number = next(iter(given.values())).of
        lower, upper = given.get("lower", number(0)), given.get("upper", number(1))
        width = positive(upper - lower, "`upper` less `lower`")
        if "a" in given:
            return Standardised(self, lower, width, {"a": given["a"], "b": given["b"]})
        below = positive(given["mean"] - lower, "`mean` less `lower`")
        above = positive(upper - given["mean"], "`upper` less `mean`")
        total = positive(below * above / sd_term(given) ** 2 - 1, "the room for the spread") / width
        return Standardised(self, lower, width, {"a": total * below, "b": total * above})

    def standard_density(self, value: Term, given: Mapping[str, Term]) -> Density:
        a, b = given["a"], given["b"]
        constant = log_gamma(a + b) - log_gamma(a) - log_gamma(b)
        return Density(
            [constant, (a - 1) * log(value) + (b - 1) * log(1 - value)], [value, 1 - value]
        )

    def first_guess(self, data: Sample, room: float, loc: float) -> Guess:
        mean = data.mean
        total = max(mean * (1 - mean) / data.sd**2 - 1, 0.1)
        return Guess({"a": mean * total, "b": (1 - mean) * total})


RECORDS = (BetaFamily(),)
