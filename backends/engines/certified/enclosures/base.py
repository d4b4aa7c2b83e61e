"""What every enclosure offers, and the ways in which one can come to a halt."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from imprel.backends.core.errors import Reason, Shortfall
from imprel.backends.core.problem import Side
from imprel.backends.engines.certified.effort import Effort

# Covers the rounding where probabilities are added or multiplied.
ROUNDING = 1e-12


class Halt(Reason):
    CELLS = "{} variables cannot be separated, and no more cells of them fit in memory"
    TABLES = "the tables of its distributions are as fine as they can be"
    PIECES = "a repeated imprecise input is cut into as many pieces as it can be"
    TOO_LARGE = "the formula is too large to enclose"
    REFUTED = "no form in which it could be enclosed agreed with its formula"
    ROUNDING = "what is left in doubt is at the level of rounding, or of a tie"
    FAINT = "for some of the allowed distributions, the readings are too improbable to enclose"
    OVERLAP = "its failure modes overlap too much"
    UNDEFINED = "it cannot be told how often the formula is undefined"


class Enclosure(ABC):
    """Holds one bound on the probability of an event at all times, also if a step is cut short.

    Over ranges of parameters, only its outer end is sure: the high end for the upper bound.
    """

    def __init__(self, side: Side) -> None:
        self.side = side
        self.low, self.high = 0.0, 1.0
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


class Race(Enclosure):
    """Several enclosures of one probability. The narrowest gets most of the work."""

    # Each of the others gets this much work for each unit that it gets.
    _OTHERS = 0.25

    def __init__(
        self, first: Enclosure, rivals: Callable[[], list[Enclosure]], effort: Effort
    ) -> None:
        """`rivals` is asked after each step, until it gives some."""
        super().__init__(first.side)
        self._rivals, self._more, self._effort = [first], rivals, effort
        self._work: dict[Enclosure, float] = defaultdict(float)

    @property
    def inner(self) -> Sequence[Enclosure]:
        return [min(self._rivals, key=lambda each: each.width)]

    @property
    def method(self) -> str:
        return self.inner[0].method

    def _step(self) -> None:
        (leader,), running = self.inner, [each for each in self._rivals if not each.halt]
        chosen = min(running, key=lambda x: self._work[x] * (self._OTHERS if x is leader else 1))
        before = self._effort.work
        chosen.step()
        self._work[chosen] += self._effort.work - before + 1
        self.narrow(chosen.low, chosen.high)
        if len(self._rivals) == 1:
            self._rivals += self._more()
        if all(each.halt for each in self._rivals):
            self.halt = self.inner[0].halt
