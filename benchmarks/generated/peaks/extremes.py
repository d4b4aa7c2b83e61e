"""The extremes of a function on a grid that holds its peaks."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.ndimage import minimum_filter

from benchmarks.generated.numerics import Array
from benchmarks.generated.quantities import UPPER

VALLEYS = 4


def extreme_point(
    function: Callable[..., Array], grids: Sequence[Array], side: int, rounds: int = 14
) -> Array:
    """Where a function of one or more coordinates is least, or for the upper side greatest."""
    sign = -1 if side == UPPER else 1
    values = sign * function(*np.meshgrid(*grids, indexing="ij"))
    valleys = np.argwhere(values == minimum_filter(values, 3, mode="nearest"))
    valleys = valleys[np.argsort(values[tuple(valleys.T)])[:VALLEYS]]
    centres = np.array([grid[index] for grid, index in zip(grids, valleys.T, strict=True)])
    # Twice the mean of the two gaps beside a point reaches both of its neighbours.
    steps = np.array([2 * np.gradient(grid)[at] for grid, at in zip(grids, valleys.T, strict=True)])
    pattern = np.reshape(np.meshgrid(*[np.linspace(-1, 1, 9)] * len(grids)), (len(grids), -1, 1))
    low, high = (np.array([grid[end] for grid in grids])[:, None, None] for end in (0, -1))
    for _ in range(rounds):
        points = np.clip(centres[:, None] + steps[:, None] * pattern, low, high)
        values = sign * function(*points)
        centres, steps = points[:, values.argmin(axis=0), np.arange(len(valleys))], steps / 4
    return centres[:, values.min(axis=0).argmin()]
