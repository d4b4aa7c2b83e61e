"""What a distribution asks of a backend: the probability beyond one value after another."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from imprel.backends.core.boxes import End
from imprel.backends.core.errors import Shortfall
from imprel.backends.core.estimate import NOTHING, Doubt, Estimate, Job
from imprel.backends.core.findings import BandFindings
from imprel.backends.core.grid import BODY
from imprel.backends.core.problem import ParameterValues, Problem, Side
from imprel.backends.core.result import Bound
from imprel.backends.core.settings import DEFAULT_PRECISION

# A root takes several answers, which share the plain samples of one.
_CHECKS_OF_A_STEP = 0.2


def side_of(end: End, outward: int) -> Side:
    """The bound that is the chance of a box's `end` passing a value, upward if `outward` is 1."""
    return Side.UPPER if end * outward == End.GREATEST else Side.LOWER


def beyond(problem: Problem, value: float, outward: int) -> Problem:
    """The event of exceeding a value if `outward` is 1, and of being at most it if that is -1."""
    return problem.shifted(-outward, math.nextafter(value, math.inf) if outward > 0 else value)


def passing(problem: Problem, outward: int, height: float) -> Problem:
    """The event that the quantity times `outward` is above a height."""
    return problem.shifted(-outward, outward * math.nextafter(height, math.inf))


@dataclass(frozen=True)
class TailQuery:
    """Asks for bounds on the probability that a quantity is beyond a value."""

    value: float
    # 1 for exceeding the value, and -1 for being at most it.
    outward: int
    sides: tuple[Side, ...]
    # The width of interval that will do, as a share of the bound. None leaves that to the settings.
    width: float | None = None
    # A bound that is known to be below this need not be refined.
    floor: float = NOTHING
    # If given, all that matters is on which side of this probability the bound lies.
    against: float | None = None
    # If given, the parameters are pinned at these values, and are not searched.
    pinned: ParameterValues | None = None

    def sampled_in(self, job: Job) -> Job:
        """The job of a sampler, whose 95% interval is about four standard errors wide.

        Samples cost the square of the precision, so that stays near the one that the user set.
        """
        job = replace(job, floor=self.floor if self.against is None else 0.8 * self.against)
        if self.width is None:
            return job
        job = replace(job, checks=_CHECKS_OF_A_STEP * job.checks)
        return job.to_precision(max(self.width / 4, (job.settings.target or DEFAULT_PRECISION) / 2))


class SampledCdf(Protocol):
    """The distribution of one end of the boxes, at one value of the parameters."""

    def split(self, value: float) -> tuple[Bound, Bound]:
        """The probabilities of being at most the value, and of exceeding it."""

    def quantile(self, probability: float) -> Bound:
        """Its interval is unbounded if the sample does not reach that far."""


@dataclass(frozen=True)
class SharedSample:
    """Answers to all the queries of a distribution at once, from one set of points."""

    # For each end, the distributions that are extreme somewhere, with their parameter values.
    curves: Mapping[End, Sequence[tuple[SampledCdf, ParameterValues]]]
    # What it is, as a phrase.
    method: str
    shortfalls: Sequence[tuple[str, Shortfall]] = ()
    doubt: Doubt = field(default_factory=Doubt)
    # A quantile in a tail rarer than this is only a first guess, and needs queries of its own.
    reach: float = 0.0
    # Its tails come from the levels of subset simulation, which are mostly right that far out.
    has_levels: bool = False


class Solver(ABC):
    """Answers the queries of one quantity. It may keep what it learns from one for the next."""

    # The quantiles, and about how many rows, that it gives when none are asked for.
    probabilities: tuple[float, ...] = BODY
    rows: int
    # How closely it can afford to find a quantile, as a share of the local standard deviation.
    resolution: float
    # Whether its intervals must hold their bounds.
    guaranteed = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        # The parameters for which some answer rested on a search.
        self.searched: set[int] = set()

    @abstractmethod
    def bounds(self, query: TailQuery, job: Job) -> Mapping[Side, Estimate]:
        """At least the sides that are asked for."""

    def sample(self, probabilities: Sequence[float], job: Job) -> SharedSample | None:
        """None if each value has its own worst case, so that no one sample can serve them all."""
        return None

    @abstractmethod
    def described(self, found: BandFindings) -> BandFindings:
        """With what its answers rest on."""
