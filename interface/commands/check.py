"""`imprel check`."""

from imprel.commands.options import ModelFile, Overrides, PlotFile, RunOptions, check_plot
from imprel.commands.terminal import show


def check(file: ModelFile, overrides: Overrides = None, plot: PlotFile = None) -> None:
    """Compile a model and print what was understood."""
    run = RunOptions(overrides=overrides)
    check_plot(plot, file, run)
    model = run.load(file)
    show(model._document())
    if plot:
        model.plot(plot)
