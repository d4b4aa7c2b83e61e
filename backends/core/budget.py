"""Limits on calls and time, and Ctrl-C, which all end a run in the same way."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from imprel.backends.core.errors import Stop
from imprel.backends.core.settings import Progress, Settings

# For a formula, when no budget is given: about as long as anyone waits at a prompt.
DEFAULT_SECONDS = 60.0


class OutOfBudgetError(Exception):
    """Raised instead of making calls that the budget does not allow."""

    def __init__(self, cause: Stop = Stop.TIME) -> None:
        super().__init__(cause)
        self.cause = cause


@dataclass
class _Interrupt:
    happened: bool = False


@dataclass(frozen=True)
class Deadline:
    """The part of a budget that a chunk can carry to a thread or to another machine."""

    at: float = math.inf
    interrupt: _Interrupt = field(default_factory=_Interrupt)

    @property
    def passed(self) -> bool:
        return self.interrupt.happened or time.time() >= self.at

    @classmethod
    def after(cls, seconds: float) -> "Deadline":
        return cls(time.time() + seconds)

    def __reduce__(self) -> tuple[Callable[[float], "Deadline"], tuple[float]]:
        """It travels as the time left, since the clocks of two machines differ."""
        return Deadline.after, (-math.inf if self.interrupt.happened else self.at - time.time(),)


class Budget:
    def __init__(
        self,
        calls: float = math.inf,
        deadline: Deadline | None = None,
        progress: Callable[[Progress], None] | None = None,
        parent: "Budget | None" = None,
    ) -> None:
        self.allowed = calls
        self.deadline = deadline or Deadline()
        self.calls = 0
        self._progress = progress
        self._parent = parent
        self._root: Budget = parent._root if parent else self
        self._batches = 0

    @classmethod
    def of(cls, settings: Settings, default_seconds: float) -> "Budget":
        seconds = settings.max_seconds or (math.inf if settings.has_budget else default_seconds)
        return cls(settings.max_calls or math.inf, Deadline.after(seconds), settings.progress)

    @property
    def room(self) -> float:
        """The calls that may still be made."""
        own = self.allowed - self.calls
        return min(own, self._parent.room) if self._parent else own

    @property
    def spent(self) -> tuple[int, int]:
        """The batches of work and the calls of the whole run. Unlike its time, they repeat."""
        return self._root._batches, self._root.calls

    @property
    def interrupted(self) -> bool:
        return self.deadline.interrupt.happened

    @property
    def cause(self) -> Stop:
        """Why this stage could not go on. The run as a whole may still have time and calls."""
        if self.interrupted:
            return Stop.INTERRUPTED
        return Stop.TIME if self.deadline.passed else Stop.CALLS

    def share(self, fraction: float) -> "Budget":
        """A budget for one stage, with this fraction of the calls that are left.

        It gets more of the time, since stages nest, and most of them end long before their share.
        """
        now = time.time()
        seconds = math.sqrt(fraction) * (self.deadline.at - now)
        deadline = Deadline(now + seconds, self.deadline.interrupt)
        return Budget(fraction * self.room, deadline, parent=self)

    def require(self, calls: int) -> None:
        """Asked before each batch of work."""
        self._root._batches += 1
        if calls > self.room or self.deadline.passed:
            raise OutOfBudgetError(self.cause)

    def exhaust(self) -> None:
        """Leave no room, so that a loop which goes on while there is some comes to an end."""
        self.allowed = self.calls

    def charge(self, calls: int, done: float | None = None) -> None:
        self.calls += calls
        if self._parent:
            self._parent.charge(calls, done)
        elif self._progress:
            self._progress(Progress(self.calls, done))

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
        """Let a first Ctrl-C end the budget. A second raises KeyboardInterrupt as usual."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        owner = os.getpid()

        def interrupt(*_: object) -> None:
            if os.getpid() != owner:
                # A process pool forks, and its workers inherit this handler.
                raise KeyboardInterrupt
            self.deadline.interrupt.happened = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
