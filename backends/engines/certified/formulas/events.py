"""Events: terms of which only the sign matters. An order statistic of events is a system."""

from collections import Counter

from imprel.backends.engines.certified.formulas.algebra import Algebra
from imprel.backends.engines.certified.formulas.solving import Solver, UnsolvableError
from imprel.backends.engines.certified.formulas.terms import Kind, Term, walk


def modes(event: Term) -> list[Term]:
    if event.kind is not Kind.RANK:
        return [event]
    return list(dict.fromkeys(mode for each in event.arguments for mode in modes(each)))


def system(algebra: Algebra, needed: int, parts: list[Term]) -> Term:
    needed -= sum(each.high <= 0 for each in parts)
    parts = [each for each in parts if each.low <= 0 < each.high]
    if not 0 < needed <= len(parts):
        return algebra.number(1 if needed > 0 else -1)
    return algebra.rank(needed, parts)


def simplified(algebra: Algebra, event: Term) -> Term:
    """Without the modes that are settled."""
    if event.kind is Kind.RANK:
        return system(algebra, event.data, [simplified(algebra, x) for x in event.arguments])
    return system(algebra, 1, [event])


def with_private_parts_gathered(algebra: Algebra, event: Term) -> Term:
    """Solves each mode for its repeated scores, so that all the rest is one independent quantity.

    So `(r - d) / w - load` replaces `r - d - w*load`, where the modes share only the load.
    """
    paths = Counter([event])
    for term in reversed(walk([event])):
        # A quantity of one score counts once, however often it uses that score.
        below = term.arguments if len(term.axes) > 1 else term.axes - {term}
        for each in below:
            paths[each] += min(paths[term], 2)
    repeated = frozenset(each for each in event.axes if paths[each] > 1)
    found = {each: _gathered(algebra, each, repeated) for each in modes(event)}
    return algebra.replaced(event, {old: new for old, new in found.items() if new is not old})


def _gathered(algebra: Algebra, mode: Term, repeated: frozenset[Term]) -> Term:
    target = mode
    while not target.axes <= repeated:
        inner = [each for each in target.arguments if each.axes & repeated]
        if len(inner) != 1:
            break
        target = inner[0]
    sealed = mode
    if target.kind is Kind.PRODUCT and not target.axes <= repeated:
        # Its private factors can go too, once the others are one argument that is not flattened.
        whole, own = target, [pair for pair in target.pairs if pair[0].axes & repeated]
        target = algebra.sealed(algebra.product(own))
        rest = [pair for pair in whole.pairs if not pair[0].axes & repeated]
        sealed = algebra.replaced(mode, {whole: algebra.product([(target, 1), *rest])})
    private = mode.axes - target.axes
    if len(private) < 2 or not target.axes:
        return mode
    try:
        region = Solver(algebra, target).failure(sealed)
    except UnsolvableError:
        return mode
    if region.either_side:
        return mode
    if sealed is not mode:
        target = target.arguments[0]
    bounds = ((1, region.below), (-1, region.above))
    # The solver takes its target to have no atoms, so a tie with one must stay in doubt.
    slack = 1e-300 * any(map(_makes_atoms, walk([target])))
    parts = [algebra.sum([(target, sign), (x, -1)], slack=slack) for sign, x in bounds if x]
    return system(algebra, len(parts) if region.both else 1, parts)


def _makes_atoms(term: Term) -> bool:
    return term.kind in (Kind.RANK, Kind.IF) or (term.kind is Kind.CURVE and term.data.has_atoms)
