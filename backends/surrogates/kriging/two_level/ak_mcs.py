"""Adaptive Kriging Monte Carlo simulation (Schöbi and Sudret, section 5.2.2)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from imprel.backends.core.budget import Budget
from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.surrogates.kriging.gaussian_process import GaussianProcess
from imprel.backends.surrogates.kriging.surrogate import BAND
from imprel.backends.surrogates.kriging.two_level.ordinary import ordinary
from imprel.compiler.arrays import Flags, Floats, Indices

# The paper's million, as a number that Sobol' points balance.
POPULATION = 2**20
# A part of the population with this many failures is enough: its c.o.v. is 2%.
_ENOUGH_FAILURES = 2500
# Between passes over the whole population, only so many of the most doubtful are predicted.
_WATCHED = 4096
# A surrogate that sees no failure is given this many more runs to find one.
_PATIENCE = 10
# A deviation this many times that on the learnt surface belongs to another region.
_REMOTE = 10.0


@dataclass(frozen=True)
class Count:
    """The failures among the first `size` points: sure, likely and possible ones."""

    hits: Floats
    size: int
    # The surrogate's mean at each of those points.
    means: Floats

    @property
    def probabilities(self) -> Floats:
        return self.hits / self.size


def _hits(mean: Floats, deviation: Floats) -> Floats:
    return np.array([(mean + way * BAND * deviation <= 0).sum() for way in (1, 0, -1)], dtype=float)


def _overlooked(mean: Floats, deviation: Floats) -> int | None:
    """A point in doubt that is far from every run, if there is one.

    The learning function goes back to the known failure surface for ever, and eq. 18 can hold while
    a whole failure region is still a little under two deviations from being noticed.
    """
    doubtful = np.flatnonzero(np.abs(mean) < BAND * deviation)
    if not doubtful.size:
        return None
    at, usual = (
        doubtful[deviation[doubtful].argmax()],
        deviation[(np.abs(mean) / deviation).argmin()],
    )
    return int(at) if deviation[at] > _REMOTE * usual else None


class AkMcs:
    """One limit state. Its runs serve every population that it is asked about."""

    def __init__(
        self,
        limit_state: Callable[[Floats], Floats],
        first: Floats,
        precision: float,
        budget: Budget,
        kinked: bool = False,
    ) -> None:
        """Points are columns, of about unit spread. `first` is the initial design."""
        self._limit_state, self._precision, self._budget = limit_state, precision, budget
        self._kinked = kinked
        self._points, self._values = first, limit_state(first)
        self._unit = float(np.sqrt(np.mean(self._values**2))) or 1.0
        self.process: GaussianProcess = ordinary(first, self._values / self._unit, None, kinked)

    def __len__(self) -> int:
        return len(self._values)

    def learn(self, population: Floats) -> Count:
        """Until eq. 18 holds on the whole population. The budget may end it."""
        blind = 0
        while True:
            count, doubtful = self.count(population)
            watched = population[:, doubtful]
            found = self.process.predict(watched)
            unseen = _overlooked(*found)
            if (self._is_known(count.hits) and unseen is None) or blind >= _PATIENCE:
                return count
            others = count.hits - _hits(*found)
            # The others are taken as they were, until the design has grown by a third.
            hits = count.hits
            for turn in range(max(len(self) // 3, 1)):
                due = self._is_known(hits) or turn % _PATIENCE == _PATIENCE // 2
                if unseen is None or not due:
                    # A run on the failure surface stays in doubt, by its nugget.
                    new = squared_distances(self._points, watched).min(axis=0) > 1e-10
                    unseen = int(np.where(new, np.abs(found[0]) / found[1], np.inf).argmin())
                self._run(watched[:, [unseen]])
                found = self.process.predict(watched)
                hits, unseen = others[1] + _hits(*found), _overlooked(*found)
                blind = 0 if hits[2] else blind + 1
                if self._is_known(hits) and unseen is None:
                    break

    def _is_known(self, hits: Floats) -> bool:
        return bool(hits[1] > 0 and hits[2] - hits[0] <= self._precision * hits[1])

    def _run(self, point: Floats) -> None:
        self._budget.require(0)
        self._values = np.append(self._values, self._limit_state(point))
        self._points = np.hstack([self._points, point])
        self.process = ordinary(self._points, self._values / self._unit, self.process, self._kinked)

    def count(self, population: Floats) -> tuple[Count, Indices]:
        """With the points whose sign is most in doubt."""
        means = self.process.mean(population[:, : POPULATION // 32])
        while (means <= 0).sum() < _ENOUGH_FAILURES and len(means) < population.shape[1]:
            means = np.append(means, self.process.mean(population[:, len(means) : 2 * len(means)]))
        # A deviation costs several times a mean. Most points are far from zero, and if a sample of
        # those is clear of it, so are the rest taken to be.
        near: Flags = np.abs(means) <= np.quantile(np.abs(means[:32768]), 1 / 16)
        chosen = np.flatnonzero(near | (np.arange(len(means)) < len(means) // 32))
        deviations = np.zeros(len(means))
        deviations[chosen] = self.process.predict(population[:, chosen])[1]
        if (np.abs(means) < BAND * deviations)[~near].any():
            deviations = self.process.predict(population[:, : len(means)])[1]
        doubts = deviations / np.maximum(np.abs(means), 1e-300)
        doubtful = np.argpartition(-doubts, _WATCHED)[:_WATCHED]
        return Count(_hits(means, deviations), len(means), means), doubtful
