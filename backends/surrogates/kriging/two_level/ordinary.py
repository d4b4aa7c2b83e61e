"""Ordinary Kriging: a constant trend and a Gaussian correlation, by maximum likelihood."""

from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.surrogates.kriging.gaussian_process import GaussianProcess
from imprel.backends.surrogates.kriging.kernel import CONSTANT_VARIANCE, Kernel
from imprel.backends.surrogates.kriging.model_selection import FRESH_STEPS, WARM_STEPS
from imprel.compiler.arrays import Floats

# The logarithms of the kernel's variances: all are switched off but the Gaussian residual's, and a
# nugget against rounding.
_LEAST = np.array([-80.0, -8.0, -80.0, -80.0, -80.0, -80.0, -21.0, -80.0])
_MOST = np.array([-80.0, 12.0, -80.0, -80.0, -80.0, -80.0, -16.0, -80.0])
# In standard deviations. The likelihood has several peaks, so a fresh fit tries each.
_FIRST_LENGTHS = (2.0, 8.0)
# Longer lengths make a fit to a few runs so sure of itself that it stops at one failure region.
_LENGTHS = (0.3, 10.0)


@dataclass(frozen=True)
class _OrdinaryKernel(Kernel):
    # Whether a Matérn residual is added. A Gaussian one alone cannot follow a kink.
    rough: bool = False

    @property
    def bounds(self) -> Floats:
        variances = np.array([_LEAST, _MOST]).T
        variances[0] = (-14.0, _MOST[1]) if self.rough else variances[0]
        return np.vstack([np.tile(np.log(_LENGTHS), (self.inputs, 1)), variances])

    def penalty(self) -> tuple[float, Floats]:
        return 0.0, np.zeros(len(self.theta))

    def residual(self, first: Floats, second: Floats) -> Floats:
        if self.rough:
            return super().residual(first, second)
        exponents = squared_distances(first, second)
        exponents *= -0.5
        np.exp(np.maximum(exponents, -60.0, out=exponents), out=exponents)
        exponents *= self.variances[1]
        return exponents

    def trend(self, first: Floats, second: Floats) -> Floats:
        return np.broadcast_to(CONSTANT_VARIANCE, (first.shape[1], second.shape[1]))


def _start(inputs: int, length: float, rough: bool) -> Kernel:
    usual = _OrdinaryKernel(inputs, Kernel.usual(inputs).theta, rough)
    variances = np.clip(0.0, *usual.bounds[inputs:].T)
    return replace(usual, theta=np.append(np.full(inputs, np.log(length)), variances))


def ordinary(
    points: Floats, values: Floats, before: GaussianProcess | None, kinked: bool = False
) -> GaussianProcess:
    """Values should be of about unit size. With an earlier fit, it goes on from that one."""
    starts = [_start(len(points), length, kinked) for length in _FIRST_LENGTHS]
    if before is not None:
        # A fresh start costs several times as much, and matters less the more runs there are.
        starts = [before.kernel, *(starts if len(values) < 30 or len(values) % 10 == 0 else [])]
    steps = FRESH_STEPS if len(starts) > 1 else WARM_STEPS
    fits = (GaussianProcess(points, values, each, steps) for each in starts)
    return max(fits, key=lambda each: each.log_posterior)
