"""One bound over all copulas, by the sharpest method that fits."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from imprel.backends.core.boxes import GUIDE, End
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Reason
from imprel.backends.core.estimate import NOTHING, Estimate, Job, WorstCase
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.base.engine import Engine, PartEstimator, Query
from imprel.backends.engines.transport.bracket import Bracket
from imprel.backends.engines.transport.checkerboard import Checkerboard
from imprel.backends.engines.transport.refinement import MOST_VARIABLES, Transport
from imprel.backends.engines.transport.sums import of_sum
from imprel.backends.engines.transport.trials import aligned, by_one_box, by_trials
from imprel.backends.structure.parts import Part, frechet, twins
from imprel.backends.structure.symmetry import worst_cases_of
from imprel.compiler.copulas.unknown import Unknown
from imprel.compiler.model import Dependence, ModelIR

# Two sides meet if they are this many times the precision apart: about a 95% interval's width.
_WIDTH = 5
# An upper bound is refined down to this, and a lower one only to the job's floor.
_SMALLEST = 1e-30


class Gap(Reason):
    OPEN = (
        "a copula attains {:.4g} and none can pass {:.4g}, and the two could be brought no closer"
    )


def width_of(job: Job) -> float:
    return _WIDTH * (job.settings.precision or DEFAULT_PRECISION)


def members_of(problem: Problem) -> list[int]:
    """The random variables that its unknown copulas join."""
    joined = {index for each in problem.unknown for index in each.variables}
    return [x for x in problem.variables if x in joined and problem.model.variables[x].law.random]


def is_positive(problem: Problem) -> bool:
    copulas = [each.copula for each in problem.unknown]
    return len(copulas) == 1 and isinstance(copulas[0], Unknown) and copulas[0].positive


@dataclass(frozen=True, eq=False)
class Coupled(WorstCase):
    """The copula of some variables. Each of them has this for its worst case."""

    problem: Problem
    side: Side
    # None if no plan of transport was found.
    copula: Checkerboard | None
    # Whether it and the distributions of `moments` variables were each chosen given the other.
    in_turns: bool = False

    @property
    def is_searched(self) -> bool:
        return self.in_turns

    @property
    def is_merged(self) -> bool:
        """Whether several unknown copulas were taken as one, which is a relaxation."""
        return len(self.problem.unknown) > 1

    def pinned(self, model: ModelIR, variable: int) -> ModelIR:
        if self.copula is None:
            found = aligned(self.problem, self.side.end).model.dependences
        else:
            unknown, members = self.problem.unknown, tuple(members_of(self.problem))
            known = (each for each in self.problem.model.dependences if each not in unknown)
            found = (*known, Dependence(self.copula, members, unknown[0].text))
        return replace(model, dependences=found)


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
        best, cause = Bracket.unknown(side), None
        for attempt in self._attempts(part, instance, width):
            try:
                best = best.narrowed(attempt(job.stage("attempt", 0.7)), side)
            except OutOfBudgetError as error:
                cause = error.cause
            if best.is_within(width, job.floor) or job.budget.interrupted:
                break
        best = replace(best, shortfall=best.shortfall or cause)
        value = best.value if best.ends[1] > NOTHING or best.is_within(width, 0) else best.ends[0]
        return _estimate(best, instance.problem, side, value, best.is_within(width))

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
        low, high = found.ends
        met = high - low <= width * max(abs(found.attained), scale) < math.inf
        value = low / 2 + high / 2 if high - low < scale else found.safe
        return _estimate(found, problem, query.side, value, met)

    def _attempts(
        self, part: Part, instance: Instance, width: float
    ) -> Iterator[Callable[[Job], Bracket]]:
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
                yield lambda _: by_one_box(instance)
            yield partial(by_trials, self.plain, instance, side)

    def _is_separate(self, part: Part, members: Sequence[int]) -> bool:
        """Whether the copula can put the parts' failures anywhere, each beside the others."""
        sets = [x for each in part.children for x in each.problem.sets if not part.directions[x]]
        random = [index for each in part.children for index in each.random]
        return len(set(sets)) == len(sets) and sorted(random) == sorted(members)

    def _of_system(self, part: Part, instance: Instance, separate: bool, job: Job) -> Bracket:
        side, needed = part.side, part.system.needed
        groups = twins(part.children, lambda each: each.key(instance))
        estimates = []
        for done, (first, *_) in enumerate(groups):
            stage = job.stage(str(done), 1 / (len(groups) - done))
            if not first.problem.unknown:
                stage = stage.to_precision(width_of(job) / 16)
            estimates.append(self.of_part(first, instance, stage, True))
        pairs = zip(estimates, groups, strict=True)
        found = [Bracket.of(estimate, side) for estimate, group in pairs for _ in group]
        whole = _by_frechet(found, needed, side)
        if separate:
            shapes = [[each.shape for each in group] for group in groups]
            return replace(whole, worst_cases=worst_cases_of(estimates, shapes))
        # One mode of a series fails by itself, and a parallel system needs each of them.
        alone = part.system.is_series if side is Side.UPPER else part.system.is_parallel
        pinned = side is Side.UPPER or not part.problem.sets or part.is_pinned
        pick = max if side is Side.UPPER else min
        attained = (
            pick(x.attained for x in found) if alone and pinned else Bracket.unknown(side).attained
        )
        return replace(whole, attained=attained)


def _by_frechet(found: Sequence[Bracket], needed: int, side: Side) -> Bracket:
    attained = frechet(np.array([each.attained for each in found]), needed, side)
    safe = frechet(np.array([each.safe for each in found]), needed, side)
    leading = max(found, key=lambda each: each.ends[1])
    short = next((each.shortfall for each in found if each.shortfall), None)
    error = leading.standard_error * safe / (leading.ends[1] or 1)
    method = f"Fréchet's bounds; the chief part by {leading.method}"
    return Bracket(attained, safe, method, error, short, leading.doubt, leading.figures)


def _estimate(found: Bracket, problem: Problem, side: Side, value: float, met: bool) -> Estimate:
    coupled = Coupled(problem, side, found.copula)
    within = {} if coupled.is_merged else found.worst_cases
    return Estimate(
        value,
        found.ends,
        found.standard_error,
        found.method,
        None if met else found.shortfall or Gap.OPEN.given(found.attained, found.safe),
        found.doubt,
        sampled=bool(found.standard_error),
        figures=found.figures,
        worst_cases={**dict.fromkeys(members_of(problem), coupled), **within},
    )
