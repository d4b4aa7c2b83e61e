"""Transport on cells that are split until the attained side and the safe side meet."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.boxes import SIGN, Accuracy, End
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.estimate import Doubt, Estimate, Job, between
from imprel.backends.core.event import Event
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.core.result import Figures
from imprel.backends.engines.others import Others, Sample
from imprel.backends.engines.transport.cells import Costs, Partition
from imprel.backends.engines.transport.checkerboard import Checkerboard
from imprel.backends.engines.transport.coupled import Coupled
from imprel.backends.engines.transport.plans import Plan, best_plan
from imprel.backends.engines.transport.quadrants import best_positive_plan
from imprel.backends.numerics.intervals import replicate_mean
from imprel.compiler.arrays import Floats, Indices

MOST_VARIABLES = 8
# The most cells of a table, for any copula and for a positive one, and the most calls to fill it.
_MOST_CELLS, _MOST_POSITIVE, _MOST_CALLS = 600_000, 9_000, 6e7
_MOST_ROUNDS = 60
# A width from this on is asked for to save time.
_ROUGH = 0.09
# Each round splits the rows that hold this share of the gap.
_SPLIT = 0.75
# Samples of the other variables for a chance and for a mean, and rounds that adapt their density.
_SAMPLES, _FOR_A_MEAN, _ADAPTING = 1024, 128, 4
_REPLICATES, _MOST_CHECKED = 8, 2**16
_MOST_DRAWN = 400


@dataclass(frozen=True)
class WorstCopula(Figures):
    # `variables`, and `cells`: rows of the scores at both ends of each side, and the failing mass.
    copula: dict[str, list[object]]


class Transport:
    """One bound on a chance of failure or, given an accuracy, on a mean."""

    def __init__(
        self,
        instance: Instance,
        members: Sequence[int],
        side: Side,
        job: Job,
        *,
        positive: bool,
        accuracy: Accuracy = SIGN,
        regions: Sequence[Problem] = (),
    ) -> None:
        self._instance, self._members, self._side, self._job = instance, members, side, job
        self._positive, self._is_chance = positive, accuracy is SIGN
        self._sign = 1 if side is Side.UPPER else -1
        end = side.end if self._is_chance else End(-side.end)
        self._costs = Costs(instance, members, end, accuracy, job.budget)
        self._sampler, self._regions = Others(instance.problem, members, job), regions
        # Whether a few of the samples may hold most of the bound.
        self._is_uneven = self._is_chance or bool(regions)
        problem, count = instance.problem, {2: 19, 3: 13, 4: 7}.get(len(members), 3)
        reach = 9 if count > 7 else 3 + count // 2
        self._axes = []
        for index in members:
            at, ordered = problem.variables.index(index), problem.model.variables[index].law.ordered
            way = (problem.range.directions[at] or 0) * ordered
            most = int(_MOST_CELLS ** (1 / len(members)) / 3)
            self._axes.append(
                Partition.at(instance.laws[at], np.linspace(-reach, reach, count), most, way)
            )
        self._hints = np.zeros((len(members), 0), dtype=np.intp)
        self._size = 1.0

    def bracket(self, width: float, floor: float) -> Estimate:
        """To a relative width, unless it is below the floor. A mean's floor is its scale."""
        best, cause = None, None
        try:
            self._aim()
            for round_ in range(_MOST_ROUNDS):
                if round_ <= _ADAPTING:
                    sample = self._draw(round_)
                tables = [self._costs.table(self._axes, sample, safe) for safe in (False, True)]
                if not all(np.isfinite(each).all() for each in tables):
                    return between(-math.inf, math.inf, "infinite boxes")
                plans = self._plans(tables, floor)
                found = between(self._sign * plans[0].value, self._sign * plans[1].bound, "")
                best = found, self._axes, plans, tables[0]
                adapting = round_ < _ADAPTING and self._sampler.rows
                if adapting and self._is_uneven:
                    costs = self._by_sample(self._axes, plans[1], sample, True)
                    self._sampler.refit(sample, np.abs(costs))
                share = self._share_of_width(width, len(sample.weights))
                if not adapting and self._is_done(found, share * width, floor):
                    break
                if not (self._refine(tables, plans, len(sample.weights)) or adapting):
                    break
        except OutOfBudgetError as error:
            cause = error.cause
        if best is None:
            raise OutOfBudgetError(cause or self._job.budget.cause)
        found, axes, plans, costs = best
        coupled = Coupled(
            self._instance.problem, self._side, Checkerboard.of(axes, plans[0], costs)
        )
        found = replace(found, shortfall=cause, worst_cases=dict.fromkeys(self._members, coupled))
        return self._concluded(found, axes, plans, width, floor)

    def _share_of_width(self, width: float, samples: int) -> float:
        """Sampling takes its part of the width. While cells are cheap, they go well below it."""
        cells = math.prod(map(len, self._axes))
        limit = _MOST_POSITIVE if self._positive else _MOST_CELLS
        cheap = cells < limit / 20 and self._costs.calls_for(self._axes, samples) < _MOST_CALLS / 50
        if cheap and width < _ROUGH and self._instance.problem.affords_checks:
            return 0.1
        return 0.7 if self._sampler.rows else 1.0

    def _is_done(self, found: Estimate, width: float, floor: float) -> bool:
        if self._is_chance:
            return found.is_within(width, floor)
        attained, safe = found.ci[:: self._sign]
        return abs(safe - attained) <= width * max(abs(attained), floor)

    def _draw(self, round_: int) -> Sample:
        count = _SAMPLES if self._is_uneven else _FOR_A_MEAN
        many = len(self._sampler.rows) > 1 and len(self._members) == 2
        return self._sampler.draw(count * (2 if many else 1), 1, self._generator(f"round {round_}"))

    def _generator(self, label: str) -> np.random.Generator:
        return self._job.stream.branch(label).generator()

    def _aim(self) -> None:
        """At where the others fail if the joined variables are independent, for a start."""
        instance, budget = self._instance, self._job.budget
        events = [Event(x.fixing(instance.fixed), Side.UPPER, budget) for x in self._regions]
        if self._is_chance:
            events = [Event(instance, self._side, budget)]
        self._sampler.widen()
        for event in events if instance.problem.affords_checks else ():
            self._sampler.aim(event, self._generator("aim"))

    def _plans(self, tables: Sequence[Floats], floor: float) -> list[Plan]:
        """The solver's tolerances are absolute, so it runs again if the optimum's size was off."""
        plans = []
        for table in reversed(tables):
            for _ in range(6):
                plan = self._plan(self._sign * table)
                size = max(
                    abs(plan.value), abs(plan.bound), 1e-3 * floor if self._is_chance else floor
                )
                settled, self._size = 0.1 < size / self._size < 1e3, max(size, 1e-6 * self._size)
                self._hints = np.hstack([self._hints, plan.cells])
                if settled:
                    break
            plans.append(plan)
        return plans[::-1]

    def _plan(self, gains: Floats) -> Plan:
        axes, budget = self._axes, self._job.budget
        if gains.min() == gains.max():
            return Plan(self._hints[:, :0], np.zeros(0), float(gains.max()), float(gains.max()))
        if not self._positive:
            return best_plan(gains, axes, self._hints, self._size, budget)
        return best_positive_plan(gains, axes, self._size, budget)

    def _blame(self, tables: Sequence[Floats], plans: Sequence[Plan]) -> list[Floats]:
        """For each row of each axis, its part in the gap."""
        (inner, outer), gaps = plans, np.abs(tables[1] - tables[0])
        if inner.excess is None:
            parts = [(x.cells, x.masses * gaps[tuple(x.cells)]) for x in plans]
        else:
            # The attained side's duals would prove it best, but for these cells.
            excess = (inner.excess + gaps)[tuple(outer.cells)]
            parts = [(outer.cells, outer.masses * np.clip(excess, 0, gaps[tuple(outer.cells)]))]
        cells, weights = (np.hstack(each) for each in zip(*parts, strict=True))
        return [
            np.bincount(row, weights, len(axis)).astype(float)
            for row, axis in zip(cells, self._axes, strict=True)
        ]

    def _refine(self, tables: Sequence[Floats], plans: Sequence[Plan], samples: int) -> bool:
        blame = self._blame(tables, plans)
        ranked = np.sort(np.concatenate(blame))[::-1]
        if not ranked[0] > 0:
            return False
        for share in (_SPLIT, _SPLIT / 3):
            least = ranked[
                min(np.searchsorted(np.cumsum(ranked), share * ranked.sum()), len(ranked) - 1)
            ]
            axes = [
                x.split(np.flatnonzero(own >= least))
                for x, own in zip(self._axes, blame, strict=True)
            ]
            cells = math.prod(map(len, axes))
            fits = cells <= (_MOST_POSITIVE if self._positive else _MOST_CELLS)
            if fits and self._costs.calls_for(axes, samples) <= _MOST_CALLS:
                grew = cells > math.prod(map(len, self._axes))
                self._hints = _children(np.hstack([x.cells for x in plans]), self._axes, axes)
                self._axes = axes
                return grew
        return False

    def _by_sample(
        self, axes: Sequence[Partition], plan: Plan, sample: Sample, safe: bool
    ) -> Floats:
        return self._costs.of_cells(axes, plan.cells, sample, safe, plan.masses)[1]

    def _concluded(
        self,
        found: Estimate,
        axes: Sequence[Partition],
        plans: Sequence[Plan],
        width: float,
        floor: float,
    ) -> Estimate:
        shape = " by ".join(str(len(each)) for each in axes)
        found = replace(found, method=f"optimal transport on {shape} cells")
        try:
            sample = self._draw(_ADAPTING)
            costs, _, undefined = self._costs.of_cells(
                axes, plans[1].cells, sample, True, plans[1].masses
            )
            found = replace(found, doubt=Doubt(undefined, 0.0, self._costs.witness))
            if self._is_chance and len(axes) == 2 and (costs @ plans[1].masses) > 0:
                found = replace(found, figures=(self._drawn(axes, plans[1], costs),))
            return self._checked(found, axes, plans, width, floor) if self._sampler.rows else found
        except OutOfBudgetError as error:
            if self._sampler.rows:
                raise
            return replace(found, shortfall=error.cause)

    def _checked(
        self,
        found: Estimate,
        axes: Sequence[Partition],
        plans: Sequence[Plan],
        width: float,
        floor: float,
    ) -> Estimate:
        """Both copulas on fresh samples, since each was chosen to suit the first ones."""
        count, own = 4 * _SAMPLES, self._draw(_ADAPTING)
        before = [
            float(self._by_sample(axes, x, own, safe) @ own.weights)
            for x, safe in zip(plans, (False, True), strict=True)
        ]
        while True:
            sample = self._sampler.draw(count, _REPLICATES, self._generator(f"check {count}"))
            means = []
            for plan, safe in zip(plans, (False, True), strict=True):
                terms = self._by_sample(axes, plan, sample, safe) * sample.weights
                grain = float(np.abs(terms - terms.mean()).max())
                means.append(
                    replicate_mean(_REPLICATES * terms.reshape(_REPLICATES, -1).sum(axis=1), grain)
                )
            inner, outer = means
            scale = abs(outer.value) if self._is_chance else max(abs(outer.value), floor)
            dear = 4 * count * sum(len(each.masses) for each in plans) > _MOST_CALLS
            slight = self._is_chance and max(inner.value, outer.value) < floor
            if outer.margin <= 0.15 * width * scale or count >= _MOST_CHECKED or dear or slight:
                break
            count *= 4
        # What the first samples got wrong of this copula, they got wrong of those near it.
        attained, safe_side = found.ci[:: self._sign]
        safe_side += outer.value - before[1] + self._sign * outer.margin
        attained += inner.value - before[0] - self._sign * inner.margin
        if self._is_chance:
            attained, safe_side = (min(max(each, 0.0), 1.0) for each in (attained, safe_side))
        method = f"{found.method}, with {count:,} samples of the other variables"
        ci = min(attained, safe_side), max(attained, safe_side)
        return replace(found, ci=ci, standard_error=outer.standard_error, method=method)

    def _drawn(self, axes: Sequence[Partition], plan: Plan, costs: Floats) -> WorstCopula:
        failing = plan.masses * costs
        kept = [at for at in np.argsort(-failing)[:_MOST_DRAWN].tolist() if failing[at] > 0]
        ends = [
            axis.edges[row[kept] + step]
            for axis, row in zip(axes, plan.cells, strict=True)
            for step in (0, 1)
        ]
        names = [self._instance.problem.model.variables[index].name for index in self._members]
        return WorstCopula(
            {"variables": [*names], "cells": np.column_stack([*ends, failing[kept]]).tolist()}
        )


def _children(cells: Indices, old: Sequence[Partition], new: Sequence[Partition]) -> Indices:
    """The cells that these have become."""
    halves = [
        (np.searchsorted(b.edges, a.edges[row]), np.searchsorted(b.edges, a.edges[row + 1]) - 1)
        for row, a, b in zip(cells, old, new, strict=True)
    ]
    return np.unique(np.hstack([np.array(each) for each in itertools.product(*halves)]), axis=1)
