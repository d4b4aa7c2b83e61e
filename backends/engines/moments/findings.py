"""Says what the bounds from linear programs rest on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from imprel.backends.core.estimate import Estimate
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.parameters import name_some
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.result import Figures
from imprel.backends.engines.base.engine import AnyFindings
from imprel.backends.engines.moments.curve import GainCurve
from imprel.backends.engines.moments.engine import WorstDistribution
from imprel.backends.engines.moments.program import Extremal, cross_check

_Bounds = TypeVar("_Bounds", bound=BoundFindings)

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

    @property
    def agrees(self) -> bool:
        both = self.cross_check
        return math.isclose(both.type_1, both.type_2, rel_tol=1e-3, abs_tol=1e-7)


@dataclass(frozen=True)
class _Drawing:
    x: list[float]
    y: list[float]


@dataclass(frozen=True)
class _Fragilities(Figures):
    # By the side, and then by the variable.
    fragility: Mapping[str, Mapping[str, _Drawing]]


def described(found: AnyFindings, estimates: Sequence[tuple[Side, Estimate]]) -> AnyFindings:
    problem = found.problem
    every = [each for _, estimate in estimates for each in _worst(problem, estimate).items()]
    if not every:
        return found
    responses = [(name, x.bound.responses[x.position][0]) for name, x in every if x.bound.responses]
    found = replace(found, searched=[*(found.searched or ()), *_unproved(responses)])
    if isinstance(found, BoundFindings):
        return _of_bounds(found, responses)
    searched = [_OPEN] if any(each.is_searched for _, each in every) else []
    method = "Each value has its own worst distributions, from linear programs."
    return replace(
        found, method=[method, *found.method], searched=[*searched, *(found.searched or ())]
    )


def _of_bounds(found: _Bounds, responses: Sequence[tuple[str, Extremal]]) -> _Bounds:
    estimates, drawings = dict(found.estimates), {}
    method, warnings, gaps = list(found.method), list(found.warnings), list[str]()
    for side, estimate in found.estimates.items():
        worst = _worst(found.problem, estimate)
        figures = _figures(side, estimate, list(worst.values()))
        estimates[side] = replace(estimate, figures=(*estimate.figures, *figures))
        method += _on_programs(side, worst)
        gaps += _on_gap(side, estimate, worst)
        drawings[side.value] = {
            name: _picture(*each.bound.responses[each.position], side.end)
            for name, each in worst.items()
            # Those of a root are of the weighted quantity, which no user wrote.
            if each.bound.responses and not found.problem.model.observations
        }
        if any(isinstance(each, _CrossCheck) and not each.agrees for each in figures):
            warnings.append(f"the two objective types disagree on the {side.value} bound")
    return replace(
        found,
        estimates=estimates,
        method=method,
        warnings=warnings,
        figures=(*found.figures, _Fragilities(drawings)),
        relaxation=[*(found.relaxation or ()), *_relaxation(found.problem, responses)],
        searched=[*gaps, *(found.searched or ())],
    )


def _worst(problem: Problem, estimate: Estimate) -> dict[str, WorstDistribution]:
    cases, variables = sorted(estimate.worst_cases.items()), problem.model.variables
    return {variables[at].name: each for at, each in cases if isinstance(each, WorstDistribution)}


def _figures(side: Side, estimate: Estimate, worst: Sequence[WorstDistribution]) -> list[Figures]:
    """Where the bound is made of several, they are its value and the far end of its interval."""
    if not worst:
        return []
    sign, bound = side.end, worst[0].bound
    primal, dual = estimate.value, estimate.ci[side is Side.UPPER]
    if is_whole := sign * bound.estimate.value == estimate.value:
        primal, dual = sign * bound.primal, sign * bound.dual
    nodes = sum(len(x.bound.responses[x.position][1].points) for x in worst if x.bound.responses)
    ends = map(_plain, (primal, dual, sign * (dual - primal)))
    figures: list[Figures] = [_ProgramFigures(next(ends), next(ends), next(ends), nodes)]
    if is_whole and len(worst) == 1 and bound.responses and math.isfinite(primal):
        ((response, curve),) = bound.responses.values()
        if both := cross_check(response.moments, curve.points, curve.values):
            figures.append(_CrossCheck(_ObjectiveTypes(*(sign * each + 0.0 for each in both))))
    return figures


def _plain(number: float) -> float | None:
    return float(number) + 0.0 if math.isfinite(number) else None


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


def _on_programs(side: Side, worst: Mapping[str, WorstDistribution]) -> list[str]:
    sentences, cases = [], worst.values()
    if any(each.outer for each in cases) and all(each.is_closed for each in cases):
        sentences.append(f"The {side.value} bound meets an outer bound, so no search can pass it.")
    escaped = [
        name
        for name, each in worst.items()
        if math.isfinite(each.bound.primal) and _escaped(each.bound.responses[each.position][0])
    ]
    if escaped:
        sentences.append(
            f"The {side.value} bound is approached as a vanishing mass of {name_some(escaped)} "
            "escapes to infinity, and need not be attained."
        )
    return sentences


def _on_gap(side: Side, estimate: Estimate, worst: Mapping[str, WorstDistribution]) -> list[str]:
    if not (open_ := {name: each for name, each in worst.items() if each.is_searched}):
        return []
    sources = " and ".join(dict.fromkeys(x.outer.source for x in open_.values() if x.outer))
    return [
        f"The {side.value} bound is the best that a search over {name_some(list(open_))} together "
        "attained, which is no proof. The safe figure is the far end of its interval, "
        f"{estimate.ci[side is Side.UPPER]:.3g}, from {sources}."
    ]


def _unproved(responses: Sequence[tuple[str, Extremal]]) -> list[str]:
    sentences = []
    if meshed := sorted({name for name, each in responses if each.moments.has_intervals}):
        sentences.append(f"The mean and spread of {name_some(meshed)} were scanned on a fine mesh.")
    if far := sorted({name for name, each in responses if each.extrapolated}):
        sentences.append(f"The growth with {name_some(far)} was judged from very distant points.")
    return sentences


def _relaxation(problem: Problem, responses: Sequence[tuple[str, Extremal]]) -> list[str]:
    """An odd highest moment on the whole line is left out. Only an infinite mean depends on it."""
    dropped = {
        name
        for name, each in responses
        if each.primal == math.inf and each.moments.order < each.moments.stated.order
    }
    if not dropped:
        return []
    return [
        f"relaxed: the highest moment of {name_some(sorted(dropped))} is odd and was left out, so "
        f"the mean of `{problem.quantity.name}` may yet be bounded; state a support or an even "
        "moment"
    ]
