"""Tests a surrogate on true runs, as metamodel importance sampling does (Dubourg and others, 2013).

Learning runs where the surrogate admits doubt, so it cannot show where the surrogate is wrongly
sure. These runs are drawn at random instead: from each bound's importance density, which covers the
failures and the safe boxes around them, and from far places that the surrogate calls safe.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from imprel.backends.core.problem import Side
from imprel.backends.surrogates.kriging.experimental_design import Placement
from imprel.backends.surrogates.kriging.progress import Progress
from imprel.backends.surrogates.kriging.surrogate import BAND, Surrogate, rms_error
from imprel.compiler.arrays import Flags, Floats

# A process with the right deviations is this far off once in 15,000 runs.
_SURPRISE = 4.0
# A bound that has since moved by this factor rests on places that were not tested.
_MOST_DRIFT = 1.25
# Beyond the exploration's radius. A mode further out holds under a twentieth of the probability.
_FURTHER = 0.5
# A surrogate that has failed so many tests will not pass the next by merit.
MOST_TRIALS = 5
# Runs beyond a polynomial's coefficients. Those on the ends of intervals tell less than others.
_SPARE = 3


def is_polynomial(points: Floats, values: Floats) -> bool:
    """Whether a plane or a quadratic passes through the runs, with some to spare.

    It must do so to nine digits, since the far skirt of a ridge shows only in the last ones.
    """
    points = points[np.ptp(points, axis=1) > 0]
    points = (points - points.mean(axis=1, keepdims=True)) / points.std(axis=1, keepdims=True)
    terms = [np.ones((1, len(values))), points, points**2]
    first, second = np.triu_indices(len(points), 1)
    if len(first) < len(values):
        terms.append(points[first] * points[second])
    for count in range(2, len(terms) + 1):
        if len(basis := np.vstack(terms[:count])) + _SPARE > len(values):
            return False
        misses = values - np.linalg.lstsq(basis.T, values, rcond=None)[0] @ basis
        if np.abs(misses).max() <= 1e-9 * np.ptp(values):
            return True
    return False


def overlooks_a_failure(surrogate: Surrogate, points: Floats, values: Floats) -> bool:
    """Whether it is sure of safety at a run that failed, having taken that value for noise."""
    scaled = surrogate.fit.scaling.coordinates.scale(points[:, values < 0])
    mean, deviation = surrogate.fit.process.predict(scaled)
    return bool((mean > _SURPRISE * surrogate.inflation * deviation).any())


def trial_sizes(inputs: int, exact: bool, failed: int) -> tuple[int, int]:
    """The runs near failure and the far ones. A response that has been hard gets more.

    An `exact` polynomial can only be wrong about what no run has touched, and with two inputs the
    exploration has looked on every side.
    """
    if exact and not failed:
        return 2, min(2 * max(inputs - 2, 0), 24)
    return min(12 + 2 * inputs, 32) * (2 + min(failed, 2)) // 2, min(4 + 2 * inputs, 24)


@dataclass(frozen=True)
class Trial:
    """Points of the problem's inputs. The first `near` are from the importance densities."""

    points: Floats
    near: int
    # The probability that each point stands for in each bound, and the bounds at the time.
    weights: Mapping[Side, Floats]
    bounds: Mapping[Side, float]
    # Where values count and not only their signs: an error that is too small to matter.
    tolerance: float | None = None

    @classmethod
    def draw(
        cls,
        progress: Progress,
        placement: Placement,
        surrogate: Surrogate,
        sizes: tuple[int, int],
        random: Callable[[str], Generator],
    ) -> "Trial":
        """The same random numbers give nearly the same points on a surrogate that has improved."""
        coordinates, sides = surrogate.fit.scaling.coordinates, progress.sides_that_count()
        parts, weights = [], {side: np.zeros(sum(sizes)) for side in Side}
        for at, side in enumerate(sides):
            tracker, count = progress.trackers[side], sizes[0] // len(sides)
            normals, own = tracker.proposal.around_centres(count, random(side.value))
            found = surrogate.classify(tracker.instance(), side, normals, random("boxes"))
            parts.append(coordinates.restore(found.of_value.points))
            for each in Side if len(sides) == 1 and progress.is_precise else [side]:
                weights[each][at * count : (at + 1) * count] = own
        near = sum(each.shape[1] for each in parts)
        far = placement.suspects(progress.radius() + _FURTHER, random("far"))
        safe = surrogate.fit.process.mean(coordinates.scale(far)) > 0
        # Without a failure to draw around, every run goes far.
        points = np.hstack([*parts, far[:, safe][:, : sum(sizes) - near]])
        kept = {side: each[: points.shape[1]] for side, each in weights.items()}
        return cls(placement.allowed(points), near, kept, progress.bounds())

    def judged(self, before: Surrogate, values: Floats) -> "Validation":
        """`values` are on the scale of a surrogate that has not seen them. NaN for a crash."""
        mean, deviation = before.fit.process.predict(
            before.fit.scaling.coordinates.scale(self.points)
        )
        misses, doubt = values - mean, before.inflation * deviation
        wrong_side = ((values <= 0) != (mean <= 0)) & (np.abs(misses) > (BAND + 1) * doubt)
        # A value that halves the margin hints at a mode or a jump nearby.
        far_off = np.abs(misses) > np.maximum(_SURPRISE * doubt, np.abs(mean) / 2)
        surprises = wrong_side | (far_off & (np.arange(len(values)) < self.near))
        if self.tolerance is not None:
            # Far out, the larger values may be wrong in proportion.
            allowed = np.maximum(self.tolerance, np.abs(mean - np.median(mean)) / 10)
            surprises = np.abs(misses) > np.maximum(_SURPRISE * doubt, allowed)
        errors = (misses / deviation)[: self.near]
        known = ~np.isnan(values)
        return Validation(
            self, known, values <= 0, errors[known[: self.near]], int(surprises.sum())
        )


@dataclass(frozen=True)
class Validation:
    trial: Trial
    known: Flags
    fails: Flags
    # Of the predictions near failure, in the process's own standard deviations.
    errors: Floats
    surprises: int

    @property
    def inflation(self) -> float:
        return rms_error(self.errors.tolist())

    def holds_for(self, progress: Progress) -> bool:
        """Whether it was passed, by a surrogate with about these bounds."""
        now, sides = progress.bounds(), progress.sides_that_count()
        return not self.surprises and all(self.reaches(progress, x, now[x]) for x in sides)

    def reaches(self, progress: Progress, side: Side, bound: float) -> bool:
        """Whether a bound of this size rests on the places that were tested."""
        # The bands are narrow, but a small sample places them.
        return bound <= _MOST_DRIFT * progress.noise_factor(side) * self.trial.bounds[side]

    def correction(self, side: Side, surrogate: Surrogate) -> tuple[float, float]:
        """What the runs that it still misclassifies add to a bound, and the error of that."""
        mean = surrogate.fit.process.mean(
            surrogate.fit.scaling.coordinates.scale(self.trial.points)
        )
        terms = self.trial.weights[side] * self.known * (self.fails.astype(float) - (mean <= 0))
        return float(terms.sum()), math.sqrt(terms @ terms)
