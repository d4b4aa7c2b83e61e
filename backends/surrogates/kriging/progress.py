"""How well the two bounds are known on a surrogate, and where runs would do most for them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from imprel.backends.core.boxes import End
from imprel.backends.core.errors import Reason
from imprel.backends.core.problem import Side
from imprel.backends.surrogates.kriging.bound_tracker import BoundTracker
from imprel.backends.surrogates.kriging.enrichment import Candidates
from imprel.backends.surrogates.kriging.surrogate import (
    BAND,
    LIKELY,
    POSSIBLE,
    SURE,
    Surrogate,
    corners,
)
from imprel.compiler.arrays import Floats

# As one standard deviation, so that learning stops with the band within 10% of each bound.
DEFAULT_PRECISION = 0.05
# No relative precision can be met at zero, so bounds under this, or this share of the upper, pass.
NEGLIGIBLE, _NEGLIGIBLE_SHARE = 1e-25, 1e-9
# This many prediction errors give their standard deviation to about a quarter.
_ENOUGH_TESTS = 8
# In standard deviations. The probability beyond the last is under 1e-15.
FARTHEST_EXPLORED = 8.0
# Where to look while the whole design lies on a plateau, or crashes.
PLATEAU_RADII = (3.5, 1.0, 5.5, FARTHEST_EXPLORED)


class LearningLimit(Reason):
    CONSTANT = "no run showed how the limit state varies"
    STALLED = "no further run would settle what is in doubt"
    WIDE = "the final estimate has a wider interval than the learning had shown"
    UNTESTED = "the final search of the parameters found a wider bound than the one that was tested"
    OVERLOOKED = "the surrogate calls a place safe at which a run failed"
    NEAR_MISS = "the surrogate cannot fail, but a run came so close that a narrow dip may"
    IDLE = (
        "no run showed any effect of {}, so a failure mode may be hidden (return each mode by "
        "itself, or make a constant of what the response does not use)"
    )
    SURPRISED = "runs that test the surrogate keep contradicting it"
    NOISE = "the noise in the response keeps its interval wide"
    MOST_RUNS = "a surrogate takes at most {} runs"
    DEFAULT_CALLS = "the default of {} calls ran out (raise `max_calls`)"
    FEW_VALUES = "too few runs gave a value"
    ERRATIC_CRASHES = "runs crash erratically, and their rate is known only from these runs"
    CRASHES = "runs crash, and the edge of that region is known only from these runs"
    CRASHES_AT_FAILURE = "runs crash where failure begins, so the two cannot be told apart"
    REQUESTED = "the table needs more runs (`--request` writes the next {})"


@dataclass(frozen=True)
class Progress:
    trackers: dict[Side, BoundTracker]
    precision: float

    def assess(
        self, surrogate: Surrogate, thorough: bool, random: Callable[[str], Generator], runs: int
    ) -> None:
        size = 2048 * 2 ** int(np.clip(math.log2(DEFAULT_PRECISION / self.precision) + 0.5, 0, 4))
        for side, tracker in self.trackers.items():
            generator = random(side.value)
            tracker.update(surrogate, thorough, generator)
            tracker.classify_population(surrogate, size * (1 + thorough), generator)
            sure, likely, possible = tracker.probabilities.tolist()
            tracker.history.append([runs, likely, sure, possible])

    def counts(self, probability: float) -> bool:
        upper = self.trackers[Side.UPPER].probabilities[SURE]
        return bool(probability > max(NEGLIGIBLE, _NEGLIGIBLE_SHARE * upper))

    @property
    def is_precise(self) -> bool:
        """Whether both bounds are the probability of the same event, if no run crashes."""
        return self.trackers[Side.UPPER].problem.is_precise

    def bounds(self) -> dict[Side, float]:
        return {side: float(each.probabilities[LIKELY]) for side, each in self.trackers.items()}

    def sides_that_count(self) -> list[Side]:
        """Those with failures of their own to sample."""
        sides = [Side.UPPER] if self.is_precise else list(Side)
        return [
            side
            for side in sides
            if self.counts(self.bounds()[side]) and self.trackers[side].proposal.shares.size
        ]

    def ends_that_count(self) -> list[End]:
        """A greater limit state can only lower the lower bound, which may be nothing already."""
        return list(End) if self.counts(self.bounds()[Side.LOWER]) else [End.LEAST]

    def noise_factor(self, side: Side) -> float:
        """How far the sampling error of two of the latest estimates could set them apart."""
        tracker = self.trackers[side]
        terms = tracker.weights * (tracker.population.margins[LIKELY] <= 0)
        return 1 + 3 * float(np.linalg.norm(terms) / max(terms.sum(), NEGLIGIBLE))

    def excess(self, tests: int) -> dict[Side, float]:
        """Each bound's band, as a multiple of the width that was asked for."""
        # Until several predictions have been put to the test, only a much narrower band will do.
        allowed = min(BAND * self.precision, 0.9) * min(max(tests, 1) / _ENOUGH_TESTS, 1)
        excess = {}
        for side, tracker in self.trackers.items():
            sure, _, possible = tracker.probabilities
            width = (possible - sure) / (possible + sure) if self.counts(possible) else 0.0
            excess[side] = float(width) / allowed
        return excess

    def is_rough(self) -> bool:
        """Whether the reliability indices are known well enough to say how far out to explore."""
        bands = (tracker.probabilities for tracker in self.trackers.values())
        return all(0 < band[POSSIBLE] <= 10 * band[SURE] for band in bands)

    def radius(self) -> float:
        """How far out another failure region would matter."""
        lower, upper = (-special.ndtri(self.trackers[side].probabilities[LIKELY]) for side in Side)
        return float(np.clip(min(lower, max(upper, 0) + 2.5) + 0.4, 2.5, FARTHEST_EXPLORED))

    def known_modes(self) -> Floats:
        known = self.trackers[Side.UPPER].proposal
        return known.centres[:, known.shares > 0.15]

    def deep_failure(self) -> Floats:
        """A point deep in the failure region: solvers crash there, but learning never goes."""
        side = Side.LOWER if self.trackers[Side.LOWER].probabilities[LIKELY] else Side.UPPER
        tracker = self.trackers[side]
        if not tracker.proposal.shares.size:
            return np.zeros((len(tracker.problem.inputs), 0))
        centre = tracker.proposal.centres[:, [tracker.proposal.shares.argmax()]]
        # About one failure in twenty is further out than this.
        normals = centre * (1 + 2 / max(float((centre**2).sum()), 1.0))
        return np.asarray(np.mean(corners(tracker.instance(), normals), axis=0))

    def candidates(
        self, excess: dict[Side, float], batch: int, generator: Generator
    ) -> tuple[Candidates, Candidates | None]:
        """Points whose sign is in doubt, and points that may crash."""
        weighted = []
        for side, tracker in self.trackers.items():
            weights = tracker.weights * (1 if excess[side] > 1 else 0.1)
            weights /= max(tracker.probabilities[POSSIBLE], NEGLIGIBLE)
            weighted.append((tracker.population, weights))
        values = Candidates([(each.of_value, w) for each, w in weighted], batch, generator)
        about_crashes = [(each.of_crash, w) for each, w in weighted if each.of_crash]
        return values, Candidates(about_crashes, batch, generator) if about_crashes else None
