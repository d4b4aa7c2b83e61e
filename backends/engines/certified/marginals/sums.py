"""The sum of two independent quantities, each rounded down to a grid.

One even grid cannot resolve both the body and a heavy tail, or a tail that ends at zero. So the
sum is taken in several windows, each of which gives a true bound, and the best of them is kept.
"""

import math

import numpy as np

from imprel.backends.engines.certified.effort import Effort
from imprel.backends.engines.certified.marginals.convolution import convolve
from imprel.backends.engines.certified.marginals.staircases import Staircase, highest
from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.laws import rounding

# Values beyond this stand for an end of a set that has none, and stay off the grid.
_ENDLESS = 1e130
# Up to so many pairs for each bin, all are added exactly.
PAIRS_PER_BIN = 16
_STEP = 1 / 8
# A normal's whole range is about 14 standard deviations. A window may be this many of the local
# equivalent before a narrower one is added, if that can be four times narrower.
_WIDEST = 24
_MOST_WINDOWS = 12

_Window = tuple[Ends, Ends]


def add_below(x: Staircase, y: Staircase, bins: int, radius: float, effort: Effort) -> Staircase:
    pairs = len(x) * len(y)
    if pairs <= PAIRS_PER_BIN * bins or min(len(x), len(y)) == 1:
        effort.spend(6, pairs)
        values = rounding.sum_down(x.values[:, None], y.values).ravel()
        return Staircase.of(values, np.outer(x.masses, y.masses).ravel())
    windows = _windows(x, y, radius)
    effort.spend(12 * len(windows), bins + (len(x) + len(y)) // 4)
    return highest([_in_window(x, y, each, bins) for each in windows])


def _windows(x: Staircase, y: Staircase, radius: float) -> list[_Window]:
    """They are planned on the sum of the quantiles, which is about as wide as the true sum."""
    reach = int(radius / _STEP)
    scores = np.arange(-reach, reach + 1, dtype=float) * _STEP
    ranges = [_finite_range(each) for each in (x, y)]
    quantiles = [np.clip(each.at(scores), *ends) for each, ends in zip((x, y), ranges, strict=True)]
    total = quantiles[0] + quantiles[1]
    body = total[min(reach + 28, 2 * reach)] - total[max(reach - 28, 0)]
    # A window at the low end, about the median, or at the high end, that holds each level.
    anchors = (0, reach, -1)
    about_median = np.maximum(4 * np.abs(total - total[reach]), body)
    sizes = np.array([total - total[0], about_median, total[-1] - total])
    spread, least = np.gradient(total) / _STEP, sizes.min(axis=0)
    served = np.where(np.abs(scores) < radius - 1, total[-1] - total[0], 0.0)
    windows = [(ranges[0], ranges[1])]
    while len(windows) < _MOST_WINDOWS:
        wanting = (served > _WIDEST * spread) & (served > 4 * least) & (least > 0)
        if not wanting.any():
            break
        level = int(np.argmax(least * wanting))
        anchor = int(sizes[:, level].argmin())
        size = 1.25 * float(sizes[anchor, level])
        served = np.where(sizes[anchor] <= size, np.minimum(served, size), served)
        half = size / 2 if anchor == 1 else size
        first, second = (
            (max(low, at[anchors[anchor]] - half), min(high, at[anchors[anchor]] + half))
            for at, (low, high) in zip(quantiles, ranges, strict=True)
        )
        windows.append((first, second))
    return windows


def _finite_range(x: Staircase) -> Ends:
    values = x.values[np.abs(x.values) < _ENDLESS]
    return (float(values[0]), float(values[-1])) if len(values) else (0.0, 0.0)


def _in_window(x: Staircase, y: Staircase, window: _Window, bins: int) -> Staircase:
    # A power of two, so that every point of the grid, and every sum of two, is exact.
    size = max(
        max(high - low for low, high in window) / bins, np.abs(window).max() * 2.0**-48, 1e-300
    )
    step = 2.0 ** round(math.log2(size))
    (first, a, under_a, over_a), (second, b, under_b, over_b) = (
        _binned(each, ends, step) for each, ends in zip((x, y), window, strict=True)
    )
    masses, errors = convolve(a, b)
    values = (first + second + np.arange(len(masses))) * step
    under = under_a + under_b * (a.sum() + over_a)
    over = over_a * (b.sum() + over_b) + over_b * a.sum()
    endless = np.concatenate([each.values[each.values >= _ENDLESS] for each in (x, y)])
    top = float(endless.min()) / 2 if len(endless) else _ENDLESS
    top = min(top, float(rounding.sum_down(np.array(2 * top), np.array(step * min(first, second)))))
    return Staircase.of(
        np.concatenate([[-np.inf], values, [top]]),
        np.concatenate([[under], masses, [over]]),
        np.concatenate([[0.0], errors, [0.0]]),
    )


def _binned(x: Staircase, window: Ends, step: float) -> tuple[np.float64, Floats, float, float]:
    """The first bin, the masses of the bins, the mass below them, and that of endless values."""
    first, last = np.floor(np.array(window) / step)
    under, over = x.values < first * step, x.values >= _ENDLESS
    inside = ~(under | over)
    places = np.minimum(np.floor(x.values[inside] / step), last) - first
    masses = np.bincount(places.astype(np.intp), x.masses[inside], int(last - first) + 1)
    return first, masses.astype(float), float(x.masses[under].sum()), float(x.masses[over].sum())
