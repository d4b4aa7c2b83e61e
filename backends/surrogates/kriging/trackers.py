"""Follows one bound as the surrogate changes, to tell how wide its band is and where.

The surrogate changes with every run, so this is built for speed. No result rests on it.
"""

import math

import numpy as np
from numpy.random import Generator
from scipy import special

from imprel.backends.core.boxes import End
from imprel.backends.core.parameters import ParameterSpace
from imprel.backends.core.problem import Instance, Side
from imprel.backends.numerics.pattern_search import COARSE, Objective, Point, descend, scan
from imprel.backends.surrogates.kriging.composition import VAST, Composition
from imprel.backends.surrogates.kriging.placement import corners
from imprel.backends.surrogates.kriging.proposal import Margins, UnitMixture
from imprel.backends.surrogates.kriging.regression import BAND
from imprel.compiler.arrays import Floats

# The rows of margins, and of probabilities: a box surely, likely or possibly fails.
SURE, LIKELY, POSSIBLE = range(3)
# With nothing random there is one box, which decides the whole bound, so it is searched many times.
_RESTARTS = 512
# A descent goes on while a step changes the log probability by this, so it climbs a sharp peak.
_FLAT = 0.2
# Each of a scan's points costs a sample. Further on, the descent must find the peak.
_MOST_LENGTHS = 64
# No relative precision can be met at zero, so a bound under this passes.
NEGLIGIBLE = 1e-25


class Tracker:
    """Of a probability of failure."""

    def __init__(self, surface: Composition, side: Side) -> None:
        self.surface, self.problem, self.side = surface, surface.problem, side
        self.space = ParameterSpace.of(self.problem)
        self.point: Point = (0.5,) * len(self.space.free)
        self.proposal = UnitMixture.at(np.zeros((self.problem.dimension, 0)))
        # The bound if boxes surely, likely or possibly fail, and its relative sampling error.
        self.band, self.error = np.zeros(3), 0.0
        # The decisive point of each of the latest boxes, and the probability that it stands for.
        self.points, self.weights = np.zeros((len(self.problem.inputs), 0)), np.zeros(0)
        self.doubts = np.zeros(0)
        # The proposals of the last few optima, so that a search still samples their failures.
        self._earlier: list[UnitMixture] = []

    @property
    def end(self) -> End:
        return self.side.end

    def instance(self, point: Point | None = None) -> Instance:
        return self.problem.at(self.space.values(self.point if point is None else point, self.end))

    def classify(
        self, instance: Instance, normals: Floats, generator: Generator | None = None
    ) -> tuple[Floats, Floats]:
        """Three rows of each box's extreme, the greatest first, and the point that decides it."""
        rows, points = self.surface.extremes(*corners(instance, normals), self.end, generator)
        return (rows if self.end is End.LEAST else -rows[::-1]), points

    def doubt(self, rows: Floats) -> Floats:
        """The chance that the estimate has the wrong sign."""
        most, mean, least = rows
        reach = np.where(mean > 0, mean - least, most - mean)
        scores = BAND * np.abs(mean) / np.maximum(reach, 1e-9 * np.abs(mean) + 1e-300)
        return np.asarray(special.ndtr(-scores))

    @property
    def scale(self) -> float:
        """What the width of its band is measured against."""
        return max(float(self.band[SURE] + self.band[POSSIBLE]) / 2, NEGLIGIBLE)

    def assess(self, thorough: bool, size: int, generator: Generator) -> None:
        """Moves to the parameters at which the bound could be widest, and samples boxes there."""
        if self.problem.dimension:
            self._move(thorough, generator)
            normals, self.weights = self.proposal.sample(size, generator)
        else:
            normals, self.weights = np.zeros((0, _RESTARTS)), np.full(_RESTARTS, 1 / _RESTARTS)
        rows, self.points = self.classify(self.instance(), normals, generator)
        self.doubts = self.doubt(rows)
        if not self.problem.dimension:
            rows = np.tile(self.end * (self.end * rows).min(axis=1, keepdims=True), _RESTARTS)
        self._sum_up(rows)

    def end_of_band(self, row: int, value: float) -> float:
        """About a better estimate of the bound. The rows share their sample, and so its error."""
        likely, end = self.band[[LIKELY, row]].tolist()
        # If the two differ by more than chance, the band is widest at other parameters.
        is_same = value and abs(likely - value) <= 3 * self.error * likely
        return min(end * value / likely, 1.0) if is_same else end

    def follow(self, other: "Tracker") -> None:
        """Of a bound that is the same as another."""
        self.band, self.error, self.proposal = other.band, other.error, other.proposal

    def _sum_up(self, rows: Floats) -> None:
        """Near one, a probability is estimated from the safe samples."""
        fails = rows <= 0
        direct, terms = fails @ self.weights, self.weights * fails[LIKELY]
        self.band = np.sort(
            np.clip(np.where(direct > 0.6, 1 - ~fails @ self.weights, direct), 0, 1)
        )
        self.error = float(np.linalg.norm(terms) / max(terms.sum(), NEGLIGIBLE))

    def _margins(self, point: Point) -> Margins:
        instance = self.instance(point)
        return lambda normals: self.classify(instance, normals)[0]

    def _adapted(self, point: Point, generator: Generator) -> UnitMixture:
        return self.proposal.adapted(self._margins(point), generator)

    def _move(self, thorough: bool, generator: Generator) -> None:
        self.proposal = self._adapted(self.point, generator)
        for _ in range(0 if not self.point else 3 if thorough else 1):
            before = self.point
            self._search(thorough, generator)
            if self.point == before:
                break
            self._earlier = [*self._earlier, self.proposal][-4:]
            self.proposal = self._adapted(self.point, generator)
            if math.dist(before, self.point) <= 4 * COARSE:
                break

    def _search(self, thorough: bool, generator: Generator) -> None:
        known, lengths = [self.proposal] * 2 + self._earlier, self._lengths_crossed()
        objective = self._objective(*UnitMixture.blend(known).sample(512, generator))
        starts = scan(objective, len(self.point), max(16 if thorough else 6, lengths), most=3)
        if thorough:
            known += [self._adapted(start, generator) for start in starts]
            objective = self._objective(*UnitMixture.blend(known).sample(1024, generator))
        starts = sorted(dict.fromkeys([self.point, *starts]), key=objective)
        # A peak is a fraction of one length wide.
        least_step = min(
            COARSE if thorough else 4 * COARSE, 1 / (8 * lengths) if lengths > 1 else 1
        )
        for start in starts[: 2 if thorough and len(self.point) <= 6 else 1]:
            descend(objective, start, 1 / 2, least_step, _FLAT)
        self.point = min([self.point, objective.best], key=objective)

    def _lengths_crossed(self) -> int:
        """The most correlation lengths by which the free parameters can move the median box."""
        median = np.zeros((self.problem.dimension, 1))
        ends = (self.instance((at,) * len(self.point)) for at in (0.0, 1.0))
        first, last = (np.hstack(corners(each, median)) for each in ends)
        moves = np.abs(last - first).max(axis=1)
        crossed = (moves[row] / self.surface.length(row) for row in np.flatnonzero(moves).tolist())
        return math.ceil(min(max(crossed, default=0), _MOST_LENGTHS))

    def _objective(self, normals: Floats, weights: Floats) -> Objective:
        """The log probability on common random numbers, smoothed so that it has a slope."""
        row = POSSIBLE if self.side is Side.UPPER else SURE
        here = np.abs(self._margins(self.point)(normals)[row])
        softness = max(float(np.quantile(here, 0.08)), 1e-9 * float(np.median(here)), 1e-40)
        log_weights = np.log(np.maximum(weights, 1e-300))

        def signed(point: Point) -> float:
            scores = np.clip(self._margins(point)(normals)[row] / softness, -1e6, 1e6)
            return -self.end * float(special.logsumexp(log_weights + special.log_ndtr(-scores)))

        return Objective(signed)


