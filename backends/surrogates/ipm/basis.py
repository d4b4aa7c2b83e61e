"""The basis functions of a predictor. The guarantee needs them not to depend on the runs."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.surrogates.ipm.options import BasisKind
from imprel.compiler.arrays import Floats, Indices
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op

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
    def over(cls, reference: Floats, degree: int, kind: BasisKind, centred: bool = True) -> "Basis":
        """A basis scaled to a sample of the inputs. A radial one has as many terms."""
        rows = varying(reference)
        is_shifted = centred or kind is BasisKind.RADIAL
        middle = np.median(reference[rows], axis=1, keepdims=True) * is_shifted
        spread = np.abs(reference[rows] - middle).mean(axis=1, keepdims=True)
        products = _products(len(rows), min(degree, 1) if kind is BasisKind.RADIAL else degree)
        terms = count_terms(len(rows), degree)
        centres, reach = _clusters((reference[rows] - middle) / spread, terms - 1 - len(products))
        basis = cls(rows, middle[:, 0], spread[:, 0], products, centres, reach, np.ones((terms, 1)))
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

    def terms(self, builder: GraphBuilder, inputs: Sequence[NodeId]) -> list[NodeId]:
        """It writes out each term as a formula of the inputs, before the division by its size."""
        add, times = partial(builder.apply, Op.ADD), partial(builder.apply, Op.MULTIPLY)
        number, scales = builder.constant, zip(self.rows, self.middle, self.spread, strict=True)
        scores = [times(add(inputs[row], number(-m)), number(1 / s)) for row, m, s in scales]
        terms = [number(1)]
        for earlier, axis in self.products:
            terms.append(times(terms[earlier], scores[axis]))
        for centre in self.centres:
            square = reduce(add, [times(x, x) for x in map(add, scores, map(number, -centre))])
            terms.append(builder.apply(Op.EXP, times(square, number(-0.5 / self.reach**2))))
        return terms

    def __call__(self, inputs: Floats) -> Floats:
        """It gives a row for each term, from a row for each input."""
        builder = GraphBuilder()
        slots = list(map(builder.variable, range(len(inputs))))
        terms = self.terms(builder, slots)
        values = Program(builder.nodes, slots, terms).evaluate(list(inputs))
        return np.array([np.broadcast_to(each, inputs.shape[1]) for each in values]) / self.sizes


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
