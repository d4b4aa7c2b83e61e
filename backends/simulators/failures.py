"""Why a run gave no value."""

import re
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from imprel.compiler.arrays import Flags, Floats
from imprel.compiler.data.runs import UNKNOWN
from imprel.compiler.externs import Extern

# An exception may quote a whole array, and each failed run's message is stored.
_MOST_ERROR_CHARACTERS = 2000
_TIMED_OUT = "timed out"
# What a function written for arrays raises when it is given single numbers.
_TYPE_ERRORS = (TypeError, AttributeError, IndexError)
_TOGETHER = re.compile(r" \(in one call of [\d,]+ points\)")
# A shell exits with these for a timeout, a missing program or a signal, and Windows with a long
# code for a crash.
_STOPPED = r"(12[4-9]|1[3-5]\d|\d{10})\b"
# The failures that do not show that a solver diverged. They are told by how their messages start,
# since that is all that journals and tables of runs keep.
_UNKNOWN = re.compile(
    "|".join(
        (
            # The run was cut short.
            _TIMED_OUT,
            UNKNOWN,
            "its process ",
            "the program was killed",
            f"the program ended with exit code {_STOPPED}",
            r"(MemoryError|TimeoutError|TimeoutExpired|BrokenProcessPool)\b",
            f"CalledProcessError: .* (died with |exit status {_STOPPED})",
            # The run was never made, since a value did not fit its template.
            r" *\S+ is too wide for `",
            r"`\{\{.* is undefined or infinite",
            # The run gave something that could not be read with certainty.
            "returned (?!None,).*, which is not a number",
            r"(for `[^`]*`, )?(\d+ tables could have|\d+ rows of the table start with"
            r"|the table has no column|no line above the table heads|the output holds too many"
            r"|['\"].*(takes only the part|is not one number with a decimal point)"
            r"|there is no number .*?: '[-+]?\d*,\d)",
        )
    )
)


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
    def from_error(cls, error: BaseException, points: int) -> "Failure":
        note = f" (in one call of {points:,} points)" if points > 1 else ""
        cause = Cause.WRONG_TYPE if type(error) in _TYPE_ERRORS else Cause.OTHER
        cause = error.cause if isinstance(error, RunFailure) else cause
        return cls(describe_error(error) + note, cause)

    @classmethod
    def from_journal(cls, message: str) -> "Failure":
        """The journal stores only the message. A timeout is the one cause that a rerun acts on."""
        return cls(message, Cause.TIMEOUT if message.startswith(_TIMED_OUT) else Cause.OTHER)

    @property
    def is_unknown(self) -> bool:
        """Whether the run might have given a value. Otherwise it diverged, and has none."""
        return bool(_UNKNOWN.match(self.message) or _TOGETHER.search(self.message))

    def is_outdated(self, extern: Extern) -> bool:
        """A run is made again if its timeout has changed, or if it must now be judged alone."""
        if self.cause is Cause.TIMEOUT:
            return not self.message.startswith(self.timeout(extern.timeout).message)
        return extern.has_statuses and bool(_TOGETHER.search(self.message))


NOT_A_NUMBER = Failure("returned NaN")


class RunFailure(Exception):
    """One run of an outside program gave no value."""

    def __init__(self, message: str, cause: Cause = Cause.OTHER) -> None:
        super().__init__(message)
        self.cause = cause


def with_statuses(extern: Extern, values: Floats, unknown: Flags) -> Floats:
    """The outputs of some runs, followed by their statuses if the model asks for those."""
    if not extern.has_statuses:
        return values
    missing = np.where(unknown, np.nan, 0.0)[:, None]
    return np.hstack([values, np.where(np.isnan(values), missing, 1.0)])


def describe_error(error: BaseException) -> str:
    text = str(error) if isinstance(error, RunFailure) else f"{type(error).__name__}: {error}"
    printable = "".join(
        each if each.isprintable() else " " for each in text[:_MOST_ERROR_CHARACTERS]
    )
    return printable.removesuffix(": ")
