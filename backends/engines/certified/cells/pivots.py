"""Chooses the scores that are integrated exactly, so that cells are needed along the fewest."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from imprel.backends.engines.certified.cells.chances import Conditional, Gate
from imprel.backends.engines.certified.formulas.algebra import Algebra
from imprel.backends.engines.certified.formulas.comparison import is_region_of
from imprel.backends.engines.certified.formulas.events import modes
from imprel.backends.engines.certified.formulas.solving import Region, Solver, UnsolvableError
from imprel.backends.engines.certified.formulas.tabulation import as_term, is_finite, marginal_of
from imprel.backends.engines.certified.formulas.terms import Kind, Term, by_index, enclose, walk
from imprel.compiler.expressions.graph import connected
from imprel.compiler.expressions.referee import REWRITING, Referee

# So many of the scores that modes share are tried as pivots, the weightiest first.
_MOST_SHARED = 4


def conditional_on_cells(
    algebra: Algebra, event: Term, referee: Referee | None = None
) -> Conditional:
    """With a referee, each region is checked at points, and one that fails is not used."""
    if len(event.axes) > 1:
        event = _with_rising_quantities(algebra, event)
    # Along one axis, cells resolve a law itself, where a pivot would have only its table.
    if len(event.axes) == 1 and any(each.kind is Kind.CURVE for each in walk([event])):
        return event
    return _Choice(algebra, event, referee).best()


def _with_rising_quantities(algebra: Algebra, event: Term) -> Term:
    """Tabulates each quantity of one score that cannot be solved for it."""
    quantities: dict[Term, set[Term]] = defaultdict(set)
    own = set(modes(event))
    for term in walk([event], lambda each: len(each.axes) > 1):
        for each in term.arguments:
            if len(each.axes) == 1:
                quantities[next(iter(each.axes))].add(each)
    changes = {}
    for axis in by_index(quantities):
        quantity, *others = quantities[axis]
        if not others and quantity not in own and quantity.kind is not Kind.STRICT:
            try:
                Solver(algebra, axis).failure(quantity)
            except UnsolvableError:
                changes[quantity] = as_term(algebra, marginal_of(algebra, quantity))
    return algebra.replaced(event, changes)


def _occurrences(event: Term) -> list[Term]:
    """The modes, each as often as the system uses it."""
    if event.kind is not Kind.RANK:
        return [event]
    return [mode for each in event.arguments for mode in _occurrences(each)]


class _Choice:
    def __init__(self, algebra: Algebra, event: Term, referee: Referee | None) -> None:
        self._algebra, self._referee = algebra, referee
        self._event = event
        self._modes = [each for each in modes(event) if each.axes]
        self._uses = Counter(axis for each in _occurrences(event) for axis in each.axes)
        self._regions: dict[tuple[Term, Term], Region | None] = {}
        self._shares = {each: self._weigh(each) for each in self._modes}

    def best(self) -> Conditional:
        weights: Counter[Term] = Counter()
        for shares in self._shares.values():
            weights.update(shares)
        shared = [each for each, _ in weights.most_common() if self._uses[each] > 1][:_MOST_SHARED]
        options = [self._grown([], shared)]
        if len(options[0]) < len(self._event.axes) - 1 or len(options[0]) == 1:
            options += [self._grown([each], shared) for each in shared if self._is_valid([each])]
        chosen = max(options, key=lambda each: (len(each), sum(weights[x] for x in each)))
        return self._given(self._event, frozenset(chosen))

    def _weigh(self, mode: Term) -> dict[Term, float]:
        """The share of each score in the mode's spread. A pivot with a large one smooths most."""
        axes = by_index(mode.axes)
        order = walk([mode], lambda term: term.axes)
        self._algebra.arithmetic.effort.spend(len(order) + len(axes), len(axes))
        reach = 2 * np.eye(len(axes))
        given = {x: (-r, r) for x, r in zip(axes, reach, strict=True)}
        low, high = enclose(order, given, exact=False)[mode]
        spreads = np.fmin(high - low, 1e100) + 1e-300
        steps = {x.arguments[0] for x in order if x.kind is Kind.CURVE and is_finite(x)}
        spreads *= [0.01 if each in steps else 1.0 for each in axes]
        return dict(zip(axes, (spreads / spreads.sum()).tolist(), strict=True))

    def _grown(self, pivots: list[Term], shared: Iterable[Term]) -> list[Term]:
        """With a private pivot for each mode that has none yet, and then with shared ones."""
        pivots = list(pivots)
        for mode in self._modes:
            if mode.axes.isdisjoint(pivots):
                shares = self._shares[mode]
                private = sorted(
                    (x for x in shares if self._uses[x] == 1), key=lambda x: -shares[x]
                )
                found = next((each for each in private if self._region(mode, each)), None)
                pivots += [found] if found else []
        if not self._is_valid(pivots):
            # Pivots of single modes need not be those of a nested system.
            pivots, shared = [], [*pivots, *shared]
        for axis in shared:
            if axis not in pivots and self._is_valid([*pivots, axis]):
                pivots.append(axis)
        return pivots

    def _is_valid(self, pivots: list[Term]) -> bool:
        with suppress(UnsolvableError):
            self._given(self._event, frozenset(pivots))
            return True
        return False

    def _region(self, event: Term, pivot: Term) -> Region | None:
        if (event, pivot) not in self._regions:
            self._regions[event, pivot] = None
            with suppress(UnsolvableError):
                region, referee = Solver(self._algebra, pivot).failure(event), self._referee
                if not referee or referee.records(
                    REWRITING, is_region_of(self._algebra, event, pivot, region)
                ):
                    self._regions[event, pivot] = region
        return self._regions[event, pivot]

    def _given(self, event: Term, pivots: frozenset[Term]) -> Conditional:
        own = event.axes & pivots
        if not own:
            return event
        if event.kind is Kind.RANK:
            groups = connected(event.arguments, lambda each: each.axes & pivots)
            series, parallel = event.data == 1, event.data == len(event.arguments)
            if len(groups) == len(event.arguments) or (groups[1:] and (series or parallel)):
                joined = (self._algebra.rank(1 if series else len(each), each) for each in groups)
                parts = Counter(self._given(each, pivots) for each in joined)
                needed = len(groups) if parallel else event.data
                return Gate(tuple(parts), tuple(parts.values()), needed)
        if len(own) == 1 and (region := self._region(event, *own)):
            return region
        raise UnsolvableError
