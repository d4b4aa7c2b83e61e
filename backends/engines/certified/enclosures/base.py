"""The ways in which an enclosure can come to a halt, and a race between enclosures."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from imprel.backends.core.errors import Reason
from imprel.backends.engines.base.enclosure import Enclosure
from imprel.backends.engines.certified.effort import Effort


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
