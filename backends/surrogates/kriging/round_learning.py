"""Goes from round to round: makes the runs that can be made here, and asks for the others."""

import math
from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np

from imprel.backends.core.budget import Budget, OutOfBudgetError
from imprel.backends.core.errors import Shortfall
from imprel.backends.core.problem import Side
from imprel.backends.core.settings import Settings
from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.simulators.runner import Runner
from imprel.backends.surrogates.kriging.experimental_design import initial_size
from imprel.backends.surrogates.kriging.progress import PLATEAU_RADII, LearningLimit
from imprel.backends.surrogates.kriging.responses import Sample
from imprel.backends.surrogates.kriging.rounds import Round, Setting, Wanted
from imprel.backends.surrogates.kriging.surrogate import Surrogate
from imprel.backends.surrogates.kriging.validation import MOST_TRIALS, Trial, Validation
from imprel.compiler.arrays import Floats
from imprel.compiler.externs import Elsewhere, Extern, is_run_elsewhere

# Noise above this share of a typical value can keep the band wide, however many runs there are.
_NOISE_THAT_MATTERS = 0.01
# Learning on such a response ends at this many times the size of the first design.
_PATIENCE = 7
# A test's points drift with the surrogate, so some always lack a run. Elsewhere, where a round may
# take days, this share of them is not worth one.
_DRIFTED = 1 / 3

RoundKind: TypeAlias = Callable[[Setting, dict[str, Sample]], Round]


def _near(trial: Trial, spared: float = 0.0) -> Wanted:
    return Wanted(trial.points, reach=0.3, share=0.15, spared=spared)


