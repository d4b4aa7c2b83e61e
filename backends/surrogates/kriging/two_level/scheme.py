"""The two levels, for free p-boxes (section 5) and for parametric ones (section 6)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from imprel.backends.core import caveats
from imprel.backends.core.budget import Budget, OutOfBudgetError
from imprel.backends.core.errors import Reason, RunError, Shortfall, UsageError
from imprel.backends.core.estimate import Estimate, Job, no_estimate
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.parameters import ParameterSpace
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.core.result import SampleSize
from imprel.backends.numerics.intervals import NORMAL_95, binomial_interval
from imprel.backends.numerics.points import ShiftedSobol, to_normal
from imprel.backends.surrogates.kriging.conclusion import design_figures, untested
from imprel.backends.surrogates.kriging.experimental_design import ExperimentalDesign, Purpose
from imprel.backends.surrogates.kriging.model_selection import ScaledSurface, Scaling
from imprel.backends.surrogates.kriging.progress import DEFAULT_PRECISION
from imprel.backends.surrogates.kriging.surrogate import LIKELY, Surrogate, corners
from imprel.backends.surrogates.kriging.two_level.ak_mcs import POPULATION, AkMcs, Count
from imprel.backends.surrogates.kriging.two_level.ego import Ego, latin_hypercube
from imprel.compiler.arrays import Floats
from imprel.compiler.externs import is_run_elsewhere

# The paper's initial designs, and its threshold for the expected improvement.
_INITIAL, _LEAST_IMPROVEMENT = 12, 1e-5
# The paper's longest second level has 204 points.
_MOST_ON_SECOND_LEVEL = 300
# With fewer, the sampling error alone is over 20%.
_LEAST_FAILURES = 25
# The first level's band is measured on at most so many boxes, of those nearest to failure.
_MOST_BOXES = 2**14


class _Limit(Reason):
    RARE = "only {:.0f} of its million points fail, and `scheme=two_level` samples no further"
    SECOND_LEVEL = "the second level did not settle in {} points"
    MISSED = "the second level misses failures that the first one shows"
    FIRST_LEVEL = "the first level is in doubt where this bound's boxes fail"


@dataclass(frozen=True)
class _Found:
    count: Count
    instance: Instance
    # The first level's own counts of sure, likely and possible failure, if it lies beneath.
    beneath: Floats | None = None
    shortfall: Shortfall | None = None


def refuse(problem: Problem, job: Job) -> None:
    reason = None
    if not problem.dimension:
        reason = "needs a random input"
    elif problem.searched and any(problem.anywhere.wide):
        reason = (
            "takes free p-boxes or parametric ones, and this model has both (`relax` frees all)"
        )
    elif is_run_elsewhere(problem.externs) or job.settings.options["batch"]:
        reason = "makes one run at a time, so it takes no table and no `batch`"
    if reason:
        raise UsageError(
            f"`scheme=two_level` {reason}; leave the option out for the default scheme"
        )


class TwoLevels:
    def __init__(self, problem: Problem, job: Job, budget: Budget, most: int) -> None:
        self._problem, self._job, self._budget = problem, job, budget
        self._space = ParameterSpace.of(problem)
        self.design = ExperimentalDesign(self._space, problem, budget, most)
        self._coordinates = self.design.placement.choices[0]
        self._precision = job.settings.precision or DEFAULT_PRECISION
        self._first: AkMcs | None = None
        self._found: dict[Side, _Found] = {}
        self._second_level = dict.fromkeys(Side, 0)

    def _generator(self, purpose: str) -> np.random.Generator:
        return self._job.stream.branch("two levels", purpose).generator()

    @cached_property
    def _normals(self) -> Floats:
        points = ShiftedSobol(self._problem.dimension, 1, self._generator("population"))
        return to_normal(points.next(POPULATION))

    def _initial(self, purpose: str, least: int = 0) -> Floats:
        size = least or max(_INITIAL, self._problem.dimension + 2)
        return to_normal(latin_hypercube(self._problem.dimension, size, self._generator(purpose)))

    def _run(self, scaled: Floats) -> Floats:
        before = len(self.design)
        purpose = Purpose.ENRICHMENT if before else Purpose.INITIAL
        self.design.run(self._coordinates.restore(scaled), purpose)
        if not np.isfinite(self.design.values).all():
            raise RunError(
                "a run gave no finite value, which `scheme=two_level` has no way to learn from; "
                "leave the option out for the default scheme"
            )
        return self.design.values[before:]

    def _auxiliary(self, instance: Instance, normals: Floats) -> Floats:
        """From the average of each p-box's two CDFs (eq. 21). An interval is filled evenly."""
        low, high = corners(instance, normals)
        shares = self._generator("auxiliary").random(low.shape) if any(instance.wide) else 0 * low
        for row, index in enumerate(self._problem.variables):
            if self._problem.model.variables[index].law.random:
                shares[row] = shares[row].round()
        return self._coordinates.scale(low + shares * (high - low))

    def _first_level(self, instance: Instance) -> Count:
        if self._first is None:
            normals = self._initial("first design", self._job.settings.options["initial"] or 0)
            # The runs must vary a parameter of the formula too, so each has values of its own.
            points = self._auxiliary(instance, normals)
            if self._problem.formula_parameters:
                points = self._coordinates.scale(
                    self.design.placement.inputs_at(normals, self._generator("parameters"))
                )
            self._first = AkMcs(self._run, points, self._precision, self._budget)
        return self._first.learn(self._auxiliary(instance, self._normals))

    def learn(self) -> None:
        if self._problem.searched:
            self._parametric()
            return
        instance = self._problem.at()
        count = self._first_level(instance)
        for side in Side:
            wide = any(instance.wide)
            self._found[side] = self._free(instance, side) if wide else _Found(count, instance)

    def _margins(self, instance: Instance, side: Side) -> Callable[[Floats], Floats]:
        assert self._first is not None
        fit = ScaledSurface(Scaling(self._coordinates, 1.0), self._first.process)
        declared = self._problem.range.directions if self._problem.externs else [None]
        surrogate, generator = Surrogate(fit, None, 1.0, declared), self._generator("boxes")
        return lambda normals: surrogate.classify(instance, side, normals, generator).margins

    def _free(self, instance: Instance, side: Side) -> _Found:
        """AK-MCS on each box's extreme of the first level (eq. 22)."""
        margins = self._margins(instance, side)
        shortfall: Shortfall | None = None
        own = Budget(calls=_MOST_ON_SECOND_LEVEL, deadline=self._budget.deadline)

        def extreme(normals: Floats) -> Floats:
            own.require(normals.shape[1])
            own.charge(normals.shape[1])
            return np.asarray(margins(normals)[LIKELY])

        second = AkMcs(extreme, self._initial(side.value), self._precision, own, kinked=True)
        try:
            count = second.learn(self._normals)
        except OutOfBudgetError as error:
            full = len(second) == _MOST_ON_SECOND_LEVEL
            shortfall = _Limit.SECOND_LEVEL.given(len(second)) if full else error.cause
            count = second.count(self._normals)[0]
        self._second_level[side] = len(second)
        nearest = np.argsort(count.means)[: max(4 * int(count.hits[2]), 4096)]
        step = -(-len(nearest) // _MOST_BOXES)
        beneath = step * (margins(self._normals[:, nearest[::step]]) <= 0).sum(axis=1)
        # The second level can miss a whole failure region, which a plain sample of boxes shows.
        plain = int((margins(self._normals[:, :_MOST_BOXES])[LIKELY] <= 0).sum())
        expected = _MOST_BOXES * count.probabilities[LIKELY]
        if plain > expected + 4 * expected**0.5 + 3:
            beneath[-1] = max(beneath[-1], count.size * binomial_interval(plain, _MOST_BOXES)[1])
            shortfall = shortfall or _Limit.MISSED
        return _Found(count, instance, beneath.astype(float), shortfall)

    def _parametric(self) -> None:
        """Each bound by itself, which the paper found cheaper. They share the initial design."""
        count, known = len(self._space.free), dict[tuple[float, ...], _Found]()
        size = int(np.clip(2 * count, 4, _INITIAL)) if count else 1
        first = latin_hypercube(count, size, self._generator("parameter design"))

        def loss(side: Side, point: Floats) -> float:
            instance = self._problem.at(self._space.values(point.tolist(), side.end))
            if instance.values not in known:
                known[instance.values] = _Found(self._first_level(instance), instance)
            found, best = known[instance.values], self._found.get(side)
            value = -side.end * float(found.count.probabilities[LIKELY])
            if best is None or value < -side.end * best.count.probabilities[LIKELY]:
                self._found[side] = found
            return value

        starts = {side: [loss(side, each) for each in first.T] for side in Side}
        for side, losses in starts.items():
            ego, points = Ego(self._generator(f"ego {side.value}")), first
            while count:
                self._budget.require(0)
                point, improvement = ego.next(points, np.array(losses))
                if improvement <= _LEAST_IMPROVEMENT:
                    break
                if len(losses) == _MOST_ON_SECOND_LEVEL:
                    cause = _Limit.SECOND_LEVEL.given(len(losses))
                    self._found[side] = replace(self._found[side], shortfall=cause)
                    break
                points = np.column_stack([points, point])
                losses.append(loss(side, point))
            self._second_level[side] = len(losses)

    def _estimate(self, side: Side, cause: Shortfall | None) -> Estimate:
        if (found := self._found.get(side)) is None:
            assert cause is not None
            return no_estimate(side, cause)
        count, shortfall = found.count, cause or found.shortfall
        hits = np.append(count.hits, count.hits if found.beneath is None else found.beneath)
        low = binomial_interval(hits.min(), count.size)[0]
        high = binomial_interval(min(hits.max(), count.size), count.size)[1]
        if count.hits[LIKELY] < _LEAST_FAILURES:
            shortfall = shortfall or _Limit.RARE.given(count.hits[LIKELY])
        elif np.ptp(hits) > count.hits[LIKELY]:
            shortfall = shortfall or _Limit.FIRST_LEVEL
        if shortfall:
            low, high = untested(low, high)
        return Estimate(
            float(count.probabilities[LIKELY]),
            (low, high),
            (high - low) / (2 * NORMAL_95),
            f"AK-MCS on {count.size:,} Sobol points",
            shortfall,
            figures=(SampleSize(count.size),),
            attained_at=self._problem.name_values(found.instance.values),
        )

    def findings(self, cause: Shortfall | None) -> BoundFindings:
        estimates = {side: self._estimate(side, cause) for side in Side}
        kind = "EGO over the parameters" if self._problem.searched else "AK-MCS on its extremes"
        lower, upper = self._second_level.values()
        method = [f"Schöbi and Sudret's scheme: ordinary Kriging on {len(self.design)} runs."]
        if lower or upper:
            method.append(
                f"The second level is {kind}, at {lower} points for the lower bound and {upper} "
                "for the upper."
            )
        return BoundFindings(
            problem=self._problem,
            estimates=estimates,
            method=[*method, *caveats.on_methods(estimates), *self._space.describe()],
            warnings=[
                "as published, this scheme neither looks for other failure regions nor tests its "
                "surrogate; the default scheme does both"
            ],
            figures=(design_figures(self._problem, self.design),),
            proved=False,
            searched=caveats.on_envelopes(self._problem.searched_envelopes),
        )
