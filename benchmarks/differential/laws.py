"""Laws and copulas as a model writes them, and as SciPy's quantiles give them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

Array = np.ndarray
# The two ends of the cut at each probability.
Cut = Callable[[Array], tuple[Array, Array]]

# Every model that has the parameter `p` gives it this range.
PARAMETER = (-0.5, 1.0)


@dataclass(frozen=True)
class Law:
    cut: Cut
    wide: bool = False
    # From a cut and the parameter, the cut at that value of it.
    moved: Callable[[Array, float], Array] | None = None


def _envelope(*members: stats.rv_continuous) -> Cut:
    def cut(levels: Array) -> tuple[Array, Array]:
        quantiles = [each.ppf(levels) for each in members]
        return np.min(quantiles, axis=0), np.max(quantiles, axis=0)

    return cut


def _focal(*elements: tuple[float, float, float]) -> Cut:
    lows, highs, masses = np.array(elements).T

    def cut(levels: Array) -> tuple[Array, Array]:
        chosen = np.searchsorted(np.cumsum(masses), levels)
        return lows[chosen], highs[chosen]

    return cut


def _precise(member: stats.rv_continuous) -> Law:
    return Law(_envelope(member))


PRECISE = {
    # Of either sign.
    "normal(0.5, 1)": _precise(stats.norm(0.5, 1)),
    "uniform(-1, 2)": _precise(stats.uniform(-1, 3)),
    "gumbel_min(loc=1, scale=0.5)": _precise(stats.gumbel_l(1, 0.5)),
    "student_t(df=4, loc=0, scale=1)": _precise(stats.t(4)),
    "truncate(normal(0, 1), lower=-0.5, upper=3)": _precise(stats.truncnorm(-0.5, 3)),
    # Of one sign in all but the far tails.
    "normal(3, 0.25)": _precise(stats.norm(3, 0.25)),
    "normal(6, 0.4)": _precise(stats.norm(6, 0.4)),
    "normal(2, 0.4)": _precise(stats.norm(2, 0.4)),
    "normal(-2, 0.2)": _precise(stats.norm(-2, 0.2)),
    "gumbel_max(loc=2, scale=0.3)": _precise(stats.gumbel_r(2, 0.3)),
    # Positive, or negative.
    "lognormal(median=1, log_sd=0.5)": _precise(stats.lognorm(0.5)),
    "lognormal(median=3, log_sd=0.1)": _precise(stats.lognorm(0.1, scale=3)),
    "weibull(shape=0.8, scale=1)": _precise(stats.weibull_min(0.8)),
    "beta(a=0.5, b=2)": _precise(stats.beta(0.5, 2)),
    "uniform(0.5, 3)": _precise(stats.uniform(0.5, 2.5)),
    "uniform(-3, -1)": _precise(stats.uniform(-3, 2)),
    # With atoms, some of them at zero.
    "discrete(-1: 0.25, 0.5: 0.5, 2: 0.25)": Law(
        _focal((-1, -1, 0.25), (0.5, 0.5, 0.5), (2, 2, 0.25))
    ),
    "poisson(mean=2)": _precise(stats.poisson(2)),
}
PARAMETRIC = {
    "normal(mean=p, sd=1)": Law(_envelope(stats.norm()), moved=lambda x, p: x + p),
    "normal(mean=3, sd=0.3 + 0.2*p)": Law(
        _envelope(stats.norm()), moved=lambda x, p: 3 + (0.3 + 0.2 * p) * x
    ),
    "lognormal(median=2 - p, log_sd=0.3)": Law(
        _envelope(stats.lognorm(0.3)), moved=lambda x, p: (2 - p) * x
    ),
    "uniform(p - 2, p)": Law(_envelope(stats.uniform(-2, 2)), moved=lambda x, p: x + p),
}
SETS = {
    "interval(-0.5, 1)": _focal((-0.5, 1, 1)),
    "interval(1, 1.5)": _focal((1, 1.5, 1)),
    "interval(-2, -1.5)": _focal((-2, -1.5, 1)),
    "fuzzy(-1, 0.25, 1)": lambda u: (1.25 * u - 1, 1 - 0.75 * u),
    "fuzzy(1, 2, 2.5)": lambda u: (1 + u, 2.5 - 0.5 * u),
    "evidence([-1, 2]: 0.25, [0, 0.5]: 0.5, [1, 1.5]: 0.25)": _focal(
        (-1, 2, 0.25), (0, 0.5, 0.5), (1, 1.5, 0.25)
    ),
    "pbox(normal(mean=[0, 0.5], sd=[0.7, 1]))": _envelope(
        *(stats.norm(mean, sd) for mean in (0, 0.5) for sd in (0.7, 1))
    ),
    "pbox(normal(mean=[3, 3.25], sd=0.25))": _envelope(stats.norm(3, 0.25), stats.norm(3.25, 0.25)),
    "pbox(gamma(shape=[2, 3], scale=0.5))": _envelope(
        stats.gamma(2, scale=0.5), stats.gamma(3, scale=0.5)
    ),
}
LAWS = PRECISE | PARAMETRIC | {text: Law(cut, wide=True) for text, cut in SETS.items()}


def _gaussian(correlation: float) -> Callable[[Array, Array], Array]:
    rest = np.sqrt(1 - correlation**2)
    return lambda u, v: special.ndtr(correlation * special.ndtri(u) + rest * special.ndtri(v))


# Each gives the second probability of a pair, from the first and an independent one.
COPULAS: dict[str, Callable[[Array, Array], Array]] = {
    "gaussian(corr=0.5)": _gaussian(0.5),
    "gaussian(corr=-0.7)": _gaussian(-0.7),
    "clayton(theta=2)": lambda u, v: (1 + (v ** (-2 / 3) - 1) / u**2) ** -0.5,
    "comonotone()": lambda u, _: u,
}
