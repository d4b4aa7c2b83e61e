"""A bound's final estimate, on fresh samples, with the surrogate's uncertainty in its interval."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator

from imprel.backends.core.budget import Deadline
from imprel.backends.core.problem import Side
from imprel.backends.numerics.intervals import replicate_mean, student_95
from imprel.backends.numerics.points import ShiftedSobol
from imprel.backends.surrogates.kriging.bound_tracker import BoundTracker, probabilities_of
from imprel.backends.surrogates.kriging.proposal import drawn
from imprel.backends.surrogates.kriging.surrogate import LIKELY, POSSIBLE, SURE, Surrogate
from imprel.compiler.arrays import Ends, Floats

# Enough replicates to know the error to an eighth, in rounds of a size that Sobol' points balance.
_REPLICATES, _STEP = 32, 512
# At the default precision, the sampling error is by then small beside the surrogate's band.
_MOST_SAMPLES = 2**17


@dataclass(frozen=True)
class BandEstimate:
    """The probabilities of sure, likely and possible failure, with their sampling errors."""

    probabilities: Floats
    errors: Floats
    undefined: float = 0.0
    samples: int = 0
    # Whether the truth may well be at an end of the band, rather than scattered about the value.
    one_sided: bool = False

    @property
    def value(self) -> float:
        return float(self.probabilities[LIKELY])

    @property
    def interval(self) -> Ends:
        """The surrogate's band and the sampling error are independent, so they add as squares."""
        band = np.abs(self.probabilities - self.value)
        margins = student_95(_REPLICATES - 1) * self.errors
        if self.one_sided:
            # The band then leaves no room to spare, so the sampling error is doubled.
            low, high = self.probabilities - 2 * margins, self.probabilities + 2 * margins
            return max(float(low.min()), 0), min(float(high.max()), 1)
        # The band's ends share samples with the value, so their errors cancel if it is narrow.
        shares = band / np.maximum(np.maximum(self.probabilities, self.value), 1e-300)
        reach = np.hypot(band + shares * margins, margins[LIKELY])
        return max(self.value - float(reach[SURE]), 0), min(self.value + float(reach[POSSIBLE]), 1)


def _samples_wanted(first: BandEstimate, target: float) -> float:
    enough = max(target * first.value, float(np.ptp(first.probabilities)) / 30, 1e-300)
    most = _MOST_SAMPLES * max(1, min(0.005 / target, 8))
    return min(first.samples * max(float(first.errors[LIKELY]) / enough, 1) ** 2, most)


def measure(
    bound: BoundTracker, surrogate: Surrogate, target: float, until: Deadline, generator: Generator
) -> BandEstimate:
    """Sample until the error is within `target`, or small beside the surrogate's band."""
    if not bound.problem.dimension:
        bound.classify_population(surrogate, 0, generator)
        crashes = bound.population.undefined is not None and bound.population.undefined.any()
        return BandEstimate(bound.probabilities, np.zeros(3), float(crashes), 1)
    sequence = ShiftedSobol(bound.problem.dimension + 1, _REPLICATES, generator)
    instance, draw = bound.instance(), bound.proposal.draw
    may_sharpen = bool(bound.proposal.shares.size)
    rounds, undefined, wanted = [], 0.0, 0.0
    while True:
        normals, ratios = draw(sequence.next(_STEP))
        classified = surrogate.classify(instance, bound.side, normals, generator)
        margins = np.split(classified.margins, _REPLICATES, axis=1)
        rounds.append(list(map(probabilities_of, margins, np.split(ratios / _STEP, _REPLICATES))))
        if classified.undefined is not None:
            undefined += float(ratios @ classified.undefined)
        replicates, samples = np.mean(rounds, axis=0), len(rounds) * len(ratios)
        errors = np.array([replicate_mean(each).standard_error for each in replicates.T])
        means, share = replicates.mean(axis=0), min(undefined / samples, 1)
        found = BandEstimate(means, errors, share, samples, surrogate.uncertain_edge)
        # The size is fixed once: stopping when the error looks small would make it look too small.
        wanted = wanted or _samples_wanted(found, target)
        if samples >= wanted or until.passed:
            return found
        if may_sharpen and wanted >= _MOST_SAMPLES:
            sharp = bound.proposal.sharpened(bound.margins(surrogate, bound.point), generator)
            draw, rounds, undefined, wanted = partial(drawn, sharp), [], 0.0, 0.0
        may_sharpen = False


def estimate(
    bound: BoundTracker, surrogate: Surrogate, target: float, until: Deadline, generator: Generator
) -> tuple[BandEstimate, Ends]:
    """The bound and its interval, which also covers the parameters where the band is widest."""
    widest, before = None, bound.point
    if bound.space.free and not until.passed:
        widest = measure(bound, surrogate, target, until, generator)
        bound.optimise(surrogate, generator)
    found = widest
    if found is None or bound.point != before:
        found = measure(bound, surrogate, target, until, generator)
    low, high = found.interval
    # A search on a sample stops a little short of an extreme that lies inside the cube.
    slack = 1 + 2 * target * sum(0 < each < 1 for each in bound.point) ** 0.5
    if widest is not None and bound.side is Side.UPPER:
        high = min(slack * max(high, widest.interval[1]), 1.0)
    elif widest is not None:
        low = min(low, widest.interval[0]) / slack
    return found, (low, high)
