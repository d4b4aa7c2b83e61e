"""What scenario theory says of the chance that a fresh point falls outside a fitted model.

That chance is the *violation*; the *risk* is the chance, over training sets, that the claim made
of it is false. Everything is in logarithms or incomplete beta functions, so any size is safe.
"""

import bisect
import math
from dataclasses import dataclass, replace

from scipy import special

from imprel.compiler.laws.incomplete import beta_quantile


def _log_choose(total: int, chosen: int) -> float:
    return -math.log1p(total) - float(special.betaln(total - chosen + 1, chosen + 1))


def a_priori(points: int, variables: int, risk: float, discarded: int = 0) -> float:
    """The violation of a convex program, whatever its data (Sadeghi et al., eq. 11)."""
    order = variables + discarded
    tail = risk * math.exp(-_log_choose(order - 1, discarded))
    if order > points or not tail:
        return 1.0
    return beta_quantile(tail, order, points - order + 1, upper=True)


def wait_and_judge(points: int, support: int, risk: float) -> float:
    """The violation of a convex program that has this many support points (eq. 20)."""
    from scipy.optimize import brentq

    if support >= points:
        return 1.0
    order, rest = support + 1, points - support

    def excess(violation: float) -> float:
        # The sum in eq. 20 is a negative binomial CDF, divided by violation ** order.
        cdf = max(float(special.betainc(order, rest + 1, violation)), math.ulp(0.0))
        series = math.log(risk / (points + 1)) + math.log(cdf) - order * math.log(violation)
        return series - _log_choose(points, support) - rest * math.log1p(-violation)

    least, most = order / (points + 2), 1 - 1e-15
    if excess(most) <= 0:
        return 1.0
    return least if excess(least) >= 0 else float(brentq(excess, least, most, xtol=1e-18))


def by_compression(points: int, support: int, risk: float) -> float:
    """The violation of any fit that this many of its points would reproduce (eq. 21)."""
    if support >= points:
        return 1.0
    logarithm = math.log(risk / points) - _log_choose(points, support)
    return -math.expm1(logarithm / (points - support))


@dataclass(frozen=True)
class Guarantee:
    """All that the violation of one trained model depends on."""

    points: int
    variables: int
    support: int
    discarded: int = 0
    # Points at which a run gave no value. A fresh one of them counts as outside.
    unknown: int = 0
    # The fit is one linear program, before any discarding.
    convex: bool = True
    # How many fits the data could choose among.
    choices: int = 1

    def a_priori(self, risk: float) -> float | None:
        if self.unknown or not self.convex:
            return None
        # Any number of the discarded points may turn out to lie outside.
        shared = risk / self.choices / (self.discarded + 1)
        return a_priori(self.points, self.variables, shared, self.discarded)

    def wait_and_judge(self, risk: float) -> float:
        bound = wait_and_judge if self.convex and not self.discarded else by_compression
        return bound(self.points, self.support + self.unknown, risk / self.choices)

    def violation(self, risk: float) -> float:
        """The better of the two bounds. The data pick it, so each gets half the risk."""
        if not self.convex:
            return self.wait_and_judge(risk)
        return min(self.a_priori(risk / 2) or 1.0, self.wait_and_judge(risk / 2))


def points_needed(variables: int, violation: float, risk: float, discarded: int = 0) -> int:
    """The fewest points at which the a priori bound promises this violation."""
    plan = Guarantee(0, variables, variables, discarded)

    def enough(points: int) -> bool:
        return (replace(plan, points=points).a_priori(risk / 2) or 1.0) <= violation

    many = variables + discarded
    while not enough(many) and many < 2**60:
        many *= 2
    return bisect.bisect_left(range(many), True, lo=many // 2, key=enough)
