"""Local processes for runs. One that crashes or hangs costs that run alone.

No library pool does this. loky, like the standard library, has no timeout for a task, and fails
every run in flight when one worker dies. Pebble 5.2 isolates crashes, but its timeout leaves the
worker's programs running, it never reports a run that exits with code 0, and unless it forks it
runs the caller's script again. In both, a busy worker outlives a parent killed by SIGKILL, and a
task reports only once, so a batch of quick runs would be lost with the one that crashes.
"""

import math
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from imprel.backends.core.budget import Deadline, OutOfBudgetError
from imprel.backends.core.cluster import environment_for_runs
from imprel.backends.core.errors import RunError
from imprel.backends.core.parallel import POLL_SECONDS
from imprel.backends.simulators.failures import Cause, Failure
from imprel.backends.simulators.processes import describe_exit, kill_tree
from imprel.backends.simulators.simulator import Outcome, Simulator
from imprel.backends.simulators.worker import READY
from imprel.compiler.arrays import Floats
from imprel.compiler.externs import Command

# Quick runs go out in tasks of about this long, so that sending them costs little.
_TASK_SECONDS = 0.05
# Time for a worker to kill its program and remove its folder, before it is itself killed.
_GRACE_SECONDS = 2.0
# Unlike multiprocessing, this does not run the caller's script again.
_START = (
    "import sys; sys.path[:] = sys.argv[1:]; "
    "from imprel.backends.simulators.worker import main; main()"
)


class TaskSizer:
    """Chooses how many rows go in one task."""

    def __init__(self, vectorised: bool) -> None:
        self._vectorised = vectorised
        self._runs, self._seconds = 0, 0.0

    def note(self, outcome: Outcome) -> None:
        self._runs += len(outcome.values)
        self._seconds += outcome.seconds

    def size(self, rows: int, workers: int) -> int:
        share = math.ceil(rows / workers)
        if self._vectorised:
            return share
        fitting = _TASK_SECONDS * self._runs / max(self._seconds, 1e-9)
        return max(int(min(fitting, share, self._runs)), 1)


class _Worker:
    def __init__(self, payload: bytes, messages: "queue.SimpleQueue[tuple[_Worker, Any]]") -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-c", _START, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
            env=environment_for_runs(),
        )
        self.ready = False
        # The rows that it has yet to report, and when it began the first of them.
        self.owed = range(0)
        self.since = 0.0
        threading.Thread(target=self._listen, args=(messages,), daemon=True).start()
        self.send(payload)

    def send(self, message: object) -> None:
        assert self.process.stdin
        # If it has died, its listener says so.
        with suppress(OSError):
            pickle.dump(message, self.process.stdin)
            self.process.stdin.flush()

    def _listen(self, messages: "queue.SimpleQueue[tuple[_Worker, Any]]") -> None:
        assert self.process.stdout
        with self.process.stdout, suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                messages.put((self, pickle.load(self.process.stdout)))
        messages.put((self, None))

    def dismiss(self) -> None:
        """Closing its input tells the worker to kill its program, clean up and exit."""
        assert self.process.stdin
        with suppress(OSError):
            self.process.stdin.close()

    def end(self) -> int:
        self.dismiss()
        if self.ready:
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(_GRACE_SECONDS)
        kill_tree(self.process)
        return self.process.wait()


class Pool:
    def __init__(self, simulator: Simulator, payload: bytes, size: int) -> None:
        extern = self._extern = simulator.extern
        self._payload = payload
        self._size = size
        # An outside program is timed by `run_command`, which need not kill the worker.
        self._timeout = None if isinstance(extern.provider, Command) else extern.timeout
        self._sizer = TaskSizer(extern.vectorised)
        self._workers: list[_Worker] = []
        self._messages: queue.SimpleQueue[tuple[_Worker, Any]] = queue.SimpleQueue()

    def run(self, rows: Floats, deadline: Deadline) -> Iterator[Outcome]:
        """Outcomes in the order in which they finish."""
        waiting = deque([range(len(rows))])
        try:
            while waiting or any(worker.owed for worker in self._workers):
                if self._messages.empty():
                    if deadline.passed:
                        raise OutOfBudgetError
                    yield from self._end_the_late(waiting)
                if not deadline.passed:
                    self._hand_out(rows, waiting)
                with suppress(queue.Empty):
                    yield from self._receive(*self._messages.get(timeout=POLL_SECONDS), waiting)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        workers, self._workers = self._workers, []
        for worker in workers:
            worker.dismiss()
        for worker in workers:
            worker.end()

    def _hand_out(self, rows: Floats, waiting: deque[range]) -> None:
        while waiting and len(self._workers) < min(self._size, len(rows)):
            self._workers.append(_Worker(self._payload, self._messages))
        for worker in self._workers:
            if waiting and worker.ready and not worker.owed:
                left, size = waiting.popleft(), self._sizer.size(len(rows), self._size)
                task = worker.owed = left[:size]
                if left[size:]:
                    waiting.appendleft(left[size:])
                worker.send((rows[task.start : task.stop], task.start))
                worker.since = time.monotonic()

    def _receive(self, worker: _Worker, message: Any, waiting: deque[range]) -> Iterator[Outcome]:
        if worker not in self._workers:
            return
        if isinstance(message, RunError):
            raise message
        if message is None:
            ending = describe_exit(worker.end())
            if not worker.ready:
                raise RunError(f"a worker {ending} while it loaded `{self._extern.name}`")
            yield from self._drop(worker, Failure(f"its process {ending}", Cause.KILLED), waiting)
        elif isinstance(message, Outcome):
            worker.owed, worker.since = worker.owed[len(message.values) :], time.monotonic()
            self._sizer.note(message)
            yield message
        else:
            worker.ready = message == READY

    def _end_the_late(self, waiting: deque[range]) -> Iterator[Outcome]:
        for worker in list(self._workers):
            if self._timeout and worker.owed and time.monotonic() - worker.since > self._timeout:
                kill_tree(worker.process)
                worker.end()
                yield from self._drop(worker, Failure.timeout(self._timeout), waiting)

    def _drop(self, worker: _Worker, failure: Failure, waiting: deque[range]) -> Iterator[Outcome]:
        """The run in hand has failed. The rest of its task goes to another worker."""
        self._workers.remove(worker)
        lost = worker.owed if self._extern.vectorised else worker.owed[:1]
        if worker.owed[len(lost) :]:
            waiting.appendleft(worker.owed[len(lost) :])
        if lost:
            seconds = time.monotonic() - worker.since
            yield Outcome.lost(self._extern, lost.start, len(lost), failure, seconds)
