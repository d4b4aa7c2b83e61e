"""A surrogate for each output of a black box, over its arguments, from whatever runs there are.

Nothing here depends on the order of the runs, or on who chose them.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from imprel.backends.core.boxes import End
from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.surrogates.kriging.coordinates import Coordinates, choices_over
from imprel.backends.surrogates.kriging.crashes import CrashClassifier
from imprel.backends.surrogates.kriging.experimental_design import maximin
from imprel.backends.surrogates.kriging.model_selection import (
    FRESH_STEPS,
    ModelSelector,
    ScaledProcess,
)
from imprel.backends.surrogates.kriging.noise import predicts_every_run
from imprel.backends.surrogates.kriging.peaks import unclimbed_peaks
from imprel.backends.surrogates.kriging.surrogate import (
    BAND,
    NOISE_REACH,
    RECENT_RUNS,
    inflation_from,
)
from imprel.backends.surrogates.kriging.validation import is_polynomial
from imprel.compiler.arrays import Floats, Indices

# Fitting costs the cube of the number of runs, and choosing the model fits many times over.
MOST_RUNS, _MOST_TO_SELECT = 1000, 150
# Of more runs than that, this many places go to those that the others predict worst.
_WORST_PREDICTED = 100
# In standard deviations: the step from a run to its twin, and the most that rounding makes of it.
_TWIN_STEP, _TWIN_REACH = 0.004, 0.02
# Three twins outvote one that straddles a jump, and eight measure noise to about a quarter.
_TWINS_NEEDED, _MOST_TWINS = 3, 8
# A smooth fit has its slope right to this share of a typical value for each standard deviation.
_SLOPE_ERROR = 0.5
# A run this share of a typical value away from the critical one leaves no doubt of its side.
_CLEARLY = 0.25


class Sample:
    """The runs of one black box, as columns. Each is as far as can be from those before it."""

    def __init__(self, inputs: Floats, outputs: Floats, usual: Floats) -> None:
        """`usual` has the ends of each argument's usual values, or NaN if they are not known."""
        self.count, self._usual = len(inputs), usual
        self.varying = ~(usual[:, 0] == usual[:, 1])
        self.choices = _coordinate_choices(inputs.T, usual)
        self.coordinates = self.choices[-1]
        order = np.lexsort(np.hstack([inputs, outputs]).T[::-1])
        scaled = self.coordinates.scale(inputs[order].T)
        spread = _farthest_first(scaled)
        self.points, self.scaled = inputs[order[spread]].T, scaled[:, spread]
        self.outputs = outputs[order[spread]].T

    def covers(self, rows: Floats, reach: Floats | float, outwards: float = -math.inf) -> Floats:
        """Whether a run lies within `reach` of each row, and `outwards` times as far out."""
        scaled = self.coordinates.scale(rows.T)
        near = squared_distances(self.scaled, scaled) <= np.square(reach)
        squares = (scaled**2).sum(axis=0)
        far_enough = (self.scaled.T @ scaled >= max(outwards, -1e9) * squares) | (squares < 1)
        return np.asarray((near & far_enough).any(axis=0))

    def nearest(self, rows: Floats) -> Indices:
        return squared_distances(self.scaled, self.coordinates.scale(rows.T)).argmin(axis=0)

    def without(self, runs: Collection[int]) -> "Sample":
        """It keeps enough of the best spread ones for a surrogate."""
        spare = max(self.count - 2 * int(self.varying.sum()) - 4, 0)
        kept = np.setdiff1d(np.arange(self.count), sorted(runs, reverse=True)[:spare])
        return Sample(self.points[:, kept].T, self.outputs[:, kept].T, self._usual)

    def twins_of(self, runs: Indices) -> Floats:
        """Rows just inside these runs, in uneven steps, which cannot match a period."""
        origins = self.scaled[:, runs]
        shares = 0.5 + np.modf(np.arange(1, origins.size + 1) * 0.618)[0].reshape(origins.shape)
        steps = _TWIN_STEP * shares * np.where(origins < 0, 1, -1) / math.sqrt(len(origins))
        moved = self.coordinates.restore(origins + steps)
        return np.where(self.varying[:, None], moved, self.points[:, runs]).T

    def near(self, run: int) -> Indices:
        """A run's twins."""
        close = squared_distances(self.scaled[:, [run]], self.scaled)[0] <= _TWIN_REACH**2
        return np.flatnonzero(close & (np.arange(self.count) != run))


