"""The cheapest values of some constants for which every upper bound meets a requirement."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from imprel.answers.results import Result
from imprel.answers.studies import Design, Proposal
from imprel.backends.core.errors import RunError, UsageError
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.numerics.pattern_search import Point, scan_points
from imprel.backends.request import Request
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.operations import Op
from imprel.recipe import Recipe
from imprel.studies.batch import Watcher, answer, answer_all, require_budget, unwatched
from imprel.studies.cheapest import cheapest
from imprel.studies.design_space import Choice

Values = tuple[float, ...]

# A design aims this many standard errors below the requirement, so that a check can say "met".
_CLEARANCE = 3.0
_ROUGH_PRECISION, _ROUGH_SECONDS = 0.1, 5.0
_MOST_CHECKS, _MOST_COMBINATIONS = 6, 10_000
# Reliability indices beyond this are all alike to the search.
_FARTHEST = 12.0
_CURVE_POINTS = 9


@dataclass(frozen=True)
class Brief:
    """What is asked of a design."""

    choices: Sequence[Choice]
    objective: str
    # 1 to minimise it, and -1 to maximise.
    sign: int
    max_pf: float
    limits: Sequence[str | None]
    backend: str | None


@dataclass
class _Trials:
    """Solves at each design, all on the same random numbers."""

    recipe: Recipe
    brief: Brief
    options: Mapping[str, Any]
    watcher: Watcher
    solved: dict[tuple[Values, bool], list[Result]] = field(default_factory=dict)
    costs: dict[Values, float] = field(default_factory=dict)

    def recipe_at(self, values: Values) -> Recipe:
        pairs = zip(self.brief.choices, values, strict=True)
        return self.recipe.overridden({each.name: each.text(value) for each, value in pairs})

    def requests(
        self, values: Values, backend: str | None, options: Mapping[str, Any]
    ) -> list[Request]:
        recipe = self.recipe_at(values)
        return [
            recipe.request("solve", name, backend, options).pooled() for name in self.brief.limits
        ]

    def cost(self, values: Values) -> float:
        """Signed so that less is better. Over any parameters in it, it is the worst."""
        if values not in self.costs:
            recipe = self.recipe_at(values)
            model, node = recipe.ir, recipe.quantity(self.brief.objective).node
            if any(model.graph.leaves([node], op) for op in (Op.VARIABLE, Op.EXTERN)):
                raise UsageError(
                    f"`{self.brief.objective}` is random or is run outside; a cost is a formula of "
                    "constants"
                )
            self.costs[values] = max(
                self.brief.sign * each for each in model.argument_ranges({})(node)
            )
        return self.costs[values]

    def results(self, values: Values, rough: bool) -> list[Result]:
        rough = rough and not self.recipe.ir.externs and (values, False) not in self.solved
        if (values, rough) not in self.solved:
            requests = self.requests(values, self.brief.backend, self.options)
            if rough:
                requests = [each.roughly(_ROUGH_PRECISION, _ROUGH_SECONDS) for each in requests]
            found = [answer(each, self.watcher) for each in requests]
            if any(each._typed.interrupted for each in found):
                raise RunError("the search for a design was interrupted")
            self.solved[values, rough] = found
        return self.solved[values, rough]

    def chances(self, values: Values, side: str, rough: bool) -> Floats:
        """An upper bound that did not converge counts as the safe end of its interval."""
        found = self.results(values, rough)
        if side == "lower":
            return np.array([each.lower.value for each in found])
        sure = (each.converged or rough or each._typed.approximate for each in found)
        return np.array(
            [x.upper.value if own else x.upper.ci[1] for x, own in zip(found, sure, strict=True)]
        )


def _index(chances: Floats | float) -> Floats:
    return np.asarray(np.clip(-special.ndtri(chances), -_FARTHEST, _FARTHEST))


def _combinations(choices: Sequence[Choice]) -> Iterator[tuple[float | None, ...]]:
    """Of the stock sizes, with None for each range."""
    return itertools.product(*([None] if each.is_range else each.values for each in choices))


def _values(choices: Sequence[Choice], sizes: Sequence[float | None], point: Point) -> Values:
    shares = iter(point)
    return tuple(
        x.at(next(shares)) if size is None else size for x, size in zip(choices, sizes, strict=True)
    )


def _best(
    trials: _Trials, side: str, aims: Floats, refused: Sequence[Values] = ()
) -> tuple[Values, bool]:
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

        def margins(point: Point, rough: bool, sizes: Sequence[float | None] = sizes) -> Floats:
            chances = trials.chances(_values(choices, sizes, point), side, rough)
            return _index(chances) - _index(aims)

        point, feasible = cheapest(cost, margins, ranges)
        values = _values(choices, sizes, point)
        feasible &= values not in refused
        ranked.append(
            (not feasible, cost(point) if feasible else -margins(point, True).min(), values)
        )
    return min(ranked)[2], not min(ranked)[0]


def design(
    recipe: Recipe, brief: Brief, options: Mapping[str, Any], watcher: Watcher = unwatched
) -> Design:
    choices, max_pf = brief.choices, brief.max_pf
    if both := [each.name for each in choices if each.name in recipe.overrides]:
        raise UsageError(f"`{both[0]}` is both set and varied")
    if math.prod(1 if each.is_range else len(each.values) for each in choices) > _MOST_COMBINATIONS:
        raise UsageError(f"there are more than {_MOST_COMBINATIONS:,} combinations of sizes")
    trials = _Trials(recipe, brief, options, watcher)
    first = tuple(each.values[-1] for each in choices)
    trials.cost(first)  # raises if the objective is no cost
    request = trials.requests(first, brief.backend, options)[0]
    require_budget(request, "a design")
    seed = request.settings.seed
    trials.options = {**options, "seed": seed}
    # An approximation cannot say "met", so its design is checked by the default method.
    checker = "auto" if request.backend.approximate else brief.backend
    clearance = min(_CLEARANCE * (request.settings.precision or _usual(request)), 0.5)
    is_stock = not any(each.is_range for each in choices)
    aims = np.full(len(brief.limits), max_pf * (1 - clearance * (not is_stock)))
    refused: list[Values] = []
    for attempt in range(1, _MOST_CHECKS + 1):
        values, feasible = _best(trials, "upper", aims, refused)
        fresh = {**options, "seed": seed + attempt}
        checks = answer_all(trials.requests(values, checker, fresh), watcher, max_pf)
        met = len(checks) == len(aims) and all(each._typed.verdict for each in checks)
        if met or not feasible or checks[-1]._typed.interrupted:
            break
        refused.append(values)
        if not is_stock:
            # Each limit state that failed its check aims lower, by as much as it missed.
            excess = np.array([each.upper.ci[1] for each in checks]) / max_pf
            seen = np.clip(trials.chances(values, "upper", False), aims / 2, aims)
            aims = np.where(excess > 1, seen / np.maximum(excess, 1) * (1 - clearance), aims)
    hopeful, possible = _best(trials, "lower", np.full(len(aims), max_pf))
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
        curve=_curve(trials, values),
    )


def _usual(request: Request) -> float:
    """A surrogate is seldom known to better than a few per cent."""
    return DEFAULT_PRECISION * (5 if request.problem.externs else 1)


def _curve(trials: _Trials, values: Values) -> tuple[tuple[float, float, float], ...]:
    """Along the first constant: the greatest lower and upper bounds of the limit states."""
    first = trials.brief.choices[0]
    shares = np.linspace(0, 1, _CURVE_POINTS).tolist()
    along = (
        map(first.at, shares)
        if first.is_range
        else first.values[:: math.ceil(len(first.values) / 25)]
    )
    for value in () if trials.recipe.ir.externs else along:
        trials.results((value, *values[1:]), True)
    line = {at[0]: found for (at, _), found in trials.solved.items() if at[1:] == values[1:]}
    return tuple(
        (value, max(x.lower.value for x in line[value]), max(x.upper.value for x in line[value]))
        for value in sorted(line)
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
