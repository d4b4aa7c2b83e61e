"""The least, or the greatest, of several Gaussian processes.

A system with several failure modes has a kink where the governing mode changes. One smooth process
needs hundreds of runs to follow such kinks, and mistakes the first run of a new mode for noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import special

from imprel.backends.core.boxes import End
from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.surrogates.kriging.gaussian_process import GaussianProcess
from imprel.backends.surrogates.kriging.kernel import Kernel
from imprel.compiler.arrays import Flags, Floats, Indices

# What a further piece must gain in log probability: odds of about 55 to one, against overfitting.
_PIECE_PENALTY = 4.0
# Each constraint costs as much as a run in every prediction, so only the tightest are imposed.
_MOST_CONSTRAINTS, _MOST_FLOORS = 48, 256
# A floor so many deviations below a piece is reached once in 160 times, and changes little.
_CLEAR = 2.5
# Floors whose log chance is below this contradict the hyperparameters of their piece.
_CONTRADICTED = -12.0
# Fitting planes has many local optima, like k-means, and all the starts go as one batch.
_RESTARTS = 24
# The largest of a design's values is about this many times their standard deviation.
_LARGEST = 4.0


class PiecewiseProcess:
    """Each run is the value of one piece, and a lower bound on all the others.

    The pieces model the response times `end`, so that the least of them is always the one seen.
    """

    has_kinks = True

    def __init__(
        self,
        points: Floats,
        values: Floats,
        end: End,
        labels: Indices,
        steps: int,
        starts: Sequence[Kernel] = (),
    ) -> None:
        self.points = points
        self.values = values
        self.end = end
        signed = end * values
        used, self._labels = np.unique(labels, return_inverse=True)
        self.count, self.log_posterior = len(used), -_PIECE_PENALTY * (len(used) - 1)
        self._own: list[GaussianProcess] = []
        self._pieces: list[GaussianProcess] = []
        for label in used:
            mine = labels == label
            start = starts[label] if label < len(starts) else Kernel.usual(len(points))
            kernel = replace(start, unit=_unit_of(signed, mine))
            piece = _Piece.fitted(points, signed, mine, kernel, steps)
            self._own.append(piece.own)
            self._pieces.append(piece.constrained)
            self.log_posterior += piece.log_posterior
        self.lengths = np.min([each.lengths for each in self._pieces], axis=0)

    def refitted(self, points: Floats, values: Floats, steps: int) -> "PiecewiseProcess":
        """On these runs, which start with its own. With `steps`, old runs may change piece too."""
        known = len(self._labels)
        labels = self._likeliest(points, self.end * values)
        starts = [each.kernel for each in self._own]
        kept = np.append(self._labels, labels[known:])
        tries = [kept, labels] if steps and (kept != labels).any() else [kept]
        fits = (PiecewiseProcess(points, values, self.end, each, steps, starts) for each in tries)
        return max(fits, key=lambda each: each.log_posterior)

    def _likeliest(self, points: Floats, signed: Floats) -> Indices:
        """The piece likeliest to have given each run's value: the one with the greatest hazard."""
        hazards = []
        for label, own in enumerate(self._own):
            mean, deviation = own.predict(points)
            members = np.flatnonzero(self._labels == label)
            mean[members], deviation[members] = own.leave_one_out()
            scores = np.clip((mean - signed) / deviation, -1e4, 1e4)
            hazards.append(-(scores**2) / 2 - np.log(deviation) - special.log_ndtr(scores))
        return np.asarray(np.argmax(hazards, axis=0))

    def afresh(self, steps: int) -> "PiecewiseProcess":
        """The same pieces. Hyperparameters that were fitted to a piece's first runs can stick."""
        kernels = []
        for own in self._own:
            usual = replace(Kernel.usual(len(own.points)), unit=own.kernel.unit)
            fresh = GaussianProcess(own.points, own.values, usual, steps)
            kernels.append(max(own, fresh, key=lambda each: each.log_posterior).kernel)
        return PiecewiseProcess(self.points, self.values, self.end, self._labels, 0, kernels)

    def split(self, steps: int, generator: Generator) -> "PiecewiseProcess":
        """With one more piece: the runs furthest below their predictions, or a plane's worth."""
        misses, parts = np.zeros(len(self._labels)), []
        for label, own in enumerate(self._own):
            mean, deviation = own.leave_one_out()
            misses[mine := self._labels == label] = (mean - own.values) / deviation
            if len(own.values) > 2 and not own.is_exact:
                halves = lowest_planes(own.points, own.values, 2, generator)
                parts.append(mine.copy())
                parts[-1][mine] = halves != np.bincount(halves).argmax()
        starts = [each.kernel for each in self._own]
        tries = (
            np.where(x, self.count, self._labels) for x in [misses >= 0.7 * misses.max(), *parts]
        )
        fits = (
            PiecewiseProcess(self.points, self.values, self.end, x, steps, starts) for x in tries
        )
        return max(fits, key=lambda each: each.log_posterior)

    def leave_one_out_errors(self) -> Floats:
        return np.concatenate([own.leave_one_out_errors() for own in self._own])

    @property
    def is_exact(self) -> bool:
        return all(own.is_exact for own in self._own)

    def mean(self, points: Floats) -> Floats:
        return np.asarray(self.end * np.min([each.mean(points) for each in self._pieces], axis=0))

    def _by_piece(self, points: Floats) -> tuple[Floats, Floats, Indices]:
        """Means, deviations, and the piece likeliest to be negative, which sets the sign."""
        means, deviations = np.stack([each.predict(points) for each in self._pieces], axis=1)
        return means, deviations, (means / deviations).argmin(axis=0)

    def _decisive(self, points: Floats) -> tuple[Floats, Indices]:
        """The prediction, and the piece that sets its sign."""
        (means, deviations, labels), each = self._by_piece(points), np.arange(points.shape[1])
        mean, own = means.min(axis=0), means[labels, each]
        ratio = np.divide(mean, own, out=np.ones_like(mean), where=mean * own > 0)
        return np.array([self.end * mean, deviations[labels, each] * ratio]), labels

    def predict(self, points: Floats) -> Floats:
        """The mean, and the deviation that gives the right chance of the other sign."""
        return self._decisive(points)[0]

    def visibility(self, points: Floats) -> Floats:
        """A steep piece lies above a gentle one, and so is hidden, until just before it fails."""
        means, deviations, labels = self._by_piece(points)
        decisive = labels, np.arange(points.shape[1])
        scores = (means - means[decisive]) / np.hypot(deviations, deviations[decisive])
        scores[decisive] = np.inf
        return np.asarray(special.ndtr(scores.min(axis=0)))

    def lookouts(self, points: Floats) -> Floats:
        """On the way from each point to the nearest run of the piece that sets its sign."""
        labels = self._by_piece(points)[2]
        gaps = squared_distances(self.points, points)
        nearest = np.where(self._labels[:, None] == labels, gaps, np.inf).argmin(axis=0)
        shares = np.resize([0.3, 0.6, 0.85], len(labels))
        return np.asarray(points + shares * (self.points[:, nearest] - points))

    def band(self, points: Floats, reach: float) -> Floats:
        rows = np.min([each.band(points, reach) for each in self._pieces], axis=0)
        return np.asarray(self.end * rows[:: self.end])

    def covariance(self, points: Floats) -> Floats:
        (_, deviation), labels = self._decisive(points)
        covariance = np.zeros((len(labels), len(labels)))
        for label in np.unique(labels):
            members = np.flatnonzero(labels == label)
            block = self._pieces[label].covariance(points[:, members])
            factors = deviation[members] / np.sqrt(np.diag(block))
            covariance[np.ix_(members, members)] = block * np.outer(factors, factors)
        return covariance


