"""Finds a density that covers the failures of an event, by following its system.

A series system gets a mixture with a part for each mode, and independent parts that must fail
together get a product. A mode gets the cells of its paving, or else Gaussians at its design points.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from imprel.backends.core.estimate import NOTHING, Job
from imprel.backends.core.problem import Instance, Side
from imprel.backends.engines.importance.cells import Integration, direct_integral_of
from imprel.backends.engines.importance.census import plain_check
from imprel.backends.engines.importance.densities import AnyOf, Composite, EachOf, KeptCells, OnAxes
from imprel.backends.engines.importance.failures import Failures
from imprel.backends.engines.importance.regions import find_regions, fitted, sample_size
from imprel.backends.structure.ceilings import proved_ceiling
from imprel.backends.structure.cells import BEYOND_THE_EDGE
from imprel.backends.structure.decomposition import Decomposition, Gate
from imprel.backends.structure.margins import event_of
from imprel.backends.structure.parts import Part, Split, Structure, at_least
from imprel.compiler.arrays import Floats

# Cells serve as a density if this share of them fails, as it does of a fair Gaussian's samples.
_LEAST_HIT_RATE = 0.03


@dataclass(frozen=True)
class Cover:
    # None if no failure was found.
    density: Composite | None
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
            return Cover(OnAxes() if fails else None, float(fails))
        if split := _split(part):
            return self._of_parts(part, split, instance, job, effort)
        if found := _from_cells(part, instance, job):
            return found
        if not part.modes:
            return _from_design_points(part, instance, job, effort)
        found = self._of_parts(part, Split(part.modes, 1), instance, job, effort)
        if part.fails_between_modes:
            return _of_any([found, self._between_modes(part, instance, job, effort)])
        return found

    def of_event(
        self, event: Instance, side: Side, whole: Instance, job: Job
    ) -> tuple[Cover, OnAxes | None]:
        """With its density on the axes of an instance that has the event's variables and more."""
        part = Structure.of(event.problem, side).event
        cover = self.of(part, event, job, effort=0.5 if part.problem.affords_checks else 0.25)
        return cover, OnAxes(cover.density, whole.rows_of(part.problem)) if cover.density else None

    def _of_parts(
        self, whole: Part, split: Split, instance: Instance, job: Job, effort: float
    ) -> Cover:
        """Twins share one cover, each on its own axes."""
        every = Decomposition.of(split, _split)
        distinct = every.grouped(lambda each: each.key(instance))
        effort = max(effort / math.sqrt(len(distinct.twins)), 0.25)
        job = replace(job, checks=job.checks / len(distinct.twins))
        rows, covers = whole.problem.rows, dict[Part, Cover]()

        def chance(at: int) -> float:
            return covers[distinct.twins[at][0]].probability

        for at, ceiling in distinct.likeliest_first(instance, chance):
            first, cover = distinct.twins[at][0], Cover(None, 0.0, ceiling or 0.0)
            if ceiling is None:
                key = first.key(instance), first.side if first.problem.sets else None
                if key not in self._known:
                    self._known[key] = first, self.of(first, instance, job.stage(str(at)), effort)
                first, cover = self._known[key]
            for twin in distinct.twins[at]:
                pairs = zip(first.shape.variables, twin.shape.variables, strict=True)
                names: dict[Hashable, int] = dict(pairs)
                own = [rows[names.get(label, label)] for label in first.problem.rows]
                covers[twin] = replace(cover, density=cover.density and OnAxes(cover.density, own))
        return every.gate.fold(lambda at: covers[every.twins[at][0]], _of_gate)

    def _between_modes(self, part: Part, instance: Instance, job: Job, effort: float) -> Cover:
        found = _from_design_points(part, instance, job.stage("between"), effort / 2)
        if found.left_out > NOTHING:
            # A box that fails in whole fails in part.
            wider = self.of(part.of_side(Side.UPPER), instance, job.stage("in part"), effort)
            found = replace(found, left_out=min(found.left_out, wider.probability + wider.left_out))
        return replace(found, modes=0)


def _split(part: Part) -> Split | None:
    """Its parts keep the copulas, and so the axes, of the whole."""
    split = part.split()
    if split and part.problem.dependences:
        return replace(split, parts=[part.part(x.system, keep_copulas=True) for x in split.parts])
    return split


def _from_cells(part: Part, instance: Instance, job: Job) -> Cover | None:
    if (integral := direct_integral_of(part)) is None:
        return None
    run = Integration(integral, instance, job.budget, job.stream.branch("cells").generator())
    run.refine(along_one_axis=0.1)
    while (kept := run.sure + run.open_mass) > BEYOND_THE_EDGE:
        probability = run.rough(512)
        if not probability and kept <= NOTHING**2:
            break
        if probability < _LEAST_HIT_RATE * kept:
            if integral.continuous <= 3 and run.refine_further():
                continue
            # A region that the finest cells do not resolve is too thin for Gaussians too.
            if integral.continuous > 3 or not (probability := run.rough(8192)):
                return None if probability or kept > NOTHING else Cover(None, 0.0, kept)
        return Cover(OnAxes(KeptCells(run.paving), range(part.problem.dimension)), probability)
    return Cover(None, 0.0, kept)


def _from_design_points(part: Part, instance: Instance, job: Job, effort: float) -> Cover:
    event, generator = event_of(part, instance, job.budget), job.stream.generator()
    size = sample_size(event, effort)
    found = find_regions(event, size, generator, check=plain_check(part, event, job))
    if not found.centres.size:
        return Cover(None, 0.0, min(found.unseen, proved_ceiling(event.instance, part.side)))
    adapted = fitted(Failures(event), found, size, generator)
    density = OnAxes(adapted.proposal.guarded, range(event.dimension))
    return Cover(density, adapted.mean or found.probability)


def _of_gate(gate: Gate, covers: list[Cover]) -> Cover:
    return _of_any(covers) if gate.needed == 1 else _of_several(covers, gate.needed)


def _of_any(covers: Sequence[Cover]) -> Cover:
    left_out, found = sum(each.left_out for each in covers), [x for x in covers if x.density]
    if not found:
        return Cover(None, 0.0, left_out)
    chances = np.array([each.probability for each in found])
    density = AnyOf.weighing([each.density for each in found if each.density], chances)
    return Cover(density, min(float(chances.sum()), 1.0), left_out, sum(x.modes for x in found))


def _of_several(covers: Sequence[Cover], needed: int) -> Cover:
    chances = np.clip(
        [(each.probability, each.probability + each.left_out) for each in covers], 0, 1
    )
    probability, ceiling = at_least(needed, chances, np.ones(len(covers), dtype=np.intp)).tolist()
    if not probability:
        return Cover(None, 0.0, ceiling)
    tilted = _tilted(chances[:, 0], needed)
    density = EachOf([each.density or OnAxes() for each in covers], tilted)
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
