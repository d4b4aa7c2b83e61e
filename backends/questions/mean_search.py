"""The parameter values at which a mean may be least or greatest."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import ParameterValues, Side
from imprel.backends.core.query import side_of
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.landscapes.extremes import Cube, Landscape, Optimum, Unknowns, extreme
from imprel.backends.engines.landscapes.optimum import checked, find_optimum
from imprel.backends.numerics.points import ShiftedSobol, to_normal
from imprel.backends.questions.tails import WEIGHTLESS, Tails, passing
from imprel.backends.questions.values import Values

# The plain half of a search's sample holds only a few outcomes that are rarer than this.
_RARE = 2e-3


def candidates(values: Values, end: End, job: Job) -> list[Optimum]:
    """The search's own extreme, and then those of the rare outcomes that bear on the mean.

    A sample of rare outcomes is right only near the values that it was fitted to, and undercounts
    them elsewhere. So their probability is searched too, as that of a failure is.
    """
    unknowns = Unknowns.of(values.problem, end)
    if not (cube := unknowns.cube).free:
        return [unknowns.restored(Optimum(cube.held))]
    landscape = _Mean(Values(unknowns.problem, job.stream), end, job)
    found = [own := extreme(landscape, cube, landscape.loss, job)]
    if math.isinf(own.slack):
        return [unknowns.restored(own)]
    # A search whose sample saw only zeros there has fitted nothing to the place.
    landscape.fit(own.values)
    for outward in (1, -1):
        rungs = [x for x in landscape.tails.rungs if x.outward == outward and x.chance < _RARE]
        if (size := sum(each.size for each in rungs)) > DEFAULT_PRECISION / 2 * abs(own.value):
            chief, side = max(rungs, key=lambda each: each.size), side_of(end, outward)
            event = passing(landscape.problem, outward, chief.middle)
            rare = find_optimum(event, side, job.stage(f"rung {outward}", 0.7))
            rare = checked(rare, event, side, job.stage(f"check {outward}", 0.5))
            with suppress(OutOfBudgetError):
                found += _moved_to(landscape, cube, own, rare)
            share = size / max(abs(own.value), size)
            found = [_in_doubt(each, rare, side, share, job) for each in found]
    distinct = {tuple(np.round(cube.point(each.values), 2)): each for each in found[::-1]}
    return [unknowns.restored(each) for each in distinct.values()]


def _moved_to(landscape: "_Mean", cube: Cube, own: Optimum, rare: Optimum) -> list[Optimum]:
    """At a rung's extreme: in the parameters that no plain point feels, and in all of them."""
    moved = {index: rare.values[index] for index in cube.free if index in rare.values}
    body = landscape.on_sample(1, Tails(landscape.problem.dimension))
    before = body(own.values)
    unfelt = {i: x for i, x in moved.items() if body({**own.values, i: x}) == before}
    return [replace(own, values={**own.values, **each}) for each in (unfelt, moved)]


def _in_doubt(found: Optimum, rare: Optimum, side: Side, share: float, job: Job) -> Optimum:
    """With what the search of a rung left open, for the `share` of the mean that it bears."""
    if not rare.shortfall:
        return found
    # An interval takes twice the slack, and a probability can fall no further than to zero.
    slack = share * (min(rare.slack, 0.5) if side is Side.LOWER else rare.slack)
    matters = side is Side.UPPER or slack > (job.settings.target or DEFAULT_PRECISION)
    shortfall = found.shortfall or (rare.shortfall if matters else None)
    return replace(found, slack=found.slack + slack, shortfall=shortfall)


class _Mean(Landscape):
    scan_density = 32

    def __init__(self, values: Values, end: End, job: Job) -> None:
        self._values = values
        self.problem, self.end = values.problem, end
        self._job = job
        self._generator = job.stream.generator()
        self._size = int(np.clip(job.budget.room / values.centre.calls_per_box / 2000, 16, 2048))
        self.tails = Tails(values.problem.dimension)
        self._surveyed: set[tuple[float, ...]] = set()
        # Below this size, changes in the mean count as they are rather than as shares of it.
        self._floor = 0.0

    def loss(self, mean: float) -> float:
        return self.end * math.asinh(mean / self._floor)

    def hints(self, cube: Cube) -> list[ParameterValues]:
        """It gives none, but surveys the envelope's tails, which hold those at any values."""
        problem = self.problem
        if problem.dimension and problem.affords_checks:
            envelope = problem.variant(relax=True).fixing(cube.values(cube.centre))
            # Searching or bisecting every box would cost far more than a hint is worth.
            if envelope.problem.searched_envelopes or not problem.range.is_direct(envelope.wide):
                envelope = problem.fixing(cube.values(cube.centre))
            for outward in (1, -1):
                job = self._job.stage(f"envelope {outward}", 0.2)
                self.tails.survey(self._values, envelope, End(-outward), outward, job)
        return []

    def fit(self, values: ParameterValues) -> None:
        """What is common in the envelope can be rare at each value, as an island that moves is."""
        problem = self.problem
        instance, cheap = problem.fixing(values), problem.dimension and problem.affords_checks
        if cheap and len(self._surveyed) < 2 and instance.values not in self._surveyed:
            self._surveyed.add(instance.values)
            for outward in (1, -1):
                job = self._job.stage(f"tail {outward} {len(self._surveyed)}", 0.3)
                self.tails.survey(self._values, instance, self.end, outward, job)

    visit = fit

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        return self.on_sample(multiple, self.tails)

    def on_sample(self, multiple: int, tails: Tails) -> Callable[[ParameterValues], float]:
        problem, generator = self.problem, self._generator
        count = self._size * multiple**2 if problem.dimension else 1
        normals = to_normal(ShiftedSobol(problem.dimension, 1, generator).next(min(count, 2**16)))
        normals, weights = tails.sample(normals, 1, generator)
        counted = weights > WEIGHTLESS
        normals, weights = normals[:, counted], weights[counted] / weights.sum()

        def mean(values: ParameterValues) -> float:
            found = self._values.at(problem.fixing(values), normals, self.end, self._job.budget)
            if not np.isfinite(sample := found.enclosing).all():
                self._floor = self._floor or 1.0
                return -self.end * math.inf
            if not self._floor:
                up, down = weights @ np.maximum(sample, 0), weights @ np.maximum(-sample, 0)
                self._floor = max(0.2 * min(up, down), 1e-6 * (up + down), 1e-100)
            return float(weights @ sample)

        return mean
