"""Bounds on an expectation: fix the parameters for each bound, then estimate it afresh."""

import math
from dataclasses import replace

from imprel.backends.core import caveats
from imprel.backends.core.errors import gravest
from imprel.backends.core.estimate import Estimate, Job, attained_at
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.parameters import describe_search
from imprel.backends.core.problem import Problem, Side
from imprel.backends.engines.base.engine import Engine, Query
from imprel.backends.reductions.mean_search import candidates
from imprel.backends.reductions.search import Optimum


def solve(engine: Engine, problem: Problem, job: Job) -> BoundFindings:
    estimates: dict[Side, Estimate] = {}
    searched: frozenset[int] = frozenset()
    for side, share in ((Side.LOWER, 0.5), (Side.UPPER, 1.0)):
        lower = estimates.get(Side.LOWER)
        if problem.is_precise and lower and lower.is_informed and not lower.doubt.undefined:
            estimates[side] = lower
            continue
        # Both ends take the same points, so that close bounds keep their order.
        own = replace(job, budget=job.budget.share(1.0 if problem.is_precise else share))
        optima, found = candidates(engine, problem, side, own.stage("search", 0.6)), []
        for left, optimum in zip(range(len(optima), 0, -1), optima, strict=True):
            part = replace(own, budget=own.budget.share(1 / left))
            estimate = engine.mean(Query(problem.fixing(optimum.values), side), part)
            found.append(_at_optimum(problem, side, estimate, optimum))
            searched |= optimum.searched
        estimates[side] = _most_extreme(found, side)
    findings = BoundFindings(
        problem=problem,
        question="mean",
        estimates=estimates,
        proved=not searched,
        method=caveats.on_methods(estimates) + describe_search(problem, searched),
    )
    return engine.described(findings, list(estimates.items()))


def _at_optimum(problem: Problem, side: Side, estimate: Estimate, optimum: Optimum) -> Estimate:
    """With what the search left open, which can only lie further out."""
    low, high = estimate.ci
    if optimum.slack and math.isfinite(estimate.value):
        size = max(abs(estimate.value), optimum.scale)
        slack = math.inf if math.isinf(optimum.slack) else 2 * optimum.slack * size
        low, high = (low - slack, high) if side is Side.LOWER else (low, high + slack)
    return replace(
        estimate,
        ci=(low, high),
        shortfall=gravest(optimum.shortfall, estimate.shortfall),
        attained_at=attained_at(problem, estimate, optimum.values),
    )


def _most_extreme(found: list[Estimate], side: Side) -> Estimate:
    outermost, far = (max, 1) if side is Side.UPPER else (min, 0)
    best = outermost(found, key=lambda each: each.value)
    furthest = outermost(found, key=lambda each: each.ci[far])
    low, high = map(outermost, zip(*(each.ci for each in found), strict=True))
    return replace(best, ci=(low, high), shortfall=best.shortfall or furthest.shortfall)
