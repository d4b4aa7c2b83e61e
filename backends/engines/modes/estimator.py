"""Takes an event apart, estimates each distinct part once, and combines the estimates exactly."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.certificate import proved_ceiling
from imprel.backends.core.errors import Stop, gravest
from imprel.backends.core.estimate import (
    IMPOSSIBLE,
    NOTHING,
    Doubt,
    Estimate,
    Job,
    leaving_out,
    one_by_one,
)
from imprel.backends.core.problem import Instance, Side
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.importance import estimator as importance
from imprel.backends.engines.importance.census import affordable_samples, take_census
from imprel.backends.engines.modes.conditional import estimate_given_shared
from imprel.backends.engines.modes.covers import NEGLIGIBLE
from imprel.backends.engines.modes.integration import integral_of, integrate
from imprel.backends.engines.modes.series import estimate_by_modes
from imprel.backends.numerics.intervals import NORMAL_95
from imprel.backends.structure.cells import BEYOND_THE_EDGE
from imprel.backends.structure.integrals import conditional_integral
from imprel.backends.structure.margins import event_of
from imprel.backends.structure.parts import Part, Split, Structure, twins
from imprel.compiler.arrays import Floats

# Estimates an event that cannot be split. The flag says that it is all there is to the bound.
PartEstimator: TypeAlias = Callable[[Part, Instance, Job, bool], Estimate]

# The chance of being undefined is wanted only to tell whether it matters.
_ROUGH = 0.1
# How often a census hits a region whose share of the probability equals the precision.
_HITS = 2
# More modes than this may each be too rare for a census, and matter together.
_FEW_MODES = 4


def by_structure(sample: PartEstimator, instance: Instance, side: Side, job: Job) -> Estimate:
    structure = Structure.of(instance.problem, side)
    if structure.undefined is None or structure.with_undefined is None:
        found = _estimate(sample, structure.root, instance, job, True)
        return leaving_out(found, structure.left_out)
    rough = job.stage("undefined", 0.2).to_precision(_ROUGH)
    undefined = _estimate(sample, structure.undefined, instance, rough, False)
    found = _estimate(sample, structure.root, instance, job.stage("defined", 0.5), True)
    if undefined.ci[1] <= max(10 * NEGLIGIBLE * found.value, IMPOSSIBLE):
        found = replace(found, doubt=replace(found.doubt, undefined=0.0, witness=None))
        return leaving_out(found, undefined.ci[1] + structure.left_out)
    # One undefined part makes the whole undefined, so the parts no longer combine.
    return leaving_out(sample(structure.with_undefined, instance, job, True), structure.left_out)


def rare_event(part: Part, instance: Instance, job: Job, alone: bool) -> Estimate:
    """By cells, given shared variables, by modes or around design points: the first that works."""

    def around_design_points(job: Job) -> Estimate:
        return importance.estimate(event_of(part, instance, job.budget), job, alone)

    attempts: list[Callable[[Job], Estimate | None]] = [around_design_points]
    if part.modes:
        attempts.insert(0, partial(estimate_by_modes, part, instance))
    if len(part.leaves) <= _FEW_MODES:
        attempts.insert(0, partial(_after_census, part, instance))
    if conditional := conditional_integral(part):
        # Modes that are plain limit states in series are sampled as well, and sooner, one by one.
        attempts.insert(
            -1 if part.is_plain_series and not conditional.factors else 0,
            partial(estimate_given_shared, conditional, instance),
        )
    if integral := integral_of(part):
        attempts.insert(0, partial(integrate, integral, instance))
    best = None
    for attempt in attempts:
        share = 1.0 if attempt is around_design_points else 0.8
        if (found := attempt(replace(job, budget=job.budget.share(share)))) is None:
            continue
        best = better(best, found) if best else found
        if not best.shortfall or job.budget.interrupted or (found.shortfall is Stop.SAMPLES):
            break
    assert best
    return best


def _after_census(part: Part, instance: Instance, job: Job) -> Estimate | None:
    """Around design points, if plain samples can show every region that matters."""
    event = event_of(part, instance, job.budget)
    wanted = _HITS / min(job.settings.target or DEFAULT_PRECISION, DEFAULT_PRECISION)
    generator = job.stream.branch("census").generator()
    try:
        census = take_census(event, wanted, affordable_samples(part, event), generator)
    except OutOfBudgetError:
        return None
    if census is None:
        return None
    return replace(importance.estimate(event, job, census=census), by_census=True)


def better(first: Estimate, second: Estimate) -> Estimate:
    """Either may have missed a region and come out low, but neither comes out high by design."""
    if not (first.is_informed and second.is_informed):
        return first if first.is_informed else second
    if first.ci[0] > second.ci[1] or (first.value and not second.value):
        return first
    if second.ci[0] > first.ci[1]:
        return second
    if not (first.value or second.value):
        return min(first, second, key=lambda each: each.ci[1])
    return first if first.relative_error < second.relative_error and second.shortfall else second


def _estimate(
    sample: PartEstimator, part: Part, instance: Instance, job: Job, alone: bool
) -> Estimate:
    split = part.split()
    if split is None:
        return sample(part, instance, job, alone)
    groups = twins(split.parts, lambda each: each.key(instance))
    groups.sort(key=lambda group: len(group[0].random))
    copies, settings = [len(each) for each in groups], job.settings
    if settings.target and split.needed > 1:
        # An error in a part is multiplied by about the number of its twins that must fail.
        factor = min(math.hypot(*copies), split.needed)
        job = replace(job, settings=replace(settings, precision=settings.target / factor))
    estimates: list[Estimate] = []
    for index, (first, *_) in enumerate(groups):
        so_far = sum(each.value for each in estimates)
        if split.needed == 1 and so_far and len(first.random) > 1:
            ceiling = proved_ceiling(instance.restricted(first.problem), part.side)
            if ceiling * len(split.parts) <= NEGLIGIBLE * so_far:
                estimates.append(Estimate(0.0, (0.0, ceiling), 0.0, "interval arithmetic"))
                continue
        # Most parts need far less than an even share, and those that need more come last.
        stage = job.stage(str(index), 2 / (len(groups) - index + 1))
        estimates.append(_estimate(sample, first, instance, stage, False))
    return _combined(split, estimates, copies, settings.target)


def _combined(
    split: Split, estimates: Sequence[Estimate], copies: Sequence[int], target: float | None
) -> Estimate:
    """Sampling errors are independent and add as squares. Any other doubt adds in full."""
    values = np.array([each.value for each in estimates])

    def whole(chances: Floats) -> float:
        return float(split.combine(chances[:, None], copies)[0])

    def effects(base: Floats, moved: Floats) -> Floats:
        """Of moving one part at a time."""
        columns = np.where(np.eye(len(base), dtype=bool), moved[:, None], base[:, None])
        return np.abs(split.combine(columns, copies) - whole(base))

    value, ci = whole(values), []
    sampled = np.array([0 < e.relative_error < math.inf and not e.shortfall for e in estimates])
    for end, sign in ((0, -1), (1, 1)):
        ends = np.array([each.ci[end] for each in estimates])
        base = np.where(sampled, values, ends)
        ci.append(min(max(whole(base) + sign * math.hypot(*effects(base, ends)), 0.0), 1.0))
    errors = np.array([min(each.standard_error, each.ci[1]) for each in estimates])
    doubts = effects(values, values + errors)
    # A part that fell short matters if it leaves the whole in doubt, or cannot say by how much.
    short = [(d, e.shortfall) for d, e in zip(doubts, estimates, strict=True) if e.shortfall]
    settled = ci[1] - ci[0] <= (2.5 * NORMAL_95 * (target or 0.0) * value if value else NOTHING)
    shortfall = gravest(*(why for _, why in sorted(short, key=lambda pair: -pair[0])))
    leading = estimates[int(effects(values, 0 * values).argmax())]
    undecided = np.array([each.doubt.undecided for each in estimates])
    return Estimate(
        value,
        (ci[0], ci[1] + BEYOND_THE_EDGE),
        math.hypot(*doubts) if any(each.is_informed for each in estimates) else math.inf,
        f"{split.description}; the chief one by {leading.method}",
        shortfall if shortfall and (shortfall.unquantified or not settled) else None,
        Doubt(undecided=float(effects(values, values + undecided).sum())),
        impossible=not value and ci[1] < IMPOSSIBLE,
        sampled=any(each.sampled for each in estimates),
        figures=leading.figures,
    )


def estimate_side(instance: Instance, side: Side, job: Job) -> Estimate:
    return by_structure(rare_event, instance, side, job)


estimate = one_by_one(estimate_side)
