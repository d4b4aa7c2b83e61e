"""An enclosure of a formula that stands for its range, where an outer bound will do.

Interval arithmetic is loose where a wide input is repeated. Each such stretch of the formula is
therefore enclosed on even slices of that input, which costs the same for every box.
"""

from collections.abc import Sequence

import numpy as np

from imprel.backends.ranges.bisection import finite
from imprel.compiler.arrays import Intervals
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.expressions.graph import Graph, NodeId, between
from imprel.compiler.expressions.structure import path_counts

# Along each wide input of a stretch, by how many it has.
_SLICES = {1: 12, 2: 5}


class Sliced:
    def __init__(
        self, graph: Graph, root: NodeId, inputs: Sequence[NodeId], wide: Sequence[int]
    ) -> None:
        """The inputs at the positions `wide` vary."""
        nodes = graph.nodes
        under = {inputs[at]: frozenset([at]) for at in wide}
        for node in between(nodes, inputs, [root]):
            if own := frozenset[int]().union(*(under.get(x, ()) for x in nodes[node].arguments)):
                under[node] = own
        self._stretches: list[tuple[Program, list[int]]] = []
        tops, waiting, seen = [], [root], set()
        while waiting:
            if (node := waiting.pop()) in seen or node not in under:
                continue
            seen.add(node)
            paths = path_counts(nodes, [node]) if len(under[node]) in _SLICES else {}
            if any(count > 1 and under.get(x) == under[node] for x, count in paths.items()):
                # A sum or a factor that only adds points to it need not be sliced too.
                while len(inner := [x for x in nodes[node].arguments if x in under]) == 1:
                    node = inner[0]
                tops.append(node)
                self._stretches.append((Program(nodes, inputs, [node]), sorted(under[node])))
            else:
                waiting += nodes[node].arguments
        self._rest = Program(nodes, [*inputs, *tops], [root])

    def enclose(self, sides: Sequence[Intervals]) -> Intervals:
        stretches = [_on_slices(program, own, sides) for program, own in self._stretches]
        return self._rest.enclose([*sides, *stretches])[0]


def _on_slices(program: Program, wide: Sequence[int], sides: Sequence[Intervals]) -> Intervals:
    count, sides = _SLICES[len(wide)], list(sides)
    pieces = np.indices((count,) * len(wide)).reshape(len(wide), -1, 1)
    for at, piece in zip(wide, pieces, strict=True):
        (first, last), (low, high) = sides[at], map(finite, sides[at])
        start, stop = (low + (piece + each) / count * (high - low) for each in (0, 1))
        sides[at] = np.where(piece == 0, first, start), np.where(piece == count - 1, last, stop)
    low, high = program.enclose(sides)[0]
    # A NaN in any slice stays, since the formula may be undefined there.
    ends = low.min(axis=0), high.max(axis=0)
    return (ends[0][0], ends[1][0]) if ends[0].size == ends[1].size == 1 else ends
