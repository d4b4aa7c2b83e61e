"""Where over its parameters a formula has its peaks, at a few outcomes of its variables.

A scan steps over a resonance or a notch, but the formula's enclosure over a range shows it.
Parameters in separate terms or factors are taken one at a time, so ten of them cost ten searches.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from imprel.backends.core.boxes import End, take_side
from imprel.backends.core.budget import Budget
from imprel.backends.core.parameters import argument_directions
from imprel.backends.core.problem import Instance, Problem
from imprel.backends.numerics.branching import Floor, dips_along, least_points
from imprel.compiler.arrays import Ends, Floats, Indices, Intervals
from imprel.compiler.expressions.enclosure import Program, constant_range, point
from imprel.compiler.expressions.graph import Graph, GraphBuilder, NodeId, connected

# Parameters that interact are branched on together, up to this many.
MOST_TOGETHER = 3
# The boxes of each outcome that are cut in one round: along a line, and in several dimensions.
_BEAM, _BEAM_TOGETHER = 48, 192
# Each box costs a new envelope where a parameter is in a law, so it takes this share of them.
_SHARE_IN_LAWS = 1 / 8
# The dips along one parameter that are given for each outcome.
_MOST_DIPS = 10
# A law that moves by less than this many times its spread cannot outrun a scan.
_FAR_SHIFT = 8
_VAST = 1e150


def restless_laws(instance: Instance, free: Collection[int]) -> dict[int, list[int]]:
    """The variables whose laws can move too fast for a scan, with their free parameters."""
    problem, scores, found = instance.problem, np.array([-1.0, 1.0]), {}
    for index, own, envelope in zip(
        problem.variables, instance.laws, problem.envelopes, strict=True
    ):
        nodes = problem.model.variables[index].law.nodes
        parameters = sorted(problem.model.parameters_in(nodes).intersection(free))
        # An envelope that needs a search is too slow to make again and again.
        if parameters and envelope.proved:
            (low, high), (own_low, own_high) = envelope.cut(scores), own.cut(scores)
            ways = (way for x in nodes for at, way in argument_directions(problem, x) if at in free)
            if not (high[1] - low[0] <= _FAR_SHIFT * (own_high[1] - own_low[0]) and all(ways)):
                found[index] = parameters
    return found


def may_have_peaks(instance: Instance, free: Collection[int]) -> bool:
    """Whether some of these parameters could have a peak that is narrower than a scan."""
    in_formula = any(index in free for index in instance.problem.formula_parameters)
    return in_formula or bool(restless_laws(instance, free))


def restless(problem: Problem, nodes: Iterable[NodeId], free: Collection[int]) -> list[NodeId]:
    """Those formulas of parameters that some free one moves both ways."""
    return [
        node
        for node in nodes
        if any(index in free and not way for index, way in argument_directions(problem, node))
    ]


class Peaks:
    """Of one node, towards one end. It works with each parameter as a share of its range."""

    def __init__(
        self,
        instance: Instance,
        graph: Graph,
        node: NodeId,
        end: End,
        normals: Floats,
        free: Mapping[int, Ends],
        laws: Mapping[int, Sequence[int]],
        budget: Budget,
    ) -> None:
        """`normals` are the outcomes, and `laws` is as `restless_laws` gives it."""
        problem, nodes, self._graph = instance.problem, graph.nodes, graph
        self._instance, self._node, self._end, self._budget = instance, node, end, budget
        self._free, self._laws, self._count = free, laws, normals.shape[1]
        self._programs: dict[tuple[int, ...], tuple[Program, Program]] = {}
        self._scores = instance.scores(normals)
        self._sides = instance.sides(self._scores)
        self._cuts: dict[tuple[float, ...], Floats] = {}
        is_own = node == problem.quantity.node
        self._ways = problem.range.directions if is_own else [None] * len(problem.inputs)
        # The free parameters under each node.
        own: list[Collection[int]] = [laws.get(index, ()) for index in problem.variables]
        own += [{index} & free.keys() for index in problem.formula_parameters]
        self._under = dict(zip(problem.inputs, map(frozenset, own), strict=True))
        for each in graph.reachable([node]):
            below = (self._under[argument] for argument in nodes[each].arguments)
            self._under.setdefault(each, frozenset[int]().union(*below))
        self.parameters = sorted(self._under[node])

    def deepest(self, held: Mapping[int, float]) -> list[dict[int, float]]:
        """For each outcome, where the node is most extreme, with some parameters held.

        Each group is settled in turn, while the later ones still span their ranges.
        """
        low, high = self._box(held)
        for group in self._groups(set(self.parameters) - held.keys()):
            floor = self._floor(group, low, high)
            if len(group) == 1:
                found = np.array([[x[0] for x in self._dips(floor, group, 1)]])
            else:
                found = least_points(
                    floor, len(group), self._count, self._beam(_BEAM_TOGETHER, group)
                )
            for index, row in zip(group, found, strict=True):
                low[index] = high[index] = row
        return [{at: float(low[at][x]) for at in self.parameters} for x in range(self._count)]

    def along(self, index: int, held: Mapping[int, float]) -> list[list[float]]:
        """For each outcome, the local extremes along one parameter, the deepest first."""
        found = self._dips(self._floor([index], *self._box(held)), [index], _MOST_DIPS)
        return [each.tolist() for each in found]

    @property
    def ridges(self) -> list[list[int]]:
        """The groups of parameters that interact, so that none of them alone can follow a peak."""
        return [each for each in self._groups(set(self.parameters)) if each[1:]]

    @property
    def hub(self) -> int | None:
        """The one parameter, if there is such, that ties many others together."""
        largest = max(self._linked(set(self.parameters)), key=len, default=[])
        rest = self._linked(set(self.parameters) - set(largest[:1]))
        is_hub = max(map(len, rest), default=0) <= MOST_TOGETHER < len(largest)
        return largest[0] if is_hub else None

    def _groups(self, open_: set[int]) -> Iterator[list[int]]:
        """A group that is too large to branch on gives up its most used parameter first."""
        for group in self._linked(open_):
            if len(group) <= MOST_TOGETHER:
                yield group
            else:
                yield group[:1]
                yield from self._groups(set(group[1:]))

    def _linked(self, open_: set[int]) -> Iterator[list[int]]:
        """Parameters that meet in several terms or factors, the most used of each group first."""
        builder, waiting = GraphBuilder(self._graph), [(self._node, open_)] * bool(open_)
        while waiting:
            node, own = waiting.pop()
            if len(own) == 1 or not builder.nodes[node].arguments:
                yield sorted(own)
                continue
            terms = builder.terms([(node, 1.0)])
            below = builder.nodes[node].arguments if node in terms else tuple(terms)
            users = {each: own & self._under[each] for each in below if own & self._under[each]}
            for linked in connected(list(users), users.__getitem__):
                group = own & set[int]().union(*map(users.__getitem__, linked))
                if len(linked) == 1:
                    waiting.append((linked[0], group))
                elif len(group) <= MOST_TOGETHER:
                    yield sorted(group)
                else:
                    yield from self._meeting_below(builder, linked, group)

    def _meeting_below(
        self, builder: GraphBuilder, tops: Sequence[NodeId], own: set[int]
    ) -> Iterator[list[int]]:
        """Many that meet only in a sum which is used twice need not be taken together."""
        nodes = (each for each in builder.reachable(tops) if not builder.linear_parts(each))
        few = {x for each in nodes if 0 < len(x := self._under[each] & own) <= MOST_TOGETHER}
        for linked in connected(sorted(map(sorted, few)), list):
            yield [at for at, _ in Counter(at for each in linked for at in each).most_common()]

    def _box(self, held: Mapping[int, float]) -> tuple[dict[int, Floats], dict[int, Floats]]:
        low = {index: np.full(self._count, held.get(index, 0.0)) for index in self._free}
        return low, {i: low[i] if i in held else np.ones(self._count) for i in self._free}

    def _beam(self, full: int, group: Sequence[int]) -> int:
        is_in_a_law = any(index in own for own in self._laws.values() for index in group)
        return int(full * _SHARE_IN_LAWS) if is_in_a_law else full

    def _dips(self, floor: Floor, group: Sequence[int], most: int) -> list[Floats]:
        return dips_along(floor, self._count, self._beam(_BEAM, group), most)

    def _floor(
        self, group: Sequence[int], low: Mapping[int, Floats], high: Mapping[int, Floats]
    ) -> Floor:
        """Of the node times the end, over a group, with the others between these shares."""
        everyone, (before, after) = np.arange(self._count), self._split(tuple(group))
        others = {index: self._range(index, low[index], high[index]) for index in self.parameters}
        resting = before.enclose(self._inputs(everyone, others, range(len(self._sides))))
        inputs = self._instance.problem.inputs
        moving = [at for at, x in enumerate(inputs) if not self._under[x].isdisjoint(group)]

        def floor(owner: Indices, low: Floats, high: Floats) -> Floats:
            self._budget.require(len(owner))
            self._budget.charge(len(owner))
            ranges = {at: take_side(others[at], owner) for at in others if self._laws}
            for index, first, last in zip(group, low, high, strict=True):
                ranges[index] = self._range(index, first, first if low is high else last)
            sides = self._inputs(owner, ranges, moving) + [take_side(x, owner) for x in resting]
            found = self._end * after.enclose(sides)[0][self._end is End.GREATEST]
            # What is undefined counts so as to widen a bound, and so it is a peak.
            return np.nan_to_num(found + np.zeros(len(owner)), nan=-_VAST).clip(-_VAST, _VAST)

        return floor

    def _split(self, group: tuple[int, ...]) -> tuple[Program, Program]:
        """The formula up to where a group of parameters first bears on it, and from there on."""
        if group not in self._programs:
            nodes, inputs = self._graph.nodes, self._instance.problem.inputs
            moved = {node for node, own in self._under.items() if not own.isdisjoint(group)}
            resting = sorted({x for node in moved for x in nodes[node].arguments} - moved)
            moving = [each for each in inputs if each in moved]
            self._programs[group] = (
                Program(nodes, inputs, resting),
                Program(nodes, [*moving, *resting], [self._node]),
            )
        return self._programs[group]

    def _range(self, index: int, low: Floats, high: Floats) -> Intervals:
        least, most = self._free[index]
        start = np.clip((1 - low) * least + low * most, least, most)
        return start, start if low is high else np.clip(
            (1 - high) * least + high * most, least, most
        )

    def _inputs(
        self, owner: Indices, ranges: Mapping[int, Intervals], positions: Sequence[int]
    ) -> list[Intervals]:
        """The sides of some inputs at these outcomes, over these ranges of the parameters."""
        problem, sides = self._instance.problem, []
        for at in positions:
            side = take_side(self._sides[at], owner)
            if at >= len(problem.variables):
                side = ranges.get(problem.formula_parameters[at - len(problem.variables)], side)
            else:
                index, way = problem.variables[at], self._ways[at]
                if index in self._laws and ranges.keys() >= set(self._laws[index]):
                    side = self._cut(index, owner, ranges)
                side = point(side[way != self._end]) if way else side
            sides.append(side)
        return sides

    def _cut(self, index: int, owner: Indices, ranges: Mapping[int, Intervals]) -> Intervals:
        """The side of a variable, from the envelope of its law over each box."""
        model, own = self._instance.problem.model, self._laws[index]
        rows = np.array([end for at in own for end in ranges[at]]).T
        boxes, which = np.unique(rows, axis=0, return_inverse=True)
        cuts = []
        for box in boxes.tolist():
            if (key := (index, *box)) not in self._cuts:
                self._budget.require(0)
                ends = dict(zip(own, zip(box[::2], box[1::2], strict=True), strict=True))
                arguments = partial(
                    constant_range, model.graph.nodes, parameter_ends=partial(self._ends, ends)
                )
                law = model.variables[index].law.bind(arguments)
                cut = law.cut(self._scores[index]) if index in self._scores else law.support()
                self._cuts[key] = np.array([end + np.zeros(self._count) for end in cut])
            cuts.append(self._cuts[key])
        low, high = np.array(cuts)[which.ravel(), :, owner].T
        return low, high

    def _ends(self, ranges: Mapping[int, Ends], index: int) -> Ends:
        model = self._instance.problem.model
        return ranges.get(index) or model.parameter_ends(index, self._instance.fixed)
