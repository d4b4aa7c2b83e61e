"""The `kriging` backend: its options, and the models that it refuses."""

from imprel.backends.core.backend import Backend
from imprel.backends.core.estimate import Job
from imprel.backends.core.findings import BandFindings, BoundFindings
from imprel.backends.core.grid import Grid
from imprel.backends.core.problem import Problem
from imprel.backends.core.runs import refuse_infinite
from imprel.backends.core.settings import Option, Question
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
    return refuse_infinite(problem, range(count))


def _solve(problem: Problem, job: Job) -> BoundFindings:
    # It loads scikit-learn.
    from imprel.backends.surrogates.kriging.driver import solve

    return solve(problem, job)


def _mean(problem: Problem, job: Job) -> BoundFindings:
    from imprel.backends.surrogates.kriging.distribution.answers import mean

    return mean(problem, job)


def _cdf(problem: Problem, job: Job, grid: Grid) -> BandFindings:
    from imprel.backends.surrogates.kriging.distribution.answers import cdf

    return cdf(problem, job, grid)


BACKEND = Backend(
    "kriging",
    "Adaptive Kriging, for limit states that are expensive to run.",
    {"solve": _solve, "mean": _mean, "cdf": _cdf},
    options=OPTIONS,
    takes=f"formulas and black boxes with up to {MOST_INPUTS} inputs, with `moments` relaxed",
    without=("samples",),
    refusal=_refusal,
    takes_observations=False,
    takes_tables=True,
)
