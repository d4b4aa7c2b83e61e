"""Weighted samples of the other variables that serve for every value of the moment variables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from imprel.backends.core.budget import Budget
from imprel.backends.core.estimate import Doubt, Job, total_doubt
from imprel.backends.core.event import Event
from imprel.backends.core.problem import Instance, Side
from imprel.backends.engines.moments.fragility import (
    REPLICATES,
    Choice,
    FailureGoal,
    Goal,
    MeanGoal,
    average,
    boxes_of,
    combinations,
    outcomes,
)
from imprel.backends.engines.others import Others, Sample
from imprel.backends.numerics.intervals import effective_count, replicate_mean
from imprel.backends.structure.states import holding

# A probability is then known to about a fifth, which is enough to choose between atoms.
_ENOUGH_FAILURES = 30


@dataclass(frozen=True)
class SampleMean:
    """The mean gain under a choice of distributions."""

    value: float
    error: float
    margin: float
    # The mean absolute gain.
    size: float
    doubt: Doubt
    # The part of `size` from each combination of atoms.
    parts: Sequence[float]


def average_gain(
    goal: Goal, instance: Instance, choice: Choice, sample: Sample, budget: Budget
) -> SampleMean:
    boxes, weights = boxes_of(sample, goal, instance), sample.weights
    gains, parts, doubts = np.zeros(len(weights)), [], []
    for values, mass in combinations(goal, choice):
        found, doubt = outcomes(goal, boxes, weights, values, budget)
        with np.errstate(invalid="ignore"):
            gains += mass * found
        parts.append(mass * float(average(weights, np.abs(found))))
        doubts.append((mass, doubt))
    value, error, margin = float(average(weights, gains)), 0.0, 0.0
    if goal.axes and math.isfinite(value):
        means = REPLICATES * (weights * gains).reshape(REPLICATES, -1).sum(axis=1)
        usual = np.median(gains) if isinstance(goal, MeanGoal) else 0.0
        mean = replicate_mean(means, grain=float(np.abs(weights * (gains - usual)).max()))
        error, margin = mean.standard_error, mean.margin
    return SampleMean(value, error, margin, sum(parts), total_doubt(doubts), parts)


class FragilitySampler(Others):
    """It aims at the failures that its samples miss, atom by atom."""

    def __init__(self, goal: Goal, job: Job) -> None:
        super().__init__(goal.problem, [goal.problem.variables[at] for at in goal.laws], job)
        self._goal, self._generator = goal, job.stream.generator()
        self._surveyed: set[object] = set()

    def sample(self, size: int) -> Sample:
        return self.draw(size, REPLICATES, self._generator)

    def aim_at_regions(self, instance: Instance, budget: Budget) -> None:
        for region in self._goal.regions:
            rough = FailureGoal(region, Side.UPPER).rough.fixing(instance.fixed)
            self.aim(Event(rough, Side.UPPER, budget), self._generator)

    def adapt(self, instance: Instance, choice: Choice, sample: Sample, budget: Budget) -> bool:
        """Add components for failures that the sample misses. True if any were added."""
        goal = self._goal
        if isinstance(goal, MeanGoal) or not goal.axes:
            return False
        boxes, total, unseen = boxes_of(sample, goal, instance), 0.0, []
        for values, mass in combinations(goal, choice):
            hits = sample.weights * np.abs(outcomes(goal, boxes, sample.weights, values, budget)[0])
            total += mass * hits.sum()
            count = effective_count(hits) if hits.any() else 0.0
            if count < _ENOUGH_FAILURES:
                doubt = hits.sum() / math.sqrt(count) if count >= 3 else hits.sum() + 3 / len(hits)
                unseen.append((mass * doubt, values))
        wanted = [
            values
            for possible, values in sorted(unseen, key=lambda pair: -pair[0])[:3]
            if possible > 0.15 * total
        ]
        # With hardly any failures, survey the p-box relaxation too: it reaches beyond the atoms.
        if wanted and total * len(sample.weights) < _ENOUGH_FAILURES / 3:
            wanted.insert(0, {})
        return sum(self._survey(instance, values, budget) for values in wanted) > 0

    def _survey(self, instance: Instance, values: Mapping[int, float], budget: Budget) -> bool:
        """With the moment variables at these values, or with none given, anywhere."""
        goal, key = self._goal, (instance.values, *values.values())
        if key in self._surveyed:
            return False
        self._surveyed.add(key)
        by_index = {goal.problem.variables[at]: (x, x) for at, x in values.items()}
        held = holding(instance, by_index) if values else goal.rough.at(instance.values)
        return self.aim(Event(held, goal.side, budget), self._generator)
