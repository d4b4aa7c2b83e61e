"""The one scan of the parameters. It is as fine as the cost of a point allows."""

from collections.abc import Callable
from dataclasses import dataclass

from imprel.backends.core.budget import Budget
from imprel.backends.core.estimate import Job
from imprel.backends.core.problem import Problem
from imprel.backends.numerics.pattern_search import Point, scan_points

# Half the points along one parameter.
_DENSITIES = (2, 4, 8, 16, 32, 64)
# A scan may take about half a second's batches of work, and this share of the calls that are left.
BATCHES_OF_A_SCAN, _SHARE_OF_CALLS = 1500, 0.1
# About what a search takes with its samples at full size. With fewer calls they shrink.
_CALLS_AT_FULL_EFFORT = 3_000_000


@dataclass(frozen=True)
class Allowance:
    """The boxes that a search may evaluate."""

    boxes: float

    @classmethod
    def of(cls, problem: Problem, job: Job) -> "Allowance":
        boxes = job.budget.room / problem.anywhere.calls_per_box
        if not problem.affords_checks and job.settings.samples:
            # Who asks for few samples of a black box does not expect millions of runs.
            boxes = min(boxes, 30 * job.settings.samples)
        return cls(boxes)

    def size(self, full: int) -> int:
        """Of a sample that would have so many points, if calls were no concern."""
        return max(int(full * min(self.boxes / _CALLS_AT_FULL_EFFORT, 1.0)), 32)


def scanned(
    evaluate: Callable[[Point], object],
    dimension: int,
    budget: Budget,
    room: float,
    share: float = 1.0,
) -> list[Point]:
    """The points of the unit cube that it tried. `evaluate` must remember its values."""
    batches, calls = budget.spent
    for density in _DENSITIES:
        for point in (points := scan_points(dimension, density)):
            evaluate(point)
        # The next has twice the points, and half of them are known.
        shares = (
            (budget.spent[0] - batches) / (share * BATCHES_OF_A_SCAN),
            (budget.spent[1] - calls) / max(_SHARE_OF_CALLS * room, 1),
        )
        if 2 * max(shares) > 1:
            break
    return points
