"""Subset simulation: independent runs, pooled until they reach the precision asked."""

import math
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Shortfall, Stop
from imprel.backends.core.estimate import Doubt, Estimate, Job, no_estimate
from imprel.backends.core.event import Event
from imprel.backends.core.result import Figures
from imprel.backends.core.settings import Option
from imprel.backends.engines.subset.chains import KERNELS
from imprel.backends.engines.subset.genealogy import log_variance
from imprel.backends.engines.subset.levels import LevelPlan, Levels, Obstacle, SubsetSimulation
from imprel.backends.numerics.intervals import binomial_interval, factor_interval, student_95
from imprel.backends.structure.ceilings import if_impossible

OPTIONS = (
    Option("sampler", str, "How the chains move.", "conditional", tuple(KERNELS)),
    Option("jumps", bool, "Mix in independent draws from half-spaces fitted to each level.", True),
    Option("p0", float, "The probability of each level given the last.", 0.1, (), 0.005, 0.6),
)
# Fewer leave a level with under five seeds.
LEAST_SAMPLES = 50
# The first run, whose error sizes the rest.
_PILOT = 10_000
# A level is held in memory whole.
_MOST_NUMBERS_IN_A_LEVEL = 8_000_000
_MOST_IN_A_LEVEL = 200_000
# At this acceptance rate most chains never leave their seed.
_STUCK = 0.02


@dataclass(frozen=True)
class _LevelFigures(Figures):
    in_own_unit = True
    # Rows of threshold and probability.
    levels: list[list[float]]
    runs: int
    samples: int


@dataclass(frozen=True)
class _Run:
    """What is kept of one run."""

    size: int
    value: float
    log_variance: float
    freedom: float
    independent_samples: int
    levels: list[list[float]]
    doubt: Doubt
    obstacle: Shortfall | None


def _summarise(run: Levels) -> _Run:
    generations, probabilities = run.generations, run.probabilities
    size, value = len(generations[0].hits), float(probabilities[-1])
    variance, freedom = log_variance(generations) if value else (1.0, 1.0)
    obstacle = run.obstacle
    if run.acceptance < _STUCK:
        obstacle = Obstacle.STUCK
    levels = [list(pair) for pair in zip(run.thresholds, probabilities.tolist(), strict=True)]
    return _Run(
        size, value, variance, freedom, run.independent_samples, levels, run.doubt, obstacle
    )


def _pool(runs: list[_Run]) -> Estimate:
    sizes = np.array([run.size for run in runs])
    weights = sizes / sizes.sum()
    values = np.array([run.value for run in runs])
    value = float(weights @ values)
    largest = max(runs, key=lambda run: run.size)
    method = f"subset simulation, {len(largest.levels)} levels of {largest.size:,} samples"
    figures = (_LevelFigures(largest.levels, len(runs), int(sizes.sum())),)
    doubt = Doubt(
        float(weights @ [run.doubt.undefined for run in runs]),
        float(weights @ [run.doubt.undecided for run in runs]),
        largest.doubt.witness,
    )
    if len(runs) > 1:
        method += f", pooled with {len(runs) - 1} more"
    if value == 0:
        ceiling = binomial_interval(0, sum(run.independent_samples for run in runs))[1]
        return Estimate(0.0, (0.0, ceiling), ceiling, method, doubt=doubt, figures=figures)

    within = float(weights**2 @ [run.log_variance for run in runs])
    freedom = sum(run.freedom for run in runs)
    # Runs that disagree by more than their own errors say that those errors are too small.
    between = float(weights @ (values / value - 1) ** 2) / max(len(runs) - 1, 1)
    error = math.sqrt(max(within, between if len(runs) > 2 else 0.0))
    ci = factor_interval(value, student_95(freedom) * error)
    if all(len(run.levels) == 1 for run in runs):
        ci = binomial_interval(value * sizes.sum(), sizes.sum())
    return Estimate(value, ci, value * error, method, doubt=doubt, figures=figures)


def _next_size(runs: list[_Run], found: Estimate, target: float, event: Event) -> int:
    """Enough to reach the target, as far as memory and the calls left allow."""
    drawn = sum(run.size for run in runs)
    needed = 1.1 * drawn * (found.relative_error / target) ** 2 - drawn
    fits = min(_MOST_IN_A_LEVEL, _MOST_NUMBERS_IN_A_LEVEL // event.dimension)
    cost = (len(runs[-1].levels) + 1) * event.instance.calls_per_box
    return int(min(max(needed, _PILOT), max(fits, 1000), event.budget.room / cost))


def estimate(event: Event, job: Job) -> Estimate:
    settings, budget, instance, side = job.settings, event.budget, event.instance, event.side
    pilot = min(_PILOT, max(_MOST_NUMBERS_IN_A_LEVEL // instance.dimension, 1000))
    size = settings.samples or int(min(pilot, budget.room / instance.calls_per_box / 8))
    size = max(size, LEAST_SAMPLES)
    runs: list[_Run] = []
    found, shortfall = None, None
    while size >= LEAST_SAMPLES:
        plan = LevelPlan(size, settings.options["p0"], jumps=settings.options["jumps"])
        kernel = KERNELS[settings.options["sampler"]]()
        try:
            run = SubsetSimulation(
                event, plan, kernel, job.stream.branch(len(runs)).generator()
            ).run()
        except OutOfBudgetError:
            break
        if runs and isinstance(run.obstacle, Stop):
            break
        runs.append(_summarise(run))
        found, shortfall = _pool(runs), runs[-1].obstacle
        if shortfall or settings.target is None or found.meets(settings.target):
            break
        size = settings.samples or _next_size(runs, found, settings.target, event)
    if found is None:
        return no_estimate(side, budget.cause)
    if settings.target is not None and not found.meets(settings.target):
        shortfall = shortfall or budget.cause
    if not found.value and (proof := if_impossible(instance, side)):
        return proof
    return replace(found, shortfall=shortfall)
