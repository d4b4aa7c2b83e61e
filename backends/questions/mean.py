"""Bounds on an expectation: fix the parameters for each bound, then estimate it afresh."""

import math
from collections.abc import Sequence
from dataclasses import replace

from imprel.backends.core import caveats
from imprel.backends.core.boxes import End
from imprel.backends.core.errors import gravest
from imprel.backends.core.estimate import Estimate, Job, attained_at
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.parameters import describe_search
from imprel.backends.core.problem import ParameterValues, Problem, Side
from imprel.backends.engines.base.engine import Engine, Query
from imprel.backends.reductions.mean_search import candidates
from imprel.backends.reductions.outer import ANYWHERE, Branching
from imprel.backends.reductions.search import Optimum
from imprel.backends.reductions.two_sides import BRANCHING_SECONDS, at_most_outer, from_both_sides


def solve(engine: Engine, problem: Problem, job: Job) -> BoundFindings:
    estimates: dict[Side, Estimate] = {}
    optima: list[Optimum] = []
    for side, share in ((Side.LOWER, 0.5), (Side.UPPER, 1.0)):
        lower = estimates.get(Side.LOWER)
        if problem.is_precise and lower and lower.is_informed and not lower.doubt.undefined:
            estimates[side] = lower
            continue
        # Both ends take the same points, so that close bounds keep their order.
        own = replace(job, budget=job.budget.share(1.0 if problem.is_precise else share))
        found, optimum = _searched(engine, problem, side, own)
        if optimum.searched and job.is_final:
            found, optimum = _from_outside(engine, problem, side, found, optimum, own)
        estimates[side] = _at_optimum(problem, side, found, optimum)
        optima.append(optimum)
    searched = frozenset().union(*(each.searched for each in optima))
    findings = BoundFindings(
        problem=problem,
        question="mean",
        estimates=estimates,
        proved=not searched,
        is_branched=bool(searched) and all(each.is_settled for each in optima),
        method=caveats.on_methods(estimates) + describe_search(problem, searched),
    )
    return engine.described(findings, list(estimates.items()))


def _searched(
    engine: Engine, problem: Problem, side: Side, job: Job, starts: Sequence[ParameterValues] = ()
) -> tuple[Estimate, Optimum]:
    """The most extreme of the candidates, with an interval that covers the others."""
    optima, found = candidates(engine, problem, side, job.stage("search", 0.6), starts), []
    for left, optimum in zip(range(len(optima), 0, -1), optima, strict=True):
        part = replace(job, budget=job.budget.share(1 / left))
        found.append(engine.mean(Query(problem.fixing(optimum.values), side), part))
    outermost, far = (max, 1) if side is Side.UPPER else (min, 0)
    best, optimum = outermost(zip(found, optima, strict=True), key=lambda pair: pair[0].value)
    furthest = outermost(found, key=lambda each: each.ci[far])
    low, high = map(outermost, zip(*(each.ci for each in found), strict=True))
    return replace(best, ci=(low, high), shortfall=best.shortfall or furthest.shortfall), optimum


def _from_outside(
    engine: Engine, problem: Problem, side: Side, found: Estimate, optimum: Optimum, job: Job
) -> tuple[Estimate, Optimum]:
    """With an outer bound, and with a better extreme if branching finds one."""
    if not (found.is_informed and math.isfinite(found.value)):
        return found, replace(optimum, outer=side.end * math.inf)

    def answer(own: Problem, values: ParameterValues, job: Job) -> Estimate:
        job.budget.require(1)
        if not values.keys() >= set(own.searched):
            return _searched(engine.guide, own, side, job)[0]
        return engine.guide.mean(Query(own.fixing(values), side), job)

    def search_from(start: ParameterValues) -> tuple[Estimate, Optimum]:
        return _searched(engine, problem, side, job.stage("again", 0.6), [start])

    branching = Branching(problem, End(-side.end), job.stage("outer", 0.8), BRANCHING_SECONDS)
    enclosure = branching.enclosure(answer, side, found, ANYWHERE)
    return from_both_sides(branching, enclosure, found, optimum, search_from)


def _at_optimum(problem: Problem, side: Side, estimate: Estimate, optimum: Optimum) -> Estimate:
    """With what the search left open, which can only lie further out."""
    low, high = estimate.ci
    if optimum.slack and math.isfinite(estimate.value):
        size = max(abs(estimate.value), optimum.scale)
        slack = math.inf if math.isinf(optimum.slack) else 2 * optimum.slack * size
        low, high = (low - slack, high) if side is Side.LOWER else (low, high + slack)
    found = replace(
        estimate,
        ci=(low, high),
        shortfall=gravest(optimum.shortfall, estimate.shortfall),
        attained_at=attained_at(problem, estimate, optimum.values),
    )
    return at_most_outer(side, found, estimate, optimum)
