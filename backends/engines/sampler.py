"""The engine of the backends that sample: an estimator of probabilities, and weighted outcomes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from imprel.backends.core.boxes import SIGN, End
from imprel.backends.core.budget import Budget
from imprel.backends.core.estimate import Doubt, Estimate, Estimator, Job, Scaled
from imprel.backends.core.problem import Instance, ParameterValues, Problem, Side
from imprel.backends.engines.base.engine import Engine, Query
from imprel.backends.engines.base.landscape import Cube, Landscape
from imprel.backends.engines.base.outcomes import Outcomes
from imprel.backends.engines.landscapes.choice import landscape_for
from imprel.backends.engines.landscapes.mean import SampledMean
from imprel.backends.engines.outcomes.mean import sampled_mean
from imprel.backends.engines.outcomes.posterior import Posterior
from imprel.backends.engines.outcomes.prior import Prior
from imprel.backends.numerics.points import RandomPoints, ShiftedSobol
from imprel.backends.structure.likelihood import has_readings
from imprel.backends.structure.parts import Part, Split

# A search compares weights from samples of so many points, times its multiple.
_SEARCH_SAMPLES = 2048


class Sampler(Engine):
    def __init__(
        self,
        estimator: Estimator,
        points: type[RandomPoints] = ShiftedSobol,
        *,
        guide: Engine | None = None,
        adaptive: bool = True,
        weighs: bool = True,
    ) -> None:
        """It `weighs` samples by the readings, or else takes those for events.

        Unless `adaptive`, the samples that it weighs are the prior's.
        """
        self._estimator, self._points, self._guide = estimator, points, guide
        self._adaptive, self._weighs = adaptive, weighs
        self._outcomes: dict[Problem, Outcomes] = {}

    @property
    def guide(self) -> Engine:
        return self._guide or self

    def probability(
        self, instance: Instance, sides: Sequence[Side], job: Job
    ) -> dict[Side, Estimate]:
        if not instance.dimension:
            return {side: _of_one_box(instance, side, job.budget) for side in sides}
        return self._estimator(instance, sides, job)

    def landscape(self, part: Part, cube: Cube, job: Job) -> Landscape | Split:
        return landscape_for(part, cube, job)

    def mean(self, query: Query, job: Job) -> Estimate:
        return sampled_mean(self.outcomes(query.instance.problem, job), query, job)

    def mean_landscape(self, problem: Problem, side: Side, job: Job) -> Landscape:
        return SampledMean(self.outcomes(problem, job), End(-side.end), job)

    def outcomes(self, problem: Problem, job: Job) -> Outcomes:
        if problem not in self._outcomes:
            self._outcomes[problem] = (
                Posterior(problem, self._points, job, adaptive=self._adaptive)
                if problem.model.observations
                else Prior(problem, self._points, job.stream)
            )
        return self._outcomes[problem]

    def weight(self, instance: Instance, failing: bool, side: Side, job: Job) -> Scaled:
        if not (posterior := self._weighing(instance.problem, job)):
            return super().weight(instance, failing, side, job)
        return posterior.weight(instance, failing, side, job, thorough=True)

    def weight_landscape(
        self, problem: Problem, failing: bool, side: Side, job: Job
    ) -> Landscape | None:
        posterior = self._weighing(problem, job)
        return _Weights(posterior, failing, side, job) if posterior else None

    def _weighing(self, problem: Problem, job: Job) -> Posterior | None:
        """None if the observations are taken for events, as conditions always are."""
        if not (self._weighs and has_readings(problem)):
            return None
        posterior = self.outcomes(problem, job)
        assert isinstance(posterior, Posterior)
        return posterior


class _Weights(Landscape):
    def __init__(self, posterior: Posterior, failing: bool, side: Side, job: Job) -> None:
        self._posterior, self._failing, self._side, self._job = posterior, failing, side, job

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        posterior, own = self._posterior, self._job.stage(f"search {multiple}")
        self.noise = posterior.noise / math.sqrt(multiple)
        settings = replace(own.settings, samples=_SEARCH_SAMPLES * multiple, precision=None)
        job = replace(own, settings=settings)

        def log_weight(values: ParameterValues) -> float:
            instance = posterior.problem.fixing(values)
            found = posterior.weight(instance, self._failing, self._side, job, thorough=False)
            return found.log(found.estimate.value)

        return log_weight


def _of_one_box(instance: Instance, side: Side, budget: Budget) -> Estimate:
    found = instance.extremes(np.zeros((0, 1)), side.end, SIGN)
    budget.charge(found.calls)
    value = float(found.margin[0] <= 0)
    undefined, undecided = (
        float(each is not None and each[0]) for each in (found.undefined, found.undecided)
    )
    doubt = Doubt(undefined, undecided, found.witness)
    method = "the range of its one box, since nothing is random"
    return Estimate(value, (value, value), 0, method, None, doubt, impossible=not value)
