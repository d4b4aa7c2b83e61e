"""The event of one bound, taken apart as far as its variables and its boxes allow.

The upper bound asks that some point of a box fails, which passes into the parts of a series
system. The lower bound asks that all points do, which passes into those of a parallel one. In any
other case, parts that share a wide input are tied by it, unless they are all worst at one end.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.structure.cells import Axis
from imprel.backends.structure.signs import sides_within
from imprel.backends.structure.symmetry import Shape, shape_of
from imprel.backends.structure.systems import Logic, System
from imprel.backends.structure.undefined import undefined_system
from imprel.compiler.arrays import Floats, Indices
from imprel.compiler.expressions.enclosure import Program, as_ends
from imprel.compiler.expressions.graph import Item, NodeId, connected
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.structure import directions
from imprel.compiler.laws.base import distinct_laws
from imprel.compiler.model import Observation

# A system in which several parts must fail has a mode for each way to pick them. Each distinct
# one needs a density of its own, so with more than these it is sampled as a whole.
_MOST_PICKS = 300
_MOST_DISTINCT_PICKS = 64
# In standard deviations: a normal load with a cov of 15% is still positive this far out.
_USUAL_RADIUS = 6.5


@dataclass(frozen=True)
class Split:
    """Parts that are independent, or else exclude each other."""

    parts: Sequence["Part"]
    needed: int
    exclusive: bool = False


def at_least(needed: int, chances: Floats, counts: Indices) -> Floats:
    """Of independent events. Only positive terms are added, so a far tail keeps its digits."""
    if needed == 1:
        return -np.expm1(counts @ np.log1p(-np.minimum(chances, 1 - 2.0**-53))) + 0.0
    if needed == counts.sum():
        return np.prod(chances ** counts[:, None], axis=0)
    # The chance of each number of failures so far. The last row is for that many or more.
    failed = np.zeros((needed + 1, chances.shape[1]))
    failed[0] = 1
    for chance in np.repeat(chances, counts, axis=0):
        moving = failed[:-1] * chance
        failed[:-1] *= 1 - chance
        failed[1:] += moving
    return failed[-1]


def frechet(chances: Floats, needed: int, side: Side) -> float:
    """The extreme chance that so many events happen, whatever their dependence."""
    if side is Side.UPPER:
        sums = np.cumsum(np.sort(chances))[::-1][:needed]
        return min(float((sums / (needed - np.arange(needed))).min()), 1.0)
    sums = np.cumsum(np.sort(chances)[::-1])[needed - 1 :]
    return max(float(((sums - (needed - 1)) / np.arange(1, len(sums) + 1)).max()), 0.0)


class Part:
    """An event, and the problem of just the variables that bear on it."""

    def __init__(
        self, logic: Logic | None, system: System, problem: Problem, side: Side, whole: bool = False
    ) -> None:
        """If `whole`, only the formula tells what fails, and the system only where to look."""
        self._logic = logic
        self.system = system
        self.problem = problem
        self.side = side
        self.whole = whole
        # The spread of each mode's margin, once it has been measured.
        self.spreads: dict[NodeId, float] = {}
        self._splits: dict[frozenset[int], Split | None] = {}

    @staticmethod
    def of(problem: Problem, side: Side) -> "Part":
        """The event as it is written, in one piece."""
        return Part(None, System(problem.quantity.node), problem, side)

    def part(self, system: System, keep_copulas: bool = False) -> "Part":
        assert self._logic
        problem = self.problem.about(system.node, self._logic.builder.finish(), keep_copulas)
        return Part(self._logic, system, problem, self.side)

    def without_copulas(self) -> "Part":
        problem = self.problem.in_model(replace(self.problem.model, dependences=()))
        return Part(self._logic, self.system, problem, self.side)

    def of_side(self, side: Side) -> "Part":
        return Part(self._logic, self.system, self.problem, side, self.whole)

    def joined(self, parts: Sequence["Part"], needed: int) -> "Part":
        assert self._logic
        if len(parts) == 1:
            return parts[0]
        return self.part(self._logic.combine([each.system for each in parts], needed))

    def without(self, others: Sequence["Part"]) -> System:
        """The event that it fails and none of the others does."""
        logic = self._logic
        assert logic
        safe = (System(logic.builder.apply(Op.NEGATE, each.system.node)) for each in others)
        return logic.combine([self.system, *safe], len(others) + 1)

    @cached_property
    def children(self) -> list["Part"]:
        return [self.part(each) for each in self.system.parts]

    @cached_property
    def random(self) -> frozenset[int]:
        variables = self.problem.model.variables
        return frozenset(index for index in self.problem.variables if variables[index].law.random)

    @cached_property
    def axes(self) -> list[int]:
        """A label for each: its variable's index, or a negative number for a copula's input."""
        problem = self.problem
        return [*problem.axes, *(-1 - row for row in range(len(problem.axes), problem.dimension))]

    @cached_property
    def elements(self) -> dict[int, int | None]:
        """How many cuts each variable has, if they are finitely many."""
        pairs = zip(self.problem.variables, self.problem.envelopes, strict=True)
        counts = {id(law): Axis(law).elements for law in distinct_laws(self.problem.envelopes)}
        return {index: counts[id(law)] for index, law in pairs}

    @cached_property
    def leaves(self) -> list[NodeId]:
        return self.system.leaves

    @cached_property
    def program(self) -> Program:
        """From the problem's inputs to the leaves."""
        return Program(self.problem.model.graph.nodes, self.problem.inputs, self.leaves)

    @property
    def size(self) -> int:
        """About the operations that one box takes. A law's cut is worth several."""
        return 1 + len(self.program) + 4 * len(self.problem.inputs)

    @cached_property
    def shape(self) -> Shape:
        return shape_of(self.problem)

    def key(self, instance: Instance, shape: Shape | None = None) -> Hashable:
        """Parts with equal keys have the same probability in this instance."""
        shape = shape or self.shape
        return shape.key, tuple(instance.fixed[index] for index in shape.parameters)

    @cached_property
    def directions(self) -> dict[NodeId, int | None]:
        return dict(zip(self.problem.inputs, self.problem.range.directions, strict=True))

    @cached_property
    def trends(self) -> dict[int, bool]:
        """For each continuous variable, whether it is monotone wherever there is much probability.

        That proves nothing, but tells a smooth event from one that may hide an island.
        """
        problem = self.problem
        ways = problem.range.directions
        if problem.affords_checks and not all(ways):
            ranges = [as_ends(each) for each in sides_within(problem, _USUAL_RADIUS)]
            ways = directions(problem.model.graph, problem.quantity.node, problem.inputs, ranges)
        pairs = zip(problem.variables, ways, strict=False)
        return {i: bool(way) for i, way in pairs if i in self.random and not self.elements[i]}

    @cached_property
    def ways(self) -> list[int | None]:
        """The direction of each input. A point needs none, and counts as rising."""
        sets = self.problem.sets
        return [self.directions[each] if each in sets else 1 for each in self.problem.inputs]

    @property
    def is_pinned(self) -> bool:
        """Whether each box has one worst corner."""
        return all(self.ways)

    @cached_property
    def ties(self) -> set[NodeId]:
        """The wide inputs at which the children cannot each take their own worst value."""
        if self.system.is_series if self.side is Side.UPPER else self.system.is_parallel:
            return set()
        users: dict[NodeId, list[Part]] = {}
        for child in self.children:
            for node in child.problem.sets:
                users.setdefault(node, []).append(child)
        return {
            node
            for node, sharing in users.items()
            if len(sharing) > 1 and {each.directions[node] for each in sharing} not in ({1}, {-1})
        }

    def split(self, given: frozenset[int] = frozenset()) -> Split | None:
        """Into parts that are independent once these variables are known."""
        given &= self.random
        if given not in self._splits:
            self._splits[given] = None if self.whole else self._split(given)
        return self._splits[given]

    def _split(self, given: frozenset[int]) -> Split | None:
        system, problem = self.system, self.problem
        if not system.parts:
            return None
        if system.choice is not None:
            decided = set(problem.model.graph.reachable([system.choice])).isdisjoint(problem.sets)
            if decided:
                return Split(self.children, 1, exclusive=True)
        copulas = {index: each for each in problem.dependences for index in each.variables}

        def links(child: Part) -> list[Hashable]:
            random = [
                copulas[each].variables if each in copulas else each
                for each in child.random - given
            ]
            return [*random, *(("tie", each) for each in self.ties & child.problem.sets)]

        return self.regrouped(Split(self.children, system.needed), links)

    def regrouped(
        self, split: Split, links: Callable[["Part"], Iterable[Hashable]]
    ) -> Split | None:
        """With the parts that have a link in common joined, if that still leaves a split."""
        groups, series = connected(split.parts, links), split.needed == 1
        if len(groups) == len(split.parts):
            return split
        if len(groups) == 1 or 1 < split.needed < len(split.parts):
            return None
        parts = [self.joined(each, 1 if series else len(each)) for each in groups]
        return Split(parts, 1 if series else len(parts))

    @cached_property
    def modes(self) -> list["Part"]:
        """Parts, on this one's axes, of which at least one fails wherever it does, ties aside."""
        system, logic = self.system, self._logic
        if not system.parts or logic is None:
            return []
        if system.is_series:
            return [self.part(each, keep_copulas=True) for each in system.parts]
        if system.is_parallel:
            ways = [each.parts if each.is_series else (each,) for each in system.parts]
            count, picks = math.prod(map(len, ways)), itertools.product(*ways)
        else:
            count = math.comb(len(system.parts), system.needed)
            picks = itertools.combinations(system.parts, system.needed)  # type: ignore[assignment]
        if not 1 < count <= _MOST_PICKS:
            return []
        modes = [self.part(logic.combine(each, len(each)), keep_copulas=True) for each in picks]
        return modes if len({each.shape.key for each in modes}) <= _MOST_DISTINCT_PICKS else []

    @property
    def is_plain_series(self) -> bool:
        return self.system.is_series and not any(each.parts for each in self.system.parts)

    @property
    def fails_between_modes(self) -> bool:
        """Whether a whole box can fail though no one mode fails all over it."""
        return self.side is Side.LOWER and bool(self.ties) and not self.system.is_parallel


