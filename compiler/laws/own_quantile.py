"""A quantile of a parametric law, as a value that moves with that law's parameters."""

from dataclasses import dataclass

import numpy as np

from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.laws.base import ArgumentRanges, Law, RandomSet
from imprel.compiler.laws.random_sets import FixedCut


@dataclass(frozen=True)
class OwnQuantile(Law):
    """It draws nothing. It serves for the laws whose quantiles no formula gives."""

    law: Law
    score: float

    kind = "precise"
    precise = True
    random = False

    @property
    def nodes(self) -> tuple[NodeId, ...]:
        return self.law.nodes

    def check(self, ranges: ArgumentRanges) -> None:
        self.law.check(ranges)

    def bind(self, ranges: ArgumentRanges) -> RandomSet:
        envelope = self.law.bind_pbox(ranges)
        low, high = envelope.cut(np.array([self.score]))
        return FixedCut(float(low[0]), float(high[0]), envelope.proved)

    def atoms(self, ranges: ArgumentRanges) -> list[float]:
        return [*self.law.atoms(ranges), *self.bind(ranges).support()]

    def shifts(self, ranges: ArgumentRanges) -> tuple[int | None, ...]:
        return self.law.shifts(ranges)
