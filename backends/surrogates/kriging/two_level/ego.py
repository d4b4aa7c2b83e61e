"""Efficient global optimisation over the unit cube (Schöbi and Sudret, sections 6.3 and 6.4)."""

import numpy as np
from numpy.random import Generator
from scipy import special

from imprel.backends.surrogates.kriging.extremes import random_points
from imprel.backends.surrogates.kriging.gaussian_process import GaussianProcess
from imprel.backends.surrogates.kriging.two_level.ordinary import ordinary
from imprel.compiler.arrays import Floats

# The unit cube spans this many standard deviations of the process's own coordinates.
_SPAN = 4.0
_CANDIDATES, _ROUNDS = 2048, 4


def latin_hypercube(dimension: int, size: int, generator: Generator) -> Floats:
    cells = generator.permuted(np.tile(np.arange(size), (dimension, 1)), axis=1)
    return np.asarray((cells + generator.random(cells.shape)) / size)


class Ego:
    def __init__(self, generator: Generator) -> None:
        self._generator = generator
        self._process: GaussianProcess | None = None

    def next(self, points: Floats, losses: Floats) -> tuple[Floats, float]:
        """The point of greatest expected improvement on the least loss, and that improvement."""
        unit, generator = float(losses.std()) or 1.0, self._generator
        scaled = (losses - losses.mean()) / unit
        process = self._process = ordinary(_SPAN * points, scaled, self._process)

        def improvement(trials: Floats) -> Floats:
            mean, deviation = process.predict(_SPAN * trials)
            gains = (scaled.min() - mean) / deviation
            density = np.exp(-(gains**2) / 2) / np.sqrt(2 * np.pi)
            return np.asarray(deviation * (gains * special.ndtr(gains) + density))

        low = np.zeros((len(points), _CANDIDATES))
        best = points[:, [losses.argmin()]]
        for round_ in range(_ROUNDS + 1):
            # After the first round, each trial keeps most coordinates of the best.
            kept = generator.random(low.shape) < (round_ > 0) * (1 - 1.5 / max(len(points), 2))
            trials = np.where(kept, best, random_points(low, low + 1, generator))
            trials[:, :1] = best
            best = trials[:, [improvement(trials).argmax()]]
        return best[:, 0], unit * float(improvement(best)[0])
