"""Bounds on a distribution where each value has its own worst case, and so a solve of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import special

from imprel.backends.core.boxes import GUIDE, End
from imprel.backends.core.errors import Reason, Shortfall
from imprel.backends.core.estimate import NOTHING, Estimate, Job
from imprel.backends.core.findings import BandFindings
from imprel.backends.core.grid import Grid
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.result import Bound, Level, Quantile, complement, probability_bound
from imprel.backends.questions.values import INFINITE, Values, beyond
from imprel.compiler.arrays import Floats

# Each takes several solves, so there are fewer than a sample would give.
_PROBABILITIES, _ROWS = (0.01, 0.1, 0.5, 0.9, 0.99), 4
_MOST_STEPS = 24
# In a row that nobody asked for, a probability below this is only shown to be so.
_SLIGHT = 1e-3
# A quantile's interval is narrowed to this share of the quantity's spread, times the width.
_OF_THE_SPREAD = 2.0

# One bound on the probability of an event, which need not be refined below a floor.
OneBound: TypeAlias = Callable[[Problem, Side, float, Job], Estimate]


class _Root(Reason):
    WIDE = "its interval could be narrowed no further"


@dataclass(frozen=True)
class _Point:
    value: float
    # The probabilities of being at most the value, and of exceeding it.
    below: Bound
    above: Bound

    def scores(self) -> tuple[float, float, float]:
        """Of the first, and of the ends of its interval."""
        if self.below.value <= 0.5:
            return tuple(special.ndtri([self.below.value, *self.below.ci]).tolist())
        return tuple((-special.ndtri([self.above.value, *self.above.ci[::-1]])).tolist())


class _Curve:
    """The upper CDF, which gives the least quantiles, or the lower one."""

    def __init__(
        self,
        solver: OneBound,
        width: float,
        problem: Problem,
        end: End,
        centre: float,
        spread: float,
    ) -> None:
        self._solver, self._width = solver, width
        self._problem, self._end, self._centre, self._spread = problem, end, centre, spread
        self._points: list[_Point] = []

    def at(
        self, value: float, from_above: bool, floor: float, job: Job
    ) -> tuple[_Point, Shortfall | None]:
        """A probability near 1 says little of its complement, so the rarer side is solved for."""
        side = Side.UPPER if (self._end is End.LEAST) != from_above else Side.LOWER
        event = beyond(self._problem, value, 1 if from_above else -1)
        found = self._solver(event, side, floor, job)
        bound = probability_bound(found.value + 0.0, found.ci, found.attained_at)
        pair = (complement(bound), bound) if from_above else (bound, complement(bound))
        self._points.append(_Point(value, *pair))
        return self._points[-1], found.shortfall

    def row(self, value: float, floor: float, job: Job) -> tuple[_Point, Shortfall | None]:
        from_above = value > self._centre
        point, short = self.at(value, from_above, floor, job)
        if (point.above if from_above else point.below).ci[0] > 0.5:
            return self.at(value, not from_above, floor, job)
        return point, short

    def quantile(self, probability: float, job: Job) -> tuple[Bound, bool]:
        """Its interval runs between values whose own intervals are clear of the probability."""
        wanted, tail = float(special.ndtri(probability)), min(probability, 1 - probability)
        width = 2 * self._width
        rough, reach = job.to_precision(width / 5), self._spread
        for _ in range(_MOST_STEPS):
            rows = np.array([(x.value, *x.scores()) for x in self._points]).reshape(-1, 4)
            low = rows[rows[:, 3] < wanted, 0].max(initial=-math.inf)
            high = rows[rows[:, 2] >= wanted, 0].min(initial=math.inf)
            guess = _crossing(rows, wanted, self._centre + wanted * self._spread)
            tolerance = _OF_THE_SPREAD * width * max(self._spread, abs(guess - self._centre) / 4)
            if high - low <= tolerance or job.budget.deadline.passed or job.budget.room < 1:
                break
            upward = high - guess >= guess - low
            trial = guess + (0.4 * tolerance if upward else -0.4 * tolerance)
            if not (rows[:, 1] < wanted).any() or not (rows[:, 1] >= wanted).any():
                trial, reach = guess + (reach if (rows[:, 1] < wanted).any() else -reach), 3 * reach
            elif np.abs(rows[:, 0] - trial).min() < 0.1 * tolerance:
                # That value was in doubt, so the next is further out.
                far = high if upward else low
                doubtful = rows[(low < rows[:, 0]) & (rows[:, 0] < high), 0]
                edge = doubtful.max(initial=guess) if upward else doubtful.min(initial=guess)
                trial = (
                    edge / 2 + far / 2 if math.isfinite(far) else edge + math.copysign(reach, far)
                )
                if abs(trial - edge) < 0.2 * tolerance:
                    break
            self.at(trial, probability > 0.5, 0.8 * tail, rough)
        value = min(max(guess, low), high)
        return Bound(float(value), (float(low), float(high))), bool(high - low <= 2 * tolerance)


def _crossing(rows: Floats, wanted: float, start: float) -> float:
    """Between the nearest values on each side, in a straight line through their scores."""
    under, over = rows[rows[:, 1] < wanted], rows[rows[:, 1] >= wanted]
    if not (len(under) and len(over)):
        return float(under[:, 0].max() if len(under) else over[:, 0].min() if len(over) else start)
    first, second = under[under[:, 0].argmax()], over[over[:, 0].argmin()]
    steep = math.isfinite(first[1]) and math.isfinite(second[1])
    share = (wanted - first[1]) / (second[1] - first[1]) if steep else 0.5
    return float(first[0] + share * (second[0] - first[0]))


def band(solver: OneBound, width: float, problem: Problem, job: Job, grid: Grid) -> BandFindings:
    """`width` is the relative width of interval that the solver aims for."""
    normals = job.stream.generator().standard_normal((problem.dimension, 256))
    instance = Values(problem, job.stream).centre
    seen = np.hstack([instance.charged(normals, end, GUIDE, job.budget).attained for end in End])
    seen = seen[np.abs(seen) < INFINITE] if (np.abs(seen) < INFINITE).any() else np.zeros(1)
    first, centre, third = np.quantile(seen, [0.16, 0.5, 0.84]).tolist()
    curves = [
        _Curve(solver, width, problem, end, centre, (third - first) / 2 or abs(centre) or 1.0)
        for end in End
    ]
    shortfalls: list[tuple[str, Shortfall]] = []
    wanted, quantiles = sorted(grid.probabilities or _PROBABILITIES), []
    own = replace(job, budget=job.budget.share(0.6))
    for left, at in enumerate(wanted, -len(wanted)):
        found = [
            x.quantile(at, own.stage(str(at), 1 / (-2 * left - k))) for k, x in enumerate(curves)
        ]
        quantiles.append(Quantile(at, found[0][0], found[1][0]))
        if not (found[0][1] and found[1][1]):
            shortfalls.append((f"the quantile at {at:.12g} did not converge", _Root.WIDE))
    levels, values = [], grid.rows(quantiles, _ROWS)
    for left, value in enumerate(values, -len(values)):
        stages = (job.stage(str(value), 1 / (-2 * left - at)) for at in (0, 1))
        floor = NOTHING if grid.values else _SLIGHT
        (upper, one), (lower, other) = (
            curve.row(value, floor, stage) for curve, stage in zip(curves, stages, strict=True)
        )
        levels.append(Level(value, lower.below, upper.below, upper.above, lower.above))
        # A row that nobody asked for need only be sharp beside the distance between its bounds.
        doubt = max(x.below.ci[1] - x.below.ci[0] for x in (lower, upper))
        sharp = doubt <= max(width * (upper.below.value - lower.below.value), _SLIGHT)
        if (short := one or other) and (grid.values or not sharp):
            shortfalls.append((f"the bounds at {value:g} did not converge", short))
    return BandFindings(problem=problem, levels=levels, quantiles=quantiles, shortfalls=shortfalls)
