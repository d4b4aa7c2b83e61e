"""The probability of failure by FORM or SORM, over all modes and all parameter values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.errors import NothingFits, Reason
from imprel.backends.core.estimate import NOTHING, Estimate, Job, Scaled
from imprel.backends.core.problem import Instance, ParameterValues, Problem, Side
from imprel.backends.core.result import DesignPoint, Figures
from imprel.backends.engines.base.engine import AnyFindings, Engine
from imprel.backends.engines.base.landscape import Cube, Exact, Landscape
from imprel.backends.engines.form.description import described
from imprel.backends.engines.form.design_points import Point, modes_of, second_order_factor
from imprel.backends.engines.form.laplace import laplace
from imprel.backends.engines.form.system import contributions
from imprel.backends.structure.ceilings import proved_ceiling
from imprel.backends.structure.likelihood import Likelihood, has_readings
from imprel.backends.structure.parts import Part
from imprel.compiler.arrays import Floats
from imprel.dsl.suggestions import counted

# A design point with less than this share is not listed, nor one past so many.
_MATTERS, _MOST_LISTED = 1e-3, 20
LAPLACE = "The design points take the posterior for one normal distribution of the scores."


class _Doubt(Reason):
    NONE = "no design point was found, so it may be zero or may have been missed"
    ROUGH = "the limit state is not smooth at a design point, as at a jump or a count"
    CURLED = "the limit state curls round the medians too much for a second-order correction"


@dataclass(frozen=True)
class _Approximate(Figures):
    approximate: bool = True


@dataclass(frozen=True)
class Approximation:
    instance: Instance
    points: list[Point]
    # What each point adds, by FORM and by SORM. The second is None where it breaks down.
    first: Floats
    factors: list[float | None]

    @classmethod
    def of(
        cls,
        instance: Instance,
        side: Side,
        job: Job,
        *,
        second_order: bool,
        runs_are_free: bool = False,
        near: "Approximation | None" = None,
    ) -> "Approximation":
        generator, points = job.stream.branch("design points").generator(), list[Point]()
        for mode in modes_of(instance, side, job.budget, runs_are_free):
            shape = mode.part.shape.key, mode.rows
            starts = (
                [x.normals for x in near.points if (x.mode.part.shape.key, x.mode.rows) == shape]
                if near
                else []
            )
            points += mode.points(generator, starts)
        first = contributions(points, instance.dimension) if points else np.zeros(0)
        matters = first > _MATTERS**2 * first.sum()
        factors = [
            second_order_factor(x) if second_order and own else 1.0
            for x, own in zip(points, matters, strict=True)
        ]
        return cls(instance, points, first, factors)

    @property
    def parts(self) -> Floats:
        return self.first * np.array([1.0 if each is None else each for each in self.factors])

    @property
    def value(self) -> float:
        return min(float(self.parts.sum()), 1.0)

    @property
    def leading(self) -> list[int]:
        shares = self.parts / (self.parts.sum() or 1)
        return [
            at
            for at in np.argsort(-shares, kind="stable").tolist()
            if shares[at] >= _MATTERS or not shares.any()
        ][:_MOST_LISTED]

    def listed(self) -> tuple[DesignPoint, ...]:
        total = float(self.parts.sum()) or 1.0
        return tuple(
            described(self.points[at], float(self.parts[at]) / total, self.instance)
            for at in self.leading
        )

    @property
    def doubt(self) -> _Doubt | None:
        if not all(self.points[at].is_smooth for at in self.leading):
            return _Doubt.ROUGH
        return _Doubt.CURLED if any(self.factors[at] is None for at in self.leading) else None


def weighed_event(
    instance: Instance, failing: bool, side: Side, job: Job
) -> tuple[Instance, float]:
    """Failure or survival within the observed conditions, and the log evidence of the readings."""
    likelihood = Likelihood(instance.problem)
    margin = likelihood.both(likelihood.outcome(failing), likelihood.possible)
    posterior, log_evidence = instance, 0.0
    if likelihood.log is not None:
        posterior, log_evidence = laplace(likelihood, instance, End(-side.end), job)
    return posterior.restricted(likelihood.part(margin, keep_copulas=True)), log_evidence


@dataclass(frozen=True)
class ReliabilityMethod(Engine):
    second_order: bool

    def probability(
        self, instance: Instance, sides: Sequence[Side], job: Job
    ) -> dict[Side, Estimate]:
        if not any(instance.wide):
            return dict.fromkeys(sides, self._bound(instance, max(sides, key=lambda x: x.end), job))
        return {side: self._bound(instance, side, job) for side in sides}

    def _bound(self, instance: Instance, side: Side, job: Job) -> Estimate:
        found = Approximation.of(instance, side, job, second_order=self.second_order)
        may_be_none = side is Side.LOWER or found.points or proved_ceiling(instance, side) < NOTHING
        name = "SORM" if self.second_order else "FORM"
        return Estimate(
            found.value,
            (0.0, 1.0),
            math.inf,
            f"{name} at {counted(len(found.points), 'design point')}",
            found.doubt or (None if may_be_none else _Doubt.NONE),
            sampled=False,
            design_points=found.listed(),
        )

    def landscape(self, part: Part, cube: Cube, job: Job) -> Landscape:
        problem, side = part.problem, part.side

        @cache
        def middle() -> Approximation:
            instance = problem.fixing(cube.values(cube.centre))
            return Approximation.of(instance, side, job, second_order=False)

        def value(values: ParameterValues) -> float:
            instance, order = problem.fixing(values), self.second_order
            return Approximation.of(instance, side, job, second_order=order, near=middle()).value

        return Exact(value)

    def weight(self, instance: Instance, failing: bool, side: Side, job: Job) -> Scaled:
        event, log_evidence = weighed_event(instance, failing, side, job)
        return Scaled(self._bound(event, side, job), log_evidence)

    def weight_landscape(
        self, problem: Problem, failing: bool, side: Side, job: Job
    ) -> Landscape | None:
        def log_weight(values: ParameterValues) -> float:
            try:
                found = self.weight(problem.fixing(values), failing, side, job)
            except NothingFits:
                return -math.inf
            return found.log(found.estimate.value)

        return Exact(log_weight) if has_readings(problem) else None

    def described(
        self, found: AnyFindings, estimates: Sequence[tuple[Side, Estimate]]
    ) -> AnyFindings:
        method = [*found.method, "These are approximations, whose error is not known."]
        if has_readings(found.problem):
            method.append(LAPLACE)
        if found.problem.externs:
            method.append("A black box is searched from its medians alone, for one mode.")
        return replace(found, method=method, proved=False, figures=(_Approximate(),))
