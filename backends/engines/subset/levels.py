"""One run of subset simulation (Alvarez et al. 2018, sections 6 and 7)."""

import math
from dataclasses import dataclass

import numpy as np

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Reason, Shortfall
from imprel.backends.core.estimate import Doubt
from imprel.backends.core.event import Event, Margins
from imprel.backends.core.parallel import keep_freed_memory
from imprel.backends.engines.subset.chains import Kernel
from imprel.backends.engines.subset.genealogy import Generation
from imprel.backends.engines.subset.half_spaces import HalfSpaces, fit_half_spaces
from imprel.compiler.arrays import Floats, Indices

# Enough to reach the deepest probability at the largest `p0`, twice over.
_MOST_LEVELS = 400
# About a second's work on each plateau of a formula.
_MOST_PLATEAU_SAMPLES = 2_000_000


class Obstacle(Reason):
    FLAT = "the limit state is flat wherever the samples went"
    TOO_DEEP = "the levels end at a probability of {:.0e}"
    STUCK = "the chains hardly moved"


@dataclass(frozen=True)
class LevelPlan:
    size: int
    level_probability: float = 0.1
    # It ends where the margin reaches `goal`, or else where the probability reaches `deepest`.
    goal: float = 0.0
    deepest: float = 1e-40
    # How many more levels' worth of samples may go on finding the edge of a plateau.
    patience: int = 100
    # Whether some moves are independent draws from half-spaces fitted to the level.
    jumps: bool = True

    @property
    def seeds(self) -> int:
        return min(max(round(self.size * self.level_probability), 1), self.size - 1)


@dataclass(frozen=True)
class Levels:
    """Each level's samples lie below the threshold of the level before."""

    thresholds: list[float]
    generations: list[Generation]
    doubt: Doubt
    # The least share of moves that any level accepted.
    acceptance: float
    # Why it stopped before enough samples failed.
    obstacle: Shortfall | None

    @property
    def probabilities(self) -> Floats:
        """Of being below each threshold. The last is that of failure."""
        return np.cumprod([generation.share for generation in self.generations], dtype=np.float64)

    @property
    def independent_samples(self) -> int:
        """Those of the first level. Only they say how rare a failure is that was never seen."""
        return len(self.generations[0].hits) * self.generations[0].rounds


@dataclass(frozen=True)
class _Samples:
    states: Floats
    # The rows are the margins, and whether each is undefined and undecided.
    judged: Floats
    # The sample that each one descends from.
    parents: Indices

    @property
    def margins(self) -> Floats:
        return self.judged[0]

    def below(self, threshold: float) -> "_Samples":
        chosen = np.flatnonzero(self.margins < threshold)
        return self._columns(chosen, parents=chosen)

    def take(self, chosen: Indices) -> "_Samples":
        return self._columns(chosen, self.parents[chosen])

    def _columns(self, chosen: Indices, parents: Indices) -> "_Samples":
        # Unlike indexing, `take` keeps each row contiguous, which every later step is faster for.
        return _Samples(self.states.take(chosen, axis=1), self.judged.take(chosen, axis=1), parents)

    def first(self, count: int) -> "_Samples":
        return _Samples(self.states[:, :count], self.judged[:, :count], self.parents[:count])

    @staticmethod
    def join(parts: list["_Samples"]) -> "_Samples":
        columns = zip(*((each.states, each.judged, each.parents) for each in parts), strict=True)
        return _Samples(*(np.concatenate(column, axis=-1) for column in columns))


