"""The likelihood within an event, as an integrand. Its mean is the weight of that event."""

import math
from dataclasses import replace

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.errors import gravest
from imprel.backends.core.estimate import Estimate, Job, Scaled
from imprel.backends.engines.importance.proposal import Integrand, Proposal
from imprel.backends.engines.importance.sampler import sampled
from imprel.backends.engines.importance.tally import WeightFigures
from imprel.backends.engines.posterior.exploration import Region
from imprel.backends.numerics.intervals import TAIL
from imprel.backends.numerics.points import RandomPoints
from imprel.backends.structure.likelihood import Space
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.graph import NodeId

# An eighth of the first sample, for a formula and for a black box.
_SIZE, _SIZE_OF_RUNS = 1024, 128


class Weight(Integrand):
    """An extreme over each box, in units of exp(log_scale), since it may be far beyond floats."""

    ceiling = math.inf

    def __init__(
        self, space: Space, margin: NodeId, end: End, tolerance: float, log_scale: float
    ) -> None:
        """A scale of -inf is replaced by the greatest likelihood of the first boxes with any."""
        super().__init__(space.instance, space.cost)
        self._space, self._end, self._tolerance, self.log_scale = space, end, tolerance, log_scale
        self._event = space.likelihood.both(margin, space.likelihood.possible)

    @property
    def witness(self) -> tuple[float, ...] | None:
        return self._space.witness

    def at(self, points: Floats) -> Floats:
        found = self._space.batch(points).logs(self._event, self._end, self._tolerance)
        logs = np.array([found.enclosing, found.attained])
        if self.log_scale == -math.inf and (top := float(logs.max())) > -math.inf:
            self.log_scale = top
        if self.log_scale == -math.inf:
            return np.zeros((3, points.shape[1]))
        outer, inner = np.exp(np.minimum(logs - self.log_scale, 690))
        return np.array([outer, outer * found.undefined, np.abs(outer - inner)])


def weigh(
    space: Space,
    margin: NodeId,
    end: End,
    region: Region | None,
    points: type[RandomPoints],
    job: Job,
) -> Scaled:
    """With no region it samples the prior. It raises OutOfBudgetError only if it has no sample."""
    proposal, log_scale = Proposal.plain(space.dimension), -math.inf
    if region:
        if region.mixture is None:
            unfound = Estimate(0.0, (0.0, 1.0), 1.0, "particles, which found none")
            return Scaled(unfound, region.log_mass)
        proposal, log_scale = Proposal.of(region.mixture), region.log_mass
    weight = Weight(space, margin, end, min(job.settings.target or 0.01, 0.1) / 2, log_scale)
    size = _SIZE if space.instance.problem.affords_checks else _SIZE_OF_RUNS
    found = sampled(weight, proposal, size, job, points=points)
    # What the ranges of the boxes leave open lies on the inner side.
    (low, high), inward = found.ci, found.doubt.undecided
    found = replace(
        found,
        ci=(max(low - inward, 0.0), high) if end is End.GREATEST else (low, high + inward),
        method=f"{'importance sampling' if region else f'{points.name} points'}, {found.method}",
        shortfall=gravest(found.shortfall, region.shortfall if region else None),
        doubt=replace(found.doubt, undecided=0.0),
    )
    if found.value or inward or region:
        return Scaled(found, weight.log_scale)
    # Of a count from the prior, the rule of three tells this much.
    (figures,) = found.figures
    assert isinstance(figures, WeightFigures)
    unseen = replace(found, ci=(0.0, -math.log(TAIL) / figures.samples))
    return Scaled(unseen, space.highest if space.highest > -math.inf else 0.0)
