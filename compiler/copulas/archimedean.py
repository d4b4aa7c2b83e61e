"""The Clayton, Frank and Gumbel copulas: their arguments, and Kendall's tau."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from imprel.compiler.arrays import Floats
from imprel.compiler.copulas import conditionals
from imprel.compiler.copulas.base import Copula, Coupling
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.laws.base import ArgumentRanges, ImpossibleError
from imprel.compiler.laws.checks import describe, require_finite, show
from imprel.compiler.laws.numerics import LAST_SCORE

_MAPS = {
    "clayton": conditionals.clayton,
    "frank": conditionals.frank,
    "gumbel": conditionals.gumbel,
}
# Beyond this theta, the variables' scores agree to nearly all their digits.
_STRONGEST = 1e12


@dataclass(frozen=True)
class Archimedean(Copula):
    size: int
    family: str
    # "theta" or "kendall".
    measure: str
    strength: NodeId

    @property
    def nodes(self) -> tuple[NodeId, ...]:
        return (self.strength,)

    def check(self, ranges: ArgumentRanges) -> None:
        ends = ranges(self.strength)
        require_finite(self.measure, ends, self.measure)
        if self.measure == "kendall" and not -1 < ends[0] <= ends[1] < 1:
            raise ImpossibleError(
                f"kendall must lie strictly between -1 and 1, but it {describe(ends)}",
                "kendall",
                "for perfect dependence use comonotone()" if ends[1] == 1 else None,
            )
        least = self._least()
        if ends[0] < least:
            raise ImpossibleError(
                f"{self.measure} of a {self.family} copula on {self.size} variables must be at "
                f"least {show(least)}, but it {describe(ends)}",
                self.measure,
                "for negative dependence use a gaussian copula"
                + (f"; {self.measure}={show(least)} is independence" if least >= 0 else ""),
            )

    def bind(self, value: Callable[[NodeId], float]) -> Coupling:
        theta = value(self.strength)
        if self.measure == "kendall":
            theta = theta_of_kendall(self.family, theta)
        if abs(theta - (self.family == "gumbel")) < 1e-100:
            return np.copy
        return partial(_couple, self.family, min(max(theta, -_STRONGEST), _STRONGEST))

    def _least(self) -> float:
        by_theta = self.measure == "theta"
        if self.family == "gumbel":
            return 1.0 if by_theta else 0.0
        if self.family == "clayton":
            return -1 / (self.size - 1 if by_theta else 2 * self.size - 3)
        return -math.inf if self.size == 2 else 0.0


def _couple(name: str, theta: float, normals: Floats) -> Floats:
    with np.errstate(all="ignore"):
        scores = _MAPS[name](theta, np.clip(normals, -LAST_SCORE, LAST_SCORE))
    scores[0] = normals[0]
    return scores


def theta_of_kendall(name: str, tau: float) -> float:
    if name == "clayton":
        return 2 * tau / (1 - tau)
    if name == "gumbel":
        return 1 / (1 - tau)
    # Frank's tau is odd, and concave for positive theta: Newton's method climbs to the root.
    theta = 9 * abs(tau)
    for _ in range(100):
        value, slope = _frank_kendall(theta)
        step = (abs(tau) - value) / slope
        theta += step
        if step <= 1e-10 * theta:
            break
    return math.copysign(theta, tau)


def _frank_kendall(theta: float) -> tuple[float, float]:
    """Kendall's tau and its slope, for theta of 0 or more."""
    if theta < 0.2:
        square = theta * theta
        series = 1 / 9 - square * (1 / 900 - square * (1 / 52920 - square / 2721600))
        return theta * series, 1 / 9 - square * (1 / 300 - square / 10584)
    share = -math.expm1(-theta)
    # The integral of t/(exp(t) - 1) from 0 to theta.
    debye = math.pi**2 / 6 + theta * math.log(share) - float(special.spence(share))
    slope = 4 / theta**2 * (1 + theta * math.exp(-theta) / share - 2 * debye / theta)
    return 1 - 4 / theta + 4 * debye / theta**2, slope
