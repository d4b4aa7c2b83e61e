"""Finds a density that covers the failures of an event, by following its system.

A series system gets a mixture with a part for each mode, and independent parts that must fail
together get a product. A mode gets the cells of its paving, or else Gaussians at its design points.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from imprel.backends.core.certificate import proved_ceiling
from imprel.backends.core.estimate import NOTHING, Job
from imprel.backends.core.problem import Instance, Side
from imprel.backends.engines.importance.proposal import (
    adapt,
    explore,
    first_proposal,
    ruled_out,
    sample_size,
)
from imprel.backends.engines.modes.densities import (
    AnyOf,
    Density,
    EachOf,
    Gaussians,
    KeptCells,
    OnAxes,
)
from imprel.backends.engines.modes.integration import Integration, direct_integral_of
from imprel.backends.structure.cells import BEYOND_THE_EDGE
from imprel.backends.structure.margins import event_of
from imprel.backends.structure.parts import Part, Structure, at_least, twins
from imprel.compiler.arrays import Floats

# A part of a series system that is proved this much rarer than those before it only widens `ci`.
NEGLIGIBLE = 1e-4
# Cells serve as a density if this share of them fails, as it does of a fair Gaussian's samples.
_LEAST_HIT_RATE = 0.03


@dataclass(frozen=True)
class Cover:
    # None if no failure was found.
    density: Density | None
    # Roughly.
    probability: float
    # What modes without a density may add to it.
    left_out: float = 0.0
    modes: int = 1


class Covers:
    """Finds covers, and keeps those of parts for any later event that has the same ones."""

    def __init__(self) -> None:
        self._known: dict[Hashable, tuple[Part, Cover]] = {}

    def of(self, part: Part, instance: Instance, job: Job, effort: float = 1.0) -> Cover:
        """On the part's own axes. Less `effort` takes smaller samples."""
        if not part.problem.dimension:
            fails = event_of(part, instance, job.budget).fails(np.zeros((0, 1)))[0]
            return Cover(EachOf(0, [], np.zeros(0)) if fails else None, float(fails))
        if split := part.split():
            parts = split.parts
            if part.problem.dependences:
                parts = [part.part(each.system, keep_copulas=True) for each in parts]
            covers = self._of_each(part, parts, split.needed, instance, job, effort)
            return (
                _of_any(part, covers)
                if split.needed == 1
                else _of_several(part, covers, split.needed)
            )
        if found := _from_cells(part, instance, job):
            return found
        if not part.modes:
            return _from_design_points(part, instance, job, effort)
        covers = self._of_each(part, part.modes, 1, instance, job, effort)
        if part.fails_between_modes:
            covers.append(self._between_modes(part, instance, job, effort))
        return _of_any(part, covers)

    def of_event(
        self, event: Instance, side: Side, whole: Instance, job: Job
    ) -> tuple[Cover, OnAxes | None]:
        """With its density on the axes of an instance that has the event's variables and more."""
        part = Structure.of(event.problem, side).event
        cover = self.of(part, event, job, effort=0.5 if part.problem.affords_checks else 0.25)
        return cover, OnAxes(cover.density, whole.rows_of(part.problem)) if cover.density else None

    def _of_each(
        self,
        whole: Part,
        parts: Sequence[Part],
        needed: int,
        instance: Instance,
        job: Job,
        effort: float,
    ) -> list[tuple[Cover, OnAxes]]:
        """Twins share one cover, each on its own axes."""
        groups = twins(parts, lambda each: each.key(instance))
        ceilings = [1.0] * len(groups)
        if needed == 1 and len(groups) > 2:
            ceilings = [
                proved_ceiling(instance.restricted(g[0].problem), whole.side) for g in groups
            ]
        rows, found, total = whole.problem.rows, [], 0.0
        effort = max(effort / math.sqrt(len(groups)), 0.25)
        for at in np.argsort(ceilings, kind="stable")[::-1]:
            first, cover = groups[at][0], Cover(None, 0.0, ceilings[at])
            if ceilings[at] * len(parts) > NEGLIGIBLE * total or needed > 1:
                key = first.key(instance), first.side if first.problem.sets else None
                if key not in self._known:
                    self._known[key] = first, self.of(first, instance, job.stage(str(at)), effort)
                first, cover = self._known[key]
            total += cover.probability * len(groups[at])
            for twin in groups[at]:
                pairs = zip(first.shape.variables, twin.shape.variables, strict=True)
                names: dict[Hashable, int] = dict(pairs)
                own = [rows[names.get(label, label)] for label in first.problem.rows]
                found.append((cover, OnAxes(cover.density, own)))
        return found

    def _between_modes(
        self, part: Part, instance: Instance, job: Job, effort: float
    ) -> tuple[Cover, OnAxes]:
        found = _from_design_points(part, instance, job.stage("between"), effort / 2)
        if found.left_out > NOTHING:
            # A box that fails in whole fails in part.
            wider = self.of(part.of_side(Side.UPPER), instance, job.stage("in part"), effort)
            found = replace(found, left_out=min(found.left_out, wider.probability + wider.left_out))
        return replace(found, modes=0), OnAxes(found.density, range(part.problem.dimension))


