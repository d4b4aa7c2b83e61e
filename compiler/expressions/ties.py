"""Finds the ties that rounding breaks, and writes the formula in which they hold again.

With n = 3, `0.9 - 0.3*n` is 1.1e-16 and not 0. That matters only if n is exactly 3 with positive
probability. So the atoms of the inputs are carried through the formula, each with an enclosure
that is rounded outward. One that is not zero, but whose enclosure holds zero, is a blurred zero.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.expressions.graph import GraphBuilder, Node, NodeId, between
from imprel.compiler.expressions.intervals import OVER_BOXES
from imprel.compiler.expressions.operations import AT_POINTS, Op

# A few units in the last place, since a constant may be the result of several operations.
_ROUNDING = 2.0**-50
# Past this many atoms of a node, or pairs of atoms, only a few are followed.
_MOST_ATOMS, _MOST_PAIRS, _FEW = 4096, 65_536, 16

_COMPARISONS = (Op.LESS, Op.LESS_EQUAL)
_WHOLE = (*_COMPARISONS, Op.AND, Op.OR, Op.NOT, Op.SIGN)
# The value is one of these arguments.
_CHOICES = {
    Op.MIN: slice(None),
    Op.MAX: slice(None),
    Op.IF: slice(1, None),
    Op.RANK: slice(1, None),
}
# The value is zero if one of these arguments is.
_FACTORS = {Op.MULTIPLY: slice(None)} | dict.fromkeys(
    (Op.DIVIDE, Op.POWER, Op.NEGATE, Op.ABS, Op.SINH, Op.TANH, Op.ATAN, Op.ERF), slice(1)
)


class _Atoms(NamedTuple):
    # Rows of the values, and of the low and high ends of their enclosures.
    table: Floats
    # False if there were too many to keep.
    complete: bool = True


def blurred_zeros(
    nodes: Sequence[Node], root: NodeId, inputs: Mapping[NodeId, Sequence[float]], *, guess: bool
) -> dict[NodeId, Ends]:
    """How far below and above zero each node's blurred zeros reach, if it has any.

    For a comparison, they are those of its left side less its right. With `guess`, a node with
    too many atoms to follow is taken to have some.
    """
    atoms: dict[NodeId, _Atoms | None] = {}
    found = {}
    with np.errstate(all="ignore"):
        for node in between(nodes, (), [root]):
            op, arguments, value = nodes[node]
            if not arguments or op is Op.EXTERN:
                atoms[node] = _given([value] if op is Op.CONSTANT else inputs.get(node, ()))
                continue
            parts = [atoms[each] for each in arguments]
            atoms[node] = tested = _atoms_of(op, parts)
            if op in _COMPARISONS:
                tested = _atoms_of(Op.SUBTRACT, parts)
            if tested and op not in _CHOICES and any(reach := _reach(tested, guess)):
                found[node] = reach
    return found


def _given(values: Sequence[float]) -> _Atoms | None:
    if not values:
        return None
    if len(values) == 1:
        error = _ROUNDING * abs(values[0])
        return _Atoms(np.array([[values[0]], [values[0] - error], [values[0] + error]]))
    return _distinct(_outward(*[np.array(values)] * 3), complete=True)


def _atoms_of(op: Op, parts: Sequence[_Atoms | None]) -> _Atoms | None:
    if op in _WHOLE:
        return _Atoms(np.tile([0.0, 1.0, -1.0][: 3 if op is Op.SIGN else 2], (3, 1)))
    known = [each for each in parts[_CHOICES.get(op, slice(None))] if each]
    if op not in _CHOICES and len(known) < len(parts):
        factors = parts[_FACTORS.get(op, slice(0))]
        zero = any(each and not each.table[0].all() for each in factors)
        return _Atoms(np.zeros((3, 1))) if zero else None
    if not known:
        return None
    tables, complete = [each.table for each in known], all(each.complete for each in known)
    if op in _CHOICES:
        return _distinct(np.hstack(tables), complete=complete)
    if math.prod(each.shape[1] for each in tables) > _MOST_PAIRS:
        tables, complete = [_thinned(each) for each in tables], False
    picks = np.indices([each.shape[1] for each in tables])
    tables = [each[:, at.ravel()] for each, at in zip(tables, picks, strict=True)]
    values = AT_POINTS[op](*(each[0] for each in tables))
    ends = OVER_BOXES[op](*((each[1], each[2]) for each in tables))
    # A negative base has no power but a whole one, nor a blurred zero a root.
    low, high = (np.where(np.isfinite(end), end, values) for end in ends)
    return _distinct(_outward(values, low, high), complete=complete)


def _outward(values: Floats, low: Floats, high: Floats) -> Floats:
    return np.array([values, low - _ROUNDING * np.abs(low), high + _ROUNDING * np.abs(high)])


def _distinct(table: Floats, *, complete: bool) -> _Atoms | None:
    """Each finite value once, with the widest of its enclosures."""
    table = table[:, np.isfinite(table[0])]
    if not table.size:
        return None
    table = table[:, np.lexsort((table[1] - table[2], table[0]))]
    table = table[:, np.append(True, table[0, 1:] != table[0, :-1])]
    if complete and table.shape[1] <= _MOST_ATOMS:
        return _Atoms(table)
    return _Atoms(_thinned(table), complete=False)


def _thinned(table: Floats) -> Floats:
    """Some of the atoms, evenly spread, and the one nearest zero."""
    spread = np.linspace(0, table.shape[1] - 1, _FEW).astype(np.intp)
    return table[:, np.union1d(spread, np.abs(table[0]).argmin())]


def _reach(atoms: _Atoms, guess: bool) -> Ends:
    values, low, high = atoms.table
    # Whole numbers, halves and the like add up without rounding.
    if guess and not atoms.complete and np.any(values % 2.0**-10):
        error = float(np.max(high - low))
        return error, error
    blurred = values[(low <= 0) & (high >= 0)]
    return -float(blurred.min(initial=0.0)), float(blurred.max(initial=0.0))


def restore_ties(
    builder: GraphBuilder, root: NodeId, blurred: Mapping[NodeId, Ends], *, against_zero: bool
) -> NodeId:
    """The root with each blurred zero made zero, wherever its sign decides something.

    With `against_zero`, the result serves only to tell whether the root is at or below zero.
    """
    # For each node: its value; that with blurred zeros made zero; and that with them made zero or
    # less, which is only a shift and so keeps the structure of the formula.
    plain, zeroed, lowered = (dict[NodeId, NodeId]() for _ in range(3))
    zero = builder.constant(0)

    def rebuilt(node: NodeId, special: Mapping[NodeId, NodeId], chosen: slice) -> NodeId:
        arguments = builder.nodes[node].arguments
        parts = [plain[each] for each in arguments]
        parts[chosen] = [special[each] for each in arguments[chosen]]
        return node if tuple(parts) == arguments else builder.rebuilt(builder.nodes[node], parts)

    def moved(node: NodeId, by: float) -> NodeId:
        return builder.apply(Op.ADD, node, builder.constant(by))

    for node in builder.reachable([root]):
        op, arguments, _ = builder.nodes[node]
        below, above = blurred.get(node, (0.0, 0.0))
        against_nothing = op in _COMPARISONS and zero in arguments
        signed = against_nothing or op in (Op.SIGN, Op.SQRT)
        plain[node] = rebuilt(node, zeroed if signed else plain, slice(None))
        if op in _COMPARISONS and not signed and (shift := below if op is Op.LESS else -above):
            difference = builder.apply(Op.SUBTRACT, *(plain[each] for each in arguments))
            plain[node] = builder.apply(op, moved(difference, shift), zero)
        if op in _CHOICES:
            zeroed[node] = rebuilt(node, zeroed, _CHOICES[op])
            lowered[node] = rebuilt(node, lowered, _CHOICES[op])
        elif op in _FACTORS:
            zeroed[node] = lowered[node] = rebuilt(node, zeroed, _FACTORS[op])
        elif signed or op in _WHOLE or node not in blurred:
            zeroed[node] = lowered[node] = plain[node]
        else:
            lowered[node] = moved(plain[node], -above)
            not_above = builder.apply(Op.MIN, moved(plain[node], below), zero)
            zeroed[node] = builder.apply(Op.MAX, lowered[node], not_above)
    return (lowered if against_zero else plain)[root]
