"""A Gaussian process whose runs tell only an interval: a sign, or a value that was rounded.

Expectation propagation (Minka, 2001) replaces each interval by the noisy value that has the same
effect on the posterior, so the result is an ordinary process.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.surrogates.kriging.coordinates import Coordinates
from imprel.backends.surrogates.kriging.gaussian_process import GaussianProcess
from imprel.backends.surrogates.kriging.kernel import Kernel
from imprel.compiler.arrays import Flags, Floats

# All the runs are updated at once, which overshoots unless each goes only part of the way.
_DAMPING = 0.5
FRESH_SWEEPS, WARM_SWEEPS = 24, 8
# Of the process's variance: how far outside its interval a run's value may lie.
_SLACK = 1e-7
# From a plane to an island: the variance of the bends, and their length as a share of the usual.
_SHAPES = ((1e-4, 1.0), (1e-2, 1.0), (1.0, 1.0), (25.0, 0.5), (25.0, 0.15))
# In deviations. No run with a value beyond a class's edge shows that the edge is a smooth one.
_REACH = 2.5


@dataclass(frozen=True)
class Censored:
    process: GaussianProcess
    # Two rows: the precision of each run's stand-in, and that times its value.
    sites: Floats
    # The logarithm of the chance that the other runs give to each run's interval, summed.
    log_chance: float


def censored(kernel: Kernel, points: Floats, ends: Floats, start: Floats | None = None) -> Censored:
    """`ends` has a row for each end of the intervals. `start` has the sites of the first runs."""
    count, sweeps = points.shape[1], FRESH_SWEEPS if start is None else WARM_SWEEPS
    sites = np.zeros((2, count))
    if start is not None:
        sites[:, : start.shape[1]] = start
    prior, slack = kernel.between(points, points), _SLACK * kernel.unit**2
    for _ in range(sweeps):
        roots = np.sqrt(sites[0])
        inner = np.eye(count) + roots[:, None] * prior * roots
        factor = linalg.cholesky(inner + 1e-13 * np.diag(np.diag(inner)), lower=True)
        explained = linalg.solve_triangular(factor, roots[:, None] * prior, lower=True)
        values = np.divide(sites[1], roots, out=np.zeros(count), where=roots > 0)
        mean = explained.T @ linalg.solve_triangular(factor, values, lower=True)
        variance = np.maximum(np.diag(prior) - (explained**2).sum(axis=0), slack / 100)
        # What the other runs say of each.
        without = 1 / np.maximum(1 / variance - sites[0], 1e-4 / variance)
        centre = without * (mean / variance - sites[1])
        spread = np.sqrt(without + slack)
        logs, lift, shrink = _truncated(*((ends - centre) / spread))
        precision = shrink / (spread**2 - shrink * without)
        moved = precision * centre + lift / spread * (1 + precision * without)
        sites += _DAMPING * (np.array([precision, moved]) - sites)
    kept = sites[0] * variance > 1e-6
    kept[sites[0].argmax()] = True
    noises = 1 / np.maximum(sites[0, kept], 1e-300)
    process = GaussianProcess(points[:, kept], sites[1, kept] * noises, kernel, noises=noises)
    return Censored(process, sites, float(logs.sum()))


def likeliest(points: Floats, ends: Floats) -> Censored:
    """With the shape under which the runs best predict each other."""
    kernels = (Kernel.of_a_plane(len(points), *shape) for shape in _SHAPES)
    return max((censored(each, points, ends) for each in kernels), key=lambda x: x.log_chance)


def _truncated(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """The log chance of an interval, and a standard normal's mean and loss of variance in it."""
    mirrored = low + high > 0
    low, high = np.where(mirrored, -high, low), np.where(mirrored, -low, high)
    high = np.clip(high, -30, 30)
    low = np.clip(low, -1e3, high - 1e-4)
    top = special.log_ndtr(high)
    logs = top + np.log(-np.expm1(special.log_ndtr(low) - top))
    at_low, at_high = (np.exp(-(x**2) / 2 - logs) / math.sqrt(2 * math.pi) for x in (low, high))
    mean = at_low - at_high
    shrink = np.clip(mean**2 + high * at_high - low * at_low, 0, 1 - 1e-9)
    return logs, np.where(mirrored, -mean, mean), shrink


@dataclass(frozen=True)
class Classifier:
    """A process that is positive at the runs of one class, and negative at the others."""

    points: Floats
    labels: Flags
    coordinates: Coordinates
    fit: Censored

    @classmethod
    def of(cls, points: Floats, labels: Flags, choices: Sequence[Coordinates]) -> "Classifier":
        tries = (
            cls(points, labels, x, likeliest(x.scale(points), _signs(labels))) for x in choices
        )
        return max(tries, key=lambda each: each.fit.log_chance)

    def including(self, points: Floats, labels: Flags) -> "Classifier":
        """The same model on these runs, which start with its own."""
        kernel, scaled = self.process.kernel, self.coordinates.scale(points)
        fit = censored(kernel, scaled, _signs(labels), self.fit.sites)
        return replace(self, points=points, labels=labels, fit=fit)

    def starts(self, points: Floats, labels: Flags) -> bool:
        """Whether these runs start with its own."""
        count = len(self.labels)
        same = np.array_equal(self.labels, labels[:count])
        return same and np.array_equal(self.points, points[:, :count])

    @property
    def process(self) -> GaussianProcess:
        return self.fit.process

    def scores(self, points: Floats) -> Floats:
        """How far inside the class each point is, as a share of the band about its edge."""
        mean, deviation = self.process.predict(scaled := self.coordinates.scale(points))
        scores = np.asarray(mean / (_REACH * deviation))
        # A discrete argument comes back to the runs themselves, whose classes are known.
        near = np.flatnonzero(np.abs(scores) < 1)
        gaps = squared_distances(self.coordinates.scale(self.points), scaled[:, near])
        is_run = gaps.min(axis=0) < 1e-12
        scores[near[is_run]] = np.where(self.labels[gaps.argmin(axis=0)[is_run]], 1.0, -1.0) * 2
        return scores

    def holds(self, points: Floats, shift: int) -> Flags:
        """A `shift` of 1 or -1 moves the edge from its estimate to one end of its band."""
        if not shift:
            return self.process.mean(self.coordinates.scale(points)) > 0
        return self.scores(points) + shift > 0


class Classifiers:
    """Outputs that have their edges between the same runs share one classifier."""

    def __init__(self, choices: Sequence[Coordinates]) -> None:
        self._choices = choices
        # Each with the number of runs on which its shape was chosen.
        self._known: list[tuple[Classifier, int]] = []

    def of(self, points: Floats, labels: Flags) -> Classifier:
        for at, (known, chosen_at) in enumerate(self._known):
            if known.starts(points, labels):
                if len(labels) >= 1.25 * chosen_at:
                    self._known[at] = Classifier.of(points, labels, self._choices), len(labels)
                elif len(labels) > len(known.labels):
                    self._known[at] = known.including(points, labels), chosen_at
                return self._known[at][0]
        self._known.append((Classifier.of(points, labels, self._choices), len(labels)))
        return self._known[-1][0]


def _signs(labels: Flags) -> Floats:
    return np.where(labels, [[0.0], [1e30]], [[-1e30], [0.0]])
