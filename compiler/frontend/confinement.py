"""Keeps a model that is not trusted from reading, and so from quoting, files elsewhere."""

import os
from contextlib import suppress
from pathlib import Path

from imprel.compiler.frontend.workspace import Workspace
from imprel.dsl.source import Fault, Span


def check_may_read(workspace: Workspace, path: Path, span: Span) -> None:
    """It may read what lies in its own folder or the working folder, once links are resolved.

    The error is the same whether or not the file exists.
    """
    if workspace.is_trusted:
        return
    with suppress(OSError, ValueError):
        target = Path(os.path.realpath(path))
        if any(target.is_relative_to(os.path.realpath(x)) for x in (workspace.folder or ".", ".")):
            return
    message = "this file is outside the model's folder and the working folder"
    fix = "if you trust the model, pass `--trust` (in Python, `trust=True` to `load` or `parse`)"
    raise Fault(span, message, fix)
