"""Learns surrogates for a mean or a distribution, and reads the answer off fresh samples."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from imprel.backends.core import caveats
from imprel.backends.core.boxes import End
from imprel.backends.core.errors import Shortfall
from imprel.backends.core.estimate import Doubt, Estimate, Job
from imprel.backends.core.findings import BandFindings, BoundFindings
from imprel.backends.core.grid import BODY, ROWS, Grid
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.result import Bound, Level, Quantile, complement, probability_bound
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.numerics.intervals import NORMAL_95, replicate_mean
from imprel.backends.numerics.points import ShiftedSobol
from imprel.backends.ranges.black_box import any_range
from imprel.backends.ranges.circuit import as_black_box
from imprel.backends.simulators.runner import Runner
from imprel.backends.surrogates.kriging import conclusion, driver, round_conclusion
from imprel.backends.surrogates.kriging.distribution.curves import Curve
from imprel.backends.surrogates.kriging.distribution.round import DistributionRound, Reading, read
from imprel.backends.surrogates.kriging.distribution.statistics import (
    Beyond,
    Mean,
    QuantileAt,
    Statistic,
)
from imprel.backends.surrogates.kriging.progress import LearningLimit
from imprel.backends.surrogates.kriging.round_learning import RoundLearner
from imprel.compiler.arrays import Floats

# Enough replicates to know the error to a fifth, each with a few points in every tail.
_REPLICATES, _EACH = 16, 2048


@dataclass(frozen=True)
class _Answers:
    problem: Problem
    learner: RoundLearner
    shortfall: Shortfall | None
    curves: dict[End, list[Curve]]
    weights: Floats

    @property
    def last(self) -> DistributionRound:
        assert isinstance(self.learner.round, DistributionRound)
        return self.learner.round

    def _reading(self, statistic: Statistic, end: End) -> Reading:
        return read(statistic, end, self.curves.get(end) or self.curves[End.LEAST], self.weights)

    def shortfall_of(self, statistic: Statistic, end: End, bound: Bound) -> Shortfall | None:
        if self.shortfall or not math.isfinite(bound.value):
            return self.shortfall
        scale = self.last.scale_of(statistic, self._reading(statistic, end), self.weights)
        allowed = 10 * self.learner.setting.precision * scale
        return LearningLimit.WIDE if bound.ci[1] - bound.ci[0] > allowed else None

    @property
    def undefined(self) -> float:
        every = (each for curves in self.curves.values() for each in curves)
        return max((float(self.weights @ each.undefined) for each in every), default=0.0)

    def bound(self, statistic: Statistic, end: End) -> Bound:
        """Of the least values or the greatest. Its interval is the band and the sampling error."""
        if not self.curves:
            return Bound(-end * math.inf, (-math.inf, math.inf))
        reading = self._reading(statistic, end)
        low, value, high = reading.band.tolist()
        attained = self.problem.name_values(reading.curve.instance.values)
        if not np.isfinite(reading.band).all():
            return Bound(value, (low, high), attained_at=attained)
        margin = 0.0
        if self.problem.dimension:
            parts = (np.split(each, _REPLICATES) for each in (reading.curve.rows[1], self.weights))
            each = np.array(list(map(statistic.of, *parts)))
            margin = replicate_mean(each).margin if np.isfinite(each).all() else math.inf
        scale = self.last.scale_of(statistic, reading, self.weights)
        if attained:
            # A search on a sample stops a little short of the extreme.
            margin += self.learner.setting.precision * scale / 4
        reaches = np.abs([low - value, high - value])
        if not (self.learner.validation or isinstance(statistic, Beyond)):
            reaches = np.maximum(
                conclusion.UNTESTED * reaches, max(scale, self.last.observed_span() / 4) / 2
            )
        below, above = np.hypot(reaches, margin).tolist()
        if not self.learner.explored or self.shortfall is LearningLimit.ERRATIC_CRASHES:
            below = above = math.inf
        return Bound(value, (value - below, value + above), attained_at=attained)

    def level(self, value: float) -> Level:
        def chances(end: End) -> tuple[Bound, Bound]:
            """Of being at most the value, and of exceeding it. The rarer is the one estimated."""
            outward = 1 if self.bound(Beyond(value, 1), end).value < 0.5 else -1
            found = self.bound(Beyond(value, outward), end)
            low, high = sorted(outward * each for each in found.ci)
            low, high = max(low, 0.0), min(max(high, conclusion.BEYOND_EXPLORATION), 1.0)
            if not self.learner.validation:
                low, high = conclusion.untested(low, high)
            rare = probability_bound(outward * found.value + 0.0, (low, high), found.attained_at)
            return (complement(rare), rare)[::outward]  # type: ignore[return-value]

        (cdf_upper, exceedance_lower), (cdf_lower, exceedance_upper) = map(chances, End)
        return Level(value, cdf_lower, cdf_upper, exceedance_lower, exceedance_upper)

    def common(self) -> dict[str, Any]:
        last, learner = self.learner.round, self.learner
        method = round_conclusion.on_surrogates(last)
        if self.curves:
            method.append(conclusion.on_validation(learner.validation, of_failure=False))
            method.append(
                "Each interval includes the surrogate's uncertainty, but not a feature of which no "
                "run gave a hint."
            )
        return {
            "problem": self.problem,
            "method": [*method, *learner.setting.space.describe()],
            "warnings": round_conclusion.on_responses(last) if last.informed else [],
            "proved": False,
            "searched": caveats.on_envelopes(self.problem.searched_envelopes),
        }


def _learnt(problem: Problem, job: Job, asked: Sequence[Statistic]) -> _Answers:
    learning, whole = driver.keeping_time(job.budget), problem
    precision = job.settings.precision or DEFAULT_PRECISION
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1, user_api="blas"))
        if not problem.externs:
            runner, hidden = Runner(), as_black_box(problem.model, problem.quantity)
            whole = problem.in_model(*hidden, partial(any_range, runner))
            unjournalled = replace(job.settings, journal=None)
            stack.enter_context(runner.working(whole.externs, unjournalled, job.budget))
        learner, shortfall = driver.learn_in_rounds(
            whole, job, learning, precision, partial(DistributionRound, asked)
        )
        return _sampled(problem, learner, shortfall)


def _sampled(problem: Problem, learner: RoundLearner, shortfall: Shortfall | None) -> _Answers:
    last = learner.round
    assert isinstance(last, DistributionRound)
    if not last.informed:
        return _Answers(problem, learner, shortfall or LearningLimit.FEW_VALUES, {}, np.zeros(0))
    if not last.points:
        last.assess()
    drawing = last.curves_on(last.surrogate(with_noise=True))
    sequence = ShiftedSobol(problem.dimension + 1, _REPLICATES, last.generator("final"))
    normals, weights = last.proposal.draw(sequence.next(_EACH if problem.dimension else 1))
    weights, curves = weights / weights.sum(), {}
    for end, points in last.search(drawing, 2 * _EACH).items():
        # An outcome without a value may have any, so it goes to the far end.
        curves[end] = [
            replace(curve, rows=np.where(curve.undefined, -end * np.inf, curve.rows))
            for curve in (drawing.curve(each, end, normals) for each in points)
        ]
    responses = last.responses.values()
    if any(each.erratic for each in responses):
        shortfall = LearningLimit.ERRATIC_CRASHES
    elif any(each.crashes for each in responses):
        shortfall, learner.validation = shortfall or LearningLimit.CRASHES, None
    return _Answers(problem, learner, shortfall, curves, weights)


def mean(problem: Problem, job: Job) -> BoundFindings:
    found, estimates = _learnt(problem, job, [Mean()]), {}
    for side, end in zip(Side, End, strict=True):
        bound = found.bound(Mean(), end)
        width = bound.ci[1] - bound.ci[0] if math.isfinite(bound.value) else math.inf
        estimates[side] = Estimate(
            bound.value,
            bound.ci if math.isfinite(bound.value) else (-math.inf, math.inf),
            width / (2 * NORMAL_95),
            "importance sampling on the surrogate",
            found.shortfall_of(Mean(), end, bound),
            Doubt(found.undefined),
            attained_at=bound.attained_at,
        )
    return BoundFindings(question="mean", estimates=estimates, **found.common())


def cdf(problem: Problem, job: Job, grid: Grid) -> BandFindings:
    wanted = [QuantileAt(each) for each in sorted(grid.probabilities or BODY)]
    values = [Beyond(each, 1) for each in grid.values]
    # Where only values were asked for, the quantiles come as well as those runs allow.
    asked = [*values, *(wanted if grid.probabilities or not values else ())]
    found, quantiles = _learnt(problem, job, asked), []
    cause = found.shortfall
    for statistic in wanted:
        bounds = [found.bound(statistic, end) for end in End]
        quantiles.append(Quantile(statistic.probability, *bounds))
        for end, bound in zip(End, bounds, strict=True) if statistic in asked else ():
            cause = cause or found.shortfall_of(statistic, end, bound)
    unknown = probability_bound(0.0, (0.0, 1.0)), probability_bound(1.0, (0.0, 1.0))
    levels = [
        found.level(each) if found.curves else Level(each, *unknown, *unknown)
        for each in grid.rows(quantiles, ROWS)
    ]
    return BandFindings(
        levels=levels,
        quantiles=quantiles,
        doubt=Doubt(found.undefined),
        shortfalls=[("the surrogate did not converge", cause)] if cause else [],
        **found.common(),
    )
