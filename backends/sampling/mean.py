"""Bounds on an expectation: the mean of the least value of each box, and of the greatest."""

import math
from dataclasses import dataclass

import numpy as np

from imprel.backends import caveats
from imprel.backends.budget import Budget, OutOfBudgetError
from imprel.backends.optimise import Point
from imprel.backends.problem import Instance, Problem
from imprel.backends.ranges.base import GUIDE, Boxes, End, Extremes
from imprel.backends.result import Bound, Bounds
from imprel.backends.sampling.estimate import SAMPLES_RAN_OUT, replicate_error, replicates_95
from imprel.backends.sampling.points import RandomPoints, ShiftedSobol, to_normal
from imprel.backends.sampling.values import Values
from imprel.backends.settings import Settings
from imprel.backends.streams import Stream
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.enclosure import interval

_REPLICATES = 16
_FIRST_SAMPLES = 16_384
_DEFAULT_MOST_SAMPLES = 2**25
_TAIL_KEPT = 200


class _Sums:
    def __init__(self, replicates: int) -> None:
        self.replicates = np.zeros(replicates)
        self.count = 0
        self.sizes = 0.0
        # How far the values from outside may be from the true extremes, in all.
        self.gap = 0.0
        self.undefined = 0
        self.infinite = False
        self._median = math.nan
        # The largest distances from the first values' median, rising.
        self.tail = np.zeros(0)

    def add(self, found: Extremes) -> None:
        values = found.enclosing
        self.count += len(values)
        self.undefined += 0 if found.undefined is None else int(found.undefined.sum())
        if not np.isfinite(values).all():
            self.infinite = True
            return
        self.replicates += values.reshape(len(self.replicates), -1).sum(axis=1)
        self.sizes += float(np.abs(values).sum())
        self.gap += float(np.abs(values - found.attained).sum())
        self._median = float(np.median(values)) if math.isnan(self._median) else self._median
        self.tail = np.sort(np.append(self.tail, np.abs(values - self._median)))[-_TAIL_KEPT:]

    @property
    def mean(self) -> float:
        return float(self.replicates.sum()) / self.count

    @property
    def error(self) -> float:
        copies = len(self.replicates)
        if copies == 1:
            return 0.0
        # Replicates can agree by chance, but hardly to better than one sample's share.
        return max(replicate_error(self.replicates * copies), float(self.tail[-1])) / self.count

    def meets(self, target: float | None) -> bool:
        """A mean that cancels to zero has no relative error, so the values' size stands in."""
        scale = max(abs(self.mean), 0.1 * self.sizes / self.count)
        return target is not None and self.tail[-1] > 0 and self.error <= target * scale

    @property
    def tail_index(self) -> float:
        """Hill's estimate. Below 2 the variance is infinite, and below 1 the mean."""
        if self.count < 20 * _TAIL_KEPT or self.tail[0] <= 0:
            return math.inf
        return 1 / max(float(np.log(self.tail / self.tail[0]).mean()), 1e-9)


@dataclass(frozen=True)
class _Mean:
    bound: Bound
    samples: int
    undefined: float
    shortfall: str | None


def mean_by_sampling(
    points: type[RandomPoints], problem: Problem, settings: Settings, budget: Budget
) -> Bounds:
    stream = Stream(settings.seed)
    found: dict[End, _Mean] = {}
    for end, share in ((End.LEAST, 0.5), (End.GREATEST, 1.0)):
        # Both ends take the same points, so that a precise model gives one number.
        values = Values(problem, budget.share(share), stream)
        found[end] = _bound(values, points, end, settings, stream)
        if end is End.LEAST:
            witness = values.witness
    lower, upper = found[End.LEAST], found[End.GREATEST]
    warnings = caveats.on_relaxation(problem) + caveats.on_undefined(
        problem,
        max(lower.undefined, upper.undefined),
        witness or values.witness,
        "so its mean is unknown",
    )
    named = (("lower", lower), ("upper", upper))
    warnings += [
        f"the {name} bound did not converge: {each.shortfall}"
        for name, each in named
        if each.shortfall
    ]
    method = [
        f"{name.title()} bound: the mean over {each.samples:,} {points.name} points."
        for name, each in named
    ]
    return Bounds(
        limit=problem.quantity.name,
        question="mean",
        unit=problem.quantity.unit,
        backend="",
        seed=settings.seed,
        calls=budget.calls,
        lower=lower.bound,
        upper=upper.bound,
        relaxed=problem.relaxed,
        proved=problem.proved and not values.space.free,
        converged=not (lower.shortfall or upper.shortfall),
        warnings=tuple(warnings),
        details={"method": method + values.space.describe() + caveats.on_range(problem)},
    )


