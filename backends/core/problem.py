"""One quantity of a model, as a map from standard normal space to boxes of its inputs."""

import enum
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from imprel.backends.core.boxes import GUIDE, Accuracy, Boxes, End, Extremes, Range, ValueSource
from imprel.backends.core.budget import Budget
from imprel.backends.core.settings import BISECTIONS, Settings
from imprel.compiler.arrays import Ends, Floats, Intervals
from imprel.compiler.copulas.base import Coupling
from imprel.compiler.copulas.unknown import Unknown
from imprel.compiler.expressions.enclosure import Program, interval
from imprel.compiler.expressions.graph import Graph, GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.expressions.referee import SCORES, Referee, finite_cuts
from imprel.compiler.externs import Extern
from imprel.compiler.laws.base import ArgumentRanges, RandomSet, form_of
from imprel.compiler.laws.tabulated import using_tables
from imprel.compiler.model import Dependence, ModelIR, Observation, Quantity

# Parameter values, by their index in the model.
ParameterValues: TypeAlias = Mapping[int, float]

# Scores that are cut in one call: as many as stay in the cache.
_CUT_TOGETHER = 2**14


class Side(enum.Enum):
    """A bound on the probability of failure."""

    LOWER = "lower"
    UPPER = "upper"

    @property
    def end(self) -> End:
        """The whole box fails if its greatest value does; some point does if its least does."""
        return End.GREATEST if self is Side.LOWER else End.LEAST

    @property
    def opposite(self) -> "Side":
        return Side.UPPER if self is Side.LOWER else Side.LOWER

    def loss(self, probability: float) -> float:
        """What a search for this bound minimises."""
        return -self.end * math.log(max(probability, 1e-300))


def externs_of(model: ModelIR, quantity: Quantity) -> list[Extern]:
    indices = model.graph.leaves([quantity.node, *model.observed], Op.EXTERN)
    outputs = model.extern_outputs
    return list({outputs[index][0].name: outputs[index][0] for index in indices}.values())


