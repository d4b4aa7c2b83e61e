"""Checks the algebra at points: events against the written formula, and regions against events."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from imprel.backends.core.problem import Problem, Side
from imprel.backends.engines.certified.formulas.algebra import Algebra
from imprel.backends.engines.certified.formulas.solving import Region
from imprel.backends.engines.certified.formulas.terms import Kind, Term, by_index, enclose, walk
from imprel.compiler.arrays import Flags, Intervals
from imprel.compiler.expressions.enclosure import Program, point
from imprel.compiler.expressions.graph import NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.referee import (
    SCORES,
    TINY,
    VAST,
    WIDENING,
    trial_scores,
    trial_shares,
)
from imprel.compiler.laws import rounding


class Comparison:
    """The formula of a problem at trial scores: at one point of each box, and over the whole."""

    def __init__(self, algebra: Algebra, problem: Problem, inputs: Mapping[NodeId, Term]) -> None:
        self._exact = algebra.exact
        self._has_loose = any(x.kind is Kind.INPUT and x.data.loose for x in inputs.values())
        ends = [
            (x.data.low, x.data.high) if x.kind is Kind.INPUT else (x, x) for x in inputs.values()
        ]
        terms = [term for pair in ends for term in pair]
        axes = by_index(frozenset().union(*(each.axes for each in terms)))
        self._values = enclose(walk(terms), _scores(algebra, axes), self._exact)
        inside, whole = [], []
        for slot, pair in enumerate(ends):
            low, high = (np.clip(self._of(each), -VAST, VAST) for each in pair)
            shares = trial_shares(slot)
            whole.append((low[0], high[1]))
            inside.append(tuple((1 - shares) * low[end] + shares * high[end] for end in (0, 1)))
        is_wide = any(low is not high for low, high in ends)
        self._whole = _signs(problem, dict(zip(inputs, whole, strict=True)))
        self._inside = (
            _signs(problem, dict(zip(inputs, inside, strict=True))) if is_wide else self._whole
        )

    def agrees(self, event: Term, side: Side, too_wide: bool, too_narrow: bool) -> bool:
        """The event may be that of boxes that are too wide or too narrow, and is judged so."""
        self._values = enclose(walk([event]), self._values, self._exact)
        low, high = self._of(event)
        # The upper bound takes a box with one failing point, and the lower spares one with a safe.
        decided, spared = (high <= 0, low > 0) if side is Side.UPPER else (low > 0, high <= 0)
        deciding, other = (0, 1) if side is Side.UPPER else (1, 0)
        if not too_narrow and (self._inside[deciding] & spared).any():
            return False
        return too_wide or self._has_loose or not (self._whole[other] & decided).any()

    def _of(self, term: Term) -> Intervals:
        return self._values.get(term) or term.range


def _scores(algebra: Algebra, axes: Sequence[Term]) -> dict[Term, Intervals]:
    scale = algebra.arithmetic.radius / SCORES[-1]
    return {axis: point(scale * trial_scores(slot)) for slot, axis in enumerate(axes)}


def is_region_of(algebra: Algebra, event: Term, pivot: Term, region: Region) -> bool:
    """Whether an event holds just in that region of its pivot, at each score and its negative.

    The two are counted together, since a region may lie on either side.
    """
    scores = _scores(algebra, by_index(event.axes))
    others = enclose(
        walk([event, *region.sides], lambda x: pivot not in x.axes), scores, algebra.exact
    )
    sides = [
        (way, others.get(x) or x.range) for way, x in ((1, region.below), (-1, region.above)) if x
    ]
    combine = np.logical_and if region.both else np.logical_or
    counts = np.zeros((4, len(scores[pivot][0])), dtype=int)
    for own in (scores[pivot][0], -scores[pivot][0]):
        low, high = enclose(walk([event]), others | {pivot: point(own)}, algebra.exact)[event]
        sure, possible = (
            reduce(combine, (way * own <= x[end] for way, x in sides)) for end in (0, 1)
        )
        counts += np.array(np.broadcast_arrays(high <= 0, low <= 0, sure, possible))
    differs = (counts[0] > counts[3]) | (counts[2] > counts[1])
    # At a pole the formula has no value, and another mode says what that outcome counts as.
    for term in walk([event]):
        if term.kind is Kind.PRODUCT and term in others:
            differs = differs & np.isfinite(others[term][0]) & np.isfinite(others[term][1])
    return not differs.any()


def _signs(problem: Problem, sides: Mapping[NodeId, Intervals]) -> tuple[Flags, Flags]:
    """Where the formula surely fails, and where it is surely safe."""
    graph, root = problem.model.graph, problem.quantity.node
    # A power whose exponent varies is left in doubt wherever its base is not positive.
    powers = (graph.nodes[x] for x in graph.reachable([root]) if graph.nodes[x].op is Op.POWER)
    bases = [x.arguments[0] for x in powers if graph.nodes[x.arguments[1]].op is not Op.CONSTANT]
    # The formula's functions are not rounded outward, so its inputs are widened.
    widened = [rounding.outward(each, WIDENING) for each in sides.values()]
    program = Program(graph.nodes, list(sides), [root, *bases])
    (low, high), *others = program.enclose(widened, outward=True)
    usable = np.isfinite(low) & np.isfinite(high)
    for least, _ in others:
        usable = usable & (least > 0)
    for least, most in widened:
        usable = usable & (np.maximum(-least, most) < VAST / 10)
    return usable & (high < -TINY), usable & (low > TINY)
