"""Finds the rare outcomes that bear on a mean, and a density that samples them.

A loss of 1e7 with probability 1e-5 is in no sample of 10,000, and can still be most of the mean.
So each tail is climbed as a ladder of thresholds, and each rung is found as any failure is.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Stop
from imprel.backends.core.estimate import NOTHING, Job
from imprel.backends.core.problem import Instance, Problem
from imprel.backends.engines.base.outcomes import INFINITE, Outcomes, Rung, points_of
from imprel.backends.engines.importance.densities import AnyOf, OnAxes, drawn, ratios
from imprel.backends.numerics.mixture import Mixture
from imprel.backends.structure.systems import Logic
from imprel.backends.structure.undefined import undefined_system
from imprel.compiler.arrays import Floats

# The share of the plain sample that lies beyond the first rung of a heavy tail.
_FIRST_RUNG = 0.02
# A tail is light if the sample's extreme is within this many times that rung's distance.
_LIGHT = 3.0
# Each rung is this much rarer than the last, so one density still samples both.
_STEP = 1 / 30
_SAMPLES = 1024
# The mean's own sample may miss infinite values that are this few in the plain one, so the ladder
# must find them. If it misses more common ones, the tail is left open.
_FEW_INFINITE = 3
# A rung that adds less than this share of the mean only widens its interval.
_NEGLIGIBLE = 1e-4
# A tail that still adds to the mean this far out is taken to have no end.
_RAREST, _MOST_RUNGS = 1e-60, 64
# A black box is not run further out than this, and its surrogate can say nothing there.
_BEYOND_THE_RUNS = 1e-10


@dataclass
class Tails:
    """The rungs that add enough to the mean to be sampled, and a bound on the rest."""

    problem: Problem
    rungs: list[Rung] = field(default_factory=list)
    # What the rest may add, downward (-1) and upward (1).
    beyond: dict[int, float] = field(default_factory=lambda: {-1: 0.0, 1: 0.0})
    stop: Stop | None = None

    def sample(
        self,
        body: Mixture | None,
        uniforms: Floats,
        replicates: int,
        generator: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        """Each replicate of the body's points with as many from the tails, and their weights."""
        dimension = self.problem.dimension
        normals = points_of(body, uniforms, dimension)
        if not self.rungs:
            return normals, body.weights(normals) if body else np.ones(normals.shape[1])
        sizes = np.minimum([each.size for each in self.rungs], 1e300)
        density = AnyOf.weighing([each.density for each in self.rungs], sizes)
        halves = (normals, drawn(density, dimension, normals.shape[1], generator))
        points = np.concatenate([each.reshape(dimension, replicates, -1) for each in halves], 2)
        points = points.reshape(dimension, -1)
        return points, 2 / ((ratios(body, points) if body else 1) + ratios(density, points))

    def survey(
        self, outcomes: Outcomes, instance: Instance, end: End, outward: int, job: Job
    ) -> None:
        """Of the boxes' `end`, upward if `outward` is 1. If the budget ends, the rest is open."""
        furthest = outward * instance.problem.furthest(End(-outward))
        ladder = _Ladder(outcomes, instance, end, outward, job)
        try:
            self.beyond[outward] += ladder.climb(self, furthest)
        except OutOfBudgetError as error:
            self.beyond[outward] += ladder.chance * (furthest - ladder.height)
            self.stop = error.cause


def _halving(start: float, heights: Floats, weights: Floats) -> float:
    """The level that halves the weighted sum of the heights' excess over `start`."""
    order = np.argsort(heights)
    levels = np.append(start, heights[order])
    passing_each = np.cumsum(weights[order][::-1])[::-1]
    added = np.append(0.0, np.cumsum(np.diff(levels) * passing_each))
    return float(np.interp(added[-1] / 2, added, levels))