class Problem:
    """A quantity with the variables, copulas and parameters that bear on it, and no others.

    Whatever is in an observation bears on it. A part of a problem has no observations.
    The inputs of its boxes are its variables, then the parameters that its formula mentions.
    Standard normal space has an axis for each independent variable, then the copulas' inputs.
    """

    def __init__(
        self,
        model: ModelIR,
        quantity: Quantity,
        find_range: "Callable[[Problem], Range]",
        relax: bool = False,
        bisections: int = BISECTIONS.default,
        within: "Problem | None" = None,
        refuted: set[str] | None = None,
    ) -> None:
        """`within` another problem, it keeps that one's copulas, even on one variable alone.

        All problems that come from one question share the claims that were `refuted` in them.
        """
        self.refuted = set() if refuted is None else refuted
        self.externs = externs_of(model, quantity)
        self._find_range = find_range
        self.model = model
        self.quantity = quantity
        self.relax = relax
        self.bisections = bisections
        graph = model.graph
        self._roots = [quantity.node, *model.observed]
        self.variables = graph.leaves(self._roots, Op.VARIABLE)
        self.formula_parameters = graph.leaves(self._roots, Op.PARAMETER)

        random = {index for index in self.variables if model.variables[index].law.random}
        # A copula says nothing about one variable alone.
        self.dependences: list[Dependence] = [
            each
            for each in (within.dependences if within else model.dependences)
            if len(random.intersection(each.variables)) > (0 if within else 1)
        ]
        # The laws over all their parameters, which its parts need not bind again.
        self._envelopes: dict[int, RandomSet] = {}
        self._cuts: dict[int, Intervals] = {}
        self._furthest: dict[End, float] = {}
        coupled = {index for each in self.dependences for index in each.variables}
        self.axes = {index: axis for axis, index in enumerate(sorted(random - coupled))}
        self.dimension = len(self.axes) + sum(each.copula.inputs for each in self.dependences)

        in_laws = self.model.parameters_in(
            [n for v in self.variables for n in model.variables[v].law.nodes]
        )
        in_copulas = self.model.parameters_in(
            [n for each in self.dependences for n in each.copula.nodes]
        )
        self.copula_parameters = in_copulas
        parameters = in_laws | in_copulas | set(self.formula_parameters)
        # The parameters that each instance fixes. A copula has no envelope to relax to.
        fixed = {index for index in parameters if not (relax or model.parameters[index].relaxed)}
        self.searched = sorted(fixed | in_copulas)
        loosened = sorted((in_laws | set(self.formula_parameters)) - set(self.searched))
        self.relaxed_names = [model.parameters[index].name for index in loosened]
        variables = (model.variables[index] for index in self.variables)
        self.relaxed_names += [each.name for each in variables if each.law.relaxes]

    @property
    def unknown(self) -> list[Dependence]:
        return [each for each in self.dependences if isinstance(each.copula, Unknown)]

    @property
    def relaxed(self) -> bool:
        return bool(self.relaxed_names)

    def variant(self, *, relax: bool | None = None, bisections: int | None = None) -> "Problem":
        relax = self.relax if relax is None else relax
        bisections = self.bisections if bisections is None else bisections
        return Problem(
            self.model, self.quantity, self._find_range, relax, bisections, None, self.refuted
        )

    def about(
        self, node: NodeId, graph: Graph | None = None, keep_copulas: bool = False
    ) -> "Problem":
        """The same model and options for another node, which may be of a graph that has grown."""
        model = replace(self.model, graph=graph or self.model.graph, observations=())
        quantity, within = replace(self.quantity, node=node), self if keep_copulas else None
        part = Problem(
            model, quantity, self._find_range, self.relax, self.bisections, within, self.refuted
        )
        return self._sharing_laws(part)

    def in_model(
        self,
        model: ModelIR,
        quantity: Quantity | None = None,
        find_range: "Callable[[Problem], Range] | None" = None,
        keep_copulas: bool = False,
    ) -> "Problem":
        """The same options for another model, and perhaps its own quantity or source of ranges."""
        quantity, find_range = quantity or self.quantity, find_range or self._find_range
        within = self if keep_copulas else None
        return Problem(
            model, quantity, find_range, self.relax, self.bisections, within, self.refuted
        )

    @property
    def prior(self) -> "Problem":
        """The same quantity before the observations."""
        return self.about(self.quantity.node)

    def given(self, observations: Sequence[Observation]) -> "Problem":
        return self.in_model(replace(self.model, observations=tuple(observations)))

    def shifted(self, sign: int, offset: float) -> "Problem":
        """The same problem for the quantity `sign * (quantity - offset)`."""
        builder = GraphBuilder(self.model.graph)
        terms = (self.quantity.node, builder.constant(offset))
        node = builder.apply(Op.SUBTRACT, *terms[::sign])
        model = replace(self.model, graph=builder.finish())
        return self._sharing_laws(self.in_model(model, replace(self.quantity, node=node)))

    def _sharing_laws(self, other: "Problem") -> "Problem":
        other._envelopes, other._cuts = self._envelopes, self._cuts
        return other

    @cached_property
    def inputs(self) -> list[NodeId]:
        nodes = self.model.graph.nodes
        leaves = {
            (nodes[node].op, int(nodes[node].value)): node
            for node in self.model.graph.reachable(self._roots)
            if nodes[node].op in (Op.VARIABLE, Op.PARAMETER)
        }
        return [leaves[Op.VARIABLE, index] for index in self.variables] + [
            leaves[Op.PARAMETER, index] for index in self.formula_parameters
        ]

    @property
    def input_labels(self) -> list[tuple[str, str]]:
        """The name and unit of each input."""
        variables = [self.model.variables[index] for index in self.variables]
        parameters = [self.model.parameters[index] for index in self.formula_parameters]
        return [(each.name, each.unit) for each in variables] + [
            (each.name, each.unit) for each in parameters
        ]

    @cached_property
    def envelopes(self) -> list[RandomSet]:
        """Each variable's law, enveloped over all of its parameters."""
        ranges = self.model.argument_ranges({})
        self._envelopes |= self._bind(set(self.variables) - self._envelopes.keys(), ranges)
        return [self._envelopes[index] for index in self.variables]

    def _bind(self, indices: Iterable[int], ranges: ArgumentRanges) -> dict[int, RandomSet]:
        """Laws that come out the same are one object, so that they can be cut together."""
        known: dict[Hashable, RandomSet] = {}
        found = {}
        for index in indices:
            law = self.model.variables[index].law
            if (key := (self._forms[index], *map(ranges, law.nodes))) not in known:
                known[key] = law.bind(ranges)
            found[index] = known[key]
        return found

    @cached_property
    def _forms(self) -> dict[int, int]:
        numbers: dict[Hashable, int] = {}
        forms = {index: form_of(self.model.variables[index].law) for index in self.variables}
        return {index: numbers.setdefault(form, len(numbers)) for index, form in forms.items()}

    @cached_property
    def sets(self) -> set[NodeId]:
        """The inputs whose sides may be wider than a point, even in an instance."""
        model, searched = self.model, set(self.searched)
        laws = (model.variables[index].law for index in self.variables)
        points = [law.precise and model.parameters_in(law.nodes) <= searched for law in laws]
        points += [index in searched for index in self.formula_parameters]
        return {node for node, is_point in zip(self.inputs, points, strict=True) if not is_point}

    @cached_property
    def is_precise(self) -> bool:
        """Whether every box is a point, so that both bounds are of one distribution."""
        return not (self.searched or self.unknown or any(self.at().wide))

    @cached_property
    def rows(self) -> dict[Hashable, int]:
        """The axes in order: by the index of a variable, or by a copula's variables and input."""
        coupled = [
            (each.variables, at) for each in self.dependences for at in range(each.copula.inputs)
        ]
        return {label: row for row, label in enumerate([*self.axes, *coupled])}

    @cached_property
    def supports(self) -> list[Ends]:
        """Where each input can be, whatever the parameters."""
        ends = [self.model.parameter_ends(index, {}) for index in self.formula_parameters]
        return [law.support() for law in self.envelopes] + ends

    @cached_property
    def referee(self) -> Referee:
        """It checks claims about formulas of these inputs, in the tails and over the parameters."""
        by_law: dict[int, Intervals] = {}
        for index, law in zip(self.variables, self.envelopes, strict=True):
            if index not in self._cuts:
                by_law[id(law)] = by_law.get(id(law)) or self._trial_cuts(index, law)
                self._cuts[index] = by_law[id(law)]
        parameters = [finite_cuts(*ends) for ends in self.supports[len(self.variables) :]]
        return Referee(
            [*(self._cuts[index] for index in self.variables), *parameters], self.refuted
        )

    def _trial_cuts(self, index: int, envelope: RandomSet) -> Intervals:
        law = self.model.variables[index].law
        if not law.random:
            return finite_cuts(*interval(*envelope.support()))
        if envelope.proved or not law.precise:
            return finite_cuts(*envelope.cut(SCORES))
        # An envelope that needs a search is slow to cut, so two of its members stand for it.
        parameters = {at: self.model.parameters[at] for at in self.model.parameters_in(law.nodes)}
        corners = ({at: each.ends()[end] for at, each in parameters.items()} for end in (0, 1))
        members = [law.bind(self.model.argument_ranges(each)).cut(SCORES)[0] for each in corners]
        return finite_cuts(np.minimum(*members), np.maximum(*members))

    @cached_property
    def range(self) -> Range:
        return self._find_range(self)

    @property
    def affords_checks(self) -> bool:
        """Whether calls are cheap enough to spend on checks that the answer could do without."""
        return self.range.source is ValueSource.FORMULA

    @property
    def affords_samples(self) -> bool:
        """The same for checks that need only values, and no formula."""
        return self.affords_checks or self.range.source is ValueSource.SURROGATE

    @property
    def is_run(self) -> bool:
        """Whether its values take true runs of a black box."""
        return bool(self.externs) and self.range.source is ValueSource.RUNS

    def enclosure(self, boxes: Boxes, end: End, accuracy: Accuracy) -> Floats:
        """The extremes from outside, at no cost. Runs and predictors can prove nothing."""
        if self.range.source is not ValueSource.FORMULA:
            return np.full(boxes.count, -end * np.inf)
        return self.range.extremes(boxes, end, accuracy).enclosing

    def furthest(self, end: End) -> float:
        """A number that the quantity cannot pass, whatever the inputs."""
        if end not in self._furthest and self.externs:
            # A black box may give anything, but the formula around it may still have a limit.
            nodes, root = self.model.graph.nodes, self.quantity.node
            calls = [x for x in self.model.graph.reachable([root]) if nodes[x].op is Op.EXTERN]
            ends = [*self.supports, *[(-math.inf, math.inf)] * len(calls)]
            program = Program(nodes, [*self.inputs, *calls], [root])
            found = float(program.enclose([interval(*x) for x in ends])[0][end is End.GREATEST])
            self._furthest[end] = -end * math.inf if math.isnan(found) else found
        if end not in self._furthest:
            anywhere = Boxes([interval(*ends) for ends in self.supports], 1)
            self._furthest[end] = float(self.enclosure(anywhere, end, GUIDE)[0])
        return self._furthest[end]

    def for_chunks(self, settings: Settings) -> Settings:
        """A black box spreads its own runs, and wastes none, so its chunks go one by one."""
        if self.range.source is ValueSource.FORMULA:
            return settings
        return replace(settings, workers=1, executor=None)

    @property
    def anywhere(self) -> "Instance":
        """An instance, for what does not depend on the parameters' values."""
        return self.at([self.model.parameters[index].low for index in self.searched])

    @property
    def in_the_middle(self) -> "Instance":
        parameters = (self.model.parameters[index] for index in self.searched)
        return self.at([each.low / 2 + each.high / 2 for each in parameters])

    @property
    def searched_envelopes(self) -> list[str]:
        """The variables whose cuts come from a numerical search over their laws' arguments."""
        pairs = zip(self.variables, self.anywhere.laws, strict=True)
        return [self.model.variables[index].name for index, law in pairs if not law.proved]

    @property
    def proved(self) -> bool:
        """Whether boxes and their ranges are found without any search."""
        return self.range.proved and not self.searched_envelopes

    @cached_property
    def searched_variables(self) -> set[int]:
        """The variables whose laws change with the searched parameters."""
        laws = {index: self.model.variables[index].law for index in self.variables}
        searched = set(self.searched)
        return {
            index for index, law in laws.items() if searched & self.model.parameters_in(law.nodes)
        }

    @property
    def units_of_unknowns(self) -> dict[str, str]:
        """The units of what `attained_at` can name."""
        parameters = [self.model.parameters[index] for index in self.searched]
        units = [(each.name, each.unit) for each in parameters] + self.input_labels
        return {name: unit for name, unit in units if unit}

    def at(self, values: Sequence[float] = ()) -> "Instance":
        """The problem with the searched parameters fixed at these values."""
        fixed = dict(zip(self.searched, map(float, values), strict=True))
        ranges = self.model.argument_ranges(fixed)
        couplings = [each.copula.bind(lambda node: ranges(node)[0]) for each in self.dependences]
        laws, constants = self.bound(self.model, fixed)
        return Instance(self, tuple(fixed.values()), laws, couplings, constants)

    def fixing(self, values: Mapping[int, float]) -> "Instance":
        """The same, from values by the index of the parameter. Others may be among them."""
        return self.at([values[index] for index in self.searched])

    def bound(
        self, model: ModelIR, fixed: Mapping[int, float]
    ) -> tuple[list[RandomSet], list[Ends]]:
        """The laws and the formula's parameters, over the model's ranges where not fixed."""
        bound = self._bind(self.searched_variables, model.argument_ranges(fixed))
        pairs = zip(self.variables, self.envelopes, strict=True)
        laws = [bound.get(index, envelope) for index, envelope in pairs]
        return laws, [model.parameter_ends(index, fixed) for index in self.formula_parameters]

    def named(self, values: Mapping[int, float]) -> dict[str, float] | None:
        return self.name_values([values[index] for index in self.searched])

    def name_values(self, values: Sequence[float]) -> dict[str, float] | None:
        """The searched parameters' values by name, as `attained_at` gives them."""
        names = (self.model.parameters[index].name for index in self.searched)
        return dict(zip(names, map(float, values), strict=True)) or None


