"""Puts the queries of a distribution to an engine: all at once on a sample, or one by one."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.errors import gravest
from imprel.backends.core.estimate import Doubt, Estimate, Job, attained_at
from imprel.backends.core.findings import BandFindings
from imprel.backends.core.grid import BODY, DEAR_PROBABILITIES, DEAR_ROWS, ROWS
from imprel.backends.core.parameters import describe_search
from imprel.backends.core.problem import ParameterValues, Problem, Side
from imprel.backends.core.query import SampledCdf, SharedSample, Solver, TailQuery, beyond
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.base.engine import Engine
from imprel.backends.engines.base.landscape import Cube, Landscape
from imprel.backends.engines.base.outcomes import Outcomes
from imprel.backends.engines.outcomes.levels import by_subset_levels
from imprel.backends.engines.outcomes.prior import Prior
from imprel.backends.numerics.points import RandomPoints
from imprel.backends.questions import probability
from imprel.backends.reductions.parameters import find_optimum
from imprel.backends.reductions.search import Optimum, Unknowns, extreme
from imprel.backends.reductions.sketch import Sketch
from imprel.compiler.arrays import Floats

# A search compares quantiles of 8,192 points, which show nothing much rarer than this.
REACH_OF_A_SEARCH = 0.01
# With more free parameters than this, the search for each row of a table is made on fewer points.
_FEW_PARAMETERS = 4


class Queries(Solver):
    """Each is solved as a limit state of its own."""

    probabilities: tuple[float, ...] = DEAR_PROBABILITIES
    rows = DEAR_ROWS

    def __init__(self, engine: Engine, problem: Problem, job: Job) -> None:
        super().__init__(problem)
        self.engine, self._answers = engine, list[tuple[Side, Estimate]]()
        self.resolution = engine.resolution(problem) * (job.settings.target or DEFAULT_PRECISION)

    @cached_property
    def is_searched(self) -> bool:
        """Whether some parameter is not proved to be worst at an end."""
        return bool(Unknowns.of(self.problem, End.LEAST).cube.free)

    def bounds(self, query: TailQuery, job: Job) -> Mapping[Side, Estimate]:
        event, job = beyond(self.problem, query.value, query.outward), query.sampled_in(job)
        if query.pinned is None:
            found, optima = probability.bounds(self.engine, event, query.sides, job)
            self.searched.update(*(each.searched for each in optima))
        else:
            found = self.engine.guide.probability(event.fixing(query.pinned), query.sides, job)
            found = {
                side: replace(each, attained_at=attained_at(self.problem, each, query.pinned))
                for side, each in found.items()
            }
        self._answers += found.items()
        return found

    def optimum(self, event: Problem, side: Side, job: Job) -> Optimum:
        found = find_optimum(self.engine, event, side, job)
        self.searched |= found.searched
        return found

    def described(self, found: BandFindings) -> BandFindings:
        method = [*found.method, *describe_search(self.problem, self.searched)]
        return self.engine.described(replace(found, method=method), self._answers)


class Counting(Queries):
    """From one sample, however far out a quantile is, unless its parameters need a search."""

    probabilities: tuple[float, ...] = BODY
    rows = ROWS
    # The tail beyond which a quantile of a formula is a root, if no parameter is searched.
    _reach = 0.0

    def sample(self, probabilities: Sequence[float], job: Job) -> SharedSample:
        reach = self._far(probabilities) if self.problem.affords_samples else 0.0
        job = replace(job, budget=job.budget.share(0.4 if reach else 1.0))
        search = job.stage("search", 0.6)
        optima = {end: self._extreme_quantiles(end, probabilities, search) for end in End}
        self.searched.update(*(each.searched for end in End for each in optima[end]))
        return replace(self._sample_at(optima, job), reach=reach)

    def _far(self, probabilities: Sequence[float]) -> float:
        """The reach of the sample, or zero if it reaches all of these."""
        reach = REACH_OF_A_SEARCH if self.is_searched else self._reach
        is_reached = all(reach <= each <= 1 - reach for each in probabilities)
        return 0.0 if is_reached or not self.problem.dimension else reach

    def _outcomes(self, problem: Problem, job: Job) -> Outcomes:
        outcomes = self.engine.outcomes(problem, job)
        assert outcomes
        return outcomes

    def _sample_at(self, optima: Mapping[End, Sequence[Optimum]], job: Job) -> SharedSample:
        problem, settings, outcomes = self.problem, job.settings, self._outcomes(self.problem, job)
        instances = {
            (end, (instance := problem.fixing(each.values)).values): instance
            for end in End
            for each in optima[end]
        }
        # The precision is that of a probability of one in ten.
        target = settings.target or DEFAULT_PRECISION
        wanted = min(settings.samples or 2 ** math.ceil(math.log2(9 / target**2)), 2**24)
        curves: dict[End, list[tuple[SampledCdf, ParameterValues]]] = {end: [] for end in End}
        samples = []
        for done, ((end, _), instance) in enumerate(instances.items()):
            # All take the same points, so that close curves keep their order.
            stage = job.stage("band", 1 / (len(instances) - done))
            samples.append(outcomes.cdf(instance, end, wanted, stage))
            curves[end].append((samples[-1].cdf, instance.fixed))
        short = gravest(*(each.shortfall for each in (*optima[End.LEAST], *optima[End.GREATEST])))
        short = gravest(short, *(each.shortfall for each in samples))
        return SharedSample(
            curves,
            f"{min(each.count for each in samples):,} {outcomes.name}",
            [("the sampling did not finish", short)] if short else [],
            Doubt(max(each.undefined for each in samples), 0.0, outcomes.witness),
        )

    def _extreme_quantiles(
        self, end: End, probabilities: Sequence[float], job: Job
    ) -> list[Optimum]:
        """The parameter values that push each quantile of the body to `end`."""
        unknowns = Unknowns.of(self.problem, end)
        if not unknowns.cube.free:
            return [unknowns.restored(Optimum(unknowns.cube.held))]
        problem, few = unknowns.problem, len(unknowns.cube.free) <= _FEW_PARAMETERS
        outcomes = self.engine.guide.outcomes(problem, job)
        assert outcomes
        size = int(
            np.clip(job.budget.room / outcomes.calls_per_box / 4000, 32, 8192 if few else 2048)
        )
        rows = np.union1d(probabilities, BODY[::2])
        rows = np.unique(rows.clip(REACH_OF_A_SEARCH, 1 - REACH_OF_A_SEARCH))

        @cache
        def quantiles(fixed: tuple[float, ...]) -> Floats:
            return outcomes.quantiles(problem.at(fixed), end, rows, size, job)

        @cache
        def span() -> float:
            own = quantiles(problem.in_the_middle.values)
            return (float(np.ptp(own)) if (own := own[np.isfinite(own)]).size else 0.0) or 1.0

        found, landscape = list[Optimum](), _SampleQuantile(problem, quantiles)
        landscape.noise = max(outcomes.noise, 0.0 if few else 1e-3)
        sketch = Sketch.of_values(self.engine.guide, problem, end, unknowns.cube, job)
        for row in range(len(rows)):
            landscape.row, landscape.before = row, [each.values for each in found[-1:]]
            found.append(extreme(landscape, sketch, unknowns.cube, lambda x: end * x / span(), job))
        return [unknowns.restored(each) for each in found]


class WithTails(Counting):
    """From one sample as far as that reaches, and as rare events beyond."""

    _reach = BODY[0]

    def sample(self, probabilities: Sequence[float], job: Job) -> SharedSample:
        problem = self.problem
        if (
            problem.affords_samples
            or not self._far(probabilities)
            or not can_follow_levels(problem)
        ):
            return super().sample(probabilities, job)
        return by_subset_levels(Prior(problem, RandomPoints, job.stream), job, probabilities)


class ByLevels(WithTails):
    """From the levels of subset simulation, which follow one value of the parameters."""

    def __init__(self, engine: Engine, problem: Problem, job: Job) -> None:
        super().__init__(engine, problem, job)
        if not problem.model.observations:
            self.probabilities = (1e-6, 1e-5, 1e-4, *BODY, 0.9999, 0.99999, 0.999999)

    def sample(self, probabilities: Sequence[float], job: Job) -> SharedSample:
        problem = self.problem
        if not (problem.dimension and can_follow_levels(problem)):
            return super().sample(probabilities, job)
        # A formula's far quantiles are checked afterwards, which takes a share of the budget.
        job = replace(job, budget=job.budget.share(0.4 if problem.affords_samples else 1.0))
        sample = by_subset_levels(Prior(problem, RandomPoints, job.stream), job, probabilities)
        return replace(sample, reach=BODY[0]) if problem.affords_samples else sample


def can_follow_levels(problem: Problem) -> bool:
    return not (problem.model.observations or Cube.of(problem, End.LEAST).free)


@dataclass
class _SampleQuantile(Landscape):
    """One row of a table of quantiles. All rows share the same evaluations."""

    problem: Problem
    quantiles: Callable[[tuple[float, ...]], Floats]
    is_quick = True
    row: int = 0
    # The extreme of the row before, which is often this one's too.
    before: Sequence[ParameterValues] = ()

    def hints(self, cube: Cube) -> list[ParameterValues]:
        return list(self.before)

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        searched = self.problem.searched
        return lambda values: float(self.quantiles(tuple(values[at] for at in searched))[self.row])
