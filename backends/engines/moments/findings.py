"""Finds both bounds, and says what they rest on."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core import caveats
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.estimate import Estimate, Job, no_estimate
from imprel.backends.core.findings import BandFindings, BoundFindings
from imprel.backends.core.grid import DEAR_PROBABILITIES, DEAR_ROWS
from imprel.backends.core.parameters import ParameterSpace, name_some
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.query import Query, Solver, beyond
from imprel.backends.core.result import Figures
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.moments.assembly import Assembler, Assembly
from imprel.backends.engines.moments.curve import GainCurve
from imprel.backends.engines.moments.fragility import FailureGoal, Goal, moment_laws
from imprel.backends.engines.moments.outer import Sampling
from imprel.backends.engines.moments.pieces import take_apart
from imprel.backends.engines.moments.program import Extremal, cross_check

# An atom this many scales out has a mass below 1e-6, and may only serve to meet a moment.
_ESCAPED = 1e3
# Enough for a smooth plot, and few enough to keep a stored result small.
_CURVE_POINTS = 120
_OPEN = "Some bounds are the best that a search attained. The far end of each interval is safe."


@dataclass(frozen=True)
class _ProgramFigures(Figures):
    primal: float | None
    dual: float | None
    gap: float | None
    nodes: int


@dataclass(frozen=True)
class _ObjectiveTypes:
    type_1: float
    type_2: float


@dataclass(frozen=True)
class _CrossCheck(Figures):
    cross_check: _ObjectiveTypes


@dataclass(frozen=True)
class _Drawing:
    x: list[float]
    y: list[float]


@dataclass(frozen=True)
class _Fragilities(Figures):
    # By the side, and then by the variable.
    fragility: Mapping[str, Mapping[str, _Drawing]]


def find_bounds(kind: type[Goal], sampling: Sampling, problem: Problem, job: Job) -> BoundFindings:
    space, assembler = ParameterSpace.of(problem), Assembler(kind, sampling)
    goals = {side: kind(problem, side) for side in Side}
    bounds = {
        side: assembler.bound(take_apart(goals[side]), side, job.stage(side.value, share))
        for side, share in ((Side.LOWER, 0.5), (Side.UPPER, 1.0))
    }
    checks = {side: _cross_check(goals[side], bounds[side]) for side in Side}
    drawings = {
        side.value: {
            name: _picture(extremal, curve, goals[side].sign)
            for name, extremal, curve in _responses(bounds[side])
        }
        for side in Side
    }
    extremals = [(name, each) for side in Side for name, each, _ in _responses(bounds[side])]
    sampled = [each for side in Side for each in bounds[side].sampled]
    method = [sentence for side in Side for sentence in _method(goals[side], bounds[side])]
    gaps = [sentence for side in Side for sentence in _on_gap(side, bounds[side])]
    return BoundFindings(
        problem=problem,
        question=kind.question,
        estimates={side: _estimate(goals[side], bounds[side], checks[side]) for side in Side},
        method=method + space.describe(),
        warnings=[
            f"the two objective types disagree on the {side.value} bound"
            for side, both in checks.items()
            if both and not math.isclose(both.type_1, both.type_2, rel_tol=1e-3, abs_tol=1e-7)
        ]
        + list(dict.fromkeys(warning for each in sampled for warning in each.warnings)),
        figures=(_Fragilities(drawings),),
        proved=not space.free and all(each.proved for each in sampled),
        relaxation=_relaxation(problem, bounds),
        searched=gaps + _unproved(problem, extremals),
    )


class Programs(Solver):
    """Each query of a distribution is a problem of its own, with its own worst distributions."""

    probabilities, rows = DEAR_PROBABILITIES, DEAR_ROWS

    def __init__(self, sampling: Sampling, problem: Problem, job: Job) -> None:
        super().__init__(problem)
        self._sampling, self._bounds = sampling, list[Assembly]()
        # With nothing to sample a program is exact, and a finer root costs only a step or two more.
        is_sampled = bool(FailureGoal(problem, Side.UPPER).axes)
        self.resolution = (job.settings.precision or DEFAULT_PRECISION) * (8 if is_sampled else 0.1)

    def bounds(self, query: Query, job: Job) -> Mapping[Side, Estimate]:
        event, job = beyond(self.problem, query.value, query.outward), query.sampled_in(job)
        return {
            side: self._bound(event, side, job.stage(side.value, 1 / -left))
            for left, side in enumerate(query.sides, -len(query.sides))
        }

    def _bound(self, event: Problem, side: Side, job: Job) -> Estimate:
        piece = take_apart(FailureGoal(event, side))
        try:
            bound = Assembler(FailureGoal, self._sampling).bound(piece, side, job)
        except OutOfBudgetError as error:
            return no_estimate(side, error.cause)
        self._bounds.append(bound)
        return replace(bound.estimate, attained_at=bound.attained_at or None)

    def described(self, found: BandFindings) -> BandFindings:
        space, bounds = ParameterSpace.of(self.problem), self._bounds
        extremals = [(name, each) for bound in bounds for name, each, _ in _responses(bound)]
        searched = _unproved(self.problem, extremals)
        if any(not leaf.closed for bound in bounds for leaf in bound.leaves):
            searched = [_OPEN, *searched]
        method = "Each value has its own worst distributions, from linear programs."
        return replace(
            found,
            method=[method, *space.describe()],
            proved=not space.free and all(x.proved for each in bounds for x in each.sampled),
            relaxation=[],
            searched=searched,
        )


def _responses(bound: Assembly) -> Iterator[tuple[str, Extremal, GainCurve]]:
    for leaf in bound.leaves:
        yield from ((leaf.names[at], *each) for at, each in leaf.bound.responses.items())


def _estimate(goal: Goal, bound: Assembly, check: _ObjectiveTypes | None) -> Estimate:
    gap = goal.sign * (bound.dual - bound.primal)
    figures = _ProgramFigures(_plain(bound.primal), _plain(bound.dual), _plain(gap), _nodes(bound))
    return replace(
        bound.estimate,
        figures=(figures, _CrossCheck(check)) if check else (figures,),
        attained_at=bound.attained_at or None,
    )


def _nodes(bound: Assembly) -> int:
    return sum(len(curve.points) for _, _, curve in _responses(bound))


def _plain(number: float) -> float | None:
    return float(number) + 0.0 if math.isfinite(number) else None


def _cross_check(goal: Goal, bound: Assembly) -> _ObjectiveTypes | None:
    responses = list(_responses(bound))
    if len(goal.laws) != 1 or not responses or not math.isfinite(bound.primal):
        return None
    _, response, curve = responses[0]
    both = cross_check(response.moments, curve.points, curve.values)
    return _ObjectiveTypes(*(goal.sign * each + 0.0 for each in both)) if both else None


def _escaped(response: Extremal) -> bool:
    """Whether a moment is met only by a vanishing mass far away."""
    moments, atoms = response.moments, response.atoms
    standard = moments.standardise(atoms.points)
    unbounded = np.isinf(np.where(standard < 0, *moments.ends))
    idle = (atoms.masses < 1e-3 * response.size) | (np.abs(standard) > _ESCAPED**4)
    far = unbounded & idle & (np.abs(standard) >= _ESCAPED)
    return moments.order < moments.stated.order or bool(far.any())


def _picture(response: Extremal, curve: GainCurve, sign: int) -> _Drawing:
    """Enough of the nodes to draw the curve around the atoms that have not escaped."""
    distances = np.abs(response.moments.standardise(curve.points))
    atoms = np.isin(curve.points, response.atoms.points)
    in_view = atoms & ((distances < _ESCAPED) | (not _escaped(response)))
    reach = 1.5 * distances[in_view].max(initial=4)
    shown = (distances <= reach) & np.isfinite(curve.values)
    points, values = curve.points[shown], sign * curve.values[shown] + 0.0
    if len(points) > _CURVE_POINTS:
        steps = [np.abs(np.diff(each)) / (np.ptp(each) or 1.0) for each in (points, values)]
        length = np.append(0, np.cumsum(sum(steps)))
        after = np.searchsorted(length, np.linspace(0, length[-1], _CURVE_POINTS // 2))
        kept = np.unique(np.r_[after, np.maximum(after - 1, 0), np.flatnonzero(atoms[shown])])
        points, values = points[kept], values[kept]
    return _Drawing(points.tolist(), values.tolist())


def _method(goal: Goal, bound: Assembly) -> list[str]:
    side, responses = goal.side, list(_responses(bound))
    title = f"{side.value.title()} bound"
    if not responses:
        return [f"{title}: the one that holds when nothing is known."]
    if goal.sign * bound.primal == math.inf and not bound.estimate.doubt.undefined:
        return [f"{title}: infinite, since the moments cannot hold the quantity's growth in check."]
    names = [name for leaf in bound.leaves for name in leaf.names.values()]
    how = f"linear programs over the distribution of {name_some(names)}"
    how += f", at {_nodes(bound):,} points"
    if searches := [leaf.bound.search for leaf in bound.leaves if leaf.bound.search.goal.axes]:
        search = max(searches, key=lambda each: each.samples)
        kind = "importance samples" if search.sampler.is_shifted else "Sobol points"
        how += f", with {search.samples:,} {kind} of the other variables; then a fresh estimate"
    sentences = [f"{title}: {how}."]
    if bound.pieces > 1:
        sentences.append(
            f"The {side.value} bound combines those of {bound.pieces} independent parts exactly."
        )
    if any(leaf.outer for leaf in bound.leaves) and all(leaf.closed for leaf in bound.leaves):
        sentences.append(f"The {side.value} bound meets an outer bound, so no search can pass it.")
    if escaped := [name for name, response, _ in responses if _escaped(response)]:
        sentences.append(
            f"The {side.value} bound is approached as a vanishing mass of {name_some(escaped)} "
            "escapes to infinity, and need not be attained."
        )
    return sentences


def _on_gap(side: Side, bound: Assembly) -> list[str]:
    open_ = [leaf for leaf in bound.leaves if not leaf.closed]
    if not open_:
        return []
    names = name_some([name for leaf in open_ for name in leaf.names.values()])
    sources = " and ".join(dict.fromkeys(leaf.outer.source for leaf in open_ if leaf.outer))
    far = bound.estimate.ci[side is Side.UPPER]
    return [
        f"The {side.value} bound is the best that a search over {names} together attained, which "
        f"is no proof. The safe figure is the far end of its interval, {far:.3g}, from {sources}."
    ]


def _unproved(problem: Problem, extremals: list[tuple[str, Extremal]]) -> list[str]:
    sentences, names = [], [problem.input_labels[at][0] for at in moment_laws(problem)]
    if meshed := sorted({name for name, each in extremals if each.moments.has_intervals}):
        sentences.append(f"The mean and spread of {name_some(meshed)} were scanned on a fine mesh.")
    if far := sorted({name for name, each in extremals if each.extrapolated}):
        sentences.append(f"The growth with {name_some(far)} was judged from very distant points.")
    searched = [name for name in problem.searched_envelopes if name not in names]
    return sentences + caveats.on_envelopes(searched)


def _relaxation(problem: Problem, bounds: Mapping[Side, Assembly]) -> list[str]:
    """An odd highest moment on the whole line is left out. Only an infinite mean depends on it."""
    dropped = {
        name
        for bound in bounds.values()
        for name, response, _ in _responses(bound)
        if response.primal == math.inf and response.moments.order < response.moments.stated.order
    }
    if not dropped:
        return []
    return [
        f"relaxed: the highest moment of {name_some(sorted(dropped))} is odd and was left out, so "
        f"the mean of `{problem.quantity.name}` may yet be bounded; state a support or an even "
        "moment"
    ]
