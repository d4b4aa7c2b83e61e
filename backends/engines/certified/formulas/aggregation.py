"""Replaces independent quantities that only enter together by one, with its distribution."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from fractions import Fraction

from imprel.backends.engines.certified.formulas.algebra import Algebra
from imprel.backends.engines.certified.formulas.events import modes
from imprel.backends.engines.certified.formulas.normals import merged_normals
from imprel.backends.engines.certified.formulas.tabulation import as_term, is_finite, marginal_of
from imprel.backends.engines.certified.formulas.terms import Kind, Term, by_index, walk
from imprel.compiler.expressions.operations import Op


@dataclass(frozen=True)
class _Group:
    """Quantities of one score each, which the `users` take in the same proportions."""

    quantities: list[Term]
    # The weight of the whole group in each.
    users: dict[Term, Fraction]


def aggregated(algebra: Algebra, event: Term) -> Term:
    while (smaller := _once(algebra, event)) is not event:
        event = smaller
    return event


def _once(algebra: Algebra, event: Term) -> Term:
    order = walk([event])
    gates = set(order) - set(walk(modes(event)))
    # For each score: the terms of several scores in which quantities of it alone are arguments.
    uses: dict[Term, dict[Term, list[int]]] = defaultdict(lambda: defaultdict(list))
    for term in order:
        for at, each in enumerate(term.arguments if len(term.axes) > 1 else ()):
            if len(each.axes) == 1:
                uses[next(iter(each.axes))][term].append(at)
    groups: dict[Hashable, _Group] = {}
    for axis in by_index(uses):
        if gates.isdisjoint(uses[axis]) and (found := _quantity(algebra, uses[axis])):
            quantity, users = found
            groups.setdefault(tuple(users.items()), _Group([], users)).quantities.append(quantity)
    added: dict[Term, list[tuple[Term, Fraction]]] = defaultdict(list)
    gone: set[Term] = set()
    for group in groups.values():
        axes = frozenset().union(*(each.axes for each in group.quantities))
        if len(axes) > 1 and (joined := _joined(algebra, group, last=axes == event.axes)):
            gone |= axes
            for user, weight in group.users.items():
                added[user] += [(each, weight) for each in joined]
    new: dict[Term, Term] = {}
    for term in order:
        arguments = [new.get(each, each) for each in term.arguments]
        if term in added:
            kept = [at for at, x in enumerate(term.arguments) if len(x.axes) != 1 or x.axes - gone]
            new[term] = _with_group(
                algebra, term, [(arguments[at], at) for at in kept], added[term]
            )
        elif any(each in new for each in term.arguments):
            new[term] = algebra.rebuilt(term, arguments)
    return new.get(event, event)


def _quantity(
    algebra: Algebra, uses: dict[Term, list[int]]
) -> tuple[Term, dict[Term, Fraction]] | None:
    """The one quantity through which a score enters all its users, and its weight in each."""
    (first, places), *others = uses.items()
    if first.kind not in (Kind.SUM, Kind.PRODUCT):
        if others or (len(places) > 1 and not _is_extreme(first)):
            return None
        own = [first.arguments[at] for at in places]
        return algebra.rank(1 if first.data == 1 else len(own), own), {first: Fraction(1)}
    if any(user.kind is not first.kind for user in uses):
        return None
    pairs = {user: [user.pairs[at] for at in places] for user, places in uses.items()}
    weights = {user: own[0][1] / pairs[first][0][1] for user, own in pairs.items()}
    for user, weight in weights.items():
        if pairs[user] != [(x, w * weight) for x, w in pairs[first]]:
            return None
        if first.kind is Kind.PRODUCT and weight.denominator > 1:
            return None
    build = algebra.sum if first.kind is Kind.SUM else algebra.product
    return build(pairs[first]), weights


def _is_extreme(term: Term) -> bool:
    return term.kind is Kind.RANK and term.data in (1, len(term.arguments))


def _joined(algebra: Algebra, group: _Group, last: bool) -> list[Term] | None:
    """What stands in for a group. The `last` one stays two halves, which cells resolve better."""
    user, quantities = next(iter(group.users)), group.quantities
    arithmetic = algebra.arithmetic
    if user.kind in (Kind.SUM, Kind.PRODUCT):
        if user.kind is Kind.SUM:
            quantities = merged_normals(algebra, quantities)
        half = 2 ** ((len(quantities) - 1).bit_length() - 1) if last and quantities[1:] else 0
        halves = [each for each in (quantities[:half], quantities[half:]) if each]
        if len(halves) == len(group.quantities):
            return None
        join = _total if user.kind is Kind.SUM else _product
        return [join(algebra, each) if each[1:] else each[0] for each in halves]
    if _is_extreme(user):
        parts = [marginal_of(algebra, each) for each in quantities]
        return [as_term(algebra, arithmetic.rank(1 if user.data == 1 else len(parts), parts))]
    if any(each.axes and each not in quantities for each in user.arguments):
        return None
    parts = [marginal_of(algebra, each) for each in user.arguments]
    found = (
        arithmetic.mixture(*parts) if user.kind is Kind.IF else arithmetic.rank(user.data, parts)
    )
    return [as_term(algebra, found)]


def _total(algebra: Algebra, terms: Sequence[Term]) -> Term:
    return as_term(algebra, algebra.arithmetic.total([marginal_of(algebra, x) for x in terms]))


def _product(algebra: Algebra, factors: Sequence[Term]) -> Term:
    if all(each.low > 0 for each in factors) and not all(map(is_finite, factors)):
        logarithms = [algebra.function(Op.LOG, each) for each in factors]
        return algebra.function(Op.EXP, _total(algebra, logarithms))
    parts = [marginal_of(algebra, each) for each in factors]
    return as_term(algebra, algebra.arithmetic.product(parts))


def _with_group(
    algebra: Algebra,
    term: Term,
    kept: Sequence[tuple[Term, int]],
    added: Sequence[tuple[Term, Fraction]],
) -> Term:
    if term.kind in (Kind.SUM, Kind.PRODUCT):
        pairs = [*((each, term.weights[at]) for each, at in kept), *added]
        if term.kind is Kind.SUM:
            return algebra.sum(pairs, term.constant, term.slack)
        return algebra.product(pairs)
    if not _is_extreme(term):
        return added[0][0]
    parts = [each for each, _ in (*kept, *added)]
    return algebra.rank(1 if term.data == 1 else len(parts), parts)
