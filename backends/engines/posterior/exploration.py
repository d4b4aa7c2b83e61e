"""Finds where the likelihood times an event's indicator carries its weight."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from imprel.backends.core.boxes import GUIDE, SIGN, End
from imprel.backends.engines.posterior.clusters import mixture_of
from imprel.backends.engines.posterior.particles import Particles, descended, resampled, tempered
from imprel.backends.numerics.mixture import Mixture
from imprel.backends.structure.likelihood import Mode, Space
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.graph import NodeId

# In the log likelihood: enough to steer by.
ROUGH = 0.3
# In logarithms: levels end at 1e-35 of where they began, or at 1e-5 of another mode.
_DEEPEST, _NEGLIGIBLE = 80.0, 11.5
# An event that this share of the posterior's particles are in needs no search by modes.
_COMMON = 0.1
# So many modes are also approached from the prior, in case a slight peak holds their weight.
_MOST_FROM_THE_PRIOR = 6


@dataclass(frozen=True)
class Region:
    """With no mixture, nothing was found, and the mass is that at which the search ended."""

    mixture: Mixture | None
    log_mass: float
    # Of the heaviest mode.
    points: Floats


class Explorer:
    """For one end of the boxes: the greatest likelihood in each, or the least."""

    def __init__(self, space: Space, end: End, generator: np.random.Generator) -> None:
        self._space, self._end, self._generator = space, end, generator
        self._likelihood = space.likelihood
        self._always = space.likelihood.constant(-1)
        count = max(1024, 48 * space.dimension) if space.instance.problem.affords_checks else 256
        self._prior = Particles(generator.standard_normal((space.dimension, min(count, 8192))), 0.0)

    def region(self, margin: NodeId) -> Region:
        """Of an event, beside the conditions that were observed."""
        likelihood, start = self._likelihood, self._posterior
        if not start.arrived or margin == self._always:
            return _region(self._ways_to_the_posterior)
        inside = self._space.batch(start.points).extremes(margin, End(-self._end), SIGN).margin <= 0
        modes = [(margin,)] if inside.mean() > _COMMON else self._modes(margin)
        found: list[Particles] = []
        for mode in modes:
            heaviest = max((x.log_mass for x in found if x.arrived), default=-math.inf)
            floor = max(start.log_mass - _DEEPEST, heaviest - _NEGLIGIBLE)
            found.append(self._into(start, likelihood.possible, mode, floor, weighed=True))
        if inside.mean() <= _COMMON and len(modes) <= _MOST_FROM_THE_PRIOR:
            conditions = [each.node for each in likelihood.conditions.values()]
            found += [
                x for mode in modes if (x := self._from_the_prior((*mode, *conditions))).arrived
            ]
        return _region(found)

    def _modes(self, margin: NodeId) -> list[Mode]:
        modes = self._likelihood.modes(margin)
        # A box may be in the event in whole, and yet in no one mode.
        spanning = self._end is End.LEAST and self._space.is_wide and len(modes) > 1
        return modes + [(margin,)] * spanning

    @cached_property
    def _ways_to_the_posterior(self) -> list[Particles]:
        """By the readings and then the conditions, and the other way round."""
        likelihood, modes = self._likelihood, self._modes(self._likelihood.possible)
        read = self._weighed(self._prior, self._always)
        if not (likelihood.conditions and read.arrived):
            return [read]
        floor = read.log_mass - _DEEPEST
        found = [self._into(read, self._always, each, floor, weighed=True) for each in modes]
        if likelihood.log is not None and len(modes) <= _MOST_FROM_THE_PRIOR:
            found += [x for mode in modes if (x := self._from_the_prior(mode)).arrived]
        return found

    @cached_property
    def _posterior(self) -> Particles:
        ways = [each for each in self._ways_to_the_posterior if each.arrived]
        if len(ways) < 2:
            return (ways or self._ways_to_the_posterior)[0]
        top, count = max(each.log_mass for each in ways), self._prior.points.shape[1]
        weights = np.repeat([math.exp(each.log_mass - top) for each in ways], count)
        chosen = resampled(weights, count, self._generator)
        return Particles(np.hstack([each.points for each in ways])[:, chosen], top)

    def _from_the_prior(self, mode: Mode) -> Particles:
        found = self._into(self._prior, self._always, mode, -_DEEPEST, weighed=False)
        return self._weighed(found, self._likelihood.both(*mode)) if found.arrived else found

    def _weighed(self, start: Particles, event: NodeId) -> Particles:
        """From the prior within an event, to the posterior within it."""
        if self._likelihood.log is None:
            return start

        def measure(points: Floats) -> Floats:
            logs = self._space.batch(points).logs(event, self._end, ROUGH).enclosing
            return np.array([np.where(logs > -np.inf, 0.0, logs), logs])

        return tempered(start, measure, self._generator)

    def _into(
        self, start: Particles, event: NodeId, mode: Mode, floor: float, *, weighed: bool
    ) -> Particles:
        """One margin at a time, so that their scales do not matter."""
        likelihood, end, outer = self._likelihood, self._end, event
        for margin in mode:
            guide = likelihood.within(margin, event, End.LEAST)

            def measure(points: Floats, guide: NodeId = guide) -> Floats:
                batch = self._space.batch(points)
                logs = batch.logs(outer, end, ROUGH).enclosing if weighed else np.zeros(batch.count)
                return np.array([logs, batch.extremes(guide, End(-end), GUIDE).margin])

            start = descended(start, measure, floor, self._generator)
            if not start.arrived:
                return start
            event = likelihood.both(event, margin)
        joint = weighed and end is End.GREATEST and self._space.is_wide
        if not joint or likelihood.log is None:
            return start

        def bridge(points: Floats) -> Floats:
            """The best point of a box may be outside the event, and far better than any inside."""
            batch = self._space.batch(points)
            return np.array([batch.logs(each, end, ROUGH).enclosing for each in (outer, event)])

        return tempered(start, bridge, self._generator)


def _region(found: Sequence[Particles]) -> Region:
    arrived = [each for each in found if each.arrived]
    best = max(arrived or found, key=lambda each: each.log_mass)
    if not arrived:
        return Region(None, best.log_mass, best.points)
    kept = [each for each in arrived if each.log_mass > best.log_mass - _NEGLIGIBLE]
    # A slight mode gets more than its share, since its mass is only roughly known.
    shares = (math.exp(0.7 * (each.log_mass - best.log_mass)) for each in kept)
    mixtures = (mixture_of(each.points) for each in kept)
    return Region(Mixture.blend(*zip(mixtures, shares, strict=True)), best.log_mass, best.points)
