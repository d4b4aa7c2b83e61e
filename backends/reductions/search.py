"""The one search over parameters, for a probability, a mean or a quantile alike.

Hints from the structure and a scan give the starts. Common random numbers make the quantity a
fixed function to descend. The sampler is then refitted at the optimum and the descent repeated on
fresh numbers, until it gains nothing more.
"""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import Budget, OutOfBudgetError
from imprel.backends.core.errors import Reason, Shortfall, Stop
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.problem import ParameterValues, Problem
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.base.landscape import Cube, Landscape
from imprel.backends.engines.base.scanning import BATCHES_OF_A_SCAN, scanned
from imprel.backends.numerics.pattern_search import (
    COARSE,
    FINE,
    Objective,
    Point,
    descend,
    descend_coarsely,
    dips,
    polish,
)
from imprel.backends.reductions.merging import Merging
from imprel.backends.reductions.sketch import Sketch

# Each round doubles the sample, so later ones cost more than they gain.
_MOST_ROUNDS = 5
# With more free parameters than this, each descent is long, so there are fewer of them.
_FEW = 8
# With no more than this, peaks are climbed before one is chosen: so many at any cost.
_VERY_FEW, _CLIMBED = 3, 5
# In the loss: how far below the best a start may be, and yet lie on the shoulder of a higher peak.
_SHOULDER = 4.0
# In the loss, which is about the share by which a rival may fall short of the best.
_CLOSE = 0.5
# The share of the usual scan that a landscape gets if its sketch has had one.
_BESIDE_A_SKETCH = 0.15


class SearchTrouble(Reason):
    MISSED = "the search over the parameters missed a worse case"
    UNSETTLED = "the search over the parameters did not settle"
    STOPPED = "the search over the parameters stopped early: {}"
    NEGLIGIBLE = "the search over the parameters took it no further"
    NO_FAILURE = "nothing failed at the parameter values tried, but others are not ruled out"


@dataclass(frozen=True)
class Optimum:
    values: ParameterValues
    # The parameters whose values rest on a search.
    searched: frozenset[int] = frozenset()
    # About how far from the extreme it may still be, as a share of the probability.
    slack: float = 0.0
    shortfall: Shortfall | None = None
    # The quantity that the search saw there.
    value: float = 0.0
    # Whether that is the probability of the whole event, and may have missed something.
    needs_check: bool = False
    # Other local extremes that come close to it. Together with another part, one of them may win.
    rivals: tuple[ParameterValues, ...] = ()
    # Of a mean: `slack` is a share of this, if the mean itself is smaller.
    scale: float = 0.0
    # What the bound cannot pass at any values, and whether that allows for every parameter.
    outer: float = math.nan
    is_covered: bool = False

    @property
    def is_settled(self) -> bool:
        """Whether all that the search may have missed shows in `outer`."""
        return not self.searched or (self.is_covered and not self.shortfall)

    @classmethod
    def cut_short(cls, values: ParameterValues, cube: Cube, cause: Stop) -> "Optimum":
        return cls(values, frozenset(cube.free), math.inf, SearchTrouble.STOPPED.given(cause))

    def checked_against(self, estimate: Estimate) -> "Optimum":
        """The final estimate looks harder, and may find failures that the search never saw."""
        if not self.needs_check or not estimate.value:
            return self
        if estimate.ci[0] > 1.5 * self.value:
            return replace(self, slack=math.inf, shortfall=SearchTrouble.MISSED, needs_check=False)
        return replace(self, needs_check=False)


@dataclass(frozen=True)
class Unknowns:
    """What is left to search of a problem's parameters, once all that can be proved is."""

    merging: Merging
    cube: Cube

    @classmethod
    def of(cls, problem: Problem, end: End) -> "Unknowns":
        cube = Cube.of(problem, end)
        merging = Merging.of(problem, cube.free) if cube.free else Merging(problem, {})
        return cls(merging, Cube.of(merging.problem, end) if merging.merged else cube)

    @property
    def problem(self) -> Problem:
        return self.merging.problem

    def restored(self, found: Optimum) -> Optimum:
        """In terms of the model's own parameters."""
        values = self.merging.restore({**self.cube.values(self.cube.centre), **found.values})
        searched = (at for index in found.searched for at in self.merging.originals(index))
        return replace(found, values=values, searched=frozenset(searched))


