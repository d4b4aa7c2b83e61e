"""Measures numerical noise from runs so close together that a smooth response is a polynomial.

The fit alone can miss noise: most runs share the ends of intervals, and so the same noise, and a
short correlation length or one more piece can fit the few others.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from imprel.backends.surrogates.kriging.experimental_design import ExperimentalDesign, Purpose
from imprel.backends.surrogates.kriging.model_selection import ScaledProcess
from imprel.compiler.arrays import Floats, Indices

# Leave-one-out errors below this share of a typical value leave no room for noise that matters.
_EXACT = 2e-3
# A first line that is straight to this share of a typical value is too gentle to hide a ripple.
_STRAIGHT = 1e-6


class Stencil(NamedTuple):
    """A line of new `runs`, about `step` standard deviations apart."""

    runs: int
    step: float
    # The degree of a smooth response along it, and the residual that is too large for one.
    degree: int
    rough: float


# The cheapest test of a straight line; then lines for fine noise and for a longer ripple, each with
# runs to spare for measuring it. `rough` is well above a smooth residual, step^(degree + 1).
_FIRST, _FINE, _COARSE = (
    Stencil(2, 0.004, 1, 1e-4),
    Stencil(6, 0.004, 2, 1e-4),
    Stencil(7, 0.12, 4, 1e-3),
)


class Line(NamedTuple):
    stencil: Stencil
    # The runs on it, of which the first is an old one, and how far along it each one lies.
    runs: Indices
    places: Floats


def predicts_every_run(fit: ScaledProcess, typical: float) -> bool:
    exact = np.ptp(fit.scaling.response(np.array([0.0, _EXACT * typical])))
    return bool(np.abs(fit.process.leave_one_out_errors()).max() <= exact)


class NoiseEstimator:
    def __init__(self, design: ExperimentalDesign) -> None:
        self._design = design
        self._lines: list[Line] = []
        self._typical = 0.0

    @property
    def deviation(self) -> float:
        """The standard deviation of the noise. Zero if none was found."""
        stencils = (_FINE, _COARSE) if self._residuals(_FINE).size else (_FIRST, _COARSE)
        return max(map(self._roughness, stencils)) * self._typical

    def test(self, fit: ScaledProcess, generator: Generator) -> bool:
        """Look for noise once, unless the fit predicts every run well. False if nothing ran."""
        if self._lines:
            return False
        values = self._design.defined()[1]
        # Later runs gather where the response is zero.
        early = np.abs(values[: 2 * len(self._design.points) + 4])
        self._typical = float(np.median(early)) or float(np.abs(values).max())
        if predicts_every_run(fit, self._typical):
            return False
        order = np.argsort(np.abs(self._design.values))[: len(values)].tolist()
        # One line is far from failure: a resonance is sharp there alone, and noise is everywhere.
        nearest, others = order[0], [order[1], order[3 * len(order) // 4]]
        self._run_line(_FIRST, nearest, generator)
        residual = self._residuals(_FIRST).max(initial=0.0)
        for stencil, cause in ((_FINE, _FIRST.rough), (_COARSE, _STRAIGHT)):
            for start in others if residual > cause else ():
                self._run_line(stencil, start, generator)
                if not self._roughness(stencil):
                    break
        return True

    def _run_line(self, stencil: Stencil, start: int, generator: Generator) -> None:
        origin = self._design.coordinates.scale(self._design.points[:, [start]])
        # Go inwards, to stay within intervals, in uneven steps, which cannot match a period.
        direction = np.where(origin < 0, 1, -1) * generator.uniform(0.5, 1, origin.shape)
        places = np.cumsum(generator.uniform(0.5, 1.5, stencil.runs))
        runs = np.append(start, len(self._design) + np.arange(stencil.runs))
        self._lines.append(Line(stencil, runs, np.append(0, places)))
        points = self._design.coordinates.restore(origin + stencil.step * direction * places)
        self._design.run(points, Purpose.NOISE)

    def _residuals(self, stencil: Stencil) -> Floats:
        """Each line's standard deviation about a smooth curve, as a share of a typical value."""
        residuals = []
        for line in self._lines:
            # The budget may have cut the line short.
            values = self._design.values[line.runs[line.runs < len(self._design)]] / self._typical
            finite = np.flatnonzero(np.isfinite(values))
            if line.stencil is stencil and (freedom := len(finite) - stencil.degree - 1) > 0:
                basis = np.vander(line.places[finite], stencil.degree + 1)
                curve = basis @ np.linalg.lstsq(basis, values[finite], rcond=None)[0]
                residuals.append(np.linalg.norm(values[finite] - curve) / freedom**0.5)
        return np.array(residuals)

    def _roughness(self, stencil: Stencil) -> float:
        """Zero unless every line is rough, since a single rough line may have crossed a kink."""
        residuals = self._residuals(stencil)
        if not residuals.size or residuals.min() <= stencil.rough:
            return 0.0
        return float(np.mean(residuals**2) ** 0.5)
