"""A model's observations as formulas, and their extremes over boxes.

An event is a margin: a node that is at most zero just where the event happens.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np

from imprel.backends.core.boxes import SIGN, Accuracy, Boxes, End, Extremes, take_side
from imprel.backends.core.budget import Budget
from imprel.backends.core.errors import NothingFits
from imprel.backends.core.estimate import Doubt
from imprel.backends.core.parameters import name_some
from imprel.backends.core.problem import Instance, Problem
from imprel.backends.structure.systems import Logic, System
from imprel.compiler.arrays import Flags, Floats, Indices, Intervals
from imprel.compiler.expressions.enclosure import point
from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.laws import FamilyLaw
from imprel.compiler.model import Observation, Variable
from imprel.dsl.suggestions import shortened

# Added to a node outside an event, so that its extreme over a box lies in the event.
PENALTY = 1e30
# Combinations of modes multiply. Past this many, a parallel system stays whole.
_MOST_COMBINATIONS = 16

# The margins that must all be at most zero for one way in which an event happens.
Mode = tuple[NodeId, ...]


class Likelihood:
    """Builds formulas from the observations and the quantity, as nodes of one growing graph."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        model, builder = problem.model, GraphBuilder(problem.model.graph)
        zero, one = builder.constant(0), builder.constant(1)
        anywhere = FamilyLaw("normal", (("mean", zero), ("sd", one)))
        laws = FamilyLaw("exponential", (("rate", one),)), anywhere, anywhere
        added = [Variable(f"likelihood.{at}", law, "", "", True) for at, law in enumerate(laws)]
        # Added inputs: the exponential variable of `event`, and two that `Batch.with_levels` sets.
        self._threshold, *self.levels = (
            builder.variable(len(model.variables) + at) for at in range(len(added))
        )
        grown = replace(model, graph=builder.finish(), variables=(*model.variables, *added))
        self._whole = problem.in_model(grown)
        self._logic = Logic(self._whole)
        self._parts: dict[tuple[NodeId, bool], Problem] = {}
        logs = [x.log_likelihood for x in model.observations if x.log_likelihood is not None]
        # None if all that was observed is conditions.
        self.log = reduce(partial(self.apply, Op.ADD), logs) if logs else None
        self.conditions = {
            each: self._logic.condition(each.condition, True)
            for each in model.observations
            if each.condition is not None
        }
        self.always = self.constant(-1)
        # The event that every observed condition holds.
        self.possible = self.both(*(each.node for each in self.conditions.values()))

    def apply(self, op: Op, *arguments: NodeId) -> NodeId:
        return self._logic.builder.apply(op, *arguments)

    def constant(self, value: float) -> NodeId:
        return self._logic.builder.constant(value)

    def value_of(self, node: NodeId) -> float | None:
        return self._logic.builder.value_of(node)

    def both(self, *margins: NodeId) -> NodeId:
        kept = [x for x in dict.fromkeys(margins) if not (self.value_of(x) or 0) < 0]
        return reduce(partial(self.apply, Op.MAX), kept) if kept else self.constant(-1)

    def at_most(self, value: float) -> NodeId:
        quantity = self.problem.quantity.node
        return self.apply(Op.SUBTRACT, quantity, self.constant(value)) if value else quantity

    def above(self, value: float) -> NodeId:
        least = self.constant(math.nextafter(value, math.inf))
        return self.apply(Op.SUBTRACT, least, self.problem.quantity.node)

    def select(self, margin: NodeId, inside: float, outside: float) -> NodeId:
        happens = self.apply(Op.LESS_EQUAL, margin, self.constant(0))
        return self.apply(Op.IF, happens, self.constant(inside), self.constant(outside))

    def within(self, node: NodeId, margin: NodeId, end: End) -> NodeId:
        """A node whose extreme at this end is that of the given one in the event."""
        return self.apply(Op.ADD, node, self.select(margin, 0, end * PENALTY))

    def outcome(self, failing: bool) -> NodeId:
        return self.at_most(0) if failing else self.above(0)

    def part(self, node: NodeId, keep_copulas: bool = False) -> Problem:
        if (key := (node, keep_copulas)) not in self._parts:
            self._parts[key] = self._whole.about(node, self._logic.builder.finish(), keep_copulas)
        return self._parts[key]

    def weighed(self, node: NodeId, top: NodeId) -> NodeId:
        """The node times the likelihood, as a share of exp(top), which that must not exceed."""
        if self.log is not None:
            capped = self.apply(Op.MIN, self.apply(Op.SUBTRACT, self.log, top), self.constant(0))
            node = self.apply(Op.MULTIPLY, self.apply(Op.EXP, capped), node)
        fits = self.apply(Op.LESS_EQUAL, self.possible, self.constant(0))
        return self.apply(Op.IF, fits, node, self.constant(0))

    @cached_property
    def peak(self) -> float:
        """No log likelihood is above this. It is infinite if nothing can be proved."""
        found = 0.0 if self.log is None else self.part(self.log).furthest(End.GREATEST)
        return math.inf if math.isnan(found) else found

    def event(self, margin: NodeId) -> Problem:
        """Its probability is the mean of the likelihood times the margin's indicator, over `peak`.

        A reading is an event too: that the log likelihood is within an exponential variable of its
        peak. A box is in that event in whole, or in part, just as its extremes of the product say.
        """
        margins = [margin, self.possible]
        if self.log is not None:
            short = self.apply(Op.SUBTRACT, self.constant(self.peak), self.log)
            margins.append(self.apply(Op.SUBTRACT, short, self._threshold))
        return self.part(self.both(*margins))

    def not_found(self) -> NothingFits:
        observations = self.problem.model.observations
        return NothingFits(
            f"no outcome was found that fits {named(observations)}: that is impossible, or too "
            f"improbable to work with; {observations[0].remedy}"
        )

    def modes(self, margin: NodeId) -> list[Mode]:
        return _modes(self._logic.system(margin))


