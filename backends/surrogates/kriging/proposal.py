"""One importance sampler for three nested events: sure, likely and possible failure.

The surrogate changes with every run, so this is built for speed: unit normals around the places
where failure is likeliest, which are sought afresh each time.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.random import Generator
from scipy import special

from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.numerics.mixture import Component, Mixture
from imprel.backends.numerics.points import ShiftedSobol, to_normal
from imprel.backends.surrogates.kriging.coordinates import MANY_INPUTS
from imprel.compiler.arrays import Floats

# The three margins at each column of standard normal space.
Margins: TypeAlias = Callable[[Floats], Floats]

# Beyond this many standard deviations lies a probability of 2e-33, which is never refined.
FARTHEST = 12.0
# Trials in each round of the search for design points: one batch, of about 150 predictions.
_TRIALS = 6
# Each centre then has about 50 of a cross-entropy step's 1,024 samples to place it.
_MOST_CENTRES = 16
# With many inputs failure is approached in levels, each ten times as rare, down to 1e-16.
_LEVEL_SHARE, _MOST_LEVELS = 0.1, 16


def _drawn(mixture: Mixture, size: int, generator: Generator) -> Floats:
    uniforms = ShiftedSobol(mixture.dimension + 1, 1, generator).next(size)
    return mixture.draw(uniforms[0], to_normal(uniforms[1:]))


@dataclass(frozen=True)
class UnitMixture:
    """Unit normals at `centres`, with the standard normal and a wide one to bound the weights."""

    centres: Floats
    shares: Floats
    # With many inputs, failure may need all of them a little further in or out.
    spread: float = 1.0

    @classmethod
    def at(cls, centres: Floats) -> "UnitMixture":
        return cls(centres, np.ones(centres.shape[1]) / max(centres.shape[1], 1))

    @classmethod
    def blend(cls, parts: Sequence["UnitMixture"]) -> "UnitMixture":
        shares = np.concatenate([each.shares for each in parts])
        centres = np.hstack([each.centres for each in parts])
        return cls(centres, shares / (shares.sum() or 1), parts[0].spread)

    def sample(
        self, size: int, generator: Generator, plain: float = 1 / 16
    ) -> tuple[Floats, Floats]:
        """Points, and the probability that each stands for. A `plain` share has the inputs' law."""
        dimension = len(self.centres)
        reach = float(self.shares @ (self.centres**2).sum(axis=0)) if self.shares.size else 16.0
        origin = np.zeros(dimension)
        wide = Component(origin, math.sqrt(1 + max(reach, 4.0) / max(dimension, 2)))
        shares = np.concatenate([[plain, 1 / 8], (7 / 8 - plain) * self.shares])
        mixture = Mixture([Component(origin), wide, *self._components], shares)
        points = _drawn(mixture, size, generator)
        return points, mixture.weights(points) / size

    @property
    def _components(self) -> list[Component]:
        return [Component(each, self.spread) for each in self.centres.T]

    def around_centres(self, size: int, generator: Generator) -> Floats:
        """Points near failure only. They move little when the centres do."""
        order = np.argsort(generator.standard_normal(len(self.centres)) @ self.centres)
        mixture = Mixture([self._components[at] for at in order], self.shares[order])
        return _drawn(mixture, size, generator)

    def adapted(self, margins: Margins, generator: Generator) -> "UnitMixture":
        """Fitted to these margins, from its own centres and from new design points."""
        dimension = len(self.centres)
        if dimension > MANY_INPUTS:
            return self._by_levels(margins, generator)
        proposal = self.at(np.hstack([self.centres, _design_points(margins, dimension, generator)]))
        for _ in range(2 + dimension // 6):
            proposal = proposal.cross_entropy_step(margins, generator)
        return proposal

    def _by_levels(self, margins: Margins, generator: Generator) -> "UnitMixture":
        """A random search finds no design point among many inputs, and one may mean little."""
        found = np.hstack([self.centres, _by_slopes(margins, len(self.centres), generator)])
        centres = found if found.size else np.zeros((len(found), 1))
        proposal, reached = replace(self.at(centres), spread=self.spread), 0
        for _ in range(_MOST_LEVELS):
            points, weights = proposal._for_a_step(generator)
            values = margins(points)
            levels = np.maximum(np.quantile(values, _LEVEL_SHARE, axis=1, keepdims=True), 0)
            # Sure failure may not exist yet, and is not worth chasing.
            levels[0] = levels[1:].max()
            proposal = proposal._moved(points, weights * (values <= levels))
            if (reached := reached + (not levels.any())) == 2:
                break
        return proposal

    def _for_a_step(self, generator: Generator) -> tuple[Floats, Floats]:
        return self.sample(4096 if len(self.centres) > MANY_INPUTS else 1024, generator)

    def cross_entropy_step(self, margins: Margins, generator: Generator) -> "UnitMixture":
        if not self.shares.size:
            return self
        points, weights = self._for_a_step(generator)
        return self._moved(points, weights * (margins(points) <= 0))

    def _moved(self, points: Floats, masses: Floats) -> "UnitMixture":
        """Each centre goes to the mean of the masses nearest to it, a row for each event."""
        target = (masses / np.maximum(masses.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
        if not target.any():
            return self
        nearness = np.log(self.shares)[:, None] - squared_distances(self.centres, points) / 2
        owned = special.softmax(nearness, axis=0) * target / target.sum()
        totals = owned.sum(axis=1)
        alive = totals > 1e-6
        owned, totals = owned[alive] / totals[alive, None], totals[alive]
        # A mean of few effective samples is noisy, so its centre moves only part of the way.
        trust = 1 / (1 + len(points) / 4 * (owned**2).sum(axis=1))
        centres = self.centres[:, alive]
        centres = centres + trust * (points @ owned.T - centres)
        if len(points) <= MANY_INPUTS:
            return _merged(centres, totals)
        squares = totals @ (owned * squared_distances(centres, points)).sum(axis=1) / totals.sum()
        return replace(_merged(centres, totals), spread=math.sqrt(squares / len(points)))


def _by_slopes(margins: Margins, dimension: int, generator: Generator) -> Floats:
    """Design points by Hasofer and Lind's steps, from the least safe of a wide sample."""
    wide = generator.standard_normal((dimension, 512)) * np.geomspace(0.5, 3, 512)
    points = wide[:, np.argsort(margins(wide)[1])[[0, 1, 2, 3, 5, 7, 11, 15, 23, 31, 63, 127]]]
    steps = 1e-3 * np.hstack([np.zeros((dimension, 1)), np.eye(dimension)])
    for share in (1.0, 0.6, 0.6, 0.5, 0.5):
        values = margins((points[:, :, None] + steps[:, None]).reshape(dimension, -1))[1]
        here, others = np.split(values.reshape(-1, dimension + 1).T, [1])
        slopes = (others - here) / 1e-3
        along = ((slopes * points).sum(axis=0) - here) / np.maximum((slopes**2).sum(axis=0), 1e-30)
        # The first step drops the inputs that do not matter. Later ones are damped, against cycles.
        points += share * (slopes * along - points)
        points *= np.minimum(FARTHEST / np.maximum(np.linalg.norm(points, axis=0), 1e-9), 1)
    return points[:, along[0] < 0]


def _design_points(margins: Margins, dimension: int, generator: Generator) -> Floats:
    """Rough design points: failures from a wide sample, each then moved towards the origin."""
    size = 768
    wide = generator.standard_normal((dimension, size)) * np.geomspace(0.8, FARTHEST / 2, size)
    wide = np.clip(wide, -FARTHEST, FARTHEST)
    costs = _costs(wide, margins(wide))
    # Lower ranks start too, since the best few tend to lie in the same region.
    ranks = np.unique(np.geomspace(1, 96, 10).astype(int)) - 1
    picks = np.argsort(costs, axis=1)[:, ranks]
    rows, picks = np.repeat(np.arange(3), len(ranks)), picks.ravel()
    points, best, each = wide[:, picks], costs[rows, picks], np.arange(len(picks))
    shape = (dimension, _TRIALS, len(picks))
    for _ in range(5 + dimension // 3):
        # Shrinking a few coordinates at a time soon drops those that do not matter.
        shrunk = generator.random(shape) < generator.random(shape[1:])
        factors = 1 - shrunk * generator.random(shape[1:]) ** 2
        steps = generator.standard_normal(shape) * generator.random(shape[1:]) / dimension**0.5
        trials = np.clip(points[:, None] * factors + steps, -FARTHEST, FARTHEST)
        flat = trials.reshape(dimension, -1)
        tried = _costs(flat, margins(flat)).reshape(3, _TRIALS, -1)[rows, :, each]
        winners = tried.argmin(axis=1)
        points = np.where(tried[each, winners] < best, trials[:, winners, each], points)
        best = np.minimum(best, tried[each, winners])
    return points[:, best < 0]


def _costs(points: Floats, margins: Floats) -> Floats:
    """Negative for failures, the more so the nearer they are; otherwise the margin."""
    return np.where(margins <= 0, -1 / (1 + (points**2).sum(axis=0)), margins)


def _merged(centres: Floats, masses: Floats) -> UnitMixture:
    """Join close centres, and even out the shares so that minor regions are still sampled."""
    close = squared_distances(centres, centres) < 0.6 + len(centres) / 10
    left = np.ones(len(masses), dtype=bool)
    groups: list[Floats] = []
    for leader in np.argsort(-masses):
        if left[leader] and len(groups) < _MOST_CENTRES:
            groups.append(masses * (left & close[leader]))
            left &= ~close[leader]
    members = np.array(groups)
    totals = members.sum(axis=1)
    shares = totals**0.6
    return UnitMixture(centres @ members.T / totals, shares / shares.sum())
