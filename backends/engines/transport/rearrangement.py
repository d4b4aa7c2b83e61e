"""The rearrangement algorithm: a copula under which a sum is at least zero with a given chance.

Each term's greatest values are put in a column of equal masses. Each column in turn is then ordered
against the sum of the others, which evens out the sums of the rows.
"""

from collections.abc import Sequence

import numpy as np

from imprel.backends.core.budget import Budget
from imprel.backends.engines.transport.terms import Marginal
from imprel.compiler.arrays import Floats

_MOST_SWEEPS, _PATIENCE = 30, 2
# Each layer holds this share of the mass of the one around it.
_LAYER = 1 / 16
# A sum within this share of its terms' sizes may be a tie that rounding has broken.
_TIE = 1e-13


class Rearrangement:
    def __init__(
        self, laws: Sequence[Marginal], shift: float, generator: np.random.Generator, budget: Budget
    ) -> None:
        self._laws, self._shift, self._generator, self._budget = laws, shift, generator, budget
        self._count = sum(each.copies for each in laws)
        self._rows = int(
            np.clip(512 * self._count, 2048, max(min(8192, 2**21 // self._count), 256))
        )

    def reaches(self, chance: float) -> bool:
        """Whether the sum can be at least zero with this chance."""
        tails = chance * np.arange(1, self._rows + 1) / self._rows
        return self._evens_out([each.from_top(tails) for each in self._laws], strictly=False)

    def misses_only(self, chance: float) -> bool:
        """Whether the sum can be above zero, and not only at it, with all but this chance.

        Rows of equal mass cannot pair one term's far lower tail with the others' far upper tails.
        So those are taken out in layers, each arranged by itself.
        """
        rows, others = self._rows // 2, self._count - 1
        outer = (1 - chance) / self._count
        whole = chance + (1 - chance) * np.arange(2 * rows) / (2 * rows)
        if self._evens_out([each.from_bottom(whole) for each in self._laws], strictly=True):
            return True
        layers = []
        while outer:
            inner = outer * _LAYER if outer > chance / 100 else 0.0
            layers.append((inner, outer))
            outer = inner
        share = max(rows // self._count, 2)
        for inner, outer in reversed(layers):
            low = chance + np.linspace(inner, outer, share + 1)[:-1]
            high = others * np.linspace(inner, outer, others * share + 1)[1:]
            columns = [np.append(x.from_bottom(low), x.from_top(high)) for x in self._laws]
            if not self._evens_out(columns, strictly=True):
                return False
        return True

    def _evens_out(self, columns: Sequence[Floats], strictly: bool) -> bool:
        """Whether every row's sum can be at least zero, or `strictly` above it."""
        falling = [
            np.sort(x)[::-1]
            for x, law in zip(columns, self._laws, strict=True)
            for _ in range(law.copies)
        ]
        matrix = np.array([self._generator.permutation(each) for each in falling])
        best, stalls = -np.inf, 0
        for _ in range(_MOST_SWEEPS):
            self._budget.require(0)
            sums = matrix.sum(axis=0)
            for row, values in zip(matrix, falling, strict=True):
                sums -= row
                row[np.argsort(sums)] = values
                sums += row
            least = float(matrix.sum(axis=0).min())
            if least + self._shift >= 0 and not (strictly and self._has_tie(matrix)):
                return True
            gained = least - best > 0.02 * abs(least + self._shift)
            best, stalls = max(best, least), 0 if gained else stalls + 1
            if stalls >= _PATIENCE:
                break
        return False

    def _has_tie(self, matrix: Floats) -> bool:
        return bool((matrix.sum(axis=0) + self._shift <= _TIE * np.abs(matrix).sum(axis=0)).any())
