"""A Gaussian process, with predictions fast enough to sample on.

scikit-learn's regressor forms a matrix for each hyperparameter at every step of a fit, which takes
gigabytes with a hundred inputs. Here the likelihood's gradient costs no more than its value.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from imprel.backends.surrogates.kriging.kernel import Kernel
from imprel.compiler.arrays import Floats

# The entries of a covariance matrix that fit the cache.
_CHUNK_ENTRIES = 2**15
# Noise that has fallen to its lower limit only guards against rounding, and is no doubt.
_ONLY_A_NUGGET = math.exp(-20)
# Errors below this share of the response's spread move no bound by a per cent.
_EXACT = 5e-4


def in_chunks(function: Callable[[Floats], Floats], points: Floats, runs: int) -> Floats:
    """A function of columns, applied to a few at a time."""
    step = max(_CHUNK_ENTRIES // runs, 128)
    starts = range(0, max(points.shape[1], 1), step)
    return np.concatenate([function(points[:, at : at + step]) for at in starts], axis=-1)


def _solved(
    kernel: Kernel, points: Floats, values: Floats, noises: Floats | float
) -> tuple[Floats, Floats, float]:
    """The Cholesky factor of the runs' covariance, their weights, and the log likelihood."""
    covariance, diagonal = kernel.between(points, points), np.diag_indices(len(values))
    # Rounding must not make the matrix indefinite, however close two runs are.
    own, jitter = covariance[diagonal] + kernel.noises(values).sum(axis=0) + noises, 1e-12
    while True:
        covariance[diagonal] = own * (1 + jitter)
        factor, failed = linalg.lapack.dpotrf(covariance, lower=True)
        if not failed or jitter > 1:
            break
        # Distances between runs very far out are lost to rounding.
        jitter *= 100
    weights = linalg.lapack.dpotrs(factor, values, lower=True)[0]
    volume = np.log(np.diag(factor)).sum() + len(values) * math.log(2 * math.pi) / 2
    return factor, weights, float(-values @ weights / 2 - volume)


def _posterior_mode(start: Kernel, points: Floats, values: Floats, steps: int) -> Kernel:
    """The posterior mode of the hyperparameters. On few runs, maximum likelihood overfits."""

    def objective(theta: Floats) -> tuple[float, Floats]:
        kernel = replace(start, theta=theta.copy())
        factor, weights, likelihood = _solved(kernel, points, values, 0.0)
        lower = linalg.lapack.dpotri(factor, lower=True)[0]
        inverse = lower + np.tril(lower, -1).T
        slopes = kernel.slopes(points, values, np.outer(weights, weights) - inverse)
        penalty, of_penalty = kernel.penalty()
        return min(-likelihood, 1e12) + penalty, of_penalty - slopes

    options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-4 / max(len(values) / 20, 1)}
    found = optimize.minimize(
        objective, start.theta, jac=True, method="L-BFGS-B", bounds=start.bounds, options=options
    )
    return replace(start, theta=found.x)


