"""Solves a cvxpy linear program with HiGHS, and checks the answer instead of trusting it."""

import warnings
from typing import Any

import numpy as np

from imprel.backends.core.errors import RunError
from imprel.backends.core.highs import load_highs

# The tightest that HiGHS allows. By default it drops coefficients below 1e-9.
_TIGHT = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}
# Tried in turn, until one gives an optimum that passes the check.
_ATTEMPTS: tuple[dict[str, Any], ...] = (_TIGHT, {**_TIGHT, "presolve": "off"}, {})
# Presolving and rescaling a dense program of order one take longer than solving it.
_DENSE = {**_TIGHT, "presolve": "off", "simplex_scale_strategy": 0}
_MOST_RESIDUAL = 1e-7


class ProgramError(RunError):
    """A linear program gave no optimum that could be trusted."""

    def __init__(self, status: str) -> None:
        super().__init__(f"a linear program could not be solved: it is {status}")


def solve_program(program: Any, dense: bool = False) -> float:
    """The optimum of a `cvxpy.Problem`, whose variables and duals are then set.

    Scale the program to order one first, since its constraints are checked to an absolute error.
    """
    load_highs()
    import cvxpy

    status = ""
    for options in (_DENSE, *_ATTEMPTS) if dense else _ATTEMPTS:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                program.solve(solver=cvxpy.HIGHS, warm_start=False, **options)
        # cvxpy raises ValueError when HiGHS ends with a status that it does not know.
        except (cvxpy.SolverError, ValueError):
            status = "beyond the solver"
            continue
        status = str(program.status).replace("_", " ")
        if status == cvxpy.OPTIMAL:
            if (residual := _residual(program)) <= _MOST_RESIDUAL:
                return float(program.value)
            status = f"inaccurate, with a constraint broken by {residual:.2g}"
    raise ProgramError(status)


def _residual(program: Any) -> float:
    breaches = [np.max(each.violation(), initial=0.0) for each in program.constraints]
    return float(np.max(breaches, initial=0.0))
