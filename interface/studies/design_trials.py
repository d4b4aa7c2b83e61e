"""Solves a model at trial designs, all on the same random numbers."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from scipy import special

from imprel.answers.results import Result
from imprel.backends.core.budget import Budget
from imprel.backends.core.errors import RunError, UsageError
from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import Side
from imprel.backends.core.streams import Stream
from imprel.backends.numerics.pattern_search import Point
from imprel.backends.questions.windows import Windows
from imprel.backends.request import Request
from imprel.backends.structure.symmetry import shape_of
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.operations import Op
from imprel.dsl.diagnostics import ModelError
from imprel.recipe import Recipe
from imprel.studies.batch import Watcher, answer
from imprel.studies.cheapest import Cost, OtherWindows
from imprel.studies.design_space import Choice

Values = tuple[float, ...]

_ROUGH_PRECISION, _ROUGH_SECONDS = 0.1, 5.0
# Reliability indices beyond this are all alike to the search.
_FARTHEST = 12.0
# A limit state whose index is this far above its aim does not bind, and is solved only roughly.
_SLACK = 1.0


class SearchInterruptedError(RunError):
    pass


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
class Trials:
    recipe: Recipe
    brief: Brief
    options: Mapping[str, Any]
    watcher: Watcher
    # For each combination of stock sizes, the slopes of the margins as they were last found.
    slopes: dict[Hashable, dict[int, Floats]] = field(default_factory=dict)
    _recipes: dict[Values, Recipe] = field(default_factory=dict)
    _requests: dict[tuple[Values, int], tuple[Request, Hashable]] = field(default_factory=dict)
    _results: dict[tuple[Hashable, Side, bool], Result] = field(default_factory=dict)
    # The last margin of each limit state.
    _latest: dict[int, float] = field(default_factory=dict)

    def recipe_at(self, values: Values) -> Recipe:
        if values not in self._recipes:
            pairs = zip(self.brief.choices, values, strict=True)
            self._recipes[values] = self.recipe.overridden({x.name: x.text(at) for x, at in pairs})
        return self._recipes[values]

    def requests(
        self, values: Values, backend: str | None, options: Mapping[str, Any]
    ) -> list[Request]:
        recipe = self.recipe_at(values)
        return [
            recipe.request("solve", name, backend, options).pooled() for name in self.brief.limits
        ]

    def cost(self, values: Values) -> float:
        """Signed so that less is better. Over any parameters in it, it is the worst."""
        return self._cost_in(self.recipe_at(values))({})

    def _cost_in(self, recipe: Recipe) -> Callable[[Mapping[int, float]], float]:
        model, node = recipe.ir, recipe.quantity(self.brief.objective).node
        if any(model.graph.leaves([node], op) for op in (Op.VARIABLE, Op.EXTERN)):
            raise UsageError(
                f"`{self.brief.objective}` is random or is run outside; a cost is a formula of "
                "constants"
            )
        return lambda fixed: max(self.brief.sign * x for x in model.argument_ranges(fixed)(node))

    def designs(self, sides: Sequence[Side] = tuple(Side)) -> list[Values]:
        """Those at which these bounds of every limit state are known."""
        every = {values for values, _ in self._requests}
        return sorted(each for each in every if self._is_known(each, sides))

    def best_so_far(self) -> Values | None:
        """The cheapest that seems to meet the requirement, or else the nearest."""

        def rank(values: Values) -> tuple[float, float]:
            return max(self.worst(values, Side.UPPER), self.brief.max_pf), self.cost(values)

        return min(self.designs([Side.UPPER]), key=rank, default=None)

    def _is_known(self, values: Values, sides: Sequence[Side]) -> bool:
        keys = [self._requests.get((values, at)) for at in range(len(self.brief.limits))]
        return all(
            each and any((each[1], side, rough) in self._results for rough in (True, False))
            for each in keys
            for side in sides
        )

    def worst(self, values: Values, side: Side) -> float:
        """The greatest such bound of the limit states, roughly."""
        return max(self.chance(values, at, side, True) for at in range(len(self.brief.limits)))

    def chance(self, values: Values, limit: int, side: Side, rough: bool) -> float:
        """An upper bound that did not converge counts as the safe end of its interval."""
        found = self._result(values, limit, side, rough)
        if side is Side.LOWER:
            return found.lower.value
        is_sure = found.converged or rough or found._typed.approximate
        return found.upper.value if is_sure else found.upper.ci[1]

    def margin(self, values: Values, limit: int, side: Side, aim: float, rough: bool) -> float:
        """By how much the reliability index of a limit state is above that of its aim."""
        is_rough = rough or self._latest.get(limit, math.inf) >= _SLACK
        margin = _index(self.chance(values, limit, side, is_rough)) - _index(aim)
        if is_rough and not rough and margin < _SLACK:
            margin = _index(self.chance(values, limit, side, False)) - _index(aim)
        self._latest[limit] = margin
        return margin

    def _result(self, values: Values, limit: int, side: Side, rough: bool) -> Result:
        request, key = self._request(values, limit)
        externs = self.recipe.ir.externs
        rough = rough and not externs and (key, side, False) not in self._results
        if (key, side, rough) not in self._results:
            # Each bound has a search of its own, if any. Otherwise both come from the same work.
            sides = (side,) if request.problem.searched and not externs else tuple(Side)
            request = request.roughly(_ROUGH_PRECISION, _ROUGH_SECONDS) if rough else request
            found = answer(request.as_a_trial(sides), self.watcher)
            if found._typed.interrupted:
                raise SearchInterruptedError(
                    "the search was interrupted before any design was tried"
                )
            self._results |= {(key, each, rough): found for each in sides}
        return self._results[key, side, rough]

    def _request(self, values: Values, limit: int) -> tuple[Request, Hashable]:
        """With a key that designs share if they differ only in what this limit state lacks."""
        if (values, limit) not in self._requests:
            name, backend = self.brief.limits[limit], self.brief.backend
            request = self.recipe_at(values).request("solve", name, backend, self.options)
            problem = request.problem
            is_plain = not (problem.dependences or problem.externs or problem.model.observations)
            key = limit, shape_of(problem).key if is_plain else values
            self._requests[values, limit] = request.pooled(), key
        return self._requests[values, limit]

    def over_ranges(
        self, sizes: Sequence[float | None], side: Side
    ) -> tuple[Cost, OtherWindows] | None:
        """From one model in which the ranges are parameters. They have None among the `sizes`.

        None for a black box, or where the language takes no interval for one of the constants.
        """
        pairs = list(zip(self.brief.choices, sizes, strict=True))
        recipe = self.recipe.overridden(
            {x.name: x.interval if size is None else x.text(size) for x, size in pairs}
        )
        try:
            requests = [recipe.request("solve", x, "auto", {}) for x in self._formula_limits]
        except (ModelError, UsageError):
            requests = []
        names = [each.name for each in recipe.ir.parameters] if requests else []
        if not (wanted := [x.name for x, size in pairs if size is None]) or {*wanted} - {*names}:
            return None
        job = Job(requests[0].settings, Budget(), Stream(self.options["seed"]))
        problems, indices = [each.problem for each in requests], list(map(names.index, wanted))
        found = Windows(problems, indices, side, self.brief.max_pf, job)
        cost_in = self._cost_in(recipe)

        def cost(point: Point) -> float:
            return cost_in(found.cube.values(point))

        return cost, lambda ceiling, best: found.cheaper(cost, ceiling, best)

    @property
    def _formula_limits(self) -> Sequence[str | None]:
        return () if self.recipe.ir.externs else self.brief.limits


def _index(chance: float) -> float:
    return math.copysign(min(abs(score := float(special.ndtri(chance))), _FARTHEST), -score)
