"""True values of a quantity at chosen points, for the backends that build a surrogate."""

import numpy as np

from imprel.backends.budget import Budget
from imprel.backends.problem import Problem
from imprel.backends.ranges.base import GUIDE, Boxes, End
from imprel.compiler.arrays import Floats


def run_points(problem: Problem, points: Floats, budget: Budget) -> Floats:
    """The quantity at each column, whose rows are the problem's inputs. NaN where undefined.

    A black box's runs of one batch go to the workers together, and through the journal.
    """
    count = points.shape[1]
    budget.require(count * problem.range.calls_per_box([False] * len(points)))
    found = problem.range.extremes(Boxes([(row, row) for row in points], count), End.LEAST, GUIDE)
    budget.charge(found.calls)
    undefined = np.zeros(count, dtype=bool) if found.undefined is None else found.undefined
    return np.where(undefined, np.nan, found.attained)
