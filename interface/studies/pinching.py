"""Models in which one imprecise input is known exactly, at the centre of what was known of it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from imprel.backends.core.parameters import name_some
from imprel.backends.core.problem import Problem
from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.expressions.graph import Graph, GraphBuilder, Node, NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.laws import ArgumentRanges, FamilyLaw, ImpossibleError, Law, RandomSet
from imprel.compiler.laws.moments import MomentsLaw
from imprel.compiler.laws.numerics import LAST_SCORE
from imprel.compiler.laws.random_sets import FuzzyLaw
from imprel.compiler.model import ModelIR

# A beta law needs a lower end. This many sd below the mean, it no longer shapes the law.
_OPEN_END_SDS = 50


@dataclass(frozen=True)
class Pinch:
    name: str
    kind: str
    # What it is taken to be, in words.
    centre: str
    model: ModelIR


def pinches(problem: Problem) -> Iterator[Pinch]:
    """One for each parameter, imprecise variable, variable's parameters and unknown copula."""
    model = problem.model
    parameters = problem.variant(relax=False).searched
    for index in parameters:
        each = model.parameters[index]
        centre = f"{each.low / 2 + each.high / 2:.6g} {each.unit}".rstrip()
        yield Pinch(each.name, "parameter", centre, _fix_parameters(model, [index]))
    for index in problem.variables:
        variable = model.variables[index]
        own = model.parameters_in(variable.law.nodes)
        if not variable.law.precise:
            yield _pinch_variable(model, index)
        elif len(own) > 1:
            centre = "the middle of each parameter"
            yield Pinch(variable.name, "parametric p-box", centre, _fix_parameters(model, own))
    for dependence in problem.unknown:
        names = name_some([model.variables[index].name for index in dependence.variables])
        others = tuple(each for each in model.dependences if each is not dependence)
        known = replace(model, dependences=others)
        yield Pinch(f"the dependence of {names}", "dependence", "independence", known)


def _fix_parameters(model: ModelIR, indices: Iterable[int]) -> ModelIR:
    middles = {index: sum(model.parameter_ends(index, {})) / 2 for index in indices}
    nodes = (
        Node(Op.CONSTANT, (), middles[int(node.value)])
        if node.op is Op.PARAMETER and node.value in middles
        else node
        for node in model.graph.nodes
    )
    return replace(model, graph=Graph(tuple(nodes)))


def _pinch_variable(model: ModelIR, index: int) -> Pinch:
    variable = model.variables[index]
    builder = GraphBuilder(model.graph)
    shared = tuple(node for node in variable.law.nodes if model.parameters_in([node]))
    law: Law = _Middle(variable.law, shared)
    centre = "the middle of each cut" if law.random else "its middle"
    if isinstance(variable.law, MomentsLaw) and (
        matching := _matching(model, variable.law, builder)
    ):
        law, centre = matching, f"the {matching.family} law with its mean and sd"
    variables = list(model.variables)
    variables[index] = replace(variable, law=law)
    pinched = replace(model, graph=builder.finish(), variables=tuple(variables))
    return Pinch(variable.name, variable.law.kind, centre, pinched)


def _matching(model: ModelIR, law: MomentsLaw, builder: GraphBuilder) -> FamilyLaw | None:
    """A common distribution on the support with the middle mean and sd, if they are stated."""
    moments = law.moments(model.argument_ranges({}))
    mean, spread = sum(moments.mean) / 2, sum(moments.spread) / 2
    sd = spread * abs(mean) if moments.relative else spread
    low, high = moments.support
    family, ends = "normal", {}
    if math.isfinite(high):
        lower = low if math.isfinite(low) else mean - _OPEN_END_SDS * sd
        family, ends = "beta", {"lower": lower, "upper": high}
    elif math.isfinite(low):
        family, ends = "gamma", {"loc": low}
    numbers = {"mean": mean, "sd": sd, **ends}
    found = FamilyLaw(
        family, tuple((name, builder.constant(each)) for name, each in numbers.items())
    )
    try:
        found.check(lambda node: (builder.nodes[node].value, builder.nodes[node].value))
    except ImpossibleError:
        return None
    return found


@dataclass(frozen=True)
class _Middle(Law):
    """The precise law through the middle of each cut. A fuzzy number becomes its core's middle."""

    law: Law
    # The arguments that mention a model parameter. Until those are fixed, the law stays wide.
    shared: tuple[NodeId, ...]

    @property
    def kind(self) -> str:
        return "precise"

    @property
    def nodes(self) -> tuple[NodeId, ...]:
        return self.law.nodes

    @property
    def precise(self) -> bool:
        return not self.shared

    @property
    def random(self) -> bool:
        return self.law.random and not isinstance(self.law, FuzzyLaw)

    @property
    def ordered(self) -> bool:
        return self.law.ordered

    def check(self, ranges: ArgumentRanges) -> None:
        self.law.check(ranges)

    def bind(self, ranges: ArgumentRanges) -> RandomSet:
        cuts = _MiddleCuts(self.law.bind(ranges), self.random)
        shared = any(ranges(node)[0] < ranges(node)[1] for node in self.shared)
        return cuts.whole if shared else cuts


@dataclass(frozen=True)
class _MiddleCuts(RandomSet):
    whole: RandomSet
    random: bool

    def cut(self, scores: Floats) -> Intervals:
        low, high = self.whole.cut(scores)
        # An infinite end has no middle, so it is brought in to the furthest finite one.
        far_low, far_high = self.whole.cut(np.array([-LAST_SCORE, LAST_SCORE]))
        low = np.where(np.isfinite(low), low, np.minimum(far_high[0], high))
        high = np.where(np.isfinite(high), high, np.maximum(far_low[1], low))
        middle = np.nan_to_num(low / 2 + high / 2)
        return middle, middle

    def steps(self) -> Floats:
        return self.whole.steps()

    def support(self) -> Ends:
        if self.random:
            return self.whole.support()
        # So far out, a fuzzy number's cut is its core.
        middle = float(self.cut(np.array([LAST_SCORE]))[0][0])
        return middle, middle
