"""Active learning: fit, find where the bounds are in doubt, run there, and check.

It starts from whatever runs are known, so one loop serves a new study, a journal and a table.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import Budget
from imprel.backends.core.errors import Reason, Shortfall
from imprel.backends.core.estimate import NEGLIGIBLE_LOWER, Job
from imprel.backends.core.parameters import name_some
from imprel.backends.core.problem import Problem, Side
from imprel.backends.ranges.circuit import Circuit
from imprel.backends.surrogates.kriging.campaign import Campaign, Purpose
from imprel.backends.surrogates.kriging.checks import FARTHEST_EXPLORED, Checks, Test
from imprel.backends.surrogates.kriging.composition import Composition
from imprel.backends.surrogates.kriging.emulator import MOST_RUNS
from imprel.backends.surrogates.kriging.enrichment import Candidates
from imprel.backends.surrogates.kriging.goals import Goal, critical_value, emulators_for
from imprel.backends.surrogates.kriging.regression import BAND, RECENT_RUNS
from imprel.backends.surrogates.kriging.summaries import Summarised
from imprel.backends.surrogates.kriging.trackers import (
    LIKELY,
    NEGLIGIBLE,
    POSSIBLE,
    SURE,
    Tracker,
    ValueTracker,
)
from imprel.compiler.externs import is_run_elsewhere

# Where to look while the whole design lies on a plateau, or crashes.
_PLATEAU_RADII = (3.5, 1.0, 5.5, FARTHEST_EXPLORED)
# This many prediction errors give their standard deviation to about a quarter.
_ENOUGH_ERRORS = 8
# A surrogate that has failed so many tests will not pass the next by merit.
_MOST_TESTS = 5
# A bound that has since grown by this factor rests on places that were not tested.
_MOST_DRIFT = 1.25
# A round of runs ends early when this share of its candidates' doubt is left.
_SETTLED = 0.05


class Limit(Reason):
    CONSTANT = "no run showed how the limit state varies"
    STALLED = "no further run would settle what is in doubt"
    IDLE = (
        "no run showed any effect of {}, so a failure mode may be hidden (return each mode by "
        "itself, or make a constant of what the response does not use)"
    )
    SURPRISED = "runs that test the surrogate keep contradicting it"
    NOISE = "the noise in the response keeps its interval wide"
    MOST_RUNS = "a surrogate takes at most {} runs"
    REQUESTED = "the table needs more runs (`--request` writes the next {})"


class Learner:
    def __init__(self, goals: Sequence[Goal], runner: Summarised, job: Job, budget: Budget) -> None:
        """The first goal has every call, and is the one that is explored and tested."""
        problem, options = goals[0].problem, job.settings.options
        self._stream, self._is_checked = job.stream.branch("kriging"), job.is_final
        self._batch: int = options["batch"] or job.settings.workers or 1
        self.initial = int(options["initial"] or max(2 * len(problem.inputs) + 2, 6))
        self._is_elsewhere = is_run_elsewhere(problem.externs)
        self.emulators = emulators_for(problem, runner, self._fixed("usual"))
        self.campaign = Campaign(runner, self.emulators, budget)
        self.goals: list[tuple[Goal, list[Tracker]]] = []
        for each in goals:
            self.add(each)
        self.trackers = self.goals[0][1]
        self.surface = self.trackers[0].surface
        self.checks = Checks(self.trackers, self.campaign, self._fixed)
        # The latest test, and how many came before it.
        self.test: Test | None = None
        self._tests = 0
        self.idle: list[str] | None = None
        # Rows of the runs so far, the bound, and the ends of its band.
        self.history: dict[Side, list[list[float]]] = defaultdict(list)
        # What every goal's precision is multiplied by.
        self.strictness = 1.0
        # The widest band, as a multiple of the width that was asked for.
        self.excess, self._assessed_at = math.inf, 0

    def add(self, goal: Goal) -> None:
        surface = Composition(goal.problem, Circuit(goal.problem), self.emulators)
        kind = ValueTracker if goal.of_values else Tracker
        self.goals.append((goal, [kind(surface, side) for side in Side]))

    def _fixed(self, purpose: str) -> Generator:
        """The same in every study of one seed, so that a later one finds these runs made."""
        return self._stream.branch(purpose).generator()

    def random(self, purpose: str) -> Generator:
        return self._stream.branch(purpose, self.learnt).generator()

    @property
    def learnt(self) -> int:
        return sum(map(len, self.emulators.values()))

    @property
    def is_informed(self) -> bool:
        emulators = self.emulators.values()
        return all(x.has_enough for x in emulators) and any(x.varies for x in emulators)

    @property
    def is_tested(self) -> bool:
        """Whether a surrogate with about these bounds has passed a test."""
        if not (self.test and self.test.is_passed):
            return False
        pairs = zip(self.trackers, self.test.bounds, strict=True)
        return self.goals[0][0].of_values or all(
            each.band[LIKELY] <= _MOST_DRIFT * (1 + 3 * each.error) * bound
            for each, bound in pairs
            if each in self.counting(self.trackers)
        )

    @property
    def is_sound(self) -> bool:
        """An answer that is only compared with others needs no test."""
        return self.is_tested or not self._is_checked

    @property
    def is_fitted(self) -> bool:
        return all(each.is_fitted for each in self.emulators.values())

    @property
    def spread(self) -> float:
        """Of a quantity's values: their mean deviation, at the bound where that is less."""
        return min(each.scale for each in self.trackers)

    @property
    def noise(self) -> float:
        return max(
            (x.noise for each in self.emulators.values() for x in each.regressions), default=0.0
        )

    def counting(self, trackers: Sequence[Tracker]) -> list[Tracker]:
        """Less a lower bound that is the upper one again, or is negligible beside it."""
        lower, upper = trackers
        if self.is_one_bound(trackers):
            return [upper]
        if isinstance(upper, ValueTracker):
            return [lower, upper]
        floor = max(NEGLIGIBLE, NEGLIGIBLE_LOWER / 2 * upper.band[SURE])
        return [each for each in trackers if each.band[POSSIBLE] > floor]

    def is_one_bound(self, trackers: Sequence[Tracker]) -> bool:
        may_crash = any(each.crashed.any() for each in self.emulators.values())
        return trackers[0].problem.is_precise and not may_crash

    def learn(self) -> Shortfall | None:
        """Until the bands are narrow, or else it says why not. It may raise OutOfBudgetError."""
        if shortfall := self._begin():
            return shortfall
        campaign, thorough, patience = self.campaign, True, math.inf
        while True:
            campaign.budget.require(0)
            if max(map(len, self.emulators.values())) >= MOST_RUNS:
                return Limit.MOST_RUNS.given(MOST_RUNS)
            self._repeat(of_values=False)
            self.refit(2 if thorough else 1)
            excess = self._assess(thorough)
            is_narrow, before = max(excess.values(), default=0.0) <= 1, self.learnt
            # Noise puts a floor under the band, so learning may never end by itself.
            patience = min(patience, 2 * before) if self.noise else math.inf
            is_over = is_narrow or before >= patience
            if self._is_checked and self._check(is_narrow):
                thorough = self.learnt > before + 2
                continue
            if not is_over:
                thorough = False
                self._enrich(excess)
                if campaign.requests or self.learnt == before:
                    return self._requested() or Limit.STALLED
            elif self._is_checked and not (self.is_tested or (self.test and not is_narrow)):
                if self._tests == _MOST_TESTS:
                    return Limit.SURPRISED
                self.test, thorough = None, True
                self.test = self.checks.test(self.counting(self.trackers), self._tests)
                self._tests += 1
                if campaign.requests:
                    return self._requested()
            elif thorough or not is_narrow or not self._is_checked:
                return self._requested() or (self._idle() if is_narrow else Limit.NOISE)
            else:
                thorough = True

    def _requested(self) -> Shortfall | None:
        count = sum(map(len, self.campaign.requests.values()))
        return Limit.REQUESTED.given(count) if count else None

    def _begin(self) -> Shortfall | None:
        placement, ask = self.checks.placement, self.campaign.ask
        if any(len(each) < self.initial for each in self.emulators.values()):
            ask(
                self.surface, placement.initial(self.initial, self._fixed("first")), Purpose.INITIAL
            )
        for radius in _PLATEAU_RADII:
            is_flat = not all(each.varies for each in self.emulators.values())
            if (is_flat or not self.is_informed) and not self.campaign.requests:
                ask(self.surface, self.checks.probes(radius), Purpose.EXPLORATION)
        return self._requested() or (None if self.is_informed else Limit.CONSTANT)

    def refit(self, effort: int) -> None:
        """As `Regression.update`. At first, runs from an earlier study are held out in part."""
        for name, each in self.emulators.items():
            if not each.is_fitted:
                each.begin(lambda column, name=name: self._critical(name, column))  # type: ignore[misc]
                if (spare := min(each.inherited - self.initial, RECENT_RUNS)) > 0:
                    each.update(2, self.random("held out"), hold_out=spare)
            each.update(effort, self.random("fit"))
        for _, trackers in self.goals if effort else ():
            trackers[0].surface.forget()

    def catch_up(self) -> None:
        """With the runs that were made since the bands were last assessed."""
        if self._assessed_at != self.learnt:
            self.refit(1)
            self._assess(thorough=not (self.history or self.campaign.budget.deadline.passed))

    def _critical(self, name: str, column: int) -> float:
        goal = self.goals[0][0]
        return critical_value(self.surface, self.checks.placement.centre, name, column, goal)

    def _assess(self, thorough: bool) -> dict[Tracker, float]:
        """Each bound's band, as a multiple of the width that was asked for."""
        counts, excess = self.campaign.counts, {}
        errors = counts[Purpose.ENRICHMENT] + counts[Purpose.TEST]
        errors += max(sum(each.inherited for each in self.emulators.values()) - self.initial, 0)
        # Until several predictions have been put to the test, only a much narrower band will do.
        caution = min(max(errors, 1) / _ENOUGH_ERRORS, 1)
        for goal, trackers in self.goals:
            precision = self.strictness * goal.precision
            size = 2048 * 2 ** int(
                np.clip(math.log2(0.05 / precision) + 0.5, 0, 3 - 2 * goal.of_values)
            )
            for each in trackers[self.is_one_bound(trackers) :]:
                each.assess(thorough, size * (1 + thorough), self.random(each.side.value))
            if self.is_one_bound(trackers):
                trackers[0].follow(trackers[1])
            for each in self.counting(trackers):
                width = (each.band[POSSIBLE] - each.band[SURE]) / (2 * each.scale)
                excess[each] = float(width) / (caution * min(BAND * precision, 0.9))
        for each in self.trackers:
            self.history[each.side].append(
                [self.campaign.runs, *each.band[[LIKELY, SURE, POSSIBLE]]]
            )
        self.excess, self._assessed_at = max(excess.values(), default=0.0), self.learnt
        return excess

    def _check(self, is_narrow: bool) -> bool:
        """Makes the next check that is due. False if that made no run."""
        checks, before = self.checks, self.learnt
        # Exploration needs only a rough reliability index. Elsewhere it shares a round.
        is_rough = all(0 < x.band[POSSIBLE] <= 10 * x.band[SURE] for x in self.trackers)
        is_late = not checks.is_explored and before >= 2 * self.initial * len(self.emulators)
        if is_narrow or is_rough or is_late or self._is_elsewhere:
            checks.explore()
        if is_narrow and self.learnt == before:
            checks.move_alone()
        if is_narrow and self.learnt == before:
            # A greater limit state can only lower the lower bound, which may be nothing already.
            checks.climb_peaks([each.end for each in self.counting(self.trackers)] or [End.LEAST])
        if (checks.is_explored or self._is_elsewhere) and self.learnt == before:
            self._repeat(of_values=True)
        return self.learnt > before

    def _repeat(self, *, of_values: bool) -> None:
        # With one box, a crash anywhere in it settles both bounds.
        for each in self.emulators.values() if of_values or self.surface.problem.dimension else ():
            self.campaign.run(each, each.repeats(of_values=of_values), Purpose.NOISE)

    def _idle(self) -> Shortfall | None:
        if self.idle is None and self._is_checked and not self._is_elsewhere:
            self.idle = self.checks.idle_inputs()
        return Limit.IDLE.given(name_some(self.idle)) if self.idle else None

    def _enrich(self, excess: dict[Tracker, float]) -> None:
        """A round of runs, which grows with the design. Elsewhere it grows faster."""
        before, is_far = self.learnt, max(excess.values()) > 2
        wanted, batch = max(before // (8 if is_far else 16), 1), self._batch
        if self._is_elsewhere:
            most = 10 + 5 * len(self.surface.problem.inputs)
            wanted = max(batch, int(np.clip(before // (3 if is_far else 5), 4, most)))
            batch = math.ceil(wanted / len(self.emulators))
        weighted = [(each, 1.0 if x > 1 else 0.1) for each, x in excess.items()]
        candidates = Candidates(weighted, self.random("candidates"))
        for _ in range(math.ceil(wanted / batch)):
            emulator, picks, left = candidates.pick(batch, self.random("pick"))
            # What doubt is left lies elsewhere, such as at other values of the parameters.
            if not picks.size or (left < _SETTLED and self.learnt - before > wanted // 4):
                break
            if self.campaign.run(emulator, picks, Purpose.ENRICHMENT) is None:
                candidates.spare(emulator)
            self.refit(0)


def default_calls(problem: Problem) -> int:
    return 100 + 35 * len(problem.inputs)
