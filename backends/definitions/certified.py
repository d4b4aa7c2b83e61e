"""The `certified` backend: enclosures that must hold each bound."""

from functools import partial

from imprel.backends.core.backend import Backend
from imprel.backends.core.problem import Problem
from imprel.backends.core.settings import Question
from imprel.backends.definitions.engines import refuse_unbounded
from imprel.backends.engines.certified import bounds
from imprel.backends.engines.certified.marginals.envelopes import can_be_proved
from imprel.backends.engines.certified.solver import Enclosing
from imprel.backends.questions import cdf
from imprel.compiler.copulas.elliptical import Elliptical
from imprel.compiler.copulas.families import Comonotone
from imprel.compiler.copulas.nataf import Nataf
from imprel.compiler.expressions.operations import Op


def _refusal(problem: Problem, question: Question) -> str | None:
    if problem.externs:
        return "nothing can be proved of a black box from its runs"
    variables = problem.model.variables
    if relaxing := [variables[at].name for at in problem.variables if variables[at].law.relaxes]:
        return f"the bounds from the moments of `{relaxing[0]}` rest on a numerical search"
    ranges = problem.model.argument_ranges({})
    if name := _beyond_proof(problem):
        return f"no enclosure is known for the quantiles of `{name}`"
    for dependence in problem.dependences:
        copula, members = dependence.copula, [variables[at] for at in dependence.variables]
        gaussian = isinstance(copula, Elliptical) and copula.df is None
        if not (gaussian or isinstance(copula, Comonotone)):
            return f"the copula of `{members[0].name}` is neither Gaussian nor comonotone"
        if isinstance(copula, Nataf) and copula.varies:
            return f"the Pearson correlation of `{members[0].name}` moves with its parameters"
        if isinstance(copula, Elliptical) and copula.is_singular(ranges):
            return f"the correlation matrix of `{members[0].name}` is singular"
        unordered = [each.name for each in members if not each.law.ordered]
        if unordered and problem.model.parameters_in(copula.nodes):
            return (
                f"`{unordered[0]}` is a fuzzy number or a body of evidence, "
                "in a copula whose correlation is not one number"
            )
    return refuse_unbounded(problem)


def _beyond_proof(problem: Problem) -> str | None:
    model = problem.model
    needed = set(model.graph.reachable([problem.quantity.node, *model.observed]))
    special = {node for node in needed if model.graph.nodes[node].op is Op.SPECIAL}
    for each in model.derived if special else ():
        if each.node in needed and not special.isdisjoint(model.graph.reachable([each.node])):
            return each.name
    pairs = zip(problem.variables, problem.envelopes, strict=True)
    searched = (index for index, law in pairs if not can_be_proved(law))
    return next((model.variables[index].name for index in searched), None) or (
        problem.quantity.name if special else None
    )


BACKEND = Backend(
    "certified",
    "Guaranteed enclosures, with no sampling.",
    {"solve": bounds.find_bounds, "cdf": partial(cdf.band, Enclosing)},
    takes="formulas with no `moments` variable, and no copula but a Gaussian or comonotone one",
    without=("samples", "workers"),
    refusal=_refusal,
)
