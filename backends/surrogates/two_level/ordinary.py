"""Ordinary Kriging by maximum likelihood, on scikit-learn (Schöbi and Sudret, section 5.2.1)."""

import warnings
from typing import Any

import numpy as np
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

from imprel.compiler.arrays import Floats

# In standard deviations. Longer lengths make a fit to a few runs too sure of itself.
_LENGTHS = (0.3, 10.0)
# The likelihood has several peaks, so a fresh fit starts from each of these lengths.
_FIRST_LENGTHS = (2.0, 8.0)
# These are relative to the variance of the values. The nugget outweighs rounding at the largest.
_VARIANCES, _TREND, _NUGGET = (1e-6, 1e4), 1e2, 1e-8
# Points are predicted so many at a time, so that their correlations stay in the cache.
_CHUNK = 1024


class OrdinaryKriging:
    """A Gaussian process with an unknown constant trend. Points are columns of unit spread."""

    def __init__(self, kinked: bool = False) -> None:
        """With `kinked`, a Matérn term is added, since a Gaussian one cannot follow a kink."""
        self._kinked = kinked
        self._fitted: Any = None

    def fit(self, points: Floats, values: Floats, noise: Floats | float = 0.0) -> None:
        """`noise` is the variance of each value. The last fit is where the next one starts."""
        kernels = [self._fitted.kernel_] if self._fitted else []
        # A fresh start costs several times as much, and matters less the more points there are.
        if not kernels or len(values) < 30 or len(values) % 10 == 0:
            kernels += [self._kernel(np.full(len(points), each)) for each in _FIRST_LENGTHS]
        # scikit-learn adds `alpha` after it has normalised the values.
        alpha = _NUGGET + noise / (float(values.var()) or 1.0)
        options = {"alpha": alpha, "optimizer": _descend, "normalize_y": True}
        with warnings.catch_warnings():
            # It warns of a length at its limit, which is where an idle input belongs.
            warnings.simplefilter("ignore", ConvergenceWarning)
            fits = [GaussianProcessRegressor(x, **options).fit(points.T, values) for x in kernels]
        self._fitted = max(fits, key=lambda each: each.log_marginal_likelihood_value_)

    def _kernel(self, lengths: Floats) -> Any:
        # A constant of large prior variance is, in the limit, the trend of eqs. 12 and 15.
        kernel = ConstantKernel(_TREND, "fixed")
        kernel += ConstantKernel(1.0, _VARIANCES) * RBF(lengths, _LENGTHS)
        if self._kinked:
            kernel += ConstantKernel(0.1, _VARIANCES) * Matern(lengths, _LENGTHS, nu=2.5)
        return kernel

    def mean(self, points: Floats) -> Floats:
        return np.concatenate([self._fitted.predict(each) for each in _chunks(points)])

    def predict(self, points: Floats) -> Floats:
        """It returns a row of means and a row of standard deviations, which are positive."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Predicted variances smaller than 0")
            found = np.hstack([self._fitted.predict(x, return_std=True) for x in _chunks(points)])
        found[1] = np.maximum(found[1], 1e-100)
        return found


def _chunks(points: Floats) -> list[Floats]:
    return [points[:, at : at + _CHUNK].T for at in range(0, points.shape[1], _CHUNK)]


def _descend(loss: Any, start: Floats, bounds: Floats) -> tuple[Floats, float]:
    """This is scikit-learn's own optimiser, less the many steps that only chase rounding."""
    options = {"maxfun": 40, "ftol": 1e-4}
    found = optimize.minimize(
        loss, start, method="L-BFGS-B", jac=True, bounds=bounds, options=options
    )
    return found.x, found.fun
