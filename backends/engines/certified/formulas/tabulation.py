"""The distribution of a quantity of one score, from its enclosures on cells of that score."""

from collections.abc import Hashable, Iterable

import numpy as np

from imprel.backends.engines.certified.formulas.algebra import Algebra
from imprel.backends.engines.certified.formulas.terms import Kind, Term, enclose, walk
from imprel.backends.engines.certified.marginals.curves import Tabulated
from imprel.backends.engines.certified.marginals.staircases import NEVER, Marginal
from imprel.backends.structure.cells import mass
from imprel.compiler.arrays import Flags, Floats, Intervals

# A narrow peak or valley is a tail of the quantity, so its cells are cut further, this often.
_ROUNDS = 8
_WAYS = 16


def jumps_along(axis: Term, order: Iterable[Term]) -> Floats | None:
    """The scores between which all these terms are constant along an axis, if there are such."""
    found = [np.zeros(0)]
    for term in order:
        if axis in term.arguments:
            if term.kind is not Kind.CURVE or term.data.jumps is None:
                return None
            found.append(term.data.jumps)
    return np.unique(np.concatenate(found))


def is_finite(term: Term) -> bool:
    """Whether it takes few values."""
    order = walk([term])
    found = [None if each is term else jumps_along(each, order) for each in term.axes]
    return all(each is not None and len(each) < 256 for each in found)


def as_term(algebra: Algebra, marginal: Marginal) -> Term:
    """A quantity with this distribution, on a new axis."""
    arithmetic = algebra.arithmetic
    curve = arithmetic.once(marginal, lambda: Tabulated(marginal, arithmetic))
    return algebra.curve(curve, algebra.axis(marginal.clamps))


def marginal_of(algebra: Algebra, term: Term) -> Marginal:
    if term.kind is Kind.CURVE and term.data.way and term.arguments[0].kind is Kind.AXIS:
        found = term.data.marginal
        # Its own clamps were counted when it was put on its axis.
        return algebra.arithmetic.once(
            ("own", found), lambda: Marginal(found.lower, found.mirrored)
        )
    order = walk([term])
    places = {each: at for at, each in enumerate(order)}
    key: Hashable = tuple(
        (x.kind, x.weights, x.data, x.constant, x.slack, *(places[y] for y in x.arguments))
        for x in order
    )
    return algebra.arithmetic.once((key, algebra.exact), lambda: _tabulated(algebra, term, order))


def _tabulated(algebra: Algebra, term: Term, order: list[Term]) -> Marginal:
    if not term.axes:
        return Marginal.of_cells((np.array([term.low]), np.array([term.high])), np.ones(1))
    (axis,), arithmetic = term.axes, algebra.arithmetic
    radius, cells = arithmetic.radius, arithmetic.cells
    jumps = None if term is axis else jumps_along(axis, order)
    edges = np.linspace(-radius, radius, cells + 1)
    if jumps is not None:
        edges = np.concatenate([[-radius], jumps[np.abs(jumps) < radius], [radius]])

    def values_on(low: Floats, high: Floats) -> Floats:
        arithmetic.effort.spend(2 * len(order), len(low), calls=len(low))
        found = enclose(order, {axis: (low, high)}, algebra.exact and jumps is not None)[term]
        return np.array([low, high, *np.broadcast_arrays(*found, low)[:2]])

    table = values_on(edges[:-1], edges[1:])
    for left in range(_ROUNDS, -1, -1):
        low, high, least, most = table
        # The score is clamped, so the outer cells take the tails too.
        masses = mass(np.where(low > -radius, low, -NEVER), np.where(high < radius, high, NEVER))
        marginal = Marginal.of_cells((least, most), masses)
        if jumps is not None or not left:
            break
        coarse = _are_coarse(marginal, (least, most), 2 * radius / cells, radius)
        coarse &= (high - low > 1e-13) & (low > -radius) & (high < radius)
        if not 0 < np.count_nonzero(coarse) <= cells // 4:
            break
        inner = np.linspace(low[coarse], high[coarse], _WAYS + 1)
        table = np.hstack([table[:, ~coarse], values_on(inner[:-1].ravel(), inner[1:].ravel())])
    return marginal


def _are_coarse(marginal: Marginal, values: Intervals, step: float, radius: float) -> Flags:
    """The cells whose values span many more steps of the quantity's own score than one."""
    first, last = np.clip(marginal.scores(*values, strict=True), 1 - radius, radius - 1)
    varies = values[1] - values[0] > 1e-11 * np.abs(values[0])
    return (last - first > _WAYS * step) & varies
