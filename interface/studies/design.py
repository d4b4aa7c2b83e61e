"""The cheapest values of some constants for which every upper bound meets a requirement."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from imprel.answers.results import Result
from imprel.answers.studies import Design, Proposal
from imprel.backends.core.errors import UsageError
from imprel.backends.core.problem import Side
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.numerics.pattern_search import Point, scan_points
from imprel.backends.request import Request
from imprel.compiler.arrays import Floats
from imprel.recipe import Recipe
from imprel.studies.batch import Watcher, answer_all, require_budget, unwatched
from imprel.studies.cheapest import Margins, cheapest
from imprel.studies.design_space import Choice
from imprel.studies.design_trials import Brief, SearchInterruptedError, Trials, Values

# A design aims this many standard errors below the requirement, so that a check can say "met".
_CLEARANCE = 3.0
_MOST_CHECKS, _MOST_COMBINATIONS = 6, 10_000
# A curve has fewer points where each takes a search over parameters.
_CURVE_POINTS, _IF_SEARCHED = 9, 5


def _combinations(choices: Sequence[Choice]) -> Iterator[tuple[float | None, ...]]:
    """Of the stock sizes, with None for each range."""
    return itertools.product(*([None] if each.is_range else each.values for each in choices))


def _values(choices: Sequence[Choice], sizes: Sequence[float | None], point: Point) -> Values:
    shares = iter(point)
    return tuple(
        x.at(next(shares)) if size is None else size for x, size in zip(choices, sizes, strict=True)
    )


def _best(
    trials: Trials, side: Side, aims: Floats, near: Values | None, refused: Sequence[Values] = ()
) -> tuple[Values, bool]:
    """It starts from the design that is `near`, where that has the same stock sizes."""
    choices = trials.brief.choices
    ranges = sum(each.is_range for each in choices)
    corners = scan_points(ranges, 1) if ranges else [()]
    floors = {
        x: min(trials.cost(_values(choices, x, at)) for at in corners)
        for x in _combinations(choices)
    }
    ranked: list[tuple[bool, float, Values]] = []
    for sizes in sorted(floors, key=floors.__getitem__):
        if ranked and not min(ranked)[0] and min(ranked)[1] <= floors[sizes]:
            break

        def cost(point: Point, sizes: Sequence[float | None] = sizes) -> float:
            return trials.cost(_values(choices, sizes, point))

        def margin(
            point: Point, limit: int, rough: bool, sizes: Sequence[float | None] = sizes
        ) -> float:
            return trials.margin(_values(choices, sizes, point), limit, side, aims[limit], rough)

        quick_cost, windows = trials.over_ranges(sizes, side) or (cost, lambda *_: [])
        margins = Margins(margin, len(aims), trials.slopes.get(sizes, {}))
        start = None
        if near and all(size in (None, x) for size, x in zip(sizes, near, strict=True)):
            start = tuple(x.share(at) for x, at in zip(choices, near, strict=True) if x.is_range)
        point, feasible = cheapest(quick_cost, margins, windows, ranges, start)
        trials.slopes[sizes] = margins.slopes
        values = _values(choices, sizes, point)
        feasible &= values not in refused
        ranked.append((not feasible, cost(point) if feasible else -margins.least(point), values))
    return min(ranked)[2], not min(ranked)[0]


def _checked(trials: Trials, request: Request) -> tuple[Values, list[Result], bool]:
    """The best design, its checks on fresh random numbers, and whether they are all met."""
    brief, seed = trials.brief, request.settings.seed
    choices, max_pf = brief.choices, brief.max_pf
    # An approximation cannot say "met", so its design is checked by the default method.
    checker = "auto" if request.backend.approximate else brief.backend
    clearance = min(_CLEARANCE * (request.settings.precision or _usual(request)), 0.5)
    is_stock = not any(each.is_range for each in choices)
    aims = np.full(len(brief.limits), max_pf * (1 - clearance * (not is_stock)))
    refused: list[Values] = []
    for attempt in range(1, _MOST_CHECKS + 1):
        values, feasible = _best(
            trials, Side.UPPER, aims, refused[-1] if refused else None, refused
        )
        fresh = {**trials.options, "seed": seed + attempt}
        checks = answer_all(trials.requests(values, checker, fresh), trials.watcher, max_pf)
        met = len(checks) == len(aims) and all(each._typed.verdict for each in checks)
        if met or not feasible or checks[-1]._typed.interrupted:
            break
        refused.append(values)
        if not is_stock:
            # Each limit state that failed its check aims lower, by as much as it missed.
            excess = np.array([min(x.upper.outer, 2 * x.upper.ci[1]) for x in checks]) / max_pf
            chances = [trials.chance(values, at, Side.UPPER, True) for at in range(len(aims))]
            seen = np.clip(chances, aims / 2, aims)
            aims = np.where(excess > 1, seen / np.maximum(excess, 1) * (1 - clearance), aims)
    return values, checks, met


def design(
    recipe: Recipe, brief: Brief, options: Mapping[str, Any], watcher: Watcher = unwatched
) -> Design:
    choices, max_pf = brief.choices, brief.max_pf
    if both := [each.name for each in choices if each.name in recipe.overrides]:
        raise UsageError(f"`{both[0]}` is both set and varied")
    if math.prod(1 if each.is_range else len(each.values) for each in choices) > _MOST_COMBINATIONS:
        raise UsageError(f"there are more than {_MOST_COMBINATIONS:,} combinations of sizes")
    trials = Trials(recipe, brief, options, watcher)
    first = tuple(each.values[-1] for each in choices)
    trials.cost(first)  # raises if the objective is no cost
    request = trials.requests(first, brief.backend, options)[0]
    require_budget(request, "a design")
    trials.options = {**options, "seed": request.settings.seed}
    checks: list[Result] = []
    hopeful, possible, met = first, False, False
    try:
        values, checks, met = _checked(trials, request)
        hopeful, possible = _best(trials, Side.LOWER, np.full(len(brief.limits), max_pf), values)
        curve = _curve(trials, values, _IF_SEARCHED if request.problem.searched else _CURVE_POINTS)
    except SearchInterruptedError:
        if not checks:
            if (best := trials.best_so_far()) is None:
                raise
            values = best
        curve = _curve(trials, values, 0)
    model = trials.recipe_at(values)

    def proposal(values: Values) -> Proposal:
        return Proposal(
            {x.name: v for x, v in zip(choices, values, strict=True)},
            brief.sign * trials.cost(values),
        )

    units = {each.name: each.unit.strip("{}") or model.quantity(each.name).unit for each in choices}
    return Design(
        found=met,
        values=proposal(values).values,
        cost=proposal(values).cost,
        objective=brief.objective,
        units=units,
        cost_unit=model.quantity(brief.objective).unit,
        optimistic=proposal(hopeful) if possible else None,
        results=tuple(checks),
        curve=curve,
    )


def _usual(request: Request) -> float:
    """A surrogate is seldom known to better than a few per cent."""
    return DEFAULT_PRECISION * (5 if request.problem.externs else 1)


def _curve(trials: Trials, values: Values, count: int) -> tuple[tuple[float, float, float], ...]:
    """Along the first constant: the greatest lower and upper bounds of the limit states.

    With a count of 0, it has only the designs that have been tried.
    """
    first = trials.brief.choices[0]
    shares = np.linspace(0, 1, count).tolist()
    along = (
        map(first.at, shares)
        if first.is_range
        else first.values[:: math.ceil(len(first.values) / 25)]
    )
    line = {each[0] for each in trials.designs() if each[1:] == values[1:]}
    line |= set() if trials.recipe.ir.externs or not count else {*along, values[0]}
    return tuple(
        (
            at,
            trials.worst((at, *values[1:]), Side.LOWER),
            trials.worst((at, *values[1:]), Side.UPPER),
        )
        for at in sorted(line)
    )


def brief_of(
    choices: Sequence[Choice],
    minimise: str | None,
    maximise: str | None,
    max_pf: float,
    limits: Sequence[str | None],
    backend: str | None,
) -> Brief:
    if (objective := minimise or maximise) is None or (minimise and maximise):
        raise UsageError("give one of `minimise` and `maximise`, with the name of a quantity")
    return Brief(choices, objective, 1 if minimise else -1, max_pf, limits, backend)
