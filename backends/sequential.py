"""Solves at ever tighter precision, until a requirement can be decided.

Each look has fresh random numbers. Look k may err with 1/2^k of the chance that a 95% interval
has, so all of them together give a wrong verdict no more often than a single one would.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist

from imprel.backends.core.errors import Shortfall, Stop
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.findings import BoundFindings, bounds_of, is_unquantified, reconciled
from imprel.backends.core.problem import Side
from imprel.backends.core.result import Figures, is_well_beyond
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.numerics.intervals import NORMAL_95, TAIL

# A count has an exact interval, so it can start from about ten failures.
_FIRST_PRECISION, _FIRST_FOR_COUNTS = 0.1, 0.3
# Each look costs 4 to 16 times the last, so the earlier ones add little and none overshoots far.
_LEAST_STEP, _MOST_STEP = 0.25, 0.5
# The next interval is to span this share of the distance to the requirement, which is uncertain.
_AIM = 0.6
# An interval that keeps this share of its width does not depend on the precision.
_STALLED = 0.8
# Below this relative error an answer is exact, and only rounding is left.
_EXACT = 1e-9
_OUT_OF_BUDGET = (Stop.TIME, Stop.CALLS, Stop.INTERRUPTED)


@dataclass(frozen=True)
class _Looks(Figures):
    looks: int
    # Whether the last of them could decide.
    decided: bool


def until_decided(
    solve: Callable[[Job], BoundFindings], job: Job, max_pf: float, *, counting: bool
) -> BoundFindings:
    asked = job.settings.precision
    precision = asked or (_FIRST_FOR_COUNTS if counting else _FIRST_PRECISION)
    earlier: BoundFindings | None = None
    look = 0
    while True:
        look += 1
        # However rare failure is, this many samples reach the precision at the requirement.
        enough = math.ceil(min(1 / max_pf / precision**2, 1e15)) if counting and not asked else None
        settings = replace(job.settings, precision=precision, samples=enough)
        found = solve(replace(job.stage(f"look {look}"), settings=settings))
        widen = partial(_widened, look=look, capped=bool(enough))
        found = replace(found, estimates={side: widen(x) for side, x in found.estimates.items()})
        sides = _in_doubt(found, max_pf)
        if not sides:
            return _ended(found, look, decided=True)
        doubtful = [found.estimates[side] for side in sides]
        shortfalls = [each.shortfall for each in doubtful if each.shortfall]
        spent = next((each for each in shortfalls if each in _OUT_OF_BUDGET), None)
        if job.budget.deadline.passed or job.budget.room < 1:
            spent = job.budget.cause
        if _is_left_to_branching(found, max_pf):
            return _ended(found, look, decided=False)
        kept = _width(found, sides) / _width(earlier, sides) if earlier else 0.0
        # A coarse look may fall short, or stall, where the usual precision would not.
        thorough = precision <= DEFAULT_PRECISION or not any(x.sampled for x in doubtful)
        precision = min(_next_precision(each, precision, max_pf) for each in doubtful)
        if spent or precision < _EXACT or (thorough and (shortfalls or kept > _STALLED)):
            best = earlier if earlier and kept > 1 and not is_unquantified(found) else found
            return _ended(_cut_short(best, sides, spent), look, decided=False)
        earlier = found


def _widened(estimate: Estimate, look: int, *, capped: bool) -> Estimate:
    """With the interval that this look's share of the error allows.

    A count that is `capped` at what the requirement needs has not fallen short by stopping there.
    """
    if capped and estimate.shortfall is Stop.SAMPLES:
        estimate = replace(estimate, shortfall=None)
    if estimate.impossible or not estimate.sampled:
        return estimate
    tail, value = TAIL / 2**look, estimate.value
    normal, poisson = -NormalDist().inv_cdf(tail) / NORMAL_95, math.log(tail) / math.log(TAIL)

    def further(end: float) -> float:
        """An interval as wide as its value rests on a few samples, and has a longer tail."""
        reach, size = 2 * abs(end - value), min(value, 1 - value)
        skew = reach / size if reach < size else 1.0
        return min(max(value + (end - value) * (normal + skew * (poisson - normal)), 0.0), 1.0)

    return replace(estimate, ci=(further(estimate.ci[0]), further(estimate.ci[1])))


def _in_doubt(found: BoundFindings, max_pf: float) -> list[Side]:
    """The bounds that may lie on either side of the requirement, unless the other decides."""
    found = reconciled(found)
    bounds = bounds_of(found)
    lower, upper = (each.ci for each in bounds)
    if upper[1] <= max_pf:
        return [Side.UPPER] if is_unquantified(found) or bounds[1].outer > max_pf else []
    if lower[0] > max_pf:
        return []
    return [Side.LOWER] * (lower[1] > max_pf) + [Side.UPPER] * (upper[0] <= max_pf)


def _is_left_to_branching(found: BoundFindings, max_pf: float) -> bool:
    """Whether only the outer bound is in the way, which has had all the work that it can get."""
    upper = bounds_of(found)[1]
    return upper.ci[1] <= max_pf < upper.outer and is_well_beyond(
        upper.outer, upper.value, upper.ci
    )


def _width(found: BoundFindings, sides: list[Side]) -> float:
    intervals = (found.estimates[side].ci for side in sides)
    return max(sum(high - low for low, high in intervals), math.ulp(0.0))


def _next_precision(estimate: Estimate, precision: float, max_pf: float) -> float:
    """From the error that was reached, which is often far below the one that was asked."""
    value, reach = estimate.value, (estimate.ci[1] - estimate.ci[0]) / 2
    if not (value > 0 and reach > 0):
        return precision * _LEAST_STEP
    step = min(max(_AIM * abs(value - max_pf) / reach, _LEAST_STEP), _MOST_STEP)
    return step * min(precision, (estimate.standard_error or reach) / value)


def _cut_short(found: BoundFindings, sides: list[Side], cause: Shortfall | None) -> BoundFindings:
    estimates = dict(found.estimates)
    for side in sides:
        estimates[side] = replace(estimates[side], shortfall=estimates[side].shortfall or cause)
    return replace(found, estimates=estimates)


def _ended(found: BoundFindings, looks: int, *, decided: bool) -> BoundFindings:
    ending = (
        "as soon as the requirement could be decided"
        if decided
        else "since it could narrow the intervals no further"
    )
    sentence = f"It stopped at look {looks}, {ending}."
    if any(each.sampled and not each.impossible for each in found.estimates.values()):
        sentence += " The intervals are widened to allow for repeated looks."
    figures = (*found.figures, _Looks(looks, decided))
    return replace(found, method=[*found.method, sentence], figures=figures)
