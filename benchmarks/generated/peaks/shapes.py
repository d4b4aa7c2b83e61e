"""Narrow peaks and smooth trends along one parameter, whose range has a length of 1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.generated.draft import Draft, Measure
from benchmarks.generated.numerics import Array, Function, rounded

NARROWEST, WIDEST = 1e-3, 5e-2
# In widths from a peak's centre. Every kink and jump is among them.
STEPS = np.concatenate([[0], *(sign * 2.0 ** np.arange(-6, 8) for sign in (-1, 1))])


@dataclass(frozen=True)
class Axis:
    name: str
    low: float
    measure: Measure

    @property
    def high(self) -> float:
        return self.low + 1

    def offset(self, argument: str, origin: float, length: float) -> str:
        return f"({argument} - {self.measure.text(origin)})/{self.measure.text(length)}"

    def at(self, value: float) -> dict[str, float]:
        return {self.name: float(value * self.measure.size)}

    def grid(self, knots: Array, points: int) -> Array:
        even = np.linspace(self.low, self.high, points)
        return np.unique(np.clip(np.concatenate([even, knots]), self.low, self.high).round(12))


def draw_axis(draft: Draft) -> Axis:
    # A resonance has a mirror image at a negative speed, which no scatter may reach.
    low, measure = draft.pick([0.2, 0.25, 0.5, 1]), draft.measure()
    return Axis(draft.parameter(measure.span(low, low + 1) + measure.unit), low, measure)


@dataclass(frozen=True)
class Shape:
    # Takes the text of the argument.
    text: Callable[[str], str]
    value: Function
    # The shape is smooth between these, and changes little.
    knots: Sequence[float] = ()


def resonance(axis: Axis, centre: float, width: float, height: float) -> Shape:
    zeta = rounded(width / centre / 2)
    static, natural = rounded(2 * zeta * height), axis.measure.text(centre)
    return Shape(
        lambda x: f"{static}/sqrt((1 - ({x}/{natural})^2)^2 + (2*{zeta}*{x}/{natural})^2)",
        lambda x: static / np.hypot(1 - (x / centre) ** 2, 2 * zeta * x / centre),
    )


def interp_notch(axis: Axis, centre: float, width: float, height: float) -> Shape:
    # The table reaches past the range and any scatter, since leaving it is warned of.
    places = [0, centre - width / 2, centre, centre + width, 2 * axis.high]
    listed = ", ".join(map(axis.measure.text, places))
    return Shape(
        lambda x: f"interp({x}, ({listed}), (0, 0, {height}, 0, 0))",
        lambda x: np.interp(x, places, [0, 0, height, 0, 0]),
    )


def max_notch(axis: Axis, centre: float, width: float, height: float) -> Shape:
    return Shape(
        lambda x: f"{height}*max(0, 1 - abs({axis.offset(x, centre, width)}))",
        lambda x: height * np.maximum(0, 1 - np.abs(x - centre) / width),
    )


def abs_notch(axis: Axis, centre: float, width: float, height: float) -> Shape:
    return Shape(
        lambda x: f"{height}/(1 + abs({axis.offset(x, centre, width / 2)}))^2",
        lambda x: height / (1 + np.abs(x - centre) / (width / 2)) ** 2,
    )


def bump(axis: Axis, centre: float, width: float, height: float) -> Shape:
    return Shape(
        lambda x: f"{height}*exp(-({axis.offset(x, centre, width / 2)})^2)",
        lambda x: height * np.exp(-(((x - centre) / (width / 2)) ** 2)),
    )


def if_window(axis: Axis, centre: float, width: float, height: float) -> Shape:
    start, end = (axis.measure.text(centre + sign * width / 2) for sign in (-1, 1))
    return Shape(
        lambda x: f"if({x} > {start} and {x} < {end}, {height}, 0)",
        # A hair narrower, so that a point found inside is inside the written window too.
        lambda x: np.where(np.abs(x - centre) < width / 2 - 1e-11, height, 0.0),
    )


PEAKS = (resonance, resonance, resonance, interp_notch, max_notch, abs_notch, bump, if_window)


def draw_centre(draft: Draft, axis: Axis) -> float:
    return round(axis.low + draft.random.uniform(0.06, 0.94), 4)


def draw_peak(draft: Draft, axis: Axis, centre: float, width: float, height: float) -> Shape:
    kind = draft.pick(PEAKS)
    draft.kinds.add(kind.__name__)
    shape = kind(axis, centre, width, rounded(height))
    return Shape(shape.text, shape.value, centre + width * STEPS)


def draw_trend(draft: Draft, axis: Axis, height: float) -> Shape:
    """It is 0 at one end of the range and rises to the other."""
    power, height = draft.pick([1, 1, 2]), rounded(height)
    foot = draft.pick([axis.low, axis.low, axis.high])

    def text(x: str) -> str:
        share = axis.offset(x, foot, 1)
        if foot == axis.high:
            share = f"({axis.measure.text(foot)} - {x})/{axis.measure.text(1)}"
        share = share.removesuffix("/1")
        return f"{height}*({share})^2" if power == 2 else f"{height}*{share}"

    return Shape(text, lambda x: height * np.abs(x - foot) ** power)
