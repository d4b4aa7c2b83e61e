"""The command line. Its modules import little until a command runs, so that help is quick."""

import atexit
import gc


def main() -> None:
    # Imports make many objects and little garbage. Collecting among them, and again at exit, is a
    # good share of a short command.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    from imprel.commands.app import app

    app(prog_name="imprel")
