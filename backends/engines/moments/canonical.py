"""Canonical distributions: with given moments, each has the most mass that its point can have.

They have few atoms and a closed form, so a search can try thousands at once.
"""

import math
from dataclasses import dataclass

import numpy as np

from imprel.backends.engines.moments.moments import Atoms, PreciseMoments
from imprel.backends.engines.moments.program import maximise
from imprel.compiler.arrays import Flags, Floats
from imprel.compiler.laws.moment_sets import free_atoms, greatest_kurtosis, times_roots

# In scales from the mean: what stands for an infinite end, and the range of the chosen point.
_FAR, _FARTHEST_POINT, _NEAREST_POINT = 1e12, 1e10, 1e-10
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Distributions:
    """A column for each distribution. Atoms that it does not need have no mass."""

    points: Floats
    masses: Floats
    means: Floats
    spreads: Floats


class CanonicalFamily:
    """One variable's canonical distributions, by coordinates that are mostly within 5 of zero.

    The first places the point. There is another for each moment that is an interval.
    """

    def __init__(self, central: PreciseMoments) -> None:
        stated = central.stated
        ranges = (stated.means, stated.spreads, stated.skewnesses, stated.kurtosis)
        self._central = central
        self._wide = [low < high for low, high in ranges[: central.order]]
        self._stretch = min(float(np.abs(np.arcsinh(central.ends)).max()) / 4, 1.0)
        self.dimension = 1 + sum(self._wide)
        nodes = central.grid()
        # It stands in where the coordinates ask for moments that cannot go together, and for
        # all of them where the moments allow only one distribution.
        self._spare = central.unique or maximise(central, nodes, np.zeros(len(nodes))).atoms

    def member(self, coordinates: Floats) -> tuple[PreciseMoments, Atoms]:
        found = self.at(coordinates[:, None])
        used, points, masses = found.masses > 0, found.points, found.masses
        mean, spread = float(found.means[0]), float(found.spreads[0])
        return PreciseMoments(self._central.stated, mean, spread), Atoms(points[used], masses[used])

    def at(self, coordinates: Floats) -> Distributions:
        central, stated, count = self._central, self._central.stated, coordinates.shape[1]
        rows = iter(np.clip(0.5 + coordinates[1:] / 4, 0, 1))
        shares = [next(rows) if wide else np.zeros(count) for wide in self._wide]
        means, spreads = np.full(count, central.mean), np.full(count, central.spread)
        scales = np.full(count, central.scale)
        if central.order >= 1:
            means = _between(*stated.means, shares[0])
        if central.order >= 2:
            spreads = _between(*stated.spreads, shares[1])
            scales = stated.sd(means, spreads)
        with np.errstate(all="ignore"):
            ends = [(end - means) / np.maximum(scales, 1e-300) for end in stated.support]
            low, high = np.maximum(ends[0], -_FAR), np.minimum(ends[1], _FAR)
            size = np.sinh(self._stretch * np.abs(coordinates[0]))
            size = np.clip(size, _NEAREST_POINT, _FARTHEST_POINT)
            point = np.clip(np.copysign(size, coordinates[0]), low, high)
            raw, possible = self._standard_moments(low, high, shares)
            standard, masses, valid = _through(point, raw, low, high)
            points = np.clip(means + scales * standard, *stated.support)
        for end, place in zip(stated.support, ends, strict=True):
            points[standard == place] = end
        valid &= possible & (central.has_intervals or central.unique is None)
        return self._with_spare(Distributions(points, masses, means, spreads), valid)

    def _standard_moments(
        self, low: Floats, high: Floats, shares: list[Floats]
    ) -> tuple[list[Floats], Flags]:
        """From the zeroth, and whether they are among those that were stated."""
        stated, order, ones = self._central.stated, self._central.order, np.ones(len(low))
        raw, possible = [ones, 0 * ones, ones][: order + 1], ones > 0
        if order >= 3:
            first, last = stated.skewness_limits(low, high)
            raw.append(_between(first, last, shares[2]))
            possible &= first <= last
        if order == 4:
            least = np.maximum(stated.kurtosis[0], 1 + raw[3] ** 2)
            most = np.minimum(stated.kurtosis[1], greatest_kurtosis(low, high, raw[3]))
            raw.append(_between(least, most, shares[3]))
            possible &= least <= most
        return raw, possible

    def _with_spare(self, found: Distributions, valid: Flags) -> Distributions:
        points, masses, spare = found.points, found.masses, self._spare
        if not valid.all():
            size = max(len(points), len(spare.points))
            points, masses = (
                np.where(valid, _padded(own, size), _padded(other[:, None], size))
                for own, other in ((points, spare.points), (masses, spare.masses))
            )
        used = masses.any(axis=1)
        means = np.where(valid, found.means, self._central.mean)
        spreads = np.where(valid, found.spreads, self._central.spread)
        return Distributions(points[used], masses[used], means, spreads)


def _between(low: Floats | float, high: Floats | float, share: Floats) -> Floats:
    return np.minimum(low + share * (high - low), high)


def _padded(rows: Floats, size: int) -> Floats:
    return np.concatenate([rows, np.zeros((size - len(rows), rows.shape[1]))])


def _through(
    point: Floats, raw: list[Floats], low: Floats, high: Floats
) -> tuple[Floats, Floats, Flags]:
    """Atoms at the point, perhaps at the ends, and at as few other places as the moments allow."""
    order = len(raw) - 1
    if not order:
        return point[None], raw[0][None], raw[0] > 0
    points, masses = np.zeros((2, order // 2 + 2, len(point)))
    found = np.zeros(len(point), dtype=bool)
    for ends in [[low], [high]] if order % 2 else [[], [low, high]]:
        fixed = [point, *ends]
        free = free_atoms(raw, fixed) if len(fixed) < order else []
        atoms, shares = fixed + free, []
        for index, atom in enumerate(atoms):
            # Free atoms count twice where the degree allows, which keeps a tiny mass accurate.
            roots = atoms[:index] + atoms[index + 1 :] + (free if index < len(fixed) else [])
            shares.append(times_roots(raw, roots)[0] / math.prod(atom - root for root in roots))
        places, weights = np.clip(atoms, low, high), np.maximum(shares, 0)
        valid = ~found
        for power, moment in enumerate(raw):
            terms = weights * places**power
            valid &= np.abs(terms.sum(axis=0) - moment) <= _ROUNDING * (1 + np.abs(moment))
        points[: len(atoms), valid], masses[: len(atoms), valid] = (
            places[:, valid],
            weights[:, valid],
        )
        found |= valid
        if found.all():
            break
    return points, masses, found
