"""Finds the ties that rounding may break.

With n = 3, `0.9 - 0.3*n` is 1.1e-16 and not 0. That matters only if n is exactly 3 with positive
probability. So the atoms of the inputs are carried through the formula, each with an enclosure
that is rounded outward. An inexact one whose enclosure holds zero is a blurred zero.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from imprel.compiler.arrays import Flags, Floats
from imprel.compiler.expressions.graph import Node, NodeId, between
from imprel.compiler.expressions.intervals import OVER_BOXES
from imprel.compiler.expressions.operations import AT_POINTS, CHOICES, COMPARISONS, FACTORS, Op
from imprel.compiler.expressions.special import specials

# A few units in the last place, since a constant may be the result of several operations.
_ROUNDING = 2.0**-50
# Past this many atoms of a node, or pairs of atoms, only a few are followed.
MOST_ATOMS, _MOST_PAIRS, _FEW = 4096, 65_536, 16
# These stand for the values of a count whose law is a formula. Past the last, none is likely.
_COUNTS = np.append(0, np.round(np.geomspace(1, 1e6, _FEW)))

_WHOLE = (*COMPARISONS, Op.AND, Op.OR, Op.NOT, Op.SIGN)
# These are zero where their arguments are not, so rounding in those moves their zeros.
_CAN_BLUR = (*COMPARISONS, Op.ADD, Op.SUBTRACT, Op.LOG, Op.LOG10, Op.SIN, Op.COS, Op.TAN, Op.ACOS)


class _Atoms(NamedTuple):
    # Rows of the values, and of the low and high ends of their enclosures.
    table: Floats
    # False if there were too many to keep.
    complete: bool = True


class Atoms:
    """The values that each node under some roots may take with positive probability."""

    def __init__(
        self,
        nodes: Sequence[Node],
        roots: Sequence[NodeId],
        given: Mapping[NodeId, Sequence[float]],
    ) -> None:
        self._atoms: dict[NodeId, _Atoms | None] = {}
        # The nodes that have blurred zeros. Those of a comparison are of its left less its right.
        self.blurred: set[NodeId] = set()
        # The results of operations that round none of their atoms.
        self.exact: set[NodeId] = set()
        with np.errstate(all="ignore"):
            for node in between(nodes, (), roots):
                op, arguments, value = nodes[node]
                if not arguments or op is Op.EXTERN:
                    own = [value] if op is Op.CONSTANT else given.get(node, ())
                    self._atoms[node] = _given(own)
                elif op is Op.SPECIAL and specials()[int(nodes[arguments[0]].value)].counts:
                    self._atoms[node] = _Atoms(np.tile(_COUNTS, (3, 1)), complete=False)
                else:
                    as_given = not any(nodes[each].arguments for each in arguments)
                    self._follow(node, op, [self._atoms[each] for each in arguments], as_given)

    def _follow(self, node: NodeId, op: Op, parts: Sequence[_Atoms | None], as_given: bool) -> None:
        self._atoms[node] = tested = _atoms_of(op, parts, as_given)
        if tested and tested.complete and np.array_equal(*tested.table[1:]):
            self.exact.add(node)
        if op in COMPARISONS:
            tested = _atoms_of(Op.SUBTRACT, parts, as_given)
        if tested and op in _CAN_BLUR and _is_blurred(tested, 0.0):
            self.blurred.add(node)

    def is_blurred_at(self, node: NodeId, value: float) -> bool:
        """Whether the node may be exactly this value, and yet come out beside it."""
        atoms = self._atoms[node]
        return atoms is not None and _is_blurred(atoms, value)


def _is_short(values: Floats) -> Flags:
    """Whole numbers, halves and the like: floats hold these exactly."""
    return (values % 2.0**-10 == 0) & (np.abs(values) < 2.0**32)


def _given(values: Sequence[float]) -> _Atoms | None:
    if not values:
        return None
    if len(values) == 1:
        # As `_is_short`, without the cost of arrays for each of a formula's constants.
        value = values[0]
        error = 0.0 if abs(value) < 2.0**32 and value % 2.0**-10 == 0 else _ROUNDING * abs(value)
        return _Atoms(np.array([[value], [value - error], [value + error]]))
    array = np.array(values)
    return _distinct(_outward(array, array, array, _is_short(array)), complete=True)


def _atoms_of(op: Op, parts: Sequence[_Atoms | None], as_given: bool) -> _Atoms | None:
    """`as_given` says that the arguments are numbers of the model, with nothing done to them."""
    if op in _WHOLE:
        return _Atoms(np.tile([0.0, 1.0, -1.0][: 3 if op is Op.SIGN else 2], (3, 1)))
    known = [each for each in parts[CHOICES.get(op, slice(None))] if each]
    if op not in CHOICES and len(known) < len(parts):
        factors = parts[FACTORS.get(op, slice(0))]
        zero = any(each and not each.table[0].all() for each in factors)
        return _Atoms(np.zeros((3, 1))) if zero else None
    if not known:
        return None
    tables, complete = [each.table for each in known], all(each.complete for each in known)
    if op in CHOICES:
        return _distinct(np.hstack(tables), complete=complete)
    if math.prod(each.shape[1] for each in tables) > _MOST_PAIRS:
        tables, complete = [_thinned(each) for each in tables], False
    picks = np.indices([each.shape[1] for each in tables])
    tables = [each[:, at.ravel()] for each, at in zip(tables, picks, strict=True)]
    values = AT_POINTS[op](*(each[0] for each in tables))
    ends = OVER_BOXES[op](*((each[1], each[2]) for each in tables))
    # A negative base has no power but a whole one, nor a blurred zero a root.
    low, high = (np.where(np.isfinite(end), end, values) for end in ends)
    exact = _is_short(values) & np.all([each[1] == each[2] for each in tables], axis=0)
    if as_given and op in (Op.ADD, Op.SUBTRACT):
        # Two numbers that are rounded to the same float were written the same.
        exact |= values == 0
    return _distinct(_outward(values, low, high, exact), complete=complete)


def _outward(values: Floats, low: Floats, high: Floats, exact: Flags) -> Floats:
    table = np.array([values, low - _ROUNDING * np.abs(low), high + _ROUNDING * np.abs(high)])
    return np.where(exact, values, table)


def _distinct(table: Floats, *, complete: bool) -> _Atoms | None:
    """Each finite value once, with the widest of its enclosures."""
    table = table[:, np.isfinite(table[0])]
    if not table.size:
        return None
    table = table[:, np.lexsort((table[1] - table[2], table[0]))]
    table = table[:, np.append(True, table[0, 1:] != table[0, :-1])]
    if complete and table.shape[1] <= MOST_ATOMS:
        return _Atoms(table)
    return _Atoms(_thinned(table), complete=False)


def _thinned(table: Floats) -> Floats:
    """Some of the atoms, evenly spread, and the one nearest zero."""
    spread = np.linspace(0, table.shape[1] - 1, _FEW).astype(np.intp)
    return table[:, np.union1d(spread, np.abs(table[0]).argmin())]


def _is_blurred(atoms: _Atoms, value: float) -> bool:
    """An atom that was not followed may lie anywhere among those that were."""
    _, low, high = atoms.table
    if atoms.complete:
        return bool(((low <= value) & (value <= high) & (low < high)).any())
    return bool(low.min() <= value <= high.max() and (low < high).any())
