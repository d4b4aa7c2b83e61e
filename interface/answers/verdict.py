"""Whether a result meets a required reliability."""

import math
from dataclasses import dataclass
from enum import StrEnum

from imprel.backends.core.errors import UsageError
from imprel.backends.core.result import Bounds
from imprel.backends.core.settings import Option

_MAX_PF = Option("max_pf", float, "", least=0, most=1)
# Beyond these, the probability rounds to 1 or to 0.
_MIN_BETA = Option("min_beta", float, "", least=-8, most=37)


class Decision(StrEnum):
    MET = "met"
    NOT_MET = "not_met"
    NEEDS_SAMPLES = "needs_samples"
    NEEDS_KNOWLEDGE = "needs_knowledge"

    # Users know these as plain strings.
    __repr__ = str.__repr__

    @property
    def word(self) -> str:
        return {Decision.MET: "Met", Decision.NOT_MET: "Not met"}.get(self, "Undecided")


@dataclass(frozen=True)
class Verdict:
    outcome: Decision
    max_pf: float
    reason: str

    def __bool__(self) -> bool:
        """So that `if result.verdict(...)` passes only when the requirement is met."""
        return self.outcome is Decision.MET

    def __str__(self) -> str:
        return f"Requirement Pf <= {self.max_pf:.4g}: {self.outcome.word.upper()}. {self.reason}"


def read_requirement(max_pf: object, min_beta: object) -> float:
    if (max_pf is None) == (min_beta is None):
        raise UsageError("give one of `max_pf` and `min_beta`")
    if min_beta is None:
        return _MAX_PF.read(max_pf)
    return math.erfc(_MIN_BETA.read(min_beta) / math.sqrt(2)) / 2


def optional_requirement(max_pf: object, min_beta: object) -> float | None:
    return None if max_pf is None and min_beta is None else read_requirement(max_pf, min_beta)


def judge(
    result: Bounds,
    max_pf: float,
    *,
    unquantified: bool,
    guaranteed: bool,
    approximate: bool,
    undefined: float,
    failed_runs: int,
    surrogate: str | None,
) -> Verdict:
    """Being met rests on the outer bound, and any other outcome on values that are attained."""
    if result.question != "failure":
        raise UsageError(f"a verdict needs a probability of failure, not a {result.question}")
    lower, upper = result.lower.ci, result.upper.ci
    outcome, sure = Decision.NEEDS_SAMPLES, " That is guaranteed." * guaranteed
    if approximate:
        where = "within" if result.upper.value <= max_pf else "above"
        reason = f"The upper bound seems {where} it, but is an approximation; `auto` could decide."
    elif upper[1] <= max_pf and unquantified:
        reason = "The upper bound is within it, but has an error that its interval does not show."
    elif upper[1] <= max_pf < result.upper.outer and surrogate == "accepted":
        outcome = Decision.MET
        reason = "Even the upper bound is within it. That rests on a surrogate, not on a proof."
    elif upper[1] <= max_pf < result.upper.outer and surrogate:
        reason = (
            f"A surrogate puts the upper bound within it, at {result.upper.value:.2g}, but the "
            f"true runs alone show only that it is at most {result.upper.outer:.2g}. Declared "
            "directions, or a budget that affords sampling, could decide. To accept the surrogate, "
            "name the backend `kriging`."
        )
    elif upper[1] <= max_pf < result.upper.outer:
        reason = (
            "The worst case that was found is within it, but a worse one is not ruled out: the "
            f"outer bound is {result.upper.outer:.2g}. Solving with the requirement, more time or "
            "narrower parameters could decide."
        )
    elif upper[1] <= max_pf:
        outcome, reason = Decision.MET, "Even the upper bound is within it."
        if result.upper.outer > upper[1]:
            reason = "Even the outer bound is within it."
        elif surrogate == "accepted":
            reason += " That rests on a surrogate, not on a proof."
        elif not result.proved:
            reason += " That bound rests on a search or a surrogate, not on a proof."
        reason += sure
    elif lower[0] > max_pf:
        least = "lower bound" if result.lower.outer > max_pf else "least value that was found"
        outcome, reason = Decision.NOT_MET, f"Even the {least} exceeds it." + sure
    elif (
        undefined and not result.lower.value + undefined <= max_pf < result.upper.value - undefined
    ):
        # With a value for these outcomes, one bound might cross the requirement.
        cause = "runs failed" if failed_runs else "the limit state is undefined"
        remedy = "the runs" if failed_runs else "the model"
        reason = (
            f"Outcomes where {cause} count both ways, with probability about {undefined:.2g}; "
            f"mending {remedy} could decide."
        )
        between = lower[1] <= max_pf < upper[0] and not result.relaxed
        outcome = Decision.NEEDS_KNOWLEDGE if between and not failed_runs else outcome
    elif lower[1] > max_pf or upper[0] <= max_pf:
        remedy = "a narrower one" if guaranteed else "more samples"
        reason = f"It lies within the interval of a bound, so {remedy} could decide."
    elif result.relaxed:
        reason = (
            "It lies between the bounds of a relaxation; solving the model itself could decide."
        )
    else:
        outcome = Decision.NEEDS_KNOWLEDGE
        reason = (
            "It lies between the bounds, so no number of samples can decide, only more knowledge; "
            "`sensitivity` shows of what." + sure
        )
    caution = "" if result.converged else " The run did not converge; read its warnings."
    return Verdict(outcome, max_pf, reason + caution)
