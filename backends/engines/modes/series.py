"""Importance sampling of a whole system, from a mixture that covers each of its modes."""

from dataclasses import replace

import numpy as np

from imprel.backends.core.budget import OutOfBudgetError
from imprel.backends.core.errors import Stop
from imprel.backends.core.estimate import (
    IMPOSSIBLE,
    NOTHING,
    Estimate,
    Job,
    leaving_out,
    no_estimate,
)
from imprel.backends.core.event import Event
from imprel.backends.core.problem import Instance
from imprel.backends.engines.importance.tally import REPLICATES, Tally, WeightTrouble
from imprel.backends.engines.modes.covers import Covers
from imprel.backends.engines.modes.densities import AnyOf, OnAxes
from imprel.backends.structure.cells import BEYOND_THE_EDGE
from imprel.backends.structure.margins import event_of
from imprel.backends.structure.parts import Part
from imprel.compiler.arrays import Floats
from imprel.dsl.suggestions import counted

# The share of plain samples, which bounds every weight and can stumble on what no mode covers.
_DEFENSIVE = 0.03
# The first sample, which also shows what share of the failures each mode really has.
_PILOT = 4096
# In operations: about five seconds.
_AFFORDABLE = 1e9


def estimate_by_modes(part: Part, instance: Instance, job: Job) -> Estimate:
    event, settings = event_of(part, instance, job.budget), job.settings
    try:
        cover = Covers().of(part, instance, job.stage("modes", 0.7))
    except OutOfBudgetError as error:
        return no_estimate(part.side, error.cause)
    if (density := cover.density) is None:
        return _unfound(cover.left_out)
    if not isinstance(density, AnyOf):
        density = AnyOf(event.dimension, [OnAxes(density, range(event.dimension))], np.ones(1))
    generator, tally = job.stream.branch("samples").generator(), Tally()
    most = settings.samples or max(_AFFORDABLE / (part.size + 4 * event.dimension), 8 * _PILOT)
    found = no_estimate(part.side, Stop.CALLS)
    try:
        density = _reweighted(event, _defended(density, density.shares), generator)
        while tally.count + REPLICATES <= most or not tally.count:
            wanted = min(max(tally.count // 2, _PILOT), most - tally.count, job.budget.room)
            for start in range(0, max(int(wanted), 1), event.instance.chunk):
                size = max(int(min(event.instance.chunk, wanted - start)) // REPLICATES, 1)
                _sample(event, density, size * REPLICATES, tally, generator)
            modes = counted(cover.modes, "failure mode")
            method = f"importance sampling, {tally.count:,} samples over {modes}"
            found = leaving_out(tally.estimate(method, event.witness), cover.left_out)
            if found.meets(settings.target) and not tally.is_lopsided:
                return found
    except OutOfBudgetError as error:
        return replace(found, shortfall=error.cause)
    return replace(found, shortfall=found.shortfall or tally.shortfall(settings))


def _defended(density: AnyOf, shares: Floats) -> AnyOf:
    parts = [each for each in density.parts if each.density]
    shares = shares[: len(parts)]
    shares = np.append((1 - _DEFENSIVE) * shares / shares.sum(), _DEFENSIVE)
    return AnyOf(density.dimension, [*parts, OnAxes(None)], shares)


def _reweighted(event: Event, density: AnyOf, generator: np.random.Generator) -> AnyOf:
    """One step of expectation-maximisation on the shares. The old ones linger, to lose no mode."""
    points = density.draw(int(min(_PILOT, event.budget.room / 4)), generator)
    failures = points[:, event.fails(points)]
    if failures.shape[1] < 4 * len(density.parts):
        return density
    ratios = density.shares[:, None] * np.array([each.ratio(failures) for each in density.parts])
    total = ratios.sum(axis=0)
    shares = (ratios / total) @ (total.min() / total)
    return _defended(density, shares / shares.sum() + density.shares)


def _sample(
    event: Event, density: AnyOf, count: int, tally: Tally, generator: np.random.Generator
) -> None:
    points = density.draw(count, generator)
    judged = event.judge(points, sign_only=True)
    failing = judged.margins <= 0
    needed = np.flatnonzero(failing | judged.undefined | judged.undecided)
    weights = np.zeros(count)
    if needed.size:
        weights[needed] = 1 / density.ratio(points[:, needed])
    tally.add(points, weights * failing, event.doubt(judged, weights))


def _unfound(ceiling: float) -> Estimate:
    ci = (0.0, min(ceiling + BEYOND_THE_EDGE, 1.0))
    shortfall = WeightTrouble.NO_FAILURE if ceiling > NOTHING else None
    method = "a search of each failure mode"
    return Estimate(0.0, ci, ci[1], method, shortfall, impossible=ceiling < IMPOSSIBLE)
