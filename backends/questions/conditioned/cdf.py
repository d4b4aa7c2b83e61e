"""Bounds on the distribution of a quantity, given observations.

Each box draws a threshold under its greatest likelihood, and keeps its part that is above that. The
box counts against a bound if any part is left, and for it only if all is. On average that is
generalised Bayes at every value at once.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from imprel.backends.core.boxes import End
from imprel.backends.core.errors import Shortfall, Stop
from imprel.backends.core.estimate import Doubt, Estimate, Job
from imprel.backends.core.findings import BandFindings
from imprel.backends.core.grid import ROWS
from imprel.backends.core.parameters import describe_search
from imprel.backends.core.problem import ParameterValues, Problem, Side
from imprel.backends.core.query import Query, SharedSample, Solver
from imprel.backends.core.result import Bound, complement, probability_bound
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.landscapes.extremes import Optimum
from imprel.backends.engines.posterior.integral import LEAST_EFFECTIVE, REPLICATES, Weights
from imprel.backends.numerics.intervals import effective_count, replicate_mean
from imprel.backends.questions.conditioned import plausibility
from imprel.backends.questions.conditioned.probability import Method, Ratios
from imprel.backends.questions.conditioned.samples import Posterior, Rung, Sample
from imprel.backends.questions.conditioned.search import SEARCH_SAMPLES, Resampled, cube_of, optimum
from imprel.backends.questions.values import unbounded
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
        bound = probability_bound(chance, ci)
        return (complement(bound), bound) if rare else (bound, complement(bound))

    def value_at(self, odds: float) -> float:
        at = int(np.searchsorted(self._odds, odds))
        return float(self._values[min(at, len(self._values) - 1)])

    def quantile(self, probability: float) -> Bound:
        odds, side = probability / (1 - probability), int(probability > 0.5)
        value = self.value_at(odds)
        near = self.split(value if not side else math.nextafter(value, -math.inf))[side]
        error = (near.ci[1] - near.ci[0]) / 2 / max(min(near.value, 1 - near.value), 1e-300)
        # On an atom, the probability is far past the one that was asked.
        on_atom = (self._values == value).sum() > LEAST_EFFECTIVE
        factor = 1 + (min(error, 0.1) if on_atom else error)
        ci = [self.value_at(odds / factor), self.value_at(odds * factor)]
        if not (on_atom or error < _LOOSEST):
            ci[side] = math.inf if side else -math.inf
        slack = self.sample.accuracy.absolute
        return Bound(value, (ci[0] - slack, ci[1] + slack))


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


class Weighing(Solver):
    """From weighted samples of the posterior, and from the ratio of two weights for a query."""

    rows = ROWS

    def __init__(self, method: Method, problem: Problem, job: Job) -> None:
        super().__init__(problem)
        self.resolution = 2 * (job.settings.target or DEFAULT_PRECISION)
        self._posterior = Posterior(Ratios(method, problem, job))
        self._undefined: list[str] = []

    def bounds(self, query: Query, job: Job) -> Mapping[Side, Estimate]:
        ratios, value = self._posterior.ratios, query.value
        margins = ratios.likelihood.above(value), ratios.likelihood.at_most(value)
        inside, outside = margins[:: query.outward]
        return ratios.solve(inside, outside, -query.outward, query.sampled_in(job)).estimates

    def sample(self, probabilities: Sequence[float], job: Job) -> SharedSample:
        posterior, target = self._posterior, job.settings.target or DEFAULT_PRECISION
        size = job.settings.samples or 2 ** math.ceil(
            math.log2(_SAMPLES_AT_UNIT_PRECISION / target**2)
        )
        curves: dict[End, list[tuple[_Curve, ParameterValues]]] = {end: [] for end in End}
        search, samples = job.stage("search", 0.6), list[Sample]()
        optima = {end: _optima(posterior, end, probabilities, search) for end in End}
        every = [each for end in End for each in optima[end]]
        places = {tuple(sorted(each.values.items())): each.values for each in every}
        for left, values in enumerate(places.values(), -len(places)):
            stage = replace(job, budget=job.budget.share(1 / -left))
            space = posterior.space(values, stage)
            rungs = _rungs(posterior, space, probabilities)
            found = posterior.sample(space, rungs, min(size, 2**21), job.stream, stage.budget)
            samples.append(posterior.required(found))
            for end in End:
                if any(each.values == values for each in optima[end]):
                    curves[end].append((_Curve(posterior, samples[-1], end), values))
        drawn, shortfalls = min(each.drawn for each in samples), list[tuple[str, Shortfall]]()
        short = next((each.shortfall for each in every if each.shortfall), None)
        if short := short or (Stop.CALLS if drawn <= size / 2 else None):
            shortfalls.append(("the sampling did not finish", short))
        if min(effective_count(each.weights) for each in samples) < LEAST_EFFECTIVE:
            shortfalls.append(("the sampling fell short", Weights.FEW))
        self.searched.update(*(each.searched for each in every))
        worst = max((x for end in End for x, _ in curves[end]), key=lambda each: each.undefined)
        self._undefined = plausibility.on_undefined(worst.sample.batch.space, worst.undefined)
        return SharedSample(
            curves, f"{drawn:,} weighted samples", shortfalls, Doubt(worst.undefined)
        )

    def described(self, found: BandFindings) -> BandFindings:
        return replace(
            found,
            method=[*found.method, *describe_search(self.problem, self.searched)],
            warnings=[*self._posterior.ratios.warnings, *self._undefined],
        )
