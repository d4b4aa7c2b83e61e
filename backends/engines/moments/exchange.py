"""The exchange method: brackets the greatest mean gain over all distributions of one variable.

Masses at the nodes give a distribution, and so a value that is reached: the primal. The program's
dual solution is a polynomial. Raised until it is above the gain in every cell it is a majorant,
whose mean is fixed by the moments and is an upper bound: the dual. Cells where the polynomial is
below the gain are split, and the program is solved again.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial

from imprel.backends.core.budget import Budget
from imprel.backends.core.programs import ProgramError
from imprel.backends.engines.moments.curve import GainCurve
from imprel.backends.engines.moments.moments import FARTHEST, PreciseMoments
from imprel.backends.engines.moments.program import Extremal, maximise
from imprel.compiler.arrays import Floats

# Each round splits cells in four, so these reach the spacing of floats with some to spare.
_MOST_ROUNDS = 40
# A longer program over the ceilings is solved only once, since its rounds would be slow.
_FEW_NODES = 1000


def on_nodes(curve: GainCurve, moments: PreciseMoments) -> Extremal:
    """The primal alone, with no refinement, for a search to compare."""
    return _without_program(curve, moments) or maximise(moments, curve.points, curve.values)


def _without_program(curve: GainCurve, moments: PreciseMoments) -> Extremal | None:
    if atoms := moments.unique:
        gains = curve.gain.at(atoms.points)
        value = math.inf if gains.max() == math.inf else float(atoms.masses @ gains)
        return Extremal(moments, atoms, value, float(atoms.masses @ np.abs(gains)), dual=value)
    point = _unbounded_at(curve, moments)
    if point is None:
        return None
    curve.add(moments.anchors)
    leverage = 1 + np.abs(moments.standardise(curve.points)) ** moments.order
    atoms = maximise(moments, curve.points, (curve.points == point) * leverage).atoms
    return Extremal(moments, atoms, math.inf, 0.0, extrapolated=curve.values.max() < math.inf)


def _unbounded_at(curve: GainCurve, moments: PreciseMoments) -> float | None:
    """A node where the gain is infinite, or grows faster than the highest moment."""
    standard = moments.standardise(curve.points)
    if (infinite := np.flatnonzero(curve.values == math.inf)).size:
        return float(curve.points[infinite[np.abs(standard[infinite]).argmin()]])
    ratios = curve.values / moments.growth(standard)
    for end, sign in ((0, -1), (-1, 1)):
        halfway = (sign * standard >= FARTHEST**0.3) & (sign * standard <= 2 * FARTHEST**0.5)
        growing = halfway.any() and ratios[end] > max(1.5 * ratios[halfway].max(), 0.0)
        if math.isinf(curve.support[end]) and growing and curve.beyond[end] == math.inf:
            return float(curve.points[end])
    return None


def exchange(
    curve: GainCurve, moments: PreciseMoments, tolerance: float, enough: float, budget: Budget
) -> Extremal:
    """Refine until the relative gap is within `tolerance`, or the dual falls to `enough`."""
    near = np.abs(moments.standardise(curve.points)) <= 3
    curve.add(moments.anchors if near.sum() >= 8 else moments.grid())
    best: Extremal | None = None
    dual = _Dual(curve, moments)
    for _ in range(_MOST_ROUNDS):
        budget.require(0)
        if plain := _without_program(curve, moments):
            return plain
        try:
            found = maximise(moments, curve.points, curve.values, best.size if best else 0.0)
        except ProgramError:
            if best is None:
                raise
            break
        best = found if best is None or found.primal > best.primal else best
        violations, polynomial = dual.tighten(found)
        if dual.value <= max(best.primal + tolerance * best.size, enough):
            break
        allowed = tolerance * best.size / moments.own_expectation(moments.growth)
        count = min(np.count_nonzero(violations > allowed), curve.room // 6)
        splits = curve.inside(moments, np.argsort(-violations)[:count], 4)
        dips = moments.place(_turning_points(polynomial, moments))
        if not count or not curve.add(np.concatenate([splits, dips])):
            break
    assert best is not None
    if dual.value > max(best.primal + tolerance * best.size, enough):
        dual.tighten_on_ceilings()
    best = replace(best, majorant=dual.majorant, dual=max(dual.value, best.primal))
    return replace(best, extrapolated=bool((curve.beyond == math.inf).any()))


class _Dual:
    """The majorant with the least mean so far, and that mean."""

    def __init__(self, curve: GainCurve, moments: PreciseMoments) -> None:
        self._curve, self._moments = curve, moments
        self.majorant: Polynomial | None = None
        self.value = math.inf

    def tighten(self, found: Extremal) -> tuple[Floats, Polynomial]:
        """Try a program's polynomial, raised by its worst violation, and try a constant.

        A cell's violation is the multiple of `growth` that takes the polynomial above its ceiling.
        """
        curve, moments, polynomial = self._curve, self._moments, found.majorant
        assert polynomial is not None
        edges = moments.standardise(curve.points)
        with np.errstate(over="ignore", invalid="ignore"):
            below = curve.ceilings - _least_in_cells(polynomial, moments, edges)
            violations = np.nan_to_num(below, nan=np.inf, posinf=np.inf)
            violations /= np.maximum(_least_in_cells(moments.growth, moments, edges), 1.0)
        beyond = np.where(curve.beyond == math.inf, curve.values[[0, -1]], curve.beyond)
        far = (beyond - polynomial(edges[[0, -1]])) / moments.growth(edges[[0, -1]])
        worst = max(violations.max(), far.max(), 0.0)
        level = max(curve.ceilings.max(), curve.beyond.max())
        candidates = [Polynomial([level])] if math.isfinite(level) else []
        candidates += [polynomial + worst * moments.growth] if math.isfinite(worst) else []
        for candidate in candidates:
            if (value := moments.own_expectation(candidate)) < self.value:
                self.majorant, self.value = candidate, value
        return violations, polynomial

    def tighten_on_ceilings(self) -> None:
        """Where cells cannot be split further, a program over their ceilings violates them less.

        It works in offsets from the mean, which floats tell apart better than the points.
        """
        curve, moments = self._curve, self._moments
        ceilings, edges = np.pad(curve.ceilings, 1, mode="edge"), curve.points - moments.mean
        offsets, gains = edges, np.maximum(ceilings[:-1], ceilings[1:])
        centred = moments.centred()
        for _ in range(_MOST_ROUNDS if np.isfinite(ceilings.max()) else 0):
            try:
                outer = maximise(centred, offsets, gains)
            except ProgramError:
                break
            _, polynomial = self.tighten(outer)
            dips = np.setdiff1d(moments.scale * _turning_points(polynomial, moments), offsets)
            close = self.value <= outer.primal + 1e-4 * outer.size
            if close or not len(dips) or len(edges) > _FEW_NODES:
                break
            offsets = np.append(offsets, dips)
            gains = np.append(gains, ceilings[np.searchsorted(edges, dips)])


def _least_in_cells(polynomial: Polynomial, moments: PreciseMoments, edges: Floats) -> Floats:
    at_edges = polynomial(edges)
    least = np.minimum(at_edges[:-1], at_edges[1:])
    for point in _turning_points(polynomial, moments):
        least = np.minimum(least, polynomial(np.clip(point, edges[:-1], edges[1:])))
    return least


def _turning_points(polynomial: Polynomial, moments: PreciseMoments) -> Floats:
    slope = polynomial.deriv()
    slope = slope.trim(1e-80 * np.abs(slope.coef).max())
    roots = slope.roots().real.astype(float)
    # A tiny leading coefficient costs the small roots their digits; Newton's method restores them.
    with np.errstate(all="ignore"):
        polished = roots - slope(roots) / slope.deriv()(roots)
    points = np.concatenate([roots, polished[np.abs(polished - roots) > 1e-9]])
    return points[
        (points > max(moments.ends[0], -FARTHEST)) & (points < min(moments.ends[1], FARTHEST))
    ]
