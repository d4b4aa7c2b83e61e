"""The experimental design: where the true runs are made, and what they gave."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.stats import qmc

from imprel.backends.core.budget import Budget, OutOfBudgetError
from imprel.backends.core.errors import RunError
from imprel.backends.core.problem import Instance, Problem
from imprel.backends.core.result import Figures
from imprel.backends.core.runs import run_points
from imprel.backends.numerics.points import to_normal
from imprel.compiler.arrays import Floats

# The furthest that a population of a million reaches along an axis, in standard deviations.
_EDGE = 4.75


@dataclass(frozen=True)
class _Runs:
    inputs: list[str]
    points: list[list[float]]
    values: list[float]
    initial: int


@dataclass(frozen=True)
class _DesignFigures(Figures):
    in_own_unit = True
    design: _Runs


def latin_hypercube(dimension: int, size: int, generator: Generator) -> Floats:
    return qmc.LatinHypercube(dimension, rng=generator).random(size).T


def initial_scores(dimension: int, size: int, generator: Generator) -> Floats:
    """It returns a Latin hypercube of standard normal space, and both far ends of each axis.

    The paper has only the former, on which eq. 18 can hold while a whole failure region is unseen.
    """
    axes = _EDGE * np.eye(dimension)
    return np.hstack([to_normal(latin_hypercube(dimension, size, generator)), axes, -axes])


def corners(instance: Instance, normals: Floats) -> Floats:
    """It returns the low and the high corners of the boxes, each with a row for each input."""
    ends = np.empty((2, len(instance.problem.inputs), normals.shape[1]))
    for row, side in enumerate(instance.boxes(normals).sides):
        ends[0, row], ends[1, row] = side
    return ends


def auxiliary(instance: Instance, normals: Floats, generator: Generator) -> Floats:
    """It draws from the average of each p-box's two CDFs (eq. 21), and fills intervals evenly."""
    problem, (low, high) = instance.problem, corners(instance, normals)
    random = [problem.model.variables[index].law.random for index in problem.variables]
    for row in np.flatnonzero(instance.wide):
        shares = generator.random(normals.shape[1])
        is_pbox = row < len(random) and random[row]
        low[row] += (np.round(shares) if is_pbox else shares) * (high[row] - low[row])
    return low


class ExperimentalDesign:
    """It makes the runs, at points that are given in units of each input's spread."""

    def __init__(self, problem: Problem, usual: Floats, most: int, budget: Budget) -> None:
        """`usual` is a sample of the inputs, which sets their scales."""
        self._problem, self.most, self._budget = problem, most, budget
        self._centre = usual.mean(axis=1, keepdims=True)
        self._spread = np.where(np.ptp(usual, axis=1) > 0, usual.std(axis=1), 1.0)[:, None]
        self._points, self.values = usual[:, :0], np.zeros(0)

    def scale(self, points: Floats) -> Floats:
        return (points - self._centre) / self._spread

    def run(self, scaled: Floats) -> Floats:
        """It makes as many runs as are allowed, and raises OutOfBudgetError if that is not all."""
        cost = max(self._problem.range.calls_per_box([False] * len(scaled)), 1)
        # Runs that a journal replays count too, so that a resumed study stops at the same one.
        room = int(min(self.most - len(self.values), self._budget.room / cost))
        # Rounding must not carry a point beyond the model's support.
        low, high = np.array(self._problem.supports).T[:, :, None]
        points = np.clip(self._centre + self._spread * scaled[:, :room], low, high)
        values = run_points(self._problem, points, self._budget) if room else np.zeros(0)
        if not np.isfinite(values).all():
            raise RunError(
                "a run gave no finite value, which `scheme=two_level` has no way to learn from; "
                "leave the option out for the default scheme"
            )
        self._points = np.hstack([self._points, points])
        self.values = np.append(self.values, values)
        if room < scaled.shape[1]:
            raise OutOfBudgetError(self._budget.cause)
        return values

    def figures(self, initial: int) -> Figures:
        names = [name for name, _ in self._problem.input_labels]
        initial = min(initial, len(self.values))
        return _DesignFigures(_Runs(names, self._points.tolist(), self.values.tolist(), initial))
