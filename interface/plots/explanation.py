"""The factors alpha, the limit state around its design point, and the bounds against a design."""

from functools import partial

import numpy as np
from matplotlib.figure import SubFigure

from imprel.answers.details import SIDES, Plane
from imprel.answers.results import Result
from imprel.answers.studies import Design
from imprel.backends.core.result import DesignPoint
from imprel.output.numbers import number
from imprel.plots import canvas, scales
from imprel.plots.canvas import BAND, COLOURS, INK, MARKERS, Panel

_MOST_BARS = 15


def alpha_panels(result: Result) -> list[Panel]:
    if not (result.upper.design_points and (point := result.upper.design_points[0]).alpha):
        return []
    names = sorted(point.alpha, key=lambda name: -abs(point.alpha[name]))[:_MOST_BARS]
    title = f"What drives the upper bound on {canvas.brief(result.limit)}"
    caption = (
        f"The factors alpha at the chief design point, which has {point.share:.0%} of the "
        "probability. A resistance is positive, and a load negative."
    )
    title += canvas.among(len(names), len(point.alpha), "the first")
    return [Panel(title, caption, 1.2 + 0.3 * len(names), partial(_draw_alphas, point, names))]


def _draw_alphas(point: DesignPoint, names: list[str], part: SubFigure) -> None:
    axes, alphas = part.subplots(), [point.alpha[name] for name in names]
    scales.linear(axes, "x", [-1, 1], margin=0.02)
    scales.name_rows(axes, [canvas.brief(name) for name in names])
    axes.barh(
        range(len(names)),
        alphas,
        0.6,
        color=[COLOURS["lower" if x > 0 else "upper"] for x in alphas],
    )
    axes.axvline(0, color=canvas.MUTED, linewidth=0.8)
    axes.set_xlabel("alpha")


def plane_panels(result: Result) -> list[Panel]:
    if not (plane := result._typed.plane):
        return []
    caption = (
        "Failure for the upper bound is shaded, in normal scores, with the other variables at the "
        "design point. The rings are whole scores from the medians."
    )
    return [
        Panel(
            f"Where {canvas.brief(result.limit)} fails", caption, 4.2, partial(_draw_plane, plane)
        )
    ]


def _draw_plane(plane: Plane, part: SubFigure) -> None:
    axes, margins = part.subplots(), np.array(plane.margins, dtype=float)
    x, y = (np.linspace(low, high, len(margins)) for low, high in plane.ends)
    axes.contourf(x, y, margins, [-1e3, 0], colors=[COLOURS["upper"]], alpha=0.3)
    if margins.min() < 0 < margins.max():
        axes.contour(x, y, margins, [0], colors=[COLOURS["upper"]])
    axes.contour(
        x,
        y,
        np.hypot(*np.meshgrid(x, y)),
        [1, 2, 3, 4, 5, 6],
        colors=[canvas.MUTED],
        linewidths=0.5,
    )
    axes.plot(*plane.point, "o", color=INK, label="design point")
    axes.set_aspect("equal")
    axes.grid(False)
    axes.set_xlabel(f"score of {canvas.brief(plane.variables[0])}")
    axes.set_ylabel(f"score of {canvas.brief(plane.variables[1])}")


def design_panel(design: Design) -> Panel:
    name = next(iter(design.values))
    caption = "The worst limit state, with any other constants at their design values."
    return Panel(
        f"Bounds against {canvas.brief(name)}", caption, 3.8, partial(_draw_design, design, name)
    )


def _draw_design(design: Design, name: str, part: SubFigure) -> None:
    axes, (at, *bounds) = part.subplots(), scales.floats(design.curve).reshape(-1, 3).T
    required = [x.max_pf for each in design.results[:1] if (x := each._typed.verdict) is not None]
    scales.linear(axes, "x", [*at, design.values[name]])
    # Far safer designs would squeeze the part that matters.
    shown = np.concatenate(bounds)
    extent = scales.logarithmic(
        axes, "y", [*shown[shown > 1e-6 * min(required, default=0)], *required]
    )
    lower, upper = (extent.clip(each) for each in bounds)
    axes.fill_between(at, lower, upper, color=BAND, linewidth=0, zorder=0.9)
    for side, values in zip(SIDES, (lower, upper), strict=True):
        axes.plot(
            at,
            values,
            marker=MARKERS[side],
            markersize=3,
            color=COLOURS[side],
            label=f"{side} bound",
        )
    for each in required:
        axes.axhline(
            each, color=INK, linestyle="--", linewidth=1, label=f"required: {number(each)}"
        )
    axes.axvline(
        design.values[name], color=INK, linewidth=1, label="design" if design.found else "nearest"
    )
    axes.set_xlabel(canvas.labelled(name, design.units[name]))
    axes.set_ylabel("probability of failure")
