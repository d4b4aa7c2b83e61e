"""The `kriging` backend: its options, and the models that it refuses."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from imprel.backends.core.backend import Backend
from imprel.backends.core.errors import UsageError
from imprel.backends.core.estimate import Job
from imprel.backends.core.findings import Findings
from imprel.backends.core.grid import Grid
from imprel.backends.core.problem import Problem
from imprel.backends.core.result import Surrogate
from imprel.backends.core.runs import refuse_infinite
from imprel.backends.core.settings import Option, Question
from imprel.backends.definitions import transport
from imprel.backends.definitions.engines import refuse_unbounded
from imprel.backends.definitions.features import without_runs
from imprel.backends.ranges.black_box import any_range
from imprel.backends.ranges.circuit import as_black_box
from imprel.backends.simulators.runner import Runner, runner_of
from imprel.compiler.externs import is_run_elsewhere

# The first design and the exploration take four runs an input, and a process holds a thousand.
MOST_INPUTS = 200

OPTIONS = (
    Option("batch", int, "Runs chosen at a time; by default, `workers` or 1.", least=1, most=256),
    Option("initial", int, "Runs in the first design.", least=3, most=1000),
    Option(
        "scheme",
        str,
        "One surrogate for both bounds, or Schöbi and Sudret's two levels.",
        "single_level",
        choices=("single_level", "two_level"),
        solve_only=True,
    ),
)


def _refusal(problem: Problem, question: Question) -> str | None:
    if not problem.inputs:
        return "nothing in it is uncertain, so there is nothing to learn"
    if (count := len(problem.inputs)) > MOST_INPUTS:
        return f"it has {count} inputs, and a surrogate cannot be trusted beyond {MOST_INPUTS}"
    if question != "solve" and is_run_elsewhere(problem.externs):
        return f"it asks a table for the runs that `solve` needs, and not for those of `{question}`"
    if problem.unknown and (reason := transport.BACKEND.why_not(problem, question)):
        return reason
    return refuse_unbounded(problem) or refuse_infinite(problem, range(count))


def answer(
    question: Question,
    problem: Problem,
    job: Job,
    *grid: Grid,
    affordable: Callable[[], float] | None = None,
) -> Findings:
    """`auto` gives the runs that are `affordable`. A user who names this backend accepts it."""
    # They load scikit-learn.
    from imprel.backends.surrogates.kriging.study import Study
    from imprel.backends.surrogates.two_level import scheme

    if job.settings.options.get("scheme") == "two_level":
        if problem.model.observations or problem.unknown:
            raise UsageError("`scheme=two_level` takes no observation and no unknown copula")
        published = scheme.solve(problem, job)
        return replace(published, figures=(*published.figures, Surrogate("accepted")))

    def core(own: Problem, job: Job) -> Findings:
        return without_runs(own, question).methods[question](own, job, *grid)

    if problem.model.externs and not problem.externs:
        # Only the observations call a black box, and this is the answer before them.
        return core(problem, job)
    posed = problem
    if not problem.externs:
        problem = problem.in_model(
            *as_black_box(problem.model, problem.quantity), partial(any_range, Runner())
        )

    found = Study(question, core, problem, runner_of(problem), job, *grid).answer(affordable)
    return replace(found, problem=posed)


BACKEND = Backend(
    "kriging",
    "Adaptive Kriging, for limit states that are expensive to run.",
    {question: partial(answer, question) for question in ("solve", "mean", "cdf")},
    options=OPTIONS,
    takes=f"formulas and black boxes with up to {MOST_INPUTS} inputs",
    without=("samples",),
    refusal=_refusal,
    takes_tables=True,
    takes_any_copula=True,
)
