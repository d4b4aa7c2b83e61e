"""The probability of a common event at all values of its parameters, from a census."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.estimate import Job
from imprel.backends.core.event import Event
from imprel.backends.core.problem import ParameterValues
from imprel.backends.engines.base.landscape import Cube, Landscape
from imprel.backends.engines.importance import design_points
from imprel.backends.engines.importance.census import Census, affordable_samples, take_census
from imprel.backends.engines.importance.failures import WHOLE
from imprel.backends.engines.importance.proposal import Proposal
from imprel.backends.engines.importance.regions import unit_mixture
from imprel.backends.engines.landscapes.likelihood import Moved, moved_by, summed
from imprel.backends.engines.landscapes.sampled import for_precision
from imprel.backends.numerics.mixture import Component, Mixture
from imprel.backends.numerics.points import ShiftedSobol
from imprel.backends.structure.margins import event_of
from imprel.backends.structure.parts import Part
from imprel.compiler.arrays import Floats

# Up to this many, the scan tries every corner.
_MOST_PARAMETERS = 4
# At every parameter value. A region with a twentieth of the probability is then hit three times.
_FAILURES = 64
# The first sample, and the relative error that the regions which it misses may add to its own.
_SAMPLES, _NOISE = 4096, 0.02
# About a second's work in all.
_MOST_SAMPLES = 2**20


@dataclass
class _Reweighted(Landscape):
    event: Event
    moved: list[Moved]
    centre: ParameterValues
    # The census, and the density that it was drawn from.
    census: Census
    plain: Mixture
    proposal: Proposal[Mixture]
    size: int
    generator: np.random.Generator
    is_quick = True

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        """Pooled with the census, no sample can weigh more than one of those, however stray."""
        event, size, found = self.event, self.size * multiple, [self.census.failures]
        sequence = ShiftedSobol(event.dimension + 1, 1, self.generator)
        for start in range(0, size, event.instance.chunk):
            points = self.proposal.place(sequence.next(min(event.instance.chunk, size - start)))
            found.append(points.compress(event.fails(points), axis=1))
        failures = np.hstack(found)
        sources = ((self.census.samples, self.plain), (size, self.proposal.guarded))
        density = sum(count / np.maximum(each.weights(failures), 1e-200) for count, each in sources)
        return summed(self.moved, failures, np.reciprocal(density), self.centre)


def reweighted(part: Part, cube: Cube, job: Job) -> Landscape | None:
    """None unless the laws move little, and failure is common enough for a census."""
    problem, cube = part.problem, cube.within(part.problem)
    if not 0 < len(cube.free) <= _MOST_PARAMETERS or not (moved := moved_by(problem, cube)):
        return None
    centre, shift = cube.values(cube.centre), sum(each.shift for each in moved)
    event = event_of(part, problem.fixing(centre), job.budget)
    generator = job.stream.branch("census").generator()
    # Just wide enough for all values of the parameters.
    axes = np.eye(event.dimension)[[each.axis for each in moved]]
    wide = Component(np.zeros(event.dimension), 1.0, axes, np.sqrt([1 + x.shift for x in moved]))
    plain = Mixture([wide], [1])
    grid = [cube.values(each) for each in itertools.product((0, 0.5, 1), repeat=len(cube.free))]

    def least_worth(failures: Floats) -> float:
        return min(map(summed(moved, failures, plain.weights(failures), centre), grid))

    wanted, most = _FAILURES * math.exp(shift), 2 * affordable_samples(part, event)
    try:
        if not (census := take_census(event, wanted, most, generator, wide.place, least_worth)):
            return None
        centres = design_points.find_design_points(event, census.failures, 1.0, rounds=1)
    except OutOfBudgetError:
        return None
    proposal, size = _fitted(census, plain, centres)
    if (size := size * for_precision(job)) > min(_MOST_SAMPLES, job.budget.room / 20):
        return None
    generator = job.stream.branch("reweighted").generator()
    return _Reweighted(event, moved, centre, census, plain, proposal, size, generator)


def _fitted(census: Census, plain: Mixture, centres: Floats) -> tuple[Proposal[Mixture], int]:
    """With its sample size. Regions too small for its Gaussians are left to plain samples."""
    failures = census.failures
    near = unit_mixture(WHOLE, centres).refit(failures, np.ones(failures.shape[1]))
    masses = plain.weights(failures) / census.samples
    missed = masses[near.weights(failures) > 2 * _SAMPLES * masses] / masses.sum()
    more = census.samples * float(missed @ missed) / _NOISE**2
    size = 2 ** round(math.log2(_SAMPLES + more))
    if size == _SAMPLES:
        return Proposal.of(near), size
    return Proposal.of(Mixture.blend((near, _SAMPLES), (plain, size - _SAMPLES))), size
