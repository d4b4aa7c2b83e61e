"""The greatest mean gain when the mean or the spread is an interval: a family of programs."""

import math
from dataclasses import replace

import numpy as np

from imprel.backends.core.budget import Budget
from imprel.backends.engines.moments.curve import GainCurve
from imprel.backends.engines.moments.exchange import exchange
from imprel.backends.engines.moments.moments import PreciseMoments
from imprel.backends.engines.moments.program import Extremal
from imprel.compiler.arrays import Ends, Floats

# Limits the time. Points of the mesh that are left unsolved keep their ceilings, in the gap.
_MOST_SOLVED = 80
# 64 means by 64 spreads. A point costs only the mean of a polynomial.
_MESH = 4096
# Each mesh is at least 16 times finer than the last, so the third resolves 1e-4 of the range.
_MESHES = 3
_SMALL_GAP = 3e-3


def best_response(
    curve: GainCurve, start: PreciseMoments, tolerance: float, budget: Budget
) -> Extremal:
    """Over all means and spreads. One majorant bounds the gain at them all, so few are solved."""
    stated = start.stated
    best = exchange(curve, start, tolerance, -math.inf, budget)
    if not start.has_intervals:
        return best
    solved, dual = [best], -math.inf
    ranges = (stated.means, stated.spreads)
    steps = _MESH ** (1 / sum(low < high for low, high in ranges[: start.order]))
    for _ in range(_MESHES):
        means, spreads = stated.members(*ranges, _MESH)
        ceilings = np.full(len(means), max(curve.ceilings.max(), curve.beyond.max()))
        for each in solved:
            _tighten(ceilings, each, curve, means, spreads)
        open_ = np.ones(len(means), dtype=bool)
        while len(solved) < _MOST_SOLVED:
            # A small gap that the best program could not close is not worth closing for others.
            unclosed = min(best.dual - best.primal, max(_SMALL_GAP, 2 * tolerance) * best.size)
            enough = best.primal + max(tolerance * best.size, 1.1 * unclosed)
            candidates = np.flatnonzero(open_ & (ceilings > enough))
            if not len(candidates):
                break
            highest = candidates[ceilings[candidates] == ceilings[candidates].max()]
            at = highest[len(highest) // 2]
            moments = PreciseMoments(stated, float(means[at]), float(spreads[at]))
            solved.append(exchange(curve, moments, tolerance / 2, enough, budget))
            _tighten(ceilings, solved[-1], curve, means, spreads)
            open_[at] = False
            best = max(best, solved[-1], key=lambda each: each.primal)
        dual = max(dual, best.dual, float(ceilings.max(initial=-np.inf)))
        ranges = (
            _around(best.moments.mean, ranges[0], steps),
            _around(best.moments.spread, ranges[1], steps),
        )
    return replace(best, dual=dual, extrapolated=any(each.extrapolated for each in solved))


def _around(value: float, ends: Ends, steps: float) -> Ends:
    reach = 2 * (ends[1] - ends[0]) / steps
    return max(value - reach, ends[0]), min(value + reach, ends[1])


def _tighten(
    ceilings: Floats, solved: Extremal, curve: GainCurve, means: Floats, spreads: Floats
) -> None:
    """Lower the ceiling at each point of the mesh by what one solved program shows."""
    moments = solved.moments
    if solved.majorant is not None:
        np.fmin(ceilings, moments.expectation(solved.majorant, means, spreads), out=ceilings)
    elif moments.unique:
        np.fmin(ceilings, _by_same_shape(moments, curve, means, spreads), out=ceilings)
    own = (means == moments.mean) & (spreads == moments.spread)
    ceilings[own] = np.minimum(ceilings[own], solved.dual)


def _by_same_shape(
    moments: PreciseMoments, curve: GainCurve, means: Floats, spreads: Floats
) -> Floats:
    """Moments that allow one distribution give no majorant. Bound its moved and scaled copies."""
    assert moments.unique is not None
    sds = moments.stated.sd(means, spreads)
    alike = (
        np.full(len(means), moments.is_two_point)
        if moments.sd
        else (sds == 0) & (moments.order > 1)
    )
    if not alike.any():
        return np.full(len(means), np.inf)
    curve.add(moments.unique.points)
    points = means[:, None] + sds[:, None] * moments.standardise(moments.unique.points)
    cells = np.searchsorted(curve.points, points).clip(1, len(curve.points) - 1) - 1
    with np.errstate(invalid="ignore"):
        return np.where(alike, curve.ceilings[cells] @ moments.unique.masses, np.inf)
