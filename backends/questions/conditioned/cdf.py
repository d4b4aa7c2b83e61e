"""Bounds on the distribution of a quantity, given observations.

Each box draws a threshold under its greatest likelihood, and keeps its part that is above that. The
box counts against a bound if any part is left, and for it only if all is. On average that is
generalised Bayes at every value at once.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.errors import Shortfall, Stop
from imprel.backends.core.estimate import Doubt, Job
from imprel.backends.core.findings import BandFindings, bounds_of
from imprel.backends.core.grid import BODY, ROWS, Grid
from imprel.backends.core.parameters import describe_search
from imprel.backends.core.problem import ParameterValues, Problem
from imprel.backends.core.result import Bound, Level, Quantile, complement, probability_bound
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.numerics.intervals import effective_count, replicate_mean
from imprel.backends.questions.conditioned import plausibility
from imprel.backends.questions.conditioned.probability import Method, Ratios
from imprel.backends.questions.conditioned.samples import Posterior, Rung, Sample
from imprel.backends.questions.conditioned.search import SEARCH_SAMPLES, Resampled, cube_of, optimum
from imprel.backends.questions.values import unbounded
from imprel.backends.sampling.posterior.integral import LEAST_EFFECTIVE, REPLICATES, Weights
from imprel.backends.sampling.search.extremes import Optimum
from imprel.backends.structure.likelihood import PENALTY, Space
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.operations import Op

# Of the samples for the precision that is asked: a probability near 0.3 then has it.
_SAMPLES_AT_UNIT_PRECISION = 3.2
# A quantile has fallen short if the probability beyond it has an interval wider than this share.
_LOOSEST = 0.5


class _Curve:
    """The CDF that one end of the boxes gives: the upper one for the least values."""

    def __init__(self, posterior: Posterior, sample: Sample, end: End) -> None:
        likelihood, quantity = posterior.likelihood, posterior.problem.quantity.node
        self.sample, self._end = sample, end
        self.attained_at = posterior.problem.named(sample.batch.space.instance.fixed)
        thresholds = sample.most + np.log(sample.uniforms)
        whole = sample.least >= thresholds
        found = sample.batch.extremes(quantity, end, sample.accuracy)
        values, flags = found.enclosing + np.zeros(len(whole)), found.undefined
        self.undefined = float(sample.weights @ (sample.undefined | (flags is not None and flags)))
        margin = likelihood.possible
        if likelihood.log is not None:
            short = likelihood.apply(Op.SUBTRACT, likelihood.levels[0], likelihood.log)
            margin = likelihood.both(margin, short)
        cut = np.flatnonzero(~whole & ~sample.undefined)
        batch = sample.batch.take(cut).with_levels([thresholds[cut]])
        inner = batch.extremes(likelihood.within(quantity, margin, end), end, sample.accuracy)
        values[cut] = end * np.maximum(end * values[cut], end * inner.enclosing)
        # The greatest likelihood is known from outside, so a few boxes have nothing left.
        weights = np.where(~whole & (end * values > PENALTY / 2), 0.0, sample.weights)
        order = np.argsort(values)
        self._values, self._replicates = unbounded(values[order]), sample.replicates[order]
        both = weights[order], (weights * whole)[order]
        # The weight of a box if it is at or below a value, and if it is above.
        self._below, self._above = both[::end]

    @cached_property
    def _odds(self) -> Floats:
        """Of being at most each value."""
        below, above = np.cumsum(self._below), np.append(np.cumsum(self._above[:0:-1])[::-1], 0)
        with np.errstate(all="ignore"):
            return np.where(below + above > 0, below / above, 0 if self._end > 0 else np.inf)

    def split(self, value: float) -> tuple[Bound, Bound]:
        """The probabilities of being at most the value, and of exceeding it."""
        at = int(np.searchsorted(self._values, value, side="right"))
        parts = [
            (self._replicates[:at], self._below[:at]),
            (self._replicates[at:], self._above[at:]),
        ]
        sums = [np.bincount(rows, weights, REPLICATES) for rows, weights in parts]
        total = float(sums[0].sum() + sums[1].sum())
        rare = int(sums[0].sum() > sums[1].sum() if total else self._end is End.GREATEST)
        chance, weights = float(sums[rare].sum()) / (total or 1), parts[rare][1]
        if chance:
            residuals = REPLICATES * ((1 - chance) * sums[rare] - chance * sums[1 - rare]) / total
            freedom = effective_count(weights) / 2
            margin = replicate_mean(residuals, float(weights.max()) / total, freedom).margin
            ci = chance - margin, chance + margin
        else:
            # The outermost box shows about how little weight the samples can see.
            seen = (self._below + self._above)[-rare] / total if total else 0.0
            ci = 0.0, 4 * float(seen)
        bound = probability_bound(chance, ci, self.attained_at)
        return (complement(bound), bound) if rare else (bound, complement(bound))

    def value_at(self, odds: float) -> float:
        at = int(np.searchsorted(self._odds, odds))
        return float(self._values[min(at, len(self._values) - 1)])

    def quantile(self, probability: float) -> tuple[Bound, bool]:
        """With whether it is known well enough."""
        odds, side = probability / (1 - probability), int(probability > 0.5)
        value = self.value_at(odds)
        near = self.split(value if not side else math.nextafter(value, -math.inf))[side]
        error = (near.ci[1] - near.ci[0]) / 2 / max(min(near.value, 1 - near.value), 1e-300)
        # On an atom, the probability is far past the one that was asked.
        on_atom = (self._values == value).sum() > LEAST_EFFECTIVE
        factor = 1 + (min(error, 0.1) if on_atom else error)
        ci = [self.value_at(odds / factor), self.value_at(odds * factor)]
        settled = bool(on_atom or error < _LOOSEST)
        if not settled:
            ci[side] = math.inf if side else -math.inf
        slack = self.sample.accuracy.absolute
        return Bound(value, (ci[0] - slack, ci[1] + slack), None, self.attained_at), settled


def _optima(posterior: Posterior, end: End, wanted: Sequence[float], job: Job) -> list[Optimum]:
    """For the outermost quantiles that are asked, and for the middle one."""
    cube = cube_of(posterior.likelihood, end)
    if not cube.free:
        return [Optimum(cube.held)]
    space = posterior.space(cube.values(cube.centre), job)
    rungs, (centre, spread) = _rungs(posterior, space, wanted), posterior.centre_and_spread(space)
    known: dict[tuple[object, ...], _Curve | None] = {}

    def curve(values: ParameterValues, multiple: int) -> _Curve | None:
        if (key := (multiple, *sorted(values.items()))) not in known:
            here, stream = posterior.space(values, job), job.stream.branch("search", multiple)
            sample = posterior.sample(here, rungs, SEARCH_SAMPLES * multiple, stream, job.budget)
            known[key] = _Curve(posterior, sample, end) if sample else None
        return known[key]

    def quantile_at(at: float) -> Callable[[ParameterValues, int], float]:
        def quantile(values: ParameterValues, multiple: int) -> float:
            found = curve(values, multiple)
            return found.value_at(at / (1 - at)) if found else math.nan

        return quantile

    def loss(value: float) -> float:
        """In units of five spreads, so that a search settles to a small part of one."""
        return end * math.asinh((value - centre) / (10 * spread or 1)) * 2

    ordered = sorted(wanted)
    levels = dict.fromkeys(ordered[at] for at in (0, len(ordered) // 2, -1))
    return [optimum(Resampled(quantile_at(at)), cube, loss, job) for at in levels]


def _rungs(posterior: Posterior, space: Space, wanted: Sequence[float]) -> list[Rung]:
    tails = ((-1, min(wanted)), (1, 1 - max(wanted)))
    ladders = (posterior.ladder(space, way, 30 * x) for way, x in tails if x < 0.03)
    return [rung for ladder in ladders for rung in ladder]


def band(method: Method, problem: Problem, job: Job, grid: Grid) -> BandFindings:
    posterior, wanted = Posterior(Ratios(method, problem, job)), grid.probabilities or BODY
    own = replace(job, budget=job.budget.share(0.4 if grid.values else 1.0))
    target = job.settings.target or DEFAULT_PRECISION
    size = job.settings.samples or 2 ** math.ceil(math.log2(_SAMPLES_AT_UNIT_PRECISION / target**2))
    shortfalls: list[tuple[str, Shortfall]] = []
    curves: dict[End, list[_Curve]] = {end: [] for end in End}
    samples: dict[tuple[object, ...], Sample] = {}
    search = own.stage("search", 0.6)
    optima = {end: _optima(posterior, end, wanted, search) for end in End}
    every = [each for end in End for each in optima[end]]
    places = {tuple(sorted(each.values.items())): each.values for each in every}
    for left, (key, values) in enumerate(places.items(), -len(places)):
        stage = replace(own, budget=own.budget.share(1 / -left))
        space = posterior.space(values, stage)
        rungs = _rungs(posterior, space, wanted)
        found = posterior.sample(space, rungs, min(size, 2**21), job.stream, stage.budget)
        samples[key] = posterior.required(found)
        for end in End:
            if any(each.values == values for each in optima[end]):
                curves[end].append(_Curve(posterior, samples[key], end))
    drawn = min(each.drawn for each in samples.values())
    short = next((each.shortfall for each in every if each.shortfall), None)
    if short := short or (Stop.CALLS if drawn <= size / 2 else None):
        shortfalls.append(("the sampling did not finish", short))
    if min(effective_count(each.weights) for each in samples.values()) < LEAST_EFFECTIVE:
        shortfalls.append(("the sampling fell short", Weights.FEW))
    quantiles = [_quantile(curves, at, shortfalls) for at in sorted(wanted)]
    method_ = [f"From {drawn:,} weighted samples."]
    if grid.values:
        levels = [
            _solved(posterior.ratios, _level(curves, at), job.stage(str(at), 1 / -left), shortfalls)
            for left, at in enumerate(grid.values, -len(grid.values))
        ]
        method_.append("Each value that was asked for is solved as a limit state of its own.")
    else:
        levels = [_level(curves, at) for at in grid.rows(quantiles, ROWS)]
    searched = frozenset[int]().union(*(each.searched for each in every))
    worst = max((each for end in End for each in curves[end]), key=lambda each: each.undefined)
    undefined = plausibility.on_undefined(worst.sample.batch.space, worst.undefined)
    return BandFindings(
        problem=problem,
        levels=levels,
        quantiles=quantiles,
        doubt=Doubt(worst.undefined),
        shortfalls=shortfalls,
        proved=not searched,
        method=method_ + describe_search(problem, searched),
        warnings=[*posterior.ratios.warnings, *undefined],
    )


def _quantile(
    curves: dict[End, list[_Curve]], at: float, shortfalls: list[tuple[str, Shortfall]]
) -> Quantile:
    bounds = []
    for end in End:
        found = [each.quantile(at) for each in curves[end]]
        bound, settled = found[int(np.argmin([end * each.value for each, _ in found]))]
        bounds.append(bound)
        shortfalls += [(f"the quantile at {at:.12g} did not converge", Weights.UNEVEN)] * (
            not settled
        )
    return Quantile(at, *bounds)


def _level(curves: dict[End, list[_Curve]], value: float) -> Level:
    def odds(pair: tuple[Bound, Bound]) -> tuple[float, float]:
        return pair[0].value, -pair[1].value

    cdf_upper, exceedance_lower = max((x.split(value) for x in curves[End.LEAST]), key=odds)
    cdf_lower, exceedance_upper = min((x.split(value) for x in curves[End.GREATEST]), key=odds)
    return Level(value, cdf_lower, cdf_upper, exceedance_lower, exceedance_upper)


def _solved(
    ratios: Ratios, guess: Level, job: Job, shortfalls: list[tuple[str, Shortfall]]
) -> Level:
    """A probability near 1 says little of its complement, so the rarer side is solved for."""
    value, sign = guess.value, -1 if guess.cdf_lower.value > guess.exceedance_lower.value else 1
    margins = ratios.likelihood.at_most(value), ratios.likelihood.above(value)
    found = ratios.solve(margins[sign < 0], margins[sign > 0], sign, job)
    shortfalls += [
        (f"the {side.value} bound did not converge", each.shortfall)
        for side, each in found.estimates.items()
        if each.shortfall
    ]
    own = bounds_of(found)
    rest = complement(own[1]), complement(own[0])
    return Level(value, *own, *rest) if sign > 0 else Level(value, *rest, *own)
