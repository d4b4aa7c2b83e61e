"""The mean over boxes of an extreme of the likelihood times an indicator, by weighted samples."""

import math
from dataclasses import replace

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Reason, Shortfall, Stop, Unquantified, gravest
from imprel.backends.core.estimate import Doubt, Estimate, Job, Scaled
from imprel.backends.engines.posterior.clusters import guarded
from imprel.backends.engines.posterior.exploration import Region
from imprel.backends.engines.posterior.proposals import draw
from imprel.backends.numerics.intervals import TAIL, replicate_mean
from imprel.backends.numerics.mixture import Mixture
from imprel.backends.numerics.points import RandomPoints
from imprel.backends.structure.likelihood import Space
from imprel.compiler.arrays import Flags, Floats
from imprel.compiler.expressions.graph import NodeId

REPLICATES = 16
# The first sample, of a formula and of a black box. Fewer could meet the precision by chance,
# before any heavy weight is seen.
_FIRST, FEWEST = 8192, 512
_MOST = 2**23
# Weights that are worth fewer samples than this say little of their own error.
LEAST_EFFECTIVE = 40
# A proposal is refitted at this size, if its samples are then still far from the precision.
_REFIT_AT = 2**16


class Weights(Reason):
    FEW = Unquantified("a few samples carry nearly all the weight")
    UNEVEN = "the weights of its samples are too uneven to reach the precision"


class _Sums:
    def __init__(self) -> None:
        self.scale, self.count = -math.inf, 0
        self.replicates = np.zeros(REPLICATES)
        # Of the weights: their squares, what the ranges leave open, and what is undefined.
        self.squares = self.open = self.undefined = 0.0

    def add(self, logs: Floats, inner: Floats, undefined: Flags) -> None:
        self.count += len(logs)
        if (top := max(logs.max(), inner.max(), self.scale)) == -math.inf:
            return
        shrink, self.scale = math.exp(self.scale - top), float(top)
        weights = np.exp(logs - top)
        self.replicates = shrink * self.replicates + weights.reshape(REPLICATES, -1).sum(axis=1)
        self.squares = shrink**2 * self.squares + float(weights @ weights)
        self.open = shrink * self.open + float(np.abs(weights - np.exp(inner - top)).sum())
        self.undefined = shrink * self.undefined + float(weights @ undefined)

    def scaled(
        self,
        end: End,
        method: str,
        shortfall: Shortfall | None,
        witness: tuple[float, ...] | None = None,
    ) -> Scaled:
        total, count = float(self.replicates.sum()), max(self.count, 1)
        effective = total**2 / self.squares if total and self.squares else 0.0
        found = replicate_mean(self.replicates * REPLICATES / count, 1 / count, effective / 2)
        inward = self.open / count
        low = found.value - found.margin - inward * (end is End.GREATEST)
        high = found.value + found.margin + inward * (end is End.LEAST)
        if effective < LEAST_EFFECTIVE:
            shortfall = Weights.FEW
        error = found.standard_error + inward / 4
        doubt = Doubt(self.undefined / count, 0.0, witness)
        estimate = Estimate(found.value, (max(low, 0.0), high), error, method, shortfall, doubt)
        return Scaled(estimate, self.scale if total or self.open else 0.0)


def integral(
    space: Space,
    margin: NodeId,
    end: End,
    region: Region | None,
    points: type[RandomPoints],
    job: Job,
) -> Scaled:
    """With no region it weighs the prior. It raises OutOfBudgetError only if it has no sample."""
    is_prior = region is None
    if region is None:
        origin = np.zeros((space.dimension, 1))
        region = Region(Mixture.at(origin, np.ones(1)), 0.0, origin)
    if region.mixture is None:
        return Scaled(
            Estimate(0.0, (0.0, 1.0), 1.0, "particles, which found none"), region.log_mass
        )
    likelihood, settings = space.likelihood, job.settings
    event, mixture = likelihood.both(margin, likelihood.possible), region.mixture
    method = f"{points.name} points" if is_prior else "importance sampling"
    tolerance, may_refit = min(settings.target or 0.01, 0.1) / 2, not is_prior
    first = _FIRST if space.instance.problem.affords_checks else FEWEST
    sums = _Sums()
    shortfall: Shortfall | None = None
    sequence = points(space.dimension + 1, REPLICATES, job.stream.generator())
    while True:
        room = min((settings.samples or _MOST) - sums.count, job.budget.room / space.cost)
        size = min(max(first, sums.count // 2), 4 * space.instance.chunk, room) // REPLICATES
        try:
            if size < 1 and (sums.count or job.budget.room < REPLICATES):
                raise OutOfBudgetError(Stop.SAMPLES if job.budget.room > FEWEST else Stop.CALLS)
            proposal = mixture if is_prior else guarded(mixture)
            normals, logs = draw(proposal, sequence.next(2 ** int(math.log2(max(size, 1)))))
            found = space.batch(normals).logs(event, end, tolerance)
        except OutOfBudgetError as error:
            if not sums.count:
                raise
            ran_out = error.cause is Stop.SAMPLES
            shortfall = Weights.UNEVEN if ran_out and not settings.samples else error.cause
            shortfall = None if ran_out and not settings.target else shortfall
            break
        sums.add(logs + found.enclosing, logs + found.attained, found.undefined)
        estimate = sums.scaled(end, method, None).estimate
        if estimate.meets(settings.target) and not estimate.shortfall:
            break
        hopeless = settings.target and not estimate.meets(4 * settings.target)
        if may_refit and hopeless and sums.count >= _REFIT_AT and estimate.value:
            weights = np.exp(logs + found.enclosing - sums.scale)
            if weights.any():
                mixture = Mixture.blend(
                    (mixture, 0.3), (mixture.refit(normals, weights, True), 0.7)
                )
                sums, may_refit = _Sums(), False
    shortfall = gravest(shortfall, region.shortfall)
    result = sums.scaled(end, f"{method}, {sums.count:,} samples", shortfall, space.witness)
    if not result.estimate.value and not sums.open:
        # Of a count from the prior, the rule of three tells this much.
        seen = is_prior and space.highest > -math.inf
        ci = 0.0, -math.log(TAIL) / sums.count
        unseen = replace(result.estimate, ci=ci, shortfall=shortfall)
        return Scaled(unseen, space.highest if seen else region.log_mass + math.log(sums.count))
    return result
