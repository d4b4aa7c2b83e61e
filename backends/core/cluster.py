"""Reaches a Dask cluster, gives it the interface of a standard executor, and watches its health."""

import logging
import multiprocessing
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future, InvalidStateError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from imprel.backends.core.errors import RunError, UsageError
from imprel.backends.core.settings import Settings

Outcome = TypeVar("Outcome")

# A scheduler that is up answers at once, and a busy one within a few seconds.
_SECONDS_TO_CONNECT, _SECONDS_OF_SILENCE = 10.0, 20.0
# Enough for a worker to start or restart. One in a batch queue needs the option `wait`.
_SECONDS_FOR_A_WORKER = 20.0
_SECONDS_BETWEEN_PROBES, _SECONDS_BETWEEN_LOOKS = 0.25, 0.005
# Dask gives a task up once four of its workers have died. It is sent this many times in all.
_MOST_SENDINGS = 2


@dataclass
class _Task:
    work: bytes
    remote: Any = None
    sendings: int = 0


def _opener() -> Callable[[bytes], tuple[str, bytes]]:
    """Defined in here, it travels by value, so that Dask itself never has to import imprel.

    A worker that cannot unpickle its task drops the message, and the task is never heard of again.
    """

    def imprel_task(work: bytes) -> tuple[str, bytes]:
        import pickle
        import socket

        try:
            function = pickle.loads(work)
        except Exception as error:
            return f"{socket.gethostname()} cannot load it ({type(error).__name__}: {error})", b""
        try:
            return "", pickle.dumps((function(), None))
        except Exception as error:
            return "", pickle.dumps((None, error))

    return imprel_task


