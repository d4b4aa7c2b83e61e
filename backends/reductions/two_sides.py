"""Sets the two sides of a search against each other: a value that is attained, and an outer one.

Where branching comes upon a better point than the search did, the search starts again from there.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.estimate import NOTHING, Estimate
from imprel.backends.core.problem import ParameterValues, Side
from imprel.backends.core.result import is_well_beyond
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.base.enclosure import Enclosure
from imprel.backends.reductions.outer import Branching
from imprel.backends.reductions.search import Optimum, SearchTrouble

# About the seconds of branching for one bound, when no requirement waits on it.
BRANCHING_SECONDS = 0.4
_MOST_RESTARTS = 3


def from_both_sides(
    branching: Branching,
    enclosure: Enclosure,
    found: Estimate,
    optimum: Optimum,
    search_from: Callable[[ParameterValues], tuple[Estimate, Optimum]] | None = None,
    requirement: float | None = None,
) -> tuple[Estimate, Optimum]:
    """It branches for as long as it takes while only the outer bound is above a `requirement`."""
    sign, usual = enclosure.side.end, branching.seconds

    def is_done() -> bool:
        if requirement is not None and found.ci[1] <= requirement:
            branching.seconds = math.inf
            return _is_beaten(enclosure, found) or enclosure.high <= requirement
        branching.seconds = usual
        return _is_beaten(enclosure, found) or _is_closed(enclosure, found)

    for _ in range(_MOST_RESTARTS):
        branching.narrow(enclosure, is_done)
        if not (search_from and _is_beaten(enclosure, found)):
            break
        try:
            again = search_from(branching.attained(enclosure))
        except OutOfBudgetError:
            break
        if not (again[0].is_informed and sign * again[0].value > sign * found.value):
            break
        found, optimum = again
    if _is_beaten(enclosure, found):
        optimum = replace(optimum, slack=math.inf, shortfall=SearchTrouble.MISSED)
    elif branching.is_complete and _is_closed(enclosure, found):
        optimum = replace(optimum, shortfall=None)
    return found, replace(optimum, outer=_outer(enclosure), is_covered=branching.is_complete)


def at_most_outer(side: Side, widened: Estimate, found: Estimate, optimum: Optimum) -> Estimate:
    """What a search left open widens the interval that was `found`, up to the outer bound."""
    (low, high), outer = widened.ci, optimum.outer
    if optimum.is_covered and side is Side.UPPER:
        high = min(high, max(outer, found.ci[1]))
    elif optimum.is_covered:
        low = max(low, min(outer, found.ci[0]))
    return replace(widened, ci=(low, high), outer=outer)


def _outer(enclosure: Enclosure) -> float:
    return enclosure.high if enclosure.side is Side.UPPER else enclosure.low


def _is_closed(enclosure: Enclosure, found: Estimate) -> bool:
    outer, sign = _outer(enclosure), enclosure.side.end
    is_inside = sign * outer <= sign * found.ci[sign > 0]
    return is_inside or not is_well_beyond(outer, found.value, found.ci)


def _is_beaten(enclosure: Enclosure, found: Estimate) -> bool:
    """Whether some point is surely more extreme than what was found."""
    margin = DEFAULT_PRECISION * abs(found.value) + NOTHING
    if enclosure.side is Side.UPPER:
        return enclosure.low > found.ci[1] + margin
    return enclosure.high < found.ci[0] - margin
