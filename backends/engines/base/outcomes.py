"""What a mean or a distribution needs of the outcomes, be they the prior's or the posterior's."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from imprel.backends.core.boxes import End, Extremes
from imprel.backends.core.budget import Budget
from imprel.backends.core.errors import RunError, Shortfall, Stop
from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import Instance, Problem
from imprel.backends.core.query import SampledCdf
from imprel.backends.engines.importance.densities import OnAxes
from imprel.backends.numerics.mixture import Mixture
from imprel.backends.numerics.points import RandomPoints, to_normal
from imprel.compiler.arrays import Floats, Indices

# What a bisection leaves of an infinite end of a box.
INFINITE = 1e90
# A value that overflows at a point this unlikely says nothing of the mean.
WEIGHTLESS = 1e-80


def unbounded(values: Floats) -> Floats:
    return np.where(np.abs(values) < INFINITE, values, np.copysign(np.inf, values))


def points_of(body: Mixture | None, uniforms: Floats, dimension: int) -> Floats:
    """The row of uniforms after the first `dimension` picks the mixture's component."""
    normals = to_normal(uniforms[:dimension])
    return body.draw(uniforms[dimension], normals) if body else normals


@dataclass(frozen=True)
class Varying:
    """Boxes within which the likelihood varies, so that no one value stands for them."""

    # Among the boxes of a `Weighed`.
    chosen: Indices
    # For a number m, the extreme over each of its likelihood, as a share of its greatest, times
    # the quantity less m.
    excess: Callable[[float], Floats]
    # Whether any of all the boxes has some likelihood throughout.
    any_is_sure: bool
    # How closely the root m is wanted.
    tolerance: float


@dataclass(frozen=True)
class Weighed:
    """The boxes that have some weight, of a sample of `count`."""

    count: int
    places: Indices
    # By their greatest likelihood, and in units of exp(log_scale).
    weights: Floats
    # Of the quantity.
    extremes: Extremes
    log_scale: float = 0.0
    varying: Varying | None = None


@dataclass(frozen=True)
class Beyond:
    """Where the outcomes are that pass a value."""

    # On the instance's axes. None if none was found.
    density: OnAxes | None
    # Roughly, and what may be outside the density.
    probability: float
    left_out: float


@dataclass(frozen=True)
class Rung:
    """The outcomes whose value times `outward` passes a height."""

    outward: int
    height: float
    chance: float
    # What they add to the mean, up to the next rung.
    size: float
    # Half of that is added above this. Most of them may pass `height` by little, and add nothing.
    middle: float
    density: OnAxes


@dataclass(frozen=True)
class Drawn:
    """A distribution function, and what its sample was."""

    cdf: SampledCdf
    count: int
    undefined: float
    shortfall: Shortfall | None = None


class Outcomes(ABC):
    """Evaluates one quantity to a small share of its spread, and charges for it."""

    # As that of a `Landscape` that is made of its samples.
    noise: float
    # The rows of uniforms that one point takes, and the calls that one box can cost.
    uniforms: int
    calls_per_box: int

    def __init__(self, problem: Problem, points: type[RandomPoints]) -> None:
        self.problem, self.points = problem, points
        self.witness: tuple[float, ...] | None = None

    @property
    def name(self) -> str:
        """What its samples are called."""
        return f"{self.points.name} points"

    @abstractmethod
    def at(self, instance: Instance, normals: Floats, end: End, budget: Budget) -> Extremes:
        """The quantity over each box, whatever its likelihood."""

    @abstractmethod
    def body(self, instance: Instance, budget: Budget, *, thorough: bool) -> Mixture | None:
        """The density to sample from, where None is the standard normal.

        Unless `thorough`, it may be adapted from one at nearby values of the parameters.
        """

    @abstractmethod
    def typical(self, instance: Instance, count: int, job: Job) -> Floats:
        """Points that are about equally likely."""

    @abstractmethod
    def weighed(
        self, instance: Instance, normals: Floats, weights: Floats, end: End, budget: Budget
    ) -> Weighed:
        """From points and their weights under the prior."""

    @abstractmethod
    def beyond(self, instance: Instance, outward: int, height: float, end: End, job: Job) -> Beyond:
        """Of the boxes whose `end`, times `outward`, is above a height."""

    @abstractmethod
    def quantiles(
        self, instance: Instance, end: End, probabilities: Floats, count: int, job: Job
    ) -> Floats:
        """For a search: from the same random numbers at all values of the parameters."""

    @abstractmethod
    def cdf(self, instance: Instance, end: End, count: int, job: Job) -> Drawn:
        """From so many points, or as many as the budget allows."""

    def likelihoods(self, instance: Instance, normals: Floats, budget: Budget) -> Floats | float:
        """About how many times likelier each point is than under the prior."""
        return 1.0

    def furthest(self, end: End) -> float:
        """The bound on the mean where its sample gives none."""
        return -end * math.inf

    def shortfall(self, instance: Instance, budget: Budget) -> Shortfall | None:
        """Why `body` may lack some outcomes."""
        return None

    def nothing_sampled(self, cause: Stop) -> RunError:
        return RunError(f"no sample of `{self.problem.quantity.name}` was drawn: {cause}")
