"""Sums, products, order statistics and mixtures of independent quantities.

This is the probabilistic arithmetic of Williamson and Downs (1990), on grids that follow the tails.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from scipy import special

from imprel.backends.engines.certified.effort import Effort
from imprel.backends.engines.certified.marginals.staircases import MASS_MARGIN, Marginal, Staircase
from imprel.backends.engines.certified.marginals.sums import PAIRS_PER_BIN, add_below
from imprel.backends.structure.cells import mass
from imprel.backends.structure.parts import at_least
from imprel.compiler.arrays import Floats, Intervals
from imprel.compiler.expressions.operations import Op
from imprel.compiler.laws import rounding

Known = TypeVar("Known")
# Tables of a law have more cells than a sum has bins, since they cost less.
_CELLS_PER_BIN = 4


@dataclass
class Arithmetic:
    """At one resolution. Equal operands give the same object, so twins are computed once."""

    radius: float
    bins: int
    effort: Effort
    _known: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def cells(self) -> int:
        return _CELLS_PER_BIN * self.bins

    def once(self, key: Hashable, compute: Callable[[], Known]) -> Known:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def total(self, terms: Sequence[Marginal]) -> Marginal:
        return self._in_pairs(self._add, terms)

    def product(self, factors: Sequence[Marginal]) -> Marginal:
        return self._in_pairs(self._multiply, factors)

    def rank(self, rank: int, parts: Sequence[Marginal]) -> Marginal:
        """The `rank`-th smallest."""

        def compute() -> Marginal:
            lower = self._rank_below(rank, [each.lower for each in parts])
            mirrored = self._rank_below(len(parts) + 1 - rank, [each.mirrored for each in parts])
            return self._finished(lower, mirrored, parts)

        return self.once(("rank", rank, *parts), compute)

    def mixture(self, margin: Marginal, chosen: Marginal, otherwise: Marginal) -> Marginal:
        """The first where the margin is at most zero, and else the second."""
        zero = np.zeros(1)
        surely, possibly = (float(each[0]) for each in margin.scores(zero, zero, strict=False))
        shares = special.ndtr([surely, -possibly])
        open_ = float(mass(np.array(surely), np.array(possibly)))

        def below(a: Staircase, b: Staircase) -> Staircase:
            values = np.concatenate([a.values, b.values, [min(a.values[0], b.values[0])]])
            masses = np.concatenate([shares[0] * a.masses, shares[1] * b.masses, [open_]])
            self.effort.spend(4, len(values))
            return Staircase.of(values, masses)

        def compute() -> Marginal:
            lower = below(chosen.lower, otherwise.lower)
            mirrored = below(chosen.mirrored, otherwise.mirrored)
            return self._finished(lower, mirrored, [margin, chosen, otherwise])

        return self.once(("mixture", margin, chosen, otherwise), compute)

    def _in_pairs(
        self, combine: Callable[[Marginal, Marginal], Marginal], parts: Sequence[Marginal]
    ) -> Marginal:
        """Halves of one power of two, so that like terms need a logarithmic number of steps."""
        if len(parts) == 1:
            return parts[0]
        half = 2 ** ((len(parts) - 1).bit_length() - 1)
        x, y = self._in_pairs(combine, parts[:half]), self._in_pairs(combine, parts[half:])
        return self.once((combine.__name__, x, y), lambda: combine(x, y))

    def _add(self, x: Marginal, y: Marginal) -> Marginal:
        lower, mirrored = self._sum(x.lower, y.lower), self._sum(x.mirrored, y.mirrored)
        return self._finished(lower, mirrored, [x, y])

    def _sum(self, x: Staircase, y: Staircase) -> Staircase:
        return add_below(x, y, self.bins, self.radius, self.effort)

    def _multiply(self, x: Marginal, y: Marginal) -> Marginal:
        (a, a_masses), (b, b_masses) = x.cells(), y.cells()
        if (pairs := len(a_masses) * len(b_masses)) <= PAIRS_PER_BIN * self.bins:
            self.effort.spend(12, pairs)
            low, high = rounding.multiply((a[0][:, None], a[1][:, None]), b, exact=True)
            both = Marginal.of_cells(
                (low.ravel(), high.ravel()), np.outer(a_masses, b_masses).ravel()
            )
            return self._finished(both.lower, both.mirrored, [x, y])
        lower = self._product_below(a, a_masses, b, b_masses)
        mirrored = self._product_below(rounding.negate(a), a_masses, b, b_masses)
        return self._finished(lower, mirrored, [x, y])

    def _product_below(
        self, a: Intervals, a_masses: Floats, b: Intervals, b_masses: Floats
    ) -> Staircase:
        """For each pair of signs, the logarithms of the sizes are added."""
        (up_a, down_a), (up_b, down_b) = ((x[0] >= 0, (x[1] <= 0) & (x[0] < 0)) for x in (a, b))
        cases = [
            *((1, up_a, up_b), (1, down_a, down_b)),
            *((-1, up_a, ~up_b), (-1, down_a, ~down_b), (-1, ~(up_a | down_a), up_b | ~up_b)),
        ]
        logs = [rounding.function(Op.LOG, rounding.function(Op.ABS, x)) for x in (a, b)]
        values, masses = [], []
        for sign, in_a, in_b in cases:
            own = a_masses[in_a], b_masses[in_b]
            if not (share := own[0].sum() * own[1].sum()):
                continue
            x, y = (
                Staircase.of((log[0] if sign > 0 else -log[1])[inside], each / each.sum())
                for log, inside, each in zip(logs, (in_a, in_b), own, strict=True)
            )
            total = self._sum(x, y)
            sizes = rounding.function(Op.EXP, (sign * total.values, sign * total.values))
            values.append(sizes[0] if sign > 0 else -sizes[1])
            masses.append(share * total.masses)
        return Staircase.of(np.concatenate(values), np.concatenate(masses))

    def _rank_below(self, rank: int, parts: Sequence[Staircase]) -> Staircase:
        copies = Counter(parts)
        values = np.unique(np.concatenate([each.values for each in copies]))
        values = values[:: max(len(values) // (2 * self.cells), 1)]
        self.effort.spend(2 * len(copies) + min(rank, len(parts) - rank) * len(parts), len(values))
        scores = np.array([each.score(values[1:], strict=True) for each in copies])
        counts = np.array(list(copies.values()))
        below = at_least(rank, special.ndtr(scores), counts) * (1 + MASS_MARGIN)
        above = at_least(len(parts) + 1 - rank, special.ndtr(-scores), counts) * (1 - MASS_MARGIN)
        return Staircase.of_tails(values, below, above)

    def _finished(
        self, lower: Staircase, mirrored: Staircase, operands: Sequence[Marginal]
    ) -> Marginal:
        step = self.radius / self.cells
        lower, mirrored = (
            (each.thinned(step) if len(each) > 2 * self.cells else each).clamped(self.radius)
            for each in (lower, mirrored)
        )
        return Marginal(lower, mirrored, 1 + sum(each.clamps for each in operands))
