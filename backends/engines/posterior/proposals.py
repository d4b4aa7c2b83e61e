"""A proposal for each event at any values of the parameters, adapted from the nearest one known."""

import math
from dataclasses import dataclass, replace

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import Budget
from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import Instance
from imprel.backends.engines.importance.carrying import carried
from imprel.backends.engines.importance.proposal import GOOD_EFFICIENCY, Adapted, Proposal, adapt
from imprel.backends.engines.posterior.exploration import ROUGH, Explorer, Region
from imprel.backends.engines.posterior.weight import Weight
from imprel.backends.numerics.mixture import Mixture
from imprel.backends.structure.likelihood import Likelihood, Space
from imprel.compiler.expressions.graph import NodeId

_SAMPLES = 2048
# Other modes may matter at values this far off, as a share of a range, so they are explored anew.
_FAR, _MOST_EXPLORED = 0.45, 6
# Of the efficiency where it was explored, an adapted proposal must keep this share.
_GOOD_ENOUGH = 0.5
# A weight that has changed by more than this factor may have overflowed, and is explored anew.
_MOST_CHANGE = 1e50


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

    def region(
        self, space: Space, margin: NodeId, end: End, *, thorough: bool, answer: Job | None = None
    ) -> Region:
        """A `thorough` one is explored at these very values, and afresh for a final `answer`."""
        end = end if space.is_wide else End.GREATEST
        known, here = self._known.setdefault((margin, end), {}), space.instance.values
        if here in known and (known[here].explored or not thorough) and not answer:
            return known[here].region
        explored = [each for each in known.values() if each.explored]
        far = all(self._distance(each, here) > _FAR for each in explored)
        found = None
        if not (thorough or (far and len(explored) < _MOST_EXPLORED)):
            nearest = min(known.values(), key=lambda each: self._distance(each, here))
            found = self._adapted(space, margin, end, nearest)
        known[here] = found or self._explored(space, margin, end, answer)
        return known[here].region

    def _distance(self, known: _Known, values: tuple[float, ...]) -> float:
        problem = self.likelihood.problem
        ends = (problem.model.parameters[index].ends() for index in problem.searched)
        pairs = zip(known.instance.values, values, ends, strict=True)
        return max((abs(a - b) / (high - low or 1) for a, b, (low, high) in pairs), default=0.0)

    def _explored(self, space: Space, margin: NodeId, end: End, answer: Job | None) -> _Known:
        if (key := (space.instance.values, end)) not in self._explorers:
            stream = self._stream.branch("explorer", len(self._explorers))
            self._explorers[key] = Explorer(space, end, replace(self._job, stream=stream))
        region, efficiency = self._explorers[key].region(margin, answer), 0.0
        if region.mixture and space.instance.problem.affords_checks:
            efficiency = self._adapt(space, margin, end, region, [region.mixture], 0.0).efficiency
        return _Known(space.instance, region, efficiency, explored=True)

    def _adapted(self, space: Space, margin: NodeId, end: End, nearest: _Known) -> _Known | None:
        if not (mixture := nearest.region.mixture):
            return replace(nearest, instance=space.instance, explored=False)
        moved = carried(mixture, nearest.instance, space.instance)
        starts = [mixture] if moved is mixture else [mixture, moved]
        enough = min(_GOOD_ENOUGH * nearest.efficiency, GOOD_EFFICIENCY)
        found = self._adapt(space, margin, end, nearest.region, starts, enough)
        if found.efficiency < enough or not 1 / _MOST_CHANGE < found.mean < _MOST_CHANGE:
            return None
        mass = nearest.region.log_mass + math.log(found.mean)
        region = replace(nearest.region, mixture=found.proposal.density, log_mass=mass)
        return _Known(space.instance, region, nearest.efficiency, explored=False)

    def _adapt(
        self,
        space: Space,
        margin: NodeId,
        end: End,
        near: Region,
        starts: list[Mixture],
        enough: float,
    ) -> Adapted[Mixture]:
        """On the same random numbers at all values, so that a search can compare them."""
        weight = Weight(space, margin, end, ROUGH, near.log_mass)
        generator = self._stream.branch("trial").generator()
        return adapt(weight, list(map(Proposal.of, starts)), _SAMPLES, generator, enough)
