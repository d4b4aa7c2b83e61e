"""What a learner aims at: the few events or values that a question needs to be right."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import optimize

from imprel.backends.core.problem import Problem
from imprel.backends.ranges.circuit import Circuit
from imprel.backends.structure.likelihood import Likelihood
from imprel.backends.surrogates.kriging.composition import Composition
from imprel.backends.surrogates.kriging.emulator import Emulator
from imprel.backends.surrogates.kriging.placement import Placement
from imprel.backends.surrogates.kriging.summaries import Summarised
from imprel.compiler.arrays import Floats
from imprel.compiler.expressions.operations import Op


@dataclass(frozen=True)
class Goal:
    """The probability that a quantity is at most zero, or else its values."""

    problem: Problem
    precision: float
    of_values: bool = False


def goals_for(problem: Problem, precision: float, *, of_values: bool) -> list[Goal]:
    """They only guide the runs, so an unknown copula is left out and `moments` are relaxed."""
    known = tuple(each for each in problem.model.dependences if each not in problem.unknown)
    problem = problem.in_model(replace(problem.model, dependences=known))
    if not problem.dimension:
        # With nothing random, a parameter is one more side of the only box.
        problem = problem.variant(relax=True)
    if not problem.model.observations:
        return [Goal(problem, precision, of_values)]
    likelihood = Likelihood(problem)
    evidence = likelihood.event(likelihood.always)
    if of_values:
        # The observations' calls are added with no weight, so that the first goal has them all.
        idle = likelihood.select(evidence.quantity.node, 0.0, 1e-300)
        first = likelihood.part(likelihood.apply(Op.ADD, problem.quantity.node, idle))
    else:
        first = likelihood.event(likelihood.outcome(True))
    goals = [Goal(first, precision, of_values), Goal(evidence, precision)]
    return [each for each in goals if each.problem.externs]


def emulators_for(
    problem: Problem, runner: Summarised, generator: Generator
) -> dict[str, Emulator]:
    """With the runs that are known. An argument made by another call has no usual values."""
    placement = Placement(problem)
    points, circuit = placement.usual(512, generator), Circuit(problem)
    slots, columns = list(points), defaultdict[str, set[int]](set)
    arguments = defaultdict[str, list[Floats]](list)
    for slot, call in circuit.calls.items():
        columns[call.extern.name].add(call.output)
        arguments[call.extern.name] += [call.rows(slots, points.shape[1])] * (call.first == slot)
        slots.append(np.full(points.shape[1], np.nan))
    found = {}
    for extern in problem.externs:
        rows = np.ma.masked_invalid(np.vstack(arguments[extern.name]))
        found[extern.name] = Emulator(
            extern, columns[extern.name], rows, *runner.known_runs(extern)
        )
    return found


def critical_value(
    surface: Composition, centre: Floats, name: str, column: int, goal: Goal
) -> float:
    """Of an output: where it takes the quantity through zero, with all else at its middle."""
    calls = surface.circuit.calls

    middles = [
        *centre[:, 0],
        *(surface.emulators[x.extern.name].middle(x.output) for x in calls.values()),
    ]
    own = [slot for slot, x in calls.items() if (x.extern.name, x.output) == (name, column)]
    seen = surface.emulators[name].outputs[column]
    middle = float(middles[own[0]])
    spread = float(np.abs(seen[np.isfinite(seen)] - middle).max(initial=0.0))

    def quantity(slot: int, values: Floats) -> Floats:
        slots = [values if at == slot else np.full(len(values), x) for at, x in enumerate(middles)]
        return surface.value(slots)

    offsets = spread * np.geomspace(1e-3, 1e3, 40)
    for slot in own[::-1] if spread and not goal.of_values else ():
        grid = middle + np.concatenate([-offsets[::-1], offsets])
        values = quantity(slot, grid)
        crossings = np.flatnonzero(np.sign(values[:-1]) * np.sign(values[1:]) < 0)
        if crossings.size:
            at = crossings[np.abs(grid[crossings] - middle).argmin()]
            root = optimize.brentq(
                lambda x, slot=slot: np.nan_to_num(quantity(slot, np.array([x]))[0]),
                *grid[at : at + 2],
                xtol=1e-14 * spread,
            )
            return float(root) if abs(root) > 1e-12 * spread else 0.0
    return middle
