"""Where the inputs of an instance can be, over cells of its scores."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from imprel.backends.core.problem import Instance
from imprel.backends.structure.cells import Axis
from imprel.compiler.arrays import Ends, Intervals
from imprel.compiler.expressions.enclosure import point
from imprel.compiler.laws.tabulated import using_tables

# The scores of each random variable: a cell, or the same array twice for points.
Scores: TypeAlias = Mapping[int, Intervals]

# An end that is infinite stands for the largest that arithmetic can still use.
_FAR = 1e100


class SideRange(NamedTuple):
    """The ranges of the low and the high end of a side. They are one object for a precise input."""

    bottoms: Intervals
    tops: Intervals

    @classmethod
    def fixed(cls, ends: Ends) -> "SideRange":
        bottom = point(ends[0])
        return cls(bottom, bottom if ends[0] == ends[1] else point(ends[1]))

    def at(self, position: float | None = None) -> Intervals:
        """The range of the point at a share of the way along the side, or else of all of it."""
        if self.bottoms is self.tops or position in (0, 1):
            return self.tops if position else self.bottoms
        if position is None:
            return self.bottoms[0], self.tops[1]
        low, high = np.clip(self.bottoms, -_FAR, _FAR), np.clip(self.tops, -_FAR, _FAR)
        least, most = (1 - position) * low + position * high
        return least, most


class Sides:
    def __init__(self, instance: Instance) -> None:
        self._instance, problem = instance, instance.problem
        self.axes: dict[int, Axis] = {}
        by_law: dict[int, Axis] = {}
        for index, bound in zip(problem.variables, instance.laws, strict=True):
            if (law := problem.model.variables[index].law).random:
                self.axes[index] = by_law[id(bound)] = by_law.get(id(bound)) or Axis(
                    bound, law.ordered
                )

    def over(self, scores: Scores) -> list[SideRange]:
        """Like variables with the very same scores are cut once."""
        instance, known, found = self._instance, dict[Hashable, SideRange](), []
        with using_tables():
            for index, law in zip(instance.problem.variables, instance.laws, strict=True):
                axis, cell = self.axes.get(index), scores.get(index)
                if (key := (id(law), id(cell))) not in known:
                    known[key] = (
                        SideRange(*axis.ends(*cell))
                        if axis and cell
                        else SideRange.fixed(law.support())
                    )
                found.append(known[key])
        return found + [SideRange.fixed(each) for each in instance.constants]
