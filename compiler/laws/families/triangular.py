"""The triangular family."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np

from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.box_search import least_by_simplex
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.terms import Term
from imprel.compiler.laws.base import Form, ImpossibleError
from imprel.compiler.laws.by_quantiles import only_root, placed
from imprel.compiler.laws.checks import require_order
from imprel.compiler.laws.confidence import Sample
from imprel.compiler.laws.densities import Density, log
from imprel.compiler.laws.distributions import Bounded, PreciseDistribution
from imprel.compiler.laws.family import Arguments, Box, ExactFit, Family, Guard, Standardised
from imprel.compiler.laws.numerics import Numbers, between, score_of_log_tails, tails


@dataclass(frozen=True)
class Triangular(Bounded):
    mode: Numbers

    def _sides(self) -> tuple[Numbers, Numbers]:
        width = self.upper - self.lower
        return (self.mode - self.lower) / width, (self.upper - self.mode) / width

    def _quantile(self, scores: Floats) -> Floats:
        left, right = self._sides()
        below, above = tails(scores)
        rising = (below * right < above * left) | (right == 0)
        from_lower, from_upper = np.sqrt(below * left), np.sqrt(above * right)
        # The other share is 1 minus the root, written so that nothing cancels.
        return between(
            self.lower,
            self.upper,
            np.where(rising, from_lower, (left + below * right) / (1 + from_upper)),
            np.where(rising, (right + above * left) / (1 + from_lower), from_upper),
        )

    def _score(self, values: Floats) -> Floats:
        left, right = self._sides()
        below, above = self._log_shares(values)
        past_mode = (values - self.mode) / (self.upper - self.lower)
        rising = values < self.mode
        return score_of_log_tails(
            np.where(
                rising,
                2 * below - np.log(left),
                np.log(left + past_mode * (1 + np.exp(above) / right)),
            ),
            np.where(
                rising,
                np.log(right - past_mode * (1 + np.exp(below) / left)),
                2 * above - np.log(right),
            ),
        )

    def _log_density(self, values: Floats) -> Floats:
        left, right = self._sides()
        below, above = self._log_shares(values)
        height = np.where(values < self.mode, below - np.log(left), above - np.log(right))
        return height + math.log(2) - np.log(self.upper - self.lower)


def _best_triangle(ordered: Floats) -> dict[str, float]:
    """For given ends the best mode is one of the observations, so only the ends are searched."""
    width = ordered[-1] - ordered[0]
    shares, ranks = (ordered - ordered[0]) / width, np.arange(len(ordered))

    def costs(point: Floats) -> Floats:
        below, above = point**2 + 1e-12
        left, right = np.log(shares + below), np.log(1 - shares + above)
        rising = np.cumsum(left) - (ranks + 1) * left
        falling = np.cumsum(right[::-1])[::-1] - (len(shares) - ranks) * right
        return math.log(1 + below + above) - (rising + falling) / len(shares)

    starts = ([0.2, 0.2], [0.0, 0.2], [0.2, 0.0])
    found = (
        least_by_simplex(lambda point: costs(point).min(), np.array(start), 1e-6)
        for start in starts
    )
    point = min(found, key=lambda pair: pair[1])[0]
    return {
        "lower": float(ordered[0] - width * point[0] ** 2),
        "mode": float(ordered[costs(point).argmin()]),
        "upper": float(ordered[-1] + width * point[1] ** 2),
    }


class TriangularFamily(Family):
    name, synonyms = "triangular", ("tri", "triang", "triangle")
    forms, quantiles_need, monotone = (Form(("lower", "mode", "upper")),), ("mode",), True
    ways = MappingProxyType({"lower": 1, "mode": 1, "upper": 1})

    def build(self, arguments: Arguments) -> PreciseDistribution:
        return Triangular(arguments["lower"], arguments["upper"], arguments["mode"])

    def by_quantiles(self, arguments: Arguments) -> PreciseDistribution:
        """What is looked for is the mode's share of the way from the lower end to the upper."""

        def at(share: Numbers) -> tuple[Numbers, Numbers]:
            sd = np.sqrt((1 - share + share**2) / 18)
            return placed(arguments, Triangular(0.0, 1.0, share).quantile, (1 + share) / 3, sd)

        def residual(share: Numbers) -> Numbers:
            lower, width = at(share)
            return share - (arguments["mode"] - lower) / width

        lower, width = at(only_root(residual, 0.0, 1.0))
        return Triangular(lower, lower + width, arguments["mode"])

    def check_form(self, box: Box) -> None:
        super().check_form(box)
        if "mode" in box:
            require_order(("lower", box["lower"]), ("mode", box["mode"]), "mode", strict=False)
            require_order(("mode", box["mode"]), ("upper", box["upper"]), "mode", strict=False)

    def likelihood_ratio_shifts(self, box: Box) -> dict[str, int]:
        return dict(self.ways)

    def standardised(self, given: Mapping[str, Term], positive: Guard) -> Standardised:
        lower, mode, upper = given["lower"], given["mode"], given["upper"]
        width = positive(upper - lower, "`upper` less `lower`")
        below = positive(mode - lower, "`mode` less `lower`") if mode != lower else lower.of(0)
        above = positive(upper - mode, "`upper` less `mode`") if mode != upper else lower.of(0)
        standard: dict[str, Term | float] = {
            "lower": 0.0,
            "mode": below / (below + above),
            "upper": 1.0,
        }
        return Standardised(self, lower, width, standard)

    def standard_density(self, value: Term, given: Mapping[str, Term]) -> Density:
        mode = given["mode"]
        rising, falling = log(value * 2) - log(mode), log(2 - value * 2) - log(1 - mode)
        return Density([rising.apply(Op.MIN, falling)], [value, 1 - value])

    def exact_fit(self, data: Sample) -> ExactFit:
        def intervals(_risk: float) -> dict[str, Ends]:
            message = "no confidence region is known for the three corners of a triangular"
            raise ImpossibleError(
                message, fix="leave `confidence=` out, or use `ks` with a `support=`"
            )

        return _best_triangle(data.ordered), intervals


RECORDS = (TriangularFamily(),)
