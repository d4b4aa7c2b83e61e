"""What makes a black box the same as an earlier one: a digest of each part that bears on it."""

import ast
import functools
import logging
import os
import pickle
import shutil
import sysconfig
import types
from collections.abc import Iterator, Mapping
from contextlib import suppress
from hashlib import file_digest, sha256
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from imprel.backends.black_box.command import copied_files, program_of
from imprel.backends.black_box.simulator import Simulator
from imprel.backends.errors import RunError
from imprel.compiler.externs import Command, Formula, PythonFile, Supplied

Identity: TypeAlias = dict[str, str]

_DEEPEST = 12
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic, os.PathLike)
# Their state differs from one process to the next, and does not define a function.
_IGNORED = (logging.Logger, np.random.Generator, np.random.RandomState)
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def identify(simulator: Simulator) -> Identity:
    extern = simulator.extern
    parts = {
        "kind": type(extern.provider).__name__,
        "arguments and units": _digest([(a.name, a.unit) for a in extern.arguments], extern.unit),
    }
    match extern.provider:
        case Supplied(function=function):
            parts |= _Walk().parts("function", function, 0)
        case PythonFile(path=path, function=name, files=files):
            parts |= {"function": name, "source": sha256(simulator.source).hexdigest()}
            parts |= _files(path.parent, [*files, *_imported(path, simulator.source, {path})])
        case Command() as command:
            parts["command"] = _digest(command.words, command.input, command.output, command.after)
            parts["template"] = sha256(command.template or b"").hexdigest()
            parts["list of files"] = _digest(sorted(copied_files(command)))
            named = [command.folder / name for name in copied_files(command)]
            named += [Path(w) for w in command.words[1:] if os.path.isabs(w) and os.path.isfile(w)]
            parts |= _files(command.folder, named)
            # A program on the PATH may be another build on each machine of a cluster.
            if os.path.dirname(command.words[0]) and (own := shutil.which(program_of(command))):
                parts |= _files(command.folder, [Path(own)])
        case Formula(graph=graph, root=root, inputs=inputs):
            order = {node: place for place, node in enumerate(graph.reachable([root]))}
            nodes = [(node, *graph.nodes[node]) for node in order]
            parts["formula"] = _digest(
                [
                    (op.value, [order[each] for each in arguments], node in inputs or value)
                    for node, op, arguments, value in nodes
                ]
            )
    return parts


def differences(earlier: Mapping[str, str], present: Mapping[str, str]) -> list[str]:
    return [part for part, digest in earlier.items() if present.get(part) != digest]


def lasting(before: Identity, simulator: Simulator) -> Identity:
    """Less what a Python function changed by running, such as its own counter or cache."""
    if not isinstance(simulator.extern.provider, Supplied):
        return before
    changed = set(differences(before, identify(simulator)))
    return {part: digest for part, digest in before.items() if part not in changed}


def _digest(*values: object) -> str:
    return sha256(repr(values).encode(errors="backslashreplace")).hexdigest()


def _files(folder: Path, paths: list[Path]) -> Identity:
    parts = {}
    for path in paths:
        name = f"file {path.relative_to(folder).as_posix() if folder in path.parents else path}"
        if path.is_dir():
            inside = [p for p in path.rglob("*") if p.is_file() and "__pycache__" not in p.parts]
            parts[name] = _digest(sorted(_files(folder, inside).items()))
            continue
        try:
            with path.open("rb") as file:
                parts[name] = file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise RunError(f"{path} cannot be read: {error.strerror}") from None
    return parts


