"""The linear programs over masses at fixed points: Wang et al.'s two objective types."""

import math
import threading
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from imprel.backends.core.programs import ProgramError, solve_program
from imprel.backends.engines.moments.moments import Atoms, PreciseMoments
from imprel.compiler.arrays import Floats

# Costs are scaled to order one. Rounding in any above this would pass the solver's tolerance.
_LARGEST_COST = 1e7
# A guard only: rescaling ends once the scale is within a factor of 100 of the mean gain's size.
_MOST_RESCALINGS = 8
# Up to this many nodes, cvxpy takes longer to compile a program than to solve it.
_LARGEST_KEPT = 256
_DATA = ("columns", "costs", "least", "most")
# Type 2 needs a bounded range. By Chebyshev, this many sds hold all but 1/400 of the mass.
_WINDOW = 20.0


@dataclass(frozen=True)
class Extremal:
    """The distribution with the greatest mean gain that was found for one variable."""

    moments: PreciseMoments
    atoms: Atoms
    primal: float
    # The mean absolute gain, which errors are measured against.
    size: float
    # A polynomial in standardised coordinates that is above the gain at every node. Once `dual`
    # is finite it is above the gain everywhere, and `dual` is its mean.
    majorant: Polynomial | None = None
    dual: float = math.inf
    # The gain has no ceiling far out, so its growth was judged from the furthest nodes.
    extrapolated: bool = False


def maximise(moments: PreciseMoments, points: Floats, gains: Floats, size: float = 0.0) -> Extremal:
    """Type 1: the masses with the greatest mean gain. `size` is a guess at that mean's size."""
    standard = moments.standardise(points)
    # The unknowns are masses times this, so that a far point's tiny mass is of order one.
    leverage = 1 + np.abs(standard) ** moments.order
    columns = np.vander(standard, moments.order + 1, increasing=True).T / leverage
    costs = gains / leverage
    finite = np.isfinite(costs)
    central = np.abs(costs[finite & (np.abs(standard) <= 2)])
    scale = size or max(costs.max(), central.max(initial=0.0))
    scale = scale or float(np.abs(costs[finite]).max(initial=0.0)) or 1.0
    # Gains of both signs can cancel in the mean, so errors are measured against them instead.
    middle = gains[finite & (np.abs(standard) <= 1.01)]
    cancelling = min(middle.max(initial=0.0), -middle.min(initial=0.0))
    found: Extremal | None = None
    for _ in range(_MOST_RESCALINGS):
        with np.errstate(over="ignore"):
            scaled = np.clip(costs / scale, -_LARGEST_COST, _LARGEST_COST)
        try:
            shares, prices = _solve(moments, columns, scaled)
        except ProgramError:
            if found is None:
                raise
            break
        used = shares > 1e-13
        masses = shares[used] / leverage[used]
        masses /= masses.sum()
        size = max(float(masses @ np.abs(gains[used])), cancelling)
        value = float(masses @ gains[used])
        found = Extremal(
            moments, Atoms(points[used], masses), value, size, Polynomial(scale * prices)
        )
        if not 0 < size < np.inf or 1e-2 < size / scale < 1e2:
            break
        scale = size
    assert found is not None
    return found


def _solve(moments: PreciseMoments, columns: Floats, costs: Floats) -> tuple[Floats, Floats]:
    rows, count = columns.shape
    size = max(1 << (count - 1).bit_length(), 64)
    limits = np.array(moments.limits).T
    if size > _LARGEST_KEPT:
        program = _program(columns, costs, *limits)
    else:
        program = _template(rows, size, threading.get_ident())
        padded = (np.pad(columns, ((0, 0), (0, size - count))), np.pad(costs, (0, size - count)))
        for name, value in zip(_DATA, (*padded, *limits), strict=True):
            program.param_dict[name].value = value
    solve_program(program)
    ceiling, floor = program.constraints
    return program.variables()[0].value[:count], ceiling.dual_value - floor.dual_value


def _program(columns: Any, costs: Any, least: Any, most: Any) -> Any:
    import cvxpy

    shares = cvxpy.Variable(costs.shape, nonneg=True)
    moments = columns @ shares
    return cvxpy.Problem(cvxpy.Maximize(costs @ shares), [moments <= most, moments >= least])


@lru_cache(maxsize=32)
def _template(rows: int, size: int, thread: int) -> Any:
    """A compiled program to fill with data. Threads must not share one, so `thread` is a key."""
    import cvxpy

    shapes = ((rows, size), size, rows, rows)
    return _program(*map(cvxpy.Parameter, shapes, _DATA))


def cross_check(
    moments: PreciseMoments, points: Floats, gains: Floats
) -> tuple[float, float] | None:
    """The optimum by type 1 and by type 2 over the same points, where type 2 applies."""
    near = (np.abs(moments.standardise(points)) <= _WINDOW) & np.isfinite(gains)
    if moments.order != 2 or moments.unique or near.sum() < 4:
        return None
    try:
        first = maximise(moments, points[near], gains[near])
        return first.primal, _type_two(moments, points[near], gains[near], first.size or 1.0)
    except ProgramError:
        return None


def _type_two(moments: PreciseMoments, points: Floats, gains: Floats, scale: float) -> float:
    """Wang et al.'s equations 31 and 37, whose unknowns are shares of the second raw moment."""
    import cvxpy

    # Any origin will do, and one left of every point keeps the reciprocals moderate.
    origin = points[0] - (points[-1] - points[0])
    width = points[-1] - origin
    reduced, mean = (points - origin) / width, (moments.mean - origin) / width
    second = mean**2 + (moments.sd / width) ** 2
    shares = cvxpy.Variable(len(points), nonneg=True)
    constraints = [
        cvxpy.sum(shares) == 1,
        shares @ (1 / reduced) == mean / second,
        shares @ (1 / reduced**2) == 1 / second,
    ]
    costs = np.clip(second * gains / reduced**2 / scale, -_LARGEST_COST, _LARGEST_COST)
    return scale * solve_program(cvxpy.Problem(cvxpy.Maximize(costs @ shares), constraints))
