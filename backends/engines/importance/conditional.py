"""A system whose parts share a few variables, and each have many of their own.

Given the shared variables the parts are independent, so each gets its own sample, which serves
every value of them. Their chances then combine exactly, and are averaged over the shared ones.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from imprel.backends.core.boxes import SIGN, Boxes
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Stop
from imprel.backends.core.estimate import Estimate, Job, no_estimate
from imprel.backends.core.parameters import name_some
from imprel.backends.core.problem import Instance, ParameterValues
from imprel.backends.engines.importance.census import plain_check
from imprel.backends.engines.importance.design_points import distinct
from imprel.backends.engines.importance.proposal import Proposal
from imprel.backends.engines.importance.regions import density_on
from imprel.backends.engines.importance.tally import WeightFigures, WeightTrouble
from imprel.backends.numerics.intervals import factor_interval, replicate_mean
from imprel.backends.numerics.mixture import Mixture
from imprel.backends.numerics.points import ShiftedSobol, to_normal
from imprel.backends.structure.ceilings import if_impossible
from imprel.backends.structure.integrals import Combination, Indicator, Integral, Work
from imprel.backends.structure.margins import event_of
from imprel.backends.structure.parts import Part
from imprel.backends.structure.symmetry import Shape
from imprel.compiler.arrays import Flags, Floats, Indices, Intervals
from imprel.compiler.expressions.enclosure import Program

REPLICATES = 16
# Points of the shared variables, and samples of each part's own, in a round of fitting.
_POINTS, _SAMPLES = 256, 2048
_ROUNDS = 3
# The standard deviation of the first points: wide enough to reach 1e-30.
_WIDTH = 3.5
# The most pairs of a point and a sample that are held at once, and that are worked through.
_BATCH, _AFFORDABLE = 2**20, 6e8
# In operations at a point: a part that takes no more is integrated and not sampled.
_CHEAP = 2e4


def wide_points(
    count: int, dimension: int, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """Evenly spread scores far into the tails, and the probability that each stands for."""
    scores = _WIDTH * to_normal(ShiftedSobol(dimension, 1, generator).next(count))
    exponents = (scores**2).sum(axis=0) * (1 - _WIDTH**-2) / 2
    return scores, _WIDTH**dimension * np.exp(-exponents) / count


class Conditional:
    """The chance of the system at points of the shared variables, for any parameter values."""

    def __init__(self, integral: Integral, job: Job) -> None:
        # The common factors of copulas count down from -1.
        self.shared = [*integral.variables, *range(-1, -1 - len(integral.factors), -1)]
        self._model = integral.part.problem.model
        self._copulas = {-1 - at: each for at, each in enumerate(integral.factors)}
        self._factor = {i: factor for factor, each in self._copulas.items() for i in each.variables}
        self._of_copulas = sorted(
            self._model.parameters_in(n for each in integral.factors for n in each.copula.nodes)
        )
        assert isinstance(integral.inner, Combination)
        self._root = integral.inner
        self._job, self._budget = job, job.budget
        self.generator = job.stream.branch("conditional").generator()
        # Twins share a proposal and a sample, by their kind.
        self._proposals: dict[Hashable, Proposal[Mixture]] = {}
        # With a row for each of a part's own variables, in the order of its shape; and weights.
        self._samples: dict[Hashable, tuple[Floats, Floats]] = {}
        self._points: dict[int, Floats] = {}
        self._known: dict[Hashable, Floats] = {}

    def sampled(self, values: ParameterValues) -> dict[Hashable, tuple[Part, Shape]]:
        """The distinct parts that are not integrated."""
        pairs = zip(self._root.chances, self._root.shapes, strict=True)
        return {self._key(s, values): (c.part, s) for c, s in pairs if self._is_sampled(c)}

    def start(self, values: ParameterValues) -> bool:
        """Each part's proposal begins at its own failures. False if some part's are not found."""
        known = True
        for part, shape in self.sampled(values).values():
            if self._kind(shape) in self._proposals:
                continue
            event = event_of(part, part.problem.fixing(values), self._budget)
            rows = [part.problem.axes[index] for index in self._own(part, shape)]
            check = plain_check(part, event, self._job, 1 / len(self.sampled(values)))
            found = density_on(event, rows, self.generator, check)
            known &= bool(found or if_impossible(event.instance, part.side))
            # In the system, the shared variables do more of the work than for this part alone.
            means = found.means.T if found else np.zeros((len(rows), 1))
            nearer = Mixture.at(np.hstack([0 * means[:, :1], means / 2]), np.ones(len(means.T) + 1))
            self._proposals[self._kind(shape)] = Proposal.of(
                (found or nearer).including(nearer, 0.4)
            )
        return known

    def draw(self, scores: Floats, size: int) -> None:
        """Fix the points, and fresh samples of the parts."""
        self._points, self._known = dict(zip(self.shared, scores, strict=True)), {}
        for key, proposal in self._proposals.items():
            # Along one axis the points are so even that fewer will do.
            count = size // (4 if proposal.dimension == 1 else 1)
            self._samples[key] = proposal.sample(count, REPLICATES, self.generator)

    def chances(
        self, values: ParameterValues, view: Callable[[Hashable, Floats], Floats] | None = None
    ) -> Floats:
        """At each point. `view` turns a sampled part's replicates into rows to be combined."""
        keys = [self._key(shape, values) for shape in self._root.shapes]

        def chance(at: int) -> Floats:
            if (key := keys[at]) not in self._known:
                root = self._root
                self._known[key] = self._of_part(root.chances[at], root.shapes[at], values)
            known = self._known[key]
            return known if known.ndim == 1 else view(key, known) if view else known.mean(axis=0)

        return self._root.gate.chance_of_twins(keys, chance)

    def refit(self, values: ParameterValues, weights: Floats) -> None:
        """Move each proposal towards the samples that the whole probability depends on."""
        whole = self.chances(values)
        for key, (part, shape) in self.sampled(values).items():
            lower = self.chances(values, partial(_with_less, key))
            own = np.maximum(self._known[key].mean(axis=0), 1e-300)
            slopes = weights * np.maximum(whole - lower, 0) / own
            chosen = np.flatnonzero(slopes * own > 1e-3 * (slopes * own).max())
            if chosen.size:
                normals, own_weights = self._samples[kind := self._kind(shape)]
                masses = sum(
                    slopes[at] @ fails for at, fails in self._fails(part, shape, values, chosen)
                )
                self._proposals[kind] = self._proposals[kind].refitted(
                    normals, masses * own_weights
                )

    def _is_sampled(self, chance: Indicator | Integral) -> bool:
        return chance.cost > _CHEAP or not chance.part.random.isdisjoint(self._factor)

    def _kind(self, shape: Shape) -> Hashable:
        return shape.key, *(self._factor.get(index) for index in shape.variables)

    def _key(self, shape: Shape, values: ParameterValues) -> Hashable:
        return self._kind(shape), *(values[at] for at in (*shape.parameters, *self._of_copulas))

    def _own(self, part: Part, shape: Shape) -> list[int]:
        return [each for each in shape.variables if each in part.random and each not in self.shared]

    def _of_part(
        self, chance: Indicator | Integral, shape: Shape, values: ParameterValues
    ) -> Floats:
        count, part = len(self._points[self.shared[0]]), chance.part
        if not self._is_sampled(chance):
            work = Work(part.problem.fixing(values), self._budget, self.generator)
            return chance.at(work, self._points, count)
        weights = self._samples[self._kind(shape)][1].reshape(REPLICATES, -1)
        sums = [
            np.einsum("prk,rk->rp", fails.reshape(len(fails), *weights.shape), weights)
            for _, fails in self._fails(part, shape, values, np.arange(count))
        ]
        return np.hstack(sums) * REPLICATES

    def _fails(
        self, part: Part, shape: Shape, values: ParameterValues, chosen: Indices
    ) -> Iterator[tuple[Indices, Flags]]:
        """For some points at a time, a row that tells which samples fail there."""
        problem, end, normals = part.problem, part.side.end, self._samples[self._kind(shape)][0]
        instance, count = problem.fixing(values), normals.shape[1]
        own = {i: row[None, :] for i, row in zip(self._own(part, shape), normals, strict=True)}
        ranges = self._model.argument_ranges(values)
        program = Program(problem.model.graph.nodes, problem.inputs, [problem.quantity.node])
        step = max(_BATCH // count // (1 if part.is_pinned else len(problem.inputs)), 1)
        for start in range(0, len(chosen), step):
            rows = chosen[start : start + step]
            self._budget.require(len(rows) * count)
            self._budget.charge(len(rows) * count)
            scores = own | {index: row[rows, None] for index, row in self._points.items()}
            for index in part.random.intersection(self._factor):
                factor = self._factor[index]
                share, _ = self._copulas[factor].copula.common_share(ranges) or (0.0, 0.0)
                scores[index] = share**0.5 * scores[factor] + (1 - share) ** 0.5 * scores[index]
            sides = instance.sides(scores)
            if part.is_pinned:
                # What depends on the sample alone is then worked out once for all points.
                corner = [side[way != end] for side, way in zip(sides, part.ways, strict=True)]
                margins = program.evaluate(corner)[0]
            else:
                boxes = Boxes(
                    [_flat(side, (len(rows), count)) for side in sides], len(rows) * count
                )
                margins = problem.range.extremes(boxes, end, SIGN).margin.reshape(-1, count)
            yield rows, np.broadcast_to(margins <= 0, (len(rows), count))


def _flat(side: Intervals, shape: tuple[int, int]) -> Intervals:
    low = np.broadcast_to(side[0], shape).ravel()
    return low, low if side[0] is side[1] else np.broadcast_to(side[1], shape).ravel()


def _with_less(chosen: Hashable, key: Hashable, replicates: Floats) -> Floats:
    return replicates.mean(axis=0) * (0.9 if key == chosen else 1.0)


def _leaving_one_out(_: Hashable, replicates: Floats) -> Floats:
    return (replicates.sum(axis=0) - replicates) / (len(replicates) - 1)


def fitted(
    conditional: Conditional, values: ParameterValues, rounds: int = _ROUNDS
) -> Proposal[Mixture] | None:
    """A proposal for the shared variables, with the parts' own fitted beside it."""
    if not conditional.start(values):
        return None
    generator, dimension = conditional.generator, len(conditional.shared)
    scores, weights = wide_points(_POINTS * min(2 ** (2 * dimension - 1), 32), dimension, generator)
    proposal = None
    for _ in range(rounds):
        conditional.draw(scores, _SAMPLES)
        masses = weights * conditional.chances(values)
        if not masses.any():
            return None
        conditional.refit(values, weights)
        if proposal is None:
            heavy = np.flatnonzero(masses > 1e-4 * masses.max())
            centres = distinct(scores[:, heavy[np.argsort(-masses[heavy])[:256]]])
            proposal = Proposal.of(Mixture.at(centres, np.ones(centres.shape[1])))
        proposal = proposal.refitted(scores, masses)
        scores, weights = proposal.sample(_POINTS * min(dimension, 4), REPLICATES, generator)
    return proposal


def estimate_given_shared(integral: Integral, instance: Instance, job: Job) -> Estimate:
    conditional, values, side = Conditional(integral, job), instance.fixed, integral.part.side
    found, target = no_estimate(side, Stop.CALLS), job.settings.target
    parts = conditional.sampled(values).values()
    cost = sum(4 if part.is_pinned else 2 * part.size for part, _ in parts)
    names = [instance.problem.model.variables[at].name for at in integral.variables]
    shared = name_some(names + ["a copula's common factor"] * bool(integral.factors))
    points, samples = 4 * _POINTS, 2 * _SAMPLES
    try:
        if (proposal := fitted(conditional, values)) is None:
            return replace(found, shortfall=WeightTrouble.NO_FAILURE)
        while True:
            scores, weights = proposal.sample(points, REPLICATES, conditional.generator)
            conditional.draw(scores, samples)
            found, of_points, of_samples = _summarise(conditional, values, weights)
            method = f"importance sampling of {shared}, given which the parts are independent"
            found = replace(found, method=method, figures=(WeightFigures(points, points, False),))
            if not found.value or (found.meets(target or 0.05) and not found.shortfall):
                return found
            allowed = (target or 0.05) / 2
            points *= (
                4 if of_points > 2 * allowed else 2 if of_points > allowed or found.shortfall else 1
            )
            samples *= 4 if of_samples > 2 * allowed else 2 if of_samples > allowed else 1
            if points * (samples * cost + _CHEAP / 10) > _AFFORDABLE:
                return replace(found, shortfall=found.shortfall or WeightTrouble.TOO_SLOW)
    except OutOfBudgetError as error:
        return replace(found, shortfall=error.cause)


def _summarise(
    conditional: Conditional, values: ParameterValues, weights: Floats
) -> tuple[Estimate, float, float]:
    """With the relative errors that come from the points, and by a jackknife from the samples."""
    masses = weights * conditional.chances(values)
    if not (value := float(masses.sum())):
        return Estimate(0.0, (0.0, 1.0), math.inf, "", WeightTrouble.NO_FAILURE), 0.0, 0.0
    shares = masses / value
    of_points = replicate_mean(
        REPLICATES * shares.reshape(REPLICATES, -1).sum(axis=1), shares.max() / 2
    )
    without = np.atleast_1d(conditional.chances(values, _leaving_one_out) @ weights) / value
    of_samples = replicate_mean(1 + (REPLICATES - 1) * (1 - without))
    error = value * math.hypot(of_points.standard_error, of_samples.standard_error)
    ci = factor_interval(value, math.hypot(of_points.margin, of_samples.margin))
    shortfall = WeightTrouble.UNEVEN if shares.max() > 0.05 else None
    found = Estimate(value, ci, error, "", shortfall)
    return found, of_points.standard_error, of_samples.standard_error
