"""The `transport` backend: bounds over every copula."""

from imprel.backends.core.backend import Backend
from imprel.backends.core.problem import Problem
from imprel.backends.core.settings import BISECTIONS, Question
from imprel.backends.definitions.engines import by_features, questions, refuse_unbounded
from imprel.backends.engines.transport.coupled import members_of
from imprel.backends.engines.transport.refinement import MOST_VARIABLES
from imprel.backends.questions.solvers import Queries
from imprel.backends.reductions.features import is_chosen
from imprel.backends.reductions.terms import separate_terms


def _refusal(problem: Problem, question: Question) -> str | None:
    if not problem.unknown:
        return "no `unknown` or `positive` copula joins two of its variables"
    if question == "mean":
        terms = [problem] if problem.model.observations else separate_terms(problem, is_chosen)
        if (count := max(len(members_of(each)) for each in terms)) > MOST_VARIABLES:
            most = MOST_VARIABLES
            return f"its mean depends on the copula of {count} variables, and the most is {most}"
    return refuse_unbounded(problem)


BACKEND = Backend(
    "transport",
    "Optimal transport and rearrangement, for unknown dependence.",
    questions(by_features, Queries),
    (BISECTIONS,),
    takes="models with an `unknown` or `positive` copula, with any `moments` in a copula relaxed",
    without=("samples", "workers"),
    refusal=_refusal,
    takes_any_copula=True,
)
