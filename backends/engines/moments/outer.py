"""Outer bounds for several moment variables: what no choice of distributions can pass.

Each comes from a relaxation, and is in terms of the gain. Where it is sampled, it is the far end
of that estimate's interval.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.budget import Budget, OutOfBudgetError
from imprel.backends.core.errors import RunError
from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import ParameterValues, Problem
from imprel.backends.core.programs import ProgramError
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.base.engine import Engine
from imprel.backends.engines.moments.estimate import find_bound
from imprel.backends.engines.moments.fragility import FailureGoal, Goal
from imprel.backends.structure.parts import Structure, frechet, twins

# A loose bound is not worth estimating closely: its precision, and its most calls.
_ROUGH, _ROUGH_CALLS = 0.05, 50_000
_MOST_SAMPLES = 2**15
# Below a lower bound this small, zero is as useful as any relaxation.
_NEARLY_ZERO = 1e-9
# Each distinct component costs an outer bound of its own.
_MOST_COMPONENTS = 8


@dataclass(frozen=True)
class OuterBound:
    gain: float
    # The relaxation that gave it, as a phrase.
    source: str


def outer_bound(
    goal: Goal, fixed: ParameterValues, sure: float, enough: float, plain: Engine, job: Job
) -> OuterBound:
    """The tightest of the relaxations, which are tried until one falls to `enough`.

    The gain is known to reach `sure`, so a relaxation that comes out lower has missed something.
    They hold for all values of the parameters but those of a copula, which stay `fixed`.
    """
    problem = goal.problem
    pinned = {index: (fixed[index], fixed[index]) for index in problem.copula_parameters}
    goal = replace(
        goal, problem=problem.in_model(problem.model.narrowed(pinned)).variant(relax=True)
    )
    best = OuterBound(_furthest(goal), "the range of the formula")
    if best.gain <= enough or (goal.limits[1] == 0 and sure > -_NEARLY_ZERO):
        return best
    try:
        for found in _relaxations(goal, plain, job):
            best = found if sure <= found.gain < best.gain else best
            if best.gain <= enough:
                break
    except (OutOfBudgetError, ProgramError):
        pass
    return best


def _furthest(goal: Goal) -> float:
    extreme = goal.problem.furthest(goal.end)
    return goal.sign * (float(extreme <= 0) if isinstance(goal, FailureGoal) else extreme)


def _aggregated(problem: Problem) -> Problem | None:
    # It loads sympy.
    from imprel.backends.engines.moments.aggregate import aggregated

    return aggregated(problem)


def _relaxations(goal: Goal, plain: Engine, job: Job) -> Iterator[OuterBound]:
    merged = _aggregated(goal.problem)
    if merged:
        finer = 3 * min(job.settings.target or DEFAULT_PRECISION, DEFAULT_PRECISION)
        gain = _by_programs(replace(goal, problem=merged), job.stage("aggregate", 0.5), finer)
        yield OuterBound(gain, "the moments of their sum or product")
    if isinstance(goal, FailureGoal) and not merged:
        yield OuterBound(
            _by_components(goal, plain, job.stage("components", 0.5)), "Fréchet's bounds"
        )
    # Wide boxes that need bisecting are slow, and seldom do better than the aggregate.
    if not merged or goal.problem.range.is_direct([True] * len(goal.problem.inputs)):
        yield OuterBound(_by_envelope(goal, plain, job.stage("envelope")), "their p-boxes")


def _by_programs(goal: Goal, job: Job, precision: float) -> float:
    """The dual of a problem in one moment variable."""
    samples = min(job.settings.samples or _MOST_SAMPLES, _MOST_SAMPLES)
    job = replace(job, settings=replace(job.settings, precision=precision, samples=samples))
    found = find_bound(goal, goal.problem.anywhere, job, None).estimate
    # A sample in which nothing varied may have missed what matters.
    return math.inf if goal.axes and not found.standard_error else found.ci[1]


def _by_envelope(goal: Goal, plain: Engine, job: Job) -> float:
    budget = Budget(min(_ROUGH_CALLS, job.budget.room), job.budget.deadline, parent=job.budget)
    job = replace(job.to_precision(_ROUGH), budget=budget)
    try:
        found = goal.asked_of(plain, goal.rough.anywhere, job)
    except RunError:
        return math.inf
    return math.inf if found.shortfall else max(goal.sign * end for end in found.ci)


def _by_components(goal: Goal, plain: Engine, job: Job) -> float:
    """From a bound on each component of a system, whatever their dependence."""
    structure = Structure.of(goal.problem, goal.side)
    root = structure.root
    groups = twins(root.children, lambda part: part.shape.key)
    if structure.undefined or not 0 < len(groups) <= _MOST_COMPONENTS:
        return math.inf
    chances = []
    for index, group in enumerate(groups):
        own, stage = FailureGoal(group[0].problem, goal.side), job.stage(str(index), 0.5)
        single = own.problem if len(own.laws) == 1 else own.laws and _aggregated(own.problem)
        if single:
            gain = _by_programs(FailureGoal(single, goal.side), stage, _ROUGH)
        else:
            gain = _by_envelope(own, plain, stage)
        chances += [goal.sign * min(gain, own.limits[1])] * len(group)
    return structure.left_out + goal.sign * frechet(
        np.array(chances), root.system.needed, goal.side
    )
