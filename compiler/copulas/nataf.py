"""The Gaussian copula that gives its variables a stated Pearson correlation.

With each variable expanded in Hermite polynomials of its score, the correlation of two is a power
series in that of their scores (Mehler's formula).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import TypeAlias

import numpy as np

from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.box_search import some_corners
from imprel.compiler.copulas.elliptical import Elliptical
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.laws.base import ArgumentRanges, ImpossibleError, Law, RandomSet
from imprel.compiler.laws.checks import describe
from imprel.compiler.laws.distributions import PreciseDistribution

_Marginals: TypeAlias = tuple[RandomSet | Law, ...]

# Cells of scores, out to where a variance that has not yet converged counts as infinite.
_EDGES = np.linspace(-37, 37, 3701)
_FAR, _MOST_BEYOND = 30, 1e-6
_TERMS = 160
# Two Gauss points in each cell.
_NODES = (1 + np.array([[-1], [1]]) / np.sqrt(3)) / 2
_SLACK = 1e-7
# The corners that are tried: of the arguments of two laws, and of all laws for the whole matrix.
_MOST_FOR_A_PAIR, _MOST_CORNERS = 256, 16


@lru_cache(maxsize=256)
def _jumps(law: RandomSet) -> Floats:
    """Those that it lists, or else the ends of the stretches on which it is flat."""
    if (steps := law.steps()).size or isinstance(law, PreciseDistribution):
        return steps
    values, counts = np.unique(law.cut(_EDGES)[0], return_counts=True)
    atoms = values[counts > 1]
    return law.scores_of(np.append(atoms, np.nextafter(atoms, -np.inf)), 0)


def _quadrature(steps: Floats) -> tuple[Floats, Floats]:
    """Scores, and the roots of their weights. No cell has a jump inside."""
    edges = np.union1d(_EDGES, steps[np.abs(steps) < _EDGES[-1]])
    scores = (edges[:-1] + _NODES * np.diff(edges)).ravel()
    widths = np.tile(np.diff(edges) / 2, 2)
    return scores, np.sqrt(widths) * np.exp(-(scores**2) / 4) / (2 * np.pi) ** 0.25


def _standardised(law: RandomSet, scores: Floats, roots: Floats) -> Floats:
    """Its values at unit variance, times the roots of the weights."""
    with np.errstate(all="ignore"):
        values = law.cut(scores)[0]
        values = values - values[roots.argmax()]
        values = values * roots - (values * roots) @ roots * roots
        values /= np.abs(values).max()
        squares = values**2
    if not squares[np.abs(scores) > _FAR].sum() <= _MOST_BEYOND * squares.sum():
        raise ImpossibleError(
            "a Pearson correlation needs variables whose variance is finite, and not zero",
            "pearson",
            "give the correlation of their ranks, as `spearman=`",
        )
    return np.asarray(values / np.sqrt(squares.sum()))


@lru_cache(maxsize=256)
def _coefficients(law: RandomSet) -> Floats:
    scores, roots = _quadrature(_jumps(law))
    values, found = _standardised(law, scores, roots), []
    before, present = np.zeros_like(roots), roots
    for order in range(1, _TERMS + 1):
        before, present = present, (scores * present - (order - 1) ** 0.5 * before) / order**0.5
        found.append(values @ present)
    return np.array(found)


@lru_cache(maxsize=4096)
def reachable(first: RandomSet, second: RandomSet) -> Ends:
    """The least and the greatest correlation of any two variables with these laws."""
    ends = []
    for sign in (-1, 1):
        scores, roots = _quadrature(np.append(_jumps(first), sign * _jumps(second)))
        ends.append(
            float(_standardised(first, scores, roots) @ _standardised(second, sign * scores, roots))
        )
    return ends[0], ends[1]


@lru_cache(maxsize=65536)
def of_scores(first: RandomSet, second: RandomSet, pearson: float) -> float:
    """The correlation of the scores that gives this one, or the nearest."""
    from scipy.optimize import brentq

    least, most = reachable(first, second)
    if not pearson or not least < pearson < most:
        return float(np.sign(pearson))
    series = np.append(0.0, _coefficients(first) * _coefficients(second))[::-1]
    # The terms that are left out matter only near the ends, where their sum is known.
    rest = least - np.polyval(series, -1.0), most - np.polyval(series, 1.0)

    def excess(rho: float) -> float:
        return float(np.polyval(series, rho) + rest[rho > 0] * abs(rho) ** _TERMS - pearson)

    return float(brentq(excess, -1.0, 1.0, xtol=1e-14))


def _range_with(fixed: dict[NodeId, float], ranges: ArgumentRanges, node: NodeId) -> Ends:
    return (fixed[node], fixed[node]) if node in fixed else ranges(node)


def _nodes_of(marginals: _Marginals) -> list[NodeId]:
    return list(dict.fromkeys(node for x in marginals if isinstance(x, Law) for node in x.nodes))


def _corners(marginals: _Marginals, ranges: ArgumentRanges, most: int) -> list[dict[NodeId, float]]:
    nodes = _nodes_of(marginals)
    corners = some_corners(list(map(ranges, nodes)), most)
    return [dict(zip(nodes, each, strict=True)) for each in corners]


@lru_cache(maxsize=4096)
def _member(law: Law, values: tuple[float, ...]) -> RandomSet:
    fixed = dict(zip(law.nodes, values, strict=True))
    return law.bind(lambda node: (fixed[node], fixed[node]))


def _bound(marginals: _Marginals, value: Callable[[NodeId], float]) -> list[RandomSet]:
    return [_member(x, tuple(map(value, x.nodes))) if isinstance(x, Law) else x for x in marginals]


@dataclass(frozen=True)
class Nataf(Elliptical):
    # For each variable, a distribution with its shape, or a law whose parameters change that.
    marginals: _Marginals
    names: tuple[str, ...]

    @property
    def varies(self) -> bool:
        """Whether the marginals' parameters move the correlations of the scores."""
        return any(isinstance(each, Law) for each in self.marginals)

    @property
    def nodes(self) -> tuple[NodeId, ...]:
        return (*super().nodes, *_nodes_of(self.marginals))

    def _matrix(self, value: Callable[[NodeId], float]) -> Floats:
        matrix, laws = self._written(value), _bound(self.marginals, value)
        for i, j in zip(*np.nonzero(np.triu(matrix, 1)), strict=True):
            matrix[i, j] = matrix[j, i] = of_scores(laws[i], laws[j], float(matrix[i, j]))
        return matrix

    def check(self, ranges: ArgumentRanges) -> None:
        """Where the marginals vary, at the corners of their arguments."""
        if isinstance(self.strength, tuple):
            self._check_entries(self.strength, ranges)
        else:
            self._check_entry(self.measure, self.strength, ranges)
        low = self._written(lambda node: ranges(node)[0])
        high = self._written(lambda node: ranges(node)[1])
        ranges, seen = cache(ranges), set()
        for i, j in np.argwhere(np.triu((low != 0) | (high != 0), 1)).tolist():
            pair, ends = (self.marginals[i], self.marginals[j]), (low.item(i, j), high.item(i, j))
            if (key := (*map(id, pair), ends)) not in seen:
                seen.add(key)
                for fixed in _corners(pair, ranges, _MOST_FOR_A_PAIR):
                    self._check_reach(_bound(pair, fixed.__getitem__), i, j, ends)
        for fixed in _corners(self.marginals, ranges, _MOST_CORNERS):
            self._check_definite(partial(_range_with, fixed, ranges))

    def _check_reach(self, laws: list[RandomSet], i: int, j: int, ends: Ends) -> None:
        least, most = reachable(*laws)
        if ends[0] < least - _SLACK or ends[1] > most + _SLACK:
            raise ImpossibleError(
                f"the Pearson correlation of `{self.names[i]}` and `{self.names[j]}` can only be "
                f"from {least:.4g} to {most:.4g} with their laws, but it {describe(ends)}",
                self.measure,
                "if it is the correlation of their ranks, write `spearman=`",
            )

    def common_share(self, ranges: ArgumentRanges) -> Ends | None:
        return None if self.varies or len(set(self.marginals)) > 1 else super().common_share(ranges)
