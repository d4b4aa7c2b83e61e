"""Model selection: the surrogate's scales and number of pieces, by marginal likelihood."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from imprel.backends.core.boxes import End
from imprel.backends.surrogates.kriging.coordinates import Coordinates
from imprel.backends.surrogates.kriging.gaussian_process import GaussianProcess
from imprel.backends.surrogates.kriging.kernel import Kernel
from imprel.backends.surrogates.kriging.piecewise import (
    PiecewiseProcess,
    lowest_planes,
    peeled_planes,
)
from imprel.compiler.arrays import Floats

# Optimiser steps for the hyperparameters. A few new runs move them little, so a refit needs fewer.
FRESH_STEPS, WARM_STEPS = 40, 12
# Comparing every model is costly, so it waits until the design has grown by this factor.
_GROWTH = 1.25
# What a change of scale must gain in log probability: odds of about seven to one.
_SCALE_PENALTY = 2.0
# A piecewise model this far behind in log probability (odds of 1e-11) is not worth refitting.
_HOPELESS = 25.0
# Each piece has its own hyperparameters to fit, from its own share of the few runs.
_MOST_PIECES = 6
# A fit costs the cube of its runs, and these, with two for each input, are enough to rank scales.
_MOST_TO_COMPARE = 120
# Each learnt direction has a hyperparameter for every input, and they take longer to settle.
_MOST_RIDGES, _RIDGE_STEPS = 3, 70
# A stress in pascals beside a strain is 1e12 times as large. Squares must not overflow.
_LARGEST = 1e30


@dataclass(frozen=True)
class Scaling:
    """The scales of the inputs and of the response. The response keeps its order and its sign."""

    coordinates: Coordinates
    unit: float
    # If set, values far from this one are compressed, by the inverse hyperbolic sine.
    origin: float | None = None

    def response(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            scaled = (values - (self.origin or 0.0)) / self.unit
        if self.origin is None:
            return np.clip(scaled, -_LARGEST, _LARGEST)
        compressed: Floats = np.arcsinh(np.clip(scaled, -1e300, 1e300))
        return compressed + math.asinh(self.origin / self.unit)

    def restore(self, responses: Floats) -> Floats:
        if self.origin is None:
            return responses * self.unit
        compressed = np.clip(responses - math.asinh(self.origin / self.unit), -200, 200)
        return self.origin + self.unit * np.sinh(compressed)

    def log_weight(self, values: Floats) -> float:
        """Makes the likelihoods of different scalings comparable: a Jacobian, and a prior."""
        compressed = self.origin is not None
        stretch = np.hypot(self.unit, (values - (self.origin or 0.0)) * compressed)
        changes = compressed + bool(self.origin) + bool(self.coordinates.logarithmic.any())
        return -float(np.log(stretch).sum()) - _SCALE_PENALTY * changes


Process: TypeAlias = GaussianProcess | PiecewiseProcess


@dataclass(frozen=True)
class ScaledProcess:
    scaling: Scaling
    process: Process

    def including(self, points: Floats, values: Floats, steps: int = 0) -> "ScaledProcess":
        """The same model on these runs, with hyperparameters moved by at most `steps` steps."""
        scaled, response = self.scaling.coordinates.scale(points), self.scaling.response(values)
        return ScaledProcess(self.scaling, self.process.refitted(scaled, response, steps))

    def log_evidence(self, values: Floats) -> float:
        return self.process.log_posterior + self.scaling.log_weight(values)


class ModelSelector:
    """Keeps the best smooth fit and the best piecewise fit up to date as the runs come in."""

    def __init__(
        self, choices: Sequence[Coordinates], true_zero: float, pieces: bool = True
    ) -> None:
        """`true_zero` is the value at which the response itself is zero, if it was shifted."""
        self._choices = choices
        self._true_zero = true_zero
        self._pieces = pieces
        self._smooth: list[ScaledProcess] = []
        self._piecewise: list[ScaledProcess] = []
        self._compared_at = 0

    def fit(
        self, points: Floats, values: Floats, afresh: bool, generator: Generator
    ) -> ScaledProcess:
        def best(fits: list[ScaledProcess]) -> list[ScaledProcess]:
            return sorted(fits, key=lambda each: -each.log_evidence(values))[:1]

        smooth = [each.including(points, values, WARM_STEPS) for each in self._smooth]
        piecewise = [each.including(points, values, WARM_STEPS) for each in self._piecewise]
        if afresh or len(values) >= _GROWTH * self._compared_at:
            self._compared_at = len(values)
            smooth = best(smooth + self._smooth_fits(points, values, smooth + piecewise))
            piecewise = [_afresh(each) for each in piecewise]
            if self._pieces and not (leader := best(smooth + piecewise)[0]).process.is_exact:
                guesses = []
                for coordinates in self._choices:
                    scaling = Scaling(coordinates, _typical(len(points), values))
                    guesses += _piecewise_fits(scaling, points, values, leader, generator)
                guesses = sorted(guesses, key=lambda each: -each.log_evidence(values))[:2]
                if isinstance(own := leader.process, PiecewiseProcess) and own.count < _MOST_PIECES:
                    guesses.append(ScaledProcess(leader.scaling, own.split(FRESH_STEPS, generator)))
                piecewise += [each.including(points, values, FRESH_STEPS) for each in guesses]
        chosen = best(smooth + piecewise)[0]
        least = chosen.log_evidence(values) - _HOPELESS
        self._smooth = smooth
        self._piecewise = [each for each in best(piecewise) if each.log_evidence(values) >= least]
        return chosen

    def _smooth_fits(
        self, points: Floats, values: Floats, known: Sequence[ScaledProcess]
    ) -> list[ScaledProcess]:
        """On each scale. Unless a fit is exact, also with learnt directions."""

        def best(fits: Sequence[ScaledProcess]) -> ScaledProcess:
            return max(fits, key=lambda each: each.log_evidence(values))

        fits = []
        for coordinates in self._choices:
            linear, *others = _scalings(coordinates, len(points), values)
            others += _logarithmic(coordinates, values, self._true_zero)
            others = [] if _has_plateau(values) else others
            fits += [_fitted(each, points, values) for each in (linear, *others)]
        inputs, plain = len(points), best(fits)
        if inputs < 2 or len(values) < 2 * inputs + 8 or best([*known, plain]).process.is_exact:
            return fits
        ridged, leader = [_with_ridge(plain)], best([*known[:1], plain])
        assert isinstance(leader.process, GaussianProcess)
        if count := len((kernel := leader.process.kernel).ridges):
            alike = [x.scaling for x in fits if x.scaling.coordinates is leader.scaling.coordinates]
            ridged += [_fitted(each, points, values, kernel) for each in alike]
            ridged += [_with_ridge(leader)] if count < min(_MOST_RIDGES, inputs - 1) else []
        return fits + ridged


def plain_scalings(choices: Sequence[Coordinates], values: Floats, zero: float) -> list[Scaling]:
    """The linear and the logarithmic ones. The response itself is zero at the value `zero`."""
    linear = [Scaling(each, float(np.std(values))) for each in choices]
    return linear + [x for each in choices for x in _logarithmic(each, values, zero)]


def _has_plateau(values: Floats) -> bool:
    """A scale that stretches a repeated value gains likelihood without limit, and means nothing."""
    return bool(np.unique(values, return_counts=True)[1].max() > max(len(values) / 6, 2))


def _fitted(
    scaling: Scaling, points: Floats, values: Floats, start: Kernel | None = None
) -> ScaledProcess:
    """Of many runs, the first, which are spread out, and the latest set the hyperparameters."""
    half = _MOST_TO_COMPARE // 2 + len(points)
    some = np.unique(np.r_[: min(half, len(values)), max(len(values) - half, 0) : len(values)])
    scaled = scaling.coordinates.scale(points[:, some]), scaling.response(values[some])
    fit = ScaledProcess(scaling, GaussianProcess(*scaled, start, FRESH_STEPS))
    return fit if len(some) == len(values) else fit.including(points, values, 3)


def _afresh(fit: ScaledProcess) -> ScaledProcess:
    assert isinstance(fit.process, PiecewiseProcess)
    return ScaledProcess(fit.scaling, fit.process.afresh(FRESH_STEPS))


def _with_ridge(fit: ScaledProcess) -> ScaledProcess:
    assert isinstance(fit.process, GaussianProcess)
    return ScaledProcess(fit.scaling, fit.process.with_ridge(_RIDGE_STEPS))


def _typical(inputs: int, values: Floats) -> float:
    """Runs gather where the response is zero, so the earliest ones tell its usual size."""
    return float(np.median(np.abs(values[values != 0][: 2 * inputs + 4])))


def _scalings(coordinates: Coordinates, inputs: int, values: Floats) -> list[Scaling]:
    """The linear scaling, and then those for a response that spans orders of magnitude."""
    largest = float(np.abs(values).max())
    scalings = [Scaling(coordinates, float(np.std(values / largest)) * largest)]
    early = values[: 2 * inputs + 4]
    low, middle, high = values.min(), float(np.median(early)), values.max()
    if early.any():
        scalings.append(Scaling(coordinates, _typical(inputs, values), 0.0))
    # For a capacity minus a product of loads, the logarithm of (capacity - response) is a sum.
    edge = float(high if high - middle < middle - low else low)
    if abs(edge - middle) > 1e-9 * abs(edge):
        scalings.append(Scaling(coordinates, abs(edge - middle) / 4, edge))
        scalings.append(Scaling(coordinates, abs(edge - middle) / 16, edge + (edge - middle) / 3))
    return scalings


def _logarithmic(coordinates: Coordinates, values: Floats, zero: float | None) -> list[Scaling]:
    """A stress or a deflection is a product of powers, whose logarithm is nearly linear."""
    if not zero or not ((values - zero) * zero < 0).all():
        return []
    return [Scaling(coordinates, float(np.abs(values - zero).min()) / 16, zero)]


def _piecewise_fits(
    scaling: Scaling, points: Floats, values: Floats, leader: ScaledProcess, generator: Generator
) -> list[ScaledProcess]:
    """Two pieces or, if the leading fit has pieces already, as many as it has and one more."""
    if len(values) < 2 * len(points) + 6:
        return []
    scaled, response = scaling.coordinates.scale(points), scaling.response(values)
    shapes = [(End.LEAST, 2), (End.GREATEST, 2), (End.LEAST, 3)]
    if isinstance(pieces := leader.process, PiecewiseProcess):
        shapes = [(pieces.end, count) for count in (pieces.count, pieces.count + 1)]
    guesses = [
        (end, lowest_planes(scaled, end * response, count, generator))
        for end, count in shapes
        if count <= _MOST_PIECES
    ]
    guesses += [(end, peeled_planes(scaled, end * response, _MOST_PIECES)) for end in dict(shapes)]
    return [
        ScaledProcess(scaling, PiecewiseProcess(scaled, response, end, labels, WARM_STEPS))
        for end, labels in guesses
        if labels.any()
    ]
