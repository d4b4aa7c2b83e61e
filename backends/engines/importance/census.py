"""Finds failures by plain sampling, where that is cheap.

Nothing leads such a sample, so nothing misleads it: each region gets its share, whatever its shape.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.event import Event
from imprel.backends.core.parallel import keep_freed_memory
from imprel.backends.core.problem import Side
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.numerics.intervals import binomial_interval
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
# A check of an estimate goes on until so many fail, which shows a region with a tenth of it nine
# times in ten. At the usual precision it may take this many operations: about a second.
_FAILURES_OF_A_CHECK, _CHECK = 24, 3e8
# To decide a requirement it may take so many times that, for this many failures at the requirement.
_FOR_A_REQUIREMENT, _AT_THE_REQUIREMENT = 15, 3
# A box that may need bisection costs about this many that do not.
_IF_BISECTED = 10


@dataclass(frozen=True)
class Census:
    failures: Floats
    samples: int

    @property
    def estimate(self) -> Estimate:
        hits = self.failures.shape[1]
        ci, error = binomial_interval(hits, self.samples), math.sqrt(hits) / self.samples
        return Estimate(hits / self.samples, ci, error, "plain samples")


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


def plain_check(part: Part, event: Event, job: Job, share: float = 1.0) -> Census | None:
    """Plain samples for a search of the regions to be checked against, with a share of the work.

    An event that is monotone wherever they reach has no island or band, and needs none, unless a
    requirement rests on it.
    """
    problem, precision = part.problem, job.settings.target or DEFAULT_PRECISION
    if not ((problem.affords_checks or job.plain_runs) and event.dimension):
        return None
    cost = part.size * (1 if problem.range.is_direct(event.instance.wide) else _IF_BISECTED)
    affordable, is_monotone = share * job.checks * _CHECK / cost, all(part.trends.values())
    samples = affordable * min(DEFAULT_PRECISION / precision, 1) ** 2
    if not problem.affords_checks:
        samples = affordable = share * job.checks * job.plain_runs / event.instance.calls_per_box
    samples *= not is_monotone
    if job.requirement and part.side is Side.UPPER:
        needed = _AT_THE_REQUIREMENT / job.requirement
        if needed <= affordable * (1 if is_monotone else _FOR_A_REQUIREMENT):
            samples = max(samples, needed)
        elif not is_monotone:
            samples = affordable
    if (samples := min(samples, event.budget.room / 2 / event.instance.calls_per_box)) < _FIRST:
        return None
    keep_freed_memory()
    generator, found, drawn = job.stream.branch("plain").generator(), list[Floats](), 0
    # The rest of the estimate must keep most of its time.
    deadline = job.budget.share(0.2).deadline
    while drawn < samples and sum(each.shape[1] for each in found) < _FAILURES_OF_A_CHECK:
        size = min(event.instance.chunk, max(drawn, _FIRST))
        points = generator.standard_normal((event.dimension, size))
        found.append(points.compress(event.fails(points), axis=1))
        drawn += size
        if deadline.passed:
            break
    return Census(np.hstack(found), drawn)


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
