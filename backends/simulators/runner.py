"""Gives the values of a problem's black boxes, within the budget of the work in hand."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import TypeAlias

import numpy as np

from imprel.backends.core.budget import Budget, OutOfBudgetError
from imprel.backends.core.problem import Problem
from imprel.backends.core.settings import Progress, Settings
from imprel.backends.ranges.black_box import BlackBoxRange
from imprel.backends.simulators.journal import Journal
from imprel.backends.simulators.ledger import Ledger, RunCache
from imprel.compiler.arrays import Floats
from imprel.compiler.externs import Extern

# The runs that one model keeps from question to question, by the name of the black box.
Memory: TypeAlias = dict[str, RunCache]

# With few distinct boxes, as from `evidence`, a sampler would never use up `max_calls`.
_MOST_REPEATS_IN_A_ROW = 5_000_000
# A small batch takes about as long as one of this many rows, and counts as that.
_LEAST_COST_OF_A_BATCH = 1000
_SECONDS_BETWEEN_REPORTS = 1.0


class Runner:
    def __init__(self, memory: Memory | None = None) -> None:
        self._memory = {} if memory is None else memory
        self._begin(Settings(seed=0), Budget())

    def _begin(self, settings: Settings, budget: Budget) -> None:
        self._settings = settings
        self._budget = budget
        self._repeats = 0
        self._reported = time.monotonic()
        self.ledgers: dict[str, Ledger] = {}
        # The names of all the functions in the journal.
        self.journalled: list[str] = []
        self._journal: Journal | None = None
        self._asker = ""

    @property
    def calls(self) -> int:
        """The distinct runs that have been asked for, whether they were made or recalled."""
        return sum(ledger.calls for ledger in self.ledgers.values())

    @contextmanager
    def working(
        self, externs: Sequence[Extern], settings: Settings, budget: Budget, asker: str = ""
    ) -> Iterator[None]:
        """Work on the quantity `asker`. However it ends, its runs are kept and its workers go."""
        self._begin(settings, budget)
        self._asker = asker
        with ExitStack() as stack:
            journal = None
            if settings.journal and externs:
                journal = stack.enter_context(closing(Journal(settings.journal)))
            for extern in externs:
                ledger = Ledger(extern, settings, journal, self._memory.get(extern.name))
                self.ledgers[extern.name] = ledger
                stack.callback(self._close, ledger)
            if journal:
                self._journal = journal
                journal.keep("seed", str(settings.seed))
                self.journalled = [each.name for each in journal.functions()]
            yield
            for ledger in self.ledgers.values():
                ledger.check_finished()

    def values(self, extern: Extern, rows: Floats) -> Floats:
        """The outputs for each row of arguments, followed by their statuses if it has those.

        No run is made with NaN or infinity, so nothing is known of such a row.
        """
        ledger, most, before = self._ledger(extern), self._settings.max_calls, self.calls
        usable = np.isfinite(rows).all(axis=1)
        values = np.full((len(rows), extern.width), np.nan)
        try:
            if most and self._repeats > _MOST_REPEATS_IN_A_ROW:
                raise OutOfBudgetError
            # Adding zero makes one point of -0.0 and 0.0.
            wanted, room = rows[usable] + 0.0, max((most or math.inf) - before, 0)
            values[usable] = ledger.values(wanted, room, self._budget.deadline, self._report)
        except OutOfBudgetError:
            self._budget.exhaust()
            raise OutOfBudgetError(self._budget.cause) from None
        repeats = self._repeats + max(len(rows), _LEAST_COST_OF_A_BATCH)
        self._repeats = repeats if self.calls == before else 0
        return values

    def seconds_a_run(self, measure: Callable[[], float]) -> float:
        """It is measured once, and kept so that later questions and a resumed study plan alike."""
        journal, name = self._journal, " ".join(["seconds", *sorted(self.ledgers)])
        caches = [each.known for each in self.ledgers.values()]
        known = [each.seconds for each in caches if each.seconds]
        if journal and (kept := journal.setting(name)):
            seconds = float(kept)
        else:
            seconds = max(known) if len(known) == len(caches) else measure()
            if journal:
                journal.keep(name, repr(seconds))
        for each in caches:
            each.seconds = seconds
        return seconds

    def known_runs(self, extern: Extern) -> tuple[Floats, Floats]:
        """The inputs and outputs of all its runs: asked for, in the journal, or in its table.

        The runs that were made for another quantity come too. Those of the same quantity do not,
        so that solving it again with another seed is a test of the first answer.
        """
        ledger = self._ledger(extern)
        others = ledger.earlier.askers - {self._asker} if ledger.earlier else None
        return ledger.adopt(from_memory=bool(others) or self._settings.pooled)

    def _ledger(self, extern: Extern) -> Ledger:
        if extern.name not in self.ledgers:
            self.ledgers[extern.name] = Ledger(extern, self._settings, None, None)
        return self.ledgers[extern.name]

    def _report(self) -> None:
        """A backend reports after each batch, and one batch of slow runs can take hours."""
        progress = self._settings.progress
        if progress and time.monotonic() - self._reported > _SECONDS_BETWEEN_REPORTS:
            self._reported = time.monotonic()
            progress(Progress(self.calls, None))

    def _close(self, ledger: Ledger) -> None:
        if known := ledger.close(self._asker):
            self._memory[ledger.extern.name] = known


def runner_of(problem: Problem) -> Runner:
    """Of a problem whose black boxes are truly run."""
    own = next(
        problem.about(x)
        for x in (problem.quantity.node, *problem.model.observed)
        if problem.about(x).externs
    ).range
    assert isinstance(own, BlackBoxRange) and isinstance(own.runner, Runner)
    return own.runner
