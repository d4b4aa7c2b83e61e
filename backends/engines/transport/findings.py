"""Says what the bounds over every copula rest on."""

from collections.abc import Sequence
from dataclasses import replace

from imprel.backends.core.estimate import Estimate
from imprel.backends.core.findings import BandFindings, BoundFindings
from imprel.backends.core.parameters import name_some
from imprel.backends.core.problem import Side
from imprel.backends.engines.base.engine import AnyFindings
from imprel.backends.engines.transport.coupled import Coupled, members_of

_MEANING = "Each interval runs from a value that some copula attains to one that none can pass."
_IN_TURNS = (
    "The copula and the distributions of the `moments` variables were each chosen given the other, "
    "which is no proof. The far end of each interval is safe: it comes from their p-boxes."
)


def described(found: AnyFindings, estimates: Sequence[tuple[Side, Estimate]]) -> AnyFindings:
    problem = found.problem
    if not problem.unknown:
        return found
    cases = [
        x for _, each in estimates for x in each.worst_cases.values() if isinstance(x, Coupled)
    ]
    method = [*found.method, _MEANING]
    if isinstance(found, BandFindings):
        method.insert(0, "Each value has its own worst copula.")
    elif isinstance(found, BoundFindings) and found.question == "mean" and not cases:
        method = ["The mean of a sum is the same for every copula.", *found.method]
    relaxation, searched = list(found.relaxation or ()), list(found.searched or ())
    if any(each.is_merged for each in cases):
        names = [problem.model.variables[index].name for index in members_of(problem)]
        relaxation.append(
            f"relaxed: the unknown copulas of {name_some(names)} are taken as one, which may also "
            "tie their groups together, so the bounds are wider than the model's own"
        )
    if any(each.in_turns for each in cases):
        searched.append(_IN_TURNS)
    return replace(found, method=method, relaxation=relaxation, searched=searched)
