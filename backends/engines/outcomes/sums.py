"""The running sums of a weighted mean.

Given observations, the lower bound is the root m of the mean over boxes of the least value of
L*(quantity - m), which is generalised Bayes. Where the likelihood L is the same all over each box,
that is the weighted mean of the boxes' least values.
"""

import math

import numpy as np

from imprel.backends.engines.base.outcomes import Varying, Weighed
from imprel.backends.numerics.intervals import ReplicateMean, replicate_mean
from imprel.compiler.arrays import Floats, Indices

_MOST_STEPS = 30


class Sums:
    def __init__(self, replicates: int) -> None:
        self.count = 0
        self._log_scale: float | None = None
        # Values are summed as distances from here, so that weights add no noise to a large mean.
        self._centre = 0.0
        # For each replicate: the weight of the boxes that have one value, and their sum.
        self._weights, self._totals = np.zeros((2, replicates))
        # The other boxes, with their replicates and their weights.
        self._varying: list[tuple[Varying, Indices, Floats]] = []
        self.weight = self._squares = self._sizes = self._gap = self._undefined = 0.0
        # Of what each box adds to the sum: the greatest, the total and the sum of squares.
        self._pulls = np.zeros(3)
        self._any_is_sure = False
        # The infinite values that some box had.
        self.infinities: set[float] = set()
        self._known: tuple[int, tuple[float, float, Floats]] | None = None

    def add(self, found: Weighed) -> None:
        self.count += found.count
        if not len(found.weights):
            return
        values, replicates = found.extremes.enclosing, len(self._weights)
        self.infinities.update(np.unique(values[np.isinf(values)]).tolist())
        if self._log_scale is None:
            self._log_scale, heavy = found.log_scale, found.weights >= found.weights.mean() / 2
            self._centre = 0.0 if self.infinities else float(np.median(values[heavy][::7]))
        weights = found.weights * math.exp(min(found.log_scale - self._log_scale, 200))
        self.weight += float(weights.sum())
        if found.extremes.undefined is not None:
            self._undefined += float(weights @ found.extremes.undefined)
        self._any_is_sure |= not found.varying or found.varying.any_is_sure
        if self.infinities:
            return
        self._squares += float(weights @ weights)
        self._sizes += float(weights @ np.abs(values))
        self._gap += float(weights @ np.abs(values - found.extremes.attained))
        pulls = weights * (values - self._centre)
        sizes = np.abs(pulls)
        self._pulls[0] = max(self._pulls[0], sizes.max())
        sizes = np.minimum(sizes, 1e150)
        self._pulls[1:] += sizes.sum(), sizes @ sizes
        rows = found.places // (found.count // replicates)
        if varying := found.varying:
            self._varying.append((varying, rows[varying.chosen], weights[varying.chosen]))
            weights[varying.chosen] = pulls[varying.chosen] = 0.0
        self._weights += np.bincount(rows, weights, replicates)
        self._totals += np.bincount(rows, pulls, replicates)

    @property
    def is_unbounded(self) -> bool:
        """Whether some distribution can put all the weight on the furthest outcome."""
        return bool(self.weight and (self.infinities or not self._any_is_sure))

    @property
    def is_constant(self) -> bool:
        return not self._pulls[0]

    @property
    def has_varying(self) -> bool:
        return bool(self._varying)

    @property
    def effective(self) -> float:
        """How many samples of equal weight it is worth."""
        return self.weight**2 / self._squares if self._squares else 0.0

    @property
    def undefined(self) -> float:
        return self._undefined / (self.weight or 1)

    @property
    def gap(self) -> float:
        """How far the values from outside may be from the true extremes, on average."""
        return self._gap / self.weight

    @property
    def size(self) -> float:
        return self._sizes / self.weight

    @property
    def mean(self) -> float:
        return self._root()[0] if self.weight else math.nan

    @property
    def estimate(self) -> ReplicateMean:
        mean, slope, excess = self._root()
        greatest, total, squares = self._pulls.tolist()
        freedom = total * (total / squares) / 2 if squares else math.inf
        scatter = replicate_mean(len(excess) * excess, greatest / self.weight, freedom)
        tolerance = self._varying[0][0].tolerance if self._varying else 0.0
        margin = (scatter.margin + abs(scatter.value)) / slope + tolerance
        return ReplicateMean(mean, scatter.standard_error / slope, margin)

    def _root(self) -> tuple[float, float, Floats]:
        """By secants. With the slope there, and what is left of each replicate's excess."""
        if not self._varying:
            mean = self._centre + float(self._totals.sum()) / self.weight
            return mean, 1.0, self._excess(mean)
        if self._known and self._known[0] == self.count:
            return self._known[1]
        mean, slope = self._known[1][:2] if self._known else (self._centre, 1.0)
        excess = self._excess(mean)
        for _ in range(_MOST_STEPS):
            before = float(excess.sum())
            step = before / slope
            if abs(step) <= (self._varying[0][0].tolerance or 1e-9 * abs(mean)) / 2:
                break
            mean, excess = mean + step, self._excess(mean + step)
            slope = min(max((before - float(excess.sum())) / step, slope / 8), 1.0)
        self._known = self.count, (mean, slope, excess)
        return mean, slope, excess

    def _excess(self, mean: float) -> Floats:
        """For each replicate, as a share of the whole weight."""
        excess = self._totals - (mean - self._centre) * self._weights
        for varying, rows, weights in self._varying:
            excess += np.bincount(rows, weights * varying.excess(mean), len(excess))
        return excess / self.weight
