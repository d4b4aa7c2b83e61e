"""The parameter values at which a probability of failure is least or greatest.

The chance of a system rises with that of each part. So parts that share no parameter are searched
apart, twins once, and a parameter that has a direction within its own part needs no search.
"""

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from imprel.backends.core.estimate import NOTHING, Job
from imprel.backends.core.problem import ParameterValues, Problem, Side
from imprel.backends.engines.base.engine import Engine
from imprel.backends.engines.base.landscape import Cube, Joined, Landscape, by_parameters
from imprel.backends.numerics.pattern_search import Objective, Point
from imprel.backends.reductions.parts import split_of
from imprel.backends.reductions.search import Optimum, SearchTrouble, Unknowns, extreme
from imprel.backends.reductions.sketch import Sketch
from imprel.backends.structure.ceilings import proved_ceiling
from imprel.backends.structure.decomposition import Decomposition
from imprel.backends.structure.parts import Part, Split, Structure

# Each hint costs a survey of every part, so only this many parts give their other local extremes.
_MOST_WITH_RIVALS = 4
# A lower bound that is below this, and negligible beside the upper, is searched no further.
_TINY = 1e-20


def find_optimum(
    engine: Engine, problem: Problem, side: Side, job: Job, starts: Sequence[ParameterValues] = ()
) -> Optimum:
    unknowns = Unknowns.of(problem, side.end)
    if not (cube := unknowns.cube).free:
        return unknowns.restored(Optimum(cube.held))
    structure = Structure.of(unknowns.problem, side)
    starts = list(map(unknowns.merging.merge, starts))
    search = _Search(engine.guide, side, job.for_a_search(), starts)
    found = search.optimum(structure.root, cube.held)
    if structure.undefined and structure.with_undefined and found.searched:
        envelope = structure.undefined.problem.variant(relax=True).anywhere
        if proved_ceiling(envelope, Side.UPPER) > 1e-3 * found.value:
            found = search.optimum(structure.with_undefined, cube.held)
    return unknowns.restored(found)


def checked(engine: Engine, found: Optimum, problem: Problem, side: Side, job: Job) -> Optimum:
    """Against a rough estimate there, where no final one of the same event will follow."""
    if not found.needs_check:
        return found
    instance = problem.fixing(found.values)
    estimate = engine.guide.probability(instance, [side], job.to_precision(0.1))[side]
    return replace(found.checked_against(estimate), needs_check=False)


def landscape_of(engine: Engine, problem: Problem, side: Side, cube: Cube, job: Job) -> Landscape:
    """One bound on the probability, as a function of the parameters."""
    root = Structure.of(problem, side).root
    return _Search(engine, side, job).landscape(root, cube.within(root.problem))


