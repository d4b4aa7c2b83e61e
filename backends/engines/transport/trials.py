"""For any formula: some copulas that are simply tried, and a bound from one safe box."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from imprel.backends.core.boxes import SIGN, Boxes, End
from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.engines.base.engine import Engine
from imprel.backends.engines.transport.bracket import Bracket
from imprel.compiler.arrays import Floats
from imprel.compiler.copulas.base import Coupling
from imprel.compiler.copulas.families import Comonotone
from imprel.compiler.copulas.unknown import Unknown
from imprel.compiler.expressions.enclosure import interval
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.laws.numerics import LAST_SCORE

_RADII = np.linspace(0, 12, 1201)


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


def by_trials(plain: Engine, instance: Instance, side: Side, job: Job) -> Bracket:
    problem, found = instance.problem, Bracket.unknown(side)
    for at, trial in enumerate([independent(problem), aligned(problem, 1), aligned(problem, -1)]):
        stage = job.stage(f"trial {at}", 1 / (3 - at))
        own = Bracket.of(plain.probability(trial.fixing(instance.fixed), [side], stage)[side], side)
        found = found.narrowed(replace(found, attained=own.attained, method="a trial copula"), side)
    return found


def by_one_box(instance: Instance) -> Bracket:
    """For the upper bound: if nothing fails within some scores, one of them must be passed."""
    problem, tails, sides = instance.problem, 0, []
    for index, law, way in zip(
        problem.variables, instance.laws, problem.range.directions, strict=False
    ):
        kind, whole = problem.model.variables[index].law, law.support()
        if not (kind.random and kind.ordered):
            sides.append(interval(*whole))
            continue
        low: Floats = law.cut(-_RADII if way != -1 else np.full(len(_RADII), -LAST_SCORE))[0]
        sides.append((low, law.cut(_RADII if way != 1 else np.full(len(_RADII), LAST_SCORE))[1]))
        tails += 1 if way else 2
    sides += [interval(*ends) for ends in instance.constants]
    safe = problem.enclosure(Boxes(sides, len(_RADII)), End.LEAST, SIGN) > 0
    bound = min(tails * float(special.ndtr(-_RADII[safe].max())), 1.0) if safe.any() else 1.0
    return Bracket(0.0, bound, "the tails outside a safe box")
