"""Checks claims about a formula against the formula as written, at points.

A rewriting, a split into modes and a proved direction are each such a claim. A proof with a slip in
it gives a wrong bound that looks sure, and a few thousand points show most slips for little work.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from imprel.compiler.arrays import Ends, Flags, Floats, Indices, Intervals
from imprel.compiler.expressions import structure
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.expressions.graph import Graph, Node, NodeId, between

# The kinds of claim, as a result names them.
REWRITING, SPLIT, DIRECTION = "a rewriting", "a split into modes", "a proof of direction"
DOMAIN = "a proof of where it has a value"

# Each input is known by its cuts at these standard normal scores. Signs are proved out to 8.5.
SCORES = np.linspace(-8, 8, 33)
# The scores of each block of points have one of these spreads. With many variables the narrow
# blocks still hold safe points, and with few the wide ones reach the far tails.
_SPREADS, _BLOCK = (1.0, 2.0, 3.0, 5.0), 512
POINTS = len(_SPREADS) * _BLOCK
# So many of the points that seem to contradict a claim are looked at again, with their inputs
# widened by this share. That is far more than two forms of a formula differ by in rounding.
_MOST_SUSPECTS, WIDENING = 64, 1e-12
_TOLERANCE = 1e-9
# An end of a cut beyond this stands for no end at all.
VAST = 1e100
# A value nearer to zero than this may have underflowed.
TINY = 1e-290

# From an enclosure of each of some nodes at each point, the points that contradict a claim.
Contradiction = Callable[[Sequence[Intervals]], Flags]

# Each stage of each bound takes its event apart anew, into the same formulas.
_known_directions = lru_cache(maxsize=32)(structure.directions)


@lru_cache(maxsize=256)
def trial_scores(slot: int) -> Floats:
    """Normal scores for one input. They depend on no seed, so neither does a verdict."""
    scores = np.random.default_rng(slot).standard_normal(POINTS) * np.repeat(_SPREADS, _BLOCK)
    # Folded back and not clipped, so that two inputs are never equal by design.
    return np.where(np.abs(scores) < SCORES[-1], scores, np.fmod(scores, SCORES[-1]))


@lru_cache(maxsize=256)
def trial_shares(slot: int) -> Floats:
    """Places along a side of a box. A third of them are at its ends."""
    return np.random.default_rng([slot, 1]).uniform(-0.25, 1.25, POINTS).clip(0, 1)


@lru_cache(maxsize=256)
def _places(slot: int) -> tuple[Indices, Floats]:
    """The step of `SCORES` in which each score lies, and how far along it."""
    steps, shares = np.divmod((trial_scores(slot) - SCORES[0]) / (SCORES[1] - SCORES[0]), 1)
    return steps.astype(np.intp), shares


def finite_cuts(low: Floats | float, high: Floats | float) -> Intervals:
    """Cuts at `SCORES`, with each missing end replaced by values that run over many magnitudes."""
    lows, highs = (np.broadcast_to(each, SCORES.shape) for each in (low, high))
    known_low, known_high = np.abs(lows) < VAST, np.abs(highs) < VAST
    anchor = np.where(known_low, lows, np.where(known_high, highs, 0.0))
    reach = np.sinh(np.abs(SCORES)) * np.maximum(np.abs(anchor), 1)
    lows = np.where(known_low, lows, anchor - reach)
    return lows, lows if low is high else np.where(known_high, highs, anchor + reach)


@dataclass(frozen=True)
class Referee:
    """Judges claims about the formulas of some inputs."""

    # Of each input, at `SCORES`.
    cuts: Sequence[Intervals]
    # The claims that failed, as phrases. All referees of one question share this set.
    refuted: set[str] = field(default_factory=set)

    @classmethod
    def over(cls, ranges: Sequence[Ends]) -> "Referee":
        """For inputs of which nothing is known but their ranges."""
        return cls([]).widened(ranges)

    def widened(self, ranges: Sequence[Ends]) -> "Referee":
        """With further inputs after its own, such as the values of black boxes."""
        return Referee([*self.cuts, *(finite_cuts(*each) for each in ranges)], self.refuted)

    def of_inputs(self, positions: Sequence[int]) -> "Referee":
        return Referee([self.cuts[at] for at in positions], self.refuted)

    def points(self) -> list[Floats]:
        """A row for each input."""
        rows = []
        for slot, (low, high) in enumerate(self.cuts):
            steps, shares = _places(slot)
            row = low[steps] + shares * np.diff(low)[steps]
            if low is not high:
                top = high[steps] + shares * np.diff(high)[steps]
                row = np.minimum(row + trial_shares(slot) * (top - row), top)
            rows.append(row)
        return rows

    def upholds(
        self,
        claim: str,
        nodes: Sequence[Node],
        inputs: Sequence[NodeId],
        roots: Sequence[NodeId],
        contradiction: Contradiction,
        points: Sequence[Floats] | None = None,
    ) -> bool:
        """Whether no point contradicts a claim about the roots, beyond rounding and overflow."""
        points = self.points() if points is None else points
        program = Program(nodes, inputs, roots)
        suspects = np.flatnonzero(_judged(contradiction, program, [(x, x) for x in points]))
        if not suspects.size:
            return True
        points = [each[..., suspects[:: 1 + len(suspects) // _MOST_SUSPECTS]] for each in points]
        sides = [(x - WIDENING * np.abs(x), x + WIDENING * np.abs(x)) for x in points]
        confirmed = _judged(contradiction, program, sides, outward=True)
        for values in Program(nodes, inputs, between(nodes, inputs, roots)).evaluate(points):
            if values.ndim:
                confirmed = confirmed & ~np.isinf(np.atleast_2d(values)).any(axis=0)
        return self.records(claim, not confirmed.any())

    def records(self, claim: str, holds: bool) -> bool:
        """Notes a claim that does not hold, and passes the verdict on."""
        if not holds:
            self.refuted.add(claim)
        return holds

    def upholds_rewriting(
        self, nodes: Sequence[Node], inputs: Sequence[NodeId], written: NodeId, rewritten: NodeId
    ) -> bool:
        """Whether a new form has the value of the written one, wherever that has a value."""

        def differ(found: Sequence[Intervals]) -> Flags:
            old, new = found
            return is_above(old, new) | is_above(new, old) | (is_defined(old) & ~is_defined(new))

        same = written == rewritten
        return same or self.upholds(REWRITING, nodes, inputs, [written, rewritten], differ)

    def directions(
        self, graph: Graph, root: NodeId, inputs: Sequence[NodeId], ranges: Sequence[Ends]
    ) -> list[int | None]:
        """Those that are proved, or none at all if the root falls where they say that it cannot."""
        directions = _known_directions(graph, root, tuple(inputs), tuple(ranges))
        claimed = [at for at, way in enumerate(directions) if way]
        if not claimed:
            return list(directions)
        # Each point is moved along one input, and some along all of them at once.
        moved = np.arange(POINTS) % (len(claimed) + 1)
        pairs = [np.array([row, row]) for row in self.points()]
        for number, at in enumerate(claimed):
            row, other = pairs[at][0], pairs[at][0][::-1]
            ends = np.minimum(row, other), np.maximum(row, other)
            chosen = (moved == number) | (moved == len(claimed))
            pairs[at] = np.where(chosen, ends[:: directions[at]], row)

        def falls(found: Sequence[Intervals]) -> Flags:
            before, after = zip(*found[0], strict=True)
            return is_above(before, after)

        holds = self.upholds(DIRECTION, graph.nodes, inputs, [root], falls, pairs)
        return list(directions) if holds else [None] * len(directions)


def _judged(
    contradiction: Contradiction,
    program: Program,
    sides: Sequence[Intervals],
    outward: bool = False,
) -> Flags:
    zeros = np.zeros(sides[0][0].shape if sides else 1)
    found = program.enclose(sides, outward)
    with np.errstate(all="ignore"):
        return contradiction([x if x[0].ndim else (x[0] + zeros, x[1] + zeros) for x in found])


def is_defined(x: Intervals) -> Flags:
    return ~(np.isnan(x[0]) | np.isnan(x[1]))


def is_above(first: Intervals, second: Intervals) -> Flags:
    """Whether all of one interval is above all of another, by more than rounding."""
    return first[0] - second[1] > _TOLERANCE * np.abs(first[0]) + TINY
