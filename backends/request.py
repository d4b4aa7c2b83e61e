"""Checks a backend and its options against a model, and runs it."""

import math
import secrets
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from imprel.backends.core.backend import Backend
from imprel.backends.core.budget import DEFAULT_SECONDS, Budget, OutOfBudgetError
from imprel.backends.core.cluster import connected
from imprel.backends.core.errors import Refusal, RunError, UsageError
from imprel.backends.core.estimate import Job, no_estimate
from imprel.backends.core.findings import BoundFindings, Findings, conclude
from imprel.backends.core.grid import Grid
from imprel.backends.core.problem import Problem, Side, externs_of
from imprel.backends.core.result import Band, Bounds
from imprel.backends.core.settings import (
    BISECTIONS,
    SHARED_OPTIONS,
    Option,
    Progress,
    Question,
    Settings,
)
from imprel.backends.core.streams import Stream
from imprel.backends.questions import explanation, plausibility
from imprel.backends.questions.before import with_prior
from imprel.backends.ranges.black_box import any_range
from imprel.backends.ranges.circuit import as_black_box
from imprel.backends.reductions.observations import relevant
from imprel.backends.reductions.ties import Restored
from imprel.backends.registry import BACKENDS, find_backend
from imprel.backends.sequential import until_decided
from imprel.backends.simulators.account import with_account
from imprel.backends.simulators.journal import last_seed
from imprel.backends.simulators.options import CALLERS_OPTIONS, check_runnable, read_callers_options
from imprel.backends.simulators.runner import Memory, Runner
from imprel.compiler.externs import is_run_elsewhere
from imprel.compiler.model import ModelIR, Observation, Quantity
from imprel.dsl.diagnostics import Diagnostic, ModelError
from imprel.dsl.suggestions import did_you_mean

# These treat every call as dear, so they are never run twice for one answer.
_SPARING = ("kriging", "ipm")
# These count failures, so a requirement tells how many samples are enough.
_COUNTING = ("mc", "qmc")


