"""The approach, the degrees and the number of runs, all settled before the first run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from imprel.backends.core.boxes import Boxes
from imprel.backends.core.budget import Budget, OutOfBudgetError
from imprel.backends.core.errors import UsageError
from imprel.backends.core.problem import Problem
from imprel.backends.core.settings import Settings
from imprel.backends.core.streams import Stream
from imprel.backends.surrogates.ipm.basis import count_terms, varying
from imprel.backends.surrogates.ipm.box_sampler import BoxSampler
from imprel.backends.surrogates.ipm.guarantee import points_needed
from imprel.backends.surrogates.ipm.options import Approach, BasisKind, Loss, PredictorOptions
from imprel.backends.surrogates.ipm.proposal import TrainingDensity
from imprel.backends.surrogates.ipm.surrogate import Response, responses_of
from imprel.compiler.arrays import Floats

# The size of the examples in Sadeghi et al.
DEFAULT_RUNS = 1000
# One more draw then falls between them with a chance of 0.6, and 1,000 runs still give 250 boxes.
DEFAULT_DRAWS = 4
# They cost no runs, and put the error of a mean over them near 1%.
_REFERENCE_BOXES = 8192
# The highest that Sadeghi et al. try on their oscillator.
_HIGHEST_DEGREE = 3
# The number of runs depends on the degree, so it is fixed first, at the lowest that can curve.
_DEGREE_FOR_A_RELIABILITY = 2
# With fewer, the a priori reliability is below three quarters.
_POINTS_PER_VARIABLE = 4
# These three limit the time and memory of a dense program. The last is points times variables.
_MOST_VARIABLES_UNASKED = 400
_MOST_VARIABLES = 2000
_LARGEST_PROGRAM = 2e7
# Small, since the pilot only fits a plane and its runs are lost to the guarantee.
_PILOT_SHARE = 0.1


@dataclass(frozen=True)
class TrainingPlan:
    options: PredictorOptions
    approach: Approach
    # The problem that is solved: relaxed, unless the approach is `reweight`.
    problem: Problem
    proposal: TrainingDensity
    samplers: Sequence[BoxSampler]
    # Boxes that are never run. Scales and losses come from these, to be independent of the runs.
    reference: Boxes
    # What each predictor would be given for them.
    reference_inputs: Sequence[Floats]
    degrees: Sequence[int]
    points: int
    # Further points, which shape the loss and so cannot count towards the guarantee.
    pilot: int
    cut_short: bool

    @property
    def responses(self) -> list[Response]:
        return [each.response for each in self.samplers]

    @property
    def corner_chance(self) -> float:
        return min(each.corner_chance for each in self.samplers)


def make_plan(problem: Problem, settings: Settings, budget: Budget) -> TrainingPlan:
    options = PredictorOptions.of(settings)
    approach = _approach(problem, options)
    options.check()
    problem = problem.variant(relax=problem.relax or approach is not Approach.REWEIGHT)
    responses = responses_of(problem)
    positions = {at for each in responses for at in each.positions}
    stream = Stream(settings.seed)
    proposal = TrainingDensity(problem, positions, stream.branch("proposal"))
    draws = (options.draws or DEFAULT_DRAWS) if approach is Approach.FOCAL else 1
    samplers = [
        BoxSampler.of(each, proposal.wide, draws, approach is Approach.REWEIGHT)
        for each in responses
    ]
    reference = proposal.draw(_REFERENCE_BOXES, "reference")
    inputs = [each.inputs(reference, stream.branch("reference")) for each in samplers]
    counts = [len(varying(each)) for each in inputs]
    degree = _fixed_degree(counts, options)
    fewest = _variables(counts, 1 if degree is None else degree)
    pilot_share = 0.0 if options.loss is Loss.PLAIN else _PILOT_SHARE
    runs = (max if responses[0].shared_inputs else sum)(each.runs for each in samplers)
    total, cut_short = _batch(fewest, runs, 1 - pilot_share, options, budget)
    pilot = int(pilot_share * total)
    points = total - pilot
    degrees = _affordable_degrees(counts, points) if degree is None else [degree]
    return TrainingPlan(
        options,
        approach,
        problem,
        proposal,
        samplers,
        reference,
        inputs,
        degrees,
        points,
        pilot,
        cut_short,
    )


def _approach(problem: Problem, options: PredictorOptions) -> Approach:
    parameters = [problem.model.parameters[index] for index in problem.searched]
    wide = problem.at([(each.low + each.high) / 2 for each in parameters]).wide
    samplers = [BoxSampler.of(each, wide, 2, of_points=False) for each in responses_of(problem)]
    undirected = any(each.undirected for each in samplers)
    directed = any(each.directed for each in samplers)
    # Interval arithmetic on a radial basis is too loose for bisection to settle.
    unenclosed = options.basis is BasisKind.RADIAL and (undirected or directed)
    if options.approach is Approach.REWEIGHT and unenclosed:
        raise UsageError(
            "`approach=reweight` cannot bound a radial basis over the boxes of this model; "
            "use `independent` or `focal`, or `basis=polynomial`"
        )
    if options.approach:
        return options.approach
    if directed and not undirected and (unenclosed or not problem.searched):
        return Approach.FOCAL
    return Approach.INDEPENDENT if unenclosed else Approach.REWEIGHT


def _variables(counts: Sequence[int], degree: int) -> int:
    """Of the predictors together, from how many inputs each has."""
    return 2 * sum(count_terms(count, degree) for count in counts)


def _fixed_degree(counts: Sequence[int], options: PredictorOptions) -> int | None:
    if options.degree is not None or not options.reliability:
        return options.degree
    fits = _variables(counts, _DEGREE_FOR_A_RELIABILITY) <= _MOST_VARIABLES_UNASKED
    return _DEGREE_FOR_A_RELIABILITY if fits else 1


def _affordable_degrees(counts: Sequence[int], points: int) -> list[int]:
    most = min(points / _POINTS_PER_VARIABLE, _MOST_VARIABLES_UNASKED, _LARGEST_PROGRAM / points)
    higher = range(2, _HIGHEST_DEGREE + 1) if any(counts) else ()
    return [1, *(degree for degree in higher if _variables(counts, degree) <= most)]


def _batch(
    variables: int, runs: int, kept: float, options: PredictorOptions, budget: Budget
) -> tuple[int, bool]:
    """How many points to draw, and whether the budget cut them short."""
    reliability, discard = options.reliability, options.discard
    if variables > _MOST_VARIABLES:
        raise UsageError(
            f"the predictor would have {variables:,} variables, and the most is "
            f"{_MOST_VARIABLES:,}; lower `degree`"
        )
    least = math.ceil((variables + discard + 1) / kept)
    if reliability:
        needed = points_needed(variables, 1 - reliability, options.risk, discard)
        wanted = max(math.ceil(needed / kept), least)
    elif options.samples:
        wanted = options.samples // runs
    else:
        wanted = max(DEFAULT_RUNS // runs, _POINTS_PER_VARIABLE * least)
    if wanted < least:
        raise UsageError(
            f"a predictor with {variables:,} variables needs at least {least * runs:,} runs, not "
            f"{options.samples:,}; raise `samples`{' or lower `degree`' if options.degree else ''}"
        )
    total = int(min(wanted, budget.room / runs))
    if total < least:
        raise OutOfBudgetError(budget.cause)
    if total * variables > _LARGEST_PROGRAM:
        raise UsageError(
            f"{total * runs:,} runs and {variables:,} variables make too large a linear program; "
            f"lower `{'reliability' if reliability else 'samples'}` or `degree`"
        )
    # With no size asked for, `max_calls` is simply the size of the batch.
    return total, total < wanted and bool(reliability or options.samples)
