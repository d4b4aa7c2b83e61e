"""The model IR: all that a backend knows of a model.

Units are labels here. Every node's value is a plain number in the unit of the thing that owns it:
a variable's cut is in the variable's unit, a quantity's node in the quantity's, and so on. The
conversions between them are multiplications in the graph.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

from imprel.compiler.arrays import Ends
from imprel.compiler.copulas.base import Copula
from imprel.compiler.data.fitting import Fit
from imprel.compiler.data.observations import Observations
from imprel.compiler.expressions.enclosure import constant_range
from imprel.compiler.expressions.graph import Graph, Node, NodeId
from imprel.compiler.expressions.operations import Op
from imprel.compiler.externs import Extern
from imprel.compiler.laws.base import ArgumentRanges, Law
from imprel.dsl.diagnostics import Diagnostic, Place

OptionValue: TypeAlias = bool | int | float | str


@dataclass(frozen=True)
class Parameter:
    """One fixed number, known only to lie between `low` and `high`."""

    # Unique in the model: "c", or for an interval written in place "x.mean", "M[2].sd", "g.1".
    name: str
    low: float
    high: float
    unit: str
    # Written inside `pbox(...)` or the like: the law takes its envelope, and no search fixes it.
    enveloped: bool = False
    # Each outcome may take any value of it, which gives an outer bound over its range.
    relaxed: bool = False

    def ends(self, fixed: float | None = None) -> Ends:
        return (self.low, self.high) if fixed is None else (fixed, fixed)


@dataclass(frozen=True)
class Variable:
    # "x", or "M[2]" for an element of a vector.
    name: str
    law: Law
    unit: str
    # The law as it was written.
    text: str
    # It is not the user's own, but one that a `Derived` is made of.
    helper: bool = False


@dataclass(frozen=True)
class Derived:
    """A variable of the model's text that is a formula in the graph."""

    name: str
    node: NodeId
    unit: str
    text: str
    # The variables that it draws, by their indices, and the names of those in its arguments.
    helpers: tuple[int, ...]
    given: tuple[str, ...]
    # Its p-box, if no variable is in its arguments.
    law: Law | None


@dataclass(frozen=True)
class Characteristic:
    """A quantile of a variable that the model names, in the variable's unit."""

    name: str
    level: float
    node: NodeId


@dataclass(frozen=True)
class Dependence:
    copula: Copula
    # Indices into the model's variables, in the copula's order.
    variables: tuple[int, ...]
    text: str


@dataclass(frozen=True)
class Quantity:
    """Anything with a name and a value: a constant, parameter, variable, formula or limit."""

    name: str
    node: NodeId
    unit: str


@dataclass(frozen=True)
class Limit:
    quantity: Quantity
    # No other limit uses it, so it is solved when none is named.
    default: bool


@dataclass(frozen=True)
class Observation:
    """Its likelihood is zero unless the condition holds, and is known up to a constant factor."""

    text: str
    place: Place
    condition: NodeId | None
    log_likelihood: NodeId | None
    # The sum of the squared normal scores of its readings, and their number.
    misfit: NodeId | None
    readings: int

    remedy = "check its numbers and units, and the laws of the variables in it"

    @property
    def nodes(self) -> list[NodeId]:
        every = (self.condition, self.log_likelihood)
        return [node for node in every if node is not None]


@dataclass(frozen=True)
class DataSet:
    name: str
    observations: Observations
    unit: str


@dataclass(frozen=True)
class Fitted:
    """One `fit(...)`. Its arguments are in the unit of the data."""

    data: str
    unit: str
    fit: Fit
    confidence: float | None


@dataclass(frozen=True)
class SolveOption:
    name: str
    value: OptionValue
    place: Place


@dataclass(frozen=True)
class SolveStatement:
    """The file's default backend and options. The compiler does not know which ones exist."""

    backend: str
    options: tuple[SolveOption, ...]
    place: Place


@dataclass(frozen=True)
class ModelIR:
    file: str
    text: str
    graph: Graph
    parameters: tuple[Parameter, ...]
    variables: tuple[Variable, ...]
    dependences: tuple[Dependence, ...]
    # Every named scalar in the order of definition, limits and vector elements included.
    quantities: tuple[Quantity, ...]
    limits: tuple[Limit, ...]
    solve: SolveStatement | None
    # What is legal but may not be what was meant.
    warnings: tuple[Diagnostic, ...]
    externs: tuple[Extern, ...] = ()
    # The caller allows the outside code that the text names to be run.
    trusted: bool = False
    data: tuple[DataSet, ...] = ()
    fits: tuple[Fitted, ...] = ()
    derived: tuple[Derived, ...] = ()
    observations: tuple[Observation, ...] = ()
    characteristics: tuple[Characteristic, ...] = ()
    data_files: tuple[Path, ...] = ()

    @property
    def observed(self) -> list[NodeId]:
        """The nodes that make the likelihood."""
        return [node for each in self.observations for node in each.nodes]

    @property
    def extern_outputs(self) -> list[tuple[Extern, int]]:
        """Each black box's outputs and then their statuses, as the graph counts them."""
        return [(each, at) for each in self.externs for at in range(2 * len(each.outputs))]

    def parameters_in(self, nodes: Iterable[NodeId]) -> set[int]:
        """The parameters that these nodes mention, less those that a law envelops."""
        found = self.graph.leaves(nodes, Op.PARAMETER)
        return {index for index in found if not self.parameters[index].enveloped}

    def variables_in_limits(self) -> set[int]:
        """Those in an observation count too."""
        roots = [*(limit.quantity.node for limit in self.limits), *self.observed]
        return set(self.graph.leaves(roots, Op.VARIABLE))

    def narrowed(self, ranges: Mapping[int, Ends], relaxed: bool = False) -> "ModelIR":
        """With these ranges for some of its parameters."""
        parameters = tuple(
            replace(each, low=ranges[at][0], high=ranges[at][1], relaxed=relaxed)
            if at in ranges
            else each
            for at, each in enumerate(self.parameters)
        )
        return replace(self, parameters=parameters)

    def parameter_ends(self, index: int, fixed: Mapping[int, float]) -> Ends:
        return self.parameters[index].ends(fixed.get(index))

    def argument_ranges(self, fixed: Mapping[int, float]) -> ArgumentRanges:
        return argument_ranges(self.graph.nodes, self.parameters, fixed)


def argument_ranges(
    nodes: Sequence[Node], parameters: Sequence[Parameter], fixed: Mapping[int, float]
) -> ArgumentRanges:
    """What laws are bound to, with some parameters fixed and the rest over their ranges."""
    return lambda node: constant_range(nodes, node, lambda at: parameters[at].ends(fixed.get(at)))
