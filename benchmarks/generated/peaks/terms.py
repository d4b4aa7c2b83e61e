"""Landscapes over one or two parameters, with their extremes. No height is negative."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from benchmarks.generated.draft import Draft, Unsuitable
from benchmarks.generated.numerics import Array, Function, rounded
from benchmarks.generated.peaks import shapes
from benchmarks.generated.peaks.extremes import extreme_point
from benchmarks.generated.peaks.scatter import FINE, WIDEST_SCATTER, draw_scatter
from benchmarks.generated.peaks.shapes import NARROWEST, WIDEST, Axis, Shape
from benchmarks.generated.quantities import LOWER, UPPER

PEAK, DIP = 1, -1


@dataclass(frozen=True)
class Spot:
    """Values of the parameters, and the distribution of the height there."""

    at: dict[str, float]
    heights: Array
    weights: Array

    def mean(self, answer: Function) -> float:
        return float(answer(self.heights) @ self.weights)


@dataclass(frozen=True)
class Landscape:
    # The height is their sum.
    parts: Sequence[str]
    # Given a rising function of the height, a side, and whether to keep to the parameters'
    # corners, it gives the spot where the function's mean is extreme.
    extreme: Callable[[Function, int, bool], Spot]
    # Every height is between these.
    low: float
    high: float
    is_random: bool = False


@dataclass(frozen=True)
class Plan:
    """What each term of a landscape is to be like."""

    # Peaks, dips, both or neither.
    signs: Sequence[int]
    size: float = 1.0
    base: float = 0.0


def fixed(
    parts: Sequence[str],
    height: Callable[..., Array],
    axes: Sequence[Axis],
    points: Sequence[Array],
) -> Landscape:
    """A landscape with no scatter, which is least and greatest at the two points."""

    def spot(point: Sequence[float]) -> Spot:
        at = {}
        for axis, value in zip(axes, point, strict=True):
            at |= axis.at(value)
        return Spot(at, height(*np.array(point)[:, None]), np.ones(1))

    corners = map(spot, product(*[(axis.low, axis.high) for axis in axes]))
    corners = sorted(corners, key=lambda corner: corner.heights[0])
    spots = {False: [spot(point) for point in points], True: [corners[0], corners[-1]]}
    low, high = (float(each.heights[0]) for each in spots[False])
    return Landscape(parts, lambda _, side, cornered: spots[cornered][side], low, high)


def draw_trend(draft: Draft, axis: Axis, plan: Plan) -> list[Shape]:
    """One trend, or now and then none."""
    if plan.signs and draft.chance(0.1):
        return []
    return [shapes.draw_trend(draft, axis, plan.size * draft.uniform(0.3, 1))]


def total(some: Sequence[Shape], at: Array) -> Array:
    return sum((shape.value(at) for shape in some), np.zeros_like(at))


def knots_of(some: Sequence[Shape]) -> Array:
    return np.array([knot for shape in some for knot in shape.knots])


def shortfall(trend: Sequence[Shape], axis: Axis, centre: float, sign: int) -> float:
    """How high a peak must be, or how deep a dip, to draw level with the trend's best end."""
    here, *ends = total(trend, np.array([centre, axis.low, axis.high]))
    return float(np.max(sign * (np.array(ends) - here)))


def draw_peaks(
    draft: Draft, axis: Axis, trend: Sequence[Shape], sign: int, size: float, width: float
) -> list[Shape]:
    """A peak of this width, and at times others. Each passes the trend's best end."""
    others = draft.pick([0, 0, 0, 0, 0, 1, 2])
    if others:
        draft.kinds.add("several_peaks")
    peaks = []
    for each in [width, *(draft.log_uniform(NARROWEST, WIDEST) for _ in range(others))]:
        centre = shapes.draw_centre(draft, axis)
        height = shortfall(trend, axis, centre, sign) + size * draft.uniform(0.3, 1.5)
        peaks.append(shapes.draw_peak(draft, axis, centre, each, height))
    return peaks


def constant(value: float) -> list[str]:
    return [f"{value:g}"] if value else []


def curve(draft: Draft, plan: Plan) -> Landscape:
    axis = shapes.draw_axis(draft)
    trend = draw_trend(draft, axis, plan)
    peaks, dips = (
        draw_peaks(draft, axis, trend, sign, plan.size, draft.log_uniform(NARROWEST, WIDEST))
        if sign in plan.signs
        else []
        for sign in (PEAK, DIP)
    )
    grid = axis.grid(knots_of(peaks + dips), 401)
    base = rounded(plan.base + 1.05 * total(dips, grid).max())

    def height(at: Array) -> Array:
        return base + total(trend + peaks, at) - total(dips, at)

    parts = constant(base) + [shape.text(axis.name) for shape in trend + peaks]
    parts += [f"-{shape.text(axis.name)}" for shape in dips]
    points = [extreme_point(height, [grid], side) for side in (LOWER, UPPER)]
    return fixed(parts, height, [axis], points)


