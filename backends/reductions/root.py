"""A bound given observations, as the root m of the lower or upper mean of L*(f - m).

L is the likelihood, and f the quantity or the indicator of failure. That mean falls with m, at a
slope between the least and the greatest evidence, which is the mean of L. So each of its values
brackets the root, and the next is tried on a secant.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Reason, Shortfall, Stop
from imprel.backends.core.estimate import IMPOSSIBLE, NOTHING, Estimate, Job, total_doubt
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.base.engine import Engine, Query
from imprel.backends.engines.base.outcomes import unbounded
from imprel.backends.engines.outcomes.prior import centre_and_spread
from imprel.backends.structure.likelihood import Likelihood
from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.expressions.operations import Op

_MOST_STEPS = 10
# In units of the precision: how close the values must come, and how wide the interval may be.
_CLOSE, _WIDEST = 3.0, 12.0
# The precision of the weights, where they only show where to start.
_ROUGH = 0.08


class _Open(Reason):
    NEGLIGIBLE = "it was narrowed no further"
    ROUGH = "its root could not be narrowed from {:.4g} and {:.4g}"
    EVIDENCE = (
        "some distributions make the observations all but impossible, so it could not be narrowed "
        "from {:.4g} and {:.4g}"
    )


@dataclass
class _Search:
    """What is known of the root, from the inner end to the outer."""

    # Where it is if the engine has no error, and where it is allowing for that.
    values: Ends
    ci: Ends
    # The guess of it, and of the slope there.
    root: float
    slope: float
    # A root that is smaller than this is wanted only to a share of this.
    least_size: float = NOTHING
    # A lower bound on a probability need only be shown to be below this.
    negligible: float = 0.0

    @property
    def best(self) -> float:
        return min(max(self.root, self.values[0], self.ci[0]), self.values[1], self.ci[1])

    @property
    def size(self) -> float:
        return max(abs(self.best), self.least_size, self.negligible / 2)

    @property
    def is_negligible(self) -> bool:
        return abs(self.ci[0]) < self.negligible

    def is_within(self, ends: Ends, width: float) -> bool:
        return ends[1] - ends[0] <= width * max(abs(self.best), self.least_size)

    def trial(self, past: float) -> float:
        """A share of its size past the guess, on the side that is less well known."""
        best, (inner, outer) = self.best, self.values
        if abs(best) < self.negligible / 2:
            return -self.negligible / 2
        return best + past * self.size * (1 if outer - best >= best - inner else -1)


class BayesRoot:
    """It works in terms of sign*m, so that a greater value always means a wider bound."""

    def __init__(self, engine: Engine, instance: Instance, side: Side, job: Job) -> None:
        self._engine, self._instance, self._side, self._job = engine, instance, side, job
        self._sign, self._target = side.end.value, job.settings.target or DEFAULT_PRECISION
        self._likelihood = likelihood = Likelihood(instance.problem)
        self._evidence = likelihood.event(likelihood.always)
        stage = replace(job.stage("evidence", 0.2), floor=NOTHING)
        found = engine.probability(self._evidence.fixing(instance.fixed), list(Side), stage)
        self._lower, self._upper = found[Side.LOWER], found[Side.UPPER]
        self._least, self._most = self._lower.ci[0], self._upper.ci[1]
        if self._most < IMPOSSIBLE:
            raise likelihood.not_found()

    def of_probability(self) -> Estimate:
        """At m = 0 that mean is the weight of failure, which brackets the root for a start."""
        likelihood, side, sign, job = self._likelihood, self._side, self._sign, self._job
        is_close = self._upper.value <= (1 + _CLOSE * self._target) * self._lower.value
        stage = job.stage("weights", 0.6 if is_close else 0.2)
        if not (is_close or job.settings.samples):
            stage = stage.to_precision(max(self._target, _ROUGH))
        floor = NOTHING if job.floor == NOTHING else job.floor * self._least
        weight = self._engine.weight(
            self._instance, True, side, replace(stage, floor=floor)
        ).estimate
        if weight.impossible and side is Side.UPPER:
            return weight
        ci = _over(weight.ci[0], self._most, 0.0), _over(weight.ci[1], self._least, 1.0)
        values = tuple(_over(weight.value, x.value, 1.0) for x in (self._upper, self._lower))
        slope = self._upper.value
        if not is_close:
            # With each weight at its own extreme, their ratio is an outer bound, and often sharp.
            stage = replace(stage.stage("safe"), floor=NOTHING)
            safe = self._engine.weight(self._instance, False, side.opposite, stage).estimate
            far = side is Side.UPPER
            outer = _over(weight.ci[far], weight.ci[far] + safe.ci[not far], float(far))
            ci = values = (ci[0], min(ci[1], outer)) if far else (max(ci[0], outer), ci[1])
            slope = weight.value + safe.value
        inward, surely = ((sign * x[0], sign * x[1])[::sign] for x in (values, ci))
        # With no least evidence, nothing is learnt from outside the root.
        start = sign * weight.value / slope if self._least and slope else inward[0]
        negligible = job.floor if side is Side.LOWER else 0.0
        search = _Search(
            (inward[0], inward[1]), (surely[0], surely[1]), start, slope, negligible=negligible
        )
        first = replace(
            weight,
            standard_error=weight.standard_error / self._most,
            method=f"a ratio, with the weight of failure from {weight.method}",
            doubt=total_doubt([(1 / self._most, weight.doubt)]),
        )
        events = [likelihood.event(likelihood.outcome(each)) for each in (False, True)]
        return self._closed(
            search, first, likelihood.select(likelihood.outcome(True), 1, 0), events
        )

    def of_mean(self) -> Estimate:
        likelihood, instance, sign = self._likelihood, self._instance, self._sign
        node, end = instance.problem.quantity.node, End(-self._side.end)

        def furthest(end: End) -> float:
            fitting = likelihood.part(likelihood.within(node, likelihood.possible, end))
            return sign * float(unbounded(np.array(fitting.furthest(end))))

        ends = inner, outer = furthest(End(-end)), furthest(end)
        centre, spread = centre_and_spread(instance.problem, self._job.budget)
        start = min(max(sign * centre - (0 if self._least else 3 * spread), inner), outer)
        unknown = Estimate(sign * outer, (-math.inf, math.inf), math.inf, "the formula's range")
        search = _Search(ends, ends, start, self._most, least_size=spread / 10)
        return self._closed(search, unknown, node, [self._evidence])

    def _closed(
        self, search: _Search, last: Estimate, node: NodeId, regions: Sequence[Problem]
    ) -> Estimate:
        """`last` is the answer so far."""
        sign, target, before = self._sign, self._target, None
        for step in range(_MOST_STEPS):
            if search.is_within(search.values, _CLOSE * target) or search.is_negligible:
                break
            trial = search.trial(target if before else 0.0)
            slope = min(max(search.slope, self._least, 1e-6 * self._most), self._most)
            stage = self._job.stage(str(step), 0.6)
            try:
                last = self._excess(node, regions, trial, search.size * slope, stage)
            except OutOfBudgetError as error:
                last = replace(last, shortfall=error.cause)
                break
            if math.isinf(excess := sign * last.value):
                return last
            search.values = self._narrowed(search.values, trial, (excess, excess))
            search.ci = self._narrowed(search.ci, trial, sorted(sign * x for x in last.ci))
            if before and before[0] != trial:
                slope = min(max((before[1] - excess) / (trial - before[0]), slope / 8), self._most)
            search.root, search.slope, before = trial + excess / slope, slope, (trial, excess)
            last = replace(last, standard_error=last.standard_error / slope, figures=())
            if isinstance(last.shortfall, Stop):
                break
        is_searched = any(each.is_searched for each in last.worst_cases.values())
        is_closed = search.is_within(search.ci, _WIDEST * target) or (
            is_searched and search.is_within(search.values, _CLOSE * target)
        )
        low, high = sorted(sign * each for each in search.ci)
        why: Shortfall = (_Open.ROUGH if last.shortfall else _Open.EVIDENCE).given(low, high)
        if last.shortfall and (isinstance(last.shortfall, Stop) or last.shortfall.unquantified):
            why = last.shortfall
        elif search.is_negligible:
            why = _Open.NEGLIGIBLE
        return replace(
            last,
            value=sign * (search.best if is_closed else search.ci[1]) + 0.0,
            ci=(low, high),
            method=f"generalised Bayes, by {last.method}" if before else last.method,
            shortfall=None if is_closed else why,
            impossible=last.impossible and not before,
        )

    def _excess(
        self, node: NodeId, regions: Sequence[Problem], trial: float, scale: float, job: Job
    ) -> Estimate:
        likelihood, instance = self._likelihood, self._instance
        gap = likelihood.apply(Op.SUBTRACT, node, likelihood.constant(self._sign * trial))
        problem = likelihood.part(likelihood.weighed(gap, likelihood.constant(likelihood.peak)))
        query = Query(problem.fixing(instance.fixed), self._side, tuple(regions), scale)
        found = self._engine.mean(query, job)
        return replace(found, doubt=found.doubt.in_whole(problem, instance.problem))

    def _narrowed(self, ends: Ends, trial: float, excess: Sequence[float]) -> Ends:
        """By what the range of the slope makes of an interval on the mean at a trial."""
        low, high = excess
        least, most = self._least, self._most
        below = low / most if low > 0 else low / least if least else -math.inf
        above = high / most if high <= 0 else high / least if least else math.inf
        first, last = sorted((max(ends[0], trial + below), min(ends[1], trial + above)))
        return first, last


def _over(weight: float, evidence: float, otherwise: float) -> float:
    return min(weight / evidence, 1.0) if evidence > 0 else otherwise
