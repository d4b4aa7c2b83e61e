"""Points that fill the space of a problem's inputs: at first, far out, and in the likely region."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from imprel.backends.core.boxes import End
from imprel.backends.core.parameters import ParameterSpace
from imprel.backends.core.problem import Instance, Problem
from imprel.backends.numerics.geometry import maximin, squared_distances
from imprel.backends.surrogates.kriging.coordinates import (
    MANY_INPUTS,
    USUAL_SCORE,
    coordinates_of,
    ends_within,
)
from imprel.backends.surrogates.kriging.extremes import random_points
from imprel.backends.surrogates.kriging.proposal import FARTHEST
from imprel.compiler.arrays import Floats, Intervals

# The likely region reaches this many standard deviations, where one outcome in a hundred is beyond.
_LIKELY_SCORE = 2.3
# Uniform scores within this of zero are spread as widely as the inputs themselves.
_UNIT_VARIANCE = 3**0.5
# Enough that a few dozen are left when most lie in a known failure region.
_SUSPECTS = 192
# A mode on an axis that lies further out than this holds about a hundredth of the probability.
_PAST_THE_RADIUS = 0.8
# One in seven is at each end of a parameter, so these hardly ever miss one.
_AT_MEDIANS = 64


def stacked(sides: Sequence[Intervals], count: int) -> Intervals:
    """The lowest and the highest corner of each box, with a row for each input."""
    low, high = np.empty((2, len(sides), count))
    for row, side in enumerate(sides):
        low[row], high[row] = side
    return np.clip(low, -1e150, 1e150), np.clip(high, -1e150, 1e150)


def corners(instance: Instance, normals: Floats) -> Intervals:
    with np.errstate(all="ignore"):
        return stacked(instance.sides(instance.scores(normals), tabulated=True), normals.shape[1])


class Placement:
    def __init__(self, problem: Problem) -> None:
        # A design varies every parameter, even one whose worst value is known.
        parameters = [problem.model.parameters[index] for index in problem.searched]
        self._space = ParameterSpace(parameters, [None] * len(parameters))
        self._problem = problem
        self.coordinates = coordinates_of(problem)
        middle = problem.at([(each.low + each.high) / 2 for each in self._space.parameters])
        self.centre: Floats = np.mean(corners(middle, np.zeros((problem.dimension, 1))), axis=0)

    def usual(self, count: int, generator: Generator, spread: float = 1.0) -> Floats:
        """Points over the inputs' usual values, or over `spread` times as wide a range."""
        levels = np.linspace(-USUAL_SCORE, USUAL_SCORE, count) * spread
        normals = generator.permuted(np.tile(levels, (self._problem.dimension, 1)), axis=1)
        return np.hstack([self.centre, self.inputs_at(normals, generator)])

    def likely(self, count: int, generator: Generator) -> Floats:
        """A Latin hypercube over the region where nearly all the probability is."""
        shape = self._problem.dimension, count
        strata = generator.permuted(np.tile(np.arange(count), (shape[0], 1)), axis=1)
        shares = (strata + generator.random(shape)) / count
        return self.inputs_at(_LIKELY_SCORE * (2 * shares - 1), generator)

    def at_medians(self, generator: Generator) -> Floats:
        """Points that differ only by what is unknown: the parameters, and the sides of a box."""
        return self.usual(_AT_MEDIANS, generator, spread=0.0)

    def initial(self, size: int, generator: Generator) -> Floats:
        """The centre, and the maximin choice of 16 Latin hypercubes that reach into the tails."""
        dimension, centre = self._problem.dimension, self.centre
        # In many dimensions a cube's points are far out even when each coordinate is modest.
        reach = np.clip(USUAL_SCORE * (7 / max(dimension, 1)) ** 0.5, _UNIT_VARIANCE, USUAL_SCORE)
        levels = np.tile(np.linspace(-reach, reach, size - 1), (dimension, 1))
        normals = np.hstack([generator.permuted(levels, axis=1) for _ in range(16)])

        def least_gap(others: Floats) -> float:
            scaled = self.coordinates.scale(np.hstack([centre, others]))
            return float(squared_distances(scaled, scaled)[np.triu_indices(size, 1)].min())

        best = max(np.split(self.inputs_at(normals, generator), 16, axis=1), key=least_gap)
        # Farthest first, so that a design which the budget cuts short is still spread out.
        return np.hstack([centre, self._farthest(best, centre, size - 1)])

    def exploration_points(self, radius: float, known: Floats, generator: Generator) -> Floats:
        """Two for each input: where an unknown failure region would show, or far from the rest."""
        normals, count = exploration_normals(radius, known, generator), 2 * len(self.centre)
        chosen = self._farthest(self.inputs_at(normals, generator), self.centre, count)
        if chosen.shape[1] == count:
            return chosen
        spread = np.abs(normals).mean() if normals.size else 0.0
        scores = generator.uniform(-spread, spread, (len(normals), 512))
        candidates, taken = self.inputs_at(scores, generator), np.hstack([self.centre, chosen])
        return np.hstack([chosen, self._farthest(candidates, taken, count - chosen.shape[1])])

    def along_axes(self, rows: Sequence[int], radius: float) -> Floats:
        """The centre, with each of these inputs in turn just past the radius either way.

        A mode that curves away from the origin is safe wherever all the inputs are far out.
        """
        points = np.tile(self.centre, 2 * len(rows))
        ends = ends_within(self._problem, radius + _PAST_THE_RADIUS)
        points[np.repeat(rows, 2), np.arange(2 * len(rows))] = ends[list(rows)].ravel()
        return points

    def suspects(self, radius: float, generator: Generator) -> Floats:
        """Corners at which a parallel system may fail, which no plane describes.

        Its parts tend to have the same law, so in every other point such inputs move together.
        """
        problem = self._problem
        laws = dict(zip(problem.variables, map(id, problem.envelopes), strict=True))
        labels = [laws[each] if isinstance(each, int) else id(each[0]) for each in problem.rows]  # type: ignore[index]
        groups = np.array([labels.index(each) for each in labels], dtype=np.intp)
        shape = (problem.dimension, _SUSPECTS)
        sizes = generator.choice([-1.0, 1.0], shape) * generator.uniform(0.6, 1, shape)
        # A third are held at the middle, or a known mode would claim most of the corners.
        sizes *= generator.random(shape) < 2 / 3
        sizes[:, ::2] = sizes[groups, ::2]
        if problem.dimension > MANY_INPUTS:
            sizes *= np.minimum(
                math.sqrt(MANY_INPUTS / 4) / np.maximum(np.linalg.norm(sizes, axis=0), 1), 1
            )
        points = self.inputs_at(np.clip(radius * sizes, -FARTHEST, FARTHEST), generator)
        return points[:, sizes.any(axis=0) | (not problem.dimension)]

    def inputs_at(self, normals: Floats, generator: Generator) -> Floats:
        """A point in each column's box, under parameter values that vary among the columns."""
        points, count = np.empty((len(self.centre), normals.shape[1])), len(self._space.parameters)
        groups = min(normals.shape[1], 32) if count else 1
        for group in range(groups):
            shares = np.clip(1.4 * generator.random(count) - 0.2, 0, 1)
            instance = self._problem.at(self._space.values(shares.tolist(), End.LEAST))
            low, high = corners(instance, normals[:, group::groups])
            points[:, group::groups] = random_points(low, high, generator)
        return points

    def _farthest(self, candidates: Floats, taken: Floats, count: int) -> Floats:
        scale = self.coordinates.scale
        return candidates[:, maximin(scale(candidates), scale(taken), count, least=1e-9)]


def exploration_normals(reach: float, known: Floats, generator: Generator) -> Floats:
    """Points of standard normal space, one of which is beyond any plane within `reach`.

    They are the rows of a Hartley matrix and their opposites: orthogonal, and with no coordinate
    above 1.42 `reach`. They stop short of the `known` failure regions, to reveal only new ones.
    With many inputs those are too far out to learn from, so each point moves one input alone.
    """
    dimension = len(known)
    angles = 2 * np.pi * np.outer(np.arange(dimension), np.arange(dimension)) / max(dimension, 1)
    rows = generator.permutation(np.cos(angles) + np.sin(angles))
    rows = np.eye(dimension) if dimension > MANY_INPUTS else rows
    rows *= generator.choice([-reach, reach], (dimension, 1))
    normals = np.hstack([rows, -rows])
    for centre in known.T:
        if (square := centre @ centre) > 1:
            normals -= np.outer(centre, np.maximum(centre @ normals / square - 0.5, 0))
    return np.clip(normals, -FARTHEST, FARTHEST)
