"""Warns where rounding decides a tie that carries probability, and covers both outcomes."""

import math
from collections.abc import Callable
from dataclasses import replace

from imprel.backends.core.errors import Reason, Unquantified, gravest
from imprel.backends.core.estimate import Estimate, Job
from imprel.backends.core.findings import BoundFindings
from imprel.backends.core.problem import Problem, Side
from imprel.backends.core.settings import Question
from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.ties import blurred_zeros, restore_ties

_ADVICE = "scale the formula to whole numbers, or move the threshold off the tie"


class _Tie(Reason):
    DECIDES = "its interval covers both outcomes of a tie"
    UNMEASURED = Unquantified(
        f"rounding may decide a tie in its formula, which would take more runs to weigh; {_ADVICE}"
    )


def with_ties(
    solve: Callable[[Problem, Job], BoundFindings],
    problem: Problem,
    job: Job,
    question: Question,
    *,
    repeatable: bool,
) -> BoundFindings:
    """Solves the formula as written, and again with its ties restored if it may have any."""
    restored = _restored(problem, failure=question == "solve", guess=repeatable)
    if restored is None:
        return solve(problem, job)
    if not repeatable:
        found = solve(problem, job)
        marked = {
            side: replace(x, shortfall=_Tie.UNMEASURED) for side, x in found.estimates.items()
        }
        return replace(found, estimates=marked)
    found = solve(problem, replace(job, budget=job.budget.share(0.5)))
    other = solve(restored, replace(job, budget=job.budget.share(1.0)))
    estimates, warnings = {}, list(found.warnings)
    guaranteed = found.guaranteed and other.guaranteed
    for side in Side:
        written, tied = found.estimates[side], other.estimates[side]
        estimates[side] = replace(
            written,
            ci=(min(written.ci[0], tied.ci[0]), max(written.ci[1], tied.ci[1])),
            shortfall=gravest(written.shortfall, tied.shortfall),
            impossible=written.impossible and tied.impossible,
        )
        if guaranteed:
            own = estimates[side]
            why = own.shortfall or (_Tie.DECIDES if _differ(written, tied) else None)
            value = 0.0 if own.impossible else own.ci[0] / 2 + own.ci[1] / 2
            estimates[side] = replace(own, value=value, shortfall=why)
        if _differ(written, tied):
            warnings.append(
                f"rounding decides a tie that moves the {side.value} bound by "
                f"{abs(tied.value - written.value):.3g}: in exact arithmetic it would be "
                f"{tied.value:.4g}, and its interval covers both; {_ADVICE}"
            )
    proved = found.proved and other.proved
    method = [*found.method, "It was then solved again, with any broken ties restored."]
    return replace(
        found,
        estimates=estimates,
        method=method,
        warnings=warnings,
        proved=proved,
        guaranteed=guaranteed,
    )


def _restored(problem: Problem, *, failure: bool, guess: bool) -> Problem | None:
    model, root = problem.model, problem.quantity.node
    ranges = model.argument_ranges({})
    atoms = [model.variables[index].law.atoms(ranges) for index in problem.variables]
    atoms += [list(model.parameter_ends(index, {})) for index in problem.formula_parameters]
    inputs = dict(zip(problem.inputs, atoms, strict=True))
    builder = GraphBuilder(model.graph)

    def restored(node: NodeId, against_zero: bool) -> NodeId:
        blurred = blurred_zeros(model.graph.nodes, node, inputs, guess=guess)
        return restore_ties(builder, node, blurred, against_zero=against_zero) if blurred else node

    node = restored(root, failure)
    observations = tuple(
        each if each.condition is None else replace(each, condition=restored(each.condition, False))
        for each in model.observations
    )
    if node == root and observations == model.observations:
        return None
    return problem.about(node, builder.finish()).given(observations)


def _differ(first: Estimate, second: Estimate) -> bool:
    """By more than sampling and rounding explain."""
    overlap = max(first.ci[0], second.ci[0]) <= min(first.ci[1], second.ci[1])
    if not (first.sampled and second.sampled) and overlap:
        return False
    noise = 3 * math.hypot(first.standard_error, second.standard_error)
    return abs(first.value - second.value) > noise + 1e-9 * min(abs(first.value), abs(second.value))
