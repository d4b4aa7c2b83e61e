"""The design, the degrees and the number of runs, all settled before the first run."""

import math
from collections.abc import Sequence

from imprel.backends.core.budget import Budget, OutOfBudgetError
from imprel.backends.core.errors import UsageError
from imprel.backends.core.problem import Problem
from imprel.backends.core.settings import Settings
from imprel.backends.core.streams import Stream
from imprel.backends.surrogates.ipm.basis import count_terms, varying
from imprel.backends.surrogates.ipm.design import Design
from imprel.backends.surrogates.ipm.guarantee import points_needed
from imprel.backends.surrogates.ipm.options import Loss, PredictorOptions

# The size of the examples in Sadeghi et al.
DEFAULT_RUNS = 1000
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


class TrainingPlan:
    def __init__(self, problem: Problem, settings: Settings, budget: Budget) -> None:
        self.options = options = PredictorOptions.of(settings)
        self.design = design = Design(problem, options, Stream(settings.seed))
        # Scales and losses come from boxes that are never run, to be independent of the runs.
        self.reference, self.reference_inputs = design.inputs(_REFERENCE_BOXES, "reference")
        counts = [len(varying(each)) for each in self.reference_inputs]
        degree = _fixed_degree(counts, options)
        fewest = _variables(counts, 1 if degree is None else degree)
        pilot_share = 0.0 if options.loss is Loss.PLAIN else _PILOT_SHARE
        runs = (max if design.responses[0].shared_inputs else sum)(x.runs for x in design.samplers)
        total, self.cut_short = _batch(fewest, runs, 1 - pilot_share, options, budget)
        # The points of the pilot shape the loss, and so cannot count towards the guarantee.
        self.pilot = int(pilot_share * total)
        self.points = total - self.pilot
        self.degrees = _affordable_degrees(counts, self.points) if degree is None else [degree]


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
