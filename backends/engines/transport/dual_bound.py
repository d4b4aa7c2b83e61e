"""A number that no copula's chance of a sum being at least zero can pass.

Give each term a start, so that the starts add up to minus a width. If the sum is at least zero, the
terms' ramps, each rising from 0 at its start to 1 over that width, add up to 1 or more. So the sum
of the ramps' means is a bound, whatever the starts. As the width goes to zero it is Makarov's.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from imprel.backends.engines.transport.terms import Marginal
from imprel.compiler.arrays import Floats

_SCORES = np.linspace(-8.5, 8.5, 69)
_WIDTHS = np.geomspace(1e-6, 1e3, 19)
# So many kinds of term are each tried as the one whose start makes up the sum.
_MOST_KINDS = 4


class _Ramps:
    """One law, for quick and rough means of ramps."""

    def __init__(self, law: Marginal) -> None:
        self.law = law
        kept = slice(1, -1) if len(law.values) > 100 else slice(None)
        self._values, above = law.values[kept], law.above[::-1][kept]
        self._areas = np.append(np.cumsum((np.diff(self._values) * above[1:])[::-1])[::-1], 0.0)
        tails = special.ndtr(-np.abs(_SCORES))
        self._starts = np.where(_SCORES < 0, law.from_bottom(tails), law.from_top(tails))
        self.spread = float(self.start(3.0) - self.start(-3.0))

    def start(self, scores: Floats | float) -> Floats:
        return np.asarray(np.interp(scores, _SCORES, self._starts))

    def _area(self, start: Floats) -> Floats:
        return np.asarray(
            np.interp(start, self._values, self._areas) + np.maximum(self._values[0] - start, 0)
        )

    def mean(self, start: Floats, width: Floats) -> Floats:
        return (self._area(start) - self._area(start + width)) / width

    def exact(self, start: Floats, width: Floats) -> Floats:
        """With its distance from 1, which keeps the digits of a chance near 1."""
        ramp = np.clip((self.law.values - start) / width, 0, 1)
        return np.array([self.law.masses @ ramp, self.law.masses @ (1 - ramp)])


def dual_bound(laws: Sequence[Marginal], shift: float) -> tuple[float, float]:
    """For the sum plus a shift. With 1 less the bound, which may be what is small."""
    ramps = sorted(map(_Ramps, laws), key=lambda each: -each.spread)
    found = [_with_free(ramps, at, shift) for at in range(min(len(ramps), _MOST_KINDS))]
    most, rest = min(found, key=lambda pair: (pair[0], -pair[1]))
    return min(most, 1.0), max(rest, 0.0)


def _with_free(ramps: Sequence[_Ramps], free: int, shift: float) -> tuple[float, float]:
    from scipy import optimize

    scale = ramps[0].spread or 1.0
    counts = [each.law.copies - (at == free) for at, each in enumerate(ramps)]
    others = [(each, count) for each, count in zip(ramps, counts, strict=True) if count]

    def placed(point: Floats) -> tuple[list[Floats], Floats, Floats]:
        """From the log of the width, and a score for the start of each kind."""
        starts = [each.start(z) for (each, _), z in zip(others, point[1:], strict=True)]
        width = scale * np.exp(np.clip(point[0], -16, 12))
        total = sum(count * x for (_, count), x in zip(others, starts, strict=True))
        return starts, -shift - width - total, width

    def loss(point: Floats) -> Floats:
        starts, own, width = placed(point)
        pairs = zip(others, starts, strict=True)
        bound = ramps[free].mean(own, width) + sum(n * x.mean(at, width) for (x, n), at in pairs)
        # The log of its odds, carried on past 1 so that there is a slope to follow.
        return np.asarray(np.log(np.maximum(bound, 1e-300)) + np.arcsinh((bound - 1) / 1e-9))

    logs, scores = (each.ravel() for each in np.meshgrid(np.log(_WIDTHS), _SCORES))
    even = -shift - sum(each.law.copies * each.start(_SCORES) for each in ramps)
    logs = np.append(logs, np.log(np.maximum(even / scale, 1e-7)))
    points = np.array([logs, *[np.append(scores, _SCORES)] * len(others)])
    best = points[:, int(loss(points).argmin())]
    for size in (0.5, 0.1):
        simplex = best + size * np.vstack([np.zeros(len(best)), np.eye(len(best))])
        options = {"initial_simplex": simplex, "adaptive": True, "xatol": 1e-3, "fatol": 1e-5}
        options["maxfev"] = min(200 * len(best), 20_000 // len(best))
        best = optimize.minimize(loss, best, method="Nelder-Mead", options=options).x
    starts, own, width = placed(best)
    most, rest = ramps[free].exact(own, width).tolist()
    more = math.fsum(n * x.exact(at, width)[0] for (x, n), at in zip(others, starts, strict=True))
    return most + more, rest - more
