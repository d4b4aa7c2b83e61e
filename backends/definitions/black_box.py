"""What `auto` does with a black box: it weighs the cost of a run against the budget."""

import math
from dataclasses import replace
from functools import partial

from imprel.backends.core.backend import Backend
from imprel.backends.core.budget import DEFAULT_SECONDS
from imprel.backends.core.estimate import Job
from imprel.backends.core.findings import BoundFindings, Findings
from imprel.backends.core.grid import Grid
from imprel.backends.core.parameters import ParameterSpace
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.settings import BISECTIONS, Question, Settings
from imprel.backends.definitions import kriging, sampling
from imprel.backends.definitions.features import without_runs
from imprel.backends.engines.moments.fragility import moment_laws
from imprel.backends.simulators.cost import seconds_a_run
from imprel.backends.simulators.runner import runner_of
from imprel.backends.surrogates.staircase import Staircase
from imprel.compiler.externs import is_run_elsewhere

# About the boxes that sampling takes, and how many times that with a search over parameters.
_BOXES, _WITH_A_SEARCH = 40_000, 4
# With more inputs than this, a surrogate seldom converges. Subset simulation takes so many boxes.
_MANY_INPUTS, _BOXES_OF_SUBSET = 30, 4000
# Runs cost more than the values of a formula, so less is asked of them.
_PRECISION, _WITH_MANY_INPUTS = 0.02, 0.05
# The share of the runs that may go to plain samples which check one answer, and the most of them.
_SHARE_OF_CHECKS, _MOST_CHECKS = 0.15, 3e6


def is_weighed(problem: Problem, settings: Settings) -> bool:
    is_sampled = bool(settings.samples and not problem.unknown) or not problem.dimension
    return is_run_elsewhere(problem.externs) or not is_sampled


def _refusal(problem: Problem, question: Question) -> str | None:
    reason = is_run_elsewhere(problem.externs) and kriging.BACKEND.why_not(problem, question)
    return f"only `kriging` works from a table of runs, and {reason}" if reason else None


def _answer(question: Question, problem: Problem, job: Job, *grid: Grid) -> Findings:
    if not problem.externs:
        # Only the observations call one, and this is the answer before them.
        return without_runs(problem, question).methods[question](problem, job, *grid)
    settings, can_learn = job.settings, not kriging.BACKEND.why_not(problem, question)

    def on_a_surrogate(why: str) -> Findings:
        found = kriging.answer(
            question, problem, job, *grid, affordable=lambda: _affordable(problem, job)[0]
        )
        return replace(
            found,
            backend="kriging",
            method=[f"`auto` picked `kriging` because {why}.", *found.method],
        )

    if can_learn and (why := _why_only_a_surrogate(problem, settings)):
        return on_a_surrogate(why)
    runs, budget = _affordable(problem, job)
    boxes = runs / _runs_a_box(problem) / (_WITH_A_SEARCH if _is_searched(problem) else 1)
    is_many = len(problem.inputs) > _MANY_INPUTS
    if can_learn and boxes < (_BOXES_OF_SUBSET if is_many else _BOXES):
        return on_a_surrogate(f"{budget}, too few to sample")
    backend = without_runs(problem, question)
    if is_many and boxes < _BOXES and not sampling.SUBSET.why_not(problem, question):
        backend = sampling.SUBSET
    precision = _WITH_MANY_INPUTS if is_many or boxes < 5 * _BOXES else _PRECISION
    options = {each.name: each.default for each in backend.options} | dict(settings.options)
    job = replace(job, plain_runs=min(_SHARE_OF_CHECKS * runs, _MOST_CHECKS)).with_options(options)
    job.budget.allowed = min(job.budget.allowed, runs)
    found = backend.methods[question](
        problem, job.to_precision(settings.precision or precision), *grid
    )
    if isinstance(found, BoundFindings) and found.question == "failure":
        found = _as_far_as_runs_show(found, problem, job)
    picked = f"`auto` sampled the black box itself, since {budget}."
    return replace(found, backend=backend.name, method=[picked, *found.method])


def _as_far_as_runs_show(found: BoundFindings, problem: Problem, job: Job) -> BoundFindings:
    lower, upper = (found.estimates[each] for each in Side)
    # Only plain samples find a small region to which no slope leads.
    is_monotone = Staircase.applies(problem, runner_of(problem))
    unseen = 0.0 if is_monotone else min(3 * _runs_a_box(problem) / max(job.plain_runs, 1), 1.0)
    if not problem.range.proved:
        # The runs that search a box show nothing of the rest of it.
        lower, upper = replace(lower, outer=0.0), replace(upper, outer=1.0)
    elif unseen > (upper.ci[1] if upper.outer is None else upper.outer):
        upper = replace(upper, outer=unseen)
    blind = f"A separate region of failure that is rarer than about {unseen:.0e} may be missed."
    return replace(
        found,
        estimates=dict(zip(Side, (lower, upper), strict=True)),
        method=[*found.method, *[blind] * (unseen > upper.value / 10)],
    )


def _why_only_a_surrogate(problem: Problem, settings: Settings) -> str | None:
    if is_run_elsewhere(problem.externs):
        return "its runs are made elsewhere"
    if any(settings.options[each.name] != each.default for each in kriging.OPTIONS):
        return "one of its options is given"
    if problem.unknown or (moment_laws(problem) and not problem.relax):
        return "a worst copula or distribution takes more runs than a black box can give"
    return None


def _affordable(problem: Problem, job: Job) -> tuple[float, str]:
    """How many runs the budget affords, and that in words."""
    settings = job.settings
    if is_run_elsewhere(problem.externs):
        return 0, ""
    if settings.max_calls and not settings.max_seconds:
        return settings.max_calls, f"the budget is {settings.max_calls:,} runs"
    seconds = settings.max_seconds or DEFAULT_SECONDS
    each = runner_of(problem).seconds_a_run(partial(seconds_a_run, problem, job))
    runs = min(math.floor(seconds / each), settings.max_calls or math.inf)
    return runs, f"a run takes about {each:.1g} s and the budget affords {runs:,}"


def _runs_a_box(problem: Problem) -> int:
    parts = (problem.about(node) for node in (problem.quantity.node, *problem.model.observed))
    return sum(each.anywhere.calls_per_box for each in parts if each.externs)


def _is_searched(problem: Problem) -> bool:
    return bool(ParameterSpace.of(problem).free)


BACKEND = Backend(
    "auto",
    "Samples a black box if the budget affords that, and otherwise learns a surrogate.",
    {question: partial(_answer, question) for question in ("solve", "mean", "cdf")},
    (BISECTIONS, *kriging.OPTIONS),
    without=("samples",),
    refusal=_refusal,
    takes_tables=True,
    takes_any_copula=True,
)
