"""Starts outside programs, takes in what they print, and ends them with all that they started."""

import os
import re
import secrets
import shutil
import signal
import subprocess
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import IO

_PIPE_BYTES = 2**16
# The command interpreter of Windows acts on these even between quotation marks.
_UNQUOTABLE = re.compile(r'["%\r\n]')
_NEEDS_NO_QUOTES = re.compile(r"[\w#$*+\-./:?@\\]+")


def invocation(words: Sequence[str], windows: bool = os.name == "nt") -> list[str] | str:
    """What to start for these words.

    Windows finds a batch file such as `abaqus.bat` only by its whole name. It also runs one through
    its command interpreter, to which each word must stay plain text.
    """
    found = shutil.which(words[0])
    words = [os.path.abspath(found) if found else words[0], *words[1:]]
    if not (windows and words[0].lower().endswith((".bat", ".cmd"))):
        return list(words)
    quoted = []
    for word in words:
        if character := _UNQUOTABLE.search(word):
            raise ValueError(f"a batch file cannot be given the {character[0]!r} in {word!r}")
        # A backslash before the closing mark would escape it for the program within.
        doubled = re.sub(r"(\\+)$", r"\1\1", word)
        quoted.append(word if _NEEDS_NO_QUOTES.fullmatch(word) else f'"{doubled}"')
    return f'"{os.environ.get("COMSPEC", "cmd.exe")}" /d /v:off /s /c "{" ".join(quoted)}"'


@contextmanager
def pipe_into(file: IO[bytes]) -> Iterator[int]:
    """Gives a pipe whose content goes into the file. It raises OSError if any of that is lost.

    A program that printed straight into the file would seldom notice a full disk.
    """
    # A service that the program started may hold the pipe open for ever, so a mark ends it.
    mark, (reading, writing) = secrets.token_bytes(16), os.pipe()

    def copy() -> None:
        with open(reading, "rb", buffering=0) as pipe:
            pending = b""
            while mark not in pending:
                file.write(pending[: -len(mark)])
                pending = pending[-len(mark) :] + pipe.read(_PIPE_BYTES)
            file.write(pending.partition(mark)[0])
            file.flush()

    with ThreadPoolExecutor(1) as thread:
        copying = thread.submit(copy)
        try:
            yield writing
        finally:
            while not copying.done():
                # The program may have made the pipe non-blocking, or the copying has just failed.
                with suppress(OSError):
                    os.write(writing, mark)
                    break
            os.close(writing)
            copying.result()


def kill_tree(process: subprocess.Popen[bytes] | None = None) -> None:
    """Ends a process that leads its own group, or else this one, and all that it started.

    The tree has those that left the group, as under MPI, and the group those whose parent is gone.
    """
    leader = process.pid if process else os.getpid()
    family = []
    # Once a process has been waited for, its number may be another's.
    if process is None or process.returncode is None:
        import psutil

        with suppress(psutil.Error):
            family = psutil.Process(leader).children(recursive=True)
    if process:
        process.kill()
    for member in family:
        with suppress(psutil.Error):
            member.kill()
    if hasattr(os, "killpg"):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)


def describe_exit(code: int) -> str:
    return f"was killed by signal {-code}" if code < 0 else f"ended with exit code {code}"
