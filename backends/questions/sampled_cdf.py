"""Answers the queries of a distribution by sampling: all at once, and the rare ones one by one."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Shortfall, Stop
from imprel.backends.core.estimate import Doubt, Estimate, Estimator, Job
from imprel.backends.core.event import Event
from imprel.backends.core.findings import BandFindings
from imprel.backends.core.grid import BODY, ROWS
from imprel.backends.core.parameters import describe_search
from imprel.backends.core.problem import ParameterValues, Problem, Side
from imprel.backends.core.query import Query, SampledCdf, SharedSample, Solver, beyond, side_of
from imprel.backends.core.settings import DEFAULT_PRECISION, Question
from imprel.backends.engines.choice import estimate_side
from imprel.backends.engines.landscapes.extremes import Cube, Landscape, Optimum, Unknowns, extreme
from imprel.backends.engines.subset.chains import ConditionalSampling
from imprel.backends.engines.subset.levels import LevelPlan, SubsetSimulation
from imprel.backends.numerics.points import RandomPoints, ShiftedSobol, to_normal
from imprel.backends.questions.empirical_cdf import EmpiricalCdf, Tail
from imprel.backends.questions.probability import solve
from imprel.backends.questions.values import Values
from imprel.compiler.arrays import Floats

# A search compares quantiles of 8,192 points, which show nothing much rarer than this.
_REACH_OF_A_SEARCH = 0.01
# With more free parameters than this, the search for each row of a table is made on fewer points.
_FEW_PARAMETERS = 4


class Counting(Solver):
    """From a plain sample, however far out a quantile is."""

    rows = ROWS

    def __init__(
        self, points: type[RandomPoints], estimator: Estimator, problem: Problem, job: Job
    ) -> None:
        super().__init__(problem)
        self._points, self._estimator = points, estimator
        self.resolution = 2 * (job.settings.target or DEFAULT_PRECISION)

    def bounds(self, query: Query, job: Job) -> Mapping[Side, Estimate]:
        event, job = beyond(self.problem, query.value, query.outward), query.sampled_in(job)
        if query.pinned is None:
            return solve(self._estimator, event, job).estimates
        instance, attained = event.fixing(query.pinned), self.problem.named(query.pinned)
        found = {side: estimate_side(instance, side, job) for side in query.sides}
        return {side: replace(each, attained_at=attained) for side, each in found.items()}

    def sample(self, probabilities: Sequence[float], job: Job) -> SharedSample:
        values = Values(self.problem, job.stream)
        sample, searched = _by_counting(self._points, values, job, probabilities)
        self.searched |= searched
        return sample

    def described(self, found: BandFindings) -> BandFindings:
        return replace(found, method=[*found.method, *describe_search(self.problem, self.searched)])


class ByLevels(Counting):
    """From the levels of subset simulation, which follow one value of the parameters."""

    probabilities = (1e-6, 1e-5, 1e-4, *BODY, 0.9999, 0.99999, 0.999999)

    def sample(self, probabilities: Sequence[float], job: Job) -> SharedSample:
        if not self.problem.dimension:
            return super().sample(probabilities, job)
        return _by_levels(self.problem, probabilities, job)


class WithTails(Counting):
    """From a plain sample as far as that reaches, and as rare events beyond."""

    def sample(self, probabilities: Sequence[float], job: Job) -> SharedSample:
        problem = self.problem
        is_searched = bool(Unknowns.of(problem, End.LEAST).cube.free)
        reach = _REACH_OF_A_SEARCH if is_searched else BODY[0]
        if not problem.dimension or all(reach <= each <= 1 - reach for each in probabilities):
            return super().sample(probabilities, job)
        if problem.affords_checks:
            sample = super().sample(probabilities, replace(job, budget=job.budget.share(0.4)))
            return replace(sample, reach=reach)
        if refuse_searched_tails(problem, "cdf"):
            return super().sample(probabilities, job)
        return _by_levels(problem, probabilities, job)


def refuse_searched_tails(problem: Problem, question: Question) -> str | None:
    if question == "cdf" and Cube.of(problem, End.LEAST).free:
        return "its levels follow one distribution, and these parameters need a search (or `relax`)"
    return None


def _by_levels(problem: Problem, probabilities: Sequence[float], job: Job) -> SharedSample:
    """A formula's far quantiles are checked afterwards, which takes a share of the budget."""
    if problem.affords_checks:
        job = replace(job, budget=job.budget.share(0.4))
    sample = _by_subset_levels(Values(problem, job.stream), job, probabilities)
    return replace(sample, reach=BODY[0]) if problem.affords_checks else sample


