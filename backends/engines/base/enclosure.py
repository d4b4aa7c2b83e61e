"""An interval that holds a bound, and that can be narrowed step by step."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from imprel.backends.core.errors import Shortfall
from imprel.backends.core.problem import Side
from imprel.compiler.arrays import Ends

# Covers the rounding where probabilities are added or multiplied.
ROUNDING = 1e-12


class Enclosure(ABC):
    """Holds one bound at all times, also if a step is cut short.

    Over ranges of parameters, only its outer end is sure: the high end for the upper bound.
    """

    def __init__(self, side: Side, limits: Ends = (0.0, 1.0)) -> None:
        """The `limits` are what is known from the start."""
        self.side = side
        self.low, self.high = limits
        self.steps = 0
        # The values of the parameters that are proved to be worst at an end.
        self.pinned: dict[int, float] = {}
        # Why no step can narrow it further, once that is so.
        self.halt: Shortfall | None = None

    @abstractmethod
    def _step(self) -> None: ...

    @property
    @abstractmethod
    def method(self) -> str:
        """How it is found, as a phrase."""

    @property
    def inner(self) -> Sequence["Enclosure"]:
        """Those that its ends now rest on."""
        return ()

    @property
    def attained(self) -> dict[int, float]:
        """Values of its parameters at which the probability is within it."""
        return self.pinned | {i: x for each in self.inner for i, x in each.attained.items()}

    @property
    def width(self) -> float:
        return self.high - self.low

    def step(self) -> None:
        self._step()
        self.steps += 1

    def walk(self) -> Iterator["Enclosure"]:
        yield self
        for each in self.inner:
            yield from each.walk()

    def narrow(self, low: float, high: float) -> None:
        self.low, self.high = max(self.low, float(low)), min(self.high, float(high))
        if self.low > self.high:
            self.low = self.high = self.high if self.side is Side.UPPER else self.low
