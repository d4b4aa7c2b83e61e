"""The range of a formula: the cheapest exact route first, and bisection for what is left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from imprel.backends.core.boxes import Accuracy, Boxes, End, Extremes, ValueSource
from imprel.backends.core.problem import Problem
from imprel.backends.core.settings import BISECTIONS
from imprel.backends.ranges.bisection import Bisection, corner_of, finite
from imprel.backends.ranges.slices import Sliced
from imprel.compiler.arrays import Ends, Flags, Intervals
from imprel.compiler.expressions.enclosure import Program, point
from imprel.compiler.expressions.graph import Graph, GraphBuilder, NodeId, between
from imprel.compiler.expressions.guards import guard_branches
from imprel.compiler.expressions.referee import Referee
from imprel.compiler.expressions.structure import (
    enclosure_is_exact,
    independent_parts,
    path_counts,
    ranges_of,
)

# Most boxes settle in a few pieces, which cost less than solving independent parts one by one.
_FIRST_TRY = 8
# A side is vast if it is this wide, where rounding reaches 1e-7, and also holds values this much
# smaller than its width, which that rounding could swamp.
_VAST, _NEARER = 1e9, 1e-6
# Tight, since a part's error passes through the rest of the formula and may grow there.
_PART_ACCURACY = Accuracy(1e-7, 1e-300)

# A rewritten formula is used where it strays from the written one by less than this share.
_MOST_ERROR, _ROUNDING = 1e-9, 1e-15

_Method = Callable[[Boxes, End, Accuracy], Extremes]


def formula_range(problem: Problem) -> "FormulaRange":
    graph, root = problem.model.graph, problem.quantity.node
    supports, bisections = problem.supports, problem.bisections
    return FormulaRange(graph, root, problem.inputs, supports, bisections, problem.referee)


class FormulaRange:
    """Extremes of a formula whose inputs stay within `supports`."""

    proved = True
    source = ValueSource.FORMULA

    def __init__(
        self,
        graph: Graph,
        root: NodeId,
        inputs: Sequence[NodeId],
        supports: Sequence[Ends],
        bisections: int = BISECTIONS.default,
        referee: Referee | None = None,
    ) -> None:
        self._referee = referee or Referee.over(supports)
        # A copy of just this formula, since a system may have hundreds that share one graph.
        builder = GraphBuilder()
        copies = {node: builder.variable(slot) for slot, node in enumerate(inputs)}
        slots = tuple(copies.values())
        builder.copy(graph.nodes, between(graph.nodes, inputs, [root]), copies)
        guarded = guard_branches(builder, copies[root])
        if not self._referee.upholds_rewriting(builder.nodes, slots, copies[root], guarded):
            guarded = copies[root]
        self._formula = _Formula(builder.finish(), guarded, slots, bisections)
        self._supports = tuple(supports)

    @cached_property
    def directions(self) -> Sequence[int | None]:
        formula = self._formula
        return self._referee.directions(formula.graph, formula.root, formula.inputs, self._supports)

    def calls_per_box(self, wide: Sequence[bool]) -> int:
        return 1

    def is_direct(self, wide: Sequence[bool]) -> bool:
        return self.is_exact_as_written(wide) or self._gains(self._loose(wide))

    def is_exact_as_written(self, wide: Sequence[bool]) -> bool:
        return self._formula.plan(self._loose(wide)).exact

    def _loose(self, wide: Sequence[bool]) -> tuple[int, ...]:
        return tuple(at for at, is_wide in enumerate(wide) if is_wide and not self.directions[at])

    def extremes(self, boxes: Boxes, end: End, accuracy: Accuracy) -> Extremes:
        if (vast := self._vast(boxes)) is None:
            found = self._with_pins(boxes, end, accuracy)
        else:
            found = self._with_vast(boxes, vast, end, accuracy)
        return Extremes(
            found.attained, found.enclosing, found.undefined, found.witness, boxes.count
        )

    @cached_property
    def _repeated(self) -> list[int]:
        paths = path_counts(self._formula.graph.nodes, [self._formula.root])
        return [at for at, node in enumerate(self._formula.inputs) if paths[node] > 1]

    def _vast(self, boxes: Boxes) -> Flags | None:
        """The boxes, if any, where a repeated input spans so many magnitudes that it rounds."""
        vast = None
        for low, high in (boxes.sides[position] for position in self._repeated):
            if low is not high and boxes.count and float(high.max()) - float(low.min()) > _VAST:
                width = finite(high) / 2 - finite(low) / 2
                vast = np.zeros(boxes.count, dtype=bool) if vast is None else vast
                vast |= (width > _VAST / 2) & (np.maximum(low, -high) < _NEARER * width)
        return vast if vast is not None and vast.any() else None

    def _with_vast(self, boxes: Boxes, vast: Flags, end: End, accuracy: Accuracy) -> Extremes:
        """Far out, `abs(x - y) - x` loses its y, so vast boxes need outward rounding."""
        # Only an infinite extreme survives that loss. The plain route finds those that outward
        # bisection misses, so a box takes both routes only if its enclosure allows one.
        sides = self._pinned(boxes, end)
        for at in self._repeated:
            if sides[at][0] is not sides[at][1]:
                sides[at] = finite(sides[at][0]), finite(sides[at][1])
        low, high = self._formula.program.enclose(sides)[0]
        plain = ~(vast & np.isfinite(low) & np.isfinite(high))
        nothing = np.full(boxes.count, end * np.inf)
        found = _revise(Extremes(nothing, -nothing), plain, boxes, self._with_pins, end, accuracy)
        vast = vast & (end * found.attained > -np.inf)
        found.attained[vast], found.enclosing[vast] = end * np.inf, -end * np.inf
        outward = partial(self._formula.plan(_wide(boxes)).bisect, outward=True)
        return _revise(found, vast, boxes, outward, end, accuracy)

    def _pinned(self, boxes: Boxes, end: End) -> list[Intervals]:
        """The sides, with each monotone input fixed at the end that gives the extreme."""
        sides = list(boxes.sides)
        for position, (low, high) in enumerate(sides):
            if low is not high and (direction := self.directions[position]):
                pinned = low if direction == end else high
                sides[position] = (pinned, pinned)
        return sides

    def _with_pins(self, boxes: Boxes, end: End, accuracy: Accuracy) -> Extremes:
        sides = self._pinned(boxes, end)
        pinned = Boxes(sides, boxes.count)
        direct = self._by_rewriting if self._gains(_wide(pinned)) else self._formula.extremes
        found = direct(pinned, end, accuracy)
        if found.undefined is not None and any(
            np.isinf(low).any() for low, high in sides if low is high
        ):
            # An infinite end is a limit, not a value: zero times it is zero.
            sides = [point(finite(low)) if low is high else (low, high) for low, high in sides]
            found = self._formula.extremes(Boxes(sides, boxes.count), end, accuracy)
        return found

    @cached_property
    def _rewritten(self) -> "_Formula | None":
        # Imported late, since it loads sympy.
        from imprel.compiler.expressions.rewriting import rewritten

        formula = self._formula
        builder = GraphBuilder(formula.graph)
        ranges = ranges_of(formula.graph.nodes, [formula.root], formula.inputs, self._supports)
        root, changes = rewritten(builder, formula.root, ranges)
        upheld = self._referee.upholds_rewriting(builder.nodes, formula.inputs, formula.root, root)
        return _Formula(builder.finish(), root, formula.inputs, 1) if changes and upheld else None

    @cached_property
    def _both_forms(self) -> Program:
        """The written formula and the rewritten one, which share most of their steps."""
        assert self._rewritten
        roots = self._formula.root, self._rewritten.root
        return Program(self._rewritten.graph.nodes, self._formula.inputs, roots)

    def _gains(self, wide: tuple[int, ...]) -> bool:
        """Whether only the rewritten formula has each wide input once."""
        if self._formula.plan(wide).exact or not self._rewritten:
            return False
        return self._rewritten.plan(wide).exact

    def _by_rewriting(self, boxes: Boxes, end: End, accuracy: Accuracy) -> Extremes:
        """The written formula keeps the boxes in which rounding or the domain could differ."""
        assert self._rewritten
        zeros = np.zeros(boxes.count)
        low, high = (each + zeros for each in self._rewritten.program.enclose(boxes.sides)[0])
        with np.errstate(all="ignore"):
            error = _ROUNDING * np.maximum(np.abs(low), np.abs(high))
            for corner in zip(*boxes.sides, strict=True):
                first, second = self._both_forms.evaluate(corner)
                error = error + np.abs(first - second)
            value = low if end is End.LEAST else high
            doubtful = ~(error < _MOST_ERROR * np.abs(value))
        unknown = np.where(doubtful, end * np.inf, value), np.where(doubtful, -end * np.inf, value)
        return _revise(Extremes(*unknown), doubtful, boxes, self._formula.extremes, end, accuracy)


def _wide(boxes: Boxes) -> tuple[int, ...]:
    return tuple(at for at, (low, high) in enumerate(boxes.sides) if low is not high)


class _Formula:
    def __init__(
        self, graph: Graph, root: NodeId, inputs: tuple[NodeId, ...], bisections: int
    ) -> None:
        self.graph = graph
        self.root = root
        self.inputs = inputs
        self.bisections = bisections
        self.program = Program(graph.nodes, inputs, [root])
        self._plans: dict[tuple[int, ...], _Plan] = {}

    def plan(self, wide: tuple[int, ...]) -> "_Plan":
        if wide not in self._plans:
            self._plans[wide] = _Plan(self, wide)
        return self._plans[wide]

    def extremes(self, boxes: Boxes, end: End, accuracy: Accuracy) -> Extremes:
        wide = _wide(boxes)
        plan = self.plan(wide)
        if not (plan.exact or accuracy.sign_only):
            return plan.solve(boxes, end, accuracy)
        low, high = plan.enclose(boxes.sides)
        value = low if end is End.LEAST else high
        if not value.ndim:
            value = np.full(boxes.count, value)
        if plan.exact and not (np.isnan(low.min()) or (low is not high and np.isnan(high.min()))):
            return Extremes(value, value)
        open_ = np.broadcast_to(np.isnan(low) | np.isnan(high), value.shape)
        value = np.where(open_, -end * np.inf, value)
        if not wide:
            return Extremes(value, value, open_, corner_of(boxes, int(open_.argmax())))
        # The extreme cannot lie beyond the far end of the enclosure.
        far = value if plan.exact else high if end is End.LEAST else low
        known = Extremes(np.where(open_, end * np.inf, far), value)
        return _revise(known, _unsettled(known, accuracy) | open_, boxes, plan.solve, end, accuracy)


@dataclass(frozen=True)
class _Part:
    formula: _Formula
    # Where its inputs are among those of the whole formula.
    positions: list[int]

    def is_shared_by(self, boxes: Boxes) -> bool:
        return all(np.ndim(end) == 0 for at in self.positions for end in boxes.sides[at])


class _Plan:
    """How to treat a formula when a given set of its inputs is wide."""

    def __init__(self, formula: _Formula, wide: tuple[int, ...]) -> None:
        self._formula = formula
        self._wide = wide
        self._wide_nodes = {formula.inputs[position] for position in wide}
        # With no bisections the enclosure stands for the range, as an outer bound may have it.
        self.exact = not formula.bisections or enclosure_is_exact(
            formula.graph.nodes, formula.root, self._wide_nodes
        )

    def enclose(self, sides: Sequence[Intervals]) -> Intervals:
        if self._formula.bisections or not self._wide:
            return self._formula.program.enclose(sides)[0]
        return self._sliced.enclose(sides)

    @cached_property
    def _sliced(self) -> Sliced:
        return Sliced(self._formula.graph, self._formula.root, self._formula.inputs, self._wide)

    def solve(self, boxes: Boxes, end: End, accuracy: Accuracy) -> Extremes:
        """A short bisection, then independent parts, then full bisection for what is left."""
        if self._formula.bisections <= _FIRST_TRY or not self._gains_by_parts(boxes):
            return self.bisect(boxes, end, accuracy)
        found = self._bisection.extremes(boxes, end, accuracy, _FIRST_TRY)
        for method in (self._by_parts, self.bisect):
            found = _revise(found, _unsettled(found, accuracy), boxes, method, end, accuracy)
        return found

    def bisect(self, boxes: Boxes, end: End, accuracy: Accuracy, outward: bool = False) -> Extremes:
        return self._bisection.extremes(boxes, end, accuracy, self._formula.bisections, outward)

    def _gains_by_parts(self, boxes: Boxes) -> bool:
        """One part with every wide input is no easier than the whole, unless all boxes share it."""
        if len(self._wide) < 2 or not self._parts:
            return False
        first = self._parts[0]
        return first.is_shared_by(boxes) or not set(self._wide) <= set(first.positions)

    @cached_property
    def _bisection(self) -> Bisection:
        formula = self._formula
        return Bisection(formula.graph, formula.root, formula.inputs, self._wide)

    @cached_property
    def _parts(self) -> list[_Part]:
        whole = self._formula
        nodes = whole.graph.nodes
        parts = []
        for root in independent_parts(nodes, whole.root, self._wide_nodes):
            used = {
                each for n in between(nodes, whole.inputs, [root]) for each in nodes[n].arguments
            }
            positions = [at for at, node in enumerate(whole.inputs) if node in used]
            inputs = tuple(whole.inputs[at] for at in positions)
            parts.append(_Part(_Formula(whole.graph, root, inputs, whole.bisections), positions))
        return parts

    @cached_property
    def _above_parts(self) -> _Formula:
        whole = self._formula
        inputs = (*whole.inputs, *(part.formula.root for part in self._parts))
        return _Formula(whole.graph, whole.root, inputs, whole.bisections)

    def _by_parts(self, boxes: Boxes, end: End, accuracy: Accuracy) -> Extremes:
        inner, outer = list(boxes.sides), list(boxes.sides)
        usable = np.ones(boxes.count, dtype=bool)
        for part in self._parts:
            attained, enclosing = _part_ranges(part, boxes)
            finite = np.isfinite(enclosing[0]) & np.isfinite(enclosing[1])
            usable &= finite
            inner.append((np.where(finite, attained[0], 0), np.where(finite, attained[1], 0)))
            outer.append((np.where(finite, enclosing[0], 0), np.where(finite, enclosing[1], 0)))
            for position in set(part.positions).intersection(self._wide):
                inner[position] = outer[position] = (boxes.sides[position][0],) * 2
        within = self._above_parts.extremes(Boxes(inner, boxes.count), end, accuracy)
        without = self._above_parts.extremes(Boxes(outer, boxes.count), end, accuracy)
        if within.undefined is not None:
            usable &= ~within.undefined  # left to bisection, which can name the point
        return Extremes(
            np.where(usable, within.attained, end * np.inf),
            np.where(usable, without.enclosing, -end * np.inf),
        )


def _part_ranges(part: _Part, boxes: Boxes) -> tuple[Intervals, Intervals]:
    """A part's range from inside and from outside."""
    sides = [boxes.sides[position] for position in part.positions]
    shared = part.is_shared_by(boxes)
    own = Boxes(sides, 1 if shared else boxes.count)
    least, greatest = (part.formula.extremes(own, end, _PART_ACCURACY) for end in End)
    first = 0 if shared else slice(None)
    return (
        (least.attained[first], greatest.attained[first]),
        (least.enclosing[first], greatest.enclosing[first]),
    )


