"""`imprel check`."""

from imprel.commands.options import ModelFile, Overrides, RunOptions
from imprel.commands.terminal import show


def check(file: ModelFile, overrides: Overrides = None) -> None:
    """Compile a model and print what was understood."""
    from imprel.summary import summarise

    show(summarise(RunOptions(overrides=overrides).load(file)._ir))
