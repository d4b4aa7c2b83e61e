"""The outcomes of a problem, given its observations."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from imprel.backends.core.boxes import GUIDE, Accuracy, End, Extremes
from imprel.backends.core.budget import Budget
from imprel.backends.core.errors import NothingFits, Shortfall, Stop, gravest
from imprel.backends.core.estimate import Job, Scaled
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.engines.base.outcomes import (
    WEIGHTLESS,
    Beyond,
    Drawn,
    Outcomes,
    Varying,
    Weighed,
    points_of,
    unbounded,
)
from imprel.backends.engines.importance.densities import OnAxes
from imprel.backends.engines.importance.tally import FEW_EFFECTIVE, REPLICATES, WeightTrouble
from imprel.backends.engines.outcomes.weighted_cdf import WeightedCdf
from imprel.backends.engines.posterior.exploration import ROUGH, Region
from imprel.backends.engines.posterior.particles import resampled
from imprel.backends.engines.posterior.proposals import Proposals
from imprel.backends.engines.posterior.weight import weigh
from imprel.backends.numerics.intervals import effective_count
from imprel.backends.numerics.mixture import Mixture
from imprel.backends.numerics.points import RandomPoints
from imprel.backends.structure.ceilings import if_impossible
from imprel.backends.structure.likelihood import PENALTY, Batch, Likelihood, Space
from imprel.compiler.arrays import Flags, Floats, Indices
from imprel.compiler.expressions.operations import Op

# In the log likelihood, and as a share of the quantity's spread.
_TOLERANCE = 2e-3
# The most boxes that are held at once for a distribution.
_MOST_BOXES = 2**21


@dataclass(frozen=True)
class _Boxes:
    """Those of a sample that have some likelihood."""

    batch: Batch
    places: Indices
    # By their greatest likelihood, in units of exp(log_scale).
    weights: Floats
    log_scale: float
    # The logarithms of their greatest and of their least likelihood.
    most: Floats
    least: Floats
    undefined: Flags


class Posterior(Outcomes):
    # Nearby values share a proposal and their random numbers, and so most of their error.
    noise = 0.002

    def __init__(
        self, problem: Problem, points: type[RandomPoints], job: Job, *, adaptive: bool
    ) -> None:
        """Unless `adaptive`, it weighs samples of the prior."""
        super().__init__(problem, points)
        self._adaptive, self._quantity = adaptive, problem.quantity.node
        self._likelihood = Likelihood(problem)
        self._proposals = Proposals(self._likelihood, job.stage("proposals"))
        self._accuracy: Accuracy | None = None
        # After those of the axes, one uniform picks a component, and one sets a threshold.
        self.uniforms = problem.dimension + 2
        self.calls_per_box = self._proposals.space(problem.in_the_middle, job.budget).cost

    @property
    def name(self) -> str:
        return "weighted samples"

    def weight(
        self, instance: Instance, failing: bool, side: Side, job: Job, *, thorough: bool
    ) -> Scaled:
        """As `Engine.weight`."""
        likelihood, space = self._likelihood, self._proposals.space(instance, job.budget)
        margin, end = likelihood.outcome(failing), End(-side.end)
        plain = likelihood.part(likelihood.both(margin, likelihood.possible))
        if thorough and plain.inputs and (none := if_impossible(instance.restricted(plain), side)):
            return Scaled(none)
        region = None
        if self._adaptive:
            is_checked = (
                thorough and job.is_final and (instance.problem.affords_checks or job.plain_runs)
            )
            answer = job if is_checked else None
            region = self._proposals.region(space, margin, end, thorough=thorough, answer=answer)
        return weigh(space, margin, end, region, self.points, job)

    def at(self, instance: Instance, normals: Floats, end: End, budget: Budget) -> Extremes:
        return self._extremes(self._proposals.space(instance, budget).batch(normals), end, GUIDE)

    def body(self, instance: Instance, budget: Budget, *, thorough: bool) -> Mixture | None:
        if not (self._adaptive and instance.dimension):
            return None
        return self._proposal(instance, budget, thorough=thorough)

    def typical(self, instance: Instance, count: int, job: Job) -> Floats:
        body, generator = self._proposal(instance, job.budget), job.stream.generator()
        uniforms = generator.random((self.uniforms, 2 * count))
        points = points_of(body, uniforms, instance.dimension)
        weights = body.weights(points) * self.likelihoods(instance, points, job.budget)
        return points[:, resampled(weights, count, generator)]

    def likelihoods(self, instance: Instance, normals: Floats, budget: Budget) -> Floats:
        batch = self._proposals.space(instance, budget).batch(normals)
        logs = batch.logs(self._likelihood.possible, End.GREATEST, ROUGH).enclosing
        return np.exp(np.minimum(logs - self._region(instance, budget).log_mass, 600))

    def beyond(self, instance: Instance, outward: int, height: float, end: End, job: Job) -> Beyond:
        likelihood, space = self._likelihood, self._proposals.space(instance, job.budget)
        level = outward * height
        below = likelihood.at_most(math.nextafter(level, -math.inf))
        margin = likelihood.above(level) if outward > 0 else below
        found = self._proposals.region(space, margin, End.GREATEST, thorough=True)
        share = math.exp(min(found.log_mass - self._region(instance, job.budget).log_mass, 0))
        if found.mixture is None:
            return Beyond(None, 0.0, share)
        density = OnAxes(found.mixture.guarded(), range(instance.dimension))
        return Beyond(density, share, 0.0)

    def furthest(self, end: End) -> float:
        likelihood = self._likelihood
        fitting = likelihood.part(likelihood.within(self._quantity, likelihood.possible, end))
        return float(unbounded(np.array(fitting.furthest(end))))

    def shortfall(self, instance: Instance, budget: Budget) -> Shortfall | None:
        return self._region(instance, budget).shortfall if self._adaptive else None

    def weighed(
        self, instance: Instance, normals: Floats, weights: Floats, end: End, budget: Budget
    ) -> Weighed:
        boxes = self._boxes(instance, normals, weights, budget)
        accuracy = self._accuracy_for(boxes)
        found = self._extremes(boxes.batch, end, accuracy)
        undefined = boxes.undefined | (found.undefined is not None and found.undefined)
        found = replace(found, undefined=undefined)
        chosen, varying = np.flatnonzero(boxes.least < boxes.most), None
        if chosen.size:
            excess = partial(self._excess, boxes, chosen, found.enclosing[chosen], end, accuracy)
            varying = Varying(
                chosen, excess, bool((boxes.least > -np.inf).any()), accuracy.absolute
            )
        return Weighed(len(weights), boxes.places, boxes.weights, found, boxes.log_scale, varying)

    def _excess(
        self,
        boxes: _Boxes,
        chosen: Indices,
        values: Floats,
        end: End,
        accuracy: Accuracy,
        mean: float,
    ) -> Floats:
        """As `Varying.excess`. The boxes were paid for, so the budget does not end this."""
        likelihood, (top, level) = self._likelihood, self._likelihood.levels
        gap = likelihood.apply(Op.SUBTRACT, self._quantity, level)
        product = likelihood.weighed(gap, top)
        batch = boxes.batch.take(chosen).with_levels([boxes.most[chosen], mean])
        batch = replace(batch, space=Space(likelihood, batch.space.instance, Budget()))
        joint = batch.extremes(product, end, accuracy).enclosing
        # Neither factor can do worse than its own extreme, which also settles undefined outcomes.
        gaps, sure = values - mean, np.exp(boxes.least[chosen] - boxes.most[chosen])
        return end * np.maximum(end * joint, end * np.where(end * gaps < 0, gaps, gaps * sure))

    def quantiles(
        self, instance: Instance, end: End, probabilities: Floats, count: int, job: Job
    ) -> Floats:
        try:
            curve = self._curve(instance, end, count // 2, job, thorough=False)[0]
        except NothingFits:
            return np.full(len(probabilities), np.nan)
        return np.array([curve.value_at(each / (1 - each)) for each in probabilities])

    def cdf(self, instance: Instance, end: End, count: int, job: Job) -> Drawn:
        count = min(count, _MOST_BOXES)
        curve, boxes, drawn, undefined = self._curve(instance, end, count, job, thorough=True)
        few = WeightTrouble.UNEVEN if effective_count(boxes.weights) < FEW_EFFECTIVE else None
        stop = Stop.CALLS if drawn <= count / 2 else None
        return Drawn(
            curve, drawn, undefined, gravest(stop, few, self.shortfall(instance, job.budget))
        )

    def _curve(
        self, instance: Instance, end: End, count: int, job: Job, *, thorough: bool
    ) -> tuple[WeightedCdf, _Boxes, int, float]:
        """With its boxes, how many were drawn, and the share that is undefined.

        Each box draws a threshold under its greatest likelihood, and keeps its part that is above
        that. The box counts against a bound if any part is left, and for it only if all is. On
        average that is generalised Bayes at every value at once.
        """
        likelihood, budget = self._likelihood, job.budget
        body = self.body(instance, budget, thorough=thorough)
        each = 2 ** int(
            math.log2(max(min(count, budget.room / self.calls_per_box) / REPLICATES, 1))
        )
        uniforms = self.points(self.uniforms, REPLICATES, job.stream.generator()).next(each)
        normals = points_of(body, uniforms, instance.dimension)
        weights = body.weights(normals) if body else np.ones(normals.shape[1])
        if not len((boxes := self._boxes(instance, normals, weights, budget)).places):
            raise likelihood.not_found()
        accuracy = self._accuracy_for(boxes)
        found = boxes.batch.extremes(self._quantity, end, accuracy)
        values = found.enclosing + np.zeros(len(boxes.places))
        thresholds = boxes.most + np.log(uniforms[-1, boxes.places])
        whole, margin = boxes.least >= thresholds, likelihood.possible
        if likelihood.log is not None:
            short = likelihood.apply(Op.SUBTRACT, likelihood.levels[0], likelihood.log)
            margin = likelihood.both(margin, short)
        cut = np.flatnonzero(~whole & ~boxes.undefined)
        batch = boxes.batch.take(cut).with_levels([thresholds[cut]])
        inner = batch.extremes(likelihood.within(self._quantity, margin, end), end, accuracy)
        values[cut] = end * np.maximum(end * values[cut], end * inner.enclosing)
        self.witness = self.witness or batch.space.witness
        # The greatest likelihood is known from outside, so a few boxes have nothing left.
        most = np.where(~whole & (end * values > PENALTY / 2), 0.0, boxes.weights)
        curve = WeightedCdf(
            end, unbounded(values), (most * whole, most), boxes.places // each, accuracy.absolute
        )
        undefined = boxes.undefined | (found.undefined is not None and found.undefined)
        return curve, boxes, REPLICATES * each, float(np.average(undefined, weights=boxes.weights))

    def _region(self, instance: Instance, budget: Budget, *, thorough: bool = False) -> Region:
        space, always = self._proposals.space(instance, budget), self._likelihood.always
        return self._proposals.region(space, always, End.GREATEST, thorough=thorough)

    def _proposal(self, instance: Instance, budget: Budget, *, thorough: bool = False) -> Mixture:
        if (mixture := self._region(instance, budget, thorough=thorough).mixture) is None:
            raise self._likelihood.not_found()
        return mixture.guarded()

    def _extremes(self, batch: Batch, end: End, accuracy: Accuracy) -> Extremes:
        found, zeros = batch.extremes(self._quantity, end, accuracy), np.zeros(batch.count)
        self.witness = self.witness or batch.space.witness
        ends = (unbounded(each + zeros) for each in (found.attained, found.enclosing))
        return Extremes(next(ends), next(ends), found.undefined)

    def _boxes(
        self, instance: Instance, normals: Floats, weights: Floats, budget: Budget
    ) -> _Boxes:
        space, possible = self._proposals.space(instance, budget), self._likelihood.possible
        batch = space.batch(normals)
        found = batch.logs(possible, End.GREATEST, _TOLERANCE)
        with np.errstate(divide="ignore"):
            logs = np.log(weights) + found.enclosing
        top = float(logs.max())
        kept = np.flatnonzero(logs > top + math.log(WEIGHTLESS))
        batch, most = batch.take(kept), found.enclosing[kept]
        least = most
        if space.is_wide or found.undefined.any():
            least = np.minimum(batch.logs(possible, End.LEAST, _TOLERANCE).enclosing, most)
        return _Boxes(
            batch, kept, np.exp(logs[kept] - top), top, most, least, found.undefined[kept]
        )

    def _accuracy_for(self, boxes: _Boxes) -> Accuracy:
        """From the spread of the first boxes that it meets."""
        if not (boxes.batch.space.is_wide and len(boxes.places)):
            return Accuracy(1e-9)
        if self._accuracy is None:
            some = boxes.batch.take(resampled(boxes.weights, 64, np.random.default_rng(0)))
            seen = np.concatenate([self._extremes(some, end, GUIDE).attained for end in End])
            seen = seen[np.isfinite(seen)]
            spread = float(np.abs(seen - np.median(seen)).mean()) if len(seen) else 0.0
            self._accuracy = Accuracy(1e-9, _TOLERANCE * spread)
        return self._accuracy