class Observed(Part):
    """An event given some observations. Only a search takes it apart, and never into modes.

    Parts that share no variable, even through an observation, stay independent given them. That
    holds for observations of precise variables only, since a set can favour the failing outcomes.
    """

    def __init__(self, problem: Problem, prior: Part) -> None:
        super().__init__(None, System(problem.quantity.node), problem, prior.side)
        self._prior = prior

    def joined(self, parts: Sequence[Part], needed: int) -> Part:
        priors = [each._prior if isinstance(each, Observed) else each for each in parts]
        observations = [x for each in parts for x in each.problem.model.observations]
        return _given(self._prior.joined(priors, needed), observations)

    def _split(self, given: frozenset[int]) -> Split | None:
        problem, split = self.problem, self._prior.split()
        observed = {x: list(map(problem.about, x.nodes)) for x in problem.model.observations}
        if given or not split or split.exclusive or problem.unknown:
            return None
        if any(each.sets for own in observed.values() for each in own):
            return None
        copulas = {index: x.variables for x in problem.dependences for index in x.variables}

        def links(each: Part | Observation) -> list[Hashable]:
            own = [each.problem] if isinstance(each, Part) else observed[each]
            return [copulas.get(index, index) for x in own for index in x.variables]

        members: list[Part | Observation] = [*split.parts, *observed]
        parts, groups = [], connected(members, links)
        if len(groups) == 1 or (
            len(groups) < len(split.parts) and 1 < split.needed < len(split.parts)
        ):
            return None
        for group in groups:
            if not (events := [each for each in group if isinstance(each, Part)]):
                return None
            prior = self._prior.joined(events, min(split.needed, len(events)))
            parts.append(_given(prior, [x for x in group if isinstance(x, Observation)]))
        return Split(parts, min(split.needed, len(parts)))


