"""The chance of an event given some variables, as nested integrals over the others.

A few variables are paved directly. Where parts share a few variables and have others of their own,
the shared ones are paved, and within each cell the parts are independent and combine exactly.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from imprel.backends.core.boxes import take_side
from imprel.backends.core.budget import Budget
from imprel.backends.core.event import Event
from imprel.backends.core.problem import Instance
from imprel.backends.structure.cells import Ruler
from imprel.backends.structure.classifier import Classifier
from imprel.backends.structure.decomposition import Decomposition, Gate
from imprel.backends.structure.parts import Part
from imprel.backends.structure.paving import Cells, Paving
from imprel.backends.structure.sides import Scores
from imprel.backends.structure.symmetry import Shape, shape_of
from imprel.compiler.arrays import Floats, Indices, Intervals
from imprel.compiler.model import Dependence

# By the number of continuous variables paved together: about how many cells that takes, and how
# many may be open when it stands inside another integral.
_CELLS = (1, 60, 2000, 20_000, 150_000, 600_000)
_OPEN_INSIDE = (4096, 12, 100, 800)
# The same for the variables that parts are conditioned on, which are also sampled.
_CONDITIONS = (1, 600, 5000, 30_000)
# Beyond that they are only sampled, which is worth it for up to this many.
_MOST_SHARED = 12
# The doubt that an inner integral may keep, for a point and for a cell of the outer variables.
_AT_A_POINT, _OVER_A_CELL = 1e-3, 0.05
# In operations on cells: what the rounds of an inner paving cost, however few its cells.
_OVERHEAD = 1e6
# Owners go in batches of about this many cells, to keep memory in bounds.
_BATCH = 2**18


@dataclass
class Work:
    """What the integrals of one instance share."""

    instance: Instance
    budget: Budget
    generator: np.random.Generator
    _classifiers: dict[Part, Classifier] = field(default_factory=dict)

    def classifier(self, part: Part) -> Classifier:
        if part not in self._classifiers:
            self._classifiers[part] = Classifier(part, self.instance)
        return self._classifiers[part]

    def spend(self, calls: int) -> None:
        self.budget.require(calls)
        self.budget.charge(calls)


class Chance(Protocol):
    @property
    def cost(self) -> float:
        """About the operations that one value takes."""

    def over(self, work: Work, scores: Scores, count: int) -> Intervals:
        """What it lies between in each cell."""

    def at(self, work: Work, points: Mapping[int, Floats], count: int) -> Floats: ...


@dataclass(frozen=True)
class Indicator:
    """An event whose variables are all given."""

    part: Part

    @property
    def cost(self) -> float:
        return self.part.size

    def over(self, work: Work, scores: Scores, count: int) -> Intervals:
        work.spend(count)
        sure, possible = work.classifier(self.part)(scores, count)
        return sure.astype(float), possible.astype(float)

    def at(self, work: Work, points: Mapping[int, Floats], count: int) -> Floats:
        event, normals = self.event_at(work, points, count)
        return event.fails(normals).astype(float)

    def event_at(
        self, work: Work, points: Mapping[int, Floats], count: int
    ) -> tuple[Event, Floats]:
        problem = self.part.problem
        normals = np.array([points[index] for index in self.part.axes]).reshape(
            problem.dimension, count
        )
        return Event(work.instance.restricted(problem), self.part.side, work.budget), normals


@dataclass(frozen=True)
class Combination:
    """Parts that are independent, given some variables."""

    gate: Gate
    chances: Sequence["Indicator | Integral"]
    shapes: Sequence[Shape]

    @property
    def cost(self) -> float:
        distinct = {shape.key: each for shape, each in zip(self.shapes, self.chances, strict=True)}
        return sum(each.cost + _OVERHEAD / _CONDITIONS[1] for each in distinct.values())

    def over(self, work: Work, scores: Scores, count: int) -> Intervals:
        least, most = self._of(work, lambda each: np.array(each.over(work, scores, count)))
        return least, most

    def at(self, work: Work, points: Mapping[int, Floats], count: int) -> Floats:
        return self._of(work, lambda each: each.at(work, points, count))

    def _of(self, work: Work, value: Callable[[Chance], Floats]) -> Floats:
        pairs = zip(self.chances, self.shapes, strict=True)
        keys = [each.part.key(work.instance, shape) for each, shape in pairs]
        return self.gate.chance_of_twins(keys, lambda at: value(self.chances[at]))


@dataclass(frozen=True)
class Integral:
    part: Part
    variables: Sequence[int]
    inner: Chance
    # How many of the variables are continuous, and the boxes that the finite ones make.
    continuous: int
    boxes: float
    # Copulas that the part is without. The common factor of each is one more shared variable.
    factors: Sequence[Dependence] = ()

    @property
    def is_conditional(self) -> bool:
        return not isinstance(self.inner, Indicator)

    @property
    def cells(self) -> float:
        sizes = _CONDITIONS if self.is_conditional else _CELLS
        return self.boxes * sizes[self.continuous] if self.continuous < len(sizes) else math.inf

    @property
    def cost(self) -> float:
        return self.cells * self.inner.cost

    def paving(self, work: Work, scores: Scores, count: int) -> Paving:
        classifier = work.classifier(self.part)

        def within(cells: Cells) -> Scores:
            outer = {index: take_side(side, cells.owner) for index, side in scores.items()}
            return outer | dict(
                zip(self.variables, zip(cells.low, cells.high, strict=True), strict=True)
            )

        def gains(cells: Cells) -> Floats | None:
            if self.is_conditional:
                return None
            work.spend(len(cells) * len(self.variables))
            return classifier.gains(within(cells), self.variables, len(cells))

        axes = [classifier.axes.get(index) or Ruler(None) for index in self.variables]
        return Paving(axes, count, lambda c: self.inner.over(work, within(c), len(c)), gains)

    def over(self, work: Work, scores: Scores, count: int) -> Intervals:
        pavings = [each for each, _ in self._refined(work, scores, count, _OVER_A_CELL, 1)]
        least = np.concatenate([each.total(each.cells.least) for each in pavings])
        return least, np.concatenate([each.total(each.cells.most) for each in pavings])

    def at(self, work: Work, points: Mapping[int, Floats], count: int) -> Floats:
        """One random point stands for each open cell, so the result is unbiased."""
        totals = []
        scores = {index: (each, each) for index, each in points.items()}
        for paving, owners in self._refined(work, scores, count, _AT_A_POINT, 4):
            chances, open_ = paving.cells.least.copy(), np.flatnonzero(paving.cells.doubt > 0)
            if open_.size:
                drawn = paving.draw(open_, work.generator.random((len(self.variables), len(open_))))
                outer = {i: each[owners[paving.cells.owner[open_]]] for i, each in points.items()}
                inside = outer | dict(zip(self.variables, drawn, strict=True))
                chances[open_] = self.inner.at(work, inside, len(open_))
            totals.append(paving.total(chances))
        return np.concatenate(totals)

    def _refined(
        self, work: Work, scores: Scores, count: int, tolerance: float, effort: int
    ) -> Iterator[tuple[Paving, Indices]]:
        most_open = effort * _OPEN_INSIDE[self.continuous]
        most_open *= int(self.boxes) if self.continuous else 1
        own = {index: side for index, side in scores.items() if index in self.part.random}
        step = max(int(_BATCH / self.cells), 1)
        for start in range(0, count, step):
            owners = np.arange(start, min(start + step, count))
            paving = self.paving(
                work, {i: take_side(s, owners) for i, s in own.items()}, len(owners)
            )
            paving.refine(tolerance, most_open)
            yield paving, owners


def direct_integral(part: Part, given: frozenset[int] = frozenset()) -> Integral:
    return _integral(part, sorted(part.random - given), Indicator(part))


def coupled_integral(part: Part) -> Integral:
    """Over the axes of a part that has copulas, whose inputs are independent."""
    counts = [part.elements.get(index) for index in part.axes]
    boxes = math.prod(float(each or 1) for each in counts)
    return Integral(part, part.axes, Indicator(part), counts.count(None), boxes)


def conditional_integral(part: Part, given: frozenset[int] = frozenset()) -> Integral | None:
    """Over the variables that most children share, if a few of them are all that ties those."""
    known, factors, ranges = given, part.problem.dependences, part.problem.model.argument_ranges({})
    if part.whole or not all(each.copula.common_share(ranges) for each in factors):
        return None
    part = part.without_copulas() if factors and part.system.parts else part
    while (split := part.split(known)) is None:
        users = Counter(index for child in part.children for index in child.random - known)
        if (most := max(users.values(), default=0)) < 2:
            return None
        known |= {index for index, count in users.items() if count == most}
        if len(known - given) > min(_MOST_SHARED, len(part.random - known)):
            return None
    if known == given and not factors:
        return None
    whole = Decomposition.of(split, lambda x: None if x.random <= known else x.split(known))
    chances = [_chance(each, known) for each in whole.parts]
    shapes = [shape_of(each.problem, known) for each in whole.parts]
    found = _integral(part, sorted(known - given), Combination(whole.gate, chances, shapes))
    return replace(found, boxes=math.inf, factors=factors) if factors else found


def _chance(part: Part, given: frozenset[int]) -> Indicator | Integral:
    if part.random <= given:
        return Indicator(part)
    ways = (direct_integral(part, given), conditional_integral(part, given))
    found = min(filter(None, ways), key=lambda each: each.cost)
    return found if found.continuous < len(_OPEN_INSIDE) else replace(found, boxes=math.inf)


def _integral(part: Part, variables: Sequence[int], inner: Chance) -> Integral:
    counts = [part.elements[index] for index in variables]
    # A cell of the scores of a copula's variables has no probability that is quick to find.
    boxes = math.inf if part.problem.dependences else math.prod(float(n or 1) for n in counts)
    return Integral(part, variables, inner, counts.count(None), boxes)
