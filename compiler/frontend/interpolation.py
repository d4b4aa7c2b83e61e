"""`interp(x, xs, ys)`: straight lines through a table, as a sum of ramps."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from imprel.compiler.arrays import Ends
from imprel.compiler.expressions.enclosure import Program, interval
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.terms import Term
from imprel.compiler.frontend.arguments import unnamed_arguments
from imprel.compiler.frontend.characteristic_values import listed
from imprel.compiler.frontend.evaluator import Evaluator
from imprel.compiler.frontend.values import Data, Scalar, Value
from imprel.dsl import syntax
from imprel.dsl.source import Fault

# Leaving the table with this probability gets a warning. The samples reach far enough to see it.
_LIKELY, _SAMPLES = 1e-4, 4096


def interp(evaluator: Evaluator, call: syntax.Call) -> Value:
    written, *columns = unnamed_arguments(call, [3])
    _check_pairing(evaluator, columns, call)
    places, heights = (listed(evaluator, each) for each in columns)
    if len(places) != len(heights) or len(places) < 2:
        message = (
            "a table needs two lists of one length, at least 2, not "
            f"{len(places)} and {len(heights)}"
        )
        raise Fault(call.span, message, "a list goes in round brackets: `(0, 4, 5)`")
    *places, at = evaluator.in_one_unit([*places, evaluator.scalar(written)], "interpolate")
    heights = evaluator.in_one_unit(heights, "make a table of")
    knots = [evaluator.constant(each, "a place in the table") for each in places]
    if knots[0] > knots[-1]:
        knots, heights = knots[::-1], heights[::-1]
    for first, second in itertools.pairwise(knots):
        if not (first < second and math.isfinite(second - first)):
            message = (
                f"the places must be finite, and rise or fall, but {first:g} is beside {second:g}"
            )
            raise Fault(columns[0].span, message, "for a jump, use `if`")
    evaluator.workspace.spend(4 * len(knots), call.span)
    x, levels = (
        Term(evaluator.graph, at.node),
        [Term(evaluator.graph, each.node) for each in heights],
    )
    ramps = [((x - low) / (high - low)).clipped(0, 1) for low, high in itertools.pairwise(knots)]
    node = evaluator.fold(Op.ADD, [each.node for each in _terms(ramps, levels)], call.span)
    if not evaluator.scope.dormant:
        _warn_if_outside(evaluator, at, (knots[0], knots[-1]), call)
    return Scalar(node, call.span, heights[0].unit)


def _terms(ramps: Sequence[Term], levels: Sequence[Term]) -> list[Term]:
    """Constant levels give ramps, which show monotonicity. Others give hats, and occur once."""
    if all(each.value is not None for each in levels):
        rises = (high - low for low, high in itertools.pairwise(levels))
        return [
            levels[0],
            *(ramp * rise for ramp, rise in zip(ramps, rises, strict=True) if rise.value),
        ]
    inner = (up.apply(Op.MIN, 1 - down) for up, down in itertools.pairwise(ramps))
    hats = [1 - ramps[0], *inner, ramps[-1]]
    return [hat * level for hat, level in zip(hats, levels, strict=True)]


def _check_pairing(
    evaluator: Evaluator, columns: Sequence[syntax.Expression], call: syntax.Call
) -> None:
    values = (evaluator.evaluate(each) for each in columns if isinstance(each, syntax.Name))
    gaps = [each.observations.gaps for each in values if isinstance(each, Data)]
    if len(set(gaps + [()] * (2 - len(gaps)))) > 1:
        message = (
            "values are missing from these lists in different places, so their rows do not pair"
        )
        raise Fault(call.span, message, "remove those rows from the table")


def _warn_if_outside(evaluator: Evaluator, at: Scalar, ends: Ends, call: syntax.Call) -> None:
    """By importance sampling, with the variables independent. A black box is not checked."""
    workspace = evaluator.workspace
    if workspace.call_in(at.node):
        return
    low, high = workspace.range_of(at.node)
    if ends[0] <= low and high <= ends[1]:
        return
    leaves = workspace.leaves_in(at.node)
    workspace.spend(len(leaves), call.span)
    normals = np.random.default_rng(0).standard_normal((len(leaves), _SAMPLES))
    # Half are spread wider, and each is weighted against the mixture of the two halves.
    spread = 1 + 1.5 / math.sqrt(max(len(leaves), 1))
    normals[:, ::2] *= spread
    logs = (normals**2 * (1 - spread**-2) / 2 - math.log(spread)).sum(axis=0)
    sides = [
        workspace.envelope_of(leaf).cut(row)
        if workspace.is_random(leaf)
        else interval(*workspace.range_of(leaf))
        for leaf, row in zip(leaves, normals, strict=True)
    ]
    least, most = Program(evaluator.graph.nodes, leaves, [at.node]).enclose(sides)[0]
    chance = float(np.mean(2 * special.expit(-logs) * ((least < ends[0]) | (most > ends[1]))))
    if chance > _LIKELY:
        message = (
            f"`{at.span.quote}` leaves this table, which runs from {ends[0]:g} to {ends[1]:g}, "
            f"with a probability of up to about {min(chance, 1):.1g}; "
            "the table is level beyond its ends"
        )
        workspace.warn(call.span, message, "extend the table, unless level is what you mean")
