"""What a backend is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from imprel.backends.core.findings import Findings
from imprel.backends.core.problem import Problem
from imprel.backends.core.settings import Option, Question, Settings
from imprel.compiler.externs import is_run_elsewhere


@dataclass(frozen=True)
class Delegation:
    """Another backend that should answer instead, and why."""

    backend: "Backend"
    # None if its own answer says why.
    reason: str | None


@dataclass(frozen=True)
class Backend:
    name: str
    summary: str
    # For each question that it answers, a function of the problem, the job, and for `cdf` a grid.
    methods: Mapping[Question, Callable[..., Findings]]
    options: tuple[Option, ...] = ()
    # The models that it takes, as a phrase.
    takes: str = "any model whose copulas are known, with `moments` relaxed to their p-box"
    # The shared options that mean nothing to it.
    without: tuple[str, ...] = ()
    # Why it cannot answer this question about this problem, or None if it can.
    refusal: Callable[[Problem, Question], str | None] | None = None
    delegate: Callable[[Problem, Question, Settings], Delegation | None] | None = None
    # Whether it can work from the runs that a table happens to hold.
    takes_tables: bool = False
    # Whether its answers have no known error.
    approximate: bool = False
    # Whether it bounds over every copula, where the model does not name one.
    takes_any_copula: bool = False
    # Whether its engine can answer given observations.
    takes_observations: bool = True

    def why_not(self, problem: Problem, question: Question) -> str | None:
        if question not in self.methods:
            return f"it does not answer `{question}`"
        if problem.model.observations and not self.takes_observations:
            return f"it cannot answer `{question}` given observations"
        if problem.unknown and not self.takes_any_copula:
            return f"it needs one copula, and `{problem.unknown[0].text}` stands for many"
        if is_run_elsewhere(problem.externs) and not self.takes_tables:
            return (
                "its runs are made elsewhere, and a table cannot hold every point that is asked for"
            )
        return self.refusal(problem, question) if self.refusal else None
