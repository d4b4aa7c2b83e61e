"""Cells of the scores that an unknown copula joins, and the cost of each combination of them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from imprel.backends.core.boxes import SIGN, Accuracy, Boxes, End, take_side
from imprel.backends.core.budget import Budget
from imprel.backends.core.problem import Instance
from imprel.backends.engines.others import Sample
from imprel.backends.structure.cells import Axis, mass, place_within
from imprel.compiler.arrays import Floats, Indices, Intervals
from imprel.compiler.expressions.enclosure import point
from imprel.compiler.laws.base import RandomSet
from imprel.compiler.laws.numerics import LAST_SCORE

_CHUNK = 2**15
# Beyond this many, variables with no direction are tried together at the same place in their cells.
_MOST_CORNERS = 27


@dataclass(frozen=True)
class Partition:
    """The scores of one variable in a row of cells. Transport needs their product, not a tree."""

    law: RandomSet
    edges: Floats
    # 1 if the quantity never falls as the score rises, -1 if it never rises, and else 0.
    way: int = 0

    @classmethod
    def at(cls, law: RandomSet, inner: Floats, most: int, way: int = 0) -> "Partition":
        """With an edge at each jump of the law, unless there are more than `most`."""
        steps = (
            steps[np.abs(steps) < LAST_SCORE] if len(steps := law.steps()) <= most else np.zeros(0)
        )
        return cls(law, np.unique(np.concatenate([[-LAST_SCORE, LAST_SCORE], inner, steps])), way)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def masses(self) -> Floats:
        return np.maximum(mass(self.edges[:-1], self.edges[1:]), 1e-300)

    @cached_property
    def cuts(self) -> list[Intervals]:
        """Just inside the start of each cell, at its middle, and just inside its end."""
        start, stop = self.edges[:-1], self.edges[1:]
        inset = np.minimum(1e-11, (stop - start) / 4)
        return [self.law.cut(each) for each in (start + inset, start / 2 + stop / 2, stop - inset)]

    def cuts_at(self, shares: Floats) -> Intervals:
        """A row for each cell, and a column for each of these shares of its mass."""
        scores = place_within(self.edges[:-1, None], self.edges[1:, None], shares)
        low, high = self.law.cut(scores.ravel())
        first = low.reshape(scores.shape)
        return first, first if low is high else high.reshape(scores.shape)

    @cached_property
    def hull(self) -> Intervals:
        bottoms, tops = Axis(self.law).ends(self.edges[:-1], self.edges[1:])
        return bottoms[0], tops[1]

    def split(self, chosen: Indices) -> "Partition":
        axis, start, stop = Axis(self.law), self.edges[chosen], self.edges[chosen + 1]
        middles = axis.edges(start, stop, 2)[0, stop - start > 1e-9]
        return Partition(self.law, np.union1d(self.edges, middles), self.way)


@lru_cache(maxsize=8)
def _places(axes: int, samples: int) -> Floats:
    """For each axis, an even spread of shares in an order that no sample's own follows."""
    generator = np.random.default_rng(samples)
    return (np.array([generator.permutation(samples) for _ in range(axes)]) + 0.5) / samples


