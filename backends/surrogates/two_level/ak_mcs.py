"""Adaptive Kriging Monte Carlo simulation, or AK-MCS (Schöbi and Sudret, section 5.2.2)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from imprel.backends.core.budget import Budget
from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.surrogates.two_level.ordinary import OrdinaryKriging
from imprel.compiler.arrays import Flags, Floats

# The paper's million, as a number that Sobol' points balance.
POPULATION = 2**20
# The standard deviations that are added to the mean for sure, likely and possible failure (eq. 17).
BAND = np.array([2.0, 0.0, -2.0])
SURE, LIKELY, POSSIBLE = range(3)
# Between passes over the whole population, only so many of the most doubtful points are predicted.
_WATCHED = 4096
# A surrogate that sees no failure is given this many more runs to find one.
_PATIENCE = 10


@dataclass(frozen=True)
class Count:
    """The sure, likely and possible failures among the first points of a population."""

    hits: Floats
    size: int

    @classmethod
    def of(cls, predicted: Floats) -> "Count":
        return cls(_hits(predicted), predicted.shape[1])


def _hits(predicted: Floats) -> Floats:
    return (predicted[0] + BAND[:, None] * predicted[1] <= 0).sum(axis=1)


class AkMcs:
    """It learns one limit state, whose runs serve every population that it is asked about."""

    def __init__(
        self,
        limit_state: Callable[[Floats], Floats],
        kriging: OrdinaryKriging,
        first: Floats,
        precision: float,
        budget: Budget,
    ) -> None:
        """Points are columns, of about unit spread. `first` is the initial design."""
        self._limit_state, self._precision, self._budget = limit_state, precision, budget
        self._points, self._values, self.kriging = first, limit_state(first), kriging
        # Only signs matter, and the squares of values in their own unit could overflow.
        self._unit = float(np.abs(self._values).max()) or 1.0
        kriging.fit(self._points, self._values / self._unit)

    def __len__(self) -> int:
        return len(self._values)

    def learn(self, population: Floats, failures: int) -> Count:
        """It adds runs until eq. 18 holds on as much of the population as has so many failures."""
        blind = 0
        while True:
            predicted = self.predict(population, failures)
            hits = _hits(predicted)
            if self._is_known(hits) or blind >= _PATIENCE:
                return Count.of(predicted)
            doubtful = np.argsort(np.abs(predicted[0]) / predicted[1])[:_WATCHED]
            watched, predicted = population[:, doubtful], predicted[:, doubtful]
            # The others are taken as they were, until the design has grown by a third.
            others = (hits - _hits(predicted))[LIKELY]
            for _ in range(len(self) // 3):
                # A run on the failure surface stays in doubt, by its nugget.
                is_new = squared_distances(self._points, watched).min(axis=0) > 1e-10
                margins = np.where(is_new, np.abs(predicted[0]) / predicted[1], np.inf)
                self._run(watched[:, [margins.argmin()]])
                predicted = self.kriging.predict(watched)
                hits = others + _hits(predicted)
                blind = 0 if hits[POSSIBLE] else blind + 1
                if self._is_known(hits):
                    break

    def correct(self, points: Floats, weights: Floats, failing: Flags) -> None:
        """It runs those of a weighted sample that it has wrong, until they weigh little."""
        while True:
            means, deviations = self.kriging.predict(points)
            wrong = (means <= 0) != failing
            if weights @ wrong <= self._precision / 2 * (weights @ failing):
                return
            self._run(points[:, [(wrong * np.abs(means) / deviations).argmax()]])

    def predict(self, population: Floats, failures: int) -> Floats:
        """It predicts the first points, and doubles them until so many fail or none are left."""
        found = self.kriging.predict(population[:, : POPULATION // 32])
        while (found[0] <= 0).sum() < failures and (done := found.shape[1]) < POPULATION:
            self._budget.require(0)
            found = np.hstack([found, self.kriging.predict(population[:, done : 2 * done])])
        return found

    def _is_known(self, hits: Floats) -> bool:
        return bool(hits[LIKELY] and np.ptp(hits) <= self._precision * hits[LIKELY])

    def _run(self, point: Floats) -> None:
        self._budget.require(0)
        self._values = np.append(self._values, self._limit_state(point))
        self._points = np.hstack([self._points, point])
        self.kriging.fit(self._points, self._values / self._unit)
