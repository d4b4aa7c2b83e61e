"""The outer bounds of a distribution whose parameters were searched."""

import math
from collections.abc import Hashable
from dataclasses import replace

from imprel.backends.core.boxes import End
from imprel.backends.core.errors import Shortfall
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.problem import ParameterValues, Problem, Side
from imprel.backends.core.query import SampledCdf
from imprel.backends.core.result import Bound
from imprel.backends.engines.base.engine import Engine
from imprel.backends.questions.quantile import Curve, Root
from imprel.backends.questions.solvers import Queries
from imprel.backends.reductions.outer import ANYWHERE, Answer, Branching
from imprel.backends.reductions.search import Optimum
from imprel.backends.reductions.two_sides import BRANCHING_SECONDS, from_both_sides
from imprel.compiler.arrays import Ends

# A sample has this over the square of the precision: at its roughest, enough for a row at 0.99.
_SAMPLES, _MOST_SAMPLES = 80, 2**17


class OuterBand:
    """Of one end of the boxes. All rows share the samples of the boxes of parameters."""

    def __init__(self, engine: Engine, problem: Problem, end: End, job: Job) -> None:
        self._engine, self._end = engine.guide, end
        self._branching = Branching(problem, end, job, BRANCHING_SECONDS)
        self._samples: dict[Hashable, SampledCdf] = {}
        self._of_values = Side.LOWER if end is End.LEAST else Side.UPPER
        # Why the search is known to have fallen short, if it is.
        self.shortfall: Shortfall | None = None

    @property
    def is_complete(self) -> bool:
        return self._branching.is_complete

    def sampled_quantile(self, found: Bound, probability: float, at: ParameterValues) -> Bound:
        """`at` has the values of the parameters that reach it, as in the other methods."""

        def answer(own: Problem, values: ParameterValues, job: Job) -> Estimate:
            return _estimate(self._sample(own, {**at, **values}, job).quantile(probability))

        return self._with_outer(found, answer, self._of_values, ANYWHERE)

    def sampled_below(self, found: Bound, value: float, at: ParameterValues) -> Bound:
        """Of the probability of being at most a value."""

        def answer(own: Problem, values: ParameterValues, job: Job) -> Estimate:
            return _estimate(self._sample(own, {**at, **values}, job).split(value)[0])

        return self._with_outer(found, answer, self._of_values.opposite, (0.0, 1.0))

    def root(self, found: Bound, probability: float, curve: Curve) -> Bound:
        """Of a quantile that was found on this curve."""

        def answer(own: Problem, values: ParameterValues, job: Job) -> Estimate:
            job.budget.require(1)
            solver, pinned = Queries(self._engine, own, job), {**(curve.pinned or {}), **values}
            root = Root(replace(curve, solver=solver, pinned=pinned, points={}), probability)
            estimate = _estimate(root.close(job, found.value).bound(found.value))
            return replace(estimate, sampled=False, shortfall=root.shortfall)

        return self._with_outer(found, answer, self._of_values, ANYWHERE)

    def _sample(self, problem: Problem, values: ParameterValues, job: Job) -> SampledCdf:
        instance, precision = problem.fixing(values), job.settings.target or 1.0
        if (key := (problem, instance.values, precision)) not in self._samples:
            job.budget.require(1)
            outcomes = self._engine.outcomes(problem, job)
            assert outcomes
            count = min(2 ** math.ceil(math.log2(_SAMPLES / precision**2)), _MOST_SAMPLES)
            self._samples[key] = outcomes.cdf(instance, self._end, count, job).cdf
        return self._samples[key]

    def _with_outer(self, found: Bound, answer: Answer, side: Side, limits: Ends) -> Bound:
        far = side is Side.UPPER
        if not self._branching.is_needed or found.ci[far] == limits[far]:
            return found
        if math.isinf(found.value):
            return replace(found, outer=limits[far])
        enclosure = self._branching.enclosure(answer, side, _estimate(found), limits)
        optimum = from_both_sides(self._branching, enclosure, _estimate(found), Optimum({}))[1]
        if optimum.shortfall:
            self.shortfall = optimum.shortfall
            low, high = (found.ci[0], optimum.outer) if far else (optimum.outer, found.ci[1])
            found = replace(found, ci=(low, high))
        return replace(found, outer=optimum.outer)


def _estimate(bound: Bound) -> Estimate:
    return Estimate(bound.value, bound.ci, 0.0, "")
