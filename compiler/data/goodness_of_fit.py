"""How well a fitted distribution agrees with the observations that it was fitted to."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from imprel.compiler.arrays import Floats
from imprel.compiler.laws.families import FAMILIES, distribution

# The quadrature grid: it leaves out a probability of only 3e-6 in each tail.
_SCORES = np.linspace(-4.5, 4.5, 181)
# The draws resolve a p-value of 0.001. Weights fall as 1/k^2, so later terms count at their mean.
_DRAWS, _TERMS = 20_000, 20


@dataclass(frozen=True)
class Goodness:
    # The greatest distance between the fitted and the empirical CDF.
    kolmogorov: float
    anderson: float
    # The chance of an Anderson-Darling statistic as large, if the family is right.
    p_value: float

    @property
    def poor(self) -> bool:
        return self.p_value < 0.05

    @property
    def chance(self) -> str:
        return "< 0.001" if self.p_value < 0.001 else f"{self.p_value:.2g}"


def goodness_of_fit(
    family: str, arguments: Mapping[str, float], ordered: Floats, fixed: Collection[str]
) -> Goodness:
    """`fixed` names the arguments that were not fitted."""
    scores = distribution(family, arguments).score(ordered)
    steps = np.arange(len(scores) + 1) / len(scores)
    below = special.ndtr(scores)
    distance = float(max((steps[1:] - below).max(), (below - steps[:-1]).max()))
    # An observation that is a fitted end says nothing of the shape between the ends.
    inner = scores[np.isfinite(scores)]
    if not len(inner):
        return Goodness(distance, np.inf, 0.0)
    logs = special.log_ndtr(inner) + special.log_ndtr(-inner[::-1])
    statistic = float(-len(inner) - ((2 * np.arange(len(inner)) + 1) * logs).mean())
    return Goodness(distance, statistic, p_value(family, arguments, statistic, fixed))


def p_value(
    family: str, arguments: Mapping[str, float], statistic: float, fixed: Collection[str] = ()
) -> float:
    """From the statistic's asymptotic distribution: a weighted sum of squared normals.

    The weights are the eigenvalues of the covariance of the empirical process, less the part that
    the fit takes up. Tables for known arguments would pass almost any fitted family.
    """
    levels = special.ndtr(_SCORES)
    covariance = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    if "lower" not in arguments:
        slopes = _slopes(family, arguments)[[name not in fixed for name in arguments]]
        masses = np.diff(levels, prepend=0, append=1)
        changes = np.diff(slopes, prepend=0, append=0)
        information = (changes / masses) @ changes.T
        covariance -= slopes.T @ np.linalg.pinv(information, hermitian=True) @ slopes
    roots = np.sqrt(np.gradient(levels) / (levels * (1 - levels)))
    weights = np.linalg.eigvalsh(covariance * np.outer(roots, roots))
    return float(np.mean(_squares() @ weights[-_TERMS:] + weights[:-_TERMS].sum() >= statistic))


@cache
def _squares() -> Floats:
    return np.random.default_rng(0).standard_normal((_DRAWS, _TERMS)) ** 2


def _slopes(family: str, arguments: Mapping[str, float]) -> Floats:
    """How each argument moves the CDF, at the quantiles of the scores. Rows may have any scale."""
    member = distribution(family, arguments)
    values = member.quantile(_SCORES)
    spread = float(np.ptp(member.quantile(np.array([-0.5, 0.5]))))
    rows = []
    for name, value in arguments.items():
        either_sign = name == "loc" or (name == "mean" and not FAMILIES[family].positive)
        signed_shape = name == "shape" and FAMILIES[family].signed_shape
        size = spread if either_sign else 1.0 if signed_shape else value
        step = 1e-6 * size
        moved = (distribution(family, {**arguments, name: value + way}) for way in (step, -step))
        ahead, behind = (special.ndtr(each.score(values)) for each in moved)
        rows.append((ahead - behind) / (np.abs(ahead - behind).max() or 1.0))
    return np.array(rows)
