"""The least and the greatest value of a surrogate in sampled boxes, with their bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from imprel.backends.core.boxes import End
from imprel.backends.core.parameters import ParameterSpace
from imprel.backends.core.problem import Instance, Problem
from imprel.backends.numerics.pattern_search import COARSE, Objective, Point, descend, scan
from imprel.backends.surrogates.kriging.composition import Composition
from imprel.backends.surrogates.kriging.distribution.statistics import (
    Beyond,
    Mean,
    QuantileAt,
    Statistic,
)
from imprel.backends.surrogates.kriging.extremes import SurfaceSearch, random_points
from imprel.backends.surrogates.kriging.proposal import UnitMixture
from imprel.backends.surrogates.kriging.surrogate import Surrogate, corners, pinned, within_a_length
from imprel.compiler.arrays import Flags, Floats

# A plain sample holds enough outcomes that are this common.
_COMMON = 0.02
# A mean's tails are sampled as far as this quantile. A wide component goes on beyond it.
_TAIL_OF_A_MEAN = 1e-6
# Other points of each box, at which the band may reach past the extreme of the mean.
_RIVALS = 2
# A descent goes on while a step moves a statistic by this share of its scale, as on a sharp peak.
_FLAT = 0.005


@dataclass(frozen=True)
class Curve:
    instance: Instance
    # For each box: the least that its extreme can be, its estimate, and the most.
    rows: Floats
    # Where that band reaches furthest out, in scaled coordinates.
    points: Floats
    undefined: Flags


@dataclass(frozen=True)
class Curves:
    """Draws them on one surrogate."""

    problem: Problem
    space: ParameterSpace
    surrogate: Surrogate
    whole: Composition
    generator: Generator

    @cached_property
    def ends(self) -> list[End]:
        """Those that differ."""
        same = self.problem.is_precise and self.surrogate.crashes is None
        return [End.LEAST] if same else list(End)

    @cached_property
    def centre(self) -> Point:
        return (0.5,) * len(self.space.free)

    def _corners(self, instance: Instance, normals: Floats) -> list[Floats]:
        return list(map(self.whole.coordinates.scale, corners(instance, normals)))

    def _search(self, end: End, low: Floats, high: Floats) -> SurfaceSearch:
        return SurfaceSearch(self.whole, end, *pinned(low, high, self.surrogate.directions, end))

    def _instance(self, point: Point, end: End) -> Instance:
        return self.problem.at(self.space.values(point, end))

    def values(self, point: Point, end: End, normals: Floats) -> Floats:
        """The estimates alone, which cost far less."""
        search = self._search(end, *self._corners(self._instance(point, end), normals))
        return self.whole.unit * self.whole.mean(search.place(sweeps=1))

    def curve(self, point: Point, end: End, normals: Floats) -> Curve:
        low, high = self._corners(instance := self._instance(point, end), normals)
        search = self._search(end, low, high)
        points, outer = search.place(sweeps=2), 0 if end is End.LEAST else 2
        rows = self._band(points)
        for _ in range(_RIVALS if (search.high > search.low).any() else 0):
            rival = self._band(others := random_points(search.low, search.high, self.generator))
            points = np.where(end * rival[outer] < end * rows[outer], others, points)
            rows = end * np.minimum(end * rows, end * rival)
        undefined = np.zeros(normals.shape[1], dtype=bool)
        if crashes := self.surrogate.crashes:
            undefined = SurfaceSearch(crashes, End.LEAST, low, high).best(sweeps=1).mean <= 0
        return Curve(instance, rows, points, undefined)

    def _band(self, points: Floats) -> Floats:
        low, mean, high = self.whole.band(points)
        return mean + self.surrogate.inflation * np.array([low - mean, 0 * mean, high - mean])

    def proposal(self, asked: Sequence[Statistic], at: dict[End, Point]) -> UnitMixture:
        """Centres at the origin, in the furthest tails that are asked for, and on the way there."""
        dimension = self.problem.dimension
        parts = [UnitMixture.at(np.zeros((dimension, 1)))] * 2
        for end in self.ends if dimension else ():
            for outward in (-1, 1):
                if (tail := self._tail(asked, at[end], end, outward)).shares.size:
                    centres = np.hstack([tail.centres, 0.6 * tail.centres])
                    parts.append(UnitMixture(centres, np.tile(tail.shares, 2) / 2))
        return UnitMixture.blend(parts)

    def _tail(
        self, asked: Sequence[Statistic], point: Point, end: End, outward: int
    ) -> UnitMixture:
        tail = UnitMixture.at(np.zeros((self.problem.dimension, 0)))
        # A far quantile is placed roughly at first, and then by the sample that was aimed at it.
        for _ in range(2):
            normals, weights = tail.sample(2048, self.generator)
            values = self.values(point, end, normals)
            heights = [outward * threshold(each, outward, values, weights) for each in asked]
            height = max(heights)
            if weights @ (outward * values >= height) > _COMMON * weights.sum():
                return tail

            def margins(normals: Floats, height: float = height) -> Floats:
                found = height - outward * self.values(point, end, normals)
                return np.tile(found / self.whole.unit, (3, 1))

            tail = tail.adapted(margins, self.generator)
        return tail

    def extremes(
        self, asked: Sequence[Statistic], end: End, proposal: UnitMixture, size: int
    ) -> list[Point]:
        """For each statistic, the parameters at which it is extreme. Then their chief rivals."""
        if not self.space.free:
            return [()]
        normals, weights = proposal.sample(size if self.problem.dimension else 1, self.generator)
        known: dict[Point, Floats] = {}
        found, rivals = list[Point](), list[Point]()
        lengths = self.surrogate.lengths_crossed(self.problem, self.space)
        for statistic in asked:

            def loss(point: Point, statistic: Statistic = statistic) -> float:
                if point not in known:
                    known[point] = self.values(point, end, normals)
                return end * statistic.of(known[point], weights)

            scale = statistic.scale(self.values(self.centre, end, normals), weights) or 1.0
            objective = Objective(lambda point, own=loss, scale=scale: own(point) / scale)  # type: ignore[misc]
            starts = scan(objective, len(self.centre), max(lengths, 8), most=3)
            start = min([*found, *starts], key=objective)
            found.append(descend(objective, start, 1 / 2, within_a_length(COARSE, lengths), _FLAT))
            rivals += starts[1:]
        return list(dict.fromkeys([*found, *list(dict.fromkeys(rivals))[:2]]))


def threshold(statistic: Statistic, outward: int, values: Floats, weights: Floats) -> float:
    """The value near which a statistic is decided. For a mean, how far out its tail is sampled."""
    if isinstance(statistic, Beyond):
        return statistic.value
    if isinstance(statistic, Mean):
        statistic = QuantileAt(_TAIL_OF_A_MEAN if outward < 0 else 1 - _TAIL_OF_A_MEAN)
    return statistic.of(values, weights)
