"""What makes a black box the same as an earlier one: a digest of each part that bears on it."""

import ast
import os
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import astuple
from hashlib import file_digest, sha256
from pathlib import Path

from imprel.backends.core.errors import RunError
from imprel.backends.simulators.command import copied_files, program_of
from imprel.backends.simulators.digests import Identity, digest_callable, digest_of
from imprel.backends.simulators.simulator import Simulator
from imprel.compiler.externs import Command, Elsewhere, Extern, Formula, PythonFile, Supplied


def identify(simulator: Simulator) -> Identity:
    extern = simulator.extern
    parts = {
        "kind": type(extern.provider).__name__,
        "arguments and units": digest_of(extern.columns[: len(extern.arguments)], _units(extern)),
    }
    match extern.provider:
        case Supplied(function=function):
            parts |= digest_callable(function)
        case PythonFile(path=path, function=name, files=files):
            parts |= {"function": name, "source": sha256(simulator.source).hexdigest()}
            parts |= _files(path.parent, [*files, *_imported(path, simulator.source, {path})])
        case Command() as command:
            parts |= _setup(command)
            parts["list of files"] = digest_of(sorted(copied_files(command)))
            parts |= _files(command.folder, _used_by(command))
        case Formula(graph=graph, root=root, inputs=inputs):
            order = {node: place for place, node in enumerate(graph.reachable([root]))}
            nodes = [(node, *graph.nodes[node]) for node in order]
            parts["formula"] = digest_of(
                [
                    (op.value, [order[each] for each in arguments], node in inputs or value)
                    for node, op, arguments, value in nodes
                ]
            )
    return parts


def files_of(extern: Extern) -> list[Path]:
    """The files and folders that a black box is known to read."""
    match extern.provider:
        case PythonFile(path=path, files=files):
            return [path, *files]
        case Command() as command:
            return [*command.sources, *_used_by(command)]
        case Elsewhere(path=path):
            return [path]
    return []


def _used_by(command: Command) -> list[Path]:
    named = [command.folder / name for name in copied_files(command)]
    named += [Path(w) for w in command.words[1:] if os.path.isabs(w) and os.path.isfile(w)]
    # A program on the PATH may be another build on each machine of a cluster.
    if os.path.dirname(command.words[0]) and (own := shutil.which(program_of(command))):
        named.append(Path(own))
    return named


def _units(extern: Extern) -> object:
    """Outputs are stored by position, so of several the names count too."""
    outputs = extern.columns[len(extern.arguments) :]
    return outputs if len(outputs) > 1 else outputs[0][1]


def _setup(command: Command) -> Identity:
    """One template and one plain reading are digested unwrapped, to match existing journals."""
    names, (reading, *others) = list(command.templates), command.readings
    written: object = next(iter(names), None) if len(names) < 2 else names
    plain = not others and reading.kind in ("last line", "after")
    read = reading.text if plain else [astuple(each) for each in command.readings]
    digests = [sha256(each).hexdigest() for each in command.templates.values()]
    return {
        "command": digest_of(command.words, written, reading.file, read),
        "template": " ".join(digests) or sha256().hexdigest(),
    }


def differences(earlier: Mapping[str, str], present: Mapping[str, str]) -> list[str]:
    return [part for part, digest in earlier.items() if present.get(part) != digest]


def lasting(before: Identity, simulator: Simulator) -> Identity:
    """The identity without the parts that running changed, such as a function's own counter."""
    if not isinstance(simulator.extern.provider, Supplied):
        return before
    changed = set(differences(before, identify(simulator)))
    return {part: digest for part, digest in before.items() if part not in changed}


def _files(folder: Path, paths: list[Path]) -> Identity:
    parts = {}
    for path in paths:
        name = f"file {path.relative_to(folder).as_posix() if folder in path.parents else path}"
        if path.is_dir():
            inside = [p for p in path.rglob("*") if p.is_file() and "__pycache__" not in p.parts]
            parts[name] = digest_of(sorted(_files(folder, inside).items()))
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
