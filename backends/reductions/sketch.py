"""A rough but quick picture of a quantity over its parameters, which gives the search its starts.

It takes one small sample of the formula and no engine, so it serves every question and feature.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import special

from imprel.backends.core.boxes import End
from imprel.backends.core.errors import NothingFits
from imprel.backends.core.estimate import Job
from imprel.backends.core.event import Event
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.engines.base.engine import Engine
from imprel.backends.engines.base.landscape import Cube
from imprel.backends.engines.base.scanning import Allowance, scanned
from imprel.backends.engines.importance.design_points import WIDTHS
from imprel.backends.engines.outcomes.posterior import Posterior
from imprel.backends.numerics.pattern_search import COARSE, Objective, Point, dips
from imprel.backends.numerics.points import ShiftedSobol, to_normal
from imprel.backends.structure.margins import event_of
from imprel.backends.structure.parts import Part, Structure
from imprel.backends.structure.peaks import Peaks, restless, restless_laws
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.graph import Graph, GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op

# The points of its sample, and the share of them that should fail once it is widened.
_SIZE, _FAILING = 256, 0.15
# Beside the median outcome, the formula's peaks are sought at this many that are near failure.
_ADVERSE = 2
# The starts that are taken from the peaks. The other peaks that are tried along each parameter are
# as many, or more where the parameters are few enough to share this many.
_MOST_STARTS, _PLACES = 3, 12
# Only so many of the outermost comparisons, or of the formulas beside black boxes, are looked at.
_MOST_HIDDEN = 8
# A margin counts as failed by degrees, over this share of the margins' interquartile range.
_SOFTNESS = 0.1
# The values at which a parameter that ties many others is tried, as shares of its range.
_ALONG_A_HUB = (0.0, 0.25, 0.5, 0.75, 1.0)


class Sketch:
    def __init__(
        self, engine: Engine, part: Part, cube: Cube, job: Job, *, of_failure: bool
    ) -> None:
        """It is `of_failure`, or else of the mean of the part's margin."""
        self._engine, self._part, self._cube = engine, part, cube
        self._job, self._of_failure = job.stage("sketch").for_a_search(), of_failure
        self._allowance = Allowance.of(part.problem, job)
        self._centre = self._event(cube.centre)
        self._most = max(_PLACES // len(cube.free), _MOST_STARTS)
        self.loss = Objective(self._loss)
        self._places: dict[tuple[Point, int], list[float]] = {}

    @classmethod
    def of_values(
        cls, engine: Engine, problem: Problem, end: End, cube: Cube, job: Job
    ) -> "Sketch":
        """For a mean or a quantile that is pushed towards an end."""
        side = Side.UPPER if end is End.LEAST else Side.LOWER
        return cls(engine, Part.of(problem, side), cube, job, of_failure=False)

    @cached_property
    def has_peaks(self) -> bool:
        """Whether some parameter could have a peak that is narrower than a scan."""
        return bool(self._peaks or (self._part.problem.externs and self._hidden_peaks))

    @cached_property
    def starts(self) -> list[Point]:
        """The likeliest first."""
        budget = self._job.budget
        points = scanned(self.loss, len(self._cube.free), budget, self._allowance.boxes)
        found = dips(points, list(map(self.loss, points)), max(self._most * self.has_peaks, 4))
        if self.has_peaks:
            dives = sorted(dict.fromkeys(self._dives(found[0])), key=self.loss)
            climbed = {self._climbed(each) for each in (*dives[:1], found[0])}
            peaks = sorted({*climbed, *dives}, key=lambda each: (self.loss(each), each))
            found = sorted([*peaks[:_MOST_STARTS], *found], key=self.loss)
            # Its sample sees neither a reading nor a rare step, so it cannot rank their peaks.
            axes, observed = list(self._cube.free), self._hidden_peaks
            found += [tuple(map(each.deepest({})[0].get, axes, found[0])) for each in observed]
        # Where little fails at any width the scan is a weak guide, so a few corners join them.
        return list(dict.fromkeys([*found, *points[: 1 if self._width else 5]]))

    def along(self, point: Point, axis: int) -> list[Point]:
        """The peaks along one axis through a point, the best first."""
        if (key := (_moved(point, axis, 0.0), axis)) not in self._places:
            index, held = list(self._cube.free)[axis], self._shares(point)
            own, observed = (
                [x.along(index, held) for x in each if index in x.parameters]
                for each in (self._peaks, self._hidden_peaks)
            )
            ranked = sorted(
                {at for each in own for at in _at_the_median(each)},
                key=lambda at: (self.loss(_moved(point, axis, at)), at),
            )
            unranked = [at for each in observed for at in each[0][:_MOST_STARTS]]
            if not self._of_failure:
                # What lowers the mean may raise a quantile, so each outcome has its say.
                unranked += [row[0] for each in own for row in each]
            self._places[key] = [*self._distinct(point, axis, ranked), *unranked]
        return [_moved(point, axis, at) for at in self._places[key]]

    def _distinct(self, point: Point, axis: int, ranked: list[float]) -> list[float]:
        """The best few, less those that are the same peak as seen from another outcome."""
        kept: list[float] = []
        for at in ranked:
            here = self.loss(_moved(point, axis, at))
            near = (each for each in kept if abs(at - each) < COARSE)
            between = (self.loss(_moved(point, axis, (at + each) / 2)) for each in near)
            if len(kept) < self._most and all(each > here for each in between):
                kept.append(at)
        return kept

    def _dives(self, start: Point) -> Iterator[Point]:
        """Where the formula is extreme at each outcome, and where each of its modes is."""
        axes = list(self._cube.free)
        for peaks in self._peaks:
            hub = peaks.hub if peaks is self._peaks[0] else None
            for held in [{}] if hub is None else [{}, *({hub: at} for at in _ALONG_A_HUB)]:
                for found in peaks.deepest(held):
                    yield tuple(map(found.get, axes, start))

    def _climbed(self, point: Point) -> Point:
        """From peak to better peak, along one axis or one ridge at a time."""
        axes = list(self._cube.free)
        for peaks in self._peaks:
            for group in peaks.ridges:
                held = {at: x for at, x in self._shares(point).items() if at not in group}
                trials = (tuple(map(each.get, axes, point)) for each in peaks.deepest(held))
                point = min([point, *trials], key=self.loss)
        for axis in range(len(point)):
            point = min([point, *self.along(point, axis)], key=self.loss)
        return point

    def _shares(self, point: Point) -> dict[int, float]:
        return dict(zip(self._cube.free, point, strict=True))

    def _event(self, point: Point) -> Event:
        instance = self._part.problem.fixing(self._cube.values(point))
        return event_of(self._part, instance, self._job.budget)

    @cached_property
    def _laws(self) -> Mapping[int, list[int]]:
        return restless_laws(self._centre.instance, self._cube.free)

    @cached_property
    def _fine(self) -> set[int]:
        problem = self._part.problem
        if not (problem.affords_checks or problem.externs):
            return set()
        in_laws = (index for each in self._laws.values() for index in each)
        return {*problem.formula_parameters, *in_laws} & self._cube.free.keys()

    @cached_property
    def _peaks(self) -> list[Peaks]:
        """Of the whole, and of each mode, since one with small numbers would hide the others.

        Those of the arguments of its copulas and laws come last.
        """
        part, end = self._part, self._part.side.end
        if part.problem.externs:
            return []
        modes = part
        if self._fine and self._of_failure and part.problem.model.observations:
            # Observations keep an event whole, but its formula still has modes.
            modes = Structure.of(part.problem.prior, part.side).root
        nodes = dict.fromkeys([part.problem.quantity.node, *modes.leaves])
        graph = modes.problem.model.graph
        found = [self._peaks_of(graph, node, end) for node in nodes if self._fine]
        problem, instance = self._part.problem, self._centre.instance
        arguments = [node for each in problem.dependences for node in each.copula.nodes]
        arguments += [x for index in self._laws for x in problem.model.variables[index].law.nodes]
        for node in restless(problem, arguments, self._cube.free)[:_MOST_STARTS]:
            # A free p-box may have parameters of its own, which no instance fixes.
            formula = problem.about(node)
            own = formula.fixing({**formula.in_the_middle.fixed, **instance.fixed})
            free = {index: each.ends() for index, each in self._cube.free.items()}
            found += [
                Peaks(own, graph, node, end, np.zeros((0, 1)), free, {}, self._job.budget)
                for end in End
            ]
        return found

    @cached_property
    def _hidden_peaks(self) -> list[Peaks]:
        """Of each likelihood, and of what the whole would hide: behind a step or by a black box."""
        problem = self._part.problem
        model, roots = problem.model, [problem.quantity.node]
        builder, nodes = GraphBuilder(model.graph), list[NodeId]()
        for each in model.observations if self._fine and not problem.externs else ():
            nodes += [] if each.log_likelihood is None else [each.log_likelihood]
            nodes += [] if each.condition is None else _margins(builder, [each.condition])
        hidden = _margins(builder, roots) if self._fine else []
        if self._fine and problem.externs:
            hidden = _without_calls(builder, [*roots, *model.observed])
        graph = builder.finish()
        for node in hidden[::-1][:_MOST_HIDDEN]:
            own = problem.about(node, graph)
            if (own.variables or problem.externs) and Cube.of(own, End.LEAST, self._cube.held).free:
                nodes.append(node)
        found = (self._peaks_of(graph, node, end) for node in nodes for end in End)
        return [each for each in found if each.parameters][:_PLACES]

    def _peaks_of(self, graph: Graph, node: NodeId, end: End) -> Peaks:
        free = {index: self._cube.free[index].ends() for index in sorted(self._fine)}
        instance, budget = self._centre.instance, self._job.budget
        return Peaks(instance, graph, node, end, self._outcomes, free, self._laws, budget)

    @cached_property
    def _outcomes(self) -> Floats:
        """The median, and some that matter more. A parameter may act the other way at those."""
        middle, offsets = self._typical
        if not len(middle):
            return middle
        if not self._of_failure:
            # A quantile may lie in either tail.
            wide = middle + 1.5 * offsets
            return np.hstack(
                [middle, wide[:, np.argsort(self._centre.margin(wide), kind="stable")[[0, -1]]]]
            )
        offsets = (self._width or 4.0) * offsets
        order = np.argsort(np.abs(self._centre.margin(middle + offsets)), kind="stable")
        # A load may be zero at the median. What those near failure have in common keeps it, and
        # leaves a scatter that would shift a narrow peak at its median.
        near = offsets[:, order[: max(len(order) // 8, 2)]]
        common, error = near.mean(axis=1), near.std(axis=1) / math.sqrt(near.shape[1])
        common = np.where(np.abs(common) > 3 * error, common, 0.0)
        return middle + np.column_stack([0 * common, common, offsets[:, order[:_ADVERSE]]])

    @cached_property
    def _typical(self) -> tuple[Floats, Floats]:
        size = 2 ** int(math.log2(self._allowance.size(_SIZE)))
        return typical(self._centre.instance, size, self._job, self._engine)

    @cached_property
    def _width(self) -> float | None:
        """By how much the sample must be widened to fail often, if any width will do."""
        middle, offsets = self._typical
        if not self._of_failure:
            return 1.0
        shares = ((x, self._centre.fails(middle + x * offsets).mean()) for x in WIDTHS)
        return next((width for width, share in shares if share >= _FAILING), None)

    @cached_property
    def _sample(self) -> Floats:
        """For failure, a wide one and then half of the plain one."""
        middle, offsets = self._typical
        if not self._of_failure:
            return middle + offsets
        half = offsets[:, : max(offsets.shape[1] // 2, 1)]
        return middle + np.hstack([(self._width or 4.0) * offsets, half])

    def _loss(self, point: Point) -> float:
        """From the failures of the wide sample. How near the plain one comes decides a tie."""
        end, size = self._part.side.end, self._typical[1].shape[1]
        margins = self._event(point).margin(self._sample).clip(-1e150, 1e150)
        if not self._of_failure:
            return end * float(margins.mean())
        plain = np.sort(margins[size:])
        low, middle = plain[[len(plain) // 10, len(plain) // 2]]
        failures = soft_count(margins[:size])
        return -end * (failures - math.atan2(middle, middle - low or abs(middle)) / 4)


def typical(
    instance: Instance, size: int, job: Job, engine: Engine | None = None
) -> tuple[Floats, Floats]:
    """The middle of the outcomes, given any observations, and a sample of offsets from it."""
    problem = instance.problem
    if problem.model.observations and problem.affords_checks and problem.dimension:
        outcomes = engine.outcomes(problem, job) if engine else None
        outcomes = outcomes or Posterior(problem, ShiftedSobol, job, adaptive=True)
        with suppress(NothingFits):
            points = outcomes.typical(instance, size, job)
            middle = np.median(points, axis=1, keepdims=True)
            return middle, points - middle
    sequence = ShiftedSobol(problem.dimension, 1, job.stream.generator())
    offsets = to_normal(sequence.next(size if problem.dimension else 1))
    return np.zeros((problem.dimension, 1)), offsets


def soft_count(margins: Floats) -> float:
    """The failures among some margins, counted by degrees so that the count is smooth in them."""
    margins = np.sort(margins.clip(-1e150, 1e150))
    spread = margins[3 * len(margins) // 4] - margins[len(margins) // 4]
    return float(special.expit(-margins / max(_SOFTNESS * spread, 1e-150)).sum())


def _margins(builder: GraphBuilder, roots: list[NodeId]) -> list[NodeId]:
    """Of the comparisons under some nodes, the outermost last."""
    nodes = (builder.nodes[each] for each in builder.reachable(roots))
    comparisons = [x.arguments for x in nodes if x.op in (Op.LESS, Op.LESS_EQUAL)]
    return [builder.apply(Op.SUBTRACT, *each) for each in comparisons]


def _without_calls(builder: GraphBuilder, roots: list[NodeId]) -> list[NodeId]:
    """The largest formulas under some nodes that call no black box."""
    calling, nodes = set[NodeId](), builder.nodes
    for node in builder.reachable(roots):
        if nodes[node].op is Op.EXTERN or calling.intersection(nodes[node].arguments):
            calling.add(node)
    found = {*roots, *(each for node in calling for each in nodes[node].arguments)} - calling
    return sorted(each for each in found if nodes[each].arguments)


def _at_the_median(peaks: list[list[float]]) -> Iterator[float]:
    """The peaks of all outcomes. One that the first shows too is taken where that has it."""
    yield from peaks[0]
    for at in itertools.chain(*peaks[1:]):
        if all(abs(at - each) > COARSE for each in peaks[0]):
            yield at


def _moved(point: Point, axis: int, place: float) -> Point:
    return (*point[:axis], place, *point[axis + 1 :])
