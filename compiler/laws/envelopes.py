"""Envelopes whose extremes are known in closed form."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.laws.base import RandomSet
from imprel.compiler.laws.distributions import LocationScale, clip_scores, keep_within
from imprel.compiler.laws.family import log_sd_of
from imprel.compiler.laws.numerics import SMALLEST, Numbers
from imprel.compiler.laws.standards import Normal

_least, _greatest = partial(reduce, np.minimum), partial(reduce, np.maximum)


@dataclass(frozen=True)
class Hull(RandomSet):
    """The least low end of some random sets, and the greatest high end of others."""

    lows: tuple[RandomSet, ...]
    highs: tuple[RandomSet, ...]

    def cut(self, scores: Floats) -> Intervals:
        members = {id(member): member for member in (*self.lows, *self.highs)}
        cuts = {key: member.cut(scores) for key, member in members.items()}
        return (
            _least(cuts[id(member)][0] for member in self.lows),
            _greatest(cuts[id(member)][1] for member in self.highs),
        )

    def scores_of(self, values: Floats, end: int) -> Floats:
        scores = (each.scores_of(values, end) for each in (self.lows, self.highs)[end])
        return np.asarray((_least if end else _greatest)(scores))

    def with_parts(self, change: Callable[[RandomSet], RandomSet]) -> RandomSet:
        return Hull(tuple(map(change, self.lows)), tuple(map(change, self.highs)))

    def steps(self) -> Floats:
        members = (*self.lows, *self.highs)
        return np.unique(np.concatenate([each.steps() for each in members]))

    def support(self) -> Ends:
        return (
            min(member.support()[0] for member in self.lows),
            max(member.support()[1] for member in self.highs),
        )

    @property
    def proved(self) -> bool:
        return all(member.proved for member in (*self.lows, *self.highs))

    @property
    def is_staircase(self) -> bool:
        return all(member.is_staircase for member in (*self.lows, *self.highs))

    @property
    def score_error(self) -> float:
        return max(member.score_error for member in (*self.lows, *self.highs))


def hull_of(sets: Iterable[RandomSet]) -> RandomSet:
    members = tuple(sets)
    return members[0] if len(members) == 1 else Hull(members, members)


class LocationScaleHull(RandomSet):
    """A hull of members that differ only in location and scale, and so share one quantile."""

    def __init__(self, lows: Sequence[LocationScale], highs: Sequence[LocationScale]) -> None:
        self.standard = lows[0].standard
        self.lows = [(member.loc, member.scale) for member in lows]
        self.highs = [(member.loc, member.scale) for member in highs]
        self.scales = {member.scale for member in (*lows, *highs)}
        self._members = Hull(tuple(lows), tuple(highs))
        self.ends = self._members.support()

    def scores_of(self, values: Floats, end: int) -> Floats:
        return self._members.scores_of(values, end)

    def cut(self, scores: Floats) -> Intervals:
        normal = isinstance(self.standard, Normal)
        with np.errstate(all="ignore"):
            standard = scores if normal else self.standard.quantile(clip_scores(scores))
            scaled = {scale: scale * standard for scale in self.scales}
            low = _least(loc + scaled[scale] for loc, scale in self.lows)
            high = _greatest(loc + scaled[scale] for loc, scale in self.highs)
            if normal:
                return low, high
            return keep_within(low, *self.ends), keep_within(high, *self.ends)

    def support(self) -> Ends:
        return self.ends


# Where `_turning_score` is least.
_TURN = 0.77863336


def _turning_score(log_sd: Numbers) -> Numbers:
    """The score at which a lognormal's quantile is stationary in the mean, at a fixed sd."""
    return log_sd - log_sd / np.expm1(-log_sd * log_sd)


class LognormalEnvelope(RandomSet):
    """The lognormals over a range of means and a range of sds, or of covs.

    With s for log_sd, the log of the quantile is log(mean) - s^2/2 + s*score. Scaling the mean and
    sd together scales the quantile, so its extremes lie on the edges of the box. At a fixed mean
    it peaks at s = score. At a fixed sd it is stationary where `_turning_score(s)` is the score:
    a minimum for s below `_TURN` and a maximum above.
    """

    def __init__(self, mean: Ends, spread: Ends, *, relative: bool) -> None:
        def edge(at: float) -> tuple[float, float, float]:
            divisor = 1.0 if relative else at
            return math.log(at), log_sd_of(spread[0] / divisor), log_sd_of(spread[1] / divisor)

        # The log of the mean and the range of s, along each edge of fixed mean.
        self.low_edges = [edge(at) for at in (mean[:1] if relative else set(mean))]
        self.high_edges = [edge(at) for at in (mean[1:] if relative else set(mean))]
        # The sd and the range of s, along each edge of fixed sd.
        self.sd_edges = [
            (sd, log_sd_of(sd / mean[1]), log_sd_of(sd / mean[0]))
            for sd in (() if relative else set(spread))
        ]

    def cut(self, scores: Floats) -> Intervals:
        scores = clip_scores(scores)
        with np.errstate(all="ignore"):
            low = _least(
                (log_mean - 0.5 * s * s) + s * scores
                for log_mean, *ends in self.low_edges
                for s in ends
            )
            peaks = ((log_mean, np.clip(scores, a, b)) for log_mean, a, b in self.high_edges)
            high = _greatest(log_mean + s * (scores - 0.5 * s) for log_mean, s in peaks)
            for sd, first, last in self.sd_edges:
                if first < _TURN:
                    _add_stationary(low, np.minimum, scores, sd, min(last, _TURN), first)
                if last > _TURN:
                    _add_stationary(high, np.maximum, scores, sd, max(first, _TURN), last)
            return keep_within(np.exp(low), 0.0, math.inf), keep_within(np.exp(high), 0.0, math.inf)

    def support(self) -> Ends:
        return SMALLEST, math.inf


def _add_stationary(
    logs: Floats, extreme: np.ufunc, scores: Floats, sd: float, inner: float, outer: float
) -> None:
    """Widen `logs` by the stationary point with s between `inner`, nearer the turn, and `outer`."""
    inside = (scores > _turning_score(inner)) & (scores < _turning_score(outer))
    if not inside.any():
        return
    targets = scores[inside]
    # Bisection of log s. The quantile is stationary, so its error is the square of the last step.
    step = math.log(outer / inner) / 2
    s = np.full(targets.shape, math.sqrt(inner * outer))
    while abs(step) > 1e-8:
        step /= 2
        s *= np.where(_turning_score(s) < targets, math.exp(step), math.exp(-step))
    found = math.log(sd) - 0.5 * np.log(np.expm1(s * s)) + s * (targets - 0.5 * s)
    logs[inside] = extreme(logs[inside], found)
