"""The ways in which a run can fail, or fall short of what was asked.

Logic goes by the type of an error or the member of a `Reason`, never by its words.
"""

import enum
from dataclasses import dataclass
from typing import TypeAlias


class UsageError(ValueError):
    """An option is unknown, has a wrong value, or does not apply to this backend or model."""


class Refusal(UsageError):
    """A backend cannot take this model."""

    def __init__(self, message: str, reason: str = "") -> None:
        # Unpickling passes the message alone, hence the default.
        super().__init__(message)
        self.reason = reason


class RunError(RuntimeError):
    """The model and options were right, but the run could give no result."""


class NothingFits(RunError):
    """No outcome was found that fits the observations."""


class Unquantified(str):
    """Marks the wording of a reason for which what was left out is not in `ci`.

    A result with such a reason is not `proved`, and is no grounds for "met".
    """

    __slots__ = ()


class Reason(enum.Enum):
    """Each method lists its own reasons in a subclass, with their wording for values."""

    def __str__(self) -> str:
        return str(self.value)

    @property
    def unquantified(self) -> bool:
        return isinstance(self.value, Unquantified)

    def given(self, *particulars: object) -> "DetailedReason":
        """With what goes in the braces of its wording."""
        return DetailedReason(self, particulars)


@dataclass(frozen=True)
class DetailedReason:
    reason: Reason
    particulars: tuple[object, ...]

    def __str__(self) -> str:
        return str(self.reason).format(*self.particulars)

    @property
    def unquantified(self) -> bool:
        causes = (each for each in self.particulars if isinstance(each, Reason | DetailedReason))
        return self.reason.unquantified or any(each.unquantified for each in causes)


Shortfall: TypeAlias = Reason | DetailedReason


def gravest(*shortfalls: Shortfall | None) -> Shortfall | None:
    """The first, unless a later one is unquantified: no other reason may hide that."""
    return max(filter(None, shortfalls), key=lambda each: each.unquantified, default=None)


class Stop(Reason):
    """Which allowance ran out."""

    INTERRUPTED = "it was interrupted"
    TIME = "the time ran out (`max_seconds`)"
    CALLS = "the calls ran out (`max_calls`)"
    SAMPLES = "the samples ran out (`samples`)"
    BISECTIONS = "the bisections ran out, which widens it; raise the option `bisections`"
