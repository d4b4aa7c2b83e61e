"""Functions that are known only between bounds: the quantiles of a law, and their inverses."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from imprel.backends.engines.certified.marginals.arithmetic import Arithmetic
from imprel.backends.engines.certified.marginals.staircases import Marginal, Staircase
from imprel.backends.structure.cells import Axis
from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.expressions.enclosure import interval
from imprel.compiler.laws import rounding
from imprel.compiler.laws.base import RandomSet

# The relative rounding of a law's own arithmetic on its values, such as location plus scale.
VALUE_MARGIN = 1e-13
# Any value beyond this may be a stand-in for infinity.
_FAR = 1e150
# With fewer cells than this, the law itself is as quick as its table.
_FEW = 1024


class Curve(ABC):
    # 1 if it never falls, and otherwise 0.
    way = 1
    # If it is constant between some scores: those scores.
    jumps: Floats | None = None
    # Whether it may be flat somewhere, so that one value has a probability of its own.
    has_atoms = True
    # For the envelope of normal laws with mean 0 and some sds: its slope below and above 0.
    spreads: Ends | None = None

    @abstractmethod
    def enclose(self, low: Floats, high: Floats) -> Intervals: ...

    @property
    @abstractmethod
    def polyline(self) -> "Polyline | None":
        """None if it does not rise, or has too few values."""


class Quantiles(Curve):
    """A function of a score, which is clamped to the radius."""

    def __init__(self, arithmetic: Arithmetic) -> None:
        self._arithmetic = arithmetic

    @property
    @abstractmethod
    def marginal(self) -> Marginal:
        """Its table. It must be rising."""

    @cached_property
    def whole(self) -> Intervals:
        return self.enclose(*interval(-self._arithmetic.radius, self._arithmetic.radius))

    @cached_property
    def knots(self) -> tuple[Floats, Floats]:
        radius, cells = self._arithmetic.radius, self._arithmetic.cells
        scores = np.linspace(-radius, radius, 2 * math.isqrt(cells) + 1)
        low, high = self.enclose(scores, scores)
        values = np.clip(low / 2 + high / 2, -_FAR, _FAR)
        rising = values > np.append(-np.inf, np.maximum.accumulate(values)[:-1])
        return scores[rising], values[rising]

    @cached_property
    def polyline(self) -> "Polyline | None":
        smooth = self.way > 0 and len(self.knots[0]) > 8
        return Polyline.fitted(self, *self.knots, self._arithmetic) if smooth else None

    def inverse(self, strict: bool) -> "Scores":
        return self._arithmetic.once(
            ("inverse", self, strict), lambda: Scores(self, strict, self._arithmetic)
        )


class Tabulated(Quantiles):
    def __init__(self, marginal: Marginal, arithmetic: Arithmetic) -> None:
        super().__init__(arithmetic)
        self._marginal = marginal
        self.jumps = marginal.edges

    @property
    def marginal(self) -> Marginal:
        return self._marginal

    def enclose(self, low: Floats, high: Floats) -> Intervals:
        return self._marginal.quantiles(low, high)


class LawEnd(Quantiles):
    """The low (0) or the high (1) end of a law's cut. If that falls, the score is `mirrored`."""

    def __init__(
        self, law: RandomSet, end: int, arithmetic: Arithmetic, ordered: bool = True
    ) -> None:
        super().__init__(arithmetic)
        self._axis, self._end = Axis(law), end
        self._support = law.support()
        self.mirrored = False
        steps = self._axis.steps
        if not ordered:
            scores = np.concatenate([steps, [-arithmetic.radius, arithmetic.radius]])
            rises = np.diff(law.cut(np.sort(scores))[end])
            self.way = int((rises >= 0).all() or (rises <= 0).all())
            self.mirrored = bool(self.way and (rises < 0).any())
        steps, slack = -steps if self.mirrored else steps, 2 * self._slack(steps)
        self._beside_steps = np.union1d(steps - slack, steps + slack)
        if law.is_staircase and self._axis.elements:
            self.jumps = self._beside_steps

    def enclose(self, low: Floats, high: Floats) -> Intervals:
        radius = self._arithmetic.radius
        low, high = np.clip(np.broadcast_arrays(low, high), -radius, radius)
        if low.size < _FEW or not self.way:
            return self.cut(low, high)
        least, most = self.marginal.quantiles(low, high)
        narrow = (high - low < 32 * radius / self._arithmetic.cells) & (least < most)
        if narrow.any():
            least[narrow], most[narrow] = self.cut(low[narrow], high[narrow])
        return least, most

    @cached_property
    def marginal(self) -> Marginal:
        radius, cells = self._arithmetic.radius, self._arithmetic.cells
        grid = np.linspace(-radius, radius, 2 if self.jumps is not None else cells + 1)
        grid = np.union1d(grid, self._beside_steps[np.abs(self._beside_steps) < radius])
        self._arithmetic.effort.spend(8, len(grid))
        low, high = self.cut(grid[:-1], grid[1:])
        # Rounding may have left the ends out of order, and this moves each only outward.
        low, high = np.minimum.accumulate(low[::-1])[::-1], np.maximum.accumulate(high)
        inner = grid[1:-1]
        return Marginal(
            Staircase.stepping(low, inner), Staircase.stepping(-high[::-1], -inner[::-1])
        )

    def _slack(self, scores: Floats) -> Floats:
        return self._axis.law.score_error * (1 + np.abs(scores))

    def cut(self, low: Floats, high: Floats) -> Intervals:
        """From the law itself, and not from its table."""
        shape = low.shape
        low, high = (low - self._slack(low)).ravel(), (high + self._slack(high)).ravel()
        found = self._axis.ends(*((-high, -low) if self.mirrored else (low, high)))[self._end]
        if not self._axis.law.is_staircase:
            found = rounding.outward(found, VALUE_MARGIN)
        least, most = np.clip(found, *self._support)
        least = np.where(least < -_FAR, -np.inf, np.minimum(least, _FAR))
        most = np.where(most > _FAR, np.inf, np.maximum(most, -_FAR))
        return least.reshape(shape), most.reshape(shape)


