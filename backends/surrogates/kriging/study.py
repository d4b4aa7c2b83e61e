"""Answers any question on a Kriging surrogate: it learns one, and the core does the rest."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from threadpoolctl import threadpool_limits

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import DEFAULT_SECONDS, Budget, Deadline, OutOfBudgetError
from imprel.backends.core.errors import Reason, Shortfall
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.findings import BoundFindings, Findings
from imprel.backends.core.grid import Grid
from imprel.backends.core.problem import Problem
from imprel.backends.core.query import beyond
from imprel.backends.core.settings import Question
from imprel.backends.simulators.runner import Runner
from imprel.backends.surrogates import bands
from imprel.backends.surrogates.kriging.band_range import on_surrogates
from imprel.backends.surrogates.kriging.campaign import Purpose
from imprel.backends.surrogates.kriging.conclusion import Conclusion
from imprel.backends.surrogates.kriging.correction import Correction
from imprel.backends.surrogates.kriging.goals import goals_for
from imprel.backends.surrogates.kriging.learner import Learner, default_calls
from imprel.backends.surrogates.kriging.regression import BAND
from imprel.backends.surrogates.kriging.summaries import Summarised
from imprel.backends.surrogates.kriging.trackers import POSSIBLE, SURE
from imprel.backends.surrogates.staircase import Staircase
from imprel.compiler.externs import is_run_elsewhere

# As one standard deviation, so that learning stops with the band within 10% of a probability.
DEFAULT_PRECISION, _OF_VALUES = 0.05, 0.01
# The answers on the surrogate take a few seconds, however long the runs took.
_SECONDS_KEPT = 10.0
# The learner's own sample only roughly tells the width that the answers will have.
_TOLERATED, _MOST_ROUNDS = 1.5, 4
# The most runs that correct a surrogate. With more, sampling would be affordable.
_MOST_CORRECTING = 30_000


class _Short(Reason):
    WIDE = "the answers on the surrogate stay wider than its learning had shown"
    DEFAULT_CALLS = "the default of {} calls ran out (raise `max_calls`)"


class Study:
    def __init__(
        self,
        question: Question,
        core: Callable[[Problem, Job], Findings],
        problem: Problem,
        runner: Runner,
        job: Job,
        grid: Grid | None = None,
    ) -> None:
        """`core` answers the question for a problem whose calls cost nothing."""
        self._question, self._core, self._problem, self._job = question, core, problem, job
        self._runner, self._asked = runner, grid.values if grid else ()
        of_values = question != "solve"
        self._precision = job.settings.precision or (_OF_VALUES if of_values else DEFAULT_PRECISION)
        runs = Summarised(problem, runner)
        self._summarised = runs.problem
        goals = goals_for(runs.problem, self._precision, of_values=of_values)
        kept = min((job.budget.deadline.at - time.time()) / 4, _SECONDS_KEPT)
        deadline = replace(job.budget.deadline, at=job.budget.deadline.at - kept)
        self._learner = Learner(goals, runs, job, Budget(deadline=deadline, parent=job.budget))
        for value in self._asked:
            self._aim_at(value)
        self._correction = Correction(self._learner)
        # Known runs count towards `max_calls`, but the default allowance is for new ones.
        self._default = (
            math.inf
            if job.settings.max_calls or is_run_elsewhere(problem.externs)
            else default_calls(problem)
        )
        self._learner.campaign.most = job.settings.max_calls or runner.calls + self._default

    def answer(self, affordable: Callable[[], float] | None = None) -> Findings:
        """Unless it is told how many runs are `affordable`, the user has accepted a surrogate."""
        # Small matrices are slower on several threads.
        with threadpool_limits(1, user_api="blas"):
            learner, found, shortfall = self._learner, None, self._learnt()
            outer = self._outer(is_needed=affordable is not None and not shortfall)
            if affordable and not shortfall and self._job.is_final:
                shortfall = self._corrected(affordable())
            for round_ in range(1, _MOST_ROUNDS + 1) if learner.is_informed else ():
                found = self._answers(shortfall)
                if shortfall or not self._is_too_wide(found):
                    break
                shortfall = self._learnt() if round_ < _MOST_ROUNDS else _Short.WIDE
            # Later runs may contradict the directions that the staircase took on trust.
            outer = outer if Staircase.applies(self._problem, self._runner) else 1.0
            conclusion = Conclusion(
                learner, self._problem, self._question, self._precision, is_tracked=self._is_tracked
            )
            return conclusion.findings(
                found, shortfall, self._correction, outer, is_accepted=affordable is None
            )

    def _aim_at(self, value: float) -> None:
        """At the rarer side of a value of the quantity."""
        learner, prior = self._learner, self._summarised
        middle = (
            learner.surface.mean(learner.checks.placement.centre)[0] if learner.is_fitted else None
        )
        for outward in (1, -1) if middle is None else (1 if value > middle else -1,):
            learner.add(
                goals_for(beyond(prior, value, outward), 5 * self._precision, of_values=False)[0]
            )

    def _learnt(self) -> Shortfall | None:
        learner, campaign = self._learner, self._learner.campaign
        try:
            return learner.learn()
        except OutOfBudgetError:
            if campaign.room or campaign.budget.deadline.passed or self._default == math.inf:
                return campaign.budget.cause
            return _Short.DEFAULT_CALLS.given(self._default)

    def _corrected(self, affordable: float) -> Shortfall | None:
        """Half of what is left is kept until the first half has shown no surprise."""
        campaign = self._learner.campaign
        campaign.most = max(campaign.most, affordable)
        if is_run_elsewhere(self._problem.externs):
            return None
        with suppress(OutOfBudgetError):
            # After a surprise, learning and its test may take as many runs again.
            left = min(affordable - campaign.runs, campaign.room) - self._learner.learnt
            left = min(max(left, 0), _MOST_CORRECTING)
            if self._correction.draw(left / 2) or self._correction.draw(left / 2):
                self._learner.test = None
                return self._learnt()
        return None

    def _outer(self, *, is_needed: bool) -> float:
        """What the runs show by themselves. If a verdict needs that, more are made."""
        learner, job = self._learner, self._job
        if not (
            self._question == "solve"
            and job.is_final
            and learner.is_informed
            and Staircase.applies(self._problem, self._runner)
        ):
            return 1.0
        found = float(learner.trackers[-1].band[-1])
        is_needed = is_needed and found < (job.requirement or 0.0)
        near = job.requirement if is_needed and job.requirement else 0.01
        staircase = Staircase(self._problem, self._runner, near, learner.random("staircase"))
        with suppress(OutOfBudgetError):
            if is_needed and not is_run_elsewhere(self._problem.externs):
                run = partial(learner.campaign.ask, learner.surface, purpose=Purpose.STAIRCASE)
                staircase.extend(near, lambda x: learner.surface.band(x, End.LEAST)[2], run)
        return staircase.outer

    def _answers(self, shortfall: Shortfall | None) -> Sequence[Findings]:
        """On the surrogate's estimate, and then on the ends of its band."""
        learner, job = self._learner, self._job
        learner.catch_up()
        deadline = job.budget.deadline
        if deadline.passed:
            # A study that was stopped still gives the bounds from its runs.
            deadline = Deadline.after(_SECONDS_KEPT if job.budget.interrupted else 1.0)
        budget = Budget(
            deadline=replace(deadline, at=min(deadline.at, time.time() + DEFAULT_SECONDS))
        )
        settings = replace(job.settings, workers=1, executor=None, max_calls=None)
        job = replace(job, settings=settings, budget=budget, requirement=None)
        job = job.to_precision(self._precision / (2 if shortfall else 5))
        is_tracked = self._is_tracked
        # The band of an exact fit is next to nothing, and a trial's is not used.
        is_exact = not shortfall and all(each.is_polynomial for each in learner.emulators.values())
        ends, found = () if is_tracked or is_exact or not job.is_final else (1, -1), []
        for at, outward in enumerate((0, *ends)):
            own = replace(job, budget=budget.share(1 / (len(ends) + 1 - at)))
            own = own.for_a_search().to_precision(self._precision / 2.5) if outward else own
            found.append(
                self._core(on_surrogates(self._summarised, learner.emulators, outward), own)
            )
        return [*found, *self._from_trackers(found[0])] if is_tracked else found

    @property
    def _is_tracked(self) -> bool:
        """Whether the learner's goal is the question itself, so that it knows the band."""
        problem = self._problem
        is_plain = not (problem.model.observations or problem.unknown)
        return self._question == "solve" and is_plain and (problem.relax or not problem.relaxed)

    def _from_trackers(self, found: Findings) -> Iterator[Findings]:
        assert isinstance(found, BoundFindings)
        for row in (SURE, POSSIBLE):
            estimates = {}
            for each in self._learner.trackers:
                value = each.end_of_band(row, found.estimates[each.side].value)
                estimates[each.side] = Estimate(value, (value, value), 0.0, "")
            yield replace(found, estimates=estimates)

    def _is_too_wide(self, found: Sequence[Findings]) -> bool:
        """If so, the learner is made stricter, or is aimed at the quantiles that are in doubt."""
        learner, exact = self._learner, bands.without_errors(found[0])
        joined = bands.joined(exact, found[1:], lambda _, ci, __: ci)
        widths = bands.widths(joined, learner.spread, self._asked)
        excesses = [(share / (BAND * self._precision), at) for share, at in widths]
        if not (wide := sorted((x for x in excesses if x[0] > _TOLERATED), key=lambda x: -x[0])):
            return False
        for _, value in wide[:2]:
            if value is not None:
                self._aim_at(value)
        learner.strictness *= min(learner.excess, 1.0) / min(wide[0][0], 10.0) or 0.1
        return True
