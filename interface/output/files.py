"""Files that are written for the user: checked before any work, and replaced whole."""

import os
import secrets
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from imprel.answers.shown import FilePath
from imprel.backends.core.errors import RunError, UsageError

PICTURES = (".png", ".svg", ".pdf")
PAGES = (".html", ".htm")
TABLES = (".csv", ".tsv", ".txt")

# The files and folders that the models of this process read. A result does not know its model.
_inputs: set[Path] = set()


def protect(inputs: Iterable[FilePath]) -> None:
    """From now on, no output replaces one of these files, or a file in one of these folders."""
    _inputs.update(Path(os.path.realpath(each)) for each in inputs)


def destination(
    given: FilePath, suffixes: Sequence[str], others: Iterable[FilePath | None] = ()
) -> Path:
    """The path, if a file of one of these kinds can be written there without losing an input.

    `others` are further files of the work in hand, which need not exist yet.
    """
    if not isinstance(given, str | os.PathLike):
        raise UsageError(f"the path of a file is needed, not {given!r}")
    path = Path(given)
    try:
        obstacle = _obstacle(path, suffixes, [each for each in others if each is not None])
    except (OSError, ValueError) as error:
        obstacle = getattr(error, "strerror", None) or str(error)
    if obstacle:
        raise UsageError(f"cannot write {path}: {obstacle}")
    return path


def _obstacle(path: Path, suffixes: Sequence[str], others: Sequence[FilePath]) -> str | None:
    from imprel.backends.simulators.journal import is_journal  # loads NumPy

    target = Path(os.path.realpath(path))
    inputs = [*_inputs, *(Path(os.path.realpath(each)) for each in others)]
    places = [target, *target.parents] if target.exists() else [target]
    if any(_same(place, each) for place in places for each in inputs):
        return "it is an input of this run"
    if target.is_file() and is_journal(target):
        return "it is a journal"
    if target.is_dir():
        return "it is a folder"
    if path.suffix.lower() not in suffixes:
        return f"its name must end in {', '.join(suffixes[:-1])} or {suffixes[-1]}"
    if not target.parent.is_dir():
        return f"there is no folder {path.parent}"
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        return "it is read-only, or not an ordinary file"
    # Permissions do not show a read-only disk, so try to make a file.
    probe = _beside(target)
    probe.touch(exist_ok=False)
    probe.unlink()
    return None


def _same(one: Path, other: Path) -> bool:
    return one == other or (os.path.exists(one) and os.path.exists(other) and one.samefile(other))


def _beside(target: Path) -> Path:
    return target.with_name(f".imprel-{secrets.token_hex(8)}")


def write(path: Path, content: bytes) -> None:
    """A failure leaves what was there before."""
    target = Path(os.path.realpath(path))
    draft = _beside(target)
    try:
        draft.write_bytes(content)
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)