class _Ladder:
    """Heights are the values times `outward`, so that the tail is always the upper one."""

    def __init__(
        self, outcomes: Outcomes, instance: Instance, end: End, outward: int, job: Job
    ) -> None:
        self._outcomes = outcomes
        self._instance = instance
        self._end = end
        self._outward = outward
        self._job = job
        self._generator = job.stream.generator()
        # The last threshold, and the chance of passing it.
        self.height, self.chance = -math.inf, 1.0

    def climb(self, tails: Tails, furthest: float) -> float:
        """Returns what the rungs that it does not add may be worth."""
        size = int(min(4 * _SAMPLES, max(self._job.budget.room / 8, 16)))
        typical = self._outcomes.typical(self._instance, size, self._job.stage("typical"))
        plain = np.sort(self._heights(typical))
        plain = plain[np.isfinite(plain)]
        if size - len(plain) > _FEW_INFINITE:
            return math.inf
        low, middle, high = np.quantile(plain, [_FIRST_RUNG, 0.5, 1 - _FIRST_RUNG]).tolist()
        body = np.clip(plain, low, high)
        mean, spread = float(body.mean()), 0.1 * float(np.abs(body).mean())
        light = 0 < plain[-1] - middle <= _LIGHT * (high - middle)
        self.height, self.chance = 2 * plain[-1] - high if light else high, _FIRST_RUNG
        total, adding = 0.0, False
        for rung in range(_MOST_RUNGS):
            if self.height >= min(furthest, INFINITE):
                return total
            density, heights, weights, unknown = self._beyond(self._job.stage(str(rung)))
            self.chance = min(float(weights.sum()) + unknown, 2 * self.chance)
            is_past_the_runs = density is None or self.chance < _BEYOND_THE_RUNS
            if is_past_the_runs and not self._instance.problem.affords_checks:
                return total + float(weights @ (np.minimum(heights, INFINITE) - self.height))
            above, adds = self._next(heights, weights)
            negligible = _NEGLIGIBLE * max(abs(mean), spread)
            # As where a normal mass turns negative under a root: that says nothing of the mean,
            # unless the rung before was still adding to it.
            undefined = above >= INFINITE or (density is None and self._can_be_undefined)
            if self.chance <= NOTHING and undefined and not adding:
                return total
            adding = density is not None and adds > negligible
            if self.chance <= NOTHING**2 and not adding:
                return total
            if density and adding:
                if self.chance < _RAREST:
                    break
                middle = _halving(self.height, np.minimum(heights, min(above, INFINITE)), weights)
                labels = list(self._instance.problem.rows)
                own = replace(density, rows=[tails.problem.rows[labels[x]] for x in density.rows])
                tails.rungs.append(Rung(self._outward, self.height, self.chance, adds, middle, own))
                mean += adds
                total += unknown * min(above - self.height, INFINITE)
            else:
                above = min(max(above, self.height + negligible / self.chance), furthest)
                if above <= self.height:
                    break
                total += self.chance * (above - self.height)
            self.height = above
        return total + self.chance * (furthest - self.height)

    @cached_property
    def _can_be_undefined(self) -> bool:
        problem = self._instance.problem.prior
        logic = Logic(problem)
        near = undefined_system(logic, problem.quantity.node)
        return near is not None or logic.signs.left_out > 0

    def _beyond(self, job: Job) -> tuple[OnAxes | None, Floats, Floats, float]:
        """A density past the threshold, its samples there, their weights, and what it misses."""
        outcomes, instance, none = self._outcomes, self._instance, np.zeros(0)
        found = outcomes.beyond(instance, self._outward, self.height, self._end, job)
        if (density := found.density) is None:
            return None, none, none, found.left_out
        points = drawn(density, instance.dimension, _SAMPLES, self._generator)
        heights = self._heights(points)
        past = np.flatnonzero(heights > self.height)
        weights = outcomes.likelihoods(instance, points[:, past], job.budget) if past.size else 0.0
        if not np.any(weights):
            return None, none, none, found.probability + found.left_out
        weights = weights * density.weights(points[:, past]) / _SAMPLES
        return density, heights[past][weights > 0], weights[weights > 0], found.left_out

    def _next(self, heights: Floats, weights: Floats) -> tuple[float, float]:
        """The next threshold, and what the outcomes past this one add on the way to it."""
        if not heights.size:
            return self.height, 0.0
        order = np.argsort(heights)
        shares = np.cumsum(weights[order]) / weights.sum()
        above = float(heights[order][np.searchsorted(shares, 1 - _STEP).clip(max=len(order) - 1)])
        return above, float(weights @ (np.minimum(heights, min(above, INFINITE)) - self.height))

    def _heights(self, normals: Floats) -> Floats:
        found = self._outcomes.at(self._instance, normals, self._end, self._job.budget)
        return self._outward * found.enclosing
