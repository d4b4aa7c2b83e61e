"""The extreme of a fitted surface in each of many boxes, and of its confidence bound."""

import copy
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator

from imprel.backends.core.boxes import End
from imprel.compiler.arrays import Floats, Indices
from imprel.compiler.box_search import BoxSearch

# Values are of unit size, so a smaller change along one side is not worth a scan.
_NEGLIGIBLE = 1e-4
# Each round costs a prediction for every box, as much as classifying the whole population.
_RANDOM_ROUNDS = 5
# Each divides a scan's step by three.
_ZOOMS = 3
# Over this many lengths, a scan has too few points on a peak to fit it with a parabola.
_SHARP = 4


class Surface(Protocol):
    """A function of columns, fitted to runs at `points` and smooth over `lengths`."""

    @property
    def points(self) -> Floats: ...

    @property
    def lengths(self) -> Floats: ...

    @property
    def has_kinks(self) -> bool: ...

    def mean(self, points: Floats) -> Floats: ...

    def gradient(self, points: Floats) -> Floats: ...

    def predict(self, points: Floats) -> Floats:
        """Two rows: the mean and the standard deviation."""


@dataclass
class Prediction:
    """A point of each box, with the surface's mean (times the end's sign) and deviation there."""

    points: Floats
    mean: Floats
    deviation: Floats

    def least(self, reach: float) -> Floats:
        return self.mean - reach * self.deviation

    def improve(self, columns: Indices, trial: "Prediction", reach: float) -> None:
        better = trial.least(reach) < self.least(reach)[columns]
        self.points[:, columns[better]] = trial.points[:, better]
        self.mean[columns[better]] = trial.mean[better]
        self.deviation[columns[better]] = trial.deviation[better]


@dataclass(frozen=True)
class SurfaceSearch:
    surface: Surface
    end: End
    low: Floats
    high: Floats

    def _at(self, points: Floats) -> Prediction:
        mean, deviation = self.surface.predict(points)
        return Prediction(points, self.end * mean, deviation)

    def best(self, sweeps: int) -> Prediction:
        return self._at(self.place(sweeps))

    def place(self, sweeps: int) -> Floats:
        """Go downhill to a corner, then scan the sides along which the slope may turn."""
        widths = self.high - self.low
        if not widths.any():
            return self.low.copy()
        gradient = self.end * self.surface.gradient(self.low + widths / 2)
        points = np.where(gradient > 0, self.low, self.high)
        turning = widths > self.surface.lengths / 4
        for corner in (points, np.where(gradient > 0, self.high, self.low)):
            there = self.end * self.surface.gradient(corner)
            turning |= (there * gradient <= 0) & (np.abs(there - gradient) * widths > _NEGLIGIBLE)
        search = BoxSearch(lambda _, trials: self.end * self.surface.mean(trials), points)
        sharp = self.surface.has_kinks or (widths > _SHARP * self.surface.lengths).any()
        zooms = _ZOOMS if sweeps > 1 and sharp else 0
        for _ in range(sweeps):
            for axis in np.flatnonzero(turning.any(axis=1)):
                self._scan(search, int(axis), np.flatnonzero(turning[axis]), zooms)
            turning &= turning.sum(axis=0) > 1
        return search.points

    def _scan(self, search: BoxSearch, axis: int, boxes: Indices, zooms: int) -> None:
        """Try a grid along one axis: a side may span several minima, which local steps miss."""
        low, high = self.low[axis, boxes], self.high[axis, boxes]
        count = int(np.clip(24 * (high - low).max() / self.surface.lengths[axis, 0], 4, 32))
        grid, here = np.linspace(low, high, count), search.points[axis, boxes]
        search.values[boxes] = np.inf
        values, each = search.try_along(boxes, axis, grid), np.arange(len(boxes))
        middle = np.clip(values.argmin(axis=0), 1, count - 2)
        before, at, after = (values[middle + step, each] for step in (-1, 0, 1))
        shift = (before - after) / (2 * np.maximum(before - 2 * at + after, 1e-12))
        vertex = grid[middle, each] + np.clip(shift, -1, 1) * (high - low) / (count - 1)
        search.try_along(boxes, axis, np.array([np.clip(vertex, low, high), here]))
        # An extreme at a kink or a sharp peak is no parabola's vertex.
        for zoom in range(zooms):
            steps = (
                np.array([[-2.0], [-1.0], [1.0], [2.0]])
                * (high - low)
                / (count - 1)
                / 3 ** (zoom + 1)
            )
            search.try_along(boxes, axis, np.clip(search.points[axis, boxes] + steps, low, high))

    def confidence_bound(self, best: Prediction, reach: float, generator: Generator) -> Prediction:
        """A random search for the least mean less `reach` deviations. It also improves `best`."""
        bound = copy.deepcopy(best)
        # Only in these boxes could a lower value change the sign.
        columns = np.flatnonzero((best.mean > 0) & (self.high > self.low).any(axis=0))
        if not columns.size:
            return bound
        low, high = self.low[:, columns], self.high[:, columns]
        runs = self.surface.points
        extreme_run = runs[:, [(self.end * self.surface.mean(runs)).argmin()]]
        for round_ in range(_RANDOM_ROUNDS + 1):
            points = random_points(low, high, generator)
            if round_ == _RANDOM_ROUNDS:
                points = np.clip(extreme_run, low, high)
            elif round_:
                kept = generator.random(low.shape) > 1 / (1 + round_ / 2)
                points = np.where(kept, bound.points[:, columns], points)
            trial = self._at(points)
            best.improve(columns, trial, 0.0)
            bound.improve(columns, trial, reach)
        return bound


def random_points(low: Floats, high: Floats, generator: Generator) -> Floats:
    """A point of each box. Half of its coordinates are at an end, where extremes tend to be."""
    shares = np.clip(2 * generator.random(low.shape) - 0.5, 0, 1)
    return np.clip(low + shares * (high - low), low, high)
