"""The losses that make a predictor narrow where the limit state is near zero."""

from collections.abc import Sequence

import numpy as np

from imprel.backends.surrogates.ipm.basis import Basis
from imprel.backends.surrogates.ipm.formula import extremes, substituted
from imprel.backends.surrogates.ipm.options import BasisKind
from imprel.backends.surrogates.ipm.plan import TrainingPlan
from imprel.backends.surrogates.ipm.program import Cost, Predictor, TrainingSet
from imprel.compiler.arrays import Floats, Intervals

# The b of eq. 16, over the limit state's spread. tanh is then flat beyond about half a spread.
_SHARPNESS = 4.0
# Small but not zero, so that the width far from failure still costs something.
_LEAST_WEIGHT = 0.02
# Stands in for infinity, so that differences stay finite.
_LARGEST = 1e100


class TanhLoss:
    """The loss of eq. 16 in Sadeghi et al., and its weights, from the pilot runs alone."""

    def __init__(self, plan: TrainingPlan, pilot: Sequence[TrainingSet]) -> None:
        self._boxes, self._truth = plan.reference, plan.design.seen
        self._outer = substituted(self._truth, plan.design.responses)
        self._inputs = plan.reference_inputs
        guesses = list(map(_regression, self._inputs, pilot))
        self._steps = [1e-3 * float(each.std()) or 1e-9 for each in guesses]
        least, greatest = self._limit_state([(each, each) for each in guesses])
        spread = sum(float(np.subtract(*np.quantile(e, [0.84, 0.16]))) for e in (least, greatest))
        self._sharpness = _SHARPNESS / (spread / 4 or 1.0)
        distance = np.maximum(self._sharpness * np.minimum(abs(least), abs(greatest)), 1e-9)
        # Eq. 19 of Sadeghi et al.
        self.weights: Floats = np.maximum(np.tanh(distance) / distance, _LEAST_WEIGHT)

    def loss(self, predictors: Sequence[Predictor]) -> float:
        """Eq. 16: about twice the gap between the bounds on the probability of failure."""
        return float(self._gaps(self._values(predictors)).mean())

    def tangents(self, predictors: Sequence[Predictor]) -> list[Cost]:
        """That loss, made linear at these predictors."""
        values = self._values(predictors)
        gaps, costs = self._gaps(values), []
        for at, (low, high) in enumerate(values):
            slopes = np.array(
                [
                    np.maximum(self._gaps([*values[:at], wider, *values[at + 1 :]]) - gaps, 0)
                    for wider in ((low - self._steps[at], high), (low, high + self._steps[at]))
                ]
            )
            slopes += _LEAST_WEIGHT * (slopes.max() or 1.0)
            # Raising both ends together must cost nothing, or there may be no optimum.
            on_low, on_high = slopes / slopes.sum(axis=1, keepdims=True)
            costs.append(Cost.of_ends(predictors[at].basis(self._inputs[at]), on_low, on_high))
        return costs

    def _values(self, predictors: Sequence[Predictor]) -> list[Intervals]:
        return [each(inputs) for each, inputs in zip(predictors, self._inputs, strict=True)]

    def _gaps(self, values: Sequence[Intervals]) -> Floats:
        least, greatest = self._limit_state(values)
        return np.tanh(self._sharpness * greatest) - np.tanh(self._sharpness * least)

    def _limit_state(self, values: Sequence[Intervals]) -> Intervals:
        least, greatest = extremes(self._outer, self._truth, self._boxes, values)
        return least.clip(-_LARGEST, _LARGEST), greatest.clip(-_LARGEST, _LARGEST)


def _regression(reference: Floats, pilot: TrainingSet) -> Floats:
    """The response at the reference boxes, roughly."""
    basis = Basis.over(reference, 1, BasisKind.POLYNOMIAL)
    coefficients = np.linalg.lstsq(basis(pilot.inputs).T, (pilot.low + pilot.high) / 2)[0]
    return coefficients @ basis(reference)
