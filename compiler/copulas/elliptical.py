"""The Gaussian and Student t copulas."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import TypeAlias

import numpy as np
from scipy import special

from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.copulas.base import Copula, Coupling
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.laws.base import ArgumentRanges, ImpossibleError
from imprel.compiler.laws.checks import describe, require_finite, require_positive, show
from imprel.compiler.laws.distributions import clip_scores
from imprel.compiler.laws.families.student_t import StudentT
from imprel.compiler.laws.incomplete import gamma_log_quantile
from imprel.compiler.laws.numerics import Numbers

Matrix: TypeAlias = tuple[tuple[NodeId, ...], ...]

# An eigenvalue this small, for each variable, may be zero but for rounding.
_SINGULAR = 1e-13
# Each corner of an interval matrix costs an eigenvalue solve, so at most 2^12 are tried.
_MOST_CHOICES = 12
# The correlation of the scores from each measure, and back. A Pearson one is `nataf.py`'s.
_SCORES: dict[str, tuple[Callable[[Numbers], Numbers], ...]] = {
    "kendall": (lambda x: np.sin(np.pi / 2 * x), lambda x: 2 / np.pi * np.arcsin(x)),
    "spearman": (
        lambda x: np.where(np.abs(x) == 1, x, 2 * np.sin(np.pi / 6 * x)),
        lambda x: 6 / np.pi * np.arcsin(x / 2),
    ),
}


@dataclass(frozen=True)
class Elliptical(Copula):
    size: int
    # "corr", "kendall", "spearman" or "pearson".
    measure: str
    # One number for all pairs, or a matrix of which the part above the diagonal is used.
    strength: NodeId | Matrix
    # None for the Gaussian.
    df: NodeId | None

    @property
    def nodes(self) -> tuple[NodeId, ...]:
        rows = self.strength if isinstance(self.strength, tuple) else ((self.strength,),)
        return (*dict.fromkeys(itertools.chain(*rows)), *(() if self.df is None else (self.df,)))

    @property
    def inputs(self) -> int:
        return self.size + (self.df is not None)

    def check(self, ranges: ArgumentRanges) -> None:
        if self.df is not None:
            require_finite("df", ranges(self.df), "df")
            require_positive("df", ranges(self.df))
        ranges = cache(ranges)
        if isinstance(self.strength, tuple):
            self._check_entries(self.strength, ranges)
            self._check_definite(ranges)
            return
        ends = ranges(self.strength)
        self._check_entry(self.measure, self.strength, ranges)
        if 1 + (self.size - 1) * self._correlation(ends[0]) < -_SINGULAR:
            least = -1 / (self.size - 1)
            least = _SCORES[self.measure][1](least) if self.measure in _SCORES else least
            raise ImpossibleError(
                f"{self.size} variables cannot all oppose each other so strongly: "
                f"{self.measure} must be at least {show(least)}, but it {describe(ends)}",
                self.measure,
                "give a matrix if only some of the pairs are opposed",
            )

    def bind(self, value: Callable[[NodeId], float]) -> Coupling:
        factor = _factor(self._matrix(cache(value)))
        if self.df is None:
            return partial(np.matmul, factor)
        return partial(_student_t, factor, value(self.df))

    def common_share(self, ranges: ArgumentRanges) -> Ends | None:
        if self.df is not None:
            return None
        rows = self.strength if isinstance(self.strength, tuple) else ((0, self.strength),)
        pairs = {node for at, row in enumerate(rows) for node in row[at + 1 :]}
        if len(pairs) > 1:
            return None
        low, high = (float(each[0, 1]) for each in self.correlations(ranges))
        return (low, high) if 0 <= low <= high < 1 else None

    def correlations(self, ranges: ArgumentRanges) -> tuple[Floats, Floats]:
        """The least and the greatest value of each entry of the correlation matrix."""
        ranges = cache(ranges)
        return self._matrix(lambda x: ranges(x)[0]), self._matrix(lambda x: ranges(x)[1])

    def is_singular(self, ranges: ArgumentRanges) -> bool:
        """Whether the matrix is so at either end of its ranges, or too nearly to factorise."""
        return any(np.linalg.eigvalsh(each)[0] < 1e-10 for each in self.correlations(ranges))

    def _correlation(self, strength: Numbers) -> Numbers:
        return _SCORES[self.measure][0](strength) if self.measure in _SCORES else strength

    def _written(self, value: Callable[[NodeId], float]) -> Floats:
        if isinstance(self.strength, tuple):
            entries = np.array([[value(node) for node in row] for row in self.strength])
        else:
            entries = np.full((self.size, self.size), value(self.strength))
        above = np.triu(np.clip(entries, -1, 1), 1)
        return above + above.T + np.eye(self.size)

    def _matrix(self, value: Callable[[NodeId], float]) -> Floats:
        return np.asarray(self._correlation(self._written(value)))

    def _check_entry(self, name: str, node: NodeId, ranges: ArgumentRanges) -> None:
        ends = ranges(node)
        require_finite(name, ends, self.measure)
        if max(-ends[0], ends[1]) > 1 + _SINGULAR:
            message = f"{name} must lie between -1 and 1, but it {describe(ends)}"
            raise ImpossibleError(message, self.measure)

    def _check_entries(self, rows: Matrix, ranges: ArgumentRanges) -> None:
        for i, j in itertools.combinations_with_replacement(range(self.size), 2):
            place = f"row {i + 1}, column {j + 1}"
            ends, mirror = ranges(rows[i][j]), ranges(rows[j][i])
            if i != j:
                self._check_entry(f"{self.measure} at {place}", rows[i][j], ranges)
            elif not all(abs(end - 1) < 1e-12 for end in ends):
                raise ImpossibleError(
                    f"{self.measure} must have 1 on its diagonal, but {place} {describe(ends)}",
                    self.measure,
                    "give correlations, not covariances",
                )
            if not all(abs(a - b) < 1e-12 for a, b in zip(ends, mirror, strict=True)):
                raise ImpossibleError(
                    f"{self.measure} must be symmetric, but {place} {describe(ends)} "
                    f"and row {j + 1}, column {i + 1} {describe(mirror)}",
                    self.measure,
                    "write the same value in both places",
                )

    def _check_definite(self, ranges: ArgumentRanges) -> None:
        low, high = self.correlations(ranges)
        middle, radius = (low + high) / 2, (high - low) / 2
        if np.linalg.eigvalsh(middle)[0] - np.linalg.eigvalsh(radius)[-1] > -_SINGULAR * self.size:
            return
        for corner in itertools.chain([middle], self._corners(middle, radius)):
            smallest = np.linalg.eigvalsh(corner)[0]
            if smallest < -_SINGULAR * self.size:
                where = " for some values in its intervals" if radius.any() else ""
                raise ImpossibleError(
                    f"{self.measure} is not positive semidefinite{where}: no variables can have "
                    f"all these correlations at once (the smallest eigenvalue is {smallest:.3g})",
                    self.measure,
                    "check their signs; if they were rounded, give more digits or a formula",
                )

    def _corners(self, middle: Floats, radius: Floats) -> Iterator[Floats]:
        """Matrices among which the smallest eigenvalue, a concave function, is least."""
        rows = np.broadcast_to(np.array(self.strength), middle.shape)
        nodes = np.triu(rows, 1) + np.triu(rows, 1).T
        uncertain = np.unique(nodes[radius > 0])
        touched = np.flatnonzero(radius.any(axis=0))
        if len(uncertain) <= _MOST_CHOICES:
            parts = np.array([radius * (nodes == node) for node in uncertain])
            for signs in itertools.product((-1.0, 1.0), repeat=len(uncertain)):
                yield middle + np.tensordot(signs, parts, 1)
        elif len(touched) <= _MOST_CHOICES + 1:
            # The worst corner for a vector depends only on the signs of its elements.
            vector = np.ones(self.size)
            for signs in itertools.product((-1.0, 1.0), repeat=len(touched) - 1):
                vector[touched[1:]] = signs
                yield middle - radius * np.outer(vector, vector)
        else:
            raise ImpossibleError(
                f"{self.measure} has too many wide intervals ({len(uncertain)}) to show that it "
                "is positive semidefinite throughout them",
                self.measure,
                "narrow them, or let entries share a named parameter",
            )


def _factor(matrix: Floats) -> Floats:
    """A singular matrix gets its symmetric root, which is as continuous as Cholesky's factor."""
    with suppress(np.linalg.LinAlgError):
        return np.asarray(np.linalg.cholesky(matrix), dtype=np.float64)
    values, vectors = np.linalg.eigh(matrix)
    root = vectors * np.sqrt(np.where(values > 1e-15 * len(matrix), values, 0)) @ vectors.T
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    # Variables that are perfectly correlated share one score exactly, so that they can tie.
    leaders = (np.abs(matrix) == 1).argmax(axis=1)
    return np.asarray(root[leaders] * matrix[np.arange(len(matrix)), leaders][:, None])


def _student_t(factor: Floats, df: float, normals: Floats) -> Floats:
    """The last input sets the scale that all share: the larger it is, the farther out they lie."""
    with np.errstate(all="ignore"):
        correlated = factor @ normals[:-1]
        log_scale = 0.5 * (np.log(df / 2) - gamma_log_quantile(-clip_scores(normals[-1]), df / 2))
        logs = np.log(np.abs(correlated)) + log_scale
        scores = -special.ndtri(special.stdtr(df, -np.exp(logs)))
        far = ~(scores < 20) | (logs > 100)
        if far.any():
            scores[far] = StudentT(df).score_of_log(logs[far])
        return np.copysign(scores, correlated)
