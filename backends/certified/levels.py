"""Guaranteed bounds on the probability that a quantity is at most a value, or exceeds it."""

import math
from collections.abc import Callable
from dataclasses import replace

from scipy import special

from imprel.backends.certified.bounds import estimate_of, is_finished
from imprel.backends.certified.certificate import Certificate
from imprel.backends.certified.enclosures.base import ROUNDING
from imprel.backends.certified.enclosures.formulation import Tables
from imprel.backends.core.errors import Shortfall
from imprel.backends.core.estimate import IMPOSSIBLE
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.result import Bound, Level, probability_bound
from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.graph import GraphBuilder
from imprel.compiler.expressions.operations import Op


class Threshold:
    """A probability near 1 says little of its complement, so each has its own certificate.

    A `side` is always that of the CDF. Its upper bound is one minus the lower bound on exceedance.
    """

    def __init__(self, problem: Problem, value: float, tables: Tables) -> None:
        self.value = value
        self.below = Certificate(problem.shifted(1, value), tables)
        self.above = Certificate(_strictly(problem.shifted(-1, value)), tables)

    def cdf(self, side: Side) -> Ends:
        return _with_complement(self.below.ends(side), self.above.ends(side.opposite))

    def exceedance(self, side: Side) -> Ends:
        return _with_complement(self.above.ends(side.opposite), self.below.ends(side))

    def score(self, side: Side) -> float:
        """About that of the CDF, on the scale of a standard normal."""
        below, above = sum(self.cdf(side)) / 2, sum(self.exceedance(side)) / 2
        return math.copysign(special.ndtri(max(min(below, above), 1e-300)), below - above)

    def narrow(
        self, side: Side, upward: bool, is_done: Callable[[Certificate, Side], bool]
    ) -> Shortfall | None:
        """The exceedance if `upward`, and else the CDF. Returns what kept it from being done."""
        certificate, own = (self.above, side.opposite) if upward else (self.below, side)
        certificate.narrow(lambda _: is_done(certificate, own), [own])
        return None if is_done(certificate, own) else certificate.obstacle(own)

    def level(self, width: float, upward: bool) -> tuple[Level, list[Shortfall]]:
        """With the rarer side of each bound to this width. `upward` is a guess at which that is."""
        found = []
        for side in list(Side)[:: 1 if upward else -1]:
            for way in (upward, not upward):
                why = self.narrow(side, way, lambda x, own: _is_enough(x, own, width))
                ends = self.exceedance(side) if way else self.cdf(side)
                if why or ends[0] <= 0.5:
                    break
            found += [why] if why and not _is_negligible(self, side) else []
        cdf = [self._bound(side, self.cdf(side)) for side in Side]
        exceedance = [self._bound(side, self.exceedance(side)) for side in Side]
        return Level(self.value, cdf[0], cdf[1], exceedance[1], exceedance[0]), found

    def attained_at(self, side: Side) -> dict[str, float] | None:
        options = (self.below, side), (self.above, side.opposite)
        certificate, own = min(options, key=lambda x: x[0].ends(x[1])[1] - x[0].ends(x[1])[0])
        found = estimate_of(certificate, own, 1.0).attained_at
        return dict(found) if found else None

    def _bound(self, side: Side, ends: Ends) -> Bound:
        value = 0.0 if ends[1] < IMPOSSIBLE else ends[0] / 2 + ends[1] / 2
        return replace(probability_bound(value, ends), attained_at=self.attained_at(side))


def _is_enough(certificate: Certificate, side: Side, width: float) -> bool:
    return certificate.ends(side)[0] > 0.5 or is_finished(certificate, side, width)


def _is_negligible(threshold: Threshold, side: Side) -> bool:
    return (threshold.below if side is Side.LOWER else threshold.above).has_negligible_lower


def _with_complement(own: Ends, other: Ends) -> Ends:
    low, high = (1 - other[1]) * (1 - ROUNDING / 1e3), (1 - other[0]) * (1 + ROUNDING / 1e3)
    return max(own[0], min(low, own[1])), min(own[1], max(high, own[0]))


def _strictly(problem: Problem) -> Problem:
    builder = GraphBuilder(problem.model.graph)
    node = builder.apply(Op.ADD, problem.quantity.node, builder.constant(math.ulp(0.0)))
    return problem.about(node, builder.finish())
