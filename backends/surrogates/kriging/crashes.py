"""Where the limit state is undefined, learnt from the runs that crashed and those that did not."""

import itertools
import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import SVC

from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.surrogates.kriging.gaussian_process import in_chunks
from imprel.compiler.arrays import Flags, Floats

# The classifier gives +1 and -1 at the nearest runs of each kind. Two deviations reach past both.
_DEVIATION = 1.2
# Runs this close to one of the other kind may be misclassified, or they would force a rough edge.
_ON_THE_EDGE = 0.05
# A crash is only extrapolated where every known one is this much further than a run with a value.
_REMOTE = 1.5
# The solver keeps its kernel in single precision, so a harder margin would fit rounding errors.
_PENALTIES = (1e6, 1e4)


class CrashClassifier:
    """A surface that is negative where runs crash: a support vector machine with a hard margin."""

    has_kinks = False

    def __init__(self, points: Floats, crashed: Flags) -> None:
        # Take the smoothest boundary that separates the runs that crashed from the others.
        gaps = squared_distances(points, points) + np.where(crashed[:, None] == crashed, np.inf, 0)
        clear = gaps.min(axis=0) > _ON_THE_EDGE**2
        lengths = np.sqrt(len(points)) * np.array([3.0, 1.2, 0.5, 0.2])
        for length, penalty in itertools.product(lengths, _PENALTIES):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                machine = SVC(C=penalty, gamma=0.5 / length**2, max_iter=200_000)
                machine.fit(points.T, ~crashed)
            if (machine.predict(points.T) != crashed)[clear].all():
                break
        self.lengths = np.full((len(points), 1), length)
        self.points = points
        self._crashed = crashed
        self._supports: Floats = machine.support_vectors_.T
        self._weights: Floats = machine.dual_coef_[0]
        self._constant = float(machine.intercept_[0])

    def _kernel(self, points: Floats) -> Floats:
        return np.exp(-squared_distances(self._supports / self.lengths, points / self.lengths) / 2)

    def mean(self, points: Floats) -> Floats:
        weights = self._weights
        return self._constant + in_chunks(lambda x: weights @ self._kernel(x), points, len(weights))

    def gradient(self, points: Floats) -> Floats:
        def gradient(part: Floats) -> Floats:
            kernel = self._kernel(part)
            return (self._supports * self._weights) @ kernel - part * (self._weights @ kernel)

        return in_chunks(gradient, points, len(self._weights)) / self.lengths**2

    def predict(self, points: Floats) -> Floats:
        """The sign is uncertain within the margin, and wherever a crash is only extrapolated."""

        def remoteness(part: Floats) -> Floats:
            squares = squared_distances(self.points, part)
            crash, other = squares[self._crashed].min(axis=0), squares[~self._crashed].min(axis=0)
            return np.asarray(crash - _REMOTE**2 * other)

        mean = self.mean(points)
        disputed = (mean <= 0) & (in_chunks(remoteness, points, len(self._crashed)) > 0)
        return np.array([mean, np.maximum(_DEVIATION, disputed * np.abs(mean))])
