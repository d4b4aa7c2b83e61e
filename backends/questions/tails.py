"""Finds the rare outcomes that bear on a mean, and a density that samples them.

A loss of 1e7 with probability 1e-5 is in no sample of 10,000, and can still be most of the mean.
So each tail is climbed as a ladder of thresholds, and each rung is found as any failure is.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Stop
from imprel.backends.core.estimate import NOTHING, Job
from imprel.backends.core.problem import Instance, Problem
from imprel.backends.core.query import side_of
from imprel.backends.engines.modes.covers import Covers
from imprel.backends.engines.modes.densities import AnyOf, OnAxes
from imprel.backends.questions.values import INFINITE, Values
from imprel.backends.structure.parts import Structure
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
# A value that overflows at a point this unlikely says nothing of the mean.
WEIGHTLESS = 1e-80


@dataclass(frozen=True)
class Rung:
    """The outcomes whose value times `outward` passes a height."""

    outward: int
    height: float
    chance: float
    # What they add to the mean, up to the next rung.
    size: float
    # Half of that is added above this. Most of them may pass `height` by little, and add nothing.
    middle: float
    density: OnAxes


def passing(problem: Problem, outward: int, height: float) -> Problem:
    return problem.shifted(-outward, outward * math.nextafter(height, math.inf))


@dataclass
class Tails:
    """The rungs that add enough to the mean to be sampled, and a bound on the rest."""

    dimension: int
    rungs: list[Rung] = field(default_factory=list)
    # What the rest may add, downward (-1) and upward (1).
    beyond: dict[int, float] = field(default_factory=lambda: {-1: 0.0, 1: 0.0})
    stop: Stop | None = None
    covers: Covers = field(default_factory=Covers)

    def sample(
        self, normals: Floats, replicates: int, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Each replicate of plain points with as many from the tails, and the weights of all."""
        if not self.rungs:
            return normals, np.ones(normals.shape[1])
        sizes = np.minimum([each.size for each in self.rungs], 1e300)
        density = AnyOf.weighing(self.dimension, [each.density for each in self.rungs], sizes)
        halves = (normals, density.draw(normals.shape[1], generator))
        points = np.concatenate(
            [each.reshape(self.dimension, replicates, -1) for each in halves], 2
        )
        points = points.reshape(self.dimension, -1)
        return points, 2 / (1 + density.ratio(points))

    def survey(self, values: Values, instance: Instance, end: End, outward: int, job: Job) -> None:
        """Of the boxes' `end`, upward if `outward` is 1. If the budget ends, the rest is open."""
        problem = instance.problem
        furthest = outward * problem.furthest(End(-outward))
        ladder = _Ladder(values, instance, end, outward, job)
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
        self, values: Values, instance: Instance, end: End, outward: int, job: Job
    ) -> None:
        self._values = values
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
        plain = np.sort(self._heights(self._generator.standard_normal((tails.dimension, size))))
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
            density, heights, weights, unknown = self._beyond(
                tails.covers, self._job.stage(str(rung))
            )
            self.chance = min(float(weights.sum()) + unknown, 2 * self.chance)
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
                found = Rung(self._outward, self.height, self.chance, adds, middle, density)
                tails.rungs.append(found)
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
        problem = self._instance.problem
        logic = Logic(problem)
        near = undefined_system(logic, problem.quantity.node)
        return near is not None or logic.signs.left_out > 0

    def _beyond(self, covers: Covers, job: Job) -> tuple[OnAxes | None, Floats, Floats, float]:
        """A density past the threshold, its samples there, their weights, and what it misses."""
        problem, outward = self._instance.problem, self._outward
        event = passing(problem, outward, self.height)
        structure = Structure.of(event, side_of(self._end, outward))
        part = structure.with_undefined or structure.root
        cover = covers.of(part, event.at(self._instance.values), job, effort=0.5)
        if cover.density is None:
            return None, np.zeros(0), np.zeros(0), cover.left_out
        density = OnAxes(cover.density, [problem.rows[label] for label in part.problem.rows])
        points = self._generator.standard_normal((problem.dimension, _SAMPLES))
        density.place(points, np.arange(_SAMPLES), self._generator)
        heights = self._heights(points)
        past = np.flatnonzero(heights > self.height)
        if not past.size:
            return None, np.zeros(0), np.zeros(0), cover.probability + cover.left_out
        return density, heights[past], 1 / density.ratio(points[:, past]) / _SAMPLES, cover.left_out

    def _next(self, heights: Floats, weights: Floats) -> tuple[float, float]:
        """The next threshold, and what the outcomes past this one add on the way to it."""
        if not heights.size:
            return self.height, 0.0
        order = np.argsort(heights)
        shares = np.cumsum(weights[order]) / weights.sum()
        above = float(heights[order][np.searchsorted(shares, 1 - _STEP).clip(max=len(order) - 1)])
        return above, float(weights @ (np.minimum(heights, min(above, INFINITE)) - self.height))

    def _heights(self, normals: Floats) -> Floats:
        found = self._values.at(self._instance, normals, self._end, self._job.budget)
        return self._outward * found.enclosing
