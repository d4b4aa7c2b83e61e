"""Makes the runs, fits a predictor to each response, and counts what the guarantee needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from imprel.backends.core.boxes import Boxes
from imprel.backends.core.budget import Budget, OutOfBudgetError
from imprel.backends.core.errors import RunError
from imprel.backends.core.estimate import Estimate
from imprel.backends.core.problem import Instance, Problem
from imprel.backends.core.programs import ProgramError
from imprel.backends.core.settings import Settings
from imprel.backends.engines.moments.fragility import moment_laws
from imprel.backends.surrogates.ipm.basis import Basis
from imprel.backends.surrogates.ipm.formula import extremes, substituted
from imprel.backends.surrogates.ipm.guarantee import Guarantee
from imprel.backends.surrogates.ipm.losses import TanhLoss
from imprel.backends.surrogates.ipm.options import Loss
from imprel.backends.surrogates.ipm.plan import TrainingPlan
from imprel.backends.surrogates.ipm.program import Cost, Predictor, TrainingSet, fit
from imprel.compiler.arrays import Flags, Intervals
from imprel.compiler.expressions.enclosure import interval

# A higher degree costs reliability, so it must narrow the predictor by this factor.
_WORTHWHILE = 1.05
# A width, as a share of the values' spread, that no higher degree needs to improve on.
_EXACT = 1e-4
# Each round is a program whose support constraints cost reliability, so there are few.
_TANH_ROUNDS = 3
# A coarse line search. It includes 0, so that the loss never rises.
_TANH_STEPS = (0.0, 0.25, 0.5, 1.0)


@dataclass(frozen=True)
class TrainedModel:
    plan: TrainingPlan
    predictors: Sequence[Predictor]
    # The model with the predictors in the place of its responses.
    surrogate: Problem
    degree: int
    guarantee: Guarantee
    runs: int
    # The training boxes in which some run gave no value.
    unknown: Boxes
    # The distributions that the guarantee is carried to.
    extreme: Sequence[Instance]
    # Observing can multiply the probability of a set by at most one over this.
    evidence: float = 1.0

    @property
    def violation(self) -> float:
        """It is the most probability that a point, drawn as in training, falls outside the band."""
        return self.guarantee.violation(self.plan.options.risk)

    @cached_property
    def violation_at_bounds(self) -> float:
        return self.at_bounds(self.violation)

    def at_bounds(self, chance: float) -> float:
        """It turns a chance among training points into one at the bounds' worst corners."""
        design = self.plan.design
        if not chance or self.singular or not (design.corner_chance and self.evidence):
            return float(chance > 0)
        chance /= design.corner_chance
        worst = max(design.proposal.worst_case(each, chance) for each in self.extreme)
        # An unknown copula can keep apart the outcomes that fall outside the several predictors.
        inner = {index for each in design.responses for index in each.problem.variables}
        if any(len(inner.intersection(each.variables)) > 1 for each in design.problem.unknown):
            worst *= len(design.responses)
        return min(worst / self.evidence, 1.0)

    @property
    def singular(self) -> list[str]:
        """It names what can put all its probability where a predictor's runs never fall."""
        problem, found = self.plan.design.problem, []
        for own in (each.problem for each in self.plan.design.responses):
            found += [f"`{each.text}`" for each in own.unknown]
            found += [own.input_labels[at][0] for at in moment_laws(own) if not problem.relax]
        return list(dict.fromkeys(found))

    def values(self, bound: Estimate) -> dict[int, float]:
        """It gives the parameter values that attain a bound. A predictor may have dropped some."""
        problem, named = self.plan.design.problem, bound.attained_at or {}
        parameters = ((at, problem.model.parameters[at]) for at in problem.searched)
        return {at: named.get(each.name, each.low) for at, each in parameters}

    def pinned(self, bound: Estimate, centred: bool = False) -> Problem:
        """It fixes the parameters at a bound's values. `centred` leaves each band's middle."""
        own, design = self.surrogate, self.plan.design
        if centred:
            middles = [replace(each, radii=0 * each.radii) for each in self.predictors]
            own = substituted(design.seen, design.responses, middles)
            own = own if self.surrogate.model.observations else own.prior
        ranges = {at: (value, value) for at, value in self.values(bound).items()}
        return own.in_model(own.model.narrowed(ranges, relaxed=True))

    def extremes(self, boxes: Boxes) -> Intervals:
        places = [interval(-1.0, 1.0)] * len(self.predictors)
        return extremes(self.surrogate, self.plan.design.seen, boxes, places)


@dataclass(frozen=True)
class _Fit:
    degree: int
    predictors: Sequence[Predictor]
    # The constraints that were active in any program on the way, and how many programs there were.
    active: Flags
    programs: int = 1

    @property
    def variables(self) -> int:
        return 2 * sum(len(each.basis) for each in self.predictors)


