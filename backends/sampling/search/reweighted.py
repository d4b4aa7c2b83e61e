"""The probability of an event at all values of its parameters, from one sample of its failures.

A parameter that is only in a density leaves the failure set where it is. So failures that are
found once serve every value, each weighted by its likelihood ratio.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.estimate import Job
from imprel.backends.core.event import Event
from imprel.backends.core.problem import Instance, ParameterValues
from imprel.backends.numerics.mixture import Component, Mixture
from imprel.backends.numerics.points import ShiftedSobol
from imprel.backends.sampling.importance import design_points
from imprel.backends.sampling.importance.census import Census, affordable_samples, take_census
from imprel.backends.sampling.importance.proposal import Proposal, SamplingSpace, unit_mixture
from imprel.backends.sampling.search.extremes import Cube, Landscape
from imprel.backends.sampling.search.sampled import SCAN_DENSITY, for_precision
from imprel.backends.structure.margins import event_of
from imprel.backends.structure.parts import Part
from imprel.compiler.arrays import Floats
from imprel.compiler.laws.distributions import PreciseDistribution
from imprel.compiler.laws.family_law import FamilyLaw
from imprel.compiler.model import ModelIR

# Up to this many, the scan tries every corner.
_MOST_PARAMETERS = 4
# In standard deviations, over all variables. No likelihood ratio then passes about e to this.
_MOST_SHIFT = 2.0
# What lies beyond these is too rare to matter to a probability that can be counted.
_SCORES = np.linspace(-5, 5, 11)
# At every parameter value. A region with a twentieth of the probability is then hit three times.
_FAILURES = 64
# The first sample, and the relative error that the regions which it misses may add to its own.
_SAMPLES, _NOISE = 4096, 0.02
# About a second's work in all.
_MOST_SAMPLES = 2**20


@dataclass(frozen=True)
class _Moved:
    """A variable whose density changes with the free parameters."""

    model: ModelIR
    law: FamilyLaw
    axis: int
    parameters: list[int]
    at_centre: PreciseDistribution
    # The furthest that the parameters move any score.
    shift: float

    @property
    def has_formula(self) -> bool:
        """Whether an argument is worked out from parameters, and so may have many peaks."""
        return any(self.model.graph.nodes[each].arguments for each in self.law.nodes)

    def ratios(self, normals: Floats) -> Callable[[ParameterValues], Floats]:
        """Of its density to that at the centre."""
        # Further out a value may round to the end of its support, which has no density.
        values = self.at_centre.quantile(normals[self.axis].clip(_SCORES[0], _SCORES[-1]))
        base = self.at_centre.log_density(values)

        # A search moves one parameter at a time.
        @lru_cache(maxsize=16)
        def at(own: tuple[float, ...]) -> Floats:
            fixed = dict(zip(self.parameters, own, strict=True))
            law = self.law.bind(self.model.argument_ranges(fixed))
            assert isinstance(law, PreciseDistribution)
            return np.exp(law.log_density(values) - base)

        return lambda fixed: at(tuple(fixed[index] for index in self.parameters))


def _moved(centre: Instance, cube: Cube) -> list[_Moved] | None:
    """None if a free parameter does anything but move the density of an independent variable."""
    problem, model = centre.problem, centre.problem.model
    if cube.free.keys() & {*problem.formula_parameters, *problem.copula_parameters}:
        return None
    found, ranges = [], model.argument_ranges(cube.held)
    for index, own, whole in zip(problem.variables, centre.laws, problem.envelopes, strict=True):
        law = model.variables[index].law
        if cube.free.keys().isdisjoint(parameters := model.parameters_in(law.nodes)):
            continue
        # Other laws can have narrow peaks, which a slight shift takes off the sample.
        if not (isinstance(law, FamilyLaw) and isinstance(own, PreciseDistribution)):
            return None
        if index not in problem.axes or not whole.proved:
            return None
        shift = np.abs(own.score(np.array(law.bind(ranges).cut(_SCORES))) - _SCORES).max()
        found.append(_Moved(model, law, problem.axes[index], sorted(parameters), own, float(shift)))
    return found


def _summed(
    moved: list[_Moved], failures: Floats, weights: Floats
) -> Callable[[ParameterValues], float]:
    ratios = [each.ratios(failures) for each in moved]
    return lambda values: float(math.prod((x(values) for x in ratios), start=weights).sum())


@dataclass
class _Reweighted(Landscape):
    event: Event
    moved: list[_Moved]
    # The census, and the density that it was drawn from.
    census: Census
    plain: Mixture
    proposal: Proposal
    size: int
    generator: np.random.Generator

    by_census = True

    def __post_init__(self) -> None:
        if any(each.has_formula for each in self.moved):
            self.scan_density = SCAN_DENSITY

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
        return _summed(self.moved, failures, np.reciprocal(density))


def reweighted(part: Part, cube: Cube, job: Job) -> Landscape | None:
    """None unless the laws move little, and failure is common enough for a census."""
    problem, cube = part.problem, cube.within(part.problem)
    if not problem.affords_checks or not 0 < len(cube.free) <= _MOST_PARAMETERS:
        return None
    centre = problem.fixing(cube.values(cube.centre))
    moved = _moved(centre, cube)
    if not moved or not (shift := sum(each.shift for each in moved)) <= _MOST_SHIFT:
        return None
    event, generator = event_of(part, centre, job.budget), job.stream.branch("census").generator()
    # Just wide enough for all values of the parameters.
    axes = np.eye(event.dimension)[[each.axis for each in moved]]
    wide = Component(np.zeros(event.dimension), 1.0, axes, np.sqrt([1 + x.shift for x in moved]))
    plain = Mixture([wide], [1])
    grid = [cube.values(each) for each in itertools.product((0, 0.5, 1), repeat=len(cube.free))]

    def least_worth(failures: Floats) -> float:
        return min(map(_summed(moved, failures, plain.weights(failures)), grid))

    wanted, most = _FAILURES * math.exp(shift), 2 * affordable_samples(part, event)
    try:
        if not (census := take_census(event, wanted, most, generator, wide.place, least_worth)):
            return None
        centres = design_points.find_design_points(
            event, census.failures, 1.0, generator, rounds=1, patience=1
        )
    except OutOfBudgetError:
        return None
    proposal, size = _fitted(census, plain, centres)
    if (size := size * for_precision(job)) > min(_MOST_SAMPLES, job.budget.room / 20):
        return None
    generator = job.stream.branch("reweighted").generator()
    return _Reweighted(event, moved, census, plain, proposal, size, generator)


def _fitted(census: Census, plain: Mixture, centres: Floats) -> tuple[Proposal, int]:
    """With its sample size. Regions too small for its Gaussians are left to plain samples."""
    space, failures = SamplingSpace(None), census.failures
    near = unit_mixture(space, centres).refit(failures, np.ones(failures.shape[1]))
    masses = plain.weights(failures) / census.samples
    missed = masses[near.weights(failures) > 2 * _SAMPLES * masses] / masses.sum()
    more = census.samples * float(missed @ missed) / _NOISE**2
    size = 2 ** round(math.log2(_SAMPLES + more))
    if size == _SAMPLES:
        return Proposal(space, near), size
    return Proposal(space, Mixture.blend((near, _SAMPLES), (plain, size - _SAMPLES))), size
