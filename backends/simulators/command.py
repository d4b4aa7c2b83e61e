"""One run of an outside program, in a folder and a process group of its own."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import IO

import numpy as np

from imprel.backends.core.errors import RunError
from imprel.backends.core.settings import Keeping
from imprel.backends.simulators.failures import Cause, Failure, RunFailure
from imprel.backends.simulators.output import read_value, read_vector
from imprel.backends.simulators.output_lines import excerpt
from imprel.backends.simulators.processes import describe_exit, invocation, kill_tree, pipe_into
from imprel.compiler import templates
from imprel.compiler.expressions.enclosure import Program
from imprel.compiler.externs import OWN_PYTHON, Command, Extern, Group, Reading

# A program says why it failed last, and a few lines fit in a warning.
_ERROR_CHARACTERS = 400
# A disk that cannot take this much more counts as full.
_SPARE_BYTES = 2**16

# The programs that this process is waiting for, and their folders.
_running: dict[subprocess.Popen[bytes], Path] = {}


@dataclass
class Transcript:
    """What one run was given and what it wrote, as far as it got."""

    words: list[str] = field(default_factory=list)
    # The filled templates, by name.
    inputs: dict[str, bytes] = field(default_factory=dict)
    # The first and last lines of its two streams, and of each file that an output is read from.
    printed: Sequence[str] = ()
    errors: Sequence[str] = ()
    outputs: dict[str, Sequence[str]] = field(default_factory=dict)
    # Where its files were kept.
    folder: Path | None = None
    failure: str | None = None


def copied_files(command: Command) -> list[str]:
    """The files that a run needs: those listed, and those that the program's arguments name."""
    named = [
        path.as_posix()
        for path in map(PurePath, command.words[1:])
        if not path.anchor and ".." not in path.parts and os.path.isfile(command.folder / path)
    ]
    own = (*command.templates, *command.output_files)
    return [name for name in dict.fromkeys([*command.files, *named]) if name not in own]


def program_of(command: Command) -> str:
    """A name with a folder in it starts from the model's folder. Others are on the PATH."""
    name = command.words[0]
    if name == OWN_PYTHON:
        return sys.executable
    return str(command.folder / name) if os.path.dirname(name) else name


def run_command(
    extern: Extern,
    command: Command,
    row: Sequence[float],
    keeping: Keeping | None,
    transcript: Transcript | None = None,
) -> list[float]:
    """Its outputs. One that cannot be read fails them all, as the program may have broken off."""
    shown, transcript = transcript is not None, transcript or Transcript()
    try:
        with (
            tempfile.TemporaryFile() as printed,
            tempfile.TemporaryFile() as errors,
            _working_folder(extern.name, keeping, transcript, printed, errors) as folder,
        ):
            try:
                _fill(extern, command, row, transcript)
                _prepare(command, transcript, folder)
                _execute(transcript.words, folder, extern.timeout, printed, errors)
                pairs = zip(extern.output_groups, command.readings, strict=True)
                return [x for pair in pairs for x in _read(extern, *pair, folder, printed)]
            except RunFailure:
                shown = True
                raise
            finally:
                # This takes a pass over each file, which a run that went well is spared.
                if shown:
                    _transcribe(command, transcript, folder, printed, errors)
    except RunFailure as failure:
        transcript.failure = str(failure)
        raise RunFailure(_explained(str(failure), transcript), failure.cause) from None
    except RunError as error:
        transcript.failure = str(error)
        raise
    except OSError as error:
        # The fault is the machine's, so it must not be kept as the outcome of the run.
        where = keeping.folder if keeping else tempfile.gettempdir()
        transcript.failure = f"a run of `{extern.name}` cannot be made in {where}: {error}"
        raise RunError(transcript.failure) from None


def _explained(failure: str, transcript: Transcript) -> str:
    """With the end of each stream, since many solvers complain on the standard output."""
    errors, printed = _tail(transcript.errors), _tail(transcript.printed)
    notes = [f"its output ended: {printed}"] if printed else []
    failure += f": {errors}" if errors else ""
    kept = [f"its files are in {transcript.folder}"] if transcript.folder else []
    return "; ".join([failure, *notes, *kept])


@contextmanager
def _working_folder(
    name: str, keeping: Keeping | None, transcript: Transcript, *streams: IO[bytes]
) -> Iterator[Path]:
    if keeping:
        keeping.folder.mkdir(parents=True, exist_ok=True)
    prefix, parent = (f"{name}-", keeping.folder) if keeping else ("imprel-", None)
    folder = Path(tempfile.mkdtemp(prefix=prefix, dir=parent))
    kept = False
    try:
        yield folder
        kept = keeping is not None and not keeping.only_failed
    except RunFailure:
        kept = keeping is not None
        raise
    finally:
        if kept:
            transcript.folder = folder
            with suppress(OSError):
                (folder / "imprel-command.txt").write_text(
                    f"{shlex.join(transcript.words)}\n", "utf-8"
                )
                for stream, word in zip(streams, ("stdout", "stderr"), strict=True):
                    stream.seek(0)
                    with (folder / f"imprel-{word}.txt").open("wb") as copy:
                        shutil.copyfileobj(stream, copy)
        else:
            shutil.rmtree(folder, ignore_errors=True)


