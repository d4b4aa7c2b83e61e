"""Branch and bound in probability space: cuts it into cells, and drops those where nothing fails.

No region can be missed, however small, since a cell is dropped only on a proof. Many pavings,
one for each `owner`, are refined at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from imprel.backends.structure.cells import (
    BEYOND_THE_EDGE,
    EDGE,
    Ruler,
    breadth,
    mass,
    place_within,
)
from imprel.compiler.arrays import Flags, Floats, Indices

# A cell is cut if it holds at least this share of the mean doubt of its paving's open cells.
_WORTH_A_CUT = 0.5
# A batch of fewer cells takes no less time, so small ones are cut in more pieces at once.
_SMALL_BATCH = 256
_MOST_WAYS = 8
# An axis that explains less of the doubt than this gives no guidance, and the widest is cut.
_LEAST_GAIN = 0.02


@dataclass(frozen=True)
class Cells:
    owner: Indices
    # A row for each axis.
    low: Floats
    high: Floats
    mass: Floats
    # What the chance of failure lies between, at any point of the cell.
    least: Floats
    most: Floats
    # Unique and rising, so that a point can be traced to its cell.
    number: Indices
    # The axis to cut it along, or -1 if that is not known yet.
    along: Indices

    def __len__(self) -> int:
        return len(self.owner)

    @property
    def doubt(self) -> Floats:
        return self.mass * (self.most - self.least)

    def take(self, chosen: Indices) -> "Cells":
        return Cells(*(getattr(self, each.name).take(chosen, axis=-1) for each in fields(self)))

    def followed_by(self, others: "Cells") -> "Cells":
        pairs = ((getattr(self, each.name), getattr(others, each.name)) for each in fields(self))
        return Cells(*(np.concatenate(pair, axis=-1) for pair in pairs))


@dataclass(frozen=True)
class _Cut:
    """One round: which cells were cut, where, and which of their pieces were kept."""

    parents: Indices
    axes: Indices
    edges: Floats
    first: int
    kept: Flags


class Paving:
    def __init__(
        self,
        axes: Sequence[Ruler],
        count: int,
        bounds: Callable[[Cells], Sequence[Floats]],
        gains: Callable[[Cells], Floats | None] = lambda _: None,
        reach: float = EDGE,
    ) -> None:
        """`bounds` gives two rows that enclose the chance in cells.

        Further rows may say what share of the doubt is due to each axis. Otherwise `gains` may, and
        is asked only of the cells that are cut. No cell has a score beyond the `reach`.
        """
        self.axes = axes
        self._count = count
        self._bounds = bounds
        self._gains = gains
        edge, owners = np.full((len(axes), count), reach), np.arange(count)
        ones, masses = np.ones(count), mass(-edge, edge).prod(axis=0)
        self.cells = Cells(owners, -edge, edge, masses, 0 * ones, ones, owners, np.full(count, -1))
        self.made = count
        self._cuts: list[_Cut] = []

    def total(self, chances: Floats) -> Floats:
        """For each owner, from a chance for each cell."""
        return np.bincount(self.cells.owner, self.cells.mass * chances, self._count).astype(float)

    def can_cut(self, cells: Cells) -> Flags:
        """A row for each axis."""
        rows = [
            each.can_cut(a, b) for each, a, b in zip(self.axes, cells.low, cells.high, strict=True)
        ]
        return np.array(rows, dtype=bool).reshape(cells.low.shape)

    def refine(self, tolerance: float, most_open: int) -> None:
        """Until each owner's doubt is this share of what is sure, or it has so many open cells."""
        while True:
            cells, owner = self.cells, self.cells.owner
            doubt = cells.doubt * self.can_cut(cells).any(axis=0)
            total = np.bincount(owner, doubt, self._count)
            mean = total / np.maximum(np.bincount(owner, doubt > 0, self._count), 1)
            # Cells that hold next to none of the doubt are never cut, and cost nothing.
            weighty = np.bincount(owner, doubt > 1e-3 * mean[owner], self._count)
            enough = np.maximum(tolerance * self.total(cells.least), BEYOND_THE_EDGE / 2)
            going = (total > enough) & (weighty < most_open)
            chosen = going[owner] & (doubt >= (_WORTH_A_CUT * mean[owner] if tolerance else 0))
            chosen &= doubt > 0
            if not chosen.any():
                return
            finest = _MOST_WAYS if len(self.axes) == 1 else _MOST_WAYS // 2
            self.cut(chosen, finest if chosen.sum() * finest <= _SMALL_BATCH else finest // 2)

    def draw(self, chosen: Indices, uniforms: Floats) -> Floats:
        """A point of the standard normal in each chosen cell."""
        return place_within(self.cells.low[:, chosen], self.cells.high[:, chosen], uniforms)

    def holds(self, points: Floats) -> Flags:
        """Whether each point lies in a cell that was kept, for a single owner."""
        alive = np.flatnonzero((np.abs(points) < EDGE).all(axis=0))
        numbers = np.zeros(len(alive), dtype=np.intp)
        for cut in self._cuts:
            place = np.searchsorted(cut.parents, numbers).clip(max=len(cut.parents) - 1)
            moved = np.flatnonzero(cut.parents[place] == numbers)
            place = place[moved]
            piece = (points[cut.axes[place], alive[moved]] > cut.edges[:, place]).sum(axis=0)
            child = piece * len(cut.parents) + place
            numbers[moved] = cut.first + child
            staying = np.ones(len(alive), dtype=bool)
            staying[moved] = cut.kept[child]
            alive, numbers = alive[staying], numbers[staying]
        inside = np.zeros(points.shape[1], dtype=bool)
        inside[alive] = True
        return inside

    def by_doubt(self, shares: Floats) -> Indices:
        """The cell at each share of the way through all the doubt."""
        total = np.cumsum(self.cells.doubt)
        return np.minimum(np.searchsorted(total, shares * total[-1]), len(total) - 1)

    def start(self, ways: int) -> None:
        """Replaces the first cell of a single owner by a grid, which `holds` cannot trace."""
        cells = self.cells
        for axis in range(len(self.axes) if ways > 1 else 0):
            cells = self._pieces(cells, np.full(len(cells), axis), ways)[0]
        self.cells, self.made = self._assessed(cells), len(cells)

    def cut(self, chosen: Flags, ways: int) -> None:
        parents = self.cells.take(np.flatnonzero(chosen))
        count, along = len(parents), parents.along
        if (along < 0).any():
            along = self._best_axes(parents, self._gains(parents) if self.axes[1:] else None)
        pieces, edges = self._pieces(parents, along, ways)
        pieces = self._assessed(pieces)
        if self._count == 1:
            kept = np.zeros(count * ways, dtype=bool)
            kept[pieces.number - self.made] = True
            self._cuts.append(_Cut(parents.number, along, edges[1:-1], self.made, kept))
        self.made += count * ways
        self.cells = self.cells.take(np.flatnonzero(~chosen)).followed_by(pieces)

    def _pieces(self, parents: Cells, along: Indices, ways: int) -> tuple[Cells, Floats]:
        """With a row for each of their edges."""
        count = len(parents)
        edges = np.empty((ways + 1, count))
        edges[0], edges[-1] = (end[along, np.arange(count)] for end in (parents.low, parents.high))
        for row, axis in enumerate(self.axes):
            if (own := np.flatnonzero(along == row)).size:
                edges[1:-1, own] = axis.edges(edges[0, own], edges[-1, own], ways)
        pieces = parents.take(np.tile(np.arange(count), ways))
        at = np.tile(along, ways), np.arange(len(pieces))
        pieces.low[at], pieces.high[at] = edges[:-1].ravel(), edges[1:].ravel()
        # The divisor is the very number that the parent's mass was multiplied by, so errors cancel.
        shares = mass(edges[:-1], edges[1:]) / np.maximum(mass(edges[0], edges[-1]), 5e-324)
        pieces = replace(pieces, mass=pieces.mass * shares.ravel(), number=self.made + at[1])
        return pieces.take(np.flatnonzero(pieces.mass > 0)), edges

    def _assessed(self, cells: Cells) -> Cells:
        """Those in which something may fail."""
        least, most, *gains = self._bounds(cells)
        along = self._best_axes(cells, np.array(gains)) if gains else np.full(len(cells), -1)
        return replace(cells, least=least, most=most, along=along).take(np.flatnonzero(most > 0))

    def _best_axes(self, cells: Cells, gains: Floats | None) -> Indices:
        if len(self.axes) == 1:
            return np.zeros(len(cells), dtype=np.intp)
        can_cut, widths = self.can_cut(cells), breadth(cells.low, cells.high)
        priority = _LEAST_GAIN * widths / np.maximum((widths * can_cut).max(axis=0), 1e-300)
        return np.where(can_cut, priority if gains is None else priority + gains, -1).argmax(axis=0)
