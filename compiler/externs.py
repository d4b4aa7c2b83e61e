"""Black boxes in the model IR. Nothing here runs or imports outside code."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from imprel.compiler.expressions.graph import Graph, NodeId


@dataclass(frozen=True)
class Argument:
    name: str
    unit: str
    # +1 if it is declared increasing, -1 if decreasing.
    direction: int | None = None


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
class Command:
    words: tuple[str, ...]
    # The model's folder, which relative names start from.
    folder: Path
    # The template's bytes, and the name under which it is written once filled in.
    template: bytes | None = None
    input: str | None = None
    # The file that holds the result, if not the standard output, and the text before the number.
    output: str | None = None
    after: str | None = None
    # Copied into each working folder, under these relative names.
    files: tuple[str, ...] = ()


@dataclass(frozen=True)
class Formula:
    """A formula of the model that is treated as a black box."""

    graph: Graph
    root: NodeId
    inputs: tuple[NodeId, ...]


Provider: TypeAlias = Supplied | PythonFile | Command | Formula


@dataclass(frozen=True)
class Extern:
    name: str
    arguments: tuple[Argument, ...]
    unit: str
    provider: Provider
    # It takes an array for each argument, and returns an array.
    vectorised: bool = False
    # The most seconds for one call.
    timeout: float | None = None

    @property
    def needs_trust(self) -> bool:
        """Whether the model's text, rather than the caller, names the code to run."""
        return isinstance(self.provider, PythonFile | Command)
