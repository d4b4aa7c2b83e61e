"""Quantiles from a table, for the families whose own take a microsecond each.

A table is good to about 1e-10. It is used only on request, since a journal finds a run only if its
inputs agree to 1e-12.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, wraps

import numpy as np

from imprel.compiler.arrays import Floats, Indices
from imprel.compiler.laws.numerics import Numbers

# A polynomial of this degree on each cell of scores, out to where no sample goes.
_DEGREE, _CELL, _REACH = 5, 1 / 8, 64
_TOLERANCE = 1e-9
# Cells are filled this many at a time on first use, since those far out are slow and seldom wanted.
_BLOCK = 32

_wanted = ContextVar("tabulated", default=False)


@contextmanager
def using_tables(wanted: bool = True) -> Iterator[None]:
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


class _Table:
    """Threads that race to fill a block compute the same numbers."""

    def __init__(self, function: Callable[[Floats], Floats]) -> None:
        self._function = function
        cells = round(2 * _REACH / _CELL)
        # A row for each power, the highest first. NaN where no polynomial is accurate.
        self._rows = np.full((_DEGREE + 1, cells + 1), np.nan)
        self._filled = np.arange(cells + 1) == cells

    def __call__(self, scores: Floats) -> Floats:
        places = np.where(np.abs(scores) < _REACH - _CELL, scores + _REACH, 2 * _REACH) / _CELL
        cells = places.astype(np.intp)
        if not (filled := self._filled.take(cells)).all():
            for block in np.unique(cells[~filled] // _BLOCK):
                self._fill(np.arange(block * _BLOCK, (block + 1) * _BLOCK))
        places -= cells
        values = self._rows[0].take(cells)
        for row in self._rows[1:]:
            values *= places
            values += row.take(cells)
        if (missing := np.isnan(values)).any():
            values[missing] = self._function(scores[missing])
        return values

    def _fill(self, cells: Indices) -> None:
        nodes = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
        scores = (cells + np.append(nodes, 0.5)[:, None]) * _CELL - _REACH
        with np.errstate(all="ignore"):
            values = self._function(scores.ravel()).reshape(scores.shape)
            rows = np.linalg.inv(np.vander(nodes)) @ (values[:-1] - values[-1])
            accurate = np.abs(np.polyval(rows, 0.5)) <= _TOLERANCE * np.ptp(values, axis=0) / _CELL
            rows[-1] += values[-1]
        self._rows[:, cells] = np.where(accurate, rows, np.nan)
        self._filled[cells] = True


def tabulated(function: Callable[..., Floats]) -> Callable[..., Floats]:
    """For a smooth function of scores and then of shapes."""

    @lru_cache(maxsize=256)
    def table(*shapes: float) -> _Table:
        return _Table(lambda scores: function(scores, *shapes))

    @wraps(function)
    def look_up(scores: Floats, *shapes: Numbers) -> Floats:
        if not _wanted.get() or not np.ndim(scores) or any(map(np.ndim, shapes)):
            return function(scores, *shapes)
        return table(*map(float, shapes))(scores)

    return look_up
