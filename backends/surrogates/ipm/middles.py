"""The law of the middle of a variable's cuts, which is what a predictor of whole boxes is given."""

from dataclasses import dataclass

from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.expressions.enclosure import point
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.laws import ArgumentRanges, Law, RandomSet


@dataclass(frozen=True)
class MiddleLaw(Law):
    law: Law

    kind = "precise"
    precise = True

    @property
    def nodes(self) -> tuple[NodeId, ...]:
        return self.law.nodes

    @property
    def ordered(self) -> bool:
        return self.law.ordered

    def check(self, ranges: ArgumentRanges) -> None:
        self.law.check(ranges)

    def bind(self, ranges: ArgumentRanges) -> RandomSet:
        return _Middles(self.law.bind(ranges))


@dataclass(frozen=True)
class _Middles(RandomSet):
    cuts: RandomSet

    def cut(self, scores: Floats) -> Intervals:
        low, high = self.cuts.cut(scores)
        return point(low / 2 + high / 2)

    def support(self) -> Ends:
        return self.cuts.support()

    def steps(self) -> Floats:
        return self.cuts.steps()
