"""The values and probabilities at which a distribution is bounded."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from imprel.backends.core.result import Quantile

# A table of about this many fits on a screen.
ROWS = 24
# The quantiles that are given when none is asked for.
BODY = (0.001, 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.999)
# The same where each value takes a solve of its own, and each quantile several.
DEAR_PROBABILITIES, DEAR_ROWS = (0.01, 0.1, 0.5, 0.9, 0.99), 4


@dataclass(frozen=True)
class Grid:
    """Where a distribution's bounds are wanted. Empty means "choose"."""

    values: tuple[float, ...] = ()
    probabilities: tuple[float, ...] = ()
    # From a value as it is written to the one that is computed with, which decides its ties.
    threshold: Callable[[float], float] = float

    def rows(self, quantiles: Sequence[Quantile], count: int) -> list[float]:
        """The values that were asked for, or else about so many that span the quantiles."""
        return list(self.values or map(self.threshold, _round_values(quantiles, count)))


def _round_values(quantiles: Sequence[Quantile], rows: int) -> list[float]:
    """Evenly spaced round numbers that span the quantiles."""
    ends = [
        each.value
        for row in quantiles
        for each in (row.lower, row.upper)
        if math.isfinite(each.value)
    ]
    if not ends or max(ends) - min(ends) <= 1e-12 * abs(max(ends)):
        return ends[:1]
    rough = (max(ends) - min(ends)) / rows
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(decade * each for each in (1, 2, 2.5, 5, 10) if decade * each >= rough)
    steps = range(math.floor(min(ends) / step), math.ceil(max(ends) / step) + 1)
    return [float(f"{count * step:.14g}") for count in steps]