def _execute(
    words: list[str], folder: Path, timeout: float | None, printed: IO[bytes], errors: IO[bytes]
) -> None:
    with pipe_into(printed) as pipe:
        try:
            process = subprocess.Popen(
                invocation(words),
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=pipe,
                stderr=errors,
                start_new_session=True,
            )
        except (OSError, ValueError) as error:
            raise RunError(f"`{words[0]}` cannot be started: {error}") from None
        code = _wait(process, folder, timeout)
    # On a full disk the program's own files are cut short, and would show an earlier iteration.
    with tempfile.TemporaryFile(dir=folder) as probe:
        probe.write(os.urandom(_SPARE_BYTES))
    if code:
        cause = Cause.KILLED if code < 0 else Cause.OTHER
        raise RunFailure(f"the program {describe_exit(code)}", cause)


def _read(
    extern: Extern, output: Group, reading: Reading, folder: Path, printed: IO[bytes]
) -> list[float]:
    count = len(extern.outputs)
    if reading.file and not (folder / reading.file).is_file():
        raise RunFailure(f"the program wrote no file `{reading.file}`")
    with (folder / reading.file).open("rb") if reading.file else nullcontext(printed) as file:
        try:
            if output.is_vector:
                return read_vector(file, reading, output.places, count)
            return [read_value(file, reading, output.places.start, count)]
        except RunFailure as failure:
            which = f"for `{output.name}`, " if count > 1 else ""
            tail = reading.file and _tail(excerpt(file))
            end = f"; `{reading.file}` ended: {tail}" if tail else ""
            raise RunFailure(f"{which}{failure}{end}") from None


def _transcribe(
    command: Command, transcript: Transcript, folder: Path, printed: IO[bytes], errors: IO[bytes]
) -> None:
    transcript.printed, transcript.errors = excerpt(printed), excerpt(errors)
    for name in dict.fromkeys(command.output_files):
        with suppress(OSError), (folder / name).open("rb") as file:
            transcript.outputs[name] = excerpt(file)


def place_values(extern: Extern, command: Command, row: Sequence[float]) -> dict[str, float]:
    """The value of each argument, and of each formula in a template."""
    values = {each.name: value for each, value in zip(extern.arguments, row, strict=True)}
    for text, formula in command.formulas.items():
        program = Program(formula.graph.nodes, formula.inputs, [formula.root])
        values[text] = float(program.evaluate([np.array(each) for each in row])[0])
    return values


def _fill(extern: Extern, command: Command, row: Sequence[float], transcript: Transcript) -> None:
    values, vectors = place_values(extern, command, row), extern.vectors
    try:
        filled = [
            x for word in command.words[1:] for x in templates.fill_word(word, values, vectors)
        ]
        transcript.words = [program_of(command), *filled]
        for name, template in command.templates.items():
            text, encoding = templates.decode(template)
            transcript.inputs[name] = templates.fill(text, values, vectors).encode(encoding)
    except templates.TemplateError as error:
        raise RunFailure(str(error)) from None


def _prepare(command: Command, transcript: Transcript, folder: Path) -> None:
    for name in copied_files(command):
        source, target = command.folder / name, folder / name
        target.parent.mkdir(parents=True, exist_ok=True)
        if source.is_dir():
            shutil.copytree(source, target, dirs_exist_ok=True)
        else:
            shutil.copy(source, target)
    for name in command.output_files:
        # A copied folder may hold the result of an earlier run.
        (folder / name).unlink(missing_ok=True)
    for name, content in transcript.inputs.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def _wait(process: subprocess.Popen[bytes], folder: Path, timeout: float | None) -> int:
    _running[process] = folder
    try:
        return process.wait(timeout)
    except subprocess.TimeoutExpired:
        raise RunFailure(*Failure.timeout(timeout)) from None
    finally:
        kill_tree(process)
        process.wait()
        del _running[process]


def abandon_commands() -> None:
    """Kills the running programs and removes their folders, before a worker exits."""
    for process, folder in list(_running.items()):
        kill_tree(process)
        shutil.rmtree(folder, ignore_errors=True)


def _tail(lines: Sequence[str]) -> str:
    return " ".join(" ".join(lines).split())[-_ERROR_CHARACTERS:]
