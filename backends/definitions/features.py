"""The backend that suits a problem's features, where its values cost no runs."""

from imprel.backends.core.backend import Backend
from imprel.backends.core.problem import Problem
from imprel.backends.core.settings import Question
from imprel.backends.definitions import lp, transport
from imprel.backends.definitions.engines import chosen, questions
from imprel.backends.questions.solvers import WithTails

SAMPLED = Backend("auto", "The estimator that suits each part.", questions(chosen, WithTails))


def without_runs(problem: Problem, question: Question) -> Backend:
    if problem.unknown:
        return transport.BACKEND
    if problem.relax or lp.BACKEND.why_not(problem, question):
        return SAMPLED
    # A distribution takes a hundred bounds, which is minutes where several variables interact.
    return lp.BACKEND if question != "cdf" or lp.most_together(problem, question) == 1 else SAMPLED
