"""The default backend: it reads the model and picks a method."""

from imprel.backends.core.backend import Backend, Delegation
from imprel.backends.core.estimate import Job
from imprel.backends.core.findings import Findings
from imprel.backends.core.problem import Problem
from imprel.backends.core.settings import BISECTIONS, Question, Settings
from imprel.backends.definitions import black_box, certified, lp, transport
from imprel.backends.definitions.features import SAMPLED, without_runs
from imprel.backends.questions.checked import solve_with_enclosure


def _delegate(problem: Problem, question: Question, settings: Settings) -> Delegation | None:
    # A sample size asks for sampling.
    if problem.externs and black_box.is_weighed(problem, settings):
        return Delegation(black_box.BACKEND, None)
    backend = without_runs(problem, question)
    if backend is transport.BACKEND:
        return Delegation(backend, "a copula is unknown")
    if backend is lp.BACKEND:
        return Delegation(backend, "it bounds a `moments` variable without relaxing it")
    return None


def _solve(problem: Problem, job: Job) -> Findings:
    by_sampling = SAMPLED.methods["solve"]
    is_checked = job.is_final and problem.dimension and not job.settings.samples
    if not is_checked or certified.BACKEND.why_not(problem, "solve"):
        return by_sampling(problem, job)
    return solve_with_enclosure(by_sampling, problem, job)


BACKEND = Backend(
    "auto",
    "Picks a method for each bound, and says which and why.",
    {**SAMPLED.methods, "solve": _solve},
    (BISECTIONS,),
    takes="any model",
    delegate=_delegate,
    takes_tables=True,
    takes_any_copula=True,
)