def _bound(
    values: Values, points: type[RandomPoints], end: End, settings: Settings, stream: Stream
) -> _Mean:
    point, slack = _search(values, end, stream) if values.space.free else ((), 0.0)
    instance = values.instance(point, end)
    sums, shortfall = _sample(values, instance, points, end, settings, stream)
    attained_at = values.problem.name_values(instance.values)
    undefined = sums.undefined / sums.count
    if sums.infinite:
        value = -end * math.inf
        return _Mean(
            Bound(value, (-math.inf, math.inf), None, attained_at), sums.count, undefined, None
        )

    outward = inward = replicates_95(_REPLICATES - 1) * sums.error
    if math.isinf(slack):
        shortfall = f"the search over the parameters stopped early: {values.budget.cause}"
    if sums.tail_index < 1.25:
        shortfall = "its tail is so heavy that the mean may be infinite"
        outward = inward = math.inf
    if sums.gap > max(inward * sums.count, 1e-3 * sums.sizes):
        shortfall = "the bisections ran out, which widens it; raise the option `bisections`"
    ends = (
        sums.mean - end * (outward + 2 * slack),
        sums.mean + end * (inward + sums.gap / sums.count),
    )
    if instance.dimension and sums.tail[-1] == 0:
        ends = _if_rarely_different(values.problem, sums)
        shortfall = (
            None
            if ends[0] == ends[1]
            else "every sample was the same, but rarer outcomes may not be"
        )
    return _Mean(
        Bound(sums.mean, (min(ends), max(ends)), None, attained_at),
        sums.count,
        undefined,
        shortfall,
    )


def _if_rarely_different(problem: Problem, sums: _Sums) -> tuple[float, float]:
    """How far outcomes too rare to have been drawn could move the mean."""
    if problem.range.opaque:
        return -math.inf, math.inf
    anywhere = Boxes([interval(*ends) for ends in problem.supports], 1)
    least, greatest = (
        float(problem.range.extremes(anywhere, end, GUIDE).enclosing[0]) for end in End
    )
    chance = 3 / sums.count
    return sums.mean + chance * (least - sums.mean), sums.mean + chance * (greatest - sums.mean)


def _search(values: Values, end: End, stream: Stream) -> tuple[Point, float]:
    """The best point, and what a second search on other points still gained."""

    def average(sample: Floats) -> float:
        return float(sample.mean()) if np.isfinite(sample).all() else -end * math.inf

    whole = values.budget
    values.budget = whole.share(0.6)
    size = int(np.clip(values.budget.room / values.centre.calls_per_box / 2000, 16, 2048))
    sequence = ShiftedSobol(values.problem.dimension, 1, stream.branch("search").generator())
    first, _ = values.search(values.objective(to_normal(sequence.next(size)), end, average))
    second = values.objective(to_normal(sequence.next(7 * size)), end, average)
    best, finished = values.search(second, first)
    values.budget = whole
    if not finished:
        return best, math.inf
    return best, second(first) - second(best) if math.isfinite(second(best)) else 0.0


def _sample(
    values: Values,
    instance: Instance,
    points: type[RandomPoints],
    end: End,
    settings: Settings,
    stream: Stream,
) -> tuple[_Sums, str | None]:
    if not instance.dimension:
        sums = _Sums(1)
        sums.add(values.at(instance, np.zeros((0, 1)), end))
        return sums, None
    sums = _Sums(_REPLICATES)
    sequence = points(instance.dimension, _REPLICATES, stream.branch("mean").generator())
    most = settings.samples or (math.inf if settings.has_budget else _DEFAULT_MOST_SAMPLES)
    checkpoint = _FIRST_SAMPLES
    while not sums.infinite:
        room = values.budget.room / instance.calls_per_box
        each = (
            int(
                min(
                    instance.chunk,
                    checkpoint - sums.count,
                    most - sums.count + _REPLICATES - 1,
                    room,
                )
            )
            // _REPLICATES
        )
        try:
            if each < 1:
                raise OutOfBudgetError
            sums.add(values.at(instance, to_normal(sequence.next(each)), end))
        except OutOfBudgetError:
            if not sums.count:
                raise values.nothing_sampled() from None
            return sums, values.budget.cause
        if sums.infinite or (sums.count >= min(checkpoint, most) and sums.meets(settings.target)):
            break
        if sums.count >= most or (
            sums.count >= 2**20 and (sums.tail[-1] == 0 or sums.tail_index < 1.25)
        ):
            return sums, SAMPLES_RAN_OUT if settings.target else None
        if sums.count >= checkpoint:
            checkpoint *= 2
    return sums, None
