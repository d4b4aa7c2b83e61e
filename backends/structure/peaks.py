"""Where over its parameters a formula has its peaks, at a few outcomes of its variables.

A scan steps over a resonance or a notch, but the formula's enclosure over a range shows it.
Parameters in separate terms or factors are taken one at a time, so ten of them cost ten searches.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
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
_MOST_TOGETHER = 3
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


def restless_arguments(problem: Problem, free: Collection[int]) -> list[NodeId]:
    """The arguments of its copulas that some free parameter moves both ways."""
    nodes = (node for each in problem.dependences for node in each.copula.nodes)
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
        self._program = Program(nodes, problem.inputs, [node])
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
        for group in self._groups(self._node, set(self.parameters) - held.keys()):
            floor = partial(self._floor, group, low, high)
            if len(group) == 1:
                found = np.array([[x[0] for x in self._dips(floor, group, 1)]])
            else:
                found = least_points(
                    floor, len(group), self._count, self._beam(_BEAM_TOGETHER, group)
                )
            for index, row in zip(group, found, strict=True):
                low[index] = high[index] = row
        return [{at: float(low[at][x]) for at in self.parameters} for x in range(self._count)]

    def along(self, index: int, held: Mapping[int, float]) -> list[float]:
        """The local extremes of all outcomes along one parameter, the deepest of each first."""
        found = self._dips(partial(self._floor, [index], *self._box(held)), [index], _MOST_DIPS)
        ranked = sorted((rank, at) for each in found for rank, at in enumerate(each.tolist()))
        return list(dict.fromkeys(at for _, at in ranked))

    @property
    def hub(self) -> int | None:
        """The one parameter, if there is such, that ties many others together."""
        groups = list(self._groups(self._node, set(self.parameters), peeling=False))
        if len(largest := max(groups, key=len, default=[])) <= _MOST_TOGETHER:
            return None
        rest = self._groups(self._node, set(self.parameters) - {largest[0]}, peeling=False)
        return largest[0] if max(map(len, rest)) <= _MOST_TOGETHER else None

    def _groups(self, node: NodeId, open_: set[int], peeling: bool = True) -> Iterator[list[int]]:
        """Parameters that meet in several terms or factors, the most used of each group first."""
        graph = self._graph
        waiting = [(node, open_ & self._under[node])] * bool(open_ & self._under[node])
        while waiting:
            node, own = waiting.pop()
            terms = GraphBuilder(graph).terms([(node, 1.0)]) if len(own) > 1 else {node: 1.0}
            below = graph.nodes[node].arguments if node in terms else tuple(terms)
            if len(own) == 1 or not below:
                yield sorted(own)
                continue
            users = {each: own & self._under[each] for each in below if own & self._under[each]}
            for linked in connected(list(users), users.__getitem__):
                uses = Counter(index for each in linked for index in sorted(users[each]))
                group = [index for index, _ in uses.most_common()]
                if len(linked) == 1:
                    waiting.append((linked[0], set(group)))
                elif len(group) <= _MOST_TOGETHER or not peeling:
                    yield group
                else:
                    yield group[:1]
                    waiting.append((node, set(group[1:])))

    def _box(self, held: Mapping[int, float]) -> tuple[dict[int, Floats], dict[int, Floats]]:
        low = {index: np.full(self._count, held.get(index, 0.0)) for index in self._free}
        return low, {i: low[i] if i in held else np.ones(self._count) for i in self._free}

    def _beam(self, full: int, group: Sequence[int]) -> int:
        is_in_a_law = any(index in own for own in self._laws.values() for index in group)
        return int(full * _SHARE_IN_LAWS) if is_in_a_law else full

    def _dips(self, floor: Floor, group: Sequence[int], most: int) -> list[Floats]:
        return dips_along(floor, self._count, self._beam(_BEAM, group), most)

    def _floor(
        self,
        group: Sequence[int],
        others_low: Mapping[int, Floats],
        others_high: Mapping[int, Floats],
        owner: Indices,
        low: Floats,
        high: Floats,
    ) -> Floats:
        """A `Floor` over a group of the parameters, of the node times the end."""
        self._budget.require(len(owner))
        self._budget.charge(len(owner))
        problem, ranges = self._instance.problem, {}
        for index in self.parameters:
            if index in group:
                row = group.index(index)
                shares = point(low[row]) if low is high else (low[row], high[row])
            else:
                shares = take_side((others_low[index], others_high[index]), owner)
            least, most = self._free[index]
            start, stop = (np.clip((1 - x) * least + x * most, least, most) for x in shares)
            ranges[index] = (start, start if shares[0] is shares[1] else stop)
        sides = [take_side(each, owner) for each in self._sides]
        for at, index in enumerate(problem.variables):
            if index in self._laws and ranges.keys() >= set(self._laws[index]):
                sides[at] = self._cut(index, owner, ranges)
            if way := self._ways[at]:
                sides[at] = point(sides[at][way != self._end])
        for at, index in enumerate(problem.formula_parameters, len(problem.variables)):
            sides[at] = ranges.get(index, sides[at])
        found = self._end * self._program.enclose(sides)[0][self._end is End.GREATEST]
        # What is undefined counts so as to widen a bound, and so it is a peak.
        return np.nan_to_num(found + np.zeros(len(owner)), nan=-_VAST).clip(-_VAST, _VAST)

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
