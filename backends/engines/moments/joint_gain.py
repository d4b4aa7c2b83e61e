"""The mean gain when every moment variable has a canonical distribution, for many at once."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from imprel.backends.core.budget import Budget
from imprel.backends.core.problem import Instance, Problem
from imprel.backends.engines.moments.canonical import CanonicalFamily
from imprel.backends.engines.moments.fragility import (
    FailureGoal,
    Goal,
    at_points,
    average,
    boxes_of,
    head,
)
from imprel.backends.engines.moments.moments import Atoms, PreciseMoments
from imprel.backends.engines.others import Sample
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.graph import GraphBuilder
from imprel.compiler.expressions.operations import Op

# Below every probability and its negative, so that any outcome that gains beats any near miss.
_MISS = -1000.0
# Ranks the outcomes of a sampled gain no worse than its sample does.
_NEGLIGIBLE = 1e-4
# An outcome takes about as long to list as this many calls.
_LISTING = 0.5
# Enough samples to tell the scale of a component.
_FIRST_SAMPLES = 64


class JointGain:
    """A point is an array whose first axis runs through the coordinates of all the variables.

    A *guide* is the formula that a point is judged by: that of the whole, or of one failure mode.
    """

    def __init__(
        self,
        goal: Goal,
        instance: Instance,
        central: Mapping[int, PreciseMoments],
        sample: Sample,
        budget: Budget,
    ) -> None:
        self.goal = goal
        self.families = {at: CanonicalFamily(each) for at, each in central.items()}
        # Where each variable's coordinates begin, and then their number.
        self.edges = np.cumsum([0, *(each.dimension for each in self.families.values())])
        self._instance, self._sample, self._budget = instance, sample, budget
        self._central = central
        self._means = {at: np.array([each.mean]) for at, each in central.items()}
        self.use(_FIRST_SAMPLES)
        self.whole, *self.modes = map(self._balanced, [goal.problem, *goal.modes])

    def use(self, count: int) -> None:
        """From now on, take this many of the samples."""
        first = head(self._sample, count)
        self._best, self._work, self._tried = -math.inf, 0.0, 0
        self._boxes, self._weights = boxes_of(first, self.goal, self._instance), first.weights

    def _balanced(self, problem: Problem) -> Problem:
        """The same event, with the components of a system on one scale, whatever their units."""
        builder, root = GraphBuilder(problem.model.graph), problem.quantity.node
        if not isinstance(self.goal, FailureGoal):
            return problem
        spread = np.random.default_rng(0).standard_normal((len(self._means), 9))
        usual = {
            at: each.place(2 * own)
            for (at, each), own in zip(self._central.items(), spread, strict=True)
        }
        system, waiting = set(), [root]
        while waiting:
            op, arguments, _ = builder.nodes[node := waiting.pop()]
            if op in (Op.MIN, Op.MAX, Op.RANK, Op.NEGATE) and node not in system:
                system.add(node)
                waiting += arguments
        copies = {}
        for node in {each for n in system for each in builder.nodes[n].arguments} - system:
            if builder.value_of(node) is None:
                found = at_points(self.goal, problem.about(node), self._boxes, usual, self._budget)
                scale = float(np.median(np.abs(next(found)[2])))
                scale = scale if 1e-100 < scale < 1e100 else 1.0
                copies[node] = builder.apply(Op.DIVIDE, node, builder.constant(scale))
        for node in sorted(system):
            old = builder.nodes[node]
            copies[node] = builder.rebuilt(old, (copies.get(each, each) for each in old.arguments))
        return problem.about(copies[root], builder.finish()) if system else problem

    def distributions(self, coordinates: Floats) -> dict[int, tuple[PreciseMoments, Atoms]]:
        pairs = zip(self.families.items(), np.split(coordinates, self.edges[1:-1]), strict=True)
        return {at: family.member(own) for (at, family), own in pairs}

    def at(self, points: Floats) -> Floats:
        return self.score(points[:, None], [self.whole])[0][0]

    def trials(self, work: float) -> float:
        """How many points that work would pay for, at the cost so far."""
        return work * self._tried / self._work

    @property
    def unbeatable(self) -> bool:
        """On this sample, at least."""
        goal = self.goal
        return self._best >= goal.limits[1] - (0.0 if goal.axes else 1e-15)

    def central_margin(self, guide: Problem) -> float:
        """How far a usual outcome at the means is from gaining."""
        if not isinstance(self.goal, FailureGoal):
            return 0.0
        _, _, margins = next(at_points(self.goal, guide, self._boxes, self._means, self._budget))
        margin = float(average(self._weights, margins[0]))
        return margin if 0 < margin < math.inf else 0.0

    def _outcomes(self, guide: Problem, values: Mapping[int, Floats], slacks: Floats) -> Floats:
        """At each point: the mean gain, the credit for near misses, and the nearest miss."""
        found = np.zeros((3, len(slacks)))
        self._work += len(slacks) * self._boxes.count
        for rows, gains, margins in at_points(self.goal, guide, self._boxes, values, self._budget):
            found[0, rows], found[2, rows] = average(self._weights, gains), margins.min(axis=1)
            if slacks[rows].any():
                with np.errstate(all="ignore"):
                    credit = np.fmax(1 - margins / slacks[rows, None], 0)
                found[1, rows] = np.where(margins > 0, credit, 0) @ self._weights
        return found

    def score(
        self, points: Floats, guides: Sequence[Problem], slacks: Sequence[float] = ()
    ) -> tuple[Floats, Floats]:
        """Each point's mean gain by its population's guide, and that with credit for near misses.

        A narrow region of failure is then easier to find, and to follow.
        """
        goal, (_, count, size) = self.goal, points.shape
        parts = np.split(points.reshape(len(points), -1), self.edges[1:-1])
        laws = [each.at(own) for each, own in zip(self.families.values(), parts, strict=True)]
        joint = np.ones((1, count * size))
        for law in laws:
            joint = (joint[:, None] * law.masses).reshape(-1, count * size)
        self._work += _LISTING * joint.size
        self._tried += count * size
        failure = isinstance(goal, FailureGoal)
        floor = _NEGLIGIBLE * abs(self._best) if failure and self._best > _MISS / 4 else 0.0
        owners, outcomes = np.nonzero(
            np.transpose(joint > floor / (1 if goal.axes else len(joint)))
        )
        atoms = np.unravel_index(outcomes, [len(each.masses) for each in laws])
        values = [law.points[own, owners] for law, own in zip(laws, atoms, strict=True)]
        slack = np.array(slacks or [0.0] * count).repeat(size)
        found = np.zeros((3, len(owners)))
        for guide in dict.fromkeys(guides):
            own = np.flatnonzero(np.array([each is guide for each in guides])[owners // size])
            columns = {at: each[own] for at, each in zip(self.families, values, strict=True)}
            found[:, own] = self._outcomes(guide, columns, slack[owners[own]])
        terms = joint[outcomes, owners] * found[:2]
        plain, credit = (np.bincount(owners, each, count * size).astype(float) for each in terms)
        plain[np.isnan(plain)] = -np.inf
        eased = plain + credit
        if failure:
            nearest = np.full(count * size, 1e300)
            np.minimum.at(nearest, owners, found[2])
            missed = _MISS - np.log(np.maximum(nearest, 1e-300))
            plain = np.where(nearest > 0, missed, plain)
            eased = np.where(nearest > slack, missed, eased)
        whole = np.array([each is self.whole for each in guides]).repeat(size)
        self._best = max(self._best, plain[whole].max(initial=-np.inf))
        return plain.reshape(count, size), eased.reshape(count, size)
