"""Picks the runs that would remove the most doubt about the bounds."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from imprel.backends.kriging.kernel import squared_distances
from imprel.backends.kriging.pieces import Pieces
from imprel.backends.kriging.process import Process
from imprel.backends.kriging.surrogate import Doubts
from imprel.compiler.arrays import Flags, Floats

_CANDIDATES = 384


class Candidates:
    """Points that stand for the doubt about the bounds, each for its `masses` of it."""

    def __init__(
        self, doubts: Sequence[tuple[Doubts, Floats]], count: int, generator: np.random.Generator
    ) -> None:
        """From doubts about boxes, each with what the boxes weigh in their bound."""
        points = np.hstack([each.points for each, _ in doubts])
        chances = np.concatenate([each.chances for each, _ in doubts])
        masses = np.concatenate([(each.chances + 1e-200) * weights for each, weights in doubts])
        self.total = float(masses.sum())
        size = max(_CANDIDATES, 4 * count)
        marks = (generator.random() + np.arange(size)) / size * self.total
        drawn = np.minimum(np.searchsorted(np.cumsum(masses), marks), len(masses) - 1)
        chosen, repeats = np.unique(drawn, return_counts=True)
        self.points = points[:, chosen]
        self.masses = repeats / size
        self._chances = chances[chosen]

    def most_telling(self, process: Process | Pieces, inflation: float, count: int) -> Floats:
        """Each pick shrinks the deviation most over all candidates, given the picks before it."""
        mean, deviation = process.predict(self.points)
        # The process may have learnt more since the candidates were drawn.
        chances = special.ndtr(-np.abs(mean) / (inflation * deviation))
        masses = self.masses * np.minimum((chances + 1e-12) / (self._chances + 1e-12), 3)
        covariance = process.covariance(self.points)
        free = self._novel(process.points)
        chosen: list[int] = []
        while len(chosen) < count and free.any():
            variances = np.maximum(np.diag(covariance), 1e-12 * deviation**2)
            explained = np.minimum(covariance**2 / np.outer(variances, variances), 1)
            gains = (1 - np.sqrt(1 - explained)) @ (masses * np.sqrt(variances) / deviation)
            chosen.append(pick := int(np.where(free, gains, -1).argmax()))
            covariance -= np.outer(covariance[pick], covariance[pick]) / variances[pick]
            free &= self._novel(self.points[:, [pick]])
        return self.points[:, chosen]

    def most_remote(self, taken: Floats, count: int) -> Floats:
        """For a classifier, which has no covariance: doubtful points far from every run."""
        chosen: list[int] = []
        gaps = squared_distances(taken, self.points).min(axis=0)
        # The more doubt lies around a point, the more a run there can settle.
        crowd = np.exp(-squared_distances(self.points, self.points) / 2) @ self.masses
        while len(chosen) < count and gaps.max() > 1e-12:
            chosen.append(int((gaps * crowd * self._chances).argmax()))
            gaps = np.minimum(gaps, squared_distances(self.points[:, chosen[-1:]], self.points)[0])
        return self.points[:, chosen]

    def _novel(self, taken: Floats) -> Flags:
        return np.asarray(squared_distances(taken, self.points).min(axis=0) > 1e-12)
