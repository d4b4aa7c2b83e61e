"""A plan of transport as a copula, so that other engines can work with it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from imprel.backends.engines.transport.cells import Partition
from imprel.backends.engines.transport.plans import Plan
from imprel.backends.structure.cells import place_within
from imprel.compiler.arrays import Floats
from imprel.compiler.copulas.base import Copula, Coupling
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.laws.base import ArgumentRanges
from imprel.compiler.laws.random_sets import staircase_steps


@dataclass(frozen=True, eq=False)
class Checkerboard(Copula):
    """Its first input picks a cell, and the others a point of that cell, independently."""

    size: int
    # The scores at both ends of each side: a row for each variable, and a column for each cell.
    low: Floats
    high: Floats
    masses: Floats

    nodes = ()

    @classmethod
    def of(cls, axes: Sequence[Partition], plan: Plan, costs: Floats) -> "Checkerboard":
        """The costliest cells come last, so that a rare failure lies in a tail of the first input.

        Whatever mass the plan leaves out is coupled in order.
        """
        left = [
            np.cumsum(np.maximum(axis.masses - np.bincount(row, plan.masses, len(axis)), 0))
            for axis, row in zip(axes, plan.cells, strict=True)
        ]
        edges = np.union1d(0.0, np.minimum(np.concatenate(left), min(each[-1] for each in left)))
        rest = np.array([np.searchsorted(each, edges[1:]) for each in left])
        cells, masses = np.hstack([plan.cells, rest]), np.append(plan.masses, np.diff(edges))
        order = np.lexsort((-masses, costs[tuple(cells)]))
        order = order[masses[order] > 0]
        low, high = (
            np.array([axis.edges[row[order] + step] for axis, row in zip(axes, cells, strict=True)])
            for step in (0, 1)
        )
        return cls(len(axes), low, high, masses[order] / masses.sum())

    @property
    def inputs(self) -> int:
        return self.size + 1

    def check(self, ranges: ArgumentRanges) -> None:
        """It has no arguments."""

    def bind(self, value: Callable[[NodeId], float]) -> Coupling:
        return partial(self._scores, staircase_steps(self.masses.tolist()))

    def _scores(self, steps: Floats, normals: Floats) -> Floats:
        cells = np.searchsorted(steps, normals[0])
        return place_within(self.low[:, cells], self.high[:, cells], special.ndtr(normals[1:]))
