"""The probability of failure: fix the parameters for each bound, then estimate it afresh."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from imprel.backends.core import caveats
from imprel.backends.core.errors import Stop, gravest
from imprel.backends.core.estimate import (
    IMPOSSIBLE,
    NEGLIGIBLE_LOWER,
    NOTHING,
    Estimate,
    Job,
    attained_at,
)
from imprel.backends.core.event import Event
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.parameters import describe_search
from imprel.backends.core.problem import ParameterValues, Problem, Side
from imprel.backends.core.result import is_well_beyond
from imprel.backends.engines.base.engine import Engine
from imprel.backends.engines.base.landscape import Cube, Exact
from imprel.backends.reductions.outer import Branching
from imprel.backends.reductions.parameters import find_optimum
from imprel.backends.reductions.parts import split_of
from imprel.backends.reductions.search import Optimum, SearchTrouble, extreme
from imprel.backends.reductions.sketch import Sketch
from imprel.backends.reductions.two_sides import BRANCHING_SECONDS, at_most_outer, from_both_sides

# Undecided boxes below this share of a bound cannot matter, and get a warning only.
_NEGLIGIBLE = 1e-3
# The precision of a bound whose search did not settle: about the least that such a search is off.
_WHEN_UNSETTLED = 0.05
# About the seconds of branching where nothing failed at the values that were tried.
_WITH_NO_FAILURE = 3.0


def solve(engine: Engine, problem: Problem, job: Job) -> BoundFindings:
    estimates, optima = bounds(engine, problem, job.sides, job)
    unasked = {x: Estimate(float(x is Side.UPPER), (0.0, 1.0), math.inf, "nothing") for x in Side}
    asked, estimates = list(estimates.items()), unasked | estimates
    searched = frozenset().union(*(each.searched for each in optima))
    method = caveats.on_methods(estimates)
    if problem.searched and (problem.dimension or estimates[Side.UPPER].attained_at):
        method += describe_search(problem, searched)
    warnings = [
        f"the {side.value} bound is widened by about {each.doubt.undecided:.2g}, for boxes still "
        "undecided when the bisections ran out; raise the option `bisections`"
        for side, each in estimates.items()
        if each.doubt.undecided
    ]
    found = BoundFindings(
        problem=problem,
        estimates=estimates,
        method=method,
        warnings=warnings,
        proved=not searched,
        is_branched=bool(searched) and all(each.is_settled for each in optima),
    )
    return engine.described(found, asked)


def bounds(
    engine: Engine, problem: Problem, sides: Sequence[Side], job: Job
) -> tuple[dict[Side, Estimate], list[Optimum]]:
    if not (problem.dimension or problem.model.observations):
        estimates, optima = _of_one_box(engine, problem, sides, job)
    else:
        estimates, optima = _at_optima(engine, problem, sides, job)
        for side in (each for each in (Side.UPPER, Side.LOWER) if each in sides):
            if optima[side].searched and job.is_final:
                stage = job.stage(f"outer {side.value}", 0.8)
                estimates[side], optima[side] = _from_outside(
                    engine, problem, side, estimates, optima, stage
                )
    ceiling = estimates[Side.UPPER].ci[1] if Side.UPPER in sides else 1.0
    found = {
        side: at_optimum(problem, side, estimates[side], optima[side], ceiling) for side in sides
    }
    return found, [optima[side] for side in sides]


def _at_optima(
    engine: Engine, problem: Problem, sides: Sequence[Side], job: Job
) -> tuple[dict[Side, Estimate], dict[Side, Optimum]]:
    """The upper bound comes first, since it tells how small a lower bound is negligible."""
    optima: dict[Side, Optimum] = {}
    sides, lower = sorted(sides, key=lambda side: side is Side.LOWER), job
    for side, share in zip(sides, (0.35, 0.5) if sides[1:] else (0.6,), strict=True):
        optima[side] = find_optimum(
            engine, problem, side, lower.stage(f"search {side.value}", share)
        )
        lower = job.below(optima[side].value)
    instances = {side: problem.fixing(optima[side].values) for side in sides}
    if len({each.values for each in instances.values()}) == 1:
        estimates = engine.probability(instances[sides[0]], sides, job)
    else:
        estimates, lower = {}, job
        for side, share in zip(sides, (0.5, 1.0), strict=True):
            stage = _as_precise_as_useful(lower.stage(side.value, share), side, optima[side])
            estimates |= engine.probability(instances[side], [side], stage)
            lower = job.below(estimates[side].ci[0])
    return estimates, {side: optima[side].checked_against(estimates[side]) for side in sides}


def _from_outside(
    engine: Engine,
    problem: Problem,
    side: Side,
    estimates: Mapping[Side, Estimate],
    optima: Mapping[Side, Optimum],
    job: Job,
) -> tuple[Estimate, Optimum]:
    """With an outer bound, and with a better extreme if branching finds one."""
    found, optimum, seconds = estimates[side], optima[side], BRANCHING_SECONDS
    if not found.is_informed:
        return found, replace(optimum, outer=float(side is Side.UPPER))
    if found.ci[side is Side.UPPER] == (side is Side.UPPER):
        return found, replace(optimum, is_covered=True)
    if side is Side.LOWER and (upper := estimates.get(Side.UPPER)):
        job = job.below(upper.ci[0])
        if is_well_beyond(optima[Side.UPPER].outer, upper.value, upper.ci):
            # The extremes stay estimated in any case, so the lower bound gets one box at most.
            seconds = 0.0
            if found.ci[1] < NEGLIGIBLE_LOWER * upper.value:
                return found, replace(optimum, outer=0.0, is_covered=True)

    def answer(own: Problem, values: ParameterValues, job: Job) -> Estimate:
        job.budget.require(1)
        if not values.keys() >= set(own.searched):
            values = {**values, **find_optimum(engine, own, side, job).values}
        return engine.guide.probability(own.fixing(values), [side], job)[side]

    def search_from(start: ParameterValues) -> tuple[Estimate, Optimum]:
        stage = job.stage(f"again {sorted(start.items())}", 0.6)
        better = find_optimum(engine, problem, side, stage.stage("search", 0.6), [start])
        estimate = engine.probability(problem.fixing(better.values), [side], stage)[side]
        return estimate, better.checked_against(estimate)

    branching = Branching(problem, side.end, job, seconds)
    if side is Side.UPPER and not found.value:
        # The bound is then unconverged until every other value is ruled out.
        branching.seconds = _WITH_NO_FAILURE
    split = partial(split_of, engine.chooses)
    enclosure = branching.of_failure(answer, side, found, optimum.values, split)
    requirement = job.requirement if side is Side.UPPER else None
    return from_both_sides(branching, enclosure, found, optimum, search_from, requirement)


def _as_precise_as_useful(job: Job, side: Side, optimum: Optimum) -> Job:
    """A lower bound whose search did not settle stays in doubt, however many samples it gets."""
    target = job.settings.target
    if side is Side.UPPER or not optimum.shortfall or not target or job.settings.samples:
        return job
    return job.to_precision(max(target, _WHEN_UNSETTLED))


def _of_one_box(
    engine: Engine, problem: Problem, sides: Sequence[Side], job: Job
) -> tuple[dict[Side, Estimate], dict[Side, Optimum]]:
    """With nothing random there is one box, and a parameter of the formula is one more side."""
    whole = problem.variant(relax=True, bisections=100 * problem.bisections)
    estimates = engine.probability(whole.at(), list(Side), job)
    optima = dict.fromkeys(Side, Optimum({}))
    # The envelope of a law may be wider than any one value of its parameters allows.
    if not problem.searched_variables or estimates[Side.LOWER].value == estimates[Side.UPPER].value:
        return estimates, optima
    for side in sides:

        def margin(values: ParameterValues, side: Side = side) -> float:
            return float(
                Event(problem.fixing(values), side, job.budget).margin(np.zeros((0, 1)))[0]
            )

        def loss(margin: float, side: Side = side) -> float:
            """On a scale of ratios, so that a descent goes on as the margin nears zero."""
            return side.end * math.asinh(min(max(margin, -1e100), 1e100) * 1e100)

        cube = Cube.of(problem, side.end)
        values = cube.held
        if cube.free:
            sketch = Sketch.of_values(engine, problem, side.end, cube, job)
            values = extreme(Exact(margin), sketch, cube, loss, job).values
        outer = estimates[side].value
        estimates |= engine.probability(problem.fixing(values), [side], job)
        # A point that fails, or a box that does not, proves its bound.
        shown = estimates[side].value == (side is Side.UPPER)
        optima[side] = Optimum(values, frozenset(() if shown else cube.free), outer=outer)
    return estimates, optima


def at_optimum(
    problem: Problem, side: Side, estimate: Estimate, optimum: Optimum, ceiling: float
) -> Estimate:
    """With what the search left open. `ceiling` is the most that the upper bound can be."""
    widened = Stop.BISECTIONS if estimate.doubt.undecided > _NEGLIGIBLE * estimate.value else None
    found = replace(
        estimate,
        ci=_widened(side, estimate, optimum, ceiling),
        shortfall=gravest(optimum.shortfall, estimate.shortfall, widened),
        impossible=estimate.impossible and not (optimum.shortfall or optimum.outer >= IMPOSSIBLE),
        attained_at=attained_at(problem, estimate, optimum.values),
    )
    if (
        side is Side.UPPER
        and not estimate.value
        and optimum.outer > found.ci[1]
        and problem.dimension
    ):
        unseen = SearchTrouble.NO_FAILURE if optimum.outer > NOTHING else None
        found = replace(found, ci=(0.0, optimum.outer), shortfall=found.shortfall or unseen)
    return at_most_outer(side, found, estimate, optimum)


def _widened(
    side: Side, estimate: Estimate, optimum: Optimum, ceiling: float
) -> tuple[float, float]:
    """A search can only fall short of the extreme; an undecided box can only overshoot it."""
    (low, high), undecided, slack = estimate.ci, estimate.doubt.undecided, optimum.slack
    if side is Side.UPPER:
        low *= max(1 - undecided / estimate.value, 0) if estimate.value else 1
        return low, 1.0 if math.isinf(slack) else min(high * (1 + 2 * slack), 1.0)
    if undecided:
        high = min(high * (1 + undecided / estimate.value), ceiling) if estimate.value else ceiling
    return low / (1 + 2 * slack), high
