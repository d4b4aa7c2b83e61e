"""The `form` and `sorm` backends."""

from functools import partial

from imprel.backends.core.backend import Backend
from imprel.backends.core.problem import Problem
from imprel.backends.core.settings import BISECTIONS, Question
from imprel.backends.definitions.engines import only, questions
from imprel.backends.engines.form.engine import ReliabilityMethod
from imprel.backends.questions.solvers import Queries


def _refusal(problem: Problem, question: Question) -> str | None:
    if problem.externs and problem.model.observations:
        return "it would take very many runs of a black box to find the posterior"
    return None if problem.dimension else "nothing in it is random, so it has no design point"


def _backend(name: str, order: str) -> Backend:
    return Backend(
        name,
        f"The {order}-order reliability method: an approximation, with no interval.",
        only(questions(partial(ReliabilityMethod, order == "second"), Queries), "solve"),
        (BISECTIONS,),
        takes="any model with a random variable, with `moments` relaxed to their p-box",
        without=("samples",),
        refusal=_refusal,
        approximate=True,
    )


FORM, SORM = _backend("form", "first"), _backend("sorm", "second")
