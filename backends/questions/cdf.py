"""Bounds on the distribution of a quantity: its CDF, quantiles and exceedance curve."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Reason, Shortfall, Stop
from imprel.backends.core.estimate import Doubt, Estimator, Job
from imprel.backends.core.event import Event
from imprel.backends.core.findings import BandFindings, BoundFindings, bounds_of
from imprel.backends.core.grid import BODY, ROWS, Grid
from imprel.backends.core.parameters import describe_search
from imprel.backends.core.problem import Instance, Problem
from imprel.backends.core.result import Bound, Level, Quantile, complement, probability_bound
from imprel.backends.core.settings import DEFAULT_PRECISION, Question
from imprel.backends.numerics.points import RandomPoints, ShiftedSobol, to_normal
from imprel.backends.questions.empirical_cdf import EmpiricalCdf, Tail
from imprel.backends.questions.probability import solve
from imprel.backends.questions.quantiles import Root, extreme_quantiles, far_quantile
from imprel.backends.questions.values import Values, beyond, side_of
from imprel.backends.sampling.search.extremes import Cube, Unknowns
from imprel.backends.sampling.subset.chains import ConditionalSampling
from imprel.backends.sampling.subset.levels import LevelPlan, SubsetSimulation
from imprel.compiler.arrays import Floats

_WITH_TAILS = (1e-6, 1e-5, 1e-4, *BODY, 0.9999, 0.99999, 0.999999)
# Each row in a far tail is a rare event of its own, so there are fewer of them.
_ROWS_WITH_TAILS = 6
# A search compares quantiles of 8,192 points, which show nothing much rarer than this.
_REACH_OF_A_SEARCH = 0.01


class _Unreached(Reason):
    REACH = "its samples do not reach the quantile at {}"


@dataclass(frozen=True)
class _Sampled:
    """For each end, the curves that are extreme somewhere, with their parameter values."""

    curves: dict[End, list[tuple[EmpiricalCdf, Instance]]]
    method: str
    undefined: float
    shortfall: Shortfall | None
    searched: frozenset[int] = frozenset()


def refuse_searched_tails(problem: Problem, question: Question) -> str | None:
    if question == "cdf" and Cube.of(problem, End.LEAST).free:
        return "its levels follow one distribution, and these parameters need a search (or `relax`)"
    return None


def band_by_sampling(
    points: type[RandomPoints], estimator: Estimator, problem: Problem, job: Job, grid: Grid
) -> BandFindings:
    grid = replace(grid, probabilities=grid.probabilities or BODY)
    return _band(partial(_sample, points), estimator, problem, job, grid, ())


def band_with_tails(estimator: Estimator, problem: Problem, job: Job, grid: Grid) -> BandFindings:
    """A search over parameters on a plain sample sees less far out than the sample itself."""
    reach = _REACH_OF_A_SEARCH if Unknowns.of(problem, End.LEAST).cube.free else BODY[0]
    far = [each for each in grid.probabilities if not reach <= each <= 1 - reach]
    if far and not problem.affords_checks and not refuse_searched_tails(problem, "cdf"):
        return band_by_levels(estimator, problem, job, grid)
    grid = replace(grid, probabilities=grid.probabilities or BODY)
    return _band(partial(_sample, ShiftedSobol), estimator, problem, job, grid, far)


def band_by_levels(estimator: Estimator, problem: Problem, job: Job, grid: Grid) -> BandFindings:
    grid = replace(grid, probabilities=grid.probabilities or _WITH_TAILS)
    sample = _by_subset_levels if problem.dimension else partial(_sample, RandomPoints)
    far = [each for each in grid.probabilities if not BODY[0] <= each <= BODY[-1]]
    return _band(sample, estimator, problem, job, grid, far)


def _sample(
    points: type[RandomPoints], values: Values, job: Job, probabilities: Sequence[float]
) -> _Sampled:
    problem, settings, budget = values.problem, job.settings, job.budget
    search = job.stage("search", 0.6)
    optima = {end: extreme_quantiles(problem, end, probabilities, search) for end in End}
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
    curves: dict[End, list[tuple[EmpiricalCdf, Instance]]] = {end: [] for end in End}
    for (end, instance), parts in zip(instances, zip(*columns, strict=True), strict=True):
        sample = np.concatenate(parts)
        curve = EmpiricalCdf(Tail.of_sample(sample), Tail.of_sample(-sample))
        curves[end].append((curve, instance))
    every = [*optima[End.LEAST], *optima[End.GREATEST]]
    stop = None if drawn == wanted else budget.cause
    return _Sampled(
        curves,
        f"{drawn:,} {points.name} points",
        undefined.max() / drawn,
        next((each.shortfall for each in every if each.shortfall), stop),
        frozenset().union(*(each.searched for each in every)),
    )


def _by_subset_levels(values: Values, job: Job, probabilities: Sequence[float]) -> _Sampled:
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
        curves[end] = [(EmpiricalCdf(*tails), problem.fixing(fixed))]
    return _Sampled(curves, f"subset simulation, {size:,} samples a level", undefined, shortfall)


def _band(
    sample: Callable[[Values, Job, Sequence[float]], _Sampled],
    estimator: Estimator,
    problem: Problem,
    job: Job,
    grid: Grid,
    far: Sequence[float],
) -> BandFindings:
    """The `far` quantiles are checked as roots of a probability, and replaced if they fail that."""
    values, whole = Values(problem, job.stream), job
    far = far if problem.affords_checks and problem.dimension else ()
    job = replace(job, budget=job.budget.share(0.4 if grid.values else 1.0))
    sampled = sample(
        values, replace(job, budget=job.budget.share(0.4 if far else 1.0)), grid.probabilities
    )
    shortfalls: list[tuple[str, Shortfall]] = []
    if sampled.shortfall:
        shortfalls.append(("the sampling did not finish", sampled.shortfall))
    bounds = {(at, end): _quantile(sampled, at, end) for at in grid.probabilities for end in End}
    roots: dict[tuple[float, End], Root] = {}
    for done, (at, end) in enumerate(asked := [(at, end) for at in far for end in End]):
        if end is End.GREATEST and problem.is_precise:
            roots |= {(at, end): roots[at, End.LEAST]} if (at, End.LEAST) in roots else {}
            continue
        stage = job.stage(f"quantile {at} {end}", 2 / (len(asked) - done + 2))
        curve, instance = _extreme_curve(sampled, end, methodcaller("quantile", at), end)
        if root := far_quantile(curve, instance, at, end, stage):
            roots[at, end] = root
    for (at, end), root in roots.items():
        bounds[at, end] = root.bound
        shortfalls += (
            [(f"the quantile at {at:.12g} did not converge", root.shortfall)]
            if root.shortfall
            else []
        )
    quantiles = [
        Quantile(at, *(bounds[at, end] for end in End)) for at in sorted(grid.probabilities)
    ]
    if unreached := [f"{each.probability:.12g}" for each in quantiles if _is_beyond_reach(each)]:
        shortfalls.append(("the sampling fell short", _Unreached.REACH.given(", ".join(unreached))))
    method = [f"From {sampled.method}."]
    method += ["Far quantiles are roots of a probability, found as that of failure is."] * bool(
        roots
    )
    if grid.values:
        guesses = [_sampled_level(sampled, at) for at in grid.values]
        levels = _solved_levels(estimator, problem, whole, guesses, shortfalls)
        method.append("Each value that was asked for is solved as a limit state of its own.")
    else:
        rows = grid.rows(quantiles, _ROWS_WITH_TAILS if roots else ROWS)
        levels = [_with_tails(_sampled_level(sampled, at), roots, job) for at in rows]
    searched = sampled.searched.union(*(each.searched for each in roots.values()))
    return BandFindings(
        problem=problem,
        levels=levels,
        quantiles=quantiles,
        doubt=Doubt(sampled.undefined, 0.0, values.witness),
        shortfalls=shortfalls,
        proved=not searched,
        method=method + describe_search(problem, searched),
    )


def _solved_levels(
    estimator: Estimator,
    problem: Problem,
    job: Job,
    guesses: Sequence[Level],
    shortfalls: list[tuple[str, Shortfall]],
) -> list[Level]:
    levels = []
    for done, guess in enumerate(guesses):
        share = replace(job, budget=job.budget.share(1 / (len(guesses) - done)))
        level, solved = _solved_level(estimator, problem, share, guess)
        levels.append(level)
        shortfalls += [
            (f"the {side.value} bound did not converge", estimate.shortfall)
            for each in solved
            for side, estimate in each.estimates.items()
            if estimate.shortfall
        ]
    return levels


def _with_tails(level: Level, roots: Mapping[tuple[float, End], Root], job: Job) -> Level:
    """Where a row lies in a tail that has a root, its chance at that root's parameter values."""
    for (outward, end), root in {
        (each.outward, end): each for (_, end), each in roots.items()
    }.items():
        cdf, exceedance = (
            ("cdf_upper", "exceedance_lower")
            if end is End.LEAST
            else ("cdf_lower", "exceedance_upper")
        )
        near, rest = (exceedance, cdf) if outward > 0 else (cdf, exceedance)
        if getattr(level, near).value < BODY[0]:
            stage = job.stage(f"row {level.value}", 0.3).to_precision(0.03)
            found = root.chance_beyond(level.value, stage)
            if found.is_informed:
                bound = probability_bound(found.value, found.ci, root.bound.attained_at)
                level = replace(level, **{near: bound, rest: complement(bound)})  # type: ignore[arg-type]
    return level


