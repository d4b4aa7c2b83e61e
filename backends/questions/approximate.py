"""The probability of failure by FORM or SORM, over all modes and all parameter values."""

import math
from dataclasses import dataclass

import numpy as np

from imprel.backends.core import caveats
from imprel.backends.core.certificate import proved_ceiling
from imprel.backends.core.errors import Reason
from imprel.backends.core.estimate import NOTHING, Estimate, Job
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.parameters import describe_search
from imprel.backends.core.problem import Instance, ParameterValues, Problem, Side
from imprel.backends.core.result import DesignPoint, Figures
from imprel.backends.engines.form.description import described
from imprel.backends.engines.form.design_points import Point, modes_of, second_order_factor
from imprel.backends.engines.form.system import contributions
from imprel.backends.engines.landscapes.extremes import Cube, Exact, Optimum, extreme
from imprel.compiler.arrays import Floats
from imprel.dsl.suggestions import counted

# A design point with less than this share is not listed, nor one past so many.
_MATTERS, _MOST_LISTED = 1e-3, 20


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


def _optimum(second_order: bool, problem: Problem, side: Side, job: Job) -> Optimum:
    if not (cube := Cube.of(problem, side.end)).free:
        return Optimum(cube.held)
    middle = Approximation.of(
        problem.fixing(cube.values(cube.centre)), side, job, second_order=False
    )

    def value(values: ParameterValues) -> float:
        return Approximation.of(
            problem.fixing(values), side, job, second_order=second_order, near=middle
        ).value

    return extreme(Exact(value, scan_density=4), cube, side.loss, job)


def solve(second_order: bool, problem: Problem, job: Job) -> BoundFindings:
    estimates, searched = dict[Side, Estimate](), frozenset[int]()
    for side, share in ((Side.UPPER, 0.5), (Side.LOWER, 1.0)):
        if estimates and not (problem.sets or problem.searched):
            estimates[side] = estimates[Side.UPPER]
            continue
        best = _optimum(second_order, problem, side, job.stage("search", 0.7 * share))
        found = Approximation.of(problem.fixing(best.values), side, job, second_order=second_order)
        impossible = not found.points and proved_ceiling(found.instance, side) < NOTHING
        missing = None if found.points or impossible or side is Side.LOWER else _Doubt.NONE
        name = "SORM" if second_order else "FORM"
        estimates[side] = Estimate(
            found.value,
            (0.0, 1.0),
            math.inf,
            f"{name} at {counted(len(found.points), 'design point')}",
            best.shortfall or found.doubt or missing,
            sampled=False,
            attained_at=problem.named(best.values),
            design_points=found.listed(),
        )
        searched |= best.searched
    method = [*caveats.on_methods(estimates), *describe_search(problem, searched)]
    method.append("These are approximations, whose error is not known.")
    method += ["A black box is searched from its medians alone, for one mode."] * bool(
        problem.externs
    )
    return BoundFindings(
        problem=problem, estimates=estimates, method=method, proved=False, figures=(_Approximate(),)
    )