class GaussianProcess:
    """Points are columns, in scaled coordinates. Values should be about the kernel's unit."""

    has_kinks = False

    def __init__(
        self,
        points: Floats,
        values: Floats,
        kernel: Kernel | None = None,
        steps: int = 0,
        noises: Floats | float = 0.0,
    ) -> None:
        """Fit the hyperparameters from the kernel's on, in at most `steps` steps."""
        kernel = kernel or Kernel.usual(len(points))
        self.kernel = _posterior_mode(kernel, points, values, steps) if steps else kernel
        self.points = points
        self.values = values
        self.lengths = self.kernel.lengths
        factor, self._weights, likelihood = _solved(self.kernel, points, values, noises)
        self.log_posterior = likelihood - self.kernel.penalty()[0]
        self._whiten: Floats = linalg.lapack.dtrtri(factor, lower=True)[0]
        self._features = self.kernel.features(points)
        # The trend's estimate: a constant, the weights of its powers, and its products.
        self._constant = float(self._weights @ self.kernel.trend(points, 0 * points[:, :1])[:, 0])
        self._powers = self.kernel.powers(points) @ self._weights
        self._products = self.kernel.variances[4] * (points * self._weights) @ points.T

    def refitted(self, points: Floats, values: Floats, steps: int) -> "GaussianProcess":
        return GaussianProcess(points, values, self.kernel, steps)

    def conditioned(self, points: Floats, values: Floats, noises: Floats) -> "GaussianProcess":
        """With further values, whose errors have these variances."""
        points, values = np.hstack([self.points, points]), np.append(self.values, values)
        noises = np.append(np.zeros(len(self.values)), noises)
        return GaussianProcess(points, values, self.kernel, noises=noises)

    def with_ridge(self, steps: int) -> "GaussianProcess":
        """With one more learnt direction: that in which the slope varies most, past the others."""
        slopes = self.gradient(self.points)
        slopes /= np.maximum(np.linalg.norm(slopes, axis=0), 1e-12)
        known = np.linalg.qr(self.kernel.ridges.T)[0]
        slopes -= known @ (known.T @ slopes)
        direction = np.linalg.eigh(slopes @ slopes.T)[1][:, -1]
        return GaussianProcess(
            self.points, self.values, self.kernel.with_ridge(direction / 4), steps
        )

    def leave_one_out(self) -> Floats:
        """The mean and the standard deviation at each run, as the other runs predict it."""
        precisions = (self._whiten**2).sum(axis=0)
        return np.array([self.values - self._weights / precisions, precisions**-0.5])

    def leave_one_out_errors(self) -> Floats:
        return np.asarray(self.values - self.leave_one_out()[0])

    @property
    def is_exact(self) -> bool:
        """Whether the other runs predict each run so well that no better model is needed."""
        return bool(np.abs(self.leave_one_out_errors()).max() <= _EXACT * np.std(self.values))

    def mean(self, points: Floats) -> Floats:
        def mean(part: Floats) -> Floats:
            residual = self.kernel.residual(self._features, self.kernel.features(part))
            products = (self._products @ part * part).sum(axis=0)
            return self._weights @ residual + self._powers @ self.kernel.powers(part) + products

        return self._constant + in_chunks(mean, points, len(self._weights))

    def gradient(self, points: Floats) -> Floats:
        def residual(part: Floats) -> Floats:
            features = self.kernel.features(part)
            decay = self.kernel.decay(self._features, features)
            towards = (self._features * self._weights) @ decay - features * (self._weights @ decay)
            return self.kernel.from_features(towards)

        trend = self.kernel.power_slopes(points, self._powers) + 2 * self._products @ points
        return trend + in_chunks(residual, points, len(self._weights))

    def predict(self, points: Floats) -> Floats:
        """Two rows: the mean and the standard deviation."""

        def both(part: Floats) -> Floats:
            covariance = self.kernel.between(part, self.points).T
            mean, total = self._weights @ covariance, self.kernel.variance_at(part)
            explained = linalg.blas.dtrmm(1.0, self._whiten, covariance, lower=1, overwrite_b=1)
            variance = total - np.einsum("ij,ij->j", explained, explained)
            return np.array([mean, np.maximum(variance, 1e-13 * total) ** 0.5])

        return in_chunks(both, points, len(self._weights))

    def band(self, points: Floats, reach: float) -> Floats:
        """Three rows: `reach` deviations below the mean, the mean, and as far above it."""
        mean, deviation = self.predict(points)
        if (noise := self.kernel.variances[-2]) < _ONLY_A_NUGGET * self.kernel.unit**2:
            deviation = np.sqrt(np.maximum(deviation**2 - 3 * noise, 0))
        return np.array([mean - reach * deviation, mean, mean + reach * deviation])

    def visibility(self, points: Floats) -> Floats:
        return np.ones(points.shape[1])

    def lookouts(self, points: Floats) -> Floats:
        return points[:, :0]

    def covariance(self, points: Floats) -> Floats:
        explained = self._whiten @ self.kernel.between(self.points, points)
        covariance = self.kernel.between(points, points) - explained.T @ explained
        np.fill_diagonal(covariance, self.predict(points)[1] ** 2)
        return covariance
