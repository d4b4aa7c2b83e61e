"""Estimates an event by paving its variables, and sampling the cells that stay open."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from imprel.backends.core.budget import Budget, OutOfBudgetError
from imprel.backends.core.errors import Reason
from imprel.backends.core.estimate import NOTHING, Doubt, Estimate, Job, no_estimate
from imprel.backends.core.parameters import name_some
from imprel.backends.core.problem import Instance
from imprel.backends.engines.importance.tally import WeightFigures
from imprel.backends.numerics.intervals import (
    NORMAL_95,
    binomial_interval,
    effective_count,
    replicate_mean,
)
from imprel.backends.structure.cells import BEYOND_THE_EDGE
from imprel.backends.structure.integrals import (
    Indicator,
    Integral,
    Work,
    conditional_integral,
    coupled_integral,
    direct_integral,
)
from imprel.backends.structure.parts import Part
from imprel.compiler.arrays import Ends, Floats, Indices
from imprel.dsl.suggestions import counted

# Few enough that each is well stratified, and enough to show their scatter.
_REPLICATES = 16
# In operations on cells: about two seconds. It limits the integrals that are tried, the cells that
# may be open, and the samples in them.
_AFFORDABLE = 1e8
# Conditioning by cells can miss nothing, but one that costs more is far quicker by samples.
_AFFORDABLE_GIVEN_SHARED = 1.5e7
# Light focal elements are pruned early, so the boxes of this many finite variables are worth a try.
_MOST_FINITE = 48
# The most axes that are paved under a copula.
_MOST_COUPLED = 3
# By the number of continuous variables: the open cells with which sampling is first tried.
_FIRST_OPEN = (math.inf, 64, 256, 1024, 4096, 8192)
# Along one axis each cut gains a digit, so it goes on until the doubt is no more than this share.
_AS_GOOD_AS_EXACT = 1e-6
# With fewer samples on either side of the surface, the scatter of replicates says too little.
_FEW_HITS = 30


class Unresolved(Reason):
    CELLS = "too little of what interval arithmetic leaves open fails for samples to measure it"


def integral_of(part: Part) -> Integral | None:
    """The way to integrate an event, if it is quick and likely to succeed."""
    direct, conditional = direct_integral_of(part), conditional_integral(part)
    if conditional and conditional.cost <= min(
        _AFFORDABLE_GIVEN_SHARED, direct.cost if direct else math.inf
    ):
        return conditional
    return None if conditional and direct and direct.continuous > 3 else direct


def direct_integral_of(part: Part) -> Integral | None:
    problem = part.problem
    if not problem.affords_checks:
        return None
    # Cells lie askew to the variables of a copula, and are slow, so they go where islands may be.
    if problem.dependences and (
        problem.unknown or problem.dimension > _MOST_COUPLED or all(part.trends.values())
    ):
        return None
    integral = coupled_integral(part) if problem.dependences else direct_integral(part)
    finite = len(integral.variables) - integral.continuous
    if integral.continuous >= len(_FIRST_OPEN) or finite > _MOST_FINITE:
        return None
    # Past three dimensions cells are slow, and a monotone limit state has no island to find.
    if integral.continuous > 3 and not finite and all(part.trends.values()):
        return None
    return integral if replace(integral, boxes=1).cost <= _AFFORDABLE else None


class Integration:
    """One paving, which can be refined further, and samples of it."""

    def __init__(
        self, integral: Integral, instance: Instance, budget: Budget, generator: np.random.Generator
    ) -> None:
        self._integral = integral
        self._work = Work(instance, budget, generator)
        self.paving = integral.paving(self._work, {}, 1)
        cost = integral.inner.cost * (1 if integral.is_conditional else len(integral.variables) + 1)
        self._most_open = min(_AFFORDABLE / cost / 4, 2**19)
        self._open = _FIRST_OPEN[integral.continuous] * min(integral.boxes, 64)
        self._open = min(self._open / (2 if integral.is_conditional else 1), self._most_open)
        self.most_samples = min(_AFFORDABLE / integral.inner.cost, 2**21)
        self.doubt = Doubt()

    @property
    def sure(self) -> float:
        return float(self.paving.total(self.paving.cells.least)[0])

    @property
    def open_mass(self) -> float:
        return float(self.paving.cells.doubt.sum())

    def spend_from(self, budget: Budget) -> None:
        self._work.budget = budget

    def refine(self, along_one_axis: float = _AS_GOOD_AS_EXACT) -> None:
        integral = self._integral
        tolerance = (0.0, along_one_axis, 0.5)[min(integral.continuous, 2)]
        if integral.is_conditional and integral.continuous:
            tolerance = 1.0
        elif integral.continuous == 1 and len(integral.variables) > 1:
            tolerance = max(along_one_axis, 0.02)
        self.paving.refine(tolerance, int(self._open))

    def refine_further(self) -> bool:
        """Whether that settled any more."""
        before = self.open_mass
        if self._open >= self._most_open:
            return False
        self._open = min(8 * self._open, self._most_open)
        self.refine()
        # What a wide input leaves open, no cut of the scores can settle.
        if self.open_mass > 0.8 * before:
            self._most_open = self._open
        return self.open_mass < before

    def settled(self) -> Ends | None:
        """The probability and its doubt, if no sample is needed."""
        cells, sure, doubt = self.paving.cells, self.sure, self.open_mass
        open_, integral = np.flatnonzero(cells.doubt > 0), self._integral
        finite = not (integral.continuous or integral.is_conditional)
        if finite and not self.paving.can_cut(cells.take(open_)).any():
            uniforms, masses = np.full((len(cells.low), len(open_)), 0.5), cells.mass[open_]
            return sure + float(masses @ self._at(open_, uniforms, masses)), 0.0
        # Cells that are only a few floats wide cannot be sampled evenly.
        rounding = doubt <= 1e-3 * sure and not self.paving.can_cut(cells.take(open_)).any()
        if rounding or doubt <= max(_AS_GOOD_AS_EXACT * sure, BEYOND_THE_EDGE):
            return sure + doubt / 2 * bool(sure), doubt
        return None

    def shares(self, count: int, replicates: int) -> Floats:
        """For each of some samples in rows of replicates, the share of the doubt that fails."""
        cells, generator = self.paving.cells, self._work.generator
        doubt = np.cumsum(cells.doubt)
        strata = (np.arange(count) + generator.random((replicates, count))) / count
        marks = strata.ravel() * doubt[-1]
        chosen = self.paving.by_doubt(strata.ravel())
        uniforms = generator.random((len(cells.low), len(marks)))
        if len(uniforms) == 1:
            uniforms[0] = np.clip((doubt[chosen] - marks) / cells.doubt[chosen], 0, 1)
        chances = self._at(chosen, uniforms, doubt[-1] / len(marks))
        least, most = cells.least[chosen], cells.most[chosen]
        return ((chances - least) / (most - least)).reshape(replicates, count)

    def rough(self, count: int) -> float:
        """The probability from one small sample."""
        if settled := self.settled():
            return settled[0]
        if self.open_mass <= 1e-3 * self.sure:
            return self.sure + self.open_mass / 2
        return self.sure + self.open_mass * max(float(self.shares(count, 1).mean()), 0.0)

    def _at(self, chosen: Indices, uniforms: Floats, weights: Floats | float) -> Floats:
        integral, inner = self._integral, self._integral.inner
        points = dict(zip(integral.variables, self.paving.draw(chosen, uniforms), strict=True))
        if not isinstance(inner, Indicator):
            return inner.at(self._work, points, len(chosen))
        event, normals = inner.event_at(self._work, points, len(chosen))
        judged = event.judge(normals, sign_only=True)
        self.doubt = event.doubt(judged, weights)
        return (judged.margins <= 0).astype(float)


def integrate(integral: Integral, instance: Instance, job: Job) -> Estimate:
    generator = job.stream.branch("cells").generator()
    run = Integration(integral, instance, job.budget.share(0.6), generator)
    with suppress(OutOfBudgetError):
        run.refine()
    run.spend_from(job.budget)
    if run.paving.made == 1 and job.budget.deadline.passed:
        return no_estimate(integral.part.side, job.budget.cause)
    sure, doubt = run.sure, run.open_mass
    found = Estimate(
        sure + doubt / 2, (sure, sure + doubt), doubt / 2, _described(integral, run, 0)
    )
    try:
        for found in _estimates(integral, run, job):
            if not found.shortfall:
                break
    except OutOfBudgetError as error:
        return replace(found, shortfall=error.cause)
    return found


def _estimates(integral: Integral, run: Integration, job: Job) -> Iterator[Estimate]:
    """Ever better ones, on more cells where few samples fail, and otherwise on more samples."""
    settings = job.settings
    wanted: float = settings.samples or (512 if integral.is_conditional else 4096)
    while (settled := run.settled()) is None:
        size = min(
            wanted, job.budget.room / (integral.inner.cost if integral.is_conditional else 2)
        )
        shares = run.shares(max(int(size) // _REPLICATES, 1), _REPLICATES)
        found = _from_shares(run, shares, _described(integral, run, shares.size))
        # Samples are cheap beside the cells, so they aim at half of the error that is allowed.
        excess = (2 * found.relative_error / (settings.target or 0.2)) ** 2
        last = 2 * shares.size > run.most_samples
        enough = excess <= 1 or (last and excess <= 4) or found.ci[1] <= NOTHING * (not found.value)
        yield found if enough else replace(found, shortfall=Unresolved.CELLS)
        if size < wanted:
            raise OutOfBudgetError(job.budget.cause)
        # Finer cells cost about as much as four samples for each that there is.
        worth_it = excess * shares.size > min(4 * run.paving.made, run.most_samples)
        if excess > 8 and worth_it and run.refine_further():
            continue
        if last or (found.value and excess * shares.size > 16 * run.most_samples):
            return
        wanted = min(min(max(1.3 * excess, 2), 16) * shares.size, run.most_samples)
    value, doubt = settled
    # Cells end at floats, and their masses are rounded.
    margin = doubt + (_AS_GOOD_AS_EXACT if integral.continuous else 1e-13) * value
    yield Estimate(
        value,
        (value - margin, value + margin + BEYOND_THE_EDGE),
        doubt / 2,
        _described(integral, run, 0) if integral.continuous else "enumeration of its boxes",
        doubt=run.doubt,
        impossible=not value,
        sampled=False,
        figures=(WeightFigures(0, 0.0, lines=False),),
    )


def _from_shares(run: Integration, shares: Floats, method: str) -> Estimate:
    sure, doubt, count = run.sure, run.open_mass, shares.size
    hits = float(np.clip(shares.sum(), 0, count))
    rarer = np.abs(shares if hits < count / 2 else 1 - shares).ravel()
    mean = replicate_mean(shares.mean(axis=1), grain=float(rarer.max()) / count)
    ends, error = (mean.value - mean.margin, mean.value + mean.margin), mean.standard_error
    if not rarer.any() or effective_count(rarer) < _FEW_HITS:
        ends = binomial_interval(hits, count)
        error = (ends[1] - ends[0]) / (2 * NORMAL_95)
    low, high = (sure + doubt * min(max(end, 0.0), 1.0) for end in ends)
    figures = (WeightFigures(count, hits, lines=False),)
    value, ci = sure + doubt * hits / count, (low, high + BEYOND_THE_EDGE)
    return Estimate(value, ci, doubt * error, method, None, run.doubt, figures=figures)


def _described(integral: Integral, run: Integration, samples: int) -> str:
    text = f"interval arithmetic on {counted(run.paving.made, 'cell')}"
    if integral.is_conditional:
        names = [integral.part.problem.model.variables[at].name for at in integral.variables]
        text += f" of {name_some(names)}, given which the parts are independent"
    return text + f", with {samples:,} importance samples in those left open" * bool(samples)
