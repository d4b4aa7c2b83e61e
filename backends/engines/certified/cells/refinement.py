"""Cuts the cells that hold the most doubt, a batch at a time."""

import numpy as np

from imprel.backends.engines.certified.cells.integrand import Integrand
from imprel.backends.engines.certified.marginals.staircases import MASS_MARGIN
from imprel.backends.structure.cells import Ruler
from imprel.backends.structure.paving import Cells, Paving
from imprel.compiler.arrays import Ends, Floats

# A smaller batch takes no less time, and a larger one would overrun a deadline.
_LEAST_BATCH, _MOST_BATCH = 512, 2**16
# About 200 MB.
_MOST_NUMBERS = 2**24
# A batch takes the cells that hold this share of the doubt.
_SHARE = 0.7
# Cells whose centres show how much of the doubt no cut can remove.
_PROBES = 256


class Refinement:
    """A paving whose sums are rounded outward."""

    def __init__(self, integrand: Integrand) -> None:
        self._integrand = integrand
        self.dimension = dimension = len(integrand.axes)
        radius = integrand.algebra.arithmetic.radius
        self._paving = Paving(list(map(Ruler, integrand.jumps)), 1, self._bounds, reach=radius)
        self._paving.start(int(_LEAST_BATCH ** (1 / dimension) + 1e-9) if dimension else 1)

    @property
    def made(self) -> int:
        return self._paving.made

    @property
    def ends(self) -> Ends:
        cells, margin = self._paving.cells, MASS_MARGIN * (2 + self.dimension)
        low, high = (float((cells.mass * each).sum()) for each in (cells.least, cells.most))
        return low * (1 - margin), high * (1 + margin)

    @property
    def is_full(self) -> bool:
        return len(self._paving.cells) * (2 * self.dimension + 6) > _MOST_NUMBERS

    def blur(self) -> float:
        """About the share of the doubt that is due to the tables, and not to the cells' size."""
        paving = self._paving
        if not paving.cells.doubt.any():
            return 1.0
        probes = paving.cells.take(paving.by_doubt((np.arange(_PROBES) + 0.5) / _PROBES))
        if (can_cut := paving.can_cut(probes).any(axis=0)).mean() < 0.1:
            return 1.0
        # Off the middle, where a symmetric formula may have a tie that carries no probability.
        points = probes.low + (probes.high - probes.low) * np.linspace(0.2, 0.8, _PROBES)
        least, most = self._integrand.over(points, points, smooth=False)[:2]
        shares = np.minimum((most - least) / (probes.most - probes.least), 1)
        return float(np.where(can_cut, shares, 1).mean())

    def refine(self) -> None:
        paving = self._paving
        doubt = paving.cells.doubt * paving.can_cut(paving.cells).any(axis=0)
        order = np.argsort(-doubt, kind="stable")
        count = int(np.searchsorted(np.cumsum(doubt[order]), _SHARE * doubt.sum())) + 1
        count = min(max(count, _LEAST_BATCH // 8), _MOST_BATCH // 2, int(np.count_nonzero(doubt)))
        ways = int(np.clip(_LEAST_BATCH / count, 4, 64)) if self.dimension == 1 else 2
        chosen = np.zeros(len(doubt), dtype=bool)
        chosen[order[:count]] = True
        paving.cut(chosen, 4 if ways == 2 and count < _LEAST_BATCH // 2 else ways)

    def _bounds(self, cells: Cells) -> list[Floats]:
        found = self._integrand.over(cells.low, cells.high, smooth=self.dimension > 1)
        return [*found[:2], *np.nan_to_num(found[2:] / (found[2:].sum(axis=0) + 1e-300))]
