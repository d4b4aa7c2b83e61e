"""Minimises a function over many boxes at once, with one call for each round of trial points.

Callers choose the starts, the kind of step and when to stop. A journal finds a run by its exact
inputs, so a change to a step, even in rounding, makes resumed studies repeat their runs.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from imprel.compiler.arrays import Ends, Flags, Floats, Indices

# The values at points of shape (dimension, n), each in the box that its index names.
BatchObjective: TypeAlias = Callable[[Indices, Floats], Floats]

# On a face, the outer neighbour moves this share of a step inside, to read the slope there.
_INSIDE_A_FACE = 1e-3
# Only a guard: with no gain, a compass step shrinks a millionfold in nine rounds.
_MOST_COMPASS_ROUNDS = 300


def unit_grid(dimension: int, count: int = 2) -> Floats:
    """Columns that fill the unit cube with `count` along each axis. Two give its corners."""
    return np.array(list(itertools.product(np.linspace(0, 1, count), repeat=dimension))).T


def some_corners(box: Sequence[Ends], most: int) -> list[tuple[float, ...]]:
    """All of them, or else the lowest, the highest and a fixed random choice of the rest."""
    if 2 ** sum(low != high for low, high in box) <= most:
        return list(itertools.product(*(sorted(set(ends)) for ends in box)))
    picks = np.random.default_rng(0).integers(2, size=(most, len(box)))
    picks[0], picks[1] = 0, 1
    return [tuple(ends[x] for ends, x in zip(box, row, strict=True)) for row in picks.tolist()]


class BoxSearch:
    """Holds the best point found in each box, as a column of `points`, and its value."""

    def __init__(self, objective: BatchObjective, starts: Floats) -> None:
        self._objective = objective
        self.points = starts
        self.values = np.full(starts.shape[1], np.inf)

    def try_points(self, boxes: Indices, trials: Floats, wanted: Flags | None = None) -> Floats:
        """Keep any improvement. `trials` has the shape (dimension, trials in each box, boxes)."""
        values = np.full(trials.shape[1:], np.inf)
        if not len(boxes):
            return values
        if wanted is None:
            flat = trials.reshape(len(trials), -1)
            values = self._objective(np.tile(boxes, len(values)), flat).reshape(values.shape)
        else:
            values[wanted] = self._objective(boxes[np.nonzero(wanted)[1]], trials[:, wanted])
        winners, least = values.argmin(axis=0), values.min(axis=0)
        better = np.flatnonzero(least < self.values[boxes])
        self.values[boxes[better]] = least[better]
        self.points[:, boxes[better]] = trials[:, winners[better], better]
        return values

    def try_along(self, boxes: Indices, axis: int, places: Floats) -> Floats:
        """Try the best points with one coordinate replaced by each row of `places`."""
        trials = np.repeat(self.points[:, None, boxes], len(places), axis=1)
        trials[axis] = places
        return self.try_points(boxes, trials)

    def parabolic_step(self, boxes: Indices, axis: int, step: float, enough: float) -> Floats:
        """In unit cubes, try two neighbours and, unless one is low `enough`, a parabola's vertex.

        Returns how far the neighbours' values are from that of the point between them.
        """
        here, value = self.points[axis, boxes], self.values[boxes]
        below = np.where(here == 0, _INSIDE_A_FACE * step, np.maximum(here - step, 0))
        above = np.where(here == 1, 1 - _INSIDE_A_FACE * step, np.minimum(here + step, 1))
        low, high = self.try_along(boxes, axis, np.array([below, above]))
        with np.errstate(all="ignore"):
            slope = (low - value) / (below - here)
            curvature = ((high - value) / (above - here) - slope) / (above - below)
            vertex = np.clip((here + below) / 2 - slope / (2 * curvature), 0, 1)
            variation: Floats = np.fmax(np.abs(low - value), np.abs(high - value))
        worth = (curvature > 0) & np.isfinite(vertex) & (vertex != self.points[axis, boxes])
        worth &= self.values[boxes] > enough
        self.try_along(boxes[worth], axis, vertex[None, worth])
        return variation

    def compass_search(self, step: float, least_step: float) -> None:
        """In unit cubes, step along axes and diagonals, which follow a slanting valley too."""
        ways = unit_grid(len(self.points), 3) * 2 - 1
        ways = ways[:, np.isin(np.count_nonzero(ways, axis=0), (1, 2)), None]
        steps = np.full(len(self.values), step)
        for _ in range(_MOST_COMPASS_ROUNDS):
            boxes = np.flatnonzero(steps > least_step)
            if not len(boxes):
                break
            here, before = self.points[:, None, boxes], self.values[boxes]
            trials = np.clip(here + steps[boxes] * ways, 0, 1)
            # A trial that a face cuts short repeats another.
            self.try_points(boxes, trials, ((trials != here) == (ways != 0)).all(axis=0))
            steps[boxes] *= np.where(self.values[boxes] < before, 1.5, 0.2)


def least_by_simplex(
    cost: Callable[[Floats], float], start: Floats, tolerance: float = 1e-7
) -> tuple[Floats, float]:
    from scipy import optimize

    if not len(start):
        return start, cost(start)
    simplex = start + np.vstack([np.zeros(len(start)), 0.2 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "xatol": tolerance, "fatol": tolerance, "maxfev": 2000}
    found = optimize.minimize(cost, start, method="Nelder-Mead", options=options)
    return found.x, float(found.fun)
