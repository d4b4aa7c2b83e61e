"""From text to the model IR."""

import sys
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from imprel.compiler.data.observations import Observations
from imprel.compiler.frontend.data import prepare_data
from imprel.compiler.frontend.evaluator import Evaluator
from imprel.compiler.frontend.functions import BUILT_IN
from imprel.compiler.frontend.names import CONSTANTS
from imprel.compiler.frontend.overrides import Override, as_text, misplaced
from imprel.compiler.frontend.statements import STATEMENTS
from imprel.compiler.frontend.unit_names import MIXED_NAME
from imprel.compiler.frontend.units import UnitRangeError
from imprel.compiler.frontend.values import AlreadyReported, Scalar, Scope
from imprel.compiler.frontend.workspace import Readings, TooLarge, Workspace
from imprel.compiler.model import Limit, ModelIR, Quantity
from imprel.dsl import syntax
from imprel.dsl.diagnostics import Diagnostic, ModelError, Place
from imprel.dsl.limits import MAX_DEPTH, MAX_ERRORS
from imprel.dsl.parser import parse_program
from imprel.dsl.source import Fault, Source

# An upper bound on the Python frames between one level of an expression and the next.
_FRAMES_PER_LEVEL = 10
_STACK_LOCK = threading.RLock()


def compile_model(
    text: str,
    *,
    file: str = "<string>",
    folder: Path | None = None,
    overrides: Mapping[str, Override] | None = None,
    data: Mapping[str, Observations] | None = None,
    readings: Readings | None = None,
    trust: bool = False,
) -> ModelIR:
    """Compiles a model, or raises a ModelError with every fault found.

    `file` is its name in messages, and `folder` is where the files that it names are. `overrides`
    replaces constants and parameters by a number, a pair of ends, or an expression as text.
    `data` supplies observations by name. `readings` keeps what is read, for the next compilation.
    `trust` lets it read files outside that folder and the working one.
    """
    source = Source(text, file)
    program = parse_program(source)
    settings = {name: as_text(name, value) for name, value in (overrides or {}).items()}
    readings = {} if readings is None else readings
    workspace = Workspace(program.statements, folder, settings, data or {}, readings)
    workspace.is_trusted = trust
    workspace.errors += [*program.errors, *misplaced(settings, program.statements)]
    prepare_data(workspace, program.statements)
    evaluator = Evaluator(workspace, Scope(), BUILT_IN)
    with _room_to_recurse():
        _compile_statements(evaluator, program.statements)
    if workspace.errors:
        raise ModelError(_diagnostics(workspace.errors, source, "errors"))
    warnings = _diagnostics([*program.warnings, *workspace.warnings.values()], source, "warnings")
    quantities = {name: _quantity(evaluator, name, each) for name, each in workspace.named.items()}
    inner = _used_by_limits(workspace)
    return ModelIR(
        file=file,
        text=source.text,
        graph=workspace.graph.finish(),
        parameters=tuple(workspace.parameters),
        variables=tuple(workspace.variables),
        dependences=tuple(workspace.dependences),
        quantities=tuple(quantities.values()),
        limits=tuple(Limit(quantities[name], name not in inner) for name in workspace.limits),
        solve=workspace.solve,
        warnings=warnings,
        externs=tuple(workspace.externs),
        data=tuple(workspace.data),
        data_files=tuple(workspace.data_files),
        fits=tuple(workspace.fits.values()),
        derived=tuple(workspace.derived.values()),
        observations=tuple(workspace.observations),
        characteristics=tuple(workspace.characteristics),
    )


@contextmanager
def _room_to_recurse() -> Iterator[None]:
    """Lets MAX_DEPTH be the limit on nesting, however deep the caller's own stack is."""
    with _STACK_LOCK:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(limit + _FRAMES_PER_LEVEL * MAX_DEPTH)
        try:
            yield
        finally:
            sys.setrecursionlimit(limit)


def _compile_statements(evaluator: Evaluator, statements: Iterable[syntax.Statement]) -> None:
    workspace = evaluator.workspace
    earlier = len(workspace.errors)
    for statement in statements:
        workspace.begin_statement()
        try:
            if not isinstance(statement, syntax.Unreadable):
                _check_new_names(workspace, statement)
                STATEMENTS[type(statement)](evaluator, statement)
        except AlreadyReported:
            pass
        except Fault as fault:
            workspace.errors.append(fault)
            if isinstance(fault, TooLarge):
                return
        if len(workspace.errors) - earlier > MAX_ERRORS:
            return
        for name in statement.defines:
            if name.name not in workspace.symbols and name.name not in CONSTANTS:
                workspace.define(name, None)


def _check_new_names(workspace: Workspace, statement: syntax.Statement) -> None:
    for name in statement.defines:
        if name.name in CONSTANTS:
            raise Fault(name.span, f"`{name.name}` is built in", "remove this, or use another name")
        if (first := workspace.declared[name.name]) is not name:
            message = f"`{name.name}` is already defined on line {first.span.line}"
            raise Fault(name.span, message, "a name is defined once: choose another")


def _diagnostics(faults: list[Fault], source: Source, noun: str) -> tuple[Diagnostic, ...]:
    ordered = sorted(faults, key=lambda fault: (fault.span.source is source, fault.span.start))
    shown = [Diagnostic(each.span.place, each.message, each.fix) for each in ordered[:MAX_ERRORS]]
    if len(ordered) > MAX_ERRORS:
        shown.append(Diagnostic(Place(source.file), f"there are more {noun} than these"))
    return tuple(dict.fromkeys(shown))


def _quantity(evaluator: Evaluator, name: str, value: Scalar) -> Quantity:
    if MIXED_NAME in value.unit.label:
        return Quantity(name, value.node, "")
    # A value that would overflow in a tidier unit is still right in its own.
    with suppress(Fault, UnitRangeError):
        value = evaluator.convert(value, evaluator.shown(value))
    return Quantity(name, value.node, value.unit.label)


def _used_by_limits(workspace: Workspace) -> set[str]:
    """Every name that some limit needs, directly or not."""
    needed: set[str] = set()
    limits = set(workspace.limits)
    for name, uses in reversed(workspace.uses.items()):
        if name in limits or name in needed:
            needed |= uses
    return needed
