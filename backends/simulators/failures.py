"""Why a run gave no value."""

from enum import Enum, auto
from typing import NamedTuple

# An exception may quote a whole array, and each failed run's message is stored.
_MOST_ERROR_CHARACTERS = 2000
_TIMED_OUT = "timed out"
# What a function written for arrays raises when it is given single numbers.
_TYPE_ERRORS = (TypeError, AttributeError, IndexError)


class Cause(Enum):
    TIMEOUT = auto()
    WRONG_TYPE = auto()
    # By a signal, or by the end of its process.
    KILLED = auto()
    OTHER = auto()


class Failure(NamedTuple):
    message: str
    cause: Cause = Cause.OTHER

    @classmethod
    def timeout(cls, seconds: float | None) -> "Failure":
        return cls(f"{_TIMED_OUT} after {seconds or 0:g} s", Cause.TIMEOUT)

    @classmethod
    def from_error(cls, error: BaseException, note: str) -> "Failure":
        cause = Cause.WRONG_TYPE if type(error) in _TYPE_ERRORS else Cause.OTHER
        cause = error.cause if isinstance(error, RunFailure) else cause
        return cls(describe_error(error) + note, cause)

    @classmethod
    def from_journal(cls, message: str) -> "Failure":
        """The journal stores only the message. A timeout is the one cause that a rerun acts on."""
        return cls(message, Cause.TIMEOUT if message.startswith(_TIMED_OUT) else Cause.OTHER)

    def is_outdated(self, timeout: float | None) -> bool:
        """A run that timed out is made again if the timeout has since changed."""
        same = self.message.startswith(self.timeout(timeout).message)
        return self.cause is Cause.TIMEOUT and not same


NOT_A_NUMBER = Failure("returned NaN")


class RunFailure(Exception):
    """One run of an outside program gave no value."""

    def __init__(self, message: str, cause: Cause = Cause.OTHER) -> None:
        super().__init__(message)
        self.cause = cause


def describe_error(error: BaseException) -> str:
    text = str(error) if isinstance(error, RunFailure) else f"{type(error).__name__}: {error}"
    printable = "".join(
        each if each.isprintable() else " " for each in text[:_MOST_ERROR_CHARACTERS]
    )
    return printable.removesuffix(": ")
