"""A proposal for each event at any values of the parameters, adapted from the nearest one known."""

import math
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import Budget
from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import Instance
from imprel.backends.engines.posterior.clusters import guarded
from imprel.backends.engines.posterior.exploration import ROUGH, Explorer, Region
from imprel.backends.engines.posterior.particles import longest_step
from imprel.backends.numerics.intervals import effective_count
from imprel.backends.numerics.mixture import Component, Mixture
from imprel.backends.numerics.points import RandomPoints, to_normal
from imprel.backends.structure.likelihood import Likelihood, Space
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.graph import NodeId

_ROUNDS, _SAMPLES = 5, 2048
# Other modes may matter at values this far off, as a share of a range, so they are explored anew.
_FAR, _MOST_EXPLORED = 0.45, 6
# Of the efficiency where it was explored, an adapted proposal must keep this share.
_GOOD_ENOUGH = 0.5


def draw(mixture: Mixture, uniforms: Floats) -> tuple[Floats, Floats]:
    """Points, and the logarithms of their weights. The first row of uniforms picks components."""
    points = mixture.draw(uniforms[0], to_normal(uniforms[1 : mixture.dimension + 1]))
    with np.errstate(divide="ignore"):
        return points, np.log(mixture.weights(points))


@dataclass(frozen=True)
class _Known:
    instance: Instance
    region: Region
    # The effective share of its samples.
    efficiency: float
    explored: bool


class Proposals:
    def __init__(self, likelihood: Likelihood, job: Job) -> None:
        self.likelihood, self._job, self._stream = likelihood, job, job.stream
        self._spaces: dict[tuple[float, ...], Space] = {}
        self._explorers: dict[tuple[tuple[float, ...], End], Explorer] = {}
        self._known: dict[tuple[NodeId, End], dict[tuple[float, ...], _Known]] = {}

    def space(self, instance: Instance, budget: Budget) -> Space:
        if (key := instance.values) not in self._spaces:
            self._spaces[key] = Space(self.likelihood, instance, budget)
        self._spaces[key].budget = budget
        return self._spaces[key]

    def region(self, space: Space, margin: NodeId, end: End, *, thorough: bool) -> Region:
        """A `thorough` one is explored at these very values."""
        end = end if space.is_wide else End.GREATEST
        known, here = self._known.setdefault((margin, end), {}), space.instance.values
        if here in known and (known[here].explored or not thorough):
            return known[here].region
        explored = [each for each in known.values() if each.explored]
        far = all(self._distance(each, here) > _FAR for each in explored)
        found = None
        if not (thorough or (far and len(explored) < _MOST_EXPLORED)):
            nearest = min(known.values(), key=lambda each: self._distance(each, here))
            found = self._adapted(space, margin, end, nearest)
        known[here] = found or self._explored(space, margin, end)
        return known[here].region

    def _distance(self, known: _Known, values: tuple[float, ...]) -> float:
        problem = self.likelihood.problem
        ends = (problem.model.parameters[index].ends() for index in problem.searched)
        pairs = zip(known.instance.values, values, ends, strict=True)
        return max((abs(a - b) / (high - low or 1) for a, b, (low, high) in pairs), default=0.0)

    def _explored(self, space: Space, margin: NodeId, end: End) -> _Known:
        if (key := (space.instance.values, end)) not in self._explorers:
            stream = self._stream.branch("explorer", len(self._explorers))
            self._explorers[key] = Explorer(space, end, replace(self._job, stream=stream))
        region, efficiency = self._explorers[key].region(margin), 0.0
        if region.mixture and space.instance.problem.affords_checks:
            logs = self._trial(space, margin, end, region.mixture, 0)[1]
            efficiency = _efficiency(logs)
        return _Known(space.instance, region, efficiency, explored=True)

    def _adapted(self, space: Space, margin: NodeId, end: End, nearest: _Known) -> _Known | None:
        if not (mixture := nearest.region.mixture):
            return replace(nearest, instance=space.instance, explored=False)
        carried = _carried(mixture, nearest.instance, space.instance)
        options = [mixture] if carried is mixture else [mixture, carried]
        for round_ in range(_ROUNDS):
            trials = [(each, *self._trial(space, margin, end, each, round_)) for each in options]
            mixture, points, logs = max(trials, key=lambda trial: _efficiency(trial[2]))
            if not (efficiency := _efficiency(logs)):
                return None
            alive = logs > -np.inf
            power = longest_step(logs[alive], 1.0, min(alive.sum() / 2, 50 + 8 * space.dimension))
            weights = np.exp(power * (logs - logs.max()))
            if efficiency >= _GOOD_ENOUGH * nearest.efficiency:
                mass = float(logs.max() + np.log(np.exp(logs - logs.max()).mean()))
                region = replace(nearest.region, mixture=mixture, log_mass=mass)
                return _Known(space.instance, region, nearest.efficiency, explored=False)
            options = [mixture.refit(points, weights, sharp=True)]
        return None

    def _trial(
        self, space: Space, margin: NodeId, end: End, mixture: Mixture, round_: int
    ) -> tuple[Floats, Floats]:
        generator = self._stream.branch("trial", round_).generator()
        uniforms = RandomPoints(space.dimension + 1, 1, generator).next(_SAMPLES)
        points, logs = draw(guarded(mixture), uniforms)
        event = self.likelihood.both(margin, self.likelihood.possible)
        return points, logs + space.batch(points).logs(event, end, ROUGH).enclosing


def _efficiency(logs: Floats) -> float:
    top = logs.max()
    return effective_count(np.exp(logs - top)) / len(logs) if math.isfinite(top) else 0.0


def _carried(mixture: Mixture, old: Instance, new: Instance) -> Mixture:
    """Moved so that each variable keeps its values, as one that was sharply measured does."""
    problem = old.problem
    moving = [
        (problem.axes[index], before, after)
        for index, before, after in zip(problem.variables, old.laws, new.laws, strict=True)
        if index in problem.axes and before is not after
        if problem.model.variables[index].law.has_density
    ]
    if not moving:
        return mixture
    components = []
    for each in mixture.components:
        mean, stretch, step = each.mean.copy(), np.ones(mixture.dimension), 1e-3
        for axis, before, after in moving:
            values = before.cut(mean[axis] + np.array([0, step]))[0]
            here, beside = np.clip(after.scores_of(values, 0), -30, 30)
            mean[axis], stretch[axis] = here, (beside - here) / step or 1.0
        root = stretch[:, None] * (each.place(np.eye(mixture.dimension)) - each.mean[:, None])
        axes, spreads, _ = np.linalg.svd(root)
        kept = np.abs(spreads - 1) > 0.01
        shape = (axes.T[kept], spreads[kept]) if kept.any() else (None, None)
        components.append(Component(mean, 1.0, *shape))
    return Mixture(components, mixture.shares)
