"""The distribution of one end of a quantity, from plain samples or from subset levels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from imprel.backends.core.result import Bound, complement, probability_bound
from imprel.backends.engines.subset.genealogy import Generation, product_interval
from imprel.backends.numerics.intervals import binomial_interval
from imprel.compiler.arrays import Floats


@dataclass(frozen=True)
class Tail:
    """A left tail. Each generation after the first lies below the threshold before it."""

    generations: Sequence[Generation]
    thresholds: Sequence[float] = ()

    @classmethod
    def of_sample(cls, values: Floats) -> "Tail":
        return cls([Generation(np.arange(0), np.sort(values), np.zeros(0))])

    @cached_property
    def _sorted(self) -> list[Floats]:
        return [np.sort(each.margins) for each in self.generations]

    def probability(self, value: float) -> Bound:
        """Of being at most the value."""
        level = sum(value < each for each in self.thresholds[: len(self.generations) - 1])
        size = len(self._sorted[level])
        hits = int(np.searchsorted(self._sorted[level], value, side="right"))
        if not level:
            return probability_bound(hits / size, binomial_interval(hits, size))
        above, own = self.generations[:level], self.generations[level]
        if not hits:
            return probability_bound(0.0, (0.0, product_interval(above)[1]))
        path = [*above, replace(own, hits=(own.margins <= value).astype(float), rounds=1)]
        return probability_bound(math.prod(each.share for each in path), product_interval(path))

    def quantile(self, probability: float) -> Bound:
        value = self._value(probability)
        if len(self.generations) == 1:
            size = len(self._sorted[0])
            low, high = binomial_interval(probability * size, size)
        else:
            near = self.probability(value)
            low, high = (
                (probability * end / near.value for end in near.ci) if near.value else (0, 1)
            )
        # The sample says nothing of what lies beyond its least value.
        least = -math.inf if low < self._least_probability else self._value(low)
        return Bound(value, (least, self._value(high)))

    @property
    def _least_probability(self) -> float:
        return math.prod(each.share for each in self.generations[:-1]) / len(self._sorted[-1])

    def _value(self, probability: float) -> float:
        level = 0
        while level + 1 < len(self.generations) and probability <= self.generations[level].share:
            probability /= self.generations[level].share
            level += 1
        values = self._sorted[level]
        return float(values[min(max(math.ceil(probability * len(values)) - 1, 0), len(values) - 1)])


@dataclass(frozen=True)
class EmpiricalCdf:
    """Both tails. The right one is kept as the left tail of the negated quantity."""

    left: Tail
    right: Tail

    def split(self, value: float) -> tuple[Bound, Bound]:
        """The probabilities of being at most the value, and of exceeding it."""
        below = self.left.probability(value)
        if below.value <= 0.5:
            return below, complement(below)
        above = self.right.probability(math.nextafter(-value, -math.inf))
        return complement(above), above

    def quantile(self, probability: float) -> Bound:
        if probability <= 0.5:
            return self.left.quantile(probability)
        mirrored = self.right.quantile(1 - probability)
        return Bound(-mirrored.value, (-mirrored.ci[1], -mirrored.ci[0]))