def _is_beyond_reach(quantile: Quantile) -> bool:
    bounds = (quantile.lower, quantile.upper)
    return any(math.isfinite(b.value) and math.isinf(b.ci[1] - b.ci[0]) for b in bounds)


def _extreme_curve(
    sampled: _Sampled, end: End, read: Callable[[EmpiricalCdf], Bound], sign: int
) -> tuple[EmpiricalCdf, Instance]:
    return min(sampled.curves[end], key=lambda pair: sign * read(pair[0]).value)


def _extreme(
    sampled: _Sampled, end: End, read: Callable[[EmpiricalCdf], Bound], sign: int
) -> Bound:
    curve, instance = _extreme_curve(sampled, end, read, sign)
    return replace(read(curve), attained_at=instance.problem.named(instance.fixed))


def _quantile(sampled: _Sampled, probability: float, end: End) -> Bound:
    return _extreme(sampled, end, lambda curve: curve.quantile(probability), end)


def _sampled_level(sampled: _Sampled, value: float) -> Level:
    def below(curve: EmpiricalCdf) -> Bound:
        return curve.split(value)[0]

    def above(curve: EmpiricalCdf) -> Bound:
        return curve.split(value)[1]

    return Level(
        value,
        cdf_lower=_extreme(sampled, End.GREATEST, below, 1),
        cdf_upper=_extreme(sampled, End.LEAST, below, -1),
        exceedance_lower=_extreme(sampled, End.LEAST, above, 1),
        exceedance_upper=_extreme(sampled, End.GREATEST, above, -1),
    )


def _solved_level(
    estimator: Estimator, problem: Problem, job: Job, guess: Level
) -> tuple[Level, list[BoundFindings]]:
    """A probability near 1 says little of its complement, so the rarer side is solved for."""
    value, solved = guess.value, {}
    events = {sign: beyond(problem, value, -sign) for sign in (1, -1)}
    first = -1 if guess.cdf_lower.value > 0.5 else 1
    solved[first] = solve(estimator, events[first], replace(job, budget=job.budget.share(0.7)))
    if bounds_of(solved[first])[1].value > 0.5:
        solved[-first] = solve(estimator, events[-first], job)

    def lower_chance(own: int) -> tuple[Bound, Bound]:
        """Of one side of the value, with its complement."""
        lower = bounds_of(solved[own])[0] if own in solved else None
        if lower and (lower.value <= 0.5 or -own not in solved):
            return lower, complement(lower)
        upper = bounds_of(solved[-own])[1]
        return complement(upper), upper

    (cdf_lower, exceedance_upper), (exceedance_lower, cdf_upper) = map(lower_chance, (1, -1))
    return Level(value, cdf_lower, cdf_upper, exceedance_lower, exceedance_upper), [
        *solved.values()
    ]
