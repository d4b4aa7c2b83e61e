"""What finds a member of a family from its quantiles."""

from collections.abc import Callable

import numpy as np
from scipy import special

from imprel.compiler.arrays import Floats
from imprel.compiler.laws.family import Arguments, sd_of
from imprel.compiler.laws.numerics import Numbers

# A root is looked for on a grid of this many points, and then narrowed to rounding.
_GRID, _NARROWINGS = 48, 60


def scores_at(arguments: Arguments) -> list[Floats]:
    return [np.asarray(special.ndtri(arguments[x])) for x in ("at", "at2") if x in arguments]


def only_root(residual: Callable[[Numbers], Numbers], low: float, high: float) -> Numbers:
    """NaN if there is none, or more than one: a law is never picked from two that fit."""
    shape = np.shape(residual(np.asarray(low)))
    grid = np.linspace(low, high, _GRID)
    values = np.broadcast_to(residual(grid.reshape(-1, *[1] * len(shape))), (_GRID, *shape))
    crossing = (values[:-1] <= 0) & (values[1:] > 0) | (values[:-1] > 0) & (values[1:] <= 0)
    at = crossing.argmax(axis=0)
    left, right = grid[at], grid[at + 1]
    here, there = (np.take_along_axis(values, (at + x)[None], axis=0)[0] for x in (0, 1))
    for _ in range(_NARROWINGS):
        # Regula falsi, with the Illinois rule against an end that never moves.
        trial = right - there * (right - left) / (there - here)
        trial = np.where(np.isfinite(trial), trial, left / 2 + right / 2)
        found = residual(trial)
        across = (found > 0) != (there > 0)
        left, here = np.where(across, right, left), np.where(across, there, here / 2)
        moved, right, there = np.abs(trial - right), trial, found
        if not (moved > 1e-14).any():
            break
    return np.where(crossing.sum(axis=0) == 1, right, np.nan)


def placed(
    arguments: Arguments, standard: Callable[[Floats], Floats], mean: Numbers, sd: Numbers
) -> tuple[Numbers, Numbers]:
    """The location and scale of a family whose shape is known."""
    value, (first, *second) = arguments["quantile"], map(standard, scores_at(arguments))
    if second:
        scale = (arguments["quantile2"] - value) / (second[0] - first)
    elif "scale" in arguments:
        scale = arguments["scale"]
    elif "cov" in arguments:
        cov = arguments["cov"]
        scale = cov * np.abs(value) / (sd + np.sign(value) * cov * (first - mean))
    elif arguments.keys() & {"sd", "var"}:
        scale = sd_of(arguments) / sd
    else:
        loc = arguments.get("loc", 0.0)
        return loc, (value - loc) / first
    return value - scale * first, scale