@dataclass(frozen=True)
class _Piece:
    # Given its own runs, and given also that it lies above all the others.
    own: GaussianProcess
    constrained: GaussianProcess
    log_chance: float

    @property
    def log_posterior(self) -> float:
        return self.own.log_posterior + self.log_chance

    @classmethod
    def fitted(
        cls, points: Floats, signed: Floats, mine: Flags, start: Kernel, steps: int
    ) -> "_Piece":
        def of(kernel: Kernel, steps: int) -> "_Piece":
            own = GaussianProcess(points[:, mine], signed[mine], kernel, steps)
            return cls(own, *_kept_above(own, points[:, ~mine], signed[~mine]))

        found = of(start, steps)
        if not steps or found.log_chance > _CONTRADICTED:
            return found
        # Its own few runs may suggest a plane, where the others show that it must bend.
        mean, deviation = found.own.predict(points)
        scores = np.where(mine, -np.inf, (mean - signed) / deviation)
        runs = np.argsort(scores)[: mine.sum() + min((scores[~mine] < 0).sum(), _MOST_CONSTRAINTS)]
        usual = replace(Kernel.usual(len(points)), unit=start.unit)
        bent = GaussianProcess(points[:, runs], signed[runs], usual, steps).kernel
        return max(found, of(start, 0), of(bent, 0), key=lambda each: each.log_posterior)


def _unit_of(signed: Floats, mine: Flags) -> float:
    """A piece is as large as its own values, and as the positive ones that it lies above.

    Modes in different units differ by orders of magnitude, and no one unit suits them all.
    """
    return max(float(np.abs(signed[mine]).max()), float(signed.max()), 1e-9) / _LARGEST


