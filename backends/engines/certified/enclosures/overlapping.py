"""Encloses a series system of overlapping modes by Ditlevsen's bounds."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from imprel.backends.core.problem import Side
from imprel.backends.engines.base.enclosure import ROUNDING, Enclosure
from imprel.backends.engines.certified.enclosures.base import Halt
from imprel.compiler.arrays import Floats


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
