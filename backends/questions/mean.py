"""Bounds on an expectation: the mean of the least value of each box, and of the greatest."""

import math
from dataclasses import replace

import numpy as np

from imprel.backends.core import caveats
from imprel.backends.core.boxes import End, Extremes
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Reason, Shortfall, Stop
from imprel.backends.core.estimate import Doubt, Estimate, Job
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.parameters import describe_search
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.landscapes.extremes import Optimum
from imprel.backends.engines.modes.covers import Covers
from imprel.backends.numerics.intervals import ReplicateMean, replicate_mean
from imprel.backends.numerics.points import RandomPoints, to_normal
from imprel.backends.questions.mean_search import candidates
from imprel.backends.questions.tails import WEIGHTLESS, Tails
from imprel.backends.questions.values import Values
from imprel.compiler.arrays import Floats

# Few enough that each keeps the evenness of its Sobol' points, and enough to show their scatter.
_REPLICATES = 16
# Fewer could meet the precision by chance, before any tail is seen.
_FIRST_SAMPLES = 16_384
# A few seconds of a formula.
_DEFAULT_MOST_SAMPLES = 2**23


class _Tail(Reason):
    UNBOUNDED = "outcomes too rare to be sampled may move it without limit"
    HEAVY = "outcomes too rare to be sampled may move it by {:.2g}"


class _Sums:
    def __init__(self, replicates: int) -> None:
        # Weights scale the distance from here, so that they add no noise to a large mean.
        self.centre: float | None = None
        self.replicates = np.zeros(replicates)
        self.count = 0
        self.sizes = 0.0
        # How far the values from outside may be from the true extremes, in all.
        self.gap = 0.0
        self.undefined = 0.0
        self.infinite = False
        self.least, self.greatest = math.inf, -math.inf

    def add(self, found: Extremes, weights: Floats) -> None:
        counted = weights > WEIGHTLESS
        values = np.where(counted, found.enclosing, 0.0)
        self.count += len(values)
        self.undefined += 0 if found.undefined is None else float(weights @ found.undefined)
        if not np.isfinite(values).all():
            self.infinite = True
            return
        if self.centre is None:
            self.centre = float(np.median(values[weights >= np.median(weights)]))
        self.sizes += float(weights @ np.abs(values))
        self.gap += float(weights[counted] @ np.abs(values - found.attained)[counted])
        values = self.centre + weights * (values - self.centre)
        self.replicates += values.reshape(len(self.replicates), -1).sum(axis=1)
        self.least = min(self.least, float(values.min()))
        self.greatest = max(self.greatest, float(values.max()))

    @property
    def mean(self) -> float:
        return float(self.replicates.sum()) / self.count

    @property
    def estimate(self) -> ReplicateMean:
        furthest = max(self.greatest - self.mean, self.mean - self.least)
        return replicate_mean(
            self.replicates * len(self.replicates) / self.count, furthest / self.count
        )

    @property
    def scale(self) -> float:
        """A mean that cancels to zero has no relative error, so the values' size stands in."""
        return max(abs(self.mean), 0.1 * self.sizes / self.count)

    def meets(self, target: float | None) -> bool:
        return target is not None and self.estimate.standard_error <= target * self.scale


def mean_by_sampling(points: type[RandomPoints], problem: Problem, job: Job) -> BoundFindings:
    values = Values(problem, job.stream)
    estimates: dict[Side, Estimate] = {}
    searched: frozenset[int] = frozenset()
    covers, precise = Covers(), problem.is_precise
    for side, end, share in ((Side.LOWER, End.LEAST, 0.5), (Side.UPPER, End.GREATEST, 1.0)):
        if precise and estimates and estimates[Side.LOWER].is_informed:
            estimates[side] = estimates[Side.LOWER]
            continue
        # Both ends take the same points, so that close bounds keep their order.
        own = replace(job, budget=job.budget.share(1.0 if precise else share))
        optima, found = candidates(values, end, own.stage("search", 0.6)), []
        for left, optimum in zip(range(len(optima), 0, -1), optima, strict=True):
            part = replace(own, budget=own.budget.share(1 / left))
            found.append(_bound(values, points, end, optimum, covers, part))
            searched |= optimum.searched
        estimates[side] = _most_extreme(found, end)
    return BoundFindings(
        problem=problem,
        question="mean",
        estimates=estimates,
        proved=not searched,
        method=caveats.on_methods(estimates) + describe_search(problem, searched),
    )


