"""A grid of cells that are proved safe, so that a long count evaluates only the other boxes.

The counts are the same with it and without.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from imprel.backends.core.problem import Instance
from imprel.backends.structure.sides import Sides
from imprel.compiler.arrays import Flags, Floats, Indices
from imprel.compiler.expressions.enclosure import Program

# Making a grid costs about as much as counting a fifth of this many boxes.
_LONG_COUNT = 2**18
# With more variables, those that are not cut leave too wide a range to prove anything.
_MOST_VARIABLES = 12
# The share of the points that lie beyond the grid.
_OUTSIDE = 0.02
# Each round cuts one variable's cells in so many, which gives 16,384 cells in all.
_WAYS, _ROUNDS = 4, 7
# The cells of this many points show which cut proves most.
_PILOT = 256
# A grid that holds less of the probability saves no more than looking into it costs.
_LEAST_SAFE = 0.5
# Points are placed in single precision. Cells overlap by far more than that rounds.
_OVERLAP = 1e-4


@dataclass(frozen=True)
class Screen:
    # The grid reaches this many standard deviations each way.
    reach: float
    # By the index of each random variable: how many cells lie along its score.
    bins: Mapping[int, int]
    safe: Flags

    def passed(self, scores: Mapping[int, Floats]) -> Flags:
        """The points that are in no safe cell."""
        furthest, cells = np.zeros((2, 1), np.float32)
        with np.errstate(all="ignore"):
            for index, bins in self.bins.items():
                own = scores[index].astype(np.float32)
                furthest = np.maximum(np.abs(own), furthest)
                if bins > 1:
                    cells = cells * bins + np.floor(own * (bins / (2 * self.reach)) + bins / 2)
            safe = self.safe.take(cells.astype(np.intp), mode="clip")
        return np.asarray(~(safe & (furthest < self.reach - _OVERLAP)))


class Screening:
    """Makes an instance's screen once a count has gone on long enough to pay for it."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        problem = instance.problem
        self._random = [at for at in problem.variables if problem.model.variables[at].law.random]

    def after(self, boxes: int) -> Screen | None:
        return self._screen if boxes >= _LONG_COUNT else None

    @cached_property
    def _screen(self) -> Screen | None:
        problem, count = self._instance.problem, len(self._random)
        if not (problem.affords_checks and problem.proved and 0 < count <= _MOST_VARIABLES):
            return None
        reach = -float(special.ndtri(_OUTSIDE / (2 * count)))
        pilot = np.random.default_rng(0).standard_normal((count, 1, _PILOT))
        shares = np.clip((pilot + reach) / (2 * reach), 0, 1 - _OVERLAP)
        bins = np.ones(count, dtype=np.intp)
        for _ in range(_ROUNDS):
            # A column for each variable that could be cut next.
            finer = (bins[:, None] * _WAYS ** np.eye(count, dtype=np.intp))[:, :, None]
            least = self._least(reach, np.floor(shares * finer), finer)
            # While nothing is proved, the cut that comes nearest to a proof is best.
            best = np.lexsort([np.clip(least, -1e100, 0).sum(axis=1), (least > 0).sum(axis=1)])[-1]
            bins[best] *= _WAYS
        if (least[best] > 0).mean() < _LEAST_SAFE:
            return None
        places = np.indices(bins.tolist()).reshape(count, -1)
        safe = self._least(reach, places.astype(float), bins[:, None]) > 0
        return Screen(reach, dict(zip(self._random, bins.tolist(), strict=True)), safe)

    def _least(self, reach: float, places: Floats, bins: Indices) -> Floats:
        """A value that no box in a cell goes below. The first axis is for the variables."""
        starts, ends = (((places + each) / bins * 2 - 1) * reach for each in (0, 1))
        cells = (
            (a.ravel() - _OVERLAP, b.ravel() + _OVERLAP) for a, b in zip(starts, ends, strict=True)
        )
        found = Sides(self._instance).over(dict(zip(self._random, cells, strict=True)))
        sides = [each.at() for each in found]
        low, high = self._program.enclose(sides)[0]
        return np.where(np.isnan(low) | np.isnan(high), -np.inf, low).reshape(places.shape[1:])

    @cached_property
    def _program(self) -> Program:
        problem = self._instance.problem
        return Program(problem.model.graph.nodes, problem.inputs, [problem.quantity.node])
