"""The parameter values at which a mean may be least or greatest."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from imprel.backends.core.boxes import GUIDE, End
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import Instance, ParameterValues, Problem, Side
from imprel.backends.core.query import passing, side_of
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.base.engine import Engine
from imprel.backends.engines.base.landscape import Cube, Landscape
from imprel.backends.engines.base.outcomes import unbounded
from imprel.backends.reductions.parameters import checked, find_optimum
from imprel.backends.reductions.search import Optimum, Unknowns, extreme
from imprel.backends.reductions.sketch import Sketch

# The plain half of a search's sample holds only a few outcomes that are rarer than this.
_RARE = 2e-3


def candidates(
    engine: Engine, problem: Problem, side: Side, job: Job, starts: Sequence[ParameterValues] = ()
) -> list[Optimum]:
    """The search's own extreme, and then those of the rare outcomes that bear on the mean.

    A sample of rare outcomes is right only near the values that it was fitted to, and undercounts
    them elsewhere. So their probability is searched too, as that of a failure is.
    """
    end, job = End(-side.end), job.for_a_search()
    unknowns = Unknowns.of(problem, end)
    if not (cube := unknowns.cube).free:
        return [unknowns.restored(Optimum(cube.held))]
    landscape = engine.guide.mean_landscape(unknowns.problem, side, job)
    try:
        floor = _floor(unknowns.problem.fixing(cube.values(cube.centre)), end, job)
    except OutOfBudgetError as error:
        return [unknowns.restored(Optimum.cut_short(cube.values(cube.centre), cube, error.cause))]
    sketch = Sketch.of_values(engine.guide, unknowns.problem, end, cube, job)
    starts = list(map(unknowns.merging.merge, starts))
    own = extreme(landscape, sketch, cube, lambda x: end * math.asinh(x / floor), job, starts)
    found = [own]
    rare_outcomes = landscape.rare_outcomes(own.values) if math.isfinite(own.value) else ()
    for outward in (1, -1) if own.slack < math.inf else ():
        rungs = [x for x in rare_outcomes if x.outward == outward and x.chance < _RARE]
        if (size := sum(each.size for each in rungs)) > DEFAULT_PRECISION / 2 * abs(own.value):
            chief, bound = max(rungs, key=lambda each: each.size), side_of(end, outward)
            event = passing(unknowns.problem, outward, chief.middle)
            rare = find_optimum(engine, event, bound, job.stage(f"rung {outward}", 0.7))
            rare = checked(engine, rare, event, bound, job.stage(f"check {outward}", 0.5))
            with suppress(OutOfBudgetError):
                found += _moved_to(landscape, cube, own, rare)
            share = size / max(abs(own.value), size)
            found = [_in_doubt(each, rare, bound, share, job) for each in found]
    digits = 6 if sketch.has_peaks else 2
    distinct = {tuple(np.round(cube.point(each.values), digits)): each for each in found[::-1]}
    return [unknowns.restored(replace(each, scale=floor)) for each in distinct.values()]


def _floor(instance: Instance, end: End, job: Job) -> float:
    """A mean that cancels to zero has no relative change, so the size of the values stands in."""
    count = int(np.clip(job.budget.room / instance.calls_per_box / 2000, 4, 256))
    normals = job.stream.branch("floor").generator().standard_normal((instance.dimension, count))
    values = unbounded(instance.charged(normals, end, GUIDE, job.budget).attained)
    if not (values := values[np.isfinite(values)]).size:
        return 1.0
    up, down = np.maximum(values, 0).mean(), np.maximum(-values, 0).mean()
    return float(max(0.2 * min(up, down), 1e-6 * (up + down), 1e-100))


def _moved_to(landscape: Landscape, cube: Cube, own: Optimum, rare: Optimum) -> list[Optimum]:
    """Two more candidates, with parameters moved to where the rare outcomes are extreme.

    The first moves only those that have no effect on the common outcomes. The second moves all.
    """
    moved = {index: rare.values[index] for index in cube.free if index in rare.values}
    body = landscape.without_rare_outcomes()
    before = body(own.values)
    unfelt = {i: x for i, x in moved.items() if body({**own.values, i: x}) == before}
    return [replace(own, values={**own.values, **each}) for each in (unfelt, moved)]


def _in_doubt(found: Optimum, rare: Optimum, side: Side, share: float, job: Job) -> Optimum:
    """With what the search of a rung left open, for the `share` of the mean that it bears."""
    if not rare.shortfall:
        return found
    # An interval takes twice the slack, and a probability can fall no further than to zero.
    slack = share * (min(rare.slack, 0.5) if side is Side.LOWER else rare.slack)
    matters = side is Side.UPPER or slack > (job.settings.target or DEFAULT_PRECISION)
    shortfall = found.shortfall or (rare.shortfall if matters else None)
    return replace(found, slack=found.slack + slack, shortfall=shortfall)