class Scores(Curve):
    """The score up to which a rising curve is at most a value, or strictly below it."""

    def __init__(self, quantiles: Quantiles, strict: bool, arithmetic: Arithmetic) -> None:
        self._quantiles, self._strict, self._arithmetic = quantiles, strict, arithmetic

    def enclose(self, low: Floats, high: Floats) -> Intervals:
        least, most = self._quantiles.marginal.scores(low, high, self._strict)
        return np.minimum(least, most), np.maximum(least, most)

    @cached_property
    def polyline(self) -> "Polyline | None":
        scores, values = self._quantiles.knots
        return Polyline.fitted(self, values, scores, self._arithmetic) if len(scores) > 8 else None


@dataclass(frozen=True)
class Polyline:
    """A rising curve as straight pieces, which have slopes, plus an error that has only bounds."""

    x: Floats
    y: Floats
    # For each run of 1, 2, 4... pieces: the least slope and error, and minus the greatest.
    least: Floats

    @classmethod
    def fitted(cls, curve: Curve, x: Floats, y: Floats, arithmetic: Arithmetic) -> "Polyline":
        arithmetic.effort.spend(16, arithmetic.cells)
        shares = np.linspace(0, 1, max(arithmetic.cells // len(x), 1) + 1)
        fine = np.clip(x[:-1, None] + np.diff(x)[:, None] * shares, x[:-1, None], x[1:, None])
        fine[:, -1] = x[1:]
        straight = np.interp(fine, x, y)
        low, high = (each.reshape(len(fine), -1) for each in _of_table(curve, fine))
        # This covers the rounding of the interpolation, here and wherever it is used.
        slack = 1e-14 * (np.abs(y[:-1]) + np.abs(y[1:]))
        errors = (low - straight[:, 1:]).min(axis=1), (straight[:, :-1] - high).min(axis=1)
        slopes = rounding.outward((np.diff(y) / np.diff(x),) * 2, rounding.FUNCTION_MARGIN)
        runs = [np.array([slopes[0], -slopes[1], errors[0] - slack, errors[1] - slack])]
        while (length := 2 ** (len(runs) - 1)) < len(x):
            runs.append(np.minimum(runs[-1], np.roll(runs[-1], -length, axis=1)))
        return cls(x, y, np.hstack(runs))

    def over(self, low: Floats, high: Floats) -> tuple[Intervals, Intervals]:
        """The slope and the error, which is infinite past the ends."""
        pieces = len(self.x) - 1
        first, last = (np.clip(np.searchsorted(self.x, x) - 1, 0, pieces - 1) for x in (low, high))
        level = np.frexp(last - first + 1)[1] - 1
        starts = level * pieces + first, level * pieces + last + 1 - (1 << level)
        found = np.minimum(self.least.take(starts[0], axis=1), self.least.take(starts[1], axis=1))
        beyond = (low < self.x[0]) | (high > self.x[-1])
        return (found[0], -found[1]), (np.where(beyond, -np.inf, found[2]), -found[3])

    def at(self, low: Floats, high: Floats) -> Intervals:
        return np.interp(low, self.x, self.y), np.interp(high, self.x, self.y)


def _of_table(curve: Curve, fine: Floats) -> Intervals:
    """Over the cells between neighbours in each row."""
    low, high = fine[:, :-1].ravel(), fine[:, 1:].ravel()
    if isinstance(curve, Quantiles):
        return curve.marginal.quantiles(low, high)
    return curve.enclose(low, high)