class RoundLearner:
    # The latest round. It holds every run, unless the time ran out.
    round: Round

    def __init__(
        self,
        setting: Setting,
        runner: Runner,
        settings: Settings,
        budget: Budget,
        checked: bool,
        kind: RoundKind,
    ) -> None:
        """With `checked`, the search for other failure regions has been made already."""
        self.setting = setting
        self.explored = self._checked = checked
        # The rows that each table should get next, by the name of its black box.
        self.requests: dict[str, Floats] = {}
        self.history: dict[Side, list[list[float]]] = {side: [] for side in Side}
        self.new = 0
        self.validation: Validation | None = None
        self._runner, self._kind = runner, kind
        self._budget = budget
        self._externs = setting.problem.externs
        self._elsewhere = is_run_elsewhere(self._externs)
        self._batch: int = settings.options["batch"] or settings.workers or 1
        self._initial = initial_size(setting.problem, settings)
        self._most = math.inf

    def learn(self, most: float, most_new: float) -> Shortfall | None:
        """Until the bounds are known, with at most `most` runs in all and `most_new` made now."""
        self._begin_round()
        self._most = min(most, self.round.runs + most_new)
        while True:
            before = self.new
            try:
                limit = self._step()
            except OutOfBudgetError:
                if self.new > before or self._runner.calls > self.round.runs:
                    self._begin_round()
                raise
            if self.new > before:
                self.requests.clear()
                self._begin_round()
            elif self.requests:
                return LearningLimit.REQUESTED.given(sum(map(len, self.requests.values())))
            else:
                return limit

    def _begin_round(self) -> None:
        samples = {
            each.name: Sample(
                *self._runner.known_runs(each), self.setting.usual_arguments(each.name)
            )
            for each in self._externs
        }
        self.round, self.validation = self._kind(self.setting, samples), None
        self._taken = {name: each.points.T for name, each in samples.items()}

    def _step(self) -> LearningLimit | None:
        """Asks for the round's runs. If there are none, it returns why learning is over."""
        now = self.round
        if not now.complete or now.runs < self._initial:
            placement, generator = self.setting.placement, self.setting.generator("first design")
            if self._ask([Wanted(placement.initial(self._initial, generator), reach=0.2)]):
                return None
        if not (now.complete and all(each.fit for each in now.responses.values())):
            if any(self._ask([now.probes(each, f"plateau {each}")]) for each in PLATEAU_RADII):
                return None
            if not now.informed:
                return LearningLimit.CONSTANT if now.complete else LearningLimit.FEW_VALUES
        surrogate = now.assess()
        for side, tracker in now.progress.trackers.items():
            self.history[side] += tracker.history
        worst = max(now.excess().values())
        # A round elsewhere may take days, so there the checks do not wait for a round of their own.
        due = self._elsewhere or now.is_rough() or now.runs >= 2 * self._initial
        checking = False
        if not self._checked and (worst <= 1 or due):
            probes, *others = now.checks(surrogate)
            others = [each.loosened() for each in others] if worst <= 1 else others
            # The budget may end in the middle of the probes.
            self.explored = False
            self.explored = not self._ask([probes])
            checking = any([not self.explored, self._ask(others), self._ask_for_twins()])
            checking |= worst <= 1 and self._ask_for_peaks()
        if checking and not self._elsewhere:
            return None
        noisy = any(x.noise > _NOISE_THAT_MATTERS * x.typical for x in now.responses.values())
        spent = noisy and now.runs >= _PATIENCE * self._initial
        if checking and worst <= 1:
            self._ask([_near(now.trial(surrogate, 0))])
            return None
        if worst <= 1 or spent:
            if not self._validate(surrogate, noisy):
                return LearningLimit.SURPRISED
            if now.inflation > 1:
                worst = max(now.reassess(surrogate := now.surrogate()).values())
            if worst <= 1 or spent:
                return None if worst <= 1 else LearningLimit.NOISE
            self.validation = None
        self._ask([now.enrichment(surrogate, self._size(worst))])
        return LearningLimit.STALLED

    def _validate(self, surrogate: Surrogate, noisy: bool) -> bool:
        """Goes through the tests until one is passed. False if none is, or if one lacks runs."""
        now = self.round
        for failed in range(MOST_TRIALS):
            trial = now.trial(surrogate, failed)
            if self._ask([_near(trial, _DRIFTED * self._elsewhere)]):
                return False
            if noisy | (not (found := now.judged(trial)).surprises):
                self.validation, now.inflation = found, max(found.inflation, 1.0)
                return True
        return False

    def _size(self, worst: float) -> int:
        """A round grows with the design. Elsewhere it grows faster, to keep the rounds few."""
        runs, inputs = self.round.runs, len(self.setting.problem.inputs)
        if self._elsewhere:
            return max(
                self._batch, int(np.clip(runs // (3 if worst > 2 else 5), 4, 10 + 5 * inputs))
            )
        wanted = int(np.clip(runs // (6 if worst > 2 else 12), 2, 8 + 2 * inputs))
        return math.ceil(wanted / self._batch) * self._batch

    def _ask(self, wanted: Iterable[Wanted]) -> bool:
        """Runs or requests each call at the points that no run covers. False if all are covered."""
        asked, circuit = False, self.setting.circuit
        for each in wanted:
            values, count = list(self.setting.placement.allowed(each.points)), each.points.shape[1]
            made: dict[int, Floats] = {}
            for slot, call in circuit.calls.items():
                rows = call.rows(values, count) + 0.0
                usable = np.isfinite(rows).all(axis=1)
                if call.first == slot:
                    made[slot] = np.full((count, len(call.extern.outputs)), np.nan)
                    fresh = self._uncovered(call.extern, rows, np.flatnonzero(usable), each)
                    made[slot][fresh] = self._obtain(call.extern, rows[fresh])
                    asked |= bool(fresh)
                value = made[call.first][:, call.output].copy()
                if (response := self.round.responses.get(slot)) and usable.any():
                    guess = response.mean(rows[usable].T)
                    value[usable] = np.where(np.isnan(value[usable]), guess, value[usable])
                values.append(value)
        return asked

    def _uncovered(
        self, extern: Extern, rows: Floats, usable: Iterable[int], of: Wanted
    ) -> list[int]:
        sample, fresh = self.round.samples[extern.name], list[int]()
        added = sample.coordinates.scale(self._taken[extern.name][sample.count :].T)
        for at in usable:
            scaled = sample.coordinates.scale(rows[[at]].T)
            reach = of.reach + of.share * float(np.linalg.norm(scaled))
            repeats = squared_distances(added, scaled).min(initial=np.inf) <= of.reach**2
            if not (repeats or sample.covers(rows[[at]], reach, of.outwards)[0]):
                fresh.append(int(at))
                added = np.hstack([added, scaled])
        return fresh if len(fresh) > of.spared * len(rows) else []

    def _ask_for_twins(self) -> bool:
        asked = False
        for extern in self._externs:
            calls = self.setting.circuit.calls.items()
            own = [self.round.responses[slot] for slot, call in calls if call.extern is extern]
            # One twin serves every output.
            rows = max((each.twins_wanted() for each in own), key=len)
            self._obtain(extern, rows)
            asked |= bool(len(rows))
        return asked

    def _ask_for_peaks(self) -> bool:
        wanted = [(each, self.round.peaks(each)) for each in self._externs]
        for extern, rows in wanted:
            self._obtain(extern, rows)
        return any(len(rows) for _, rows in wanted)

    def _obtain(self, extern: Extern, rows: Floats) -> Floats:
        """The outputs, which are NaN for runs that are requested."""
        values = np.full((len(rows), len(extern.outputs)), np.nan)
        room = int(max(self._most - sum(map(len, self._taken.values())), 0))
        if len(allowed := rows[:room]):
            self._taken[extern.name] = np.vstack([self._taken[extern.name], allowed])
            if isinstance(extern.provider, Elsewhere):
                self.requests[extern.name] = np.vstack(
                    [self.requests.get(extern.name, rows[:0]), allowed]
                )
            else:
                before = self._runner.calls
                self._budget.require(0)
                values[:room] = self._runner.values(extern, allowed)
                self._budget.charge(self._runner.calls - before)
                self.new += self._runner.calls - before
        if len(allowed) < len(rows) and not self.requests:
            raise OutOfBudgetError
        return values
