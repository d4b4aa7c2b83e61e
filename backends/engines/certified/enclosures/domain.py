"""Allows for the outcomes in which the formula is undefined, or differs from its system."""

from collections.abc import Callable, Sequence

from imprel.backends.core.problem import Side
from imprel.backends.engines.base.enclosure import Enclosure
from imprel.backends.engines.certified.enclosures.base import Halt


class Widened(Enclosure):
    """Of a system of modes, which is the formula's event in all but the far tails."""

    def __init__(
        self, system: Enclosure, left_out: float, least: float, whole: Callable[[], Enclosure]
    ) -> None:
        """For when those tails matter, the formula as a `whole` leaves out only the `least`."""
        super().__init__(system.side)
        self._current, self._left_out, self._least, self._whole = system, left_out, least, whole

    @property
    def inner(self) -> Sequence[Enclosure]:
        return [self._current]

    @property
    def method(self) -> str:
        return self._current.method

    def _step(self) -> None:
        if self._current.width < self._left_out - self._least:
            self._current, self._left_out = self._whole(), self._least
        if self._current.halt or self._current.width < self._left_out / 20:
            self.halt = self._current.halt or Halt.UNDEFINED
            return
        self._current.step()
        self.narrow(self._current.low - self._left_out, self._current.high + self._left_out)


class WithUndefined(Enclosure):
    """Undefined outcomes count as failed in the upper bound, and as safe in the lower one."""

    def __init__(
        self, event: Enclosure, undefined: Enclosure, joint: Enclosure, exact: bool
    ) -> None:
        """Unless `exact`, `undefined` and `joint` also count some outcomes that are defined."""
        super().__init__(event.side)
        self._event, self.undefined, self._joint, self._exact = event, undefined, joint, exact

    @property
    def inner(self) -> Sequence[Enclosure]:
        return [self._joint if self._joint.width < self._apart else self._event]

    @property
    def method(self) -> str:
        return self.inner[0].method

    @property
    def _apart(self) -> float:
        return self._event.width + self.undefined.high

    def _step(self) -> None:
        event, undefined, joint = self._event, self.undefined, self._joint
        # Two parts that need not overlap are easier than their union, while one of them is small.
        chosen = undefined if undefined.high > event.width or not undefined.steps else event
        if chosen is undefined and (undefined.halt or undefined.low > undefined.width):
            chosen = joint
            if not self._exact and event.width > joint.width and not event.halt:
                chosen = event
        if chosen.halt or (joint.steps and 20 * joint.width + 20 * event.width < self.width):
            self.halt = chosen.halt or Halt.UNDEFINED
            return
        chosen.step()
        if self.side is Side.UPPER:
            self.narrow(event.low, min(event.high + undefined.high, joint.high))
        else:
            self.narrow(max(event.low - undefined.high, joint.low), event.high)
        if self._exact:
            self.narrow(joint.low, joint.high)
