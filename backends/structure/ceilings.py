"""Proves a probability of failure small, by showing that nothing fails near the origin."""

from dataclasses import replace

import numpy as np
from scipy import special

from imprel.backends.core.boxes import SIGN, Boxes, End
from imprel.backends.core.estimate import Estimate
from imprel.backends.core.problem import Instance, Side
from imprel.backends.structure.sides import Sides
from imprel.compiler.arrays import Floats
from imprel.compiler.laws.numerics import LAST_SCORE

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
    problem, sides = instance.problem, Sides(instance)
    ends, ways = sides.over(dict.fromkeys(sides.axes, (-radii, radii))), problem.range.directions
    safe = np.zeros(len(radii), dtype=bool)
    # A box does not fail in whole if one point of it is safe, so try a few ways to pick the point.
    for position in (None,) if side is Side.UPPER else (0.0, 0.5, 1.0):
        places = (float(way != side.end) if way else position for way in ways)
        cubes = Boxes([each.at(at) for each, at in zip(ends, places, strict=True)], len(radii))
        safe |= problem.enclosure(cubes, End.LEAST, SIGN) > 0
    if not safe.any():
        return 1.0
    # A variable that only ever harms in one direction has one tail that matters.
    laws = (problem.model.variables[index].law for index in problem.variables)
    tails = sum(
        1 if way and x.ordered else 2 for x, way in zip(laws, ways, strict=False) if x.random
    )
    return min(float(max(tails, 1) * special.ndtr(-radii[safe].max())), 1.0)
