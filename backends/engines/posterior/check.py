"""Looks for failures among plain samples of the posterior, as a check on the search for regions.

Samples of the prior cannot do that: they mostly fail where the readings rule failure out.
"""

import math

import numpy as np
from scipy import special

from imprel.backends.core.estimate import Job
from imprel.backends.core.event import Event
from imprel.backends.core.problem import Instance, Side
from imprel.backends.engines.importance.census import plain_check
from imprel.backends.engines.posterior.clusters import mixture_of
from imprel.backends.engines.posterior.particles import Particles
from imprel.backends.engines.subset.chains import spread_within
from imprel.backends.numerics.mixture import Mixture
from imprel.backends.structure.parts import Part
from imprel.compiler.arrays import Flags, Floats

# A failure counts as missed if an estimate would weigh it this many times as much as the others.
_HEAVY = 30.0


class _GivenReadings(Event):
    """An event whose standard normal points stand for samples of about the posterior."""

    def __init__(
        self, event: Instance, side: Side, job: Job, rows: list[int], posterior: Mixture
    ) -> None:
        """`rows` are the event's own axes among those of the posterior."""
        super().__init__(event, side, job.budget)
        self._rows, self._posterior = rows, posterior
        # The last axis picks a component.
        self.dimension = posterior.dimension + 1

    def place(self, normals: Floats) -> Floats:
        return self._posterior.draw(special.ndtr(normals[-1]), normals[:-1])

    def fails(self, normals: Floats) -> Flags:
        return super().fails(self.place(normals)[self._rows])


def missed_failures(
    event: Instance,
    side: Side,
    rows: list[int],
    posterior: Particles,
    found: tuple[Mixture | None, float],
    job: Job,
) -> list[Particles]:
    """The region that is outside the density `found`, which is given with its log mass."""
    density, (known, log_mass) = mixture_of(posterior.points), found
    given = _GivenReadings(event, side, job, rows, density)
    if not (check := plain_check(Part.of(event.problem, side), given, job)):
        return []
    if (failures := check.failures).size and known:
        points = given.place(failures)
        ratios = np.log(known.weights(points)) - np.log(density.weights(points))
        failures = failures[:, ratios + posterior.log_mass - log_mass > math.log(_HEAVY)]
    if not failures.size:
        return []
    points = given.place(spread_within(given, failures, job.stream.generator()))
    return [Particles(points, posterior.log_mass + math.log(failures.shape[1] / check.samples))]
