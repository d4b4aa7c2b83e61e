"""An event that cannot be split: each step goes to whatever leaves the most in doubt."""

from dataclasses import replace

import numpy as np
from scipy import special

from imprel.backends.core.problem import Side
from imprel.backends.engines.base.enclosure import Enclosure
from imprel.backends.engines.certified.enclosures.base import Halt
from imprel.backends.engines.certified.enclosures.formulation import (
    Formulation,
    RefutedError,
    Resolution,
    Tables,
)
from imprel.backends.engines.certified.formulas.algebra import TooLargeError
from imprel.backends.engines.certified.formulas.inputs import Setting
from imprel.backends.structure.parts import Part
from imprel.dsl.suggestions import counted

# A small radius keeps signs, such as that of a normal strength, so it grows only as it must.
_RADII = (5.0, 6.5, 8.0, 10.0, 14.0, 20.0, 37.0)
# A new radius is to leave out this share of the probability at most.
_TAIL_SHARE = 1e-3
# A table of 512 bins costs about as much as the formula's algebra. At the most it takes 100 MB.
_FIRST_BINS, _MOST_BINS = 512, 2**19
_FIRST_PIECES, _MOST_PIECES = 8, 2**13
_GROWTH = 4
# Past this share of the doubt, finer tables gain more than smaller cells do.
_MOST_BLUR = 0.4
# A finer resolution that keeps this share of the doubt has met something that it cannot resolve.
_NO_GAIN = 0.9


class Integral(Enclosure):
    def __init__(self, part: Part, setting: Setting, tables: Tables) -> None:
        super().__init__(part.side)
        self._part, self._setting, self._tables = part, setting, tables
        self._resolution = Resolution(_RADII[0], _FIRST_BINS, _FIRST_PIECES)
        # The first gives the low end and the last the high end.
        self._formulations: list[Formulation] = []
        # For each remedy, the widths at which it was applied.
        self._tried: dict[Halt, list[float]] = {Halt.TABLES: [], Halt.PIECES: []}

    @property
    def dimension(self) -> int:
        return max((each.cells.dimension for each in self._formulations), default=0)

    @property
    def method(self) -> str:
        if not self._formulations:
            return "nothing, since no step was finished"
        if not self.dimension:
            return "a closed form"
        cells = sum(each.cells.made for each in self._formulations)
        return f"branch and bound on {cells:,} cells in {counted(self.dimension, 'dimension')}"

    def _step(self) -> None:
        try:
            with np.errstate(all="ignore"):
                self._improve()
        except (TooLargeError, RecursionError):
            self.halt = Halt.TOO_LARGE
        except RefutedError:
            self.halt, self._formulations = Halt.REFUTED, []
            self.low, self.high = 0.0, 1.0
        if self._formulations:
            self.narrow(self._formulations[0].ends[0], self._formulations[-1].ends[1])

    def _improve(self) -> None:
        resolution, formulations = self._resolution, self._formulations
        if not formulations:
            return self._formulate(resolution)
        worst = max(formulations, key=lambda each: each.doubt)
        gap = formulations[-1].cells.ends[0] - formulations[0].cells.ends[1]
        if 4 * worst.left_out > max(worst.doubt, gap) and resolution.radius < _RADII[-1]:
            return self._formulate(replace(resolution, radius=self._next_radius()))
        if gap > worst.doubt:
            if resolution.pieces < _MOST_PIECES and self._still_gains(Halt.PIECES):
                return self._resolve(
                    Halt.PIECES, replace(resolution, pieces=_GROWTH * resolution.pieces)
                )
            self.halt = Halt.PIECES
            return None
        blur, is_finest = worst.cells.blur(), resolution.bins >= _MOST_BINS
        if (
            blur > _MOST_BLUR
            and worst.has_tables
            and not is_finest
            and self._still_gains(Halt.TABLES)
        ):
            return self._resolve(Halt.TABLES, replace(resolution, bins=_GROWTH * resolution.bins))
        if blur > _NO_GAIN:
            self.halt = Halt.TABLES if is_finest else Halt.ROUNDING
        elif worst.cells.is_full:
            self.halt = Halt.CELLS.given(worst.cells.dimension + 1)
        else:
            worst.cells.refine()
        return None

    def _still_gains(self, remedy: Halt) -> bool:
        widths = self._tried[remedy]
        return len(widths) < 3 or self.width <= _NO_GAIN * widths[-3]

    def _resolve(self, remedy: Halt, finer: Resolution) -> None:
        self._formulate(finer)
        self._tried[remedy].append(self.width)

    def _next_radius(self) -> float:
        radius, last = self._resolution.radius, self._formulations[-1]
        clamps, found = last.left_out / special.ndtr(-radius), last.cells.ends[1]
        wider = [each for each in _RADII if each > radius]
        # Where the tails may hold more than was found, nothing tells how far to go.
        if found < last.left_out:
            return wider[0]
        enough = (x for x in wider if clamps * special.ndtr(-x) < _TAIL_SHARE * found)
        return next(enough, wider[-1])

    def _formulate(self, resolution: Resolution) -> None:
        def formulated(outer: bool, reading: int | None) -> Formulation:
            return Formulation(self._part, self._setting, self._tables, resolution, outer, reading)

        # Only a new radius can change which reading of the formula is best.
        settled = self._formulations and resolution.radius == self._resolution.radius
        found = [formulated(True, self._formulations[0].reading if settled else None)]
        if found[0].tied:
            found += [formulated(False, found[0].reading)]
        self._formulations = found[::-1] if self.side is Side.UPPER else found
        self._resolution = resolution
