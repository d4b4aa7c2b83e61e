"""Efficient global optimisation, or EGO (Schöbi and Sudret, sections 6.3 and 6.4)."""

import numpy as np
from numpy.random import Generator
from scipy import optimize, special

from imprel.backends.surrogates.two_level.ordinary import OrdinaryKriging
from imprel.compiler.arrays import Floats

# A prediction's band of two deviations passes the best loss by at most this many times its expected
# improvement: the greatest value of (z + 2) / (z * Phi(z) + phi(z)).
BAND_PER_IMPROVEMENT = 17.3
# The search reaches this far past the cube and is clipped to it, so that it can land on corners.
_OVERHANG = 0.5


def next_trial(
    kriging: OrdinaryKriging, points: Floats, losses: Floats, noise: Floats, generator: Generator
) -> tuple[Floats, float]:
    """It returns the point of the unit cube that promises most, and its expected improvement."""
    kriging.fit(points, losses, noise)
    means, deviations = kriging.predict(points)
    best = means.argmin()

    def improvement(trials: Floats) -> Floats:
        mean, deviation = kriging.predict(trials.clip(0, 1))
        # No trial can remove the sampling error, since all take the same population.
        deviation = np.sqrt(np.maximum(deviation**2 - deviations[best] ** 2, 1e-24))
        gains = (means[best] - mean) / deviation
        density = np.exp(-(gains**2) / 2) / np.sqrt(2 * np.pi)
        return deviation * (gains * special.ndtr(gains) + density)

    found = optimize.differential_evolution(
        lambda trials: -improvement(trials),
        [(-_OVERHANG, 1 + _OVERHANG)] * len(points),
        popsize=max(256 // len(points), 5),
        maxiter=20 + 5 * len(points),
        x0=points[:, best],
        rng=generator,
        polish=False,
        updating="deferred",
        vectorized=True,
    )
    return found.x.clip(0, 1), -float(found.fun)
