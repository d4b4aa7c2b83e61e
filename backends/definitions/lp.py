"""The `lp` backend: bounds over every distribution that fits the `moments` variables."""

from imprel.backends.core.backend import Backend
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.settings import BISECTIONS, Question
from imprel.backends.definitions.engines import by_features, questions, refuse_unbounded
from imprel.backends.engines.moments.fragility import MOST_TOGETHER, moment_laws
from imprel.backends.questions.solvers import Queries
from imprel.backends.reductions.features import is_chosen
from imprel.backends.reductions.parts import leaves_of
from imprel.backends.reductions.terms import separate_terms
from imprel.backends.structure.parts import Structure
from imprel.compiler.laws import MomentsLaw


def _refusal(problem: Problem, question: Question) -> str | None:
    variables, ranges = problem.model.variables, problem.model.argument_ranges({})
    laws = {at: law for at in problem.variables if isinstance(law := variables[at].law, MomentsLaw)}
    if not laws:
        return "it depends on no `moments` variable"
    if problem.is_run:
        return "a fragility takes more runs than a black box can give"
    for index, law in laws.items():
        name = variables[index].name
        if index not in problem.axes:
            return f"`{name}` is in a copula, so its distribution cannot be chosen on its own"
        if missing := law.moments(ranges).unbounded_moment:
            return f"nothing limits the {missing} of `{name}`, so state it or a bounded support"
    if len(laws) > MOST_TOGETHER and (count := most_together(problem, question)) > MOST_TOGETHER:
        return f"{count} `moments` variables act together, and the most is {MOST_TOGETHER}"
    return refuse_unbounded(problem)


def most_together(problem: Problem, question: Question) -> int:
    if problem.model.observations:
        parts = [problem]
    elif question == "mean":
        parts = separate_terms(problem, is_chosen)
    else:
        # Any value but zero stands for all, which may not keep a system's parts apart.
        event = problem.shifted(1, 1.0) if question == "cdf" else problem
        roots = (Structure.of(event, side).event for side in Side)
        parts = [each.problem for root in roots for each in leaves_of(root, is_chosen)]
    return max(len(moment_laws(each)) for each in parts)


BACKEND = Backend(
    "lp",
    "Linear programs over the distributions of `moments` variables.",
    questions(by_features, Queries),
    options=(BISECTIONS,),
    takes=f"formulas with `moments` variables, up to {MOST_TOGETHER} to a part, none in a copula",
    without=("relax", "workers"),
    refusal=_refusal,
)
