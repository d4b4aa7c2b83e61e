"""Outer bounds for several moment variables: what no choice of distributions can pass.

Each comes from a relaxation, and is in terms of the gain. Where it is sampled, it is the far end
of that estimate's interval.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

from imprel.backends.core.budget import Budget, OutOfBudgetError
from imprel.backends.core.estimate import Job
from imprel.backends.core.findings import BoundFindings, Findings
from imprel.backends.core.parameters import ParameterSpace
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.programs import ProgramError
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines import choice
from imprel.backends.engines.moments.aggregate import aggregated
from imprel.backends.engines.moments.estimate import find_bound
from imprel.backends.engines.moments.fragility import FailureGoal, Goal
from imprel.backends.structure.parts import Structure, twins

# Answers the same question by sampling, with any moment variable relaxed to its p-box.
Sampling: TypeAlias = Callable[[Problem, Job], Findings]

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


def sampled(sampling: Sampling, problem: Problem, job: Job) -> BoundFindings:
    found = sampling(problem, job)
    assert isinstance(found, BoundFindings)
    return found


def outer_bound(goal: Goal, sure: float, enough: float, sampling: Sampling, job: Job) -> OuterBound:
    """The tightest of the relaxations, which are tried until one falls to `enough`.

    The gain is known to reach `sure`, so a relaxation that comes out lower has missed something.
    """
    goal = type(goal)(goal.problem.variant(relax=True), goal.side)
    best = OuterBound(_furthest(goal), "the range of the formula")
    if best.gain <= enough or (goal.limits[1] == 0 and sure > -_NEARLY_ZERO):
        return best
    try:
        for found in _relaxations(goal, sampling, job):
            best = found if sure <= found.gain < best.gain else best
            if best.gain <= enough:
                break
    except (OutOfBudgetError, ProgramError):
        pass
    return best


def _furthest(goal: Goal) -> float:
    extreme = goal.problem.furthest(goal.end)
    return goal.sign * (float(extreme <= 0) if isinstance(goal, FailureGoal) else extreme)


def _relaxations(goal: Goal, sampling: Sampling, job: Job) -> Iterator[OuterBound]:
    merged = aggregated(goal.problem)
    if merged:
        finer = 3 * min(job.settings.target or DEFAULT_PRECISION, DEFAULT_PRECISION)
        gain = _by_programs(type(goal)(merged, goal.side), job.stage("aggregate", 0.5), finer)
        yield OuterBound(gain, "the moments of their sum or product")
    if isinstance(goal, FailureGoal) and not merged:
        yield OuterBound(_by_components(goal, job.stage("components", 0.5)), "Fréchet's bounds")
    # Wide boxes that need bisecting are slow, and seldom do better than the aggregate.
    if not merged or goal.problem.range.is_direct([True] * len(goal.problem.inputs)):
        yield OuterBound(_by_envelope(goal, sampling, job.stage("envelope")), "their p-boxes")


def _by_programs(goal: Goal, job: Job, precision: float) -> float:
    """The dual of a problem in one moment variable."""
    samples = min(job.settings.samples or _MOST_SAMPLES, _MOST_SAMPLES)
    job = replace(job, settings=replace(job.settings, precision=precision, samples=samples))
    found = find_bound(goal, ParameterSpace.of(goal.problem), job, outer=True).estimate
    # A sample in which nothing varied may have missed what matters.
    return math.inf if goal.axes and not found.standard_error else found.ci[1]


def _by_envelope(goal: Goal, sampling: Sampling | None, job: Job) -> float:
    problem = goal.rough
    budget = Budget(min(_ROUGH_CALLS, job.budget.room), job.budget.deadline, parent=job.budget)
    job = replace(job.to_precision(_ROUGH), budget=budget)
    if isinstance(goal, FailureGoal) and problem.dimension and not problem.searched:
        found = choice.estimate_side(problem.at(), goal.side, job)
    elif sampling:
        found = sampled(sampling, problem, job).estimates[goal.side]
    else:
        return math.inf
    return math.inf if found.shortfall else max(goal.sign * end for end in found.ci)


def _by_components(goal: Goal, job: Job) -> float:
    """If k of n must fail, so must j of any n - k + j, and Markov's inequality bounds that."""
    structure = Structure.of(goal.problem, goal.side)
    root = structure.root
    groups = twins(root.children, lambda part: part.shape.key)
    if structure.undefined or not 0 < len(groups) <= _MOST_COMPONENTS:
        return math.inf
    upper, chances = goal.side is Side.UPPER, []
    for index, group in enumerate(groups):
        own, stage = FailureGoal(group[0].problem, goal.side), job.stage(str(index), 0.5)
        single = own.problem if len(own.laws) == 1 else own.laws and aggregated(own.problem)
        if single:
            gain = _by_programs(FailureGoal(single, goal.side), stage, _ROUGH)
        else:
            gain = _by_envelope(own, None, stage)
        chances += [goal.sign * min(gain, own.limits[1])] * len(group)
    needed = root.system.needed
    if not upper:
        # Of any m components, no more than k - 1 fail while the system holds.
        totals = enumerate(itertools.accumulate(sorted(chances, reverse=True)), 1)
        least = max((total - needed + 1) / (m - needed + 1) for m, total in totals if m >= needed)
        return structure.left_out - least
    spare = len(chances) - needed
    totals = enumerate(itertools.accumulate(sorted(chances)), 1)
    return structure.left_out + min(total / (m - spare) for m, total in totals if m > spare)
