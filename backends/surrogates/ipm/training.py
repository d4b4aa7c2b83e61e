"""Makes the runs, fits a predictor to each response, and counts what the guarantee needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.boxes import Boxes
from imprel.backends.core.budget import Budget, OutOfBudgetError
from imprel.backends.core.errors import RunError
from imprel.backends.core.programs import ProgramError
from imprel.backends.core.settings import Settings
from imprel.backends.core.streams import Stream
from imprel.backends.surrogates.ipm.basis import Basis
from imprel.backends.surrogates.ipm.guarantee import Guarantee
from imprel.backends.surrogates.ipm.losses import TanhLoss
from imprel.backends.surrogates.ipm.options import Loss
from imprel.backends.surrogates.ipm.plan import TrainingPlan
from imprel.backends.surrogates.ipm.program import Cost, Predictor, Solution, TrainingSet, fit
from imprel.backends.surrogates.ipm.surrogate import PredictedProblem
from imprel.compiler.arrays import Flags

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
    surrogate: PredictedProblem
    degree: int
    guarantee: Guarantee
    # The training boxes in which some run gave no value.
    unknown: Boxes
    # One for each distribution that the guarantee is carried to.
    worst_cases: Sequence[Callable[[float], float]]

    @property
    def violation(self) -> float:
        """The most probability that a point, drawn as in training, falls outside the predictor."""
        return self.guarantee.violation(self.plan.options.risk)

    @property
    def violation_at_bounds(self) -> float:
        return self.at_bounds(self.violation)

    def at_bounds(self, chance: float) -> float:
        """Turn a chance among training points into one at the bounds' worst corners."""
        at_corner = chance / max(self.plan.corner_chance, 1e-300)
        return min(max(each(at_corner) for each in self.worst_cases), 1.0)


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


def train(plan: TrainingPlan, settings: Settings, budget: Budget) -> TrainedModel:
    # The label seeds the runs, so changing it would make every journal miss.
    options, stream = plan.options, Stream(settings.seed).branch("probes")
    boxes = plan.proposal.draw(plan.pilot + plan.points, "training")
    seen = _observed(plan, boxes, stream, budget)
    known = ~np.isnan([each.low for each in seen]).any(axis=0)
    in_pilot = np.arange(boxes.count) < plan.pilot
    unknown = boxes.take(np.flatnonzero(~known & ~in_pilot))
    if plan.points - unknown.count <= options.discard:
        raise RunError(
            f"`{plan.problem.quantity.name}` has no finite value at {unknown.count:,} of the "
            f"{plan.points:,} training points, which leaves nothing to fit"
        )
    pilot = [each.take(known & in_pilot) for each in seen]
    tanh_loss = None if options.loss is Loss.PLAIN else TanhLoss(plan, pilot)
    fitter = _PredictorFitter(
        plan, [each.take(known & ~in_pilot) for each in seen], tanh_loss, budget
    )
    found = fitter.best()
    if tanh_loss and options.loss is Loss.TANH:
        found = fitter.frank_wolfe(found, tanh_loss)
    # By Helly's theorem no program has more support points than variables, however many are active.
    support = min(int(found.active.sum()), found.programs * found.variables + options.discard)
    guarantee = Guarantee(
        plan.points,
        found.variables,
        support,
        options.discard,
        unknown.count,
        convex=options.loss is not Loss.TANH,
        choices=len(plan.degrees),
    )
    pairs = list(zip(plan.responses, found.predictors, strict=True))
    surrogate = PredictedProblem(plan.problem, pairs, plan.samplers[0].of_points)
    worst_cases = list(map(plan.proposal.worst_case, plan.proposal.corners))
    return TrainedModel(plan, surrogate, found.degree, guarantee, unknown, worst_cases)


def _observed(
    plan: TrainingPlan, boxes: Boxes, stream: Stream, budget: Budget
) -> list[TrainingSet]:
    if not plan.responses[0].shared_inputs:
        return [x.observe(boxes, stream.branch(at), budget) for at, x in enumerate(plan.samplers)]
    dearest, free = max(plan.samplers, key=lambda each: each.runs), Budget(deadline=budget.deadline)
    return [
        each.observe(boxes, stream.branch(0), budget if each is dearest else free)
        for each in plan.samplers
    ]


class _PredictorFitter:
    def __init__(
        self,
        plan: TrainingPlan,
        seen: Sequence[TrainingSet],
        tanh_loss: TanhLoss | None,
        budget: Budget,
    ) -> None:
        self._plan = plan
        self._seen = seen
        self._deadline = budget.deadline
        self._weights = tanh_loss.weights if tanh_loss else np.ones(plan.reference.count)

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
            tangents = zip(tanh_loss.tangents(found.predictors), bases, strict=True)
            costs = [cost.with_lasso(basis, self._plan.points) for cost, basis in tangents]
            try:
                targets = list(map(fit, bases, self._seen, costs))
            except ProgramError:
                break
            pairs = list(zip(found.predictors, targets, strict=True))
            trials = [[a.towards(b.predictor, step) for a, b in pairs] for step in _TANH_STEPS]
            best = min(trials, key=tanh_loss.loss)
            active = found.active | _active(targets)
            found = replace(found, predictors=best, active=active, programs=found.programs + 1)
            if best is trials[0] or self._deadline.passed:
                break
        return found

    def _at_degree(self, degree: int) -> _Fit:
        options, weights, bases, costs = self._plan.options, self._weights, [], []
        for reference in self._plan.reference_inputs:
            basis = Basis.over(reference, degree, options.basis)
            cost = Cost.of_ends(basis(reference), weights, weights)
            bases.append(basis)
            costs.append(cost.with_lasso(basis, self._plan.points))
        kept = np.ones(len(self._seen[0].low), dtype=bool)
        active = ~kept
        for round_ in range(options.discard + 1):
            if round_ and self._deadline.passed:
                raise OutOfBudgetError
            solutions = list(map(fit, bases, [each.take(kept) for each in self._seen], costs))
            active[kept] |= _active(solutions)
            hardest = np.sum([each.multipliers for each in solutions], axis=0).argmax()
            kept[np.flatnonzero(kept)[hardest]] = False
        return _Fit(degree, [each.predictor for each in solutions], active, options.discard + 1)

    def _width(self, found: _Fit) -> float:
        """The mean width, in spreads of the values, summed over the responses."""
        total = 0.0
        inputs = self._plan.reference_inputs
        for predictor, reference, seen in zip(found.predictors, inputs, self._seen, strict=True):
            low, high = predictor(reference)
            spread = float(np.std([seen.low, seen.high]))
            total += float(np.average(high - low, weights=self._weights)) / spread if spread else 0
        return total


def _active(solutions: Sequence[Solution]) -> Flags:
    active: Flags = np.logical_or.reduce([each.active for each in solutions])
    return active
