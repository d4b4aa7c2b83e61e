"""A round of learning whose aim is a mean, or some quantiles and probabilities."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from imprel.backends.core.boxes import End
from imprel.backends.core.problem import Side
from imprel.backends.numerics.pattern_search import Point
from imprel.backends.surrogates.kriging.composition import Composition
from imprel.backends.surrogates.kriging.distribution.curves import Curve, Curves, threshold
from imprel.backends.surrogates.kriging.distribution.statistics import (
    Beyond,
    Mean,
    QuantileAt,
    Statistic,
)
from imprel.backends.surrogates.kriging.enrichment import Candidates
from imprel.backends.surrogates.kriging.progress import FARTHEST_EXPLORED
from imprel.backends.surrogates.kriging.proposal import UnitMixture
from imprel.backends.surrogates.kriging.responses import Sample
from imprel.backends.surrogates.kriging.rounds import Round, Setting, Wanted
from imprel.backends.surrogates.kriging.surrogate import BAND, Misclassification, Surrogate
from imprel.backends.surrogates.kriging.validation import Trial
from imprel.compiler.arrays import Floats

_SIZE = 2048
# In standard deviations: how far out a mean's tails are explored, and the least for the others.
_FOR_A_MEAN, _NEAREST = 5.0, 3.0
# Each has a search over the parameters. Between them, one of their results is nearly extreme.
_MOST_SEARCHED = 5


@dataclass(frozen=True)
class Reading:
    """One statistic at one end: the least that it can be, its estimate, and the most."""

    band: Floats
    # The curves that give the estimate, and the outer end of the band.
    curve: Curve
    outermost: Curve


def read(statistic: Statistic, end: End, curves: Sequence[Curve], weights: Floats) -> Reading:
    table = end * np.array([[statistic.of(row, weights) for row in each.rows] for each in curves])
    chosen = table.argmin(axis=0)
    return Reading(end * table.min(axis=0), curves[chosen[1]], curves[chosen[1 - end]])


class DistributionRound(Round):
    # What the latest assessment found.
    drawing: Curves
    proposal: UnitMixture
    points: dict[End, list[Point]]
    asked: list[Statistic]

    def __init__(
        self, asked: Sequence[Statistic], setting: Setting, samples: dict[str, Sample]
    ) -> None:
        super().__init__(setting, samples)
        self.asked = list(asked)
        self.points = {}

    def curves_on(self, surrogate: Surrogate) -> Curves:
        problem, space = self.setting.problem, self.setting.space
        whole = surrogate.fit.process
        assert isinstance(whole, Composition)
        return Curves(problem, space, surrogate, whole, self.generator("curves"))

    def assess(self) -> Surrogate:
        drawing = self.curves_on(surrogate := self.surrogate())
        at = dict.fromkeys(End, drawing.centre)
        self.asked = [self._on_its_rare_side(each, drawing) for each in self.asked]
        self.proposal = drawing.proposal(self.asked, at)
        self.points = self.search(drawing, _SIZE // 4)
        if drawing.centre:
            at = {end: each[0] for end, each in self.points.items()}
            self.proposal = UnitMixture.blend([self.proposal, drawing.proposal(self.asked, at)])
        self.reassess(surrogate)
        return surrogate

    def search(self, drawing: Curves, size: int) -> dict[End, list[Point]]:
        picks = np.unique(np.linspace(0, len(self.asked) - 1, _MOST_SEARCHED).round().astype(int))
        some = [self.asked[at] for at in picks]
        return {end: drawing.extremes(some, end, self.proposal, size) for end in drawing.ends}

    def _on_its_rare_side(self, statistic: Statistic, drawing: Curves) -> Statistic:
        if not isinstance(statistic, Beyond):
            return statistic
        middle = np.zeros((self.setting.problem.dimension, 1))
        above = statistic.value >= drawing.values(drawing.centre, End.LEAST, middle)[0]
        return Beyond(statistic.value, 1 if above else -1)

    def reassess(self, surrogate: Surrogate) -> dict[Side, float]:
        self.drawing = drawing = self.curves_on(surrogate)
        size = _SIZE if self.setting.problem.dimension else 1
        normals, self._weights = self.proposal.sample(size, self.generator("population"))
        self._readings = []
        for end, points in self.points.items():
            curves = [drawing.curve(each, end, normals) for each in points]
            self._readings += [(x, read(x, end, curves, self._weights)) for x in self.asked]
        return self.excess()

    @cached_property
    def span(self) -> float:
        """Of the quantity over the inputs' usual values."""
        values = self.composition.true_mean(self.composition.points)
        values = values[np.isfinite(values)]
        return float(np.ptp(values) if values.size else 0.0) or self.composition.unit

    def scale_of(self, statistic: Statistic, reading: Reading, weights: Floats) -> float:
        """What its precision is a share of."""
        values = reading.curve.rows[1]
        finite = np.isfinite(values) | isinstance(statistic, Beyond)
        own = statistic.scale(values[finite], weights[finite]) if finite.any() else 0.0
        if isinstance(statistic, Beyond):
            return own
        if not self.setting.problem.dimension:
            return self.span
        # A quantile may lie on a plateau, where the values have no spread of their own.
        return max(own, self.span * (1e-3 if isinstance(statistic, QuantileAt) else 1e-12))

    def _allowed(self, statistic: Statistic, reading: Reading) -> float:
        """The half-width of band that was asked for."""
        return BAND * self.setting.precision * self.scale_of(statistic, reading, self._weights)

    def _excess(self, statistic: Statistic, reading: Reading) -> float:
        return float(np.ptp(reading.band)) / (2 * self._allowed(statistic, reading))

    def excess(self) -> dict[Side, float]:
        worst = max(self._excess(*each) for each in self._readings)
        return dict.fromkeys(Side, worst)

    def is_rough(self) -> bool:
        return True

    def ends_that_count(self) -> list[End]:
        return list(End)

    def _radius(self) -> float:
        chances = [special.ndtr(-_FOR_A_MEAN)] * any(isinstance(x, Mean) for x in self.asked)
        for statistic, reading in self._readings:
            if isinstance(statistic, QuantileAt):
                chances.append(min(statistic.probability, 1 - statistic.probability))
            elif isinstance(statistic, Beyond):
                chances.append(abs(reading.band[1]))
        # In whole steps, so that the same points come in every round.
        radius = np.ceil(0.2 - special.ndtri(min(chances)))
        return float(np.clip(radius, _NEAREST, FARTHEST_EXPLORED))

    def checks(self, surrogate: Surrogate) -> Iterator[Wanted]:
        yield self.probes(self._radius())

    def trial(self, surrogate: Surrogate, failed: int) -> Trial:
        """Runs as the model draws them, in the tails that count, and at far corners."""
        setting, (near, far) = self.setting, self.trial_sizes(failed)
        placement, generator = setting.placement, setting.generator(f"trial {failed}")
        normals = generator.standard_normal((setting.problem.dimension, near))
        normals[:, ::2] *= self._radius() / np.maximum(np.linalg.norm(normals[:, ::2], axis=0), 2)
        corners = placement.suspects(self._radius(), generator)[:, :far]
        points = placement.allowed(np.hstack([placement.inputs_at(normals, generator), corners]))
        spread = self.scale_of(QuantileAt(0.5), self._readings[0][1], self._weights)
        tolerance = 2 * BAND * setting.precision * spread / self.composition.unit
        return Trial(points, near, {}, {}, tolerance)

    def enrichment(self, surrogate: Surrogate, count: int) -> Wanted:
        doubts, weights = [], self._weights
        for statistic, reading in self._readings:
            low, mean, high = reading.outermost.rows
            masses = high - low
            if not isinstance(statistic, Mean):
                height = threshold(statistic, 0, mean, weights)
                reach = np.maximum(np.where(mean > height, mean - low, high - mean), 1e-300)
                # A doubt that cannot move a quantile by much needs no run.
                harmless = 0 if isinstance(statistic, Beyond) else self._allowed(statistic, reading)
                gaps = np.minimum(np.abs(mean - height) + harmless / 2, 10 * reach)
                masses = special.ndtr(-BAND * gaps / reach)
            excess = min(self._excess(statistic, reading), 4.0)
            share = excess**2 / max(float(weights @ masses), 1e-300)
            doubts.append((Misclassification(reading.outermost.points, masses), share * weights))
        candidates = Candidates(doubts, count, self.generator("candidates"))
        picks = candidates.by_variance_reduction(surrogate, count, of_signs=False)
        return Wanted(self.setting.placement.coordinates.restore(picks), reach=1e-3)