@dataclass(frozen=True)
class Instance:
    """A random set: each point of standard normal space gives a box."""

    problem: Problem
    values: tuple[float, ...]
    laws: Sequence[RandomSet]
    couplings: Sequence[Coupling]
    constants: Sequence[Ends]

    @property
    def dimension(self) -> int:
        return self.problem.dimension

    @cached_property
    def wide(self) -> list[bool]:
        """For each input, whether its sides are wider than a point."""
        return [low is not high for low, high in self.boxes(np.zeros((self.dimension, 1))).sides]

    @cached_property
    def calls_per_box(self) -> int:
        own = self.problem.range
        return 1 if own.source is ValueSource.FORMULA else own.calls_per_box(self.wide)

    def calls_for(self, sides: Sequence[Side]) -> int:
        """The most that one box can cost. A formula gives both of its ends in one call."""
        twice = self.problem.range.source is ValueSource.RUNS and any(self.wide)
        return self.calls_per_box * (len(sides) if twice else 1)

    @cached_property
    def chunk(self) -> int:
        """How many boxes to handle at once, so that the arrays stay in the cache."""
        return 1 << min(max(int(math.log2(2**20 / max(self.dimension, 1))), 11), 14)

    @cached_property
    def fixed(self) -> dict[int, float]:
        return dict(zip(self.problem.searched, self.values, strict=True))

    def restricted(self, part: Problem) -> "Instance":
        """The same laws and values, for a problem that has some of these inputs."""
        whole = self.problem
        if part is whole:
            return self
        laws = dict(zip(whole.variables, self.laws, strict=True))
        constants = dict(zip(whole.formula_parameters, self.constants, strict=True))
        return Instance(
            part,
            tuple(self.fixed[index] for index in part.searched),
            [laws[index] for index in part.variables],
            [self.couplings[whole.dependences.index(each)] for each in part.dependences],
            [constants[index] for index in part.formula_parameters],
        )

    def rows_of(self, part: Problem) -> list[int]:
        """Its axes that are those of a problem which has some of its inputs, and its copulas."""
        return [self.problem.rows[label] for label in part.rows]

    def over(self, ranges: Mapping[int, Ends]) -> "Instance":
        """The same, but relaxed over these ranges of some of its parameters."""
        fixed = {index: value for index, value in self.fixed.items() if index not in ranges}
        laws, constants = self.problem.bound(self.problem.model.narrowed(ranges), fixed)
        return replace(self, laws=laws, constants=constants)

    def scores(self, normals: Floats) -> dict[int, Floats]:
        """Each random variable's own standard normal score, after the copulas."""
        problem = self.problem
        scores = {index: normals[axis] for index, axis in problem.axes.items()}
        start = len(scores)
        for dependence, coupling in zip(problem.dependences, self.couplings, strict=True):
            scores.update(_coupled(dependence, coupling, normals[start:]))
            start += dependence.copula.inputs
        return scores

    def boxes(self, normals: Floats) -> Boxes:
        """The box at each column of an array of shape (dimension, n)."""
        return Boxes(self.sides(self.scores(normals)), normals.shape[1])

    def sides(self, scores: Mapping[int, Floats], tabulated: bool = False) -> list[Intervals]:
        """Of each input, from each random variable's score. `tabulated` is for a surrogate."""
        sides: dict[int, Intervals] = {}
        with using_tables(tabulated or not self.problem.is_run):
            for law, indices in self._by_law:
                if not self.problem.model.variables[indices[0]].law.random:
                    sides |= dict.fromkeys(indices, interval(*law.support()))
                elif len(indices) == 1:
                    sides[indices[0]] = law.cut(scores[indices[0]])
                else:
                    sides |= zip(indices, _cuts(law, [scores[at] for at in indices]), strict=True)
        constants = [interval(*ends) for ends in self.constants]
        return [sides[index] for index in self.problem.variables] + constants

    @cached_property
    def _by_law(self) -> list[tuple[RandomSet, list[int]]]:
        groups: dict[int, tuple[RandomSet, list[int]]] = {}
        for index, law in zip(self.problem.variables, self.laws, strict=True):
            groups.setdefault(id(law), (law, []))[1].append(index)
        return list(groups.values())

    def extremes(self, normals: Floats, end: End, accuracy: Accuracy) -> Extremes:
        return self.problem.range.extremes(self.boxes(normals), end, accuracy)

    def charged(self, normals: Floats, end: End, accuracy: Accuracy, budget: Budget) -> Extremes:
        """The same in chunks, within a budget. It raises OutOfBudgetError rather than overspend."""
        budget.require(normals.shape[1] * self.calls_per_box)
        parts = []
        for start in range(0, normals.shape[1], self.chunk):
            budget.require(0)
            parts.append(self.extremes(normals[:, start : start + self.chunk], end, accuracy))
            budget.charge(parts[-1].calls)
        return Extremes.join(parts)


def _cuts(law: RandomSet, scores: Sequence[Floats]) -> Iterator[Intervals]:
    """Short rows are cut several at once, since a call costs as much as a thousand scores."""
    shape = scores[0].shape
    step = _CUT_TOGETHER // max(scores[0].size, 1)
    if step < 2 or any(each.shape != shape for each in scores):
        yield from map(law.cut, scores)
        return
    for start in range(0, len(scores), step):
        low, high = law.cut(np.concatenate(scores[start : start + step], axis=None))
        lows = list(low.reshape(len(scores[start : start + step]), *shape))
        yield from zip(lows, lows if low is high else high.reshape(len(lows), *shape), strict=True)


def _coupled(dependence: Dependence, coupling: Coupling, normals: Floats) -> dict[int, Floats]:
    scores = coupling(normals[: dependence.copula.inputs])
    return dict(zip(dependence.variables, scores, strict=True))
