"""From a learnt surrogate to the two bounds, with all that is in doubt in their intervals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from imprel.backends.core import caveats
from imprel.backends.core.budget import Deadline
from imprel.backends.core.errors import Shortfall
from imprel.backends.core.estimate import Doubt, Estimate, no_estimate
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.result import Figures, History, SampleSize
from imprel.backends.numerics.intervals import NORMAL_95, binomial_interval
from imprel.backends.surrogates.kriging.estimation import estimate
from imprel.backends.surrogates.kriging.experimental_design import ExperimentalDesign, Purpose
from imprel.backends.surrogates.kriging.progress import LearningLimit, Progress
from imprel.backends.surrogates.kriging.surrogate import BAND, Surrogate
from imprel.backends.surrogates.kriging.validation import Validation
from imprel.compiler.arrays import Flags, Floats
from imprel.dsl.suggestions import counted

# The probability beyond eight standard deviations.
BEYOND_EXPLORATION = 1e-15
# The odds at each end of an untested band are moved by this factor. On generated systems such bands
# have missed the truth by up to four times.
UNTESTED = 5.0
# An untested surrogate that cannot fail says no more than a hundred plain samples would.
_UNSEEN = 0.03
# As a share of the precision: what the searches may leave, even on an exact fit.
_LEAST_DOUBT = 0.3
# A plane that falls to this share of a typical value among the runs fails within the sampler's
# reach. If the surrogate does not, it may be rounding off a dip.
_NEAR_MISS = 1 / 3


@dataclass(frozen=True)
class DesignRuns:
    inputs: list[str]
    points: list[list[float]]
    values: list[float | None]
    initial: int


@dataclass(frozen=True)
class DesignFigures(Figures):
    in_own_unit = True
    design: DesignRuns


def design_figures(problem: Problem, design: ExperimentalDesign) -> DesignFigures:
    values = [each if math.isfinite(each) else None for each in design.values.tolist()]
    names = [name for name, _ in problem.input_labels]
    initial = design.counts[Purpose.INITIAL]
    return DesignFigures(DesignRuns(names, design.points.tolist(), values, initial))


@dataclass(frozen=True, kw_only=True)
class Learnt:
    progress: Progress
    # As it was learnt on, and with the noise and the unsure edge that no run could reduce.
    surrogate: Surrogate
    final: Surrogate
    generator: Callable[[str], Generator]
    explored: bool
    # A test on true runs that this surrogate has passed.
    validation: Validation | None
    # Whether some run came close to failing.
    near_miss: bool
    # Whether some input made no difference to any run.
    idle: bool = False
    # Whether the surrogate is sure of safety at a run that failed.
    overlooked: bool = False
    noisy: bool
    # Which runs crashed, if they do so here and there.
    erratic: Flags | None
    # A point without a value.
    witness: tuple[float, ...] | None


def is_near_miss(values: Floats | None) -> bool:
    """From the limit state's value at each run. The first are spread over the inputs."""
    if values is None or not (values := values[np.isfinite(values)]).size:
        return False
    return bool(values.min() < _NEAR_MISS * np.median(np.abs(values[: max(len(values) // 8, 6)])))


def estimates_on(
    learnt: Learnt, shortfall: Shortfall | None, deadline: Deadline
) -> dict[Side, Estimate]:
    lower = upper = _on_surrogate(learnt, Side.UPPER, shortfall, deadline)
    if learnt.surrogate.crashes or not learnt.progress.is_precise:
        lower = _on_surrogate(learnt, Side.LOWER, shortfall, deadline)
    if learnt.erratic is not None:
        lower = _with_erratic_crashes(learnt.erratic, lower, Side.LOWER)
        upper = _with_erratic_crashes(learnt.erratic, upper, Side.UPPER)
    return {Side.LOWER: lower, Side.UPPER: upper}


def _with_erratic_crashes(crashed: Flags, found: Estimate, side: Side) -> Estimate:
    """Any outcome is unknown with the chance that a run crashes, which may depend on the place."""
    rate, (least, most) = float(crashed.mean()), binomial_interval(crashed.sum(), len(crashed))
    value, (low, high) = found.value, found.ci
    if side is Side.LOWER:
        value, low = value * (1 - rate), 0.0
    else:
        value += rate * (1 - value)
        low, high = low + least * (1 - low), high + most * (1 - high)
    error, cause = (high - low) / (2 * NORMAL_95), found.shortfall or LearningLimit.ERRATIC_CRASHES
    doubt = replace(found.doubt, undefined=rate)
    return Estimate(value, (low, high), error, found.method, cause, doubt, figures=found.figures)


def without_surrogate(values: Floats | None, cause: Shortfall) -> dict[Side, Estimate]:
    """`values` are those of the limit state, if its runs were spread in search of a change."""
    if values is not None and (values == values[0]).all():
        fails = float(values[0] <= 0)
        ci = binomial_interval(fails * len(values), len(values))
        return dict.fromkeys(Side, Estimate(fails, ci, 0.5, "every run gave the same value", cause))
    method = "too few values for a surrogate"
    return {side: replace(no_estimate(side, cause), method=method) for side in Side}


def _on_surrogate(
    learnt: Learnt, side: Side, shortfall: Shortfall | None, deadline: Deadline
) -> Estimate:
    tracker, precision = learnt.progress.trackers[side], learnt.progress.precision
    generator = learnt.generator(f"final {side.value}")
    if shortfall:
        tracker.update(learnt.surrogate, not deadline.passed, generator)
    found, (low, high) = estimate(tracker, learnt.final, precision / 8, deadline, generator)
    method = "a search of the surrogate over the one box, since nothing is random"
    if tracker.problem.dimension:
        method = f"importance sampling on the surrogate, {found.samples:,} samples"
        high = high if found.value else max(high, BEYOND_EXPLORATION)
    value, validation = found.value, learnt.validation
    moved = side is Side.UPPER and tracker.space.free and learnt.progress.counts(value)
    if validation and moved and not validation.reaches(learnt.progress, side, value):
        shortfall, validation = shortfall or LearningLimit.UNTESTED, None
    if side is Side.UPPER and learnt.near_miss and not learnt.progress.counts(value):
        shortfall, high = shortfall or LearningLimit.NEAR_MISS, max(high, _UNSEEN)
    elif validation:
        shift, error = validation.correction(side, learnt.surrogate)
        # One run on the wrong side says little by itself, so the value goes half of the way.
        value = min(max(value + shift / 2, value / 2), 1.0)
        slack = _LEAST_DOUBT * precision * min(value, 1 - value)
        low = max(min(low, low + shift - NORMAL_95 * error, value - slack), 0.0)
        high = min(max(high, high + shift + NORMAL_95 * error, value + slack), 1.0)
    elif tracker.problem.dimension:
        low, high = untested(low, high)
        high = high if learnt.progress.counts(value) else max(high, _UNSEEN)
    else:
        low, high = 0.0, 1.0
    if learnt.overlooked:
        shortfall = shortfall or LearningLimit.OVERLOOKED
    if learnt.idle or learnt.overlooked:
        high = max(high, _UNSEEN) if tracker.problem.dimension else 1.0
    if not learnt.explored:
        # Without exploration, a failure region of any size could have been missed.
        high = 1.0
    if not shortfall and high - low > BAND * precision * (high + low):
        if learnt.noisy:
            shortfall = LearningLimit.NOISE
        elif learnt.final.uncertain_edge:
            shortfall = LearningLimit.CRASHES_AT_FAILURE
        elif high - low > 2 * BAND * precision * (high + low) and learnt.progress.counts(value):
            shortfall, (low, high) = LearningLimit.WIDE, untested(low, high)
    doubt = Doubt(found.undefined, 0.0, learnt.witness)
    error, figures = (high - low) / (2 * NORMAL_95), (SampleSize(found.samples),)
    return Estimate(value, (low, high), error, method, shortfall, doubt, figures=figures)


def untested(low: float, high: float) -> tuple[float, float]:
    """A probability's interval, widened for resting on a surrogate that has passed no test."""
    return low / (UNTESTED - (UNTESTED - 1) * low), UNTESTED * high / (1 + (UNTESTED - 1) * high)


@dataclass(frozen=True, kw_only=True)
class Account:
    """What the learning did, for the result to tell."""

    progress: Progress
    informed: bool
    explored: bool
    validation: Validation | None
    runs: int
    history: dict[Side, list[list[float]]]
    method: Sequence[str]
    warnings: Sequence[str]
    figures: tuple[Figures, ...]


def findings(posed: Problem, estimates: dict[Side, Estimate], account: Account) -> BoundFindings:
    trackers = account.progress.trackers
    whole, space = trackers[Side.UPPER].problem, trackers[Side.UPPER].space
    reported = whole if posed.searched_variables else posed
    for side, tracker in trackers.items():
        found, values = estimates[side], tracker.instance().values if account.informed else ()
        rows = [row for row in account.history[side] if row[0] < account.runs]
        rows.append([account.runs, found.value, *found.ci])
        estimates[side] = replace(
            found,
            sampled=bool(posed.dimension),
            figures=(*found.figures, History(rows)),
            attained_at=reported.name_values(values) if values else None,
        )
    warnings = list(account.warnings)
    if not whole.dimension and not estimates[Side.UPPER].value:
        warnings.insert(0, "no failure was found in the box, but a narrow one can escape a search")
    if account.informed and not account.explored:
        warnings.append("no search was made for other failure regions, so the intervals reach 1")
    return BoundFindings(
        problem=reported,
        estimates=estimates,
        method=[
            *account.method,
            *([on_validation(account.validation)] if account.informed else []),
            *caveats.on_methods(estimates),
            "Each interval includes the surrogate's uncertainty, but not a failure region of which "
            "no run gave a hint.",
            *space.describe(),
        ],
        warnings=warnings,
        figures=account.figures,
        proved=False,
        searched=caveats.on_envelopes(whole.searched_envelopes),
    )


def on_validation(validation: Validation | None, of_failure: bool = True) -> str:
    if validation is None:
        return "The surrogate has not passed a test on true runs, so its intervals are widened."
    trial = validation.trial
    if not of_failure:
        return f"It passed a test on {counted(trial.points.shape[1], 'run')} drawn at random."
    return (
        f"It passed a test on {counted(trial.near, 'run')} from the importance density, and "
        f"{trial.points.shape[1] - trial.near} far out where it called the limit state safe."
    )


def on_noise(subject: str, noise: float) -> str:
    return (
        f"{subject} is noisy or jumps (by about {noise:.2g} between close runs): the bounds "
        "smooth over this and only their intervals allow for it; the `ipm` backend suits noise"
    )


def on_crashes(count: int) -> str:
    return f"the region without a value is inferred from the {count} runs in it"


NO_RUN_FAILED = "no run failed, so the bounds rest on extrapolation"
