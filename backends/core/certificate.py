"""Proves a probability of failure small, by showing that nothing fails near the origin."""

from dataclasses import replace

import numpy as np
from scipy import special

from imprel.backends.core.boxes import SIGN, Boxes, End
from imprel.backends.core.estimate import Estimate
from imprel.backends.core.problem import Instance, Side
from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.laws.base import Law, RandomSet
from imprel.compiler.laws.numerics import LAST_SCORE
from imprel.compiler.laws.tabulated import using_tables

_RADII = np.array([LAST_SCORE, 20.0, 12.0, 10.0, 9.0, 8.0, 7.0, 6.0, 5.0, 4.0])


def if_impossible(instance: Instance, side: Side) -> Estimate | None:
    """The estimate 0, if it can be proved."""
    ceiling = proved_ceiling(instance, side, _RADII[:1])
    if ceiling == 1:
        return None
    return Estimate(0.0, (0.0, ceiling), 0.0, "interval arithmetic", impossible=True)


def nothing_failed(instance: Instance, side: Side, estimate: Estimate) -> Estimate:
    """An estimate of 0, with its interval cut down to what can be proved."""
    return replace(estimate, ci=(0.0, min(estimate.ci[1], proved_ceiling(instance, side))))


def proved_ceiling(instance: Instance, side: Side, radii: Floats = _RADII) -> float:
    """A number that the bound cannot exceed, under any copula; 1 if nothing could be proved."""
    problem = instance.problem
    safe = np.zeros(len(radii), dtype=bool)
    # A box does not fail in whole if one point of it is safe, so try a few ways to pick the point.
    for position in (None,) if side is Side.UPPER else (0.0, 0.5, 1.0):
        cubes = Boxes(_hulls(instance, position, radii), len(radii))
        safe |= problem.enclosure(cubes, End.LEAST, SIGN) > 0
    if not safe.any():
        return 1.0
    tails = 2 * max(len(problem.variables), 1)
    return min(float(tails * special.ndtr(-radii[safe.argmax()])), 1.0)


def _hulls(instance: Instance, position: float | None, radii: Floats) -> list[Intervals]:
    """For each radius, where each side of a box, or a point at `position` along it, can be."""
    problem = instance.problem
    pairs = list(zip(problem.variables, instance.laws, strict=True))
    laws = {id(bound): (problem.model.variables[index].law, bound) for index, bound in pairs}
    with using_tables():
        by_law = {key: _cuts_within(law, bound, radii) for key, (law, bound) in laws.items()}
    cuts = [by_law[id(bound)] for _, bound in pairs]
    cuts += [_constant(ends, len(radii)) for ends in instance.constants]

    hulls = []
    for cut, direction in zip(cuts, problem.range.directions, strict=True):
        if position is not None:
            cut = (_along(cut, position if direction is None else float(direction > 0)),) * 2
        hulls.append((cut[0].min(axis=0), cut[1].max(axis=0)))
    return hulls


def _cuts_within(law: Law, bound: RandomSet, radii: Floats) -> Intervals:
    """A column for each radius, with the cuts at its ends and between all jumps."""
    if not law.random:
        return _constant(bound.support(), len(radii))
    steps = np.zeros(0) if law.ordered else bound.steps()
    inner = np.tile((steps[1:] + steps[:-1])[:, None] / 2, len(radii))
    scores = np.vstack([-radii, radii, np.clip(inner, -radii, radii)])
    low, high = bound.cut(scores.ravel())
    return low.reshape(scores.shape), high.reshape(scores.shape)


def _constant(ends: Ends, count: int) -> Intervals:
    return np.full((1, count), ends[0]), np.full((1, count), ends[1])


def _along(cut: Intervals, position: float) -> Floats:
    if position in (0, 1):
        return np.array(cut[int(position)])
    low, high = np.clip(cut, -1e100, 1e100)
    return low + position * (high - low)
