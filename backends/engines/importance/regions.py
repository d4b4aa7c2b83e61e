"""The one finder of the regions in which an event happens, and a first density that covers them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from imprel.backends.core.estimate import IMPOSSIBLE
from imprel.backends.core.event import Event
from imprel.backends.engines.importance import design_points
from imprel.backends.engines.importance.census import Census
from imprel.backends.engines.importance.discontinuities import GuidedEvent, guides
from imprel.backends.engines.importance.failures import WHOLE, Failures, SamplingSpace
from imprel.backends.engines.importance.proposal import Adapted, Proposal, adapt
from imprel.backends.engines.subset.chains import ConditionalSampling, spread_within
from imprel.backends.engines.subset.levels import LevelPlan, SubsetSimulation
from imprel.backends.numerics.mixture import Component, Mixture, fit
from imprel.backends.structure.ceilings import if_impossible
from imprel.compiler.arrays import Floats

# With more design points than this, their number is what a weight costs.
_MANY_CENTRES = 8
# Fewer failures than this show no shape.
_ENOUGH_FAILURES = 20
# The regions of plain failures that each get a density. Any others only add to the error.
_MOST_MISSED = 6
# With this effective share of its samples, a proposal takes about a million to reach 1%.
_POOR_EFFICIENCY = 0.01


@dataclass(frozen=True)
class Failing:
    """Samples of the standard normal given failure in some regions, and their probability."""

    points: Floats
    probability: float
    # The points of subset simulation come in chains, and are each worth less than one.
    are_independent: bool = False

    def spread(self, event: Event, generator: np.random.Generator) -> "Failing":
        if self.are_independent or not self.points.size:
            return self
        return Failing(spread_within(event, self.points, generator), self.probability, True)


@dataclass(frozen=True)
class Regions:
    # A column for each design point, nearest first.
    centres: Floats
    # The first is of the whole event, and any others are of narrow regions.
    samples: Sequence[Failing]
    # If no failure was found: how likely one may still be.
    unseen: float = 1.0

    @property
    def probability(self) -> float:
        return sum(each.probability for each in self.samples)

    @property
    def is_impossible(self) -> bool:
        return self.unseen < IMPOSSIBLE


def sample_size(event: Event, effort: float) -> int:
    """For finding regions and fitting a proposal, which take more samples in more dimensions."""
    return max(int(effort * 1024 * min(1 + event.dimension // 16, 4)), 64)


def find_regions(
    event: Event,
    size: int,
    generator: np.random.Generator,
    census: Census | None = None,
    check: Census | None = None,
) -> Regions:
    """Subset simulation finds small regions by their slope; wide samples find the others.

    The failures of a census stand in for those of subset simulation. Those of a `check` are too
    few for that, but show any region that was missed.
    """
    if census:
        failing, unseen = Failing(census.failures, census.failures.shape[1] / census.samples), 1.0
    else:
        # One failure among a few far points saves the attempt at a proof.
        far = 4 * generator.standard_normal((event.dimension, size // 16))
        if not event.fails(far).any() and (proof := if_impossible(event.instance, event.side)):
            return Regions(far[:, :0], [], proof.ci[1])
        failing, unseen = _by_levels(event, LevelPlan(size, patience=4), generator)
    starts = np.hstack([failing.points[:, :8], design_points.wide_failures(event, size, generator)])
    centres = design_points.find_design_points(event, starts, failing.probability)
    found = _with_narrow_regions(event, Regions(centres, [failing], unseen), size, generator)
    return _with_missed_regions(event, found, check, generator) if check else found


def _by_levels(
    event: Event, plan: LevelPlan, generator: np.random.Generator
) -> tuple[Failing, float]:
    """With how likely a failure may be if none was found."""
    simulation = SubsetSimulation(event, plan, ConditionalSampling(is_guide=True), generator)
    levels = simulation.run()
    points = generator.permutation(simulation.more_failures(), axis=1)
    # A plateau ends the levels too, and hides what lies beyond it.
    deepest = math.prod(each.share for each in levels.generations[:-1])
    return Failing(points, float(levels.probabilities[-1])), deepest if deepest < 1e-30 else 1.0


def _with_narrow_regions(
    event: Event, found: Regions, size: int, generator: np.random.Generator
) -> Regions:
    """Subset simulation led to each switching surface that fails, kept if it finds more."""
    centres, samples = found.centres, list(found.samples)
    plan = LevelPlan(size, patience=0, deepest=max(found.probability * 1e-3, 1e-40))
    for guide, example in guides(event, centres, generator):
        if samples[1:] and design_points.explained_by(event, centres, example).all():
            continue
        failing, _ = _by_levels(GuidedEvent(event, guide), plan, generator)
        points = failing.points
        if points.size and found.centres.size:
            points = points[:, ~design_points.explained_by(event, found.centres, points)]
        if points.size:
            share = points.shape[1] / failing.points.shape[1]
            samples.append(Failing(points, share * failing.probability))
            # Chains stick in a small region, and then show neither its size nor its shape.
            if len(np.unique(points[0])) < size / 4:
                samples[-1] = samples[-1].spread(event, generator)
            nearest = design_points.nearest_failures(event, samples[-1].points[:, :4])
            centres = np.hstack([centres, nearest])
    return replace(found, centres=design_points.distinct(centres), samples=samples)


def _with_missed_regions(
    event: Event, found: Regions, check: Census, generator: np.random.Generator
) -> Regions:
    """Each plain failure that no design point explains is spread over its own region."""
    centres, samples, left = found.centres, list(found.samples), check.failures
    if centres.size:
        left = left[:, ~design_points.explained_by(event, centres, left)]
    while left.size and len(samples) < len(found.samples) + _MOST_MISSED:
        points = spread_within(event, left[:, :1], generator)
        nearest = points[:, np.argsort(np.linalg.norm(points, axis=0))[:2]]
        centres = np.hstack([centres, design_points.nearest_failures(event, nearest)])
        inside = (left >= points.min(axis=1)[:, None]) & (left <= points.max(axis=1)[:, None])
        own = (inside.mean(axis=0) >= 0.9) | (np.arange(left.shape[1]) == 0)
        samples.append(Failing(points, np.count_nonzero(own) / check.samples, True))
        left = left[:, ~own]
    samples += [Failing(left, left.shape[1] / check.samples)] if left.size else []
    return replace(found, centres=design_points.distinct(centres), samples=samples)


def unit_mixture(space: SamplingSpace, centres: Floats) -> Mixture:
    """A standard normal at each centre. The nearest get more, and none goes without."""
    logs = special.log_ndtr(-np.linalg.norm(centres, axis=0))
    shares = special.softmax(logs) + 0.5 * special.softmax(logs / 4) + 0.1 / len(logs)
    return Mixture.at(space.project(centres), shares)


def along_lines(event: Event, found: Regions) -> Failures:
    """The event along lines, if one direction serves all its regions."""
    points, centres = found.samples[0].points, found.centres
    towards = points if points.shape[1] >= _ENOUGH_FAILURES else centres[:, :1]
    space = SamplingSpace.around(event, towards)
    if space.direction is not None and centres.shape[1] > 4:
        # Where many regions each lie along an axis of their own, no one line serves them.
        cosines = space.direction @ centres / np.linalg.norm(centres, axis=0).clip(1e-9)
        space = space if np.median(cosines) > 0.5 else WHOLE
    return Failures(event, space)


def fitted(
    failures: Failures, found: Regions, size: int, generator: np.random.Generator
) -> Adapted[Mixture]:
    """Chains mix poorly in a thin region, so if the fit is poor their points are spread out."""

    def adapted(regions: Regions) -> Adapted[Mixture]:
        starts = _first_densities(failures.space, regions)
        return adapt(failures, [Proposal.of(each) for each in starts], size, generator)

    first, event = adapted(found), failures.event
    if first.efficiency > _POOR_EFFICIENCY or not event.instance.problem.affords_checks:
        return first
    spread = replace(found, samples=[each.spread(event, generator) for each in found.samples])
    return max(first, adapted(spread), key=lambda each: each.efficiency)


def _first_densities(space: SamplingSpace, found: Regions) -> list[Mixture]:
    """One with a component for each design point. Where those are many, one with fewer too."""
    units = unit_mixture(space, found.centres)
    samples = [each for each in found.samples if each.points.shape[1] >= _ENOUGH_FAILURES]
    if not samples:
        return [units]
    # One component for all the points of a sample suits islands, wedges, shells and slabs.
    prior, in_a_chain = Component(np.zeros(units.dimension)), 1 / max(units.dimension, 3)
    worths = [1.0 if each.are_independent else in_a_chain for each in samples]
    wholes = Mixture(
        [
            fit(space.project(each.points), np.ones(each.points.shape[1]), prior, worth)
            for each, worth in zip(samples, worths, strict=True)
        ],
        np.sqrt([each.probability for each in samples]),
    )
    each_centre = units.including(wholes, 0.4)
    if found.centres.shape[1] <= _MANY_CENTRES:
        return [each_centre]
    # A shell has endless design points, and a Gaussian that spans them samples it better.
    wide = wholes.including(units.merged(), 0.5)
    weights = wide.weights(units.means.T)
    if (uncovered := weights > 10 * np.median(weights)).any():
        wide = wide.including(unit_mixture(space, found.centres[:, uncovered]), 0.3)
    return [each_centre, wide]


def density_on(
    event: Event,
    axes: Sequence[int | None],
    generator: np.random.Generator,
    check: Census | None = None,
) -> Mixture | None:
    """A rough density of the failures over some axes, where None is one that the event lacks."""
    found = find_regions(event, sample_size(event, 0.5), generator, check=check)
    if not found.centres.size:
        return None
    mixture = _first_densities(WHOLE, replace(found, centres=found.centres[:, :16]))[0]
    matrix = np.array([np.arange(event.dimension) == axis for axis in axes], dtype=float)
    return Mixture([x.mapped(matrix, matrix @ x.mean) for x in mixture.components], mixture.shares)