def has_readings(problem: Problem) -> bool:
    return any(each.log_likelihood is not None for each in problem.model.observations)


def named(observations: Sequence[Observation]) -> str:
    return name_some([f"`{shortened(x.text)}` (line {x.place.line})" for x in observations], 3)


def _modes(system: System) -> list[Mode]:
    found = (
        [_modes(each) for each in system.parts] if system.is_series or system.is_parallel else []
    )
    if system.is_series:
        return [mode for each in found for mode in each]
    if not found:
        return [(system.node,)]
    if math.prod(map(len, found)) > _MOST_COMBINATIONS:
        return [tuple(each.node for each in system.parts)]
    return [tuple(itertools.chain(*each)) for each in itertools.product(*found)]


@dataclass(frozen=True)
class Logs:
    """An extreme of the log of the likelihood times an indicator, for each box."""

    # From outside, and from inside.
    enclosing: Floats
    attained: Floats
    undefined: Flags


class Space:
    """Standard normal space at fixed parameters, with the boxes of its points."""

    def __init__(self, likelihood: Likelihood, instance: Instance, budget: Budget) -> None:
        self.likelihood, self.instance, self.budget = likelihood, instance, budget
        # With nothing random, one idle axis lets the same methods work.
        self.dimension = max(instance.dimension, 1)
        self.is_wide = any(instance.wide)
        # The greatest log likelihood so far, which stands for one that is undefined.
        self.highest = -math.inf
        self.witness: tuple[float, ...] | None = None

    @cached_property
    def cost(self) -> int:
        """About the most calls that one box takes."""
        problem = self.instance.problem
        nodes = (problem.quantity.node, *problem.model.observed) if problem.externs else ()
        parts = [self.instance.restricted(self.likelihood.part(each)) for each in nodes]
        return max(sum(each.calls_per_box for each in parts if each.problem.externs), 1)

    def batch(self, normals: Floats) -> "Batch":
        self.budget.require(normals.shape[1])
        if not self.instance.problem.externs:
            self.budget.charge(normals.shape[1])
        sides = self.instance.boxes(normals).sides
        inputs = dict(zip(self.instance.problem.inputs, sides, strict=True))
        return Batch(self, inputs, normals.shape[1])


@dataclass(frozen=True)
class Batch:
    space: Space
    sides: Mapping[NodeId, Intervals]
    count: int

    def take(self, chosen: Indices) -> "Batch":
        sides = {node: take_side(side, chosen) for node, side in self.sides.items()}
        return Batch(self.space, sides, len(chosen))

    def with_levels(self, levels: Sequence[Floats | float]) -> "Batch":
        """With values for the likelihood's `levels`, which may differ from box to box."""
        added = zip(self.space.likelihood.levels, map(point, levels), strict=False)
        return replace(self, sides={**self.sides, **dict(added)})

    def extremes(self, node: NodeId, end: End, accuracy: Accuracy) -> Extremes:
        space, likelihood = self.space, self.space.likelihood
        if (value := likelihood.value_of(node)) is not None or not self.count:
            values = np.full(self.count, value or 0.0)
            return Extremes(values, values)
        part = likelihood.part(node)
        boxes = Boxes([self.sides[each] for each in part.inputs], self.count)
        space.budget.require(0)
        found = part.range.extremes(boxes, end, accuracy)
        if part.externs:
            space.budget.charge(found.calls)
        if found.witness and not space.witness:
            space.witness = Doubt(witness=found.witness).in_whole(part, likelihood.problem).witness
        return found

    def logs(self, margin: NodeId, end: End, tolerance: float) -> Logs:
        """The likelihood and the event are taken together: the best point must be in the event."""
        space, likelihood, accuracy = self.space, self.space.likelihood, Accuracy(0.0, tolerance)
        # The least is positive only if all of the box is in the event, and the greatest if any is.
        tested = self.extremes(margin, End(-end), SIGN)
        chosen = np.flatnonzero(tested.margin <= 0)
        logs = np.full((2, self.count), -np.inf)
        undefined = np.zeros(self.count, bool) if tested.undefined is None else tested.undefined
        logs[:, chosen] = 0.0
        if likelihood.log is not None and len(chosen):
            batch = self if len(chosen) == self.count else self.take(chosen)
            found = batch.extremes(likelihood.log, end, accuracy)
            logs[:, chosen] = found.enclosing, found.attained
            if found.undefined is not None:
                undefined = undefined.copy()
                undefined[chosen] |= found.undefined
            if end is End.GREATEST and space.is_wide and likelihood.value_of(margin) is None:
                cut = chosen[(batch.extremes(margin, end, SIGN).margin > 0) & ~undefined[chosen]]
                joint = likelihood.within(likelihood.log, margin, end)
                found = self.take(cut).extremes(joint, end, accuracy)
                logs[:, cut] = np.minimum(logs[:, cut], [found.enclosing, found.attained])
            space.highest = max(space.highest, logs[1].max(where=logs[1] < np.inf, initial=-np.inf))
            logs = np.where(logs == np.inf, space.highest, logs)
            logs[logs < -PENALTY / 2] = -np.inf
        return Logs(logs[0], logs[1], undefined)