def _imported(path: Path, source: bytes, seen: set[Path]) -> Iterator[Path]:
    """The modules and packages beside a file that it imports, and that those import."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return
    names = [each.name for node in nodes if isinstance(node, ast.Import) for each in node.names]
    names += [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    for name in sorted({each.partition(".")[0] for each in names} - {""}):
        package = sorted((path.parent / name).rglob("*.py"))
        for found in (path.parent / f"{name}.py", *package):
            if found not in seen and os.access(found, os.R_OK):
                seen.add(found)
                yield found
                yield from _imported(path, found.read_bytes(), seen)


class _Walk:
    """Digests a callable's code and the values that it can reach, short of installed libraries."""

    def __init__(self) -> None:
        self._seen: dict[int, object] = {}

    def parts(self, name: str, value: Any, depth: int) -> Identity:
        if isinstance(value, _PLAIN):
            return {name: _digest(value)}
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return {name: _digest(value.shape, value.dtype, sha256(value.tobytes()).digest())}
        if id(value) in self._seen or depth > _DEEPEST or isinstance(value, _IGNORED):
            return {}
        self._seen[id(value)] = value
        if isinstance(value, list | tuple | set | frozenset | np.ndarray):
            items = [sorted(self.parts("", each, depth + 1).items()) for each in value]
            return {name: _digest(sorted(items) if isinstance(value, set | frozenset) else items)}
        own, members = self._contents(value)
        parts = {name: _digest(own)}
        for key, member in members.items():
            parts |= self.parts(f"{name}.{key}", member, depth + 1)
        return parts

    def _contents(self, value: Any) -> tuple[object, Mapping[Any, Any]]:
        if isinstance(value, dict):
            members = {
                key if isinstance(key, (*_PLAIN, tuple)) else place: each
                for place, (key, each) in enumerate(value.items())
            }
            return sorted(map(repr, members)), members
        if isinstance(value, types.FunctionType):
            return _code(value.__code__), _reached_by(value)
        if isinstance(value, types.MethodType):
            return "method", {"code": value.__func__, "self": value.__self__}
        if isinstance(value, functools.partial):
            return "partial", {"code": value.func, "args": value.args, "keywords": value.keywords}
        if isinstance(value, property):
            return "property", {"code": value.fget}
        if isinstance(value, staticmethod | classmethod):
            return "method", {"code": value.__func__}
        if isinstance(value, types.ModuleType):
            installed = _is_installed(getattr(value, "__file__", None))
            return value.__name__, {} if installed else _public(vars(value))
        if isinstance(value, type):
            bases = {"bases": value.__bases__}
            return value.__qualname__, _public(vars(value)) | bases if _is_own(value) else {}
        if getattr(value, "__dict__", None) or _is_own(type(value)):
            slots = {key: getattr(value, key, None) for key in getattr(value, "__slots__", ())}
            return "object", {"class": type(value), **slots, **getattr(value, "__dict__", {})}
        try:
            return sha256(pickle.dumps(value, 4)).digest(), {}
        except Exception:
            return type(value).__qualname__, {}


def _public(members: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: each
        for key, each in members.items()
        if not key.startswith("__") or isinstance(each, types.FunctionType)
    }


def _is_installed(file: str | None) -> bool:
    return file is None or file.startswith(_LIBRARIES) or file.startswith("<frozen")


def _is_own(kind: type) -> bool:
    functions = [each for each in vars(kind).values() if isinstance(each, types.FunctionType)]
    return any(not _is_installed(each.__code__.co_filename) for each in functions)


def _code(code: types.CodeType) -> object:
    constants = [
        _code(each)
        if isinstance(each, types.CodeType)
        else sorted(map(repr, each))
        if isinstance(each, frozenset)
        else each
        for each in code.co_consts
    ]
    return code.co_code, code.co_names, constants


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for each in code.co_consts:
        if isinstance(each, types.CodeType):
            yield from _names(each)


def _reached_by(function: types.FunctionType) -> dict[str, Any]:
    code, scope = function.__code__, function.__globals__
    reached = {"defaults": function.__defaults__, "keywords": function.__kwdefaults__}
    reached |= vars(function)
    if not _is_installed(code.co_filename):
        reached |= {name: scope[name] for name in _names(code) if name in scope}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            reached[name] = cell.cell_contents
    return reached
