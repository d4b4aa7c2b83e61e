"""The failure probability, or the mean, given the value of one moment variable."""

import abc
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, TypeAlias

import numpy as np

from imprel.backends.core.boxes import SIGN, Accuracy, Boxes, End, Extremes, Range
from imprel.backends.core.budget import Budget
from imprel.backends.core.estimate import Doubt, Estimate, Job, total_doubt
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.engines.base.engine import Engine, Query
from imprel.backends.engines.moments.moments import Atoms
from imprel.backends.engines.others import Sample
from imprel.backends.structure.parts import Structure
from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.expressions.enclosure import point
from imprel.compiler.laws import MomentsLaw

# In one part. The atoms of all the others are enumerated, so the cost grows as a power of this.
MOST_TOGETHER = 6

# A distribution for each moment variable, by its position among the problem's inputs.
Choice: TypeAlias = Mapping[int, Atoms]

# Boxes in one call: enough to hide NumPy's overhead, and few enough to stay in the cache.
_CHUNK = 2**14
# Few are needed, since the exchange method splits any cell whose ceiling is too loose.
_CELL_BISECTIONS = 4
# Enough for a standard error from their scatter, and a power of two, as Sobol points need.
REPLICATES = 16
# However many combinations the other variables' atoms make, they share this many samples.
_SHARED_SAMPLES = 4
# With this many failure modes, they are not split any further.
_ENOUGH_MODES = 32


def moment_laws(problem: Problem) -> dict[int, MomentsLaw]:
    """Those whose distribution a program can choose, by position among the problem's inputs."""
    ranges, found = problem.model.argument_ranges({}), {}
    for position, index in enumerate(problem.variables):
        law = problem.model.variables[index].law
        if not (isinstance(law, MomentsLaw) and index in problem.axes):
            continue
        if not law.moments(ranges).unbounded_moment:
            found[position] = law
    return found


@dataclass(frozen=True)
class Goal(abc.ABC):
    """One bound, posed as a maximum. The *gain* is what is averaged, times `sign`."""

    problem: Problem
    side: Side
    # As those of a `Query`.
    regions: tuple[Problem, ...] = ()
    scale: float = 0.0
    # The relative gap to aim for when nothing is sampled.
    exact_gap: ClassVar[float]
    # The range of what is averaged, and whether it rises (1) or falls (-1) with the quantity.
    span: ClassVar[Ends]
    direction: ClassVar[int]

    @property
    def sign(self) -> int:
        return 1 if self.side is Side.UPPER else -1

    @cached_property
    def laws(self) -> dict[int, MomentsLaw]:
        return moment_laws(self.problem)

    @cached_property
    def axes(self) -> list[int]:
        """The axes of standard normal space that are sampled: all but the moment variables'."""
        own = {self.problem.axes[self.problem.variables[position]] for position in self.laws}
        return [axis for axis in range(self.problem.dimension) if axis not in own]

    @cached_property
    def rough(self) -> Problem:
        # No bisection settles a cell that the edge of a region crosses.
        return self.problem.variant(bisections=1 if self.regions else _CELL_BISECTIONS)

    @cached_property
    def modes(self) -> list[Problem]:
        """Parts of the quantity, each of which is a way to gain."""
        return []

    @property
    def is_step(self) -> bool:
        """Whether the gain is 0 or 1 at each value of the moment variables."""
        return isinstance(self, FailureGoal) and not self.axes

    @property
    def negligible(self) -> float:
        """A combination of atoms with this little mass is not sampled, and goes in the interval."""
        return 1e-30 if isinstance(self, FailureGoal) and self.axes else 0.0

    @property
    def limits(self) -> Ends:
        """The least and the greatest gain that there can be."""
        least, most = sorted(self.sign * each + 0.0 for each in self.span)
        return least, most

    @property
    def end(self) -> End:
        return End(-self.direction * self.side.end)

    def in_gain(self, found: Estimate) -> Estimate:
        """An estimate of the quantity as one of the gain, and the reverse."""
        low, high = sorted(self.sign * end for end in found.ci)
        return replace(found, value=self.sign * found.value, ci=(low, high))

    @abc.abstractmethod
    def asked_of(self, engine: Engine, instance: Instance, job: Job) -> Estimate:
        """The same bound for an instance in which nothing is left to choose."""

    @abc.abstractmethod
    def gains(self, range_: Range, boxes: Boxes, budget: Budget) -> tuple[Floats, Extremes]: ...


