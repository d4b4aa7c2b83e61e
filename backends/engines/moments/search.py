"""The parameters and distributions at which one bound is reached."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import RunError, Stop
from imprel.backends.core.estimate import Job
from imprel.backends.core.parameters import ParameterSpace
from imprel.backends.core.problem import Instance, Side
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.moments.curve import GainCurve
from imprel.backends.engines.moments.exchange import on_nodes
from imprel.backends.engines.moments.fragility import (
    REPLICATES,
    Choice,
    FailureGoal,
    Fragility,
    Goal,
    Sample,
)
from imprel.backends.engines.moments.interval_moments import best_response
from imprel.backends.engines.moments.joint_gain import JointGain
from imprel.backends.engines.moments.moments import PreciseMoments
from imprel.backends.engines.moments.program import Extremal
from imprel.backends.engines.moments.sampler import FragilitySampler, SampleMean, average_gain
from imprel.backends.engines.moments.starts import MOST_SAMPLES, JointSearch
from imprel.backends.numerics.pattern_search import (
    COARSE,
    FINE,
    Objective,
    Point,
    descend,
    dips,
    scan_points,
)
from imprel.compiler.arrays import Floats

# Small, since each trial of the search evaluates the sample at every node.
_PILOT = 2048
# At the default precision. Every node of the final curves costs this many calls.
_MOST_SAMPLES = 2**17
# An adaptation makes up to four surveys, so these allow for all that the sampler takes.
_MOST_ADAPTATIONS = 4
# From each start. The sweeps end sooner once one gains less than the tolerance.
_MOST_SWEEPS = 4
# These two limit the time for one curve at the default precision. What they cost shows in the gap.
_MOST_NODES = 6000
_CALLS_PER_CURVE = 2e7
# Of the joint search for starts, for four variables or more.
_JOINT_CALLS = 2.4e7
# Of its best starts, this many are improved by the alternation.
_MOST_STARTS = 3
# Of atoms, where each takes a sample. Past this, a distribution with more atoms is turned down.
_MOST_COMBINATIONS = 1000
_IMPOSSIBLE = "no distribution with the stated moments could be found"


@dataclass(frozen=True)
class Candidate:
    # Where the free parameters are in their unit cube.
    point: Point
    precise: Mapping[int, PreciseMoments]
    choice: Choice
    gain: float = -math.inf
    # The last program of each variable, and its curve.
    responses: Mapping[int, tuple[Extremal, GainCurve]] = field(default_factory=dict)


class DistributionSearch:
    """`best` always holds the best so far, in case the budget runs out."""

    def __init__(self, goal: Goal, space: ParameterSpace, job: Job, outer: bool) -> None:
        self.goal = goal
        self.space = space
        self.sampler = FragilitySampler(goal, job.stream.generator())
        self.best: Candidate | None = None
        # The best candidate's gain on the sample that the programs used.
        self.average: SampleMean | None = None
        self.samples = 0
        # Why some starts or parameter values went untried.
        self.stop: Stop | None = None
        self.is_joint = len(goal.laws) > 1
        # The gap of a mean closes slowly, and is the bound's own only for one variable.
        hurried = (outer or self.is_joint) and not isinstance(goal, FailureGoal)
        self._most_nodes = _MOST_NODES // (8 if hurried else 1)
        self._starts: list[Floats] = []
        self._generator = job.stream.branch("starts").generator()
        self._job = job
        self._budget = job.budget
        self._target = job.settings.target or DEFAULT_PRECISION

    def instance(self, point: Point) -> Instance:
        return self.goal.problem.at(self.space.values(point, self.goal.end))

    def run(self) -> None:
        budget = self._job.budget
        pilot = int(min(_PILOT, budget.room / 2000 / len(self.goal.laws) ** 2))
        self._budget = budget.share(0.7)
        try:
            for turn in range(_MOST_ADAPTATIONS):
                sample = self.sampler.draw(pilot * (2 if self.sampler.is_shifted else 1))
                found = self._explore_jointly(sample) if self.is_joint else self._explore(sample)
                if not self._adapt(found, sample) or (turn and self._is_nothing(found)):
                    break
        except OutOfBudgetError:
            if self.best is None:
                raise
            self.stop = self._budget.cause
        self._budget = budget
        for _ in range(_MOST_ADAPTATIONS):
            assert self.best is not None
            sample = self._large_sample(self.best, pilot)
            start = self._resettle(self.best, sample)
            if self.is_joint and self.goal.axes:
                self.best = self._polish(start, sample)
            else:
                self.best = self._alternate(
                    start, sample, self._tolerance, 2 if self.goal.axes else 6
                )
            self.samples = len(sample.weights)
            instance = self.instance(self.best.point)
            self.average = average_gain(self.goal, instance, self.best.choice, sample, budget)
            if not self._adapt(self.best, sample):
                break

    @property
    def _tolerance(self) -> float:
        """The relative gap to aim for."""
        if self.goal.axes:
            return self._target / 2
        return min(self._target, self.goal.exact_gap)

    @property
    def _unbeatable(self) -> bool:
        """Whether the best so far is exact, and already the greatest gain that there can be."""
        if self.best is None or self.goal.axes:
            return False
        return self.best.gain >= self.goal.limits[1] * (1 - 1e-12)

    def _adapt(self, found: Candidate, sample: Sample) -> bool:
        instance = self.instance(found.point)
        return self.sampler.adapt(instance, found.choice, sample, self._budget)

    def _large_sample(self, found: Candidate, size: int) -> Sample:
        settings, budget = self._job.settings, self._budget
        # Each variable has a curve, at several combinations of the others' atoms.
        copies = len(self.goal.laws) + 2 if self.is_joint else 1
        most = settings.samples or _MOST_SAMPLES * max(DEFAULT_PRECISION / self._target, 1) / copies
        most = min(most, budget.room / 500 / copies)
        size = int(min(8 * size, most) if settings.target else most)
        while True:
            sample = self.sampler.draw(size)
            seen = average_gain(self.goal, self.instance(found.point), found.choice, sample, budget)
            if seen.error <= self._target / 3 * seen.size or 2 * size > most:
                return sample
            size *= 2

    def _central_moments(self, point: Point) -> dict[int, PreciseMoments] | None:
        problem = self.goal.problem
        values = self.space.values(point, self.goal.end)
        ranges = problem.model.argument_ranges(dict(zip(problem.searched, values, strict=True)))
        precise = {
            at: PreciseMoments.central(law.moments(ranges)) for at, law in self.goal.laws.items()
        }
        possible = {at: moments for at, moments in precise.items() if moments}
        return possible if len(possible) == len(precise) else None

    def _explore(self, sample: Sample) -> Candidate:
        """For one variable: a search over the free parameters, with a program at each trial."""
        trials: dict[Point, Candidate] = {}

        def loss(point: Point) -> float:
            if (precise := self._central_moments(point)) is None:
                return math.inf
            trial = self._respond(Candidate(point, precise, {}), min(precise), sample, None)
            if self.best is None or (not self.goal.axes and trial.gain > self.best.gain):
                self.best = trial
            trials[point] = trial
            return -trial.gain

        self.best = trials.get(self._best_point(Objective(loss), 32, 3), self.best)
        if self.best is None:
            raise RunError(_IMPOSSIBLE)
        return self.best

    def _best_point(self, objective: Objective, density: int, starts: int) -> Point:
        if not self.space.free:
            objective(())
            return ()
        points, values = scan_points(len(self.space.free), density), []
        for point in points:
            values.append(objective(point))
            if self._unbeatable:
                return point
        for each in dips(points, values, starts):
            descend(objective, each, 1 / 8, COARSE)
        if not self.is_joint:
            descend(objective, objective.best, COARSE, FINE / (1 if self.goal.axes else 8))
        return objective.best

    def _explore_jointly(self, sample: Sample) -> Candidate:
        """For several variables: the alternation from the best starts of a joint search."""
        goal, budget = self.goal, self._budget
        # A small lower bound is reached with the mass near the means, which needs little search.
        easy = goal.side is Side.LOWER and isinstance(goal, FailureGoal)
        calls = _JOINT_CALLS * min(len(goal.laws) / 4, 1) ** 2 / (3 if easy else 1)
        calls /= 2 if self._starts else 1
        if budget.room < calls:
            self.stop = Stop.CALLS
        calls = min(calls, budget.room / 4)
        steering = self.sampler.draw(REPLICATES * MOST_SAMPLES)
        searches: dict[Point, JointSearch] = {}

        def loss(point: Point) -> float:
            if (central := self._central_moments(point)) is None:
                return math.inf
            gain = JointGain(goal, self.instance(point), central, steering, budget)
            search = JointSearch(gain, self._generator)
            searches[point] = search
            if not self.space.free:
                return 0.0
            # The last optimum is a good start, since coordinates are relative to the moments.
            value, start = search.glance(calls / 40, self._starts)
            if value > -min(objective.values.values(), default=math.inf):
                self._starts = [start, *self._starts[:1]]
            return -value

        objective = Objective(loss)
        point = self._best_point(objective, 4, 1)
        if point not in searches:
            raise RunError(_IMPOSSIBLE)
        most = 1 if easy and self._starts and goal.axes else _MOST_STARTS
        self._starts = searches[point].run(calls, self._starts)[:most]
        found: list[Candidate] = []
        for start in self._starts:
            laws = searches[point].gain.distributions(start)
            precise = {at: moments for at, (moments, _) in laws.items()}
            first = Candidate(point, precise, {at: atoms for at, (_, atoms) in laws.items()})
            last = self._alternate(first, sample, None, 1 if goal.axes else _MOST_SWEEPS)
            found.append(self._better(first, last, sample) if goal.axes else last)
            self.best = max(found, key=lambda each: each.gain)
            if self._unbeatable:
                break
        assert self.best is not None
        return self.best

    def _resettle(self, found: Candidate, sample: Sample) -> Candidate:
        """Search the free parameters again on a larger sample, with the other variables fixed."""
        leader, trials = next(iter(found.precise)), {found.point: found}

        def loss(point: Point) -> float:
            if (precise := self._central_moments(point)) is None:
                return math.inf
            if any(
                precise[at].stated != found.precise[at].stated for at in precise if at != leader
            ):
                return math.inf
            moved = Candidate(point, {**found.precise, leader: precise[leader]}, found.choice)
            trials[point] = self._respond(moved, leader, sample, None)
            return -trials[point].gain

        if not (self.space.free and (self.goal.axes or self.is_joint)):
            return found
        size = min(len(sample.weights), 8 * _PILOT)
        sample = self.sampler.draw(size)
        return trials[descend(Objective(loss), found.point, 2 * COARSE, 4 * FINE)]

    def _alternate(
        self, found: Candidate, sample: Sample, tolerance: float | None, sweeps: int
    ) -> Candidate:
        """Wang et al.'s iteration: each variable in turn takes its best distribution."""
        if tolerance is not None:
            found = replace(found, gain=-math.inf, responses={})
        for _ in range(sweeps):
            before = found.gain
            for turn, position in enumerate(found.precise):
                found = self._respond(found, position, sample, tolerance)
                before = found.gain if before == -math.inf and not turn else before
            if not found.gain > before + (tolerance or 1e-3) * abs(found.gain):
                break
        return found

    def _polish(self, found: Candidate, sample: Sample) -> Candidate:
        """Ceilings on a small sample show any narrow band. The large one then places the atoms."""
        if self._is_nothing(found) and self._is_nothing(self._better(found, found, sample)):
            return found
        moved = self._alternate(found, self.sampler.draw(min(_PILOT, len(sample.weights))), 0.1, 1)
        found = moved = self._better(found, moved, sample)
        # Further sweeps would chase the noise of a very small lower bound.
        for _ in range(1 if self._is_nothing(found, 1e-6) else _MOST_SWEEPS):
            for position in found.precise:
                moved = self._respond(moved, position, sample, None, near=True)
            before, found = found.gain, self._better(found, moved, sample)
            if not found.gain > before + self._target * abs(before):
                break
        return found

    def _is_nothing(self, found: Candidate, below: float = 1e-15) -> bool:
        """Whether a lower bound is so near zero that its digits are of no use."""
        return self.is_joint and self.goal.limits[1] == 0 and found.gain > -below

    def _better(self, first: Candidate, last: Candidate, sample: Sample) -> Candidate:
        """Each curve has only a part of the sample for each atom, and can mislead by its noise."""
        gains = [
            average_gain(self.goal, self.instance(each.point), each.choice, sample, self._budget)
            for each in (first, last)
        ]
        if last.gain == math.inf:
            return last
        best = last if gains[1].value >= gains[0].value else first
        return replace(best, gain=max(each.value for each in gains), responses=last.responses)

    def _respond(
        self,
        found: Candidate,
        position: int,
        sample: Sample,
        tolerance: float | None,
        near: bool = False,
    ) -> Candidate:
        """One variable's best distribution, given the others. With no tolerance, a rough one.

        If `near`, the nodes are sparse except around the present atoms.
        """
        goal, budget, moments = self.goal, self._budget, found.precise[position]
        others = {at: atoms for at, atoms in found.choice.items() if at != position}
        boxes = sample.boxes(goal, self.instance(found.point))
        fragility = Fragility(goal, boxes, sample.weights, position, others, budget)
        if tolerance is not None:
            fragility.set_aside_settled_boxes()
        calls = min(_CALLS_PER_CURVE * (DEFAULT_PRECISION / self._target) ** 2, budget.room / 4)
        most = int(np.clip(calls / max(fragility.cost, 1), 200, self._most_nodes))
        current = found.choice[position].points if position in found.choice else np.zeros(0)
        grid = moments.around(current) if near else moments.grid()
        points = np.union1d(grid, np.clip(current, *moments.stated.support))
        curve = GainCurve(fragility, moments.stated.support, points, most)
        if goal.is_step:
            curve.locate_jumps(moments)
        # Nodes alone can miss a narrow band of failure, which would mislead the search.
        trusted = near or fragility.monotone or (not self.space.free and curve.values.any())
        if (
            tolerance is None
            and not goal.is_step
            and trusted
            and (near or not moments.has_intervals)
        ):
            response = on_nodes(curve, moments)
        else:
            # A wide gap leaves the primal close, unless there are other means to compare.
            quick = 0.003 if goal.is_step else 0.05 if moments.has_intervals else 0.3
            response = best_response(curve, moments, tolerance or quick, budget)
        responses = {**found.responses, position: (response, curve)}
        # Curves on different parts of a sample cannot be compared.
        if response.primal < found.gain and not (self.is_joint and goal.axes):
            return replace(found, responses=responses)
        precise = {**found.precise, position: response.moments}
        choice = {**found.choice, position: response.atoms}
        sizes = [math.prod(len(a.points) for a in each.values()) for each in (choice, found.choice)]
        if goal.axes and sizes[0] > max(sizes[1], _MOST_COMBINATIONS):
            return replace(found, responses=responses)
        return Candidate(found.point, precise, choice, response.primal, responses)
