"""Global minimisation over the unit cube, for objectives that may be rough or have many minima.

Each value costs a whole sample, so points are tried one by one and the first gain is taken. On
kinked objectives of eight parameters, `BoxSearch` needs seven times the values by compass steps,
and ends nine times as far above the best value by parabolic steps.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from imprel.backends.numerics.points import sobol
from imprel.compiler.box_search import unit_grid

Point: TypeAlias = tuple[float, ...]

# Steps, as shares of a side. Being powers of two, they often lead to points already tried.
_WIDE, COARSE, FINE = 1 / 8, 1 / 32, 1 / 512
# Ends the search at a jump, where no step is ever small enough to leave the value unchanged.
_TINY = 1e-7


class Objective:
    """A function that remembers its values."""

    def __init__(self, function: Callable[[Point], float]) -> None:
        self._function = function
        self.values: dict[Point, float] = {}

    def __call__(self, point: Point) -> float:
        if point not in self.values:
            self.values[point] = self._function(point)
        return self.values[point]

    @property
    def best(self) -> Point:
        return min(self.values, key=self.values.__getitem__)


def scan_points(dimension: int, density: int) -> list[Point]:
    """The centre, then corners, then points spread over the cube and its faces."""
    if dimension == 1:
        spread = np.linspace(0, 1, 2 * density + 1)[None, :]
    else:
        uniform = sobol(dimension, 0, None)(density * min(dimension, 4))
        spread = np.round(np.clip(1.2 * uniform - 0.1, 0, 1) * 128) / 128
    if dimension <= 4:
        corners = unit_grid(dimension).T
    else:
        corners = np.vstack([np.ones(dimension), np.round(sobol(dimension, 0, None)(16)).T])
    rows = [[0.5] * dimension, *corners.tolist(), *spread.T.tolist()]
    return list(dict.fromkeys(map(tuple, rows)))


def dips(points: Sequence[Point], values: Sequence[float], most: int = 4) -> list[Point]:
    """The best local minima among the points: those lower than all of their neighbours."""
    ranks = np.argsort(np.argsort(values, kind="stable"))
    array = np.array(points)
    squares = (array**2).sum(axis=1)
    distances = squares[:, None] + squares - 2 * array @ array.T
    neighbours = np.argsort(distances, axis=1)[:, : min(4 * array.shape[1], 16) + 1]
    lowest = np.flatnonzero(ranks <= ranks[neighbours].min(axis=1)).tolist()
    return [points[index] for index in sorted(lowest, key=ranks.__getitem__)[:most]]


def descend(
    objective: Objective, start: Point, step: float, least_step: float, flat: float = math.inf
) -> Point:
    """Pattern search (Hooke and Jeeves): try each axis, then push on the way that helped.

    It goes on below `least_step` for as long as a step changes the objective by `flat`.
    """
    while step > _TINY:
        moved = _try_axes(objective, start, step)
        if moved == start:
            around = (each for axis in range(len(start)) for each in _steps(start, axis, step))
            if step <= least_step and not max(map(objective, around)) - objective(start) > flat:
                break
            step = step / 4 if step <= least_step else max(step / 4, least_step)
        while objective(moved) < objective(start):
            leap = tuple(np.clip(2 * np.array(moved) - start, 0, 1).tolist())
            start, moved = moved, _try_axes(objective, leap, step)
    return start


def _steps(point: Point, axis: int, step: float) -> list[Point]:
    moved = (min(point[axis] + step, 1.0), max(point[axis] - step, 0.0))
    return [(*point[:axis], each, *point[axis + 1 :]) for each in moved]


def _try_axes(objective: Objective, point: Point, step: float) -> Point:
    for axis in range(len(point)):
        for trial in _steps(point, axis, step):
            if objective(trial) < objective(point):
                point = trial
                break
    return point


def polish(objective: Objective, point: Point, flat: float) -> Point:
    """A few small steps to the bottom of a narrow dip, unless they change little."""
    for step in (4 * FINE, FINE, FINE / 4, FINE / 16):
        before, point = point, _try_axes(objective, _try_axes(objective, point, step), step)
        around = (each for axis in range(len(point)) for each in _steps(before, axis, step))
        if not max(abs(objective(each) - objective(before)) for each in around) > flat:
            break
    return point


def descend_coarsely(objective: Objective, starts: Sequence[Point]) -> list[Point]:
    """The local minimum below each start, except those that come close to a better one."""
    ends: list[Point] = []

    def joins(point: Point) -> bool:
        better = (each for each in ends if objective(each) <= objective(point))
        return any(np.abs(np.subtract(each, point)).max() <= _WIDE for each in better)

    for start in starts:
        point = descend(objective, start, 1 / 2 if len(start) > 2 else _WIDE, _WIDE)
        # A start that no wide step improves may lie in a narrow minimum of its own.
        if point == start or not joins(point):
            ends.append(descend(objective, point, COARSE, COARSE))
    return ends


def scan(objective: Objective, dimension: int, density: int, most: int = 4) -> list[Point]:
    """Starts for a descent: the best local minima among the scan points."""
    points = scan_points(dimension, density)
    return dips(points, [objective(point) for point in points], most)
