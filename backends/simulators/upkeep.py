"""Looking after a journal: choosing its functions, adding runs to it, and retrying failures."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing
from pathlib import Path

import numpy as np

from imprel.backends.core.budget import Deadline
from imprel.backends.core.errors import UsageError
from imprel.backends.core.settings import Keeping
from imprel.backends.simulators.dispatch import Dispatcher
from imprel.backends.simulators.identity import differences, identify
from imprel.backends.simulators.journal import Function, Journal, check_file, for_reading
from imprel.backends.simulators.simulator import Simulator
from imprel.backends.simulators.stored import RunFinder, Runs
from imprel.compiler.externs import Extern
from imprel.compiler.model import ModelIR
from imprel.dsl.suggestions import did_you_mean, listing

# Two values at one point agree if they do to the six digits that many programs print.
_AGREEMENT = 1e-5


def open_existing(path: Path, to_write: bool = False) -> AbstractContextManager[Journal]:
    if not check_file(path):
        raise UsageError(f"there is no journal {path}")
    return closing(Journal(path)) if to_write else for_reading(path)


def function_of(extern: Extern) -> Function:
    return Function.of(extern, identify(Simulator.of(extern)))


def named(functions: Sequence[Function], name: str | None, owner: str) -> list[Function]:
    """The one of this name, or else all of them."""
    names = [each.name for each in functions]
    if name is not None and name not in names:
        hint = did_you_mean(name, names) or f"it has {listing(names, 'and') if names else 'none'}"
        raise UsageError(f"{owner} has no black box `{name}`; {hint}")
    return [each for each in functions if name in (None, each.name)]


def only(functions: Sequence[Function], name: str | None, owner: str) -> Function:
    found = named(functions, name, owner)
    if not found:
        raise UsageError(f"{owner} has no black box")
    if len(found) > 1:
        choices = listing([each.name for each in found])
        raise UsageError(f"{owner} has several black boxes; pick {choices} with `--function`")
    return found[0]


def only_in_model(model: ModelIR, name: str | None) -> Function:
    """A function that Python supplies is known to a journal by its code, which the text lacks."""
    known = [each for each in model.externs if each.needs_trust]
    if not known:
        raise UsageError(f"{model.file} names no Python file or program for a journal to hold")
    return only(list(map(function_of, known)), name, model.file)


def add(journal: Journal, function: Function, runs: Runs, origin: str) -> int:
    """Stores the runs that are new, or that mend a failure. Returns how many."""
    held = {each.name: each for each in journal.functions()}.get(function.name)
    if held is None or differences(held.identity, function.identity):
        journal.admit(function)
    old = journal.runs(function)
    both = old.joined(runs)
    # Each point is judged against one run at it: one with a value if there is any, and the oldest.
    ranked = both.take(np.argsort(both.failed, kind="stable")[::-1])
    best = ranked.take(RunFinder(ranked.inputs).find(runs.inputs))
    agree = np.isclose(runs.values, best.values, rtol=_AGREEMENT, atol=0.0).all(axis=1)
    for at in np.flatnonzero(~runs.failed & ~agree)[:1]:
        pairs = zip(function.arguments, runs.inputs[at], strict=True)
        point = ", ".join(f"{name} = {value:.6g}" for (name, _), value in pairs)
        values = (", ".join(f"{x:.7g}" for x in each.values[at]) for each in (runs, best))
        raise UsageError(
            f"{origin} has {next(values)} for `{function.name}` at {point}, where another run has "
            f"{next(values)}; nothing was imported"
        )
    found = RunFinder(old.inputs).find(runs.inputs)
    known = found >= 0
    mends = np.zeros_like(known)
    mends[known] = old.failed[found[known]] & ~runs.failed[known]
    inputs = runs.inputs.copy()
    inputs[mends] = old.inputs[found[mends]]
    fresh = runs._replace(inputs=inputs).take((~known | mends) & (runs.failed == best.failed))
    journal.store(function, fresh)
    return len(np.unique(fresh.inputs, axis=0))


def rerun_failures(
    journal: Journal, extern: Extern, workers: int | None, keeping: Keeping | None
) -> Iterator[Runs]:
    """Each run as it is made again and stored."""
    function, simulator = function_of(extern), Simulator.of(extern, keeping)
    stored = {each.name: each for each in journal.functions()}[extern.name]
    old = journal.runs(stored)
    rows = old.inputs[old.failed]
    # While no run has a value, the function may have been repaired.
    if differences(stored.identity, function.identity):
        if list(stored.arguments) != list(function.arguments):
            raise UsageError(f"the journal's `{extern.name}` has other arguments than the model's")
        with journal.together():
            journal.admit(function)
            lost = np.full((len(rows), len(extern.outputs)), np.nan)
            journal.store(function, old._replace(values=lost))
    with closing(Dispatcher(simulator, workers, None)) as dispatcher:
        for outcome in dispatcher.run(rows, Deadline()) if len(rows) else ():
            made = outcome.as_runs(rows[outcome.start : outcome.start + len(outcome.values)])
            journal.store(function, made)
            yield made