@dataclass(frozen=True)
class Request:
    """A question about one quantity that its backend is known to take."""

    question: Question
    backend: Backend
    problem: Problem
    settings: Settings
    runner: Runner
    # Gives the number to compute with for a value of the quantity, so that a tie there holds.
    threshold: Callable[[float], float]
    # All of the model's, of which the problem has those that bear on it.
    observations: tuple[Observation, ...]
    # Why this backend was picked, if the caller did not pick it.
    reason: str | None = None
    explains: bool = False
    # If it is one of many that a search compares, the bounds that it is compared by.
    trial_of: tuple[Side, ...] = ()

    def seeded(self, seed: int) -> "Request":
        return replace(self, settings=replace(self.settings, seed=seed))

    def pooled(self) -> "Request":
        return replace(self, settings=replace(self.settings, pooled=True))

    def as_a_trial(self, sides: tuple[Side, ...]) -> "Request":
        return replace(self, trial_of=sides)

    def roughly(self, precision: float, seconds: float) -> "Request":
        own = self.settings
        precision = max(own.precision or 0, precision)
        seconds = min(own.max_seconds or seconds, seconds)
        return replace(self, settings=replace(own, precision=precision, max_seconds=seconds))

    def explaining(self) -> "Request":
        if reason := explanation.why_not(self.problem):
            raise Refusal(f"`{self.problem.quantity.name}` cannot be explained: {reason}", reason)
        return replace(self, explains=True)

    def reporting_to(self, progress: Callable[[Progress], None] | None) -> "Request":
        return replace(self, settings=replace(self.settings, progress=progress))

    def bounds(self, max_pf: float | None = None) -> Bounds:
        """With `max_pf`, it computes until the probability is known to be above or below that."""
        answer = self._answer(partial(self._find_bounds, max_pf), self._find)
        assert isinstance(answer, Bounds)
        return answer

    def band(self, grid: Grid) -> Band:
        written: dict[float, float] = {}

        def threshold(value: float) -> float:
            written[moved := self.threshold(value)] = value
            return moved

        grid = Grid(tuple(map(threshold, grid.values)), grid.probabilities, threshold)
        answer = self._answer(
            lambda job: self._find(self.problem, job, grid),
            lambda prior, job: self._find(prior, job, replace(grid, values=())),
        )
        assert isinstance(answer, Band)
        levels = (
            replace(each, value=written.get(each.value, each.value)) for each in answer.levels
        )
        return replace(answer, levels=tuple(levels))

    def _answer(
        self, find: Callable[[Job], Findings], find_prior: Callable[[Problem, Job], Findings]
    ) -> Bounds | Band:
        started, externs, seed = time.perf_counter(), self.problem.externs, self.settings.seed
        name = self.problem.quantity.name
        budget = Budget.of(self.settings, math.inf if externs else DEFAULT_SECONDS)
        with (
            connected(self.settings) as settings,
            self.runner.working(externs, settings, budget, name) if externs else nullcontext(),
            budget.catching_interrupt(),
        ):
            job = Job(settings, budget, Stream(seed))
            if self.trial_of:
                found = find(replace(job.for_a_search(), sides=self.trial_of))
            elif self.observations:
                posed = self.problem.given(self.observations)
                warnings = plausibility.checked(posed, job.stage("fit", 0.1))
                found = with_prior(find(job), len(self.observations), find_prior, job)
                found = replace(found, warnings=[*warnings, *found.warnings])
            else:
                found = find(job)
            if self.explains and isinstance(found, BoundFindings):
                found = explanation.explained(found, self.runner, job)
        if externs:
            found = with_account(found, self.runner)
        name = self.backend.name
        if self.reason:
            picked = f"`auto` picked `{name}` because {self.reason}."
            found = replace(found, method=[picked, *found.method])
        answer = conclude(found, name, seed, self.runner.calls if externs else budget.calls)
        details = replace(answer.details, interrupted=budget.interrupted)
        return replace(answer, seconds=time.perf_counter() - started, details=details)

    def _find_bounds(self, max_pf: float | None, job: Job) -> BoundFindings:
        name = self.backend.name
        repeatable = not self.problem.externs and name not in _SPARING

        def once(job: Job) -> BoundFindings:
            found = self._find(self.problem, job)
            assert isinstance(found, BoundFindings)
            return found

        job = replace(job, requirement=max_pf)
        if max_pf is None or not repeatable or job.settings.samples or self.backend.approximate:
            return once(job)
        counting = name in _COUNTING and not self.problem.model.observations
        return until_decided(once, job, max_pf, counting=counting)

    def _find(self, problem: Problem, job: Job, *arguments: object) -> Findings:
        """A black box can end the budget in the middle of any step."""
        try:
            return self.backend.methods[self.question](problem, job, *arguments)
        except OutOfBudgetError as error:
            if self.question != "solve":
                raise RunError(f"there is no result, since {error.cause}") from None
            return BoundFindings(
                problem=problem,
                estimates={side: no_estimate(side, error.cause) for side in Side},
                warnings=[f"nothing is known of either bound, since {error.cause}"],
            )


def make_request(
    model: ModelIR,
    quantity: Quantity,
    question: Question,
    backend_name: str | None,
    given: Mapping[str, Any],
    memory: Memory,
) -> Request:
    """The caller's options override those of the model's `solve` statement.

    Requests that are given one `memory` share the runs of their black boxes.
    """
    if backend_name is None and question == "solve":
        backend_name = file_defaults(model)[0]
    backend = find_backend("auto" if backend_name is None else backend_name)
    build = partial(_build, Restored.of(model, quantity, question), question, memory)
    if backend.delegate:
        shared = {*CALLERS_OPTIONS, *(option.name for option in SHARED_OPTIONS)}
        plain = build(backend, {name: given[name] for name in given if name in shared})
        if delegation := backend.delegate(plain.problem, question, plain.settings):
            chosen = delegation.backend
            # The caller could not know that these would mean nothing.
            kept = {name: given[name] for name in given if name not in chosen.without}
            return replace(build(chosen, kept), reason=delegation.reason)
    return build(backend, given)


