"""The event of failure as an integrand: on all of standard normal space, or along lines."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from imprel.backends.core.event import Event
from imprel.backends.engines.importance.line_sampling import crossings, falling_direction
from imprel.backends.engines.importance.proposal import Integrand
from imprel.backends.numerics.geometry import reflect
from imprel.compiler.arrays import Floats

# How closely a line's crossing is bracketed, in standard deviations.
_CROSSING_TOLERANCE = 5e-5


@dataclass(frozen=True)
class SamplingSpace:
    """What is sampled: all of standard normal space, or what lies across the lines, if any."""

    direction: Floats | None = None
    # About where the lines cross the failure surface.
    distance: float = 0.0

    @classmethod
    def around(cls, event: Event, failures: Floats) -> "SamplingSpace":
        direction = falling_direction(event.instance, failures)
        if direction is None:
            return cls()
        return cls(direction, float(np.median(direction @ failures)))

    def project(self, points: Floats) -> Floats:
        return points if self.direction is None else reflect(self.direction, points)[1:]

    def embed(self, points: Floats, along: float = 0.0) -> Floats:
        """The points themselves, or those at a distance along their lines."""
        if self.direction is None:
            return points
        return reflect(self.direction, np.vstack([np.full(points.shape[1], along), points]))


WHOLE = SamplingSpace()


class Failures(Integrand):
    """The probability of failure given each point of a sampling space."""

    def __init__(self, event: Event, space: SamplingSpace = WHOLE) -> None:
        super().__init__(event.instance, event.instance.calls_per_box)
        self.event, self.space, self.on_lines = event, space, space.direction is not None
        if self.on_lines:
            self.bias = _CROSSING_TOLERANCE * (abs(space.distance) + 2)

    @property
    def witness(self) -> tuple[float, ...] | None:
        return self.event.witness

    def at(self, points: Floats) -> Floats:
        event, space = self.event, self.space
        if space.direction is None:
            judged = event.judge(points, sign_only=True)
            chances = (judged.margins <= 0).astype(float)
        else:
            origins, guesses = space.embed(points), np.full(points.shape[1], space.distance)
            found, judged = crossings(event, origins, space.direction, guesses, _CROSSING_TOLERANCE)
            chances = np.where(found < 37, special.ndtr(-found), 0.0)
        return np.array([chances, judged.undefined, judged.undecided], dtype=float)
