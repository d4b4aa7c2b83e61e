"""The p-box of each input."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from scipy.special import ndtri

from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.model import ModelIR, Variable
from imprel.plots import canvas, scales
from imprel.plots.canvas import BAND, COLOURS, INK, Panel

# Four rows of three fill a page.
_MOST_BOXES = 12
_COLUMNS = 3
# Closer together in the tails, where quantiles change fastest.
_LEVELS = (1 - np.cos(np.linspace(0, np.pi, 402)[1:-1])) / 2
# The axis is fitted to these, so that one heavy tail does not squeeze the rest.
_BODY = (_LEVELS > 0.02) & (_LEVELS < 0.98)


@dataclass(frozen=True)
class _Box:
    """Quantiles of the upper and the lower CDF, for one or more inputs that share them."""

    names: Sequence[str]
    unit: str
    kind: str
    left: Floats
    right: Floats
    support: Ends


def inputs_panel(model: ModelIR) -> Panel:
    groups = _grouped_by_law(model)
    boxes = [_box(model, group) for group in groups[:_MOST_BOXES]]
    # An interval inside a law is named like `x.mean`, and is drawn as part of that p-box.
    parameters = [each for each in model.parameters if "." not in each.name]
    for each in parameters[: _MOST_BOXES - len(boxes)]:
        left, right = (np.full(len(_LEVELS), end) for end in (each.low, each.high))
        boxes.append(_Box([each.name], each.unit, "parameter", left, right, (each.low, each.high)))
    shown = sum(len(box.names) for box in boxes)
    total = sum(not each.helper for each in model.variables) + len(model.derived) + len(parameters)
    return Panel(
        "Inputs" + canvas.among(shown, total, "showing"),
        "Every distribution that an input may have lies in its shaded band. Where the band is an "
        "envelope, only some of the curves inside it are allowed. Dependence is not shown.",
        0.65 + 1.85 * max(math.ceil(len(boxes) / _COLUMNS), 1),
        partial(_draw, boxes),
    )


def _grouped_by_law(model: ModelIR) -> list[list[Variable]]:
    """Variables with one law go together. If all do not fit, the used and imprecise go first."""
    ranges = model.argument_ranges({})
    groups: dict[Hashable, list[int]] = {}
    variables = list(model.variables)
    for derived in (each for each in model.derived if each.law and each.helpers):
        assert derived.law
        variables[derived.helpers[0]] = Variable(
            derived.name, derived.law, derived.unit, derived.text
        )
    for index, each in enumerate(variables):
        if each.helper:
            continue
        key = (each.text, each.unit, *map(ranges, each.law.nodes))
        groups.setdefault(key, []).append(index)
    used = model.variables_in_limits()

    def rank(group: list[int]) -> tuple[bool, bool]:
        law = variables[group[0]].law
        return used.isdisjoint(group), law.precise and not model.parameters_in(law.nodes)

    ordered = sorted(groups.values(), key=rank) if len(groups) > _MOST_BOXES else groups.values()
    return [[variables[index] for index in group] for group in ordered]


def _box(model: ModelIR, group: Sequence[Variable]) -> _Box:
    law = group[0].law
    envelope = law.bind_pbox(model.argument_ranges({}))
    left, right = envelope.cut(ndtri(_LEVELS))
    kind = law.kind
    if law.precise and model.parameters_in(law.nodes):
        kind = "parametric p-box (envelope)"
    elif law.relaxes or not (law.ordered or law.precise) or model.parameters_in(law.nodes):
        kind += " (envelope)"
    return _Box([each.name for each in group], group[0].unit, kind, left, right, envelope.support())


def _draw(boxes: Sequence[_Box], part: SubFigure) -> None:
    if not boxes:
        return canvas.say(part, "The model has no variables or named parameters.")
    columns = 2 if len(boxes) == 4 else min(len(boxes), _COLUMNS)
    grid = canvas.axes_grid(part, math.ceil(len(boxes) / columns), columns, sharey=True)
    for axes, box in zip(grid, boxes, strict=False):
        _draw_box(axes, box)
    for axes in grid[::columns]:
        axes.set_ylabel("CDF")
    for axes in grid[len(boxes) :]:
        axes.remove()
    return None


def _draw_box(axes: Axes, box: _Box) -> None:
    extent = scales.linear(axes, "x", _in_view(box), ticks=5)
    scales.linear(axes, "y", [0, 1], margin=0.03, ticks=3)
    levels = np.r_[0, 0, _LEVELS, 1, 1]
    # Far enough out that a curve leaves the frame, and does not run along its edge.
    span = extent.high - extent.low
    beyond = scales.Extent(extent.low - span, extent.high + span)
    left = beyond.clip(np.r_[-np.inf, box.left[0], box.left, box.left[-1], np.inf])
    right = beyond.clip(np.r_[-np.inf, box.right[0], box.right, box.right[-1], np.inf])
    if np.array_equal(left, right):
        axes.plot(left, levels, color=INK, label="CDF, known exactly")
    else:
        axes.fill_betweenx(levels, left, right, color=BAND, linewidth=0)
        axes.plot(left, levels, color=COLOURS["upper"], label="upper CDF")
        axes.plot(right, levels, color=COLOURS["lower"], label="lower CDF")
    first, *others = box.names
    name = ", ".join(box.names)
    if others and len(name) > 20:
        name = f"{canvas.brief(first, 14)} and {len(others):,} more"
    axes.set_xlabel(canvas.labelled(name, box.unit))
    axes.set_title(box.kind, color=canvas.MUTED, size=8)


def _in_view(box: _Box) -> Floats:
    """The body of the p-box, some of its tails, and the ends of its support if they are near."""
    body = np.r_[box.left[_BODY], box.right[_BODY]]
    known = scales.finite(body)
    if not known.size:
        return body
    rest = np.r_[box.left, box.right, box.support]
    reach = 0.25 * np.ptp(known)
    return np.r_[body, rest[(rest >= known.min() - reach) & (rest <= known.max() + reach)]]