def _kept_above(
    process: GaussianProcess, points: Floats, floors: Floats
) -> tuple[GaussianProcess, float]:
    """The process given that it lies above these floors, and the log chance that it does.

    By assumed density filtering: each floor becomes the noisy run that has the same effect.
    """
    mean, deviation = process.predict(points)
    scores = (mean - floors) / deviation
    near = np.argsort(scores)[: min(int((scores < _CLEAR).sum()), _MOST_FLOORS)]
    if not near.size:
        return process, 0.0
    points, floors, mean, deviation = points[:, near], floors[near], mean[near], deviation[near]
    covariance, variances, log_chance = process.covariance(points), deviation**2, 0.0
    values, noises = np.full((2, len(near)), np.inf)
    gains, shrinks = np.zeros((_MOST_CONSTRAINTS, len(near))), np.zeros(_MOST_CONSTRAINTS)
    for step in range(_MOST_CONSTRAINTS):
        # The tightest floors lie close together, and one of them does the work of all.
        spreads = np.sqrt(np.maximum(variances, 1e-6 * deviation**2))
        scores = np.where(np.isinf(values), (mean - floors) / spreads, np.inf)
        if (score := float(scores[at := scores.argmin()])) > _CLEAR:
            break
        log_chance += float(special.log_ndtr(score))
        score, spread = max(score, -30.0), spreads[at]
        lift = np.exp(-(score**2) / 2 - special.log_ndtr(score)) / np.sqrt(2 * np.pi)
        shrink = shrinks[step] = lift * (lift + score)
        values[at], noises[at] = mean[at] + spread * lift / shrink, spread**2 * (1 / shrink - 1)
        row = covariance[at] - (shrinks * gains[:, at]) @ gains
        # Rounding can leave a correlation above 1, which would grow with every floor.
        gain = gains[step] = np.clip(row / spread, -deviation, deviation)
        mean, variances = mean + lift * gain, variances - shrink * gain**2
    informative = noises < 100 * deviation**2
    return process.conditioned(
        points[:, informative], values[informative], noises[informative]
    ), log_chance


def _ridge(basis: Floats, least: float) -> Floats:
    """Keeps a plane's equations solvable, even where far runs drown the rest in rounding."""
    return np.diag(least + 1e-12 * (basis**2).sum(axis=0))


def lowest_planes(points: Floats, values: Floats, count: int, generator: Generator) -> Indices:
    """A first guess at each run's piece: fit the least of `count` planes, from several starts."""
    basis = np.vstack([np.ones(len(values)), points]).T
    ridge = _ridge(basis, 1e-4)
    # Each start picks `count` runs, and gives every run to the nearest of them in angle.
    seeds = points.T[generator.integers(len(values), size=(_RESTARTS, count))]
    seeds = seeds / (np.linalg.norm(seeds, axis=2, keepdims=True) + 1e-9)
    labels = (seeds @ points).argmax(axis=1)
    for _ in range(12):
        members = labels[:, None, :] == np.arange(count)[:, None]
        weighted = members[:, :, None, :] * basis.T
        planes = np.linalg.solve(weighted @ basis + ridge, weighted @ values[:, None])[..., 0]
        heights = np.where(members.any(axis=2, keepdims=True), planes @ basis.T, np.inf)
        labels = heights.argmin(axis=1)
    return np.asarray(labels[np.abs(heights.min(axis=1) - values).sum(axis=1).argmin()])


def peeled_planes(points: Floats, values: Floats, most: int) -> Indices:
    """Another guess: the plane of most runs, then that of those far below it, and so on.

    A steep mode governs at a few runs only, and a fit of all planes at once overlooks them.
    """
    labels, left = np.zeros(len(values), dtype=np.intp), np.arange(len(values))
    basis = np.vstack([np.ones(len(values)), points]).T
    for label in range(1, most):
        own, weights = basis[left], np.ones(len(left))
        if len(left) < basis.shape[1] + 3:
            break
        for _ in range(16):
            weighted = own.T * weights
            plane = np.linalg.solve(weighted @ own + _ridge(own, 1e-9), weighted @ values[left])
            misses = values[left] - own @ plane
            typical = max(
                float(np.median(np.abs(misses))), 1e-6 * np.abs(values[left]).max(), 1e-12
            )
            # A run may lie far below a piece that does not govern there, but never above.
            weights = 1 / (1 + (np.minimum(misses, 0) / typical) ** 2)
        if not (below := misses < -5 * typical).any():
            break
        labels[left := left[below]] = label
    return labels
