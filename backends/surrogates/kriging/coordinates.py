"""Coordinates in which every input has about unit spread, whatever its units."""

from dataclasses import dataclass

import numpy as np

from imprel.backends.core.problem import Problem
from imprel.compiler.arrays import Flags, Floats

# An input's usual values lie within this many standard deviations, as the initial design does.
USUAL_SCORE = 3.0
# Further out, the fourth powers in the trend's covariance would drown all else in rounding.
_FARTHEST = 1e6
# Within this factor, a logarithm is nearly linear and would change nothing.
_LOGARITHMIC_SPAN = 1.3
# Beyond this, searches and designs that suit a few inputs give way to others.
MANY_INPUTS = 30


@dataclass(frozen=True)
class Coordinates:
    """A rising map of each input, so that boxes stay boxes. Arrays have a row for each input."""

    centre: Floats
    spread: Floats
    logarithmic: Flags

    @classmethod
    def spanning(cls, ends: Floats, logarithmic: Flags) -> "Coordinates":
        low, high = _logarithms(ends, logarithmic).T[:, :, None]
        spread = (high - low) / (2 * USUAL_SCORE)
        return cls((low + high) / 2, np.where(spread > 0, spread, 1.0), logarithmic)

    def scale(self, points: Floats) -> Floats:
        scaled = (_logarithms(points, self.logarithmic) - self.centre) / self.spread
        return np.clip(scaled, -_FARTHEST, _FARTHEST)

    def restore(self, scaled: Floats) -> Floats:
        points = self.centre + self.spread * scaled
        points[self.logarithmic] = np.exp(np.minimum(points[self.logarithmic], 700))
        return points


def _logarithms(points: Floats, rows: Flags) -> Floats:
    if rows.any():
        points = points.copy()
        points[rows] = np.log(np.maximum(points[rows], 1e-300))
    return points


def coordinates_of(problem: Problem) -> Coordinates:
    """With logarithms of the positive inputs."""
    positive = np.array([low > 0 for low, _ in problem.supports], dtype=bool)
    return choices_over(ends_within(problem, USUAL_SCORE), positive)[-1]


def ends_within(problem: Problem, score: float) -> Floats:
    """A row for each input: where it can be within so many standard deviations."""
    ends = np.array(problem.supports, dtype=float).reshape(-1, 2)
    scores = np.linspace(-score, score, int(8 * score) + 1)
    for row, (index, law) in enumerate(zip(problem.variables, problem.envelopes, strict=True)):
        if problem.model.variables[index].law.random:
            low, high = law.cut(scores)
            ends[row] = np.min(low), np.max(high)
    return ends


def choices_over(ends: Floats, positive: Flags) -> list[Coordinates]:
    """The inputs as they are and then, if it differs, with logarithms of the positive ones."""
    wide = positive & (ends[:, 1] > _LOGARITHMIC_SPAN * ends[:, 0])
    masks = [np.zeros_like(wide), wide] if wide.any() else [wide]
    return [Coordinates.spanning(ends, mask) for mask in masks]
