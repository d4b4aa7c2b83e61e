"""What the cases share: laws as the model language states them, and quadrature over them."""

from collections.abc import Callable, Iterable
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize, stats
from scipy.special import ndtr

from benchmarks.generated.truth import Truth

Array = NDArray[np.float64]
# A frozen distribution of SciPy.
Law = Any
# The text of a model, and the answer to a question about it.
Posed = tuple[str, Truth]

NORMAL = stats.norm()
UNIFORM = stats.uniform()
# Nodes along each axis, by the number of axes.
NODES = {1: 40001, 2: 1201, 3: 151}
# The peaks of a grid that are polished, and the points of it that are evaluated at once.
POLISHED = 8
BATCH = 2000


def tail(score: Any) -> Any:
    return ndtr(-score)


def lognormal(mean: float, cov: float) -> Law:
    return stats.lognorm(np.sqrt(np.log1p(cov**2)), scale=mean / np.hypot(1, cov))


def gumbel(mean: float, sd: float) -> Law:
    scale = sd * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def nodes(law: Law, count: int) -> tuple[Array, Array]:
    """Values and weights, evenly spaced in the normal score so that both tails are resolved."""
    scores = np.linspace(-9, 9, count)
    weights = NORMAL.pdf(scores)
    values = np.where(scores < 0, law.ppf(ndtr(scores)), law.isf(tail(scores)))
    return values, weights / weights.sum()


def expect(function: Callable[..., Any], *laws: Law, count: int | None = None) -> float:
    """The mean of a function of independent variables."""
    axes = [nodes(law, count or NODES[len(laws)]) for law in laws]
    total = function(*np.ix_(*(values for values, _ in axes)))
    for _, weights in reversed(axes):
        total = total @ weights
    return float(total)


def legendre(low: float, high: float, count: int = 200) -> tuple[Array, Array]:
    points, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (points + 1) / 2, weights * (high - low) / 2


def enumerated(fails: Callable[[Any], Any], chances: Iterable[float]) -> float:
    """The probability of a system, whose `fails` takes one row of truth values for each part."""
    column = np.array(list(chances))[:, None]
    down = np.array(list(product([False, True], repeat=len(column)))).T
    return float(np.where(down, column, 1 - column).prod(axis=0) @ fails(down))


def root(function: Callable[[float], float], value: float, low: float, high: float) -> float:
    return optimize.brentq(lambda x: function(x) - value, low, high, xtol=1e-300, rtol=1e-10)


def least(
    function: Callable[..., Any], axes: list[Array], values: Array
) -> optimize.OptimizeResult:
    """The lowest point that a simplex finds from the deepest dips of a grid of values."""
    dips = np.argwhere(values == ndimage.minimum_filter(values, 3, mode="nearest"))
    bounds = [(axis[0], axis[-1]) for axis in axes]

    def polished(dip: Any) -> optimize.OptimizeResult:
        start = np.array([axis[i] for axis, i in zip(axes, dip, strict=True)])
        inward = [axis[abs(i - 1)] - axis[i] for axis, i in zip(axes, dip, strict=True)]
        simplex = [start, *(start + np.diag(inward))]
        tolerances = {"xatol": 1e-4 * min(np.abs(inward)), "fatol": 1e-8 * abs(values[tuple(dip)])}
        return optimize.minimize(
            lambda point: function(*point[:, None, None]).item(),
            start,
            method="Nelder-Mead",
            bounds=bounds,
            options={"initial_simplex": simplex, **tolerances},
        )

    deepest = dips[np.argsort(values[tuple(dips.T)])[:POLISHED]]
    return min(map(polished, deepest), key=lambda found: found.fun)


def extremes(function: Callable[..., Any], *grids: tuple[float, float, int]) -> list[float]:
    """The least and greatest value over a box, given as each parameter's ends and grid points.

    The function takes a column for each parameter, and gives a value for each row.
    """
    axes = [np.linspace(*grid) for grid in grids]
    points = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1, 1))
    batches = np.array_split(points, 1 + points.shape[1] // BATCH, axis=1)
    values = np.concatenate([function(*batch) for batch in batches]).reshape(*map(len, axes))
    lowest = least(function, axes, values)
    highest = least(lambda *columns: -function(*columns), axes, -values)
    return [lowest.fun, -highest.fun]


def failure(*values: float) -> Truth:
    """The range of the failure probabilities that the model allows."""
    return Truth("solve", float(min(values)), float(max(values)))


def mean(*values: float) -> Truth:
    return Truth("mean", float(min(values)), float(max(values)))


def distribution(question: str, argument: float, *values: float) -> Truth:
    return Truth(question, float(min(values)), float(max(values)), argument)
