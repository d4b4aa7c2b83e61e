"""Picks a method for each part of an event."""

import math
from dataclasses import replace

import numpy as np

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Stop
from imprel.backends.core.estimate import Estimate, Job, no_estimate
from imprel.backends.core.event import Event
from imprel.backends.core.problem import Instance
from imprel.backends.core.result import Chosen
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.counting import quasi_monte_carlo
from imprel.backends.engines.importance.cells import direct_integral_of, integrate
from imprel.backends.engines.importance.census import affordable_samples
from imprel.backends.engines.rare_events import rare_event
from imprel.backends.numerics.intervals import binomial_interval
from imprel.backends.structure.margins import event_of
from imprel.backends.structure.parts import Part

# Enough trials to tell a common failure from a rare one.
_PILOT = 1024
# An answer that is only compared with others, at this precision or a coarser one, may take so many.
_ROUGH, _LONG_PILOT = 0.05, 2**16
# Counting assumes nothing, so it is used wherever this many samples would do.
_CHEAP_COUNT = 100_000
# Below this, an importance sampler has too few calls to find its proposal.
_LEAST_CALLS_TO_ADAPT = 6000


def _because(estimate: Estimate, backend: str, reason: str) -> Estimate:
    figures = (*estimate.figures, Chosen(backend))
    return replace(estimate, method=f"{estimate.method}; chosen because {reason}", figures=figures)


def estimate(part: Part, instance: Instance, job: Job, alone: bool) -> Estimate:
    if (integral := direct_integral_of(part)) and integral.continuous < 2:
        found = integrate(integral, instance, job.stage("cells", 0.8))
        if not found.shortfall or isinstance(found.shortfall, Stop):
            return _because(found, "importance", "it has at most one continuous variable")
    event = event_of(part, instance, job.budget)
    size = int(min(_PILOT, job.budget.room / event.instance.calls_per_box / 10))
    generator = job.stream.branch("pilot").generator()
    # For a rough answer the trials themselves may do, though failure is rarer.
    precision = job.settings.target or 0.0
    is_rough = precision >= _ROUGH and not job.is_final
    most = min(_LONG_PILOT, affordable_samples(part, event) / 2) if is_rough else 0
    try:
        hits = _failures(event, size, generator) if size else 0
        while size and hits * precision**2 < 1 and 2 * size <= most:
            hits += _failures(event, size, generator)
            size *= 2
            if not hits and 8 * size >= most:
                break
    except OutOfBudgetError as error:
        return no_estimate(part.side, error.cause)
    share, ci = hits / max(size, 1), binomial_interval(hits, max(size, 1))
    trials = f"{hits:,} of {size:,} trials"
    if most and hits * precision**2 >= 1 and not event.witness:
        return Estimate(share, ci, math.sqrt(share * (1 - share) / size), trials)
    found = _after_trials(part, event.instance, job, alone, hits, size)
    if not found.is_informed and size:
        return Estimate(share, ci, ci[1], trials, found.shortfall)
    return found


def _failures(event: Event, size: int, generator: np.random.Generator) -> int:
    return int(event.fails(generator.standard_normal((event.dimension, size))).sum())


def _after_trials(
    part: Part, instance: Instance, job: Job, alone: bool, hits: int, size: int
) -> Estimate:
    share, precision = hits / max(size, 1), job.settings.target or DEFAULT_PRECISION
    # In d dimensions, n Sobol' points are worth about n^(1 + 1/d) random ones to a count.
    worth = _CHEAP_COUNT ** (1 + 1 / max(instance.dimension, 1))
    common = (1 - share) <= share * precision**2 * worth and hits >= 20
    few_calls = job.budget.room / instance.calls_per_box < _LEAST_CALLS_TO_ADAPT
    if common or share > 0.5 or (few_calls and not direct_integral_of(part)):
        reason = "there are too few calls for anything else" if few_calls else "failure is common"
        counting = job.with_options({each.name: each.default for each in quasi_monte_carlo.OPTIONS})
        counted = quasi_monte_carlo.estimate(instance, [part.side], counting)[part.side]
        return _because(counted, "qmc", reason)

    reason = f"{'few' if share else 'none'} of {size:,} trials failed"
    return _because(
        rare_event(part, instance, job.stage("importance"), alone), "importance", reason
    )
