"""The approach, the degrees and the number of runs, all settled before the first run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from imprel.backends.budget import Budget, OutOfBudgetError
from imprel.backends.convex.ipm.basis import count_terms, varying
from imprel.backends.convex.ipm.guarantee import points_needed
from imprel.backends.convex.ipm.probes import Probes
from imprel.backends.convex.ipm.proposal import Proposal
from imprel.backends.convex.ipm.surrogate import Response, responses_of
from imprel.backends.errors import UsageError
from imprel.backends.problem import Problem
from imprel.backends.ranges.base import Boxes
from imprel.backends.settings import Settings
from imprel.backends.streams import Stream
from imprel.compiler.arrays import Floats

DEFAULT_RUNS = 1000
DEFAULT_DRAWS = 4
_REFERENCE_BOXES = 8192
_HIGHEST_DEGREE = 3
_DEGREE_FOR_A_RELIABILITY = 2
_POINTS_PER_VARIABLE = 4
_MOST_VARIABLES_UNASKED = 400
_MOST_VARIABLES = 2000
# Points times variables.
_LARGEST_PROGRAM = 2e7
_PILOT_SHARE = 0.1


@dataclass(frozen=True)
class Plan:
    approach: str
    # The problem that is solved: relaxed, unless the approach is `reweight`.
    problem: Problem
    proposal: Proposal
    probes: Sequence[Probes]
    # Boxes that are never run. Scales and losses come from these, so the runs only constrain.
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
        return [each.response for each in self.probes]

    @property
    def corner_chance(self) -> float:
        return min(each.corner_chance for each in self.probes)


def make_plan(problem: Problem, settings: Settings, budget: Budget) -> Plan:
    options = settings.options
    approach = options["approach"] or _approach(problem)
    _check_options(settings)
    problem = problem.variant(relax=problem.relax or approach != "reweight")
    responses = responses_of(problem)
    positions = {at for each in responses for at in each.positions}
    stream = Stream(settings.seed)
    proposal = Proposal(problem, positions, stream.branch("proposal"))
    draws = (options["draws"] or DEFAULT_DRAWS) if approach == "focal" else 1
    probes = [Probes.of(each, proposal.wide, draws, approach == "reweight") for each in responses]
    reference = proposal.draw(_REFERENCE_BOXES, "reference")
    inputs = [each.inputs(reference, stream.branch("reference")) for each in probes]
    sizes = _sizes([len(varying(each)) for each in inputs], probes, settings, budget)
    return Plan(approach, problem, proposal, probes, reference, inputs, *sizes)


def _approach(problem: Problem) -> str:
    """`focal` where declared directions make it exact and it has nothing to relax."""
    if problem.searched:
        return "reweight"
    probes = [Probes.of(each, problem.at().wide, 2, False) for each in responses_of(problem)]
    suits = all(each.exact for each in probes) and any(each.directed for each in probes)
    return "focal" if suits else "reweight"


def _check_options(settings: Settings) -> None:
    options = settings.options
    if options["draws"] and options["approach"] != "focal":
        raise UsageError("`draws` applies only with `approach=focal`")
    if options["reliability"] and settings.samples:
        raise UsageError(
            "`reliability` picks the number of runs, so give it or `samples`, not both"
        )
    if options["loss"] == "tanh" and options["reliability"]:
        raise UsageError(
            "with `loss=tanh` the reliability is known only afterwards; give `samples`"
        )
    if options["loss"] == "tanh" and options["discard"]:
        raise UsageError("`discard` needs a convex loss: `plain` or `weighted`")


def _sizes(
    inputs: Sequence[int], probes: Sequence[Probes], settings: Settings, budget: Budget
) -> tuple[list[int], int, int, bool]:
    """The degrees to try, the training and pilot points, and whether the budget cut those."""
    options, runs = settings.options, sum(each.runs for each in probes)
    degree, reliability = options["degree"], options["reliability"]
    share = 0.0 if options["loss"] == "plain" else _PILOT_SHARE

    def variables(degree: int) -> int:
        return 2 * sum(count_terms(count, degree) for count in inputs)

    if degree is None and reliability:
        fits = variables(_DEGREE_FOR_A_RELIABILITY) <= _MOST_VARIABLES_UNASKED
        degree = _DEGREE_FOR_A_RELIABILITY if fits else 1
    fewest = variables(1 if degree is None else degree)
    if fewest > _MOST_VARIABLES:
        raise UsageError(
            f"the predictor would have {fewest:,} variables, and the most is {_MOST_VARIABLES:,}; "
            "lower `degree`"
        )
    least = math.ceil((fewest + options["discard"] + 1) / (1 - share))
    if reliability:
        needed = points_needed(
            fewest, 1 - reliability, 1 - options["confidence"], options["discard"]
        )
        wanted = max(math.ceil(needed / (1 - share)), least)
    elif settings.samples:
        wanted = settings.samples // runs
    else:
        wanted = max(DEFAULT_RUNS // runs, _POINTS_PER_VARIABLE * least)
    if wanted < least:
        raise UsageError(
            f"a predictor with {fewest:,} variables needs at least {least * runs:,} runs, not "
            f"{settings.samples:,}; raise `samples`" + " or lower `degree`" * bool(degree)
        )
    total = int(min(wanted, budget.room / runs))
    if total < least:
        raise OutOfBudgetError
    if total * fewest > _LARGEST_PROGRAM:
        raise UsageError(
            f"{total * runs:,} runs and {fewest:,} variables make too large a linear program; "
            f"lower `{'reliability' if reliability else 'samples'}` or `degree`"
        )
    pilot = int(share * total)
    points = total - pilot
    most = min(points / _POINTS_PER_VARIABLE, _MOST_VARIABLES_UNASKED, _LARGEST_PROGRAM / points)
    higher = [d for d in range(2, _HIGHEST_DEGREE + 1) if fewest < variables(d) <= most]
    # Without `samples`, `max_calls` is simply the size of the batch.
    cut_short = total < wanted and bool(reliability or settings.samples)
    return [1, *higher] if degree is None else [degree], points, pilot, cut_short
