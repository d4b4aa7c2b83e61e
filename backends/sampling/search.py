"""The parameter values at which a probability of failure is least or greatest.

A scan on one wide sample finds the promising parts of the parameter space. Importance sampling on
common random numbers then makes the probability a fixed function to descend. The proposal is
refitted at each optimum and the descent repeated on fresh numbers, until it gains nothing more.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from imprel.backends.budget import OutOfBudgetError
from imprel.backends.optimise import (
    COARSE,
    Objective,
    Point,
    descend,
    descend_coarsely,
    dips,
    scan_points,
)
from imprel.backends.parameters import ParameterSpace
from imprel.backends.problem import Problem, Side
from imprel.backends.ranges.base import GUIDE, Boxes
from imprel.backends.sampling import regions
from imprel.backends.sampling.certificate import if_impossible, proved_ceiling
from imprel.backends.sampling.estimate import Job
from imprel.backends.sampling.event import Event
from imprel.backends.sampling.lines import crossings
from imprel.backends.sampling.mixture import Mixture
from imprel.backends.sampling.points import ShiftedSobol
from imprel.backends.sampling.proposal import (
    Proposal,
    Space,
    adapt,
    first_proposal,
    survey,
    unit_mixture,
)
from imprel.backends.settings import DEFAULT_PRECISION
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.enclosure import interval

_MOST_ROUNDS = 5
_CALLS_AT_FULL_EFFORT = 3_000_000


@dataclass(frozen=True)
class Optimum:
    values: tuple[float, ...]
    # The relative gain of the last descent: about how far from the extreme it may still be.
    slack: float = 0.0
    shortfall: str | None = None
    # What the bound is proved to stay below, where the search gives no idea.
    ceiling: float = 1.0


def find_optimum(problem: Problem, space: ParameterSpace, side: Side, job: Job) -> Optimum:
    if not space.free:
        return Optimum(space.values((), side.end))
    search = _Search(problem, space, side, job)
    try:
        slack, shortfall = search.run(), None
        if slack is None:
            return _without_failures(problem, space.values(search.best, side.end), side)
        if slack > 2 * (job.settings.target or DEFAULT_PRECISION):
            shortfall = "the search over the parameters did not settle"
    except OutOfBudgetError:
        slack, shortfall = (
            math.inf,
            f"the search over the parameters stopped early: {job.budget.cause}",
        )
    return Optimum(space.values(search.best, side.end), slack, shortfall)


def _without_failures(problem: Problem, values: tuple[float, ...], side: Side) -> Optimum:
    """One value at which nothing fails settles the lower bound, but not the upper."""
    envelope = problem.variant(relax=True).anywhere
    if side is Side.LOWER or if_impossible(envelope, side):
        return Optimum(values)
    shortfall = "nothing failed at the parameter values tried, but others are not ruled out"
    return Optimum(values, math.inf, shortfall, proved_ceiling(envelope, side))


class _Search:
    def __init__(self, problem: Problem, space: ParameterSpace, side: Side, job: Job) -> None:
        self._problem = problem
        self._space = space
        self._side = side
        self._budget = job.budget
        self._generator = job.stream.generator()
        self._target = min(job.settings.target or DEFAULT_PRECISION, DEFAULT_PRECISION)
        # Minimising the logarithm times this makes the probability extreme.
        self._sign = -1 if side is Side.UPPER else 1
        self.best: Point = (0.5,) * len(space.free)
        cost = self._event(self.best).instance.calls_per_box * _CALLS_AT_FULL_EFFORT
        self._effort = min(job.budget.room / cost, 1.0)

    def run(self) -> float | None:
        """The last gain, or None if nothing failed anywhere."""
        anchors = self._scan()
        centres: list[Floats] = []
        for anchor in anchors:
            centres.append(self._design_points(anchor, centres))
        pooled = self._pooled(anchors[0], centres)
        if pooled is None:
            return None
        objective = self._objective(pooled, 1)
        anchors.sort(key=objective)
        self.best = anchors[0]
        most = 4 if len(self.best) <= 8 else 2
        rivals = [descend_coarsely(objective, start) for start in anchors[:most]] + anchors[most:]
        self.best = objective.best
        gain = 0.0
        for round_ in range(_MOST_ROUNDS):
            pooled = self._fitted(pooled)
            objective = self._objective(pooled, 2 ** (round_ + 1))
            rivals.append(self.best)
            before, start = objective(self.best), min(reversed(rivals), key=objective)
            self.best = descend(objective, start, 2 * COARSE, COARSE / 2, flat=2 * self._target)
            gain = math.expm1(min(before - objective(self.best), 50))
            if gain <= self._target / 3:
                break
        return gain

    def _event(self, point: Point) -> Event:
        instance = self._problem.at(self._space.values(point, self._side.end))
        return Event(instance, self._side, self._budget)

    def _size(self, full: int) -> int:
        return max(int(full * self._effort), 32)

    def _scan(self) -> list[Point]:
        """Points worth a closer look, by two signs that different limit states mislead.

        One is the share of a wide sample that fails, which a small region of failure inverts. The
        other is how near a plain sample comes to failing, which a cliff hides.
        """
        size = self._size(256)
        normals = self._generator.standard_normal((self._problem.dimension, 2 * size))
        centre = self._event(self.best)
        width = next(
            (each for each in regions.WIDTHS if centre.fails(each * normals).mean() >= 0.15), 4.0
        )
        sample = np.hstack([width * normals, normals[:, :size]])
        points = scan_points(len(self.best), 64 if self._effort > 0.1 else 8)
        by_share, by_slope = [], []
        for point in points:
            margins = self._event(point).margin(sample).clip(-1e150, 1e150)
            low, middle = np.sort(margins[-size:])[[size // 10, size // 2]]
            nearness = -math.atan2(middle, middle - low)
            by_slope.append(self._sign * nearness)
            by_share.append(self._sign * (np.count_nonzero(margins[:-size] <= 0) + nearness / 4))
            if by_share[-1] == min(by_share):
                self.best = point
        corners = points[1 : 1 + 2 ** len(self.best)] if len(self.best) <= 2 else []
        found = dips(points, by_share) + dips(points, by_slope, most=2)
        return list(dict.fromkeys([*found, *self._zoom(sample), points[0], *corners]))

    def _zoom(self, wide: Floats) -> list[Point]:
        """Halve the formula's parameters by its range over them, which sees any narrow dip."""
        problem, free = self._problem, self._space.free
        first = len(problem.variables)
        parameters = [problem.model.parameters[index] for index in problem.formula_parameters]
        axes = {first + at: free.index(each) for at, each in enumerate(parameters) if each in free}
        if not axes or problem.range.opaque:
            return []
        event = self._event(self.best)
        boxes = event.instance.boxes(wide[:, np.argsort(np.abs(event.margin(wide)))[:8]])
        cells = dict.fromkeys(axes, (0.0, 1.0))

        def score(trial: dict[int, tuple[float, float]]) -> float:
            sides = list(boxes.sides)
            for position, shares in trial.items():
                each = free[axes[position]]
                sides[position] = interval(
                    *(each.low + at * (each.high - each.low) for at in shares)
                )
            self._budget.require(boxes.count)
            found = problem.range.extremes(Boxes(sides, boxes.count), self._side.end, GUIDE)
            self._budget.charge(found.calls)
            return self._side.end * float(np.clip(found.attained, -1e300, 1e300).mean())

        for position in list(axes) * (16 if len(axes) <= 4 else 4):
            low, high = cells[position]
            halves = ((low, (low + high) / 2), ((low + high) / 2, high))
            cells = min(({**cells, position: half} for half in halves), key=score)
        middles = {axes[position]: sum(cell) / 2 for position, cell in cells.items()}
        return [tuple(middles.get(axis, value) for axis, value in enumerate(self.best))]

    def _design_points(self, point: Point, known: list[Floats]) -> Floats:
        """Those that are not much like the known ones."""
        event = self._event(point)
        failures = regions.wide_failures(event, self._size(256), self._generator)
        if failures.shape[1] < 4:
            return survey(event, self._size(512), self._generator).centres
        if known and (centres := np.hstack(known)).size:
            failures = failures[:, ~regions.explained_by(event, centres, failures, leeway=0.8)]
        return regions.design_points(event, failures, 1.0, self._generator, rounds=1)

    def _pooled(self, point: Point, centres: list[Floats]) -> Proposal | None:
        centres = [each for each in centres if each.size]
        if not centres:
            return None
        space = Space.around(self._event(point), np.hstack([each[:, :1] for each in centres]))
        return Proposal(space, Mixture.blend(*((unit_mixture(space, each), 1) for each in centres)))

    def _fitted(self, pooled: Proposal) -> Proposal:
        """A proposal made for the best point, which still covers what was found elsewhere."""
        event = self._event(self.best)
        size = self._size(512 * min(1 + event.dimension // 8, 8))
        found = survey(event, size, self._generator)
        if not found.centres.size:
            return pooled
        fresh = adapt(event, first_proposal(event, found), size, self._generator)
        known = pooled.space.embed(pooled.mixture.means.T, pooled.space.distance)
        elsewhere = Mixture.at(fresh.space.project(known), pooled.mixture.shares)
        return Proposal(fresh.space, Mixture.blend((fresh.mixture, 0.8), (elsewhere, 0.2)))

    def _objective(self, proposal: Proposal, multiple: int) -> Objective:
        space, dimension = proposal.space, proposal.mixture.dimension
        size = (8192 if space.direction is None else 512) * multiple
        size *= 2 ** min(round(math.log2(DEFAULT_PRECISION / self._target)), 4)
        uniforms = ShiftedSobol(dimension + 1, 1, self._generator).next(self._size(size))
        points, weights = proposal.draw(uniforms)
        origins = space.embed(points)
        guesses, slopes = np.full(len(weights), space.distance), np.full(len(weights), np.nan)

        def log_probability(point: Point) -> float:
            event = self._event(point)
            if space.direction is None:
                chances = event.fails(points).astype(float)
            else:
                guesses[:] = crossings(event, origins, space.direction, guesses, 1e-3, slopes)[0]
                chances = special.ndtr(-guesses)
            return self._sign * math.log(max(float(weights @ chances), 1e-300))

        return Objective(log_probability)
