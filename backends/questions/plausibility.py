"""Whether the observations are possible in the model, and how well they fit it."""

from contextlib import suppress

import numpy as np
from scipy import special

from imprel.backends.core.boxes import GUIDE, End
from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.estimate import Job
from imprel.backends.core.parameters import name_some
from imprel.backends.core.problem import Instance, Problem, Side
from imprel.backends.engines.posterior.exploration import Explorer, Region
from imprel.backends.structure.ceilings import if_impossible
from imprel.backends.structure.likelihood import Likelihood, Space, named
from imprel.compiler.box_search import some_corners
from imprel.compiler.expressions.graph import NodeId
from imprel.dsl.diagnostics import Diagnostic, ModelError
from imprel.dsl.suggestions import shortened

# Observations that fit worse than all but this share of those from the model are surprising.
_SURPRISING = 1e-4
_MOST_CORNERS = 16


def _is_impossible(likelihood: Likelihood, margin: NodeId, instance: Instance, side: Side) -> bool:
    if (value := likelihood.value_of(margin)) is not None:
        return value > 0
    return bool(if_impossible(instance.restricted(likelihood.part(margin)), side))


def _require_possible(likelihood: Likelihood) -> None:
    """By interval arithmetic, whatever the parameters."""
    problem = likelihood.problem
    envelope = problem.variant(relax=True).anywhere

    def is_impossible(margin: NodeId) -> bool:
        if (value := likelihood.value_of(margin)) is not None:
            return value > 0
        part = likelihood.part(margin).variant(relax=True)
        return bool(if_impossible(part.fixing(envelope.fixed), Side.UPPER))

    if not is_impossible(likelihood.possible):
        return
    margins = [each.node for each in likelihood.conditions.values()]
    for at, each in enumerate(likelihood.conditions):
        if is_impossible(likelihood.both(*margins[: at + 1])):
            why = "in the model" if is_impossible(margins[at]) else "given those before it"
            message = f"`{shortened(each.text)}` is impossible {why}"
            raise ModelError([Diagnostic(each.place, message, each.remedy)])


def checked(problem: Problem, job: Job) -> list[str]:
    """Warnings on the observations. It raises an error if they are proved to be impossible."""
    likelihood = Likelihood(problem)
    _require_possible(likelihood)
    if problem.externs:
        return []
    relaxed = Likelihood(problem.variant(relax=True))
    space, surprise = Space(relaxed, relaxed.problem.anywhere, job.budget), []
    with suppress(OutOfBudgetError):
        region = Explorer(space, End.GREATEST, job).region(relaxed.always)
        surprise = _on_surprise(space, region) if region.mixture else []
    return surprise + _on_exclusion(likelihood)


def _on_surprise(space: Space, region: Region) -> list[str]:
    """In a linear normal model this statistic is chi-square, with a degree for each observation."""
    observations, batch = space.likelihood.problem.model.observations, space.batch(region.points)
    statistic = float((region.points**2).sum(axis=0).mean()) - space.dimension
    for misfit in (each.misfit for each in observations if each.misfit is not None):
        if batch.sides.keys() >= set(space.likelihood.part(misfit).inputs):
            statistic += float(
                np.maximum(batch.extremes(misfit, End.LEAST, GUIDE).enclosing, 0).mean()
            )
    degrees = sum(x.readings for x in observations) + any(not x.readings for x in observations)
    chance = float(special.chdtrc(degrees, max(statistic, 0)))
    if not chance < _SURPRISING:
        return []
    size = f"about {chance:.0e}" if chance > 1e-20 else "below 1e-20"
    return [
        f"{named(observations)} would be very surprising for every allowed distribution (a fit so "
        f"poor has a probability of {size}), so the bounds rest on far tails of the laws, where "
        f"those are least known; {observations[0].remedy}"
    ]


def _on_exclusion(likelihood: Likelihood) -> list[str]:
    problem, warnings = likelihood.problem, []
    ends = [problem.model.parameters[index].ends() for index in problem.searched]
    corners = [problem.at(x) for x in some_corners(ends, _MOST_CORNERS)]
    for each, system in likelihood.conditions.items():
        margin, own = system.node, named([each])
        if ruled := [x for x in corners if _is_impossible(likelihood, margin, x, Side.UPPER)]:
            bearing = set(likelihood.part(margin).searched)
            values = (
                f"{problem.model.parameters[index].name} = {value:g}"
                for index, value in ruled[0].fixed.items()
                if index in bearing
            )
            warnings.append(
                f"{own} is impossible at {name_some(list(values))}; such values are left out, and "
                "those at which it is only just possible count in full, which can widen the bounds"
            )
        elif any(_is_impossible(likelihood, margin, x, Side.LOWER) for x in corners):
            warnings.append(
                f"{own} is impossible for some of the allowed distributions; those that make it "
                "only just possible count in full, so each bound is the worst that fits it"
            )
    return warnings
