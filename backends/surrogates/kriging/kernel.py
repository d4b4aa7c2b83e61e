"""The covariance of the Gaussian process: a polynomial trend, a stationary residual and noise.

The trend's coefficients have Gaussian priors, so they are estimated with the rest of the process
and their uncertainty is part of its variance. The residual has a length along each input, and may
vary faster along a few learnt directions, as across a resonance.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from imprel.backends.numerics.geometry import squared_distances
from imprel.compiler.arrays import Floats

# For the logarithm of each variance: the mean and deviation of its prior, and its limits.
_VARIANCES = np.array(
    [
        (-2.0, 4.0, -16.0, 9.0),  # a residual with a Matérn 5/2 correlation
        (-3.0, 4.0, -16.0, 9.0),  # one with a Gaussian correlation
        (-1.0, 3.0, -12.0, 5.0),  # linear terms
        (-6.0, 5.0, -20.0, 3.0),  # squares
        (-7.0, 5.0, -24.0, 3.0),  # products
        (-12.0, 5.0, -28.0, 1.0),  # cubes and fourth powers
        (-18.0, 6.0, -21.0, -2.0),  # noise
        (-12.0, 6.0, -21.0, -2.0),  # noise in proportion to the value
    ]
)
# Five standard deviations of the scaled response, so that the runs alone decide the constant.
CONSTANT_VARIANCE = 25.0
# Noise in proportion to the value keeps this share at zero, so failure is never taken as exact.
_NOISE_AT_ZERO = 0.1
# The prior deviation of a log length about the others, and of their mean. Then its limits.
_LENGTH_DEVIATION, _SHORTEST, _LONGEST = 1.3, 0.02, 1000.0
# With fewer inputs, the residual can follow what the trend's higher powers would.
_LEAST_FOR_POWERS = 11
# Fourth powers are divided by this, which makes them as large as cubes over the usual values.
_QUARTIC_UNIT = 3.0


def _usual_length(inputs: int) -> float:
    return math.log(3 * math.sqrt(inputs) + 2)


def matern(squares: Floats, variance: float) -> Floats:
    """Matérn's 5/2 covariance at these squared distances, with as few new arrays as can be."""
    distances = np.sqrt(5 * squares)
    covariance = distances * (variance / 3)
    covariance += variance
    covariance *= distances
    covariance += variance
    covariance *= np.exp(np.negative(distances, out=distances), out=distances)
    return covariance


