"""The parameter values at which a probability of failure is least or greatest.

A scan on one wide sample finds the promising parts of the parameter space. Importance sampling on
common random numbers then makes the probability a fixed function to descend. The proposal is
refitted at each optimum and the descent repeated on fresh numbers, until it gains nothing more.
"""

import math
from dataclasses import dataclass, replace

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
from imprel.backends.problem import Instance, Problem, Side
from imprel.backends.sampling import regions
from imprel.backends.sampling.certificate import if_impossible, proved_ceiling
from imprel.backends.sampling.estimate import Estimate, Job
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
from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.model import Parameter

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
    # The probability that the search saw there.
    expected: float = math.inf

    def checked_against(self, estimate: Estimate) -> "Optimum":
        """The final estimate looks harder, and may find failures that the search never saw."""
        if estimate.ci[0] <= 1.5 * self.expected:
            return self
        shortfall = "the search over the parameters missed a region of failure; try `relax`"
        return replace(self, slack=math.inf, shortfall=shortfall)


def find_optimum(problem: Problem, space: ParameterSpace, side: Side, job: Job) -> Optimum:
    if not space.free:
        return Optimum(space.values((), side.end))
    search = _Search(problem, space, side, job)
    try:
        slack, shortfall = search.run(), None
        if slack is None:
            return _without_failures(problem, space.values(search.best, side.end), side)
        if search.last_gain > 2 * (job.settings.target or DEFAULT_PRECISION):
            shortfall = "the search over the parameters did not settle"
    except OutOfBudgetError:
        slack, shortfall = (
            math.inf,
            f"the search over the parameters stopped early: {job.budget.cause}",
        )
    return Optimum(
        space.values(search.best, side.end), slack, shortfall, expected=search.probability
    )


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
        self.last_gain = 0.0
        self.probability = math.inf
        self._effort = min(job.budget.room / cost, 1.0)

    def run(self) -> float | None:
        """How far it may still be from the extreme, or None if nothing failed anywhere."""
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
        rivals = descend_coarsely(objective, anchors[:most]) + anchors[most:]
        self.best = objective.best
        for round_ in range(_MOST_ROUNDS):
            pooled = self._fitted(pooled)
            objective = self._objective(pooled, 2 ** (round_ + 1))
            rivals.append(self.best)
            before, start = objective(self.best), min(reversed(rivals), key=objective)
            self.best = descend(objective, start, 2 * COARSE, COARSE / 2, flat=2 * self._target)
            self.last_gain = math.expm1(min(before - objective(self.best), 50))
            self.probability = math.exp(self._sign * objective(self.best))
            if self.last_gain <= self._target / 2:
                break
        # A step that changes little can still leave a little, wherever the optimum is interior.
        return self.last_gain + sum(0 < each < 1 for each in self.best) * self._target / 10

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
        size = self._size(160)
        normals = self._generator.standard_normal((self._problem.dimension, 2 * size))
        centre = self._event(self.best)
        enough = (each for each in regions.WIDTHS if centre.fails(each * normals).mean() >= 0.15)
        width = next(enough, None)
        sample = np.hstack([(width or 4.0) * normals, normals[:, :size]])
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
        # Where little fails at any width both signs are weak, so a few corners join them.
        corners = points[1:5] if width is None else []
        found = dips(points, by_share) + dips(points, by_slope, most=2)
        return list(dict.fromkeys([*found, *self._zoom(sample), points[0], *corners]))

    def _zoom(self, wide: Floats) -> list[Point]:
        """Halve parameters by the range of the limit state over them, which sees any narrow dip."""
        problem, free = self._problem, self._space.free
        event = self._event(self.best)
        wanted = [] if problem.range.opaque else _finer_than_a_scan(event.instance)
        axes = {
            at: free.index(each) for at in wanted if (each := problem.model.parameters[at]) in free
        }
        if not axes:
            return []
        normals = wide[:, np.argsort(np.abs(event.margin(wide)))[:8]]
        cells = dict.fromkeys(axes, (0.0, 1.0))

        def score(trial: dict[int, Ends]) -> float:
            ranges = {index: _part_of(free[axes[index]], shares) for index, shares in trial.items()}
            margins = Event(event.instance.over(ranges), self._side, self._budget).margin(normals)
            return self._side.end * float(np.clip(margins, -1e300, 1e300).mean())

        for index in list(axes) * (20 if len(axes) <= 4 else 4):
            low, high = cells[index]
            halves = ((low, (low + high) / 2), ((low + high) / 2, high))
            cells = min(({**cells, index: half} for half in halves), key=score)
        middles = {axes[index]: sum(cell) / 2 for index, cell in cells.items()}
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
            return self._sign * math.log(max(float(weights @ chances) / len(weights), 1e-300))

        return Objective(log_probability)


def _finer_than_a_scan(instance: Instance) -> list[int]:
    """The parameters of the formula, and those that move a law by many times its own spread."""
    problem = instance.problem
    found = set(problem.formula_parameters)
    for index, envelope, law in zip(
        problem.variables, problem.envelopes, instance.laws, strict=True
    ):
        # An envelope that needs a search is too slow to make again and again.
        if index in problem.searched_variables and envelope.proved:
            (low, high), (own_low, own_high) = (
                each.cut(np.array([-1.0, 1.0])) for each in (envelope, law)
            )
            if high[1] - low[0] > 8 * (own_high[1] - own_low[0]):
                found |= problem.model.parameters_in(problem.model.variables[index].law.nodes)
    return sorted(found)


def _part_of(parameter: Parameter, shares: Ends) -> Ends:
    low, high = (parameter.low + each * (parameter.high - parameter.low) for each in shares)
    return low, high
