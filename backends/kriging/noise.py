"""Measures numerical noise from runs so close together that a smooth response is a parabola.

A fit cannot be left to find it. Runs gather at the ends of intervals, where the noise repeats
itself, and the few others are explained away by a short length or by one more piece.
"""

import numpy as np

from imprel.backends.kriging.coordinates import Coordinates
from imprel.backends.kriging.design import Design
from imprel.backends.kriging.fitting import Fit
from imprel.compiler.arrays import Floats, Indices

# The new runs of each line: the first is a cheap test, and the others measure what it found.
_LINES = (2, 6, 6)
# The step along a line, in standard deviations.
_STEP = 0.004
# As shares of a typical value: a fit's error that is no cause for a test, and noise too faint
# to move a bound.
_EXACT = 2e-3
_FAINT = 1e-4


class NoiseGauge:
    def __init__(self, design: Design, coordinates: Coordinates) -> None:
        self._design = design
        self._coordinates = coordinates
        # The runs of each line, and how far along it they are.
        self._lines: list[tuple[Indices, Floats]] = []
        self._typical = 0.0

    @property
    def runs(self) -> int:
        return sum(len(self._made(*line)[0]) - 1 for line in self._lines)

    @property
    def deviation(self) -> float:
        """The standard deviation of the noise. Zero if none was found."""
        misfits = [each for line in self._lines if (each := self._misfit(*line))[1]]
        # One rough line before a smooth one crossed a kink.
        if not misfits or not any(map(_is_rough, misfits[1:] or misfits)):
            return 0.0
        squares, freedom = np.sum(misfits, axis=0)
        return float(np.sqrt(squares / freedom)) * self._typical

    def test(self, fit: Fit, generator: np.random.Generator) -> bool:
        """Look for noise, once, unless each run follows from the others. False if nothing ran."""
        if self._lines:
            return False
        values = self._design.defined()[1]
        # Later runs gather where the response is zero.
        early = np.abs(values[: 2 * len(self._design.points) + 4])
        self._typical = float(np.median(early)) or float(np.abs(values).max())
        exact = np.ptp(fit.form.response(np.array([0.0, _EXACT * self._typical])))
        if np.abs(fit.process.left_out_errors()).max() <= exact:
            return False
        nearest_failure = np.argsort(np.abs(self._design.values))
        for start, count in zip(nearest_failure, _LINES, strict=False):
            self._run_line(int(start), count, generator)
            if not self.deviation:
                break
        return True

    def _run_line(self, start: int, count: int, generator: np.random.Generator) -> None:
        design = self._design
        origin = self._coordinates.scale(design.points[:, [start]])
        # Inwards, to stay within intervals, and by uneven steps, lest they match a period.
        direction = np.where(origin < 0, 1, -1) * generator.uniform(0.5, 1, origin.shape)
        places = np.cumsum(generator.uniform(0.5, 1.5, count))
        self._lines.append((np.append(start, len(design) + np.arange(count)), np.append(0, places)))
        design.run(self._coordinates.restore(origin + _STEP * direction * places))

    def _made(self, runs: Indices, places: Floats) -> tuple[Floats, Floats]:
        """The values and places of a line, which the budget may have cut short."""
        made = runs < len(self._design)
        return self._design.values[runs[made]], places[made]

    def _misfit(self, runs: Indices, places: Floats) -> tuple[float, int]:
        """The sum of squares about a smooth curve, and its degrees of freedom."""
        values, places = self._made(runs, places)
        finite = np.isfinite(values)
        values, places = values[finite] / self._typical, places[finite]
        if len(values) < 3:
            return 0.0, 0
        basis = np.vander(places, 2 if len(values) < 5 else 3)
        errors = values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]
        return float(errors @ errors), len(values) - basis.shape[1]


def _is_rough(misfit: tuple[float, int]) -> bool:
    squares, freedom = misfit
    return squares > freedom * _FAINT**2
