"""Builds an importance-sampling proposal that covers every region of failure that matters."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from imprel.backends.core.certificate import if_impossible
from imprel.backends.core.estimate import Estimate
from imprel.backends.core.event import Event, Margins
from imprel.backends.engines.importance import design_points
from imprel.backends.engines.importance.census import Census
from imprel.backends.engines.importance.discontinuities import GuidedEvent, guides
from imprel.backends.engines.importance.line_sampling import crossings, falling_direction
from imprel.backends.engines.subset.chains import ConditionalSampling
from imprel.backends.engines.subset.levels import LevelPlan, SubsetSimulation
from imprel.backends.numerics.geometry import reflect
from imprel.backends.numerics.intervals import effective_count
from imprel.backends.numerics.mixture import Component, Mixture, fit
from imprel.backends.numerics.points import to_normal
from imprel.compiler.arrays import Floats

# How closely a line's crossing is bracketed, in standard deviations.
_CROSSING_TOLERANCE = 5e-5
# A fit that still improves after this many is left to the refits of the estimator.
_MOST_ADAPTATIONS = 8
# With more design points than this, their number is what a weight costs.
_MANY_CENTRES = 8
# This many effective failures give a second moment to within a factor of about two.
_ENOUGH_TO_COMPARE = 15


@dataclass(frozen=True)
class Survey:
    """What is known of the failure set before any proposal is fitted."""

    centres: Floats
    # Samples of the standard normal given failure, and their probability.
    failures: Floats
    probability: float
    # The same, from runs that were led to narrow regions.
    hidden: tuple["Survey", ...] = ()
    # If no failure was found: how likely one may still be, as far as the levels can tell.
    unseen: float = 1.0


def sample_size(event: Event, effort: float) -> int:
    """For a survey, and for fitting a proposal, which takes more samples in more dimensions."""
    return max(int(effort * 1024 * min(1 + event.dimension // 16, 4)), 64)


def ruled_out(event: Event, size: int, generator: np.random.Generator) -> Estimate | None:
    """The estimate 0, if it can be proved. One failure among a few far points saves the attempt."""
    far = 4 * generator.standard_normal((event.dimension, size // 16))
    return None if event.fails(far).any() else if_impossible(event.instance, event.side)


def explore(
    event: Event, size: int, generator: np.random.Generator, census: Census | None = None
) -> Survey:
    if census:
        probability = census.failures.shape[1] / census.samples
        # Its failures show what the proposal lacks, so rough design points will do.
        found = _with_centres(event, census.failures, probability, size, generator, patience=1)
    else:
        found = survey(event, size, generator)
    return _with_narrow_regions(event, found, size, generator)


def survey(event: Event, size: int, generator: np.random.Generator) -> Survey:
    """Subset simulation finds small regions by their slope; wide samples find the others."""
    simulation = SubsetSimulation(
        event, LevelPlan(size, patience=4), ConditionalSampling(), generator
    )
    levels = simulation.run()
    probability = float(levels.probabilities[-1])
    failures = generator.permutation(simulation.more_failures(), axis=1)
    found = _with_centres(event, failures, probability, size, generator)
    # A plateau ends the levels too, and hides what lies beyond it.
    deepest = math.prod(each.share for each in levels.generations[:-1])
    return replace(found, unseen=deepest if deepest < 1e-30 else 1.0)


def _with_centres(
    event: Event,
    failures: Floats,
    probability: float,
    size: int,
    generator: np.random.Generator,
    patience: int = 2,
) -> Survey:
    starts = np.hstack([failures[:, :8], design_points.wide_failures(event, size, generator)])
    centres = design_points.find_design_points(
        event, starts, probability, generator, patience=patience
    )
    if event.instance.problem.affords_checks:
        centres = design_points.with_single_causes(event, centres, probability)
    return Survey(centres, failures, probability)


def _with_narrow_regions(
    event: Event, found: Survey, size: int, generator: np.random.Generator
) -> Survey:
    """Subset simulation led to each switching surface that fails, kept if it finds more."""
    hidden: list[Survey] = []
    centres = found.centres
    plan = LevelPlan(size, patience=0, deepest=max(found.probability * 1e-3, 1e-40))
    for guide, example in guides(event, centres, generator):
        if hidden and design_points.explained_by(event, centres, example).all():
            continue
        simulation = SubsetSimulation(
            GuidedEvent(event, guide), plan, ConditionalSampling(), generator
        )
        probability = float(simulation.run().probabilities[-1])
        failures = generator.permutation(simulation.more_failures(), axis=1)
        count = failures.shape[1]
        if count and found.centres.size:
            failures = failures[:, ~design_points.explained_by(event, found.centres, failures)]
        if failures.size:
            share = failures.shape[1] / count
            nearest = design_points.distinct(
                design_points.nearest_failures(event, failures[:, :4], generator)
            )
            hidden.append(Survey(nearest, failures, share * probability))
            centres = np.hstack([centres, nearest])
    return replace(found, centres=design_points.distinct(centres), hidden=tuple(hidden))


@dataclass(frozen=True)
class SamplingSpace:
    """What is sampled: all of standard normal space, or what lies across the lines, if any."""

    direction: Floats | None
    # About where the lines cross the failure surface.
    distance: float = 0.0

    @classmethod
    def around(cls, event: Event, failures: Floats) -> "SamplingSpace":
        direction = falling_direction(event.instance, failures)
        if direction is None:
            return cls(None)
        return cls(direction, float(np.median(direction @ failures)))

    @property
    def relative_tolerance(self) -> float:
        """How far off a chance can be because a crossing is only bracketed."""
        return 0.0 if self.direction is None else _CROSSING_TOLERANCE * (abs(self.distance) + 2)

    def project(self, points: Floats) -> Floats:
        return points if self.direction is None else reflect(self.direction, points)[1:]

    def embed(self, points: Floats, along: float = 0.0) -> Floats:
        """The points themselves, or those at a distance along their lines."""
        if self.direction is None:
            return points
        return reflect(self.direction, np.vstack([np.full(points.shape[1], along), points]))

    def chances(self, event: Event, points: Floats) -> tuple[Floats, Margins]:
        """The probability of failure given each point."""
        if self.direction is None:
            judged = event.judge(points, sign_only=True)
            return (judged.margins <= 0).astype(float), judged
        guesses = np.full(points.shape[1], self.distance)
        origins = self.embed(points)
        found, judged = crossings(event, origins, self.direction, guesses, _CROSSING_TOLERANCE)
        return np.where(found < 37, special.ndtr(-found), 0.0), judged


@dataclass(frozen=True)
class Proposal:
    space: SamplingSpace
    mixture: Mixture

    @cached_property
    def guarded(self) -> Mixture:
        return self.mixture.guarded()

    def place(self, uniforms: Floats) -> Floats:
        """The first row of the uniforms picks the component."""
        return self.guarded.draw(uniforms[0], to_normal(uniforms[1:]))

    def draw(self, uniforms: Floats) -> tuple[Floats, Floats]:
        """Points and their weights."""
        points = self.place(uniforms)
        return points, self.guarded.weights(points)

    def including(self, means: Floats) -> "Proposal":
        added = Mixture.at(means, np.ones(means.shape[1]))
        return replace(self, mixture=Mixture.blend((self.mixture, 0.7), (added, 0.3)))


def unit_mixture(space: SamplingSpace, centres: Floats) -> Mixture:
    """A standard normal at each centre. The nearest get more, and none goes without."""
    logs = special.log_ndtr(-np.linalg.norm(centres, axis=0))
    shares = special.softmax(logs) + 0.5 * special.softmax(logs / 4) + 0.1 / len(logs)
    return Mixture.at(space.project(centres), shares)


def first_proposal(
    event: Event, found: Survey, size: int, generator: np.random.Generator, lines: bool = True
) -> Proposal:
    failures = found.failures
    towards = failures if failures.shape[1] >= 20 else found.centres[:, :1]
    space = SamplingSpace.around(event, towards) if lines else SamplingSpace(None)
    if space.direction is not None and found.centres.shape[1] > 4:
        # Where many regions each lie along an axis of their own, no one line serves them.
        cosines = space.direction @ found.centres / np.linalg.norm(found.centres, axis=0).clip(1e-9)
        space = space if np.median(cosines) > 0.5 else SamplingSpace(None)
    mixture = unit_mixture(space, found.centres)
    # One component for all of a run's failures suits islands, wedges, shells and slabs.
    runs = [each for each in (found, *found.hidden) if each.failures.shape[1] >= 20]
    wholes = []
    for run in runs:
        points = space.project(run.failures)
        prior, worth = Component(np.zeros(len(points))), 1 / max(len(points), 3)
        wholes.append(fit(points, np.ones(points.shape[1]), prior, worth))
    if wholes:
        shares = np.sqrt([run.probability for run in runs])
        whole = Mixture(wholes, shares)
        blend = Mixture.blend((mixture, 0.6), (whole, 0.4))
        mixture = (
            _with_fewer_centres(space, found, whole, blend)
            if found.centres.shape[1] > _MANY_CENTRES
            else blend
        )
    proposal = Proposal(space, mixture)
    # Narrow regions have components of their own shape, which a wide one cannot stand in for.
    many = found.centres.shape[1] > _MANY_CENTRES and not found.hidden
    if many and event.instance.problem.affords_checks:
        return _across_centres(event, proposal, found.centres, 4 * size, generator.spawn(1)[0])
    return proposal


def _across_centres(
    event: Event, proposal: Proposal, centres: Floats, size: int, generator: np.random.Generator
) -> Proposal:
    """With a Gaussian that spans the design points, if it meets failures that lie between them.

    The survey's own failures cannot show those: its chains keep to a few patches of a shell.
    """
    space = proposal.space
    spanning = Proposal(space, unit_mixture(space, centres).merged())
    points, weights = spanning.draw(generator.random((spanning.mixture.dimension + 1, size)))
    chances = space.chances(event, points)[0]
    terms = weights * chances
    if not terms.any() or effective_count(terms) < _ENOUGH_TO_COMPARE:
        return proposal
    # Each side is the second moment of an estimator.
    if terms @ terms >= terms @ (proposal.guarded.weights(points) * chances):
        return proposal
    usual = float(terms @ weights / terms.sum())
    return Proposal(space, _with_uncovered(space, spanning.mixture, centres, usual))


def _with_fewer_centres(
    space: SamplingSpace, found: Survey, whole: Mixture, blend: Mixture
) -> Mixture:
    """A shell has endless design points, and one wide Gaussian samples it better than they do.

    The mean weight of the failures is the second moment of the estimator.
    """
    failures = space.project(np.hstack([run.failures for run in (found, *found.hidden)]))
    weights = whole.weights(failures)
    if weights.mean() > 1.5 * blend.weights(failures).mean():
        return blend
    return _with_uncovered(space, whole, found.centres, float(weights.mean()))


def _with_uncovered(space: SamplingSpace, wide: Mixture, centres: Floats, usual: float) -> Mixture:
    """Adds the design points whose weight would be far above that of a `usual` failure."""
    uncovered = wide.weights(space.project(centres)) > 10 * usual
    if not uncovered.any():
        return wide
    return Mixture.blend((wide, 0.7), (unit_mixture(space, centres[:, uncovered]), 0.3))


def adapt(event: Event, proposal: Proposal, size: int, generator: np.random.Generator) -> Proposal:
    """Refit the proposal to its own weighted samples until it stops getting better."""
    dimension = proposal.mixture.dimension
    best = 0.0
    for round_ in range(_MOST_ADAPTATIONS if dimension else 0):
        points, weights = proposal.draw(generator.random((dimension + 1, size)))
        weights = weights * proposal.space.chances(event, points)[0]
        if not weights.any():
            break
        efficiency = effective_count(weights) / size
        # Clipping keeps one lucky sample from dragging a component away.
        ceiling = np.sort(weights)[-max(math.isqrt(np.count_nonzero(weights)) // 4, 1)]
        mixture = proposal.mixture.refit(
            points, np.minimum(weights, max(ceiling, weights.max() / 30))
        )
        proposal = replace(proposal, mixture=mixture)
        if efficiency > 0.25 or (round_ >= 2 and 0.02 < efficiency < 1.2 * best):
            break
        best = max(best, efficiency)
    return proposal
