"""Branch and bound over parameters, best box first: for a guarantee, and for a search's outer side.

Over a box of parameters the envelopes of the laws give a value that the bound cannot pass, and any
one point of them gives a value that is attained.
"""

import heapq
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from imprel.backends.core.errors import Reason
from imprel.backends.core.problem import Side
from imprel.backends.engines.base.enclosure import Enclosure
from imprel.compiler.arrays import Ends

Ranges = Mapping[int, Ends]

# A box is not cut below this share of a parameter's range.
_NARROWEST = 1e-9
# The widest side of a box counts as so much gain, and is cut if no other promises more.
_FOR_WIDTH = 0.1


class _Halt(Reason):
    NARROWEST = "its boxes of parameters are as narrow as they can be"


@dataclass(order=True)
class _Entry:
    # Minus how far out its bound may lie, so that the furthest comes first.
    rank: float
    number: int
    ranges: Ranges = field(compare=False)
    enclosure: Enclosure = field(compare=False)


class Extreme(Enclosure):
    def __init__(
        self,
        whole: Ranges,
        enclose: Callable[[Ranges], Enclosure],
        side: Side,
        *,
        limits: Ends = (0.0, 1.0),
        start: tuple[Ranges, Enclosure] | None = None,
        gains: Callable[[Ranges], Mapping[int, float]] = lambda _: {},
    ) -> None:
        """`start` is the best point that is known. `gains` tells which parameter to cut."""
        super().__init__(side, limits)
        self._whole, self._enclose, self._gains = whole, enclose, gains
        self._sign = 1 if side is Side.UPPER else -1
        self._count = 0
        self._boxes: list[_Entry] = []
        self._points: list[_Entry] = []
        self._seen: set[tuple[Ends, ...]] = set()
        self._add(self._boxes, whole, -self._outer(self))
        if start:
            self._seen.add(tuple(start[0].values()))
            self._points.append(_Entry(-self._outer(start[1]), 0, *start))
        else:
            self._add_point(whole, -self._outer(self))
        self._best, self._is_started = self._points[0], bool(start)

    @property
    def inner(self) -> Sequence[Enclosure]:
        return [self._best.enclosure]

    @property
    def attained(self) -> dict[int, float]:
        return self.pinned | {index: low for index, (low, _) in self._best.ranges.items()}

    @property
    def method(self) -> str:
        boxes = f"branch and bound on {self._count - len(self._seen):,} boxes of parameters"
        return f"{boxes}; at the best point by {self._best.enclosure.method}"

    def _step(self) -> None:
        box, point = self._boxes[0], self._points[0]
        excess = self._reached(box.enclosure) + point.rank
        doubt = -box.rank - self._reached(box.enclosure)
        point_doubt = -point.rank - self._reached(self._best.enclosure)
        if self._is_started and not self.steps:
            self._refine(self._boxes)
        elif not point.enclosure.halt and (
            not point.enclosure.steps or 3 * point_doubt > self.width
        ):
            self._refine(self._points)
            if self._reached(point.enclosure) > self._reached(self._best.enclosure):
                self._best = point
        elif not box.enclosure.halt and (not box.enclosure.steps or doubt > excess):
            self._refine(self._boxes)
        elif point.enclosure.halt and point_doubt > 0.8 * self.width:
            self.halt = point.enclosure.halt
        else:
            self._split(box)
        ends = self._reached(self._best.enclosure), -self._boxes[0].rank
        self.narrow(*(self._sign * each for each in ends[:: self._sign]))

    def _reached(self, enclosure: Enclosure) -> float:
        """Its inner end, on a scale that rises outward."""
        return enclosure.low if self._sign > 0 else -enclosure.high

    def _outer(self, enclosure: Enclosure) -> float:
        return enclosure.high if self._sign > 0 else -enclosure.low

    def _refine(self, heap: list[_Entry]) -> None:
        entry = heap[0]
        entry.enclosure.step()
        entry.rank = max(entry.rank, -self._outer(entry.enclosure))
        heapq.heapreplace(heap, entry)

    def _split(self, box: _Entry) -> None:
        shares = {
            i: (b - a) / (self._whole[i][1] - self._whole[i][0]) for i, (a, b) in box.ranges.items()
        }
        gains, widest = self._gains(box.ranges), max(shares.values())
        index = max(shares, key=lambda i: gains.get(i, 0.0) + _FOR_WIDTH * shares[i] / widest)
        low, high = box.ranges[index]
        middle = low / 2 + high / 2
        if shares[index] < _NARROWEST or not low < middle < high:
            self.halt = box.enclosure.halt or _Halt.NARROWEST
            return
        heapq.heappop(self._boxes)
        self._add_point(box.ranges, box.rank)
        for ends in ((low, middle), (middle, high)):
            self._add(self._boxes, {**box.ranges, index: ends}, box.rank)

    def _add_point(self, ranges: Ranges, rank: float) -> None:
        """Its middle; or the one end of a range that it touches, since most extremes are there."""
        point = {}
        for index, ends in ranges.items():
            touched = set(ends) & set(self._whole[index])
            point[index] = (touched.pop() if len(touched) == 1 else ends[0] / 2 + ends[1] / 2,) * 2
        if (key := tuple(point.values())) not in self._seen:
            self._seen.add(key)
            self._add(self._points, point, rank)

    def _add(self, heap: list[_Entry], ranges: Ranges, rank: float) -> None:
        self._count += 1
        # Among equals the newest comes first, so that the search goes deep before it goes wide.
        heapq.heappush(heap, _Entry(rank, -self._count, ranges, self._enclose(ranges)))
