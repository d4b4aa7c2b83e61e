"""What certification has spent, in calls and in work."""

import math
from dataclasses import dataclass

from imprel.backends.core.budget import Budget, OutOfBudgetError

# The unit of work is about a microsecond. It is counted, not timed, so that results repeat.
SECOND = 1e6
# An operation on arrays of intervals costs this much to start, and this for each element.
_START, _ELEMENT = 35.0, 0.025


@dataclass
class Effort:
    budget: Budget
    # Of work. Past it the enclosures stop as they do at the end of the budget.
    allowance: float = math.inf
    work: float = 0.0
    calls: int = 0

    def spend(self, operations: float, length: int = 1, calls: int = 0) -> None:
        """Before the work is done, so that an error leaves every enclosure as it was."""
        self.budget.require(calls)
        work = self.work + operations * (_START + _ELEMENT * length)
        if work > self.allowance:
            raise OutOfBudgetError
        self.work = work
        if calls:
            self.calls += calls
            self.budget.charge(calls)
