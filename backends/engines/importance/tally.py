"""Running sums of importance weights, and what they say of a probability and of the proposal."""

from dataclasses import dataclass, field

import numpy as np

from imprel.backends.core.errors import Reason, Shortfall, Unquantified
from imprel.backends.core.estimate import Doubt, Estimate
from imprel.backends.core.result import SampleSize
from imprel.backends.engines.importance.proposal import Integrand
from imprel.backends.numerics.intervals import factor_interval, replicate_mean
from imprel.compiler.arrays import Flags, Floats

# Enough to know the error to within an eighth.
REPLICATES = 32
# Weights can be trusted when they are worth this many equal ones, and none is this share of all.
_LEAST_EFFECTIVE = 200
_HEAVY = 0.05
# Weights that are worth fewer samples than this say little even of their own error.
FEW_EFFECTIVE = 40


class WeightTrouble(Reason):
    TOO_SLOW = "its weights vary too much to reach the precision asked"
    UNEVEN = Unquantified(
        "a few samples carry most of the weight, so the proposal fits the failure set badly"
    )
    ONLY_BY_COUNTING = "only plain sampling found the failures"
    NO_FAILURE = "no failure was found"


@dataclass(frozen=True)
class WeightFigures(SampleSize):
    effective_samples: float
    lines: bool


@dataclass
class Tally:
    """The sums are in units of `scale`, so that their squares do not underflow."""

    scale: float = 0.0
    count: int = 0
    sums: Floats = field(default_factory=lambda: np.zeros(REPLICATES))
    squares: float = 0.0
    heaviest: float = 0.0
    undefined: float = 0.0
    undecided: float = 0.0

    def add(self, terms: Floats) -> None:
        """The terms are as `Proposal.terms` gives them."""
        weights, undefined, undecided = terms
        if (largest := float(weights.max())) > 1e100 * self.scale:
            shrink, self.scale = self.scale / largest, largest
            self.sums, self.heaviest = self.sums * shrink, self.heaviest * shrink
            self.squares *= shrink**2
        scaled = weights / (self.scale or 1.0)
        self.count += len(weights)
        self.sums += scaled.reshape(REPLICATES, -1).sum(axis=1)
        self.squares += float(scaled @ scaled)
        self.heaviest = max(self.heaviest, float(scaled.max()))
        self.undefined += float(undefined.sum())
        self.undecided += float(undecided.sum())

    @property
    def value(self) -> float:
        return self.scale * float(self.sums.sum()) / self.count

    @property
    def effective(self) -> float:
        return float(self.sums.sum()) ** 2 / self.squares if self.squares else 0.0

    @property
    def is_lopsided(self) -> bool:
        return self.heaviest > _HEAVY * self.sums.sum() or self.effective < _LEAST_EFFECTIVE

    def is_too_heavy(self, weights: Floats) -> Flags:
        """Whether points of these weights would be drawn too seldom to be counted on."""
        return weights > _HEAVY * self.value * self.count

    def estimate(self, integrand: Integrand, dimension: int) -> Estimate:
        lines = integrand.on_lines
        doubt = Doubt(self.undefined / self.count, self.undecided / self.count, integrand.witness)
        figures = (WeightFigures(self.count, self.effective, lines),)
        method = f"{self.count:,} {'lines' if lines else 'samples'}"
        if not (value := min(self.value, integrand.ceiling)):
            return Estimate(0.0, (0.0, 1.0), 0.5, method, doubt=doubt, figures=figures)
        total = float(self.sums.sum())
        # With nothing across the lines, every sample is the same line.
        grain = self.heaviest / total if dimension else 0.0
        share = replicate_mean(REPLICATES * self.sums / total, grain, self.effective / 4)
        ci = factor_interval(value, share.margin + integrand.bias, integrand.ceiling)
        return Estimate(
            value, ci, value * share.standard_error, method, None, doubt, figures=figures
        )

    def shortfall(self, cause: Shortfall | None) -> Shortfall | None:
        """Of a run that this cause has ended. Uneven weights hide their own error."""
        return WeightTrouble.UNEVEN if self.is_lopsided else cause