def _by_counting(
    points: type[RandomPoints], values: Values, job: Job, probabilities: Sequence[float]
) -> tuple[SharedSample, frozenset[int]]:
    """With the parameters that were searched."""
    problem, settings, budget = values.problem, job.settings, job.budget
    search = job.stage("search", 0.6)
    optima = {end: _extreme_quantiles(problem, end, probabilities, search) for end in End}
    candidates = {
        end: list(
            {tuple(sorted(each.values.items())): each.values for each in optima[end]}.values()
        )
        for end in End
    }
    # The precision is that of a probability of one in ten.
    wanted = settings.samples or 2 ** math.ceil(
        math.log2(9 / (settings.target or DEFAULT_PRECISION) ** 2)
    )
    wanted = min(wanted, 2**24)
    curve_count = sum(map(len, candidates.values()))
    size = int(min(wanted, budget.room / values.centre.calls_per_box / curve_count))
    sequence = points(problem.dimension, 1, job.stream.branch("band").generator())
    instances = [(end, problem.fixing(each)) for end in End for each in candidates[end]]
    columns: list[list[Floats]] = []
    drawn, undefined = 0, np.zeros(len(instances))
    try:
        while drawn < size:
            normals = to_normal(sequence.next(min(values.centre.chunk, size - drawn)))
            found = [values.at(instance, normals, end, budget) for end, instance in instances]
            columns.append([each.enclosing for each in found])
            undefined += [0 if each.undefined is None else each.undefined.sum() for each in found]
            drawn += normals.shape[1]
    except OutOfBudgetError:
        pass
    if not drawn:
        raise values.nothing_sampled(budget.cause)
    curves: dict[End, list[tuple[SampledCdf, ParameterValues]]] = {end: [] for end in End}
    for (end, instance), parts in zip(instances, zip(*columns, strict=True), strict=True):
        seen = np.concatenate(parts)
        curve = EmpiricalCdf(Tail.of_sample(seen), Tail.of_sample(-seen))
        curves[end].append((curve, instance.fixed))
    every = [*optima[End.LEAST], *optima[End.GREATEST]]
    stop = None if drawn == wanted else budget.cause
    short = next((each.shortfall for each in every if each.shortfall), stop)
    sample = _sample_of(
        curves, f"{drawn:,} {points.name} points", short, undefined.max() / drawn, values
    )
    return sample, frozenset[int]().union(*(each.searched for each in every))


def _sample_of(
    curves: Mapping[End, Sequence[tuple[SampledCdf, ParameterValues]]],
    method: str,
    short: Shortfall | None,
    undefined: float,
    values: Values,
) -> SharedSample:
    shortfalls = [("the sampling did not finish", short)] if short else []
    return SharedSample(curves, method, shortfalls, Doubt(undefined, 0.0, values.witness))


def _by_subset_levels(values: Values, job: Job, probabilities: Sequence[float]) -> SharedSample:
    problem, settings, budget = values.problem, job.settings, job.budget
    deepest = min(min(probabilities), 1 - max(probabilities), 0.1)
    levels = math.ceil(-math.log10(deepest)) + 1
    wanted = settings.samples or min(
        round(4 / (settings.target or DEFAULT_PRECISION) ** 2), 200_000
    )
    size = max(int(min(wanted, budget.room / values.centre.calls_per_box / (4 * levels))), 50)
    plan = LevelPlan(size, goal=-math.inf, deepest=2 * deepest, patience=0)
    curves, undefined, shortfall = {}, 0.0, None if size >= wanted else budget.cause
    for end in End:
        fixed = Cube.of(problem, end).held
        tails = []
        for sign in (1, -1):
            side = side_of(end, -sign)
            event = Event(problem.shifted(sign, 0.0).fixing(fixed), side, budget, values.accuracy)
            generator = job.stream.branch("tail", sign + 1).generator()
            try:
                run = SubsetSimulation(event, plan, ConditionalSampling(), generator).run()
            except OutOfBudgetError:
                raise values.nothing_sampled(budget.cause) from None
            tails.append(Tail(run.generations, run.thresholds))
            values.witness = values.witness or event.witness
            undefined = max(undefined, run.doubt.undefined)
            shortfall = run.obstacle if isinstance(run.obstacle, Stop) else shortfall
        curves[end] = [(EmpiricalCdf(*tails), fixed)]
    method = f"subset simulation, {size:,} samples a level"
    return replace(_sample_of(curves, method, shortfall, undefined, values), has_levels=True)


def _extreme_quantiles(
    problem: Problem, end: End, probabilities: Sequence[float], job: Job
) -> list[Optimum]:
    """The parameter values that push each quantile of the body to `end`."""
    unknowns = Unknowns.of(problem, end)
    if not unknowns.cube.free:
        return [unknowns.restored(Optimum(unknowns.cube.held))]
    values = Values(unknowns.problem, job.stream)
    few = len(unknowns.cube.free) <= _FEW_PARAMETERS
    size = int(
        np.clip(job.budget.room / values.centre.calls_per_box / 4000, 32, 8192 if few else 2048)
    )
    normals = to_normal(ShiftedSobol(problem.dimension, 1, job.stream.generator()).next(size))
    places = np.unique((np.union1d(probabilities, BODY[::2]).clip(0.01, 0.99) * size).astype(int))

    @cache
    def quantiles(fixed: tuple[float, ...]) -> Floats:
        found = values.at(unknowns.problem.at(fixed), normals, end, job.budget)
        return np.sort(found.enclosing)[places]

    def loss(quantile: float) -> float:
        finite = (own := quantiles(values.centre.values))[np.isfinite(own)]
        return end * quantile / ((float(np.ptp(finite)) if finite.size else 0.0) or 1.0)

    found: list[Optimum] = []
    for row in range(len(places)):
        landscape = _SampleQuantile(
            unknowns.problem, quantiles, row, [e.values for e in found[-1:]]
        )
        landscape.scan_density, landscape.noise = (32, 0.0) if few else (2, 1e-3)
        found.append(extreme(landscape, unknowns.cube, loss, job))
    return [unknowns.restored(each) for each in found]


@dataclass
class _SampleQuantile(Landscape):
    """One row of a table of quantiles. All rows share the same evaluations."""

    problem: Problem
    quantiles: Callable[[tuple[float, ...]], Floats]
    row: int
    # The extreme of the row before, which is often this one's too.
    before: list[ParameterValues]

    def hints(self, cube: Cube) -> list[ParameterValues]:
        return self.before

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        searched = self.problem.searched
        return lambda values: float(self.quantiles(tuple(values[at] for at in searched))[self.row])
