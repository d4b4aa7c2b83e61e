"""Every distribution with the stated moments and support, and their best-possible p-box."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import special

from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.laws.base import ArgumentRanges, ImpossibleError, Law, RandomSet
from imprel.compiler.laws.checks import describe, require_defined, require_finite, require_order
from imprel.compiler.laws.family import unit_power
from imprel.compiler.laws.moment_sets import (
    ANY,
    Moments,
    free_atoms,
    greatest_kurtosis,
    times_roots,
)
from imprel.compiler.laws.numerics import LARGEST

# Moments are multiplied by one another and raised to powers, which must not overflow.
_LARGEST, _LARGEST_SHAPE = 1e100, 1e20
# In sds from the mean: the end of the table, and what stands for an infinite end of the support.
_REACH = 1e4
_FAR = 1e12
# With `cov`, the range of the mean is cut into slices. Any number is valid; more are tighter.
_SLICES = 16
# Slack for rounding in the atoms and masses, which are of order one once standardised.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class MomentsLaw(Law):
    # Any of mean, one of sd, cov and var, skewness, kurtosis, and the support's lower and upper.
    arguments: tuple[tuple[str, NodeId], ...]

    kind = "moments"
    relaxes = True

    @property
    def nodes(self) -> tuple[NodeId, ...]:
        return tuple(node for _, node in self.arguments)

    def moments(self, ranges: ArgumentRanges) -> Moments:
        given = {name: ranges(node) for name, node in self.arguments}
        # Where a parameter is repeated, a range can hold impossible values, or be unknown.
        given = {name: ends for name, ends in given.items() if not math.isnan(ends[0])}
        for name in given.keys() & {"sd", "cov"}:
            given[name] = max(given[name][0], 0.0), given[name][1]
        if "var" in given:
            low, high = (math.sqrt(max(end, 0.0)) for end in given["var"])
            given["sd"] = low, high
        return Moments(
            given.get("mean", ANY),
            given.get("sd", given.get("cov", ANY)),
            "cov" in given,
            given.get("skewness", ANY),
            given.get("kurtosis", ANY),
            (given.get("lower", ANY)[0], given.get("upper", ANY)[1]),
        )

    def check(self, ranges: ArgumentRanges) -> None:
        given = {name: ranges(node) for name, node in self.arguments}
        for name, ends in given.items():
            if name in ("lower", "upper"):
                require_defined("the support", ends, "support")
                if any(_LARGEST < abs(end) < math.inf for end in ends):
                    message = "an end of the support is too large to compute with"
                    raise ImpossibleError(message, "support", "write `inf` or `-inf` for no end")
                continue
            require_finite(name, ends, name)
            if max(map(abs, ends)) > (_LARGEST_SHAPE if unit_power(name) == 0 else _LARGEST):
                message = f"{name} is too large to compute with: it {describe(ends)}"
                raise ImpossibleError(message, name, "check it, and its unit")
            if name in ("sd", "cov", "var") and ends[0] < 0:
                raise ImpossibleError(f"{name} cannot be negative, but it {describe(ends)}", name)
        if "lower" in given:
            low, high = ("the support's low end", given["lower"]), ("its high end", given["upper"])
            require_order(low, high, "support", strict=True)
        if "cov" in given and given.get("mean") == (0, 0):
            raise ImpossibleError("cov means nothing when the mean is 0", "cov", "give `sd=`")
        try:
            self.moments(ranges).check()
        except ImpossibleError as error:
            if error.argument != "sd" or "var" not in given:
                raise
            raise ImpossibleError(error.message, "var", error.fix) from None

    def bind(self, ranges: ArgumentRanges) -> RandomSet:
        return MomentBand(self.moments(ranges))

    def shifts(self, ranges: ArgumentRanges) -> tuple[int | None, ...]:
        moments = self.moments(ranges)
        slides = moments.support == ANY and not moments.relative
        return tuple(1 if name == "mean" and slides else None for name, _ in self.arguments)


@dataclass(frozen=True)
class MomentBand(RandomSet):
    moments: Moments

    def cut(self, scores: Floats) -> Intervals:
        with np.errstate(all="ignore"):
            low = _least_quantile(self.moments, scores)
            high = -_least_quantile(_mirrored(self.moments), -scores)
        return np.minimum(low, high), np.maximum(low, high)

    def support(self) -> Ends:
        return self.moments.support

    @property
    def proved(self) -> bool:
        return self.moments.order < 3 or not _meshed(self.moments)


@lru_cache(maxsize=256)
def _mirrored(moments: Moments) -> Moments:
    ranges = (moments.mean, moments.skewness, moments.support)
    mean, skewness, support = ((-high, -low) for low, high in ranges)
    return replace(moments, mean=mean, skewness=skewness, support=support)


def _meshed(moments: Moments) -> bool:
    shapes = (moments.skewnesses, moments.kurtosis)[: moments.order - 2]
    return any(low < high for low, high in shapes)


def _sds(moments: Moments, means: Ends) -> Ends:
    least, most = moments.spreads
    if not moments.relative:
        return least, most
    nearest = max(means[0], -means[1], 0.0)
    return least * nearest, most * max(-means[0], means[1]) if most else 0.0


def _least_quantile(moments: Moments, scores: Floats) -> Floats:
    means, (start, stop) = moments.means, moments.support
    if math.isinf(means[0]):
        return np.full(scores.shape, -LARGEST)
    below, above = (np.maximum(special.ndtr(each), 1e-300) for each in (scores, -scores))
    # The sd follows the mean if `cov` is given, so each slice of the means has its own range.
    sliced = moments.relative and means[0] < means[1] < math.inf
    edges = np.linspace(*means, _SLICES + 1).tolist() if sliced else means
    least = np.minimum.reduce(
        [
            _by_two_moments(moments.support, part, _sds(moments, part), below, above)
            for part in itertools.pairwise(edges)
        ]
    )
    if moments.order >= 3 and not moments.unbounded_moment:
        standard = _by_shape(moments, below)
        sds = _sds(moments, means)
        least = np.fmax(least, means[0] + standard * np.where(standard < 0, sds[1], sds[0]))
    return np.clip(least, max(start, -LARGEST), min(stop, LARGEST))


def _by_two_moments(support: Ends, means: Ends, sds: Ends, below: Floats, above: Floats) -> Floats:
    """The least quantile over the ranges, which is at the least mean or at one turning point."""
    least = _at_mean(support, np.array(means[0]), sds, below, above)
    width = support[1] - support[0]
    if means[0] < means[1] and sds[0] and math.isfinite(width):
        gap = np.sqrt(np.maximum(sds[0] ** 2 - below * above * width**2, 0))
        turning = np.clip(support[0] + above * width + gap, *means)
        least = np.minimum(least, _at_mean(support, turning, sds, below, above))
    return least


def _at_mean(support: Ends, mean: Floats, sds: Ends, below: Floats, above: Floats) -> Floats:
    """Cantelli's bound, until the rest of the mass would have to lie beyond the support."""
    left, right = mean - support[0], support[1] - mean
    odds = np.sqrt(above / below)
    offset = -np.minimum(sds[1], right * odds) * odds
    crowded = sds[0] > right * odds
    if math.isfinite(support[0]) and crowded.any():
        pushed = above * (left + right)
        forced = np.where(left > pushed, (sds[0] ** 2 - pushed * right) / (left - pushed), -left)
        offset = np.where(crowded, forced, offset)
    return mean + offset


