"""Lower and upper bounds side by side: of limit states, of backends, and along a sweep."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from imprel.answers.details import SIDES
from imprel.answers.results import Result
from imprel.answers.studies import Comparison, Sweep
from imprel.backends.core.result import Bound
from imprel.output import display
from imprel.output.numbers import number
from imprel.plots import canvas, scales
from imprel.plots.canvas import ALARM, BAND, COLOURS, INK, MARKERS, Panel

# As many as stay legible on one page.
_MOST_ROWS = 30
# With more, the markers of a sweep would hide its line.
_MOST_MARKERS = 60
_OUTER = "as far as the search may have fallen short"


def bounds_panel(results: Sequence[Result]) -> Panel:
    shown = list(results)
    if len(shown) > _MOST_ROWS:
        shown = sorted(shown, key=lambda each: -each.upper.value)[:_MOST_ROWS]
    title = display.title(shown[0]) if len(shown) == 1 else "Probability of failure"
    title += canvas.among(len(shown), len(results), "the highest")
    return _rows_panel(title, [each.limit for each in shown], shown)


def comparison_panel(comparison: Comparison) -> Panel:
    title = f"Probability of failure of {canvas.brief(comparison.limit)}, by backend"
    results = comparison.results
    if not results:
        return Panel(title, "", 1.2, partial(canvas.say, text="No backend gave a result."))
    title += ": THEY DISAGREE" * bool(comparison.disagreements)
    return _rows_panel(title, [each.backend for each in results], results)


def sweep_panel(sweep: Sweep) -> Panel:
    title = f"{display.title(sweep[0])}, against {sweep._points[0][0].name}"
    title += " (relaxed)" * any(each.relaxed for each in sweep)
    return Panel(title, _reading(sweep.results), 3.8, partial(_draw_sweep, sweep))


def _reading(results: Sequence[Result]) -> str:
    return (
        "The shading runs from the lower to the upper bound. "
        f"The {display.interval_name(results)} on each is the error of computing it."
    )


def _rows_panel(title: str, names: Sequence[str], results: Sequence[Result]) -> Panel:
    return Panel(
        title, _reading(results), 1.35 + 0.4 * len(results), partial(_draw_rows, names, results)
    )


def _draw_rows(names: Sequence[str], results: Sequence[Result], part: SubFigure) -> None:
    axes = part.subplots()
    extent, interval = _value_axis(axes, "x", results), display.interval_name(results)
    scales.name_rows(axes, [canvas.brief(name) for name in names])
    for row, result in enumerate(results):
        ends = extent.clip([result.lower.value, result.upper.value])
        axes.fill_betweenx([row - 0.3, row + 0.3], *ends, color=BAND, linewidth=0)
        # A little apart, so that equal bounds and overlapping intervals both show.
        _draw_bound(axes, extent, result.lower, "lower", row + 0.13, interval)
        _draw_bound(axes, extent, result.upper, "upper", row - 0.13, interval)
        values = " to ".join(
            display.cells(result, each)[0] for each in (result.lower, result.upper)
        )
        text = f"{values}\n{', '.join(display.cautions(result))}".strip()
        scales.note_row(axes, row, text, INK if result.converged else ALARM)


def _draw_bound(
    axes: Axes, extent: scales.Extent, bound: Bound, side: str, at: float, interval: str
) -> None:
    colour, label = COLOURS[side], f"{side} bound, with {interval}"
    axes.plot(extent.clip(bound.ci), [at, at], "|-", color=colour, markersize=6, linewidth=1.2)
    value = bound.value if np.isfinite(bound.value) else np.nan
    axes.plot(extent.clip([value]), [at], MARKERS[side], color=colour, markersize=5, label=label)
    if bound._is_open:
        reach = extent.clip([bound.ci[side == "upper"], bound.outer])
        axes.plot(reach, [at, at], ":", color=colour, linewidth=1.2, label=_OUTER)
    for end in bound.ci:
        if np.isinf(end):
            arrow = ">" if end > 0 else "<"
            axes.plot(extent.clip([end]), [at], arrow, color=colour, markersize=7, clip_on=False)


def _draw_sweep(sweep: Sweep, part: SubFigure) -> None:
    axes = part.subplots()
    points, results = zip(*sorted(sweep._points, key=lambda pair: pair[0].value), strict=True)
    at = scales.floats([each.value for each in points])
    decades = at[0] > 0 and at[-1] > 100 * at[0] and np.median(at) < at[-1] / 10
    (scales.logarithmic if decades else scales.linear)(axes, "x", at)
    axes.set_xlabel(canvas.labelled(points[0].name, points[0].unit))
    extent = _value_axis(axes, "y", results)
    cut_short = np.array([not each.converged for each in results])
    curves = []
    for side in SIDES:
        bounds: list[Bound] = [getattr(each, side) for each in results]
        values = scales.floats([each.value for each in bounds])
        curves.append(extent.clip(values))
        lows, highs = extent.clip([each.ci for each in bounds]).T
        axes.vlines(at, lows, highs, COLOURS[side], linewidth=0.8)
        if any(each._is_open for each in bounds):
            outer = extent.clip([each.outer for each in bounds])
            axes.plot(at, outer, ":", color=COLOURS[side], linewidth=1.2, label=_OUTER)
        axes.plot(
            at,
            extent.clip(np.where(np.isfinite(values), values, np.nan)),
            marker=MARKERS[side] if len(at) <= _MOST_MARKERS else "",
            color=COLOURS[side],
            label=f"{side} bound, with {display.interval_name(results)}",
        )
        for end, arrow in ((np.inf, "^"), (-np.inf, "v")):
            _mark(axes, at, curves[-1], values == end, arrow, COLOURS[side], "infinite")
        _mark(axes, at, curves[-1], cut_short, "x", ALARM, "NOT CONVERGED")
    axes.fill_between(at, curves[0], curves[1], color=BAND, linewidth=0, zorder=0.9)


def _mark(
    axes: Axes, x: np.ndarray, y: np.ndarray, where: np.ndarray, shape: str, colour: str, label: str
) -> None:
    if where.any():
        axes.plot(x[where], y[where], shape, color=colour, markersize=9, label=label, clip_on=False)


def _value_axis(
    axes: Axes, direction: scales.Direction, results: Sequence[Result]
) -> scales.Extent:
    """An axis that holds every interval, with a line at the requirement if there is one."""
    first = results[0]
    values = [x for each in results for b in (each.lower, each.upper) for x in (b.value, *b.ci)]
    values += [b.outer for each in results for b in (each.lower, each.upper) if b._is_open]
    set_label = axes.set_xlabel if direction == "x" else axes.set_ylabel
    if first.question != "failure":
        set_label(f"{first.question} of {canvas.labelled(first.limit, first.unit)}")
        return scales.linear(axes, direction, values)
    set_label("probability of failure")
    required = {x.max_pf for each in results if (x := each._typed.verdict) is not None}
    extent = scales.probability(axes, direction, [*values, *required])
    for each in required:
        line = axes.axvline if direction == "x" else axes.axhline
        line(each, color=INK, linestyle="--", linewidth=1, label=f"required: {number(each)}")
    return extent
