"""The two levels, for free p-boxes (section 5 of the paper) and parametric ones (section 6)."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np
from threadpoolctl import threadpool_limits

from imprel.backends.core import caveats
from imprel.backends.core.budget import Budget, OutOfBudgetError
from imprel.backends.core.errors import Reason, Shortfall, Stop, Unquantified, UsageError
from imprel.backends.core.estimate import Estimate, Job, no_estimate
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.parameters import ParameterSpace
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.result import SampleSize
from imprel.backends.numerics.cube_search import search_cubes
from imprel.backends.numerics.intervals import NORMAL_95, binomial_interval
from imprel.backends.numerics.points import ShiftedSobol, to_normal
from imprel.backends.surrogates.two_level import design, ego
from imprel.backends.surrogates.two_level.ak_mcs import BAND, LIKELY, POPULATION, AkMcs, Count
from imprel.backends.surrogates.two_level.ordinary import OrdinaryKriging
from imprel.compiler.arrays import Floats, Indices
from imprel.compiler.externs import is_run_elsewhere

# The paper's Latin hypercubes, and its threshold in eq. 18.
_INITIAL, _PRECISION = 12, 0.05
# These limit the memory of the population, and the time of a fit.
_MOST_INPUTS, _MOST_RUNS = 40, 1000
# The paper's longest second level has 204 points, and its truss takes up to 270 here.
_MOST_ON_SECOND_LEVEL = 400
# So many failures give a sampling error of 20%, 5% and 2%.
_LEAST_FAILURES, _FAILURES_OF_A_TRIAL, _FAILURES = 25, 400, 2500
# The first level is asked directly about so many boxes near failure, and so many others.
_BOXES_CHECKED = 4096


class _Limit(Reason):
    RARE = Unquantified("only {:.0f} of its million points fail, and `two_level` samples no more")
    RUNS = "it stopped at {} runs, the most that it makes without `max_calls`"
    MOST_RUNS = f"a surrogate takes at most {_MOST_RUNS} runs"
    SECOND_LEVEL = f"the second level did not settle in {_MOST_ON_SECOND_LEVEL} points"
    BOXES = "the two levels leave it in doubt which of this bound's boxes fail"


def solve(problem: Problem, job: Job) -> BoundFindings:
    """It bounds the probability of failure. Its options are `initial` and `batch`."""
    _refuse(problem, job)
    scheme = _TwoLevels(problem, job)
    # Threads change the rounding and so the runs that are chosen, which a resumed study repeats.
    with threadpool_limits(1, user_api="blas"):
        return scheme.solve()


def _refuse(problem: Problem, job: Job) -> None:
    if not problem.dimension:
        reason = "needs a random input"
    elif len(problem.inputs) > _MOST_INPUTS:
        reason = f"takes at most {_MOST_INPUTS} inputs"
    elif problem.searched and any(problem.anywhere.wide):
        reason = (
            "takes free p-boxes or parametric ones, and this model has both (`relax` frees all)"
        )
    elif is_run_elsewhere(problem.externs) or job.settings.options.get("batch"):
        reason = "makes one run at a time, so it takes no table and no `batch`"
    else:
        return
    raise UsageError(f"`scheme=two_level` {reason}; leave the option out for the default scheme")


class _TwoLevels:
    def __init__(self, problem: Problem, job: Job) -> None:
        self._problem, self._job, self._space = problem, job, ParameterSpace.of(problem)
        self._precision = job.settings.precision or _PRECISION
        self._initial = job.settings.options.get("initial") or _INITIAL
        points = ShiftedSobol(problem.dimension, 1, self._generator("population"))
        self._normals = to_normal(points.next(POPULATION))
        # The scales and the first runs must suit every value of the parameters.
        self._envelope = problem.variant(relax=True).in_the_middle
        usual = design.auxiliary(self._envelope, self._normals[:, :1024], self._generator("usual"))
        most = min(job.settings.max_calls or 100 + 35 * len(problem.inputs), _MOST_RUNS)
        self._design = design.ExperimentalDesign(problem, usual, most, job.budget)
        self._second_level = dict.fromkeys(Side, 0)

    def _generator(self, purpose: str) -> np.random.Generator:
        return self._job.stream.branch("two levels", purpose).generator()

    def solve(self) -> BoundFindings:
        problem, estimates = self._problem, dict[Side, Estimate]()
        try:
            generator = self._generator("first design")
            scores = design.initial_scores(problem.dimension, self._initial, generator)
            points = self._design.scale(design.auxiliary(self._envelope, scores, generator))
            self._first = AkMcs(
                self._design.run, OrdinaryKriging(), points, self._precision, self._job.budget
            )
            self._count = cache(self._first_level)
            for side in (Side.UPPER, Side.LOWER):
                is_free = any(problem.anywhere.wide)
                estimates[side] = self._free(side) if is_free else self._parametric(side)
        except OutOfBudgetError as error:
            runs = len(self._design.values)
            cause: Shortfall = error.cause
            if cause is Stop.CALLS and runs == self._design.most != self._job.settings.max_calls:
                cause = _Limit.MOST_RUNS if runs == _MOST_RUNS else _Limit.RUNS.given(runs)
            estimates = {side: no_estimate(side, cause) for side in Side} | estimates
        return self._findings(estimates)

    def _first_level(self, values: tuple[float, ...], failures: int) -> Count:
        """It runs AK-MCS on the true limit state, with the parameters at these values."""
        instance = self._problem.at(values)
        population = design.auxiliary(instance, self._normals, self._generator("auxiliary"))
        return self._first.learn(self._design.scale(population), failures)

    def _extremes(self, side: Side, deviations: float, normals: Floats) -> Floats:
        """It searches each box for the extreme of the first level (eq. 22), or of its band."""
        instance, kriging = self._problem.at(), self._first.kriging
        low, high = map(self._design.scale, design.corners(instance, normals))
        wide = np.flatnonzero(instance.wide)

        def objective(boxes: Indices, shares: Floats) -> Floats:
            self._job.budget.require(0)
            points = low[:, boxes]
            points[wide] += shares * (high[:, boxes] - points)[wide]
            return side.end * (np.array([1, deviations]) @ kriging.predict(points))

        return side.end * search_cubes(objective, len(wide), normals.shape[1], 1e-3, 0.0)

    def _free(self, side: Side) -> Estimate:
        """It runs AK-MCS on the extremes of the boxes, and checks that against the first level."""
        self._count((), _FAILURES)
        own = Budget(_MOST_ON_SECOND_LEVEL, self._job.budget.deadline)

        def extremes(normals: Floats) -> Floats:
            own.require(normals.shape[1])
            own.charge(normals.shape[1])
            return self._extremes(side, 0.0, normals)

        scores = design.initial_scores(len(self._normals), _INITIAL, self._generator(side.value))
        second = AkMcs(extremes, OrdinaryKriging(kinked=True), scores, self._precision, own)
        with suppress(OutOfBudgetError):
            second.learn(self._normals, _FAILURES)
        boxes, weights = self._stratified(second.predict(self._normals, _FAILURES)[0])
        failing = np.array([self._extremes(side, each, boxes) <= 0 for each in BAND])
        with suppress(OutOfBudgetError):
            second.correct(boxes, weights, failing[LIKELY])
        self._second_level[side] = len(second)
        count = Count.of(second.predict(self._normals, _FAILURES))
        hits = np.append(count.hits, count.size * failing @ weights)
        found = _estimate(count, hits)
        if own.room < 1 or np.ptp(hits) > count.hits[LIKELY]:
            cause = _Limit.SECOND_LEVEL if own.room < 1 else _Limit.BOXES
            return replace(found, shortfall=found.shortfall or cause)
        return found

    def _stratified(self, means: Floats) -> tuple[Floats, Floats]:
        """It samples the boxes near failure and the others, and gives each its probability."""
        near = max(2 * int((means <= 0).sum()), _BOXES_CHECKED)
        chosen, weights = list[int](), list[float]()
        for stratum in (each for each in np.split(means.argsort(), [near]) if len(each)):
            taken = stratum[:: math.ceil(len(stratum) / _BOXES_CHECKED)]
            chosen.extend(taken)
            weights += [len(stratum) / len(taken) / len(means)] * len(taken)
        return self._normals[:, chosen], np.array(weights)

    def _parametric(self, side: Side) -> Estimate:
        """It runs EGO for this bound alone, which the paper found cheaper than for both at once.

        The loss is a logarithm. The probability itself spans decades, so a Kriging model of it is
        lost in its own error near the lower bound, and the search wanders and then stops short.
        """
        free, kriging, generator = len(self._space.free), OrdinaryKriging(), self._generator("ego")
        values_at = partial(self._space.values, end=side.end)
        best, improvement = np.zeros(0), 0.0
        points = design.latin_hypercube(free, min(2 * free + 2, _INITIAL), generator)
        while free:
            counts = [self._count(values_at(x.tolist()), _FAILURES_OF_A_TRIAL) for x in points.T]
            hits = np.array([each.hits[LIKELY] + 0.5 for each in counts])
            losses = -side.end * np.log(hits / [each.size for each in counts])
            best, self._second_level[side] = points[:, losses.argmin()], len(losses)
            # The trials share one population of Sobol' points, so they differ by less than chance.
            point, improvement = ego.next_trial(kriging, points, losses, 0.1 / hits, generator)
            is_known = np.abs(points.T - point).max(axis=1).min() < 1e-3
            if improvement <= self._precision / 10 or is_known:
                break
            if len(losses) == _MOST_ON_SECOND_LEVEL:
                return no_estimate(side, _Limit.SECOND_LEVEL)
            self._job.budget.require(0)
            points = np.column_stack([points, point])
        values = values_at(best.tolist())
        count = self._count(values, _FAILURES)
        further = math.exp(side.end * min(ego.BAND_PER_IMPROVEMENT * improvement, 100))
        found = _estimate(count, np.append(count.hits, further * count.hits))
        return replace(found, attained_at=self._problem.name_values(values))

    def _findings(self, estimates: dict[Side, Estimate]) -> BoundFindings:
        problem, runs = self._problem, len(self._design.values)
        method = [f"Schöbi and Sudret's scheme: ordinary Kriging on {runs} runs."]
        if any(self._second_level.values()):
            kind = "EGO over the parameters" if problem.searched else "AK-MCS on its extremes"
            lower, upper = self._second_level.values()
            method.append(
                f"The second level is {kind}, at {lower} points for the lower bound and {upper} "
                "for the upper."
            )
        return BoundFindings(
            problem=problem,
            estimates=estimates,
            method=[*method, *caveats.on_methods(estimates), *self._space.describe()],
            warnings=[
                "this scheme does not test its surrogate, and looks for other failure regions only "
                "along the axes; the default scheme does more"
            ],
            figures=(self._design.figures(self._initial),),
            proved=False,
            searched=caveats.on_envelopes(problem.searched_envelopes),
        )


def _estimate(count: Count, hits: Floats) -> Estimate:
    """The interval spans all these numbers of failures, with their sampling error."""
    low = binomial_interval(hits.min(), count.size)[0]
    high = binomial_interval(min(hits.max(), count.size), count.size)[1]
    likely = count.hits[LIKELY]
    return Estimate(
        float(likely / count.size),
        (low, high),
        (high - low) / (2 * NORMAL_95),
        f"AK-MCS on {count.size:,} Sobol points",
        _Limit.RARE.given(likely) if likely < _LEAST_FAILURES else None,
        figures=(SampleSize(count.size),),
    )