class ValueTracker(Tracker):
    """Of a mean. The upper bound on a probability of failure goes with the least mean."""

    _spread = 0.0

    def doubt(self, rows: Floats) -> Floats:
        """The width of the band. One that may be undefined counts as the whole spread."""
        widths = rows[0] - rows[2]
        return np.where(widths < VAST, widths, self._spread)

    @property
    def scale(self) -> float:
        return self._spread or 1.0

    def _sum_up(self, rows: Floats) -> None:
        weights = self.weights * (np.abs(rows) < VAST).all(axis=0)
        self.band = np.sort(rows @ weights) / max(weights.sum(), 1e-300)
        self._spread = float(weights @ np.abs(rows[LIKELY] - self.band[LIKELY]))

    def follow(self, other: Tracker) -> None:
        super().follow(other)
        self._spread = other.scale

    def _adapted(self, point: Point, generator: Generator) -> UnitMixture:
        """The standard normal, with a wide one for the tails."""
        return UnitMixture.at(np.zeros((self.problem.dimension, 0)))

    def _objective(self, normals: Floats, weights: Floats) -> Objective:
        row = POSSIBLE if self.side is Side.UPPER else SURE

        def mean(point: Point) -> float:
            values = self._margins(point)(normals)[row]
            return self.end * float(weights @ np.where(np.abs(values) < VAST, values, 0.0))

        unit = (self._spread or abs(mean(self.point)) or 1.0) / 10
        return Objective(lambda point: mean(point) / unit)
