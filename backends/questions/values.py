"""The least or greatest value of a quantity at sampled points, for its mean and distribution."""

import numpy as np

from imprel.backends.core.boxes import GUIDE, Accuracy, End, Extremes
from imprel.backends.core.budget import Budget
from imprel.backends.core.errors import RunError, Stop
from imprel.backends.core.problem import Instance, Problem
from imprel.backends.core.streams import Stream
from imprel.compiler.arrays import Floats

# As a share of the spread of the values: a hundredth of the usual sampling error.
_TOLERANCE = 1e-4
# What a bisection leaves of an infinite end of a box.
INFINITE = 1e90


def unbounded(values: Floats) -> Floats:
    return np.where(np.abs(values) < INFINITE, values, np.copysign(np.inf, values))


class Values:
    """Evaluates one quantity to a small share of its spread, and charges for it."""

    def __init__(self, problem: Problem, stream: Stream) -> None:
        self.problem = problem
        self.witness: tuple[float, ...] | None = None
        self.accuracy = GUIDE
        parameters = (problem.model.parameters[index] for index in problem.searched)
        self.centre = problem.at([each.low / 2 + each.high / 2 for each in parameters])
        if problem.affords_checks and not problem.range.is_direct(self.centre.wide):
            normals = stream.branch("scale").generator().standard_normal((problem.dimension, 32))
            seen = np.concatenate(
                [self.centre.extremes(normals, end, GUIDE).attained for end in End]
            )
            seen = seen[np.abs(seen) < INFINITE]
            spread = float(np.subtract(*np.quantile(seen, [0.75, 0.25]))) if len(seen) else 0.0
            self.accuracy = Accuracy(1e-9 if spread else _TOLERANCE**2, _TOLERANCE * spread)

    def at(self, instance: Instance, normals: Floats, end: End, budget: Budget) -> Extremes:
        found = instance.charged(normals, end, self.accuracy, budget)
        self.witness = self.witness or found.witness
        return Extremes(unbounded(found.attained), unbounded(found.enclosing), found.undefined)

    def nothing_sampled(self, cause: Stop) -> RunError:
        return RunError(f"no sample of `{self.problem.quantity.name}` was drawn: {cause}")
