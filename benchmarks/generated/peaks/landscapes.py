"""Landscapes over many parameters, as sums, products or maxima of terms that share none."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from benchmarks.generated.draft import Draft
from benchmarks.generated.numerics import Function
from benchmarks.generated.peaks import terms
from benchmarks.generated.peaks.terms import Landscape, Plan, Spot

Term = Callable[[Draft, Plan], Landscape]

OPERATIONS = {"sum": np.add, "product": np.multiply, "maximum": np.maximum}


def added(draft: Draft, parts: Sequence[str]) -> str:
    return " + ".join(draft.ordered(parts)).replace("+ -", "- ")


def joined(operation: np.ufunc, first: Landscape, second: Landscape) -> Landscape:
    """The second has one height at each spot, so it is extreme there whatever the answer."""

    def extreme(answer: Function, side: int, cornered: bool) -> Spot:
        other = second.extreme(np.positive, side, cornered)
        spot = first.extreme(lambda own: answer(operation(own, other.heights)), side, cornered)
        return Spot(spot.at | other.at, operation(spot.heights, other.heights), spot.weights)

    low, high = operation([first.low, first.high], [second.low, second.high])
    return Landscape([], extreme, float(low), float(high), first.is_random or second.is_random)


def draw_landscape(
    draft: Draft, count: int, signs: Sequence[int], leading: Term = terms.curve
) -> Landscape:
    """A landscape over this many parameters. Its first term is of the leading kind."""
    # The mean of a maximum is not the maximum of the means.
    way = draft.pick(["sum", "sum", "sum", "product", "product", "maximum"])
    way = "sum" if way == "maximum" and leading is not terms.curve else way
    plan = Plan(signs, min(1, 1.5 / count), 1) if way == "product" else Plan(signs)
    peaked, paired = draft.pick([1, 1, 1, 0.5, 0.2]), draft.pick([0, 0, 0, 0.5])
    drawn = []
    while count:
        if leading is not terms.curve and not drawn:
            term = leading(draft, plan)
        elif drawn and not draft.chance(peaked):
            term = terms.curve(draft, replace(plan, signs=()))
        elif leading is terms.averaged:
            term = leading(draft, plan)
        elif count > 1 and draft.chance(paired):
            term, count = terms.pair(draft, plan), count - 1
        else:
            term = terms.curve(draft, plan)
        drawn.append(term)
        count -= 1
    if len(drawn) == 1:
        return drawn[0]
    draft.kinds.add(way)
    if way == "sum":
        parts = [part for term in drawn for part in term.parts]
    else:
        texts = draft.ordered([added(draft, term.parts) for term in drawn])
        parts = [f"({')*('.join(texts)})" if way == "product" else f"max({', '.join(texts)})"]
    return replace(reduce(partial(joined, OPERATIONS[way]), drawn), parts=parts)
