"""The cheapest point of a unit cube at which some costly margins are all at least zero.

A scan finds a start. Then the margins are taken as linear within a region that shrinks whenever a
step fails, and the cost, which is cheap, is taken as it is. That descent is local, so it is made
again in each other window of feasible points that may hold a cheaper one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from imprel.backends.numerics.pattern_search import Point, scan_points
from imprel.compiler.arrays import Floats

Cost: TypeAlias = Callable[[Point], float]
# Given a cost and the best point so far: a point in each other window that is cheaper than that.
OtherWindows: TypeAlias = Callable[[float, Point], list[Point]]

# About 1.5% of a probability near 1e-5.
_TOLERANCE = 0.004
# A rough margin is good to about this.
_ROUGH = 0.1
_MOST_STEPS, _CORRECTIONS = 30, 3
_LEAST_RADIUS, _LEAST_GAIN = 1e-5, 3e-4
# A slope is taken over a step that moves a margin by about this, which is well above its noise.
_RISE = 0.25
# A margin as large as this is a probability some thousand times too small to bind.
_IDLE = 2.0
# A failed step that would have saved less than this share of the cost is lost in the noise.
_WORTH_A_RETRY = 1.5e-3
# Slopes are found again once they are off by this share of the change that they foretell.
_MISLEADING = 0.05
# A window is tried if its point is no further than this from being feasible.
_NEARLY = 0.7
_MOST_WINDOWS, _RADIUS_IN_A_WINDOW = 6, 1 / 48


@dataclass
class Margins:
    """Differences of reliability indices. Each is dear, so it is found only when it is needed."""

    # At a point, for the number of a margin, and whether roughly will do.
    one: Callable[[Point, int, bool], float]
    count: int
    # Of each margin, as they were last found. They serve until they mislead.
    slopes: dict[int, Floats] = field(default_factory=dict)
    _last_short: int = 0

    def least(self, point: Point) -> float:
        return min(self.one(point, at, True) for at in range(self.count))

    def are_above(self, point: Point, least: float, rough: bool) -> bool:
        """The one that fell short last is tried first."""
        for at in sorted(range(self.count), key=lambda at: at != self._last_short):
            if self.one(point, at, rough) < least:
                self._last_short = at
                return False
        return True


def cheapest(
    cost: Cost, margins: Margins, windows: OtherWindows, dimension: int, start: Point | None = None
) -> tuple[Point, bool]:
    """With whether it is feasible. If none is, the point that comes nearest."""

    def will_do(point: Point, slack: float) -> bool:
        return margins.are_above(point, -_ROUGH, True) and margins.are_above(point, -slack, False)

    if not dimension:
        return (), will_do((), _TOLERANCE)
    if start is None:
        scan = sorted(scan_points(dimension, 4 if dimension == 1 else 3), key=cost)
        start = next((each for each in scan if will_do(each, 0.0)), None)
        start = start or max(scan, key=margins.least)
    best = _Descent(cost, margins, start, 1 / 8 if dimension == 1 else 1 / 4).run()
    for _ in range(_MOST_WINDOWS):
        short, price = best.rank
        ceiling = math.inf if short else price - 10 * _LEAST_GAIN * abs(price)
        near = (
            x for x in windows(ceiling, best.best) if margins.are_above(x, -short - _NEARLY, True)
        )
        descents = (
            _Descent(cost, replace(margins, slopes={}), x, _RADIUS_IN_A_WINDOW).run() for x in near
        )
        if not (better := next((each for each in descents if each.rank < best.rank), None)):
            break
        best, margins.slopes = better, better.margins.slopes
    return best.best, not best.rank[0]


class _Descent:
    def __init__(self, cost: Cost, margins: Margins, start: Point, radius: float) -> None:
        self._cost, self._radius, self._first_radius = cost, radius, radius
        self.margins = margins
        self.best = start
        # The margins that are far from binding. They are looked at only before a step is taken.
        self._idle = set(range(margins.count))
        self._wakes_up(start)
        # Whether any slopes that misled have been found again at the best point.
        self._is_refreshed = False
        self._steps = np.full(len(start), radius / 2)

    @property
    def rank(self) -> tuple[float, float]:
        """How far the best point is from being feasible, and its cost."""
        short = self.shortage(self.best)
        return short if short > _TOLERANCE else 0.0, self._cost(self.best)

    def run(self) -> "_Descent":
        for _ in range(_MOST_STEPS):
            if not self._step():
                break
        return self

    def _margins(self, point: Point) -> Floats:
        """Those that are idle count as far from binding."""
        count, one = self.margins.count, self.margins.one
        return np.array(
            [_IDLE if at in self._idle else one(point, at, False) for at in range(count)]
        )

    def _wakes_up(self, point: Point) -> bool:
        """Whether some idle margin is short at a point. Any that comes near is idle no more."""
        found = {at: self.margins.one(point, at, True) for at in sorted(self._idle)}
        self._idle = {at for at, margin in found.items() if margin >= _IDLE}
        return any(margin < _ROUGH for margin in found.values())

    def shortage(self, point: Point) -> float:
        return max(-float(self._margins(point).min()), 0.0)

    def _slopes(self) -> Floats:
        slopes, count = self.margins.slopes, self.margins.count
        if missing := [at for at in range(count) if at not in slopes and at not in self._idle]:
            here, known, columns = np.array(self.best), self._margins(self.best)[missing], []
            for axis, step in enumerate(np.minimum(self._steps, max(self._radius, 1e-3)).tolist()):
                moved = here.copy()
                moved[axis] += step if here[axis] + step <= 1 else -step
                there = [self.margins.one(tuple(moved.tolist()), at, False) for at in missing]
                columns.append((there - known) / (moved[axis] - here[axis]))
            slopes |= zip(missing, np.array(columns).T, strict=True)
        found = np.array(
            [np.zeros(len(self.best)) if at in self._idle else slopes[at] for at in range(count)]
        )
        self._steps = np.minimum(_RISE / np.maximum(np.abs(found).max(axis=0), 1e-9), 0.1)
        return found

    def _forget_misleading(self, trial: Point, slopes: Floats) -> bool:
        """Drops the slopes that foretold a margin badly, if that margin is near to binding."""
        before, after = self._margins(self.best), self._margins(trial)
        moves = slopes * np.subtract(trial, self.best)
        errors = np.abs(before + moves.sum(axis=1) - after)
        allowed = _TOLERANCE + _MISLEADING * np.abs(moves).sum(axis=1)
        wrong = np.flatnonzero(errors > np.maximum(allowed, np.minimum(before, after)))
        for at in wrong.tolist():
            del self.margins.slopes[at]
        return bool(wrong.size)

    def _planned(self, anchor: Point, slopes: Floats) -> Point:
        """The best point near the best so far, by planes through the margins at the anchor."""
        from scipy import optimize

        here, known = np.array(self.best), self._margins(anchor)
        box = np.clip([here - self._radius, here + self._radius], 0, 1).T
        offsets, size = known - slopes @ np.array(anchor), abs(self._cost(self.best)) or 1.0
        rows = np.column_stack([-slopes, np.ones(len(known))])
        safest = optimize.linprog(
            -np.eye(len(here) + 1)[-1], rows, offsets, bounds=[*box, (None, None)]
        ).x
        if safest[-1] <= 0:
            return tuple(np.clip(safest[:-1], 0, 1).tolist())
        found = optimize.minimize(
            lambda x: self._cost(tuple(np.clip(x, 0, 1).tolist())) / size,
            here,
            method="SLSQP",
            bounds=box,
            constraints={
                "type": "ineq",
                "fun": lambda x: offsets + slopes @ x,
                "jac": lambda _: slopes,
            },
            options={"eps": 1e-3, "ftol": 1e-6, "maxiter": 20},
        )
        return tuple(np.clip(found.x, 0, 1).tolist())

    def _step(self) -> bool:
        """Whether another may gain more."""
        is_fresh = not self.margins.slopes or self._is_refreshed
        slopes, short, cost = self._slopes(), self.shortage(self.best), self._cost(self.best)
        trial = self._planned(self.best, slopes)
        is_feasible = short <= _TOLERANCE
        if trial == self.best or (
            is_feasible and cost - self._cost(trial) <= _LEAST_GAIN * abs(cost)
        ):
            return False
        stake = cost - self._cost(trial)
        is_misled = self._forget_misleading(trial, slopes)
        for _ in range(_CORRECTIONS if is_feasible else 0):
            if self.shortage(trial) > _TOLERANCE:
                trial = self._planned(trial, slopes)
        if is_feasible:
            gains = (
                self.shortage(trial) <= _TOLERANCE
                and self._cost(trial) < cost - _LEAST_GAIN * abs(cost) / 2
            )
        else:
            gains = self.shortage(trial) < short - _TOLERANCE or self.shortage(trial) <= _TOLERANCE
        length = float(np.abs(np.subtract(trial, self.best)).max())
        if gains and self._wakes_up(trial):
            return True
        if gains:
            # A step that reached the edge of the region could have gone further.
            is_long = length > 0.9 * self._radius
            self.best, self._radius = trial, min(self._radius * (1 + is_long), 1 / 4)
        elif is_feasible and stake < _WORTH_A_RETRY * abs(cost):
            return False
        elif is_fresh or not is_misled:
            self._radius = min(self._radius, 2 * length or math.inf) / 3
        self._is_refreshed = not gains
        return self._radius > _LEAST_RADIUS and (
            is_feasible or 15 * self._radius > self._first_radius
        )
