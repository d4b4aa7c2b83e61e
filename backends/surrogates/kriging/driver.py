"""Picks the way to learn a surrogate, and does it within the budget."""

import math
import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from imprel.backends.core.budget import Budget, OutOfBudgetError
from imprel.backends.core.errors import Shortfall
from imprel.backends.core.estimate import Job
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.problem import Problem, Side
from imprel.backends.ranges.black_box import BlackBoxRange
from imprel.backends.simulators.runner import Runner, UnusedRunsError
from imprel.backends.surrogates.kriging import conclusion
from imprel.backends.surrogates.kriging.active_learning import ActiveLearner
from imprel.backends.surrogates.kriging.conclusion import Account, Learnt
from imprel.backends.surrogates.kriging.coordinates import MANY_INPUTS
from imprel.backends.surrogates.kriging.experimental_design import Purpose
from imprel.backends.surrogates.kriging.progress import DEFAULT_PRECISION, LearningLimit
from imprel.backends.surrogates.kriging.responses import MOST_RUNS
from imprel.backends.surrogates.kriging.round_conclusion import conclude_rounds
from imprel.backends.surrogates.kriging.round_learning import RoundKind, RoundLearner
from imprel.backends.surrogates.kriging.rounds import Round, Setting
from imprel.backends.surrogates.kriging.validation import overlooks_a_failure
from imprel.backends.surrogates.two_level import scheme
from imprel.compiler.externs import is_run_elsewhere
from imprel.dsl.suggestions import counted

# The final estimate takes a few seconds at most, however long the runs took.
_MOST_SECONDS_KEPT = 10.0


def default_calls(inputs: int) -> int:
    return 100 + 35 * inputs


def solve(problem: Problem, job: Job) -> BoundFindings:
    whole = problem
    if not problem.dimension and problem.searched:
        # With nothing random, a parameter is one more side of the only box.
        whole = problem.variant(relax=True)
    learning = keeping_time(job.budget)
    runner = whole.range.runner if isinstance(whole.range, BlackBoxRange) else Runner()
    assert isinstance(runner, Runner)
    # Threads change the rounding and so the runs chosen, which a resumed study must repeat.
    with threadpool_limits(1, user_api="blas"):
        most = min(job.settings.max_calls or default_calls(len(problem.inputs)), MOST_RUNS)
        if job.settings.options["scheme"] == "two_level":
            return scheme.solve(problem, job)
        if whole.externs and (_has_a_formula_to_keep(whole) or job.settings.pooled):
            return _by_rounds(problem, whole, job, learning, checked=False)
        learner = ActiveLearner(whole, job.settings, learning, most)
        # A study that is resumed replays its own runs, and ends as if it had never stopped.
        try:
            with runner.replaying():
                shortfall = _learn(learner, job, learning, most)
        except UnusedRunsError:
            return _by_rounds(problem, whole, job, learning, checked=False)
        if runner.has_unused and not learning.deadline.passed:
            return _by_rounds(problem, whole, job, learning, checked=shortfall is None)
        return _conclude(problem, learner, shortfall, job)


def _has_a_formula_to_keep(problem: Problem) -> bool:
    """Whether each output must be learnt by itself, or gains much by it."""
    assert isinstance(problem.range, BlackBoxRange)
    first, *others = problem.range.circuit.calls.values()
    fewer = len(first.extern.arguments) < len(problem.inputs) > MANY_INPUTS
    several = bool(others) or len(first.extern.outputs) > 1
    return several or fewer or is_run_elsewhere(problem.externs)


def keeping_time(budget: Budget) -> Budget:
    """The same budget, ending early enough to leave time for the final estimate."""
    kept = min((budget.deadline.at - time.time()) / 5, _MOST_SECONDS_KEPT)
    return Budget(deadline=replace(budget.deadline, at=budget.deadline.at - kept), parent=budget)


def _learn(learner: ActiveLearner, job: Job, learning: Budget, most: int) -> Shortfall | None:
    try:
        return learner.learn()
    except OutOfBudgetError:
        return _why_ended(learner.design.is_full, most, job, learning)


def _why_ended(full: bool, most: int, job: Job, learning: Budget) -> Shortfall:
    if not full or most == job.settings.max_calls or learning.deadline.passed:
        return learning.cause
    cap = LearningLimit.MOST_RUNS if most == MOST_RUNS else LearningLimit.DEFAULT_CALLS
    return cap.given(most)


