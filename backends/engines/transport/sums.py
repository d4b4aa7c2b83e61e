"""A limit state that is a sum of terms, each of one random variable."""

import math
from collections import Counter
from collections.abc import Callable, Collection

from imprel.backends.core.estimate import NOTHING, Estimate, Job, between
from imprel.backends.core.problem import Instance, Side
from imprel.backends.engines.transport.dual_bound import dual_bound
from imprel.backends.engines.transport.rearrangement import Rearrangement
from imprel.backends.engines.transport.terms import marginals_of, terms_by_variables

_METHOD = "the rearrangement algorithm and a dual bound"
_UNKNOWN = between(0.0, 1.0, "")


def of_sum(
    instance: Instance, members: Collection[int], side: Side, width: float, job: Job
) -> Estimate:
    """The lower bound is 1 less the greatest chance of survival."""
    problem = instance.problem
    terms = [] if problem.externs else terms_by_variables(problem)
    if not terms or any(each.dimension > 1 for each in terms):
        return _UNKNOWN
    if not (marginals := marginals_of(terms, instance, side.end, job.budget)):
        return _UNKNOWN
    inner, outer = ([each for each in laws if len(each.values) > 1] for laws in marginals)
    if not outer:
        # The random terms cancel.
        return _UNKNOWN
    shifts = [
        sum(float(x.values[0]) * x.copies for x in laws if len(x.values) == 1) for laws in marginals
    ]
    safe = dual_bound(outer, shifts[1])[side is Side.LOWER]
    uses = Counter(node for each in terms for node in each.sets)
    ways = dict(zip(problem.inputs, problem.range.directions, strict=True))
    tied = any(count > 1 and not ways[node] for node, count in uses.items())
    if tied or any(index not in members for each in terms for index in each.axes):
        # The terms cannot then be coupled at will, so only the safe side holds.
        return between(float(side is Side.LOWER), safe, "a dual bound")
    search = Rearrangement(inner, shifts[0], job.stream.generator(), job.budget)
    if side is Side.UPPER:
        attained = _nearest(search.reaches, safe, safe * 1e-4, width) or 0.0
    else:
        attained = _nearest(search.misses_only, max(safe, NOTHING / 2), 1.0, width) or 1.0
    return between(attained, safe, _METHOD)


def _nearest(
    is_attained: Callable[[float], bool], start: float, limit: float, width: float
) -> float | None:
    """By growing steps in the logarithm, and then by halving."""
    if not start > 0:
        return None
    reach = math.log(limit / start)
    missed, step = 0.0, width / 8
    while not is_attained(start * math.exp(math.copysign(min(step, abs(reach)), reach))):
        if step >= abs(reach):
            return None
        missed, step = step, 4 * step
    step = min(step, abs(reach))
    while step - missed > max(width / 4, min(step / 8, 0.1)):
        middle = missed / 2 + step / 2
        found = is_attained(start * math.exp(math.copysign(middle, reach)))
        missed, step = (missed, middle) if found else (middle, step)
    return start * math.exp(math.copysign(step, reach))
