"""Finds where the likelihood times an event's indicator carries its weight.

It goes there in two ways: from the event as the prior has it, by tempering in the likelihood; and
from the posterior, level by level into the event. Each rare discrete state is explored by itself,
since no particle of the prior would be in it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np

from imprel.backends.core.boxes import GUIDE, SIGN, End
from imprel.backends.core.errors import Reason, Shortfall, Unquantified
from imprel.backends.core.estimate import IMPOSSIBLE, Job
from imprel.backends.core.problem import Instance, Side
from imprel.backends.engines.importance.covers import Covers
from imprel.backends.engines.importance.densities import OnAxes, drawn
from imprel.backends.engines.posterior.check import missed_failures
from imprel.backends.engines.posterior.clusters import mixture_of
from imprel.backends.engines.posterior.particles import Particles, descended, resampled, tempered
from imprel.backends.numerics.mixture import Mixture
from imprel.backends.structure.cells import place_within
from imprel.backends.structure.likelihood import Batch, Mode, Space
from imprel.backends.structure.states import State, States, holding
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.expressions.operations import Op

# In the log likelihood: enough to steer by.
ROUGH = 0.3
# In logarithms: levels end at 1e-35 of where they began, or at 1e-5 of another mode.
_DEEPEST, _NEGLIGIBLE = 80.0, 11.5
# An event that this share of the posterior's particles are in needs no search by modes.
_COMMON = 0.1
# Up to so many modes are approached from the prior one by one, and more of them together.
_MOST_FROM_THE_PRIOR = 6
# Each takes an exploration. Those that are left matter if they may hold this share, as a logarithm.
_MOST_STATES, _MATTERS = 64, -7.0


class _Unexplored(Reason):
    STATES = Unquantified("its rare discrete states are too many to be explored one by one")


@dataclass(frozen=True)
class Region:
    """With no mixture, nothing was found, and the mass is about the most that there can be."""

    mixture: Mixture | None
    log_mass: float
    # Of the heaviest mode.
    points: Floats
    shortfall: Shortfall | None = None


class Explorer:
    """For one end of the boxes: the greatest likelihood in each, or the least."""

    def __init__(self, space: Space, end: End, job: Job) -> None:
        self._space, self._end, self._job = space, end, job
        model = space.likelihood.problem.model
        self._states = States(space.instance, model.graph.leaves(model.observed, Op.VARIABLE))
        self._known: dict[int, _InState] = {}

    def region(self, margin: NodeId, answer: Job | None = None) -> Region:
        """Of an event, beside the conditions that were observed.

        It is checked by as many plain samples as the job of an `answer` asks, or else by a few.
        """
        answer = answer or self._job.for_a_search()
        answer = replace(answer, checks=answer.checks / min(self._states.count, _MOST_STATES))
        space, found, shortfall = self._space, list[Particles](), None
        for at, (state, left) in enumerate(self._states):
            heaviest, peak = _heaviest(found), space.likelihood.peak
            ceiling = math.log(left) + (peak if peak < math.inf else space.highest + _NEGLIGIBLE)
            if ceiling < heaviest - _NEGLIGIBLE:
                break
            if at == _MOST_STATES:
                shortfall = _Unexplored.STATES if ceiling > heaviest + _MATTERS else None
                break
            if at not in self._known:
                self._known[at] = _InState(space, self._end, state, self._job.stage(str(at)))
            found += self._known[at].ways(margin, heaviest, answer)
        return replace(_region(found), shortfall=shortfall)


class _InState:
    """Its particles leave the axes of the state's variables idle, until they are handed out."""

    def __init__(self, space: Space, end: End, state: State, job: Job) -> None:
        self._space, self._end, self._state, self._job = space, end, state, job
        self._likelihood, self._generator = space.likelihood, job.stream.generator()
        self._side = Side.UPPER if end is End.GREATEST else Side.LOWER
        self._covers, problem = Covers(), space.instance.problem
        self._rows = [problem.axes[index] for index in state.cells]
        self._low, self._high = np.array([*state.cells.values()]).reshape(-1, 2).T[:, :, None]
        count = min(max(1024, 48 * space.dimension), 8192) if problem.affords_checks else 256
        normals = self._generator.standard_normal((space.dimension, count))
        self._prior = Particles(normals, math.log(state.mass))

    def ways(self, margin: NodeId, heaviest: float, answer: Job) -> list[Particles]:
        """Into the event. What is far lighter than the `heaviest` way so far is not followed."""
        likelihood = self._likelihood
        if margin == likelihood.always:
            found = self._ways_to_the_posterior
        elif likelihood.log is None:
            found = self._from_the_prior(self._modes(margin), likelihood.possible)
        elif not (start := self._posterior).arrived or start.log_mass < heaviest - _NEGLIGIBLE:
            found = [replace(start, arrived=False)]
        else:
            found = self._both_ways(start, likelihood.possible, margin, heaviest)
            found += self._missed(margin, _region(found), answer)
        return list(map(self._in_its_cell, found))

    def _missed(self, margin: NodeId, found: Region, answer: Job) -> list[Particles]:
        event = self._event(self._likelihood.both(margin, self._likelihood.possible))
        if not (rows := self._space.instance.rows_of(event.problem)):
            return []
        job = self._own_job("check", margin)
        job = replace(job, checks=answer.checks, requirement=answer.requirement)
        known = found.mixture, found.log_mass
        return missed_failures(event, self._side, rows, self._posterior, known, job)

    def _event(self, margin: NodeId) -> Instance:
        part = self._likelihood.part(margin, keep_copulas=True)
        return holding(self._space.instance.restricted(part), self._state.values)

    def _own_job(self, *labels: str | int) -> Job:
        return replace(
            self._job, budget=self._space.budget, stream=self._job.stream.branch(*labels)
        )

    def _batch(self, points: Floats) -> Batch:
        if self._rows:
            points = points.copy()
            points[self._rows] = self._high
        return self._space.batch(points)

    def _in_its_cell(self, found: Particles) -> Particles:
        points = found.points.copy()
        uniforms = self._generator.random((len(self._rows), points.shape[1]))
        points[self._rows] = place_within(self._low, self._high, uniforms)
        return replace(found, points=points)

    def _modes(self, margin: NodeId) -> list[Mode]:
        modes = self._likelihood.modes(margin)
        # A box may be in the event in whole, and yet in no one mode.
        spanning = self._end is End.LEAST and self._space.is_wide and len(modes) > 1
        return modes + [(margin,)] * spanning

    @cached_property
    def _ways_to_the_posterior(self) -> list[Particles]:
        likelihood = self._likelihood
        if likelihood.log is None:
            return self._from_the_prior(self._modes(likelihood.possible), likelihood.always)
        read = self._weighed(self._prior, likelihood.always)
        if not (likelihood.conditions and read.arrived):
            return [read]
        return self._both_ways(read, likelihood.always, likelihood.possible, -math.inf)

    @cached_property
    def _posterior(self) -> Particles:
        ways = [each for each in self._ways_to_the_posterior if each.arrived]
        if len(ways) < 2:
            return (ways or self._ways_to_the_posterior)[0]
        top, count = _heaviest(ways), self._prior.points.shape[1]
        weights = np.repeat([math.exp(each.log_mass - top) for each in ways], count)
        chosen = resampled(weights, count, self._generator)
        return Particles(np.hstack([each.points for each in ways])[:, chosen], top)

    def _both_ways(
        self, start: Particles, event: NodeId, margin: NodeId, heaviest: float
    ) -> list[Particles]:
        """From the posterior within an event, to that within a margin too."""
        inside = self._batch(start.points).extremes(margin, End(-self._end), SIGN).margin <= 0
        if inside.mean() > _COMMON and margin != self._likelihood.possible:
            return [self._into(start, event, (margin,), -math.inf)]
        found = self._from_the_prior(modes := self._modes(margin), event)
        # The prior bounds what the posterior can hold, which levels that stall cannot.
        ceiling = math.inf if _heaviest(found) > -math.inf else max(x.log_mass for x in found)
        levels = -math.inf
        for mode in modes:
            floor = max(start.log_mass - _DEEPEST, max(heaviest, _heaviest(found)) - _NEGLIGIBLE)
            if ceiling > floor:
                found.append(self._into(start, event, mode, floor))
            levels = max(levels, found[-1].log_mass if ceiling > floor else ceiling)
        if _heaviest(found) == -math.inf:
            return [replace(start, log_mass=min(ceiling, levels), arrived=False)]
        return found

    def _from_the_prior(self, modes: Sequence[Mode], event: NodeId) -> list[Particles]:
        """Each mode within an event is found as any failure is, and then weighed."""
        likelihood = self._likelihood
        margins = [likelihood.both(*mode) for mode in modes]
        if len(margins) > _MOST_FROM_THE_PRIOR:
            margins = [reduce(partial(likelihood.apply, Op.MIN), margins)]
        found = []
        for margin in (likelihood.both(each, event) for each in margins):
            start = self._covering(margin)
            if start.arrived:
                found.append(self._weighed(start, margin))
            else:
                peak = likelihood.peak if start.log_mass > -math.inf else 0.0
                found.append(replace(start, log_mass=start.log_mass + peak))
        return found

    def _covering(self, margin: NodeId) -> Particles:
        """The prior within an event."""
        space, prior, generator = self._space, self._prior, self._generator
        count, density, left_out = prior.points.shape[1], OnAxes(None), 0.0
        if (event := self._event(margin)).dimension:
            job = self._own_job(margin)
            if self._likelihood.log is not None:
                # Most plain samples are better spent on the posterior.
                job = job.for_a_search()
            cover, found = self._covers.of_event(event, self._side, space.instance, job)
            left_out = cover.left_out + cover.probability
            if found is None:
                return self._unfound(left_out)
            density = found
        points = drawn(density, space.dimension, 2 * count, generator)
        inside = np.flatnonzero(
            self._batch(points).extremes(margin, End(-self._end), SIGN).margin <= 0
        )
        if not inside.size:
            return self._unfound(left_out)
        weights = density.weights(points := points[:, inside])
        log_mass = prior.log_mass + math.log(weights.sum() / (2 * count))
        return Particles(points[:, resampled(weights, count, generator)], log_mass)

    def _unfound(self, ceiling: float) -> Particles:
        log = math.log(ceiling) if ceiling > IMPOSSIBLE else -math.inf
        return Particles(self._prior.points, self._prior.log_mass + log, arrived=False)

    def _weighed(self, start: Particles, event: NodeId) -> Particles:
        """From the prior within an event, to the posterior within it."""

        def measure(points: Floats) -> Floats:
            logs = self._batch(points).logs(event, self._end, ROUGH).enclosing
            return np.array([np.where(logs > -np.inf, 0.0, logs), logs])

        return tempered(start, measure, self._generator)

    def _into(self, start: Particles, event: NodeId, mode: Mode, floor: float) -> Particles:
        """One margin at a time, so that their scales do not matter."""
        likelihood, end, outer = self._likelihood, self._end, event
        for margin in mode:
            guide = likelihood.within(margin, event, End.LEAST)

            def measure(points: Floats, guide: NodeId = guide) -> Floats:
                batch = self._batch(points)
                logs = batch.logs(outer, end, ROUGH).enclosing
                return np.array([logs, batch.extremes(guide, End(-end), GUIDE).margin])

            start = descended(start, measure, floor, self._generator)
            if not start.arrived:
                return start
            event = likelihood.both(event, margin)
        if not (end is End.GREATEST and self._space.is_wide):
            return start

        def bridge(points: Floats) -> Floats:
            """The best point of a box may be outside the event, and far better than any inside."""
            batch = self._batch(points)
            return np.array([batch.logs(each, end, ROUGH).enclosing for each in (outer, event)])

        return tempered(start, bridge, self._generator)


def _heaviest(found: Sequence[Particles]) -> float:
    return max((each.log_mass for each in found if each.arrived), default=-math.inf)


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
