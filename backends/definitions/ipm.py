"""The `ipm` backend: its options, and the models that it refuses."""

from dataclasses import replace
from functools import partial

from imprel.backends.core.backend import Backend
from imprel.backends.core.problem import Problem
from imprel.backends.core.runs import refuse_infinite
from imprel.backends.core.settings import BISECTIONS, Option, Question
from imprel.backends.definitions.engines import chosen, questions
from imprel.backends.questions.solvers import Counting
from imprel.backends.surrogates.ipm import questions as answers
from imprel.backends.surrogates.ipm.options import Approach, BasisKind, Loss
from imprel.backends.surrogates.ipm.plan import DEFAULT_DRAWS
from imprel.backends.surrogates.ipm.surrogate import responses_of

# Fewer than usual: a predictor is a long formula, and few of its boxes need many.
_BISECTIONS = 200
_SAMPLED = questions(chosen, Counting)

OPTIONS = (
    Option(
        "approach",
        str,
        "Where the runs are made; by default, the tightest that the model allows.",
        choices=tuple(each.value for each in Approach),
    ),
    Option(
        "degree", int, "The predictor's degree; by default, the best of 1 to 3.", least=0, most=12
    ),
    Option(
        "basis",
        str,
        "The predictor's terms.",
        BasisKind.POLYNOMIAL.value,
        choices=tuple(each.value for each in BasisKind),
    ),
    Option(
        "loss",
        str,
        "Where the predictor is made narrow: everywhere (plain), or near failure.",
        Loss.PLAIN.value,
        choices=tuple(each.value for each in Loss),
        solve_only=True,
    ),
    Option("discard", int, "How many outliers may be left outside.", 0, least=0, most=100),
    Option(
        "draws",
        int,
        f"Runs in each box with `focal`; by default, {DEFAULT_DRAWS}.",
        least=2,
        most=1000,
    ),
    Option("reliability", float, "Make as many runs as this reliability needs.", least=0, most=1),
    Option(
        "confidence",
        float,
        "The confidence with which the reliability is stated.",
        0.999,
        least=0.9,
        most=1,
    ),
    replace(BISECTIONS, default=_BISECTIONS),
)


def _refusal(problem: Problem, question: Question) -> str | None:
    if not problem.dimension:
        return "nothing in it is random, and the guarantee is about a share of random outcomes"
    return refuse_infinite(problem, {at for each in responses_of(problem) for at in each.positions})


BACKEND = Backend(
    "ipm",
    "Interval predictor models: one batch of runs, for noisy or discontinuous limit states.",
    {
        "solve": partial(answers.solve, _SAMPLED["solve"], chosen),
        "mean": partial(answers.mean, _SAMPLED["mean"]),
        "cdf": partial(answers.cdf, _SAMPLED["cdf"]),
    },
    options=OPTIONS,
    refusal=_refusal,
    takes_observations=False,
    takes="formulas and black boxes with a random input, with `moments` relaxed",
)