class ClusterExecutor(Executor):
    """Dask's own executor waits for ever, and takes a worker's death for the task's error.

    Any call to a client can block, so threads make them, and `check` reads what they last saw.
    """

    def __init__(self, client: Any, wait: float | None, placement: dict[str, Any]) -> None:
        self._client = client
        self._placement = placement | {"pure": False}
        self._wait = wait or _SECONDS_FOR_A_WORKER
        self._address = client.scheduler.address if client.scheduler else "its address"
        self._tasks: dict[Future[Any], _Task] = {}
        self._answered = self._staffed = time.monotonic()
        self._ever_staffed = False
        self._ended = threading.Event()
        self._collector = threading.Thread(target=self._collect, daemon=True)
        self._collector.start()
        threading.Thread(target=self._probe, daemon=True).start()

    def submit(self, fn: Callable[..., Outcome], /, *args: Any, **kwargs: Any) -> Future[Outcome]:
        import cloudpickle

        local: Future[Outcome] = Future()
        self._tasks[local] = _Task(cloudpickle.dumps(partial(fn, *args, **kwargs)))
        return local

    def check(self, out_of_time: bool) -> None:
        """Raises if waiting is in vain."""
        now = time.monotonic()
        if self._client.status != "running" or now - self._answered > _SECONDS_OF_SILENCE:
            raise self._lost()
        if self._answered - self._staffed > self._wait or (out_of_time and not self._ever_staffed):
            raise RunError(
                f"the Dask scheduler at {self._address} has no workers, and none came in "
                f"{now - self._staffed:.0f} s; start some, or allow for a queue with `wait`"
            )

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Dask then marks the tasks under way as cancelled, which `abandonment` sees."""
        self._ended.set()
        self._collector.join(1.0)
        for task in list(self._tasks.values()):
            _release(task)

    def _lost(self) -> RunError:
        return RunError(f"the connection to the Dask scheduler at {self._address} was lost")

    def _probe(self) -> None:
        while not self._ended.is_set():
            with suppress(Exception):
                workers, now = self._client.nthreads(), time.monotonic()
                if workers:
                    self._staffed, self._ever_staffed = now, True
                self._answered = now
            self._ended.wait(_SECONDS_BETWEEN_PROBES)

    def _collect(self) -> None:
        while not self._ended.wait(_SECONDS_BETWEEN_LOOKS):
            for local, task in self._tasks.copy().items():
                # The caller may cancel `local` at any moment.
                with suppress(InvalidStateError):
                    try:
                        self._advance(local, task)
                    except (Exception, CancelledError) as error:
                        local.set_exception(self._explained(error))
                if local.done():
                    _release(self._tasks.pop(local))

    def _advance(self, local: Future[Any], task: _Task) -> None:
        from distributed import KilledWorker

        if local.cancelled():
            return
        if task.remote is None:
            task.remote = self._client.submit(_opener(), task.work, **self._placement)
            task.sendings += 1
        if not task.remote.done():
            return
        try:
            # Its worker may die just now, and the result is then computed again.
            unloadable, packed = task.remote.result(timeout=_SECONDS_OF_SILENCE)
        except TimeoutError:
            return
        except KilledWorker:
            # Dask blames every task that was on a dead worker, whichever of them killed it.
            if task.sendings == _MOST_SENDINGS:
                raise RunError(
                    "the Dask workers keep dying, for which no run is blamed; see their logs, and "
                    "their limits on memory and time"
                ) from None
            _release(task)
            return
        if unloadable:
            raise RunError(
                f"the work was sent to a Dask worker, but {unloadable}; every worker needs the "
                "same versions of Python and imprel as here"
            )
        outcome, error = pickle.loads(packed)
        if error is None:
            local.set_result(outcome)
        else:
            local.set_exception(error)

    def _explained(self, error: BaseException) -> RunError:
        if isinstance(error, RunError):
            return error
        if self._client.status != "running" or "scheduler" in str(getattr(error, "reason", "")):
            return self._lost()
        return RunError(f"Dask gave a task up: {type(error).__name__}: {error}")


def _release(task: _Task) -> None:
    remote, task.remote = task.remote, None
    if remote is not None:
        with suppress(Exception):
            remote.release()


def abandonment() -> Callable[[], bool]:
    """Within a task on Dask: tells whether its client has stopped, or is gone."""
    worker = sys.modules["distributed"].get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    return lambda: task.state == "cancelled" or worker.status.name in ("closing", "closed")


def environment_for_runs() -> dict[str, str]:
    """This process's environment, without the limit of one thread that Dask puts on a worker.

    Dask writes over the user's own values, also in the process that starts the worker. They are
    still in the environment with which that process began, unless Dask had changed that too.
    """
    environment, parent = dict(os.environ), multiprocessing.parent_process()
    if "distributed" not in sys.modules:
        return environment
    import dask
    import psutil

    configured = dask.config.get("distributed.nanny.pre-spawn-environ")
    imposed = {name: str(value) for name, value in configured.items()}
    # A process that has started no worker lacks some of these, and its limits are the user's.
    if parent is None and not imposed.keys() <= environment.keys():
        return environment
    original: dict[str, str] = {}
    with suppress(psutil.Error):
        original = psutil.Process(parent.pid if parent else None).environ()
    for name in imposed:
        if name.endswith("_NUM_THREADS") and environment.get(name) == "1":
            del environment[name]
            if name in original and not imposed.items() <= original.items():
                environment[name] = original[name]
    return environment


@contextmanager
def connected(settings: Settings) -> Iterator[Settings]:
    """The settings with a `ClusterExecutor`, if they give a Dask scheduler, client or executor."""
    given: Any = settings.executor
    placement: dict[str, Any] = {}
    with ExitStack() as stack:
        if settings.scheduler is not None:
            given = stack.enter_context(_client(settings.scheduler, settings.max_seconds))
        elif type(given).__module__ == "distributed.cfexecutor":
            given, placement = given._client, given._kwargs
        if hasattr(given, "get_executor"):
            executor = stack.enter_context(ClusterExecutor(given, settings.wait, placement))
            settings = replace(settings, executor=executor)
        yield settings


@contextmanager
def _client(address: str, seconds: float | None) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("`scheduler` needs Dask: install imprel with its extra `dask`") from None
    timeout = min(max(seconds or _SECONDS_TO_CONNECT, 1.0), _SECONDS_TO_CONNECT)
    # The client logs a traceback for each fault that is reported here in a sentence.
    logs = {each: each.level for each in map(logging.getLogger, ("distributed.client", "tornado"))}
    with ExitStack() as stack:
        for log, level in logs.items():
            log.setLevel(logging.CRITICAL + 1)
            stack.callback(log.setLevel, level)
        try:
            client = Client(address, timeout=timeout, set_as_default=False)
        except ValueError as error:
            raise UsageError(f"`{address}` is not the address of a scheduler: {error}") from None
        except (OSError, RuntimeError) as error:
            raise RunError(f"no Dask scheduler answers at {address}: {error}") from None
        try:
            yield client
        finally:
            with suppress(Exception):
                client.close(timeout=2)
