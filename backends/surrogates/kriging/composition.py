"""The limit state as its own formula around the surrogates of its calls, so its logic is exact."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from imprel.backends.ranges.circuit import Circuit, ExternCall
from imprel.backends.surrogates.kriging.coordinates import Coordinates
from imprel.backends.surrogates.kriging.responses import Response
from imprel.backends.surrogates.kriging.surrogate import BAND
from imprel.compiler.arrays import Floats, Intervals
from imprel.compiler.expressions.enclosure import Program, point

# In standard deviations: small beside any length scale, and large beside rounding.
_STEP = 1e-4
# The formula has no length scale to tell, so a side wider than a quarter of this is scanned.
_LONGEST = 4.0
# Scaled values stay within these, so that their ratios and squares are finite.
_LARGEST, _LEAST_DEVIATION = 1e9, 1e-9
# Beyond the margin of a crash classifier.
_CERTAIN = 10.0


@dataclass(frozen=True)
class Composition:
    """A surface over the problem's inputs, in scaled coordinates."""

    circuit: Circuit
    # By the slot of each call.
    responses: Mapping[int, Response]
    coordinates: Coordinates
    # Where the limit state is thought to be least or greatest, as starts for searches.
    points: Floats
    # What the limit state is divided by.
    unit: float = 1.0
    with_noise: bool = False
    has_kinks = True

    @cached_property
    def _formula(self) -> Program:
        return Program(self.circuit.graph.nodes, self.circuit.slots, [self.circuit.root])

    @cached_property
    def lengths(self) -> Floats:
        fits = (each.fit for each in self.responses.values() if each.fit)
        least = min((float(each.process.lengths.min()) for each in fits), default=_LONGEST)
        return np.full((self.circuit.input_count, 1), min(least, _LONGEST))

    def slots(self, points: Floats) -> list[Floats]:
        values = list(self.coordinates.restore(points))
        for slot, call in self.circuit.calls.items():
            values.append(_where_defined(self.responses[slot].mean, call, values))
        return values

    def true_mean(self, points: Floats) -> Floats:
        """In the limit state's own unit, and NaN where its formula is undefined."""
        return np.broadcast_to(self._formula.evaluate(self.slots(points))[0], points.shape[1:])

    def _scaled(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.clip(values / self.unit, -_LARGEST, _LARGEST)

    def mean(self, points: Floats) -> Floats:
        return np.nan_to_num(self._scaled(self.true_mean(points)))

    def gradient(self, points: Floats) -> Floats:
        return _slopes(self.mean, points)

    def _bands(self, points: Floats) -> tuple[list[Floats], list[Intervals]]:
        """Each slot's estimate and its band. A call inherits the doubt in its arguments."""
        values = list(self.coordinates.restore(points))
        sides = [point(each) for each in values]
        for slot, call in self.circuit.calls.items():
            response = self.responses[slot]
            low, mean, high = _where_defined(
                lambda rows, own=response: own.band(rows, self.with_noise), call, values
            )
            for inner in call.reads.intersection(self.circuit.calls):
                ends = ([*values[:inner], end, *values[inner + 1 :]] for end in sides[inner])
                moves = [_where_defined(response.mean, call, each) - mean for each in ends]
                low, high = (
                    low + np.minimum(np.min(moves, 0), 0),
                    high + np.maximum(np.max(moves, 0), 0),
                )
            values.append(mean)
            sides.append((low, high))
        return values, sides

    def band(self, points: Floats) -> Floats:
        """Three rows in its own unit: the least that it may be, its estimate, and the most."""
        values, sides = self._bands(points)
        mean = np.nan_to_num(self._formula.evaluate(values)[0], posinf=0.0, neginf=0.0)
        low, high = self._formula.enclose(sides)[0]
        reach = _LARGEST * self.unit
        rows = np.broadcast_arrays(np.fmin(low, mean), mean, np.fmax(high, mean), points[0])[:3]
        return np.asarray(np.clip(rows, mean - reach, mean + reach))

    def _predicted(self, values: list[Floats], sides: list[Intervals]) -> Floats:
        found = (self._formula.evaluate(values)[0], *self._formula.enclose(sides)[0])
        mean, low, high = (self._scaled(np.broadcast_to(each, values[0].shape)) for each in found)
        reach = np.where(mean > 0, mean - low, high - mean)
        # Where the formula may be undefined, its sign is in doubt.
        reach = np.where(np.isnan(reach), BAND * np.fmax(np.abs(mean), 1), reach)
        return np.array([np.nan_to_num(mean), np.maximum(reach / BAND, _LEAST_DEVIATION)])

    def predict(self, points: Floats) -> Floats:
        """The mean, and the deviation that gives the right chance of the other sign."""
        return self._predicted(*self._bands(points))

    def visibility(self, points: Floats) -> Floats:
        return np.ones(points.shape[1])

    def lookouts(self, points: Floats) -> Floats:
        return points[:, :0]

    def covariance(self, points: Floats) -> Floats:
        """Each call has the share of the deviation that it would cause alone."""
        values, sides = self._bands(points)
        exact, shares = [point(each) for each in values], []
        for slot in self.circuit.calls:
            alone = [*exact[:slot], sides[slot], *exact[slot + 1 :]]
            shares.append(self._predicted(values, alone)[1])
        weights = shares / np.linalg.norm(shares, axis=0) * self._predicted(values, sides)[1]
        covariance = np.zeros((points.shape[1], points.shape[1]))
        for (slot, call), weight in zip(self.circuit.calls.items(), weights, strict=True):
            rows = np.nan_to_num(call.rows(values, points.shape[1]), posinf=0.0, neginf=0.0)
            covariance += np.outer(weight, weight) * self.responses[slot].correlation(rows.T)
        return covariance

    def scaled_to(self, points: Floats) -> "Composition":
        """With values of about unit size at these points."""
        values = self.true_mean(points)
        values = values[np.isfinite(values)]
        spread = np.ptp(np.quantile(values, [0.15, 0.85])) / 2 if values.size else 0.0
        # Most of the points may lie on a plateau.
        spread = max(spread, 1e-4 * np.ptp(values)) if values.size else 0.0
        return replace(self, unit=float(spread or np.abs(values).max(initial=0.0) or 1.0))


@dataclass(frozen=True)
class ComposedCrashes:
    """Negative where a call crashes, or where the formula is undefined."""

    whole: Composition
    has_kinks = False

    @property
    def points(self) -> Floats:
        return self.whole.points

    @property
    def lengths(self) -> Floats:
        return np.ones_like(self.whole.lengths)

    def predict(self, points: Floats) -> Floats:
        values, count = self.whole.slots(points), points.shape[1]
        undefined = np.isnan(self.whole.true_mean(points))
        found = np.array([np.where(undefined, -_CERTAIN, _CERTAIN), np.full(count, 1e-3)])
        for slot, call in self.whole.circuit.calls.items():
            response = self.whole.responses[slot]
            if response.crashes:
                rows = np.nan_to_num(call.rows(values, count), posinf=0.0, neginf=0.0)
                own = response.crashes.predict(response.sample.coordinates.scale(rows.T))
                found = np.where(own[0] / own[1] < found[0] / found[1], own, found)
        return found

    def mean(self, points: Floats) -> Floats:
        return np.asarray(self.predict(points)[0])

    def gradient(self, points: Floats) -> Floats:
        return _slopes(self.mean, points)


def _where_defined(
    function: Callable[..., Floats], call: ExternCall, slots: list[Floats]
) -> Floats:
    """No run is made with an argument that is NaN or infinite, so there is no value there."""
    rows = call.rows(slots, len(slots[0]))
    usable = np.asarray(np.isfinite(rows).all(axis=1))
    return np.where(usable, function(np.where(usable[:, None], rows, 1.0).T), np.nan)


def _slopes(function: Callable[[Floats], Floats], points: Floats) -> Floats:
    here, steps = function(points), _STEP * np.eye(len(points))
    return np.array([(function(points + step[:, None]) - here) / _STEP for step in steps])
