"""The extreme among copulas of two variables that are at least the product copula."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from imprel.backends.core.budget import Budget
from imprel.backends.engines.transport.cells import Partition
from imprel.backends.engines.transport.plans import Plan
from imprel.compiler.arrays import Floats


def best_positive_plan(
    gains: Floats, axes: Sequence[Partition], size: float, budget: Budget
) -> Plan:
    """The unknowns are how far the copula is above the product at each corner of the cells, as a
    share of the most that it can be. No cell may have a negative mass."""
    from scipy import optimize, sparse

    budget.require(0)
    (low, high), (left, right) = ([special.ndtr(s * x.edges[1:-1]) for s in (1, -1)] for x in axes)
    room = np.minimum(np.outer(low, right), np.outer(high, left)).ravel()
    steps = (sparse.eye(len(x), len(x) - 1) - sparse.eye(len(x), len(x) - 1, k=-1) for x in axes)
    moves = (sparse.kron(*steps) @ sparse.diags(room)).tocsr()
    product = np.outer(axes[0].masses, axes[1].masses).ravel()
    units = np.maximum(abs(moves).max(axis=1).toarray().ravel(), product)
    slopes, base = moves.T @ gains.ravel() / size, float(product @ gains.ravel())
    matrix, limits = -sparse.diags(1 / units) @ moves, product / units
    tight = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    found = optimize.linprog(
        -np.clip(slopes, -1e7, 1e7), matrix, limits, bounds=(0, 1), options=tight
    )
    masses, bound = product, float(gains.max())
    if found.success:
        duals = np.maximum(-found.ineqlin.marginals, 0)
        bound = base + size * float(duals @ limits + np.maximum(slopes - matrix.T @ duals, 0).sum())
        masses = np.maximum(product + moves @ found.x, 0)
    value, used = float(masses @ gains.ravel()), np.flatnonzero(masses > 1e-9 * units)
    return Plan(
        np.array(np.unravel_index(used, gains.shape)), masses[used], value, max(bound, value)
    )