def extreme(
    landscape: Landscape,
    sketch: Sketch,
    cube: Cube,
    loss: Callable[[float], float],
    job: Job,
    starts: Sequence[ParameterValues] = (),
    enough: float = -math.inf,
) -> Optimum:
    """`loss` turns the quantity into what is minimised, on a scale of relative changes.

    A start whose loss is below `enough` ends the search.
    """
    search = _Extremum(landscape, sketch, cube, loss, job.budget)
    target = min(job.settings.target or DEFAULT_PRECISION, DEFAULT_PRECISION)
    try:
        if search.begin(starts) < enough:
            slack, why = (math.inf, SearchTrouble.NEGLIGIBLE) if search.value else (0.0, None)
            return Optimum(search.best, frozenset(cube.free), slack, why, search.value)
        search.locate()
        if search.value and math.isfinite(search.value):
            search.settle(target)
    except OutOfBudgetError as error:
        return Optimum.cut_short(search.best, cube, error.cause)
    unsettled = search.gain > 2 * max(job.settings.target or 0.0, target)
    shortfall = SearchTrouble.UNSETTLED if unsettled else None
    found = Optimum(search.best, frozenset(cube.free), search.slack(target), shortfall)
    rivals = tuple(map(cube.values, search.rivals))
    return replace(found, value=search.value, rivals=rivals)


