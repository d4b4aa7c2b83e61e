"""What an engine is given and what it returns."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from imprel.backends.core.budget import Budget
from imprel.backends.core.errors import Reason, Shortfall
from imprel.backends.core.problem import Instance, ParameterValues, Problem, Side
from imprel.backends.core.result import NOTHING as NOTHING
from imprel.backends.core.result import DesignPoint, Figures
from imprel.backends.core.settings import Settings
from imprel.backends.core.streams import Stream
from imprel.compiler.arrays import Ends
from imprel.compiler.model import ModelIR

# Scores end where their tails are this small, so a bound below it stands for exactly zero.
IMPOSSIBLE = 1e-290
# A lower bound whose whole interval is below this share of the upper bound changes no decision.
NEGLIGIBLE_LOWER = 1e-3
# What is left out of an estimate may be this share of it: the usual margin of its interval.
_MOST_LEFT_OUT = 0.02
# A search needs many answers, so each has this share of the plain samples of a final one.
_CHECKS_OF_A_SEARCH = 0.03


class LeftOut(Reason):
    MODES = "outcomes that could not be estimated may add {:.2g}"


@dataclass(frozen=True)
class Job:
    settings: Settings
    budget: Budget
    stream: Stream
    # A probability that is known to be below this need not be refined.
    floor: float = NOTHING
    # The probability that the upper bound is required not to pass, if a verdict is wanted.
    requirement: float | None = None
    # The share that it gets of the plain samples which check an answer.
    checks: float = 1.0
    # How many runs of a black box those may take.
    plain_runs: float = 0.0
    # False for an answer that is only compared with others, and so needs no outer bound.
    is_final: bool = True
    # The bounds on a probability of failure that are needed.
    sides: tuple[Side, ...] = tuple(Side)

    def stage(self, label: str, fraction: float = 1.0) -> "Job":
        """A part of the job, with its own random numbers and a share of what is left."""
        return replace(self, budget=self.budget.share(fraction), stream=self.stream.branch(label))

    def below(self, upper: float) -> "Job":
        """The job of a lower bound, once the upper bound is known to be at least this."""
        return replace(self, floor=max(self.floor, NEGLIGIBLE_LOWER * upper / 2))

    def for_a_search(self) -> "Job":
        """The job of answers that are only compared with each other, and decide nothing."""
        checks = min(self.checks, _CHECKS_OF_A_SEARCH)
        return replace(self, requirement=None, checks=checks, is_final=False)

    def affords_tails(self, problem: Problem) -> bool:
        """Whether values are cheap enough to look for the rare outcomes that bear on a mean."""
        return problem.affords_samples or self.plain_runs > 0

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
    # The inputs at one point where the formula is undefined.
    witness: tuple[float, ...] | None = None

    def in_whole(self, part: Problem, whole: Problem) -> "Doubt":
        """With a witness that has every input of the whole, if it had only those of a part."""
        if self.witness is None:
            return self
        known = dict(zip(part.inputs, self.witness, strict=True))
        others = (float(min(max(1, low), high)) for low, high in whole.supports)
        return replace(self, witness=tuple(map(known.get, whole.inputs, others)))


def total_doubt(parts: Sequence[tuple[float, Doubt]]) -> Doubt:
    """From pairs of a mass and the doubt within it."""
    return Doubt(
        sum(mass * doubt.undefined for mass, doubt in parts),
        sum(mass * doubt.undecided for mass, doubt in parts),
        next((doubt.witness for _, doubt in parts if doubt.witness), None),
    )


class WorstCase:
    """What an engine chose for one variable to reach a bound: a distribution, or a copula.

    This one chose nothing, and stands for a `moments` variable that was relaxed to its p-box.
    """

    @property
    def is_searched(self) -> bool:
        """Whether it is only the best that a search found, and falls short of the outer bound."""
        return False

    @property
    def shown(self) -> object | None:
        """Its entry in `attained_at`."""
        return None

    def pinned(self, model: ModelIR, variable: int) -> ModelIR:
        """The model in which it is no longer a choice."""
        return model


RELAXED = WorstCase()


@dataclass(frozen=True)
class Estimate:
    """A bracket on one probability or mean. `ci` holds all that was left out of `value`."""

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
    figures: tuple[Figures, ...] = ()
    attained_at: Mapping[str, Any] | None = None
    design_points: tuple[DesignPoint, ...] = ()
    # By the index of the variable. With any, `ci` runs from what is attained to an outer bound.
    worst_cases: Mapping[int, WorstCase] = field(default_factory=dict)
    # What it cannot pass at any value of the parameters. NaN stands for the far end of `ci`.
    outer: float = math.nan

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

    def is_within(self, width: float, floor: float = NOTHING) -> bool:
        """Whether its interval is no wider than this share of it, or wholly below the floor."""
        return self.ci[1] - self.ci[0] <= width * self.ci[0] or self.ci[1] <= floor


def between(first: float, second: float, method: str) -> Estimate:
    """A bound of which only two ends are known, in either order."""
    return Estimate(first / 2 + second / 2, (min(first, second), max(first, second)), 0.0, method)


@dataclass(frozen=True)
class Scaled:
    """An estimate times exp(log_scale). A likelihood may be far beyond the range of floats."""

    estimate: Estimate
    log_scale: float = 0.0

    def log(self, value: float) -> float:
        return math.log(value) + self.log_scale if value > 0 else -math.inf


def attained_at(
    problem: Problem, found: Estimate, values: ParameterValues
) -> dict[str, Any] | None:
    """The worst distributions of an estimate, and the values of the parameters, by name."""
    shown = ((index, each.shown) for index, each in sorted(found.worst_cases.items()))
    named = {problem.model.variables[index].name: each for index, each in shown if each}
    return {**named, **((problem.named(values) if values else None) or {})} or None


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
        points_only = not (any(instance.wide) or instance.problem.unknown)
        for side in sorted(sides, key=lambda side: side is Side.LOWER):
            upper = found.get(Side.UPPER)
            if upper and points_only and upper.is_informed and not upper.doubt.undefined:
                found[side] = upper
            else:
                share = 1 if points_only else 1 / (len(sides) - len(found))
                stage = job.stage(side.value, share).below(upper.ci[0] if upper else 0.0)
                found[side] = estimate(instance, side, stage)
        return found

    return estimate_all
