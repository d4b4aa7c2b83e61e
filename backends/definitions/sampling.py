"""The sampling backends: each is an estimator, which every question is built on."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from imprel.backends.core.backend import Backend
from imprel.backends.core.estimate import Estimator
from imprel.backends.core.findings import Findings
from imprel.backends.core.settings import BISECTIONS, Option, Question
from imprel.backends.engines import choice, cross_check
from imprel.backends.engines.counting import monte_carlo, quasi_monte_carlo
from imprel.backends.engines.modes import estimator as modes
from imprel.backends.engines.subset import estimator as subset
from imprel.backends.numerics.points import RandomPoints, ShiftedSobol
from imprel.backends.questions import cdf, mean, probability
from imprel.backends.questions.conditioned import mean as conditioned_mean
from imprel.backends.questions.conditioned import probability as conditioned_probability
from imprel.backends.questions.conditioned.cdf import Weighing
from imprel.backends.questions.conditioned.probability import Method, refuse_unbounded
from imprel.backends.questions.sampled_cdf import (
    ByLevels,
    Counting,
    WithTails,
    refuse_searched_tails,
)


def _questions(
    estimator: Estimator, points: type[RandomPoints]
) -> dict[Question, Callable[..., Findings]]:
    return {
        "solve": partial(probability.solve, estimator),
        "mean": partial(mean.mean_by_sampling, points),
        "cdf": partial(cdf.band, partial(Counting, points, estimator)),
    }


def given_observations(method: Method) -> dict[Question, Callable[..., Findings]]:
    return {
        "solve": partial(conditioned_probability.solve, method),
        "mean": partial(conditioned_mean.mean, method),
        "cdf": partial(cdf.band, partial(Weighing, method)),
    }


def _for_probabilities(options: tuple[Option, ...]) -> tuple[Option, ...]:
    return (*(replace(each, solve_only=True) for each in options), BISECTIONS)


# With the estimator that suits each bound. `auto`, `ipm` and `lp` build on these.
CHOSEN = _questions(choice.estimate, ShiftedSobol)
CHOSEN_WITH_TAILS = CHOSEN | {
    "cdf": partial(cdf.band, partial(WithTails, ShiftedSobol, choice.estimate))
}

MC = Backend(
    "mc",
    "Interval Monte Carlo.",
    _questions(monte_carlo.estimate, RandomPoints),
    (BISECTIONS,),
    conditioned=given_observations(Method(monte_carlo.estimate, RandomPoints, adaptive=False)),
)
QMC = Backend(
    "qmc",
    "Interval quasi-Monte Carlo.",
    _questions(quasi_monte_carlo.estimate, ShiftedSobol),
    _for_probabilities(quasi_monte_carlo.OPTIONS),
    conditioned=given_observations(Method(quasi_monte_carlo.estimate, adaptive=False)),
)
SUBSET = Backend(
    "subset",
    "Subset simulation, for rare events.",
    {
        "solve": partial(probability.solve, cross_check.estimate),
        "cdf": partial(cdf.band, partial(ByLevels, RandomPoints, cross_check.estimate)),
    },
    _for_probabilities(subset.OPTIONS),
    refusal=lambda *asked: refuse_searched_tails(*asked) or refuse_unbounded(*asked),
    conditioned={
        "solve": given_observations(Method(cross_check.estimate, by_events=True))["solve"]
    },
)
IMPORTANCE = Backend(
    "importance",
    "Adaptive importance sampling, for rare events.",
    {"solve": partial(probability.solve, modes.estimate)},
    (BISECTIONS,),
    conditioned={"solve": given_observations(Method(modes.estimate))["solve"]},
)