class FailureGoal(Goal):
    exact_gap, span, direction = 1e-6, (0.0, 1.0), -1

    @cached_property
    def modes(self) -> list[Problem]:
        """The lower bound gains where the system is safe: in the modes of the opposite event."""
        upper = self.side is Side.UPPER
        event = self.problem if upper else self.problem.shifted(-1, 0.0)
        parts = Structure.of(event, Side.UPPER).root.modes
        while len(parts) < _ENOUGH_MODES and any(each.modes for each in parts):
            finer = [mode for each in parts for mode in each.modes or [each]]
            if len(finer) > 2 * _ENOUGH_MODES:
                break
            parts = finer
        return [each.problem if upper else each.problem.shifted(-1, 0.0) for each in parts]

    def asked_of(self, engine: Engine, instance: Instance, job: Job) -> Estimate:
        return engine.probability(instance, [self.side], job)[self.side]

    def gains(self, range_: Range, boxes: Boxes, budget: Budget) -> tuple[Floats, Extremes]:
        found = _extremes(range_, boxes, self.end, SIGN, budget)
        return self.sign * ((found.margin <= 0) * 1.0), found


class MeanGoal(Goal):
    exact_gap, span, direction = 1e-4, (-math.inf, math.inf), 1

    def asked_of(self, engine: Engine, instance: Instance, job: Job) -> Estimate:
        return engine.mean(Query(instance, self.side, self.regions, self.scale), job)

    def gains(self, range_: Range, boxes: Boxes, budget: Budget) -> tuple[Floats, Extremes]:
        found = _extremes(range_, boxes, self.end, Accuracy(1e-4 if self.axes else 1e-7), budget)
        return self.sign * found.enclosing, found


