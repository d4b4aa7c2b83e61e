"""The distribution of each term of a sum, by itself."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from imprel.backends.core.boxes import Accuracy, Boxes, End
from imprel.backends.core.budget import Budget
from imprel.backends.core.problem import Instance, Problem
from imprel.backends.engines.transport.cells import Partition
from imprel.backends.structure.symmetry import shape_of
from imprel.backends.structure.terms import grouped, terms_of
from imprel.compiler.arrays import Floats

# At a score of 6, each cell then holds 0.6% of its tail.
_SCORES = np.linspace(-9, 9, 18_001)
_EXACT = Accuracy(1e-6, 1e-300)
# Stands for an infinite value, and can still be added to.
_VAST = 1e100


def terms_by_variables(problem: Problem) -> list[Problem]:
    """Those with the same random variables are one term."""
    variables = problem.model.variables
    return grouped(
        terms_of(problem),
        lambda x: [frozenset(at for at in x.variables if variables[at].law.random)],
    )


@dataclass(frozen=True)
class Marginal:
    """Of a term that several alike may share. Only its law matters, since any order is allowed."""

    # Rising, each with its mass.
    values: Floats
    masses: Floats
    copies: int

    @classmethod
    def of(cls, values: Floats, masses: Floats, copies: int) -> "Marginal":
        order = np.argsort(values, kind="stable")
        return cls(np.clip(values[order], -_VAST, _VAST), masses[order], copies)

    @cached_property
    def below(self) -> Floats:
        return np.cumsum(self.masses)

    @cached_property
    def above(self) -> Floats:
        """From the greatest value down."""
        return np.cumsum(self.masses[::-1])

    def from_top(self, tails: Floats) -> Floats:
        """The least value among the greatest that hold so much."""
        return self.values[::-1][
            np.minimum(np.searchsorted(self.above, tails * (1 - 1e-13)), len(self.values) - 1)
        ]

    def from_bottom(self, tails: Floats) -> Floats:
        """The least value that is left when the lowest that hold so much are gone."""
        at = np.searchsorted(self.below, tails * (1 + 1e-13), side="right")
        return self.values[np.minimum(at, len(self.values) - 1)]


def marginals_of(
    terms: Sequence[Problem], instance: Instance, end: End, budget: Budget
) -> tuple[list[Marginal], list[Marginal]] | None:
    """Of each term's extreme, negated if that is the least: from below, and from above.

    None if a term is undefined somewhere.
    """
    groups: dict[Hashable, list[Problem]] = {}
    for term in terms:
        shape = shape_of(term)
        key = shape.key, *(instance.fixed[at] for at in shape.parameters)
        groups.setdefault(key, []).append(term)
    inner, outer = [], []
    for term, *twins in groups.values():
        own = instance.restricted(term)
        sides = list(own.boxes(np.zeros((own.dimension, 1))).sides)
        at = next((term.variables.index(index) for index in term.axes), None)
        axis = None if at is None else Partition.at(own.laws[at], _SCORES, most=10**4)
        masses, rows = np.ones(1) if axis is None else axis.masses, list[Floats]()
        for side in [None] if axis is None else [axis.hull, *axis.cuts[::2]]:
            if at is not None and side is not None:
                sides[at] = side
            budget.require(len(masses))
            found = term.range.extremes(Boxes(sides, len(masses)), end, _EXACT)
            budget.charge(found.calls)
            if found.undefined is not None and found.undefined.any():
                return None
            rows.append(-end * (found.attained if rows else found.enclosing))
        inner.append(Marginal.of(np.min(rows, axis=0), masses, 1 + len(twins)))
        outer.append(Marginal.of(rows[0], masses, 1 + len(twins)))
    return inner, outer
