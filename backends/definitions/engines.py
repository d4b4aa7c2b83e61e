"""The engines that several backends share, and the questions that any engine answers."""

import math
from collections.abc import Callable, Mapping
from functools import partial

from imprel.backends.core.findings import Findings
from imprel.backends.core.problem import Problem
from imprel.backends.core.settings import Question
from imprel.backends.engines import choice
from imprel.backends.engines.base.engine import Engine
from imprel.backends.engines.sampler import Sampler
from imprel.backends.questions import cdf, mean, probability
from imprel.backends.questions.solvers import Queries
from imprel.backends.reductions.features import ByFeatures
from imprel.backends.reductions.observations import Observing
from imprel.backends.reductions.parts import ByParts
from imprel.backends.reductions.states import by_states
from imprel.backends.structure.likelihood import Likelihood

# The estimator that suits each part of an event.
CHOSEN_FOR_A_PART = by_states(choice.estimate)


def chosen() -> Engine:
    return Sampler(ByParts(CHOSEN_FOR_A_PART))


def by_features() -> Engine:
    return ByFeatures(chosen(), CHOSEN_FOR_A_PART)


def questions(
    make: Callable[[], Engine], solver: type[Queries]
) -> dict[Question, Callable[..., Findings]]:
    """Each answer gets an engine of its own."""
    return {
        "solve": lambda problem, job: probability.solve(Observing(make()), problem, job),
        "mean": lambda problem, job: mean.solve(Observing(make()), problem, job),
        "cdf": lambda *asked: cdf.band(partial(solver, Observing(make())), *asked),
    }


def only(
    methods: Mapping[Question, Callable[..., Findings]], *kept: Question
) -> dict[Question, Callable[..., Findings]]:
    return {question: methods[question] for question in kept}


def refuse_unbounded(problem: Problem) -> str | None:
    """For a backend that takes readings as events."""
    if not problem.model.observations or math.isfinite(Likelihood(problem).peak):
        return None
    return "it needs a bound on the likelihood of the readings, and none can be proved"