class SubsetSimulation:
    def __init__(
        self, event: Event, plan: LevelPlan, kernel: Kernel, generator: np.random.Generator
    ) -> None:
        self._event = event
        self._plan = plan
        self._kernel = kernel
        self._generator = generator
        self._thresholds: list[float] = []
        self._generations: list[Generation] = []
        self._acceptance = 1.0
        self._failures: tuple[_Samples, Generation] | None = None

    def run(self) -> Levels:
        """It raises OutOfBudgetError only if not even the first level could be drawn."""
        keep_freed_memory()
        plan = self._plan
        samples = self._fresh()
        goal = math.nextafter(plan.goal, math.inf)
        probability = 1.0
        while probability >= plan.deepest and len(self._generations) < _MOST_LEVELS:
            threshold = max(self._next_threshold(samples.margins), goal)
            try:
                generation, seeds = self._seeds(samples, threshold)
                if threshold == goal or not len(seeds.parents):
                    return self._finish(
                        samples, generation, seeds, None if generation.share else Obstacle.FLAT
                    )
                level = probability * generation.share
                fitted = (
                    fit_half_spaces(samples.states, samples.margins, threshold, level)
                    if plan.jumps
                    else None
                )
                samples = self._populate(seeds, generation, threshold, fitted)
            except OutOfBudgetError:
                return self._stop(samples, goal, self._event.budget.cause)
            self._thresholds.append(threshold)
            self._generations.append(generation)
            probability *= generation.share
        return self._stop(samples, goal, Obstacle.TOO_DEEP.given(probability))

    def more_failures(self) -> Floats:
        """After a run, a whole level of failing samples if it found any."""
        assert self._failures is not None
        failures, last = self._failures
        if not 0 < len(failures.parents) < self._plan.size / 2:
            return failures.states
        goal = math.nextafter(self._plan.goal, math.inf)
        return self._populate(failures, last, goal, None).states

    def _next_threshold(self, margins: Floats) -> float:
        """The next level is what lies strictly below it, so that ties cannot stall the run."""
        threshold = float(np.partition(margins, self._plan.seeds)[self._plan.seeds])
        few_below = np.count_nonzero(margins < threshold) < self._plan.seeds / 4
        if few_below and np.count_nonzero(margins <= threshold) <= len(margins) / 2:
            return math.nextafter(threshold, math.inf)
        return threshold

    def _seeds(self, samples: _Samples, threshold: float) -> tuple[Generation, _Samples]:
        """The samples below the threshold. On a plateau, more are drawn until there are enough."""
        plan = self._plan
        found = [samples.below(threshold)]
        most_rounds = min(plan.patience, _MOST_PLATEAU_SAMPLES // plan.size)
        enough = min(max(plan.seeds / 4, 25), plan.seeds / 2)
        current = samples
        while sum(len(each.parents) for each in found) < enough and len(found) <= most_rounds:
            current = (
                self._step(self._kernel, current, self._thresholds[-1])[0]
                if self._thresholds
                else self._fresh()
            )
            found.append(current.below(threshold))
        seeds = _Samples.join(found)
        hits = np.bincount(seeds.parents, minlength=plan.size)
        return Generation(samples.parents, samples.margins, hits / len(found), len(found)), seeds

    def _populate(
        self,
        seeds: _Samples,
        origin: Generation,
        threshold: float,
        fitted: tuple[HalfSpaces, float] | None,
    ) -> _Samples:
        # Local moves remain, for the states that no half-space holds.
        jumper, period = (fitted[0], 4 if fitted[1] > 0.4 else 2) if fitted else (self._kernel, 1)
        # The last step is cut short, so which chains get it must be left to chance.
        steps = [seeds.take(self._generator.permutation(len(seeds.parents)))]
        self._kernel.start(steps[0].states, origin.parents[steps[0].parents])
        shares = []
        while (missing := self._plan.size - sum(len(each.parents) for each in steps)) > 0:
            local = (len(steps) + 1) % period == 0
            mover = self._kernel if local else jumper
            moved, accepted = self._step(mover, steps[-1].first(missing), threshold)
            if local:
                self._kernel.adapt(accepted, (len(steps) + 1) // period)
            steps.append(moved)
            shares.append(accepted)
        self._acceptance = min(self._acceptance, float(np.mean(shares or 1.0)))
        return _Samples.join(steps)

    def _step(
        self, mover: Kernel | HalfSpaces, samples: _Samples, threshold: float
    ) -> tuple[_Samples, float]:
        candidates = mover.propose(samples.states, self._generator)
        judged = self._judge(candidates)
        inside = judged[0] < threshold
        states = np.where(inside, candidates, samples.states)
        moved = _Samples(states, np.where(inside, judged, samples.judged), samples.parents)
        return moved, np.count_nonzero(inside) / len(inside)

    def _fresh(self) -> _Samples:
        states = self._generator.standard_normal((self._event.dimension, self._plan.size))
        return _Samples(states, self._judge(states), np.arange(self._plan.size))

    def _judge(self, states: Floats) -> Floats:
        judged = self._event.judge(states)
        return np.array([judged.margins, judged.undefined, judged.undecided])

    def _stop(self, samples: _Samples, goal: float, obstacle: Shortfall) -> Levels:
        last = Generation(samples.parents, samples.margins, (samples.margins < goal).astype(float))
        return self._finish(samples, last, samples.below(goal), obstacle)

    def _finish(
        self, samples: _Samples, last: Generation, failures: _Samples, obstacle: Shortfall | None
    ) -> Levels:
        weight = math.prod(each.share for each in self._generations) / self._plan.size
        margins, undefined, undecided = (samples if last.rounds == 1 else failures).judged
        judged = Margins(margins, undefined > 0, undecided > 0)
        doubt = self._event.doubt(judged, weight / last.rounds)
        self._failures = failures, last
        thresholds = [*self._thresholds, self._plan.goal]
        generations = [*self._generations, last]
        return Levels(thresholds, generations, doubt, self._acceptance, obstacle)
