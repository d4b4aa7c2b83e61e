"""Line sampling: integrates exactly along a direction in which the limit state is proved to fall.

Each line then crosses the failure surface once, so its probability is a normal tail. What is left
to sample has one dimension less and is smooth, which suits quasi-Monte Carlo and searches.
"""

import numpy as np

from imprel.backends.core.event import Event, Margins
from imprel.backends.core.problem import Instance
from imprel.compiler.arrays import Floats

# Beyond these, a line's probability is 1 or 0 as a float.
_FIRST, _LAST = -8.5, 37.5
# Every other step at least halves the bracket, so these reach any tolerance.
_MOST_STEPS = 80


def falling_direction(instance: Instance, failures: Floats) -> Floats | None:
    """The unit direction nearest to the failures' mean along which the margin cannot rise."""
    problem = instance.problem
    if not failures.size or not problem.range.is_direct(instance.wide):
        return None
    signs = np.zeros(instance.dimension)
    for index, direction in zip(problem.variables, problem.range.directions, strict=False):
        if direction and index in problem.axes and problem.model.variables[index].law.ordered:
            signs[problem.axes[index]] = -direction
    direction_ = signs * np.maximum(signs * failures.mean(axis=1), 0)
    length = float(np.linalg.norm(direction_))
    # A line that runs almost along the surface gains nothing.
    extent = float(np.sqrt(max((failures**2).sum(axis=0).mean() - instance.dimension, 0.25)))
    return direction_ / length if length >= 0.15 * extent else None


def crossings(
    event: Event,
    origins: Floats,
    direction: Floats,
    guesses: Floats,
    tolerance: float,
    slopes: Floats | None = None,
) -> tuple[Floats, Margins]:
    """Where each line `origin + t * direction` starts to fail, and the margins at the guesses.

    Secant steps are fast, but only a bracket narrower than the tolerance ends a line's search.
    `slopes` remembers each line's first secant between calls, and starts as NaN.
    """
    count = origins.shape[1]
    found = np.empty(count)
    active = np.arange(count)
    safe, failed = np.full(count, -np.inf), np.full(count, np.inf)
    now = np.clip(guesses, _FIRST, _LAST)
    before, margins_before = np.full(count, np.nan), np.full(count, np.nan)
    first = judged = event.judge(origins + direction[:, None] * now)
    for step in range(_MOST_STEPS):
        margins = judged.margins
        fails = margins <= 0
        safe, failed = np.where(fails, safe, now), np.where(fails, now, failed)
        with np.errstate(all="ignore"):
            slope = (margins - margins_before) / (now - before)
            if slopes is not None and step == 0:
                slope = slopes
            elif slopes is not None and step == 1:
                slopes[active] = np.where(np.isnan(slopes[active]), slope, slopes[active])
            secant = now - margins / slope
            middle = (safe + failed) / 2
        inside = (secant >= safe) & (secant <= failed) & np.isfinite(secant)
        bracketed = np.isfinite(middle)
        found[active] = np.where(inside, secant, np.where(bracketed, middle, now))
        going = (failed - safe > tolerance) & (failed > _FIRST) & (safe < _LAST)
        if not (left := np.count_nonzero(going)):
            break
        onward = 1.0 - 2.0 * fails
        reach = 0.25 * 4.0**step
        aim = np.where(bracketed, middle, now + onward * reach)
        if step < 7 or step % 2 == 0:
            aim = np.where(inside, secant, aim)
        # A step too short to close the bracket is lengthened until it can.
        advance = np.maximum(np.abs(aim - now), 0.9 * tolerance)
        advance = np.where(bracketed, advance, np.minimum(advance, 4 * reach))
        before, margins_before = now, margins
        now = (now + onward * advance).clip(_FIRST, _LAST)
        if left < len(going):
            keep = np.flatnonzero(going)
            origins, active = origins.take(keep, axis=1), active[keep]
            safe, failed, now = safe[keep], failed[keep], now[keep]
            before, margins_before = before[keep], margins_before[keep]
        judged = event.judge(origins + direction[:, None] * now)
    return found, first
