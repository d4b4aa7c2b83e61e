"""Bounds on a mean, given observations.

The lower bound is the root m of the mean over boxes of the least value of L*(quantity - m), which
is generalised Bayes. For boxes that are points, that is the weighted mean.
"""

import math
from dataclasses import replace

import numpy as np

from imprel.backends.core import caveats
from imprel.backends.core.boxes import End
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Reason, Shortfall, Stop, Unquantified, gravest
from imprel.backends.core.estimate import Doubt, Estimate, Job
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.parameters import describe_search
from imprel.backends.core.problem import ParameterValues, Problem, Side
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.landscapes.extremes import Optimum
from imprel.backends.engines.posterior.integral import FEWEST, LEAST_EFFECTIVE, Weights
from imprel.backends.numerics.intervals import effective_count, replicate_mean
from imprel.backends.questions.conditioned import plausibility
from imprel.backends.questions.conditioned.probability import Method, Ratios
from imprel.backends.questions.conditioned.samples import Posterior, Rung, Sample
from imprel.backends.questions.conditioned.search import SEARCH_SAMPLES, Resampled, cube_of, optimum
from imprel.backends.questions.values import unbounded
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.operations import Op

_FIRST, _MOST = 2**14, 2**20
# Tails are followed to this probability.
_DEEPEST = 1e-13
# A tail that moves the mean by less than this share of its scale is left out of the proposal.
_SLIGHT = 1e-4
_MOST_STEPS = 30


class _Tail(Reason):
    HEAVY = Unquantified("outcomes too rare to be sampled may move it without limit")


def _root(posterior: Posterior, sample: Sample, end: End) -> Estimate:
    likelihood, quantity = posterior.likelihood, posterior.problem.quantity.node
    found = sample.batch.extremes(quantity, end, sample.accuracy)
    values, method = unbounded(found.enclosing), f"{sample.drawn:,} weighted samples"
    undefined = sample.undefined if found.undefined is None else sample.undefined | found.undefined
    doubt, sure = Doubt(float(sample.weights @ undefined)), np.exp(sample.least - sample.most)
    if not (np.isfinite(values).all() and sure.any()):
        # The likelihood may then all be put on the furthest outcome that fits the observations.
        part = likelihood.part(likelihood.within(quantity, likelihood.possible, end))
        far = float(unbounded(np.array(part.furthest(end))))
        inner = (
            end * float((end * unbounded(found.attained)).min()) if sure.any() else -end * np.inf
        )
        ci = (far, far) if math.isinf(far) or not math.isfinite(inner) else sorted((far, inner))
        return Estimate(far, (ci[0], ci[1]), 0.0, "the furthest value that fits", doubt=doubt)
    same = np.flatnonzero(sure == 1)
    loose = sample.batch.take(other := np.flatnonzero(sure < 1))
    top, level = likelihood.levels
    factor = likelihood.select(likelihood.possible, 1, 0)
    if likelihood.log is not None:
        relative = likelihood.apply(Op.SUBTRACT, likelihood.log, top)
        capped = likelihood.apply(Op.MIN, relative, likelihood.constant(0))
        factor = likelihood.apply(Op.MULTIPLY, factor, likelihood.apply(Op.EXP, capped))
    product = likelihood.apply(Op.MULTIPLY, factor, likelihood.apply(Op.SUBTRACT, quantity, level))

    def terms(mean: float) -> Floats:
        each = np.zeros(len(values))
        each[same] = values[same] - mean
        batch = loose.with_levels([sample.most[other], mean])
        joint = batch.extremes(product, end, sample.accuracy).enclosing
        # Neither factor can do worse than its own extreme, which also settles undefined outcomes.
        gaps = values[other] - mean
        apart = np.where(end * gaps < 0, gaps, gaps * sure[other])
        each[other] = end * np.maximum(end * joint, end * apart)
        return each

    mean, slope = float(sample.weights @ values), 1.0
    current = terms(mean)
    for _ in range(_MOST_STEPS if len(other) else 0):
        excess = float(sample.weights @ current)
        if abs(step := excess / slope) <= (sample.accuracy.absolute or 1e-9 * abs(mean)) / 2:
            break
        mean, current = mean + step, terms(mean + step)
        slope = min(max((excess - float(sample.weights @ current)) / step, slope / 8), 1.0)
    pulls = sample.weights * np.abs(current)
    effective = effective_count(pulls) if pulls.any() else math.inf
    spread = replicate_mean(sample.by_replicate(current), float(pulls.max()), effective / 2)
    margin = (spread.margin + abs(spread.value)) / slope + sample.accuracy.absolute * bool(
        len(other)
    )
    few = min(effective, effective_count(sample.weights)) < LEAST_EFFECTIVE
    ci, error = (mean - margin, mean + margin), spread.standard_error / slope
    return Estimate(mean, ci, error, method, Weights.FEW if few else None, doubt)


