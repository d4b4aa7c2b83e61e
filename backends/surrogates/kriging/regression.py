"""One output of a black box where it is continuous: its estimate, and a band about that."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy import special

from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.surrogates.kriging.censored import censored, likeliest
from imprel.backends.surrogates.kriging.coordinates import Coordinates
from imprel.backends.surrogates.kriging.gaussian_process import GaussianProcess
from imprel.backends.surrogates.kriging.model_selection import (
    ModelSelector,
    ScaledProcess,
    plain_scalings,
)
from imprel.backends.surrogates.kriging.rounding import Rounding
from imprel.compiler.arrays import Flags, Floats, Indices
from imprel.compiler.laws.incomplete import student_quantile

# The band's half-width in standard deviations: the usual U = 2 of adaptive Kriging.
BAND = 2.0
# How far noise may move a box's extreme, in its standard deviations. A sine wave spans 2.8 of them
# from crest to trough, and the rest allows for a deviation measured on so few runs.
_NOISE_REACH = 4.0
# Older prediction errors are those of a surrogate that has since improved.
RECENT_RUNS = 12
# In standard deviations: runs this close differ by their noise, and by a slope that is well known.
NEIGHBOURS = 0.02
# Three pairs outvote one that straddles a jump, and eight measure noise to about a quarter.
_PAIRS_NEEDED, _MOST_PAIRS = 3, 8
# A smooth fit has its slope right to this share of a typical value for each standard deviation,
# if that is taken over so many times the gap of a pair.
_SLOPE_ERROR, _STRETCH = 0.5, 10
# Errors below this share of a typical value move no bound by a per cent.
_SLIGHT = 2e-3
# Rounding to this share of a typical value would keep the band of a smooth fit too wide.
_COARSE = 0.02
# Runs beyond a polynomial's coefficients. Those on the ends of intervals tell less than others.
_SPARE = 3


class Regression:
    """Points are columns of arguments. Each `update` has the runs of the last, and perhaps more."""

    def __init__(self, choices: Sequence[Coordinates], critical: float, *, plain: bool) -> None:
        """It is most accurate near the `critical` value. A `plain` one has no kinks."""
        self.critical, self._choices = critical, choices
        self._selector = ModelSelector(choices, -critical, pieces=not plain)
        self.points, self.values = np.zeros((0, 0)), np.zeros(0)
        # None while all the runs have one value.
        self.fit: ScaledProcess | None = None
        self.rounding: Rounding | None = None
        self.noise, self.typical, self.inflation = 0.0, 1.0, 1.0
        # A test allows twice the band, but a rounded one mostly has no width left to double.
        self.is_on_trial = False
        self._floor, self._sites, self._chosen_at = 0.0, np.zeros((2, 0)), 0
        # The errors of predictions that were made before their runs, in standard deviations.
        self._errors: list[float] = []

    def update(
        self, points: Floats, values: Floats, tests: Flags, effort: int, generator: Generator
    ) -> None:
        """An `effort` of 0 keeps the hyperparameters, 1 moves them, and 2 compares all models.

        The errors at those new runs that are `tests` calibrate the band.
        """
        largest = np.abs(values[np.isfinite(values)] - self.critical).max(initial=0.0) or 1.0
        values = np.clip(values - self.critical, -largest, largest)
        fresh = np.flatnonzero(tests & (np.arange(len(values)) >= len(self.values)))
        if self.fit and fresh.size and not self.rounding:
            scaling, process = self.fit.scaling, self.fit.process
            mean, deviation = process.predict(scaling.coordinates.scale(points[:, fresh]))
            self._errors += ((scaling.response(values[fresh]) - mean) / deviation).tolist()
        self.points, self.values = points, values
        if not np.ptp(values):
            return
        self.typical = float(np.std(values[: 2 * len(points) + 4])) or float(np.std(values))
        rounding = None if self.is_polynomial else Rounding.of(values + self.critical)
        step = float(rounding.steps(np.array([self.critical]))[0]) if rounding else 0.0
        if (coarse := rounding if step > _COARSE * self.typical else None) != self.rounding:
            self.rounding, self.fit, self._errors = coarse, None, []
        if self.rounding:
            self.fit = self._through_rounding(self.rounding, is_new=effort > 1 or not self.fit)
        elif self.fit and not effort:
            self.fit = self.fit.including(points, values)
        else:
            self.fit = self._selector.fit(points, values, effort > 1, generator)
        # Rounding is no noise for more runs to measure, and it puts a floor under the band.
        self.noise = 0.0 if self.rounding or (noise := self._noise()) <= step else noise
        self._floor = 0.0 if self.rounding else max(_NOISE_REACH * self.noise, step / 2)
        errors = np.minimum(np.square(self._errors[-RECENT_RUNS:]), 16.0)
        # Two more errors of the usual size steady a short list, and Student's t allows for it.
        observed = math.sqrt((errors.sum() + 2) / (len(errors) + 2))
        tested = len(values) if self.rounding else len(self._errors) + 2
        freedom = max(min(len(values) - len(points) - 1, tested), 1)
        self.inflation = max(observed, 1.0) * student_quantile(special.ndtr(-BAND), freedom) / BAND

    def _through_rounding(self, rounding: Rounding, *, is_new: bool) -> ScaledProcess:
        """Each run says only that the value before rounding lies in some interval."""
        points, values = self.points, self.values
        ends = values + rounding.steps(values + self.critical) * np.array([[-0.5], [0.5]])
        if is_new or len(values) >= 1.25 * self._chosen_at:
            self._chosen_at, scalings = (
                len(values),
                plain_scalings(self._choices, ends.ravel(), -self.critical),
            )
            tries = (
                (x, likeliest(x.coordinates.scale(points), x.response(ends))) for x in scalings
            )
            scaling, found = max(tries, key=lambda pair: pair[1].log_chance)
        else:
            assert self.fit and isinstance(self.fit.process, GaussianProcess)
            scaling, kernel = self.fit.scaling, self.fit.process.kernel
            found = censored(
                kernel, scaling.coordinates.scale(points), scaling.response(ends), self._sites
            )
        self._sites = found.sites
        return ScaledProcess(scaling, found.process)

    def band(self, points: Floats) -> Floats:
        """Three rows: the least that the output may be, its estimate, and the most."""
        if self.fit is None:
            return np.tile(self.mean(points), (3, 1))
        scaling, signs = self.fit.scaling, np.array([[-1.0], [0.0], [1.0]])
        reach = BAND * self.inflation * (2 if self.rounding and self.is_on_trial else 1)
        band = self.fit.process.band(scaling.coordinates.scale(points), reach)
        return self._as_printed(scaling.restore(band)) + signs * self._floor

    def mean(self, points: Floats) -> Floats:
        if self.fit is None:
            return np.full(points.shape[1], self.critical + self.values[0])
        scaling = self.fit.scaling
        return self._as_printed(
            scaling.restore(self.fit.process.mean(scaling.coordinates.scale(points)))
        )

    def _as_printed(self, values: Floats) -> Floats:
        values = values + self.critical
        if not self.rounding:
            return values
        # A trace of the slope is kept, for searches to follow.
        return (rounded := self.rounding.rounded(values)) + 1e-6 * (values - rounded)

    def _pairs(self) -> tuple[Indices, Indices, Floats]:
        """Runs that are very close to an earlier one, those earlier runs, and the gaps."""
        scaled, count = self._choices[-1].scale(self.points), len(self.values)
        squares = squared_distances(scaled, scaled) + np.tril(np.full((count, count), np.inf))
        gaps, earlier = np.sqrt(squares.min(axis=0)), squares.argmin(axis=0)
        later = np.flatnonzero(gaps <= NEIGHBOURS)[:_MOST_PAIRS]
        return later, earlier[later], gaps[later]

    def _noise(self) -> float:
        """A fit alone can miss noise, since that repeats itself at the ends of an interval."""
        later, earlier, gaps = self._pairs()
        if len(later) < _PAIRS_NEEDED:
            return 0.0
        # A fit can pass through noise, so its slope is taken over a longer step.
        first, second = self.points[:, earlier], self.points[:, later]
        ends = (self.mean(first + each * (second - first)) for each in (_STRETCH, -_STRETCH))
        change = np.subtract(*ends) / (2 * _STRETCH)
        misses = self.values[later] - self.values[earlier] - change
        allowed = _SLOPE_ERROR * (self.typical * np.maximum(gaps, NEIGHBOURS / 50) + np.abs(change))
        is_noisy = np.mean((np.abs(misses) > allowed)[:_PAIRS_NEEDED]) > 0.5
        return float(np.mean(misses**2 / 2) ** 0.5) if is_noisy else 0.0

    def to_repeat(self) -> Floats:
        """The runs beside which another would show whether the output is noisy."""
        if not self.fit or self.rounding:
            return self.points[:, :0]
        later, earlier, _ = self._pairs()
        scaling, wanted = self.fit.scaling, _MOST_PAIRS if self.noise else _PAIRS_NEEDED
        slope = self.typical / np.ptp(scaling.response(np.array([0, self.typical])))
        if np.abs(self.fit.process.leave_one_out_errors()).max() * slope <= _SLIGHT * self.typical:
            wanted *= bool(self.noise)
        nearest = np.argsort(np.abs(self.values), kind="stable")
        single = nearest[~np.isin(nearest, [*later, *earlier])]
        # Most are far from failure, so that a resonance is not taken for noise.
        places = np.linspace(0, len(single) - 1, max(wanted - len(later), 0) * bool(single.size))
        return self.points[:, single[np.unique(places.astype(np.intp))]]

    @property
    def overlooks_a_run(self) -> bool:
        """Whether it took a run for noise, and is sure that it lies across the critical value."""
        if not self.fit or self.rounding or self.noise:
            return False
        low, mean, high = self.band(self.points) - self.critical
        is_sure = (2 * low > mean) | (2 * high < mean)
        return bool(
            (
                is_sure
                & (low * high > 0)
                & (mean * self.values < 0)
                & (np.abs(mean - self.values) > _SLIGHT * self.typical)
            ).any()
        )

    @property
    def is_polynomial(self) -> bool:
        return is_polynomial(self.points, self.values)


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
