"""The error of a subset simulation, from the family tree of its samples.

Samples with a common ancestor are correlated, within a level and between levels, and samples with
none are nearly independent. So the deviations are summed over each family before they are squared.
Going back to the first level leaves few families in a deep run, so shorter memories are tried as
well, and the largest variance is kept.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from imprel.backends.numerics.intervals import factor_interval, student_95
from imprel.compiler.arrays import Ends, Floats, Indices

# In levels. Chains forget their ancestors within a few.
_MEMORIES = (1, 2, 4)


@dataclass(frozen=True)
class Generation:
    """The samples of one level."""

    # The sample of the level before whose chain each one is on.
    parents: Indices
    margins: Floats
    # How often each was below the next threshold, as a share of `rounds` visits.
    hits: Floats
    rounds: int = 1

    @property
    def share(self) -> float:
        return float(self.hits.mean())


def product_interval(generations: Sequence[Generation]) -> Ends:
    """A 95% interval on the product of the shares."""
    variance, freedom = log_variance(generations)
    value = math.prod(each.share for each in generations)
    return factor_interval(value, student_95(freedom) * math.sqrt(variance))


def log_variance(generations: Sequence[Generation]) -> tuple[float, float]:
    """The variance of the logarithm of the product of the shares, and its degrees of freedom."""
    deviations = [(each.hits / each.share - 1) / len(each.hits) for each in generations]
    levels = len(generations)
    # squares[a, b]: levels a to b, summed over the families that start at level a, and squared.
    squares = np.zeros((levels, levels))
    families = np.zeros((levels, levels))
    for start in range(levels):
        parents = generations[start].parents
        founders, sums = parents, np.zeros(len(parents))
        for level in range(start, levels if start == 0 else min(start + _MEMORIES[-1] + 1, levels)):
            if level > start:
                founders = founders[generations[level].parents]
            sums += np.bincount(founders, deviations[level], len(sums))
            sizes = np.bincount(founders, generations[level].hits)
            squares[start, level] = sums @ sums
            families[start, level] = sizes.sum() ** 2 / (sizes @ sizes)

    candidates = [(squares[0, -1], families[0, -1])]
    for memory in (each for each in _MEMORIES if each < levels - 1):
        starts = np.arange(1, levels - memory)
        gains = squares[starts, starts + memory] - squares[starts, starts + memory - 1]
        fewest = families[starts, starts + memory].min()
        candidates.append((squares[0, memory] + np.maximum(gains, 0).sum(), fewest))
    # Deviations from a mean that few families set are too small, as in any sample variance.
    variance, count = max((each * n / max(n - 1, 0.5), n) for each, n in candidates)
    floor = sum((1 / each.share - 1) / (len(each.hits) * each.rounds) for each in generations)
    return max(float(variance), floor), max(float(count) - 1, 1.0)