class _Means:
    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior

    def _tails(self, values: ParameterValues, job: Job) -> tuple[list[Rung], float, bool]:
        """The rungs that matter, the scale of the mean, and whether rarer ones may."""
        posterior = self._posterior
        centre, spread = posterior.centre_and_spread(posterior.space(values, job))
        scale, kept, heavy = max(abs(centre), 0.1 * spread), [], False
        try:
            space = posterior.space(values, job.stage("tails", 0.6))
            ladders = [posterior.ladder(space, outward, _DEEPEST) for outward in (1, -1)]
        except OutOfBudgetError:
            return [], scale, True
        for ladder in filter(None, ladders):
            # A rung's outcomes reach about as far as the next one begins.
            levels = [each.level for each in (*ladder[1:], ladder[-1])]
            pulls = [x.mass * abs(far - centre) for x, far in zip(ladder, levels, strict=True)]
            last = max((at for at, x in enumerate(pulls) if x > _SLIGHT * scale), default=-1)
            kept += ladder[: last + 2]
            heavy |= ladder[-1].mass < _DEEPEST and pulls[-1] > 1e-3 * max(scale, sum(pulls))
        return kept, scale, heavy

    def search(self, end: End, job: Job) -> Optimum:
        posterior, cube = self._posterior, cube_of(self._posterior.likelihood, end)
        if not cube.free:
            return Optimum(cube.held)
        rungs, scale, _ = self._tails(cube.values(cube.centre), job)

        def mean(values: ParameterValues, multiple: int) -> float:
            space, stream = posterior.space(values, job), job.stream.branch("search", multiple)
            sample = posterior.sample(space, rungs, SEARCH_SAMPLES * multiple, stream, job.budget)
            return _root(posterior, sample, end).value if sample else math.nan

        found = optimum(Resampled(mean), cube, lambda x: end * math.asinh(x / (scale or 1)), job)
        return replace(
            found, slack=found.slack * max(scale, abs(found.value)) if found.slack else 0
        )

    def bound(self, end: End, best: Optimum, job: Job) -> Estimate:
        posterior, settings = self._posterior, job.settings
        rungs, scale, heavy = self._tails(best.values, job)
        space, found = posterior.space(best.values, job), None
        size = settings.samples or (_FIRST if posterior.problem.affords_checks else FEWEST)
        short: Shortfall | None = None
        while not short:
            try:
                sample = posterior.sample(space, rungs, size, job.stream.branch(size), job.budget)
                found = _root(posterior, sample := posterior.required(sample), end)
            except OutOfBudgetError as error:
                if found is None:
                    raise
                short = error.cause
                break
            allowed = (settings.target or DEFAULT_PRECISION) * max(scale, abs(found.value))
            if (found.standard_error <= allowed and not found.shortfall) or not settings.target:
                break
            if sample.drawn <= size / 2 or settings.samples or size >= _MOST:
                short = Stop.SAMPLES if settings.samples else Weights.UNEVEN
                short = Stop.CALLS if sample.drawn <= size / 2 else short
            size *= 4
        assert found
        low, high = found.ci
        if best.slack and math.isfinite(found.value):
            low, high = (low - best.slack, high) if end is End.LEAST else (low, high + best.slack)
        short = gravest(best.shortfall, _Tail.HEAVY if heavy else None, found.shortfall, short)
        attained = posterior.problem.named(best.values)
        return replace(found, ci=(low, high), shortfall=short, attained_at=attained)


def mean(method: Method, problem: Problem, job: Job) -> BoundFindings:
    posterior = Posterior(Ratios(method, problem, job))
    means, estimates, searched = _Means(posterior), dict[Side, Estimate](), frozenset[int]()
    precise, undefined = not (problem.sets or problem.searched), list[str]()
    for side, end, share in ((Side.LOWER, End.LEAST, 0.5), (Side.UPPER, End.GREATEST, 1.0)):
        if precise and estimates and not estimates[Side.LOWER].doubt.undefined:
            estimates[side] = estimates[Side.LOWER]
            continue
        own = replace(job, budget=job.budget.share(0.9 if precise and not estimates else share))
        best = means.search(end, own.stage("search", 0.6))
        estimates[side], searched = means.bound(end, best, own), searched | best.searched
        space = posterior.space(best.values, own)
        undefined = undefined or plausibility.on_undefined(space, estimates[side].doubt.undefined)
    return BoundFindings(
        problem=problem,
        question="mean",
        estimates=estimates,
        method=caveats.on_methods(estimates) + describe_search(problem, searched),
        warnings=[*posterior.ratios.warnings, *undefined],
        proved=not searched,
    )