@dataclass(frozen=True)
class Kernel:
    """`theta` holds the logarithms of each input's length and of the variances, then `ridges`."""

    inputs: int
    theta: Floats
    # The size of the values, which the variances and their priors are relative to.
    unit: float = field(default=1.0, kw_only=True)

    @classmethod
    def usual(cls, inputs: int) -> "Kernel":
        return cls(inputs, np.append(np.full(inputs, _usual_length(inputs)), _VARIANCES[:, 0]))

    @classmethod
    def of_a_plane(cls, inputs: int, bends: float, length: float) -> "Kernel":
        """Of unit slope, with bends of some variance over a share of the usual length."""
        lengths = np.full(inputs, _usual_length(inputs) + math.log(length))
        variances = [bends / 10, bends, 1.0, *[1e-12] * (len(_VARIANCES) - 3)]
        return cls(inputs, np.append(lengths, np.log(variances)))

    def with_ridge(self, direction: Floats) -> "Kernel":
        return replace(self, theta=np.append(self.theta, direction))

    @cached_property
    def variances(self) -> Floats:
        return self.unit**2 * np.exp(self.theta[self.inputs :][: len(_VARIANCES)])

    @cached_property
    def ridges(self) -> Floats:
        """A row for each learnt direction, as long as the inverse of the length along it."""
        return self.theta[self.inputs + len(_VARIANCES) :].reshape(-1, self.inputs)

    @cached_property
    def _inverse_lengths(self) -> Floats:
        return np.exp(-self.theta[: self.inputs, None])

    @cached_property
    def lengths(self) -> Floats:
        return np.asarray(
            (self._inverse_lengths**2 + (self.ridges**2).sum(axis=0)[:, None]) ** -0.5
        )

    @property
    def bounds(self) -> Floats:
        lengths = np.tile(np.log([_SHORTEST, _LONGEST]), (self.inputs, 1))
        ridges = np.tile([-1 / _SHORTEST, 1 / _SHORTEST], (self.ridges.size, 1))
        return np.vstack([lengths, _VARIANCES[:, 2:], ridges])

    def penalty(self) -> tuple[float, Floats]:
        """Minus the logarithm of the prior, and its gradient."""
        lengths, logs, ridges = np.split(self.theta, [self.inputs, self.inputs + len(_VARIANCES)])
        # The lengths may all grow together at little cost, or many inputs would hold them back.
        common = lengths.mean() - _usual_length(self.inputs)
        apart, scores = lengths - lengths.mean(), (logs - _VARIANCES[:, 0]) / _VARIANCES[:, 1]
        value = (apart @ apart + common**2) / _LENGTH_DEVIATION**2 + scores @ scores
        of_lengths = (apart + common / self.inputs) / _LENGTH_DEVIATION**2
        gradient = np.concatenate([of_lengths, scores / _VARIANCES[:, 1], ridges])
        # Each coordinate of a direction must earn its place, as in Akaike's criterion.
        return float(value + ridges @ ridges) / 2 + ridges.size, gradient

    def features(self, points: Floats) -> Floats:
        """Coordinates in which the residual has unit length in every direction."""
        scaled = points * self._inverse_lengths
        return np.vstack([scaled, self.ridges @ points]) if self.ridges.size else scaled

    def from_features(self, slopes: Floats) -> Floats:
        """A gradient in the inputs, from one in the features."""
        own, along_ridges = np.split(slopes, [self.inputs])
        return np.asarray(own * self._inverse_lengths + self.ridges.T @ along_ridges)

    def powers(self, points: Floats) -> Floats:
        """The trend's terms in one input each, times the deviations of their coefficients."""
        linear, squares, _, higher = np.sqrt(self.variances[2:6])
        terms = [linear * points, squares * (square := points * points)]
        if self.inputs >= _LEAST_FOR_POWERS:
            terms += [higher * square * points, higher / _QUARTIC_UNIT * square * square]
        return np.vstack(terms)

    def power_slopes(self, points: Floats, weights: Floats) -> Floats:
        """The gradient of a weighted sum of `powers`."""
        linear, squares, _, higher = np.sqrt(self.variances[2:6])
        rows = weights.reshape(-1, self.inputs, 1)
        slopes = linear * rows[0] + 2 * squares * rows[1] * points
        if len(rows) > 2:
            slopes += higher * points**2 * (3 * rows[2] + 4 / _QUARTIC_UNIT * rows[3] * points)
        return np.asarray(slopes)

    def residual(self, first: Floats, second: Floats) -> Floats:
        """Between two sets of `features`."""
        rough, smooth = self.variances[:2]
        squares = squared_distances(first, second)
        covariance = matern(squares, rough)
        squares *= -0.5
        covariance += smooth * np.exp(np.maximum(squares, -60.0, out=squares), out=squares)
        return covariance

    def _residual_parts(self, first: Floats, second: Floats) -> tuple[Floats, Floats, Floats]:
        """Both residuals, and their derivative with respect to minus half the squared distance."""
        squares = squared_distances(first, second)
        distances = np.sqrt(5 * squares)
        fall = self.variances[0] * np.exp(-distances)
        smooth = self.variances[1] * np.exp(np.maximum(-squares / 2, -60.0))
        distances += 1
        return (distances + 5 / 3 * squares) * fall, smooth, 5 / 3 * distances * fall + smooth

    def decay(self, first: Floats, second: Floats) -> Floats:
        return self._residual_parts(first, second)[2]

    def trend(self, first: Floats, second: Floats) -> Floats:
        dots = first.T @ second
        dots *= dots
        dots *= self.variances[4]
        dots += self.powers(first).T @ self.powers(second)
        dots += self.unit**2 * CONSTANT_VARIANCE
        return dots

    def between(self, first: Floats, second: Floats) -> Floats:
        covariance = self.residual(self.features(first), self.features(second))
        covariance += self.trend(first, second)
        return covariance

    def variance_at(self, points: Floats) -> Floats:
        rough, smooth, _, _, products, _, noise, relative = self.variances
        trend = products * (points**2).sum(axis=0) ** 2 + (self.powers(points) ** 2).sum(axis=0)
        stationary = rough + smooth + noise + relative * _NOISE_AT_ZERO
        return np.asarray(self.unit**2 * CONSTANT_VARIANCE + stationary + trend)

    def noises(self, values: Floats) -> Floats:
        """Runs far from failure are fitted loosely, so that a kink there does less harm."""
        noise, relative = self.variances[6:]
        squares = (values / self.unit) ** 2 + _NOISE_AT_ZERO
        return np.array([np.full(len(values), noise), relative * squares])

    def slopes(self, points: Floats, values: Floats, weights: Floats) -> Floats:
        """The gradient in `theta` of half the sum of the runs' covariances, times `weights`."""
        features = self.features(points)
        rough, smooth, decay = self._residual_parts(features, features)
        decay *= weights
        moves = features @ decay - features * decay.sum(axis=0)
        powers = self.powers(points)
        terms = ((powers @ weights) * powers).sum(axis=1).reshape(-1, self.inputs).sum(axis=1)
        variances = [
            *(np.vdot(weights, each) for each in (rough, smooth)),
            *terms[:2],
            self.variances[4] * np.vdot(weights, (points.T @ points) ** 2),
            terms[2:].sum(),
            *self.noises(values) @ np.diag(weights),
        ]
        lengths = -(moves * features)[: self.inputs].sum(axis=1)
        ridges = moves[self.inputs :] @ points.T
        return np.concatenate([lengths, np.array(variances) / 2, ridges.ravel()])
