"""The model as far as it has been compiled."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from imprel.compiler.arrays import Ends, Floats
from imprel.compiler.data.observations import Observations
from imprel.compiler.expressions.enclosure import Program, as_ends, interval
from imprel.compiler.expressions.graph import GraphBuilder, NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.externs import Extern
from imprel.compiler.frontend.units import Unit
from imprel.compiler.frontend.values import Function, Scalar, Scope, Symbol, Value
from imprel.compiler.laws import Law, RandomSet
from imprel.compiler.model import (
    Characteristic,
    DataSet,
    Dependence,
    Derived,
    Fitted,
    Observation,
    Parameter,
    SolveStatement,
    Variable,
)
from imprel.dsl import syntax
from imprel.dsl.limits import MAX_EXPANSION, MAX_VARIABLES
from imprel.dsl.source import Fault, Span

# The columns that have been read, by file and options.
Readings: TypeAlias = dict[Hashable, Observations]


class TooLarge(Fault):
    """A limit on the whole model is passed, so no later statement is compiled."""


class Workspace:
    def __init__(
        self,
        statements: Sequence[syntax.Statement],
        folder: Path | None,
        overrides: Mapping[str, Span],
        supplied: Mapping[str, Observations],
        readings: Readings,
    ) -> None:
        # Where the files that the model names are.
        self.folder = folder
        self.data_files: list[Path] = []
        # Whether it may also read files outside that folder and the working one.
        self.is_trusted = False
        self.overrides = overrides
        self.supplied = supplied
        self.readings = readings
        self.bytes_to_read = 0
        # Data that are written as lists, by their bytes.
        self.listed: dict[bytes, Observations] = {}
        self.data: list[DataSet] = []
        # By where each is written.
        self.fits: dict[tuple[int, int], Fitted] = {}
        # Laws shown to exist only by subdividing their parameters, each with its `SubdividedLaw`.
        self.subdivided: dict[Law, Law] = {}
        # Laws that passed their checks. A vector's later elements need not repeat them.
        self.possible: set[Span] = set()
        self.errors: list[Fault] = []
        self.graph = GraphBuilder()
        self.parameters: list[Parameter] = []
        self.variables: list[Variable] = []
        self.derived: dict[NodeId, Derived] = {}
        self.dependences: list[Dependence] = []
        self.observations: list[Observation] = []
        self.characteristics: list[Characteristic] = []
        self.externs: list[Extern] = []
        # Where each call of a black box was first written.
        self.calls: dict[NodeId, Span] = {}
        # For each variable in a copula, the line of that copula.
        self.joined: dict[int, int] = {}
        self.solve: SolveStatement | None = None
        self.limits: list[str] = []
        # Every number that has a name, elements of lists included.
        self.named: dict[str, Scalar] = {}
        self.symbols: dict[str, Symbol] = {}
        # Every name in the model, also those that come later, and where it is first defined.
        self.declared: dict[str, syntax.Name] = {}
        for statement in statements:
            if not isinstance(statement, syntax.Unreadable):
                for name in statement.defines:
                    self.declared.setdefault(name.name, name)
        # The names that a copula joins, which must each be one random set.
        self.coupled = {
            syntax.name_of(member).name
            for statement in statements
            if isinstance(statement, syntax.CopulaStatement)
            for member in statement.members
        }
        # The names that each definition mentions, and those of the statement in hand.
        self.uses: dict[str, set[str]] = {}
        self.used: set[str] = set()
        # The parameters from this index on belong to the statement in hand.
        self.first_fresh = 0
        self.written_units: dict[str, Unit] = {}
        # The written unit that a value was converted into, to be added or compared.
        self.partner_units: dict[tuple[NodeId, str], Unit] = {}
        self.warnings: dict[tuple[int, int], Fault] = {}
        self._labels: Counter[str] = Counter()
        self._ranges: dict[NodeId, Ends] = {}
        self._random: list[bool] = []
        # Terms written out so far.
        self.spent = 0

    def begin_statement(self) -> None:
        self.used = set()
        self.first_fresh = len(self.parameters)

    def define(self, name: syntax.Name, meaning: Value | Function | None) -> None:
        self.symbols[name.name] = Symbol(name, meaning)
        self.uses[name.name] = self.used

    def spend(self, steps: int, span: Span) -> None:
        self.spent += steps
        if self.spent > MAX_EXPANSION:
            self.foresee(0, span)

    def foresee(self, steps: int, span: Span) -> None:
        """Refuses at once a job that is sure to take this many more steps than are left."""
        if self.spent + steps > MAX_EXPANSION:
            message = (
                f"the model is too large: it has more than {MAX_EXPANSION:,} terms "
                "once its functions, ranges and vectors are written out"
            )
            raise TooLarge(span, message, "give a value that is needed many times a name")

    def foresee_variables(self, count: int, span: Span) -> None:
        if len(self.variables) + count > MAX_VARIABLES:
            raise TooLarge(span, f"a model has at most {MAX_VARIABLES:,} variables")

    def warn(self, span: Span, message: str, fix: str | None = None) -> None:
        """At most once for a place, however often a function or a loop passes it."""
        self.warnings.setdefault((span.start, span.end), Fault(span, message, fix))

    def add_parameter(self, ends: Ends, unit: Unit, scope: Scope) -> NodeId:
        self._labels[scope.label] += 1
        count = self._labels[scope.label]
        # An argument's first interval is "x.mean"; a formula's is "g.1".
        name = scope.label if count == 1 and "." in scope.label else f"{scope.label}.{count}"
        self.parameters.append(Parameter(name, *ends, unit.label, scope.enveloped))
        return self.graph.parameter(len(self.parameters) - 1)

    def add_variable(self, name: str, law: Law, unit: str, text: str, span: Span) -> NodeId:
        self.foresee_variables(1, span)
        self.variables.append(Variable(name, law, unit, text))
        return self.graph.variable(len(self.variables) - 1)

    def restrict(self, index: int, ends: Ends) -> None:
        """Narrows a parameter that the statement in hand made."""
        self.parameters[index] = replace(self.parameters[index], low=ends[0], high=ends[1])
        self._ranges.clear()

    def is_fresh(self, node: NodeId) -> bool:
        """Whether it is a parameter that the statement in hand made."""
        op, _, index = self.graph.nodes[node]
        return op is Op.PARAMETER and index >= self.first_fresh

    def leaves_in(self, *nodes: NodeId) -> list[NodeId]:
        """The nodes of the variables and parameters that these mention."""
        leaves = (Op.VARIABLE, Op.PARAMETER)
        return [each for each in self.graph.reachable(nodes) if self.graph.nodes[each].op in leaves]

    def envelope_of(self, variable: NodeId) -> RandomSet:
        return self.variables[int(self.graph.nodes[variable].value)].law.bind(self.range_of)

    def values_across(self, leaf: NodeId, shares: Floats) -> Floats:
        """Values of a parameter, or of a variable within 3 sd, at these shares of the way."""
        if self.is_random(leaf):
            return self.envelope_of(leaf).cut(6 * shares - 3)[0]
        low, high = self.range_of(leaf)
        return low + shares * (high - low)

    def parameter_at(self, node: NodeId) -> Parameter | None:
        op, _, index = self.graph.nodes[node]
        return self.parameters[int(index)] if op is Op.PARAMETER else None

    def relabel(self, node: NodeId, *, name: str | None = None, unit: Unit | None = None) -> None:
        """Names a parameter that this statement made, or its unit. Other nodes are left alone."""
        if self.is_fresh(node):
            index = self.graph.nodes[node].value
            old = self.parameters[int(index)]
            label = unit.label if unit else old.unit
            self.parameters[int(index)] = replace(old, name=name or old.name, unit=label)

    def is_random(self, node: NodeId) -> bool:
        """Whether the node mentions a variable."""
        random = self._random
        for op, arguments, _ in self.graph.nodes[len(random) : node + 1]:
            random.append(op is Op.VARIABLE or any(random[each] for each in arguments))
        return random[node]

    def leaves(self, node: NodeId, op: Op, span: Span) -> list[int]:
        """The indices of the variables, or of the parameters, that the node mentions."""
        nodes = [self.graph.nodes[each] for each in self.graph.reachable([node])]
        self.spend(len(nodes), span)
        return [int(each.value) for each in nodes if each.op is op]

    def call_in(self, node: NodeId) -> Span | None:
        """The first call of a black box that the node needs."""
        needed = self.graph.reachable([node]) if self.calls else []
        return next((self.calls[each] for each in needed if each in self.calls), None)

    def range_of(self, node: NodeId) -> Ends:
        """Built on the ranges already known, so that a long chain of definitions is walked once."""
        if node not in self._ranges:
            known = self._known_below(node)
            sides = [interval(*self._ranges[each]) for each in known]
            self._ranges[node] = as_ends(Program(self.graph.nodes, known, [node]).enclose(sides)[0])
        return self._ranges[node]

    def _known_below(self, root: NodeId) -> list[NodeId]:
        """The nearest nodes under the root whose ranges are known."""
        seen, waiting, known = {root}, [root], []
        while waiting:
            node = waiting.pop()
            if node in self.calls and not self.is_random(node):
                message = "a law or a copula cannot depend on a black box that is given no variable"
                raise Fault(self.calls[node], message)
            if node in self.calls:
                self._ranges[node] = -math.inf, math.inf
            elif parameter := self.parameter_at(node):
                self._ranges[node] = parameter.ends()
            elif self.graph.nodes[node].op is Op.VARIABLE and node not in self._ranges:
                self._ranges[node] = self.envelope_of(node).support()
            if node in self._ranges:
                known.append(node)
            else:
                fresh = set(self.graph.nodes[node].arguments) - seen
                seen |= fresh
                waiting += fresh
        return known
