"""A Gaussian mixture that follows particles over several peaks, or along a bent ridge."""

import math

import numpy as np

from imprel.backends.numerics.mixture import Component, Mixture, fit
from imprel.compiler.arrays import Floats, Indices

# Clusters are told apart along this many axes: those that differ most from the prior.
_AXES = 5
_DEEPEST = 5
# A particle is worth about this much of an independent point.
_WORTH = 0.5


def mixture_of(points: Floats, depth: int = _DEEPEST) -> Mixture:
    dimension, count = points.shape
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(points)))
    oddest = np.argsort(-np.abs(np.log(np.maximum(values, 1e-30))))
    # Peaks lie apart along the widest axis, even if its spread happens to be the prior's.
    axes = list(dict.fromkeys([dimension - 1, *oddest.tolist()]))[:_AXES]
    least = int((12 + 4 * dimension) / _WORTH)
    groups = _split(vectors[:, axes].T @ points, np.arange(count), least, depth)[1]
    prior = Component(np.zeros(dimension))
    components = [fit(points[:, x], np.ones(len(x)), prior, _WORTH, sharp=True) for x in groups]
    return Mixture(components, [len(each) for each in groups], sharp=True)


def _split(points: Floats, chosen: Indices, least: int, depth: int) -> tuple[float, list[Indices]]:
    """Halved all the way down, and kept whole where the Bayesian information criterion prefers."""
    own, dimension = points[:, chosen], len(points)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(own)))
    volume = float(np.log(np.maximum(values, 1e-16)).sum())
    cost = (dimension * (dimension + 3) / 2 + 1) * math.log(len(chosen)) / 2
    whole = _WORTH * len(chosen) * (math.log(len(chosen)) - volume / 2) - cost, [chosen]
    if not depth or len(chosen) < 2 * least:
        return whole
    along = vectors[:, -1] @ own
    order = np.argsort(along)
    # Where the two sides' means are furthest apart, for their sizes (Otsu's rule).
    sizes = np.arange(least, len(order) - least + 1)
    sums = np.cumsum(along[order] - along.mean())[sizes - 1]
    cut = sizes[np.argmax(sums**2 / (sizes * (len(order) - sizes)))]
    first, second = (_split(points, chosen[x], least, depth - 1) for x in np.split(order, [cut]))
    halves = first[0] + second[0], first[1] + second[1]
    return halves if halves[0] > whole[0] else whole
