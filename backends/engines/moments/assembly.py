"""One bound of a whole problem, from those of its pieces, with an outer bound for its far end."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from imprel.backends.core.errors import Reason
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.parameters import ParameterSpace
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.moments.estimate import METHOD, ROUNDING, ProgramBound, find_bound
from imprel.backends.engines.moments.fragility import FailureGoal, Goal, in_whole, total_doubt
from imprel.backends.engines.moments.outer import OuterBound, Sampling, outer_bound, sampled
from imprel.backends.engines.moments.pieces import Piece
from imprel.backends.structure.symmetry import Shape, shape_of

# A search that ends below this share of the outer bound may well have missed the failures.
_CREDIBLE = 1e-6


class _JointShortfall(Reason):
    NONE_FOUND = "the distributions that were found hardly fail, but the outer bound allows {:.2g}"


@dataclass(frozen=True)
class Leaf:
    """The programs of a piece that could not be taken apart."""

    bound: ProgramBound
    # The name of each moment variable, by its position among the inputs.
    names: Mapping[int, str]
    # For several variables, and whether what was attained comes within the precision of it.
    outer: OuterBound | None = None
    closed: bool = True


@dataclass(frozen=True)
class Assembly:
    """All figures are of the probability or the mean itself, and not of the gain."""

    estimate: Estimate
    primal: float
    dual: float
    leaves: Sequence[Leaf] = ()
    # What sampling found for the pieces that have no moment variable.
    sampled: Sequence[BoundFindings] = ()
    attained_at: Mapping[str, Any] = field(default_factory=dict)
    pieces: int = 1


class Assembler:
    def __init__(self, kind: type[Goal], sampling: Sampling) -> None:
        self._kind, self._sampling = kind, sampling
        # Sampling gives both bounds at once.
        self._sampled: dict[Hashable, BoundFindings] = {}

    def bound(self, piece: Piece, side: Side, job: Job) -> Assembly:
        goal = self._kind(piece.problem, side)
        if piece.parts:
            return self._of_parts(piece, goal, job)
        return self._by_programs(goal, job) if goal.laws else self._by_sampling(goal, job)

    def _by_sampling(self, goal: Goal, job: Job) -> Assembly:
        shape = shape_of(goal.problem)
        if shape not in self._sampled:
            self._sampled[shape] = sampled(self._sampling, goal.problem, job)
        found = self._sampled[shape]
        estimate = found.estimates[goal.side]
        return Assembly(
            estimate, estimate.value, estimate.value, (), [found], estimate.attained_at or {}
        )

    def _by_programs(self, goal: Goal, job: Job) -> Assembly:
        problem, joint = goal.problem, len(goal.laws) > 1
        own = job.stage("attained", 0.8) if joint else job
        bound = find_bound(goal, ParameterSpace.of(problem), own)
        leaf = Leaf(bound, {at: problem.input_labels[at][0] for at in goal.laws})
        if joint:
            leaf = self._with_outer(leaf, job.stage("outer"))
        found, search = leaf.bound.estimate, bound.search
        attained_at: dict[str, Any] = {}
        if search.best and bound.responses:
            attained_at = {
                leaf.names[at]: {"atoms": atoms.points.tolist(), "masses": atoms.masses.tolist()}
                for at, atoms in sorted(search.best.choice.items())
            }
            attained_at |= problem.name_values(search.instance(search.best.point).values) or {}
        low, high = sorted(goal.sign * end for end in found.ci)
        found = replace(
            found, value=goal.sign * found.value, ci=(low, high), sampled=bool(goal.axes)
        )
        primal, dual = goal.sign * bound.primal, goal.sign * leaf.bound.dual
        return Assembly(found, primal, dual, [leaf], (), attained_at)

    def _with_outer(self, leaf: Leaf, job: Job) -> Leaf:
        bound = leaf.bound
        goal, found = bound.search.goal, bound.estimate
        failure, most = isinstance(goal, FailureGoal), goal.limits[1]
        reached = min(found.value, bound.primal) if found.shortfall else found.value
        slack = (job.settings.target or DEFAULT_PRECISION) * abs(reached) + ROUNDING
        enough = reached + slack if math.isfinite(reached) else reached
        outer = outer_bound(goal, min(found.ci[0], reached - slack), enough, self._sampling, job)
        far = min(max(outer.gain, found.ci[1] if goal.axes else reached), most)
        if not bound.responses or bound.search.stop:
            far = max(outer.gain, reached)
        shortfall, value = found.shortfall, min(found.value, far)
        if failure and goal.side is Side.UPPER and value < _CREDIBLE * far and far > ROUNDING:
            shortfall = shortfall or _JointShortfall.NONE_FOUND.given(far)
        found = replace(found, value=value, ci=(min(found.ci[0], value), far), shortfall=shortfall)
        bound = replace(bound, estimate=found, dual=max(outer.gain, bound.primal))
        return replace(leaf, bound=bound, outer=outer, closed=outer.gain <= enough)

    def _of_parts(self, piece: Piece, goal: Goal, job: Job) -> Assembly:
        """Parts that differ only in their names are solved once."""
        shapes = [shape_of(each.problem) for each in piece.parts]
        target, left = job.settings.target, len({each.key for each in shapes})
        if target and piece.system:
            # The relative errors of parts that must fail together add up.
            finer = replace(job.settings, precision=target / math.sqrt(piece.system.needed))
            job = replace(job, settings=finer)
        solved: dict[Hashable, tuple[Shape, Assembly]] = {}
        parts = []
        for part, shape in zip(piece.parts, shapes, strict=True):
            if shape.key not in solved:
                stage = job.stage(str(len(solved)), 1 / (left - len(solved)))
                found = self.bound(part, goal.side, stage)
                doubt = in_whole(found.estimate.doubt, part.problem, piece.problem, {})
                solved[shape.key] = (
                    shape,
                    replace(found, estimate=replace(found.estimate, doubt=doubt)),
                )
            parts.append(_renamed(*solved[shape.key], shape, piece.problem))
        keys = [each.key for each in shapes]
        estimate = _combined(piece, [each.estimate for each in parts], keys, goal, target)
        primal, dual = _whole(piece, [(each.primal, each.dual) for each in parts], goal)
        return Assembly(
            estimate,
            primal,
            dual,
            [leaf for each in parts for leaf in each.leaves],
            [found for each in parts for found in each.sampled],
            {name: value for each in parts for name, value in each.attained_at.items()},
            sum(each.pieces for each in parts),
        )


def _renamed(source: Shape, found: Assembly, twin: Shape, problem: Problem) -> Assembly:
    model = problem.model
    old, new = (
        [model.variables[index].name for index in shape.variables]
        + [model.parameters[index].name for index in shape.parameters]
        for shape in (source, twin)
    )
    names = dict(zip(old, new, strict=True))
    leaves = [
        replace(leaf, names={at: names[name] for at, name in leaf.names.items()})
        for leaf in found.leaves
    ]
    attained_at = {names[name]: value for name, value in found.attained_at.items()}
    return replace(found, leaves=leaves, attained_at=attained_at)


def _whole(piece: Piece, rows: Any, goal: Goal) -> list[float]:
    """A sum of infinite means of both signs is taken to be the one that widens the bound."""
    with np.errstate(invalid="ignore"):
        values = piece.combine(np.array(rows, dtype=float))
    return list(map(float, np.where(np.isnan(values), goal.sign * np.inf, values)))


def _combined(
    piece: Piece,
    parts: Sequence[Estimate],
    keys: Sequence[Hashable],
    goal: Goal,
    target: float | None,
) -> Estimate:
    rows = np.array([(each.value, *each.ci) for each in parts])
    value, low, high = _whole(piece, rows, goal)
    errors, shortfall = [], None
    for key, part in dict(zip(keys, parts, strict=True)).items():
        # Twins share one estimate, and so its error.
        moved = np.repeat(rows[:, :1], 3, axis=1)
        moved[[each == key for each in keys]] = (part.value + part.standard_error, *part.ci)
        raised, least, most = _whole(piece, moved, goal)
        error = raised - value if math.isfinite(value) else 0.0
        errors.append(error if part.is_informed else math.inf)
        # A part that fell short does not matter if the whole hardly depends on it.
        if not most - least <= (target or DEFAULT_PRECISION) * abs(value) or not piece.system:
            shortfall = shortfall or part.shortfall
    if shortfall is None and high > ROUNDING and not value and goal.side is Side.UPPER:
        shortfall = next((each.shortfall for each in parts if each.shortfall), None)
    ci = (max(low - piece.left_out, goal.span[0]), min(high + piece.left_out, goal.span[1]))
    doubt = total_doubt([(1.0, each.doubt) for each in parts])
    random = any(each.sampled for each in parts)
    return Estimate(value, ci, math.hypot(*errors), METHOD, shortfall, doubt, sampled=random)
