"""The parameters as a cube, and what an engine gives a search of it."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

from imprel.backends.core.boxes import End
from imprel.backends.core.errors import NothingFits
from imprel.backends.core.estimate import Job
from imprel.backends.core.parameters import ParameterSpace
from imprel.backends.core.problem import ParameterValues, Problem
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.base.outcomes import Rung
from imprel.backends.numerics.pattern_search import Point
from imprel.backends.structure.decomposition import Decomposition, Splitter
from imprel.backends.structure.parts import Part, Split
from imprel.compiler.model import Parameter

# The precision of an answer that is wanted only to find a peak.
_ROUGH = 0.05


@dataclass(frozen=True)
class Cube:
    """Some parameters as a unit cube, with the others held."""

    free: Mapping[int, Parameter]
    held: ParameterValues

    @classmethod
    def of(cls, problem: Problem, end: End, held: ParameterValues | None = None) -> "Cube":
        """Those with a proved direction are held at the end that pushes the quantity to `end`."""
        held = dict(held or {})
        if held.keys() >= set(problem.searched):
            return cls({}, held)
        space, free = ParameterSpace.of(problem), {}
        for index, each, way in zip(
            problem.searched, space.parameters, space.directions, strict=True
        ):
            if index in held:
                continue
            if way is None and each.low < each.high:
                free[index] = each
            else:
                held[index] = each.low if way == end else each.high
        return cls(free, held)

    def within(self, problem: Problem) -> "Cube":
        """With only the free parameters that bear on a part."""
        return Cube({i: each for i, each in self.free.items() if i in problem.searched}, self.held)

    @property
    def centre(self) -> Point:
        return (0.5,) * len(self.free)

    def values(self, point: Point) -> dict[int, float]:
        pairs = zip(self.free.items(), point, strict=True)
        own = {i: min(max((1 - at) * p.low + at * p.high, p.low), p.high) for (i, p), at in pairs}
        return {**self.held, **own}

    def point(self, values: ParameterValues) -> Point:
        """A parameter that has no value is put in the middle."""
        return tuple(
            (values[index] - each.low) / (each.high - each.low) if index in values else 0.5
            for index, each in self.free.items()
        )

    @cached_property
    def classes(self) -> list[int]:
        """A number for each axis, shared by the like parameters of the elements of a vector."""
        kinds = [(re.sub(r"\[.*?\]|\.\d+$", "", p.name), p.low, p.high) for p in self.free.values()]
        numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds))}
        return [numbers[kind] for kind in kinds]


def by_parameters(
    part: Part, held: ParameterValues, split_of: Splitter = Part.split
) -> tuple[Decomposition, ParameterValues] | None:
    """Independent parts that can each take their own worst parameters, and all that are held.

    A parameter that has a direction within a part is held at its end, and then ties nothing.
    """
    pinned = dict(held)

    def apart(part: Part) -> Split | None:
        if (split := split_of(part)) is None:
            return None
        cube = Cube.of(part.problem, part.side.end, pinned)
        pinned.update(cube.held)
        return part.regrouped(split, lambda x: cube.within(x.problem).free) if cube.free else None

    split = apart(part)
    return (Decomposition.of(split, apart), pinned) if split else None


class Landscape:
    """A quantity as a function of the parameters. It is NaN where they are ruled out."""

    # Whether `objective` is as good far from the places that were visited as near them.
    is_global = True
    # Whether a value costs no more than one of a sketch would.
    is_quick = False
    # The points at which the search has scanned it.
    scanned: Sequence[Point] = ()
    # The relative changes of the last `objective` that may be no more than its own noise.
    noise = 0.0

    def hints(self, cube: Cube) -> list[ParameterValues]:
        """Where an extreme may be, the likeliest first."""
        return []

    def rare_outcomes(self, values: ParameterValues) -> Sequence[Rung]:
        """Of a mean: those that bear on it here, and that `objective` sees only near here."""
        return ()

    def without_rare_outcomes(self) -> Callable[[ParameterValues], float]:
        return self.objective(1)

    def visit(self, values: ParameterValues) -> None:
        """Make `objective` good enough here to compare with other places."""

    def fit(self, values: ParameterValues) -> None:
        """Make `objective` as good as can be around this place."""

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        """On fresh random numbers, so many times the fewest, that all its calls share."""
        raise NotImplementedError


class Exact(Landscape):
    """A quantity that more samples would not improve."""

    def __init__(self, value: Callable[[ParameterValues], float]) -> None:
        self._value = value
        self._known: dict[tuple[float, ...], float] = {}

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        def value(values: ParameterValues) -> float:
            if (key := tuple(values[index] for index in sorted(values))) not in self._known:
                self._known[key] = self._value(values)
            return self._known[key]

        return value


class Solved(Landscape):
    """From an engine's own answers: rough ones to find a peak, and finer ones to place it."""

    noise = 0.002

    def __init__(self, value: Callable[[ParameterValues, Job], float], job: Job) -> None:
        self._value, target = value, job.settings.precision or DEFAULT_PRECISION
        self._rough, self._fine = (
            Exact(partial(self._at, job.to_precision(each)))
            for each in (max(target, _ROUGH), min(target, DEFAULT_PRECISION))
        )

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        return (self._fine if multiple > 1 else self._rough).objective(multiple)

    def _at(self, job: Job, values: ParameterValues) -> float:
        try:
            found = self._value(values, job)
        except NothingFits:
            return math.nan
        job.budget.require(0)
        return found


class Joined(Landscape):
    """A function of the values of several others."""

    def __init__(self, parts: Sequence[Landscape], join: Callable[[list[float]], float]) -> None:
        self._parts, self._join = parts, join
        self.is_global = all(each.is_global for each in parts)
        self.is_quick = all(each.is_quick for each in parts)

    def hints(self, cube: Cube) -> list[ParameterValues]:
        return [values for each in self._parts for values in each.hints(cube)]

    def visit(self, values: ParameterValues) -> None:
        for each in self._parts:
            each.visit(values)

    def fit(self, values: ParameterValues) -> None:
        for each in self._parts:
            each.fit(values)

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        functions = [each.objective(multiple) for each in self._parts]
        self.noise = max(each.noise for each in self._parts)
        return lambda values: self._join([each(values) for each in functions])
