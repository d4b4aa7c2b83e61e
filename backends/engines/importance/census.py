"""Finds failures by plain sampling, where that is cheap.

Nothing leads such a sample, so nothing misleads it: each region gets its share, whatever its shape.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from imprel.backends.core.estimate import Job
from imprel.backends.core.event import Event
from imprel.backends.core.parallel import keep_freed_memory
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.structure.parts import Part
from imprel.compiler.arrays import Floats

# In operations on boxes: about what the surveys that it replaces take.
_AFFORDABLE = 1e7
# If none of these fails, an affordable sample would seldom find enough.
_FIRST = 4096
# How often a census hits a region whose share of the probability equals the precision.
_HITS = 2
# More modes than this may each be too rare for a census, and matter together.
_FEW_MODES = 4


@dataclass(frozen=True)
class Census:
    failures: Floats
    samples: int


def affordable_samples(part: Part, event: Event) -> float:
    problem = part.problem
    if not (problem.affords_checks and problem.range.is_direct(event.instance.wide)):
        return 0
    return min(_AFFORDABLE / part.size, event.budget.room / 10)


def census_of(part: Part, event: Event, job: Job) -> Census | None:
    """One that shows every region that matters to an estimate, if that is affordable."""
    if len(part.leaves) > _FEW_MODES:
        return None
    wanted = _HITS / min(job.settings.target or DEFAULT_PRECISION, DEFAULT_PRECISION)
    generator = job.stream.branch("census").generator()
    return take_census(event, wanted, affordable_samples(part, event), generator)


def take_census(
    event: Event,
    wanted: float,
    most: float,
    generator: np.random.Generator,
    place: Callable[[Floats], Floats] = lambda normals: normals,
    worth: Callable[[Floats], float] = lambda failures: failures.shape[1],
) -> Census | None:
    """Sample until the failures are worth so many. None if that would take over `most` samples."""
    keep_freed_memory()
    found, samples, needed = [], 0, float(_FIRST)
    while needed <= most:
        while samples < needed:
            size = min(event.instance.chunk, max(math.ceil(needed - samples), _FIRST))
            points = place(generator.standard_normal((event.dimension, size)))
            found.append(points.compress(event.fails(points), axis=1))
            samples += size
        failures = np.hstack(found)
        if (so_far := worth(failures) if failures.size else 0) >= wanted:
            return Census(failures, samples)
        if not so_far or samples * wanted / so_far > 2 * most or samples >= most:
            return None
        # A few failures tell little of how many samples it will take.
        needed = min(samples * wanted / so_far, 8 * samples, most)
    return None
