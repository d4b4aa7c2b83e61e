"""Classifies boxes by the surrogate: each one surely, likely or possibly fails, or is safe."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from imprel.backends.core.boxes import End
from imprel.backends.core.parameters import ParameterSpace
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.surrogates.kriging.extremes import Prediction, Surface, SurfaceSearch
from imprel.backends.surrogates.kriging.model_selection import ScaledSurface
from imprel.compiler.arrays import Flags, Floats, Intervals
from imprel.compiler.laws.incomplete import student_quantile

# The rows of an array of margins.
SURE, LIKELY, POSSIBLE = range(3)
# The confidence band's half-width in standard deviations: the usual U = 2 of adaptive kriging.
BAND = 2.0
# How far noise may move a box's extreme, in its standard deviations. A sine wave spans 2.8 of them
# from crest to trough, and the rest allows for a deviation measured on so few runs.
NOISE_REACH = 4.0
# Older prediction errors are those of a surrogate that has since improved.
RECENT_RUNS = 12
# Each of a scan's points costs a sample. Further on, the descent must find the peak.
_MOST_LENGTHS = 64


def rms_error(errors: Sequence[float]) -> float:
    """Of errors in standard deviations. Two more of the usual size steady a short list."""
    return math.sqrt((np.minimum(np.square(errors), 16.0).sum() + 2) / (len(errors) + 2))


def inflation_from(errors: Sequence[float], spare_runs: int) -> float:
    """Widen the process's deviations by its recent errors, and for having had few runs."""
    observed = rms_error(errors[-RECENT_RUNS:])
    freedom = max(min(spare_runs, len(errors) + 2), 1)
    return max(observed, 1.0) * student_quantile(special.ndtr(-BAND), freedom) / BAND


@dataclass(frozen=True)
class Misclassification:
    """For each box, the point whose sign decides it, and the chance that this sign is wrong."""

    points: Floats
    chances: Floats


@dataclass(frozen=True)
class Classification:
    # A box fails where its margin is at most zero: surely, likely or possibly, by the row.
    margins: Floats
    of_value: Misclassification
    of_crash: Misclassification | None = None
    undefined: Flags | None = None


def corners(instance: Instance, normals: Floats) -> Intervals:
    """The lowest and the highest corner of each box, with a row for each input."""
    with np.errstate(all="ignore"):
        sides = instance.sides(instance.scores(normals), tabulated=True)
    low, high = np.empty((2, len(sides), normals.shape[1]))
    for row, side in enumerate(sides):
        low[row], high[row] = side
    return np.clip(low, -1e150, 1e150), np.clip(high, -1e150, 1e150)


def within_a_length(step: float, lengths: int) -> float:
    """A descent's last step over so many correlation lengths. A peak is a fraction of one wide."""
    return min(step, 1 / (8 * lengths)) if lengths > 1 else step


def pinned(low: Floats, high: Floats, directions: Sequence[int | None], end: End) -> Intervals:
    """The boxes, with each input that has a direction at the side where `end` is."""
    ways = np.array([way or 0 for way in directions])[:, None] * end
    return np.where(ways < 0, high, low), np.where(ways > 0, low, high)


@dataclass(frozen=True)
class Surrogate:
    fit: ScaledSurface
    crashes: Surface | None
    # What the process's deviations are multiplied by, since it tends to be overconfident.
    inflation: float
    # The declared direction of each input, or one for them all.
    directions: Sequence[int | None]
    # The standard deviation of the noise in the limit state, which no further run would remove.
    noise: float = 0.0
    # Whether the edge of the crash region is too uncertain to count any crash as sure.
    uncertain_edge: bool = False

    def could_fail(self, scaled: Floats) -> Flags:
        mean, deviation = self.fit.process.predict(scaled)
        return np.asarray(mean <= BAND * self.inflation * deviation)

    def lengths_crossed(self, problem: Problem, space: ParameterSpace) -> int:
        """The most correlation lengths by which the free parameters can move the median box."""
        median, scale = np.zeros((problem.dimension, 1)), self.fit.scaling.coordinates.scale
        ends = (problem.at(space.values([x] * len(space.free), End.LEAST)) for x in (0.0, 1.0))
        first, last = (scale(np.hstack(corners(each, median))) for each in ends)
        return math.ceil(
            min((np.abs(last - first) / self.fit.process.lengths).max(), _MOST_LENGTHS)
        )

    def classify(
        self, instance: Instance, side: Side, normals: Floats, generator: Generator | None = None
    ) -> Classification:
        """With a generator, each box is also searched for the extreme of the confidence bound."""
        low, high = map(self.fit.scaling.coordinates.scale, corners(instance, normals))
        boxes = pinned(low, high, self.directions, side.end)
        margins, of_value = _band(self.fit.process, side.end, boxes, self.inflation, generator)
        if self.noise:
            reach = NOISE_REACH * self.noise
            margins -= self.fit.scaling.response(np.array([[-reach], [0.0], [reach]]))
        if self.crashes is None:
            return Classification(margins, of_value)
        defined, of_crash = _band(self.crashes, End.LEAST, (low, high), 1.0, generator)
        of_value.chances[defined[LIKELY] <= 0] = 0
        if self.uncertain_edge:
            # No box surely holds a crash (upper bound), or is surely free of them (lower bound).
            defined[SURE if side is Side.UPPER else POSSIBLE] = side.end
        if side is Side.UPPER:
            of_crash.chances[margins[SURE] <= 0] = 0
            margins = np.minimum(margins, defined)
        else:
            of_crash.chances[margins[POSSIBLE] > 0] = 0
            margins = np.maximum(margins, -defined[::-1])
        return Classification(margins, of_value, of_crash, defined[LIKELY] <= 0)


def _band(
    surface: Surface, end: End, boxes: Intervals, inflation: float, generator: Generator | None
) -> tuple[Floats, Misclassification]:
    """Three rows: the most that each box's extreme can be, its estimate, and the least."""
    search, reach = SurfaceSearch(surface, end, *boxes), BAND * inflation
    best = search.best(sweeps=2 if generator else 1)
    bound = search.confidence_bound(best, reach, generator) if generator else best
    signed = np.array([best.least(-reach), best.mean, bound.least(reach)])

    def chances(found: Prediction) -> Floats:
        return np.asarray(special.ndtr(-np.abs(found.mean) / (inflation * found.deviation)))

    use_bound = (best.mean > 0) & (chances(bound) > chances(best))
    points = np.where(use_bound, bound.points, best.points)
    uncertain = Misclassification(points, np.where(use_bound, chances(bound), chances(best)))
    return signed if end is End.LEAST else -signed[::-1], uncertain
