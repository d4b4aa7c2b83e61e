"""Closed forms for sums that are linear in normal scores."""

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from imprel.backends.engines.certified.formulas.algebra import Algebra
from imprel.backends.engines.certified.formulas.inputs import spread_curve
from imprel.backends.engines.certified.formulas.terms import Kind, Term, by_index, walk
from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.expressions.graph import connected

# A direction that moves no sum by more than this share is left to their slack.
_FLAT = 1e-11


def spreads_of(term: Term) -> Ends | None:
    """The slopes below and above zero of a normal score, or of an envelope of its multiples."""
    factor = 1.0
    if term.kind is Kind.SUM and len(term.arguments) == 1 and not (term.constant or term.slack):
        factor, term = float(term.weights[0]), term.arguments[0]
    if term.kind is Kind.AXIS:
        return abs(factor), abs(factor)
    if term.kind is Kind.CURVE and term.data.spreads and term.arguments[0].kind is Kind.AXIS:
        below, above = term.data.spreads[:: 1 if factor > 0 else -1]
        return abs(factor) * below, abs(factor) * above
    return None


def merged_normals(algebra: Algebra, terms: Sequence[Term]) -> list[Term]:
    """Independent terms of a sum, with the normal ones as one.

    Whatever their sds are, normals add to a normal. So envelopes over sds are merged too, which is
    narrower than adding the envelopes.
    """
    spreads = {each: found for each in terms if (found := spreads_of(each))}
    rising = any(below < above for below, above in spreads.values())
    spreads = {x: (a, b) for x, (a, b) in spreads.items() if (a <= b if rising else a >= b)}
    if len(spreads) < 2:
        return list(terms)
    below, above = (math.hypot(*each) for each in zip(*spreads.values(), strict=True))
    axis = algebra.axis()
    slack = 1e-14 * max(below, above) * algebra.arithmetic.radius
    if below == above:
        normal = algebra.sum([(axis, below)], slack=slack)
    else:
        normal = algebra.curve(spread_curve(algebra, below, above), axis)
    return [normal, *(each for each in terms if each not in spreads)]


def rotated(algebra: Algebra, event: Term) -> Term:
    """On fewer axes, where scores enter only through fewer sums than there are scores."""
    users: dict[Term, list[Term]] = defaultdict(list)
    for term in walk([event]):
        for each in term.arguments:
            if each.kind is Kind.AXIS:
                users[each].append(term)
    linear = by_index(x for x in users if all(each.kind is Kind.SUM for each in users[x]))
    for axes in connected(linear, users.__getitem__):
        sums = [x for x in walk([event]) if not set(axes).isdisjoint(x.arguments)]
        rows = np.array([[float(dict(x.pairs).get(axis, 0)) for axis in axes] for x in sums])
        basis = _basis(rows / np.linalg.norm(rows, axis=1)[:, None])
        if len(basis) < len(axes) and len(axes) > 1:
            event = _in_basis(algebra, event, axes, dict(zip(sums, rows, strict=True)), basis)
    return event


def _basis(rows: Floats) -> Floats:
    """Orthonormal rows that span these. The first lies among them, so that it moves them all."""
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    span = directions[sizes > _FLAT]
    middle = span @ rows.sum(axis=0)
    if np.linalg.norm(middle) < 0.1:
        return span
    return np.linalg.qr(np.column_stack([middle, np.eye(len(span))]))[0].T @ span


def _in_basis(
    algebra: Algebra, event: Term, axes: Sequence[Term], rows: dict[Term, Floats], basis: Floats
) -> Term:
    new_axes = [algebra.axis() for _ in basis]
    new: dict[Term, Term] = {}
    for term in walk([event]):
        arguments = [new.get(each, each) for each in term.arguments]
        if term in rows:
            weights = basis @ rows[term]
            # What the basis misses is a normal too, and is within the radius like any other.
            missed = np.linalg.norm(rows[term] - weights @ basis)
            missed += 1e-14 * len(axes) * np.linalg.norm(rows[term])
            algebra.clamps += 1
            pairs = [(x, w) for x, w in zip(arguments, term.weights, strict=True) if x not in axes]
            pairs += zip(new_axes, map(Fraction, weights.tolist()), strict=True)
            slack = term.slack + float(missed) * algebra.arithmetic.radius
            new[term] = algebra.sum(pairs, term.constant, slack)
        elif any(each in new for each in term.arguments):
            new[term] = algebra.rebuilt(term, arguments)
    return new[event]