class _Extremum:
    """It keeps the best so far in `best`, for when the budget ends it."""

    def __init__(
        self,
        landscape: Landscape,
        sketch: Sketch,
        cube: Cube,
        loss: Callable[[float], float],
        budget: Budget,
    ) -> None:
        self._budget = budget
        self._landscape = landscape
        self._sketch = sketch
        self._cube = cube
        self._loss = loss
        self._best = cube.centre
        # Where a descent on a larger sample may start, and the local extremes close to the best.
        self._starts: list[Point] = []
        self.rivals: list[Point] = []
        # The quantity at the best place, and the loss that the last descent still took off.
        self.value = math.nan
        self.gain = 0.0

    @property
    def best(self) -> dict[int, float]:
        return self._cube.values(self._best)

    def begin(self, starts: Sequence[ParameterValues]) -> float:
        """Try the places that are known to be promising. It gives the least loss among them."""
        cube, landscape = self._cube, self._landscape
        anchors = list(map(cube.point, [*starts, *landscape.hints(cube)]))
        if self._sketch.has_peaks or not landscape.is_quick:
            anchors += self._sketch.starts
        anchors = list(dict.fromkeys([*anchors, cube.centre]))
        self._best = anchors[0]
        for anchor in anchors:
            landscape.visit(cube.values(anchor))
        self._starts, self._first = anchors, self._objective(1)
        self._best = min(anchors, key=self._first[0])
        self.value = self._first[1](self._best)
        return self._first[0](self._best)

    def locate(self) -> None:
        """Find the best of the local extremes, roughly."""
        cube, landscape, anchors = self._cube, self._landscape, self._starts
        objective, quantity = self._first
        if landscape.is_global:
            points = landscape.scanned = landscape.scanned or self._scan(objective, len(cube.free))
            anchors += dips(points, list(map(objective, points)))
        if max(cube.classes) + 1 < len(cube.free):
            tied = self._tied(objective)
            points = self._scan(tied, max(cube.classes) + 1)
            descend_coarsely(tied, dips(points, list(map(tied, points)), most=2))
            anchors.append(self._untied(tied.best))
        anchors = sorted(dict.fromkeys(anchors), key=objective)
        if self._sketch.has_peaks and len(cube.free) <= _VERY_FEW:
            anchors = self._polished(objective, anchors)
        self._best, most = anchors[0], 4 if len(cube.free) <= _FEW else 1
        sticky = self._sticky(objective, self._best, landscape.noise)
        ends = descend_coarsely(sticky, anchors[:most])
        self._starts = ends + anchors[most:]
        self._best = self._swept(objective, sticky.best)
        worst = objective(self._best) + _CLOSE
        self.rivals = [each for each in ends if each != self._best and objective(each) < worst]
        self.value = quantity(self._best)

    def _polished(self, objective: Objective, anchors: list[Point]) -> list[Point]:
        """Narrow peaks can be compared only at their tops. It climbs as many as it can afford."""
        rows = (self._sketch.along(anchors[0], axis) for axis in range(len(anchors[0])))
        anchors = sorted(dict.fromkeys(itertools.chain(anchors, *rows)), key=objective)
        most, tops = self._budget.spent[0] + BATCHES_OF_A_SCAN, list[Point]()
        for each in anchors:
            is_new = all(np.abs(np.subtract(each, top)).max() > 2 * FINE for top in tops)
            is_close = len(tops) < _CLIMBED and objective(each) < objective(anchors[0]) + _SHOULDER
            if is_new and (is_close or self._budget.spent[0] < most):
                tops.append(polish(objective, each, _CLOSE / 10))
        return sorted(dict.fromkeys([*tops, *anchors]), key=objective)

    def settle(self, target: float) -> None:
        """Descend on ever larger samples, until one gains less than half the target."""
        for round_ in range(_MOST_ROUNDS):
            self._landscape.fit(self.best)
            objective, quantity = self._objective(2 ** (round_ + 1))
            self._starts.append(self._best)
            before, start = objective(self._best), min(reversed(self._starts), key=objective)
            start = self._swept(
                objective, self._descend_tied(objective, start, target), ends_only=True
            )
            sticky = self._sticky(objective, start, max(self._landscape.noise, target / 20))
            self._best = descend(sticky, start, 2 * COARSE, COARSE / 2, flat=2 * target)
            self.gain = before - objective(self._best) if math.isfinite(before) else 0.0
            self.value = quantity(self._best)
            if self.gain <= max(target / 2, self._landscape.noise):
                break

    def slack(self, target: float) -> float:
        """A step that changes little can still leave a little, wherever the optimum is interior."""
        interior = sum(0 < each < 1 for each in self._best)
        return math.expm1(min(self.gain, 50)) + math.sqrt(interior) * target / 5

    def _scan(self, objective: Objective, dimension: int) -> list[Point]:
        share = 1.0 if self._landscape.is_quick else _BESIDE_A_SKETCH
        return scanned(objective, dimension, self._budget, self._budget.room, share)

    def _objective(self, multiple: int) -> tuple[Objective, Objective]:
        function = self._landscape.objective(multiple)
        quantity = Objective(lambda point: function(self._cube.values(point)))

        def loss(point: Point) -> float:
            return math.inf if math.isnan(value := quantity(point)) else self._loss(value)

        return Objective(loss), quantity

    @staticmethod
    def _sticky(objective: Objective, start: Point, toll: float) -> Objective:
        """With a toll on each parameter that moves, or a descent in many would chase the noise."""
        return Objective(lambda at: objective(at) + toll * sum(map(operator.ne, at, start)))

    def _untied(self, point: Point) -> Point:
        return tuple(point[number] for number in self._cube.classes)

    def _tied(self, objective: Objective) -> Objective:
        """With like parameters moving as one, which is where a symmetric model has its extremes."""
        return Objective(lambda point: objective(self._untied(point)))

    def _descend_tied(self, objective: Objective, start: Point, target: float) -> Point:
        classes = self._cube.classes
        count = max(classes) + 1
        if count == len(classes):
            return start
        means = np.bincount(classes, start) / np.bincount(classes)
        tied = descend(
            self._tied(objective), tuple(means.tolist()), 4 * COARSE, COARSE / 2, 2 * target
        )
        return min(start, self._untied(tied), key=objective)

    def _swept(self, objective: Objective, point: Point, ends_only: bool = False) -> Point:
        """Try each parameter across its range, since a descent stops at the nearest corner."""
        fine = len(point) <= _FEW and self._landscape.is_global and not ends_only
        for _ in range(len(point)):
            before = point
            for axis in range(len(point)):
                places = np.linspace(0, 1, 9 if fine else 2).tolist()
                trials = [(*point[:axis], each, *point[axis + 1 :]) for each in places]
                trials += [] if ends_only else self._sketch.along(point, axis)
                point = min(point, *trials, key=objective)
            if objective(before) - objective(point) <= DEFAULT_PRECISION / 10 or point == before:
                break
        return point