def _unsettled(found: Extremes, accuracy: Accuracy) -> Flags:
    undecided = (found.attained <= 0) != (found.enclosing <= 0)
    if accuracy.sign_only:
        return undecided
    with np.errstate(invalid="ignore"):
        slack = np.fmax(accuracy.relative * np.abs(found.attained), accuracy.absolute)
        return undecided | (np.abs(found.attained - found.enclosing) > slack)


def _revise(
    found: Extremes, open_: Flags, boxes: Boxes, method: _Method, end: End, accuracy: Accuracy
) -> Extremes:
    """Try another method on the open boxes, and keep the better of what is known."""
    chosen = np.flatnonzero(open_)
    if not len(chosen):
        return found
    more = method(boxes.take(chosen), end, accuracy)
    further, nearer = (np.fmin, np.fmax) if end is End.LEAST else (np.fmax, np.fmin)
    attained, enclosing = found.attained.copy(), found.enclosing.copy()
    attained[chosen] = further(attained[chosen], more.attained)
    enclosing[chosen] = further(nearer(enclosing[chosen], more.enclosing), attained[chosen])
    undefined = found.undefined
    if more.undefined is not None:
        undefined = np.zeros(boxes.count, dtype=bool) if undefined is None else undefined.copy()
        undefined[chosen] |= more.undefined
    return Extremes(attained, enclosing, undefined, found.witness or more.witness)
