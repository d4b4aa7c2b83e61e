"""The narrowest interval predictor that holds every training point, as a linear program."""

import math
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.programs import ProgramError, solve_program
from imprel.backends.surrogates.ipm.basis import Basis
from imprel.compiler.arrays import Flags, Floats, Intervals

# Scenario theory needs a unique optimum. This slight cost on each coefficient's size gives one.
_TIE_BREAK = 1e-7
# Well below the cost of covering a term by its radius, so that an exact fit stays exact.
_MOST_CHARGE = 0.2
# Shares of the spread of the values: 100 times the solver's tolerance, and 100 times its check.
_ACTIVE = 1e-8
_MOST_BREACH = 1e-5


@dataclass(frozen=True)
class Predictor:
    """Each coefficient lies within `radii` of `centres`, so the value lies in an interval."""

    basis: Basis
    centres: Floats
    radii: Floats

    def __call__(self, inputs: Floats) -> Intervals:
        terms = self.basis(inputs)
        middle, radius = self.centres @ terms, self.radii @ np.abs(terms)
        return middle - radius, middle + radius

    def towards(self, other: "Predictor", step: float) -> "Predictor":
        centres = self.centres + step * (other.centres - self.centres)
        return Predictor(self.basis, centres, self.radii + step * (other.radii - self.radii))


@dataclass(frozen=True)
class TrainingSet:
    """The inputs in columns, and the least and greatest value that was seen at each."""

    inputs: Floats
    low: Floats
    high: Floats

    def take(self, chosen: Flags) -> "TrainingSet":
        return TrainingSet(self.inputs[:, chosen], self.low[chosen], self.high[chosen])


@dataclass(frozen=True)
class Cost:
    """A loss that is linear in a predictor's centres, in its radii, and in its centres' sizes."""

    centres: Floats
    radii: Floats
    sizes: Floats | float = 0.0

    @classmethod
    def of_ends(cls, terms: Floats, on_low: Floats, on_high: Floats) -> "Cost":
        """The mean over the columns of `on_high * high - on_low * low`, scaled to order one."""
        total = float((on_low + on_high).sum())
        return cls(terms @ (on_high - on_low) / total, np.abs(terms) @ (on_high + on_low) / total)

    def with_lasso(self, basis: Basis, points: int) -> "Cost":
        """With a lasso penalty on the nonlinear terms, at its usual rate for this many points.

        Without it they bend the band around the points, and it comes out too narrow between them.
        """
        rate = min(math.sqrt(2 * math.log(len(basis)) / points), _MOST_CHARGE)
        return replace(self, sizes=rate * np.clip(basis.degrees - 1, 0, 2))


@dataclass(frozen=True)
class Solution:
    predictor: Predictor
    # The active constraints: points on an end. These alone give the same optimum.
    active: Flags
    # Each point's Lagrange multiplier: how fast the loss would fall if it were let outside.
    multipliers: Floats


def fit(basis: Basis, seen: TrainingSet, cost: Cost) -> Solution:
    """Solves the dual, which has a row for each coefficient instead of two for each point."""
    import cvxpy

    terms = basis(seen.inputs)
    sizes = np.abs(terms)
    shift = float(np.median(seen.low))
    scale = float(np.abs([seen.low - shift, seen.high - shift]).mean()) or abs(shift) or 1.0
    low, high = (seen.low - shift) / scale, (seen.high - shift) / scale

    # The constant term is not penalised, so shifting the values does not change the fit.
    charges = cost.sizes + _TIE_BREAK * np.log1p(np.arange(len(basis)))
    above, below = (cvxpy.Variable(len(low), nonneg=True) for _ in range(2))
    slack = cvxpy.Variable(len(basis), bounds=[-charges, charges])
    balance = terms @ (above - below) + slack == cost.centres
    limit = sizes @ (above + below) <= cost.radii
    program = cvxpy.Problem(cvxpy.Minimize(low @ below - high @ above), [balance, limit])
    solve_program(program, dense=True)
    centres, radii = np.array(balance.dual_value), np.maximum(limit.dual_value, 0)

    middle, radius = centres @ terms, radii @ sizes
    room = np.minimum(middle + radius - high, low - middle + radius)
    breach = max(-float(room.min()), 0.0)
    if breach > _MOST_BREACH:
        raise ProgramError(f"inaccurate, with a point outside by {breach:.2g} of the spread")
    centres, radii = scale * centres, scale * radii
    centres[0] += shift
    # Rounding must not put a point outside a model that is exact.
    radii[0] += scale * (breach + _ACTIVE) + 1e-14 * abs(shift)
    multipliers = np.asarray(above.value) + np.asarray(below.value)
    return Solution(
        Predictor(basis, centres, radii), (room <= _ACTIVE) | (multipliers > 0), multipliers
    )
