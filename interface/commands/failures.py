"""Turns errors into a message and an exit code."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

import typer

from imprel.backends.core.errors import RunError, UsageError
from imprel.commands.terminal import say

WRONG_INPUT = 2
FAILED_RUN = 1


def reporting_failures(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def run(**arguments: Any) -> None:
        from imprel.dsl.diagnostics import ModelError  # loads the parser

        for stream in (sys.stdout, sys.stderr):
            # A console that cannot show a Greek name should still show the numbers.
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        try:
            command(**arguments)
        except ModelError as error:
            _fail(str(error), WRONG_INPUT)
        except UsageError as error:
            _fail(f"error: {error}", WRONG_INPUT)
        except RunError as error:
            _fail(f"error: {error}", FAILED_RUN)
        except MemoryError:
            _fail("error: out of memory; ask for fewer samples", FAILED_RUN)

    return run


def _fail(message: str, code: int) -> None:
    say(message, err=True)
    raise typer.Exit(code)
