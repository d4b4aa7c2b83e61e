"""Estimates the probability of a rare event by importance sampling, wherever it was found."""

from dataclasses import replace

import numpy as np

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.estimate import (
    IMPOSSIBLE,
    NOTHING,
    Estimate,
    Job,
    leaving_out,
    no_estimate,
)
from imprel.backends.core.event import Event
from imprel.backends.core.problem import Instance
from imprel.backends.engines.counting import monte_carlo
from imprel.backends.engines.importance.census import Census, census_of, plain_check
from imprel.backends.engines.importance.covers import Covers
from imprel.backends.engines.importance.densities import AnyOf
from imprel.backends.engines.importance.failures import Failures
from imprel.backends.engines.importance.proposal import Proposal, adapt
from imprel.backends.engines.importance.regions import (
    along_lines,
    find_regions,
    fitted,
    sample_size,
)
from imprel.backends.engines.importance.sampler import Known, sampled
from imprel.backends.engines.importance.tally import WeightTrouble
from imprel.backends.numerics.points import RandomPoints
from imprel.backends.structure.ceilings import nothing_failed
from imprel.backends.structure.cells import BEYOND_THE_EDGE
from imprel.backends.structure.margins import event_of
from imprel.backends.structure.parts import Part
from imprel.dsl.suggestions import counted

# Plain samples when no failure is found: a fraction of a second for a formula.
_UNFOUND_SAMPLES = 1_000_000
# The calls that a first proposal takes at full effort.
_SETUP_CALLS = 40_000


def estimate(part: Part, instance: Instance, job: Job, alone: bool) -> Estimate:
    """If the event is not `alone`, but one part of several, a search that finds nothing will do."""
    event = event_of(part, instance, job.budget)
    boxes = job.budget.room / event.instance.calls_per_box
    size = sample_size(event, min(boxes / (2 * _SETUP_CALLS), 1))
    try:
        census = census_of(part, event, job)
        if part.modes and not census:
            return _over_modes(part, event, size, job)
        return _around_design_points(part, event, census, size, job, alone)
    except OutOfBudgetError as error:
        return no_estimate(part.side, error.cause)


def _over_modes(part: Part, event: Event, size: int, job: Job) -> Estimate:
    cover = Covers().of(part, event.instance, job.stage("modes", 0.7))
    if (density := cover.density) is None:
        return _unfound(event, cover.left_out, NOTHING, job)
    mixture = density if isinstance(density, AnyOf) else AnyOf([density], np.ones(1))
    failures, generator = Failures(event), job.stream.branch("shares").generator()
    proposal = adapt(failures, [Proposal(mixture, event.dimension)], size, generator).proposal
    # Each mode takes few of the points, so spreading them evenly would gain nothing.
    found = sampled(failures, proposal, size, job, points=RandomPoints)
    method = f"importance sampling, {found.method} over {counted(cover.modes, 'failure mode')}"
    return leaving_out(replace(found, method=method), cover.left_out)


def _around_design_points(
    part: Part, event: Event, census: Census | None, size: int, job: Job, alone: bool
) -> Estimate:
    generator = job.stream.branch("regions").generator()
    check = None if census else plain_check(part, event, job)
    regions = find_regions(event, size, generator, census, check)
    if not regions.centres.size:
        return _unfound(event, regions.unseen, IMPOSSIBLE if alone else NOTHING, job)
    failures = along_lines(event, regions)
    proposal = fitted(failures, regions, size, generator).proposal
    points = [each.points for each in regions.samples]
    masses = [
        np.full(x.points.shape[1], x.probability / max(x.points.shape[1], 1))
        for x in regions.samples
    ]
    known = Known(failures.space.project(np.hstack(points)), np.concatenate(masses))
    found = sampled(failures, proposal, size, job, known)
    centres = counted(regions.centres.shape[1], "design point")
    return replace(found, method=f"importance sampling, {found.method} around {centres}")


def _unfound(event: Event, ceiling: float, negligible: float, job: Job) -> Estimate:
    """A search that finds nothing proves nothing, so counting gives the interval."""
    instance, side = event.instance, event.side
    if ceiling <= negligible:
        is_proved = ceiling < IMPOSSIBLE
        method = "interval arithmetic" if is_proved else "a search that found no failure"
        ci = 0.0, ceiling + BEYOND_THE_EDGE
        return Estimate(0.0, ci, 0.0 if is_proved else ceiling, method, impossible=is_proved)
    settings = replace(job.settings, samples=_UNFOUND_SAMPLES, precision=None)
    plain = monte_carlo.estimate(instance, [side], replace(job, settings=settings))[side]
    if plain.value:
        return replace(plain, shortfall=WeightTrouble.ONLY_BY_COUNTING)
    ci = 0.0, min(plain.ci[1], ceiling if ceiling > NOTHING else 1.0)
    return nothing_failed(instance, side, replace(plain, ci=ci, shortfall=WeightTrouble.NO_FAILURE))
