"""Makes the runs that a learner wants, or writes them down for a table, within its budget."""

import enum
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from imprel.backends.core.budget import Budget, OutOfBudgetError
from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.ranges.circuit import ExternCall
from imprel.backends.surrogates.kriging.composition import Composition, Emulators
from imprel.backends.surrogates.kriging.emulator import Emulator
from imprel.backends.surrogates.kriging.summaries import Summarised
from imprel.compiler.arrays import Flags, Floats
from imprel.compiler.externs import Elsewhere

# The points of a check drift with the surrogate, so some always lack a run. This share of them is
# not worth a round of runs, which may take days.
_DRIFTED = 1 / 3


class Purpose(enum.Enum):
    INITIAL = "in the first design"
    EXPLORATION = "in search of other failure regions"
    NOISE = "to test for noise"
    TEST = "to test the surrogate"
    ENRICHMENT = "where the bounds were in doubt"
    RECALL = "again"
    # These are too far out, or too many, to learn from.
    PROBE = "to try weak inputs"
    CORRECTION = "to correct it"
    STAIRCASE = "to show by themselves what is safe"


_NOT_LEARNT = (Purpose.PROBE, Purpose.CORRECTION, Purpose.STAIRCASE)
# In standard deviations, and as a share of its distance from the centre: how near to a point a
# run from an earlier study must lie to stand in for it.
_REACH = {Purpose.INITIAL: (0.2, 0.0), Purpose.EXPLORATION: (0.4, 0.2), Purpose.TEST: (0.3, 0.15)}


@dataclass
class Campaign:
    runner: Summarised
    emulators: Emulators
    budget: Budget
    # The most runs in all, with those that were known already.
    most: float = math.inf

    def __post_init__(self) -> None:
        self.counts: Counter[Purpose] = Counter()
        # The rows that each table should get next, by the name of its black box.
        self.requests: dict[str, Floats] = {}

    @property
    def runs(self) -> int:
        return self.runner.calls

    @property
    def room(self) -> float:
        pending = sum(map(len, self.requests.values()))
        return max(min(self.most - self.runs - pending, self.budget.room), 0)

    def ask(self, surface: Composition, points: Floats, purpose: Purpose) -> list[Floats]:
        """Runs every call at these points. In the slots, an estimate stands for a run not made."""

        def outputs(call: ExternCall, arguments: Floats) -> dict[int, Floats]:
            emulator = self.emulators[call.extern.name]
            wanted = np.asarray(np.isfinite(arguments).all(axis=0))
            wanted[wanted] = self._uncovered(emulator, arguments[:, wanted], purpose)
            found = np.full((len(emulator.outputs), len(wanted)), np.nan)
            if emulator.is_fitted:
                for column, values in surface.estimates(call, arguments).items():
                    found[column] = values
            if (made := self.run(emulator, arguments[:, wanted], purpose)) is not None:
                found[:, wanted] = made
            return dict(enumerate(found))

        low, high = np.array(surface.problem.supports, dtype=float).reshape(-1, 2).T[:, :, None]
        return surface.slots(np.clip(points, low, high), outputs)

    def run(self, emulator: Emulator, arguments: Floats, purpose: Purpose) -> Floats | None:
        """The outputs, unless they are requested. Past the budget it raises OutOfBudgetError."""
        extern, made = emulator.extern, None
        allowed = arguments[:, : int(min(self.room, arguments.shape[1]))]
        if isinstance(extern.provider, Elsewhere) and allowed.size:
            earlier = self.requests.get(extern.name, allowed.T[:0])
            self.requests[extern.name] = np.vstack([earlier, allowed.T + 0.0])
        elif allowed.size:
            before = self.runner.calls
            try:
                self.budget.require(0)
                made = self.runner.values(extern, allowed.T).T
            finally:
                self.budget.charge(self.runner.calls - before)
                self.counts[purpose] += self.runner.calls - before
            if purpose not in _NOT_LEARNT:
                emulator.add(allowed, made, tests=purpose in (Purpose.TEST, Purpose.ENRICHMENT))
        if allowed.size < arguments.size and not self.requests:
            raise OutOfBudgetError(self.budget.cause)
        return made

    def _uncovered(self, emulator: Emulator, arguments: Floats, purpose: Purpose) -> Flags:
        """The points that repeat no run, and that no run of an earlier study stands in for."""
        count = arguments.shape[1]
        if purpose in _NOT_LEARNT or not count:
            return np.ones(count, dtype=bool)
        scaled, (reach, share) = emulator.scale(arguments), _REACH.get(purpose, (0.0, 0.0))
        gaps = np.sqrt(squared_distances(emulator.scale(emulator.points), scaled))
        reaches = reach + share * np.linalg.norm(scaled, axis=0)
        wanted = ~(gaps[: emulator.inherited] <= reaches).any(axis=0)
        wanted &= wanted.sum() > _DRIFTED * count or purpose is Purpose.INITIAL
        repeats = np.tril(squared_distances(scaled, scaled) < 1e-12, -1).any(axis=1)
        return np.asarray(wanted & ~repeats & ~(gaps < 1e-6).any(axis=0))