def _by_shape(moments: Moments, below: Floats) -> Floats:
    """The least quantile of the standardised variable, rounded down to the table."""
    points, chances = _upper_cdf(moments)
    tabled = np.append(-np.inf, points)[np.searchsorted(chances, below)]
    return np.maximum(tabled, -((moments.kurtosis[1] / below) ** 0.25))


@lru_cache(maxsize=64)
def _upper_cdf(moments: Moments) -> tuple[Floats, Floats]:
    means, least_sd = moments.means, np.array(_sds(moments, moments.means)[0])
    low = np.fmax((moments.support[0] - means[1]) / least_sd, -_FAR)
    high = np.fmin((moments.support[1] - means[0]) / least_sd, _FAR)
    start, stop = np.arcsinh([max(low, -_REACH), min(high, _REACH)])
    points = np.sinh(np.linspace(start, stop, 4098 if _meshed(moments) else 32_770))[1:-1]
    first, last = moments.skewness_limits(low, high)
    chances = np.zeros(len(points))
    for skewness in np.unique(np.linspace(first, last, 65)):
        raw = [np.array(each) for each in (1.0, 0.0, 1.0, skewness)]
        if moments.order == 3:
            shapes = [raw]
        else:
            least = max(moments.kurtosis[0], 1 + skewness**2)
            most = min(moments.kurtosis[1], float(greatest_kurtosis(low, high, skewness)))
            if least > most * (1 + _ROUNDING):
                continue
            shapes = [[*raw, each] for each in np.unique(np.linspace(least, most, 9))]
        for shape in shapes:
            chances = np.maximum(chances, _canonical_cdf(shape, low, high, points))
    return points, chances if chances.any() else np.ones(len(points))


def _canonical_cdf(raw: list[Floats], low: Floats, high: Floats, points: Floats) -> Floats:
    """The Chebyshev-Markov-Stieltjes bound: the CDF of the canonical distribution through a point.

    That has an atom at the point, perhaps at the ends, and as few others as the moments allow.
    """
    bound = np.ones(len(points))
    for ends in ([[low], [high]], [[], [low, high]])[len(raw) - 4]:
        fixed = [points, *ends]
        free = free_atoms(raw, fixed)
        valid = np.all([(low - _ROUNDING <= z) & (z <= high + _ROUNDING) for z in free], axis=0)
        total = np.zeros(len(points))
        atoms = fixed + free
        for index, atom in enumerate(atoms):
            # Free atoms count twice where the degree allows, which keeps a tiny mass accurate.
            roots = atoms[:index] + atoms[index + 1 :] + (free if index < len(fixed) else [])
            mass = times_roots(raw, roots)[0] / math.prod(atom - root for root in roots)
            valid &= mass * (1 + np.abs(atom)) ** (len(raw) - 1) >= -_ROUNDING
            total += np.where(atom <= points, mass, 0.0)
        bound = np.where(valid, np.minimum(bound, total), bound)
    return np.minimum.accumulate(bound[::-1])[::-1]
