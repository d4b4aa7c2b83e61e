"""A quantile as a root: between values at which a bound on the CDF is too low, and high enough.

It takes nothing from a backend but intervals on probabilities. So the quantile's interval is
guaranteed if those are, and otherwise about as sure as they are.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from imprel.backends.core.boxes import End
from imprel.backends.core.errors import Reason, Shortfall, Stop
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.problem import ParameterValues
from imprel.backends.core.query import Solver, TailQuery, side_of
from imprel.backends.core.result import Bound, complement, probability_bound, value_bound
from imprel.compiler.arrays import Ends

# A quantile that lies beyond this is taken to be infinite.
_FAR = 1e100
# At a jump of the CDF the bracket is closed to this share of what a smooth one would need.
_AT_A_JUMP = 1e-2
# Interpolation needs a few steps, a jump about twenty, and an infinite quantile as many again.
_MOST_STEPS = 80
# A probability that is known no better than this is a poor guide to the next value.
_WIDEST = 0.3


class _Open(Reason):
    FLAT = "the CDF cannot be told from that probability all over its interval"


@dataclass(frozen=True)
class Point:
    """One bound on the CDF at one value."""

    # The probabilities of being at most the value, and of exceeding it.
    below: Bound
    above: Bound
    estimate: Estimate

    @property
    def score(self) -> float:
        """The standard normal score of the CDF, from its nearer tail."""
        tail = max(min(self.below.value, self.above.value), 1e-300)
        return math.copysign(special.ndtri(tail), self.below.value - self.above.value)

    def sign(self, probability: float) -> int:
        """-1 if the CDF is known to be below the probability, +1 if known not to be, and else 0."""
        if probability <= 0.5:
            return (self.below.ci[0] >= probability) - (self.below.ci[1] < probability)
        return (self.above.ci[1] <= 1 - probability) - (self.above.ci[0] > 1 - probability)


def points_at(
    solver: Solver, value: float, outward: int, ends: Iterable[End], job: Job, **wanted: Any
) -> dict[End, Point]:
    """The CDF of each of these ends of the boxes, from one query on one side of the value."""
    sides = {end: side_of(end, outward) for end in ends}
    found = solver.bounds(TailQuery(value, outward, tuple(sides.values()), **wanted), job)
    points = {}
    for end, side in sides.items():
        own = found[side]
        bound = probability_bound(own.value + 0.0, own.ci, own.attained_at)
        bound = replace(bound, outer=own.outer)
        below, above = (bound, complement(bound))[::-outward]
        points[end] = Point(below, above, own)
    return points


@dataclass(frozen=True)
class Curve:
    """The CDF of one end of the boxes, as far as it is known. Each point serves every quantile."""

    solver: Solver
    end: End
    # About the median and the standard deviation. They only guide the search.
    centre: float
    scale: float
    pinned: ParameterValues | None = None
    points: dict[float, Point] = field(default_factory=dict)


class Root:
    """The least value at which a curve reaches a probability."""

    def __init__(self, curve: Curve, probability: float) -> None:
        self._curve, self._points, self._probability = curve, curve.points, probability
        self._score, self._tail = (
            float(special.ndtri(probability)),
            min(probability, 1 - probability),
        )
        # The relative change of the tail's probability for a unit change of the score.
        self._hazard = math.exp(-(self._score**2) / 2) / math.sqrt(2 * math.pi) / self._tail
        # The values that were tried for this quantile, and those of them that decided nothing.
        self._tried: list[float] = []
        self._undecided: list[float] = []
        self.shortfall: Shortfall | None = _Open.FLAT

    @property
    def ends(self) -> Ends:
        signs = [(value, each.sign(self._probability)) for value, each in self._points.items()]
        low = max((value for value, sign in signs if sign < 0), default=-math.inf)
        high = min((value for value, sign in signs if sign > 0), default=math.inf)
        # A 95% interval is sometimes wrong, so two that are close can be out of order.
        return min(low, high), max(low, high)

    @property
    def per_share(self) -> float:
        """How far it moves for a relative change in the probability of its tail."""
        low, high = self.ends
        return self._spread(low, high) / self._hazard if math.isfinite(high - low) else 0.0

    def close(self, job: Job, start: float | None = None) -> "Root":
        """Narrows its interval, from a first guess if there is one."""
        for step in range(_MOST_STEPS):
            if self._is_within(1) or (value := self._next(start)) is None:
                break
            found = self._try(value, job.stage(str(step), 0.7))
            if found.shortfall and not (value in self._points and value not in self._undecided):
                self.shortfall = found.shortfall
                if isinstance(found.shortfall, Stop):
                    break
        if self._is_within(2):
            known = (self._points[x].estimate.shortfall for x in self.ends if x in self._points)
            self.shortfall = next((each for each in known if each and each.unquantified), None)
        return self

    def bound(self, start: float | None = None) -> Bound:
        low, high = self.ends
        known = [self._points[each] for each in (low, high) if math.isfinite(each)]
        attained = known[0].below.attained_at if known else None
        return value_bound(self._value(low, high, start), (low, high), attained)

    def _value(self, low: float, high: float, start: float | None) -> float:
        if low >= _FAR or high <= -_FAR:
            return high if low >= _FAR else low
        if math.isinf(high - low):
            if self._curve.solver.guaranteed or (start is None and not self._points):
                return low if self._curve.end is End.LEAST else high
            guess = self._crossing() if start is None else start
            return min(max(guess, low), high)
        if self._spread(low, high) < (high - low) / self._curve.solver.resolution / 20:
            # The CDF jumps here, and the value at which it does was most likely written short.
            rounded = (float(f"{high:.{digits}g}") for digits in range(1, 18))
            return (
                0.0 if low < 0 <= high else next(x for x in rounded if low < x <= high or x == high)
            )
        if self._curve.solver.guaranteed:
            return low / 2 + high / 2
        return min(max(self._crossing(), low), high)

    def _try(self, value: float, job: Job) -> Estimate:
        curve = self._curve
        # A value that is all but the quantile takes long to decide, so its neighbours go first.
        width = min(curve.solver.resolution * self._hazard / 2, _WIDEST)
        width /= 3 ** min(len(self._undecided), 6)
        outward = 1 if self._probability > 0.5 else -1
        wanted = {"width": width, "against": self._tail, "pinned": curve.pinned}
        point = points_at(curve.solver, value, outward, [curve.end], job, **wanted)[curve.end]
        self._tried.append(value)
        if point.estimate.is_informed:
            self._points[value] = point
        if not point.sign(self._probability):
            self._undecided.append(value)
        return point.estimate

    def _is_within(self, tolerances: float) -> bool:
        low, high = self.ends
        is_infinite = low >= _FAR or high <= -_FAR
        return is_infinite or high - low <= tolerances * self._tolerance(low, high)

    def _spread(self, low: float, high: float) -> float:
        """The local standard deviation: how far the value moves for a unit of the score."""
        return (high - low) / max(self._points[high].score - self._points[low].score, 1e-9)

    def _tolerance(self, low: float, high: float) -> float:
        """A share of the value, and of the local standard deviation."""
        if math.isinf(high - low):
            return 0.0
        spread, size, scale = self._spread(low, high), max(low, -high, 0), self._curve.scale
        at_a_jump = _AT_A_JUMP * min(max(size, _AT_A_JUMP * scale), scale)
        smooth = min(spread, max(size, spread / 5))
        return max(self._curve.solver.resolution * max(smooth, at_a_jump), 1e-12 * size)

    def _next(self, start: float | None) -> float | None:
        """The value to try next, or None if no other can help."""
        low, high = self.ends
        open_ = sorted(each for each in self._undecided if low < each < high)
        if not self._tried and start is not None and low < start < high:
            return start
        if math.isinf(high - low):
            return self._further(1 if high == math.inf else -1, [low, high, *open_])
        step = 0.45 * self._tolerance(low, high)
        if open_:
            # Close in from the wider side, at first by the least step that could finish.
            inner, outer = max((open_[0], low), (open_[-1], high), key=lambda x: abs(x[0] - x[1]))
            if abs(outer - inner) < step / 2 or abs(outer - inner) < (open_[-1] - open_[0]) / 8:
                return None
            if len(open_) < 3 and abs(outer - inner) > 2 * step:
                return inner + math.copysign(step, outer - inner)
            return self._between(inner, outer, 0.5)
        first, last = self._points[low].score, self._points[high].score
        if len(self._tried) % 4 == 3 or not first < self._score < last or last - first > 12:
            return self._between(low, high, 0.5)
        guess = self._between(low, high, (self._score - first) / (last - first))
        return guess - step if guess - low > high - guess else guess + step

    def _further(self, way: int, known: list[float]) -> float | None:
        """Past all values so far: as far as their scores suggest, then by ever longer strides."""
        centre, scale = self._curve.centre, self._curve.scale
        if not (known := [each for each in known if math.isfinite(each)]):
            return centre + self._score * scale
        last = way * max(way * each for each in known)
        score = self._points[last].score if last in self._points else self._score
        spread = max(
            abs(last - centre) / max(min(abs(score), 8), 1), scale if abs(score) < 1 else 0
        )
        scores = min(1.2 * abs(self._score - score), 4) + self._curve.solver.resolution / 2
        strides = sum(way * each <= way * last for each in self._tried)
        stride = (spread or scale) * scores * 2.0 ** min(max(strides - 1, 0) ** 2, 400)
        value = way * min(way * last + stride, _FAR)
        return value if value != last else None

    def _crossing(self) -> float:
        """Where a straight line through the scores on either side has the wanted one."""
        scores = {value: each.score for value, each in self._points.items()}
        low = max((value for value, score in scores.items() if score < self._score), default=None)
        high = min((value for value, score in scores.items() if score >= self._score), default=None)
        if low is None or high is None:
            return max(scores) if high is None else min(scores)
        return self._between(low, high, (self._score - scores[low]) / (scores[high] - scores[low]))

    def _between(self, first: float, last: float, share: float) -> float:
        """By ratio far from the centre, where a heavy tail is straight in the logarithm."""
        centre, scale = self._curve.centre, self._curve.scale
        ends = np.arcsinh((np.array([first, last]) - centre) / scale)
        if abs(ends[1] - ends[0]) < 0.5:
            return (1 - share) * first + share * last
        return centre + scale * math.sinh((1 - share) * ends[0] + share * ends[1])
