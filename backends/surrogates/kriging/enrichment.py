"""The learning functions, which pick the runs that enrich the experimental design."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy import special

from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.surrogates.kriging.experimental_design import maximin
from imprel.backends.surrogates.kriging.surrogate import Misclassification, Surrogate
from imprel.compiler.arrays import Floats

# Few enough that their full covariance matrix is cheap to form for every batch.
_CANDIDATES, _LOOKOUT_STRIDE = 384, 4
# A squared distance below this is rounding: the point has been run already.
_SAME_POINT = 1e-12


class Candidates:
    """Points drawn in proportion to their weight times their probability of misclassification."""

    def __init__(
        self,
        uncertain: Sequence[tuple[Misclassification, Floats]],
        count: int,
        generator: Generator,
    ) -> None:
        points = np.hstack([each.points for each, _ in uncertain])
        chances = np.concatenate([each.chances for each, _ in uncertain])
        masses = np.concatenate([(each.chances + 1e-200) * weights for each, weights in uncertain])
        self.total = float(masses.sum())
        size = max(_CANDIDATES, 4 * count)
        marks = (generator.random() + np.arange(size)) / size * self.total
        drawn = np.minimum(np.searchsorted(np.cumsum(masses), marks), len(masses) - 1)
        chosen, repeats = np.unique(drawn, return_counts=True)
        self.points = points[:, chosen]
        self.masses = repeats / size
        self._chances = chances[chosen]

    def masses_on(self, surrogate: Surrogate) -> Floats:
        """The shares of the doubt that are left, on a surrogate that has learnt more since."""
        mean, deviation = surrogate.fit.process.predict(self.points)
        chances = special.ndtr(-np.abs(mean) / (surrogate.inflation * deviation))
        return np.asarray(self.masses * np.minimum((chances + 1e-12) / (self._chances + 1e-12), 3))

    def by_variance_reduction(
        self, surrogate: Surrogate, count: int, of_signs: bool = True
    ) -> Floats:
        """Each pick most reduces the candidates' standard deviations, given the picks before it."""
        process = surrogate.fit.process
        points = np.hstack([self.points, process.lookouts(self.points[:, ::_LOOKOUT_STRIDE])])
        masses = self.masses_on(surrogate) if of_signs else self.masses
        masses = np.pad(masses, (0, points.shape[1] - len(masses)))
        deviation, covariance = process.predict(points)[1], process.covariance(points)
        visibility = process.visibility(points)
        free = squared_distances(process.points, points).min(axis=0) > _SAME_POINT
        chosen: list[int] = []
        while len(chosen) < count and free.any():
            variances = np.maximum(np.diag(covariance), 1e-12 * deviation**2)
            explained = np.minimum(covariance**2 / np.outer(variances, variances), 1)
            gains = (1 - np.sqrt(1 - explained)) @ (masses * np.sqrt(variances) / deviation)
            chosen.append(pick := int(np.where(free, gains * visibility, -1).argmax()))
            covariance -= np.outer(covariance[pick], covariance[pick]) / variances[pick]
            free &= squared_distances(points[:, [pick]], points)[0] > _SAME_POINT
        return points[:, chosen]

    def by_distance(self, taken: Floats, count: int, places: Floats | None = None) -> Floats:
        """For a classifier, which has no covariance: uncertain points far from every run.

        `places` are the candidates in the coordinates of `taken`, if those are not their own.
        """
        places = self.points if places is None else places
        # A run settles more where many other candidates lie close by.
        density = np.exp(-squared_distances(places, places) / 2) @ self.masses
        worth = density * self._chances
        return self.points[:, maximin(places, taken, count, _SAME_POINT, worth)]
