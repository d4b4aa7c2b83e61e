"""The enclosure of a system, from those of its independent parts."""

from collections.abc import Sequence

import numpy as np

from imprel.backends.core.errors import Reason
from imprel.backends.engines.base.enclosure import ROUNDING, Enclosure
from imprel.backends.structure.decomposition import Decomposition
from imprel.compiler.arrays import Floats


class _Halt(Reason):
    ROUNDING = "what is left in doubt is at the level of rounding"


class Independent(Enclosure):
    def __init__(self, whole: Decomposition, parts: Sequence[Enclosure]) -> None:
        super().__init__(parts[0].side)
        self._gate, self._parts, self._twins = whole.gate, parts, whole.twins
        self._copies = [len(each) for each in whole.twins]
        self._in_series = max(whole.gate.leverages().values()) == 1

    @property
    def inner(self) -> Sequence[Enclosure]:
        return self._parts

    @property
    def attained(self) -> dict[int, float]:
        found = dict(self.pinned)
        for part, twins in zip(self._parts, self._twins, strict=True):
            own = part.attained
            for twin in twins:
                pairs = zip(twins[0].shape.parameters, twin.shape.parameters, strict=True)
                found |= {new: own[old] for old, new in pairs if old in own}
        return found

    @property
    def method(self) -> str:
        highs = np.array([each.high for each in self._parts])
        chief = self._parts[int(self._effects(highs, 0 * highs).argmax())]
        return f"{self._gate.description}; the chief one by {chief.method}"

    def _step(self) -> None:
        lows, highs = np.array([(each.low, each.high) for each in self._parts]).T
        effects = self._effects(highs, lows)
        # While some parts are still unknown, they can hide the effect of all the others.
        waiting = [each for each in self._parts if not each.steps]
        running = np.array([not each.halt for each in self._parts])
        if not waiting and (effects @ running <= 0.05 * effects.sum()):
            self.halt = self._parts[int((effects * ~running).argmax())].halt or _Halt.ROUNDING
            return
        (waiting[0] if waiting else self._parts[int((effects * running).argmax())]).step()
        self.combine()

    def combine(self) -> None:
        """Takes in what its parts have shown so far."""
        ends = np.array([(each.low, each.high) for each in self._parts])
        low, high = self._gate.chance(ends)
        margin = ROUNDING * sum(self._copies)
        self.narrow(low * (1 - margin), high * (1 + margin) + 1e-300 * bool(ends[:, 1].any()))

    def _effects(self, base: Floats, moved: Floats) -> Floats:
        """Of moving one part at a time. In series they are as good as added."""
        if self._in_series:
            return (base - moved) * self._copies
        least = 1e-6 * self._gate.chance(base) * (base - moved)
        return np.maximum(self._gate.effects(base, moved), least)