class Costs:
    """The chance that a box of the cell fails at one `end`, or else the mean of that end."""

    def __init__(
        self,
        instance: Instance,
        members: Sequence[int],
        end: End,
        accuracy: Accuracy,
        budget: Budget,
    ) -> None:
        self._instance, self._end, self._accuracy, self._budget = instance, end, accuracy, budget
        self._positions = [instance.problem.variables.index(each) for each in members]
        self.is_chance = accuracy is SIGN
        self.witness: tuple[float, ...] | None = None

    def variants(
        self, axes: Sequence[Partition], safe: bool, samples: int
    ) -> list[list[Intervals]]:
        """The safe side takes all of a cell. The attained side takes the mildest of some points.

        Where there are samples, each takes its own point along an axis that has no direction, so
        that their mean is the cell's. Such a side has a column for each sample.
        """
        if safe:
            return [[axis.hull for axis in axes]]
        if samples > 1:
            places = _places(len(axes), samples)
            return [
                [
                    axis.cuts[1 + axis.way * self._end] if axis.way else axis.cuts_at(own)
                    for axis, own in zip(axes, places, strict=True)
                ]
            ]
        choices = [[1 + axis.way * self._end] if axis.way else [0, 1, 2] for axis in axes]
        picks = list(itertools.product(*choices))
        if len(picks) > _MOST_CORNERS:
            picks = [tuple(each[at % len(each)] for each in choices) for at in range(3)]
        return [[axis.cuts[at] for axis, at in zip(axes, pick, strict=True)] for pick in picks]

    def _mildest(self, found: Sequence[Floats]) -> Floats:
        least = (self._end is End.LEAST) == self.is_chance
        return np.asarray(np.min(found, axis=0) if least else np.max(found, axis=0))

    def calls_for(self, axes: Sequence[Partition], samples: int) -> float:
        cells, pivot = math.prod(map(len, axes)), self._pivot(axes)
        share = 1 if pivot is None else (1 + math.log2(len(axes[pivot]))) / len(axes[pivot])
        return (
            cells
            * share
            * samples
            * (1 + (1 if samples > 1 else len(self.variants(axes, False, 1))))
        )

    def _pivot(self, axes: Sequence[Partition]) -> int | None:
        monotone = [at for at, axis in enumerate(axes) if axis.way and self.is_chance]
        return max(monotone, key=lambda at: len(axes[at]), default=None)

    def table(self, axes: Sequence[Partition], outside: Sample, safe: bool) -> Floats:
        shape, pivot = tuple(map(len, axes)), self._pivot(axes)
        if pivot is None:
            cells = np.indices(shape).reshape(len(shape), -1)
            return self.of_cells(axes, cells, outside, safe)[0].reshape(shape)
        variants = self.variants(axes, safe, len(outside.weights))
        return self._mildest(
            [self._by_halving(x, shape, pivot, axes[pivot].way, outside) for x in variants]
        )

    def of_cells(
        self,
        axes: Sequence[Partition],
        cells: Indices,
        outside: Sample,
        safe: bool,
        masses: Floats | None = None,
    ) -> tuple[Floats, Floats, float]:
        """Each cell's cost. With their masses, also each sample's cost and the undefined chance."""
        variants = self.variants(axes, safe, count := len(outside.weights))
        by_cell, by_sample, undefined = np.zeros(cells.shape[1]), np.zeros(count), 0.0
        for rows, own, drawn, sides in self._batches(cells, outside):
            found = [
                self._values(self._with(sides, each, own, drawn), len(drawn)) for each in variants
            ]
            values = self._mildest([each for each, _ in found]).reshape(-1, count)
            with np.errstate(invalid="ignore"):
                by_cell[rows] = values @ outside.weights
                if masses is not None:
                    by_sample += masses[rows] @ values
                    undefined += float(
                        masses[rows] @ found[0][1].reshape(-1, count) @ outside.weights
                    )
        return by_cell, by_sample, undefined

    def _batches(
        self, cells: Indices, outside: Sample
    ) -> Iterator[tuple[slice, Indices, Indices, list[Intervals]]]:
        """Every sample with each of some cells."""
        count, sides = len(outside.weights), self._instance.boxes(outside.normals).sides
        step = max(_CHUNK // count, 1)
        for start in range(0, cells.shape[1], step):
            own = cells[:, start : start + step]
            drawn = np.tile(np.arange(count), own.shape[1])
            taken = [take_side(each, drawn) for each in sides]
            yield slice(start, start + step), np.repeat(own, count, axis=1), drawn, taken

    def _with(
        self, sides: list[Intervals], variant: Sequence[Intervals], cells: Indices, drawn: Indices
    ) -> list[Intervals]:
        found = list(sides)
        for position, side, row in zip(self._positions, variant, cells, strict=True):
            low, high = self._pinned(position, side)
            places = (row, drawn) if low.ndim > 1 else row
            found[position] = point(low[places]) if low is high else (low[places], high[places])
        return found

    def _pinned(self, position: int, side: Intervals) -> Intervals:
        way = self._instance.problem.range.directions[position]
        return (side[way != self._end],) * 2 if way else side

    def _values(self, sides: list[Intervals], count: int) -> tuple[Floats, Floats]:
        self._budget.require(0 if self._instance.problem.externs else count)
        found = self._instance.problem.range.extremes(
            Boxes(sides, count), self._end, self._accuracy
        )
        self._budget.charge(found.calls)
        self.witness = self.witness or found.witness
        values = (found.margin <= 0).astype(float) if self.is_chance else found.enclosing
        return values, np.zeros(count) if found.undefined is None else found.undefined.astype(float)

    def _by_halving(
        self,
        variant: Sequence[Intervals],
        shape: tuple[int, ...],
        pivot: int,
        way: int,
        outside: Sample,
    ) -> Floats:
        """Along a monotone axis the failing cells come first, so only their number is sought."""
        length, position = shape[pivot], self._positions[pivot]
        others = tuple(1 if at == pivot else each for at, each in enumerate(shape))
        cells = np.indices(others).reshape(len(shape), -1)
        side, table = self._pinned(position, variant[pivot]), np.zeros((cells.shape[1], length))
        for rows, own, drawn, sides in self._batches(cells, outside):
            sides, failing = (
                self._with(sides, variant, own, drawn),
                np.zeros(len(drawn), dtype=np.intp),
            )
            for power in reversed(range(length.bit_length())):
                trial = np.minimum(failing + 2**power, length)
                sides[position] = take_side(side, trial - 1 if way > 0 else length - trial)
                failing = np.where(self._values(sides, len(drawn))[0] > 0, trial, failing)
            count = len(drawn) // len(outside.weights)
            places = np.repeat(np.arange(count), len(outside.weights)) * (length + 1) + failing
            sums = np.bincount(places, outside.weights[drawn], count * (length + 1))
            table[rows] = np.cumsum(sums.reshape(count, -1)[:, :0:-1], axis=1)[:, ::-way]
        rest = [each for at, each in enumerate(shape) if at != pivot]
        return np.moveaxis(table.reshape(*rest, length), -1, pivot)