def _most_extreme(found: list[Estimate], end: End) -> Estimate:
    best = min(found, key=lambda each: end * each.value)
    lows, highs = zip(*(each.ci for each in found), strict=True)
    outermost = min if end is End.LEAST else max
    ci = outermost(lows), outermost(highs)
    furthest = found[(lows.index(ci[0]) if end is End.LEAST else highs.index(ci[1]))]
    return replace(best, ci=ci, shortfall=best.shortfall or furthest.shortfall)


def _bound(
    values: Values, points: type[RandomPoints], end: End, optimum: Optimum, covers: Covers, job: Job
) -> Estimate:
    instance = values.problem.fixing(optimum.values)
    tails = Tails(instance.dimension, covers=covers)
    if instance.dimension and values.problem.affords_checks:
        for outward, share in ((1, 0.3), (-1, 0.4)):
            tails.survey(values, instance, end, outward, job.stage(f"tail {outward}", share))
    sums, shortfall = _sample(values, instance, points, end, tails, job)
    method = f"the mean over {sums.count:,} {points.name} points"
    unknown = Estimate(
        -end * math.inf,
        (-math.inf, math.inf),
        math.inf,
        method + ", half of them importance samples of its tails" * bool(tails.rungs),
        doubt=Doubt(sums.undefined / sums.count, 0.0, values.witness),
        attained_at=values.problem.named(optimum.values),
    )
    if sums.infinite:
        return unknown
    error, margin = sums.estimate.standard_error, sums.estimate.margin
    if sums.gap > max(margin * sums.count, 1e-3 * sums.sizes):
        shortfall = Stop.BISECTIONS
    slack = math.inf if math.isinf(optimum.slack) else 2 * optimum.slack * sums.scale
    ends = (sums.mean - end * (margin + slack), sums.mean + end * (margin + sums.gap / sums.count))
    below, above = tails.beyond[-1], tails.beyond[1]
    if instance.dimension and not values.problem.affords_checks and sums.least == sums.greatest:
        # A black box's runs are too dear to search its tails, and these showed nothing of them.
        below = above = math.inf
    if (tail := max(below, above)) > 2 * (job.settings.target or DEFAULT_PRECISION) * sums.scale:
        shortfall = tails.stop or (_Tail.UNBOUNDED if math.isinf(tail) else _Tail.HEAVY.given(tail))
    return replace(
        unknown,
        value=sums.mean,
        ci=(min(ends) - below, max(ends) + above),
        standard_error=error,
        shortfall=optimum.shortfall or shortfall,
    )


def _sample(
    values: Values, instance: Instance, points: type[RandomPoints], end: End, tails: Tails, job: Job
) -> tuple[_Sums, Shortfall | None]:
    settings, budget = job.settings, job.budget
    if not instance.dimension:
        sums = _Sums(1)
        sums.add(values.at(instance, np.zeros((0, 1)), end, budget), np.ones(1))
        return sums, None
    sums, generator = _Sums(_REPLICATES), job.stream.branch("mean").generator()
    sequence = points(instance.dimension, _REPLICATES, generator)
    most = settings.samples or (math.inf if settings.has_budget else _DEFAULT_MOST_SAMPLES)
    checkpoint, halves = _FIRST_SAMPLES, 2 if tails.rungs else 1
    while not sums.infinite:
        left = min(checkpoint, most + halves * _REPLICATES - 1) - sums.count
        each = int(min(instance.chunk, left, budget.room / instance.calls_per_box))
        try:
            if (each := each // (halves * _REPLICATES)) < 1:
                raise OutOfBudgetError(budget.cause)
            normals, weights = tails.sample(to_normal(sequence.next(each)), _REPLICATES, generator)
            sums.add(values.at(instance, normals, end, budget), weights)
        except OutOfBudgetError as error:
            if not sums.count:
                raise values.nothing_sampled(error.cause) from None
            return sums, error.cause
        if sums.infinite or (sums.count >= min(checkpoint, most) and sums.meets(settings.target)):
            break
        if sums.count >= most:
            return sums, Stop.SAMPLES if settings.target else None
        if sums.count >= checkpoint:
            checkpoint *= 2
    return sums, None
