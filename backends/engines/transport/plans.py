"""Optimal transport among the cells of several variables, by column generation with HiGHS.

Masses span thirty orders of magnitude. So each column is measured in the least mass of its cells,
each row in its own mass, and the bound comes from the duals, checked against every cell.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from imprel.backends.core.budget import Budget
from imprel.backends.core.highs import load_highs
from imprel.backends.engines.transport.cells import Partition
from imprel.compiler.arrays import Floats, Indices

# A table with no more cells than this is given to the solver whole.
_WHOLE = 4000
_MOST_ROUNDS = 200
# In units of the optimum's size: the greatest gain of a column, and the gap at which to stop.
_STEEPEST, _GAP = 1e7, 1e-3
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "simplex_strategy": 4,
    "simplex_scale_strategy": 0,
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-8,
}
# A plan whose marginals are off by more than this share is no copula.
_MOST_RESIDUAL = 1e-5


@dataclass(frozen=True)
class Plan:
    """A copula, as masses in some cells. `cells` has a row for each variable."""

    cells: Indices
    masses: Floats
    # Its gain, and one that no copula can pass.
    value: float
    bound: float
    # For each cell, how far its gain is above what the duals allow. None if there are none.
    excess: Floats | None = None


def _along(values: Floats, axis: int, count: int) -> Floats:
    return values.reshape([-1 if at == axis else 1 for at in range(count)])


def comonotone_cells(axes: Sequence[Partition]) -> Indices:
    edges = reduce(np.union1d, (axis.edges for axis in axes))
    return np.array([np.searchsorted(axis.edges, edges[:-1], side="right") - 1 for axis in axes])


def best_plan(
    gains: Floats, axes: Sequence[Partition], hints: Indices, size: float, budget: Budget
) -> Plan:
    """The copula with the greatest mean gain, whose `size` is roughly known.

    If no gain is negative, any mass that it leaves out may be coupled at will.
    """
    highspy = load_highs()
    masses = [_along(axis.masses, at, len(axes)) for at, axis in enumerate(axes)]
    least = np.broadcast_to(reduce(np.minimum, masses), gains.shape)
    owners = [least == each for each in masses]
    starts = np.cumsum([0, *map(len, axes)])
    every = np.concatenate([axis.masses for axis in axes])
    partial = bool(gains.min() >= 0)
    solver = highspy.Highs()
    for name, value in _OPTIONS.items():
        solver.setOptionValue(name, value)
    nothing = np.zeros(0, dtype=np.int32)
    floor = np.full(len(every), -highspy.kHighsInf if partial else 1.0)
    solver.addRows(len(every), floor, np.ones(len(every)), 0, nothing, nothing, np.zeros(0))
    first = np.ravel_multi_index(tuple(np.hstack([comonotone_cells(axes), hints])), gains.shape)
    new = np.arange(gains.size) if gains.size <= _WHOLE else np.unique(first)
    columns, bound = np.zeros(0, dtype=np.intp), float(gains.max())
    plan = Plan(np.zeros((len(axes), 0), dtype=np.intp), np.zeros(0), float(gains.min()), bound)
    for _ in range(_MOST_ROUNDS):
        budget.require(0)
        rows = np.array(np.unravel_index(new, gains.shape)).T + starts[:-1]
        units = least.flat[new]
        solver.addCols(
            len(new),
            np.clip(-gains.flat[new] * units / size, -_STEEPEST, _STEEPEST),
            np.zeros(len(new)),
            np.full(len(new), highspy.kHighsInf),
            rows.size,
            np.arange(0, rows.size, len(axes), dtype=np.int32),
            rows.ravel().astype(np.int32),
            (units[:, None] / every[rows]).ravel(),
        )
        columns = np.append(columns, new)
        solver.run()
        solution = solver.getSolution()
        if not (solution.value_valid and solution.dual_valid):
            break
        duals = -np.array(solution.row_dual) * size / every
        duals = np.maximum(duals, 0) if partial else duals
        excess = gains - sum(
            _along(x, at, len(axes)) for at, x in enumerate(np.split(duals, starts[1:-1]))
        )
        gap, picks = _priced(excess * least, owners)
        bound = min(bound, float(duals @ every) + gap)
        used = np.array(solution.col_value) > 0
        cells = np.array(np.unravel_index(columns[used], gains.shape))
        shares = np.array(solution.col_value)[used] * least.flat[columns[used]]
        residuals = np.bincount(
            (cells.T + starts[:-1]).ravel(), np.repeat(shares, len(axes)), len(every)
        )
        residuals = residuals / every - 1
        if (residuals if partial else np.abs(residuals)).max() <= _MOST_RESIDUAL:
            plan = Plan(cells, shares, float(shares @ gains.flat[columns[used]]), bound, excess)
        new = np.setdiff1d(picks, columns)
        if gap <= _GAP * size or not len(new):
            break
    return Plan(plan.cells, plan.masses, plan.value, max(bound, plan.value), plan.excess)


def _priced(pulls: Floats, owners: Sequence[Floats]) -> tuple[float, Indices]:
    """What the duals must rise by, each for the cells in which it has the least mass; and the
    cell of each row that most wants a column."""
    gap, picks, places = 0.0, [], np.arange(pulls.size).reshape(pulls.shape)
    for at, owned in enumerate(owners):
        rows, numbers, mine = (
            np.moveaxis(x, at, 0).reshape(x.shape[at], -1) for x in (pulls, places, owned)
        )
        for table in (rows, np.where(mine, rows, 0.0)):
            best = np.arange(len(table)), table.argmax(axis=1)
            picks.append(numbers[best][table[best] > 0])
        gap += float(np.maximum(table[best], 0).sum())
    return gap, np.concatenate(picks)
