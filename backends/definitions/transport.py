"""The `transport` backend: bounds over every copula."""

from functools import partial

from imprel.backends.core.backend import Backend
from imprel.backends.core.problem import Problem
from imprel.backends.core.settings import BISECTIONS, Question
from imprel.backends.questions import any_copula, cdf


def _refusal(problem: Problem, question: Question) -> str | None:
    if not problem.unknown:
        return "no `unknown` or `positive` copula joins two of its variables"
    return any_copula.refuse_mean(problem) if question == "mean" else None


BACKEND = Backend(
    "transport",
    "Optimal transport and rearrangement, for unknown dependence.",
    {
        "solve": any_copula.solve,
        "mean": any_copula.mean,
        "cdf": partial(cdf.band, any_copula.WorstCopulas),
    },
    (BISECTIONS,),
    takes="models with an `unknown` or `positive` copula, with `moments` relaxed",
    without=("samples", "workers"),
    refusal=_refusal,
    takes_any_copula=True,
)
