"""Follows one bound as the surrogate changes: its parameter values, its proposal, its estimate."""

import math

import numpy as np
from numpy.random import Generator
from scipy import special

from imprel.backends.core.parameters import ParameterSpace
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.numerics.pattern_search import COARSE, FINE, Objective, Point, descend, scan
from imprel.backends.surrogates.kriging.proposal import Margins, UnitMixture
from imprel.backends.surrogates.kriging.surrogate import (
    LIKELY,
    POSSIBLE,
    SURE,
    Classification,
    Surrogate,
    within_a_length,
)
from imprel.compiler.arrays import Floats

# With nothing random there is one box, which decides the whole bound, so it is searched many times.
_RESTARTS = 512
# A descent goes on while a step changes the log probability by this, so it climbs a sharp peak.
_ROUGHLY_FLAT, _FLAT = 0.2, 0.02


def probabilities_of(margins: Floats, weights: Floats) -> Floats:
    """The failure probability for each row. Near one, it is estimated from the safe samples."""
    fails = margins <= 0
    direct = fails @ weights
    return np.sort(np.clip(np.where(direct > 0.6, 1 - ~fails @ weights, direct), 0, 1))


class BoundTracker:
    # The latest boxes and their weights.
    population: Classification
    weights: Floats

    def __init__(self, problem: Problem, space: ParameterSpace, side: Side) -> None:
        self.problem = problem
        self.space = space
        self.side = side
        self.point: Point = (0.5,) * len(space.free)
        self.proposal = UnitMixture.at(np.zeros((problem.dimension, 0)))
        # Of sure, likely and possible failure. A budget may end before any box is classified.
        self.probabilities: Floats = np.zeros(3)
        # Rows of the runs so far, the bound, and the ends of its band.
        self.history: list[list[float]] = []
        # The proposals of the last few optima, so that a search still samples their failures.
        self._earlier: list[UnitMixture] = []

    def instance(self, point: Point | None = None) -> Instance:
        point = self.point if point is None else point
        return self.problem.at(self.space.values(point, self.side.end))

    def margins(self, surrogate: Surrogate, point: Point) -> Margins:
        instance = self.instance(point)
        return lambda normals: surrogate.classify(instance, self.side, normals).margins

    def _proposal(self, surrogate: Surrogate, point: Point, generator: Generator) -> UnitMixture:
        return self.proposal.adapted(self.margins(surrogate, point), generator)

    def update(self, surrogate: Surrogate, thorough: bool, generator: Generator) -> None:
        """Move to the parameters at which the bound could be widest, and fit a proposal there."""
        if not self.problem.dimension:
            return
        self.proposal = self._proposal(surrogate, self.point, generator)
        if not self.space.free:
            return
        for _ in range(3 if thorough else 1):
            before = self.point
            self._search(surrogate, thorough, generator)
            if self.point == before:
                break
            self._earlier = [*self._earlier, self.proposal][-4:]
            self.proposal = self._proposal(surrogate, self.point, generator)
            if math.dist(before, self.point) <= 4 * COARSE:
                break

    def _search(self, surrogate: Surrogate, thorough: bool, generator: Generator) -> None:
        outer = POSSIBLE if self.side is Side.UPPER else SURE
        known = [self.proposal] * 2 + self._earlier
        objective = self._objective(surrogate, outer, known, 768, generator)
        lengths = surrogate.lengths_crossed(self.problem, self.space)
        starts = scan(objective, len(self.point), max(16 if thorough else 6, lengths), most=3)
        if thorough:
            known += [self._proposal(surrogate, start, generator) for start in starts]
            objective = self._objective(surrogate, outer, known, 2048, generator)
        starts = sorted(dict.fromkeys([self.point, *starts]), key=objective)
        least_step = within_a_length(COARSE if thorough else 4 * COARSE, lengths)
        for start in starts[: 2 if thorough and len(self.point) <= 6 else 1]:
            descend(objective, start, 1 / 2, least_step, _ROUGHLY_FLAT)
        self.point = min([self.point, objective.best], key=objective)

    def optimise(self, surrogate: Surrogate, generator: Generator) -> None:
        """Move to the parameters that are extreme for the surrogate's mean."""
        known = [self.proposal] * 6 + self._earlier
        objective = self._objective(surrogate, LIKELY, known, 4096, generator)
        least_step = 4 * FINE if len(self.point) <= 6 else 2 * COARSE
        least_step = within_a_length(
            least_step, surrogate.lengths_crossed(self.problem, self.space)
        )
        self.point = descend(objective, self.point, 1 / 4, least_step, _FLAT)
        margins = self.margins(surrogate, self.point)
        for _ in range(2):
            self.proposal = self.proposal.cross_entropy_step(margins, generator)

    def _objective(
        self,
        surrogate: Surrogate,
        row: int,
        known: list[UnitMixture],
        size: int,
        generator: Generator,
    ) -> Objective:
        """The log probability on common random numbers, smoothed so that it has a slope."""
        normals, weights = UnitMixture.blend(known).sample(size, generator)
        here = self.margins(surrogate, self.point)(normals)[row]
        softness = max(float(np.quantile(np.abs(here), 0.08)), 1e-9)
        log_weights = np.log(np.maximum(weights, 1e-300))

        def signed(point: Point) -> float:
            margins = self.margins(surrogate, point)(normals)[row]
            logs = log_weights + special.log_ndtr(-margins / softness)
            return -self.side.end * float(logs.max() + np.log(np.exp(logs - logs.max()).sum()))

        return Objective(signed)

    def classify_population(self, surrogate: Surrogate, size: int, generator: Generator) -> None:
        if self.problem.dimension:
            normals, self.weights = self.proposal.sample(size, generator)
        else:
            normals, self.weights = np.zeros((0, _RESTARTS)), np.full(_RESTARTS, 1 / _RESTARTS)
        self.population = surrogate.classify(self.instance(), self.side, normals, generator)
        margins, end = self.population.margins, self.side.end
        if self.problem.dimension:
            self.probabilities = probabilities_of(margins, self.weights)
        else:
            self.probabilities = (end * (end * margins).min(axis=1) <= 0).astype(float)
