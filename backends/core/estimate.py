"""What an estimator is given and what it returns."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from imprel.backends.core.budget import Budget
from imprel.backends.core.errors import Reason, Shortfall
from imprel.backends.core.problem import Instance, Side
from imprel.backends.core.result import DesignPoint, Figures
from imprel.backends.core.settings import Settings
from imprel.backends.core.streams import Stream
from imprel.compiler.arrays import Ends

# A probability that is proved to be below this is taken for none.
NOTHING = 1e-15
# Scores end where their tails are this small, so a bound below it stands for exactly zero.
IMPOSSIBLE = 1e-290
# What is left out of an estimate may be this share of it: the usual margin of its interval.
_MOST_LEFT_OUT = 0.02


class LeftOut(Reason):
    MODES = "outcomes that could not be estimated may add {:.2g}"


@dataclass(frozen=True)
class Job:
    settings: Settings
    budget: Budget
    stream: Stream

    def stage(self, label: str, fraction: float = 1.0) -> "Job":
        """A part of the job, with its own random numbers and a share of what is left."""
        return Job(self.settings, self.budget.share(fraction), self.stream.branch(label))

    def with_options(self, options: Mapping[str, Any]) -> "Job":
        return replace(self, settings=replace(self.settings, options=options))

    def to_precision(self, precision: float | None) -> "Job":
        """The job without its fixed sample size, for a step that needs only so much."""
        return replace(self, settings=replace(self.settings, samples=None, precision=precision))


@dataclass(frozen=True)
class Doubt:
    """How likely the outcomes are that were counted so as to widen the bounds."""

    undefined: float = 0.0
    undecided: float = 0.0
    witness: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Estimate:
    """One probability or mean."""

    value: float
    ci: Ends
    standard_error: float
    # How it was found, as a phrase.
    method: str
    shortfall: Shortfall | None = None
    doubt: Doubt = field(default_factory=Doubt)
    # It was proved to be zero, to within the end of `ci`.
    impossible: bool = False
    # False where nothing is random, so that a value of zero is no sample that missed.
    sampled: bool = True
    # Whether plain samples have shown every region of failure that matters to it.
    by_census: bool = False
    figures: tuple[Figures, ...] = ()
    attained_at: Mapping[str, Any] | None = None
    design_points: tuple[DesignPoint, ...] = ()

    @property
    def is_informed(self) -> bool:
        """Whether any sample was drawn before the budget ended."""
        return self.standard_error < math.inf

    @property
    def relative_error(self) -> float:
        """Infinite where the value is nothing beside the error, so that it can be squared."""
        is_seen = self.value > 1e-100 * self.standard_error and self.value > 0
        return self.standard_error / self.value if is_seen else math.inf

    def meets(self, target: float | None) -> bool:
        return target is not None and self.relative_error <= target


def leaving_out(found: Estimate, probability: float) -> Estimate:
    """With its interval widened by outcomes that it does not count, or may count wrongly."""
    if not probability:
        return found
    matters = probability > (_MOST_LEFT_OUT * found.value or NOTHING)
    return replace(
        found,
        ci=(max(found.ci[0] - probability, 0.0), min(found.ci[1] + probability, 1.0)),
        shortfall=found.shortfall or (LeftOut.MODES.given(probability) if matters else None),
        impossible=found.impossible and probability < IMPOSSIBLE,
    )


def no_estimate(side: Side, cause: Shortfall) -> Estimate:
    """The bound that holds when nothing is known."""
    return Estimate(float(side is Side.UPPER), (0.0, 1.0), math.inf, "no samples", shortfall=cause)


# Estimates some of the bounds of one instance. They may share samples.
Estimator: TypeAlias = Callable[[Instance, Sequence[Side], Job], dict[Side, Estimate]]


def one_by_one(estimate: Callable[[Instance, Side, Job], Estimate]) -> Estimator:
    """An estimator from one that takes a bound at a time."""

    def estimate_all(instance: Instance, sides: Sequence[Side], job: Job) -> dict[Side, Estimate]:
        found: dict[Side, Estimate] = {}
        points_only = not any(instance.wide)
        for side in sorted(sides, key=lambda side: side is Side.LOWER):
            upper = found.get(Side.UPPER)
            if upper and points_only and upper.is_informed and not upper.doubt.undefined:
                found[side] = upper
            else:
                share = 1 if points_only else 1 / (len(sides) - len(found))
                found[side] = estimate(instance, side, job.stage(side.value, share))
        return found

    return estimate_all
