"""The options shared by all backends, and the description of a backend's own."""

import math
import numbers
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from imprel.backends.core.errors import UsageError
from imprel.dsl.suggestions import did_you_mean

# Below what any input of a reliability model is known to, and reached in about a second.
DEFAULT_PRECISION = 0.01

# The name of a question, as a backend lists it: "solve", "mean", "cdf".
Question: TypeAlias = str


@dataclass(frozen=True)
class Option:
    """One option. Its value may come as text, from the command line."""

    name: str
    kind: type[bool] | type[int] | type[float] | type[str]
    summary: str
    default: Any = None
    choices: tuple[str, ...] = ()
    # Whole numbers may equal these; real numbers must lie strictly between.
    least: float = -math.inf
    most: float = math.inf
    # It bears on a probability of failure, and on no other question.
    solve_only: bool = False

    def read(self, given: object) -> Any:
        value = self._convert(given)
        if value is None:
            hint = did_you_mean(str(given), self.choices)
            message = f"`{self.name}` must be {self.expected}, not {given!r}"
            raise UsageError(f"{message}; {hint}" if hint else message)
        return value

    @property
    def expected(self) -> str:
        if self.kind is bool:
            return "true or false"
        if self.kind is str:
            return "one of " + ", ".join(self.choices) if self.choices else "text"
        words = ("at least", "at most") if self.kind is int else ("above", "below")
        ends = zip(words, (self.least, self.most), strict=True)
        limits = " and ".join(f"{word} {end:g}" for word, end in ends if math.isfinite(end))
        noun = "a whole number" if self.kind is int else "a number"
        return f"{noun}, {limits}" if limits else noun

    def _convert(self, given: object) -> Any:
        if self.kind is bool:
            return {"true": True, "false": False}.get(str(given).lower())
        if self.kind is str:
            fits = isinstance(given, str) and (given in self.choices or not self.choices)
            return given if fits else None
        number = _number(given)
        if number is None:
            return None
        if self.kind is int:
            return int(number) if number % 1 == 0 and self.least <= number <= self.most else None
        return float(number) if self.least < number < self.most else None


def _number(given: object) -> float | None:
    if isinstance(given, bool) or not isinstance(given, str | numbers.Real):
        return None
    # A seed may be too long for a float.
    if isinstance(given, numbers.Integral) or (isinstance(given, str) and given.isdecimal()):
        return int(given) if len(str(given)) < 100 else None
    try:
        number = float(given)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


WORKERS = Option("workers", int, "How many calls or chunks run at once.", least=1, most=1024)
SHARED_OPTIONS = (
    Option("seed", int, "Fixes the random numbers.", least=0),
    Option("precision", float, "Relative standard error on each bound.", least=0, most=1),
    Option("samples", int, "A fixed sample size.", least=1, most=1e15),
    Option("max_calls", int, "The most calls of the limit state.", least=1),
    Option("max_seconds", float, "The most time.", least=0),
    WORKERS,
    Option("relax", bool, "Replace parametric p-boxes by their envelopes."),
    Option("black_box", bool, "Treat the formula as a black box."),
)


BISECTIONS = Option(
    "bisections",
    int,
    "The most pieces that one box is cut into.",
    # Enough to settle the sign in all but the boxes that only just touch zero.
    default=1000,
    least=1,
    most=1e7,
)


@dataclass(frozen=True)
class Progress:
    calls: int
    # The share of the work that is done, where it can be told.
    done: float | None


@dataclass(frozen=True)
class Keeping:
    """Which of a program's working folders stay, and the folder that they are made in."""

    only_failed: bool
    folder: Path


@dataclass(frozen=True)
class Settings:
    """A run's options, already checked."""

    seed: int
    precision: float | None = None
    samples: int | None = None
    max_calls: int | None = None
    max_seconds: float | None = None
    workers: int | None = None
    relax: bool = False
    black_box: bool = False
    # The backend's own options, with defaults filled in.
    options: Mapping[str, Any] = field(default_factory=dict)
    executor: Executor | None = None
    # The address of a Dask scheduler, which gives the executor while the work lasts.
    scheduler: str | None = None
    # How long a cluster may be without a worker.
    wait: float | None = None
    journal: Path | None = None
    keeping: Keeping | None = None
    progress: Callable[[Progress], None] | None = None
    # Whether a surrogate learns from every run of the model so far, as the designs of one do.
    pooled: bool = False

    @property
    def target(self) -> float | None:
        """The relative standard error to stop at. None when only a sample size was asked for."""
        if self.precision is None and self.samples is None:
            return DEFAULT_PRECISION
        return self.precision

    @property
    def has_ceiling(self) -> bool:
        """Whether the work is limited even for a backend that takes no sample size."""
        return self.max_calls is not None or self.max_seconds is not None

    @property
    def has_budget(self) -> bool:
        return self.samples is not None or self.has_ceiling
