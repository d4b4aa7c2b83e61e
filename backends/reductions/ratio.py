"""A probability given observations, as A/(A + B): the weight in an event, and that outside it.

The two parts are estimated apart. So their errors are independent, and the correlation between the
numerator and the denominator is allowed for exactly.
"""

import math

from scipy import special

from imprel.backends.core.errors import Reason, Shortfall
from imprel.backends.core.estimate import NOTHING, Doubt, Estimate, Scaled
from imprel.backends.core.problem import Side
from imprel.backends.core.result import History
from imprel.backends.numerics.intervals import NORMAL_95


class _Unseen(Reason):
    PART = "no outcome was found on one side of the limit, and none is ruled out"


def share(inside: float, outside: float, side: Side) -> float:
    """From logarithms. With no weight on either side, the event happens if it can.

    For the lower bound the weight outside is the greatest there can be. If that is none, every
    outcome that fits the observations is in the event. The upper bound is the mirror of that.
    """
    if inside == outside and math.isinf(inside):
        return float((side is Side.LOWER) == (inside < 0))
    return float(special.expit(inside - outside))


def ratio(inside: Scaled, outside: Scaled, side: Side, target: float | None) -> Estimate:
    first, second = inside.estimate, outside.estimate
    logs = inside.log(first.value), outside.log(second.value)
    value = share(*logs, side)
    ends = []
    for end, sign in ((0, -1), (1, 1)):
        # Where a part is proved to be nothing, its interval only ends at the edge of the floats.
        moved = tuple(
            each.log(0.0 if each.estimate.impossible else each.estimate.ci[at])
            for each, at in ((inside, end), (outside, 1 - end))
        )
        steps = [abs(a - b) for a, b in zip(moved, logs, strict=True)]
        if all(map(math.isfinite, steps)) and not (first.shortfall or second.shortfall):
            total = math.hypot(*steps) if first.sampled or second.sampled else sum(steps)
            ends.append(float(special.expit(logs[0] - logs[1] + sign * total)))
        elif moved[0] == moved[1] == -math.inf:
            ends.append(value if (first, second)[1 - end].impossible else float(end))
        else:
            ends.append(share(moved[0], moved[1], side))
    low, high = min(ends[0], value), max(ends[1], value)
    errors = (each.relative_error if each.value else 0.0 for each in (first, second))
    error = value * (1 - value) * math.hypot(*errors)
    informed = first.is_informed and second.is_informed
    return Estimate(
        value,
        (low, high),
        error if informed else math.inf,
        f"a ratio, with the weight of failure from {first.method}",
        _shortfall(first, second, value, (low, high), target),
        _doubt(inside, outside),
        impossible=first.impossible and not value,
        sampled=first.sampled or second.sampled,
        figures=tuple(each for each in first.figures if not isinstance(each, History)),
        design_points=first.design_points,
    )


def _shortfall(
    first: Estimate, second: Estimate, value: float, ci: tuple[float, float], target: float | None
) -> Shortfall | None:
    """A part that fell short matters only if it leaves the ratio in doubt."""
    if not (first.is_informed or second.is_informed):
        # An approximation has no interval to go by.
        return first.shortfall or second.shortfall
    width, reasons = ci[1] - ci[0], [x.shortfall for x in (first, second) if x.shortfall]
    # Whatever a part missed can only make it larger, so it would take a vast error to matter.
    if width <= NOTHING or (value > 1 - 1e-6 and width < 1e-6):
        return None
    if unquantified := [each for each in reasons if each.unquantified]:
        return unquantified[0]
    if width <= 2.5 * NORMAL_95 * (target or 0.0) * value:
        return None
    return reasons[0] if reasons else None if first.value and second.value else _Unseen.PART


def _doubt(inside: Scaled, outside: Scaled) -> Doubt:
    """As a share of the whole weight."""
    parts = (inside, outside)
    whole = max(each.log(each.estimate.value) for each in parts)
    most = max(parts, key=lambda each: each.log(each.estimate.doubt.undefined))
    if not (undefined := most.estimate.doubt.undefined):
        return Doubt()
    total = (
        sum(math.exp(x.log(x.estimate.value) - whole) for x in parts) if whole > -math.inf else 0
    )
    found = math.exp(min(most.log(undefined) - whole, 0)) / total if total else 1.0
    return Doubt(found, 0.0, most.estimate.doubt.witness)
