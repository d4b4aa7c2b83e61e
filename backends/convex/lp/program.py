"""The linear programs over masses at fixed points: Wang et al.'s two objective types."""

import threading
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from imprel.backends.convex.lp.member import Atoms, Member
from imprel.backends.convex.solver import ProgramError, solve_program
from imprel.compiler.arrays import Floats

_LARGEST_COST = 1e7
_MOST_RESCALINGS = 8
_LARGEST_KEPT = 256
_DATA = ("columns", "costs", "least", "most")
# The cross-check takes the points within this many sds, since type 2 needs a bounded range.
_WINDOW = 20.0


@dataclass(frozen=True)
class Vertex:
    """An optimum over fixed points."""

    atoms: Atoms
    value: float
    # The mean of the gain's size, which errors are measured against.
    size: float
    # The dual solution: in the member's coordinates, it is above the gain at every point.
    polynomial: Polynomial


def maximise(member: Member, points: Floats, gains: Floats, size: float = 0.0) -> Vertex:
    """Type 1: the masses with the greatest mean gain. `size` is a guess at that mean's size."""
    standard = member.standardise(points)
    # The unknowns are masses times this, so that a far point's tiny mass is of order one.
    leverage = 1 + np.abs(standard) ** member.order
    columns = np.vander(standard, member.order + 1, increasing=True).T / leverage
    costs = gains / leverage
    finite = np.isfinite(costs)
    central = np.abs(costs[finite & (np.abs(standard) <= 2)])
    scale = size or max(costs.max(), central.max(initial=0.0))
    scale = scale or float(np.abs(costs[finite]).max(initial=0.0)) or 1.0
    # A mean that can cancel to nothing is measured against the values that cancel.
    middle = gains[finite & (np.abs(standard) <= 1.01)]
    cancelling = min(middle.max(initial=0.0), -middle.min(initial=0.0))
    found: Vertex | None = None
    for _ in range(_MOST_RESCALINGS):
        with np.errstate(over="ignore"):
            scaled = np.clip(costs / scale, -_LARGEST_COST, _LARGEST_COST)
        try:
            shares, prices = _solve(member, columns, scaled)
        except ProgramError:
            if found is None:
                raise
            break
        used = shares > 1e-13
        masses = shares[used] / leverage[used]
        masses /= masses.sum()
        size = max(float(masses @ np.abs(gains[used])), cancelling)
        value = float(masses @ gains[used])
        found = Vertex(Atoms(points[used], masses), value, size, Polynomial(scale * prices))
        if not 0 < size < np.inf or 1e-2 < size / scale < 1e2:
            break
        scale = size
    assert found is not None
    return found


def _solve(member: Member, columns: Floats, costs: Floats) -> tuple[Floats, Floats]:
    rows, count = columns.shape
    size = max(1 << (count - 1).bit_length(), 64)
    program = _template(rows, size, threading.get_ident()) if size <= _LARGEST_KEPT else None
    if program is None:
        program = _program(columns, costs, *np.array(member.limits).T)
    else:
        padded = (np.pad(columns, ((0, 0), (0, size - count))), np.pad(costs, (0, size - count)))
        for name, value in zip(_DATA, (*padded, *np.array(member.limits).T), strict=True):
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
    """cvxpy takes longer to compile a small program than to solve it, so each thread keeps some."""
    import cvxpy

    shapes = ((rows, size), size, rows, rows)
    return _program(
        *(cvxpy.Parameter(shape, name) for shape, name in zip(shapes, _DATA, strict=True))
    )


def cross_check(member: Member, points: Floats, gains: Floats) -> tuple[float, float] | None:
    """The optimum by type 1 and by type 2 over the same points, where type 2 applies."""
    near = (np.abs(member.standardise(points)) <= _WINDOW) & np.isfinite(gains)
    if member.order != 2 or member.only or near.sum() < 4:
        return None
    try:
        first = maximise(member, points[near], gains[near])
        return first.value, _type_two(member, points[near], gains[near], first.size or 1.0)
    except ProgramError:
        return None


def _type_two(member: Member, points: Floats, gains: Floats, scale: float) -> float:
    """Their equations 31 and 37, whose unknowns are shares of the second raw moment."""
    import cvxpy

    # Any origin will do, and one left of every point keeps the reciprocals moderate.
    origin = points[0] - (points[-1] - points[0])
    width = points[-1] - origin
    reduced, mean = (points - origin) / width, (member.mean - origin) / width
    second = mean**2 + (member.sd / width) ** 2
    shares = cvxpy.Variable(len(points), nonneg=True)
    constraints = [
        cvxpy.sum(shares) == 1,
        shares @ (1 / reduced) == mean / second,
        shares @ (1 / reduced**2) == 1 / second,
    ]
    costs = np.clip(second * gains / reduced**2 / scale, -_LARGEST_COST, _LARGEST_COST)
    return scale * solve_program(cvxpy.Problem(cvxpy.Maximize(costs @ shares), constraints))
