"""A probability of failure from an enclosure if that is quick, or from samples that it checks."""

from collections.abc import Callable
from dataclasses import replace

from imprel.backends.core import caveats
from imprel.backends.core.boxes import End
from imprel.backends.core.errors import Reason
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.findings import BoundFindings, Findings, reconciled
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.result import Chosen
from imprel.backends.core.settings import DEFAULT_PRECISION
from imprel.backends.engines.base.landscape import Cube
from imprel.backends.engines.certified.bounds import estimate_of, findings_of
from imprel.backends.engines.certified.certificate import Certificate
from imprel.backends.engines.certified.effort import SECOND, Effort
from imprel.backends.engines.certified.enclosures.formulation import Tables
from imprel.backends.structure.cells import Axis
from imprel.compiler.laws.base import distinct_laws

# About the least that sampling takes, and how many times that a search over parameters takes.
_FIRST_TRY, _WITH_A_SEARCH = 0.04 * SECOND, 3
# An enclosure that is then within this many times the width is near enough to go on, this far.
_NEAR, _FURTHER = 10, 4
# The cross-check gets this share of sampling's work, which is about so much a call and an input.
_SHARE, _WORK_OF_A_CALL = 0.1, 0.25
# A call of a large model is seldom of more than a part of it, with about this many inputs.
_INPUTS_OF_A_PART = 8
# A region that matters shows within this, or not for far longer.
_LONGEST_CHECK = 0.5 * SECOND
# For a bound on which sampling fell short, or was shown to be wrong.
_RESCUE = 5 * SECOND
# Nearer to 1 than this, counting shows the complement better.
_COMMON = 0.99
_FEW_VARIABLES = 4


class _Missed(Reason):
    REGION = "sampling missed part of it, so it could only be enclosed"


def solve_with_enclosure(
    by_sampling: Callable[[Problem, Job], Findings], problem: Problem, job: Job
) -> BoundFindings:
    # The middle of an enclosure this wide is never off by more than the standard error asked for.
    precision = job.settings.target or DEFAULT_PRECISION
    width = 2 * precision
    certificate = Certificate(problem, Tables(Effort(job.budget)))
    first = _FIRST_TRY * (_WITH_A_SEARCH if problem.searched else 1)

    def narrowed(sides: list[Side], work: float, share: float) -> bool:
        effort = certificate.tables.effort
        effort.budget, effort.allowance = job.budget.share(share), effort.work + work
        short = work <= first
        certificate.narrow(
            lambda side: certificate.is_within(side, width) or (short and certificate.is_slow),
            sides,
        )
        return all(certificate.is_within(side, width) for side in Side)

    # A finite model is enumerated exactly, which no enclosure improves on.
    finite = all(Axis(law).elements for law in distinct_laws(problem.envelopes))

    def is_plain() -> bool:
        """Only sampling can name a point at which the formula is undefined."""
        return not finite and not certificate.undefined[0]

    # Over boxes of parameters, so many variables are seldom enclosed sooner than they are sampled.
    is_large = problem.dimension > _FEW_VARIABLES and bool(Cube.of(problem, End.LEAST).free)
    done = not is_large and narrowed(list(Side), first, 0.1)
    if not done and all(certificate.is_within(side, _NEAR * width) for side in Side):
        done = narrowed(list(Side), _FURTHER * first, 0.1)
    if done and is_plain() and certificate.ends(Side.UPPER)[1] < _COMMON:
        return _certified(certificate, width, "it reached the precision sooner than sampling would")

    before = job.budget.calls
    found = by_sampling(problem, job)
    assert isinstance(found, BoundFindings)
    cost = (
        _WORK_OF_A_CALL * (job.budget.calls - before) * min(len(problem.inputs), _INPUTS_OF_A_PART)
    )
    if not is_large or _SHARE * cost > first:
        narrowed(list(Side), min(_SHARE * cost, _LONGEST_CHECK), 0.5)
    missed = [side for side in Side if _is_outside(found.estimates[side], certificate, side)]
    short = [side for side, each in reconciled(found).estimates.items() if each.shortfall]
    if (missed or short) and narrowed([*{*missed, *short}], _RESCUE, 0.7) and is_plain():
        why = "sampling was outside its enclosure" if missed else "sampling fell short"
        return _certified(certificate, width, why)
    estimates = {side: _checked(found.estimates[side], certificate, side, width) for side in Side}
    replaced = [x for x in Side if estimates[x].method != found.estimates[x].method]
    stale = {caveats.on_methods(found.estimates)[list(Side).index(x)] for x in replaced}
    kept = [each for each in found.method if each not in stale]
    new = [caveats.on_methods(estimates)[list(Side).index(side)] for side in replaced]
    return replace(found, estimates=estimates, method=[*new, *kept, *_on_check(certificate)])


def _certified(certificate: Certificate, width: float, reason: str) -> BoundFindings:
    found = findings_of(certificate, width)
    return replace(
        found,
        estimates={side: _chosen(each) for side, each in found.estimates.items()},
        method=[f"`auto` picked `certified` because {reason}.", *found.method],
        backend="certified",
    )


def _chosen(estimate: Estimate) -> Estimate:
    return replace(estimate, figures=(*estimate.figures, Chosen("certified")))


def _is_outside(estimate: Estimate, certificate: Certificate, side: Side) -> bool:
    low, high = certificate.ends(side)
    return estimate.ci[1] < low or estimate.ci[0] > high


def _checked(estimate: Estimate, certificate: Certificate, side: Side, width: float) -> Estimate:
    (low, high), missed = certificate.ends(side), _is_outside(estimate, certificate, side)
    if (missed or estimate.shortfall) and certificate.is_within(side, width):
        found = _chosen(estimate_of(certificate, side, width))
        why = "sampling was outside its enclosure" if missed else "sampling fell short"
        return replace(found, method=f"{found.method}; chosen because {why}", doubt=estimate.doubt)
    if missed:
        found = _chosen(estimate_of(certificate, side, width))
        return replace(found, shortfall=_Missed.REGION, doubt=estimate.doubt)
    ci = max(estimate.ci[0], low), min(estimate.ci[1], high)
    value, outer = min(max(estimate.value, ci[0]), ci[1]), min(max(estimate.outer, low), high)
    return replace(estimate, value=value, ci=ci, outer=outer)


def _on_check(certificate: Certificate) -> list[str]:
    (low, _), (_, high) = (certificate.ends(side) for side in Side)
    if high >= 1 and not low:
        return []
    # Widened by more than printing rounds away.
    low, high = low * 0.99, min(high * 1.01, 1.0)
    return [
        f"Checked against an enclosure: both bounds are surely between {low:.3g} and {high:.3g}."
    ]
