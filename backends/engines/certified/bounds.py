"""Guaranteed bounds on a probability of failure."""

from imprel.backends.core import caveats
from imprel.backends.core.errors import Reason
from imprel.backends.core.estimate import IMPOSSIBLE, Estimate, Job
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.result import History
from imprel.backends.engines.certified.certificate import DEFAULT_WIDTH, Certificate
from imprel.backends.engines.certified.effort import SECOND, Effort
from imprel.backends.engines.certified.enclosures.formulation import Tables
from imprel.compiler.arrays import Ends

# A negligible lower bound gets as much work as the upper bound took, or else this much.
_FOR_A_NEGLIGIBLE_BOUND = 2 * SECOND

GUARANTEE = "Each interval must hold its bound: nothing is sampled, and rounding is outward."


class _Left(Reason):
    NEGLIGIBLE = "it was narrowed no further"


def find_bounds(problem: Problem, job: Job) -> BoundFindings:
    certificate = Certificate(problem, Tables(Effort(job.budget)))
    width = job.settings.precision or DEFAULT_WIDTH
    certificate.narrow(lambda side: is_finished(certificate, side, width))
    return findings_of(certificate, width)


def is_finished(certificate: Certificate, side: Side, width: float) -> bool:
    work = certificate.work
    tried = work[Side.LOWER] > max(work[Side.UPPER], _FOR_A_NEGLIGIBLE_BOUND)
    given_up = side is Side.LOWER and certificate.has_negligible_lower and tried
    return certificate.is_within(side, width) or given_up


def findings_of(certificate: Certificate, width: float) -> BoundFindings:
    estimates = {side: estimate_of(certificate, side, width) for side in Side}
    return BoundFindings(
        problem=certificate.problem,
        estimates=estimates,
        method=[*caveats.on_methods(estimates), GUARANTEE],
        warnings=on_undefined(certificate, caveats.COUNTED_BOTH_WAYS),
        guaranteed=True,
        searched=(),
    )


def estimate_of(certificate: Certificate, side: Side, width: float) -> Estimate:
    problem, (low, high) = certificate.problem, certificate.ends(side)
    enclosure, narrow = certificate.enclosures.get(side), certificate.is_within(side, width)
    attained = None
    if enclosure and enclosure.steps and problem.searched:
        # A parameter that the event turned out not to need may have any value.
        values = {index: problem.model.parameters[index].low for index in problem.searched}
        attained = problem.named(values | enclosure.attained)
    rows = [(calls, a / 2 + b / 2, a, b) for calls, a, b in certificate.history[side]]
    return Estimate(
        figures=(History([list(each) for each in rows]),) if rows else (),
        value=0.0 if high < IMPOSSIBLE else low / 2 + high / 2,
        ci=(low, high),
        standard_error=0.0,
        method=enclosure.method if enclosure and enclosure.steps else "what the other bound shows",
        shortfall=None if narrow else certificate.obstacle(side) or _Left.NEGLIGIBLE,
        impossible=high < IMPOSSIBLE,
        sampled=False,
        attained_at=attained,
    )


def on_undefined(certificate: Certificate, consequence: str) -> list[str]:
    problem, ends = certificate.problem, certificate.undefined
    size = size_of(ends) + (" before the observations" if problem.model.observations else "")
    subject = caveats.subject_of_undefined(problem)
    warning = f"{subject} may be undefined, with probability {size}; {consequence}"
    return [warning] * (ends[0] > 0)


def size_of(probability: Ends) -> str:
    low, high = (f"{each:.2g}" for each in probability)
    return high if low == high else f"between {low} and {high}"
