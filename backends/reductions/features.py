"""Gives each part of a problem to the engine for what is unknown in it.

A part with an unknown copula goes to transport, one with `moments` variables to linear programs,
and any other to sampling. Where a part has both, the two engines take turns.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

from imprel.backends.core import caveats
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.estimate import RELAXED, Estimate, Job, WorstCase
from imprel.backends.core.problem import Instance, ParameterValues, Problem, Side
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.base.engine import AnyFindings, Engine, PartEstimator, Query
from imprel.backends.engines.base.landscape import Cube, Joined, Landscape, Solved
from imprel.backends.engines.moments import findings as programs
from imprel.backends.engines.moments.engine import Programs, WorstDistribution
from imprel.backends.engines.moments.fragility import (
    MOST_TOGETHER,
    FailureGoal,
    MeanGoal,
    moment_laws,
)
from imprel.backends.engines.moments.landscape import ProgramLandscape
from imprel.backends.engines.transport import findings as copulas
from imprel.backends.engines.transport.coupled import Coupled
from imprel.backends.engines.transport.engine import Copulas
from imprel.backends.reductions.parts import ByParts
from imprel.backends.reductions.terms import by_terms, separate_terms
from imprel.backends.structure.parts import Part, Split

_MOST_TURNS = 3
# A search for an upper bound over every copula tells no probabilities apart below this.
_SMALLEST = 1e-30

# Answers one query of some instance.
_Answer: TypeAlias = Callable[[Instance, Job], Estimate]


def is_chosen(problem: Problem) -> bool:
    return bool(problem.unknown or (moment_laws(problem) and not (problem.relax or problem.is_run)))


class ByFeatures(Engine):
    def __init__(self, plain: Engine, of_part: PartEstimator) -> None:
        """`plain` takes whole events, and `of_part` is what it gives those that do not split."""
        self._plain, self._of_plain_part = plain, of_part
        self._parts = ByParts(self._of_part, is_chosen)
        self._programs, self._copulas = Programs(plain), Copulas(plain, self._parts.of_part)

    def chooses(self, problem: Problem) -> bool:
        return is_chosen(problem)

    def probability(
        self, instance: Instance, sides: Sequence[Side], job: Job
    ) -> dict[Side, Estimate]:
        return self._parts(instance, sides, job)

    def _of_part(self, part: Part, instance: Instance, job: Job, alone: bool) -> Estimate:
        if any(len(part.random.intersection(x.variables)) < 2 for x in part.problem.unknown):
            # The root keeps a copula even where settled modes took all its variables but one.
            part = part.part(part.system)
        side = part.side
        return _by_features(
            instance.restricted(part.problem),
            side,
            job,
            by_copulas=lambda own, job: self._copulas.probability(part, own, job),
            by_programs=lambda own, job: self._programs.bound(
                FailureGoal(own.problem, side), own, job
            ),
            plainly=lambda own, job: self._of_plain_part(part, own, job, alone),
            anew=lambda own, job: self._parts.of_side(own, side, job),
        )

    def mean(self, query: Query, job: Job) -> Estimate:
        return by_terms(self._of_term, is_chosen, query, job)

    def _of_term(self, query: Query, job: Job) -> Estimate:
        def by_programs(own: Instance, job: Job) -> Estimate:
            goal = MeanGoal(own.problem, query.side, query.regions, query.scale)
            return self._programs.bound(goal, own, job)

        return _by_features(
            query.instance,
            query.side,
            job,
            by_copulas=lambda _, job: self._copulas.mean(query, job),
            by_programs=by_programs,
            plainly=lambda _, job: self._plain.mean(query, job),
            anew=lambda own, job: self.mean(replace(query, instance=own), job),
        )

    def landscape(self, part: Part, cube: Cube, job: Job) -> Landscape | Split:
        problem = part.problem

        def probability(values: ParameterValues, job: Job) -> float:
            found = self._of_part(part, problem.fixing(values), job, False)
            return max(found.value, job.floor if part.side is Side.LOWER else _SMALLEST)

        if problem.unknown:
            return Solved(probability, job)
        if _is_programmed(problem):
            return ProgramLandscape(FailureGoal(problem, part.side), job)
        return self._plain.landscape(part, cube, job)

    def mean_landscape(self, problem: Problem, side: Side, job: Job) -> Landscape:
        def of_term(term: Problem) -> Landscape:
            if term.unknown:
                return Engine.mean_landscape(self, term, side, job)
            if _is_programmed(term):
                return ProgramLandscape(MeanGoal(term, side), job)
            return self._plain.mean_landscape(term, side, job)

        found = list(map(of_term, separate_terms(problem, is_chosen)))
        return Joined(found, sum) if len(found) > 1 else found[0]

    def resolution(self, problem: Problem) -> float:
        """With nothing to sample a program is exact, and a finer root costs a step or two."""
        if problem.unknown:
            return 20.0
        return 8.0 if problem.model.observations or FailureGoal(problem, Side.UPPER).axes else 0.1

    def described(
        self, found: AnyFindings, estimates: Sequence[tuple[Side, Estimate]]
    ) -> AnyFindings:
        problem, variables = found.problem, found.problem.model.variables
        cases = [pair for _, each in estimates for pair in each.worst_cases.items()]
        enveloped = {variables[at].name for at, x in cases if not isinstance(x, WorstDistribution)}
        # One that has no worst case at all was in a part that could not matter.
        spared = {variables[at].name for at in problem.variables if variables[at].law.relaxes}
        spared -= enveloped
        found = replace(
            found,
            relaxation=caveats.on_relaxation([x for x in problem.relaxed_names if x not in spared]),
            searched=caveats.on_range(problem, spared),
        )
        return copulas.described(programs.described(found, estimates), estimates)


def _is_programmed(problem: Problem) -> bool:
    return 0 < len(moment_laws(problem)) <= MOST_TOGETHER and not (problem.relax or problem.is_run)


def _by_features(
    instance: Instance,
    side: Side,
    job: Job,
    *,
    by_copulas: _Answer,
    by_programs: _Answer,
    plainly: _Answer,
    anew: _Answer,
) -> Estimate:
    """`anew` answers the same query of another model."""
    problem = instance.problem
    if not problem.unknown:
        found = (by_programs if _is_programmed(problem) else plainly)(instance, job)
    elif _is_programmed(problem):
        found = _in_turns(by_copulas(instance, job.stage("outer", 0.3)), anew, instance, side, job)
    else:
        found = by_copulas(instance, job)
    relaxed = (at for at in problem.variables if problem.model.variables[at].law.relaxes)
    return replace(found, worst_cases={**dict.fromkeys(relaxed, RELAXED), **found.worst_cases})


def _in_turns(outer: Estimate, anew: _Answer, instance: Instance, side: Side, job: Job) -> Estimate:
    """The worst distributions for a copula, then the worst copula for those, until neither gains.

    `outer` is the bound with each `moments` variable relaxed to its p-box, which none can pass.
    """

    def given(found: Estimate, kind: type[WorstCase], job: Job) -> Estimate:
        model = instance.problem.model
        for index, each in found.worst_cases.items():
            model = each.pinned(model, index) if isinstance(each, kind) else model
        return anew(instance.problem.in_model(model).fixing(instance.fixed), job)

    sign, far, best = side.end.value, int(side is Side.UPPER), None
    last, tolerance = outer, 2 * (job.settings.target or DEFAULT_PRECISION)
    for turn in range(_MOST_TURNS if math.isfinite(outer.value) else 0):
        try:
            laws = given(last, Coupled, job.stage(f"distributions {turn}", 0.3))
            if not any(isinstance(each, WorstDistribution) for each in laws.worst_cases.values()):
                break
            last = given(laws, WorstDistribution, job.stage(f"copula {turn}", 0.5))
        except OutOfBudgetError:
            break
        gain = sign * (last.value - best.value) if best else math.inf
        if not last.shortfall and gain > 0:
            best = replace(last, worst_cases={**laws.worst_cases, **last.worst_cases})
        settled = min(gain, sign * (last.value - laws.value), sign * (outer.value - last.value))
        if last.shortfall or settled <= tolerance * abs(last.value):
            break
    if best is None:
        return outer
    ends = sorted((best.ci[1 - far], outer.ci[far]))
    is_open = sign * (outer.value - best.value) > tolerance * abs(best.value)
    cases = {
        index: replace(each, in_turns=is_open) if isinstance(each, Coupled) else each
        for index, each in best.worst_cases.items()
    }
    value = min(max(best.value, ends[0]), ends[1])
    return replace(best, value=value, ci=(ends[0], ends[1]), worst_cases=cases)
