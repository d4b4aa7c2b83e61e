"""Tells from a solver's results how coarsely it prints them."""

from dataclasses import dataclass

import numpy as np

from imprel.compiler.arrays import Floats

# So many distinct values fall on a coarse grid by chance about once in a million times.
_ENOUGH = 4
_MOST_DIGITS = 5


@dataclass(frozen=True)
class Rounding:
    """To multiples of a step from an origin, or else to so many significant digits."""

    step: float = 0.0
    origin: float = 0.0
    digits: int = 0

    @classmethod
    def of(cls, values: Floats) -> "Rounding | None":
        distinct = np.unique(values)
        if len(distinct) < _ENOUGH:
            return None
        least = float(np.diff(distinct).min())
        steps = (least, *10.0 ** (np.floor(np.log10(least * 1.001)) - np.arange(2)))
        tries = [cls(step, float(distinct[0])) for step in steps if np.ptp(distinct) < 1e5 * step]
        tries += [cls(digits=count) for count in range(1, _MOST_DIGITS + 1)]
        fitting = (
            x for x in tries if (abs(x.rounded(values) - values) < 1e-6 * x.steps(values)).all()
        )
        return max(fitting, key=lambda each: np.median(each.steps(values)), default=None)

    def steps(self, values: Floats) -> Floats:
        if not self.digits:
            return np.full(values.shape, self.step)
        decades = np.floor(np.log10(np.maximum(np.abs(values), 1e-300)))
        return np.asarray(10.0 ** (decades + 1 - self.digits))

    def rounded(self, values: Floats) -> Floats:
        steps = self.steps(values)
        return np.asarray(self.origin + steps * np.round((values - self.origin) / steps))
