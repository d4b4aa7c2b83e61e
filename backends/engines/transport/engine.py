"""One bound over all copulas, by the sharpest method that fits."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from imprel.backends.core.boxes import GUIDE, End
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Reason
from imprel.backends.core.estimate import NOTHING, Estimate, Job, between
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.base.engine import Engine, PartEstimator, Query
from imprel.backends.engines.transport.coupled import (
    Coupled,
    aligned,
    independent,
    is_positive,
    members_of,
)
from imprel.backends.engines.transport.refinement import MOST_VARIABLES, Transport
from imprel.backends.engines.transport.sums import of_sum
from imprel.backends.structure.ceilings import proved_ceiling
from imprel.backends.structure.parts import Part, frechet, twins
from imprel.backends.structure.symmetry import worst_cases_of

# Two sides meet if they are this many times the precision apart: about a 95% interval's width.
_WIDTH = 5
# An upper bound is refined down to this, and a lower one only to the job's floor.
_SMALLEST = 1e-30
# Two ends that are further apart than this factor say little of what lies between them.
_NEAR = 1.5
# In standard deviations: the boxes that are tried as one in which nothing fails.
_RADII = np.linspace(0.01, 12, 1200)


class Gap(Reason):
    OPEN = (
        "a copula attains {:.4g} and none can pass {:.4g}, and the two could be brought no closer"
    )


def width_of(job: Job) -> float:
    return _WIDTH * (job.settings.precision or DEFAULT_PRECISION)


@dataclass(frozen=True)
class Copulas:
    # Estimates an event under one copula.
    plain: Engine
    # Estimates one mode of a system, whatever is unknown in it.
    of_part: PartEstimator

    def probability(self, part: Part, instance: Instance, job: Job) -> Estimate:
        side, width = part.side, width_of(job)
        if side is Side.UPPER and job.floor == NOTHING:
            job = replace(job, floor=_SMALLEST)
        best, cause = between(0.0, 1.0, ""), None
        for attempt in self._attempts(part, instance, width):
            try:
                best = _narrowed(best, attempt(job.stage("attempt", 0.7)))
            except OutOfBudgetError as error:
                cause = error.cause
            if best.is_within(width, job.floor) or job.budget.interrupted:
                break
        low, high = best.ci
        # The errors of cells are about equal on both sides. Failing that, the safe side stands.
        value = (
            math.sqrt(low) * math.sqrt(high) if high <= _NEAR * low else best.ci[side is Side.UPPER]
        )
        value = value if high > NOTHING or best.is_within(width, 0) else low
        best = replace(best, value=value, shortfall=best.shortfall or cause)
        return _concluded(best, instance.problem, side, best.is_within(width))

    def mean(self, query: Query, job: Job) -> Estimate:
        instance, problem, width = query.instance, query.instance.problem, width_of(job)
        if not (scale := query.scale):
            normals = job.stream.generator().standard_normal((problem.dimension, 64))
            sizes = np.abs(instance.charged(normals, End.LEAST, GUIDE, job.budget).attained)
            # A mean that cancels to zero has no relative error, so the values' size stands in.
            scale = float(np.median(sizes[np.isfinite(sizes)])) if np.isfinite(sizes).any() else 0.0
        scale, accuracy = scale or 1.0, replace(GUIDE, relative=1e-6, absolute=1e-4 * scale)
        if query.regions:
            # A cell that a jump crosses is never settled by bisection, and is cut by itself.
            instance = problem.variant(bisections=1).at(instance.values)
        found = Transport(
            instance,
            members_of(problem),
            query.side,
            job,
            positive=is_positive(problem),
            accuracy=accuracy,
            regions=query.regions,
        ).bracket(width, scale)
        (low, high), far = found.ci, query.side is Side.UPPER
        met = high - low <= width * max(abs(found.ci[not far]), scale) < math.inf
        value = low / 2 + high / 2 if high - low < scale else found.ci[far]
        return _concluded(replace(found, value=value), problem, query.side, met)

    def _attempts(
        self, part: Part, instance: Instance, width: float
    ) -> Iterator[Callable[[Job], Estimate]]:
        problem, side, members = part.problem, part.side, members_of(part.problem)
        positive, is_system = is_positive(problem), bool(part.system.parts) and not part.whole
        separate = is_system and not positive and self._is_separate(part, members)
        if separate:
            yield partial(self._of_system, part, instance, True)
        if len(members) > 2:
            yield partial(of_sum, instance, members, side, width)
        if len(members) <= MOST_VARIABLES:
            yield lambda job: Transport(instance, members, side, job, positive=positive).bracket(
                width, job.floor
            )
        if is_system and not separate:
            yield partial(self._of_system, part, instance, False)
        if len(members) > 2 and problem.affords_checks:
            if side is Side.UPPER:
                outside = "the tails outside a safe box"
                yield lambda _: between(0.0, proved_ceiling(instance, side, _RADII), outside)
            for trial in (independent(problem), aligned(problem, 1), aligned(problem, -1)):
                yield partial(self._under, trial.fixing(instance.fixed), side)

    def _under(self, trial: Instance, side: Side, job: Job) -> Estimate:
        """Whatever one copula gives is attained."""
        low, high = self.plain.probability(trial, [side], job.stage("trial", 0.5))[side].ci
        return between(*((low, 1.0) if side is Side.UPPER else (0.0, high)), "a trial copula")

    def _is_separate(self, part: Part, members: Sequence[int]) -> bool:
        """Whether the copula can put the parts' failures anywhere, each beside the others."""
        sets = [x for each in part.children for x in each.problem.sets if not part.directions[x]]
        random = [index for each in part.children for index in each.random]
        return len(set(sets)) == len(sets) and sorted(random) == sorted(members)

    def _of_system(self, part: Part, instance: Instance, separate: bool, job: Job) -> Estimate:
        side, needed = part.side, part.system.needed
        groups = twins(part.children, lambda each: each.key(instance))
        estimates = []
        for done, (first, *_) in enumerate(groups):
            stage = job.stage(str(done), 1 / (len(groups) - done))
            if not first.problem.unknown:
                stage = stage.to_precision(width_of(job) / 16)
            estimates.append(self.of_part(first, instance, stage, True))
        pairs = zip(estimates, groups, strict=True)
        whole = _by_frechet([estimate for estimate, group in pairs for _ in group], needed, side)
        if separate:
            shapes = [[each.shape for each in group] for group in groups]
            return replace(whole, worst_cases=worst_cases_of(estimates, shapes))
        # One mode of a series fails by itself, and a parallel system needs each of them.
        if side is Side.UPPER:
            attained = max(each.ci[0] for each in estimates) if part.system.is_series else 0.0
            return replace(whole, ci=(attained, whole.ci[1]))
        is_needed = part.system.is_parallel and (not part.problem.sets or part.is_pinned)
        attained = min(each.ci[1] for each in estimates) if is_needed else 1.0
        return replace(whole, ci=(whole.ci[0], attained))