def train(problem: Problem, settings: Settings, budget: Budget) -> TrainedModel:
    plan, before = TrainingPlan(problem, settings, budget), budget.calls
    options, design, count = plan.options, plan.design, plan.pilot + plan.points
    boxes, seen = design.inputs(count, "training")[0], design.observe(count, "training", budget)
    known = ~np.isnan([each.low for each in seen]).any(axis=0)
    in_pilot = np.arange(boxes.count) < plan.pilot
    unknown = boxes.take(np.flatnonzero(~known & ~in_pilot))
    if plan.points - unknown.count <= options.discard:
        raise RunError(
            f"`{problem.quantity.name}` has no finite value at {unknown.count:,} of the "
            f"{plan.points:,} training points, which leaves nothing to fit"
        )
    pilot = [each.take(known & in_pilot) for each in seen]
    tanh_loss = None if options.loss is Loss.PLAIN else TanhLoss(plan, pilot)
    fitter = _Fitter(plan, [each.take(known & ~in_pilot) for each in seen], tanh_loss, budget)
    found = fitter.best()
    if tanh_loss and options.loss is Loss.TANH:
        found = fitter.frank_wolfe(found, tanh_loss)
    # By Helly's theorem no program has more support points than variables, however many are active.
    support = min(int(found.active.sum()), found.programs * found.variables + options.discard)
    counts = plan.points, found.variables, support, options.discard, unknown.count
    guarantee = Guarantee(*counts, convex=options.loss is not Loss.TANH, choices=len(plan.degrees))
    surrogate = substituted(design.seen, design.responses, found.predictors)
    fitted = plan, found.predictors, surrogate, found.degree, guarantee
    return TrainedModel(*fitted, budget.calls - before, unknown, design.proposal.corners)


class _Fitter:
    def __init__(
        self, plan: TrainingPlan, seen: Sequence[TrainingSet], loss: TanhLoss | None, budget: Budget
    ) -> None:
        self._plan, self._seen, self._deadline = plan, seen, budget.deadline
        self._weights = loss.weights if loss else np.ones(plan.reference.count)

    def best(self) -> _Fit:
        """The lowest degree that no higher one clearly beats."""
        best = self._at_degree(self._plan.degrees[0])
        for degree in self._plan.degrees[1:]:
            if (width := self._width(best)) <= _EXACT or self._deadline.passed:
                break
            try:
                rival = self._at_degree(degree)
            except (ProgramError, OutOfBudgetError):
                break
            if _WORTHWHILE * self._width(rival) < width:
                best = rival
        return best

    def frank_wolfe(self, start: _Fit, tanh_loss: TanhLoss) -> _Fit:
        """Frank-Wolfe steps on the tanh loss. Each stays between fits that hold every point."""
        found = start
        for _ in range(_TANH_ROUNDS):
            bases = [each.basis for each in found.predictors]
            costs = list(map(self._charged, tanh_loss.tangents(found.predictors), bases))
            try:
                targets = list(map(fit, bases, self._seen, costs))
            except ProgramError:
                break
            pairs = list(zip(found.predictors, targets, strict=True))
            trials = [[a.towards(b.predictor, step) for a, b in pairs] for step in _TANH_STEPS]
            best = min(trials, key=tanh_loss.loss)
            active = found.active | np.any([each.active for each in targets], axis=0)
            found = replace(found, predictors=best, active=active, programs=found.programs + 1)
            if best is trials[0] or self._deadline.passed:
                break
        return found

    def _at_degree(self, degree: int) -> _Fit:
        options, weights, bases, costs = self._plan.options, self._weights, [], []
        for reference in self._plan.reference_inputs:
            basis = Basis.over(reference, degree, options.basis, centred=not options.published)
            bases.append(basis)
            costs.append(self._charged(Cost.of_ends(basis(reference), weights, weights), basis))
        kept = np.ones(len(self._seen[0].low), dtype=bool)
        active = ~kept
        for round_ in range(options.discard + 1):
            if round_ and self._deadline.passed:
                raise OutOfBudgetError
            solutions = list(map(fit, bases, [each.take(kept) for each in self._seen], costs))
            active[kept] |= np.any([each.active for each in solutions], axis=0)
            hardest = np.sum([each.multipliers for each in solutions], axis=0).argmax()
            kept[np.flatnonzero(kept)[hardest]] = False
        return _Fit(degree, [each.predictor for each in solutions], active, options.discard + 1)

    def _charged(self, cost: Cost, basis: Basis) -> Cost:
        return cost if self._plan.options.published else cost.with_lasso(basis, self._plan.points)

    def _width(self, found: _Fit) -> float:
        """The mean width, in spreads of the values, summed over the responses."""
        total = 0.0
        inputs = self._plan.reference_inputs
        for predictor, reference, seen in zip(found.predictors, inputs, self._seen, strict=True):
            low, high = predictor(reference)
            spread = float(np.std([seen.low, seen.high]))
            total += float(np.average(high - low, weights=self._weights)) / spread if spread else 0
        return total