def _from_cells(part: Part, instance: Instance, job: Job) -> Cover | None:
    if (integral := direct_integral_of(part)) is None:
        return None
    run = Integration(integral, instance, job.budget, job.stream.branch("cells").generator())
    run.refine(along_one_axis=0.1)
    while (kept := run.sure + run.open_mass) > BEYOND_THE_EDGE:
        probability = run.rough(512)
        if probability >= _LEAST_HIT_RATE * kept:
            return Cover(KeptCells(run.paving), probability)
        if not probability and kept <= NOTHING**2:
            break
        if integral.continuous > 3 or not run.refine_further():
            return None if probability or kept > NOTHING else Cover(None, 0.0, kept)
    return Cover(None, 0.0, kept)


def _from_design_points(part: Part, instance: Instance, job: Job, effort: float) -> Cover:
    event, generator = event_of(part, instance, job.budget), job.stream.generator()
    size = sample_size(event, effort)
    if proof := ruled_out(event, size, job.stream.branch("far").generator()):
        return Cover(None, 0.0, proof.ci[1])
    found = explore(event, size, generator)
    if not found.centres.size:
        return Cover(None, 0.0, min(found.unseen, proved_ceiling(event.instance, part.side)))
    first = first_proposal(event, found, size, generator, lines=False)
    proposal = adapt(event, first, size, generator)
    points, weights = proposal.draw(generator.random((event.dimension + 1, size)))
    probability = float(weights @ event.fails(points)) / size
    return Cover(Gaussians(proposal.guarded), probability or found.probability)


def _of_any(whole: Part, covers: Sequence[tuple[Cover, OnAxes]]) -> Cover:
    left_out = sum(cover.left_out for cover, _ in covers)
    found = [pair for pair in covers if pair[0].density]
    if not found:
        return Cover(None, 0.0, left_out)
    chances = np.array([cover.probability for cover, _ in found])
    density = AnyOf.weighing(whole.problem.dimension, [each for _, each in found], chances)
    modes = sum(cover.modes for cover, _ in found)
    return Cover(density, min(float(chances.sum()), 1.0), left_out, modes)


def _of_several(whole: Part, covers: Sequence[tuple[Cover, OnAxes]], needed: int) -> Cover:
    chances = np.clip([(c.probability, c.probability + c.left_out) for c, _ in covers], 0, 1)
    probability, ceiling = at_least(needed, chances, np.ones(len(covers), dtype=np.intp)).tolist()
    if not probability:
        return Cover(None, 0.0, ceiling)
    tilted = _tilted(chances[:, 0], needed)
    density = EachOf(whole.problem.dimension, [each for _, each in covers], tilted)
    return Cover(density, probability, ceiling - probability)


def _tilted(chances: Floats, needed: int) -> Floats:
    """Chances with their odds raised by one factor, until that many parts fail on average."""
    if needed >= np.count_nonzero(chances):
        return (chances > 0).astype(float)
    odds, low, high = special.logit(chances), 0.0, 1500.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if special.expit(odds + middle).sum() < needed else (low, middle)
    # A part that is left to the standard normal may fail too.
    return np.clip(special.expit(odds + high) - chances * special.expit(-odds - high), 0, 0.999)
