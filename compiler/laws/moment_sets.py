"""Which distributions have given moments, if any do."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from imprel.compiler.arrays import Ends, Flags, Floats
from imprel.compiler.laws.base import ImpossibleError
from imprel.compiler.laws.checks import describe, show

ANY = (-math.inf, math.inf)
# Moments this close to the edge of what is possible, relatively, are on it.
EDGE = 1e-10


@dataclass(frozen=True)
class Moments:
    """The ranges of a variable's moments. One that is not stated ranges over everything."""

    mean: Ends = ANY
    # The standard deviation, or if `relative` its ratio to the size of the mean.
    spread: Ends = ANY
    relative: bool = False
    skewness: Ends = ANY
    kurtosis: Ends = ANY
    support: Ends = ANY

    @property
    def order(self) -> int:
        """The highest moment that is stated."""
        stated = (self.mean, self.spread, self.skewness, self.kurtosis)
        return max((order for order, ends in enumerate(stated, 1) if ends != ANY), default=0)

    @cached_property
    def means(self) -> Ends:
        """The means that leave room in the support for the least spread."""
        low, high = self.support
        least = 0.0 if self.relative else max(self.spread[0], 0.0)
        if least and math.isfinite(half := (high - low) / 2):
            share = min(least / half, 1.0)
            margin = least * share / (1 + math.sqrt(1 - share**2))
            low, high = low + margin, high - margin
        first, last = (min(max(end, self.mean[0]), self.mean[1]) for end in sorted((low, high)))
        return first, last

    @property
    def spreads(self) -> Ends:
        least = max(self.spread[0], 0.0)
        room = math.inf if self.relative else (self.support[1] - self.support[0]) / 2
        return least, max(min(self.spread[1], room), least)

    @property
    def skewnesses(self) -> Ends:
        """The skewnesses that the kurtosis allows."""
        reach = math.sqrt(max(self.kurtosis[1] - 1, 0.0))
        first, last = (min(max(end, -reach), reach) for end in self.skewness)
        return first, last

    @property
    def unbounded_moment(self) -> str | None:
        """A moment that a higher one is measured by, and that nothing limits."""
        if self.order >= 2 and not all(map(math.isfinite, self.means)):
            return "mean"
        return "sd" if self.order >= 3 and math.isinf(self.spreads[1]) else None

    def members(self, means: Ends, spreads: Ends, count: int) -> tuple[Floats, Floats]:
        """A mesh of about `count` means and spreads in these ranges, less the impossible ones."""
        ranges = (means, spreads if self.order >= 2 else (0.0, 0.0))
        wide = sum(low < high for low, high in ranges)
        size = round(count ** (1 / max(wide, 1))) // 2 * 2 + 1
        axes = [np.linspace(low, high, size if low < high else 1) for low, high in ranges]
        mean, spread = (each.ravel() for each in np.meshgrid(*axes))
        kept = self.possible(mean, self.sd(mean, spread))
        return mean[kept], spread[kept]

    def sd(self, mean: Floats, spread: Floats) -> Floats:
        return spread * np.abs(mean) if self.relative else spread

    def possible(self, mean: Floats, sd: Floats) -> Flags:
        inside = (self.support[0] <= mean) & (mean <= self.support[1])
        with np.errstate(all="ignore"):
            low, high = ((end - mean) / sd for end in self.support)
            first, last = self.skewness_limits(low, high)
            fits = (-low * high >= 1 - EDGE) & (first <= last + EDGE * (1 + np.abs(last)))
            most = greatest_kurtosis(low, high, self.roomiest_skewness(low, high))
            return inside & ((sd == 0) | (fits & (self.kurtosis[0] <= most * (1 + EDGE))))

    def skewness_limits(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The skewnesses that a support allows, whose ends are in sds from the mean."""
        first, last = self.skewnesses
        return np.maximum(first, low - 1 / low), np.minimum(last, high - 1 / high)

    def roomiest_skewness(self, low: Floats, high: Floats) -> Floats:
        """The allowed skewness that leaves most room for the kurtosis."""
        bounded = np.isfinite(low) & np.isfinite(high)
        with np.errstate(all="ignore"):
            peak = np.where(bounded, (low + high) * (1 - low * high) / 2, 0.0)
        return np.clip(peak, *self.skewness_limits(low, high))

    def check(self) -> None:
        """Raise ImpossibleError, naming the first moment that the earlier ones rule out."""
        within = f"[{show(self.support[0])}, {show(self.support[1])}]"
        if self.mean[1] < self.support[0] or self.mean[0] > self.support[1]:
            message = f"the mean {describe(self.mean)}, outside the support {within}"
            raise ImpossibleError(message, "mean", "check their units")
        self._check_shape()
        given = (self.mean, self.spread, self.relative)
        stages = {
            "cov" if self.relative else "sd": Moments(*given, support=self.support),
            "skewness": Moments(*given, self.skewness, support=self.support),
            "kurtosis": self,
        }
        for (name, stage), ends in zip(
            stages.items(), (self.spread, self.skewness, self.kurtosis), strict=True
        ):
            if stage.unbounded_moment or ends == ANY:
                continue
            if not stage.members(stage.means, stage.spreads, 16_384)[0].size:
                others = {"skewness": "mean and spread", "kurtosis": "lower moments"}
                raise ImpossibleError(
                    f"{name} {describe(ends)}, which no distribution on {within} can have "
                    f"with the stated {others.get(name, 'mean')}",
                    name,
                    stage._limit_on(name) or "widen the support, or check the units",
                )

    def _check_shape(self) -> None:
        if self.order >= 3 and self.spread[1] == 0:
            raise ImpossibleError("a variable with no spread has no skewness or kurtosis")
        least = 1 + max(self.skewness[0], -self.skewness[1], 0.0) ** 2
        if self.kurtosis[1] < least * (1 - EDGE):
            raise ImpossibleError(
                f"kurtosis {describe(self.kurtosis)}, but it cannot be below "
                f"skewness^2 + 1 = {show(least)}",
                "kurtosis",
                "kurtosis is 3 for a normal; add 3 to an excess kurtosis",
            )

    def _limit_on(self, name: str) -> str | None:
        mean = np.float64(min(max(sum(self.support) / 2, self.means[0]), self.means[1]))
        below, above = mean - self.support[0], self.support[1] - mean
        if name in ("sd", "cov"):
            most = math.sqrt(below * above) if min(below, above) > 0 else 0.0
            return f"the sd can be at most {most:.6g} there" if math.isfinite(most) else None
        if self.mean[0] < self.mean[1] or self.spread[0] < self.spread[1]:
            return None
        sd = self.sd(np.array(mean), np.array(self.spread[0]))
        low, high = -below / sd, above / sd
        if name == "skewness":
            return f"the skewness must lie in [{low - 1 / low:.6g}, {high - 1 / high:.6g}]"
        most = float(greatest_kurtosis(low, high, self.roomiest_skewness(low, high)))
        return f"the kurtosis can be at most {most:.6g}" if most < self.kurtosis[0] else None


def greatest_kurtosis(low: Floats, high: Floats, skewness: Floats) -> Floats:
    """From E[(high - z)(z - low)(z - t)^2] >= 0 for every t."""
    with np.errstate(all="ignore"):
        room, total = -1 - low * high, low + high
        most = total * skewness - low * high - (total - skewness) ** 2 / room
    most = np.where(room > EDGE, np.maximum(most, 1 + skewness**2), 1 + skewness**2)
    return np.where(np.isfinite(room), most, np.inf)


def free_atoms(moments: list[Floats], fixed: list[Floats]) -> list[Floats]:
    """The one or two atoms that join the fixed ones in a distribution with these raw moments.

    They are the Gauss nodes of the measure times the product of (z - atom).
    """
    weighted = times_roots(moments, fixed)
    with np.errstate(all="ignore"):
        centre = weighted[1] / weighted[0]
        if len(weighted) == 2:
            return [centre]
        variance = weighted[2] / weighted[0] - centre**2
        lean = (weighted[3] / weighted[0] - centre**3) / variance - 3 * centre
        far = (lean + np.copysign(np.sqrt(lean**2 + 4 * variance), lean)) / 2
        return [centre + far, centre - variance / far]


def times_roots(moments: list[Floats], roots: list[Floats]) -> list[Floats]:
    """The raw moments of a measure once it is multiplied by (z - root) for each root."""
    for root in roots:
        moments = [moments[k + 1] - root * moments[k] for k in range(len(moments) - 1)]
    return moments