def _by_rounds(
    problem: Problem, whole: Problem, job: Job, learning: Budget, checked: bool
) -> BoundFindings:
    precision = job.settings.precision or DEFAULT_PRECISION
    learner, shortfall = learn_in_rounds(whole, job, learning, precision, Round, checked)
    return conclude_rounds(problem, learner, shortfall, job.budget.deadline)


def learn_in_rounds(
    whole: Problem,
    job: Job,
    learning: Budget,
    precision: float,
    kind: RoundKind,
    checked: bool = False,
) -> tuple[RoundLearner, Shortfall | None]:
    settings, default = job.settings, min(default_calls(len(whole.inputs)), MOST_RUNS)
    assert isinstance(whole.range, BlackBoxRange) and isinstance(whole.range.runner, Runner)
    setting = Setting(whole, whole.range.circuit, settings.seed, precision)
    learner = RoundLearner(setting, whole.range.runner, settings, learning, checked, kind)
    most_new = MOST_RUNS if settings.max_calls else default
    # No command sees a table grow, so it is the whole table that is capped.
    most = settings.max_calls or (MOST_RUNS if is_run_elsewhere(whole.externs) else math.inf)
    try:
        shortfall = learner.learn(most, most_new)
    except OutOfBudgetError:
        reached = int(most if learner.round.runs >= most else most_new)
        full = learner.round.runs >= most or learner.new >= most_new
        shortfall = _why_ended(full, reached, job, learning)
    return learner, shortfall


def _conclude(
    problem: Problem, learner: ActiveLearner, shortfall: Shortfall | None, job: Job
) -> BoundFindings:
    design, deadline = learner.design, job.budget.deadline
    validation = (
        learner.validation if learner.idle or shortfall in (None, LearningLimit.NOISE) else None
    )
    validation = (
        None if validation and validation.surprises and not learner.noise.deviation else validation
    )
    # With no more runs than a plane has coefficients, nothing can contradict the surrogate.
    if not learner.informed or (~design.crashed).sum() < len(learner.problem.inputs) + 2:
        spread = design.values if design.counts[Purpose.EXPLORATION] else None
        estimates = conclusion.without_surrogate(spread, shortfall or LearningLimit.FEW_VALUES)
    else:
        surrogate = learner.surrogate(
            afresh=bool(shortfall) and not (learner.idle or deadline.passed)
        )
        at_failure, crashed = (
            learner.crashes_at_failure(surrogate),
            design.points[:, design.crashed],
        )
        learnt = Learnt(
            progress=learner.progress,
            surrogate=surrogate,
            final=replace(surrogate, noise=learner.noise.deviation, uncertain_edge=at_failure),
            generator=learner.generator,
            explored=learner.explored,
            validation=validation,
            near_miss=conclusion.is_near_miss(design.values),
            idle=bool(learner.idle),
            overlooked=overlooks_a_failure(surrogate, *design.defined()),
            noisy=bool(learner.noise.deviation),
            erratic=design.crashed if learner.erratic else None,
            witness=tuple(crashed[:, 0].tolist()) if crashed.size else None,
        )
        estimates = conclusion.estimates_on(learnt, shortfall, deadline)
    initial, exploring, tests, checks, chosen = (design.counts[each] for each in Purpose)
    method = [
        f"A Gaussian process stands in for the limit state. It rests on {len(design)} runs: "
        f"{initial} in the first design, {exploring} in search of other failure "
        f"regions, {tests} to test for noise, {checks} to test the surrogate, and {chosen} "
        "where the bounds were in doubt."
    ]
    if design.probes:
        method.append(f"Weak inputs were tried in {counted(design.probes, 'more run')}.")
    account = Account(
        progress=learner.progress,
        informed=learner.informed,
        explored=learner.explored,
        validation=validation,
        runs=len(design),
        history={side: each.history for side, each in learner.trackers.items()},
        method=method,
        warnings=_warnings(learner, estimates[Side.UPPER].value),
        figures=(conclusion.design_figures(learner.problem, design),),
    )
    return conclusion.findings(problem, estimates, account)


def _warnings(learner: ActiveLearner, upper: float) -> list[str]:
    values, warnings = learner.design.values, []
    if noise := learner.noise.deviation:
        warnings.append(conclusion.on_noise("the response", noise))
    crashes = int(np.isnan(values).sum())
    if crashes and learner.informed and not learner.erratic:
        warnings.append(conclusion.on_crashes(crashes))
    if learner.informed and upper > 0 and not (values <= 0).any() and not crashes:
        warnings.append(conclusion.NO_RUN_FAILED)
    return warnings
