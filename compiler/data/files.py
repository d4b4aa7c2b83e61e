"""Opens a data file, and tells a workbook from text by its content."""

import os
import stat
from pathlib import Path

from imprel.compiler.data.observations import DataError
from imprel.compiler.data.tables import Options, Table
from imprel.compiler.data.text import text_grid
from imprel.compiler.data.workbook import workbook_grid
from imprel.dsl.limits import MAX_DATA_BYTES
from imprel.dsl.suggestions import did_you_mean

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def locate(folder: Path | None, name: str) -> Path:
    """A path that was written on Windows also works elsewhere."""
    path = (folder or Path()) / name
    return path if os.path.exists(path) else (folder or Path()) / name.replace("\\", "/")


def size_of(path: Path) -> int:
    """The bytes that reading it will take in. A file that will be refused has none."""
    size = os.path.getsize(path) if os.path.isfile(path) else 0
    return size if size <= MAX_DATA_BYTES else 0


def file_content(path: Path) -> bytes:
    try:
        # Opening a pipe would wait for ever.
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise DataError("this is a folder or a device, not a file")
        if status.st_size > MAX_DATA_BYTES:
            raise DataError(f"the file is too large: it may have at most {MAX_DATA_BYTES:,} bytes")
        with path.open("rb") as file:
            return file.read(status.st_size)
    except DataError:
        raise
    except FileNotFoundError:
        raise DataError("there is no such file", _where_to_look(path)) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"the file cannot be read: {reason}") from None


def _where_to_look(path: Path) -> str:
    try:
        neighbours = os.listdir(path.parent)
    except OSError:
        neighbours = []
    return did_you_mean(path.name, neighbours) or f"it was looked for in {path.absolute().parent}"


def open_table(content: bytes, options: Options) -> Table:
    if content.startswith(_OLD_OFFICE):
        message = "this is an xls workbook, or one with a password"
        raise DataError(message, "save it as xlsx without a password, or as CSV")
    read = workbook_grid if content.startswith(_ZIP) else text_grid
    return Table(read(content, options), options)
