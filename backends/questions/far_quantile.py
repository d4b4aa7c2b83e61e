"""A quantile that no sample gives: its root and a search over parameters take turns.

The probability beyond a value is estimated as that of failure is, so it finds the same modes.
"""

import math
from dataclasses import dataclass, replace

from imprel.backends.core.boxes import End
from imprel.backends.core.errors import Shortfall, Stop
from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import ParameterValues
from imprel.backends.core.query import Solver, beyond, side_of
from imprel.backends.core.result import Bound, value_bound
from imprel.backends.questions.quantile import Curve, Root, points_at
from imprel.backends.questions.solvers import Queries
from imprel.backends.reductions.search import Optimum, SearchTrouble

# Each search moves the root, and a search at the new root seldom finds better parameter values.
_MOST_SEARCHES = 4
# The width of a probability that is wanted only to tell on which side of another it lies.
_ROUGH = 0.2


@dataclass(frozen=True)
class FarQuantile:
    bound: Bound
    shortfall: Shortfall | None
    # At the values of the parameters at which it is reached.
    curve: Curve


def is_confirmed(
    solver: Solver, guess: Bound, values: ParameterValues, probability: float, end: End, job: Job
) -> bool:
    """Levels can lead away from a region, and their quantile then lies too near the body."""
    outward = 1 if probability > 0.5 else -1
    if not math.isfinite(outer := guess.ci[outward > 0]):
        return False
    point = points_at(solver, outer, outward, [end], job, width=_ROUGH, pinned=values)[end]
    return point.estimate.ci[0] <= min(probability, 1 - probability)


def far_quantile(
    solver: Queries, curve: Curve, probability: float, job: Job, guess: float | None = None
) -> FarQuantile:
    """From a curve that is pinned at a first guess of the parameters, and one of the quantile."""
    problem, outward, end = solver.problem, 1 if probability > 0.5 else -1, curve.end
    values = curve.pinned or {}
    side, optimum, tail = side_of(end, outward), Optimum(values), min(probability, 1 - probability)
    for round_ in range(_MOST_SEARCHES + 1):
        stage = job.stage(f"root {round_}", 0.5 if problem.searched else 1.0)
        root = Root(curve, probability).close(stage, guess)
        guess = (found := root.bound(guess)).value
        if isinstance(root.shortfall, Stop) or not problem.searched or not math.isfinite(guess):
            break
        if round_ == _MOST_SEARCHES:
            optimum = replace(optimum, slack=math.inf, shortfall=SearchTrouble.UNSETTLED)
            break
        # At a jump of the CDF, only the side of it that could move the root shows a gain.
        edge = root.ends[end is End.GREATEST]
        edge = edge if math.isfinite(edge) else guess
        optimum = solver.optimum(
            beyond(problem, edge, outward), side, job.stage(f"search {round_}", 0.6)
        )
        if optimum.shortfall or all(optimum.values[at] == values[at] for at in problem.searched):
            break
        stage = job.stage(f"there {round_}", 0.3)
        there = points_at(solver, edge, outward, [end], stage, pinned=optimum.values)[end]
        if side.end * (there.estimate.value - tail) <= 0:
            break
        values = optimum.values
        curve = replace(curve, pinned=values, points={edge: there})
    gain = math.inf if math.isinf(optimum.slack) else 2 * optimum.slack * root.per_share
    low, high = root.ends
    ci = (low - gain, high) if end is End.LEAST else (low, high + gain)
    attained = {**(found.attained_at or {}), **(problem.named(values) or {})}
    bound = value_bound(found.value, ci, attained or None)
    return FarQuantile(bound, root.shortfall or optimum.shortfall, curve)