def _build(
    restored: Restored,
    question: Question,
    memory: Memory | None,
    backend: Backend,
    given: Mapping[str, Any],
) -> Request:
    model, quantity = restored.model, restored.quantity
    file_backend, file_options = file_defaults(model)
    known = _known_options(backend, question)
    # A sample size means something else to each backend, so it stays with the one it was set for.
    same = backend.name == file_backend and question == "solve"
    portable = {option.name for option in SHARED_OPTIONS} - {"samples"}
    values = {
        name: value
        for name, value in file_options.items()
        if name in known and (same or name in portable)
    }
    for name, value in given.items():
        if value is not None and name not in CALLERS_OPTIONS:
            values[name] = _read(backend, question, name, value)

    shared = {each.name: values.pop(each.name) for each in SHARED_OPTIONS if each.name in values}
    if shared.get("black_box") and not externs_of(model, quantity):
        model, quantity = as_black_box(model, quantity)
    shared |= read_callers_options(given, model, backend, question)
    externs = externs_of(model, quantity)
    check_runnable(externs, model)
    resumed = last_seed(shared["journal"]) if "journal" in shared else None
    if is_run_elsewhere(externs):
        # The same command must ask for the same runs until the table has them.
        resumed = resumed or 0
    shared.setdefault("seed", secrets.randbelow(2**31) if resumed is None else resumed)
    own = {option.name: option.default for option in backend.options} | values
    settings = Settings(**shared, options=own)
    if not externs:
        # Chunks of a formula travel to other processes, and should carry none of this.
        model, memory = replace(model, externs=()), None
    bisections = own.get("bisections", BISECTIONS.default)
    runner = Runner(memory)
    problem = Problem(model, quantity, partial(any_range, runner), settings.relax, bisections)
    if model.observations:
        problem = problem.in_model(relevant(problem))
    if reason := backend.why_not(problem, question):
        able = [name for name in BACKENDS if not find_backend(name).why_not(problem, question)]
        others = f"; try {', '.join(f'`{name}`' for name in able)}" if able else ""
        raise Refusal(f"`{backend.name}` cannot take `{quantity.name}`: {reason}{others}", reason)
    return Request(
        question, backend, problem, settings, runner, restored.threshold, model.observations
    )


def file_defaults(model: ModelIR) -> tuple[str | None, dict[str, Any]]:
    """The backend and options of the model's `solve` statement. Its faults are model errors."""
    if model.solve is None:
        return None, {}
    try:
        backend = find_backend(model.solve.backend)
    except UsageError as error:
        raise ModelError([Diagnostic(model.solve.place, str(error))]) from None
    values, faults = {}, []
    for option in model.solve.options:
        try:
            values[option.name] = _read(backend, "solve", option.name, option.value)
        except UsageError as error:
            faults.append(Diagnostic(option.place, str(error)))
    if faults:
        raise ModelError(faults)
    return backend.name, values


def _known_options(backend: Backend, question: Question) -> dict[str, Option]:
    shared = [option for option in SHARED_OPTIONS if option.name not in backend.without]
    own = [option for option in backend.options if question == "solve" or not option.solve_only]
    return {option.name: option for option in shared + own}


def _read(backend: Backend, question: Question, name: str, value: object) -> Any:
    known = _known_options(backend, question)
    if name in known:
        return known[name].read(value)
    if name in backend.without:
        raise UsageError(f"`{name}` does not apply to the `{backend.name}` backend")
    if any(option.name == name for option in backend.options):
        raise UsageError(f"`{name}` does not apply to `{question}`")
    owners = [
        f"`{other}`"
        for other in BACKENDS
        if any(option.name == name for option in find_backend(other).options)
    ]
    hint = (
        f"it belongs to {' and '.join(owners)}"
        if owners
        else did_you_mean(name, [*known, *CALLERS_OPTIONS])
    )
    hint = hint or f"it takes {', '.join(known)}"
    raise UsageError(f"the `{backend.name}` backend has no option `{name}`; {hint}")
