"""The default backend: it reads the model and picks a method."""

from imprel.backends.core.backend import Backend, Delegation
from imprel.backends.core.errors import Refusal, UsageError
from imprel.backends.core.estimate import Job
from imprel.backends.core.findings import Findings
from imprel.backends.core.problem import Problem
from imprel.backends.core.settings import BISECTIONS, Question, Settings
from imprel.backends.definitions import certified, kriging, lp, transport
from imprel.backends.definitions.engines import chosen, questions
from imprel.backends.questions.checked import solve_with_enclosure
from imprel.backends.questions.solvers import WithTails
from imprel.compiler.externs import is_run_elsewhere

SAMPLED = questions(chosen, WithTails)


def _delegate(problem: Problem, question: Question, settings: Settings) -> Delegation | None:
    if problem.unknown:
        if problem.externs and not settings.has_ceiling:
            raise UsageError(
                "an unknown copula may take very many runs of this black box; give `max_calls` or "
                "`max_seconds`, or name the backend `transport`"
            )
        return Delegation(transport.BACKEND, "a copula is unknown")
    if problem.externs:
        return _for_black_box(problem, question, settings)
    if settings.relax or lp.BACKEND.why_not(problem, question):
        return None
    # A distribution takes a hundred bounds, which is minutes where several variables interact.
    if question != "cdf" or lp.most_together(problem, question) == 1:
        return Delegation(lp.BACKEND, "it bounds a `moments` variable without relaxing it")
    return None


def _for_black_box(problem: Problem, question: Question, settings: Settings) -> Delegation | None:
    """A sample size asks for sampling. Without one, sampling could cost millions of runs."""
    refusal = kriging.BACKEND.why_not(problem, question)
    if is_run_elsewhere(problem.externs):
        if refusal:
            raise Refusal(f"only `kriging` works from a table of runs, and {refusal}", refusal)
        return Delegation(kriging.BACKEND, "its runs are made elsewhere")
    if settings.samples or not problem.dimension:
        return None
    if not refusal:
        reason = "the limit state is a black box, whose runs are the cost"
        return Delegation(kriging.BACKEND, reason)
    if not settings.has_budget:
        raise UsageError(
            f"`kriging` cannot take this black box ({refusal}), and sampling it may take very many "
            "runs; give `samples`, `max_calls` or `max_seconds`, or name a backend"
        )
    return None


def _solve(problem: Problem, job: Job) -> Findings:
    by_sampling = SAMPLED["solve"]
    is_checked = job.is_final and problem.dimension and not job.settings.samples
    if not is_checked or certified.BACKEND.why_not(problem, "solve"):
        return by_sampling(problem, job)
    return solve_with_enclosure(by_sampling, problem, job)


BACKEND = Backend(
    "auto",
    "Picks a method for each bound, and says which and why.",
    SAMPLED | {"solve": _solve},
    (BISECTIONS,),
    takes="any model",
    delegate=_delegate,
    takes_tables=True,
    takes_any_copula=True,
)
