"""Solves a model at trial designs, all on the same random numbers."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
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
from imprel.compiler.expressions.operations import Op
from imprel.dsl.diagnostics import ModelError
from imprel.recipe import Recipe
from imprel.studies.batch import Watcher, answer
from imprel.studies.cheapest import OtherWindows
from imprel.studies.design_space import Choice

Values = tuple[float, ...]

_ROUGH_PRECISION, _ROUGH_SECONDS = 0.1, 5.0
# Reliability indices beyond this are all alike to the search.
_FARTHEST = 12.0
# A limit state whose index is this far above its aim does not bind, and is solved only roughly.
_SLACK = 1.0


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
    # The designs at which every limit state has been solved.
    solved: set[Values] = field(default_factory=set)
    _recipes: dict[Values, Recipe] = field(default_factory=dict)
    _requests: dict[tuple[Values, int], tuple[Request, Hashable]] = field(default_factory=dict)
    _results: dict[tuple[Hashable, bool], Result] = field(default_factory=dict)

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

    def results(self, values: Values) -> list[Result]:
        """Of each limit state: the closest that is known, or else a rough one."""
        found = [self._result(values, at, True) for at in range(len(self.brief.limits))]
        self.solved.add(values)
        return found

    def chance(self, values: Values, limit: int, side: Side, rough: bool) -> float:
        """An upper bound that did not converge counts as the safe end of its interval."""
        found = self._result(values, limit, rough)
        if side is Side.LOWER:
            return found.lower.value
        is_sure = found.converged or rough or found._typed.approximate
        return found.upper.value if is_sure else found.upper.ci[1]

    def margins(
        self, values: Values, side: Side, aims: Sequence[float], rough: bool
    ) -> Iterator[float]:
        """By how much the reliability index of each limit state is above that of its aim."""
        for limit, aim in enumerate(aims):
            margin = _index(self.chance(values, limit, side, True)) - _index(aim)
            if not rough and margin < _SLACK:
                margin = _index(self.chance(values, limit, side, False)) - _index(aim)
            yield margin
        self.solved.add(values)

    def _result(self, values: Values, limit: int, rough: bool) -> Result:
        request, key = self._request(values, limit)
        rough = rough and not self.recipe.ir.externs and (key, False) not in self._results
        if (key, rough) not in self._results:
            request = request.roughly(_ROUGH_PRECISION, _ROUGH_SECONDS) if rough else request
            found = self._results[key, rough] = answer(request, self.watcher)
            if found._typed.interrupted:
                raise RunError("the search for a design was interrupted")
        return self._results[key, rough]

    def _request(self, values: Values, limit: int) -> tuple[Request, Hashable]:
        """With a key that designs share if they differ only in what this limit state lacks."""
        if (values, limit) not in self._requests:
            name, backend = self.brief.limits[limit], self.brief.backend
            request = self.recipe_at(values).request("solve", name, backend, self.options)
            problem = request.problem
            is_plain = not (problem.dependences or problem.externs or problem.model.observations)
            key = limit, shape_of(problem).key if is_plain else values
            self._requests[values, limit] = request.pooled().as_a_trial(), key
        return self._requests[values, limit]

    def windows(self, sizes: Sequence[float | None], side: Side) -> OtherWindows:
        """Over the ranges, which have None among the `sizes`.

        There are none for a black box, or where the language takes no interval for a constant.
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
            return lambda *_: []
        job = Job(requests[0].settings, Budget(), Stream(self.options["seed"]))
        problems, indices = [each.problem for each in requests], list(map(names.index, wanted))
        found = Windows(problems, indices, side, self.brief.max_pf, job)
        cost_in = self._cost_in(recipe)

        def cost(point: Point) -> float:
            return cost_in(found.cube.values(point))

        return lambda ceiling, best: found.cheaper(cost, ceiling, best)

    @property
    def _formula_limits(self) -> Sequence[str | None]:
        return () if self.recipe.ir.externs else self.brief.limits


def _index(chance: float) -> float:
    return math.copysign(min(abs(score := float(special.ndtri(chance))), _FARTHEST), -score)
