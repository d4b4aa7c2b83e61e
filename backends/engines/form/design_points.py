"""The most likely points of each failure mode, in standard normal space."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from imprel.backends.core.boxes import Accuracy, Boxes
from imprel.backends.core.budget import Budget
from imprel.backends.core.event import Event
from imprel.backends.core.problem import Instance, Side
from imprel.backends.engines.importance.design_points import find_design_points, wide_failures
from imprel.backends.numerics.geometry import hessian_of, pair_moves
from imprel.backends.structure.parts import Part, Structure
from imprel.compiler.arrays import Floats
from imprel.compiler.laws.numerics import LAST_SCORE

_TIGHT = Accuracy(1e-9, 1e-300)
# For slopes and for curvatures. A program's output has few digits, so its steps are longer.
_STEPS, _STEPS_OF_RUNS = (1e-5, 2e-3), (1e-2, 0.1)
_WIDE_SAMPLES, _MOST_STARTS = 512, 12
# Two design points this close are one, and a point this close to a surface is on it.
_SAME, _ON = 0.1, 1e-3


@dataclass(frozen=True)
class Point:
    """A design point, on the axes of its mode."""

    mode: "Mode"
    normals: Floats
    # For each surface that it lies on: the unit normal into failure, and its distance from zero.
    directions: Floats
    distances: Floats
    # False if it is only the nearest failure that was found, as at a jump.
    is_smooth: bool

    @property
    def beta(self) -> float:
        """Negative if the medians fail."""
        if len(self.distances) == 1:
            return float(self.distances[0])
        return float(np.linalg.norm(self.normals))


class _Circling(Exception):
    """Ends a search that no longer moves. At a kink it would use up all its steps."""


class Mode:
    """Margins that must all be at most zero."""

    def __init__(self, part: Part, whole: Instance, budget: Budget, runs_are_free: bool) -> None:
        self.part, self.budget = part, budget
        self.instance = whole.restricted(part.problem)
        self.rows = whole.rows_of(part.problem)
        # A box that must fail in whole is not judged by its parts, unless it has one worst corner.
        apart = part.system.is_parallel and (part.side is Side.LOWER or part.is_pinned)
        self._margins = [each.problem for each in part.children] if apart else [part.problem]
        self._explores = part.problem.affords_checks or runs_are_free
        self.steps = _STEPS if part.problem.affords_checks else _STEPS_OF_RUNS

    def margins(self, normals: Floats) -> Floats:
        """A row for each."""
        problem, count = self.part.problem, normals.shape[1]
        self.budget.require(count * self.instance.calls_per_box)
        sides = dict(zip(problem.inputs, self.instance.boxes(normals).sides, strict=True))
        found = [
            each.range.extremes(
                Boxes([sides[x] for x in each.inputs], count), self.part.side.end, _TIGHT
            )
            for each in self._margins
        ]
        self.budget.charge(max(each.calls for each in found))
        return np.clip([each.margin for each in found], -1e100, 1e100)

    def slopes(self, at: Floats) -> tuple[Floats, Floats]:
        """The margins at a point, and their gradients."""
        offsets = self.steps[0] * np.eye(len(at))
        found = self.margins(at[:, None] + np.hstack([np.zeros((len(at), 1)), offsets, -offsets]))
        forward, backward = np.split(found[:, 1:], 2, axis=1)
        return found[:, 0], (forward - backward) / (2 * self.steps[0])

    def points(self, generator: np.random.Generator, near: Sequence[Floats] = ()) -> list[Point]:
        """From the medians and from wide samples, or only from places that are known to be near."""
        origin = np.zeros(len(self.rows))
        fails = bool((self.margins(origin[:, None]) <= 0).all())
        # Stands for a mode that fails at the medians, where no edge of it is found.
        everywhere = Point(self, origin, origin[None], np.full(1, -LAST_SCORE), not len(origin))
        if not len(origin):
            return [everywhere] * fails
        if fails and len(self._margins) > 1:
            return [self._within_all(origin) or everywhere]
        starts, found = list(near), [self._nearest(each, fails) for each in near or [origin]]
        if self._explores and not (near or fails):
            event = Event(self.instance, self.part.side, self.budget)
            failures = wide_failures(event, _WIDE_SAMPLES, generator)
            starts = list(find_design_points(event, failures, 1.0, rounds=3).T[:_MOST_STARTS])
            found += [self._nearest(each, fails) for each in starts]
        smooth = [each for each in found if each]
        # A start that no design point explains is a failure that slopes cannot see.
        left = (x for x in starts if not (fails or any(_explains(each, x) for each in smooth)))
        rough = [each for each in map(self._along_ray, left) if each]
        kept: list[Point] = []
        for each in sorted([*smooth, *rough], key=lambda point: point.beta):
            if all(np.linalg.norm(each.normals - x.normals) > _SAME for x in kept):
                kept.append(each)
        return kept or [everywhere] * fails

    def _within_all(self, origin: Floats) -> Point | None:
        """The medians, where all of several margins fail, with the nearest edge of each."""
        edges: list[Point] = []
        for margin in self._margins:
            alone = copy.copy(self)
            alone._margins = [margin]
            edges += filter(None, [alone._nearest(origin, from_failure=True)])
        if not edges:
            return None
        directions = np.vstack([each.directions for each in edges])
        return Point(self, origin, directions, np.concatenate([x.distances for x in edges]), True)

    def _nearest(self, start: Floats, from_failure: bool) -> Point | None:
        """By sequential quadratic programming. From within failure, the nearest safe point."""
        from scipy import optimize

        known: dict[bytes, tuple[Floats, Floats]] = {}

        def slopes(at: Floats) -> tuple[Floats, Floats]:
            if (key := at.tobytes()) not in known:
                known[key] = self.slopes(at)
            return known[key]

        at, path = start, list[Floats]()
        for _ in range(3):
            lengths = np.linalg.norm(slopes(at)[1], axis=1)
            if not (np.isfinite(lengths).all() and lengths.any()):
                return None
            scales = (1 if from_failure else -1) / np.where(lengths > 0, lengths, 1)

            def room(x: Floats, scales: Floats = scales) -> Floats:
                return scales * self.margins(x[:, None])[:, 0]

            def tilt(x: Floats, scales: Floats = scales) -> Floats:
                path.append(x.copy())
                if len(path) > 4 and np.ptp(path[-4:], axis=0).max() < self.steps[0] / 10:
                    raise _Circling
                return scales[:, None] * slopes(x)[1]

            try:
                at = optimize.minimize(
                    lambda x: (x @ x / 2, x),
                    at,
                    jac=True,
                    method="SLSQP",
                    bounds=[(-LAST_SCORE, LAST_SCORE)] * len(at),
                    constraints={"type": "ineq", "fun": room, "jac": tilt},
                    options={"maxiter": 60, "ftol": self.steps[0] ** 2 * 1e-1},
                ).x
            except _Circling:
                at = path[-1]
            path.clear()
            if point := self._verified(at, *slopes(at), from_failure):
                return point
        return None

    def _verified(
        self, at: Floats, margins: Floats, slopes: Floats, from_failure: bool
    ) -> Point | None:
        """It must be on the surface, and in line with the normals there."""
        lengths = np.linalg.norm(slopes, axis=1)
        with np.errstate(all="ignore"):
            gaps = margins / lengths
        active = np.abs(gaps) <= _ON * (1 if self.steps is _STEPS else 10)
        if not active.any() or (gaps[~active] > 0).any() or np.isnan(gaps).any():
            return None
        directions = -slopes[active] / lengths[active, None]
        along = directions.T @ np.linalg.lstsq(directions.T, at)[0]
        if np.linalg.norm(at - along) > 0.03 * max(float(np.linalg.norm(at)), 1):
            return None
        # Surfaces that it is inside of still cut off part of the mode.
        kept = (lengths > 0) & np.isfinite(gaps)
        directions = -slopes[kept] / lengths[kept, None]
        distances = directions @ at + gaps[kept]
        if (distances[active[kept]] < -_ON).all() != from_failure and np.linalg.norm(at) > _ON:
            return None
        return Point(self, at, directions, distances, is_smooth=True)

    def _along_ray(self, start: Floats) -> Point | None:
        low, high = 0.0, 1.0
        for _ in range(3):
            shares = np.linspace(low, high, 33)
            fails = (self.margins(np.outer(start, shares)) <= 0).all(axis=0)
            if not fails.any():
                return None
            first = int(fails.argmax())
            low, high = float(shares[max(first - 1, 0)]), float(shares[first])
        length = float(np.linalg.norm(start))
        return Point(self, high * start, start[None] / length, np.array([high * length]), False)

    def curvatures(self, point: Point) -> Floats:
        """The principal ones. They are positive where the surface bends away from the medians."""
        (direction,), step = point.directions, self.steps[1]
        tangents = np.linalg.svd(direction[None])[2][1:]
        moves = step * tangents.T @ pair_moves(len(tangents))
        centre, slopes = self.slopes(point.normals)
        ahead, behind = (self.margins(point.normals[:, None] + x)[0] for x in (moves, -moves))
        hessian = hessian_of((ahead + behind - 2 * centre[0]) / step**2, len(tangents))
        return np.asarray(np.linalg.eigvalsh(hessian) / np.linalg.norm(slopes[0]), dtype=float)


def _explains(point: Point, failure: Floats) -> bool:
    """Whether the failure is about as far out as the point, on its side of the origin."""
    slack = 0.3 + 0.1 * np.abs(point.distances)
    return bool((point.directions @ failure >= point.distances - slack).all())


def modes_of(
    instance: Instance, side: Side, budget: Budget, runs_are_free: bool = False
) -> list[Mode]:
    parts, waiting = [], [Structure.of(instance.problem, side).root]
    while waiting:
        part = waiting.pop()
        if part.modes and not part.fails_between_modes:
            waiting += reversed(part.modes)
        else:
            parts.append(part)
    return [Mode(each, instance, budget, runs_are_free) for each in parts]


def second_order_factor(point: Point) -> float | None:
    """Hohenbichler's. None where the surface curls round the medians too much for it."""
    if not point.is_smooth or len(point.distances) > 1 or len(point.normals) < 2:
        return 1.0
    beta, curvatures = abs(point.beta), point.mode.curvatures(point)
    hazard = np.exp(-(beta**2) / 2 - special.log_ndtr(-beta)) / np.sqrt(2 * np.pi)
    terms = 1 + hazard * curvatures * (1 if point.beta >= 0 else -1)
    if not (terms > 0.02).all():
        return None
    factor, tail = float(np.exp(-np.log(terms).sum() / 2)), float(special.ndtr(-beta))
    return factor if point.beta >= 0 else max(1 - factor * tail, 0.0) / (1 - tail)
