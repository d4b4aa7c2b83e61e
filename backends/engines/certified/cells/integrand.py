"""Encloses the probability of an event within each cell of the scores that are not pivots."""

import math

import numpy as np
from scipy import special

from imprel.backends.engines.certified.cells.chances import Conditional, Summary, chance, outputs
from imprel.backends.engines.certified.formulas.algebra import Algebra
from imprel.backends.engines.certified.formulas.slopes import Expansion
from imprel.backends.engines.certified.formulas.tabulation import jumps_along
from imprel.backends.engines.certified.formulas.terms import Term, by_index, enclose, walk
from imprel.compiler.arrays import Floats, Intervals
from imprel.compiler.laws import rounding

# Numbers that are held at once, over all terms: about what stays in the cache.
_IN_A_CHUNK = 2**18


class Integrand:
    def __init__(self, algebra: Algebra, event: Conditional) -> None:
        self.algebra = algebra
        self.event = event
        self._outputs = list(dict.fromkeys(outputs(event)))
        self._order = walk(self._outputs, lambda term: term.axes)
        self.axes = by_index(frozenset().union(*(each.axes for each in self._outputs)))
        self.jumps = [
            None if each in self._outputs else jumps_along(each, self._order) for each in self.axes
        ]
        self._size = 4 * len(self._outputs) + sum(len(each.arguments) for each in self._order)
        self._slopes = sum(len(x.axes) for each in self._order for x in each.arguments)

    def over(self, low: Floats, high: Floats, smooth: bool) -> Floats:
        """For columns of cells: the least and greatest probability, then each axis's blame.

        Derivatives are taken if `smooth`. Along a single axis, more cells cost less.
        """
        count = low.shape[1]
        chunk = max(_IN_A_CHUNK // (1 + len(self._order)), 2048)
        operations = (2 * self._size + 3 * self._slopes) if smooth else self._size
        found = np.ones((2 + len(self.axes), count))
        for start in range(0, count, chunk):
            cells = low[:, start : start + chunk], high[:, start : start + chunk]
            size = cells[0].shape[1]
            self.algebra.arithmetic.effort.spend(operations, size, calls=size)
            terms = self._expanded(*cells) if smooth else self._enclosed(*cells)
            summary = chance(self.event, terms)
            found[:2, start : start + chunk] = summary.expected
            if smooth:
                found[2:, start : start + chunk] = summary.blame
        # Bounds that meet can cross by their rounding.
        found[:2] = np.clip(np.sort(found[:2], axis=0), 0, 1)
        return found

    def _given(self, low: Floats, high: Floats) -> dict[Term, Intervals]:
        return dict(zip(self.axes, zip(low, high, strict=True), strict=True))

    def _enclosed(self, low: Floats, high: Floats) -> dict[Term, Summary]:
        values = enclose(self._order, self._given(low, high), self.algebra.exact)
        zeros = np.zeros(low.shape[1])
        ranges = {each: values.get(each) or each.range for each in self._outputs}
        return {each: Summary(a + zeros, b + zeros) for each, (a, b) in ranges.items()}

    def _expanded(self, low: Floats, high: Floats) -> dict[Term, Summary]:
        expansion = Expansion(self._order, self._given(low, high), self.algebra.exact)
        centre = _means(low, high)
        at_centre = expansion.at(self._given(*centre))
        # No density that is log-concave on an interval varies more than the uniform one.
        sds = np.minimum((high - low) / math.sqrt(12), 1)
        offsets = rounding.subtract((low, high), centre)
        found = {}
        for term in self._outputs:
            own = expansion.slopes.get(term, {})
            slopes = np.zeros((2, *low.shape))
            for row, axis in enumerate(self.axes):
                if axis in own:
                    slopes[0, row], slopes[1, row] = own[axis]
            natural = expansion.values.get(term) or term.range
            found[term] = _summary(natural, at_centre.get(term) or term.range, slopes, offsets, sds)
        return found


def _summary(
    natural: Intervals, centre: Intervals, slopes: Floats, offsets: Intervals, sds: Floats
) -> Summary:
    least, most = rounding.multiply((slopes[0], slopes[1]), offsets)
    low, high = rounding.add(centre, rounding.outward((least.sum(axis=0), most.sum(axis=0)), 1e-12))
    whole = Summary(np.fmax(low, natural[0]), np.fmin(high, natural[1]))
    # The part of each slope that is constant moves the mean not at all, and adds as squares.
    constant, varying = (slopes[0] + slopes[1]) / 2, (slopes[1] - slopes[0]) / 2
    error = ((varying + 1e-12 * np.abs(constant)) * sds).sum(axis=0) * (1 + 1e-12)
    sd = np.sqrt(((constant * sds) ** 2).sum(axis=0)) + error + (centre[1] - centre[0]) / 2
    steepness = np.fmin(np.abs(slopes).max(axis=0) + 2 * np.nan_to_num(varying), 1e100)
    blame = steepness * (offsets[1] - offsets[0])
    mean = rounding.add(centre, (-error, error))
    return whole.having(*mean, sd, blame / (blame.sum(axis=0) + 1e-300))


def _means(low: Floats, high: Floats) -> Intervals:
    """Of a standard normal that is given to lie in each cell."""
    middle, width = (low + high) / 2, high - low
    near, far = np.where(middle > 0, -low, high), np.where(middle > 0, -high, low)
    densities = np.exp(-near * near / 2) - np.exp(-far * far / 2)
    masses = math.sqrt(2 * math.pi) * (special.ndtr(near) - special.ndtr(far))
    # In a narrow cell that quotient cancels, and the mean is all but the middle.
    narrow = width < 1e-3
    means = np.where(narrow, middle, np.where(middle > 0, 1, -1) * densities / masses)
    error = np.where(narrow, width**2 * (1 + np.abs(middle)), 1e-11 * (1 + middle**2))
    error += 1e-15 * np.abs(middle)
    return np.fmax(means - error, low), np.fmin(means + error, high)
