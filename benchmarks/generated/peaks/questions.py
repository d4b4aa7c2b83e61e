"""The questions that are put to a demand. Each function aims at a target probability."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import brentq

from benchmarks.generated import distributions, systems
from benchmarks.generated.draft import Draft, Measure, Unsuitable
from benchmarks.generated.numerics import Array, rounded
from benchmarks.generated.peaks import terms
from benchmarks.generated.peaks.demands import Aim, Demand, draw_demand
from benchmarks.generated.peaks.landscapes import draw_landscape
from benchmarks.generated.peaks.terms import DIP, PEAK, Landscape, Spot
from benchmarks.generated.quantities import LOWER, UPPER
from benchmarks.generated.truth import Truth, failure

# The extreme of these is chosen once for all outcomes, so their bounds cannot be averaged over a
# scatter. Their tails are too wide for the least probabilities, too.
CHOSEN = ("moments", "unknown_copula")
# A peak or a dip must move its bound by this factor from the best corner of the parameters.
PROMINENCE = 1.25

# Takes a side, and whether to keep to the corners. It gives the bound, and where it is attained.
Search = Callable[[int, bool], tuple[float, Spot]]


@dataclass(frozen=True)
class Bounds:
    values: Array
    attained_at: tuple[dict[str, float], ...]


def bounds_of(search: Search, signs: Sequence[int]) -> Bounds:
    (lower, bottom), (upper, top) = search(LOWER, False), search(UPPER, False)
    if PEAK in signs and not upper > PROMINENCE * search(UPPER, True)[0]:
        raise Unsuitable
    if DIP in signs and not 1e-12 < lower < search(LOWER, True)[0] / PROMINENCE:
        raise Unsuitable
    return Bounds(np.array([lower, upper]), (bottom.at, top.at))


def mean_search(landscape: Landscape, answer: Callable[..., Array]) -> Search:
    def search(side: int, cornered: bool) -> tuple[float, Spot]:
        one_side = partial(answer, side=side)
        spot = landscape.extreme(one_side, side, cornered)
        return spot.mean(one_side), spot

    return search


def level_at(demand: Demand, spot: Spot, side: int, probability: float) -> float:
    def excess(log_level: float) -> float:
        tail = spot.mean(partial(demand.exceedance, np.exp(log_level), side=side))
        return np.log(max(tail, 1e-300) / probability)

    if not excess(-1) > 0 > excess(20):
        raise Unsuitable
    return float(np.exp(brentq(excess, -1, 20, xtol=1e-10)))


def quantile_search(landscape: Landscape, demand: Demand, tail: float) -> Search:
    def search(side: int, cornered: bool) -> tuple[float, Spot]:
        spot = landscape.extreme(np.positive, side, cornered)
        level = level_at(demand, spot, side, tail)
        # The spot that is extreme at this level has a quantile at least as extreme.
        for _ in range(8):
            answer = partial(demand.exceedance, level, side=side)
            spot = landscape.extreme(answer, side, cornered)
            if abs(spot.mean(answer) / tail - 1) < 1e-6:
                return level, spot
            level = level_at(demand, spot, side, tail)
        raise Unsuitable

    return search


def draw_signs(draft: Draft) -> Sequence[int]:
    signs = draft.pick([(PEAK,)] * 6 + [(DIP,), (PEAK, DIP)])
    if DIP in signs:
        draft.kinds.add("dip")
    return signs


def draw_terrain(draft: Draft, count: int, signs: Sequence[int]) -> Landscape:
    scatters = draft.imprecision not in CHOSEN and DIP not in signs and draft.chance(0.35)
    return draw_landscape(draft, count, signs, terms.scattered if scatters else terms.curve)


def tail(
    draft: Draft, measure: Measure, count: int, target: float, signs: Sequence[int]
) -> tuple[str, float, Bounds]:
    """A demand, a level, and the bounds on the probability that the demand passes it."""
    if draft.imprecision in CHOSEN:
        target = max(target, target**0.5 / 10)
    # A lower bound that is far below the upper one need not be found.
    triplings = draft.uniform(2, 6) if DIP in signs else draft.log_uniform(3, 30)
    landscape = draw_terrain(draft, count, signs)
    demand = draw_demand(draft, measure, landscape, Aim(target, triplings))
    top = landscape.extreme(np.positive, UPPER, False)
    level = rounded(level_at(demand, top, UPPER, target), 6)
    bounds = bounds_of(mean_search(landscape, partial(demand.exceedance, level)), signs)
    if bounds.values[UPPER] > 3e-2:
        raise Unsuitable
    return demand.expression, level, bounds


def peak_failure(draft: Draft, target: float) -> Truth:
    measure = draft.measure()
    text, level, bounds = tail(draft, measure, draft.parameters, target, draw_signs(draft))
    truth = failure(draft, draft.component(f"{measure.text(level)} - {text}"), bounds.values)
    return replace(truth, attained_at=bounds.attained_at)


def peak_series(draft: Draft, target: float) -> Truth:
    """Independent parts, each with parameters of its own."""
    count = min(draft.pick([2, 2, 3, 4, 6]), draft.parameters)
    if count == 1:
        return peak_failure(draft, target)
    signs, margins, found = draw_signs(draft), [], []
    for share in np.array_split(range(draft.parameters), count):
        measure, aim = draft.measure(), target / count * draft.log_uniform(0.5, 2)
        text, level, bounds = tail(draft, measure, len(share), aim, signs)
        margins.append(draft.component(f"{measure.text(level)} - {text}"))
        found.append(bounds)
        if draft.imprecision in CHOSEN:
            draft.imprecision, target = "precise", bounds.values[UPPER] * count
    limit = systems.gate(draft, 1, count, draft.listed(margins))
    truth = failure(draft, limit, systems.at_least(1, [each.values for each in found]))
    attained_at = tuple(
        {name: value for each in found for name, value in each.attained_at[side].items()}
        for side in (LOWER, UPPER)
    )
    return replace(truth, attained_at=attained_at)


def peak_value(draft: Draft, target: float) -> Truth:
    """The exceedance of a demand, or the cdf of what it leaves of a capacity."""
    measure = draft.measure()
    text, level, bounds = tail(draft, measure, draft.parameters, target, draw_signs(draft))
    question = draft.pick(["exceedance", "cdf"])
    if question == "cdf":
        capacity = rounded(level * draft.uniform(1.2, 2))
        text, level = f"{measure.text(capacity)} - {text}", capacity - level
    distributions.define(draft, measure, text)
    lower, upper = map(float, bounds.values)
    return Truth(question, lower, upper, level * measure.size, attained_at=bounds.attained_at)


def peak_quantile(draft: Draft, target: float) -> Truth:
    measure, signs = draft.measure(), draw_signs(draft)
    beyond = draft.pick([0.1, 0.05, 0.01, 1e-3, *([] if draft.imprecision in CHOSEN else [1e-6])])
    landscape = draw_terrain(draft, draft.parameters, signs)
    demand = draw_demand(draft, measure, landscape, Aim(beyond))
    bounds = bounds_of(quantile_search(landscape, demand, beyond), signs)
    distributions.define(draft, measure, demand.expression)
    lower, upper = map(float, bounds.values * measure.size)
    return Truth("quantile", lower, upper, 1 - beyond, measure.size, 0, bounds.attained_at)


def mean_of(draft: Draft, landscape: Landscape, signs: Sequence[int], aim: Aim) -> Truth:
    measure = draft.measure()
    demand = draw_demand(draft, measure, landscape, aim)
    # A factor would lower a negative mean, and one near zero has no relative error.
    if demand.mean(np.zeros(1), LOWER)[0] < 0.5:
        raise Unsuitable
    bounds = bounds_of(mean_search(landscape, demand.mean), signs)
    truth = distributions.mean(draft, measure, demand.expression, list(bounds.values))
    return replace(truth, attained_at=bounds.attained_at)


def peak_mean(draft: Draft, target: float) -> Truth:
    signs = draw_signs(draft)
    return mean_of(draft, draw_terrain(draft, draft.parameters, signs), signs, Aim(0.4))


def scattered_mean(draft: Draft, target: float) -> Truth:
    """Every peak has a scatter of its own, which only a mean keeps separable."""
    landscape = draw_landscape(draft, draft.parameters, [PEAK], terms.averaged)
    return mean_of(draft, landscape, [PEAK], Aim(0.4, linear=True))


def peak_loss(draft: Draft, target: float) -> Truth:
    """A running cost, and a loss on failure that only a peak makes likely enough to matter."""
    measure, money = draft.measure(), draft.measure()
    text, level, bounds = tail(draft, measure, draft.parameters, max(target, 1e-7), [PEAK])
    loss = rounded(draft.log_uniform(1, 10) / bounds.values[UPPER], 2)
    cost = f"{money.text(1)} + if({text} > {measure.text(level)}, {money.text(loss)}, 0)"
    truth = distributions.mean(draft, money, cost, list(1 + loss * bounds.values))
    return replace(truth, attained_at=bounds.attained_at)
