"""Bounds on the CDF and the exceedance curve of a quantity."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from imprel.answers.details import SIDES
from imprel.answers.results import Distribution
from imprel.backends.core.result import Bound
from imprel.compiler.arrays import Floats
from imprel.output import display
from imprel.plots import canvas, scales
from imprel.plots.canvas import BAND, COLOURS, MARKERS, Panel

# Lines between fewer points would suggest a shape that nothing supports.
_ENOUGH_TO_JOIN = 8


class _Curve(NamedTuple):
    """Rows of a value and a probability: as estimated, and at the outer end of their error."""

    estimates: Floats
    outer: Floats
    # At the outer bounds of a search, if any of those lies well beyond that.
    furthest: Floats


def band_panel(band: Distribution) -> Panel:
    marks = ", relaxed" * band.relaxed + ", NOT CONVERGED" * (not band.converged)
    return Panel(
        f"Distribution of {canvas.brief(band.quantity)}{marks}",
        "Markers are computed points. The shading is all that they allow in between.",
        3.8,
        partial(_draw, band),
    )


def _draw(band: Distribution, part: SubFigure) -> None:
    name = canvas.brief(band.quantity)
    for axes, rising in zip(canvas.axes_grid(part, 1, 2), (True, False), strict=True):
        lower, upper = (_curve(band, side, rising) for side in SIDES)
        earlier = _before(band, rising)
        points = np.vstack([lower.estimates, upper.estimates, *earlier])
        across = scales.linear(axes, "x", points[:, 0], ticks=5)
        if rising:
            up = scales.linear(axes, "y", [0, 1], margin=0.03)
        else:
            up = scales.logarithmic(axes, "y", [*points[:, 1], 1.0])
        _shade(axes, across, up, lower.outer, upper.outer, rising, display.interval_name([band]))
        for at, line in enumerate(earlier):
            label = None if at else "before the observations"
            axes.plot(*line.T, color="0.45", linestyle="--", linewidth=1, label=label)
        for side, curve in zip(SIDES, (lower, upper), strict=True):
            x, y = curve.estimates[np.isfinite(curve.estimates[:, 0])].T
            order = np.lexsort((y if rising else -y, x))
            axes.plot(
                x[order],
                y[order],
                marker=MARKERS[side],
                markersize=3 if len(x) >= _ENOUGH_TO_JOIN else 5,
                linewidth=1 if len(x) >= _ENOUGH_TO_JOIN else 0,
                color=COLOURS[side],
                label=f"{side} bound",
            )
            if len(curve.furthest):
                x, y = across.clip(curve.furthest[:, 0]), up.clip(curve.furthest[:, 1])
                axes.plot(x, y, "+", color=COLOURS[side], markersize=4, label="outer")
        axes.set_xlabel(canvas.labelled(band.quantity, band.unit))
        axes.set_ylabel(f"probability that {name} is {'no greater' if rising else 'greater'}")
        axes.set_title("CDF" if rising else "Exceedance")


def _before(band: Distribution, rising: bool) -> list[Floats]:
    """For each bound of the prior, rows of a value and a probability."""
    if not (before := band._typed.before):
        return []
    table = np.array(before.quantiles, dtype=float).reshape(-1, 3)
    chances = table[:, 0] if rising else 1 - table[:, 0]
    return [np.column_stack([each, chances])[np.isfinite(each)] for each in table[:, 1:].T]


def _curve(band: Distribution, side: str, rising: bool) -> _Curve:
    """The bounds at given values and those at given probabilities lie on one curve."""
    rows: list[Sequence[float]] = []
    is_open = False
    for level in band.levels:
        bound: Bound = getattr(level, f"{'cdf' if rising else 'exceedance'}_{side}")
        rows.append(
            (
                level.value,
                bound.value,
                level.value,
                bound.ci[side == "upper"],
                level.value,
                bound.outer,
            )
        )
        is_open |= bound._is_open
    # The lower CDF and the upper exceedance curve both run through the upper quantiles.
    on_the_right = (side == "lower") == rising
    for quantile in band.quantiles:
        bound = quantile.upper if on_the_right else quantile.lower
        chance = quantile.probability if rising else 1 - quantile.probability
        rows.append((bound.value, chance, bound.ci[on_the_right], chance, bound.outer, chance))
        is_open |= bound._is_open
    table = scales.floats(rows).reshape(-1, 6)
    return _Curve(table[:, :2], table[:, 2:4], table[:, 4:] if is_open else table[:0, 4:])


def _shade(
    axes: Axes,
    across: scales.Extent,
    up: scales.Extent,
    lower: Floats,
    upper: Floats,
    rising: bool,
    interval: str,
) -> None:
    """Between computed points, all that is known of a curve is that it is monotone."""
    edges = np.unique(across.clip(np.r_[-np.inf, lower[:, 0], upper[:, 0], np.inf]))
    middles = (edges[:-1] + edges[1:]) / 2
    floor = [lower[(lower[:, 0] < x) == rising, 1].max(initial=0.0) for x in middles]
    ceiling = [upper[(upper[:, 0] > x) == rising, 1].min(initial=1.0) for x in middles]
    axes.fill_between(
        edges,
        up.clip([*floor, floor[-1]]),
        up.clip([*ceiling, ceiling[-1]]),
        step="post",
        color=BAND,
        linewidth=0,
        label=f"all that these points and their {interval}s allow",
    )
