"""Spends the runs that are left on a large test, whose misses the surrogate then learns from.

This is the correction of metamodel importance sampling (Dubourg, Sudret and Deheeger, 2013).
"""

import math
from typing import NamedTuple

import numpy as np

from imprel.backends.core.problem import Side
from imprel.backends.surrogates.kriging.campaign import Purpose
from imprel.backends.surrogates.kriging.learner import Learner
from imprel.backends.surrogates.kriging.trackers import ValueTracker
from imprel.compiler.arrays import Floats

# Of the runs that surprise it, the surrogate takes this many. More would only repeat them.
_MOST_LEARNT = 24
# Fewer runs for each bound than this add nothing to the learner's own test.
_LEAST = 8
# Fewer misses than this measure nothing, and those within the band are in the interval already.
_ENOUGH_MISSES = 10


class _Sample(NamedTuple):
    points: Floats
    weights: Floats
    values: Floats


class Correction:
    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        self._samples: dict[Side, list[_Sample]] = {side: [] for side in Side}

    def draw(self, runs: float) -> bool:
        """From the importance density and the inputs' own law. False if no run surprised it."""
        learner, surface = self._learner, self._learner.surface
        trackers = learner.counting(learner.trackers) or learner.trackers[-1:]
        calls = len({call.first for call in surface.circuit.calls.values()})
        count, is_surprised = int(runs / calls / len(trackers)), False
        for tracker in trackers if count >= _LEAST else ():
            generator = learner.random(f"correction {tracker.side.value} {learner.campaign.runs}")
            normals, weights = tracker.proposal.sample(count, generator, plain=0.5)
            points = tracker.classify(tracker.instance(), normals)[1]
            band = learner.checks.expected(points)
            values = surface.value(learner.campaign.ask(surface, points, Purpose.CORRECTION))
            self._samples[tracker.side].append(_Sample(points, weights, values))
            missed = np.flatnonzero(learner.checks.surprises(band, values, True))
            chosen = missed[np.argsort(-weights[missed], kind="stable")[:_MOST_LEARNT]]
            learner.campaign.ask(surface, points[:, chosen], Purpose.RECALL)
            is_surprised |= bool(chosen.size)
        return is_surprised

    def of(self, side: Side) -> tuple[float, float]:
        """What the runs that it still misclassifies add to a probability, and the error of that."""
        learner = self._learner
        samples = self._samples[Side.UPPER if learner.is_one_bound(learner.trackers) else side]
        if not samples or isinstance(learner.trackers[0], ValueTracker):
            return 0.0, 0.0
        points, weights, values = map(np.hstack, zip(*samples, strict=True))
        fails = np.where(np.isnan(values), side is Side.UPPER, values <= 0)
        thought = side.end * learner.surface.mean(points, side.end) <= 0
        terms = weights / len(samples) * (1.0 * fails - thought)
        if np.count_nonzero(terms) < _ENOUGH_MISSES:
            most, _, least = learner.checks.expected(points)
            terms *= (least > 0) | (most <= 0)
        return float(terms.sum()), math.sqrt(terms @ terms)