def pair(draft: Draft, plan: Plan) -> Landscape:
    """One peak or dip in two parameters: a spot, or a slanting ridge with a broad summit."""
    axes = first, second = shapes.draw_axis(draft), shapes.draw_axis(draft)
    trends = [draw_trend(draft, axis, plan) for axis in axes]
    centres, sign = [shapes.draw_centre(draft, axis) for axis in axes], draft.pick(plan.signs)
    size = sum(shortfall(*each, sign) for each in zip(trends, axes, centres, strict=True))
    size += 2 * plan.size * draft.uniform(0.3, 1.5)
    across = shapes.draw_peak(draft, first, centres[0], draft.log_uniform(NARROWEST, WIDEST), size)
    argument, tilt = first.name, draft.pick([0, draft.uniform(0.05, 0.2)])
    if tilt:
        along = shapes.bump(second, centres[1], draft.uniform(0.3, 1), 1)
        shift = f"{first.measure.text(tilt)}*{second.offset(second.name, centres[1], 1)}"
        argument = f"({argument} + {shift})"
    else:
        along = shapes.draw_peak(draft, second, centres[1], draft.log_uniform(5e-3, WIDEST), 1)
    draft.kinds.add("ridge" if tilt else "spot")
    base = rounded(plan.base + 1.05 * size * (sign == DIP))

    def height(x: Array, y: Array) -> Array:
        peak = across.value(x + tilt * (y - centres[1])) * along.value(y)
        return base + total(trends[0], x) + total(trends[1], y) + sign * peak

    def straightened(x: Array, y: Array) -> tuple[Array, Array]:
        return np.clip(x - tilt * (y - centres[1]), first.low, first.high), y

    # The search runs along the ridge, on a grid wide enough to hold the whole slanted range.
    grids = [first.grid(across.knots, 81), second.grid(along.knots, 81)]
    grids[0] = np.concatenate([[first.low - 1], grids[0], [first.high + 1]])
    points = [
        straightened(*extreme_point(lambda *at: height(*straightened(*at)), grids, side))
        for side in (LOWER, UPPER)
    ]
    parts = constant(base)
    for trend, axis in zip(trends, axes, strict=True):
        parts += [shape.text(axis.name) for shape in trend]
    parts.append(f"{'-' * (sign == DIP)}({across.text(argument)})*({along.text(second.name)})")
    return fixed(parts, height, axes, points)


def scattered(draft: Draft, plan: Plan) -> Landscape:
    """Peaks whose place is random, on a trend that is not."""
    axis, width = shapes.draw_axis(draft), draft.log_uniform(NARROWEST, WIDEST)
    sd = min(rounded(width * draft.log_uniform(0.08, 3)), WIDEST_SCATTER)
    draft.kinds.add("wide_scatter" if 2 * sd > width else "narrow_scatter")
    scatter = draw_scatter(draft, axis, sd)
    # Scatter flattens a peak, which must still stand above the trend.
    trend = [shapes.draw_trend(draft, axis, plan.size * draft.uniform(0.3, 1) / (1 + sd / width))]
    peaks = draw_peaks(draft, axis, trend, PEAK, plan.size, width)
    knots = knots_of(peaks)
    grid = axis.grid(np.concatenate([peak.knots[::2] for peak in peaks]) - scatter.mean, 31)

    def nodes(values: Array, *rule: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        rows, arguments, weights = scatter.nodes(values, knots, *rule)
        return rows, plan.base + total(trend, values)[rows] + total(peaks, arguments), weights

    def extreme(answer: Function, side: int, cornered: bool) -> Spot:
        def mean(values: Array) -> Array:
            rows, heights, weights = nodes(values.ravel())
            return np.bincount(rows, answer(heights) * weights).reshape(values.shape)

        if cornered:
            ends = grid[[0, -1]]
            point = ends[np.argsort(mean(ends))[[side]]]
        else:
            point = extreme_point(mean, [grid], side, rounds=6)
        spot = Spot(axis.at(point[0]), *nodes(point, FINE)[1:])
        # The answer can be too steep in the height for the quadrature.
        if not np.isclose(spot.mean(answer), mean(point)[0], rtol=1e-5, atol=1e-31):
            raise Unsuitable
        return spot

    parts = [*constant(plan.base), trend[0].text(axis.name)]
    parts += [peak.text(scatter.argument) for peak in peaks]
    high = plan.base + total(trend, grid).max() + 1.01 * total(peaks, knots).max()
    return Landscape(parts, extreme, plan.base, float(high), is_random=True)


def averaged(draft: Draft, plan: Plan) -> Landscape:
    """Scattered peaks with each height replaced by its mean, for answers that are linear in it."""
    term, spots = scattered(draft, plan), {}
    for side, cornered in product((LOWER, UPPER), (False, True)):
        spot = term.extreme(np.positive, side, cornered)
        spots[side, cornered] = Spot(spot.at, np.array([spot.mean(np.positive)]), np.ones(1))
    low, high = (float(spots[side, False].heights[0]) for side in (LOWER, UPPER))
    return Landscape(term.parts, lambda _, *which: spots[which], low, high, is_random=True)