def head(sample: Sample, count: int) -> Sample:
    """From the first replicate alone: more even, where no standard error is needed."""
    size = len(sample.weights)
    count = min(count, max(size // REPLICATES, 1))
    return Sample(sample.normals[:, :count], sample.weights[:count] * size / count)


def boxes_of(sample: Sample, goal: Goal, instance: Instance) -> Boxes:
    boxes = instance.boxes(sample.normals)
    sides = [point(0.0) if at in goal.laws else each for at, each in enumerate(boxes.sides)]
    return Boxes(sides, boxes.count)


def combinations(goal: Goal, choice: Choice) -> Iterator[tuple[dict[int, float], float]]:
    """Each way to take one atom of every distribution, with its mass, unless that is negligible."""
    pairs = [
        zip(each.points.tolist(), each.masses.tolist(), strict=True) for each in choice.values()
    ]
    for taken in itertools.product(*pairs):
        mass = math.prod(mass for _, mass in taken)
        if mass > goal.negligible or len(choice) < 2:
            yield dict(zip(choice, (point for point, _ in taken), strict=True)), mass


def _crossed(boxes: Boxes, columns: Mapping[int, Intervals], count: int) -> Boxes:
    """All the boxes again for each of `count` values of some inputs."""
    repeated = boxes if count == 1 else boxes.take(np.tile(np.arange(boxes.count), count))
    sides = list(repeated.sides)
    for position, (low, high) in columns.items():
        ends = [each[0] if count == 1 else np.repeat(each, boxes.count) for each in (low, high)]
        sides[position] = (ends[0], ends[0] if low is high else ends[1])
    return Boxes(sides, boxes.count * count)


def _at_values(boxes: Boxes, rows: Sequence[Mapping[int, float]]) -> Boxes:
    columns = {at: point(np.array([row[at] for row in rows])) for at in rows[0]}
    return _crossed(boxes, columns, len(rows))


def _in_chunks(boxes: Boxes) -> list[Boxes]:
    starts = range(0, boxes.count, _CHUNK)
    return [boxes.take(np.arange(at, min(at + _CHUNK, boxes.count))) for at in starts]


def _extremes(
    range_: Range, boxes: Boxes, end: End, accuracy: Accuracy, budget: Budget
) -> Extremes:
    budget.require(boxes.count)
    found = range_.extremes(boxes, end, accuracy)
    budget.charge(found.calls)
    return found


def outcomes(
    goal: Goal, boxes: Boxes, weights: Floats, values: Mapping[int, float], budget: Budget
) -> tuple[Floats, Doubt]:
    """The gain in each box with the moment variables at these values, and what is in doubt."""
    gains, doubts = [], []
    for index, chunk in enumerate(_in_chunks(_at_values(boxes, [values]))):
        part, found = goal.gains(goal.problem.range, chunk, budget)
        own = weights[index * _CHUNK :][:_CHUNK]
        flags = (found.undefined, found.undecided if isinstance(goal, FailureGoal) else None)
        undefined, undecided = (0.0 if each is None else float(own @ each) for each in flags)
        gains.append(part)
        doubts.append((1.0, Doubt(undefined, undecided, found.witness)))
    return np.concatenate(gains), total_doubt(doubts)


def at_points(
    goal: Goal, problem: Problem, boxes: Boxes, values: Mapping[int, Floats], budget: Budget
) -> Iterator[tuple[slice, Floats, Floats]]:
    """In chunks of points, with a row for each: every box's gain, and how near it is to gaining."""
    places = [goal.problem.inputs.index(node) for node in problem.inputs]
    boxes = Boxes([boxes.sides[at] for at in places], boxes.count)
    count, step = len(next(iter(values.values()))), max(_CHUNK // boxes.count, 1)
    for start in range(0, count, step):
        rows, size = slice(start, start + step), min(step, count - start)
        columns = {own: point(values[at][rows]) for own, at in enumerate(places) if at in values}
        gains, found = goal.gains(problem.range, _crossed(boxes, columns, size), budget)
        yield rows, gains.reshape(size, -1), (goal.end * found.margin).reshape(size, -1)


def _with_others(goal: Goal, boxes: Boxes, weights: Floats, others: Choice) -> tuple[Boxes, Floats]:
    """The sample at each combination of these atoms. Where there are many, each gets a part."""
    taken = sorted(combinations(goal, others), key=lambda pair: -pair[1])
    masses, length = np.array([mass for _, mass in taken]), len(weights) // REPLICATES
    if len(taken) <= _SHARED_SAMPLES or not length:
        return _at_values(boxes, [row for row, _ in taken]), np.outer(masses, weights).ravel()
    shares = (1 / len(taken) + np.sqrt(masses) / np.sqrt(masses).sum()) * _SHARED_SAMPLES / 2
    # Blocks of Sobol points are evenly spread if their sizes are falling powers of two.
    counts = 2 ** np.round(np.log2(np.clip(shares * length, 1, length))).astype(int)
    counts = np.minimum(counts, length)
    owners = np.repeat(np.arange(len(taken)), counts * REPLICATES)
    places = np.arange(len(owners))
    chosen = places % REPLICATES * length + places // REPLICATES % length
    sides = list(boxes.take(chosen).sides)
    for position in others:
        sides[position] = point(np.array([row[position] for row, _ in taken])[owners])
    return Boxes(sides, len(chosen)), weights[chosen] * (masses * length / counts)[owners]


def average(weights: Floats, gains: Floats) -> Floats:
    """Along the last axis. Infinite gains of both signs give +inf, which widens the bound."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.nan_to_num(gains @ weights, nan=np.inf, posinf=np.inf, neginf=-np.inf)


class Fragility:
    """The gain given one moment variable, averaged over a sample and the others' atoms."""

    def __init__(
        self,
        goal: Goal,
        boxes: Boxes,
        weights: Floats,
        position: int,
        others: Choice,
        budget: Budget,
    ) -> None:
        self._goal = goal
        self._position = position
        self._budget = budget
        boxes, weights = _with_others(goal, boxes, weights, others)
        self.monotone = bool(goal.problem.range.directions[position])
        # Across a jump each sample takes its own better side, which no split of the cell mends. So
        # a mean is taken to have no value between two neighbouring floats.
        self.is_of_floats = not isinstance(goal, FailureGoal)
        thin = goal.axes and all(low is high for low, high in boxes.sides)
        self._cell_range = goal.rough.range if thin else goal.problem.range
        self._chunks, self._weights = _in_chunks(boxes), weights

    @property
    def cost(self) -> int:
        """The calls that one node takes."""
        return len(self._weights)

    def at(self, points: Floats) -> Floats:
        return self._mean(self._goal.problem.range, points, points)

    def over(self, lows: Floats, highs: Floats) -> Floats:
        """A ceiling: a number that it does not exceed anywhere in each cell."""
        return self._mean(self._cell_range, lows, highs)

    def _mean(self, range_: Range, lows: Floats, highs: Floats) -> Floats:
        goal, means = self._goal, np.zeros(len(lows))
        step = max(_CHUNK // self.cost, 1)
        for start in range(0, len(lows), step):
            low = lows[start : start + step]
            side = {self._position: (low, low if lows is highs else highs[start : start + step])}
            chunks = (_crossed(chunk, side, len(low)) for chunk in self._chunks)
            parts = [goal.gains(range_, chunk, self._budget)[0] for chunk in chunks]
            gains = np.concatenate(parts).reshape(len(low), -1)
            means[start : start + step] = average(self._weights, gains)
        return means