def _coordinate_choices(points: Floats, usual: Floats) -> list[Coordinates]:
    ends, runs = usual.copy(), points if points.size else np.ones((len(usual), 1))
    # The runs may vary an argument that the model holds fixed.
    for row in np.flatnonzero(~(usual[:, 0] < usual[:, 1])):
        known = np.append(runs[row], usual[row][np.isfinite(usual[row])])
        ends[row] = known.min(), known.max()
    return choices_over(ends, (ends[:, 0] > 0) & (runs > 0).all(axis=1))


def _farthest_first(scaled: Floats) -> Indices:
    if not scaled.shape[1]:
        return np.zeros(0, dtype=np.intp)
    first = int((scaled**2).sum(axis=0).argmin())
    chosen = [first, *maximin(scaled, scaled[:, [first]], MOST_RUNS, least=1e-12)]
    chosen = list(dict.fromkeys(chosen))
    return np.append(chosen, np.setdiff1d(np.arange(scaled.shape[1]), chosen)).astype(np.intp)


@dataclass(frozen=True)
class Tested:
    """How a surrogate did on runs that it had not seen."""

    inflation: float = 1.0
    runs: int = RECENT_RUNS


class Threshold(NamedTuple):
    """The value of an output at which the limit state changes sign."""

    value: float
    # +1 if it fails above that value, and -1 if below. Zero if no such value was found.
    failing: int


