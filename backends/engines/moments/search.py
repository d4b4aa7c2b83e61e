"""The distributions at which one bound is reached."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import RunError, Stop
from imprel.backends.core.estimate import Job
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
    boxes_of,
)
from imprel.backends.engines.moments.interval_moments import best_response
from imprel.backends.engines.moments.joint_gain import JointGain
from imprel.backends.engines.moments.moments import PreciseMoments
from imprel.backends.engines.moments.program import Extremal
from imprel.backends.engines.moments.sampler import FragilitySampler, SampleMean, average_gain
from imprel.backends.engines.moments.starts import MOST_SAMPLES, JointSearch
from imprel.backends.engines.others import Sample
from imprel.compiler.arrays import Floats

# Small, since each trial of the search evaluates the sample at every node.
_PILOT = 2048
# At the default precision. Every node of the final curves costs this many calls.
_MOST_SAMPLES = 2**17
# An adaptation makes up to four surveys, so these allow for all that the sampler takes.
MOST_ADAPTATIONS = 4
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


@dataclass(frozen=True)
class Candidate:
    precise: Mapping[int, PreciseMoments]
    choice: Choice
    gain: float = -math.inf
    # The last program of each variable, and its curve.
    responses: Mapping[int, tuple[Extremal, GainCurve]] = field(default_factory=dict)


class DistributionSearch:
    """`best` always holds the best so far, in case the budget runs out."""

    def __init__(
        self,
        goal: Goal,
        instance: Instance,
        sampler: FragilitySampler,
        job: Job,
        outer: bool = False,
    ) -> None:
        self.goal, self.instance, self.sampler = goal, instance, sampler
        ranges = goal.problem.model.argument_ranges(instance.fixed)
        central = {at: PreciseMoments.central(x.moments(ranges)) for at, x in goal.laws.items()}
        self._central = {at: moments for at, moments in central.items() if moments}
        self.is_possible = len(self._central) == len(central)
        self.best: Candidate | None = None
        # The best candidate's gain on the sample that the programs used.
        self.average: SampleMean | None = None
        self.samples = 0
        # Why some starts went untried.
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

    @property
    def pilot(self) -> int:
        return int(min(_PILOT, self._job.budget.room / 2000 / len(self.goal.laws) ** 2))

    def run(self) -> None:
        if not self.is_possible:
            raise RunError("no distribution with the stated moments could be found")
        budget, pilot = self._job.budget, self.pilot
        self._budget = budget.share(0.7)
        try:
            for turn in range(MOST_ADAPTATIONS):
                sample = self.sampler.sample(pilot * (2 if self.sampler.is_shifted else 1))
                found = self._explore_jointly(sample) if self.is_joint else self._first(sample)
                self.best = found
                if not self.adapt(found, sample) or (turn and self._is_nothing(found)):
                    break
        except OutOfBudgetError:
            if self.best is None:
                raise
            self.stop = self._budget.cause
        self._budget = budget
        for _ in range(MOST_ADAPTATIONS):
            assert self.best is not None
            sample = self._large_sample(self.best, pilot)
            if self.is_joint and self.goal.axes:
                self.best = self._polish(self.best, sample)
            else:
                self.best = self._alternate(
                    self.best, sample, self._tolerance, 2 if self.goal.axes else 6
                )
            self.samples = len(sample.weights)
            self.average = average_gain(self.goal, self.instance, self.best.choice, sample, budget)
            if not self.adapt(self.best, sample):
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

    def adapt(self, found: Candidate, sample: Sample) -> bool:
        return self.sampler.adapt(self.instance, found.choice, sample, self._budget)

    def _large_sample(self, found: Candidate, size: int) -> Sample:
        settings, budget = self._job.settings, self._budget
        # Each variable has a curve, at several combinations of the others' atoms.
        copies = len(self.goal.laws) + 2 if self.is_joint else 1
        most = settings.samples or _MOST_SAMPLES * max(DEFAULT_PRECISION / self._target, 1) / copies
        most = min(most, budget.room / 500 / copies)
        size = int(min(8 * size, most) if settings.target else most)
        while True:
            sample = self.sampler.sample(size)
            seen = average_gain(self.goal, self.instance, found.choice, sample, budget)
            if seen.error <= self._target / 3 * seen.size or 2 * size > most:
                return sample
            size *= 2

    def glance(self, sample: Sample, starts: list[Floats]) -> Candidate:
        """A quick best, to compare values of the parameters. It puts its own among the `starts`."""
        if not self.is_joint:
            return self._first(sample, glancing=True)
        search = self._joint_search(sample)
        gain, start = search.glance(self._joint_calls / 40, starts)
        # Coordinates are relative to the moments, so they serve at other values too.
        starts[:] = [start, *starts[:1]]
        return replace(self._at(search, start), gain=max(gain, self.goal.limits[0]))

    def _first(self, sample: Sample, glancing: bool = False) -> Candidate:
        start = Candidate(self._central, {})
        return self._respond(start, min(self._central), sample, None, glancing=glancing)

    @property
    def _is_easy(self) -> bool:
        """A small lower bound is reached with the mass near the means, and is soon found."""
        return self.goal.side is Side.LOWER and isinstance(self.goal, FailureGoal)

    @property
    def _joint_calls(self) -> float:
        return _JOINT_CALLS * min(len(self.goal.laws) / 4, 1) ** 2 / (3 if self._is_easy else 1)

    def _joint_search(self, sample: Sample) -> JointSearch:
        gain = JointGain(self.goal, self.instance, self._central, sample, self._budget)
        return JointSearch(gain, self._generator)

    @staticmethod
    def _at(search: JointSearch, start: Floats) -> Candidate:
        laws = search.gain.distributions(start)
        precise = {at: moments for at, (moments, _) in laws.items()}
        return Candidate(precise, {at: atoms for at, (_, atoms) in laws.items()})

    def _explore_jointly(self, sample: Sample) -> Candidate:
        """For several variables: the alternation from the best starts of a joint search."""
        goal, budget = self.goal, self._budget
        calls = self._joint_calls / (2 if self._starts else 1)
        if budget.room < calls:
            self.stop = Stop.CALLS
        search = self._joint_search(self.sampler.sample(REPLICATES * MOST_SAMPLES))
        most = 1 if self._is_easy and self._starts and goal.axes else _MOST_STARTS
        self._starts = search.run(min(calls, budget.room / 4), self._starts)[:most]
        found: list[Candidate] = []
        for start in self._starts:
            first = self._at(search, start)
            last = self._alternate(first, sample, None, 1 if goal.axes else _MOST_SWEEPS)
            found.append(self._better(first, last, sample) if goal.axes else last)
            self.best = max(found, key=lambda each: each.gain)
            if self._unbeatable:
                break
        assert self.best is not None
        return self.best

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
        moved = self._alternate(
            found, self.sampler.sample(min(_PILOT, len(sample.weights))), 0.1, 1
        )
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
            average_gain(self.goal, self.instance, each.choice, sample, self._budget)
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
        glancing: bool = False,
    ) -> Candidate:
        """One variable's best distribution, given the others. With no tolerance, a rough one.

        If `near`, the nodes are sparse except around the present atoms.
        """
        goal, budget, moments = self.goal, self._budget, found.precise[position]
        others = {at: atoms for at, atoms in found.choice.items() if at != position}
        boxes = boxes_of(sample, goal, self.instance)
        fragility = Fragility(goal, boxes, sample.weights, position, others, budget)
        calls = min(_CALLS_PER_CURVE * (DEFAULT_PRECISION / self._target) ** 2, budget.room / 4)
        most = int(np.clip(calls / max(fragility.cost, 1), 200, self._most_nodes))
        current = found.choice[position].points if position in found.choice else np.zeros(0)
        grid = moments.around(current) if near else moments.grid()
        points = np.union1d(grid, np.clip(current, *moments.stated.support))
        curve = GainCurve(fragility, moments.stated.support, points, most)
        if goal.is_step:
            curve.locate_jumps(moments)
        elif glancing and isinstance(goal, FailureGoal):
            curve.resolve_steep(moments)
        # Nodes alone can miss a narrow band of failure, which would mislead the search.
        trusted = near or fragility.monotone or (not glancing and curve.values.any())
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
        return Candidate(precise, choice, response.primal, responses)
