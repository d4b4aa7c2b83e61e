"""One output of a black box, with the edges at which it jumps or has no value.

Runs are classified first, and each side of a jump is then regressed by itself.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator

from imprel.backends.numerics.geometry import squared_distances
from imprel.backends.surrogates.kriging.censored import Classifier, Classifiers
from imprel.backends.surrogates.kriging.regression import Regression
from imprel.compiler.arrays import Flags, Floats

# A jump leaves this share of the range of the values, or of their misses from a plane, empty.
_GAP = 0.25
# In log probability: what two sides must gain over one, after paying for their labels.
_JUMP_PENALTY = 10.0
# A side that has one value counts as if it were predicted to this share of the jump.
_CONSTANT = 1e-4


class Response:
    def __init__(self, new_regression: Callable[[], Regression], classifiers: Classifiers) -> None:
        self._new, self._classifiers = new_regression, classifiers
        self.sides = [new_regression()]
        # Where it has a value, and where that is on the second side of a jump.
        self.defined: Classifier | None = None
        self.jump: Classifier | None = None
        self._compared_at = 0
        self.count = 0

    @property
    def edges(self) -> list[Classifier]:
        return [each for each in (self.defined, self.jump) if each]

    def update(
        self,
        points: Floats,
        values: Floats,
        tests: Flags,
        effort: int,
        generator: Generator,
    ) -> None:
        """As `Regression.update`, where NaN is a run with no value."""
        known = ~np.isnan(values)
        self.count = int(known.sum())
        self.defined = self._classifiers.of(points, known) if 0 < self.count < len(known) else None
        if not self.count:
            return
        points, values, tests = points[:, known], values[known], tests[known]
        labels = self._labelled(points, values) if self.jump else np.zeros(len(values), dtype=bool)
        for label, side in enumerate(self.sides):
            own = labels == label
            side.update(points[:, own], values[own], tests[own], effort, generator)
        self.jump = self._classifiers.of(points, labels) if self.jump else None
        is_new = not self.jump and _has_two_values(values)
        if is_new or (effort and len(values) >= 1.25 * self._compared_at):
            self._compared_at = len(values)
            self._compare(points, values, generator)

    def _labelled(self, points: Floats, values: Floats) -> Flags:
        """Each new run is on the side whose estimate is nearer to its value."""
        assert self.jump
        fresh = slice(len(self.jump.labels), None)
        first, second = (np.abs(x.mean(points[:, fresh]) - values[fresh]) for x in self.sides)
        return np.append(self.jump.labels, second < first)

    def _compare(self, points: Floats, values: Floats, generator: Generator) -> None:
        """Takes the likeliest of one side, the present two, and two that a gap suggests."""
        none = np.zeros(len(values), dtype=bool)
        values = np.clip(
            values, *np.percentile(values[np.isfinite(values)].tolist() or [0], [0, 100])
        )
        spread = float(np.ptp(values))

        def fitted(own: Flags) -> Regression:
            side = self._new()
            side.update(points[:, own], values[own], none[own], 2, generator)
            return side

        def evidence(option: tuple[list[Regression], Classifier | None]) -> float:
            sides, jump = option
            found = sum(
                x.fit.log_evidence(x.values)
                if x.fit
                else -len(x.values) * np.log(_CONSTANT * spread)
                for x in sides
            )
            return float(found + (jump.fit.log_chance - _JUMP_PENALTY if jump else 0.0))

        if _has_two_values(values):
            labels = values > values.min()
            self.sides, self.jump = (
                [fitted(~labels), fitted(labels)],
                self._classifiers.of(points, labels),
            )
            return
        whole = fitted(~none) if self.jump else self.sides[0]
        if not whole.fit or whole.rounding or whole.fit.process.is_exact:
            self.sides, self.jump = [whole], None
            return
        options: list[tuple[list[Regression], Classifier | None]] = [([whole], None)]
        options += [(self.sides, self.jump)] if self.jump else []
        for labels in _gaps(whole.fit.scaling.coordinates.scale(points), values):
            if not (self.jump and len(set(labels ^ self.jump.labels)) == 1):
                sides = [fitted(~labels), fitted(labels)]
                if evidence((sides, None)) - _JUMP_PENALTY > evidence(options[0]):
                    options.append((sides, self._classifiers.of(points, labels)))
        self.sides, self.jump = max(options, key=evidence)

    def predict(self, points: Floats, shift: int, *, band: bool) -> Floats:
        """Rows of its band, or of its estimate alone. `shift` is as in `Classifier.holds`."""
        found = np.full((3 if band else 1, points.shape[1]), np.nan)
        known = (
            self.defined.holds(points, shift)
            if self.defined
            else np.full(len(found[0]), self.count > 0)
        )
        if not self.jump and known.all():
            return self.sides[0].band(points) if band else self.sides[0].mean(points)[None]
        labels = self.jump.holds(points, shift) if self.jump else 0 * known
        for label, side in enumerate(self.sides):
            if (own := known & (labels == label)).any():
                found[:, own] = (side.band if band else side.mean)(points[:, own])
        return found


def _has_two_values(values: Floats) -> bool:
    """As a flag or a status has. One run off a plateau is not enough to tell."""
    distinct, counts = np.unique(values, return_counts=True)
    return len(distinct) == 2 and (counts.min() > 1 or distinct.tolist() == [0, 1])


def _gaps(scaled: Floats, values: Floats) -> Iterator[Flags]:
    """Labels the runs on either side of a gap in the values, or in their misses from a plane."""
    basis, weights = np.vstack([np.ones(len(values)), scaled]).T, np.ones(len(values))
    for _ in range(20):
        # Least absolute deviations, so that the plane follows one side.
        misses = values - basis @ np.linalg.lstsq(basis * weights[:, None], values * weights)[0]
        weights = (np.abs(misses) + 1e-6 * np.ptp(values)) ** -0.5
    gaps, seen = squared_distances(scaled, scaled), list[Flags]()
    for heights in (values, misses):
        ordered = np.sort(heights)
        steps = np.diff(ordered)[1:-1]
        if len(steps) > len(scaled) + 2 and steps.max() > _GAP * (ordered[-2] - ordered[1]):
            labels = heights > ordered[1 + steps.argmax()]
            # A smooth response has a gap too, if no run has been made in between.
            is_near = gaps[labels][:, ~labels].min() < 1
            if is_near and not any(np.array_equal(labels, each) for each in seen):
                seen.append(labels)
                yield labels
