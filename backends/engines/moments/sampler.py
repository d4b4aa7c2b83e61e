"""Weighted samples of the other variables that serve for every value of the moment variables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from imprel.backends.core.boxes import Boxes
from imprel.backends.core.budget import Budget
from imprel.backends.core.estimate import Doubt
from imprel.backends.core.event import Event
from imprel.backends.core.problem import Instance
from imprel.backends.engines.failure_density import failure_density
from imprel.backends.engines.moments.fragility import (
    REPLICATES,
    Choice,
    Goal,
    MeanGoal,
    Sample,
    at_points,
    average,
    combinations,
    holding,
    outcomes,
    total_doubt,
)
from imprel.backends.numerics.intervals import effective_count, replicate_mean
from imprel.backends.numerics.mixture import Component, Mixture
from imprel.backends.numerics.points import ShiftedSobol, to_normal

# A probability is then known to about a fifth, which is enough to choose between atoms.
_ENOUGH_FAILURES = 30
# Each is a subset simulation, and thins the share of the sample that the others get.
_MOST_SURVEYS = 12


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
    boxes, weights = sample.boxes(goal, instance), sample.weights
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


class FragilitySampler:
    """Standard normal at first, and an importance sampler once failure proves too rare."""

    def __init__(self, goal: Goal, generator: np.random.Generator) -> None:
        self._goal = goal
        self._generator = generator
        self._parts: list[Mixture] = []
        self._surveyed: set[object] = set()

    @property
    def is_shifted(self) -> bool:
        return bool(self._parts)

    def draw(self, size: int) -> Sample:
        dimension, each = len(self._goal.axes), max(size // REPLICATES, 1)
        if not dimension:
            return Sample(np.zeros((0, 1)), np.ones(1))
        uniforms = ShiftedSobol(dimension + 1, REPLICATES, self._generator).next(each)
        count = uniforms.shape[1]
        if not self._parts:
            return Sample(to_normal(uniforms[:-1]), np.full(count, 1 / count))
        plain = Mixture([Component(np.zeros(dimension))], [1])
        # Later parts get more weight, since they were made for better distributions.
        shares = np.arange(1.0, len(self._parts) + 1)
        parts = zip(self._parts, 0.75 * shares / shares.sum(), strict=True)
        mixture = Mixture.blend((plain, 0.25), *parts).guarded()
        normals = mixture.draw(uniforms[0], to_normal(uniforms[1:]))
        return Sample(normals, mixture.weights(normals) / count)

    def adapt(self, instance: Instance, choice: Choice, sample: Sample, budget: Budget) -> bool:
        """Add components for failures that the sample misses. True if any were added."""
        goal = self._goal
        if isinstance(goal, MeanGoal) or not goal.axes:
            return False
        boxes, total, unseen = sample.boxes(goal, instance), 0.0, []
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
            if len(choice) > 1 and goal.sign > 0:
                wanted.append(_nearest_to_failing(goal, boxes, [v for _, v in unseen], budget))
        return sum(self._survey(instance, values, budget) for values in wanted) > 0

    def _survey(self, instance: Instance, values: Mapping[int, float], budget: Budget) -> bool:
        """With the moment variables at these values, or with none given, anywhere."""
        goal, key = self._goal, (instance.values, *values.values())
        if key in self._surveyed or len(self._parts) >= _MOST_SURVEYS:
            return False
        self._surveyed.add(key)
        held = holding(instance, values) if values else goal.rough.at(instance.values)
        axes = range(held.dimension) if values else goal.axes
        found = failure_density(Event(held, goal.side, budget), list(axes), self._generator)
        self._parts += [found] if found else []
        return found is not None


def _nearest_to_failing(
    goal: Goal, boxes: Boxes, rows: Sequence[dict[int, float]], budget: Budget
) -> dict[int, float]:
    """A combination of atoms with little mass can matter more than all the likely ones."""
    values = {at: np.array([row[at] for row in rows]) for at in rows[0]}
    chunks = at_points(goal, goal.problem, boxes, values, budget)
    return rows[int(np.concatenate([margins.min(axis=1) for _, _, margins in chunks]).argmin())]