class Response:
    """One output. It is modelled less `critical`, its threshold's value."""

    def __init__(
        self, sample: Sample, output: int, threshold: Threshold, generator: Generator
    ) -> None:
        self.sample = sample
        self._most_to_select = max(_MOST_TO_SELECT, 4 * len(sample.points))
        self.critical, self._failing = threshold
        self.crashed = np.isnan(sample.outputs[output])
        self._runs = np.flatnonzero(~self.crashed)
        values = sample.outputs[output, self._runs] - self.critical
        largest = np.abs(values[np.isfinite(values)]).max(initial=0.0) or 1.0
        self._points, self._values = (
            sample.points[:, self._runs],
            np.clip(values, -largest, largest),
        )
        self.typical = float(np.std(self._values[: 2 * len(self._points) + 4])) or largest
        self.fit: ScaledProcess | None = None
        self.tested, self.noise, self._twins = Tested(), 0.0, 0
        self._used = np.arange(len(values))
        for pieces in (True, False) if np.ptp(self._values) else ():
            self._pieces = pieces
            self.fit = self._fitted(generator)
            self.tested = self._held_out(generator)
            if not (self.has_pieces and self._doubts_its_runs()):
                break

    @property
    def has_pieces(self) -> bool:
        return self.fit is not None and self.fit.process.has_kinks

    def _doubts_its_runs(self) -> bool:
        """A hidden piece can leave the sign in doubt at the runs themselves, and so for ever."""
        clear = self._used[np.abs(self._values[self._used]) > _CLEARLY * self.typical]
        low, _, high = self.band(self._points[:, clear]) - self.critical
        return bool((low * high <= 0).any())

    def _selected(self, runs: Indices, generator: Generator) -> ScaledProcess:
        selector = ModelSelector(self.sample.choices, -self.critical, self._pieces)
        first = runs[: self._most_to_select]
        fit = selector.fit(self._points[:, first], self._values[first], True, generator)
        return fit if len(first) == len(runs) else self._including(fit, runs)

    def _including(self, fit: ScaledProcess, runs: Indices, steps: int = 0) -> ScaledProcess:
        return fit.including(self._points[:, runs], self._values[runs], steps)

    def _ranked(self, runs: Indices) -> Indices:
        """If they are too many to choose the model on, those that matter most come early."""
        if len(runs) <= self._most_to_select:
            return runs
        close = runs[
            np.argsort(np.abs(self._values[runs]), kind="stable")[: self._most_to_select // 3]
        ]
        early = [*runs[: self._most_to_select // 2].tolist(), *close.tolist(), *runs.tolist()]
        ranked = np.array(list(dict.fromkeys(early)))
        # The model needs runs that differ.
        differing = int((self._values[ranked] != self._values[ranked[0]]).argmax())
        return ranked if differing < self._most_to_select else np.roll(ranked, -differing + 1)

    def _fitted(self, generator: Generator) -> ScaledProcess:
        twins, elders, gaps = self._find_twins()
        others = np.setdiff1d(np.arange(len(self._values)), twins)
        if not np.ptp(self._values[others]):
            others, twins = np.arange(len(self._values)), twins[:0]
        ranked = self._ranked(others)
        runs, rest = np.split(ranked, [MOST_RUNS - _WORST_PREDICTED])
        fit = self._selected(runs, generator)
        if len(twins):
            self._twins = len(twins)
            change = self._mean(fit, twins) - self._mean(fit, elders)
            misses = self._values[twins] - self._values[elders] - change
            allowed = _SLOPE_ERROR * self.typical * np.maximum(gaps, _TWIN_STEP / 10)
            if np.median(np.abs(misses) / allowed) > 1:
                self.noise = float(np.mean(misses**2 / 2) ** 0.5)
        worst = np.argsort(-np.abs(self._values[rest] - self._mean(fit, rest)), kind="stable")
        runs = np.concatenate([runs, twins, rest[worst]])[:MOST_RUNS]
        self._used = runs
        # Twins show noise, which the hyperparameters must then allow for.
        steps = FRESH_STEPS if len(twins) and len(runs) <= 2 * self._most_to_select else 0
        return self._including(fit, runs, steps)

    def _find_twins(self) -> tuple[Indices, Indices, Floats]:
        """Runs that are very close to an earlier one, those earlier runs, and the gaps."""
        scaled = self.sample.scaled[:, self._runs[:MOST_RUNS]]
        squares = squared_distances(scaled, scaled) + np.tril(
            np.full([scaled.shape[1]] * 2, np.inf)
        )
        gaps, elders = np.sqrt(squares.min(axis=0)), squares.argmin(axis=0)
        twins = np.flatnonzero(gaps <= _TWIN_REACH)[-_MOST_TWINS:]
        return twins, elders[twins], gaps[twins]

    def _mean(self, fit: ScaledProcess, runs: Indices) -> Floats:
        scaled = fit.scaling.coordinates.scale(self._points[:, runs])
        return fit.scaling.restore(fit.process.mean(scaled))

    def _held_out(self, generator: Generator) -> Tested:
        """Predicts the runs nearest to failure one by one, from a model chosen without them."""
        runs = self._used[: len(self._used) - self._twins][: 2 * self._most_to_select]
        inputs = int(self.sample.varying.sum())
        count = int(np.clip(len(runs) - 2 * inputs - 2, 0, min(RECENT_RUNS, len(runs) // 2)))
        held = runs[np.argsort(np.abs(self._values[runs]), kind="stable")[:count]][::-1]
        seen, errors = runs[~np.isin(runs, held)], []
        if count and np.ptp(self._values[seen]):
            fit = self._selected(self._ranked(seen)[: self._most_to_select], generator)
            seen = self._ranked(seen)
            for run in held:
                fit = self._including(fit, seen)
                scaled = fit.scaling.coordinates.scale(self._points[:, [run]])
                mean, deviation = fit.process.predict(scaled)
                errors += ((fit.scaling.response(self._values[[run]]) - mean) / deviation).tolist()
                seen = np.append(seen, run)
        return Tested(inflation_from(errors, len(runs) - inputs - 1), len(errors))

    @property
    def is_polynomial(self) -> bool:
        return is_polynomial(self._points[:, self._used], self._values[self._used])

    @property
    def unused(self) -> int:
        """The runs with a value that the surrogate has no room for."""
        return len(self._values) - len(self._used)

    def mean(self, points: Floats) -> Floats:
        if self.fit is None:
            return np.full(points.shape[1], self.critical + self._values[0])
        scaling = self.fit.scaling
        mean = self.fit.process.mean(scaling.coordinates.scale(points))
        return self.critical + scaling.restore(mean)

    def band(self, points: Floats, with_noise: bool = False) -> Floats:
        """Three rows: the least that the output may be, its estimate, and the most."""
        if self.fit is None:
            return np.tile(self.mean(points), (3, 1))
        scaling, signs = self.fit.scaling, np.array([[-1.0], [0.0], [1.0]])
        reach = BAND * self.tested.inflation
        band = scaling.restore(self.fit.process.band(scaling.coordinates.scale(points), reach))
        return self.critical + band + signs * NOISE_REACH * self.noise * with_noise

    def correlation(self, points: Floats) -> Floats:
        if self.fit is None:
            return np.eye(points.shape[1])
        covariance = self.fit.process.covariance(self.fit.scaling.coordinates.scale(points))
        deviations = np.sqrt(np.diag(covariance))
        return np.asarray(covariance / np.outer(deviations, deviations))

    @cached_property
    def _tested_crashes(self) -> Sequence[int]:
        """The most isolated ones, since any crash at the edge of a region has a twin outside it."""
        return np.flatnonzero(self.crashed)[:_TWINS_NEEDED].tolist()

    @cached_property
    def erratic(self) -> bool:
        """Whether runs crash here and there, rather than all over some region."""
        return any(not self.crashed[self.sample.near(run)].all() for run in self._tested_crashes)

    @cached_property
    def crashes(self) -> CrashClassifier | None:
        if self.erratic or not self.crashed.any():
            return None
        runs = np.union1d(np.arange(self.sample.count)[:MOST_RUNS], self._tested_crashes)
        runs = np.union1d(runs, self._runs[:1])
        return CrashClassifier(self.sample.scaled[:, runs], self.crashed[runs])

    @property
    def crashes_at_failure(self) -> bool:
        """Whether a run crashed where it could have failed, and its nearest value is safe."""
        if self.crashes is None:
            return False
        crashed, scaled = np.flatnonzero(self.crashed)[:MOST_RUNS], self.sample.scaled
        gaps = squared_distances(scaled[:, self._runs[:MOST_RUNS]], scaled[:, crashed])
        beside = self._values[gaps.argmin(axis=0)]
        low, _, high = self.band(self.sample.points[:, crashed]) - self.critical
        crossing = np.where(beside > 0, low <= 0, high >= 0)
        return bool((crossing & (self._failing * beside <= 0)).any())

    def peaks_wanted(self, medians: Floats, ends: Sequence[End]) -> Floats:
        """Rows on its sharp peaks that move the whole formula towards these ends."""
        if self.fit is None or self.noise:
            return medians[:0]
        own = [End(-self._failing * each) for each in ends] if self._failing else list(End)
        coordinates = self.fit.scaling.coordinates
        known = coordinates.scale(medians.T), coordinates.scale(self.sample.points)
        places = [unclimbed_peaks(self.fit.process, each, *known) for each in own]
        return coordinates.restore(np.hstack(places)).T

    def twins_wanted(self) -> Floats:
        """Rows that would show whether the output is noisy, and whether its crashes repeat."""
        runs = [run for run in self._tested_crashes if not len(self.sample.near(run))]
        runs = [] if self.erratic else runs
        if (
            self.fit
            and self._twins < _TWINS_NEEDED
            and not predicts_every_run(self.fit, self.typical)
        ):
            nearest = self._runs[np.argsort(np.abs(self._values), kind="stable")[:MOST_RUNS]]
            single = (run for run in nearest.tolist() if not len(self.sample.near(run)))
            runs += islice(single, _TWINS_NEEDED - self._twins)
        return self.sample.twins_of(np.array(runs, dtype=np.intp))
