"""A process that makes runs for a pool, and ends with its parent however that ends."""

import os
import pickle
import queue
import sys
import threading
from contextlib import suppress
from typing import IO, Any

from imprel.backends.core.errors import RunError
from imprel.backends.simulators.command import abandon_commands
from imprel.backends.simulators.failures import describe_error
from imprel.backends.simulators.processes import kill_tree

READY = "ready"
# Once this is set, a program that dies was killed by us, and its run has not failed.
_ending = threading.Event()


def main() -> None:
    # The pipes are set aside, so that the function's own reading and printing cannot touch them.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, tasks), daemon=True).start()

    def send(message: object) -> None:
        try:
            pickle.dump(message, replies)
            replies.flush()
        except OSError:
            _end()

    try:
        simulator = pickle.loads(tasks.get())
        simulator.function  # noqa: B018 - an import is no part of the first run's time
        send(READY)
        while True:
            for outcome in simulator.run(*tasks.get()):
                sys.stdout.flush()
                if not _ending.is_set():
                    send(outcome)
    except Exception as error:
        known = isinstance(error, RunError)
        send(RunError(str(error) if known else f"a worker failed: {describe_error(error)}"))


def _listen(requests: IO[bytes], tasks: "queue.SimpleQueue[Any]") -> None:
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            tasks.put(pickle.load(requests))
    _end()


def _end() -> None:
    _ending.set()
    abandon_commands()
    kill_tree()
    os._exit(1)
