"""Gaussian mixtures as proposals, and their fit to weighted samples in any dimension.

A component departs from a unit normal only where that is statistically significant. In 100
dimensions a plain fit is mostly noise, which multiplies the variance of the weights.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from imprel.compiler.arrays import Floats

# Each fitted axis adds noise to the weights, so any beyond these share one standard deviation.
_MOST_AXES = 8
# Samples that coincide, as a stuck chain's do, would otherwise give a density with no width.
_LEAST_SPREAD, _LEAST_SHARP = 1e-4, 1e-8
# Added to a unit variance, this much changes the weights too little to be worth an axis.
_SLIGHT_VARIANCE = 0.1


@dataclass(frozen=True)
class Component:
    """Its standard deviation is `spreads` along the rows of `axes`, and `spread` across them."""

    mean: Floats
    spread: float = 1.0
    axes: Floats | None = None
    spreads: Floats | None = None

    def place(self, normals: Floats) -> Floats:
        points = self.mean[:, None] + (normals if self.spread == 1 else self.spread * normals)
        if self.axes is not None and self.spreads is not None:
            points += (self.axes.T * (self.spreads - self.spread)) @ (self.axes @ normals)
        return points

    def at_least_unit(self) -> "Component":
        """A copy no narrower than a unit normal. Without one, the weights are unbounded."""
        spreads = None if self.spreads is None else np.maximum(self.spreads, 1.0)
        return Component(self.mean, max(self.spread, 1.0), self.axes, spreads)

    def mapped(self, matrix: Floats, mean: Floats) -> "Component":
        """Its image under a linear map, at a new mean. A row of zeros gives a standard normal."""
        if self.spread == 1 and self.axes is None and np.isin(matrix, (0, 1)).all():
            return Component(mean)
        root = matrix @ (self.place(np.eye(len(self.mean))) - self.mean[:, None])
        axes, spreads, _ = np.linalg.svd(np.hstack([root, np.diag(1.0 * ~matrix.any(axis=1))]))
        kept = np.abs(spreads / self.spread - 1) > 0.01
        shape = (axes.T[kept], spreads[kept]) if kept.any() else (None, None)
        return Component(mean, self.spread, *shape)

    @property
    def is_narrow(self) -> bool:
        return self.spread < 1 or (self.spreads is not None and self.spreads.min() < 1)


class Mixture:
    def __init__(
        self, components: Sequence[Component], shares: Sequence[float] | Floats, sharp: bool = False
    ) -> None:
        """It is `sharp` if its target may be very thin along any number of axes."""
        self.sharp = sharp
        self.components = list(components)
        self.shares = np.array(shares) / np.sum(shares)
        self.dimension = len(components[0].mean)
        self.means = np.array([each.mean for each in components])

    @staticmethod
    def at(means: Floats, shares: Floats) -> "Mixture":
        """A standard normal at each column."""
        return Mixture([Component(mean) for mean in means.T], shares)

    @staticmethod
    def blend(*parts: "tuple[Mixture, float]") -> "Mixture":
        components = [each for mixture, _ in parts for each in mixture.components]
        shares = np.concatenate([share * each.shares for each, share in parts])
        return Mixture(components, shares, any(each.sharp for each, _ in parts))

    def including(self, other: "Mixture", share: float) -> "Mixture":
        return Mixture.blend((self, 1 - share), (other, share))

    def draw(self, choices: Floats, normals: Floats) -> Floats:
        """Points from uniforms, which pick the components, and standard normals."""
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], choices)
        points = normals + self.means.T.take(chosen, axis=1)
        for index, component in enumerate(self.components):
            if component.spread != 1 or component.axes is not None:
                columns = np.flatnonzero(chosen == index)
                points[:, columns] = component.place(normals.take(columns, axis=1))
        return points

    def weights(self, points: Floats) -> Floats:
        """The standard normal density over the mixture's."""
        step = max(2**19 // len(self.components), 1)
        parts = [points[:, at : at + step] for at in range(0, points.shape[1], step)]
        return np.concatenate([self._weights_and_parts(part)[0] for part in parts])

    def _weights_and_parts(self, points: Floats) -> tuple[Floats, Floats]:
        """With a row for each component, in proportion to its density."""
        squares = np.einsum("ij,ij->j", points, points)
        logs = self.means @ points - (self.means**2).sum(axis=1)[:, None] / 2
        for row, each in zip(logs, self.components, strict=True):
            if each.spread == 1 and each.axes is None:
                continue
            distances = (squares - 2 * row) / each.spread**2
            volume = self.dimension * math.log(each.spread)
            if each.axes is not None and each.spreads is not None:
                along = each.axes @ points - (each.axes @ each.mean)[:, None]
                distances += (each.spreads**-2 - each.spread**-2) @ along**2
                volume += float(np.log(each.spreads / each.spread).sum())
            row[:] = (squares - distances) / 2 - volume
        logs += np.log(self.shares)[:, None]
        top = logs.max(axis=0)
        # exp is slow where it underflows.
        logs -= top
        parts = np.exp(np.maximum(logs, -100, out=logs), out=logs)
        return np.exp(np.minimum(-top, 600)) / parts.sum(axis=0), parts

    def refit(self, points: Floats, weights: Floats) -> "Mixture":
        """One step of expectation-maximisation towards the weighted points."""
        used = weights > 1e-9 * weights.max()
        points, weights = points[:, used], weights[used] / weights.sum()
        parts = self._weights_and_parts(points)[1]
        memberships = parts / parts.sum(axis=0) * weights
        shares = memberships.sum(axis=1)
        components = [
            fit(points, row, each, sharp=self.sharp) if share > 1e-4 else each
            for each, row, share in zip(self.components, memberships, shares, strict=True)
        ]
        # Keep some of the old shares, so that one unlucky sample cannot lose a region.
        shares = 0.8 * shares + 0.2 * self.shares
        kept = np.flatnonzero(shares > 1e-5)
        return Mixture([components[index] for index in kept], shares[kept], self.sharp)

    def merged(self) -> "Mixture":
        """One Gaussian with the mean and covariance of standard normals at its means."""
        mean = self.shares @ self.means
        offsets = self.means - mean
        values, vectors = np.linalg.eigh((offsets.T * self.shares) @ offsets)
        if not (wide := values > _SLIGHT_VARIANCE).any():
            return Mixture([Component(mean)], [1])
        return Mixture([Component(mean, 1.0, vectors[:, wide].T, np.sqrt(1 + values[wide]))], [1])

    def guarded(self) -> "Mixture":
        """A defensive mixture: added components bound the weights and reach unknown regions."""
        twins = [each.at_least_unit() for each in self.components if each.is_narrow]
        narrow = np.array([each.is_narrow for each in self.components])
        origin = np.zeros(self.dimension)
        reach = float(np.max((self.means**2).sum(axis=1)[self.shares >= self.shares.max() / 10]))
        wide = Component(origin, math.sqrt(1 + max(reach, 1) / max(self.dimension, 1)))
        shares = [np.where(narrow, 0.7, 1) * self.shares, 0.3 * self.shares[narrow], [0.03, 0.04]]
        return Mixture([*self.components, *twins, Component(origin), wide], np.concatenate(shares))


def fit(
    points: Floats, weights: Floats, prior: Component, worth: float = 1.0, sharp: bool = False
) -> Component:
    """The prior, moved and reshaped as far as the weighted points justify.

    Points from a Markov chain are each `worth` less than an independent one. `sharp` is as in a
    `Mixture`, and suits a posterior.
    """
    used = weights > 1e-4 * weights.max()
    points, weights = points[:, used], weights[used] / weights[used].sum()
    dimension, count = len(prior.mean), worth / float(weights @ weights)
    if count < 8 or not dimension:
        return prior
    centre = points @ weights
    offsets = points - centre[:, None]
    variances = offsets**2 @ weights
    shift = centre - prior.mean
    noise = float(variances.sum()) / count
    mean = prior.mean + shift * max(1 - noise / max(float(shift @ shift), 1e-300), 0)
    most = dimension if sharp else _MOST_AXES
    if count < (10 if dimension <= most else 100) + 4 * dimension:
        # The prior's axes are kept, so the spread is that of the directions across them.
        along = np.zeros(0) if prior.axes is None else (prior.axes @ offsets) ** 2 @ weights
        across = float(variances.sum() - along.sum()), dimension - len(along)
        spread = 1.0 if sharp else _bulk_spread(*across, count)
        return Component(centre if sharp else mean, spread, prior.axes, prior.spreads)

    values, vectors = np.linalg.eigh((offsets * weights) @ offsets.T)
    # Sampling alone spreads the eigenvalues by this much (Marchenko and Pastur).
    scatter = (math.sqrt(dimension) + 2) / math.sqrt(count)
    bulk = float(np.median(values)) if dimension > most else 1.0
    ratios = np.sqrt(np.maximum(values, 1e-12) / max(bulk, 1e-12))
    striking = np.flatnonzero(np.abs(ratios - 1) > max(scatter, 0.15))
    kept = striking[np.argsort(-np.abs(np.log(ratios[striking])))][:most]
    rest = np.delete(values, kept)
    spread = 1.0 if sharp else _bulk_spread(float(rest.sum()), len(rest), count)
    if not len(kept):
        return Component(mean, spread)
    # A little wider than the target, whose tails are heavier than a Gaussian of its variance.
    spreads = np.sqrt(np.maximum(values[kept], 0)) * 1.15
    spreads = np.maximum(spreads, _LEAST_SHARP if sharp else _LEAST_SPREAD * min(spread, 1))
    axes = vectors[:, kept].T
    # Along a thin axis, only the samples' own mean is close enough to hit the target.
    return Component(mean + axes.T @ (axes @ (centre - mean)), spread, axes, spreads)


def _bulk_spread(total: float, directions: int, count: float) -> float:
    """The standard deviation that so many directions share, from the sum of their variances."""
    if directions <= _MOST_AXES:
        return 1.0
    variance = max(total, 0.0) / directions
    clear = abs(variance - 1) > 4 * math.sqrt(2 / (count * directions)) + 2 / count
    return max(math.sqrt(variance), _LEAST_SPREAD) if clear else 1.0
