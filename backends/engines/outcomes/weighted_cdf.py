"""The distribution of one end of a quantity, from weighted samples."""

import math
from functools import cached_property

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.result import Bound, complement, probability_bound
from imprel.backends.engines.importance.tally import FEW_EFFECTIVE, REPLICATES
from imprel.backends.numerics.intervals import effective_count, replicate_mean
from imprel.compiler.arrays import Floats, Indices, Intervals

# A quantile has fallen short if the probability beyond it has an interval wider than this share.
_LOOSEST = 0.5


class WeightedCdf:
    """The CDF that one end of the boxes gives: the upper one for the least values."""

    def __init__(
        self, end: End, values: Floats, weights: Intervals, replicates: Indices, slack: float
    ) -> None:
        """Each box has a least and a greatest weight, and takes the one that widens the bound.

        `slack` is how far its value may be off.
        """
        order = np.argsort(values)
        self._end, self._slack = end, slack
        self._values, self._replicates = values[order], replicates[order]
        # The weight of a box if it is at or below a value, and if it is above.
        self._below, self._above = (each[order] for each in weights[::-end])

    @cached_property
    def _odds(self) -> Floats:
        """Of being at most each value."""
        below, above = np.cumsum(self._below), np.append(np.cumsum(self._above[:0:-1])[::-1], 0)
        with np.errstate(all="ignore"):
            return np.where(below + above > 0, below / above, 0 if self._end > 0 else np.inf)

    def split(self, value: float) -> tuple[Bound, Bound]:
        """The probabilities of being at most the value, and of exceeding it."""
        at = int(np.searchsorted(self._values, value, side="right"))
        parts = [
            (self._replicates[:at], self._below[:at]),
            (self._replicates[at:], self._above[at:]),
        ]
        sums = [np.bincount(rows, weights, REPLICATES) for rows, weights in parts]
        total = float(sums[0].sum() + sums[1].sum())
        rare = int(sums[0].sum() > sums[1].sum() if total else self._end is End.GREATEST)
        chance, weights = float(sums[rare].sum()) / (total or 1), parts[rare][1]
        if chance:
            residuals = REPLICATES * ((1 - chance) * sums[rare] - chance * sums[1 - rare]) / total
            freedom = effective_count(weights) / 2
            margin = replicate_mean(residuals, float(weights.max()) / total, freedom).margin
            ci = chance - margin, chance + margin
        else:
            # The outermost box shows about how little weight the samples can see.
            seen = (self._below + self._above)[-rare] / total if total else 0.0
            ci = 0.0, 4 * float(seen)
        bound = probability_bound(chance, ci)
        return (complement(bound), bound) if rare else (bound, complement(bound))

    def value_at(self, odds: float) -> float:
        at = int(np.searchsorted(self._odds, odds))
        return float(self._values[min(at, len(self._values) - 1)])

    def quantile(self, probability: float) -> Bound:
        odds, side = probability / (1 - probability), int(probability > 0.5)
        value = self.value_at(odds)
        near = self.split(value if not side else math.nextafter(value, -math.inf))[side]
        error = (near.ci[1] - near.ci[0]) / 2 / max(min(near.value, 1 - near.value), 1e-300)
        # On an atom, the probability is far past the one that was asked.
        on_atom = (self._values == value).sum() > FEW_EFFECTIVE
        factor = 1 + (min(error, 0.1) if on_atom else error)
        ci = [self.value_at(odds / factor), self.value_at(odds * factor)]
        if not (on_atom or error < _LOOSEST):
            ci[side] = math.inf if side else -math.inf
        return Bound(value, (ci[0] - self._slack, ci[1] + self._slack))
