"""A probability given observations, from enclosures of both parts of its ratio A/(A + B)."""

import math
from collections.abc import Callable, Sequence
from functools import cache

from imprel.backends.core.errors import NothingFits
from imprel.backends.core.estimate import IMPOSSIBLE, NOTHING
from imprel.backends.core.problem import Side
from imprel.backends.engines.base.enclosure import Enclosure
from imprel.backends.engines.certified.enclosures.base import Halt
from imprel.compiler.arrays import Ends

# Three operations round in a ratio.
_OUTWARD = 1e-15
# Beside less weight than this, a part that is too small to enclose may still be much of the ratio.
_FAINT = IMPOSSIBLE / NOTHING


class Ratio(Enclosure):
    """Values of the parameters at which nothing fits count as if they narrowed the bound most."""

    method = "a ratio of the enclosures of its two parts"

    def __init__(
        self,
        failing: Enclosure,
        safe: Enclosure,
        unweighed: Callable[[], Enclosure] | None,
        not_found: NothingFits | None,
    ) -> None:
        """`unweighed` encloses the part that is taken at its greatest, without the readings.

        `not_found` is raised if nothing fits. It is given where there is one distribution alone.
        """
        super().__init__(failing.side)
        self._parts, self._not_found = (failing, safe), not_found
        self._widening, self._against = self._parts[:: self.side.end]
        self._unweighed = unweighed and cache(unweighed)

    @property
    def inner(self) -> Sequence[Enclosure]:
        return self._parts

    def _step(self) -> None:
        if self._widening.high < IMPOSSIBLE:
            self._settle()
            return
        running = [each for each in self._parts if not each.halt]
        doubts = {each: _doubt(each) for each in self._parts}
        if not running or sum(map(doubts.__getitem__, running)) < 0.05 * sum(doubts.values()):
            self.halt = max(self._parts, key=doubts.__getitem__).halt or Halt.ROUNDING
            return
        # While both are vague they take turns, or one that is nothing would take all the work.
        max(running, key=lambda each: (min(doubts[each], 5.0), -each.steps)).step()
        self.narrow(*_ratio(*((each.low, each.high) for each in self._parts)))

    def _settle(self) -> None:
        """Once one part is nothing. The readings may only have made it too small to enclose."""
        against = self._against
        if against.low < _FAINT and (self._unweighed or self._not_found):
            if against.high >= _FAINT and not against.halt:
                against.step()
                return
            if self._not_found:
                raise self._not_found
            assert self._unweighed
            if (plain := self._unweighed()).high >= IMPOSSIBLE:
                if plain.low or plain.halt:
                    self.halt = Halt.FAINT
                else:
                    plain.step()
                return
        self.low = self.high = float(self.side is Side.LOWER)
        self.halt = Halt.ROUNDING


def _doubt(part: Enclosure) -> float:
    """As a logarithm."""
    return math.log(max(part.high, 1e-300)) - math.log(max(part.low, 1e-320))


def _ratio(failing: Ends, safe: Ends) -> Ends:
    (least, most), (fewest, greatest) = failing, safe
    low = least / (least + greatest) * (1 - _OUTWARD) if least > 0 else 0.0
    return low, min(most / (most + fewest) * (1 + _OUTWARD), 1.0) if fewest > 0 else 1.0
