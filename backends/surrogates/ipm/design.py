"""Where each response is run, and what its predictor is given for each run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.boxes import Boxes
from imprel.backends.core.budget import Budget
from imprel.backends.core.errors import UsageError
from imprel.backends.core.problem import Problem
from imprel.backends.core.runs import run_points
from imprel.backends.core.streams import Stream
from imprel.backends.surrogates.ipm import published
from imprel.backends.surrogates.ipm.middles import MiddleLaw
from imprel.backends.surrogates.ipm.options import Approach, BasisKind, PredictorOptions
from imprel.backends.surrogates.ipm.program import TrainingSet
from imprel.backends.surrogates.ipm.proposal import TrainingDensity
from imprel.backends.surrogates.ipm.responses import Response, read_outside, responses_of
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.graph import GraphBuilder
from imprel.compiler.laws import FamilyLaw

# One more draw then falls between them with a chance of 0.6, and 1,000 runs still give 250 boxes.
DEFAULT_DRAWS = 4
# The chance of each end of a side. Extremes are mostly at corners, which a uniform draw misses.
_AT_EACH_END = 0.4


@dataclass(frozen=True)
class BoxSampler:
    """It makes independent draws in a box. The sides with a declared direction move as one."""

    response: Response
    # The rows of the wide inputs: those with a direction, and the rest.
    directed: dict[int, int]
    undirected: list[int]
    draws: int

    @classmethod
    def of(cls, response: Response, wide: Sequence[bool], draws: int, plain: bool) -> "BoxSampler":
        """A formula is treated as a black box with no directions, and so is any with `plain`."""
        own = response.problem
        rows = [row for row, position in enumerate(response.positions) if wide[position]]
        ways = {row: own.range.directions[row] for row in rows if own.externs and not plain}
        directed = {row: way for row, way in ways.items() if way}
        undirected = [row for row in rows if row not in directed]
        draws = draws if undirected else min(draws, 1 + bool(directed))
        return cls(response, directed, undirected, draws)

    @property
    def exact(self) -> bool:
        """It tells whether the runs are at the extremes of every box."""
        return not self.undirected and self.draws == 1 + bool(self.directed)

    @property
    def corner_chance(self) -> float:
        """It is the chance that a box is run at any one corner that could hold an extreme."""
        once = _AT_EACH_END ** len(self.undirected) / (1 + bool(self.directed))
        return float(-np.expm1(self.draws * np.log1p(-once)))

    @property
    def runs(self) -> int:
        """It is the most that one box costs."""
        points = [False] * len(self.response.positions)
        return self.draws * self.response.problem.range.calls_per_box(points)

    def points(self, boxes: Boxes, stream: Stream) -> Floats:
        low, high = np.repeat(self.response.sides(boxes), self.draws, axis=2)
        shared, count = self.response.shared_inputs, low.shape[1]
        uniforms = stream.generator().random((count, (shared or len(self.undirected)) + 1)).T
        if shared:
            # Every mode is run at the same point of the box.
            uniforms = uniforms[[0, *(1 + self.response.positions[at] for at in self.undirected)]]
        shares = np.zeros(low.shape)
        shares[self.undirected] = (uniforms[1:] - _AT_EACH_END) / (1 - 2 * _AT_EACH_END)
        raised = np.arange(count) % 2 == 1 if self.exact else uniforms[0] < 0.5
        for row, way in self.directed.items():
            shares[row] = raised == (way > 0)
        with np.errstate(invalid="ignore", over="ignore"):
            inside = np.clip(low + shares * (high - low), low, high)
        return np.where(shares <= 0, low, np.where(shares >= 1, high, inside))


class Design:
    """It settles the approach, and draws batches of independent training points by label."""

    def __init__(self, posed: Problem, options: PredictorOptions, stream: Stream) -> None:
        responses = responses_of(posed, split=not options.published)
        self.approach = options.approach or _default_approach(posed, responses, options)
        self._posed, self._stream, of_points = posed, stream, self.approach is Approach.REWEIGHT
        self.is_uniform = options.published and not of_points
        # The problem whose bounds are found, and the same with the laws that the predictors see.
        self.problem = self.seen = problem = posed.variant(relax=posed.relax or not of_points)
        if not of_points:
            responses = self._over_boxes(responses)
        self.responses, inner = responses, _inner(responses)
        only = published.normal_proposal(problem, inner) if options.published else None
        if of_points and options.published and not only:
            raise UsageError(
                "the published `approach=reweight` needs inputs that are independent and normal; "
                "use `independent` or `focal`, or leave `published` out"
            )
        self.proposal, self._seen_proposal = (
            TrainingDensity(each, inner, stream.branch("proposal"), only if of_points else None)
            for each in (problem, self.seen)
        )
        draws = (options.draws or DEFAULT_DRAWS) if self.approach is Approach.FOCAL else 1
        wide = self.proposal.wide
        self.samplers = [BoxSampler.of(x, wide, draws, options.published) for x in responses]
        inexact = [each for each in self.samplers if not each.exact]
        # A uniform draw never meets a corner.
        chances = (0.0 if self.is_uniform else each.corner_chance for each in inexact)
        self.corner_chance = min(chances, default=1.0)
        # The chance that one more draw in a box falls between those that were made.
        self.epistemic = max(1 - sum(2 / (each.draws + 1) for each in inexact), 0.0)
        if of_points and options.basis is BasisKind.RADIAL and any(wide[at] for at in inner):
            # Interval arithmetic on a radial basis is too loose for bisection to settle.
            raise UsageError(
                "`approach=reweight` cannot bound a radial basis over the boxes of this model; "
                "use `independent` or `focal`, or `basis=polynomial`"
            )

    def _over_boxes(self, responses: list[Response]) -> list[Response]:
        """It gives the predictors one number for each box: its middle, or its uniform level."""
        problem, model, wide = self.problem, self.problem.model, self.problem.in_the_middle.wide
        laws = enumerate(model.variables[index].law for index in problem.variables)
        rows = {at for at, law in laws if law.random and (self.is_uniform or wide[at])}
        outside = read_outside(problem, [each.problem.quantity.node for each in responses])
        if any(problem.inputs[at] in outside for at in rows & _inner(responses)):
            responses = [Response.of(problem, problem.quantity.node)]
        if (rows & _inner(responses)) and model.observations:
            raise UsageError(
                f"`approach={self.approach.value}` predicts whole boxes, and an observation weighs "
                "the points in them; use `approach=reweight` with a polynomial basis"
            )
        if self.is_uniform and problem.copula_parameters:
            raise UsageError("the published approaches take no copula with an imprecise parameter")
        builder, variables = GraphBuilder(model.graph), list(model.variables)
        ends = ("lower", builder.constant(0)), ("upper", builder.constant(1))
        for index in (problem.variables[at] for at in rows & _inner(responses)):
            law = FamilyLaw("uniform", ends) if self.is_uniform else MiddleLaw(variables[index].law)
            variables[index] = replace(variables[index], law=law)
        model = replace(model, graph=builder.finish(), variables=tuple(variables))
        self.seen = problem.in_model(model)
        return responses

    def inputs(self, count: int, label: str) -> tuple[Boxes, list[Floats]]:
        """It returns the boxes as the predictors see them, and what each is given for them."""
        boxes = self._seen_proposal.draw(count, label)
        if self.approach is Approach.REWEIGHT:
            return boxes, self._points(count, label)
        return boxes, [each.sides(boxes).mean(axis=0) for each in self.responses]

    def observe(self, count: int, label: str, budget: Budget) -> list[TrainingSet]:
        """It makes one batch of runs. A box with a run of no finite value has NaN for its ends."""
        dearest, found = max(self.samplers, key=lambda each: each.runs), []
        batches = self.samplers, self.inputs(count, label)[1], self._points(count, label)
        for sampler, inputs, points in zip(*batches, strict=True):
            is_free = sampler.response.shared_inputs and sampler is not dearest
            own = Budget(deadline=budget.deadline) if is_free else budget
            values = run_points(sampler.response.problem, points, own).reshape(count, -1)
            values = np.where(np.isfinite(values), values, np.nan)
            found.append(TrainingSet(inputs, values.min(axis=1), values.max(axis=1)))
        return found

    def _points(self, count: int, label: str) -> list[Floats]:
        # These labels seed the runs, so changing them would make every journal miss.
        stream = self._stream.branch("probes" if label == "training" else label)
        boxes, found = self.proposal.draw(count, label), []
        for at, each in enumerate(self.samplers):
            own = stream.branch(0 if each.response.shared_inputs else at)
            if self.is_uniform:
                normals = np.repeat(self.proposal.normals(count, label), each.draws, axis=1)
                found.append(published.uniform_points(self._posed, each.response, normals, own))
            else:
                found.append(each.points(boxes, own))
        return found


def _inner(responses: Sequence[Response]) -> set[int]:
    return {at for each in responses for at in each.positions}


def is_random_set(problem: Problem) -> bool:
    """It tells whether each outcome is judged by its own box, with nothing chosen for all."""
    has_moments = problem.relaxed and not problem.relax
    return not (problem.searched or problem.unknown or problem.model.observations or has_moments)


def _default_approach(
    problem: Problem, responses: Sequence[Response], options: PredictorOptions
) -> Approach:
    if options.published:
        is_normal = published.normal_proposal(problem, _inner(responses))
        return Approach.REWEIGHT if is_normal else Approach.INDEPENDENT
    samplers = [BoxSampler.of(each, problem.in_the_middle.wide, 2, False) for each in responses]
    undirected = any(each.undirected for each in samplers)
    directed = any(each.directed for each in samplers)
    unenclosed = options.basis is BasisKind.RADIAL and (undirected or directed)
    if directed and not undirected and (unenclosed or is_random_set(problem)):
        return Approach.FOCAL
    return Approach.INDEPENDENT if unenclosed else Approach.REWEIGHT