class _WithCalls(Part):
    """An event that calls a surrogate. It has independent parts, but shows no modes."""

    def __init__(self, inner: Part) -> None:
        super().__init__(None, System(inner.problem.quantity.node), inner.problem, inner.side)
        self._inner = inner

    @classmethod
    def around(cls, inner: Part) -> Part:
        return cls(inner) if inner.problem.externs else inner

    def joined(self, parts: Sequence[Part], needed: int) -> Part:
        inner = [each._inner if isinstance(each, _WithCalls) else each for each in parts]
        return self.around(self._inner.joined(inner, needed))

    def _split(self, given: frozenset[int]) -> Split | None:
        if given or not (split := self._inner.split()) or split.exclusive:
            return None
        return replace(split, parts=list(map(self.around, split.parts)))


def _given(prior: Part, observations: Sequence[Observation]) -> Part:
    return Observed(prior.problem.given(observations), prior) if observations else prior


def twins(parts: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups: dict[Hashable, list[Item]] = {}
    for part in parts:
        groups.setdefault(key(part), []).append(part)
    return list(groups.values())


@dataclass(frozen=True)
class Structure:
    """All that the formula shows of one bound's event."""

    # The event, as if the formula were defined everywhere.
    root: Part
    # Where it may be undefined, and the event with that taken into account.
    undefined: Part | None = None
    with_undefined: Part | None = None
    # The probability of the far tails in which the system may differ from the formula.
    left_out: float = 0.0

    @property
    def event(self) -> Part:
        """The event itself, for a method that does not take it apart."""
        return self.with_undefined or self.root

    @classmethod
    def of(cls, problem: Problem, side: Side) -> "Structure":
        node = problem.quantity.node
        plain = cls(Part.of(problem, side))
        if not problem.affords_samples or (problem.externs and problem.model.observations):
            return plain
        if problem.model.observations:
            before = cls.of(problem.prior, side)
            # Observations can make much of tails that are negligible without them.
            left_out = float(before.left_out > 0)
            return (
                plain
                if before.undefined
                else cls(Observed(problem, before.root), left_out=left_out)
            )
        logic = Logic(problem)
        if not logic.has_choices(node):
            return plain
        undefined = undefined_system(logic, node)
        system = logic.system(node)
        if system.node == node and not system.parts:
            return plain
        whole = Part(logic, system, problem, side)
        root, left_out = whole.part(system, keep_copulas=True), logic.signs.left_out
        if undefined is None:
            return cls(_WithCalls.around(root), left_out=left_out)
        if problem.externs:
            return plain
        doubtful = Part(logic, undefined, problem, Side.UPPER).part(undefined)
        parts = (system, undefined) if side is Side.UPPER else (system,)
        grown = problem.about(node, logic.builder.finish())
        return cls(root, doubtful, Part(logic, System(node, parts), grown, side, True), left_out)
