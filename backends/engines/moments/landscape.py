"""A bound from linear programs, as a function of the parameters."""

import math
from collections.abc import Callable

from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import ParameterValues
from imprel.backends.engines.base.landscape import Exact, Landscape
from imprel.backends.engines.moments.fragility import REPLICATES, Goal
from imprel.backends.engines.moments.sampler import FragilitySampler
from imprel.backends.engines.moments.search import MOST_ADAPTATIONS, DistributionSearch
from imprel.backends.engines.moments.starts import MOST_SAMPLES
from imprel.backends.engines.others import Sample
from imprel.compiler.arrays import Floats

# The share by which a quick program may be off.
_NOISE = 0.002


class ProgramLandscape(Landscape):
    """A quick program at each value of the parameters, all on one sample."""

    def __init__(self, goal: Goal, job: Job) -> None:
        self._goal, self._job, self._starts = goal, job, list[Floats]()
        self._sampler = FragilitySampler(goal, job)
        self._objective: Landscape | None = None

    def fit(self, values: ParameterValues) -> None:
        search = self._search(values)
        for _ in range(MOST_ADAPTATIONS if self._goal.axes and search.is_possible else 0):
            sample = self._sample(search, 1)
            if not search.adapt(search.glance(sample, self._starts), sample):
                break

    visit = fit

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        if self._objective is None or self._goal.axes:
            sample = self._sample(self._search(self._goal.problem.in_the_middle.fixed), multiple)

            def value(values: ParameterValues) -> float:
                search = self._search(values)
                if not search.is_possible:
                    return math.nan
                return self._goal.sign * search.glance(sample, self._starts).gain + 0.0

            self._objective = Exact(value)
        self.noise = _NOISE if self._goal.axes or len(self._goal.laws) > 1 else 0.0
        return self._objective.objective(multiple)

    def _search(self, values: ParameterValues) -> DistributionSearch:
        instance = self._goal.problem.fixing(values)
        return DistributionSearch(self._goal, instance, self._sampler, self._job)

    def _sample(self, search: DistributionSearch, multiple: int) -> Sample:
        if search.is_joint:
            return self._sampler.sample(REPLICATES * MOST_SAMPLES)
        return self._sampler.sample(search.pilot * min(multiple**2, 8))