class _Search:
    def __init__(
        self, engine: Engine, side: Side, job: Job, starts: Sequence[ParameterValues] = ()
    ) -> None:
        self._engine, self._starts = engine, starts
        self._split = partial(split_of, engine.chooses)
        self._side = side
        self._job = job
        self._known: dict[Hashable, tuple[Part, Optimum]] = {}
        self._landscapes: dict[Hashable, tuple[Part, Landscape]] = {}

    def optimum(self, part: Part, held: ParameterValues) -> Optimum:
        if held.keys() >= set(part.problem.searched):
            return Optimum(held)
        key = _key(part, held)
        if key not in self._known:
            self._known[key] = part, self._optimum(part, held)
        twin, found = self._known[key]
        names = dict(zip(twin.shape.parameters, part.shape.parameters, strict=True))
        values, *rivals = (
            {own: each[index] for index, own in names.items()}
            for each in (found.values, *found.rivals)
        )
        searched = frozenset(names[at] for at in found.searched)
        return replace(found, values=values, searched=searched, rivals=tuple(rivals))

    def _optimum(self, part: Part, held: ParameterValues) -> Optimum:
        cube = Cube.of(part.problem, self._side.end, held)
        if not cube.free:
            return Optimum(cube.held)
        if apart := by_parameters(part, cube.held, self._split):
            return self._apart(*apart, cube)
        sketch = Sketch(self._engine, part, cube, self._job, of_failure=True)
        landscape, loss = self.landscape(part, cube), self._side.loss
        enough = (
            loss(min(self._job.floor, _TINY))
            if self._side is Side.LOWER and self._job.floor > NOTHING
            else -math.inf
        )
        found = extreme(landscape, sketch, cube, loss, self._job, self._starts, enough)
        if math.isnan(found.value):
            # All values were ruled out, and the engine will say why.
            return replace(found, value=0.0)
        return replace(found, needs_check=not found.shortfall)

    def _apart(self, whole: Decomposition, held: ParameterValues, cube: Cube) -> Optimum:
        found = [self._checked(each, held) for each in whole.parts]
        if whole.gate.chance(np.array([each.value for each in found])) > NOTHING:
            # A part that was too unlikely to be searched further leaves the whole in no doubt.
            found = [
                replace(x, slack=0.0, shortfall=None)
                if x.shortfall is SearchTrouble.NEGLIGIBLE
                else x
                for x in found
            ]
        values = {**cube.values(cube.centre), **held}
        for each in found:
            values |= each.values
        leverages = whole.gate.leverages()
        total = sum(each.value for at, each in enumerate(found) if leverages[at] == 1)
        slack = max(each.slack * leverages[at] for at, each in enumerate(found))
        if total and slack < math.inf and max(leverages.values()) == 1:
            slack = sum(each.slack * each.value for each in found) / total
        return Optimum(
            values,
            frozenset().union(*(each.searched for each in found)),
            slack,
            next((each.shortfall for each in found if each.shortfall), None),
            total,
        )

    def _checked(self, part: Part, held: ParameterValues) -> Optimum:
        """A part's search is checked by itself, since other parts would hide what it missed."""
        if self.optimum(part, held).needs_check:
            twin, found = self._known[key := _key(part, held)]
            stage = self._stage("check")
            self._known[key] = twin, checked(self._engine, found, twin.problem, self._side, stage)
        return self.optimum(part, held)

    def _stage(self, label: str) -> Job:
        stream = self._job.stream.branch(label, len(self._known), len(self._landscapes))
        return replace(self._job, stream=stream)

    def landscape(self, part: Part, cube: Cube) -> Landscape:
        """Twins share one."""
        key = _key(part, cube.held)
        if key not in self._landscapes:
            self._landscapes[key] = part, _Remembered(self._landscape(part, cube), part)
        twin, landscape = self._landscapes[key]
        assert isinstance(landscape, _Remembered)
        return landscape if twin is part else landscape.for_twin(part)

    def _landscape(self, part: Part, cube: Cube) -> Landscape:
        job = self._stage("landscape") if self._landscapes else self._job
        found = self._split(part) or self._engine.landscape(part, cube, job)
        if isinstance(found, Split):
            return _Combined(self, Decomposition.of(found, self._split), cube)
        return found


def _key(part: Part, held: ParameterValues) -> Hashable:
    return part.whole, part.shape.key, *(held.get(index) for index in part.shape.parameters)


class _Remembered(Landscape):
    """Works nothing out twice, whichever twin asks."""

    def __init__(self, landscape: Landscape, part: Part) -> None:
        self._landscape = landscape
        self.is_global, self.is_quick = landscape.is_global, landscape.is_quick
        # Its own parameters, and those of the twin that stand in their places.
        self._own = self._asking = part.shape.parameters
        self._done: set[Hashable] = set()
        self._objectives: dict[Hashable, Callable[[Point], float]] = {}

    def for_twin(self, twin: Part) -> "_Remembered":
        other = copy.copy(self)
        other._asking = twin.shape.parameters
        return other

    def hints(self, cube: Cube) -> list[ParameterValues]:
        return self._landscape.hints(cube) if self._asking == self._own else []

    def visit(self, values: ParameterValues) -> None:
        self._once(self._landscape.visit, values)

    def fit(self, values: ParameterValues) -> None:
        self._once(self._landscape.fit, values)

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        if (key := (multiple, len(self._done))) not in self._objectives:
            function = self._landscape.objective(multiple)
            self._objectives[key] = Objective(lambda point: function(self._renamed(point)))
        self.noise = self._landscape.noise
        return lambda values: self._objectives[key](self._point(values))

    def _once(self, step: Callable[[ParameterValues], None], values: ParameterValues) -> None:
        if (key := (step.__name__, self._point(values))) not in self._done:
            self._done.add(key)
            step(self._renamed(self._point(values)))

    def _point(self, values: ParameterValues) -> Point:
        return tuple(values[index] for index in self._asking)

    def _renamed(self, point: Point) -> ParameterValues:
        return dict(zip(self._own, point, strict=True))


class _Combined(Joined):
    """Parts that share parameters, but no random variable."""

    def __init__(self, search: _Search, whole: Decomposition, cube: Cube) -> None:
        super().__init__(
            [search.landscape(each, cube) for each in whole.parts],
            lambda chances: float(whole.gate.chance(np.array(chances))),
        )
        self._search, self._whole = search, whole

    def hints(self, cube: Cube) -> list[ParameterValues]:
        """Where each part is most extreme, with the others as extreme as they then can be."""
        found = [self._search.optimum(each, cube.held) for each in self._whole.parts]
        merged = {index: value for each in found for index, value in each.values.items()}
        leading = sorted(found, key=lambda each: -each.value)[:_MOST_WITH_RIVALS]
        own = [each.values for each in found] + [x for each in leading for x in each.rivals]
        return [{**merged, **each} for each in own]
