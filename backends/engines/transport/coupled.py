"""The variables that an unknown copula joins, and the copulas that can be chosen for them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from imprel.backends.core.estimate import WorstCase
from imprel.backends.core.problem import Problem, Side
from imprel.backends.engines.transport.checkerboard import Checkerboard
from imprel.compiler.copulas.base import Coupling
from imprel.compiler.copulas.families import Comonotone
from imprel.compiler.copulas.unknown import Unknown
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.model import Dependence, ModelIR


@dataclass(frozen=True)
class _Aligned(Comonotone):
    """One score, which some of the variables take with its sign changed."""

    signs: tuple[int, ...]

    def bind(self, value: Callable[[NodeId], float]) -> Coupling:
        return partial(np.multiply, np.array(self.signs)[:, None])


def independent(problem: Problem) -> Problem:
    known = (each for each in problem.model.dependences if not isinstance(each.copula, Unknown))
    return problem.in_model(replace(problem.model, dependences=tuple(known)))


def aligned(problem: Problem, sign: int) -> Problem:
    """With the variables all harmful together, or with a sign of -1 every other one helpful."""
    ways = dict(zip(problem.variables, problem.range.directions, strict=False))
    dependences = []
    for each in problem.model.dependences:
        if isinstance(copula := each.copula, Unknown):
            signs = ((ways.get(index) or 1) * sign**at for at, index in enumerate(each.variables))
            own = _Aligned(copula.size, (1,) * copula.size if copula.positive else tuple(signs))
            each = replace(each, copula=own)
        dependences.append(each)
    return problem.in_model(replace(problem.model, dependences=tuple(dependences)))


def members_of(problem: Problem) -> list[int]:
    """The random variables that its unknown copulas join."""
    joined = {index for each in problem.unknown for index in each.variables}
    return [x for x in problem.variables if x in joined and problem.model.variables[x].law.random]


def is_positive(problem: Problem) -> bool:
    copulas = [each.copula for each in problem.unknown]
    return len(copulas) == 1 and isinstance(copulas[0], Unknown) and copulas[0].positive


@dataclass(frozen=True, eq=False)
class Coupled(WorstCase):
    """The copula of some variables. Each of them has this for its worst case."""

    problem: Problem
    side: Side
    # None if no plan of transport was found.
    copula: Checkerboard | None
    # Whether it and the distributions of `moments` variables were each chosen given the other.
    in_turns: bool = False

    @property
    def is_searched(self) -> bool:
        return self.in_turns

    @property
    def is_merged(self) -> bool:
        """Whether several unknown copulas were taken as one, which is a relaxation."""
        return len(self.problem.unknown) > 1

    def pinned(self, model: ModelIR, variable: int) -> ModelIR:
        if self.copula is None:
            found = aligned(self.problem, self.side.end).model.dependences
        else:
            unknown, members = self.problem.unknown, tuple(members_of(self.problem))
            known = (each for each in self.problem.model.dependences if each not in unknown)
            found = (*known, Dependence(self.copula, members, unknown[0].text))
        return replace(model, dependences=found)
