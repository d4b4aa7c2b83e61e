"""The basis functions of a predictor. The guarantee needs them not to depend on the runs."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.surrogates.ipm.options import BasisKind
from imprel.compiler.arrays import Floats, Indices

# In spreads of an input: far enough for any tail, and near enough that no power overflows.
_FARTHEST = 1e8
# The centres need only spread over the sample, so k-means need not converge.
_CLUSTERING_ROUNDS = 8


def count_terms(inputs: int, degree: int) -> int:
    return math.comb(inputs + degree, degree)


def varying(reference: Floats) -> Indices:
    """The rows that differ from one column to the next by more than rounding."""
    return np.flatnonzero(np.ptp(reference, axis=1) > 1e-12 * np.abs(reference).max(axis=1))


@dataclass(frozen=True)
class Basis:
    """Monomials of the standardised inputs, then Gaussian radial functions. The first term is 1."""

    rows: Indices
    middle: Floats
    spread: Floats
    # Each monomial after the first is an earlier one times an input.
    products: tuple[tuple[int, int], ...]
    centres: Floats
    reach: float
    # Each term's mean size, which it is divided by.
    sizes: Floats

    @classmethod
    def over(cls, reference: Floats, degree: int, kind: BasisKind) -> "Basis":
        """A basis scaled to a sample of the inputs. A radial one has as many terms."""
        rows = varying(reference)
        middle = np.median(reference[rows], axis=1, keepdims=True)
        spread = np.abs(reference[rows] - middle).mean(axis=1, keepdims=True)
        products = _products(len(rows), min(degree, 1) if kind is BasisKind.RADIAL else degree)
        terms = count_terms(len(rows), degree)
        centres, reach = _clusters((reference[rows] - middle) / spread, terms - 1 - len(products))
        basis = cls(rows, middle, spread, products, centres, reach, np.ones((terms, 1)))
        sizes = np.abs(basis(reference)).mean(axis=1, keepdims=True)
        return replace(basis, sizes=np.where(sizes > 0, sizes, 1.0))

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def degrees(self) -> Floats:
        """Of each monomial. A radial function has 0."""
        degrees = np.zeros(len(self))
        for row, (earlier, _) in enumerate(self.products, 1):
            degrees[row] = degrees[earlier] + 1
        return degrees

    def __call__(self, inputs: Floats) -> Floats:
        """A row for each term, from a row for each input."""
        scores = np.clip((inputs[self.rows] - self.middle) / self.spread, -_FARTHEST, _FARTHEST)
        terms = np.empty((len(self), inputs.shape[1]))
        terms[0] = 1
        for row, (earlier, axis) in enumerate(self.products, 1):
            np.multiply(terms[earlier], scores[axis], out=terms[row])
        if len(self.centres):
            distances = squared_distances(self.centres.T, scores)
            terms[-len(self.centres) :] = np.exp(-distances / (2 * self.reach**2))
        terms /= self.sizes
        return terms


def _products(inputs: int, degree: int) -> tuple[tuple[int, int], ...]:
    monomials = [
        factors
        for order in range(degree + 1)
        for factors in itertools.combinations_with_replacement(range(inputs), order)
    ]
    places = {factors: place for place, factors in enumerate(monomials)}
    return tuple((places[factors[:-1]], factors[-1]) for factors in monomials[1:])


def _clusters(scores: Floats, count: int) -> tuple[Floats, float]:
    """Centres by k-means, and a width at which neighbouring functions overlap well."""
    centres = scores[:, :count].T.copy()
    if not count:
        return centres, 1.0
    for _ in range(_CLUSTERING_ROUNDS):
        distances = squared_distances(centres.T, scores)
        nearest = distances.argmin(axis=0)
        for cluster in np.unique(nearest):
            centres[cluster] = scores[:, nearest == cluster].mean(axis=1)
    return centres, max(2 * math.sqrt(distances.min(axis=0).mean()), 0.1)
