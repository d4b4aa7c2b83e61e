"""Turns a query given observations into queries that have none, by generalised Bayes.

A probability is A/(A + B): the weight of the likelihood on the outcomes that fail, and that on
the others. Each takes the extreme that widens the bound. Where one choice of a distribution must
serve both, the bound is a root instead (`root.py`).
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Stop
from imprel.backends.core.estimate import (
    IMPOSSIBLE,
    NOTHING,
    Estimate,
    Job,
    no_estimate,
    one_by_one,
)
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.engines.base.engine import AnyFindings, Engine, Query
from imprel.backends.engines.base.landscape import Cube, Joined, Landscape, Solved
from imprel.backends.engines.base.outcomes import Outcomes
from imprel.backends.reductions.parameters import landscape_of
from imprel.backends.reductions.ratio import ratio, share
from imprel.backends.reductions.root import BayesRoot
from imprel.backends.structure.likelihood import Likelihood
from imprel.backends.structure.parts import Part, Split
from imprel.compiler.expressions.graph import connected
from imprel.compiler.model import ModelIR, Observation


def relevant(problem: Problem) -> ModelIR:
    """Its model, less the observations whose likelihood cancels out of every answer.

    Those share nothing with the quantity, and are of precise variables: a set can still put the
    outcomes that fail where they fit a reading, and the others where they do not.
    """
    model = problem.model

    def links(observation: Observation | None) -> list[Hashable]:
        nodes = observation.nodes if observation else [problem.quantity.node]
        parts = [problem.about(node, keep_copulas=True) for node in nodes]
        found: list[Hashable] = [label for part in parts for label in part.rows]
        found += [("parameter", index) for part in parts for index in part.searched]
        stays = observation is None or any(part.sets or part.externs for part in parts)
        return [*found, None] if stays else found

    kept = connected([None, *model.observations], links)[0]
    return replace(model, observations=tuple(each for each in kept if each))


class Observing(Engine):
    def __init__(self, inner: Engine) -> None:
        self._inner = inner
        self._guide = self if inner.guide is inner else Observing(inner.guide)

    @property
    def guide(self) -> Engine:
        return self._guide

    def probability(
        self, instance: Instance, sides: Sequence[Side], job: Job
    ) -> dict[Side, Estimate]:
        if not instance.problem.model.observations:
            return self._inner.probability(instance, sides, job)
        return one_by_one(self._bound)(instance, sides, job)

    def _bound(self, instance: Instance, side: Side, job: Job) -> Estimate:
        try:
            if self._inner.chooses(instance.problem):
                return BayesRoot(self._inner, instance, side, job).of_probability()
            return self._ratio(instance, side, job)
        except OutOfBudgetError as error:
            return no_estimate(side, error.cause)

    def _ratio(self, instance: Instance, side: Side, job: Job) -> Estimate:
        target = job.settings.target
        if target and not job.settings.samples:
            job = job.to_precision(target / math.sqrt(2))
        safe = self._inner.weight(instance, False, side.opposite, job.stage("outside", 0.4))
        if job.requirement and safe.estimate.value:
            # As an event, the weight that fails is rarer by the chance of what was observed.
            job = replace(job, requirement=job.requirement * min(safe.estimate.value, 1.0))
        failing = self._inner.weight(instance, True, side, job.stage("inside"))
        if not (instance.problem.sets or failing.estimate.value or safe.estimate.value):
            for each in (failing, safe):
                if isinstance(each.estimate.shortfall, Stop):
                    raise OutOfBudgetError(each.estimate.shortfall)
            raise Likelihood(instance.problem).not_found()
        return ratio(failing, safe, side, target)

    def landscape(self, part: Part, cube: Cube, job: Job) -> Landscape | Split:
        problem, side = part.problem, part.side
        if not problem.model.observations:
            return self._inner.landscape(part, cube, job)
        if problem.dimension and not self._inner.chooses(problem):
            return _Ratio(self._inner, problem, side, cube, job)
        likelihood = Likelihood(problem)
        evidence = likelihood.event(likelihood.always)
        if problem.dimension and not (evidence.sets or evidence.unknown):
            events = (likelihood.event(likelihood.outcome(True)), evidence)
            stage = replace(job, floor=NOTHING)
            parts = [landscape_of(self._inner, each, side, cube, stage) for each in events]
            return Joined(parts, lambda x: x[0] / x[1] if x[1] > IMPOSSIBLE else math.nan)
        return Solved(lambda x, job: self._bound(problem.fixing(x), side, job).value, job)

    def mean(self, query: Query, job: Job) -> Estimate:
        problem = query.instance.problem
        if problem.model.observations and self._inner.chooses(problem):
            return BayesRoot(self._inner, query.instance, query.side, job).of_mean()
        return self._inner.mean(query, job)

    def mean_landscape(self, problem: Problem, side: Side, job: Job) -> Landscape:
        if problem.model.observations and self._inner.chooses(problem):
            return super().mean_landscape(problem, side, job)
        return self._inner.mean_landscape(problem, side, job)

    def outcomes(self, problem: Problem, job: Job) -> Outcomes | None:
        return self._inner.outcomes(problem, job)

    def chooses(self, problem: Problem) -> bool:
        return self._inner.chooses(problem)

    def resolution(self, problem: Problem) -> float:
        return self._inner.resolution(problem)

    def described(
        self, found: AnyFindings, estimates: Sequence[tuple[Side, Estimate]]
    ) -> AnyFindings:
        return self._inner.described(found, estimates)


class _Ratio(Joined):
    """A/(A + B), from the landscape that the search of each would use."""

    def __init__(self, engine: Engine, problem: Problem, side: Side, cube: Cube, job: Job) -> None:
        likelihood, parts = Likelihood(problem), []
        for failing, own in ((True, side), (False, side.opposite)):
            stage = job.stage(own.value)
            found = engine.weight_landscape(problem, failing, own, stage)
            if found is None:
                event = likelihood.event(likelihood.outcome(failing))
                found = Joined([landscape_of(engine, event, own, cube, stage)], _logarithm)
            parts.append(found)
        super().__init__(parts, partial(_share, side))


def _logarithm(chances: list[float]) -> float:
    return math.log(chances[0]) if chances[0] > IMPOSSIBLE else -math.inf


def _share(side: Side, logs: list[float]) -> float:
    """Values of the parameters at which no outcome fits the observations are ruled out."""
    return math.nan if max(logs) == -math.inf else share(logs[0], logs[1], side)