def _by_frechet(found: Sequence[Estimate], needed: int, side: Side) -> Estimate:
    low, high = (
        frechet(np.array([each.ci[end] for each in found]), needed, side) for end in (0, 1)
    )
    leading = max(found, key=lambda each: each.ci[1])
    return replace(
        between(low, high, f"Fréchet's bounds; the chief part by {leading.method}"),
        standard_error=leading.standard_error * high / (leading.ci[1] or 1),
        shortfall=next((each.shortfall for each in found if each.shortfall), None),
        doubt=leading.doubt,
        figures=leading.figures,
    )


def _narrowed(first: Estimate, second: Estimate) -> Estimate:
    """What both intervals allow."""
    low, high = max(first.ci[0], second.ci[0]), min(first.ci[1], second.ci[1])
    gives = [each for each in (first, second) if each.ci[0] == low or each.ci[1] == high]
    method = ", with ".join(dict.fromkeys(each.method for each in gives if each.method))
    sharpest = min(gives, key=lambda each: each.ci[1] - each.ci[0])
    return replace(sharpest, ci=(min(low, high), max(low, high)), method=method)


def _concluded(found: Estimate, problem: Problem, side: Side, met: bool) -> Estimate:
    """Its interval runs from a value that some copula attains to one that none can pass."""
    coupled = Coupled(problem, side, None)
    kept = {
        i: x
        for i, x in found.worst_cases.items()
        if not coupled.is_merged or isinstance(x, Coupled)
    }
    return replace(
        found,
        method=found.method or "nothing",
        shortfall=None if met else found.shortfall or Gap.OPEN.given(*found.ci[:: side.end]),
        sampled=bool(found.standard_error),
        worst_cases={**dict.fromkeys(members_of(problem), coupled), **kept},
    )
