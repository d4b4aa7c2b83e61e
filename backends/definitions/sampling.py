"""The sampling backends: each is an estimator, which every question is built on."""

from dataclasses import replace
from functools import partial

from imprel.backends.core.backend import Backend
from imprel.backends.core.estimate import Estimator, one_by_one
from imprel.backends.core.problem import Problem
from imprel.backends.core.settings import BISECTIONS, Option, Question
from imprel.backends.definitions.engines import chosen, only, questions, refuse_unbounded
from imprel.backends.engines import cross_check
from imprel.backends.engines.base.engine import Engine
from imprel.backends.engines.counting import monte_carlo, quasi_monte_carlo
from imprel.backends.engines.rare_events import rare_event
from imprel.backends.engines.sampler import Sampler
from imprel.backends.engines.subset import estimator as subset
from imprel.backends.numerics.points import RandomPoints, ShiftedSobol
from imprel.backends.questions.solvers import ByLevels, Counting, can_follow_levels
from imprel.backends.reductions.parts import ByParts
from imprel.backends.reductions.states import by_states

_BY_MODES = ByParts(by_states(rare_event))


def _for_probabilities(options: tuple[Option, ...]) -> tuple[Option, ...]:
    return (*(replace(each, solve_only=True) for each in options), BISECTIONS)


def _counting(estimator: Estimator, points: type[RandomPoints]) -> Engine:
    return Sampler(estimator, points, guide=chosen(), adaptive=False)


def _by_modes() -> Engine:
    return Sampler(_BY_MODES, guide=chosen())


def _by_levels() -> Engine:
    estimator = one_by_one(partial(cross_check.estimate, _BY_MODES.of_side))
    return Sampler(estimator, guide=chosen(), weighs=False)


def _refuse_levels(problem: Problem, question: Question) -> str | None:
    if question == "cdf" and not (problem.model.observations or can_follow_levels(problem)):
        return "its levels follow one distribution, and these parameters need a search (or `relax`)"
    return refuse_unbounded(problem)


MC = Backend(
    "mc",
    "Interval Monte Carlo.",
    questions(partial(_counting, monte_carlo.estimate, RandomPoints), Counting),
    (BISECTIONS,),
)
QMC = Backend(
    "qmc",
    "Interval quasi-Monte Carlo.",
    questions(partial(_counting, quasi_monte_carlo.estimate, ShiftedSobol), Counting),
    _for_probabilities(quasi_monte_carlo.OPTIONS),
)
SUBSET = Backend(
    "subset",
    "Subset simulation, for rare events.",
    only(questions(_by_levels, ByLevels), "solve", "cdf"),
    _for_probabilities(subset.OPTIONS),
    refusal=_refuse_levels,
)
IMPORTANCE = Backend(
    "importance",
    "Adaptive importance sampling, for rare events.",
    only(questions(_by_modes, Counting), "solve"),
    (BISECTIONS,),
)
