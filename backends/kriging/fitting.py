"""Chooses the scales of the inputs and of the response on which the runs look most regular."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.kriging.coordinates import Coordinates
from imprel.backends.kriging.process import Process
from imprel.compiler.arrays import Floats

_FRESH_STEPS = 40
_WARM_STEPS = 12
# The forms are compared again whenever the design has grown by this factor.
_GROWTH = 1.4
# What a change of scale must gain, in log probability.
_HANDICAP = 2.0


@dataclass(frozen=True)
class Form:
    coordinates: Coordinates
    # The response is divided by this, so its sign is kept.
    unit: float
    # Whether large responses are then compressed, by the inverse hyperbolic sine.
    compressed: bool

    def response(self, values: Floats) -> Floats:
        return np.arcsinh(values / self.unit) if self.compressed else values / self.unit

    def log_weight(self, values: Floats) -> float:
        """Makes the likelihoods of different forms comparable: a Jacobian, and a prior."""
        stretch = np.hypot(self.unit, values * self.compressed)
        changes = self.compressed + bool(self.coordinates.logarithmic.any())
        return -float(np.log(stretch).sum()) - _HANDICAP * changes


@dataclass(frozen=True)
class Fit:
    form: Form
    process: Process
    # How many runs there were when the form was chosen.
    chosen_at: int

    def including(self, points: Floats, values: Floats, steps: int = 0) -> "Fit":
        """The same form on these runs, with hyperparameters moved by at most `steps` steps."""
        form, theta = self.form, self.process.kernel.theta
        process = Process(form.coordinates.scale(points), form.response(values), theta, steps)
        return replace(self, process=process)


def fit(choices: Sequence[Coordinates], points: Floats, values: Floats, last: Fit | None) -> Fit:
    count = len(values)
    fits = [last.including(points, values, _WARM_STEPS)] if last else []
    if last and count < _GROWTH * last.chosen_at and count > 16:
        return fits[0]
    sizes = np.abs(values[values != 0]) if values.any() else np.ones(1)
    # Runs gather where the response is zero, so the earliest ones tell its usual size.
    usual = float(np.median(sizes[: 2 * len(points) + 4]))
    spread = float(np.std(values / sizes.max()) * sizes.max())
    for coordinates in choices:
        for form in (
            Form(coordinates, max(spread, usual / 10), compressed=False),
            Form(coordinates, usual, compressed=True),
        ):
            process = Process(coordinates.scale(points), form.response(values), None, _FRESH_STEPS)
            fits.append(Fit(form, process, count))
    best = max(fits, key=lambda each: each.process.log_posterior + each.form.log_weight(values))
    return replace(best, chosen_at=count)
