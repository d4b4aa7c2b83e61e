"""Surrogates of the runs that a solve has made, which answer in place of its black boxes."""

from numpy.random import Generator

from imprel.backends.core.problem import Problem
from imprel.backends.simulators.runner import Runner
from imprel.backends.surrogates.kriging.band_range import on_surrogates
from imprel.backends.surrogates.kriging.goals import emulators_for, goals_for
from imprel.backends.surrogates.kriging.summaries import Summarised


def on_its_runs(problem: Problem, runner: Runner, generator: Generator) -> Problem | None:
    """None if some output has no more values than a plane has coefficients."""
    runs = Summarised(problem, runner)
    emulators = emulators_for(
        goals_for(runs.problem, 0.0, of_values=False)[0].problem, runs, generator
    )
    for each in emulators.values():
        if not each.has_enough:
            return None
        each.begin(each.middle)
        each.update(2, generator)
    return on_surrogates(runs.problem, emulators, 0)
