"""Systems: of independent parts exactly, and of overlapping modes by Ditlevsen's bounds."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from imprel.backends.core.problem import Side
from imprel.backends.engines.base.enclosure import Enclosure
from imprel.backends.engines.certified.enclosures.base import ROUNDING, Halt
from imprel.backends.structure.decomposition import Decomposition
from imprel.compiler.arrays import Floats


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
            self.halt = self._parts[int((effects * ~running).argmax())].halt or Halt.ROUNDING
            return
        (waiting[0] if waiting else self._parts[int((effects * running).argmax())]).step()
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


class Overlapping(Enclosure):
    """Modes in series, from the probabilities of single modes and of pairs (Ditlevsen, 1979)."""

    def __init__(
        self, modes: Sequence[Enclosure], pair: Callable[[int, int], Enclosure | None], side: Side
    ) -> None:
        super().__init__(side)
        self._modes, self._pair = modes, pair
        self._pairs: dict[tuple[int, int], Enclosure | None] = {}

    @property
    def method(self) -> str:
        return f"Ditlevsen's bounds on {len(self._modes)} modes"

    def _step(self) -> None:
        lows, highs = np.array([(each.low, each.high) for each in self._modes]).T
        least, most = _joint(highs, self._pairs)
        doubts = {each: each.width for each in self._modes if not each.halt}
        open_ = np.triu(most - least, 1)
        for (i, j), pair in self._pairs.items():
            open_[i, j] *= bool(pair and not pair.halt)
        i, j = map(int, np.unravel_index(open_.argmax(), open_.shape))
        if sum(doubts.values()) + open_.sum() <= 0.05 * self.width:
            self.halt = Halt.OVERLAP
        elif doubts and max(doubts.values()) >= open_[i, j]:
            max(doubts, key=doubts.__getitem__).step()
        elif (i, j) not in self._pairs:
            self._pairs[i, j] = self._pair(i, j)
        elif pair := self._pairs[i, j]:
            pair.step()
        lows, highs = np.array([(each.low, each.high) for each in self._modes]).T
        self.narrow(*_ditlevsen(lows, highs, *_joint(highs, self._pairs)))


def _joint(
    highs: Floats, pairs: Mapping[tuple[int, int], Enclosure | None]
) -> tuple[Floats, Floats]:
    most = np.minimum.outer(highs, highs)
    least = np.zeros_like(most)
    for (i, j), pair in pairs.items():
        if pair:
            most[i, j] = most[j, i] = min(most[i, j], pair.high)
            least[i, j] = least[j, i] = min(most[i, j], pair.low)
    return least, most


def _ditlevsen(lows: Floats, highs: Floats, least: Floats, most: Floats) -> tuple[float, float]:
    """With the likeliest mode first, each adds what it does not share with those before it."""
    order = np.argsort(-highs, kind="stable")
    least, most = (np.tril(each[np.ix_(order, order)], -1) for each in (least, most))
    low = np.maximum(lows[order] - most.sum(axis=1), 0).sum()
    high = (highs[order] - least.max(axis=1)).sum()
    margin = ROUNDING * len(lows) * highs.sum()
    return max(float(low - margin), float(lows.max())), float(high + margin)
