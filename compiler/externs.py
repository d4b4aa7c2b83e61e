"""Black boxes in the model IR. Nothing here runs or imports outside code."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any, Literal, TypeAlias

from imprel.compiler.expressions.graph import Graph, NodeId
from imprel.compiler.templates import Place

# As a command's program, this stands for the interpreter that runs imprel.
OWN_PYTHON = "{{python}}"


@dataclass(frozen=True)
class Argument:
    # "q", or "x[2]" for an element of a vector.
    name: str
    unit: str
    # The name of the vector that it is an element of.
    vector: str | None = None


@dataclass(frozen=True)
class Output:
    # Its own, or else as in `beam[2]`. An only output has the function's.
    name: str
    unit: str
    # For each argument: +1 if the output is declared increasing in it, -1 if decreasing.
    directions: tuple[int | None, ...]
    vector: str | None = None


@dataclass(frozen=True)
class Group:
    """An argument or an output as it was declared: one number, or the elements of a vector."""

    name: str
    unit: str
    # Where its numbers are among all the arguments, or among all the outputs.
    places: range
    is_vector: bool

    @property
    def label(self) -> str:
        return f"{self.name}[1..{len(self.places)}]" if self.is_vector else self.name


def grouped(numbers: Sequence[Argument | Output]) -> list[Group]:
    groups = []
    for name, members in groupby(enumerate(numbers), lambda pair: pair[1].vector or pair[1].name):
        (start, first), *others = members
        places = range(start, start + 1 + len(others))
        groups.append(Group(name, first.unit, places, first.vector is not None))
    return groups


@dataclass(frozen=True)
class Supplied:
    """A function that the caller passes from Python; None until it does."""

    function: Callable[..., Any] | None = None


@dataclass(frozen=True)
class PythonFile:
    path: Path
    function: str
    # Other files on which its values depend.
    files: tuple[Path, ...] = ()


@dataclass(frozen=True)
class Formula:
    """A formula that is treated as a black box, or that stands in a template."""

    graph: Graph
    root: NodeId
    inputs: tuple[NodeId, ...]


@dataclass(frozen=True)
class Reading:
    """Where one number, or one vector, stands in what a program wrote."""

    kind: Literal["last line", "after", "match", "cell", "column", "max", "min", "max_abs"]
    # None for the standard output.
    file: str | None = None
    # The text before the number or above the table, or else the regular expression.
    text: str | None = None
    # By position from 1, or by heading.
    column: int | str | None = None
    # By position, from the end if negative, or else by `key`, the row's first cell.
    row: int | None = None
    # A vector has a key for each element.
    key: float | str | tuple[float | str, ...] | None = None


@dataclass(frozen=True)
class Command:
    words: tuple[str, ...]
    # The model's folder, which relative names start from.
    folder: Path
    # The bytes of each template, by the name under which it is written once filled in.
    templates: Mapping[str, bytes]
    # The places in the templates and words, and the formulas among them by their text.
    places: tuple[Place, ...]
    formulas: Mapping[str, Formula]
    # One for each output as it was declared.
    readings: tuple[Reading, ...]
    # Copied into each working folder, under these relative names.
    files: tuple[str, ...] = ()
    # The files that the templates were read from.
    sources: tuple[Path, ...] = ()

    @property
    def output_files(self) -> list[str]:
        return [each.file for each in self.readings if each.file]


@dataclass(frozen=True)
class Elsewhere:
    """A file of runs that are made elsewhere."""

    path: Path
    decimal: str | None = None
    encoding: str | None = None


Provider: TypeAlias = Supplied | PythonFile | Command | Formula | Elsewhere


@dataclass(frozen=True)
class Extern:
    name: str
    # Single numbers, with each vector written out.
    arguments: tuple[Argument, ...]
    outputs: tuple[Output, ...]
    provider: Provider
    # It takes an array for each argument, and returns an array.
    vectorised: bool = False
    # The most seconds for one call.
    timeout: float | None = None
    # The model asks with `defined` whether it gave a value, so a run that diverges is an answer.
    # The n outputs of a run are then followed by their n statuses: 1 if the output has a value,
    # 0 if it has none, and NaN if that is not known, as after a timeout.
    has_statuses: bool = False

    @property
    def width(self) -> int:
        """How many numbers a run gives to the formulas."""
        return len(self.outputs) * (2 if self.has_statuses else 1)

    def is_status(self, output: int) -> bool:
        return output >= len(self.outputs)

    def directions(self, output: int) -> tuple[int | None, ...]:
        """What is declared of an output says nothing of where it has a value."""
        if self.is_status(output):
            return (None,) * len(self.arguments)
        return self.outputs[output].directions

    @property
    def columns(self) -> list[tuple[str, str]]:
        """The name and unit of each argument, and then of each output."""
        named: list[Argument | Output] = [*self.arguments, *self.outputs]
        return [(each.name, each.unit) for each in named]

    @cached_property
    def argument_groups(self) -> list[Group]:
        return grouped(self.arguments)

    @cached_property
    def output_groups(self) -> list[Group]:
        return grouped(self.outputs)

    @property
    def vectors(self) -> dict[str, list[str]]:
        """The names of the elements of each vector among its arguments."""
        groups = (each for each in self.argument_groups if each.is_vector)
        return {each.name: [self.arguments[at].name for at in each.places] for each in groups}

    def declared(self, output: Output) -> list[tuple[str, list[str]]]:
        """The arguments in which an output is "increasing", and "decreasing", if it has any."""
        pairs: list[tuple[str, int | None]] = []
        for group in self.argument_groups:
            own = [(self.arguments[at].name, output.directions[at]) for at in group.places]
            # A vector goes by its own name if all its elements agree.
            pairs += own if len({way for _, way in own}) > 1 else [(group.name, own[0][1])]
        ways = (("increasing", 1), ("decreasing", -1))
        found = [(word, [name for name, each in pairs if each == way]) for word, way in ways]
        return [(word, names) for word, names in found if names]

    @property
    def needs_trust(self) -> bool:
        """Whether the model's text, rather than the caller, names the code to run."""
        return isinstance(self.provider, PythonFile | Command)


def is_run_elsewhere(externs: Iterable[Extern]) -> bool:
    return any(isinstance(each.provider, Elsewhere) for each in externs)
