"""The probability of failure, given observations."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from imprel.backends.core.boxes import End
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.certificate import if_impossible
from imprel.backends.core.errors import Stop
from imprel.backends.core.estimate import IMPOSSIBLE, Estimate, Estimator, Job, no_estimate
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.problem import ParameterValues, Problem, Side
from imprel.backends.engines.landscapes.extremes import Cube, Landscape, Optimum
from imprel.backends.engines.landscapes.optimum import landscape_of
from imprel.backends.engines.modes.estimator import better
from imprel.backends.engines.posterior.integral import Scaled, integral
from imprel.backends.engines.posterior.proposals import Proposals
from imprel.backends.numerics.points import RandomPoints, ShiftedSobol
from imprel.backends.questions.conditioned import plausibility
from imprel.backends.questions.conditioned.ratio import ratio, share
from imprel.backends.questions.conditioned.search import SEARCH_SAMPLES, Resampled, cube_of, optimum
from imprel.backends.questions.probability import findings_at, of_one_box
from imprel.backends.structure.likelihood import Likelihood
from imprel.compiler.expressions.graph import NodeId

# As a logarithm: an event that is rarer than this, for want of a tight peak, is left to weights.
_RAREST_EVENT = -300.0


@dataclass(frozen=True)
class Method:
    """How a backend finds the two parts of a ratio."""

    # For a part that is a plain event, as it is if only conditions were observed.
    estimator: Estimator
    # For weighted samples, with a proposal that is adapted or else is the prior.
    points: type[RandomPoints] = ShiftedSobol
    adaptive: bool = True
    # Whether readings become events too.
    by_events: bool = False
    # Checks a part that was found by weights, given its event.
    check: Callable[[Problem, ParameterValues, Side, Estimate, Job], Estimate] | None = None


class Ratios:
    """Bounds on the probability of any event of one problem."""

    def __init__(self, method: Method, problem: Problem, job: Job) -> None:
        self.method, self.likelihood = method, Likelihood(problem)
        plausibility.require_possible(self.likelihood)
        self.warnings: list[str] = []
        with suppress(OutOfBudgetError):
            self.warnings += plausibility.on_observations(self.likelihood, job.stage("fit", 0.1))
        stream = job.stream.branch("proposals")
        self.proposals = Proposals(self.likelihood, stream, adaptive=method.adaptive)

    def solve(self, inside: NodeId, outside: NodeId, sign: int, job: Job) -> BoundFindings:
        """`sign` is 1 for an event of low values of the quantity, and -1 for one of high values."""
        optima = {
            side: self._optimum(inside, outside, side, sign, job.stage(side.value, portion))
            for side, portion in ((Side.UPPER, 0.3), (Side.LOWER, 0.4))
        }
        estimates: dict[Side, Estimate] = {}
        same = optima[Side.LOWER].values == optima[Side.UPPER].values
        for side, portion in (
            (Side.UPPER, 1.0 if same and self._is_precise else 0.5),
            (Side.LOWER, 1),
        ):
            upper = estimates.get(Side.UPPER)
            if (
                upper
                and same
                and self._is_precise
                and upper.is_informed
                and not upper.doubt.undefined
            ):
                estimates[side] = upper
                continue
            stage = job.stage(f"ratio {side.value}", portion)
            estimates[side] = self._ratio(inside, outside, side, optima[side].values, stage)
        for side in Side:
            found = replace(optima[side], needs_check=bool(optima[side].searched))
            optima[side] = (
                found.checked_against(estimates[side]) if found.value > 0 else optima[side]
            )
        result = findings_at(self.likelihood.problem, estimates, optima)
        worst = max(Side, key=lambda side: estimates[side].doubt.undefined)
        space = self.proposals.space(optima[worst].values, job.budget)
        undefined = plausibility.on_undefined(space, estimates[worst].doubt.undefined)
        return replace(result, warnings=[*self.warnings, *undefined, *result.warnings])

    @property
    def _is_precise(self) -> bool:
        return not self.likelihood.problem.sets

    def _ratio(
        self, inside: NodeId, outside: NodeId, side: Side, values: ParameterValues, job: Job
    ) -> Estimate:
        target = job.settings.target
        if target and not job.settings.samples:
            job = job.to_precision(target / math.sqrt(2))
        try:
            second = self._part(outside, side.opposite, values, job.stage("outside", 0.4))
            first = self._part(inside, side, values, job.stage("inside"))
        except OutOfBudgetError as error:
            return no_estimate(side, error.cause)
        greatest = (first, second)[side is Side.LOWER].estimate
        if self._is_precise and not (first.estimate.value or second.estimate.value):
            if isinstance(cause := greatest.shortfall, Stop):
                return no_estimate(side, cause)
            raise plausibility.not_found(self.likelihood.problem)
        return ratio(first, second, side, target)

    def _part(self, margin: NodeId, side: Side, values: ParameterValues, job: Job) -> Scaled:
        """The mean over boxes of the least, or the greatest, likelihood in an event."""
        likelihood, method = self.likelihood, self.method
        space = self.proposals.space(values, job.budget)
        if likelihood.log is None or method.by_events:
            return self._as_event(margin, side, values, job)
        plain = likelihood.part(likelihood.both(margin, likelihood.possible))
        if plain.inputs and (none := if_impossible(space.instance.restricted(plain), side)):
            return Scaled(none)
        end = End(-side.end)
        region = self.proposals.region(space, margin, end, thorough=True)
        found = integral(space, margin, end, region, method.points, job)
        rarity = found.log(found.estimate.value or found.estimate.ci[1]) - likelihood.peak
        if not (
            method.adaptive and space.instance.problem.affords_checks and rarity > _RAREST_EVENT
        ):
            return found
        estimate = found.at_scale(likelihood.peak)
        if (estimate.shortfall and not isinstance(estimate.shortfall, Stop)) or not estimate.value:
            again = self._as_event(margin, side, values, job.stage("event", 0.3)).estimate
            estimate = better(estimate, again)
        elif method.check:
            estimate = method.check(likelihood.event(margin), values, side, estimate, job)
        return Scaled(estimate, likelihood.peak)

    def _as_event(self, margin: NodeId, side: Side, values: ParameterValues, job: Job) -> Scaled:
        instance = (event := self.likelihood.event(margin)).fixing(values)
        if event.dimension:
            found = self.method.estimator(instance, [side], job)[side]
        else:
            found = of_one_box(instance, side, job.budget)
        if found.doubt.witness:
            self.proposals.space(values, job.budget).witness = event, found.doubt.witness
        return Scaled(found, self.likelihood.peak)

    def _optimum(self, inside: NodeId, outside: NodeId, side: Side, sign: int, job: Job) -> Optimum:
        likelihood = self.likelihood
        cube = cube_of(likelihood, End(sign * side.end))
        if not cube.free:
            return Optimum(cube.held)

        def sampled(values: ParameterValues, multiple: int) -> float:
            space, logs = self.proposals.space(values, job.budget), []
            fixed = replace(job.settings, samples=SEARCH_SAMPLES * multiple, precision=None)
            for margin, end in ((inside, End(-side.end)), (outside, side.end)):
                stage = Job(fixed, job.budget, job.stream.branch("search", multiple, margin))
                region = self.proposals.region(space, margin, end, thorough=False)
                found = integral(space, margin, end, region, self.method.points, stage)
                logs.append(found.log(found.estimate.value))
            return _searched_share(logs[0], logs[1], side)

        landscape: Landscape = Resampled(sampled)
        if likelihood.log is None and likelihood.problem.dimension:
            landscape = _OfEvents(likelihood, (inside, outside), side, cube, job)
        found = optimum(landscape, cube, side.loss, job)
        if math.isnan(found.value):
            raise plausibility.not_found(likelihood.problem)
        return found


def _searched_share(inside: float, outside: float, side: Side) -> float:
    """Values of the parameters at which no outcome fits the observations are left out."""
    return math.nan if inside == outside == -math.inf else share(inside, outside, side)


class _OfEvents(Landscape):
    """The ratio of two probabilities, each from the landscape that its own search would use."""

    def __init__(
        self,
        likelihood: Likelihood,
        margins: tuple[NodeId, NodeId],
        side: Side,
        cube: Cube,
        job: Job,
    ) -> None:
        self._side = side
        self._parts = [
            landscape_of(likelihood.event(margin), own, cube, job.stage(own.value))
            for margin, own in zip(margins, (side, side.opposite), strict=True)
        ]
        self.is_global = all(each.is_global for each in self._parts)

    def hints(self, cube: Cube) -> list[ParameterValues]:
        return self._parts[0].hints(cube)

    def visit(self, values: ParameterValues) -> None:
        for each in self._parts:
            each.visit(values)

    def fit(self, values: ParameterValues) -> None:
        for each in self._parts:
            each.fit(values)

    def objective(self, multiple: int) -> Callable[[ParameterValues], float]:
        functions = [each.objective(multiple) for each in self._parts]
        self.noise = max(each.noise for each in self._parts)

        def quantity(values: ParameterValues) -> float:
            chances = (each(values) for each in functions)
            inside, outside = (math.log(x) if x > IMPOSSIBLE else -math.inf for x in chances)
            return _searched_share(inside, outside, self._side)

        return quantity


def solve(method: Method, problem: Problem, job: Job) -> BoundFindings:
    ratios = Ratios(method, problem, job)
    return ratios.solve(ratios.likelihood.at_most(0), ratios.likelihood.above(0), 1, job)


def refuse_unbounded(problem: Problem, question: str) -> str | None:
    """For a backend that takes readings as events."""
    if not problem.model.observations or math.isfinite(Likelihood(problem).peak):
        return None
    return "it needs a bound on the likelihood of the readings, and none can be proved"
